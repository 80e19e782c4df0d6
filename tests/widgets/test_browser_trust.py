"""In JupyterLab, no slip loses work, and each number on the screen is the library's."""

import drawn
import mouse
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from conftest import ROOT
from lab import EMPTY, LAPTOP, MARKS

import xspde
from xspde.common import collected_warnings
from xspde.widgets import digits

rioxarray = pytest.importorskip("rioxarray")
pytestmark = MARKS
XY = ("x", "y")


@pytest.fixture
def survey():
    rows = reference.simulated(n=50).to_dataframe().reset_index(drop=True).drop(columns="v")
    return rows.assign(x=1.5e5 + 1e4 * rows.x, y=4.2e5 + 1e4 * rows.y).round(3)


def as_stations(rows):
    return rows.rename_axis("station").to_xarray().set_coords(XY)


def give(page, rows, path):
    rows.to_csv(path, index=False)
    mouse.upload(page, "data", path)
    mouse.see(page, f"{len(rows):,} rows")


def fit_without_a_search(page):
    mouse.press(page, "3 Model")
    page.locator(mouse.PANEL).get_by_text("Advanced", exact=True).click()
    page.get_by_text("Let the data choose").click()
    mouse.press(page, "Fit")
    mouse.see(page, "One model was fitted")


def run_the_code(page, folder, monkeypatch):
    """As a fresh kernel in the notebook's folder would."""
    monkeypatch.chdir(folder)
    names = {}
    with collected_warnings():
        exec(mouse.copied_code(page), names)
    return names


def test_slips_and_other_data_lose_no_fit(lab, survey, tmp_path, monkeypatch):
    page = lab.open(EMPTY)
    give(page, survey, tmp_path / "first.csv")
    fit_without_a_search(page)
    mouse.press(page, "6 Take away")
    table = pd.read_csv(mouse.download(page, "CSV", "maps.csv", tmp_path))
    maps = run_the_code(page, lab.folder, monkeypatch)["maps"]
    pd.testing.assert_frame_equal(pd.read_csv("maps.csv"), table)

    mouse.press(page, "1 Data")
    for code in ("289922", "RD New New"):
        mouse.write(page, "or its EPSG code", code)
        page.locator(f"{mouse.PANEL} .xspde-error", has_text=code).wait_for()
    mouse.write(page, "or its EPSG code", "28992")
    mouse.see(page, "about longitude 5.")
    assert not page.locator(f"{mouse.PANEL} .xspde-error").count()

    (tmp_path / "large.csv").write_bytes(b"x,y,u\n" + b"1,2,3\n" * 2_500_000)
    (tmp_path / "broken.nc").write_bytes(b"none")
    mouse.upload(page, "data", tmp_path / "large.csv")
    mouse.see(page, "at most 10 MB")
    mouse.upload(page, "data", tmp_path / "broken.nc")
    mouse.see_no(page, "at most 10 MB")
    mouse.see(page, "first.csv is still in use")
    give(page, survey[:30].assign(u=-survey.u), tmp_path / "second.csv")
    mouse.see(page, "Other data have come since first.csv gave fit 1")

    mouse.press(page, "Fit")
    mouse.see(page, "Fit 2, of second.csv")
    mouse.press(page, "3 Model")
    mouse.press(page, "Return to fit 1")
    mouse.press(page, "4 Maps")
    drawn.expect_map(page, "u, prediction", dots=as_stations(survey).u, image=maps.u, axes=XY)
    mouse.see(page, "Fit 1, of first.csv")
    mouse.see_no(page, "Press “Fit” again")


def test_a_record_reads_the_same_by_pointer_click_and_raster_on_a_laptop(lab, tmp_path):
    rng = np.random.default_rng(0)
    days = pd.date_range("2005-02-01", periods=24)
    lon, lat = 176 + 8 * rng.random(14), -20 + 6 * rng.random(14)  # across the date line
    sites = xr.Dataset(coords={"lon": ("site", (lon + 180) % 360 - 180), "lat": ("site", lat)})
    model = xspde.Model.from_matern("u", sd=0.3, range=600, time_scale=4)
    ds = sites.assign_coords(time=days).spde.simulate(model, time="time", seed=1)
    ds["u"] = 35 + ds.u + rng.normal(0, 0.05, ds.u.shape)
    rows = ds.to_dataframe().reset_index()[["time", "lon", "lat", "u"]].round({"u": 3})
    is_missed = (rows.lat == lat[3]) & (rows.time == days[1])
    rows = rows[~is_missed].reset_index(drop=True)

    page = lab.open(EMPTY, **LAPTOP)
    give(page, rows.assign(time=rows.time.dt.strftime("%Y%m%d")), tmp_path / "record.csv")
    mouse.see(page, "24 times from 2005-02-01 to 2005-02-24")
    fit_without_a_search(page)
    with collected_warnings():
        fit = rows.spde.fit("u", time="time")
    expected = fit.predict(sites.isel(site=[3]).assign_coords(time=days[:2])).squeeze()

    for step, day in enumerate(["2005-02-01", "2005-02-02"]):
        title = f"u, prediction, {day}"
        mouse.see(page, title)
        place = drawn.on_screen(page, title, lon[3], lat[3])
        said = digits.with_sd(expected.u[step].item(), expected.u_sd[step].item())
        page.mouse.move(place[0] + 30, place[1])
        page.mouse.move(*place)
        readout = page.locator(".xspde-readout", has_text=said).filter(has_text=day)
        assert ("measured" in readout.inner_text()) == (step == 0)
        assert mouse.is_in_view(readout)
        page.mouse.click(*place)
        answer = page.locator(".xspde-place", has_text=said).filter(has_text=day)
        answer.wait_for()
        parts = [page.locator(f"{mouse.PANEL} .xspde-{part}").first for part in ("map", "status")]
        assert [mouse.is_in_view(part) for part in (answer, *parts)] == [True] * 3
        mouse.press(page, "Later")

    (_, bottom), (right, _) = drawn.read(page, "u, prediction, 2005-02-03")["image"]["corners"]
    page.mouse.click(right - 4, bottom - 4)
    mouse.see(page, "u has no prediction, because the place lies outside the map")
    mouse.see_no(page, "with a 95% interval")

    mouse.press(page, "6 Take away")
    mouse.press(page, "GeoTIFF")
    links = page.locator(f"{mouse.PANEL} a[download]")
    links.first.wait_for()
    name = links.first.inner_text()
    assert "2005-02-03" in name
    with rioxarray.open_rasterio(mouse.download(page, "GeoTIFF", name, tmp_path)) as raster:
        assert "2005-02-03" in raster.attrs["long_name"] and abs(raster.x).max() <= 180


def test_a_default_map_spans_its_measurements_in_the_dark_theme(lab, tmp_path, monkeypatch):
    rows = pd.read_csv(ROOT / "notebooks/data/meuse.csv")[["x", "y", "zinc"]]
    page = lab.open(EMPTY, theme="dark")
    give(page, rows, tmp_path / "zinc.csv")
    mouse.press(page, "Fit")
    mouse.see(page, "the model is of the log of zinc")
    mouse.press(page, "6 Take away")
    maps = run_the_code(page, lab.folder, monkeypatch)["maps"]
    brightest = maps.zinc.isel(maps.zinc.argmax(...))
    assert np.hypot(rows.x - brightest.x.item(), rows.y - brightest.y.item()).min() < 120  # metres

    mouse.press(page, "4 Maps")
    drawn.expect_map(
        page, "zinc, prediction", dots=as_stations(rows).zinc, image=maps.zinc, axes=XY
    )
    seen = drawn.read(page, "zinc, prediction")
    shades = drawn.colours(seen, rows.zinc.to_numpy(), "viridis")
    assert np.unique(shades, axis=0, return_counts=True)[1].max() < 10

    # The darkest dot has a light edge, and so shows on the page and on the map.
    lowest = rows.loc[rows.zinc.idxmin()]
    x, y = drawn.on_screen(page, "zinc, prediction", lowest.x, lowest.y)
    around = drawn.screenshot(page, {"x": x - 7, "y": y - 7, "width": 14, "height": 14})
    assert around.min(axis=2).max() > 130
    assert drawn.screenshot(page, page.locator(mouse.PANEL).bounding_box()).mean() < 80


def test_limits_are_named_and_a_click_drops_a_wild_value(lab, survey, tmp_path):
    survey["u"] = (survey.u - survey.u.min() + 0.2).round(2)
    wild = survey.u.idxmax()
    cells = survey.u.mask(survey.index == wild, 40).astype(str).mask(survey.u < 0.8, "<0.8")
    page = lab.open(EMPTY)
    give(page, survey.assign(u=cells), tmp_path / "lab.csv")
    mouse.press(page, "2 Look")
    mouse.see(page, "▼ under a limit")
    page.mouse.click(*drawn.on_screen(page, "u", survey.x[wild], survey.y[wild]))
    mouse.press(page, "Drop u 40")
    ds = as_stations(survey.drop(wild).assign(u=survey.u.clip(0.8)))
    drawn.expect_map(page, "u", dots=ds.u, axes=XY)
    mouse.press(page, "3 Model")
    mouse.see(page, "The fit allows for that.")


def test_one_rate_everywhere_gets_the_librarys_verdict(lab, survey, tmp_path, monkeypatch):
    rng = np.random.default_rng(1)
    hours = rng.integers(1, 21, len(survey))
    page = lab.open(EMPTY)
    give(page, survey.assign(u=rng.poisson(5 * hours), hours=hours), tmp_path / "counts.csv")
    mouse.press(page, "3 Model")
    mouse.tick(page, "variables", "hours", False)
    page.locator(mouse.PANEL).get_by_text("Advanced", exact=True).click()
    mouse.choose(page, "Effort", "Column hours")
    mouse.press(page, "Fit")
    mouse.see(page, "per unit of hours")
    mouse.press(page, "6 Take away")
    checks = run_the_code(page, lab.folder, monkeypatch)["checks"]
    assert checks.skill.item() < 0.1

    mouse.press(page, "5 Check")
    page.locator(f"{mouse.PANEL} .xspde-warning", has_text=checks.attrs["verdict"]).wait_for()
    mouse.see(page, "better than a flat rate per unit of hours")
