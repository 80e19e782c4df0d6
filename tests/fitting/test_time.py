"""Time, the persistent part and seasons, as a user meets them."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import spacetime
import xarray as xr
from spacetime import CHANGING, LASTING, MODEL, NUGGET

import xspde
from xspde.common import progress
from xspde.engines import predictor
from xspde.engines.linked import cost
from xspde.engines.timeline import Tiles

ONE = xspde.Model.from_matern("u", sd=1, range=0.4, time_scale=3)


@pytest.fixture(scope="module")
def ds():
    ds = spacetime.stations(MODEL, 25, 120)
    return ds.where(np.random.default_rng(2).random((120, 25)) > 0.2 * xr.ones_like(ds.u))


@pytest.fixture(scope="module")
def fit(ds):
    return ds.spde.fit(time="time")


def within(fit, truth, sds=3):
    summary = fit.summary()
    for name, value in truth.items():
        assert abs(summary.estimate[name] - value) < sds * summary.sd[name], name


def test_the_parameters_are_recovered(fit):
    truth = {"time_scale[u]": 2, "time_scale[v]": 7, "sd[u]": 1, "sd[v]": 2, "range[v]": 0.6}
    within(fit, truth | {"nugget[u]": 0.2, "site_sd[v]": 0.5, "sd[v]@persistent": 1.1})
    within(fit, {"correlation[u,v]": 0.6 * 2 * np.sqrt(2 * 7) / (2 + 7)})
    assert fit.converged and "120 times" in repr(fit) and "days" in repr(fit)
    assert fit.summary().sd["time_scale[u]"] < 0.2


@pytest.mark.parametrize("time_scale", [0.7, 30])
def test_a_time_scale_is_recovered_from_uneven_steps(time_scale):
    ds = spacetime.stations(ONE.with_time(time_scale), 15, 400, seed=3)
    kept = np.random.default_rng(0).random(400) < 0.5
    found = ds.isel(time=kept).spde.fit(time="time", persistent=False)
    within(found, {"time_scale[u]": time_scale})
    assert not found.summary().index.str.contains("persistent|site").any()


def test_data_with_nothing_persistent_draw_no_alarm():
    found = spacetime.stations(ONE, 20, 150, seed=1).spde.fit(time="time")
    summary = found.summary().estimate
    assert np.hypot(summary["site_sd[u]"], summary["sd[u]@persistent"]) < 0.2
    assert found.converged


def test_replicates_at_moving_sites_share_a_field():
    rng = np.random.default_rng(0)
    rows = xr.Dataset(
        coords={
            "year": ("row", np.repeat([2003, 2005, 2007, 2011], 120)),
            "x": ("row", rng.random(480)),
            "y": ("row", rng.random(480)),
        },
    )
    model = ONE.with_time(persistent=xspde.Model.from_matern("u", sd=2, range=0.25))
    rows["u"] = rows.spde.simulate(model, time="year", seed=0).u + 0.2 * rng.normal(size=480)
    found = rows.spde.fit("u", replicates="year", persistent=True)
    within(found, {"sd[u]@persistent": 2, "range[u]@persistent": 0.25, "sd[u]": 1})
    assert found.summary().loc["site_sd[u]"].tolist() == [0, 0, 0, 0]  # none is visited twice
    with pytest.raises(ValueError, match="fit with time='year'"):
        found.predict(rows.assign_coords(year=2020))


@pytest.mark.slow
def test_a_long_table_and_a_wide_array_are_the_same(ds, fit):
    table = ds.to_dataframe().reset_index().dropna(subset=["u", "v"]).sample(frac=1, random_state=0)
    long = table.spde.fit(["u", "v"], time="time")
    assert long.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    filled = long.predict(ds[["x", "y"]].drop_vars("time", errors="ignore"))
    xr.testing.assert_allclose(filled.u.drop_attrs(), fit.predict().u.drop_attrs(), atol=5e-3)
    assert long.predict().u.shape == (len(table),)


def test_the_model_carries_all_of_the_fit(ds, fit):
    model = eval(repr(fit.model), {"Model": xspde.Model})
    assert model == fit.model != model.without_time()
    again = ds.spde.condition(model, nugget=fit.nugget, time="time")
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    steps = []
    ds.spde.fit(time="time", start=model, progress=steps.append)
    assert len(steps) <= 4

    summary = fit.summary().estimate
    assert model.time_scale.sel(variable="v") == summary["time_scale[v]"]
    assert model.persistent.sd.sel(variable="u") == pytest.approx(summary["sd[u]@persistent"])
    assert model.site_sd.sel(variable="u") == summary["site_sd[u]"]
    plain = ds.spde.condition(model, nugget=fit.nugget, time="time", persistent=False)
    assert plain.model.persistent is None and plain.log_likelihood < fit.log_likelihood


def test_a_forecast_fades_to_what_lasts(ds, fit):
    ahead = ds.time.values[-1] + pd.to_timedelta([0, 1, 3, 1000, 2000], "D")
    found = fit.predict(ds[["x", "y"]].assign_coords(time=ahead))
    assert (found.u_sd.diff("time")[:3] > 0).all()
    np.testing.assert_allclose(found.u[3], found.u[4])
    assert np.corrcoef(found.u[4], ds.u.mean("time"))[0, 1] > 0.98
    np.testing.assert_allclose(found.u_sd[4], fit.model.sd[0], rtol=0.03)


@pytest.mark.slow
def test_gaps_are_filled_with_honest_intervals(ds, fit):
    truth = spacetime.stations(MODEL, 25, 120)
    found = fit.predict(noise=True)
    errors = ((found.v - truth.v) / found.v_sd).where(ds.v.isnull())
    assert float(errors.std()) == pytest.approx(1, abs=0.1)
    scores = fit.cross_validate("time", k=30)
    assert scores.u_fold.max() == 29 and (abs(scores.coverage - 0.95) < 0.03).all()
    stations = fit.cross_validate("station")
    assert (stations.u_fold.std("time") == 0).all() and (
        stations.rmse > fit.cross_validate().rmse
    ).all()
    xr.testing.assert_allclose(stations, fit.cross_validate("site"), rtol=1e-10)


def test_a_fold_can_be_refitted(ds):
    found = ds[["u"]].isel(time=slice(40)).spde.fit(time="time")
    kept, refitted = (found.cross_validate("time", k=2, refit=refit) for refit in (False, True))
    assert refitted.rmse != kept.rmse and refitted.rmse == pytest.approx(kept.rmse, rel=0.1)


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.slow_after_first
def test_maps_are_lazy_by_time(ds, monkeypatch, tiled):
    pytest.importorskip("dask")
    if tiled:
        monkeypatch.setattr(cost, "tiles_for", lambda data: Tiles(8, 8))
    fit = ds.spde.condition(MODEL, nugget=NUGGET, time="time")
    at = ds.spde.grid(shape=4).assign_coords(
        time=pd.date_range("2001-03-01", periods=90, freq="20h")
    )
    eager = fit.predict(at)
    batches = []
    original = predictor.Predictor.predict

    def counted(self, targets, **options):
        batches.append(targets.slot_count)
        return original(self, targets, **options)

    monkeypatch.setattr(predictor.Predictor, "predict", counted)
    lazy = fit.predict(at, chunks={"time": 7})
    assert lazy.u.chunksizes["time"][:2] == (7, 7) and not batches
    xr.testing.assert_allclose(lazy.isel(time=50).compute(), eager.isel(time=50))
    assert batches == [90 if tiled else 7]
    xr.testing.assert_allclose(lazy.compute(), eager)
    drawn = fit.simulate(at.isel(time=[3, 80]), size=3, seed=0)
    lazily = fit.simulate(at.isel(time=[3, 80]), size=3, seed=0, chunks=2)
    xr.testing.assert_allclose(lazily.compute(), drawn)


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.slow
def test_it_is_stored_whole(ds, tmp_path, monkeypatch, tiled):
    with monkeypatch.context() as patch:
        if tiled:
            patch.setattr(cost, "tiles_for", lambda data: Tiles(8, 8))
        options = {"season": 1, "nu": 0.7, "anisotropic": True, "transform": {"u": "boxcox"}}
        fit = ds.assign(u=np.exp(ds.u / 3))[["u"]].spde.fit(time="time", **options)
    fit.to_netcdf(tmp_path / "fit.nc")
    at = ds.spde.grid(shape=3).assign_coords(time=pd.to_datetime(["2001-02-03", "2002-01-01"]))
    mixed = fit.predict(at, parameter_uncertainty=True)
    for opened in (xspde.open_fit(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(opened) == repr(fit) and opened.model == fit.model
        xr.testing.assert_allclose(opened.predict(at, parameter_uncertainty=True), mixed)


def test_on_the_sphere_with_scales():
    model = xspde.Model.from_matern("u", sd=1, range=3000) + xspde.Model.from_matern(
        "u", sd=1, range=500
    )
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 12), rng.uniform(-80, 80, 12)
    ds = xr.Dataset(
        {"u": (("t", "site"), rng.normal(size=(5, 12)))},
        {"lon": ("site", lon), "lat": ("site", lat), "t": [0, 1, 2, 4, 9]},
    )
    fit = ds.spde.condition(model.with_time(3), nugget=0.3, time="t", mean="zero")

    points = xspde.mesh.sphere.to_cartesian(lon, lat)
    arcs = 2 * 6371 * np.arcsin(np.linalg.norm(points[:, None] - points, axis=2) / 2 / 6371)
    in_space = model.covariance(arcs.ravel(), geometry="sphere").values.reshape(12, 12)
    matrix = np.kron(np.exp(-np.abs(ds.t.values[:, None] - ds.t.values) / 3), in_space)
    expected = matrix @ np.linalg.solve(matrix + 0.09 * np.eye(60), ds.u.values.ravel())
    found = fit.predict(by_scale=True)
    np.testing.assert_allclose(found.u.values.ravel(), expected, atol=1e-4)
    np.testing.assert_allclose(found.u_scale.sum("scale"), found.u, atol=1e-9)


def test_a_grid_with_covariates_in_time_and_in_space():
    axis = np.linspace(0, 1, 7)
    ds = xr.Dataset(coords={"x": axis, "y": axis, "step": 0.5 * np.arange(30)})
    ds["height"], ds["index"] = ds.x * ds.y, np.sin(ds.step)
    noise = 0.1 * np.random.default_rng(0).normal(size=(30, 7, 7))
    ds["u"] = ds.spde.simulate(ONE, time="step", seed=0).u + noise + 4 * ds.height - 2 * ds["index"]
    ds.step.attrs["units"] = "hours since 2020-01-01"
    fit = ds.spde.fit("u", time="step", mean=["height", "index"], persistent=False)
    within(fit, {"mean[u,height]": 4, "mean[u,index]": -2, "time_scale[u]": 3})
    assert "hours" in repr(fit)
    # The fit knows the covariate of its own times, and only of those.
    known = fit.predict(ds[["height"]].assign_coords(step=ds.step[[4, 2]]))
    xr.testing.assert_allclose(known.u.transpose(*ds.u.dims), fit.predict().u[[4, 2]])
    with pytest.raises(KeyError, match="needs the covariate 'index'"):
        fit.predict(ds[["height"]].assign_coords(step=[99.0]))
    later = ds.assign_coords(step=(ds.step + 0.1).assign_attrs(ds.step.attrs))
    in_days = later.assign_coords(
        step=(later.step / 24).assign_attrs(units="days since 2020-01-01")
    )
    np.testing.assert_allclose(fit.predict(in_days).u, fit.predict(later).u, atol=1e-6)


DAYS = pd.date_range("2021-02-25", periods=6)
CLOCKS = {
    "dates": (DAYS, pd.Timestamp("2021-03-04 12:00"), 7.5),
    "date objects": (DAYS.date, datetime.date(2021, 3, 5), 8),
    "text": (DAYS.strftime("%Y-%m-%d"), "2021-02-20", -5),
    "zoned": (DAYS.tz_localize("Asia/Tokyo"), pd.Timestamp("2021-03-04 03:00", tz="UTC"), 7.5),
    "zoned, by the clock": (DAYS.tz_localize("Asia/Tokyo"), "2021-03-04 12:00", 7.5),
    "periods": (DAYS.to_period("D"), pd.Timestamp("2021-03-04 12:00"), 7),
    "durations": (DAYS - DAYS[0], pd.Timedelta(hours=36), 1.5),
    "360 days": (
        xr.date_range("2021-02-25", periods=6, calendar="360_day", use_cftime=True),
        "2021-03-04",
        9,
    ),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_every_kind_of_time_counts_in_days(kind, tmp_path):
    labels, asked, day = CLOCKS[kind]
    ds = spacetime.stations(ONE, 8, 6).assign_coords(time=np.arange(6.0))
    expected = ds.spde.condition(ONE, nugget=0.2, time="time")
    fit = ds.assign_coords(time=labels).spde.condition(ONE, nugget=0.2, time="time")
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)
    fit.to_netcdf(tmp_path / "fit.nc")
    at = pd.DataFrame({"x": [0.5], "y": [0.5]})
    found = xspde.open_fit(tmp_path / "fit.nc").predict(at.assign(time=[asked]))
    np.testing.assert_allclose(found.u, expected.predict(at.assign(time=day)).u)


def test_months_count_their_days():
    ds = spacetime.stations(ONE, 8, 4)
    months = ds.assign_coords(time=pd.period_range("2020-01", periods=4, freq="M"))
    days = ds.assign_coords(time=[0, 31, 60, 91])
    model = ONE.with_time(40)
    found, expected = (
        record.spde.condition(model, nugget=0.2, time="time") for record in (months, days)
    )
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)


@pytest.fixture(scope="module")
def seasonal():
    ds = spacetime.stations(ONE, 12, 150).assign_coords(
        time=pd.date_range("2001-01-01", periods=150, freq="7D")
    )
    angle = 2 * np.pi * (ds.time.dt.dayofyear - 1) / 365.25
    return ds + 5 * np.cos(angle) - 2 * np.sin(2 * angle)


@pytest.mark.parametrize("label", [{"time": "time"}, {"replicates": "time"}, {}])
@pytest.mark.slow_after_first
def test_seasons(seasonal, label):
    fit = seasonal.spde.fit(season=2, **label)
    truth = {"mean[u,cos1]": 5, "mean[u,sin1]": 0, "mean[u,cos2]": 0, "mean[u,sin2]": -2}
    within(fit, truth, sds=3 if "time" in label else 7)
    assert fit.predict(seasonal.spde.grid(shape=3)).u.sizes["time"] == 150
    if "time" in label:
        dates = pd.to_datetime(["2030-01-01", "2030-07-02"])
        ahead = fit.predict(seasonal[["x", "y"]].assign_coords(time=dates)).u.mean("station")
        assert float(ahead[0] - ahead[1]) == pytest.approx(10, abs=0.6)


def test_a_fit_without_its_seasons_says_so(seasonal):
    def notes(ds, **options):
        return " ".join(ds.spde.condition(ONE, nugget=0.2, time="time", **options).notes)

    assert "follows the seasons" in notes(seasonal)
    plain = spacetime.stations(ONE, 12, 150).assign_coords(time=seasonal.time)
    assert "seasons" not in notes(seasonal, season=2) + notes(plain)


def test_autofit_covers_time(seasonal):
    fit = np.exp(seasonal / 4).spde.autofit(time="time")
    assert "time='time'" in fit.code and "season=2" in fit.code and "transform=" in fit.code
    assert "persistent=False" in fit.code and "follows the seasons" in fit.explanation
    assert not fit.selection.outcome.str.startswith("failed").any()


@pytest.mark.slow
def test_autofit_finds_what_replicates_share():
    model = ONE.with_time(persistent=xspde.Model.from_matern("u", sd=1.5, range=0.3))
    assert "persistent=True" in spacetime.stations(model, 30, 12).spde.autofit().code


@pytest.mark.slow
def test_a_long_record_starts_on_stretches_of_it(monkeypatch):
    ds = spacetime.stations(ONE, 10, 600)
    expected = ds.spde.fit(time="time", persistent=False)
    seconds = cost.Shape.seconds.fget
    monkeypatch.setattr(cost.Shape, "seconds", property(lambda shape: 30 * seconds(shape)))
    steps = []
    fit = ds.spde.fit(time="time", persistent=False, progress=steps.append)
    assert abs(steps[0].log_likelihood) < abs(fit.log_likelihood) / 5
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.05)
    assert "of the 600 times" in ds.spde.autofit(time="time", nu=1, scales=1).explanation


@pytest.mark.slow
def test_the_variogram_has_lags_in_time():
    ds = spacetime.stations(MODEL.with_time([2, 7]), 40, 4000, nugget=0)
    found = ds.spde.variogram(time="time", time_lags=[-3, 0, 3], bins=4, max_distance=0.3)
    assert found.distance[0] == 0 and found.time_lag.attrs["units"] == "days"
    expected = MODEL.with_time([2, 7]).covariance(found.distance, time_lag=found.time_lag)
    sd = np.outer(MODEL.sd, MODEL.sd)
    assert float(abs((found.covariance - expected) / sd).max()) < 0.08
    lead = found.covariance.isel(distance=0).sel(variable_i="u", variable_j="v")
    assert lead.sel(time_lag=3) > 2 * lead.sel(time_lag=-3)  # v remembers u, and u forgets v
    assert ds.spde.variogram(time="time").time_lag.values.tolist() == [0, 1, 2, 3, 4]


def test_plots_and_widgets(ds, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    title = fit.plot(ds.spde.grid(shape=9).assign_coords(time=pd.Timestamp("2003-01-01")))
    assert (
        any("2003-01-01" in ax.get_title() for ax in title.axes) or "2003" in title.get_suptitle()
    )
    assert len(fit.model.plot("time").axes) == 4
    widget = ds.spde.covariance_widget(fit)
    names = {}
    exec(widget.code, names)
    assert names["model"] == fit.model and names["maps"].max() == pytest.approx(1, abs=0.15)


def test_long_work_shows_progress(fit, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    fit.predict(progress=False)
    assert not capsys.readouterr().err
    fit.predict()
    assert "predicting" in capsys.readouterr().err


def test_a_job_without_room_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("MEM_LIMIT", "2000000000")
    values = np.random.default_rng(0).normal(size=(3, 80, 80))
    ds = xr.Dataset(
        {"u": (("t", "y", "x"), values)}, {"x": range(80), "y": range(80), "t": range(3)}
    )
    steps = []
    with pytest.raises(ValueError, match=r"6,400 sites through 3 times .* Leave method out"):
        ds.spde.fit(time="t", method="dense", progress=steps.append)
    with pytest.raises(ValueError, match="a mesh serves at most 2,500"):
        ds.spde.fit(time="t", method="sparse", progress=steps.append)
    assert not steps


def everywhere(ds):
    return ds.assign_coords(lon=300 * ds.x, lat=50 * ds.y).drop_vars(["x", "y"])


REFUSED = {
    "both name what tells": lambda ds: ds.spde.fit(time="time", replicates="time"),
    "time and persistent need a system": lambda ds: ds.spde.fit(time="time", structure="bivariate"),
    "leaves none to season": lambda ds: ds.spde.fit(season=1, replicate_mean="separate"),
    "Use method='sparse'": lambda ds: everywhere(ds).spde.fit(time="time", anisotropic=True),
    "only one 'time'": lambda ds: ds.isel(time=[0]).spde.fit(time="time"),
    "does not tell the values apart": lambda ds: ds.isel(time=0).spde.fit(time="time"),
    "needs several times or replicates": lambda ds: ds.isel(time=0).spde.fit(persistent=True),
    "season needs dates": lambda ds: ds.assign_coords(time=range(120)).spde.fit(season=1),
    "too few parts of the year": lambda ds: ds.isel(time=slice(20)).spde.fit(season=1),
    "look like the digits of dates": lambda ds: ds.assign_coords(
        time=ds.time.dt.strftime("%Y%m%d").astype(int)
    ).spde.fit(time="time"),
    "holds '01/01/2001', which is no time": lambda ds: ds.assign_coords(
        time=ds.time.dt.strftime("%d/%m/%Y")
    ).spde.fit(time="time"),
    "is missing at 1 step": lambda ds: ds.assign_coords(
        time=ds.time.where(ds.time > ds.time[0]).values
    ).spde.fit(time="time"),
    "needs a model with a time scale": lambda ds: ds.spde.condition(
        CHANGING, nugget=1, time="time"
    ),
    "Name the data's times": lambda ds: ds.spde.condition(MODEL, nugget=1),
    "with a persistent part": lambda ds: ds.spde.condition(CHANGING, nugget=1, persistent=True),
    "no single GMRF": lambda ds: ds.spde.gmrf(MODEL),
    "has no time": lambda ds: MODEL.to_matern(),
    "share their time": lambda ds: MODEL + LASTING,
    "time_lags needs": lambda ds: ds.spde.variogram(time_lags=2),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_by_name(ds, message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](ds)


def test_a_target_in_another_kind_of_time_is_refused(ds, fit):
    with pytest.raises(TypeError, match="are dates, and the target's are such as"):
        fit.predict(ds[["x", "y"]].assign_coords(time=[3.5]))
