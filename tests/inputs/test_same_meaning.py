"""The same data and targets in other units, systems, orders and containers give one result."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xspde

gpd = pytest.importorskip("geopandas")

UTM = 32632
FOOT = 0.3048
# For each unit: its size in the first one's, and its zero.
LENGTHS = {"m": 1, "km": 1000, "ft": FOOT}
TEMPERATURES = {"degC": (1, 0), "K": (1, -273.15), "°F": (1 / 1.8, -32 / 1.8)}
DENSITIES = {"g m-2": 1, "kg/m2": 1000, "t/ha": 100, "mg cm-2": 10}
# Degrees, a projection that distorts, one of equal areas, another datum, grads from Paris, feet,
# and a rotated pole.
SYSTEMS = [
    UTM,
    4326,
    3857,
    3035,
    4230,
    4807,
    "+proj=tmerc +lon_0=9 +units=us-ft +ellps=WGS84",
    "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +datum=WGS84",
]

RNG = np.random.default_rng(0)
SITES = np.array([5e5, 54e5]) + 2e4 * RNG.random((40, 2))
TARGETS = np.array([5e5, 54e5]) + 2e4 * RNG.random((12, 2))
REGION = shapely.Polygon(
    np.array([5e5, 54e5]) + 1e3 * np.array([[2, 3], [17, 1], [15, 16], [6, 9]])
)
MODEL = xspde.Model.from_matern("u", sd=2, range=9, length_unit="km", units="g m-2")


def warmth(points):
    return 10 + np.sin(points[:, 0] / 3e3) + 1e-4 * (points[:, 1] - 54e5)


VALUES = 30 + 2 * np.cos(SITES[:, 0] / 4e3) + warmth(SITES) + RNG.normal(0, 0.3, 40)


def temperatures(points, unit):
    size, zero = TEMPERATURES[unit]
    return (warmth(points) - zero) / size


def data(container, length, density, temperature, order):
    """The survey in UTM, which each container declares in its own way."""
    columns = {
        "easting": SITES[:, 0] / LENGTHS[length],
        "northing": SITES[:, 1] / LENGTHS[length],
        "u": VALUES / DENSITIES[density],
        "warmth": temperatures(SITES, temperature),
    }
    table, units = pd.DataFrame(columns).iloc[order], [length, length, density, temperature]
    if container == "text":
        rows = [";".join(table), ";".join(units), table.to_csv(sep=";", header=False, index=False)]
        return xspde.read_stations(io.BytesIO("\n".join(rows).encode()), crs=UTM)
    if container == "frame":
        table = table.set_index([table.index % 3, table.index])
    ds = xspde.read_stations(table, crs=UTM)
    ds = ds.assign(
        {name: ds[name].assign_attrs(units=u) for name, u in zip(table, units, strict=True)}
    )
    if container == "packed":
        step = 1e-8 / DENSITIES[density]
        counts = np.rint(ds.u.values / step).astype(np.int64)
        ds["u"] = ds.u.copy(data=counts).assign_attrs(scale_factor=step, _FillValue=-1)
    return ds


def target(container, system, temperature):
    moved = gpd.GeoSeries.from_xy(*TARGETS.T, crs=UTM).to_crs(system)
    covariate = xr.Variable("index", temperatures(TARGETS, temperature), {"units": temperature})
    if container == "points":
        return xr.Dataset({"warmth": covariate, "geometry": ("index", moved.array)})
    mapping = ((), 0, pyproj.CRS(system).to_cf())
    positions = {"y": ("index", moved.y.values), "x": ("index", moved.x.values)}
    return xr.Dataset({"warmth": covariate}, positions | {"spatial_ref": mapping})


def results(ds, density, at, region, coords):
    """The map in g/m², and the total in g, each with its sd."""
    nugget = xr.DataArray(0.3, attrs={"units": "g/m2"})
    options = {"nugget": nugget, "coords": coords, "method": "dense"}
    maps = ds.spde.condition(MODEL, mean=["warmth"], **options).predict(at)
    total = ds.spde.condition(MODEL, **options).aggregate(region, statistic="total")
    area = xspde.common.units.conversion(total.area.units, "m2")
    found = [maps.u, maps.u_sd, area * total.u, area * total.u_sd]
    return [DENSITIES[density] * array.values.ravel() for array in found]


def district(system):
    return gpd.GeoSeries([REGION.segmentize(500)], crs=UTM).to_crs(system)


@cache
def plain():
    ds = data("dataset", "m", "g m-2", "degC", list(range(40)))
    return results(ds, "g m-2", target("points", UTM, "degC"), district(UTM), None)


def test_the_plain_total_is_the_area_times_about_the_mean():
    assert plain()[2].item() == pytest.approx(REGION.area * VALUES.mean(), rel=0.03)


@pytest.mark.slow
@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    container=st.sampled_from(["dataset", "frame", "text", "packed"]),
    length=st.sampled_from(list(LENGTHS)),
    density=st.sampled_from(list(DENSITIES)),
    units=st.tuples(*[st.sampled_from(list(TEMPERATURES))] * 2),
    order=st.permutations(range(40)),
    coords=st.sampled_from([None, ("easting", "northing"), ("northing", "easting")]),
    form=st.sampled_from(["points", "columns"]),
    systems=st.tuples(*[st.sampled_from(SYSTEMS)] * 2),
)
def test_the_map_and_the_total_are_the_same(
    container, length, density, units, order, coords, form, systems
):
    ds = data(container, length, density, units[0], order)
    found = results(ds, density, target(form, systems[0], units[1]), district(systems[1]), coords)
    for ours, expected, rtol in zip(found, plain(), [1e-5, 1e-4, 1e-4, 5e-3], strict=True):
        np.testing.assert_allclose(ours, expected, rtol=rtol)


@pytest.mark.filterwarnings("ignore:The range of")
@pytest.mark.parametrize("system", SYSTEMS[1:])
def test_data_in_another_system_give_nearly_the_same(system):
    """Distances differ a little between systems, and so do the results. Areas do not."""
    points = gpd.GeoSeries.from_xy(*SITES.T, crs=UTM).to_crs(system)
    table = gpd.GeoDataFrame({"u": VALUES}, geometry=points)
    options = {"method": "dense", "progress": False}
    fit, in_utm = (rows.spde.fit("u", **options) for rows in (table, table.to_crs(UTM)))
    at = target("points", 4326, "degC")
    np.testing.assert_allclose(fit.predict(at).u, in_utm.predict(at).u, atol=0.02)
    totals = [each.aggregate(district(3857), statistic="total") for each in (fit, in_utm)]
    ours, expected = (t.u * xspde.common.units.conversion(t.area.units, "m2") for t in totals)
    assert ours.item() == pytest.approx(expected.item(), rel=5e-3)


def test_lengths_of_grids_and_meshes_may_have_units():
    ds = data("dataset", "m", "g m-2", "degC", list(range(40)))
    two = xr.DataArray(2, attrs={"units": "km"})
    xr.testing.assert_identical(ds.spde.grid(spacing=two), ds.spde.grid(spacing=2000))
    meshes = [ds.spde.mesh(max_edge=length, extension=length) for length in (two, 2000)]
    np.testing.assert_array_equal(meshes[0].nodes, meshes[1].nodes)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Cd (mg/kg)", "mg/kg"),
        ("Height [ft]", "ft"),
        ("CD （MG/KG）", "MG/KG"),
        ("CEC (cmolc/kg)", "cmolc/kg"),
    ]
    + [
        (name, None)
        for name in ("T (min)", "Wind (10 m)", "Ratio (C/N)", "Potassium (K)", "P (dry/wet)")
    ],
)
def test_a_unit_in_a_header_is_declared(name, unit):
    ds = xspde.read_stations(io.BytesIO(f"x,y,{name}\n1,2,3\n4,5,6\n".encode()))
    assert ds[name].attrs.get("units") == unit


@pytest.mark.parametrize(("source", "target"), [("cmol(+)/kg", "mmolc/kg"), ("wt%", "g/kg")])
def test_units_of_soil_science(source, target):
    assert xspde.common.units.conversion(source, target) == 10


def test_a_covariate_in_an_undeclared_unit_draws_a_warning():
    ds = data("dataset", "m", "g m-2", "degC", list(range(40)))
    at = target("points", UTM, "°F")
    at.warmth.attrs.clear()
    with pytest.warns(xspde.SPDEWarning, match="far from the data's"):
        ds.spde.condition(MODEL, nugget=0.3, mean=["warmth"], method="dense").predict(at)


def test_polygons_in_degrees_need_the_system_of_projected_data():
    ds = xr.Dataset({"u": ("site", VALUES), "x": ("site", SITES[:, 0]), "y": ("site", SITES[:, 1])})
    model = xspde.Model.from_matern("u", sd=2, range=9000)
    with pytest.raises(ValueError, match="Declare the CRS of the data"):
        ds.spde.condition(model, nugget=0.3, method="dense").aggregate(district(4326))


def test_a_dash_in_a_row_of_units_is_no_unit():
    ds = xspde.read_stations(io.BytesIO(b"x,y,Cd (mg/kg),h\n-,-,-,m\n1,2,3,4\n4,5,6,7\n"))
    assert [ds[name].attrs.get("units") for name in ("x", "Cd (mg/kg)", "h")] == [
        None,
        "mg/kg",
        "m",
    ]
