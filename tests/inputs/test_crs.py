"""Coordinate systems, with the real geo packages: GDAL says where each result lies."""

import re

import numpy as np
import pytest
import reference
import xarray as xr
from conftest import ROOT

import xspde

geopandas = pytest.importorskip("geopandas")
pyproj = pytest.importorskip("pyproj")
rasterio = pytest.importorskip("rasterio")
rioxarray = pytest.importorskip("rioxarray")

UTM, LAEA = "EPSG:32632", "EPSG:3035"
MODEL = xspde.Model.from_matern(["u"], sd=1, range=40, length_unit="km")


def moved(x, y, source, target):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def stations(count=60):
    """In a square of 100 km in northern Italy."""
    points = 100 * np.random.default_rng(0).random((count, 2))
    x, y = (1000 * points + [400_000, 4_950_000]).T
    values = reference.draw(MODEL, points, 0.1)
    return geopandas.GeoDataFrame(values, geometry=geopandas.points_from_xy(x, y), crs=UTM)


def raster(crs, size=12):
    """Over the stations, from north to south."""
    west, south, east, north = stations().to_crs(crs).total_bounds
    coords = {"y": np.linspace(north, south, size), "x": np.linspace(west, east, size + 3)}
    return xr.DataArray(np.zeros((size, size + 3)), coords).rio.write_crs(crs)


def condition(data, **options):
    return data.spde.condition(MODEL, nugget=0.1, method="dense", **options)


def at_points(fit, grid, crs):
    """The prediction at a grid's cells, which the test itself moves to the fit's system."""
    x, y = moved(*np.meshgrid(grid.x, grid.y), grid.rio.crs, crs)
    names = fit.coords["u"]
    return fit.predict(xr.Dataset(coords={names[0]: (("j", "i"), x), names[1]: (("j", "i"), y)})).u


@pytest.mark.parametrize("data_crs", [UTM, "EPSG:4326", "EPSG:4258"])
@pytest.mark.parametrize("target_crs", [UTM, LAEA, "EPSG:4326", "+proj=utm +zone=33 +units=us-ft"])
@pytest.mark.slow_after_first
def test_a_target_in_any_crs(data_crs, target_crs):
    fit = condition(stations().to_crs(data_crs))
    assert fit.geometry == ("plane" if data_crs == UTM else "sphere")
    grid = raster(target_crs)
    maps = fit.predict(grid)
    np.testing.assert_allclose(maps.u, at_points(fit, grid, data_crs), atol=1e-6)
    assert maps.u.rio.crs == maps.u_sd.rio.crs == grid.rio.crs
    np.testing.assert_array_equal(maps.x, grid.x)
    table = stations().to_crs(target_crs)
    for at in (table, table.geometry):
        np.testing.assert_allclose(fit.predict(at).u, fit.predict().u, atol=1e-5)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
@pytest.mark.parametrize("kind", ["predict", "draw", "unconditional", "stored"])
def test_gdal_finds_every_result_in_its_place(crs, kind, tmp_path):
    data = stations().to_crs(crs)
    fit, grid = condition(data), data.spde.grid(shape=(8, 9))
    if kind == "stored":
        fit.to_netcdf(tmp_path / "fit.nc")
        fit = xspde.open_fit(tmp_path / "fit.nc")
        grid = fit.dataset.spde.grid(shape=(8, 9))
    if kind == "unconditional":
        result = grid.spde.simulate(MODEL, seed=0)
    else:
        result = fit.simulate(grid, seed=0) if kind == "draw" else fit.predict(grid)
    result.u.rio.to_raster(tmp_path / "u.tif")
    result.to_netcdf(tmp_path / "u.nc")

    north, east = (result[dim].values for dim in result.u.dims)
    for source in (tmp_path / "u.tif", f"netcdf:{tmp_path / 'u.nc'}:u"):
        with rasterio.open(source) as file:
            assert file.crs.to_epsg() == pyproj.CRS(crs).to_epsg()
            (value,) = next(file.sample([(east[2], north[5])]))
        assert value == pytest.approx(result.u.values[5, 2])


@pytest.mark.parametrize("in_km", ["data", "target"])
def test_a_map_in_km_is_placed_too(in_km, tmp_path):
    def to_km(ds):
        return ds.assign_coords({k: (ds[k] / 1000).assign_attrs(units="km") for k in "yx"})

    ds = xspde.read_stations(stations())
    grid = ds.spde.grid(shape=(8, 9))
    expected = condition(ds).predict(grid).u
    if in_km == "data":
        maps = condition(to_km(ds)).predict(to_km(ds).spde.grid(shape=(8, 9)))
    else:
        maps = condition(ds).predict(to_km(grid.drop_vars("spatial_ref").drop_attrs()))
    maps.u.rio.to_raster(tmp_path / "u.tif")
    maps.to_netcdf(tmp_path / "u.nc")
    for source in (tmp_path / "u.tif", f"netcdf:{tmp_path / 'u.nc'}:u"):
        with rasterio.open(source) as file:
            (value,) = next(file.sample([moved(grid.x[2].item(), grid.y[5].item(), UTM, file.crs)]))
        assert value == pytest.approx(expected.values[5, 2])


def test_a_geographic_raster_is_on_the_sphere(tmp_path):
    grid = raster("EPSG:4326")
    grid.copy(data=np.random.default_rng(0).normal(size=grid.shape)).rio.to_raster(
        tmp_path / "u.tif"
    )
    ds = rioxarray.open_rasterio(tmp_path / "u.tif").squeeze().to_dataset(name="u")
    plain = xr.Dataset(
        {"u": (("lat", "lon"), ds.u.values)}, {"lat": ds.y.values, "lon": ds.x.values}
    )
    assert condition(ds).geometry == "sphere"
    assert condition(ds).log_likelihood == pytest.approx(condition(plain).log_likelihood)


@pytest.mark.parametrize("origin", [(4321, 3210), (4_321_000, 3_210_000)])
def test_a_cf_grid_mapping_without_wkt_and_in_km(origin):
    grid = raster(LAEA)
    mapping = {key: value for key, value in pyproj.CRS(LAEA).to_cf().items() if key != "crs_wkt"}
    mapping["false_easting"], mapping["false_northing"] = origin
    cf = xr.Dataset(
        {
            "mask": (("y", "x"), grid.values, {"grid_mapping": "lambert"}),
            "lambert": ((), 0, mapping),
        },
        {name: (name, grid[name].values / 1000, {"units": "km"}) for name in "yx"},
    )
    fit = condition(stations())
    maps = fit.predict(cf)
    np.testing.assert_allclose(maps.u, fit.predict(grid).u, atol=1e-4)
    assert maps.u.grid_mapping == "lambert"


def test_columns_left_from_before_a_change_of_crs_are_not_the_points():
    table = stations()
    table["x"], table["y"] = table.geometry.x, table.geometry.y
    fit = condition(table)
    np.testing.assert_allclose(fit.predict(table.to_crs(LAEA)).u, fit.predict().u, atol=1e-6)
    assert condition(table.to_crs(LAEA)).predict().u.rio.crs == LAEA


def test_projected_coordinates_that_declare_nothing_are_refused():
    bare = raster(UTM).drop_vars("spatial_ref").drop_encoding()
    with pytest.raises(ValueError, match="Declare the target's CRS"):
        condition(stations().to_crs("EPSG:4326")).predict(bare)


def test_lines_are_refused_by_name():
    table = stations()
    with pytest.raises(ValueError, match="'geometry' holds lines or polygons"):
        condition(table.set_geometry(table.buffer(10).boundary))


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_a_mask_in_another_crs(crs):
    mask = raster(LAEA, size=30) == 0
    mask[10:20, 12:22] = False
    data = stations().to_crs(LAEA)
    data = data[
        (data.geometry.y > mask.y[8].item()) | (data.geometry.y < mask.y[22].item())
    ].to_crs(crs)
    mesh = data.spde.mesh(boundary=mask.rio.write_crs(LAEA))
    maps = data.spde.condition(MODEL, nugget=0.1, mesh=mesh).predict(mask)
    assert np.isnan(maps.u[12:18, 14:20]).all()
    assert np.isfinite(maps.u[4:8, 8:25]).all()


def test_the_figure_draws_the_stations_in_the_targets_crs():
    figure = condition(stations()).plot(raster("EPSG:4326"))
    expected = stations().to_crs("EPSG:4326").get_coordinates()
    np.testing.assert_allclose(figure.axes[0].collections[1].get_offsets(), expected)


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_gis_files_are_read(suffix, tmp_path):
    table = stations().assign(lead=["<0.5", *["2.5"] * 59], day="31.12.2020")
    table.to_file(tmp_path / f"stations{suffix}")
    ds = xspde.read_stations(tmp_path / f"stations{suffix}")
    assert ds.rio.crs == UTM
    assert (ds.lead[0], ds.lead_censored[0], ds.day[0]) == (0.5, 1, np.datetime64("2020-12-31"))
    assert condition(ds).log_likelihood == pytest.approx(condition(stations()).log_likelihood)


def test_a_layer_is_chosen_by_name(tmp_path):
    path = tmp_path / "both.gpkg"
    stations(10).to_file(path, layer="wells")
    stations(20).to_file(path, layer="gauges")
    with pytest.raises(ValueError, match=r"\['wells', 'gauges'\].*sheet"):
        xspde.read_stations(path)
    assert xspde.read_stations(path, sheet="gauges").sizes == {"station": 20}


def test_crs_declares_and_never_transforms():
    table = stations()
    plain = table.get_coordinates().assign(u=table.u)
    maps = condition(xspde.read_stations(plain, crs=UTM)).predict(raster(LAEA))
    xr.testing.assert_allclose(maps, condition(table).predict(raster(LAEA)))
    with pytest.raises(ValueError, match="to_crs"):
        xspde.read_stations(table, crs=LAEA)


def test_the_docs_five_lines_give_a_placed_geotiff(tmp_path, monkeypatch):
    def elevation(x, y):  # of UTM coordinates
        return 800 + 500 * np.sin(x / 9000) * np.cos(y / 7000)

    def temperature(x, y):
        return 20 - 0.0065 * elevation(x, y) + np.sin(x / 30_000) + np.cos(y / 25_000)

    monkeypatch.chdir(tmp_path)
    table = stations(150).drop(columns="u")
    x, y = table.geometry.x, table.geometry.y
    noise = np.random.default_rng(1).normal(0, 0.1, len(table))
    table = table.assign(elevation=elevation(x, y), temperature=temperature(x, y) + noise)
    table.to_crs("EPSG:4326").to_file("stations.gpkg")
    grid = raster(LAEA, size=60)
    heights = elevation(*moved(*np.meshgrid(grid.x, grid.y), LAEA, UTM))
    heights[:3, :3] = -32768
    grid.copy(data=heights.astype("int16")).rio.write_nodata(-32768).rio.to_raster("elevation.tif")

    (code,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs/how-to/gis.md").read_text(), re.DOTALL)
    assert len([line for line in code.splitlines() if line and "import" not in line]) <= 5
    with pytest.warns(xspde.SPDEWarning, match="missing .* at 9 target"):
        exec(code, {})

    with rasterio.open("temperature.tif") as file, rasterio.open("elevation.tif") as source:
        assert file.crs == source.crs
        assert file.transform.almost_equals(source.transform)
        values = file.read(1)
        x, y = moved(*file.xy(*np.mgrid[10:50, 10:50].reshape(2, -1)), LAEA, UTM)
    assert np.isnan(values[:3, :3]).all()
    assert np.abs(values[10:50, 10:50].ravel() - temperature(x, y)).max() < 0.35
