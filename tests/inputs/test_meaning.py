"""What attributes declare, in each role that a variable can have, against the plain numbers."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr

import xspde

MODEL = xspde.Model.from_matern(["u"], sd=1, range=0.4)


def data(seed=0):
    ds = reference.simulated(MODEL, n=40, seed=seed)
    height, error = np.random.default_rng(seed).uniform(0.1, 0.3, (2, 40))
    ds = ds.assign(height=("site", height), error=("site", error))
    return ds.reset_coords().round(3)


def condition(ds, model=MODEL, **options):
    options = {"mean": ["height"], "error": {"u": "error"}} | options
    return ds.spde.condition(model, nugget=0.1, method="dense", **options)


def assert_same(found, expected):
    np.testing.assert_allclose(found.u, expected.u, atol=1e-6)
    np.testing.assert_allclose(found.u_sd, expected.u_sd, atol=1e-6)


def packed(array):
    values = np.rint((array - 1) * 1000).astype("int16")
    return values.assign_attrs(scale_factor=0.001, add_offset=1.0)


@pytest.mark.parametrize("name", ["u", "x", "height", "error"])
def test_packed_numbers(name):
    ds, at = data(), data(1)
    found = condition(ds.assign({name: packed(ds[name])})).predict(
        at.assign({name: packed(at[name])})
    )
    assert_same(found, condition(ds).predict(at))


MARKS = {
    "fill": {"_FillValue": -7.0},
    "missing": {"missing_value": [-8.0, -7.0]},
    "range": {"valid_range": [-5.0, 5.0]},
    "minimum": {"valid_min": "-5"},
}


@pytest.mark.filterwarnings("ignore:.*no coordinates", "ignore:A covariate among")
@pytest.mark.parametrize("attrs", MARKS.values(), ids=MARKS)
@pytest.mark.parametrize(
    ("side", "name"), [("data", "u"), ("data", "x"), ("at", "x"), ("at", "height")]
)
def test_marked_values_are_missing(side, name, attrs):
    def result(mark, attrs):
        both = {"data": data(), "at": data(1)}
        both[side][name][3] = mark
        both[side][name].attrs.update(attrs)
        return condition(both["data"]).predict(both["at"])

    assert_same(result(-7, attrs), result(np.nan, {}))


def test_a_valid_range_in_packed_numbers_survives_xarrays_unpacking(tmp_path):
    ds = data()
    ds["u"] = packed(ds.u).assign_attrs(valid_range=np.array([-6000, 6000], "int16"))
    ds.u[3] = 30_000
    ds.to_netcdf(tmp_path / "packed.nc")
    fit = condition(xr.load_dataset(tmp_path / "packed.nc"))
    assert_same(fit.predict(), condition(data().assign(u=data().u.where(ds.site != 3))).predict())
    assert "outside the valid range" in fit.notes[0]


def in_units(ds, factor=1, **units):
    return ds.assign(
        {name: (factor * ds[name]).assign_attrs(units=unit) for name, unit in units.items()}
    )


@pytest.mark.parametrize(("unit", "factor"), [("m", 1000), ("metres", 1000), ("ft", 1000 / 0.3048)])
def test_lengths_are_converted(unit, factor):
    ds = in_units(data(), x="km", y="km", height="km", u="km", error="km")
    expected = condition(ds).predict(data(1))
    at = in_units(data(1), factor, x=unit, y=unit, height=unit)
    assert_same(condition(ds).predict(at), expected)
    assert_same(condition(in_units(ds, factor, error=unit, y=unit)).predict(data(1)), expected)
    np.testing.assert_array_equal(condition(ds).predict(at).x, at.x)


@pytest.mark.parametrize(("ours", "theirs"), [("degC", "Pa"), ("mg/kg", "mg/L"), ("m s-1", "m")])
def test_units_of_another_kind_are_refused(ours, theirs):
    fit = condition(in_units(data(), height=ours))
    with pytest.raises(ValueError, match=f"'height' has the units '{theirs}'"):
        fit.predict(in_units(data(1), height=theirs))


@pytest.mark.parametrize(("ours", "theirs"), [("degC", "°C"), ("hPa", "mb"), ("m s-1", "m/s")])
def test_spellings_of_one_unit_match(ours, theirs):
    fit = condition(in_units(data(), height=ours))
    assert_same(fit.predict(in_units(data(1), height=theirs)), fit.predict(data(1)))


def test_an_error_in_other_units_is_refused_but_kelvins_suit_celsius():
    with pytest.raises(ValueError, match="'error' has the units '%'"):
        condition(in_units(data(), u="hPa", error="%"))
    assert_same(
        condition(in_units(data(), u="degC", error="K")).predict(), condition(data()).predict()
    )


def test_pint_quantities():
    pytest.importorskip("pint_xarray")
    ds = in_units(data(), x="km", y="km", height="km", u="K", error="K")
    at = in_units(data(1), 1000, x="m", y="m", height="m")
    maps = condition(ds.pint.quantify()).predict(at.pint.quantify())
    assert_same(maps, condition(ds).predict(data(1)))
    assert maps.u.units == "K"


def test_flag_values_are_categories(tmp_path):
    codes = np.array([1, 5, 9])[np.arange(40) % 3]
    words = np.array(["clay", "peat", "sand"])[np.arange(40) % 3]
    flags = {"flag_values": np.array([1, 5, 9]), "flag_meanings": "clay peat sand"}
    condition(data().assign(soil=("site", codes, flags)), mean=["soil"]).to_netcdf(
        tmp_path / "f.nc"
    )
    fit = xspde.open_fit(tmp_path / "f.nc")
    expected = condition(data().assign(soil=("site", words)), mean=["soil"])
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    recoded = ("site", np.arange(40) % 3, flags | {"flag_values": [0, 1, 2]})
    for soil in [("site", codes), ("site", words), recoded]:
        assert_same(fit.predict(data().assign(soil=soil)), expected.predict())


def test_categories_that_differ_in_case_or_spaces_are_one():
    clean = np.array(["Clay", "Sandy loam"] * 20)
    dirty = np.array(["clay ", "sandy  LOAM", *clean[2:]])
    fit = condition(data().assign(soil=("site", dirty)), mean=["soil"])
    expected = condition(data().assign(soil=("site", clean)), mean=["soil"])
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    assert "differ only in case or spaces" in fit.notes[0]
    assert_same(fit.predict(data().assign(soil=("site", np.char.upper(clean)))), expected.predict())


def test_dates_that_were_text_are_the_same_categories():
    table = data().to_dataframe().assign(batch=["30.12.2020", "31.12.2020"] * 20)
    fit, as_text = (condition(own, mean=["batch"]) for own in (xspde.read_stations(table), table))
    assert fit.dataset.batch.dtype.kind == "M"
    pd.testing.assert_frame_equal(fit.summary(), as_text.summary())
    assert_same(fit.predict(table), as_text.predict())
    assert_same(as_text.predict(xspde.read_stations(table)), as_text.predict())


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("quality", {"flag_values": [0, 1, 2]}),
        ("bits", {"flag_masks": [1, 2]}),
        ("number", {"cf_role": "timeseries_id"}),
        ("used", {"standard_name": "air_temperature number_of_observations"}),
        ("level", {"axis": "Z"}),
        ("u_qc", {}),
        ("Station_ID", {}),
        ("year", {}),
        ("Xloc", {}),
    ],
)
def test_bookkeeping_is_modelled_only_by_name(name, attrs):
    ds = data()[["x", "y", "u"]].assign({name: ("site", np.arange(40) // 2, attrs)})
    assert list(ds.spde.variogram().variable_i) == ["u"]
    assert list(ds.spde.variogram([name]).variable_i) == [name]


def test_results_link_their_standard_errors():
    ds = data()
    ds.u.attrs = {"standard_name": "air_temperature", "units": "K"}
    for result in (condition(ds).predict(), condition(ds).cross_validate()):
        assert result.u.ancillary_variables == "u_sd"
        assert result.u_sd.standard_name == "air_temperature standard_error"
        assert result.u_sd.units == "K"


def test_a_fit_takes_limits_as_such():
    table = data().to_dataframe().astype({"u": str})
    table.loc[:4, "u"] = "<0.5"
    fit = condition(xspde.read_stations(table))
    assert (fit.dataset.u[:5] == 0.5).all() and "(5 censored)" in repr(fit)


def test_a_sentinel_in_a_targets_covariate():
    at = data(1)
    at.height[3] = -9999
    with pytest.warns(xspde.SPDEWarning, match="sentinel.*-9999"):
        condition(data()).predict(at)


@pytest.mark.parametrize("origin", [0, 40])
def test_a_target_in_undeclared_km_is_a_speck(origin):
    ds = data().assign(x=1e5 * data().x + origin, y=1e5 * data().y)
    model = xspde.Model.from_matern(["u"], sd=1, range=4e4)
    with pytest.warns(xspde.SPDEWarning, match="speck"):
        condition(ds, model).predict(ds.assign(x=ds.x / 1000, y=ds.y / 1000))


def test_a_small_window_amid_the_data_is_no_speck():
    window = xr.Dataset({"height": 0.2}, {"y": [0.5, 0.501], "x": [0.5, 0.501]})
    assert np.isfinite(condition(data()).predict(window).u).all()


@pytest.mark.parametrize("name", ["z", "depth"])
def test_an_ignored_depth(name):
    ds = data()
    cores = xr.concat([ds.assign({name: 0 * ds.x + k, "u": ds.u + k}) for k in range(3)], "site")
    with pytest.warns(xspde.SPDEWarning, match=f"differ in '{name}', which is ignored"):
        condition(cores)
    with pytest.warns(xspde.SPDEWarning, match=f"target's '{name}' is ignored"):
        condition(ds).predict(ds.assign_coords({name: [0.0, 1.0]}))
    # One height for each station is the ground's.
    assert condition(ds.assign({name: ds.height})).notes == ()
