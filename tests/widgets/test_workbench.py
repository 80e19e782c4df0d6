"""From the form to fits, maps, checks and files."""

import ast
import asyncio
import inspect
import io
import re
from pathlib import Path

import ipywidgets
import numpy as np
import pandas as pd
import pytest
import reference
import workbench
import xarray as xr
from scipy import stats

import xspde
from xspde.accessor import SPDEAccessor
from xspde.common import memory
from xspde.common.messages import Argument, Code, Message, Phrase
from xspde.widgets import digits
from xspde.widgets.work import export, layers, options
from xspde.widgets.work.wording import in_words


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ds():
    return reference.simulated(n=50)


@pytest.fixture(scope="module")
def record():
    """Twelve stations on 24 days."""
    x, y = np.random.default_rng(0).random((2, 12))
    days = pd.date_range("2024-01-01", periods=24)
    network = xr.Dataset(coords={"x": ("station", x), "y": ("station", y), "date": days})
    model = xspde.Model.from_matern("u", sd=1, range=0.8, time_scale=4)
    return network.spde.simulate(model, time="date", seed=0)


def test_the_button_searches_and_explains(ds):
    skewed = np.exp(ds[["u"]])
    widget = skewed.spde.fit_widget()
    fit = widget.run()
    assert fit.selection is not None and "the model is of the log of u" in widget.message
    assert workbench.run_code(widget)["fit"].aic == pytest.approx(fit.aic)


def test_every_option_is_offered_or_needs_an_object():
    keywords = set(inspect.signature(SPDEAccessor.fit).parameters) - {"self", "variables"}
    on_the_data_page = {"time", "replicates", "boundary", "coords", "geometry"}
    objects = {"start", "fixed", "mesh", "client", "progress", "covariates"}
    objects |= {"support", "weights", "depth", "reference"}
    internals = {"alpha", "noise_alpha", "noise_kappa", "nugget_estimator", "submesh", "max_steps"}
    offered = {option.keyword for option in (*options.OF_A_VARIABLE, *options.OF_THE_MODEL)}
    assert offered == keywords - on_the_data_page - objects - internals


def test_each_choice_reaches_the_code_and_comes_back(record):
    widget = record.assign(v=record.u, w=record.u).spde.fit_widget()
    form, bench = workbench.page(widget, "model").form, widget._bench
    blank = bench.settings
    for keyword, menu in (form.menus | form.variable_menus["u"]).items():
        for position in range(1, len(menu.options)):
            menu.index = position
            settings = bench.settings
            call = ast.parse(widget.code).body[-1].value
            given = {argument.arg: ast.literal_eval(argument.value) for argument in call.keywords}
            assert given[keyword] == settings.keywords[keyword]
            bench.choose(blank)
            assert menu.index == 0
            bench.choose(settings)
            assert menu.index == position
        bench.choose(blank)


def test_a_variable_keeps_its_options_while_it_is_unticked(ds):
    widget = ds.spde.fit_widget()
    form = workbench.page(widget, "model").form
    form.variable_menus["v"]["family"].value = "Measurements with outliers"
    form.variables.boxes["v"].value = False
    assert "student_t" not in widget.code
    form.variables.boxes["v"].value = True
    assert form.variable_menus["v"]["family"].value == "Measurements with outliers"


def counts_with_effort(ds, rate):
    effort = np.random.default_rng(1).integers(1, 21, ds.u.shape) + 0 * ds.u
    counts = effort.copy(data=np.random.default_rng(0).poisson(effort * rate))
    widget = xr.Dataset({"n": counts, "hours": effort}).spde.fit_widget()
    workbench.choose(widget, variables=("n",))
    menus = workbench.page(widget, "model").form.variable_menus["n"]
    menus["family"].value, menus["exposure"].value = "Counts", "Column hours"
    workbench.quick_fit(widget)
    return widget, counts, effort


def test_counts_are_drawn_for_one_unit_of_their_effort(ds):
    widget, counts, effort = counts_with_effort(ds, 5 * np.exp(ds.u / 2))
    contents = workbench.shown(widget)
    np.testing.assert_allclose(contents.stations.values, counts / effort)
    assert contents.title == "n per unit of hours, prediction"
    (line,) = workbench.hover(widget, ds.x[0], ds.y[0], on_station=True)
    assert f"({counts[0].item():g} for hours {effort[0].item():g})" in line


def test_one_rate_everywhere_is_not_praised(ds):
    widget, counts, effort = counts_with_effort(ds, 5)
    (score,) = workbench.page(widget, "check").scores
    checks = widget.fit.cross_validate("site")
    assert score.verdict == (checks.n.verdict, "warning") and checks.n.verdict in widget.message
    np.testing.assert_allclose(score.rows.residual, (counts - checks.n) / effort)


def test_a_refusal_is_in_words_and_keeps_the_previous_fit(ds):
    widget = ds.spde.fit_widget()
    first = workbench.quick_fit(widget)
    menu = workbench.page(widget, "model").form.variable_menus["u"]["transform"]
    menu.value = "Logarithm"
    assert widget.run() is None and widget.fit is first
    assert "not positive" in widget.message and "previous fit" in widget.message
    assert "“Transform: Square root”" in widget.message and "=" not in widget.message
    menu.value = "Automatic"
    assert "not positive" not in widget.message
    workbench.choose(widget, variables=())
    assert widget.run() is None and "at least one variable" in widget.message


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            Message("They differ.", Phrase("Use ", Argument("season", 2), ".")),
            "They differ. Use “Seasons: Two waves”.",
        ),
        (
            Phrase("Try ", Argument("mean", "linear"), ", or ", Argument("nu", 7), "."),
            "Try “Trend: A slope across the map”, or “Smoothness”.",
        ),
        (
            Message("Pooled.", Phrase("Use ", Argument("replicates", "year"), ".")),
            "Pooled. Use 'year' as the “Time” with “The times: Are separate snapshots”.",
        ),
        (Message("Bad.", Code("Call ds.where."), "Or not."), "Bad. Or not."),
        (Message("Bad.", Phrase("Use ", Argument("seed", 1), "."), "Or not."), "Bad. Or not."),
        (Phrase(Code("autofit", "The search"), " ended."), "The search ended."),
        (
            Message("'nu=2 ds[0]' is constant.", "Drop 'a=b'."),
            "'nu=2 ds[0]' is constant. Drop 'a=b'.",
        ),
    ],
)
def test_messages_speak_of_controls(message, expected):
    assert in_words(message) == expected


@pytest.mark.slow
def test_changed_choices_mark_the_results_and_the_history_undoes_them(ds):
    widget = ds.spde.fit_widget()
    first = workbench.quick_fit(widget)
    menu = workbench.page(widget, "model").form.menus["nu"]
    for choice, is_stale in (("Smooth (2)", True), ("Automatic", False), ("Smooth (2)", True)):
        menu.value = choice
        assert ("have changed" in widget.message) == is_stale
    workbench.page(widget, "data").unit.value = "km"
    second = widget.run()
    assert "have changed" not in widget.message and second.model.nu[0] == 2
    for fit in (first, second):
        rmse = fit.cross_validate("site").rmse.sel(variable="u").item()
        assert f"<td>{rmse:.4g}</td>" in workbench.page(widget, "model")._scores.value

    workbench.page(widget, "model")._buttons.children[0].children[0].click()
    assert (
        widget.fit is first and menu.value == "Automatic" and "units" not in widget.dataset.x.attrs
    )
    assert "have changed" not in widget.message and "nu=" not in widget.code
    maps = workbench.run_code(widget)["maps"]
    np.testing.assert_allclose(workbench.shown(widget).raster.values, maps.u)


def test_repeated_fits_leave_the_number_of_widgets_flat(ds):
    widget = ds[["u"]].spde.fit_widget()
    counts = []
    for unit in ("m", "km", "m", "km"):
        workbench.page(widget, "data").unit.value = unit
        widget._steps.value = "2 Look"
        workbench.quick_fit(widget)
        for step in ("check", "model"):
            workbench.page(widget, step)
        widget._bench.forget(len(counts))
        counts.append(len(ipywidgets.widgets.widget._instances))
    assert counts[1] == counts[3]


def test_covariates_without_a_grid_give_maps_at_the_stations(ds):
    widget = ds.assign(rock=("site", ["a", "b"] * 25)).spde.fit_widget()
    fit = workbench.quick_fit(widget, covariates=["rock"])
    np.testing.assert_allclose(workbench.shown(widget).stations.values, fit.predict().u)
    assert "at the sites alone" in widget.message
    assert workbench.take(widget, "GeoTIFF") is None and "needs a grid" in widget.message


@pytest.mark.slow
@pytest.mark.parametrize("form", ["wide", "long", "snapshots"])
def test_the_sliders_show_the_maps_of_their_time_and_threshold(record, form, monkeypatch):
    monkeypatch.setattr(layers, "_MOST_TIMES_IN_A_BLOCK", 10)
    given = (
        record.to_dataframe().reset_index().sample(frac=0.9, random_state=0)
        if form == "long"
        else record
    )
    widget = given.spde.fit_widget()
    workbench.page(widget, "data").linked.value = form != "snapshots"
    fit = workbench.quick_fit(widget, ["u"])
    page = workbench.page(widget, "maps")
    page.mask.value = "Everywhere"
    grid = page._layers.target.at(range(1)).drop_dims("date")

    def expected(day, **more):
        return fit.predict(grid.assign_coords(date=record.date[day].values), **more)

    async def in_a_notebook():
        page.time.stepper.slider.value = 12
        page.layer.value = "Chance above"
        await page._latest._task
        while not page._ahead._task.done():
            await page._ahead._task
        # From here on, one move of either slider needs no computing.
        with monkeypatch.context() as frozen:
            frozen.setattr(fit, "predict", None)
            page.threshold.stepper.slider.value -= 3
            moved = page.stage.maps[0].contents, float(page.threshold.number.value)
            page.threshold.stepper.slider.value += 3
            page.time.stepper.slider.value = 21
            later = page.stage.maps[0].contents, float(page.threshold.number.value)
        return moved, later

    for day, (contents, threshold) in zip((12, 21), asyncio.run(in_a_notebook()), strict=True):
        assert contents.title == f"Chance of u above {threshold:g}, 2024-01-{day + 1}"
        maps = expected(day)
        chance = stats.norm.sf(threshold, maps.u, maps.u_sd)
        np.testing.assert_allclose(contents.raster.values, chance, atol=1e-6)

    page.layer.value = "Prediction"
    x, y = record.x[3].item(), record.y[3].item()
    workbench.click(widget, x, y, on_station=True)
    series = page.place.readout.records()["u"]
    at = fit.predict(record.isel(station=[3]), noise=True).squeeze()
    np.testing.assert_allclose(series.high, at.u + 1.959964 * at.u_sd, atol=1e-5)
    assert len(series.measured) > 12 and "interval of a measurement" in page.views()[1]._title
    expected_values = record.u.isel(station=3)[series.measured.step.to_numpy()]
    np.testing.assert_allclose(series.measured.value, expected_values)

    workbench.page(widget, "take").all_times.value = True
    maps = workbench.run_code(widget)["maps"]
    np.testing.assert_allclose(
        maps.u.isel(date=21), workbench.shown(widget).raster.values, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "value"), [("0,8", 0.8), (" −1.5", -1.5), ("0,125", 0.125), ("1,500", 2), ("ab", 2)]
)
def test_a_typed_threshold_is_read_as_meant_or_refused(ds, typed, value):
    widget = ds.spde.fit_widget()
    workbench.quick_fit(widget, ["u"])
    page = workbench.page(widget, "maps")
    page.layer.value = "Chance above"
    page.threshold.number.value = "2"
    page.threshold.number.value = typed
    assert workbench.shown(widget).title == f"Chance of u above {value}"
    assert ("not clear as a number" in page.threshold.notice.text) == (value == 2)


def test_each_variable_keeps_its_threshold(ds):
    widget = ds.spde.fit_widget()
    for name, typed in (("u", "0.123"), ("v", "0.456")):
        workbench.quick_fit(widget, [name])
        page = workbench.page(widget, "maps")
        page.layer.value = "Chance above"
        page.threshold.number.value = typed
    widget._bench.return_to(1)
    assert workbench.shown(widget).title == "Chance of u above 0.123"


def test_a_click_in_a_ring_picks_its_site_and_the_zoom_stays_on_it(ds):
    x, y = ds.x.values[0], ds.y.values[0]
    cluster = ds.isel(site=[0] * 4).assign_coords(
        x=("site", x + np.array([1, -1, 0, 0]) * 1e-3),
        y=("site", y + np.array([0, 0, 1, -1]) * 1e-3),
    )
    cluster["u"] = cluster.u + np.array([0.01, -0.02, 0.03, -0.01])
    data = xr.concat([ds, cluster], "site")
    data["u"][0] += 60
    widget = data.spde.fit_widget()
    workbench.choose(widget, of_the_model={"screen": True})
    workbench.quick_fit(widget, ["u"])
    (view,) = workbench.page(widget, "maps").views()
    rows, columns = view._probes.color.shape
    west, east, south, north = view._viewport.box
    column, row = (x - west) / (east - west) * columns, (north - y) / (north - south) * rows
    pointer = view._at_probe({"columnNum": int(column), "rowNum": int(row)})
    assert pointer == (x, y, True)

    workbench.click(widget, *pointer)
    for _ in range(6):
        view._viewport._zoom(0.5)
    west, east, south, north = view._viewport.box
    assert west < x < east and south < y < north
    workbench.page(widget, "check").views()
    assert "include 1 value that the fit set aside" in widget.message


def test_further_dimensions_are_named_in_the_title(ds):
    members = xr.concat([ds[["u"]] * k for k in (1, 2, -1, 3)], "member")
    members = members.coarsen(member=2).construct(member=("run", "depth"))
    widget = members.spde.fit_widget()
    workbench.quick_fit(widget)
    workbench.page(widget, "maps").time.stepper.slider.value = 1
    contents = workbench.shown(widget)
    assert contents.title == "u, prediction, run 1, depth 0"
    np.testing.assert_allclose(contents.stations.values, -ds.u)


def test_the_pointer_reads_every_map_and_zoom_moves_them_all(ds):
    widget = ds.spde.fit_widget()
    fit = workbench.quick_fit(widget)
    maps = workbench.run_code(widget)["maps"].sel(x=0.501, y=0.501, method="nearest")
    for line, name in zip(workbench.hover(widget, 0.501, 0.501), fit.variables, strict=True):
        value, sd, x, y = map(float, re.findall(r"-?[\d.]+", line))
        np.testing.assert_allclose([value, sd], [maps[name], maps[f"{name}_sd"]], atol=0.051 * sd)
        np.testing.assert_allclose([x, y], [maps.x, maps.y], atol=1e-4)
    atlas = widget._page.stage.atlas
    whole = atlas.viewport.box
    atlas.viewport._zoom(0.5)
    for view in atlas.maps:
        scale = view._image.scales["x"]
        assert scale.max - scale.min == pytest.approx((whole.east - whole.west) / 2)


@pytest.mark.parametrize("covariates", [[], ["height"], ["wind"]])
@pytest.mark.slow_after_first
def test_pointing_and_clicking_give_a_stations_own_prediction(record, covariates):
    rng = np.random.default_rng(0)
    site_effect = xr.DataArray(3 * rng.normal(size=12), dims="station")
    whole = record.assign(u=record.u + site_effect, height=record.x**2, wind=record.u.roll(date=5))
    rows = whole.to_dataframe().reset_index()
    missed = (rows.station == 3) & (rows.date == "2024-01-06")
    widget = rows[~missed].drop(columns="station").spde.fit_widget()
    fit = workbench.quick_fit(widget, ["u"], covariates)
    expected = fit.predict(whole.isel(station=[3])).squeeze()
    page = workbench.page(widget, "maps")
    workbench.click(widget, record.x[3], record.y[3], on_station=True)
    for day in (4, 5):
        page.time.stepper.slider.value = day
        (line,) = workbench.hover(widget, record.x[3], record.y[3], on_station=True)
        clicked = workbench.text_of(page.place._sentences)
        assert f"2024-01-0{day + 1}" in line and line.split(" at ")[1] in clicked
        assert ("measured" in line) == ("Measured" in clicked) == (day == 4)
        if covariates == ["wind"] and day == 5:
            assert "No prediction" in line and "a covariate is not known" in clicked
        else:
            said = digits.with_sd(expected.u[day].item(), expected.u_sd[day].item())
            assert line.startswith(said) and f"u is {said}" in clicked
    if not covariates:  # on the day that it missed, it is still there to be clicked
        stations = workbench.shown(widget).stations
        assert np.isnan(stations.values[stations.east == record.x[3].item()]).tolist() == [True]


def test_a_place_outside_the_map_has_no_value(ds):
    widget = ds.isel(site=(ds.x + ds.y < 1.1).values).spde.fit_widget()
    workbench.quick_fit(widget, ["u"])
    page = workbench.page(widget, "maps")
    for place, has_value in (((0.3, 0.3), True), ((0.85, 0.85), False), ((5, 5), False)):
        workbench.click(widget, *place)
        assert ("95% interval" in page.place._sentences.value) == has_value
        assert ("No prediction" not in workbench.hover(widget, *place)[0]) == has_value


def test_a_map_under_a_transform_averages_the_measurements(ds):
    noise = np.random.default_rng(0).normal(0, 0.7, ds.u.shape)
    widget = np.exp(ds[["u"]] + noise).spde.fit_widget()
    workbench.choose(widget, of_a_variable={("transform", "u"): "log"})
    fit = workbench.quick_fit(widget)
    contents, names = workbench.shown(widget), workbench.run_code(widget)
    expected = fit.predict(names["target"], noise=True, mask="sampled").u
    np.testing.assert_allclose(contents.raster.values, expected, rtol=1e-6)
    assert "under the mean" in " ".join(fit.notes) and "under the mean" not in widget.message
    values = contents.stations.values
    assert contents.limits.low <= values.min() and values.max() <= contents.limits.high


def test_an_outlier_is_ringed_and_dropped_from_the_map(ds):
    wrong = ds[["u"]].copy(deep=True)
    wrong.u[7] += 9
    widget = wrong.spde.fit_widget()
    workbench.quick_fit(widget)
    assert np.flatnonzero(workbench.shown(widget).stations.rings).tolist() == [7]
    workbench.click(widget, ds.x[7], ds.y[7], on_station=True)
    workbench.drops(widget)[1].click()
    assert "You have dropped u" in widget.message
    assert workbench.quick_fit(widget).outliers().empty and widget.fit.dataset.u.count() == 49


@pytest.mark.parametrize(
    ("value", "sd", "words"),
    [
        (35.1234, 0.0041, "35.1234 ± 0.0041"),
        (18.52, 6.81, "18.5 ± 6.8"),
        (2912.3, 1534, "2,900 ± 1,500"),
        (0.003, 12, "0.003 ± 12"),
        (1.23456e-9, 2.1e-11, "1.235e-09 ± 2.1e-11"),
        (4.25, 0, "4.25 ± 0"),
    ],
)
def test_digits_follow_the_sd(value, sd, words):
    assert digits.with_sd(value, sd) == words


def test_chances_are_in_percent():
    words = [digits.chance(chance) for chance in (9.67e-7, 0.004, 0.372, 0.9951, 1)]
    assert words == ["under 0.1%", "0.4%", "37%", "99.5%", "over 99.9%"]


def test_the_check_leaves_out_whole_sites_unless_told(ds):
    widget = ds.spde.fit_widget()
    fit = workbench.quick_fit(widget)
    page = workbench.page(widget, "check")
    for folds, words in (("site", "Whole sites were left out"), ("loo", "flatters the map")):
        page.folds.value = folds
        checks = fit.cross_validate(folds)
        assert words in widget.message and f"cross_validate({folds!r})" in widget.code
        assert checks.v.verdict in widget.message
        np.testing.assert_allclose(page.views()[1].contents.stations.values, ds.v - checks.v)


def test_a_prediction_below_a_detection_limit_is_no_error(ds):
    rows = ds.to_dataframe().assign(u=lambda t: t.u.map("{:.3f}".format).mask(t.u < 0, "<0"))
    widget = rows.spde.fit_widget()
    workbench.quick_fit(widget, ["u"])
    rows = workbench.page(widget, "check").scores[0].rows[ds.u.values < 0]
    np.testing.assert_allclose(rows.residual, -np.maximum(rows.predicted, 0))


def assert_the_code_writes_the_files(widget):
    workbench.run_code(widget)
    for parcel in widget._bench.parcels.values():
        for file, content in parcel.files.items():
            assert Path(file).parent == Path()
            if file.endswith(".nc"):  # HDF5 does not repeat its bytes
                Path("made.nc").write_bytes(content)
                xr.testing.assert_equal(xr.load_dataset(file), xr.load_dataset("made.nc"))
            else:
                assert Path(file).read_bytes() == content


@pytest.mark.parametrize("name", ["Cd (mg/kg)", "=1+1", "../x\n"])
@pytest.mark.slow_after_first
def test_any_name_can_be_taken_away(ds, name):
    rioxarray = pytest.importorskip("rioxarray")
    given = ds[["u"]].rename(u=name)
    widget = given.spde.fit_widget()
    workbench.quick_fit(widget)
    page = workbench.page(widget, "take")
    page.cell.value = next(size for size, _ in page.cell.options if size.startswith("0.05:"))
    parcels = {kind: workbench.take(widget, kind) for kind in export.FORMATS}
    assert_the_code_writes_the_files(widget)
    expected = workbench.run_code(widget)["maps"][name]
    np.testing.assert_allclose(np.diff(expected.x), 0.05)
    with rioxarray.open_rasterio(next(iter(parcels["GeoTIFF"].files))) as raster:
        np.testing.assert_allclose(raster.values[0, ::-1], expected)
    assert "no coordinate system" in widget.message
    with xr.open_dataset("maps.nc") as stored:
        np.testing.assert_allclose(next(iter(stored.values())), expected)

    rows = pd.read_csv("maps.csv")
    assert not any(column.startswith("=") for column in rows)
    np.testing.assert_allclose(rows.iloc[:, 2], expected.to_series().dropna(), rtol=1e-6)
    page.cell.index += 1
    assert not any(links.value for links in page._links.values()) and "to_csv" not in widget.code


def test_rasters_carry_their_dates_and_keep_to_the_globe(record):
    rioxarray = pytest.importorskip("rioxarray")
    lon = (173 + 14 * record.x + 180) % 360 - 180
    pacific = record.assign_coords(lon=lon, lat=-20 + 8 * record.y).drop_vars(["x", "y"])
    widget = pacific.isel(date=slice(3)).spde.fit_widget()
    workbench.quick_fit(widget)
    assert "lon -175.0" in workbench.hover(widget, 185, -16)[0]
    assert "u_2024-01-01_part1.tif" in workbench.take(widget, "GeoTIFF").files
    widget._page.all_times.value = True
    files = workbench.take(widget, "GeoTIFF").files
    rows = pd.read_csv(io.BytesIO(workbench.take(widget, "CSV").files["maps.csv"]))
    assert rows.lon.min() < -179 and 179 < rows.lon.max() < 180
    assert_the_code_writes_the_files(widget)
    maps, columns = workbench.run_code(widget)["maps"], 0
    for part in (1, 2):
        name = f"u_2024-01-01_to_2024-01-03_part{part}.tif"
        with rioxarray.open_rasterio(name) as raster:
            assert name in files and abs(raster.x).max() < 180
            assert raster.long_name == tuple(f"2024-01-0{day} 00:00:00" for day in (1, 2, 3))
            same = maps.u.sel(lon=raster.x % 360, lat=raster.y, method="nearest", tolerance=1e-6)
            np.testing.assert_allclose(raster, same.transpose("date", "y", "x"))
            columns += raster.sizes["x"]
    assert columns == maps.sizes["lon"]


def test_files_too_large_for_the_memory_are_refused_first(record, monkeypatch):
    widget = record.spde.fit_widget()
    fit = workbench.quick_fit(widget)
    page = workbench.page(widget, "take")
    page.all_times.value, page.cell.index = True, len(page.cell.options) - 1
    monkeypatch.setattr(memory, "available", lambda _: 1e9)
    monkeypatch.setattr(fit, "predict", None)
    assert workbench.take(widget, "NetCDF") is None
    assert "GB of memory" in widget.message and "larger cells, or one time" in widget.message
    page.all_times.value = False
    assert "memory" not in widget.message


def test_files_too_large_for_a_link_go_to_a_folder(ds, monkeypatch):
    monkeypatch.setattr(export, "_MOST_LINKED_BYTES", 100)
    widget = ds.spde.fit_widget()
    fit = workbench.quick_fit(widget)
    workbench.take(widget, "The fit")
    assert "folder downloads" in widget.message
    assert xspde.open_fit("downloads/fit.nc").aic == pytest.approx(fit.aic)


def test_sliders_leave_the_fit_and_say_so(ds):
    explorer = ds.spde.explore()
    fit = workbench.quick_fit(explorer.fitting)
    explorer.model = xspde.Model.from_matern(["u", "v"], sd=1, range=0.3)
    assert explorer.fit is fit and "was edited" in explorer._banner.text
    explorer._back.click()
    assert explorer.model == explorer.simulation.model == fit.model
    assert explorer.covariance.fit is fit and "model of fit 1" in explorer._banner.text
