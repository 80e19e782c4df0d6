"""Sums and draws of what would be measured, against closed forms, `predict` and many draws."""

import pickle

import counted
import numpy as np
import pytest
import reference
import shapely
import spacetime
import xarray as xr
from scipy import stats

import xspde
from xspde.results.areas import remainder
from xspde.results.fit import fitted_of

AXIS = np.arange(1 / 16, 1, 1 / 8)
GRID = xr.Dataset(coords={"y": AXIS, "x": AXIS})
GRID["height"] = (GRID.y + GRID.x).transpose("y", "x")
WHOLE = xr.ones_like(GRID.height, bool)
FIELD = xspde.Model.from_matern("u", sd=0.6, range=0.3)
DS = reference.simulated(FIELD, 80, nugget=0.7).pipe(lambda ds: ds.assign(height=ds.y + ds.x))
LOGS = DS.assign(u=np.exp(DS.u))

pytestmark = pytest.mark.filterwarnings("ignore:The map of 'u' lies:xspde.SPDEWarning")


def given(ds, **options):
    return ds.spde.condition(FIELD, **{"nugget": 0.7, "method": "dense"} | options)


def log_normal_sums(cells):
    """The means (cells) and covariance of exp(field), by dense universal kriging."""
    points = np.vstack([reference.points_of(DS), cells])
    prior = reference.covariance(FIELD, points) + 1e6  # the constant is the unknown mean
    gain = np.linalg.solve(prior[:80, :80] + 0.49 * np.eye(80), prior[:80, 80:]).T
    covariance = prior[80:, 80:] - gain @ prior[:80, 80:]
    mean = np.exp(gain @ DS.u.values + covariance.diagonal() / 2)
    return mean, np.outer(mean, mean) * np.expm1(covariance)


def cells_of(axis):
    return np.stack(np.meshgrid(axis, axis), axis=2).reshape(-1, 2)


def test_a_log_normal_mean_has_its_closed_form():
    mean, covariance = log_normal_sums(cells_of(AXIS))
    share, fit = np.exp(0.49 / 2), given(LOGS, transform="log")
    of_noise = np.sum(mean**2 + covariance.diagonal()) * share**2 * np.expm1(0.49)
    for noise, factor, added in [(False, 1, 0), (None, share, 0), (True, share, of_noise)]:
        found = fit.aggregate(WHOLE, noise=noise)
        assert found.u.item() == pytest.approx(factor * mean.mean(), rel=1e-4)
        sd = np.sqrt(factor**2 * covariance.sum() + added) / 64
        assert found.u_sd.item() == pytest.approx(sd, rel=0.03)


def in_time():
    ds = spacetime.record(sites=12, steps=3)
    ds = ds.assign(u=(ds.u + 6) ** 2, v=(ds.v + 6) ** 2)
    return ds.spde.condition(spacetime.MODEL, nugget=1, time="t", transform="sqrt")


def nugget_by_replicate():
    rng = np.random.default_rng(0)
    wind = xr.DataArray([0.0, 1, 2], dims="run")
    noise = 0.3 * np.exp(0.5 * wind) * xr.DataArray(rng.normal(size=(3, 80)), dims=("run", "site"))
    ds = DS.assign(u=(3 + DS.u + noise) ** 2, wind=wind)
    return ds.spde.fit("u", transform="sqrt", varying={"nugget": ["wind"]}, method="dense")


def of_family(family):
    ds, sizes = counted.simulated(family, 60), counted.size_options(family, "u")
    constants = counted.CONSTANTS[family]
    return given(ds, nugget=0.3, family=family, **sizes, **constants)


KINDS = {
    "plain": lambda: given(DS),
    "root": lambda: given(DS.assign(u=(3 + DS.u) ** 2), transform="sqrt"),
    "Box–Cox": lambda: DS.assign(u=(2 + DS.u / 3) ** 3).spde.fit(
        "u", transform="boxcox", method="dense"
    ),
    "rain": lambda: given(
        DS.assign(u=np.maximum(DS.u, 0) ** 2), transform="sqrt", censored="zeros"
    ),
    "zeros alone": lambda: given(DS.assign(u=np.maximum(DS.u, 0)), censored="zeros"),
    "on a mesh": lambda: given(LOGS, transform="log", method=None, mesh=reference.small_mesh(22)),
    "varying": lambda: LOGS.spde.fit(
        "u", transform="log", varying={"nugget": ["height"]}, method="dense"
    ),
    "nugget by replicate": nugget_by_replicate,
    "time": in_time,
    **{family: lambda family=family: of_family(family) for family in counted.LINKS},
    "student_t": lambda: given(DS, nugget=0, family="student_t", dispersion=0.5, df=8),
}


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow_after_first
def test_maps_draws_and_sums_of_measurements_agree(kind):
    fit, at = KINDS[kind](), GRID.assign(size=2 + (GRID.height > 1))
    maps = fit.predict(at, noise=True, quantiles=0.8)
    draws = fit.simulate(at, noise=True, size=1200, seed=0).u
    assert np.abs((draws.mean("sample") - maps.u) / maps.u_sd).max() < 0.14
    assert (draws.std("sample") / maps.u_sd).mean() == pytest.approx(1, abs=0.04)
    assert (draws < maps.u_quantile[0]).mean() < 0.815 and (draws <= maps.u_quantile).mean() > 0.785

    # Draws keep the estimated parameters, which by default a transformed sum's sd does not.
    sums = fit.aggregate(WHOLE, at=at, noise=True)
    np.testing.assert_allclose(sums.u.squeeze(), maps.u.mean(["y", "x"]), rtol=1e-5)
    ratio = sums.u_sd / draws.mean(["y", "x"]).std("sample")
    assert ratio.min() > 0.9 and ratio.max() < (1.6 if fitted_of(fit).options else 1.1)

    default, for_one = fit.aggregate(WHOLE, at=at), fit.predict(GRID, noise=True)
    np.testing.assert_allclose(default.u.squeeze(), for_one.u.mean(["y", "x"]), rtol=1e-3)


def test_the_sd_of_expected_rain_matches_draws_of_the_field():
    rain = DS.assign(u=np.maximum(DS.u, 0) ** 2)
    fit = given(rain, transform="sqrt", censored="zeros")
    # The same Gaussian, whose negative values a flag leaves uncut.
    latent = DS.assign(u=np.maximum(DS.u, 0) + 10, dry=DS.u <= 0)
    m = given(latent, censored="dry").simulate(GRID, size=3000, seed=0).u - 10
    expected = (m**2 + 0.49) * stats.norm.cdf(m / 0.7) + 0.7 * m * stats.norm.pdf(m / 0.7)
    means, found = expected.mean(["y", "x"]), fit.aggregate(WHOLE)
    assert found.u.item() == pytest.approx(means.mean().item(), rel=0.015)
    assert found.u_sd.item() == pytest.approx(means.std().item(), rel=0.05)


@pytest.mark.parametrize("options", [{"method": "dense"}, {"mesh": reference.small_mesh(22)}])
def test_draws_have_the_correlated_nugget(options):
    ds = reference.simulated(n=30)
    ds.v[0] = np.nan
    fit = ds.spde.condition(reference.PAIR, nugget=2, nugget_correlation=0.8, **options)
    at = ds.isel(site=[0, 1, 1])
    maps, draws = fit.predict(at, noise=True), fit.simulate(at, noise=True, size=4000, seed=0)
    for name in "uv":
        assert np.abs((draws[name].mean("sample") - maps[name]) / maps[f"{name}_sd"]).max() < 0.06
        np.testing.assert_allclose(draws[name].std("sample"), maps[f"{name}_sd"], rtol=0.05)
    # Two measurements at one place share the field, so they differ by their nuggets alone.
    apart = (draws.isel(site=1) - draws.isel(site=2)).to_array()
    np.testing.assert_allclose(np.cov(apart), [[8, 6.4], [6.4, 8]], rtol=0.08)


def test_lazy_measurements_are_the_same_draws():
    pytest.importorskip("dask")
    fit, at = of_family("poisson"), GRID.assign(size=GRID.height.where(GRID.x > 0.1))
    eager = fit.simulate(at, noise=True, size=5, seed=1)
    xr.testing.assert_equal(fit.simulate(at, noise=True, size=5, seed=1, chunks=2), eager)
    assert (eager.u.isnull() == at["size"].isnull()).all()


@pytest.fixture(scope="module")
def estimated():
    return LOGS.spde.fit("u", transform="log", method="dense")


def test_a_mixture_follows_the_law_of_total_variance(estimated, monkeypatch):
    weights, parts = [], []
    for weight, posterior in fitted_of(estimated).mixture(True):
        model = xspde.Model.from_matern(
            "u", sd=posterior.process.sd, range=posterior.process.ranges
        )
        sums = LOGS.spde.condition(
            model, nugget=posterior.nugget.item() ** 0.5, transform="log", method="dense"
        ).aggregate(WHOLE)
        weights.append(weight)
        parts.append([sums.u.item(), sums.u_sd.item()])
    means, sds = np.transpose(parts)

    calls, from_draws = [], remainder._from_draws
    monkeypatch.setattr(remainder, "_from_draws", lambda *a: calls.append(1) or from_draws(*a))
    mixed, mean = estimated.aggregate(WHOLE, parameter_uncertainty=True), means @ weights
    assert len(calls) <= 1
    assert mixed.u.item() == pytest.approx(mean, rel=1e-5)
    assert mixed.u_sd.item() ** 2 == pytest.approx(
        (sds**2 + (means - mean) ** 2) @ weights, rel=0.04
    )

    default = estimated.aggregate(WHOLE)
    assert default.u.item() == pytest.approx(means[0], rel=1e-5)
    moved = (means - means[0]) ** 2 @ weights
    assert default.u_sd.item() ** 2 == pytest.approx(sds[0] ** 2 + moved, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*weigh heavily:xspde.SPDEWarning")
def test_a_heavy_tail_widens_the_sd():
    ds = reference.simulated(FIELD, 300, nugget=0.3)
    values = np.exp(ds.u)
    values[::50] *= 40
    found = ds.assign(u=values).spde.fit("u", transform="log", method="dense").aggregate(WHOLE)
    error = values.std().item() / np.sqrt(300)
    assert 0.7 * error < found.u_sd.item() < 1.3 * error


def test_a_dense_fit_sums_more_cells_than_it_can_draw():
    rough = xspde.MultivariateMatern("u", sd=0.6, range=0.3, nu=1)
    axis = (np.arange(40) + 0.5) / 40
    mean, covariance = log_normal_sums(cells_of(axis))
    fine = xr.Dataset(coords=dict.fromkeys("yx", (np.arange(80) + 0.5) / 80))
    fit = LOGS.spde.condition(rough, nugget=0.7, transform="log")
    strips = [shapely.box(0, k / 8, 1, (k + 1) / 8) for k in range(8)]
    found = fit.aggregate([*strips, shapely.box(0, 0, 1, 1)], at=fine, noise=False)
    weights = np.vstack([np.kron(np.eye(8), np.full(200, 1 / 200)), np.full(1600, 1 / 1600)])
    np.testing.assert_allclose(found.u, weights @ mean, rtol=2e-3)
    np.testing.assert_allclose(found.u_sd**2, np.diag(weights @ covariance @ weights.T), rtol=0.08)


def test_a_polygon_without_cells_has_no_noise_of_its_own():
    fit, box = (
        given(DS, method=None, mesh=reference.small_mesh(22)),
        shapely.box(0.2, 0.2, 0.7, 0.7),
    )
    xr.testing.assert_equal(fit.aggregate(box, noise=True), fit.aggregate(box))
    with pytest.raises(TypeError, match="noise is the text"):
        fit.aggregate(box, noise="False")


@pytest.mark.filterwarnings("error::xspde.SPDEWarning")
def test_a_map_under_the_data_is_reported(tmp_path):
    fit = given(np.exp(reference.simulated(FIELD, 300, nugget=0.7)), transform="log")
    fit.to_netcdf(tmp_path / "fit.nc")
    for either in (fit, xspde.open_fit(tmp_path / "fit.nc")):
        message = f"lies about {1 - np.exp(-0.49 / 2):.0%} under.*noise=None"
        with pytest.warns(xspde.SPDEWarning, match=message) as caught:
            either.predict(GRID)
        assert str(caught[0].message) in either.notes
    fit.predict(GRID, noise=True)
    with pytest.warns(xspde.SPDEWarning, match="under the mean of its measurements"):
        KINDS["rain"]().predict(GRID)
    # In a small survey, chance could give such a gap.
    few = given(LOGS.isel(site=slice(25)), transform="log")
    assert "under the mean" in few.notes[0] and few.predict(GRID).u.notnull().all()
    assert given(LOGS, transform="log", nugget=0.25).notes == given(DS).notes == ()


def test_a_value_far_under_its_known_error_leaves_the_sums_finite():
    ds = np.exp(reference.simulated(n=60))
    ds["error"] = 0.05 * ds.u.where(ds.site != 3, 1000 * ds.u)
    fit = ds.spde.fit("u", transform="log", error={"u": "error"}, method="dense")
    region = xr.DataArray(np.ones((4, 4), bool), dict.fromkeys("yx", np.linspace(0.1, 0.9, 4)))
    found, field = fit.aggregate(region), fit.aggregate(region, noise=False)
    assert found.u_sd.item() == pytest.approx(field.u_sd.item(), rel=0.3)


def test_a_log_normal_expected_value_has_its_closed_form():
    mean, covariance = log_normal_sums(cells_of(AXIS))
    share, sd = np.exp(0.49 / 2), np.sqrt(np.log1p(covariance.diagonal() / mean**2))
    law = stats.lognorm(sd, scale=share * mean * np.exp(-(sd**2) / 2))
    maps = given(LOGS, transform="log").predict(GRID, noise=None, quantiles=0.9, exceed=1.5)
    for name, expected in [
        ("u", law.mean()),
        ("u_sd", law.std()),
        ("u_quantile", law.ppf(0.9)),
        ("u_exceedance", law.sf(1.5)),
    ]:
        np.testing.assert_allclose(maps[name].values.ravel(), expected, rtol=1e-3)


EXPECTED = {
    "Box–Cox, varying": lambda: DS.assign(u=(2 + DS.u / 3) ** 3).spde.fit(
        "u", transform="boxcox", varying={"nugget": ["height"]}, method="dense"
    ),
    "folding root": lambda: given(DS.assign(u=DS.u**2), transform="sqrt"),
    "log t": lambda: given(
        LOGS, nugget=0, transform="log", family="student_t", dispersion=0.5, df=8
    ),
}
MOVED = ["rain", "Box–Cox", "zeros alone", "on a mesh", "varying", "nugget by replicate", "time"]


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
@pytest.mark.parametrize("kind", [*MOVED, *EXPECTED])
@pytest.mark.slow_after_first
def test_maps_and_draws_of_expected_values_agree(kind):
    fit = (KINDS | EXPECTED)[kind]()
    mixed = {"parameter_uncertainty": kind.startswith("Box–Cox")}
    threshold = fit.dataset.u.mean().item()
    maps = fit.predict(GRID, noise=None, quantiles=0.8, exceed={"u": [0, threshold]}, **mixed)
    np.testing.assert_allclose(maps.u, fit.predict(GRID, noise=True, **mixed).u, rtol=1e-8)
    draws = fit.simulate(GRID, noise=None, size=1500, seed=0, **mixed).u
    assert np.abs((draws.mean("sample") - maps.u) / maps.u_sd).max() < 0.12
    assert (draws.std("sample") / maps.u_sd).mean() == pytest.approx(1, abs=0.04)
    assert (draws < maps.u_quantile).mean() == pytest.approx(0.8, abs=0.015)
    assert np.abs((draws > maps.threshold).mean("sample") - maps.u_exceedance).max() < 0.055

    # At one place, the chance of passing a quantile is exact.
    level = maps.u_quantile.values.flat[0]
    passed = fit.predict(GRID, noise=None, exceed={"u": level}, **mixed).u_exceedance
    assert passed.values.flat[0] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_a_pickled_fit_has_the_same_expected_values(transform):
    fit = given(DS if transform is None else LOGS, transform=transform)
    copy = pickle.loads(pickle.dumps(fit))
    xr.testing.assert_identical(copy.predict(GRID, noise=None), fit.predict(GRID, noise=None))


@pytest.mark.parametrize("kind", ["plain", "poisson", "student_t"])
def test_expected_values_are_the_field_where_noise_does_not_move_the_mean(kind):
    fit, layers = KINDS[kind](), {"quantiles": 0.3, "exceed": 1}
    xr.testing.assert_identical(
        fit.predict(GRID, noise=None, **layers), fit.predict(GRID, **layers)
    )
    xr.testing.assert_identical(fit.simulate(GRID, noise=None, seed=0), fit.simulate(GRID, seed=0))


def test_expected_values_in_chunks_under_a_mask():
    pytest.importorskip("dask")
    fit, layers = KINDS["rain"](), {"noise": None, "quantiles": 0.9, "exceed": 0.3}
    at = xr.Dataset(coords={"y": [np.nan, 0.4, 0.6], "x": [0.4, 0.6, 2]})
    lazy = fit.predict(at, chunks={"y": 1}, mask="sampled", **layers)
    xr.testing.assert_allclose(lazy, fit.predict(at, **layers).where(at.x < 1), rtol=1e-4)
