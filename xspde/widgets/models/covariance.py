"""A model's covariances beside the data's, and maps of its correlation with one point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, get_args

import ipywidgets as w
import numpy as np
import traitlets
import xarray as xr

from xspde.common import Array
from xspde.common.messages import listed
from xspde.model.model import Model, in_unit
from xspde.plotting import style
from xspde.plotting.colours import Limits
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.atlas import Atlas
from xspde.widgets.blocks.charts import CURVE_COLOUR, POINT_COLOUR, ChartView, Plot, Series
from xspde.widgets.blocks.controls import Menu, Switch
from xspde.widgets.blocks.maps import Contents, Map
from xspde.widgets.blocks.rasters import as_raster
from xspde.widgets.blocks.sliders import NumberSlider, even_stops
from xspde.widgets.models.curves import (
    Answer,
    Calculator,
    CurveKind,
    CurveRequest,
    Curves,
    is_isotropic,
    request_code,
)
from xspde.widgets.models.origin import CovarianceModel, Origin
from xspde.widgets.models.panel import ModelPanel
from xspde.widgets.region import Pointer, Region

if TYPE_CHECKING:
    from xspde.results.fit import Fit

_MOST_CHARTED_VARIABLES = 4
# Each chart's width and height in pixels, by the number of variables.
_CHART_SIZES = {1: (630, 320), 2: (315, 225), 3: (230, 160), 4: (195, 150)}
_MOST_VARIABLES_WITH_LONG_LABELS = 2  # smaller charts leave the qualifiers to the legend
_DIRECTION_STEP = 5  # degrees
_COARSE_EDGES_ALONG_A_SIDE = 30  # enough to find the water


class CovarianceWidget(ModelPanel[Answer]):
    """A model's curves and maps. `.model` and the maps' `.point` can be read, set and observed."""

    point = traitlets.Tuple(traitlets.CFloat(), traitlets.CFloat())

    def __init__(
        self, region: Region, model_or_fit: CovarianceModel | Fit, *, is_open: bool = True
    ) -> None:
        """A widget in a tab that is not open puts off its work until its state is read."""
        super().__init__(region, "The charts and maps were not updated.")
        self._direction = 0.0
        self._calculator = Calculator()
        self._is_open = False  # so that the settings below cost one update, and not one each
        self._lay_out()
        self.point = _middle_of_water(region) if region.has_coast else region.centre
        self.show(model_or_fit)
        self.set_open(is_open)
        self._latest.flush()

    @property
    def fit(self) -> Fit | None:
        """The fit whose model is shown, or None if the model is no fit's."""
        fit = self._last_fit
        return fit if fit is not None and fit.model == self.model else None

    @property
    def dataset(self) -> xr.Dataset:
        """The maps: each variable's correlation with the reference variable at `.point`."""
        self._catch_up()
        answer = self._shown
        if answer is None or answer.maps is None:
            return xr.Dataset()
        maps = answer.maps.sel(variable_i=self._reference_in(answer), drop=True)
        return maps.to_dataset("variable_j")

    @property
    def code(self) -> str:
        """Python that reproduces the model's curves and maps from the Dataset `ds`."""
        return request_code(self._request(), self._reference.value)

    def show(self, model_or_fit: CovarianceModel | Fit) -> None:
        """Turn to another model or fit.

        A later model of a fit's variables keeps that fit's scale, nugget and points of the data.
        """
        if isinstance(model_or_fit, CovarianceModel):
            self.model = model_or_fit
        else:
            self._last_fit = model_or_fit
            self.model = model_or_fit.model
        # The fit may be another even if the model is the same.
        self._refresh()

    def set_open(self, is_open: bool) -> None:
        """Tell the widget whether its tab is open. A closed tab does no work."""
        if is_open != self._is_open:
            self._is_open = is_open
            self._refresh()

    # The controls

    def _lay_out(self) -> None:
        kinds = [(kind.capitalize(), kind) for kind in get_args(CurveKind)]
        self._kind = Switch(lambda _: self._refresh(), kinds)
        self._direction_slider = NumberSlider(
            "direction °",
            even_stops(0, 180 - _DIRECTION_STEP, _DIRECTION_STEP),
            self._direction,
            self._look_along,
            continuous=False,
        )
        self._direction_slider.layout.width = f"{layout.SIDE_WIDTH}px"
        self._reference = Menu(lambda _: self._refresh(), tip="At the pin", width="110px")
        self._pin_row = layout.row(layout.label("Click a map to pin"), self._reference)

        self._legend = w.HTML(layout={"flex": "1 1 0", "min_width": "0"})
        self._charts = w.VBox()
        # All that is said stands over the charts, so that the first map stays at the top.
        self._left = layout.column(
            layout.row(self._kind, self._pin_row, self._direction_slider),
            self._notice,
            layout.row(self._legend, self._progress),
            self._charts,
            flex="0 0 auto",
            max_width="100%",
        )
        self._atlas = Atlas(self._region, small=True, on_click=self._map_clicked)
        self._right = layout.column(self._atlas, flex="1 1 330px", min_width="0")
        self.children = [layout.row(self._left, self._right), self._code_box]

    def _look_along(self, direction: float) -> None:
        self._direction = direction
        self._refresh()

    def _reference_in(self, answer: Answer) -> str:
        """The chosen variable, or the first while an answer is still of other variables."""
        names = answer.request.model.variables
        return self._reference.value if self._reference.value in names else names[0]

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
    def _model_changed(self, change: traitlets.Bunch) -> None:
        # Look along a new shift, where the displaced peak shows.
        direction = _direction_of_shift(change.new)
        if direction is not None and direction != _direction_of_shift(change.old):
            self._direction = direction
        self._refresh()

    # Asking for an update

    def _refresh(self) -> None:
        """Make the controls and the notice say what the state is, and ask for the rest."""
        if self.model is None:
            return
        self._reference.show(self._reference.value, self.model.variables)
        self._direction_slider.show(self._direction)
        layout.set_visible(self._direction_slider, not is_isotropic(self.model))
        layout.set_visible(self._pin_row, isinstance(self.model, Model))
        self._failure = None
        self._show_notice()
        if self._is_open:
            self._request_update()

    def _catch_up(self) -> None:
        """Update now, even in a closed tab."""
        if not self._is_open:
            self._request_update()
        self._latest.flush()

    def _request(self) -> CurveRequest:
        direction = None if is_isotropic(self.model) else self._direction
        return CurveRequest(
            self._region, self.model, self._fit_behind, self._kind.value, direction, self.point
        )

    def _plan(self) -> Callable[[], Answer]:
        return partial(self._calculator.answer, self._request())

    # Showing an update

    def _notes(self) -> list[str]:
        notes = [] if self._origin is None else _origin_notes(self.model, self._origin)
        if len(self.model.variables) > _MOST_CHARTED_VARIABLES:
            notes.append(f"The charts show the first {_MOST_CHARTED_VARIABLES} variables.")
        if not isinstance(self.model, Model):
            notes.append("There are no maps, because a MultivariateMatern has no GMRF.")
        return notes

    def _draw(self, result: Answer, origin: Origin | None) -> None:
        variables = result.request.model.variables
        names = {name: name if origin is None else origin.name(name) for name in variables}
        self._show_charts(result, list(names.values()))
        self._show_maps(result, names, origin is not None and "range" in origin.varying)

    def _show_charts(self, answer: Answer, names: list[str]) -> None:
        request = answer.request
        count = min(len(names), _MOST_CHARTED_VARIABLES)
        if len(self._charts.children) != count:
            layout.refill(self._charts, [_row_of_charts(count) for _ in range(count)])
            self._left.layout.width = f"{count * _CHART_SIZES[count][0]}px"
        lag, nugget = request.axis_qualifiers
        legend = f'<span style="color:{CURVE_COLOUR}">━</span> model{nugget}{lag}'
        if answer.points is not None:
            data = "as measured" if request.fit is None else "on the fit's scale, less their mean"
            legend += f' &nbsp; <span style="color:{POINT_COLOUR}">●</span> data, {data}'
        self._legend.value = legend
        labels = request.axis_labels
        if count <= _MOST_VARIABLES_WITH_LONG_LABELS:
            labels = (labels[0] + lag, labels[1] + nugget)
        for i, row in enumerate(self._charts.children):
            for j, chart in enumerate(row.children):
                title = names[i] if i == j else f"{names[i]} × {names[j]}"
                plot = Plot(title, labels, _of_pair(answer.curves, i, j))
                if answer.points is not None:
                    plot = plot._replace(points=_of_pair(answer.points, i, j))
                chart.show(plot)

    def _show_maps(self, answer: Answer, names: dict[str, str], range_varies: bool) -> None:
        if answer.maps is None:
            self._right.children = []
            return
        self._right.children = [self._atlas]
        request, reference = answer.request, self._reference_in(answer)
        maps = answer.maps.sel(variable_i=reference)
        remark = request.axis_qualifiers[0] + (", for the typical range" if range_varies else "")
        contents = [
            Contents(
                f"Correlation of the field {name} with {names[reference]} at the pin{remark}",
                as_raster(self._region, maps.sel(variable_j=variable), self._region.grid),
                Limits(-1, 1),
                style.SIGNED,
                pin=request.point,
                outline=self._range_ellipse(request, variable, reference),
            )
            for variable, name in names.items()
        ]
        self._atlas.show(contents)

    def _range_ellipse(self, request: CurveRequest, name: str, reference: str) -> Array | None:
        """Points (n, 2) at a variable's range from its peak, if a scale is anisotropic."""
        model = request.model
        if not isinstance(model, Model):
            return None
        anisotropic = [scale for scale in model.scales if scale.anisotropy is not None]
        if not anisotropic:
            return None
        offsets = style.ellipse(anisotropic[0], name)
        if model.shift is not None:
            shift = dict(zip(model.variables, model.shift, strict=True))
            offsets = offsets + (shift[name] - shift[reference])
        return style.around(offsets, request.point, self._region.spherical)

    def _views(self) -> Sequence[Map | ChartView]:
        self._catch_up()
        charts = [chart for row in self._charts.children for chart in row.children]
        return [*charts, *self._atlas.maps] if isinstance(self.model, Model) else charts


def _origin_notes(model: CovarianceModel, origin: Origin) -> list[str]:
    notes = []
    if model != origin.model:
        notes.append(
            "This is not the fit's model. The scale, the dots and the nugget are the fit's."
        )
    unfitted = [name for name in model.variables if name not in origin.fit.variables]
    if unfitted:
        notes.append(
            f"The fit has no {listed(unfitted)}, so those charts have no dots and no nugget."
        )
    if origin.varying:
        # A varying sd or nugget leaves the field's correlations as they are.
        views = "curves and the maps" if "range" in origin.varying else "curves"
        notes.append(
            f"The fit lets the {listed(origin.varying)} differ from place to place. The {views} "
            "are of the typical values."
        )
    linked = [name for name in model.variables if name in origin.linked]
    if linked:
        notes.append(
            f"The dots of {listed(linked)} are only rough. They include the scatter of counting "
            "or sampling, which the curves leave out."
        )
    return notes


def _direction_of_shift(model: object) -> float | None:
    if not isinstance(model, Model) or model.shift is None:
        return None
    east, north = model.shift[-1] - model.shift[0]
    steps = round(np.degrees(np.arctan2(north, east)) / _DIRECTION_STEP)
    return float(steps * _DIRECTION_STEP % 180)


def _row_of_charts(count: int) -> w.GridBox:
    width, height = _CHART_SIZES[count]
    columns = {"grid_template_columns": f"repeat({count}, minmax(0, {width}px))"}
    return w.GridBox([ChartView(width, height) for _ in range(count)], layout=columns)


def _of_pair(curves: Curves, i: int, j: int) -> Series:
    return Series(curves.x, curves.values[:, i, j])


def _middle_of_water(region: Region) -> tuple[float, float]:
    """The middle of the cell of the coast's mesh that is nearest to the middle of the map."""
    mesh = region.mesh(max_edge=region.size / _COARSE_EDGES_ALONG_A_SIDE)
    centres = region.map_positions(mesh.nodes[mesh.cells].mean(axis=1))
    nearest = np.linalg.norm(centres - region.centre, axis=1).argmin()
    east, north = centres[nearest]
    return float(east), float(north)
