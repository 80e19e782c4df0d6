"""Outlines keep their course from one system to another, and their areas are true."""

import re

import numpy as np
import pint
import pyproj
import pytest
import shapely
import xarray as xr

import xspde
from xspde.common import EARTH_RADIUS
from xspde.inputs.space import crs, polygons
from xspde.inputs.space.ellipsoid import Ellipsoid
from xspde.inputs.space.georeference import Georeference

ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
CYLINDER = "+proj=cea +datum=WGS84"
SPREAD = np.random.default_rng(0).random((3, 25))


def moved(x, y, source, target):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def band(west, south, east, north):
    """The area between two meridians and two parallels of WGS 84, in km²."""
    x, y = moved([0, 1], [south, north], 4326, CYLINDER)
    return (east - west) * x[1] * (y[1] - y[0]) / 1e6


def fit_in(system, box, **options):
    """A fit of a field of about 1 at sites in a box of longitudes and latitudes."""
    low, high = np.reshape(box, (2, 2, 1))
    x, y = moved(*(low + (high - low) * SPREAD[:2]), 4326, system)
    ds = xr.Dataset(
        {"u": ("site", 1 + 1e-6 * SPREAD[2], {"units": "kg"})},
        {"x": ("site", x), "y": ("site", y), "crs": ((), 0, pyproj.CRS(system).to_cf())},
    )
    model = xspde.Model.from_matern("u", sd=1, range=500, length_unit="km")
    return ds.spde.condition(model, nugget=0.1, **({"method": "dense"} | options))


def in_km2(area):
    unit = pint.UnitRegistry()(re.sub(r"(?<=[a-z])2$", "**2", area.units))
    return (area.item() * unit).m_as("km**2")


def system_of(code, middle=0):
    return Georeference.of(crs.from_user(code), middle)


DISC = shapely.Point(2e5, 1e5).buffer(1e6)
SPLIT = shapely.MultiPolygon([shapely.box(178, -19, 180, -16), shapely.box(-180, -19, -179, -16)])
CASES = {
    "cap to a projection": (shapely.box(-180, -90, 180, -70), 4326, 3031, band(0, -90, 360, -70)),
    "ring to a projection": (shapely.box(0, 60, 360, 80), 4326, 3413, band(0, 60, 360, 80)),
    "long parallels": (shapely.box(-10, 40, 30, 60), 4326, 3035, band(-10, 40, 30, 60)),
    "split at the date line": (SPLIT, 4326, 3460, band(178, -19, 181, -16)),
    "joined at the date line": (SPLIT, 4326, 4326, band(178, -19, 181, -16)),
    "over Mercator's cut": (shapely.box(170, 0, 200, 50), 4326, 3857, band(170, 0, 200, 50)),
    "to a rotated pole": (shapely.box(-180, 30, 180, 90), 4326, ROTATED, band(0, 30, 360, 90)),
    "both rotated poles": (shapely.box(-180, -60, 180, 60), 4326, ROTATED, band(0, -60, 360, 60)),
    "round a pole": (DISC, 6932, 4326, DISC.area / 1e6),
    "a hole round a pole": (DISC - DISC.buffer(-5e5), 6932, 4326, 0.75 * DISC.area / 1e6),
    "a corner at a pole": (shapely.box(0, 0, 1e6, 1e6), 6931, 4326, 1e6),
    "a side through a pole": (shapely.box(-1e6, 0, 1e6, 1e6), 6931, 4326, 2e6),
    "the globe": (shapely.box(-180, -90, 180, 90), 4326, ROTATED, band(0, -90, 360, 90)),
    "beyond the rim": (
        shapely.box(-2e7, -1e7, 2e7, 1e7),
        "ESRI:54009",
        4326,
        band(0, -90, 360, 90),
    ),
    "a pole of Mollweide": (shapely.box(-4e6, 0, 0, 4e6), 6931, "+proj=moll +datum=WGS84", 16e6),
    "mirrored axes": (shapely.box(1e6, 6e5, 1.1e6, 7e5), 5513, 4326, 1e4),
    "clockwise": (shapely.box(0, 0, 1e5, 1e5, ccw=False), 6931, 4326, 1e4),
    "between projections": (DISC, 6932, 3031, DISC.area / 1e6),
    "over the equator": (shapely.box(-7e6, -7e6, 7e6, 7e6), 6931, 4326, 196e6),
}


@pytest.mark.parametrize("case", CASES)
def test_an_outline_keeps_its_area_and_its_inside(case):
    shape, source, target, area = CASES[case]
    own, other = system_of(source), system_of(target, middle=180)
    (found,) = polygons.transformed(np.array([shape]), own, other)
    assert found.is_valid
    earth = Ellipsoid.of(other.crs, "km")
    assert polygons.areas(np.array([found]), other, earth).item() == pytest.approx(area, rel=1e-3)
    low, high = np.reshape(shape.bounds, (2, 2, 1))
    x, y = low + (high - low) * np.random.default_rng(0).random((2, 300))
    east, north = moved(x, y, source, target)
    x, y, east, north = (own[np.isfinite(east)] for own in (x, y, east, north))
    east = east % 360 if other.is_angular else east
    assert (shapely.contains_xy(found, east, north) == shapely.contains_xy(shape, x, y)).all()


@pytest.mark.parametrize(
    "case", ["cap to a projection", "split at the date line", "joined at the date line"]
)
def test_the_date_line_leaves_no_slit(case):
    shape, source, target, _ = CASES[case]
    (found,) = polygons.transformed(np.array([shape]), system_of(source), system_of(target, 180))
    assert found.geom_type == "Polygon"
    assert found.length == pytest.approx(found.convex_hull.length, rel=1e-3)


@pytest.mark.parametrize("target", [32633, 3857, 3035, 2263, 27572, "ESRI:54009", 3031])
def test_the_whole_globe_holds_all_that_a_projection_is_for(target):
    globe = np.array([shapely.box(-180, -90, 180, 90)])
    (found,) = polygons.transformed(globe, system_of(4326), system_of(target))
    west, south, east, north = pyproj.CRS(target).area_of_use.bounds
    lon, lat = west + (east - west) * SPREAD[0], south + (north - south) * SPREAD[1]
    assert shapely.contains_xy(found, *moved(lon, lat, 4326, target)).all()


@pytest.mark.parametrize(
    "system", [4326, 3857, 32632, 3035, ROTATED, "+proj=utm +zone=32 +units=us-ft", 4807]
)
def test_areas_and_totals_are_true_in_any_system(system):
    geopandas = pytest.importorskip("geopandas")
    box = (10, 60, 12, 61)
    fit, district = fit_in(system, box), geopandas.GeoSeries([shapely.box(*box)], crs=4326)
    lonlat = xr.Dataset(
        coords={"lat": np.linspace(59.9, 61.1, 7), "lon": np.linspace(9.9, 12.1, 7)}
    )
    x, y = moved([9.5, 12.5], [59.5, 61.5], 4326, 3857)
    mercator = xr.Dataset(coords={"y": np.linspace(*y, 7), "x": np.linspace(*x, 7)})
    grids = [grid.assign_attrs(crs=f"EPSG:{k}") for grid, k in ((lonlat, 4326), (mercator, 3857))]
    for at in (None, *grids):
        total = fit.aggregate(district, at=at, statistic="total")
        assert in_km2(total.area) == pytest.approx(band(*box), rel=2e-4)
        assert total.u.item() == pytest.approx(total.area.item(), rel=1e-4)
        assert total.u.units == f"kg {total.area.units}"


def test_a_region_is_not_mirrored_by_the_order_of_coords():
    geopandas = pytest.importorskip("geopandas")
    ds = fit_in(27700, (-2, 52, -1, 53)).dataset
    ds = ds.assign(u=ds.u.copy(data=SPREAD[0]))
    region = geopandas.GeoSeries([shapely.box(-2, 52.5, -1.7, 53)], crs=4326)
    model, grid = xspde.Model.from_matern("u", sd=1, range=5e4), ds.spde.grid(shape=9)
    east_first, north_first = (
        ds.spde.condition(model, nugget=0.1, method="dense", coords=tuple(names))
        for names in ("xy", "yx")
    )
    xr.testing.assert_allclose(
        north_first.aggregate(region, at=grid), east_first.aggregate(region, at=grid)
    )


def test_a_band_round_the_globe_in_grads():
    belt = np.array([shapely.box(-180, 45, 180, 72)])
    (found,) = polygons.transformed(belt, system_of(4326), system_of(4807))
    assert found.area == pytest.approx(400 * 30, rel=1e-3)


def test_a_vertical_section_is_not_measured_on_the_earth():
    axes = {"z": np.arange(3.0), "x": 1e6 + np.arange(3.0)}
    ds = xr.Dataset({"u": (tuple(axes), SPREAD[:, :3])}, axes, {"crs": "EPSG:3413"})
    model = xspde.Model.from_matern("u", sd=1, range=3)
    fit = ds.spde.condition(model, nugget=0.1, method="dense", coords=("x", "z"))
    area = fit.aggregate(ds.u >= 0).area
    assert (area.item(), area.units) == (9, "m2")


def test_a_volume_in_mercator():
    x, y = moved(10, 60, 4326, 3857)
    axes = {"z": np.arange(3.0), "y": y + np.arange(3.0), "x": x + np.arange(3.0)}
    ds = xr.Dataset(
        {"u": (tuple(axes), np.arange(27.0).reshape(3, 3, 3))}, axes, {"crs": "EPSG:3857"}
    )
    model = xspde.Model.from_matern("u", sd=1, range=3, dim=3)
    found = ds.spde.condition(model, nugget=0.1, method="dense").aggregate(ds.u >= 0)
    assert found.area.item() == pytest.approx(27 / (1.995 * 1.9983), rel=1e-3)


@pytest.mark.slow
def test_a_region_that_geopandas_took_over_the_date_line():
    geopandas = pytest.importorskip("geopandas")
    disc = geopandas.GeoSeries([shapely.Point(180, -17)], crs=4326).to_crs(3460).buffer(1e5)
    for system in (4326, 3460):
        fit = fit_in(system, (178, -19, 182, -15))
        for region in (disc, disc.to_crs(4326)):
            assert in_km2(fit.aggregate(region).area) == pytest.approx(disc.area[0] / 1e6, rel=1e-3)


def test_overlapping_parts_are_united():
    fit = plain_fit()
    boxes = [shapely.box(k, k, 40 + k, 40 + k) for k in (0, 20)]
    nested = shapely.GeometryCollection([shapely.MultiPolygon(boxes), boxes[0].exterior])
    grid = bounded(y=np.arange(0.0, 61, 15), x=np.arange(0.0, 61, 15))
    for region in (shapely.MultiPolygon(boxes), shapely.GeometryCollection(boxes), nested):
        assert fit.aggregate(region, at=grid).area.item() == pytest.approx(2800)
        at = xr.Dataset(coords={"x": [30.0], "y": [30.0]})
        assert fit.predict(at, mask=region).u.notnull().all()


def test_overlapping_waters_are_united():
    water = shapely.MultiPolygon([shapely.box(-5, -5, 20, 35), shapely.box(10, -5, 35, 35)])
    mesh = plain_fit().dataset.spde.mesh(max_edge=5, boundary=water)
    assert shapely.area(shapely.polygons(mesh.nodes[mesh.cells])).sum() == pytest.approx(1600)


@pytest.mark.parametrize("form", ["polygon", "mask"])
def test_water_round_a_pole(form):
    geopandas = pytest.importorskip("geopandas")
    if form == "polygon":
        water = geopandas.GeoSeries([shapely.Point(0, 0).buffer(1.5e6)], crs=3413)
    else:
        axis = np.linspace(-2e6, 2e6, 21)
        grid = xr.Dataset(coords={"y": axis, "x": axis})
        water = (np.hypot(grid.y, grid.x) < 1.5e6).assign_attrs(crs="EPSG:3413")
    fit = fit_in(4326, (-180, 80, 180, 89), boundary=water, method="sparse", max_nodes=1500)
    maps = fit.predict(xr.Dataset(coords={"y": [72.0, 82, 89], "x": np.arange(-175.0, 180, 50)}))
    assert maps.u[0].isnull().all() and maps.u[1:].notnull().all()


def plain_fit(names=("x", "y")):
    ds = xr.Dataset(
        {"u": ("site", SPREAD[2])},
        {k: ("site", 30 * v) for k, v in zip(names, SPREAD[:2], strict=True)},
    )
    return ds.spde.condition(
        xspde.Model.from_matern("u", sd=1, range=200), nugget=0.1, method="dense"
    )


def bounded(**edges):
    ends = {name: np.column_stack([own[:-1], own[1:]]) for name, own in edges.items()}
    return xr.Dataset(
        {f"{name}_bnds": ((name, "nv"), own) for name, own in ends.items()},
        {name: (name, own.mean(axis=1), {"bounds": f"{name}_bnds"}) for name, own in ends.items()},
    )


def whole_area(fit, grid, names):
    return fit.aggregate(sum(grid[name] for name in names).notnull(), at=grid).area.item()


def test_cells_have_their_bounds():
    fit, edges = plain_fit(), np.array([0.0, 1, 2, 4, 8, 16, 32])
    grid = bounded(y=edges[::-1], x=edges)
    assert whole_area(fit, grid, "yx") == pytest.approx(1024)
    assert whole_area(fit, grid.isel(x=[0, 5], y=[0]), "yx") == pytest.approx(17 * 16)
    assert whole_area(fit, xr.decode_cf(grid, decode_coords="all"), "yx") == pytest.approx(1024)
    assert whole_area(fit, bounded(x=edges).assign_coords(y=[1.0, 3]), "yx") == pytest.approx(128)
    assert fit.aggregate(shapely.box(0, 0, 31, 31), at=grid).area.item() == pytest.approx(961)
    grid["x_bnds"] = grid.x_bnds[:, 0]
    with pytest.raises(ValueError, match="'x_bnds' as its bounds"):
        whole_area(fit, grid, "yx")


def test_a_fit_keeps_its_own_bounds(tmp_path):
    edges = np.array([0.0, 1, 2, 4, 8, 32])
    grid = bounded(y=edges, x=edges).assign(u=(("y", "x"), SPREAD[0].reshape(5, 5)))
    model = xspde.Model.from_matern("u", sd=1, range=20)
    fit = grid.spde.condition(model, nugget=0.1, method="dense")
    fit.to_netcdf(tmp_path / "fit.nc")
    for own in (fit, xspde.open_fit(tmp_path / "fit.nc")):
        assert own.aggregate(grid.u.notnull()).area.item() == pytest.approx(1024)
        assert own.aggregate(grid.u[3:].notnull()).area.item() == pytest.approx(28 * 32)
        assert set(own.predict().variables) == {"u", "u_sd", "x", "y"}
        assert own.dataset.spde.grid(shape=3).sizes == {"y": 3, "x": 3}


def test_bounds_over_the_prime_meridian_and_at_the_poles():
    grid = bounded(lat=np.array([-90.0, -30, 0, 80, 90]), lon=np.array([-10.0, 10, 100, 200, 350]))
    grid["lon_bnds"] %= 360
    found = whole_area(plain_fit(("lon", "lat")), grid, ["lat", "lon"])
    assert found == pytest.approx(4 * np.pi * EARTH_RADIUS**2)


def test_triangles_in_radians():
    lon = np.array([[0, 90, 45], [90, 180, 135]])
    lat = np.array([[0, 0, 90], [0, 0, 90]])
    grid = xr.Dataset(
        {"lon_v": (("cell", "nv"), np.radians(lon)), "lat_v": (("cell", "nv"), np.radians(lat))},
        {
            name: ("cell", np.radians(own.mean(axis=1)), {"units": "radian", "bounds": f"{name}_v"})
            for name, own in (("lon", lon), ("lat", lat))
        },
    )
    found = whole_area(plain_fit(("lon", "lat")), grid, ["lon"])
    assert found == pytest.approx(np.pi * EARTH_RADIUS**2)


@pytest.mark.parametrize("has_bounds", [False, True])
def test_a_curvilinear_grid_round_a_pole(has_bounds):
    x, y = np.meshgrid(*[1e5 * np.arange(-3.0, 4)] * 2)
    grid = xr.Dataset()
    steps = 5e4 * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    corners = moved(x[..., None] + steps[0], y[..., None] + steps[1], 6931, 4326)
    for name, own, ends in zip(("lon", "lat"), moved(x, y, 6931, 4326), corners, strict=True):
        grid.coords[name] = (("j", "i"), own, {"bounds": f"{name}_bnds"} if has_bounds else {})
        if has_bounds:
            grid[f"{name}_bnds"] = (("j", "i", "nv"), ends)
    fit = fit_in(4326, (-180, 86, 180, 89))
    assert whole_area(fit, grid, ["lon"]) == pytest.approx(49e4, rel=2e-3)
    cap = fit.aggregate(shapely.box(-180, 87.5, 180, 90), at=grid)
    assert cap.area.item() == pytest.approx(band(0, 87.5, 360, 90), rel=0.01)
