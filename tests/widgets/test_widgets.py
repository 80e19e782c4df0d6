"""The widgets without a browser."""

import asyncio
import base64
import io

import ipywidgets
import numpy as np
import pytest
import reference
import shapely
import xarray as xr
from PIL import Image

import xspde
from xspde.widgets import presets
from xspde.widgets.blocks.latest import Latest

NAME = "<b>x</b>'\"$\n"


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
    widget._matern.ranges[0].value = 28
    assert widget.model.range.values[0] == pytest.approx(28)
    assert 0.98 < np.corrcoef(before, widget.dataset.u.values.ravel())[0, 1] < 1
    widget._redraw(None)
    assert np.corrcoef(before, widget.dataset.u.values.ravel())[0, 1] < 0.7


def test_200_moves_leave_the_number_of_widgets_flat():
    widget = plane().spde.simulation_widget()
    before = live()
    for k in range(200):
        widget._matern.pairs[0, 1].value = (k % 20) / 25
    for count in (4, 1, 2):
        widget._count.value = count
    assert live() == before


def test_an_unattainable_setting_is_explained_and_keeps_the_model():
    widget = plane().spde.simulation_widget()
    widget._matern.ranges[0].value = 10
    model = widget.model
    widget._matern.pairs[0, 1].value = 0.99
    assert "must lie between" in widget.message and widget.model == model
    widget._matern.pairs[0, 1].value = 0.2
    assert widget.message == ""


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
    widget._system.b[1][0].value = 0
    assert widget.model.b[1, 0] == 0


def test_moves_during_an_update_are_coalesced():
    async def drag():
        state, shown = [0], []
        latest = Latest(lambda: lambda value=state[0]: value, shown.append, pytest.fail)
        for state[0] in range(50):
            latest.request()
            if state[0] == 0:
                await asyncio.sleep(0)
        await latest._task
        return shown

    assert asyncio.run(drag()) == [0, 49]


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
def test_north_is_up_east_is_right_and_holes_are_clear(order):
    ds = xr.Dataset(coords={"lat": [50.0, 49, 48, 47], "lon": np.arange(8.0)})
    ds["u"] = (ds.lat + 0.1 * ds.lon).where((ds.lat > 47) | (ds.lon > 0)).transpose(*order)
    image = pixels(ds.spde.fit_widget()._views.children[0])
    green = image[..., 1].astype(int)  # rises along the colour map
    assert image.shape[1] == 2 * image.shape[0]
    assert green[0, -1] > green[0, 0] > green[-1, -1]
    assert image[-1, 0, 3] == 0 and image[0, 0, 3] == 255


@pytest.mark.parametrize("names", ["xy", ("lon", "lat")])
def test_the_code_reproduces_the_draw_and_the_correlations(names):
    ds = reference.stations(np.array([[0.0, 0], [3, 2]]), names)
    widget = ds.spde.simulation_widget()
    widget._redraw(None)
    xr.testing.assert_allclose(run(widget, ds)["draw"], widget.dataset)
    widget = ds.spde.covariance_widget(widget.model)
    widget.point = (1, 0.5)
    maps = run(widget, ds)["maps"]
    np.testing.assert_allclose(maps.sel(variable_j="v"), widget.dataset.v)
    peak = widget.dataset.sel(dict(zip(names, (1, 0.5), strict=True)), method="nearest")
    assert (peak.u.item(), peak.v.item()) == pytest.approx((1, 0.6), abs=0.04)


def test_the_explorer_shares_a_fit_and_keeps_names_as_text(data):
    explorer = data.spde.explore()
    fit = explorer.fitting.run()
    assert explorer.fit is fit and explorer.model == explorer.simulation.model == fit.model
    assert run(explorer, data)["fit"].log_likelihood == pytest.approx(fit.log_likelihood)
    for view in explorer.fitting._view.options:
        explorer.fitting._view.value = view
        assert explorer.fitting.message == ""
    explorer.selected_index = 2
    for kind in ("covariance", "variogram", "spectrum"):
        explorer.covariance._kind.value = kind
        assert explorer.covariance.message == "" and explorer.covariance.fit is fit
        assert run(explorer, data)["curves"].shape == (120, 2, 2)
    explorer.fitting._offer(None)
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
    more = explorer.simulation._matern.more
    more.ratio.value, more.angle.value, more.shifts[0][1].value, more.sd.value = 3, 30, 10, 0.5
    model = explorer.model
    assert len(model.scales) == 2 and model.scales[0].anisotropy == pytest.approx((3, 30))
    xr.testing.assert_allclose(run(explorer, plane())["draw"], explorer.simulation.dataset)
    explorer.selected_index = 2
    curve = explorer.covariance._charts.children[0].children[1]._curve
    assert (
        curve.x[curve.y.argmax()] == pytest.approx(10, abs=1) and explorer.covariance.message == ""
    )
    other = plane().spde.simulation_widget(model)
    other._matern.nu.value = 3
    assert other.model.shift[1, 1] == 10 and other.model.scales[1].sd[0] == pytest.approx(0.5)


def test_a_coast_reaches_every_tab(data):
    x, y = data.x.values, data.y.values
    spit = shapely.box(505_000, 4.19e6, 505_400, 4.206e6)
    water = shapely.box(4.9e5, 4.19e6, 5.2e5, 4.22e6) - spit
    data = data.isel(site=~shapely.intersects_xy(spit, x, y))
    explorer = data.spde.explore(boundary=water)
    assert explorer.fitting.run().mesh.closed
    explorer.selected_index = 2
    for maps in (
        explorer.fitting._results.maps,
        explorer.simulation.dataset,
        explorer.covariance.dataset,
    ):
        assert 0.01 < maps.v.isnull().mean() < 0.05


def test_errors_appear_in_words(data):
    widget = data.spde.fit_widget()
    widget._form.menus["transform"].value = "log"
    assert widget.run() is None and "not positive" in widget.message
    widget._form.variables.value = []
    assert widget.run() is None and "at least one variable" in widget.message


def test_covariates_give_maps_at_the_stations(data):
    widget = data.assign(rock=("site", ["a", "b"] * 25)).spde.fit_widget()
    widget._form.covariates.value = ["rock"]
    assert "mean[v,rock=b]" in widget.run().summary().index
    assert len(widget._views.children[0]._dots.x) == 50


def test_matplotlib_figures(weather_fit):
    assert len(weather_fit.plot().axes) == 8
    for kind in ("correlation", "variogram", "spectrum"):
        assert len(weather_fit.model.plot(kind).axes) == 4
    assert weather_fit.mesh.plot().get_xlim()[0] < -131
    line = reference.simulated(xspde.Model.from_matern("u", sd=1, range=0.3, nu=1.5, dim=1), 30)
    assert line.rename(u="$\\a$").spde.fit().plot().axes[0].get_ylabel() == "\\$\\a\\$"
