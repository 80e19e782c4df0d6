"""Everyday slips, each of which would otherwise give a plausible but wrong result."""

import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import xarray as xr

import xspde
from xspde import SPDEWarning

RNG = np.random.default_rng(0)
X, Y = RNG.random((2, 40))
TABLE = pd.DataFrame({"x": X, "y": Y, "u": np.sin(3 * X) + Y + RNG.normal(0, 0.05, 40)})
GLOBE = pd.DataFrame({"lon": -120 + 45 * X, "lat": 28 + 20 * Y, "u": TABLE.u})
DATES = pd.date_range("2005-01-01", periods=3)


def given(table, reach, **options):
    model = xspde.Model.from_matern("u", sd=1, range=reach)
    return table.spde.condition(model, nugget=0.1, method="dense", **options)


def in_time(table, reach):
    model = xspde.Model.from_matern("u", sd=1, range=reach, time_scale=2)
    days = pd.concat([table.assign(date=date) for date in DATES], ignore_index=True)
    return days.spde.condition(model, nugget=0.1, time="date")


def test_west_typed_as_positive():
    fit = given(GLOBE, 3000)
    for call in (
        lambda: fit.predict(GLOBE.assign(lon=-GLOBE.lon)),
        lambda: fit.simulate(GLOBE.assign(lon=-GLOBE.lon)),
        lambda: fit.aggregate(shapely.box(102, 37, 109, 41)),
    ):
        with pytest.warns(SPDEWarning, match="wholly outside.*west is negative"):
            call()


def test_km_for_metres_under_a_long_range():
    fit = in_time(TABLE.assign(x=3e5 + 6e5 * X, y=53e5 + 7e5 * Y), 6e5)
    with pytest.warns(SPDEWarning, match="wholly outside.*km against m"):
        fit.predict(pd.DataFrame({"x": [500.0], "y": [5500.0], "date": DATES[:1]}))


def test_a_global_map_of_a_small_region_is_no_slip():
    fit = given(GLOBE.assign(lon=10 + X / 5, lat=50 + Y / 5), 10)
    world = xr.Dataset(coords={"lat": np.arange(-80.0, 81), "lon": np.arange(-180.0, 180)})
    maps = fit.predict(world)
    assert maps.u_sd.sel(lon=10, lat=50) < maps.u_sd.sel(lon=0, lat=0)


@pytest.mark.parametrize("name", ["time", "Date"])
def test_times_under_another_name(name):
    fit, place = in_time(TABLE, 0.5), pd.DataFrame({"x": [0.5], "y": [0.5]})
    with pytest.warns(SPDEWarning, match=f"{name!r} is ignored.*Rename it to 'date'"):
        assert fit.predict(place.assign(**{name: DATES[1]})).u.size == 3
    assert fit.predict(place.assign(date=DATES[1], **{name: DATES[0]})).u.size == 1


def test_km_under_a_crs_in_metres():
    pytest.importorskip("pyproj")
    ds = xspde.read_stations(TABLE.assign(x=350 + 200 * X, y=5600 + 200 * Y), crs="EPSG:32609")
    with pytest.warns(SPDEWarning, match=r"in km it is inside.*attrs\['units'\] = 'km'"):
        given(ds, 100)
    ds.x.attrs["units"] = ds.y.attrs["units"] = "km"
    assert not given(ds, 100).notes


def test_a_plot_at_the_origin_of_its_crs_is_in_metres():
    pytest.importorskip("pyproj")
    ds = xspde.read_stations(TABLE.assign(x=100 * X, y=100 * Y), crs="EPSG:3857")
    assert not given(ds, 50).notes


def test_flags_that_no_argument_names():
    table = TABLE.assign(censored=TABLE.u < 0.8)
    count = table.censored.sum()
    with pytest.warns(SPDEWarning, match=f"marks {count} value.*censored='censored'"):
        given(table, 0.5)
    assert f"{count} censored" in repr(given(table, 0.5, censored="censored"))


@pytest.mark.slow
def test_a_box_across_the_date_line():
    fit = given(GLOBE.assign(lon=140 + 90 * X, lat=40 * Y - 20), 3000)
    with pytest.warns(SPDEWarning, match="long way round, over 310°"):
        fit.aggregate(shapely.box(160, -5, -150, 5))
    areas = fit.aggregate([shapely.box(160, -5, 210, 5), shapely.box(-180, -5, 180, 5)]).area
    assert areas[0] / areas[1] == pytest.approx(50 / 360)


@pytest.mark.parametrize(("depth", "what"), [(6, "sds are over 100"), (8, "means are over 10")])
def test_one_cell_with_an_extrapolated_mean_is_told_by_maps_and_sums(depth, what):
    table = TABLE.assign(u=np.exp(TABLE.u - 4 * X), depth=X)
    fit = given(table, 0.5, transform="log", mean=["depth"])
    grid = table.spde.grid(shape=6)
    grid["depth"] = grid.x + 0 * grid.y
    grid.depth[0, 0] = depth
    with pytest.warns(SPDEWarning, match=f"explodes: predicted {what}"):
        fit.predict(grid)
    with pytest.warns(SPDEWarning, match=f"explodes: predicted {what}"):
        fit.aggregate(shapely.box(0.05, 0.05, 0.9, 0.9), at=grid)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TABLE.spde.fit(nugget=True), "nugget is True.*Leave it out"),
        (lambda: TABLE.spde.autofit(nugget={"u": True}), "nugget is True"),
        (lambda: reference.simulated().spde.condition(reference.PAIR, nugget=True), "is True"),
        (lambda: TABLE.spde.fit(anisotropic="False"), "anisotropic is the text 'False'"),
        (lambda: given(TABLE, 0.5).predict(noise="no"), "noise is the text"),
        (lambda: given(TABLE, 0.5).cross_validate(2, refit="no"), "refit is the text"),
    ],
)
def test_switches_and_numbers_are_not_mixed_up(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_trend_beside_a_covariate():
    table = TABLE.assign(height=X * Y)
    with pytest.raises(ValueError, match="list the coordinates"):
        given(table, 0.5, mean=["linear", "height"])
    assert "mean[u,x]" in given(table, 0.5, mean=["x", "y", "height"]).summary().index


def test_levels_by_replicate_with_a_shared_slope():
    years = pd.concat([TABLE.assign(year=str(2001 + k), u=TABLE.u + k) for k in range(3)])
    fit = given(years.assign(height=years.x**2), 0.5, replicates="year", mean=["year", "height"])
    assert fit.summary().estimate["mean[u,year=2003]"] == pytest.approx(2)


@pytest.mark.parametrize("folds", ["loo", "site", 4])
def test_a_count_of_folds_that_has_no_use(folds):
    with pytest.warns(SPDEWarning, match=r"k is ignored.*cross_validate\(5\)"):
        given(TABLE, 0.5).cross_validate(folds, k=5)


def test_a_plot_closes_in_on_its_mask():
    figure = given(GLOBE, 3000).plot(mask=shapely.box(-109, 37, -102, 41))
    np.testing.assert_allclose(figure.axes[0].get_xlim(), [-109, -102], atol=0.1)
