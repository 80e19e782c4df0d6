"""The simulation and covariance widgets, and their tabs, without a browser."""

import asyncio
import base64
import io
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import ipywidgets
import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import workbench
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import xspde
from xspde.accessor import SPDEAccessor
from xspde.common import collected_warnings, warn
from xspde.widgets.blocks.atlas import Atlas
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.models import presets
from xspde.widgets.models.settings import (
    Amplitude,
    AnisotropySetting,
    Coefficient,
    ColumnOrder,
    Margin,
    ShiftSetting,
)
from xspde.widgets.region import Region
from xspde.widgets.work.settings import Settings

NAME = "<b>x</b>'\"$\n"

RANGE, SD, NU = (Margin(0, name, (0,)) for name in ("range", "sd", "nu"))
CORRELATION = Margin(0, "correlation", (0, 1))


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def control(widget, setting):
    return widget._controls.by_setting[setting]


def box(widget, setting):
    """Where a user types or picks a setting's value."""
    found = control(widget, setting)
    return getattr(found, "box", found)


def enter(widget, setting, value):
    box(widget, setting).value = value


def titles(widget):
    return [view.contents.title for view in widget._atlas.maps]


def chart(widget, i=0, j=0):
    return widget._charts.children[i].children[j]


def plane(nx=40, ny=24):
    return xr.Dataset(coords={"y": np.linspace(60, 0, ny), "x": np.linspace(0, 100, nx)})


def pixels(view):
    return np.array(Image.open(io.BytesIO(view._image.image.value)).convert("RGBA"))


def run(widget, ds):
    names = {"ds": ds}
    exec(widget.code, names)
    return names


def live():
    return len(ipywidgets.widgets.widget._instances)


@pytest.fixture(scope="module")
def data():
    ds = reference.simulated(n=50)
    return ds.assign_coords(x=5e5 + 1e4 * ds.x, y=4.2e6 + 1e4 * ds.y).rename(u=NAME)


def test_a_slider_morphs_the_field_and_the_button_redraws():
    widget = plane().spde.simulation_widget()
    before = widget.dataset.u.values.ravel()
    enter(widget, RANGE, 28)
    assert widget.model.range.values[0] == pytest.approx(28)
    assert 0.98 < np.corrcoef(before, widget.dataset.u.values.ravel())[0, 1] < 1
    widget._redraw()
    assert np.corrcoef(before, widget.dataset.u.values.ravel())[0, 1] < 0.7


@pytest.mark.slow
def test_200_moves_leave_the_number_of_widgets_flat():
    widget = plane().spde.simulation_widget()
    for count in (4, 2):  # maps are kept for later use
        widget._count.value = count
    before = live()
    for k in range(200):
        control(widget, CORRELATION).slider.value = 100 + k % 20
        if k % 10 == 0:
            enter(widget, RANGE, 20 + k / 7)
    for count in (4, 1, 2):
        widget._count.value = count
    assert live() == before


def test_an_unattainable_setting_is_explained_and_keeps_the_model():
    widget = plane().spde.simulation_widget()
    enter(widget, RANGE, 10)
    model = widget.model
    slider = control(widget, CORRELATION).slider
    slider.value = slider.max
    assert "must lie between" in widget.message and widget.model == model
    assert control(widget, CORRELATION).slider is slider and box(widget, CORRELATION).value == 0.99
    enter(widget, CORRELATION, 0.2)
    assert widget.message == ""

    # A refused value is no part of the next edit.
    enter(widget, SD, -1)
    assert "positive" in widget.message and box(widget, SD).value == -1
    enter(widget, RANGE, 12)
    assert widget.message == "" and box(widget, SD).value == 1
    assert widget.model.sd[0] == pytest.approx(1) and widget.model.range[0] == pytest.approx(12)


@pytest.mark.parametrize("name", presets.TABLES)
def test_presets_are_the_papers_fields_at_any_scale(name):
    table = presets.TABLES[name]
    paper = xspde.Model(list("uvw")[: len(table["b"])], **table)
    for unit in (1, 1000):
        widget = (
            plane().assign_coords(x=plane().x * unit, y=plane().y * unit).spde.simulation_widget()
        )
        widget._preset.value = name
        np.testing.assert_allclose(widget.model.covariance(5 * unit), paper.covariance(5))
    assert widget._preset.value == name and "taken as 1000" in widget.message
    enter(widget, Coefficient(0, "b", (1, 0)), 0)
    assert widget.model.b[1, 0] == 0
    assert widget._preset.index == 0 and widget.message == ""
    widget._preset.value = name
    widget.follow(pair())
    assert widget._preset.index == 0 and widget.message == ""


def test_moves_during_an_update_are_coalesced():
    async def drag():
        latest, shown = Latest(pytest.fail), []
        for move in range(50):
            latest.request(lambda move=move: move, shown.append)
            if move == 0:
                await asyncio.sleep(0)
        await latest._task
        return shown

    assert asyncio.run(drag()) == [0, 49]


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
def test_north_is_up_east_is_right_and_holes_are_clear(order):
    ds = xr.Dataset(coords={"lat": [50.0, 49, 48, 47], "lon": np.arange(8.0)})
    ds["u"] = (ds.lat + 0.1 * ds.lon).where((ds.lat > 47) | (ds.lon > 0)).transpose(*order)
    image = pixels(ds.spde.fit_widget()._page.views()[0])
    green = image[..., 1].astype(int)  # rises along the colour map
    assert image.shape[1] == 2 * image.shape[0]
    assert green[0, -1] > green[0, 0] > green[-1, -1]
    assert image[-1, 0, 3] == 0 and image[0, 0, 3] == 255


@pytest.mark.parametrize("names", ["xy", ("lon", "lat")])
def test_the_code_reproduces_the_draw_and_the_correlations(names):
    ds = reference.stations(np.array([[0.0, 0], [3, 2]]), names)
    widget = ds.spde.simulation_widget()
    widget._redraw()
    xr.testing.assert_allclose(run(widget, ds)["draw"], widget.dataset)
    widget = ds.spde.covariance_widget(widget.model)
    widget.point = (1, 0.5)
    maps = run(widget, ds)["maps"]
    np.testing.assert_allclose(maps.sel(variable_j="v"), widget.dataset.v)
    peak = widget.dataset.sel(dict(zip(names, (1, 0.5), strict=True)), method="nearest")
    assert (peak.u.item(), peak.v.item()) == pytest.approx((1, 0.6), abs=0.04)


@pytest.mark.slow
def test_the_explorer_shares_a_fit_and_keeps_names_as_text(data):
    explorer = data.spde.explore()
    workbench.choose(explorer.fitting, search=False)
    fit = explorer.fitting.run()
    assert explorer.fit is fit and explorer.model == explorer.simulation.model == fit.model
    assert run(explorer, data)["fit"].log_likelihood == pytest.approx(fit.log_likelihood)
    fitting = explorer.fitting
    for step, control in (("look", "view"), ("maps", "layer")):
        page = workbench.page(fitting, step)
        switch = getattr(page, control)
        for view in switch.options:
            switch.value = view
            assert page.notice.text == ""
    explorer.selected_index = 2
    for kind in ("covariance", "variogram", "spectrum"):
        explorer.covariance._kind.value = kind
        assert explorer.covariance.message == "" and explorer.covariance.fit is fit
        assert run(explorer, data)["curves"].shape == (120, 2, 2)
    assert list(workbench.take(fitting, "NetCDF").files) == ["maps.nc"]
    pages = [
        w.value
        for w in ipywidgets.widgets.widget._instances.values()
        if isinstance(w, ipywidgets.HTML)
    ]
    assert any("&lt;b&gt;x" in page for page in pages) and not any("<b>x" in page for page in pages)
    for explorer.selected_index in range(3):
        png = base64.b64decode(explorer._repr_mimebundle_()["image/png"])
        assert np.array(Image.open(io.BytesIO(png))).std() > 10


def test_direction_shift_and_second_scale_reach_every_tab():
    explorer = plane().spde.explore()
    simulation = explorer.simulation
    for setting, value in {
        AnisotropySetting(0, 0): 3,
        AnisotropySetting(0, 1): 30,
        ShiftSetting(1, 1): 10,
    }.items():
        enter(simulation, setting, value)
    simulation._add_scale()
    model = explorer.model
    assert len(model.scales) == 2 and model.scales[0].anisotropy == pytest.approx((3, 30))
    xr.testing.assert_allclose(run(explorer, plane())["draw"], explorer.simulation.dataset)
    explorer.selected_index = 2
    curve = explorer.covariance._charts.children[0].children[1]._curve
    assert (
        curve.x[curve.y.argmax()] == pytest.approx(10, abs=1) and explorer.covariance.message == ""
    )
    other = plane().spde.simulation_widget(model)
    enter(other, NU, 1.5)
    assert other.model.scales[0].nu[0] == 1.5
    assert other.model.shift[1, 1] == 10 and other.model.scales[1].sd[0] == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["matern", "triangular"])
def test_an_estimated_smoothness_and_power_reach_every_tab(structure):
    ds = np.exp(reference.simulated(n=50) / 2)
    explorer = ds.spde.explore()
    fitting, simulation, _ = explorer.children
    transform = {("transform", "u"): "boxcox", ("transform", "v"): "boxcox"}
    model = {"nu": "estimate", "structure": structure}
    fitting._bench.choose(Settings(("u", "v"), (), False, model, transform))
    fitting.run()
    nu = fitting.fit.model.nu.values
    assert "power[u]" in fitting.fit.summary().index and simulation.model == fitting.fit.model
    assert run(fitting, ds)["fit"].aic == pytest.approx(fitting.fit.aic)
    if structure == "matern":
        shown = [box(simulation, Margin(0, "nu", (j,))).value for j in range(2)]
    else:
        shown = [box(simulation, ColumnOrder(0, j)).value - 1 for j in range(2)]
    np.testing.assert_allclose(shown, nu, atol=1e-3)


def test_each_variable_has_its_own_smoothness():
    widget = plane().spde.simulation_widget()
    before = widget.dataset.u.values.ravel()
    enter(widget, NU, 0.85)
    assert widget.model.nu.values == pytest.approx([0.85, 1]) and "nu=[0.85, 1.0]" in widget.code
    assert 0.97 < np.corrcoef(before, widget.dataset.u.values.ravel())[0, 1] < 1


@pytest.mark.slow
def test_a_coast_reaches_every_tab(data):
    x, y = data.x.values, data.y.values
    spit = shapely.box(505_000, 4.19e6, 505_400, 4.206e6)
    water = shapely.box(4.9e5, 4.19e6, 5.2e5, 4.22e6) - spit
    data = data.isel(site=~shapely.intersects_xy(spit, x, y))
    explorer = data.spde.explore(boundary=water)
    workbench.choose(explorer.fitting, search=False)
    assert explorer.fitting.run().mesh.closed
    explorer.selected_index = 2
    for maps in (
        explorer._bench.viewing.order(explorer._bench.shown).maps(),
        explorer.simulation.dataset,
        explorer.covariance.dataset,
    ):
        assert 0.01 < maps.v.isnull().mean() < 0.05


def pair(**options):
    defaults = {"sd": 1, "range": 20, "correlation": 0.5}
    return xspde.Model.from_matern(["u", "v"], **defaults | options)


def uneven_model(seed):
    """Two scales with opposite correlations, and all else that a model can have."""
    rng = np.random.default_rng(seed)
    names = list("uvw")[: rng.integers(2, 4)]
    count = len(names)
    shift = rng.uniform(-5, 5, (count, 2))

    def field(range_, correlation, **options):
        return xspde.Model.from_matern(
            names,
            sd=rng.uniform(0.1, 3, count),
            range=range_ * rng.uniform(0.8, 1.2, count),
            nu=rng.uniform(0.6, 1.4, count) if rng.random() < 0.5 else 1,
            correlation=correlation,
            anisotropy=(rng.uniform(1.2, 3), rng.uniform(5, 175)),
            length_unit="km",
            **options,
        )

    return (field(30, 0.6, shift=shift) + field(8, -0.3, shift=shift)).with_time(
        rng.uniform(2, 4, count), persistent=field(50, 0.2), site_sd=rng.uniform(0.1, 1, count)
    )


def quantities(model, as_tables=False):
    """Each number of a model under its setting, read through the public interface alone."""
    count = len(model.variables)
    shift = model.shift
    found = {
        ShiftSetting(j, k): shift[j, k] - shift[0, k] for j in range(1, count) for k in range(2)
    }
    for k, scale in enumerate(model.scales):
        found |= {AnisotropySetting(k, index): scale.anisotropy[index] for index in range(2)}
        if as_tables:
            for name in ("b", "kappa"):
                for index in map(tuple, np.argwhere(scale.b != 0).tolist()):
                    found[Coefficient(k, name, index)] = getattr(scale, name)[index]
            found |= {ColumnOrder(k, j): scale.alpha[j, j] for j in range(count)}
            continue
        for name in ("sd", "range", "nu"):
            found |= {Margin(k, name, (j,)): getattr(scale, name).values[j] for j in range(count)}
        for i, j in combinations(range(count), 2):
            at_peak = scale.correlation(lag=shift[j] - shift[i]).values[0, i, j]
            found[Margin(k, "correlation", (i, j))] = at_peak
    return found


def time_and_unit(model):
    times = model.time_scale.values.tolist(), model.site_sd.values.tolist()
    return *times, repr(model.persistent), model.length_unit


@pytest.fixture
def without_draws(monkeypatch):
    monkeypatch.setattr(Latest, "request", lambda *_: None)


@pytest.mark.parametrize("as_tables", [False, True])
@pytest.mark.slow_after_first
def test_an_edit_changes_only_its_own_quantity(as_tables, without_draws):
    widget = plane().spde.simulation_widget()

    @settings(max_examples=4)
    @given(st.integers(0, 10_000))
    def check(seed):
        rng = np.random.default_rng(seed)
        widget.model = first = uneven_model(seed)
        widget._mode.index = int(as_tables)
        before, edits = quantities(first, as_tables), 0
        for scale in range(2):
            widget._scale_menu.value = scale
            offered = [setting for setting in widget._controls.by_setting if setting in before]
            for position in rng.permutation(len(offered))[:3]:
                setting, model = offered[position], widget.model
                value = before[setting] * rng.uniform(0.85, 0.99)
                enter(widget, setting, value)
                if widget._refusal is not None:
                    assert widget.model is model
                    continue
                after = quantities(widget.model, as_tables)
                assert after == pytest.approx(before | {setting: value}, rel=1e-8)
                before, edits = after, edits + 1
        assert edits > 0 and time_and_unit(widget.model) == time_and_unit(first)
        assert eval(widget._draft.code, {"Model": xspde.Model}) == widget.model

    check()


def test_other_variables_leave_the_settings_of_those_that_stay(without_draws):
    model = uneven_model(1)
    assert model.variables == ("u", "v")
    widget = plane().spde.simulation_widget(model)
    widget._count.value = 4
    assert widget.model.variables == ("u", "v", "w", "q")
    before, after = quantities(model), quantities(widget.model)
    assert {setting: after[setting] for setting in before} == pytest.approx(before, rel=1e-9)
    widget._count.value = 2
    lags = {"lag": [[0, 0], [3, 4], [-20, 9]], "time_lag": [0, 2]}
    xr.testing.assert_allclose(widget.model.covariance(**lags), model.covariance(**lags), 1e-10)

    feedback = xspde.Model(["u", "v"], b=[[1, 0.2], [-1, 1]], kappa=[[0.15, 0.1], [0.5, 0.3]])
    widget.model = feedback
    widget._count.value = 1
    assert widget.model == feedback and "'v' drives" in widget.message and widget._count.value == 2


def test_equations_without_matern_margins_get_only_the_sliders_that_keep_them():
    widget = plane().spde.simulation_widget()
    widget._preset.value = "Positively correlated pair"
    model = widget.model
    widget._mode.index = 0
    assert widget.model is model and RANGE not in widget._controls.by_setting
    enter(widget, Amplitude(0, 1), 2)
    np.testing.assert_allclose(widget.model.sd, [model.sd[0], 2])
    np.testing.assert_allclose(widget.model.correlation([0, 7]), model.correlation([0, 7]))
    widget._match()
    assert box(widget, Margin(0, "range", (1,))).value == pytest.approx(float(model.range[1]), 1e-3)
    np.testing.assert_allclose(widget.model.sd, [model.sd[0], 2])


def test_a_table_keeps_the_noises_and_the_digits_that_it_does_not_show():
    equations = {"b": [[1 / 3, 0], [-1 / 7, 1]], "noise_alpha": [1, 0], "noise_kappa": [1 / 9, 1]}
    model = xspde.Model(["u", "v"], kappa=[[0.15, 0], [0.5, 0.3]], **equations)
    widget = plane().spde.simulation_widget(model)
    enter(widget, Coefficient(0, "kappa", (0, 0)), 0.2)
    assert widget.model == xspde.Model(["u", "v"], kappa=[[0.2, 0], [0.5, 0.3]], **equations)
    xr.testing.assert_allclose(run(widget, plane())["draw"], widget.dataset)


def test_a_slider_that_the_browser_has_is_never_set(without_draws):
    widget = plane().spde.simulation_widget()
    sliders = [shown.slider for shown in widget._controls.by_setting.values()]
    drawn = [(slider.min, slider.max, slider.value) for slider in sliders]
    for model in (pair(sd=0.0123, range=17.77, correlation=0.123), uneven_model(0)):
        widget.follow(model)
        assert [(slider.min, slider.max, slider.value) for slider in sliders] == drawn
        sliders[0].value += 1  # late, from a slider that has been replaced
        sliders[0].value -= 1
        assert widget.model is model
    for setting, shown in widget._controls.by_setting.items():
        shown.slider.set_state({"value": shown.slider.value})
        assert shown._values[shown.slider.value] == pytest.approx(quantities(model)[setting])
    assert widget.model is model


def test_scales_are_added_and_removed_without_a_change_to_the_others():
    model = pair(anisotropy=(2, 30))
    widget = plane().spde.simulation_widget(model)
    widget._add_scale()
    enter(widget, Margin(1, "correlation", (0, 1)), -0.4)
    first, second = widget.model.scales
    assert second.correlation(0).values[0, 0, 1] == pytest.approx(-0.4)
    np.testing.assert_array_equal(first.b, model.b)
    xr.testing.assert_allclose(run(widget, plane())["draw"], widget.dataset)
    widget._scale_menu.value = 0
    widget._remove.click()
    assert widget.model == second and widget._remove.disabled


@pytest.fixture(scope="module")
def skewed():
    ds = np.exp(reference.simulated(n=40))
    ds["w"] = ds.u + ds.v
    for name in ds.data_vars:
        ds[name].attrs["units"] = "ppm"
    model = pair(range=0.4)
    return ds, ds[["u", "v"]].spde.condition(model, nugget=[0.5, 1], transform={"u": "log"})


def test_a_draw_from_a_fit_names_its_scale(skewed):
    ds, fit = skewed
    widget = ds.spde.simulation_widget()
    assert titles(widget)[0].startswith("u [ppm]")
    widget.follow(fit.model)
    assert titles(widget)[0].startswith("u,") and widget.message == ""
    widget.follow(fit)
    assert "from the fit's model" in widget.message and "without the mean" in widget.message
    enter(widget, SD, 2)
    assert [title.split(",")[0] for title in titles(widget)] == ["log u", "v [ppm]"]
    assert "another model" in widget.message
    widget.follow(xspde.Model.from_matern("w", sd=1, range=0.4))
    assert widget.message == ""


def test_the_dots_stay_on_the_scale_of_the_fit_when_its_model_is_edited(skewed):
    ds, fit = skewed
    widget = ds.spde.covariance_widget(fit)
    widget._kind.value = "variogram"
    assert chart(widget, 0, 1)._title == "log u × v" and widget.message == ""
    assert chart(widget)._y_axis.label == "variogram, with nugget"
    assert titles(widget)[1] == "Correlation of the field v with log u at the pin"
    dots = chart(widget)._points.y
    np.testing.assert_allclose(
        dots, fit.variogram(max_distance=chart(widget)._curve.x[-1])["variogram"][:, 0, 0]
    )

    widget.show(xspde.Model.from_matern(["w", "u"], sd=2, range=0.4))
    assert widget.fit is None and chart(widget, 1, 1)._title == "log u"
    np.testing.assert_array_equal(chart(widget, 1, 1)._points.y, dots)
    assert chart(widget, 1, 1)._curve.y[0] == pytest.approx(0.25)
    assert len(chart(widget)._points.y) == 0 and "The fit has no w" in widget.message
    np.testing.assert_allclose(run(widget, ds)["curves"][:, 1, 1], chart(widget, 1, 1)._curve.y)
    widget.show(fit.model)
    assert widget.fit is fit and widget.message == ""


def test_a_model_with_time_has_maps_at_one_time():
    model = pair().with_time([1, 9], persistent=pair(range=40, correlation=-0.7), site_sd=0.4)
    widget = plane().spde.covariance_widget(model)
    maps = widget.dataset
    east, north = widget.point
    distance = np.hypot(maps.x - east, maps.y - north).transpose(*maps.u.dims).values.ravel()
    expected = model.correlation(distance).values[:, 0]
    np.testing.assert_allclose(maps.u.values.ravel(), expected[:, 0], atol=0.025)
    np.testing.assert_allclose(maps.v.values.ravel(), expected[:, 1], atol=0.01)
    np.testing.assert_allclose(run(widget, plane())["maps"].sel(variable_j="v"), maps.v)
    assert titles(widget)[1].endswith("time lag 0")
    assert chart(widget)._x_axis.label == "distance, time lag 0"
    assert chart(widget)._y_axis.label == "correlation, no nugget"


@pytest.mark.slow
def test_a_fit_of_counts_says_per_what_effort():
    ds = reference.simulated(n=50)
    rng = np.random.default_rng(0)
    ds["hours"] = ("site", rng.uniform(1, 20, 50))
    ds["count"] = ("site", rng.poisson(ds.hours * np.exp(ds.u)))
    with collected_warnings():
        fit = ds.spde.fit("count", family="poisson", exposure="hours")
    covariance, simulation = ds.spde.covariance_widget(fit), ds.spde.simulation_widget()
    simulation.follow(fit)
    for title in (chart(covariance)._title, titles(covariance)[0], titles(simulation)[0]):
        assert "log rate of count per unit of hours" in title
    assert "scatter of counting" in covariance.message


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["sd", "range"])
def test_what_varies_is_said_to_be_shown_at_its_typical_value(quantity):
    ds = reference.simulated(n=80)
    ds = ds.assign(u=ds.u * np.exp(2 * ds.x), east=ds.x)
    with collected_warnings():
        fit = ds.spde.fit("u", varying={quantity: ["east"]})
    covariance, simulation = ds.spde.covariance_widget(fit), ds.spde.simulation_widget()
    simulation.follow(fit)
    for widget in (covariance, simulation):
        assert f"lets the {quantity} differ" in widget.message
    assert ("typical" in titles(covariance)[0]) == (quantity == "range")


def test_a_failure_is_told_until_the_next_update():
    widget = plane().spde.covariance_widget(pair())
    widget.point = (np.nan, 0)
    assert "were not updated" in widget.message and widget._progress.value == ""
    widget.point = (10, 10)
    assert widget.message == ""
    widget.show(xspde.MultivariateMatern(["u", "v"], sd=2, range=20))
    assert "no maps" in widget.message


def test_a_move_keeps_a_ratio_and_a_shift_beyond_the_sliders_ends():
    model = pair(anisotropy=(12, 30), shift=[[0, 0], [-45, 40]])
    widget = plane().spde.simulation_widget(model)
    enter(widget, SD, 2)
    assert widget.model.sd[0] == pytest.approx(2)
    assert widget.model.anisotropy == pytest.approx((12, 30))
    np.testing.assert_allclose(widget.model.shift, model.shift)


@pytest.mark.parametrize("names", ["xy", ("lon", "lat")])
@pytest.mark.parametrize("shift", [None, [[0, 0], [0.2, 0.1]]])
@pytest.mark.slow_after_first
def test_the_code_gives_the_charts_curves_with_the_nugget(names, shift):
    ds = reference.simulated(n=40).rename(dict(zip("xy", names, strict=True)))
    model = pair(range=0.4 if names == "xy" else 40, shift=shift)
    fit = ds.spde.condition(model, nugget=[0.5, 1], nugget_correlation=0 if shift else 0.4)
    widget = ds.spde.covariance_widget(fit)
    for kind in ("correlation", "covariance", "spectrum", "variogram"):
        widget._kind.value = kind
        curves = run(widget, ds)["curves"].values
        if kind == "spectrum":
            curves = np.log10(np.abs(curves))
        charted = [[chart._curve.y for chart in row.children] for row in widget._charts.children]
        np.testing.assert_allclose(curves.transpose(1, 2, 0), charted, atol=1e-12)
    if shift is None:
        np.testing.assert_allclose(curves[0], [[0.25, 0.2], [0.2, 1]])


def test_the_explorer_takes_a_model_whole_or_not_at_all():
    explorer = plane().spde.explore()
    simulated = explorer.model
    for wrong in (xspde.Model.from_matern("u", sd=1, range=9, nu=1.5, dim=1), "matern"):
        with pytest.raises(ValueError, match="dim=2"):
            explorer.model = wrong
        assert explorer.model == explorer.simulation.model == simulated
    matern = xspde.MultivariateMatern(["u", "v"], sd=2, range=20, nu=0.7)
    for model in (matern, xspde.Model.from_matern(list("abcde"), sd=1, range=20)):
        explorer.model = model
        assert explorer.model == model and explorer.simulation.model == simulated
        assert "previous model" in explorer.simulation.message
    explorer.model = simulated
    assert explorer.simulation.message == ""


@pytest.fixture
def warns_of_short_ranges(monkeypatch):
    """Make `simulate` and `gmrf` warn of a range under 10."""

    def with_warning(method):
        def call(self, model, **options):
            if model.range.min() < 10:
                warn("Too <short>.")
            return method(self, model, **options)

        return call

    for name in ("simulate", "gmrf"):
        monkeypatch.setattr(SPDEAccessor, name, with_warning(getattr(SPDEAccessor, name)))


def test_warnings_stay_in_the_message_as_long_as_they_hold(warns_of_short_ranges):
    async def in_a_notebook():
        simulation = plane().spde.simulation_widget(pair())
        covariance = plane().spde.covariance_widget(pair())

        async def messages():
            await asyncio.gather(simulation._latest._task, covariance._latest._task)
            return simulation.message, covariance.message

        simulation.model = covariance.model = pair(range=8)
        assert await messages() == ("Too <short>.", "Too <short>.")
        assert "Too &lt;short&gt;." in simulation._notice.value
        simulation._redraw()
        covariance.point = (10, 10)  # served by the GMRF that was kept
        assert await messages() == ("Too <short>.", "Too <short>.")
        simulation.model = covariance.model = pair()
        assert await messages() == ("", "")

    asyncio.run(in_a_notebook())


def test_each_thread_keeps_its_own_warnings():
    all_inside = threading.Barrier(3, timeout=60)

    def collect(message):
        with collected_warnings() as remarks:
            all_inside.wait()
            warn(message)
            all_inside.wait()
        return remarks

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always")
        collected = pool.map(collect, "ab")
        all_inside.wait()
        warn("the user's own")
        all_inside.wait()
        assert list(collected) == [["a"], ["b"]]
    assert [str(warning.message) for warning in caught] == ["the user's own"]


def test_flags_and_dates_are_not_mapped(data):
    flags = ("site", np.int8([0, 1] * 25), {"flag_values": np.int8([-1, 0, 1])})
    dates = ("site", pd.to_datetime(["2020-01-01", "2020-06-01"] * 25))
    ds = xr.Dataset({"date": dates, "v_censored": flags, "v": data.v})
    explorer = ds.spde.explore()
    assert list(workbench.page(explorer.fitting, "model").form.variables.boxes) == ["v"]
    assert explorer.simulation.model.variables == ("v",)
    assert explorer.fitting.run().variables == ("v",)
    assert list(workbench.take(explorer.fitting, "CSV").files) == ["maps.csv"]
    explorer.selected_index = 2
    assert len(explorer.covariance._shown.points.x) > 0


@pytest.mark.parametrize("attribute", ["crs_wkt", "grid_mapping_name"])
def test_a_grid_keeps_its_coordinate_system(attribute):
    declared = {"crs_wkt": 'LOCAL_CS["site",UNIT["metre",1]]', "grid_mapping_name": "mercator"}
    ds = plane().assign_coords(spatial_ref=((), 0, {attribute: declared[attribute]}), band=1)
    for source in (ds, ds.reset_coords("spatial_ref")):
        region = Region(source)
        assert set(region.grid.coords) == {"x", "y", "spatial_ref"}
        assert region.grid.spatial_ref.attrs == ds.spatial_ref.attrs
        xr.testing.assert_identical(eval(region.grid_code, {"xr": xr, "ds": source}), region.grid)


def test_matplotlib_figures(weather_fit):
    assert len(weather_fit.plot().axes) == 8
    for kind in ("correlation", "variogram", "spectrum"):
        assert len(weather_fit.model.plot(kind).axes) == 4
    assert weather_fit.mesh.plot().get_xlim()[0] < -131
    line = reference.simulated(xspde.Model.from_matern("u", sd=1, range=0.3, nu=1.5, dim=1), 30)
    assert line.rename(u="$\\a$").spde.fit().plot().axes[0].get_ylabel() == "\\$\\a\\$"


def test_the_simulation_is_named_after_measurements_and_not_positions():
    ds = reference.simulated(n=30)
    ds = xr.Dataset({"elevation": ds.u + 100, "station_id": ds.u * 0 + 1, **ds.data_vars})
    assert ds.spde.simulation_widget().model.variables == ("u", "v")


@pytest.mark.parametrize(("east", "north"), [("lon", "lat"), ("rlon", "rlat")])
def test_degrees_about_a_rotated_pole_get_no_coasts(east, north):
    places = {east: ("site", [0.0, 20.0]), north: ("site", [0.0, 20.0])}
    atlas = Atlas(Region(xr.Dataset({"u": ("site", [1.0, 2.0])}, places)))
    assert (len(atlas._coasts) > 0) == (east == "lon")
