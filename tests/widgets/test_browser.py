"""The widgets in JupyterLab."""

import io

import drawn
import lab as jupyter
import numpy as np
import pytest
import reference
from PIL import Image

import xspde
from xspde.widgets.region import Region

pytestmark = [
    pytest.mark.skipif(not jupyter.chromium(), reason="chromium is not on PATH"),
    pytest.mark.xdist_group("browser"),
]
GRID = """import numpy as np, xarray as xr, xspde
axes = {"northing": np.linspace(4.23e6, 4.2e6, 30), "easting": np.linspace(5e5, 5.5e5, 50)}
ds = xr.Dataset(coords=axes)
north, east = (ds.northing - 4.2e6) / 3e4, (ds.easting - 5e5) / 5e4
ds["<b>x</b>"] = (2 * north + east).where((north > 0.3) | (east > 0.3))
ds.spde.explore()"""
SURFACE = 'import xspde\nxspde.datasets.load("surface").spde.explore()'


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with jupyter.running(tmp_path_factory.mktemp("lab")) as running:
        yield running


@pytest.fixture(autouse=True)
def no_console_errors(lab):
    lab.errors.clear()
    yield
    assert lab.errors == []


def image(page):
    return page.locator(".xspde:not(.lm-mod-hidden) .xspde-map image").first


def pixels(page):
    return np.array(
        Image.open(io.BytesIO(page.screenshot(clip=image(page).bounding_box()))).convert("RGB"), int
    )


def eventually(page, condition):
    for _ in range(300):
        if image(page).count() and (image(page).bounding_box() or {}).get("width") and condition():
            return
        page.wait_for_timeout(200)
    pytest.fail("The page did not change as expected.")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def checkbox(page, name, *, covariate=False):
    """A name comes first among the variables, and again among the covariates."""
    cells = page.locator(
        f".widget-hbox:has(> .widget-html [title={name}]) > .widget-checkbox input"
    )
    return cells.last if covariate else cells.first


def upload(page, path):
    with page.expect_file_chooser() as chooser:
        page.get_by_text("Upload stations").click()
    chooser.value.set_files(path)


def test_maps_sliders_and_clicks(lab):
    page = lab.open(GRID)
    eventually(page, lambda: pixels(page).std() > 20)
    shown = pixels(page)
    assert shown.shape[1] / shown.shape[0] == pytest.approx(5 / 3, rel=0.03)
    assert shown[8, -8, 1] > shown[8, 8, 1] > shown[-8, -8, 1]  # north-east, north-west, south-east
    assert (shown[-8, 8] == 255).all()  # the page shows through the hole
    assert page.locator(".xspde-map").first.inner_text().startswith("<b>x</b>")

    page.get_by_role("tab", name="Simulation").click()
    eventually(page, lambda: pixels(page)[-8, 8].min() < 250)
    before = pixels(page)
    page.locator(".xspde-range .noUi-handle").first.focus()
    for _ in range(40):
        page.keyboard.press("ArrowLeft")
    eventually(page, lambda: np.abs(pixels(page) - before).mean() > 3)

    def peak():
        red = np.argwhere(np.abs(pixels(page) - [103, 0, 31]).sum(axis=2) < 150)
        return red.mean(axis=0) / pixels(page).shape[:2] if len(red) else np.zeros(2)

    page.get_by_role("tab", name="Cross-covariance").click()
    eventually(page, lambda: np.allclose(peak(), 0.5, atol=0.06))
    box = image(page).bounding_box()
    page.mouse.click(box["x"] + 0.8 * box["width"], box["y"] + 0.25 * box["height"])
    eventually(page, lambda: np.allclose(peak(), [0.25, 0.8], atol=0.06))
    assert page.evaluate(
        "[...document.querySelectorAll('.xspde:not(.lm-mod-hidden), .xspde:not(.lm-mod-hidden) "
        ".widget-box')].every(box => box.scrollWidth <= box.clientWidth + 2)"
    )
    page.close()


def test_stop_upload_fit_and_download(lab):
    page = lab.open(
        "import numpy as np, xarray as xr, xspde\n"
        "x, y = np.random.default_rng(0).random((2, 40_000))\n"
        "ds = xr.Dataset({'u': ('s', np.sin(40 * x) + y), 'v': ('s', np.cos(40 * y) * x)},"
        " {'x': ('s', x), 'y': ('s', y)})\nds.spde.explore()"
    )
    button(page, "Fit").click()
    page.get_by_text("Fitting… step").wait_for()
    button(page, "Stop").click()
    page.get_by_text("Stopped.").wait_for()
    assert button(page, "Mean").count() == 0

    table = reference.simulated(n=60).to_dataframe().rename(columns={"u": "zinc"})
    table.to_csv(lab.folder / "mine.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    upload(page, lab.folder / "mine.csv")
    page.get_by_text("Read 60 rows from mine.csv").wait_for()
    button(page, "Fit").click()
    page.get_by_text("zinc, mean").wait_for()
    eventually(page, lambda: pixels(page).std() > 20)
    assert page.get_by_text("range[zinc]").is_visible()

    page.get_by_text("Download results").click()
    with page.expect_download() as download:
        page.get_by_text("parameters.csv").click()
    assert "range[zinc]" in download.value.path().read_text("utf-8-sig")

    # The browser's rounding of the sliders must not replace the fitted model.
    page.get_by_role("tab", name="Simulation").click()
    page.wait_for_timeout(1000)
    assert "from_matern" not in page.locator(".xspde:not(.lm-mod-hidden) pre").text_content()
    page.close()


def test_dots_and_images_follow_the_view_and_the_variables(lab):
    ds = xspde.datasets.load("surface")
    maps = ds.spde.fit(["temperature", "dew_point"]).predict(Region(ds).grid)
    page = lab.open(SURFACE)
    drawn.expect_map(page, "dew_point [", dots=ds.dew_point)
    button(page, "Fit").click()
    drawn.expect_map(page, "dew_point, mean", dots=ds.dew_point, image=maps.dew_point)

    checkbox(page, "dew_point").uncheck()
    checkbox(page, "pressure").check()
    for _ in range(3):  # bqplot's faults depend on when the kernel's messages arrive
        button(page, "Data").click()
        drawn.expect_map(page, "pressure [", dots=ds.pressure)
        button(page, "Mean").click()
        drawn.expect_map(page, "dew_point, mean", dots=ds.dew_point, image=maps.dew_point)
        button(page, "Sd").click()
        drawn.expect_map(page, "dew_point, sd", sites=ds.dew_point, image=maps.dew_point_sd)
    page.close()


def test_dots_and_charts_follow_a_new_fit_and_an_upload(lab):
    ds = xspde.datasets.load("surface")
    page = lab.open(SURFACE)
    checkbox(page, "elevation", covariate=True).check()
    button(page, "Fit").click()
    fit = ds.spde.fit(["temperature", "dew_point"], mean=["elevation"])
    maps = fit.predict()
    drawn.expect_map(page, "temperature, mean", dots=maps.temperature)
    for _ in range(3):
        button(page, "Sd").click()
        drawn.expect_map(page, "temperature, sd", dots=maps.temperature_sd)
        button(page, "Mean").click()
        drawn.expect_map(page, "temperature, mean", dots=maps.temperature)

    checkbox(page, "dew_point").uncheck()
    checkbox(page, "pressure").check()
    button(page, "Fit").click()
    fit = ds.spde.fit(["temperature", "pressure"], mean=["elevation"])
    drawn.expect_map(page, "pressure, mean", dots=fit.predict().pressure)
    button(page, "Validation").click()
    checked = ds.pressure.notnull() & ds.elevation.notnull()
    predicted = fit.cross_validate().pressure
    drawn.expect_points(page, "pressure: RMSE", predicted[checked], ds.pressure[checked])

    few = ds.isel(station=slice(100))
    few.to_dataframe().to_csv(lab.folder / "few.csv")
    upload(page, lab.folder / "few.csv")
    drawn.expect_map(page, "dew_point", dots=few.dew_point)
    page.close()


def test_reused_charts_follow_the_kind_of_curve(lab):
    ds = xspde.datasets.load("surface")
    options = {"sd": 5, "range": 1000}
    page = lab.open(
        f"import xspde\nmodel = xspde.Model.from_matern('temperature', **{options})\n"
        "xspde.datasets.load('surface').spde.covariance_widget(model)"
    )
    data = ds.spde.variogram("temperature", max_distance=1500, max_pairs=300_000).squeeze()
    for kind in ("variogram", "correlation", "covariance", "correlation"):
        button(page, "Spectrum").click()
        button(page, kind.capitalize()).click()
        curve = xspde.Model.from_matern("temperature", **options).covariance(
            np.linspace(0, 1500, 120), geometry="sphere"
        )
        y = curve.values.ravel()
        y = {"variogram": y[0] - y, "correlation": y / y[0], "covariance": y}[kind]
        drawn.expect_points(page, "temperature", data.distance, data[kind], (curve.distance, y))
    page.close()
