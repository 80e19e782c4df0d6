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
from xspde.widgets.data import copies, files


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


def assert_code_gives_the_data(widget):
    names = {}
    exec(str(widget._bench.data.script), names)
    xr.testing.assert_identical(names["ds"], widget.dataset)


def test_an_upload_is_kept_where_the_code_finds_it_and_overwrites_nothing(table):
    widget = xr.Dataset().spde.fit_widget()
    for count, folder in ((40, "uploads"), (30, "uploads-2"), (40, "uploads")):
        workbench.upload(
            workbench.page(widget, "data")._file, a_csv=table[:count].to_csv().encode()
        )
        assert f"'{folder}/a.csv'" in widget.code and widget.dataset.sizes["station"] == count
        assert_code_gives_the_data(widget)
    Path("b.csv").write_bytes(b"x")
    assert files.keep_upload({"b.csv": b"x"}, files.DATA) == Path("b.csv")
    assert files.keep_upload({"../..\\c.csv": b"x"}, files.DATA) == Path("uploads/c.csv")


@pytest.mark.parametrize("bad", [{"a_csv": b""}, {"a_pdf": b"%PDF"}, {"a_nc": b"none"}])
@pytest.mark.slow_after_first
def test_a_refused_upload_changes_nothing(table, bad):
    widget = opened(table)
    workbench.page(widget, "data").unit.value = "m"
    fit, ds = workbench.quick_fit(widget), widget.dataset
    page = workbench.page(widget, "data")
    workbench.upload(page._file, **bad)
    assert widget.fit is fit and widget.dataset is ds and not widget._bench.is_stale
    assert "survey.csv is still in use" in widget.message and "Unexpected" not in widget.message
    page._undo.click()
    assert page.unit.value == "m" and "still in use" not in widget.message


def test_fits_survive_other_data_with_their_own(table):
    widget = opened(table)
    workbench.page(widget, "data").unit.value = "m"
    first, maps = workbench.quick_fit(widget, ["u"]), workbench.shown(widget).raster.values
    other = table[:30].rename(columns={"u": "zinc"}).to_csv(index=False)
    workbench.upload(workbench.page(widget, "data")._file, other_csv=other.encode())
    assert widget.fit is first and "zinc" in widget.dataset
    assert "Other data have come since survey.csv gave fit 1" in widget.message
    np.testing.assert_array_equal(workbench.shown(widget).raster.values, maps)
    assert "survey.csv" in widget.code and "Fit 1, of survey.csv" in widget._status.value

    workbench.quick_fit(widget, ["zinc"])
    workbench.page(widget, "model")._buttons.children[0].children[0].click()
    assert widget.fit is first and widget.dataset.x.units == "m" and "Other" not in widget.message
    assert len(widget._bench.history) == 2


def test_a_new_version_of_a_file_keeps_the_choices(table):
    widget = opened(table)
    page = workbench.page(widget, "data")
    page.unit.value = "m"
    workbench.upload(page._file, survey_csv=table[:30].to_csv(index=False).encode())
    assert widget.dataset.x.units == "m" and widget.dataset.sizes["station"] == 30


@pytest.mark.parametrize("typed", ["289922", "no such system"])
def test_a_wrong_code_stays_to_be_corrected(table, typed):
    pytest.importorskip("pyproj")
    widget = opened(table)
    page = workbench.page(widget, "data")
    page._epsg.value = typed
    assert typed in page._epsg.value and page._details.layout.display is None
    assert "xspde-error" in page.notice.value and page.east.options[1:]
    assert widget._bench.data.region.crs is None
    page._epsg.value = "32632"
    assert "xspde-good" in page.notice.value and "UTM zone 32N" in widget.message


@pytest.mark.parametrize("blank", [False, True])
def test_digits_are_read_as_dates_unless_told(table, blank):
    days = [20050227, 20050228, 20050301]
    rows = pd.concat([table.assign(YYYYMMDD=day) for day in days], ignore_index=True)
    widget = opened(
        rows.assign(YYYYMMDD=rows.YYYYMMDD.astype("Int64").mask(blank & (rows.index == 5)))
    )
    page = workbench.page(widget, "data")
    assert widget._bench.data.times.labels == ["2005-02-27", "2005-02-28", "2005-03-01"]
    assert_code_gives_the_data(widget)
    page.digits.value = False
    assert "<td>20050227</td>" in page._preview.value


@pytest.mark.parametrize(
    ("names", "place", "is_sure"),
    [
        (("x", "y"), (0, 0), True),
        (("x", "y"), (-9999, -9999), True),
        (("x", "y"), (4.05e5, -9999), True),
        (("x", "y"), (4.05e6, 5.205e6), False),
        (("lon", "lat"), (0, 0), True),
        (("lon", "lat"), (-40.5, 52.05), False),
    ],
)
def test_a_stray_site_is_found_and_dropped(table, names, place, is_sure):
    if names[0] == "lon":
        table = table.assign(x=table.x / 1e4, y=table.y / 1e5)
    assert not opened(
        table.rename(columns=dict(zip("xy", names, strict=True)))
    )._bench.data.findings
    table.loc[7, ["x", "y"]] = place
    widget = opened(table.rename(columns=dict(zip("xy", names, strict=True))))
    assert bool(widget._bench.data.unmended) == is_sure
    (box,) = workbench.page(widget, "data")._findings.children
    box.value = True
    np.testing.assert_array_equal(widget.dataset.u, table.u.drop(7))
    assert_code_gives_the_data(widget)


@pytest.mark.parametrize("form", ["long", "wide", "grid"])
def test_a_click_drops_one_value_or_a_whole_site(table, form):
    days = pd.date_range("2020-01-01", periods=3)
    if form == "grid":
        ds = terrain(2500.0).rename(dem="u").expand_dims(date=days)
        x, y = ds.x[2].item(), ds.y[3].item()
    else:
        ds = table.to_xarray().set_coords(["x", "y"])[["u"]].expand_dims(date=days)
        x, y = table.x[4], table.y[4]
    given = ds.to_dataframe().reset_index().drop(columns="index") if form == "long" else ds
    widget = given.spde.fit_widget()
    page = workbench.page(widget, "look")
    page.time.stepper.slider.value = 1
    workbench.click(widget, x, y, on_station=form != "grid")

    def missing():
        assert_code_gives_the_data(widget)
        return ds.u.size - int(widget.dataset.u.count())

    workbench.drops(widget)[1].click()
    lost = widget.dataset.u.isnull()
    assert missing() == 1 and lost.where(widget.dataset.date == days[1]).sum() == 1
    workbench.click(widget, x, y, on_station=form != "grid")
    workbench.drops(widget)[0].click()
    assert missing() == 3 and not workbench.drops(widget)
    workbench.page(widget, "data")._findings.children[-1].value = False
    assert missing() == 1


def test_limits_are_marked_and_named(table):
    rows = table.assign(u=(table.u + 5).map("{:.2f}".format).str.replace(".", ","))
    rows.loc[:4, "u"] = "<0,5"
    widget = opened(rows[["x", "y", "u"]], sep=";", decimal=",")
    (view,) = workbench.page(widget, "look").views()
    assert view.contents.stations.sides.sum() == 5 and "under a limit" in view._bar.value
    assert workbench.hover(widget, table.x[0], table.y[0], True)[0].startswith("<0.5 at")
    workbench.page(widget, "model")
    assert "5 upper limit(s)" in widget.message
    workbench.quick_fit(widget)
    assert workbench.shown(widget).stations.sides.sum() == 5


def test_a_blank_class_leaves_its_row_out(table):
    rows = table.assign(rock=["clay", "sand"] * 20)
    rows.loc[3, "rock"] = None
    widget = opened(rows)
    fit = workbench.quick_fit(widget, ["u"], ["rock"])
    assert fit.dataset.u.count() == 39 and "leaves out 1 value without rock" in widget.message
    assert workbench.run_code(widget)["fit"].aic == pytest.approx(fit.aic)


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
    assert widget._bench.data.region is None and "Mend the sure faults" in widget.message
    workbench.page(widget, "data")._mend_sure_faults()
    pd.testing.assert_frame_equal(widget.dataset.to_dataframe().reset_index(drop=True), clean)
    assert_code_gives_the_data(widget)

    unticked = [box for box in workbench.page(widget, "data")._findings.children if not box.value]
    assert [box.description[:15] for box in unticked] == ["'t' has 1 value", "1 row(s) have t"]
    unticked[1].value = True
    assert widget.dataset.sizes["station"] == 59
    assert_code_gives_the_data(widget)


def test_metres_named_as_degrees_are_not_dropped_by_that_click(table):
    widget = opened(table.rename(columns={"x": "lon", "y": "lat"}))
    assert widget._bench.data.region is None and not widget._bench.data.unmended
    workbench.page(widget, "data").system.label = "Flat, in no known system"
    assert widget._bench.data.region.names == ("lon", "lat") and "geometry='plane'" in widget.code


@pytest.mark.parametrize(
    ("lon", "lat"),
    [(600, 50), (-400, 50), (750, 50), (751, 50), (-751, 50), (5, 90.000005), (5, 90.001)],
)
def test_a_position_is_impossible_exactly_where_the_library_refuses_it(lon, lat):
    ds = reference.simulated(n=30).rename(x="lon", y="lat").copy(deep=True)
    ds.lon[0], ds.lat[0] = lon, lat
    data = ds.spde.fit_widget()._bench.data
    assert ("impossible" in [finding.kind for finding in data.findings]) == (data.error is not None)


def test_the_pickers_name_coordinates_their_unit_and_missing_codes(table):
    rows = table.rename(columns={"x": "Rechts", "y": "Hoch"}).astype({"v": object})
    rows.loc[0, "u"], rows.loc[1, "v"] = -7, "lost"
    widget = opened(rows)
    page = workbench.page(widget, "data")
    assert (
        widget._bench.data.region is None
        and "Rechts" in page._preview.value
        and "=" not in widget.message
    )
    page.east.value, page.north.value = "Rechts", "Hoch"
    page.unit.value = "m"
    page.codes.value = "-7; lost"
    ds = widget.dataset
    assert np.isnan([ds.u[0], ds.v[1]]).all() and ds.Rechts.units == "m"
    assert widget._bench.data.variables == ["u", "v"]
    assert_code_gives_the_data(widget)
    assert workbench.quick_fit(widget).model.length_unit == "m"


def test_codes_for_missing_apply_to_a_given_dataset(table):
    table.loc[0, "u"] = -7
    widget = table.to_xarray().spde.fit_widget()
    workbench.page(widget, "data").codes.value = "−7,0"
    np.testing.assert_array_equal(widget.dataset.u, table.u.mask(table.u == -7))
    assert_code_gives_the_data(widget)


def test_other_coordinates_and_codes_are_not_ticked_at_first(table):
    rows = table.rename(columns={"x": "Xloc", "y": "Yloc"}).assign(elev=1.5 * table.u)
    rows = rows.assign(long=table.x / 1e5, lat=table.y / 1e5)
    widget = opened(rows[["Xloc", "Yloc", "long", "lat", "elev", "u", "v"]])
    assert widget._bench.settings.variables == ("u", "v")


def test_an_ambiguous_file_is_read_by_its_menus():
    rows = [f"{k};{k * k % 7};0{1 + day}/02/2020;1,{250 + k}" for k in range(6) for day in range(3)]
    Path("a.csv").write_text("\n".join(["x;y;date;u", *rows]))
    widget = workbench.with_file(Path("a.csv"))
    assert "“Decimal mark: Comma" in widget.message and "=" not in widget.message
    workbench.page(widget, "data")._reading["decimal"].value = ","
    assert "“Dates: The day comes first” or “Dates: The month comes first”" in widget.message
    workbench.page(widget, "data")._reading["dayfirst"].value = True
    assert widget._bench.data.times.labels == ["2020-02-01", "2020-02-02", "2020-02-03"]
    assert widget.dataset.u[0] == 1.25
    assert_code_gives_the_data(widget)


def test_a_workbooks_sheets_are_offered(table):
    with pd.ExcelWriter("a.xlsx") as writer:
        table.to_excel(writer, sheet_name="old", index=False)
        table[:20].to_excel(writer, sheet_name="new", index=False)
    widget = workbench.with_file(Path("a.xlsx"))
    workbench.page(widget, "data")._reading["sheet"].value = "new"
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
    monkeypatch.setattr(copies, "get_ipython", Shell)
    widget = survey.spde.fit_widget()
    assert widget._steps.value == "1 Data"
    workbench.page(widget, "data")._mend_sure_faults()
    assert_code_gives_the_data(widget)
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
    page = workbench.page(widget, "data")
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
            page = workbench.page(widget, "data")
            raster.rio.to_raster("dem.tif")
    page._covariates_picked(path)
    np.testing.assert_allclose(widget.dataset.dem, slope(table.x, table.y), atol=0.1)
    assert "dem" not in widget._bench.data.variables

    fit = workbench.quick_fit(widget, ["u"])  # adding the grid has ticked it
    assert fit.summary().estimate["mean[u,dem]"] == pytest.approx(5, abs=1.5)
    workbench.page(widget, "maps").mask.value = "Everywhere"
    maps = workbench.run_code(widget)["maps"]
    np.testing.assert_allclose(
        maps.u.sortby(list(maps.u.dims)), workbench.shown(widget).raster.values
    )
    assert maps.u.ndim == 2 and maps.u.notnull().mean() > 0.9
    assert maps.u.sortby(list(maps.u.dims))[-3, -3] - maps.u.sortby(list(maps.u.dims))[2, 2] > 12


@pytest.mark.parametrize(("factor", "used"), [(1, "dem"), (1000, "dem_grid")])
def test_a_fit_uses_the_covariate_that_it_is_mapped_with(table, factor, used):
    height = slope(table.x, table.y)
    widget = opened(table.assign(u=table.u + 5 * height, dem=factor * height))
    workbench.choose(widget, covariates=("dem",))
    terrain().assign(twice=2 * terrain().dem).to_netcdf("dem.nc")
    workbench.page(widget, "data")._covariates_picked(Path("dem.nc"))
    assert widget._bench.settings.covariates == (used,)
    assert ("differs from the data's" in widget.message) == (factor != 1)
    assert_code_gives_the_data(widget)
    workbench.quick_fit(widget, ["u"])
    raster = workbench.shown(widget).raster
    mapped = [raster.at(x, y)[0] for x, y in zip(table.x, table.y, strict=True)]
    assert np.std(mapped - widget.dataset.u) < 0.3 * np.std(widget.dataset.u)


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
        workbench.page(widget, "data")._covariates_picked(Path(name))
        assert words in widget.message and widget._bench.data.covariates is None
    workbench.page(widget, "data")._covariates_picked(Path("survey.csv"))
    assert "not the cells of a grid" in widget.message
    workbench.page(widget, "data")._covariates_picked(None)
    assert widget._bench.attempt is None and "still in use" not in widget.message


def test_sites_beyond_the_covariate_grid_are_left_out_with_a_word(table):
    widget = opened(table)
    terrain().sel(x=slice(None, 4.07e5)).to_netcdf("dem.nc")
    workbench.page(widget, "data")._covariates_picked(Path("dem.nc"))
    fit = workbench.quick_fit(widget, ["u"], ["dem"])
    beyond = int((table.x > 4.07e5).sum())
    assert f"leaves out {beyond} values without dem" in widget.message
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
        workbench.page(widget, "data")._boundary_picked(path)
        assert "No site lies inside" in widget.message
        workbench.page(widget, "data").system.label = "UTM 32N (32632)"
    workbench.page(widget, "data")._boundary_picked(path)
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
