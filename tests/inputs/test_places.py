"""The same positions, however they are expressed, get the same map."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xspde
from xspde.inputs.space import locations
from xspde.plotting import outlines

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
VALUES = np.random.default_rng(0).normal(size=30)
SPREAD = np.random.default_rng(1).random((3, 30))


def moved(x, y, source, target):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def condition(data, length, dim=2, **options):
    model = xspde.Model.from_matern("u", sd=1, range=length, dim=dim)
    return data.spde.condition(model, nugget=0.1, method="dense", **options)


def sites(crs=None, **columns):
    ds = xr.Dataset({"u": ("site", VALUES)}, {k: ("site", v) for k, v in columns.items()})
    return ds if crs is None else ds.assign_coords(crs=((), 0, pyproj.CRS(crs).to_cf()))


def assert_own_sites(fit, at, atol=1e-4):
    np.testing.assert_allclose(fit.predict(at).u, fit.predict().u, atol=atol)


def rotated_grid(names=("rlon", "rlat")):
    east, north = names
    return xr.Dataset(
        {"u": ((north, east), VALUES.reshape(5, 6), {"grid_mapping": "pole"})},
        {east: np.linspace(-25, 15, 6), north: np.linspace(-20, 20, 5), "pole": ((), 0, POLE)},
    )


@pytest.mark.parametrize("crs", [4301, 4807, 27572, 2154, pyproj.CRS.from_cf(POLE)])
@pytest.mark.parametrize("role", ["data", "target"])
def test_datums_meridians_grads_and_poles(crs, role):
    lon, lat = np.array([[139.7], [35.6]] if crs == 4301 else [[4.0], [46.0]]) + 0.03 * SPREAD[:2]
    x, y = moved(lon, lat, 4326, crs)
    plain, other = sites(lon=lon, lat=lat), sites(crs, x=x, y=y)
    projected = pyproj.CRS(crs).is_projected and role == "data"
    fit = condition(other if role == "data" else plain, 1000 if projected else 1)
    assert_own_sites(fit, other if role == "target" else sites(4326, lon=lon, lat=lat))
    np.testing.assert_allclose(fit.predict().u, condition(plain, 1).predict().u, atol=0.01)


def test_a_target_that_declares_nothing_is_in_the_datas_system():
    lon, lat = np.array([[2.0], [51.0]]) + 0.03 * SPREAD[:2]
    for crs in (4301, 4807):
        data = sites(crs, lon=lon, lat=lat)
        fit = condition(data, 1)
        assert_own_sites(fit, pd.DataFrame({"lon": lon, "lat": lat}))
        grid = data.spde.grid(shape=4)
        east, north = moved(*np.meshgrid(grid.lon, grid.lat), grid.crs.crs_wkt, crs)
        np.testing.assert_allclose([east.min(), north.max()], [lon.min(), lat.max()])


@pytest.mark.parametrize("names", [("rlon", "rlat"), ("x", "y")])
def test_a_rotated_pole(names):
    ds = rotated_grid(names)
    fit = condition(ds, 1000)
    assert fit.geometry == "sphere"
    own = np.meshgrid(*(ds[name] for name in names))
    lon, lat = moved(*own, pyproj.CRS.from_cf(POLE), 4326)
    true = xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    assert_own_sites(fit, true)
    assert_own_sites(fit, xr.Dataset(coords={name: ds[name].values for name in names[::-1]}))
    assert_own_sites(condition(true.assign(u=(("j", "i"), ds.u.values)), 1000), ds)


def test_rotated_degrees_without_their_pole_are_not_the_earths():
    bare = rotated_grid().drop_vars("pole")
    true = sites(lon=10 * SPREAD[0], lat=10 * SPREAD[1])
    for data, target in ((bare, true), (true, bare)):
        with pytest.raises(ValueError, match="other coordinates"):
            condition(data, 1000).predict(target)


def test_a_map_on_a_rotated_pole_is_written_where_it_lay(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    pytest.importorskip("rioxarray")
    ds = rotated_grid()
    maps = condition(ds, 1000).predict(ds.spde.grid(shape=(5, 6)))
    maps.u.rio.to_raster(tmp_path / "u.tif")
    place = moved(ds.rlon[2].item(), ds.rlat[3].item(), pyproj.CRS.from_cf(POLE), 4326)
    with rasterio.open(tmp_path / "u.tif") as file:
        (value,) = next(file.sample([moved(*place, 4326, file.crs.to_wkt())]))
    assert value == pytest.approx(maps.u[3, 2].item())


def test_a_figure_on_a_rotated_pole_has_its_own_coasts():
    figure = condition(rotated_grid(), 1000).plot()
    (line,) = (line for line in figure.axes[0].lines if line.get_gid() == "coasts")
    finisterre = moved(-9.27, 42.88, 4326, pyproj.CRS.from_cf(POLE))
    assert np.nanmin(np.linalg.norm(line.get_xydata() - finisterre, axis=1)) < 0.15


def test_coasts_follow_a_rotated_pole():
    where = locations.find(rotated_grid())
    lines = outlines.within("coasts", (-25, 15), (-20, 20), where.from_lonlat)
    finisterre = moved(-9.27, 42.88, 4326, pyproj.CRS.from_cf(POLE))
    assert np.nanmin(np.linalg.norm(lines - finisterre, axis=1)) < 0.15


@pytest.mark.parametrize("names", [("northing", "easting"), ("y", "x"), ("lat", "lon")])
def test_the_order_of_coords_does_not_mirror_a_target(names):
    crs, length = (4326, 1) if "lat" in names else (27700, 4e4)
    east, north = 50 + 2 * SPREAD[:2] if "lat" in names else 3e5 + 1e5 * SPREAD[:2]
    data = sites(crs, **{names[0]: north, names[1]: east})
    fit = condition(data, length, coords=names, geometry="plane")
    x, y = moved(east, north, crs, 3857)
    assert_own_sites(fit, sites(3857, X=x, Y=y))
    assert_own_sites(fit, pd.DataFrame({names[1]: east, names[0]: north}))
    assert data.spde.grid(shape=3, coords=names)[names[0]].standard_name in (
        "latitude",
        "projection_y_coordinate",
    )


def test_a_standard_name_outranks_the_name_of_an_axis():
    east, north = np.array([[3.5e6], [5.5e6]]) + 1e4 * SPREAD[:2]
    data = sites(31467, x=north, y=east)
    data.x.attrs["standard_name"] = "projection_y_coordinate"
    data.y.attrs["standard_name"] = "projection_x_coordinate"
    lon, lat = moved(east, north, 31467, 4326)
    assert_own_sites(condition(data, 4e3), sites(4326, lon=lon, lat=lat), atol=1e-3)


def test_heights_are_converted_and_turned_over():
    x, y, z = np.array([[5e5], [4.5e6], [0]]) + 100 * SPREAD
    data = sites("EPSG:26918+5703", x=x, y=y, z=z)  # heights in metres
    fit = condition(data, 60, dim=3)
    feet = 3937 / 1200
    assert_own_sites(fit, sites("EPSG:26918+6360", x=x, y=y, z=z * feet))
    assert_own_sites(fit, sites("EPSG:26918+6357", x=x, y=y, z=-z))
    east, north = moved(x, y, 26918, 2263)
    assert_own_sites(fit, sites("EPSG:2263+6360", x=east, y=north, z=z * feet))
    depths = sites(x=x, y=y, z=-z / 1000)
    depths.z.attrs.update(positive="down", units="km")
    assert_own_sites(fit, depths.assign_coords(x=depths.x.assign_attrs(units="m")))


def test_points_in_degrees_with_heights_in_a_volume():
    geopandas = pytest.importorskip("geopandas")
    x, y, z = np.array([[5e5], [4.5e6], [0]]) + 100 * SPREAD
    fit = condition(sites(26918, x=x, y=y, z=z), 60, dim=3, coords=("z", "y", "x"))
    assert_own_sites(fit, geopandas.GeoSeries.from_xy(x, y, z, crs=26918).to_crs(4269))


@pytest.mark.parametrize(
    "names",
    [
        ("LongitudeMeasure", "LatitudeMeasure"),
        ("decimalLongitude", "decimalLatitude"),
        ("dec_long_va", "dec_lat_va"),
    ],
)
def test_the_agencies_names_for_degrees(names):
    lon, lat = np.array([[-150], [60]]) + SPREAD[:2]
    table = pd.DataFrame({names[0]: lon, names[1]: lat, "u": VALUES})
    expected = condition(sites(lon=lon, lat=lat), 50).log_likelihood
    for coords in (None, names, names[::-1]):
        assert condition(table, 50, coords=coords).log_likelihood == pytest.approx(expected)
    assert condition(table.assign(x=lon, y=lat), 1).coords["u"] == ("x", "y")


def test_a_geographic_crs_makes_degrees_of_any_named_pair():
    fit = condition(sites(4326, a=SPREAD[0], b=60 + SPREAD[1]), 50, coords=("a", "b"))
    assert fit.geometry == "sphere"


@pytest.mark.parametrize("geometry", ["plane", "sphere"])
def test_variables_in_two_systems(geometry):
    x, y = np.array([[5e5], [5e6]]) + 1e4 * SPREAD[:2]
    lon, lat = moved(x, y, 32633, 4326)
    projected = sites(x=x, y=y).u.assign_attrs(grid_mapping="utm")
    degrees = sites(lon=lon, lat=lat).u.rename(site="well").assign_attrs(grid_mapping="wgs")
    first, second = (projected, degrees) if geometry == "plane" else (degrees, projected)
    mappings = {k: ((), 0, pyproj.CRS(v).to_cf()) for k, v in {"utm": 32633, "wgs": 4326}.items()}
    model = xspde.Model.from_matern(["u", "v"], sd=1, range=4, length_unit="km")
    fit = xr.Dataset({"u": first, "v": second}, mappings).spde.condition(
        model, nugget=0.1, method="dense"
    )
    maps = fit.predict()
    assert fit.geometry == geometry
    np.testing.assert_allclose(maps.u.values, maps.v.values, atol=1e-5)


@pytest.mark.parametrize("text", ["wgs: lat lon osgb: x y", "osgb: x y wgs: lat lon"])
@pytest.mark.parametrize("datum", [4326, 4277])
def test_the_long_form_of_grid_mapping(text, datum):
    x, y = 4e5 + 1e3 * np.arange(6), 3e5 + 1e3 * np.arange(5)
    lon, lat = moved(*np.meshgrid(x, y), 27700, datum)
    ds = xr.Dataset(
        {"u": (("y", "x"), VALUES.reshape(5, 6), {"grid_mapping": text})},
        {"x": x, "y": y, "lon": (("y", "x"), lon), "lat": (("y", "x"), lat)},
    ).assign({k: ((), 0, pyproj.CRS(v).to_cf()) for k, v in {"wgs": datum, "osgb": 27700}.items()})
    for geometry, length in (("sphere", 4), ("plane", 4000)):
        fit = condition(ds, length, geometry=geometry)
        assert fit.predict().u.grid_mapping == fit.predict(ds).u.grid_mapping == "osgb"
        assert_own_sites(fit, ds.drop_vars(["lon", "lat"]))


@pytest.mark.filterwarnings("ignore:Transform that is non-rectilinear")
@pytest.mark.parametrize("role", ["data", "target"])
def test_a_cut_of_a_rotated_raster_is_written_where_it_lay(role, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    rioxarray = pytest.importorskip("rioxarray")
    place = rasterio.Affine(94, 34, 5e5, 30, -90, 5e6)
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 6, 5, 1, 32633, place, "float64") as file:
        file.write(VALUES.reshape(1, 5, 6))
    with rioxarray.open_rasterio(tmp_path / "in.tif") as raster:
        cut = raster[0, 1:, 2:].load()
    if role == "data":
        maps = condition(cut.to_dataset(name="u"), 300).predict()
    else:
        x, y = np.array([[5e5], [5e6 - 400]]) + 600 * SPREAD[:2]
        maps = condition(sites(32633, x=x, y=y), 300).predict(cut)
    maps.u.rio.to_raster(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.transform.almost_equals(rasterio.Affine(94, 34, 500_222, 30, -90, 4_999_970))
        assert file.crs.to_epsg() == 32633


def test_the_scanning_angles_of_a_geostationary_satellite():
    height = 35_786_023.0
    view = pyproj.CRS(f"+proj=geos +h={height} +lon_0=-75 +sweep=x +datum=WGS84")
    lon, lat = np.array([[-90.0], [35.0]]) + SPREAD[:2]
    x, y = moved(lon, lat, 4326, view)
    scan = sites(view, x=x / height, y=y / height)
    scan.x.attrs["units"] = scan.y.attrs["units"] = "rad"
    assert_own_sites(condition(sites(lon=lon, lat=lat), 50), scan)
    assert_own_sites(condition(scan, 1e-3), sites(lon=lon, lat=lat))


def test_the_magnification_of_lengths():
    lon, lat = np.array([[15.0], [60.0]]) + 1e-3 * SPREAD[:2]
    for crs, expected in ((3857, (1.995, 1.9983)), (32633, (0.9996, 0.9996)), (4326, (1, 1))):
        x, y = moved(lon, lat, 4326, crs)
        found = locations.find(sites(crs, x=x, y=y)).magnification()
        assert found == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
def test_plain_coordinates_do_not_load_pyproj():
    code = """
import sys, numpy as np, pandas as pd, shapely, xspde
for names in (["lon", "lat", "u"], ["x", "y", "u"]):
    table = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=names)
    model = xspde.Model.from_matern("u", sd=1, range=50)
    fit = table.spde.condition(model, nugget=0.1, method="dense")
    fit.aggregate(shapely.box(0.2, 0.2, 0.8, 0.8), at=table.spde.grid(shape=5))
assert "pyproj" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
