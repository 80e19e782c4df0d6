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
from xspde.widgets.blocks.colours import colour_limits
from xspde.widgets.blocks.maps import Pointer
from xspde.widgets.pages import take
from xspde.widgets.work import layers, options
from xspde.widgets.work.scores import Score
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
    assert workbench.run_code(widget, ds=skewed)["fit"].aic == pytest.approx(fit.aic)


def test_every_option_is_offered_or_needs_an_object():
    keywords = set(inspect.signature(SPDEAccessor.fit).parameters) - {"self", "variables"}
    on_the_data_page = {"time", "replicates", "boundary", "coords", "geometry"}
    objects = {"start", "fixed", "mesh", "client", "progress"}
    internals = {"alpha", "noise_alpha", "noise_kappa", "nugget_estimator", "submesh", "max_steps"}
    assert set(options.BY_KEYWORD) == keywords - on_the_data_page - objects - internals


def test_each_choice_reaches_the_code_and_comes_back(record):
    widget = record.assign(v=record.u, w=record.u).spde.fit_widget()
    form = widget._form
    for keyword in options.BY_KEYWORD:
        for position in range(1, len(options.BY_KEYWORD[keyword].choices) + 2):
            menu = form.menus.get(keyword) or form.variable_menus["u"][keyword]
            if position < len(menu.options):
                menu.index = position
                settings = form.settings
                call = ast.parse(widget.code).body[-1].value
                given = {own.arg: ast.literal_eval(own.value) for own in call.keywords}
                assert given[keyword] == settings.keywords[keyword]
                form.use(widget._data, None)
                assert form.settings.keywords == {}
                form.use(widget._data, settings)
                assert form.settings == settings


def test_counts_are_drawn_for_one_unit_of_their_effort(ds):
    effort = xr.DataArray(np.tile([10.0, 100.0], 25), dims="site")
    counts = ds.u.copy(data=np.random.default_rng(0).poisson(effort * np.exp(ds.u / 2)))
    widget = xr.Dataset({"n": counts, "hours": effort}).spde.fit_widget()
    widget._form.variables.value = ["n"]
    menus = widget._form.variable_menus["n"]
    menus["family"].value, menus["exposure"].value = "Counts", "Column hours"
    workbench.quick_fit(widget)
    np.testing.assert_allclose(workbench.shown(widget).stations.values, counts / effort)


def test_a_refusal_is_in_words_and_keeps_the_previous_fit(ds):
    widget = ds.spde.fit_widget()
    first = workbench.quick_fit(widget)
    widget._form.variable_menus["u"]["transform"].value = "Logarithm"
    assert widget.run() is None and widget.fit is first
    assert "not positive" in widget.message and "previous fit" in widget.message
    assert "“Transform: Square root”" in widget.message and "=" not in widget.message
    widget._form.variables.value = []
    assert widget.run() is None and "at least one variable" in widget.message


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("They differ. Pass season=2.", "They differ. Choose “Seasons: Two waves”."),
        (
            "Too far. Try mean='linear', or nu=7.",
            "Too far. Try “Trend: A slope across the map”, or “Smoothness”.",
        ),
        ("Pooled. Pass replicates='year'.", "Pooled. Choose 'year' as the “Time”."),
        ("'u' has 2. Set them to NaN with ds['u'].where(...). Or not.", "'u' has 2. Or not."),
        ("It is wrong, so mend it with ds.rio.write_crs('a').", "It is wrong, so mend it."),
        ("'nu=2 ds[0] a=b' is constant. Drop 'a=b'.", "'nu=2 ds[0] a=b' is constant. Drop 'a=b'."),
        ("fit.csv lies elsewhere than table.csv.", "fit.csv lies elsewhere than table.csv."),
    ],
)
def test_messages_speak_of_controls(message, expected):
    assert in_words(message) == expected


def test_no_message_of_the_library_still_asks_for_python():
    def spelt(node):
        if isinstance(node, ast.JoinedStr):
            return "".join(map(spelt, node.values))
        return str(node.value) if isinstance(node, ast.Constant) else "'u'"

    messages = [
        spelt(node.args[0])
        for folder in ("io/tables", "inputs", "fitting", "estimation", "common")
        for path in (Path(xspde.__file__).parent / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and node.args
        if re.fullmatch(r"warn|Note|\w+Error", getattr(node.func, "id", ""))
    ]
    assert len(messages) > 100
    assert [own for own in map(in_words, messages) if re.search(r"\w=|\bds[.\[]\w|\(\)", own)] == []


@pytest.mark.slow
def test_changed_choices_mark_the_results_and_the_history_undoes_them(ds):
    widget = ds.spde.fit_widget()
    first = workbench.quick_fit(widget)
    menu = widget._form.menus["nu"]
    for choice, is_stale in (("Smooth (2)", True), ("Automatic", False), ("Smooth (2)", True)):
        menu.value = choice
        assert ("have changed" in widget.message) == is_stale
    widget._data_page.unit.value = "km"
    second = widget.run()
    assert "have changed" not in widget.message and second.model.nu[0] == 2
    for fit in (first, second):
        rmse = fit.cross_validate("site").rmse.sel(variable="u").item()
        assert f"<td>{rmse:.4g}</td>" in widget._model_page._scores.value

    widget._model_page._buttons.children[0].click()
    assert (
        widget.fit is first and menu.value == "Automatic" and "units" not in widget.dataset.x.attrs
    )
    assert "have changed" not in widget.message and "nu=" not in widget.code
    maps = workbench.run_code(widget, ds=ds)["maps"]
    np.testing.assert_allclose(workbench.shown(widget).raster.values, maps.u)


def test_repeated_fits_leave_the_number_of_widgets_flat(ds):
    widget = ds[["u"]].spde.fit_widget()
    counts = []
    for unit in ("m", "km", "m", "km"):
        widget._data_page.unit.value = unit
        widget._steps.value = "2 Look"
        workbench.quick_fit(widget)
        widget._history.clear()
        counts.append(len(ipywidgets.widgets.widget._instances))
    assert counts[1] == counts[3]


def test_covariates_without_a_grid_give_maps_at_the_stations(ds):
    widget = ds.assign(rock=("site", ["a", "b"] * 25)).spde.fit_widget()
    fit = workbench.quick_fit(widget, covariates=["rock"])
    np.testing.assert_allclose(workbench.shown(widget).stations.values, fit.predict().u)
    assert "at the sites alone" in widget.message
    widget._take.pack("GeoTIFF")
    assert "needs a grid" in widget._take.notice.text


@pytest.mark.parametrize("form", ["wide", "long", "snapshots"])
@pytest.mark.slow_after_first
def test_the_sliders_show_the_maps_of_their_time_and_threshold(record, form, monkeypatch):
    monkeypatch.setattr(layers, "_MOST_TIMES_IN_A_BLOCK", 10)
    given = (
        record.to_dataframe().reset_index().sample(frac=0.9, random_state=0)
        if form == "long"
        else record
    )
    widget = given.spde.fit_widget()
    widget._data_page.linked.value = form != "snapshots"
    fit = workbench.quick_fit(widget, ["u"])
    page = widget._maps
    grid = page._layers.target.at(range(1)).drop_dims("date")

    def expected(day, **more):
        return fit.predict(grid.assign_coords(date=record.date[day].values), **more)

    async def in_a_notebook():
        page.time.slider.value = 12
        page.layer.value = "Chance above"
        await page._latest._task
        while not page._ahead._task.done():
            await page._ahead._task
        # From here on, one move of either slider needs no computing.
        with monkeypatch.context() as frozen:
            frozen.setattr(fit, "predict", None)
            page.threshold.slider.value -= 3
            moved = page._shown.maps[0].contents, page.threshold.limit.value
            page.threshold.slider.value += 3
            page.time.slider.value = 21
            later = page._shown.maps[0].contents, page.threshold.limit.value
        return moved, later

    for day, (contents, threshold) in zip((12, 21), asyncio.run(in_a_notebook()), strict=True):
        assert contents.title == f"Chance of u above {threshold:g}, 2024-01-{day + 1}"
        maps = expected(day)
        chance = stats.norm.sf(threshold, maps.u, maps.u_sd)
        np.testing.assert_allclose(contents.raster.values, chance, atol=1e-6)

    page.layer.value = "Prediction"
    x, y = record.x[3].item(), record.y[3].item()
    (series,) = workbench.click(widget, x, y, on_station=True)
    at = fit.predict(record.isel(station=[3])).squeeze()
    np.testing.assert_allclose(series.high, at.u + 1.959964 * at.u_sd, atol=1e-5)
    known = np.isfinite(series.measured)
    assert known.sum() > 12
    np.testing.assert_allclose(series.measured[known], record.u.isel(station=3)[known])

    widget._take.all_times.value = True
    maps = workbench.run_code(widget, ds=given)["maps"]
    np.testing.assert_allclose(
        maps.u.isel(date=21), workbench.shown(widget).raster.values, atol=1e-6
    )


def test_further_dimensions_are_named_in_the_title(ds):
    members = xr.concat([ds[["u"]] * k for k in (1, 2, -1, 3)], "member")
    members = members.coarsen(member=2).construct(member=("run", "depth"))
    widget = members.spde.fit_widget()
    workbench.quick_fit(widget)
    widget._maps.time.slider.value = 1
    contents = workbench.shown(widget)
    assert contents.title == "u, prediction, run 1, depth 0"
    np.testing.assert_allclose(contents.stations.values, -ds.u)


def test_the_pointer_reads_every_map_and_zoom_moves_them_all(ds):
    widget = ds.spde.fit_widget()
    fit = workbench.quick_fit(widget)
    atlas = widget._maps._shown
    atlas._tell(Pointer(ds.x[0].item(), ds.y[0].item(), on_station=True))
    maps = workbench.run_code(widget, ds=ds)["maps"].sel(x=ds.x[0], y=ds.y[0], method="nearest")
    for view, name in zip(atlas.maps, fit.variables, strict=True):
        value, sd, measured = (own.item() for own in (maps[name], maps[f"{name}_sd"], ds[name][0]))
        assert f"{value:.3g} ± {sd:.3g}, measured {measured:.3g}" in view._readout.value
    whole = atlas._viewport.box
    atlas._viewport._zoom(0.5)
    for view in atlas.maps:
        scale = view._image.scales["x"]
        assert scale.max - scale.min == pytest.approx((whole.east - whole.west) / 2)


def test_skewed_values_get_logarithmic_colours():
    normal = np.random.default_rng(0).normal(size=500)
    assert not colour_limits(normal).logarithmic and not colour_limits(normal + 1000).logarithmic
    assert not colour_limits(np.maximum(normal - 1, 0)).logarithmic
    limits = colour_limits(np.exp(normal))
    assert limits.logarithmic and 0.3 < limits.share(np.array(1.0)) < 0.6


def test_the_check_leaves_out_whole_sites_unless_told(ds):
    widget = ds.spde.fit_widget()
    fit = workbench.quick_fit(widget)
    widget._steps.value = "5 Check"
    for folds, words in (("site", "Whole sites were left out"), ("loo", "flatters the map")):
        widget._check.folds.value = folds
        checks, score = fit.cross_validate(folds), widget._check.scores[1]
        assert words in widget.message and f"cross_validate({folds!r})" in widget.code
        assert score.bias == pytest.approx((checks.v - ds.v).mean())
        assert score.skill == pytest.approx(1 - checks.rmse[1] ** 2 / ds.v.var())
        np.testing.assert_allclose(
            widget._check.views()[1].contents.stations.values, ds.v - checks.v
        )


def test_a_prediction_below_a_detection_limit_is_no_error(ds):
    rows = ds.to_dataframe().assign(u=lambda own: own.u.map("{:.3f}".format).mask(own.u < 0, "<0"))
    widget = rows.spde.fit_widget()
    workbench.quick_fit(widget, ["u"])
    (score,) = widget._check.scores
    limits = ds.u.values < 0
    np.testing.assert_allclose(score.residuals[limits], -np.maximum(score.predicted[limits], 0))


@pytest.mark.parametrize(
    ("noise", "shift", "coverage", "words", "is_sound"),
    [
        (0.3, 0, 0.94, "most of the variation in space (9", True),
        (0.8, 0, 0.95, "part of the variation", True),
        (1.0, 0, 0.95, "hardly better than a flat map", False),
        (0.3, 0.2, 0.95, "too high by 0.2", False),
        (0.3, 0, 0.85, "too narrow, holding 85%", False),
        (0.3, 0, 1.0, "wider than they need be", False),
    ],
)
def test_the_verdict(noise, shift, coverage, words, is_sound):
    steps, field, errors = np.arange(4000) % 4, *np.random.default_rng(0).normal(size=(2, 4000))
    measured = field + 100 * steps  # the seasons earn no credit
    residuals = noise * (errors - errors.mean()) - shift
    arrays = field, field, measured, measured - residuals, residuals, field, steps
    sentence, sound = Score("u", *arrays, rmse=noise, crps=0, coverage=coverage).verdict
    assert words in sentence and sound == is_sound


@pytest.mark.parametrize("name", ["Cd (mg/kg)", "=1+1", "../x\n"])
@pytest.mark.slow_after_first
def test_any_name_can_be_taken_away(ds, name):
    rioxarray = pytest.importorskip("rioxarray")
    given = ds[["u"]].rename(u=name)
    widget = given.spde.fit_widget()
    workbench.quick_fit(widget)
    page = widget._take
    page.cell.value = 0.05
    expected = page._order().maps()[name]
    np.testing.assert_allclose(np.diff(expected.x), 0.05)

    for kind in ("NetCDF", "GeoTIFF"):
        page.pack(kind)
        workbench.run_code(widget, ds=given)
        for file in page.parcel.files:
            assert Path(file).read_bytes() and Path(file).parent == Path()
    with rioxarray.open_rasterio(next(iter(page.parcel.files))) as raster:
        np.testing.assert_allclose(raster.values[0, ::-1], expected)
    assert "no coordinate system" in page.notice.text
    with xr.open_dataset("maps.nc") as stored:
        np.testing.assert_allclose(next(iter(stored.values())), expected)

    page.pack("CSV")
    rows = pd.read_csv(io.BytesIO(page.parcel.files["maps.csv"]))
    assert not any(column.startswith("=") for column in rows)
    np.testing.assert_allclose(rows.iloc[:, 2], expected.values.ravel(), rtol=1e-6)
    page.cell.value = 0.025
    assert page._links.value == ""


def test_files_too_large_for_a_link_go_to_a_folder(ds, monkeypatch):
    monkeypatch.setattr(take, "_MOST_LINKED_BYTES", 100)
    widget = ds.spde.fit_widget()
    fit = workbench.quick_fit(widget)
    widget._take.pack("The fit")
    assert "folder downloads" in widget._take.notice.text
    assert xspde.open_fit("downloads/fit.nc").aic == pytest.approx(fit.aic)
