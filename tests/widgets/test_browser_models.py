"""The simulation and the cross-covariance in JupyterLab."""

import json
from itertools import count

import mouse
import pytest
from lab import LAPTOP, MARKS

pytestmark = MARKS
# The kernel takes the browser's messages in order, so an answer comes after any echo before it.
ASKING = """
import json, ipywidgets as w, numpy as np, pandas as pd, xarray as xr, xspde
question, answer = w.Text(placeholder="question", continuous_update=False), w.Label()
question.observe(lambda new: setattr(answer, "value", json.dumps(eval(new.new))), "value")
asking = w.HBox([question, answer.add_class("answer")])
x, y = 100 * np.random.default_rng(0).random((2, 30))
sites = xr.Dataset(coords={"x": ("site", x), "y": ("site", y)})
"""
NUMBERS = count()


def ask(page, expression):
    """The value of some Python in the notebook's kernel."""
    number = next(NUMBERS)
    box = page.get_by_placeholder("question")
    box.fill(f"[{number}, {expression}]")
    box.press("Enter")
    return json.loads(page.locator(".answer", has_text=f"[{number}, ").inner_text())[1]


def wait_until(page, expression):
    for _ in range(170):
        if ask(page, expression):
            return
        page.wait_for_timeout(700)
    pytest.fail(f"It never came true that {expression}.")


def open_tab(page, name):
    page.locator(".xspde-tabs .lm-TabBar-tab", has_text=name).click()


def assert_every_tab_keeps_the_fit(page, last_name):
    open_tab(page, "Simulation")
    mouse.see(page, f"{last_name}, a draw")
    page.locator(f"{mouse.PANEL} .xspde-sd .noUi-handle").last.wait_for()
    open_tab(page, "Cross-covariance")
    mouse.see(page, f"Correlation of the field {last_name}")
    models = ", ".join(f"explorer{part}.model" for part in ("", ".simulation", ".covariance"))
    assert ask(page, f"[model == explorer.fit.model for model in ({models})]") == [True] * 3


def test_no_echo_replaces_fits_of_two_and_then_three_variables(lab):
    page = lab.open(
        ASKING + "model = xspde.Model.from_matern(list('uvw'), sd=3, range=50, correlation=0.5)\n"
        "explorer = sites.spde.simulate(model, seed=0).spde.explore()\n"
        "w.VBox([explorer, asking])"
    )
    for names in ("uv", "uvw"):
        open_tab(page, "Workbench")
        mouse.press(page, "3 Model")
        mouse.tick(page, "variables", names[-1])
        mouse.press(page, "Fit")
        wait_until(page, f"explorer.fit is not None and explorer.fit.variables == {tuple(names)}")
        assert_every_tab_keeps_the_fit(page, names[-1])


def test_no_echo_replaces_a_fit_with_time_that_ends_while_the_page_is_drawn(lab):
    page = lab.open(
        ASKING + "model = xspde.Model.from_matern('u', sd=3, range=50, time_scale=3)\n"
        "sites = sites.isel(site=slice(8)).assign_coords(time=pd.date_range('2024', periods=20))\n"
        "explorer = sites.spde.simulate(model, time='time', seed=0).spde.explore()\n"
        "display(w.VBox([explorer, asking]))\n"
        "fit = explorer.fitting.run()"
    )
    assert ask(page, "explorer.fit.model.time_scale is not None")
    assert_every_tab_keeps_the_fit(page, "u")
    mouse.see(page, "at the pin, time lag 0")


def test_a_user_sets_one_number_beside_a_map_on_a_laptop(lab):
    page = lab.open(
        ASKING + "model = xspde.Model.from_matern(['u', 'v'], sd=1.2345678, range=31.4159)\n"
        "widget = sites.spde.simulation_widget(model)\n"
        "w.VBox([widget, asking])",
        **LAPTOP,
    )
    mouse.see(page, "v, a draw")
    widget = page.locator(mouse.PANEL).bounding_box()
    for part in (".xspde-map", ".xspde-correlation"):
        box = page.locator(part).last.bounding_box()
        assert box["y"] + box["height"] - widget["y"] < LAPTOP["height"] - 200  # Jupyter's bars
    assert mouse.cut_off(page) == []

    mouse.press(page, "b, κ and α")
    mouse.see(page, "row i, column j")
    mouse.press(page, "Range and sd")
    page.locator(".xspde-range .noUi-handle").first.wait_for()
    assert ask(page, "widget.model is model")

    # A slider that a user moves is not replaced, and so keeps the focus.
    page.locator(".xspde-range .noUi-handle").first.focus()
    number = page.locator(".xspde-range input").first
    for key, shown in (("ArrowRight", 31.6), ("ArrowRight", 32.4), ("ArrowLeft", 31.6)):
        page.keyboard.press(key)
        page.wait_for_function(f"box => box.value == {shown}", arg=number.element_handle())
    assert ask(page, "widget.model.range.values.tolist()") == pytest.approx([31.6, 31.4159])
    assert ask(page, "widget.model.sd.values.tolist()") == pytest.approx([1.2345678] * 2, 1e-9)

    number.fill("-5")
    number.press("Enter")
    mouse.see(page, "It must be finite and positive")
    assert number.input_value() == "-5"
    number.fill("777")
    number.press("Enter")
    page.locator(".xspde-warning").wait_for(state="detached")
    assert ask(page, "widget.model.range.values.tolist()") == pytest.approx([777, 31.4159])
