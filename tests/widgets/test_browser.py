"""The widgets in JupyterLab."""

import drawn
import mouse
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from conftest import ROOT
from lab import EMPTY, MARKS

import xspde
from xspde.common import collected_warnings
from xspde.widgets import digits

rioxarray = pytest.importorskip("rioxarray")
pytestmark = MARKS
GRID = """import numpy as np, xarray as xr, xspde
axes = {"northing": np.linspace(4.23e6, 4.2e6, 30), "easting": np.linspace(5e5, 5.5e5, 50)}
ds = xr.Dataset(coords=axes)
north, east = (ds.northing - 4.2e6) / 3e4, (ds.easting - 5e5) / 5e4
ds["<b>x</b>"] = (2 * north + east).where((north > 0.3) | (east > 0.3))
ds.spde.explore()"""
DATA = ROOT / "notebooks/data"


def image(page):
    return page.locator(".xspde:not(.lm-mod-hidden) .xspde-map image").first


def pixels(page):
    return drawn.screenshot(page, image(page).bounding_box())


def eventually(page, condition):
    for _ in range(300):
        if image(page).count() and (image(page).bounding_box() or {}).get("width") and condition():
            return
        page.wait_for_timeout(200)
    pytest.fail("The page did not change as expected.")


def test_maps_sliders_and_clicks(lab):
    page = lab.open(GRID)
    eventually(page, lambda: pixels(page).std() > 20)
    shown = pixels(page)
    assert shown.shape[1] / shown.shape[0] == pytest.approx(5 / 3, rel=0.03)
    assert shown[8, -8, 1] > shown[8, 8, 1] > shown[-8, -8, 1]  # north-east, north-west, south-east
    assert (shown[-8, 8] == 255).all()  # the page shows through the hole
    assert page.locator(".xspde-map").first.inner_text().startswith("<b>x</b>")

    page.get_by_role("tab", name="Simulation").click()
    mouse.see(page, "a draw with mean 0")
    eventually(page, lambda: pixels(page)[-8, 8].min() < 250)

    def draw():
        return drawn.pixels_of(drawn.read(page, "a draw with mean 0")["image"]).astype(int)

    before = draw()
    page.locator(".xspde-range .noUi-handle").first.focus()
    for _ in range(40):
        page.keyboard.press("ArrowLeft")
    eventually(page, lambda: np.abs(draw() - before).mean() > 3)

    def peak():
        red = np.argwhere(np.abs(pixels(page) - [103, 0, 31]).sum(axis=2) < 150)
        return red.mean(axis=0) / pixels(page).shape[:2] if len(red) else np.zeros(2)

    page.get_by_role("tab", name="Cross-covariance").click()
    eventually(page, lambda: np.allclose(peak(), 0.5, atol=0.06))
    box = image(page).bounding_box()
    page.mouse.click(box["x"] + 0.8 * box["width"], box["y"] + 0.25 * box["height"])
    eventually(page, lambda: np.allclose(peak(), [0.25, 0.8], atol=0.06))
    assert mouse.cut_off(page) == []


def test_stop_and_then_another_file(lab):
    page = lab.open(
        "import numpy as np, xarray as xr, xspde\n"
        "x, y = np.random.default_rng(0).random((2, 40_000))\n"
        "ds = xr.Dataset({'u': ('s', np.sin(40 * x) + y), 'v': ('s', np.cos(40 * y) * x)},"
        " {'x': ('s', x), 'y': ('s', y)})\nds.spde.explore()"
    )
    mouse.press(page, "Fit")
    mouse.see(page, "Fitting… step")
    mouse.press(page, "Stop")
    mouse.see(page, "Stopped.")

    table = reference.simulated(n=60).to_dataframe().drop(columns="v")
    table.to_csv(lab.folder / "mine.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    mouse.press(page, "1 Data")
    mouse.upload(page, "data", lab.folder / "mine.csv")
    mouse.see(page, "60 rows")
    mouse.press(page, "Fit")
    mouse.see(page, "u, prediction")


def write_dirty_reports(path, clean):
    """With the faults of a raw archive: blanks, copies, a slipped digit, and codes for no value."""
    rows = clean.rename(columns={"temperature": "T", "dew_point": "TD", "pressure": "PSL"})
    rows = rows.assign(TD=rows.TD.fillna(9999), PSL=rows.PSL.mask(rows.index == 3, 0))
    unplaced = rows.head(30).assign(lon=np.nan, lat=np.nan)
    pd.concat([rows, unplaced, rows.tail(25), rows.head(1).assign(lon=-790.2)]).to_csv(
        path, index=False
    )


def test_a_dirty_file_becomes_a_map(lab, tmp_path, monkeypatch):
    surface = xspde.datasets.load("surface").isel(station=slice(0, None, 7))
    columns = ["lon", "lat", "temperature", "dew_point", "pressure"]
    clean = surface.to_dataframe()[columns].reset_index(drop=True).astype(float).round(3)
    clean.loc[[5, 9], "dew_point"] = np.nan
    write_dirty_reports(tmp_path / "reports.csv", clean)
    ds = clean.rename_axis("station").to_xarray().set_coords(["lon", "lat"])

    page = lab.open(EMPTY)
    mouse.upload(page, "data", tmp_path / "reports.csv")
    mouse.see(page, "such as -790.2")
    assert mouse.button(page, "Fit").is_disabled()
    assert "ds[" not in page.locator(f"{mouse.PANEL} .xspde-error").inner_text()
    mouse.press(page, "Mend the sure faults")
    mouse.see(page, f"{len(clean)} rows")

    mouse.press(page, "2 Look")
    drawn.expect_map(page, "TD", dots=ds.dew_point)
    mouse.tick(page, "variables", "T", False)
    mouse.press(page, "Fit")
    mouse.see(page, "The search compared")
    mouse.choose(page, "Show", "Within 500 km of a site")

    mouse.press(page, "6 Take away")
    with rioxarray.open_rasterio(mouse.download(page, "GeoTIFF", "TD.tif", tmp_path)) as file:
        raster = file.load().squeeze()
    # The upload came from another folder, and the code runs in the notebook's.
    monkeypatch.chdir(lab.folder)
    names = {}
    with collected_warnings():
        exec(mouse.copied_code(page), names)
    fit, maps = names["fit"], names["maps"]
    np.testing.assert_array_equal(fit.dataset.TD, ds.dew_point)
    assert raster.rio.crs == "EPSG:4326" and 0.1 < maps.TD.isnull().mean() < 0.6
    np.testing.assert_allclose(raster.values[::-1], maps.TD, atol=1e-3)
    np.testing.assert_allclose(raster.y[::-1], maps.lat)

    # Each view must replace the colours of the last, whenever the kernel's messages arrive.
    mouse.press(page, "4 Maps")
    for _ in range(2):
        mouse.press(page, "Uncertainty")
        drawn.expect_map(page, "TD, sd", sites=ds.dew_point, image=maps.TD_sd)
        mouse.press(page, "Prediction")
        drawn.expect_map(page, "TD, prediction", dots=ds.dew_point, image=maps.TD)
    path, origin = drawn.read(page, "TD, prediction")["lines"][-1]
    coast = np.reshape(drawn.numbers(path), (-1, 2)) + origin
    for place, is_by_the_sea in (((-80.13, 25.79), True), ((-98, 38), False)):  # Miami, Kansas
        nearest = np.hypot(*(coast - drawn.on_screen(page, "TD, prediction", *place)).T).min()
        assert (nearest < 4) == is_by_the_sea

    mouse.press(page, "5 Check")
    mouse.see(page, "Whole sites were left out")
    predicted = names["checks"].TD.values
    drawn.expect_map(page, "TD: measured − predicted", dots=ds.dew_point - predicted)
    known = ds.dew_point.notnull().values
    drawn.expect_points(page, "TD: each value against", predicted[known], ds.dew_point[known])
    assert mouse.cut_off(page) == []


def test_a_soil_survey_becomes_a_risk_map(lab, tmp_path):
    page = lab.open(EMPTY, width=1000, height=1700)
    mouse.upload(page, "data", DATA / "meuse.csv")
    mouse.see(page, "in no known coordinate system")
    mouse.choose(page, "Coordinate system", "Netherlands, RD New (28992)")
    mouse.see(page, "about longitude 5.74 and latitude 50.97")
    mouse.upload(page, "a covariate grid", DATA / "meuse_grid.csv")
    mouse.see(page, "The covariate grid has")
    mouse.upload(page, "a boundary", DATA / "meuse_area.csv")
    mouse.see(page, "It is a coast")
    assert mouse.cut_off(page) == []

    ds = xspde.read_stations(DATA / "meuse.csv").set_coords(["x", "y"])
    mouse.press(page, "2 Look")
    mouse.tick(page, "variables", "zinc")
    mouse.tick(page, "variables", "copper", False)
    mouse.press(page, "Scatter")
    drawn.expect_points(page, "cadmium and zinc: correlation 0.92", ds.cadmium, ds.zinc)
    mouse.press(page, "Variograms")
    cross = ds.spde.variogram(["cadmium", "zinc"])["variogram"][:, 0, 1]
    drawn.expect_points(page, "Cross variogram", cross.distance, cross)

    mouse.press(page, "3 Model")
    mouse.tick(page, "variables", "cadmium", False)
    assert page.locator(".xspde-covariates").get_by_label("dist", exact=True).is_checked()
    mouse.press(page, "Fit")
    mouse.see(page, "the model is of the log of zinc")
    mouse.press(page, "Chance above")
    mouse.see(page, "Chance of zinc above 650")
    mouse.slide(page, "threshold", 0.8)
    mouse.see_no(page, "Chance of zinc above 650")
    limit = page.locator(f"{mouse.PANEL} .xspde-limit input")
    limit.fill("500")
    limit.press("Enter")
    mouse.see(page, "Chance of zinc above 500")

    mouse.press(page, "6 Take away")
    fit = xspde.open_fit(mouse.download(page, "The fit", "fit.nc", tmp_path))
    # The grid's flooding classes differ from those that were noted at the sites.
    cells = pd.read_csv(DATA / "meuse_grid.csv").rename(columns={"ffreq": "ffreq_grid"})
    maps = fit.predict(cells, noise=None, exceed={"zinc": 500}, quantiles=[0.025, 0.975])
    maps = maps.set_index(index=["y", "x"]).unstack().sortby(["y", "x"])
    path = mouse.download(page, "GeoTIFF", "zinc_exceedance_500.tif", tmp_path)
    with rioxarray.open_rasterio(path) as raster:
        assert raster.rio.crs.to_epsg() == 28992 and raster.rio.resolution() == (40, -40)
        np.testing.assert_allclose(raster.values[0, ::-1], maps.zinc_exceedance, atol=0.005)
    mouse.choose(page, "Cell size", "100 m: 32 × 42")
    with xr.open_dataset(mouse.download(page, "NetCDF", "maps.nc", tmp_path)) as coarse:
        assert set(np.diff(coarse.x)) == {100} and 0.3 < coarse.zinc.notnull().mean() < 0.5

    mouse.press(page, "4 Maps")
    axes = ("x", "y")
    drawn.expect_map(page, "Chance of", sites=ds.zinc, image=maps.zinc_exceedance, axes=axes)
    mouse.press(page, "Prediction")
    drawn.expect_map(page, "zinc, prediction", dots=ds.zinc, image=maps.zinc, axes=axes)
    assert mouse.cut_off(page) == []

    # Zoomed in, the pointer still reads the place that the axes say.
    mouse.press(page, "Pan")
    before = drawn.on_screen(page, "zinc, prediction", 179_700, 331_300)
    mouse.drag(page, before, 60, -40)
    moved = np.add(before, (60, -40))
    drawn.expect(
        page,
        "zinc, prediction",
        lambda seen: drawn.assert_places(seen, [moved], [179_700], [331_300]),
    )
    mouse.press(page, "+")
    mouse.press(page, "Read values")
    drawn.expect_map(page, "zinc, prediction", dots=ds.zinc, image=maps.zinc, axes=axes)
    place = maps.sel(x=179_700, y=331_300)
    page.mouse.click(*drawn.on_screen(page, "zinc, prediction", place.x, place.y))
    sd = place.zinc_sd.item()
    low, high = (digits.known_to(end, sd) for end in place.zinc_quantile.values)
    mouse.see(page, "At x 179")
    mouse.see(
        page, f"{digits.with_sd(place.zinc.item(), sd)}, with a 95% interval from {low} to {high}"
    )


def test_a_long_table_becomes_maps_through_time(lab, tmp_path):
    rows = pd.read_csv(DATA / "hourly_reports.csv", parse_dates=["time"])
    rows = rows[rows.station.isin(rows.station.unique()[::6])].drop(columns="dew_point")
    rows.to_csv(tmp_path / "record.csv", index=False, date_format="%d/%m/%Y %H:%M")

    page = lab.open(EMPTY, width=1600, height=1700)
    mouse.upload(page, "data", tmp_path / "record.csv")
    mouse.see(page, "24 times from 1995-03-18 00:00 to 1995-03-18 23:00")
    mouse.press(page, "3 Model")
    page.locator(mouse.PANEL).get_by_text("Advanced").click()
    page.get_by_text("Let the data choose").click()
    mouse.press(page, "Fit")
    mouse.see(page, "temperature, prediction, 1995-03-18 00:00")
    mouse.slide(page, "time", 14 / 23)
    mouse.see(page, "temperature, prediction, 1995-03-18 14:00")
    mouse.press(page, "Later")
    mouse.see(page, "temperature, prediction, 1995-03-18 15:00")

    mouse.press(page, "6 Take away")
    mouse.choose(page, "Times", "All 24")
    maps = xr.load_dataset(mouse.download(page, "NetCDF", "maps.nc", tmp_path))
    with collected_warnings():
        fit = rows.spde.fit("temperature", time="time")
    expected = fit.predict(maps.coords.to_dataset(), mask="sampled")
    assert maps.sizes["time"] == 24
    np.testing.assert_allclose(maps.temperature, expected.temperature, atol=1e-3)

    mouse.press(page, "4 Maps")
    network = rows.dropna().groupby("station")[["lon", "lat"]].first()
    now = rows[rows.time == "1995-03-18 15:00"].set_index("station").temperature
    now = network.join(now).to_xarray().set_coords(["lon", "lat"]).temperature
    title = "temperature, prediction, 1995-03-18 15:00"
    drawn.expect_map(page, title, dots=now, image=expected.temperature.isel(time=15), has_idle=True)

    station = now.dropna("station").isel(station=2)
    page.mouse.click(*drawn.on_screen(page, title, station.lon, station.lat))
    visits = rows[rows.station == station.station.item()].dropna()
    place = xr.Dataset(coords={"lon": [station.lon], "lat": [station.lat], "time": maps.time})
    series = fit.predict(place, noise=True).temperature.squeeze()

    def check(seen):
        # The time's axis has dates for labels, so the points are held against the curve.
        path, origin = seen["lines"][-1]
        curve = np.reshape(drawn.numbers(path), (-1, 2)) + origin
        labels, heights = np.array(
            [(drawn.numbers(text)[0], y) for text, _, y in seen["axes"][1]]
        ).T
        to_screen = np.polynomial.Polynomial.fit(labels, heights, 1)
        points = np.array(seen["places"])
        np.testing.assert_allclose(curve[:, 1], to_screen(series.values), atol=1)
        np.testing.assert_allclose(points[:, 1], to_screen(visits.temperature.values), atol=1)
        np.testing.assert_allclose(points[:, 0], curve[visits.time.dt.hour, 0], atol=1)
        assert len(seen["axes"][0]) > 1
        for label, across, _ in seen["axes"][0]:
            np.testing.assert_allclose(across, curve[pd.Timestamp(label).hour, 0], atol=1)

    drawn.expect(page, "with the 95% interval of a measurement", check)
    assert mouse.cut_off(page) == []


def test_reused_charts_follow_the_kind_of_curve(lab):
    ds = xspde.datasets.load("surface")
    options = {"sd": 5, "range": 1000}
    page = lab.open(
        f"import xspde\nmodel = xspde.Model.from_matern('temperature', **{options})\n"
        "xspde.datasets.load('surface').spde.covariance_widget(model)"
    )
    data = ds.spde.variogram("temperature", max_distance=1500, max_pairs=300_000).squeeze()
    for kind in ("variogram", "correlation", "covariance", "correlation"):
        mouse.press(page, "Spectrum")
        mouse.press(page, kind.capitalize())
        curve = xspde.Model.from_matern("temperature", **options).covariance(
            np.linspace(0, 1500, 120), geometry="sphere"
        )
        y = curve.values.ravel()
        y = {"variogram": y[0] - y, "correlation": y / y[0], "covariance": y}[kind]
        drawn.expect_points(page, "temperature", data.distance, data[kind], (curve.distance, y))


def test_a_series_of_whole_days_has_dates_on_its_axis(lab):
    page = lab.open(
        "import ipywidgets, numpy as np\n"
        "from xspde.widgets.blocks.charts import ChartView, Plot, Series\n"
        "chart, line = ChartView(400, 200), Series(np.arange(60), np.arange(60))\n"
        "chart.show(Plot('t', ('', ''), line, x_ticks={0.5: 'noon', 31.0: 'February'}))\n"
        "ipywidgets.VBox([chart]).add_class('xspde')"
    )
    mouse.see(page, "February")
    assert page.locator(".axis .tick text").all_text_contents()[:2] == ["noon", "February"]
