"""Bringing data: each choice changes them as it says, and the code gives the same."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import workbench
import xarray as xr

import xspde
from xspde.widgets.data import files, sources


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def table():
    rows = reference.simulated(n=40).to_dataframe().reset_index(drop=True)
    return rows.assign(x=4e5 + 1e4 * rows.x, y=5.2e6 + 1e4 * rows.y).round(3)


def opened(rows, name="survey.csv", **options):
    rows.to_csv(name, index=False, **options)
    return workbench.with_file(Path(name))


def assert_code_gives_the_data(widget, **given):
    names = dict(given)
    exec(str(widget._data.script), names)
    xr.testing.assert_identical(names["ds"], widget.dataset)


def test_an_upload_is_kept_where_the_code_finds_it_and_overwrites_nothing(table):
    widget = xr.Dataset().spde.fit_widget()
    for count, folder in ((40, "uploads"), (30, "uploads-2"), (40, "uploads")):
        workbench.upload(widget._data_page._file, a_csv=table[:count].to_csv().encode())
        assert f"'{folder}/a.csv'" in widget.code and widget.dataset.sizes["station"] == count
        assert_code_gives_the_data(widget)
    Path("b.csv").write_bytes(b"x")
    assert files.keep_upload({"b.csv": b"x"}, files.DATA) == Path("b.csv")
    assert files.keep_upload({"../..\\c.csv": b"x"}, files.DATA) == Path("uploads/c.csv")


@pytest.mark.parametrize("bad", [{"a_csv": b""}, {"a_pdf": b"%PDF"}, {"a_nc": b"none"}])
@pytest.mark.slow_after_first
def test_after_a_refused_upload_the_previous_file_is_not_fitted(table, bad):
    widget = opened(table)
    workbench.quick_fit(widget)
    widget._steps.value = "1 Data"
    workbench.upload(widget._data_page._file, **bad)
    assert widget.fit is None and widget._start.disabled and not widget._history
    assert widget.message and "Unexpected" not in widget.message
    assert widget.run() is None and "not ready" in widget.message


def test_one_click_mends_the_sure_faults_and_no_others():
    rng = np.random.default_rng(0)
    clean = pd.DataFrame(
        {
            "lon": rng.uniform(5, 9, 60),
            "lat": rng.uniform(45, 48, 60),
            "p": rng.normal(1010, 5, 60),
            "t": rng.normal(size=60),
            "zinc": np.exp(2 * rng.normal(size=60)),
        }
    ).round(4)
    clean.loc[7, "t"] = 500  # far, but perhaps real
    clean.loc[59, ["lon", "lat"]] = clean.loc[0, ["lon", "lat"]]  # measured again
    dirty = clean.copy()
    dirty.loc[1, "p"], dirty.loc[2, "t"] = 0, -999
    clean.loc[1, "p"] = clean.loc[2, "t"] = np.nan
    extra = [dirty[:4], dirty[:2].assign(lat=np.nan), dirty[:1].assign(lon=-790.2)]
    widget = opened(pd.concat([dirty, *extra]))
    assert widget.region is None and "Mend the sure faults" in widget.message
    widget._data_page._mend_sure_faults()
    pd.testing.assert_frame_equal(widget.dataset.to_dataframe().reset_index(drop=True), clean)
    assert_code_gives_the_data(widget)

    unticked = [box for box in widget._data_page._findings.children if not box.value]
    assert [box.description[:15] for box in unticked] == ["t has 1 value f", "1 row with the "]
    unticked[1].value = True
    assert widget.dataset.sizes["station"] == 59
    assert_code_gives_the_data(widget)


def test_metres_named_as_degrees_are_not_dropped_by_that_click(table):
    widget = opened(table.rename(columns={"x": "lon", "y": "lat"}))
    assert widget.region is None and not widget._data.unmended
    widget._data_page.system.label = "Flat, in no known system"
    assert widget.region.names == ("lon", "lat") and "geometry='plane'" in widget.code


def test_the_pickers_name_coordinates_their_unit_and_missing_codes(table):
    rows = table.rename(columns={"x": "Rechts", "y": "Hoch"}).astype({"v": object})
    rows.loc[0, "u"], rows.loc[1, "v"] = -7, "lost"
    widget = opened(rows)
    page = widget._data_page
    assert widget.region is None and "Rechts" in page._preview.value and "=" not in widget.message
    page.east.value, page.north.value = "Rechts", "Hoch"
    page.unit.value = "m"
    page.codes.value = "-7; lost"
    ds = widget.dataset
    assert np.isnan([ds.u[0], ds.v[1]]).all() and ds.Rechts.units == "m"
    assert widget._data.variables == ["u", "v"]
    assert_code_gives_the_data(widget)
    assert workbench.quick_fit(widget).model.length_unit == "m"


def test_other_coordinates_and_codes_are_not_ticked_at_first(table):
    rows = table.rename(columns={"x": "Xloc", "y": "Yloc"}).assign(elev=1.5 * table.u)
    rows = rows.assign(long=table.x / 1e5, lat=table.y / 1e5)
    widget = opened(rows[["Xloc", "Yloc", "long", "lat", "elev", "u", "v"]])
    assert widget._form.variables.value == ["u", "v"]


def test_an_ambiguous_file_is_read_by_its_menus():
    rows = [f"{k};{k * k % 7};0{1 + day}/02/2020;1,{250 + k}" for k in range(6) for day in range(3)]
    Path("a.csv").write_text("\n".join(["x;y;date;u", *rows]))
    widget = workbench.with_file(Path("a.csv"))
    assert "“Decimal mark”" in widget.message and "=" not in widget.message
    widget._data_page._reading["decimal"].value = ","
    assert "“Dates”" in widget.message
    widget._data_page._reading["dayfirst"].value = True
    assert widget._data.times.labels == ["2020-02-01", "2020-02-02", "2020-02-03"]
    assert widget.dataset.u[0] == 1.25
    assert_code_gives_the_data(widget)


def test_a_workbooks_sheets_are_offered(table):
    with pd.ExcelWriter("a.xlsx") as writer:
        table.to_excel(writer, sheet_name="old", index=False)
        table[:20].to_excel(writer, sheet_name="new", index=False)
    widget = workbench.with_file(Path("a.xlsx"))
    widget._data_page._reading["sheet"].value = "new"
    assert widget.dataset.sizes["station"] == 20
    assert_code_gives_the_data(widget)


@pytest.mark.parametrize(
    ("days", "visits", "keyword"),
    [(30, 30, "time='date'"), (4, 4, "replicates='date'"), (4, 1, "")],
)
def test_dates_are_times_only_where_sites_are_visited_again(table, days, visits, keyword):
    rows = pd.concat([table.assign(u=table.u + k) for k in range(visits)])
    day = np.arange(len(rows)) * days // len(rows)
    widget = opened(rows.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")))
    assert "".join(re.findall(r"\w+='date'", widget.code)) == keyword


def test_a_given_dataset_is_mended_in_a_copy_under_its_own_name(table, monkeypatch):
    class Shell:
        user_ns = {"_": None, "my_survey": table.to_xarray().copy(deep=True)}  # noqa: RUF012

    survey = Shell.user_ns["_"] = Shell.user_ns["my_survey"]
    survey.u[3] = -9999
    monkeypatch.setattr(sources, "get_ipython", Shell)
    widget = survey.spde.fit_widget()
    assert widget._steps.value == "1 Data"
    widget._data_page._mend_sure_faults()
    assert_code_gives_the_data(widget, my_survey=survey)
    assert np.isnan(widget.dataset.u[3]) and survey.u[3] == -9999


def slope(x, y):
    return (x - 4e5) / 1e4 + 2 * (y - 5.2e6) / 1e4


def terrain(cell=250.0):
    ds = xr.Dataset(
        coords={"y": np.arange(5.215e6, 5.195e6, -cell), "x": np.arange(3.95e5, 4.15e5, cell)}
    )
    return ds.assign(dem=slope(ds.x, ds.y).transpose("y", "x"))


@pytest.mark.parametrize("kind", ["table", "netcdf", "geotiff", "km", "degrees"])
@pytest.mark.slow_after_first
def test_a_covariate_grid_reaches_the_sites_and_the_map(table, kind):
    to_metres = 1000 if kind == "km" else 1
    rows = table.assign(x=table.x / to_metres, y=table.y / to_metres)
    rows["u"] += 5 * slope(table.x, table.y)
    widget = opened(rows)
    page = widget._data_page
    if kind == "table":
        terrain().to_dataframe().sample(frac=1, random_state=0).to_csv(path := Path("dem.csv"))
    elif kind == "netcdf":
        terrain().rename(x="easting", y="northing").to_netcdf(path := Path("dem.nc"))
    else:
        pytest.importorskip("rioxarray")
        raster = terrain().dem.rio.write_crs("EPSG:32632").rio.write_nodata(np.nan)
        (raster if kind == "km" else raster.rio.reproject("EPSG:4326")).rio.to_raster("dem.tif")
        path = Path("dem.tif")
        page.system.label = "UTM 32N (32632)"
        page.unit.value = "km" if kind == "km" else None
        if kind == "degrees":
            widget = opened(rows.assign(**in_degrees(table)).drop(columns=["x", "y"]), "other.csv")
            page = widget._data_page
            raster.rio.to_raster("dem.tif")
    page._covariates_picked(path)
    np.testing.assert_allclose(widget.dataset.dem, slope(table.x, table.y), atol=0.1)
    assert "dem" not in widget._data.variables

    fit = workbench.quick_fit(widget, ["u"], ["dem"])
    assert fit.summary().estimate["mean[u,dem]"] == pytest.approx(5, abs=1.5)
    maps = workbench.run_code(widget)["maps"]
    np.testing.assert_allclose(
        maps.u.sortby(list(maps.u.dims)), workbench.shown(widget).raster.values
    )
    assert maps.u.ndim == 2 and maps.u.notnull().mean() > 0.9
    assert maps.u.sortby(list(maps.u.dims))[-3, -3] - maps.u.sortby(list(maps.u.dims))[2, 2] > 12


def in_degrees(table):
    transformer = pytest.importorskip("pyproj").Transformer.from_crs(32632, 4326, always_xy=True)
    return dict(zip(("lon", "lat"), transformer.transform(table.x, table.y), strict=True))


def test_covariates_that_cannot_be_aligned_are_refused(table):
    widget = opened(table)
    for name, grid, words in (
        ("far.nc", terrain().assign_coords(x=terrain().x + 1e6), "lies elsewhere"),
        (
            "deg.nc",
            terrain()
            .assign_coords(x=np.linspace(0, 9, 80), y=np.linspace(0, 9, 80))
            .rename(x="lon", y="lat"),
            "nothing says how",
        ),
    ):
        grid.to_netcdf(name)
        widget._data_page._covariates_picked(Path(name))
        assert words in widget.message and widget.region is None
    widget._data_page._covariates_picked(Path("survey.csv"))
    assert "not the cells of a grid" in widget.message
    widget._data_page._covariates_picked(None)
    assert widget.region is not None


def test_sites_beyond_the_covariate_grid_are_left_out_with_a_word(table):
    widget = opened(table)
    terrain().sel(x=slice(None, 4.07e5)).to_netcdf("dem.nc")
    widget._data_page._covariates_picked(Path("dem.nc"))
    fit = workbench.quick_fit(widget, ["u"], ["dem"])
    beyond = int((table.x > 4.07e5).sum())
    assert f"{beyond} value(s) were left out" in widget.message
    assert workbench.run_code(widget)["fit"].aic == pytest.approx(fit.aic)


@pytest.mark.parametrize("kind", ["corners", "geojson"])
def test_a_boundary_masks_the_map(table, kind):
    triangle = shapely.Polygon([(3.98e5, 5.198e6), (4.12e5, 5.198e6), (3.98e5, 5.212e6)])
    widget = opened(table)
    if kind == "corners":
        corners = pd.DataFrame(shapely.get_coordinates(triangle), columns=["x", "y"])
        corners.to_csv(path := Path("area.csv"), index=False)
    else:
        areas = pytest.importorskip("geopandas").GeoSeries([triangle], crs=32632)
        areas.to_crs(4326).to_file(path := Path("area.geojson"))
        widget._data_page._boundary_picked(path)
        assert "No site lies inside" in widget.message
        widget._data_page.system.label = "UTM 32N (32632)"
    widget._data_page._boundary_picked(path)
    assert not workbench.quick_fit(widget, ["u"]).mesh.closed
    maps = workbench.run_code(widget)["maps"]
    x, y = np.meshgrid(maps.x, maps.y)
    clear = shapely.distance(triangle.boundary, shapely.points(x, y)) > 1
    inside = shapely.contains_xy(triangle, x, y)
    np.testing.assert_array_equal(maps.u.notnull().values[clear], inside[clear])
    assert maps.x.min() < 3.981e5 and maps.y.max() > 5.2119e6


def test_a_transect_is_refused_in_words():
    line = reference.simulated(xspde.Model.from_matern("u", sd=1, range=0.3, nu=1.5, dim=1), 30)
    assert "not a surface" in line.spde.explore().fitting.message
