"""Results that should not be trusted say so. Any warning that a test does not expect fails it."""

import warnings

import numpy as np
import pytest
import reference
import xarray as xr

import xspde
from xspde.common.screening import screen_target, suspects
from xspde.fitting import evidence

POINTS = np.random.default_rng(0).random((100, 2))


def matern(reach=0.3, sd=1):
    return xspde.Model.from_matern("u", sd=sd, range=reach)


def field(reach=0.3, nugget=0.2, seed=0):
    return reference.stations(POINTS, **reference.draw(matern(reach), POINTS, nugget, seed))


def replicated(reach=0.3, size=12, seed=0):
    values = reference.draw(matern(reach), POINTS, 0.2, seed, size)["u"]
    return reference.stations(POINTS).assign(u=(("site", "month"), values))


def alarm(text, call, *arguments, **options):
    """The one alarm with `text`, which must be both a warning and a note."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = call(*arguments, **{"method": "dense"} | options)
    (message,) = [str(warning.message) for warning in caught if text in str(warning.message)]
    assert message in fit.notes
    return message


@pytest.mark.filterwarnings("error::xspde.SPDEWarning")
@pytest.mark.parametrize("seed", range(6))
def test_clean_data_are_quiet(seed):
    ds = field(reach=0.3 + 0.1 * seed, nugget=0.1 * seed, seed=seed)
    np.exp(ds).spde.fit(transform="log", method="dense").predict(ds.spde.grid(shape=8))


@pytest.mark.parametrize("options", [{}, {"nugget": 0}, {"method": None}, {"mean": "linear"}])
def test_noise_has_no_structure(options):
    ds = reference.stations(POINTS, u=np.random.default_rng(1).normal(size=100))
    message = alarm("'u' shows no spatial structure", ds.spde.fit, **options)
    if "nugget" in options:
        assert "under the sites' spacing" in message


def test_noise_is_not_hidden_by_a_correlated_variable():
    u, v = np.random.default_rng(1).normal(size=(2, 100))
    ds = reference.stations(POINTS, u=u, v=u + 0.3 * v)
    alarm("'u' shows no spatial structure", ds.spde.fit, nugget="correlated")


def test_the_checks_share_one_leave_one_out(monkeypatch):
    calls, original = [], evidence.leave_one_out

    def counted(*arguments, **options):
        calls.append(options)
        return original(*arguments, **options)

    monkeypatch.setattr(evidence, "leave_one_out", counted)
    ds = np.exp(reference.simulated(n=100))
    ds.spde.condition(reference.PAIR, nugget=0.1, transform="log", method="dense")
    assert not calls
    ds.spde.fit(transform="log", method="dense")
    assert len(calls) == 1


@pytest.mark.slow
def test_a_long_range_is_a_note_and_a_far_longer_one_an_alarm():
    storm = xspde.datasets.load("storm")
    assert "times the extent" in storm.spde.fit("pressure").notes[0]
    assert "of 'pressure'" in alarm("times the extent", storm.spde.fit, method=None)


@pytest.mark.parametrize("method", [None, "dense"])
@pytest.mark.parametrize(("factor", "finding"), [(1e3, "far beyond"), (1e-3, "far under")])
def test_a_given_range_in_other_units(factor, finding, method):
    condition = field().spde.condition
    assert finding in alarm(
        "slip of units", condition, matern(0.3 * factor), nugget=0.2, method=method
    )


def test_a_fixed_range_in_other_units():
    alarm("slip of units", field().spde.fit, fixed={"range[u]": 3e-4})


def test_a_regional_model_may_serve_a_small_plot():
    fit = field(reach=100).spde.condition(matern(100), nugget=0.2, method="dense")
    assert "far beyond" in fit.notes[0]


def test_zeros_with_a_constant_explode_under_a_log():
    rain = np.maximum(field(nugget=0), 0) ** 2
    with pytest.raises(ValueError, match="sqrt") as error:
        rain.spde.fit(transform="log")
    assert "constant" not in str(error.value)
    alarm("back-transform of 'u' explodes", (rain + 1e-6).spde.fit, transform="log")
    rain.spde.fit(transform="sqrt", censored="zeros").predict(rain.spde.grid(shape=8))


@pytest.mark.parametrize("chunks", [None, 1])
@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_an_extrapolated_covariate_explodes(transform, chunks):
    ds = field().assign(height=("site", np.linspace(0, 1, 100)))
    ds["u"] = np.exp(0.2 * ds.u + 2 * ds.height)
    fit = ds.spde.condition(matern(sd=0.2), nugget=0.1, mean=["height"], transform=transform)
    at = ds.isel(site=[0, 1])
    fit.predict(at)
    with (
        pytest.warns(xspde.SPDEWarning, match="back-transform of 'u' explodes"),
        pytest.warns(xspde.SPDEWarning, match="target's 'height' lies from 30"),
    ):
        fit.predict(at.assign(height=at.height + 30), chunks=chunks).compute()


@pytest.mark.filterwarnings("error:The given mesh cannot resolve")
@pytest.mark.parametrize("call", ["simulate", "gmrf"])
def test_a_given_mesh_too_coarse_to_simulate_on(call):
    grid = xr.Dataset(coords={"y": np.linspace(0, 1, 9), "x": np.linspace(0, 1, 9)})
    getattr(grid.spde, call)(matern(), mesh=grid.spde.mesh(max_edge=0.05))
    with pytest.warns(xspde.SPDEWarning, match="given mesh cannot resolve 'u'"):
        getattr(grid.spde, call)(matern(), mesh=grid.spde.mesh(max_edge=0.6))


@pytest.mark.parametrize("shifts", [[0, 8], 5 * np.cos(np.arange(12) / 2), [0] * 7 + [12]])
def test_replicates_whose_means_differ(shifts):
    ds = replicated(size=len(shifts)) + xr.DataArray(shifts, dims="month")
    assert "replicate_mean='separate'" in alarm("clearly differ", ds.spde.fit)
    alarm("clearly differ", ds.spde.condition, matern(), nugget=0.2)
    ds.spde.fit(replicate_mean="separate", method="dense")


def test_seasons_are_seen_through_terrain_and_gaps():
    ds = replicated()
    ds = ds + 12 * ds.x + 7 * np.cos(ds.month / 2)
    ds = ds.where(xr.DataArray(np.random.default_rng(0).random((100, 12)) < 0.7, dims=ds.u.dims))
    alarm("clearly differ", ds.spde.condition, matern(), nugget=0.2)


@pytest.mark.parametrize("size", [2, 12, 100])
@pytest.mark.parametrize("reach", [0.1, 0.5, 1, 2])
def test_replicates_of_one_field_are_quiet(reach, size):
    ds = replicated(reach, size)
    assert ds.spde.condition(matern(reach), nugget=0.2, method="dense").notes == ()


@pytest.mark.parametrize("apart", [0, 1e-9, 1e-4])
@pytest.mark.slow_after_first
def test_differing_repeats_need_a_nugget(apart):
    ds = field(nugget=0)
    again = ds.isel(site=slice(5)).assign_coords(x=ds.x[:5] + apart)
    repeated = xr.concat([ds, again + 0.4], "site")
    assert "in 10 row(s)" in alarm("same site", repeated.spde.condition, matern(), nugget=0)
    alarm("same site", repeated.spde.fit, nugget=0)
    alarm("same site", repeated.spde.fit, fixed={"nugget[u]": 0}, method=None)
    repeated.spde.condition(matern(), nugget=0.2)
    repeated.assign(e=0 * repeated.u + 0.2).spde.condition(matern(), nugget=0, error={"u": "e"})
    xr.concat([ds, again], "site").spde.condition(matern(), nugget=0)


@pytest.mark.parametrize(
    ("rest", "sentinel"), [([0, 1], -9999), ([0, 1, 2], 99), ([0], 255), ([0, 50, 100], -99)]
)
def test_a_sentinel_among_few_values(rest, sentinel):
    values = np.append(np.resize(rest, 98), [sentinel] * 2)
    with pytest.warns(xspde.SPDEWarning, match=f"2 value.* sentinel .*: {sentinel}"):
        reference.stations(POINTS, u=values).spde.condition(matern(), nugget=0.2, method="dense")


@pytest.mark.filterwarnings("error::xspde.SPDEWarning")
@pytest.mark.parametrize("values", [[97, 98, 99], [999, 1013], [20, 99], [99]])
def test_a_few_measurements_may_include_99(values):
    found = suspects(np.array(values, float), np.array(values, float))
    assert found.rest.tolist() == [v for v in values if v not in (99, 999)]
    assert not found.sentinels.size and not found.outliers.size


@pytest.mark.parametrize("sentinel", [-9999, 32767, np.finfo(np.float32).min])
def test_a_sentinel_in_a_targets_covariate(sentinel):
    terrain = np.append(np.arange(0.0, 1500), np.nan)  # with 99 and 999, beyond the stations
    screen_target("height", terrain, 300, 500)
    with pytest.warns(xspde.SPDEWarning, match="'height' has 1 value.* in the target"):
        screen_target("height", np.append(terrain, sentinel)[:, None], 300, 500)
