"""The simulation and covariance widgets, and their tabs, without a browser."""

import asyncio
import base64
import io
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import ipywidgets
import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import xarray as xr
from PIL import Image

import xspde
from xspde.accessor import SPDEAccessor
from xspde.common import collected_warnings, warn
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.models import presets
from xspde.widgets.region import Region
from xspde.widgets.work.job import Settings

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


@pytest.mark.slow
def test_200_moves_leave_the_number_of_widgets_flat():
    widget = plane().spde.simulation_widget()
    for count in (4, 2):  # maps are kept for later use
        widget._count.value = count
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
    image = pixels(ds.spde.fit_widget()._look.views()[0])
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


@pytest.mark.slow
def test_the_explorer_shares_a_fit_and_keeps_names_as_text(data):
    explorer = data.spde.explore()
    explorer.fitting._form.search.value = False
    fit = explorer.fitting.run()
    assert explorer.fit is fit and explorer.model == explorer.simulation.model == fit.model
    assert run(explorer, data)["fit"].log_likelihood == pytest.approx(fit.log_likelihood)
    fitting = explorer.fitting
    for switch, page in ((fitting._look.view, "2 Look"), (fitting._maps.layer, "4 Maps")):
        fitting._steps.value = page
        for view in switch.options:
            switch.value = view
            assert fitting.message == ""
    explorer.selected_index = 2
    for kind in ("covariance", "variogram", "spectrum"):
        explorer.covariance._kind.value = kind
        assert explorer.covariance.message == "" and explorer.covariance.fit is fit
        assert run(explorer, data)["curves"].shape == (120, 2, 2)
    fitting._take.pack("NetCDF")
    assert list(fitting._take.parcel.files) == ["maps.nc"]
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
    other._matern.nus[0].value = 3
    assert other.model.shift[1, 1] == 10 and other.model.scales[1].sd[0] == pytest.approx(0.5)


@pytest.mark.parametrize("structure", ["matern", "triangular"])
@pytest.mark.slow_after_first
def test_an_estimated_smoothness_and_power_reach_every_tab(structure):
    ds = np.exp(reference.simulated(n=50) / 2)
    explorer = ds.spde.explore()
    fitting, simulation, _ = explorer.children
    transform = {"transform": {"u": "boxcox", "v": "boxcox"}}
    model = {"nu": "estimate", "structure": structure}
    fitting._form.use(fitting._data, Settings(("u", "v"), (), False, model, transform))
    fitting.run()
    nu = fitting.fit.model.nu.values
    assert "power[u]" in fitting.fit.summary().index and simulation.model == fitting.fit.model
    assert run(fitting, ds)["fit"].aic == pytest.approx(fitting.fit.aic)
    if structure == "matern":
        np.testing.assert_allclose([own.value for own in simulation._matern.nus], nu)
    else:
        np.testing.assert_allclose(simulation._system.build()[0].nu, nu, atol=1e-3)


def test_each_variable_has_its_own_smoothness():
    widget = plane().spde.simulation_widget()
    before = widget.dataset.u.values.ravel()
    widget._matern.nus[0].value = 0.85
    assert widget.model.nu.values == pytest.approx([0.85, 1]) and "nu=[0.85, 1.0]" in widget.code
    assert 0.97 < np.corrcoef(before, widget.dataset.u.values.ravel())[0, 1] < 1


@pytest.mark.slow
def test_a_coast_reaches_every_tab(data):
    x, y = data.x.values, data.y.values
    spit = shapely.box(505_000, 4.19e6, 505_400, 4.206e6)
    water = shapely.box(4.9e5, 4.19e6, 5.2e5, 4.22e6) - spit
    data = data.isel(site=~shapely.intersects_xy(spit, x, y))
    explorer = data.spde.explore(boundary=water)
    explorer.fitting._form.search.value = False
    assert explorer.fitting.run().mesh.closed
    explorer.selected_index = 2
    for maps in (
        explorer.fitting._take._order().maps(),
        explorer.simulation.dataset,
        explorer.covariance.dataset,
    ):
        assert 0.01 < maps.v.isnull().mean() < 0.05


def pair(**options):
    defaults = {"sd": 1, "range": 20, "correlation": 0.5}
    return xspde.Model.from_matern(["u", "v"], **defaults | options)


@pytest.mark.parametrize("sd", [1, 5, 0.004])
def test_the_sliders_show_a_second_scale_of_any_strength(sd):
    widget = plane().spde.simulation_widget()
    first = pair()
    widget.model = first + (first if sd == 1 else pair(sd=sd))
    more = widget._matern.more
    assert (more.sd.value, more.range.value) == pytest.approx((sd, 1))
    assert more.sd.step <= sd  # or the browser would round it to 0
    widget.model = first
    assert more.sd.value == 0


def test_a_move_keeps_a_ratio_and_a_shift_beyond_the_sliders_ends():
    model = pair(anisotropy=(12, 30), shift=[[0, 0], [-45, 40]])
    widget = plane().spde.simulation_widget(model)
    widget._matern.sds[0].value = 2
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
        simulation._redraw(None)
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
    assert list(explorer.fitting._form.variables.boxes) == ["v"]
    assert explorer.simulation.model.variables == ("v",)
    assert explorer.fitting.run().variables == ("v",)
    explorer.fitting._take.pack("CSV")
    assert list(explorer.fitting._take.parcel.files) == ["maps.csv"]
    explorer.selected_index = 2
    assert len(explorer.covariance._answer.points.x) > 0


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
