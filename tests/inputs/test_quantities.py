"""The same data, targets, models and arguments in other units give the same results."""

import datetime

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xspde
from xspde import Model, MultivariateMatern

Q = pint.UnitRegistry().Quantity
MODEL = Model.from_matern("u", sd=1, range=40)
IN_TIME = MODEL.with_time(2)
DAYS = {"units": "days since 2024-01-01"}


def survey(unit="mg/kg", height="m"):
    rng = np.random.default_rng(0)
    x, y, h = rng.uniform(0, 100, (3, 30))
    u = 8 + np.sin(x / 20) + np.cos(y / 20) + h / 100 + 0.2 * rng.normal(size=30)
    coords = {"x": ("site", x, {"units": "km"}), "y": ("site", y, {"units": "km"})}
    return xr.Dataset(
        {"u": ("site", u, {"units": unit}), "h": ("site", h, {"units": height})}, coords
    )


def record(times=None, attrs=DAYS):
    ds = survey().isel(site=slice(10)).drop_vars("h")
    noise = xr.DataArray(np.random.default_rng(1).normal(size=(8, 10)), dims=("time", "site"))
    ds["u"] = (noise + ds.u).assign_attrs(units="mg/kg")
    return ds.assign_coords(time=("time", np.arange(8.0) if times is None else times, attrs))


def expressed(ds, name, unit, factor, offset=0):
    return ds.assign({name: (factor * ds[name] + offset).assign_attrs(units=unit)})


def condition(ds, model=MODEL, **options):
    return ds.spde.condition(model, **{"nugget": 0.2, "method": "dense"} | options)


def assert_same(found, expected, factor=1):
    np.testing.assert_allclose(found.u, factor * expected.u.values, rtol=1e-6)
    np.testing.assert_allclose(found.u_sd, factor * expected.u_sd.values, rtol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs", "factor", "offset"),
    [
        ("degC", "K", 1, 273.15),
        ("degC", "degF", 1.8, 32),
        ("hPa", "Pa", 100, 0),
        ("1", "%", 100, 0),
    ],
)
def test_a_targets_covariate(ours, theirs, factor, offset):
    ds = survey(height=ours)
    fit = condition(ds, mean=["h"])
    assert_same(fit.predict(expressed(ds, "h", theirs, factor, offset)), fit.predict())


def test_an_anomaly_of_temperature_has_no_offset():
    ds = survey(height="degC")
    ds.h.attrs["units_metadata"] = "temperature: difference"
    fit = condition(ds, mean=["h"])
    assert_same(fit.predict(ds.assign(h=("site", ds.h.values, {"units": "K"}))), fit.predict())


@pytest.mark.parametrize(("factor", "offset"), [(100, 0), (0.001, 0), (1, 2000)])
def test_a_targets_covariate_in_an_undeclared_unit(factor, offset):
    ds = survey()
    ds["h"] = ds.h + 10
    with pytest.warns(xspde.SPDEWarning, match="target's 'h' lies from"):
        condition(ds, mean=["h"]).predict(ds.assign(h=("site", factor * ds.h.values + offset)))


def test_a_sentinel_is_seen_before_the_conversion():
    at = expressed(survey(), "h", "ft", 1 / 0.3048)
    at.h[0] = -9999
    with pytest.warns(xspde.SPDEWarning, match="sentinel.*-9999"):
        condition(survey(), mean=["h"]).predict(at)


def test_errors():
    ds = survey().assign(e=("site", np.linspace(0.1, 0.4, 30), {"units": "mg/kg"}))
    expected = condition(ds, error={"u": "e"}).predict()
    assert_same(condition(expressed(ds, "e", "ug/kg", 1000), error={"u": "e"}).predict(), expected)
    with pytest.raises(ValueError, match="share of each value"):
        condition(expressed(ds, "e", "%", 10), error={"u": "e"})


def test_exposures_and_thresholds_of_rates():
    ds = survey().assign(u=survey().u.round().drop_attrs(), h=survey(height="hours").h / 50 + 1)
    ds.h.attrs["units"] = "hours"
    options = {"family": "poisson", "exposure": "h"}
    fit = condition(ds, **options)
    durations = ds.assign(h=("site", pd.to_timedelta(ds.h.values, "h").to_numpy()))
    for at in (expressed(ds, "h", "min", 60), durations):
        assert_same(fit.predict(at, noise=True), fit.predict(noise=True))
    per_day = condition(durations, **options).predict(exceed=Q(4, "1/h"))
    np.testing.assert_allclose(per_day.u, 24 * fit.predict().u, rtol=1e-4)
    np.testing.assert_allclose(per_day.u_exceedance, fit.predict(exceed=4).u_exceedance, atol=1e-4)


@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_a_threshold_is_on_the_datas_scale(transform):
    fit = condition(survey("degC"), transform=transform)
    expected = fit.predict(exceed=[8, 9])
    for limits in (Q([281.15, 282.15], "K"), {"u": [Q(46.4, "degF"), 9]}):
        xr.testing.assert_allclose(fit.predict(exceed=limits), expected)
    with pytest.raises(ValueError, match="exceed of 'u'"):
        fit.predict(exceed=Q(1, "mm"))


def test_a_nugget():
    expected = condition(survey("degC")).predict()
    assert_same(condition(survey("degC"), nugget=Q(0.36, "degF")).predict(), expected)
    with pytest.raises(ValueError, match=r"nugget of 'u'.*log"):
        condition(survey(), nugget=Q(0.2, "mg/kg"), transform="log")


def test_fixed_values(tmp_path):
    plain = {"range[u]": 40, "sd[u]": 1, "mean[u]": 8, "mean[u,h]": 0.01, "angle": 90}
    declared = {
        "range[u]": Q(4e4, "m"),
        "sd[u]": Q(1, "K"),
        "mean[u]": Q(281.15, "K"),
        "mean[u,h]": Q(10, "K/km"),
        "angle": Q(np.pi / 2, "rad"),
    }
    options = {"mean": ["h"], "anisotropic": True, "method": "dense", "progress": False}
    expected = survey("degC").spde.fit("u", fixed=plain, nugget=0.2, **options)
    fit = survey("degC").spde.fit("u", fixed=declared, nugget={"u": Q(200, "mK")}, **options)
    fit.to_netcdf(tmp_path / "fit.nc")
    found = xspde.open_fit(tmp_path / "fit.nc").summary().estimate
    pd.testing.assert_series_equal(found, expected.summary().estimate, rtol=1e-4)
    with pytest.raises(ValueError, match="ratio is in 'm'"):
        survey().spde.fit("u", fixed={"ratio": Q(2, "m")}, **options)


@pytest.mark.slow
def test_autofit_and_its_code_keep_a_unit():
    ds, nugget = survey(), Q(200, "ug/kg")
    fit = ds.spde.autofit("u", nugget=nugget, progress=False)
    assert fit.nugget.item() == pytest.approx(0.2)
    assert "nugget=nugget" in fit.code


def test_a_prior_cannot_keep_a_unit():
    for prior in (xspde.priors.pc_range, xspde.priors.pc_sd):
        with pytest.raises(ValueError, match="plain number"):
            prior(Q(5, "km"))


def test_the_arguments_of_a_variogram_and_a_mask():
    ds = record()
    found = ds.spde.variogram(
        time="time",
        bins=Q([0, 3e4, 6e4], "m"),
        direction=Q(np.pi / 2, "rad"),
        tolerance=Q(np.pi / 4, "rad"),
        time_lags=np.array([0, 48], "m8[h]"),
    )
    plain = {"bins": [0, 30, 60], "direction": 90, "tolerance": 45, "time_lags": [0, 2]}
    xr.testing.assert_allclose(found, ds.spde.variogram(time="time", **plain))
    fit, grid = condition(survey()), survey().spde.grid(shape=8)
    xr.testing.assert_equal(fit.predict(grid, mask=Q(9000, "m")), fit.predict(grid, mask=9))


def test_a_model_takes_its_units_from_quantities():
    model = Model.from_matern(
        ["u", "v"],
        sd=[Q(2, "mg/kg"), 3],
        range={"u": Q(2, "km"), "v": Q(3000, "m")},
        anisotropy=(2, Q(np.pi / 2, "rad")),
        shift={"v": Q([500, 0], "m")},
    ).with_time([Q(12, "h"), datetime.timedelta(days=1)], site_sd={"u": Q(1, "g/kg"), "v": 1})
    assert (model.length_unit, model.time_unit, model.units) == ("km", "hours", {"u": "mg/kg"})
    np.testing.assert_allclose(
        [model.sd, model.range, model.time_scale, model.site_sd, model.shift[1], model.anisotropy],
        [[2, 3], [2, 3], [12, 24], [1000, 1], [0.5, 0], [2, 90]],
    )
    again = eval(repr(model))
    assert again == model and repr(again) == repr(model)
    found = model.covariance(lag=Q([[800, 0]], "m"), time_lag=pd.Timedelta("1D"))
    xr.testing.assert_allclose(found, model.covariance(lag=[[0.8, 0]], time_lag=24))
    xr.testing.assert_allclose(model.spectrum(Q(0.002, "1/m")), model.spectrum(2))
    assert model.without_time().time_unit is None


def test_arguments_that_pint_xarray_quantified():
    pytest.importorskip("pint_xarray")
    sd = xr.DataArray([1.0, 2], {"variable": ["v", "u"]}).pint.quantify("cm")
    model = Model.from_matern(["u", "v"], sd=sd, range=1, units={"u": "mm"})
    assert model.units == {"u": "mm", "v": "cm"}
    np.testing.assert_allclose(model.sd, [20, 1])


def test_equality_sums_and_matches_keep_the_units():
    in_mm, in_cm = (Model.from_matern("u", sd=1, range=40, units=unit) for unit in ("mm", "cm"))
    assert in_mm != in_cm and in_mm == MODEL and hash(in_mm) == hash(MODEL)
    assert MODEL.with_time(2, time_unit="h") != MODEL.with_time(2, time_unit="days")
    assert (in_mm + in_cm).sd.item() == pytest.approx(101**0.5)
    assert in_mm.with_time(persistent=in_cm).persistent.sd.item() == pytest.approx(10)
    matern = in_mm.to_matern().model
    assert isinstance(eval(repr(matern)), MultivariateMatern)
    assert matern.units == matern.to_spde().model.units == {"u": "mm"}


@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_a_fitted_model_on_data_in_other_units(transform, tmp_path):
    model = MODEL.with_time(2, persistent=MODEL, site_sd=0.3)
    fit = condition(record(), model, time="time", transform=transform)
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xspde.open_fit(tmp_path / "fit.nc")
    other = expressed(record(24 * np.arange(8), {"units": "hours"}), "u", "%", 1e-4)
    again = condition(other, stored.model, nugget=stored.nugget, time="time", transform=transform)
    assert_same(again.predict(), fit.predict(), 1e-4)
    assert again.model.time_scale.item() == pytest.approx(48)


def test_each_variable_has_its_own_unit():
    model = Model.from_matern(["u", "h"], sd=[1, 30], range=40, correlation=0.3)
    fit = condition(survey(), model, nugget=[0.2, 9])
    other = expressed(expressed(survey(), "u", "ug/kg", 1000), "h", "km", 0.001)
    assert_same(condition(other, fit.model, nugget=fit.nugget).predict(), fit.predict(), 1000)
    by_name = {name: fit.nugget.sel(variable=name) for name in ("h", "u")}
    np.testing.assert_allclose(condition(other, fit.model, nugget=by_name).nugget, [200, 0.009])
    with pytest.raises(ValueError, match="'u' has the units 'mg/kg'"):
        condition(survey("mg/L"), fit.model)
    with pytest.warns(xspde.SPDEWarning, match="another scale"):
        condition(survey(), fit.model, transform={"u": "log"})


def test_a_start_in_other_units():
    options = {"method": "dense", "progress": False}
    fit = survey().spde.fit("u", **options)
    other = expressed(survey(), "u", "ug/kg", 1000)
    again = other.spde.fit("u", start=fit.model, nugget=fit.nugget, max_steps=2, **options)
    assert again.model.sd.item() == pytest.approx(1000 * fit.model.sd.item(), rel=0.02)


def test_draws_are_in_the_datasets_units():
    model = Model.from_matern("u", sd=Q(1, "mg/kg"), range=40, time_scale=np.timedelta64(48, "h"))
    expected = record().drop_vars("u").spde.simulate(model, time="time", seed=0).u
    other = expressed(record(24 * np.arange(8), {"units": "hours"}), "u", "ug/kg", 1000)
    found = other.spde.simulate(model, time="time", seed=0).u
    np.testing.assert_allclose(found, 1000 * expected.values, rtol=1e-5)
    assert (expected.units, found.units) == ("mg/kg", "ug/kg")


SIXTH_AND_SEVENTH = {
    "days": (np.array([5.0, 6]), DAYS),
    "epoch": (np.array([0, 1]), {"units": "days since 2024-01-06"}),
    "hours": (np.array([144, 168]), {"units": "hours since 2023-12-31 00:00:00"}),
    "zone": (np.array([2, 26]), {"units": "hours since 2024-01-06 00:00:00 +02:00"}),
    "dates": (pd.date_range("2024-01-06", periods=2), {}),
    "text": (["2024-01-06", "2024-01-07"], {}),
}


@pytest.mark.parametrize("asked", SIXTH_AND_SEVENTH.values(), ids=SIXTH_AND_SEVENTH)
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("label", ["time", "replicates"])
def test_times_with_an_epoch(asked, dated, label):
    ds = xr.decode_cf(record()) if dated else record()
    fit = condition(ds, IN_TIME if label == "time" else MODEL, **{label: "time"})
    at = ds[["x", "y"]].assign_coords(time=("time", *asked))
    found = fit.predict(at)
    assert_same(found.transpose("time", ...), fit.predict().isel(time=[5, 6]))
    np.testing.assert_array_equal(found.time, at.time)


@pytest.mark.parametrize(
    ("calendar", "day"), [("standard", 60.5), ("noleap", 59.5), ("360_day", 60.5)]
)
def test_a_new_time_in_a_calendar(calendar, day):
    ds = record(55 + np.arange(8.0), DAYS | {"calendar": calendar})
    fit, sites = condition(ds, IN_TIME, time="time"), ds[["x", "y"]]
    at = sites.assign_coords(time=("time", [12], {"units": "hours since 2024-03-01"}))
    assert_same(fit.predict(at), fit.predict(sites.assign_coords(time=[day])))


def test_a_trend_in_time_with_another_epoch():
    fit = condition(record(), IN_TIME, time="time", mean=["time"])
    at = record(24 * np.arange(8) - 120, {"units": "hours since 2024-01-06"})
    assert_same(fit.predict(at), fit.predict())


def test_times_that_cannot_be_converted():
    fit = condition(record(), IN_TIME, time="time")
    for unit in ("months since 2024-01-01", "hours", "m"):
        with pytest.raises(ValueError, match=f"target's in '{unit}'"):
            fit.predict(record(attrs={"units": unit}))


def test_durations_and_numbers_find_each_other():
    hours = record(np.arange(8) * 0.1, {"units": "hours"})
    durations = record(pd.to_timedelta(6 * np.arange(8), "min").to_numpy(), {})
    for ds, at in [(hours, durations), (durations, hours)]:
        fit = condition(ds, replicates="time")
        assert_same(fit.predict(at.isel(time=[3, 7])), fit.predict().isel(time=[3, 7]))


def test_packed_times_in_a_long_table():
    def fit(times, attrs):
        table = record(times, attrs).stack(row=["time", "site"]).reset_index("row")
        return condition(table, IN_TIME, time="time").predict()

    assert_same(fit(np.arange(8) * 10, {"scale_factor": 0.1}), fit(None, {}))


@pytest.mark.parametrize(
    ("layout", "step"), [("%Y%j", "D"), ("%G%V", "W"), ("%Y%m%d%H%M", "30min")]
)
def test_digits_of_dates_are_refused(layout, step):
    digits = pd.date_range("2022-12-28", periods=8, freq=step).shift(-3 * (step == "W"))
    ds = record(digits.strftime(layout).astype(int), {})
    with pytest.raises(ValueError, match="digits of dates"):
        condition(ds, IN_TIME, time="time")
    with pytest.raises(ValueError, match="digits of dates"):
        ds.spde.simulate(IN_TIME, time="time")


def test_days_of_one_year_are_even_steps():
    found = condition(record(2022097 + np.arange(8), {}), IN_TIME, time="time")
    assert_same(found.predict(), condition(record(), IN_TIME, time="time").predict())


@pytest.mark.parametrize("as_coordinate", [False, True])
@pytest.mark.parametrize("kind", ["T", "S", "O"])
def test_categories_in_the_text_of_files(kind, as_coordinate, tmp_path):
    soil = np.array(["sand", "löss"] * 15)
    text = soil.astype("T") if kind == "T" else np.char.encode(soil, "utf-8").astype(kind)
    ds, plain = (survey().assign(soil=("site", labels)) for labels in (text, soil))
    ds = ds.set_coords("soil") if as_coordinate else ds
    condition(ds, mean=["soil"]).to_netcdf(tmp_path / "fit.nc")
    fit, expected = xspde.open_fit(tmp_path / "fit.nc"), condition(plain, mean=["soil"])
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    assert_same(fit.predict(ds), expected.predict())


@pytest.mark.parametrize("fill", [-1, 255])
def test_unsigned_bytes_with_a_code_in_either_sign(fill):
    stored = np.rint(survey().u.values * 20).astype("uint8")
    stored[3] = 255
    attrs = {"_Unsigned": "true", "_FillValue": fill, "scale_factor": np.float32(0.25)}
    fit = condition(survey().assign(u=("site", stored.view("int8"), attrs)))
    np.testing.assert_array_equal(fit.dataset.u, np.where(stored == 255, np.nan, stored / 4))
