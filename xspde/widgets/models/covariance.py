"""A model's covariances beside the data's, and maps of its correlation with one point."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, get_args

import ipywidgets as w
import numpy as np
import traitlets
import xarray as xr

from xspde.common import Array
from xspde.model.model import Model, in_unit
from xspde.plotting import style
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.atlas import Atlas
from xspde.widgets.blocks.charts import CURVE_COLOUR, POINT_COLOUR, Chart, Plot, Series
from xspde.widgets.blocks.colours import Limits
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.maps import Contents, Map, Pointer
from xspde.widgets.blocks.panel import Panel
from xspde.widgets.blocks.picture import picture
from xspde.widgets.blocks.rasters import as_raster
from xspde.widgets.blocks.sliders import slider
from xspde.widgets.models.curves import (
    Answer,
    Calculator,
    CovarianceModel,
    Curves,
    Kind,
    Request,
    axis_labels,
    has_maps,
    is_isotropic,
    max_distance,
    request_code,
)
from xspde.widgets.region import Region

if TYPE_CHECKING:
    from xspde.results.fit import Fit

_MOST_CHARTED_VARIABLES = 4
# Each chart's width and height in pixels, by the number of variables.
_CHART_SIZES = {1: (420, 280), 2: (315, 230), 3: (230, 160), 4: (205, 150)}
_DIRECTION_STEP = 5  # degrees
_COARSE_EDGES_ALONG_A_SIDE = 30  # enough to find the water


class TabState(traitlets.HasTraits):
    """Whether the Explorer's tab that holds a widget is open. A closed tab does no work."""

    is_open = traitlets.Bool(False)


class CovarianceWidget(Panel):
    """`.model` and the reference `.point` can be read, set and observed."""

    model = traitlets.Any()
    point = traitlets.Tuple(traitlets.CFloat(), traitlets.CFloat())

    def __init__(
        self, region: Region, model_or_fit: CovarianceModel | Fit, *, tab: TabState | None = None
    ) -> None:
        """A widget in a `tab` puts off its work until that is open, or its state is read."""
        super().__init__()
        self._region = region
        self._fit: Fit | None = None
        self._names: tuple[str, ...] = ()
        self._answer: Answer | None = None
        self._calculator = Calculator(region)
        self._latest = Latest(self._plan_answer, self._show_answer, self._show_failure)
        self._active = False  # so that the settings below cost one update, and not one each
        self._lay_out()
        self.point = _middle_of_water(region) if region.has_coast else region.centre
        self.show(model_or_fit)
        if tab is None:
            self._set_active(True)
        else:
            self._set_active(tab.is_open)
            tab.observe(lambda change: self._set_active(change.new), "is_open")
        self._latest.flush()

    @property
    def fit(self) -> Fit | None:
        """The fit whose model is shown, if it is one's."""
        if self._fit is not None and self._fit.model == self.model:
            return self._fit
        return None

    @property
    def dataset(self) -> xr.Dataset:
        """The maps: each variable's correlation with the reference variable at `.point`."""
        self._catch_up()
        if self._answer is None or self._answer.maps is None:
            return xr.Dataset()
        maps = self._answer.maps.sel(variable_i=self._reference.value, drop=True)
        return maps.to_dataset("variable_j")

    @property
    def code(self) -> str:
        """Python that reproduces the model's curves and maps from the Dataset `ds`."""
        return request_code(self._request(), self._region, self._reference.value)

    def show(self, model_or_fit: CovarianceModel | Fit) -> None:
        """Turn to another model or fit."""
        if isinstance(model_or_fit, CovarianceModel):
            self._fit = None
            self.model = model_or_fit
        else:
            self._fit = model_or_fit
            self.model = model_or_fit.model
        # The fit may be another even if the model is the same.
        self._refresh()

    # The controls

    def _lay_out(self) -> None:
        kinds = {kind.capitalize(): kind for kind in get_args(Kind)}
        self._kind = w.ToggleButtons(options=kinds, style={"button_width": "100px"})
        self._legend = w.HTML()
        self._direction = slider(
            w.IntSlider,
            "direction °",
            max=180 - _DIRECTION_STEP,
            step=_DIRECTION_STEP,
            continuous_update=False,
        )
        self._charts = w.VBox()
        top = layout.column(self._kind, layout.row(self._legend, self._direction))
        left = layout.column(top, self._charts, flex="0 0 auto", max_width="100%")

        self._reference = w.Dropdown(layout={"width": "160px"})
        self._hint = layout.row(
            layout.label("Click a map: correlation with"), self._reference, layout.label("there")
        )
        self._atlas = Atlas(self._region, small=True, on_click=self._map_clicked)
        self._right = layout.column(self._hint, self._atlas, flex="1 1 390px", min_width="0")

        self.children = [self._notice, layout.row(left, self._right), self._code_box]
        for control in (self._kind, self._direction, self._reference):
            layout.on_change(control, self._refresh)

    def _use_variables(self, names: tuple[str, ...]) -> None:
        """Make charts for these variables."""
        self._names = names
        count = min(len(names), _MOST_CHARTED_VARIABLES)
        layout.refill(self._charts, [_row_of_charts(count) for _ in range(count)])
        self._reference.options = names
        self._reference.value = names[0]

    def _map_clicked(self, pointer: Pointer) -> None:
        self.point = (pointer.east, pointer.north)

    @traitlets.observe("point")
    def _point_changed(self, _change: traitlets.Bunch) -> None:
        self._refresh()

    @traitlets.validate("model")
    def _check_model(self, proposal: traitlets.Bunch) -> CovarianceModel:
        if not isinstance(proposal.value, CovarianceModel):
            raise ValueError("model is a Model or a MultivariateMatern. For a fit, call show(fit).")
        return in_unit(proposal.value, self._region.unit)

    @traitlets.observe("model")
    def _model_changed(self, _change: traitlets.Bunch) -> None:
        self._refresh()
        # Look along the shift, where the displaced peak shows.
        if isinstance(self.model, Model) and self.model.shift is not None:
            east, north = self.model.shift[-1] - self.model.shift[0]
            steps = round(np.degrees(np.arctan2(north, east)) / _DIRECTION_STEP)
            self._direction.value = (steps * _DIRECTION_STEP) % 180

    # Asking for an update

    def _set_active(self, active: bool) -> None:
        self._active = active
        self._refresh()

    def _refresh(self) -> None:
        if self.model is not None and self.model.variables != self._names:
            self._use_variables(self.model.variables)
        if self._active:
            self._latest.request()

    def _catch_up(self) -> None:
        """Update now, even in a closed tab."""
        if not self._active:
            self._latest.request()
        self._latest.flush()

    def _request(self) -> Request:
        return Request(
            model=self.model,
            fit=self.fit,
            kind=self._kind.value,
            direction=None if is_isotropic(self.model) else self._direction.value,
            max_distance=max_distance(self.model, self._region),
            point=self.point,
        )

    def _plan_answer(self) -> Callable[[], Answer]:
        request = self._request()
        if self._answer is None or self._answer.request.model != request.model:
            self._notice.say("Computing…")
        return partial(self._calculator.answer, request)

    # Showing an update

    def _show_answer(self, answer: Answer) -> None:
        model = answer.request.model
        if model.variables != self._names:
            return  # the charts were remade for other variables while this was computed
        self._answer = answer
        if len(self._names) > _MOST_CHARTED_VARIABLES:
            self._notice.say(f"The panel shows the first {_MOST_CHARTED_VARIABLES} variables.")
        else:
            self._notice.say()
        self._notice.remark(answer.remarks)
        layout.set_visible(self._direction, not is_isotropic(model))
        self._show_charts(answer)
        self._show_maps(answer)
        self._refresh_code()

    def _show_failure(self, error: Exception) -> None:
        self._notice.fail(error, "The charts and maps were not updated.")

    def _show_charts(self, answer: Answer) -> None:
        legend = f'<span style="color:{CURVE_COLOUR}">━</span> model'
        if answer.points is not None:
            legend += f' &nbsp; <span style="color:{POINT_COLOUR}">●</span> data'
        self._legend.value = legend
        names = self._names
        labels = axis_labels(answer.request, self._region)
        for i, row in enumerate(self._charts.children):
            for j, chart in enumerate(row.children):
                title = names[i] if i == j else f"{names[i]} × {names[j]}"
                plot = Plot(title, labels, _of_pair(answer.curves, i, j))
                if answer.points is not None:
                    plot = plot._replace(points=_of_pair(answer.points, i, j))
                chart.show(plot)

    def _show_maps(self, answer: Answer) -> None:
        if answer.maps is None:
            self._right.children = []
            return
        self._right.children = [self._hint, self._atlas]
        maps = answer.maps.sel(variable_i=self._reference.value)
        pin = answer.request.point
        contents = []
        for name in self._names:
            raster = as_raster(self._region, maps.sel(variable_j=name), self._region.grid)
            outline = self._range_ellipse(answer.request, name)
            contents.append(
                Contents(name, raster, Limits(-1, 1), style.SIGNED, pin=pin, outline=outline)
            )
        self._atlas.show(contents)

    def _range_ellipse(self, request: Request, name: str) -> Array | None:
        """Points (n, 2) at a variable's range from its peak, if a scale is anisotropic."""
        model = request.model
        if not isinstance(model, Model):
            return None
        anisotropic = [scale for scale in model.scales if scale.anisotropy is not None]
        if not anisotropic:
            return None
        offsets = style.ellipse(anisotropic[0], name)
        if model.shift is not None:
            variable = self._names.index(name)
            reference = self._names.index(self._reference.value)
            offsets = offsets + (model.shift[variable] - model.shift[reference])
        return style.around(offsets, request.point, self._region.spherical)

    def _picture(self) -> bytes:
        self._catch_up()
        views: list[Chart | Map] = []
        for row in self._charts.children:
            views.extend(row.children)
        if has_maps(self.model):
            views.extend(self._atlas.maps)
        return picture(views)


def _row_of_charts(count: int) -> w.GridBox:
    width, height = _CHART_SIZES[count]
    columns = {"grid_template_columns": f"repeat({count}, minmax(0, {width}px))"}
    return w.GridBox([Chart(width, height) for _ in range(count)], layout=columns)


def _of_pair(curves: Curves, i: int, j: int) -> Series:
    return Series(curves.x, curves.values[:, i, j])


def _middle_of_water(region: Region) -> tuple[float, float]:
    """The middle of the cell of the coast's mesh that is nearest to the middle of the map."""
    mesh = region.mesh(max_edge=region.size / _COARSE_EDGES_ALONG_A_SIDE)
    centres = region.map_positions(mesh.nodes[mesh.cells].mean(axis=1))
    nearest = np.linalg.norm(centres - region.centre, axis=1).argmin()
    east, north = centres[nearest]
    return float(east), float(north)
