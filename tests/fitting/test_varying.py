"""`varying=` as users meet it."""

import re

import numpy as np
import pandas as pd
import pytest
import reference
import spacetime
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import xspde
from xspde.estimation.regions import miscalibration, regions
from xspde.model import matern
from xspde.model.variation import Basis

ALL = ["sd", "range", "nugget"]
ONE = xspde.Model.from_matern("u", sd=1, range=0.2)


def sd_at(table):
    return np.exp(1.2 * (table.x - 0.5))


def range_at(table):
    return 0.15 * np.exp(1.2 * (table.y - 0.5))


def nugget_at(table):
    return 0.15 * np.exp(1.5 * (0.5 - table.x))


def uneven(n, replicates=1, seed=0, ranges=False):
    """A long table from the closed form of Paciorek and Schervish (2006), which needs no mesh."""
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    length = range_at(sites).to_numpy() if ranges else np.full(n, 0.15)
    mean_square = (length[:, None] ** 2 + length**2) / 2
    correlation = matern.correlation_at(cdist(sites, sites) / np.sqrt(mean_square), 1, 1)
    root = np.linalg.cholesky(np.outer(length, length) / mean_square * correlation)
    tables = []
    for number in range(replicates):
        u = sd_at(sites) * (root @ rng.normal(size=n)) + nugget_at(sites) * rng.normal(size=n)
        tables.append(sites.assign(u=5 + u, year=number))
    return pd.concat(tables, ignore_index=True).assign(east=lambda t: t.x, north=lambda t: t.y)


def log_error(found, truth):
    return float(np.sqrt(np.mean(np.log(found.values / truth.to_numpy()) ** 2)))


@pytest.fixture(scope="module")
def record():
    return uneven(400, 12, ranges=True)


@pytest.fixture(scope="module")
def smooth(record):
    return record.spde.fit("u", replicates="year", varying=ALL, max_nodes=6000)


@pytest.mark.slow
def test_smooth_surfaces_are_recovered(record, smooth):
    sites = record[record.year == 0][["x", "y"]]
    maps = smooth.parameter_maps(sites)
    # The truth has a spread of 0.35 or more in each log.
    assert log_error(maps.u_sd, sd_at(sites)) < 0.12
    assert log_error(maps.u_range, range_at(sites)) < 0.15
    noisy = (sites.x < 0.5).to_numpy()  # elsewhere the field drowns it
    assert log_error(maps.u_nugget[noisy], nugget_at(sites)[noisy]) < 0.25
    assert smooth.converged


def test_aic_counts_effective_parameters(record, smooth):
    plain = record.spde.fit("u", replicates="year", mesh=smooth.mesh)
    table = xspde.compare([plain, smooth], folds=None)
    assert table.parameters[0] == 4
    assert 10 < table.parameters[1] < 100
    assert smooth.aic == pytest.approx(2 * table.parameters[1] - 2 * smooth.log_likelihood)
    assert smooth.aic < plain.aic - 200


def test_the_mesh_follows_the_range(record):
    sparse = record[(record.index % 400 < 150)]
    fit = sparse.spde.fit("u", replicates="year", varying={"range": "north"})
    y = fit.mesh.nodes[(np.abs(fit.mesh.nodes - 0.5) < 0.5).all(axis=1), 1]
    assert np.sum(y < 0.3) > 1.3 * np.sum(y > 0.7)  # with one range, they are equal


def test_slopes_in_covariates_are_recovered(record):
    wishes = {"sd": ["east"], "range": ["north"], "nugget": "east"}
    record = record.assign(north=1000 * record.north)
    fit = record.spde.fit("u", replicates="year", varying=wishes, max_nodes=6000)
    summary = fit.summary()
    for row, truth in {"sd[u,east]": 1.2, "range[u,north]": 1.2e-3, "nugget[u,east]": -1.5}.items():
        assert abs(summary.estimate[row] - truth) < 3.5 * summary.sd[row] < abs(truth)

    at = pd.DataFrame({"x": [0.5, 0.5], "y": [0.2, 0.8], "east": [0.0, 1.0]})
    maps = fit.parameter_maps(at)
    assert np.log(maps.u_sd[1] / maps.u_sd[0]) == pytest.approx(summary.estimate["sd[u,east]"])
    change = 600 * summary.estimate["range[u,north]"]
    assert np.log(maps.u_range[1] / maps.u_range[0]) == pytest.approx(change, rel=0.05)
    with pytest.raises(KeyError, match="The sd of 'u' needs the covariate 'east'"):
        fit.predict(at[["x", "y"]])
    with pytest.warns(xspde.SPDEWarning, match="'east'.* is missing"):
        found = fit.predict(at.assign(east=[np.nan, 1.0], year=0))
    assert found.u.isnull().values.tolist() == [True, False]


def test_a_slope_can_be_fixed_and_a_category_has_its_own_nugget():
    table = reference.simulated(ONE, n=300, nugget=0.05).to_dataframe()
    rng = np.random.default_rng(0)
    table["lab"] = rng.choice(["new", "old"], 300)
    table["u"] += np.where(table.lab == "old", 0.8, 0.1) * rng.normal(size=300)
    table["east"] = table.x
    fit = table.spde.fit(varying={"nugget": "lab", "sd": "east"}, fixed={"sd[u,east]": 0.0})
    assert fit.variables == ("u",)
    assert fit.summary().sd["sd[u,east]"] == 0
    nugget = fit.parameter_maps().u_nugget.values
    assert nugget[table.lab == "old"] == pytest.approx(0.8, rel=0.2)
    assert nugget[table.lab == "new"].max() < 0.3


@pytest.mark.parametrize("varying", [["sd", "nugget"], ALL])
@pytest.mark.slow_after_first
def test_stationary_data_get_the_stationary_fit(varying):
    ds = reference.simulated(ONE, n=500, nugget=0.2)
    plain, fit = ds.spde.fit(method="sparse"), ds.spde.fit(varying=varying, method="sparse")
    assert fit.aic == pytest.approx(plain.aic, abs=0.5)
    assert all(np.ptp(layer.values) == 0 for layer in fit.parameter_maps().values())
    assert not any("regions" in note for note in plain.notes)


def test_outliers_do_not_bend_the_surfaces():
    ds = reference.simulated(ONE, n=500, nugget=0)
    ds["u"] += 0.2 * np.random.default_rng(1).standard_t(2.5, 500)
    maps = ds.spde.fit(varying=["sd", "nugget"], method="dense").parameter_maps()
    assert np.ptp(maps.u_nugget.values) == 0


def test_the_sd_does_not_stand_in_for_a_trend():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"])
    table["u"] = 8 * table.x + 3 * table.y**2 + 0.1 * rng.normal(size=400)
    fit = table.spde.fit(varying="sd", method="dense", fixed={"range[u]": 30})
    assert np.ptp(fit.parameter_maps().u_sd.values) == 0


@pytest.mark.slow
def test_a_stationary_fit_tells_of_regions_and_autofit_mends_it():
    table = uneven(500)[["x", "y", "u"]]
    table["u"] = 5 + (table.u - 5) * sd_at(table) ** 1.5
    notes = " ".join(table.spde.fit().notes)
    assert re.search(r"too narrow or too wide in some regions.*x 0\.[6-9].*varying", notes)
    fit = table.spde.autofit(transform=None)
    assert "varying=['sd', 'nugget']" in fit.code
    assert "Regions differ in the sd of u" in fit.explanation
    covered = np.abs(fit.cross_validate().u_pit.values - 0.5) < 0.475
    assert covered[table.x > 0.75].mean() > 0.88
    assert covered[table.x < 0.25].mean() < 0.995


def test_a_region_that_is_surely_far_too_narrow_draws_a_warning():
    table = uneven(150, 40)
    table["u"] = (table.u - 5) * sd_at(table) ** 2
    with pytest.warns(xspde.SPDEWarning, match="too narrow or too wide in some regions"):
        table.spde.fit("u", replicates="year")


def test_heavy_tails_alone_make_no_regions():
    rng = np.random.default_rng(0)
    for _ in range(50):
        groups = regions(rng.random((800, 2)), np.ones((800, 1), bool))
        assert miscalibration(groups, np.abs(rng.standard_t(3, (800, 1)))) is None


def test_autofit_keeps_a_stationary_model_stationary():
    fit = reference.simulated(ONE, n=200).spde.autofit()
    assert "varying" not in fit.code
    assert fit.selection.options.str.contains("varying").any()


@pytest.mark.slow
def test_autofit_lets_only_the_nugget_of_two_scales_vary():
    held = {"transform": None, "nu": 1, "anisotropic": False, "mean": "constant"}
    fit = reference.simulated(ONE, n=150).spde.autofit(scales=2, prior="pc", **held)
    assert fit.selection.options.tolist() == ["", "varying=['nugget']"]


@pytest.mark.slow
def test_on_the_sphere_with_two_variables_and_a_transform():
    rng = np.random.default_rng(0)
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, 700)))
    table = pd.DataFrame({"lon": rng.uniform(-180, 180, 700), "lat": lat})
    model = xspde.Model.from_matern(["u", "v"], sd=0.4, range=3000, correlation=0.6)
    drawn = table.spde.simulate(model, seed=0)
    sd = np.exp(np.sin(np.radians(lat)))
    table["u"] = np.exp(sd * drawn.u.values + 0.05 * rng.normal(size=700))
    table["v"] = drawn.v.values + 0.05 * rng.normal(size=700)
    fit = table.spde.fit(transform={"u": "log"}, varying=["sd", "range"], max_nodes=4000)
    maps = fit.parameter_maps()
    # Only the ratio of the two is well told by one field.
    roughness = maps.u_sd / maps.u_range
    assert log_error(roughness, pd.Series(0.4 * sd / 3000)) < 0.25
    assert np.ptp(np.log(maps.v_sd / maps.v_range).values) < 0.5
    assert maps.u_range.attrs["units"] == "km"
    assert maps.u_sd.attrs["units"] == "log"


def test_with_time(tmp_path):
    ds = spacetime.stations(ONE.with_time(3), 30, 60, nugget=0)
    noise = np.random.default_rng(0).normal(size=ds.u.shape)
    ds["u"] = sd_at(ds) * ds.u + nugget_at(ds) * ds.u.copy(data=noise)
    fit = ds.spde.fit(time="time", persistent=False, varying=["sd", "nugget"])
    maps = fit.parameter_maps()
    assert maps.u_sd.dims == ("station",)
    assert log_error(maps.u_sd, sd_at(ds)) < 0.15
    assert fit.model.time_scale.item() == pytest.approx(3, rel=0.25)
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").predict(), fit.predict())


@pytest.mark.slow
def test_storage_keeps_everything(tmp_path):
    table = uneven(200, 3, ranges=True)
    varying = {"sd": True, "range": "north", "nugget": "east"}
    fit = table.spde.fit("u", replicates="year", varying=varying, max_nodes=1500, nu=2)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xspde.open_fit(tmp_path / "fit.nc")
    at = table.iloc[:20].assign(x=table.x[:20] + 0.01)
    options = {"noise": True, "parameter_uncertainty": True}
    xr.testing.assert_allclose(opened.predict(at, **options), fit.predict(at, **options))
    xr.testing.assert_allclose(opened.parameter_maps(at), fit.parameter_maps(at))
    xr.testing.assert_allclose(opened.simulate(at, seed=0), fit.simulate(at, seed=0))
    assert opened.aic == fit.aic
    assert 0.9 < opened.cross_validate(2, refit=True).coverage.item() < 0.99


def test_far_targets_and_lazy_maps(smooth):
    at = pd.DataFrame({"x": [0.9, 1.3, 3.0], "y": 0.5, "year": 0})
    found, maps = smooth.predict(at), smooth.parameter_maps(at)
    assert found.u_sd[0] < found.u_sd[1]
    np.testing.assert_allclose(found.u_sd[1:], maps.u_sd[1:], rtol=0.08)
    assert maps.u_sd.max() <= smooth.parameter_maps().u_sd.max()
    pytest.importorskip("dask")
    grid = xr.Dataset(coords={"y": np.linspace(0, 1, 9), "x": np.linspace(0, 1, 8)})
    xr.testing.assert_allclose(smooth.predict(grid, chunks=4).compute(), smooth.predict(grid))


def test_maps_and_plots_of_any_fit(smooth, weather_fit):
    maps = weather_fit.parameter_maps()
    assert list(maps)[:3] == ["pressure_sd", "pressure_range", "pressure_nugget"]
    np.testing.assert_allclose(
        maps.pressure_range, weather_fit.summary().estimate["range[pressure]"]
    )
    titles = [ax.get_title() for ax in smooth.plot_parameters().axes[:3]]
    assert titles == ["u, sd of the field", "u, range", "u, nugget"]

    rng = np.random.default_rng(0)
    x = np.sort(rng.random(400))
    line = pd.DataFrame({"x": x, "u": np.sin(20 * x) + 0.05 * np.exp(3 * x) * rng.normal(size=400)})
    fit = line.spde.fit(varying=ALL, coords="x")
    assert stats.spearmanr(x, fit.parameter_maps().u_nugget).statistic > 0.9
    assert len(fit.plot_parameters().axes) == 3


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"varying": "smoothness"}, ValueError, "Choose from 'sd', 'range' and 'nugget'"),
        ({"varying": True}, TypeError, "Give a list or a mapping"),
        ({"varying": {"sd": 3}}, TypeError, "list of covariates' names"),
        ({"varying": {"sd": "depth"}}, KeyError, "The sd of 'u' needs the covariate 'depth'"),
        ({"varying": {"sd": "u"}}, ValueError, "use a transform"),
        ({"varying": {"nugget": "one"}}, ValueError, "'one' is the same at all"),
        ({"varying": {"sd": "gappy"}}, ValueError, "'gappy' is missing at 1"),
        ({"varying": {"range": "wind"}}, ValueError, "'wind' differs between the replicates"),
        ({"varying": "range", "method": "dense"}, ValueError, "varying range need"),
        ({"varying": "range", "persistent": True}, ValueError, "the range cannot vary"),
        ({"varying": "range", "noise_alpha": 1}, ValueError, "coloured noise"),
        ({"varying": "sd", "nugget": "bias-correction"}, ValueError, "for a stationary model"),
        ({"varying": "nugget", "nugget": 0}, ValueError, "nugget of 'u' is held at zero"),
    ],
)
def test_what_is_refused(options, error, message):
    table = uneven(30, 2).assign(one=1.0, wind=np.arange(60.0), gappy=[np.nan, *range(59)])
    with pytest.raises(error, match=message):
        table.spde.fit("u", replicates="year", **options)


def test_a_surface_has_no_step_between_distant_knots():
    knots = np.array([[0, 0], [0.01, 0], [0, 0.01], [1, 0], [1.01, 0], [1, 0.01]])
    line = np.column_stack([np.linspace(0, 1, 101), np.zeros(101)])
    surface = Basis.over(knots, 6).at(line) @ Basis.over(knots, 6).knots[:, 0]
    np.testing.assert_allclose(surface[[0, -1]], [0, 1], atol=0.01)
    assert np.abs(np.diff(surface)).max() < 0.06
