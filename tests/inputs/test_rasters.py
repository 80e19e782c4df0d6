"""Rasters as covariates: in any CRS and cells, from files, and as the default target."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import xspde
from xspde.inputs.rasters import cells
from xspde.io.fits import rasters as stored_rasters
from xspde.results.maps import plots, prediction

pytest.importorskip("rioxarray")
geopandas = pytest.importorskip("geopandas")
pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")

UTM = "EPSG:32632"
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform


def raster(x, y, crs, seed):
    values = np.random.default_rng(seed).normal(size=(len(y), len(x)))
    return xr.DataArray(values, {"y": y, "x": x}).rio.write_crs(crs)


HEIGHT = raster(500_050 + 100 * np.arange(30), 5_502_450 - 100 * np.arange(25), UTM, 0)
RAIN = raster(8.9 + 0.01 * np.arange(30), 49.6 + 0.01 * np.arange(20), 4326, 1)
STACK = {"height": HEIGHT, "rain": RAIN}


def read(x, y):
    x, y = xr.broadcast(x, y)
    lon, lat = (x.copy(data=own) for own in TO_DEGREES(x.values, y.values))
    lon, lat, x, y = (own.variable for own in (lon, lat, x, y))
    return {
        "height": HEIGHT.sel(x=xr.DataArray(x), y=xr.DataArray(y), method="nearest").variable,
        "rain": RAIN.sel(x=xr.DataArray(lon), y=xr.DataArray(lat), method="nearest").variable,
    }


@pytest.fixture(scope="module")
def samples():
    rng = np.random.default_rng(2)
    x, y = 500_000 + 3000 * rng.random(60), 5_500_000 + 2500 * rng.random(60)
    found = read(xr.DataArray(x), xr.DataArray(y))
    u = found["height"].values + found["rain"].values + np.sin(x / 500) + rng.normal(0, 0.1, 60)
    return geopandas.GeoDataFrame({"u": u}, geometry=shapely.points(x, y), crs=UTM)


def fitted(samples, covariates, **options):
    return samples.spde.fit("u", covariates=covariates, method="dense", max_steps=3, **options)


@pytest.fixture(scope="module")
def fit(samples):
    return fitted(samples, STACK)


@pytest.fixture
def folder(tmp_path):
    for name, values in STACK.items():
        values.rio.to_raster(tmp_path / f"{name}.TIF", driver="GTiff")
    (tmp_path / "notes.txt").write_text("no raster")
    (tmp_path / "._rain.tif").write_text("left by a Mac")
    return tmp_path


@pytest.mark.parametrize("crs", [UTM, 4326, 3035])
def test_each_site_has_the_value_of_its_cell(samples, crs):
    expected = read(
        xr.DataArray(samples.geometry.x.values), xr.DataArray(samples.geometry.y.values)
    )
    ds = fitted(samples.to_crs(crs), STACK).dataset
    for name, values in expected.items():
        np.testing.assert_array_equal(ds[name], values)


def test_the_finest_raster_is_the_default_target(fit, monkeypatch):
    grid = xr.Dataset(read(HEIGHT.x, HEIGHT.y), HEIGHT.coords).transpose("y", "x")
    expected = fit.predict(grid)
    monkeypatch.setattr(cells, "_WINDOW", 50)
    monkeypatch.setattr(prediction, "_DESIGN_AT_ONCE", 10_000)
    for at in (None, STACK, xr.Dataset(coords=HEIGHT.coords)):
        xr.testing.assert_allclose(fit.predict(at), expected)
    points = pd.DataFrame({"x": HEIGHT.x[[3, 7]], "y": HEIGHT.y[[5, 2]]})
    np.testing.assert_allclose(fit.predict(points).u, expected.u.values[[5, 2], [3, 7]])
    box = shapely.box(500_000, 5_502_000, 500_500, 5_502_500)
    assert fit.aggregate(box).u.item() == pytest.approx(expected.u[:5, :5].mean().item(), abs=1e-4)


def test_a_fine_raster_of_a_small_part_does_not_become_the_map(samples):
    tile = raster(500_005 + 10 * np.arange(100), 5_500_005 + 10 * np.arange(100), UTM, 3)
    assert fitted(samples, STACK | {"lidar": tile}).predict().u.shape == HEIGHT.shape


def test_clipped_layers_outline_the_map_and_a_hole_in_one_does_not(samples):
    others = {f"idle{k}": raster(HEIGHT.x.values, HEIGHT.y.values, UTM, 5 + k) for k in range(3)}
    fit = fitted(samples, STACK | others)
    grid = xr.Dataset(read(HEIGHT.x, HEIGHT.y), HEIGHT.coords).transpose("y", "x")
    clipped = grid.where(grid.x > 500_500)
    assert (fit.predict(clipped).u.isnull() == (grid.x < 500_500)).all()
    assert fit.predict(grid.assign(height=clipped.height)).u.notnull().all()


def test_a_scenario_replaces_some_rasters_and_a_misnamed_one_has_a_warning(fit):
    expected = fit.predict(STACK | {"height": HEIGHT + 0.2})
    assert (expected.u - fit.predict().u).mean() > 0.1
    for at in ({"height": HEIGHT + 0.2}, (HEIGHT + 0.2).rename("height")):
        xr.testing.assert_allclose(fit.predict(at), expected)
    for at in ({"Height_2050": HEIGHT}, HEIGHT.rename("Height"), HEIGHT):
        with pytest.warns(xspde.SPDEWarning, match="is no covariate of the fit.*'height'"):
            fit.predict(at)


def test_a_raster_replaces_the_samples_own_column_in_targets_too(samples, fit, tmp_path):
    in_feet = samples.assign(height=1000.0 + np.arange(60))
    fitted(in_feet, STACK).to_netcdf(tmp_path / "fit.nc")
    found = xspde.open_fit(tmp_path / "fit.nc").predict(in_feet)
    xr.testing.assert_allclose(found, fit.predict(samples))


def test_a_figure_has_no_more_cells_than_it_can_show(fit, monkeypatch):
    monkeypatch.setattr(plots, "_MOST_CELLS", 10)
    shown = fit.plot().axes[0].collections[0].get_array()
    np.testing.assert_allclose(np.sort(shown, None), np.sort(fit.predict().u[::3, ::3], None))


def test_a_folder_gives_a_geotiff(samples, fit, folder, tmp_path_factory):
    import rioxarray

    out = tmp_path_factory.mktemp("out")
    samples.to_file(out / "samples.gpkg")
    from_files = fitted(geopandas.read_file(out / "samples.gpkg"), folder)
    from_files.predict().rio.to_raster(out / "u.tif")
    written = rioxarray.open_rasterio(out / "u.tif")
    assert list(fitted(samples, f"{folder}/r*.TIF").importance().index) == ["rain"]
    assert written.rio.crs == HEIGHT.rio.crs and written.rio.transform() == HEIGHT.rio.transform()
    np.testing.assert_allclose(written[0], fit.predict().u, atol=1e-6)


def test_chunked_rasters_give_a_lazy_map_and_are_never_read_whole(samples, fit, monkeypatch):
    pytest.importorskip("dask")
    lazy = fitted(samples, {name: own.chunk(10) for name, own in STACK.items()}).predict()
    sizes = []
    loaded = cells._loaded
    monkeypatch.setattr(cells, "_loaded", lambda part: sizes.append(part.size) or loaded(part))
    assert lazy.u.chunks == ((10, 10, 5), (10, 10, 10))
    xr.testing.assert_allclose(lazy.compute(), fit.predict().compute())
    sizes.clear()
    lazy.u[:10, :10].compute()
    assert 0 < max(sizes) <= 100


def test_packing_bands_and_nodata_are_decoded(samples, tmp_path):
    packed = np.round(100 * xr.concat([HEIGHT, -HEIGHT], "band")).astype("int16")
    packed[:, :3] = -32768
    packed.attrs |= {"long_name": ("red", "nir"), "scale_factor": 0.01, "add_offset": 0.0}
    packed.rio.write_nodata(-32768).rio.to_raster(tmp_path / "scene.tif")
    fit = fitted(samples, tmp_path / "scene.tif")
    ds, maps = fit.dataset, fit.predict()
    expected = read(ds.x, ds.y)["height"].where(ds.y.variable < 5_502_200)
    np.testing.assert_allclose([ds.scene_red, -ds.scene_nir], [expected] * 2, atol=0.006)
    assert maps.u[:3].isnull().all() and maps.u[3:].notnull().all()
    assert not fit.applicability().applicable[:3].any()
    assert fit.cross_validate("target", k=4).rmse.item() > 0


def test_a_table_of_cells_and_classes_serve_too(samples):
    soil = xr.where(HEIGHT > 0, "clay", "sand").rio.write_crs(UTM)
    as_grid = fitted(samples, {"height": HEIGHT, "soil": soil})
    table = xr.Dataset({"height": HEIGHT, "soil": soil}).drop_vars("spatial_ref").to_dataframe()
    as_table = fitted(samples, table.reset_index())
    xr.testing.assert_equal(as_table.dataset.soil, as_grid.dataset.soil)
    np.testing.assert_allclose(as_table.predict().u, as_grid.predict().u.values.ravel(), atol=1e-8)


def test_rasters_may_have_the_datas_own_coordinates_and_a_layer_called_depth(
    samples, fit, tmp_path
):
    names = {"x": "along", "y": "across"}
    grid = xr.Dataset(read(HEIGHT.x, HEIGHT.y), HEIGHT.coords).drop_vars("spatial_ref")
    table = fit.dataset[["u"]].to_dataframe()[["x", "y", "u"]]
    plain = fitted(table, grid.rename(height="depth"))
    named = fitted(table.rename(columns=names), grid.rename(names), coords=("along", "across"))
    named.to_netcdf(tmp_path / "fit.nc")
    np.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").predict().u, plain.predict().u)
    cells = grid.rename(height="depth").to_dataframe().reset_index()
    np.testing.assert_allclose(fitted(table, cells).predict().u, plain.predict().u.values.ravel())


def test_a_table_of_the_datas_own_rows_is_read_row_by_row(fit):
    table = fit.dataset.to_dataframe()[["x", "y", "u", "height"]]
    twice = pd.concat(
        [table, table.assign(height=table.height + 1, u=table.u + 1.1)], ignore_index=True
    )
    found = fitted(twice[["x", "y", "u"]], twice[["x", "y", "height"]])
    np.testing.assert_array_equal(found.dataset.height, twice.height)
    assert found.predict().u.shape == (120,)
    with pytest.raises(ValueError, match="'height' has several rows at one place"):
        fitted(table[["x", "y", "u"]], twice[["x", "y", "height"]])


def test_a_raster_in_time_is_read_at_each_values_time(samples):
    dates = pd.date_range("2020-01-01", periods=4)
    snow = xr.concat([HEIGHT * k for k in range(1, 5)], pd.Index(dates, name="date"))
    table = samples.assign(date=np.resize(dates[:3], 60))
    fit = fitted(table, {"snow": snow}, time="date", persistent=False)
    ds = fit.dataset
    np.testing.assert_allclose(ds.snow, read(ds.x, ds.y)["height"] * np.resize([1, 2, 3], 60))
    maps = fit.predict()
    assert maps.u.dims == ("date", "y", "x") and maps.sizes["date"] == 4
    one = fit.predict(xr.Dataset(coords=HEIGHT.coords).assign_coords(date=dates[1]))
    np.testing.assert_allclose(one.u, maps.u[1])
    with pytest.raises(ValueError, match="'snow' has no layer for the date 2020-01-03"):
        fitted(table, {"snow": snow[:2]}, time="date")


def test_longitudes_may_follow_either_convention():
    world = raster(np.arange(0.0, 360, 10), np.arange(-85.0, 90, 10), 4326, 0)
    table = pd.DataFrame(
        {"lon": [-4, -6, 4, 170, -170, 30], "lat": 1.0 + np.arange(6), "u": range(6)}
    )
    ds = fitted(table, {"w": world}).dataset
    np.testing.assert_array_equal(ds.w, world.sel(y=5, x=[0, 350, 0, 170, 190, 30]))


def test_rasters_are_stored_unless_they_are_large(samples, folder, tmp_path_factory, monkeypatch):
    path, fit = tmp_path_factory.mktemp("fits") / "fit.nc", fitted(samples, folder)
    fit.to_netcdf(path)
    xr.testing.assert_allclose(xspde.open_fit(path).predict(), fit.predict())
    assert xspde.open_fit(path).predict().rio.crs == HEIGHT.rio.crs
    monkeypatch.setattr(stored_rasters, "_MOST_CELLS", 100)
    with pytest.warns(xspde.SPDEWarning, match="too many to store"):
        fit.to_netcdf(path)
    with pytest.raises(ValueError, match=r"no rasters to map on.*predict\(rasters\)"):
        xspde.open_fit(path).predict()
    xr.testing.assert_allclose(xspde.open_fit(path).predict(folder), fit.predict())


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        ({"far": HEIGHT.assign_coords(x=HEIGHT.x + 1e5)}, "'far' has no value at any site.*CRS"),
        ({"bare": xr.DataArray(np.ones((3, 3)))}, "'bare' has no coordinates"),
        (HEIGHT, "has no name"),
        ([HEIGHT.rename("a"), RAIN.rename("a")], "Several rasters have the name 'a'"),
        (HEIGHT.rename("u"), "'u' has the name of a modelled variable"),
    ],
)
def test_a_raster_that_cannot_be_read_is_named(samples, covariates, words):
    with pytest.raises(ValueError, match=words):
        fitted(samples, covariates)


def test_a_damaged_file_and_an_empty_folder_are_named(samples, folder):
    (folder / "empty").mkdir()
    with pytest.raises(ValueError, match="has no rasters"):
        fitted(samples, folder / "empty")
    (folder / "slope.tif").write_bytes(b"no TIFF")
    with pytest.raises(ValueError, match="'slope' cannot be read"):
        fitted(samples, folder)
