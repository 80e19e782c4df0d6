"""The simulation widget's two sets of controls: by margins, and by the paper's equations.

Each has `build`, which reads a model and its code from the controls, and `adopt`, which sets the
controls from a model.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, combinations, product
from typing import TypedDict

import ipywidgets as w
import numpy as np

from xspde.common import Array
from xspde.model.model import Model
from xspde.widgets.blocks.layout import SIDE_WIDTH, heading, label, on_change
from xspde.widgets.blocks.sliders import log_slider, on_move, rounded, slider, widen_and_set
from xspde.widgets.region import Region
from xspde.widgets.script import arguments_code

_SECOND_SD_STEP = 0.05
_LEAST_NU, _MOST_NU = 0.2, 4.0
_WHOLE_ORDERS = (0, 2, 4)


class _MaternArguments(TypedDict, total=False):
    """The keywords of `Model.from_matern`. They are printed in the order in which they are set."""

    sd: list[float]
    range: list[float]
    correlation: float | list[list[float]]
    nu: float | list[float]
    anisotropy: tuple[float, float]
    shift: list[list[float]]


class MaternControls(w.VBox):
    """Sliders for each variable's range, sd and smoothness, and each pair's correlation."""

    def __init__(
        self,
        region: Region,
        names: Sequence[str],
        sds: Sequence[float],
        changed: Callable[[], None],
    ) -> None:
        self._names = list(names)
        range_name = f"range [{region.unit}]" if region.unit in ("m", "km") else "range"
        first_range = rounded(region.size / 4, 2)
        self.ranges = [
            log_slider(range_name, first_range, decades_below=1.2, decades_above=0.9) for _ in names
        ]
        self.sds = [
            log_slider("sd", rounded(sd, 2), decades_below=1, decades_above=1) for sd in sds
        ]
        self.pairs = {
            pair: slider(w.FloatSlider, "correlation", value=0.6, min=-0.99, max=0.99, step=0.01)
            for pair in combinations(range(len(names)), 2)
        }
        self.nus = [
            slider(w.FloatSlider, "smoothness", value=1, min=_LEAST_NU, max=_MOST_NU, step=0.05)
            for _ in names
        ]
        self.more = _MoreControls(region, names)

        children = []
        for j, name in enumerate(names):
            children += [heading(name), self.ranges[j], self.sds[j], self.nus[j]]
        for (i, j), control in self.pairs.items():
            children += [heading(f"{names[i]} with {names[j]}"), control]
        children.append(w.Accordion([self.more], titles=["Direction, shift, second scale"]))
        super().__init__(children)

        margins = [*self.ranges, *self.sds, *self.nus]
        for control in [*margins, *self.pairs.values(), *self.more.sliders]:
            on_move(control, changed)

    def build(self) -> tuple[Model, str]:
        """The model, and its code."""
        models = []
        calls = []
        for arguments in self.more.scales(self._arguments()):
            models.append(Model.from_matern(self._names, **arguments))
            calls.append(f"Model.from_matern({arguments_code(repr(self._names), **arguments)})")
        return sum(models[1:], start=models[0]), " + ".join(calls)

    def adopt(self, model: Model) -> None:
        """Show a model's margins: of a sum, those of its first scale."""
        self.more.adopt(model)
        first = model.scales[0]
        for control, value in zip(self.ranges, first.range.values, strict=True):
            widen_and_set(control, value)
        for control, value in zip(self.sds, first.sd.values, strict=True):
            widen_and_set(control, value)
        shift = _shift_or_zeros(first)
        for (i, j), control in self.pairs.items():
            peak_lag = shift[j] - shift[i]
            control.value = first.correlation(lag=peak_lag).values[0, i, j]
        for control, value in zip(self.nus, first.nu.values, strict=True):
            control.value = float(value)

    def _arguments(self) -> _MaternArguments:
        arguments = _MaternArguments(
            sd=[rounded(control.value) for control in self.sds],
            range=[rounded(control.value) for control in self.ranges],
        )
        count = len(self._names)
        if count == 2:
            arguments["correlation"] = rounded(self.pairs[0, 1].value)
        elif count > 2:
            matrix = np.eye(count)
            for (i, j), control in self.pairs.items():
                matrix[i, j] = matrix[j, i] = rounded(control.value)
            arguments["correlation"] = matrix.tolist()
        nu = [rounded(control.value) for control in self.nus]
        arguments["nu"] = nu[0] if len(set(nu)) == 1 else nu
        return arguments


class _MoreControls(w.VBox):
    """Anisotropy, a shift of each variable against the first, and a second scale.

    `sd` and `range` are the second scale's, as multiples of the first's. An sd of 0 turns it off.
    """

    def __init__(self, region: Region, names: Sequence[str]) -> None:
        self.ratio = slider(w.FloatSlider, "ratio", value=1, min=1, max=8, step=0.1)
        self.angle = slider(w.IntSlider, "angle °", max=180)
        largest_shift = rounded(region.size / 4, 1)
        self.shifts = [
            (_shift_slider("shift x", largest_shift), _shift_slider("shift y", largest_shift))
            for _ in names[1:]
        ]
        self.sd = slider(w.FloatSlider, "× sd", max=3, step=_SECOND_SD_STEP, readout_format=".3g")
        self.range = slider(
            w.FloatLogSlider, "× range", value=0.1, min=-2, max=2, step=0.05, readout_format=".2g"
        )

        children = [heading("Anisotropy"), self.ratio, self.angle]
        for name, (east, north) in zip(names[1:], self.shifts, strict=True):
            children += [heading(f"{name} against {names[0]}"), east, north]
        children += [heading("A second scale"), self.sd, self.range]
        super().__init__(children)

        self.sliders = [self.ratio, self.angle, *chain(*self.shifts), self.sd, self.range]
        # The accordion around these sliders takes some of the side bar's width.
        for control in self.sliders:
            control.layout.width = f"{SIDE_WIDTH - 40}px"
            control.style.description_width = "56px"

    def scales(self, margins: _MaternArguments) -> list[_MaternArguments]:
        """The arguments of each scale, from those that the main sliders give."""
        first = margins.copy()
        if self.ratio.value > 1:
            first["anisotropy"] = (rounded(self.ratio.value), self.angle.value)
        shift: list[list[float]] = [[0, 0]]
        for east, north in self.shifts:
            shift.append([rounded(east.value), rounded(north.value)])
        if np.any(shift):
            first["shift"] = shift
        if self.sd.value == 0:
            return [first]
        second = first.copy()
        second["sd"] = [rounded(value * self.sd.value) for value in first["sd"]]
        second["range"] = [rounded(value * self.range.value) for value in first["range"]]
        return [first, second]

    def adopt(self, model: Model) -> None:
        """Show a model's anisotropy and shift, and its last scale against its first."""
        first = model.scales[0]
        ratio, angle = (1, 0) if first.anisotropy is None else first.anisotropy
        widen_and_set(self.ratio, ratio)
        self.angle.value = round(angle)
        shift = _shift_or_zeros(model)
        for (east, north), vector in zip(self.shifts, shift[1:] - shift[0], strict=True):
            widen_and_set(east, vector[0])
            widen_and_set(north, vector[1])
        if len(model.scales) == 1:
            self.sd.value = 0.0
            return
        last = model.scales[-1]
        relative_sd = float((last.sd / first.sd).mean())
        # The browser rounds to the step, and must not round a weak scale to 0, which is "off".
        self.sd.step = min(_SECOND_SD_STEP, rounded(relative_sd, 1))
        widen_and_set(self.sd, relative_sd)
        widen_and_set(self.range, float((last.range / first.range).mean()))


def _shift_slider(name: str, largest: float) -> w.FloatSlider:
    return slider(
        w.FloatSlider, name, min=-largest, max=largest, step=largest / 50, readout_format=".3g"
    )


def _shift_or_zeros(model: Model) -> Array:
    """Each variable's shift, of shape (p, 2)."""
    return np.zeros((len(model.variables), 2)) if model.shift is None else model.shift


class SystemControls(w.VBox):
    """Tables of the system's b, κ and α, and of the order of each noise."""

    def __init__(self, names: Sequence[str], changed: Callable[[], None]) -> None:
        self._names = list(names)
        count = len(names)
        operator_order = partial(w.Dropdown, options=_WHOLE_ORDERS, value=2)
        noise_order = partial(w.Dropdown, options=range(5))
        self.b = [_table_row(w.FloatText, count, changed) for _ in names]
        self.kappa = [_table_row(w.FloatText, count, changed) for _ in names]
        self.alpha = [_table_row(operator_order, count, changed) for _ in names]
        self.noise_alpha = _table_row(noise_order, count, changed)

        children = [label("Σⱼ bᵢⱼ (κᵢⱼ² − Δ)^(αᵢⱼ/2) xⱼ = fᵢ; row i, column j")]
        for title, table in {"b": self.b, "κ": self.kappa, "α": self.alpha}.items():
            children.append(heading(title))
            children += [w.HBox(cells) for cells in table]
        children += [heading("α of each noise"), w.HBox(self.noise_alpha)]
        super().__init__(children)

    def build(self) -> tuple[Model, str]:
        """The model, and its code."""
        model = Model(
            self._names,
            b=[_values(cells) for cells in self.b],
            kappa=[_values(cells) for cells in self.kappa],
            alpha=[_values(cells) for cells in self.alpha],
            noise_alpha=_values(self.noise_alpha),
        )
        return model, repr(model)

    def adopt(self, model: Model) -> None:
        """Show a model's equations: of a sum, those of its first scale."""
        first = model.scales[0]
        # Unused entries get a κ and an α that make sense once their b is set.
        used = first.b != 0
        kappa = np.where(used, first.kappa, first.kappa.diagonal())
        is_whole = np.isin(first.alpha, _WHOLE_ORDERS).all()
        alpha = np.where(used, first.alpha, 2 if is_whole else first.alpha.diagonal())
        for i, j in product(range(len(self._names)), repeat=2):
            _set_number(self.b[i][j], first.b[i, j], typical=first.b[i, i])
            _set_number(self.kappa[i][j], kappa[i, j], typical=first.b[i, i])
            _set_order(self.alpha[i][j], rounded(alpha[i, j], 4))
        for cell, order in zip(self.noise_alpha, first.noise_alpha, strict=True):
            cell.value = int(order)


def _table_row(
    make_cell: Callable[..., w.ValueWidget], count: int, changed: Callable[[], None]
) -> list[w.ValueWidget]:
    """Cells that share the side bar's width."""
    layout = {"width": f"{(SIDE_WIDTH - 8) // count - 4}px", "min_width": "0"}
    cells = [make_cell(layout=layout) for _ in range(count)]
    for cell in cells:
        on_change(cell, changed)
    return cells


def _values(cells: Sequence[w.ValueWidget]) -> list[float]:
    return [cell.value for cell in cells]


def _set_order(cell: w.Dropdown, order: float) -> None:
    """Set a menu of orders, which gains an entry for a fractional one."""
    cell.options = sorted({*_WHOLE_ORDERS, order})
    cell.value = order


def _set_number(cell: w.FloatText, value: float, *, typical: float) -> None:
    """Set a cell, whose arrows then step by a tenth of its value, or of `typical` if that is 0."""
    cell.value = rounded(value, 4)
    magnitude = abs(typical if value == 0 else value)
    cell.step = rounded(magnitude / 10, 1)
