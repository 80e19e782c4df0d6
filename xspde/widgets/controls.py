"""Two sets of controls for one model: by its margins, and by the paper's equations."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import ipywidgets as w
import numpy as np

from xspde import Model
from xspde.widgets import base
from xspde.widgets.region import Region, arguments

WIDTH = 290


def rounded(value: Any, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def slider(kind: Any, name: str, **options: Any) -> Any:
    layout, look = {"width": f"{WIDTH - 6}px"}, {"description_width": "86px"}
    made = kind(description=name, layout=layout, style=look, **options)
    return made.add_class("xspde-" + name.split()[0])


def _log_slider(name: str, typical: float, below: float, above: float) -> Any:
    centre = np.log10(typical)
    limits = {"min": centre - below, "max": centre + above, "step": 0.005}
    return slider(
        w.FloatLogSlider,
        name,
        value=typical,
        readout_format=".0f" if 100 <= typical < 1e6 else ".3g",
        **limits,
    )


def _is_move(change: Any) -> bool:
    """The browser rounds a value that we set to the slider's step, which must not alter a fit."""
    scale = np.log10 if isinstance(change["owner"], w.FloatLogSlider) else float
    return abs(scale(change["new"]) - scale(change["old"])) > 0.51 * change["owner"].step


def _set(control: Any, value: float) -> None:
    """Set a value, widening a logarithmic slider to reach it."""
    if isinstance(control, w.FloatLogSlider):
        control.min, control.max = (
            min(control.min, np.log10(value)),
            max(control.max, np.log10(value)),
        )
    control.value = float(value)


class _MoreControls(w.VBox):
    """Anisotropy, a shift of each variable against the first, and a second scale."""

    def __init__(self, region: Region, names: Sequence[str]) -> None:
        reach = rounded(region.size / 4, 1)
        self.ratio = slider(w.FloatSlider, "ratio", value=1, min=1, max=8, step=0.1)
        self.angle = slider(w.IntSlider, "angle °", max=180)
        along = {"min": -reach, "max": reach, "step": reach / 50, "readout_format": ".3g"}
        self.shifts = [
            [slider(w.FloatSlider, f"shift {axis}", **along) for axis in "xy"] for _ in names[1:]
        ]
        self.sd = slider(w.FloatSlider, "× sd", max=3, step=0.05)
        self.range = slider(
            w.FloatLogSlider, "× range", value=0.1, min=-2, max=2, step=0.05, readout_format=".2g"
        )
        children = [base.label("Anisotropy", bold=True), self.ratio, self.angle]
        for name, pair in zip(names[1:], self.shifts, strict=True):
            children += [base.label(f"{name} against {names[0]}", bold=True), *pair]
        super().__init__([*children, base.label("A second scale", bold=True), self.sd, self.range])
        self.sliders = [child for child in self.children if hasattr(child, "step")]
        for control in self.sliders:
            control.layout.width, control.style.description_width = f"{WIDTH - 40}px", "56px"

    def scales(self, given: dict[str, Any]) -> list[dict[str, Any]]:
        """The arguments of each scale, from those of the first."""
        if self.ratio.value > 1:
            given = given | {"anisotropy": (rounded(self.ratio.value), self.angle.value)}
        shift: Any = [[0, 0], *([rounded(own.value) for own in pair] for pair in self.shifts)]
        given = given | ({"shift": shift} if np.any(shift) else {})
        second = {
            key: [rounded(value * factor.value) for value in given[key]]
            for key, factor in (("sd", self.sd), ("range", self.range))
        }
        return [given, given | second] if self.sd.value else [given]

    def adopt(self, model: Model) -> None:
        first, last = model.scales[0], model.scales[-1]
        ratio, angle = first.anisotropy or (1, 0)
        self.ratio.value, self.angle.value = ratio, round(angle)
        shift = np.zeros((len(self.shifts) + 1, 2)) if model.shift is None else model.shift
        for pair, vector in zip(self.shifts, shift[1:] - shift[0], strict=True):
            pair[0].value, pair[1].value = vector
        self.sd.value = float((last.sd / first.sd).mean()) * (last is not first)
        if last is not first:
            _set(self.range, float((last.range / first.range).mean()))


class MaternControls(w.VBox):
    def __init__(
        self,
        region: Region,
        names: Sequence[str],
        sd: Sequence[float],
        changed: Callable[..., None],
    ) -> None:
        self._names = list(names)
        length = "range" + f" [{region.unit}]" * (region.unit in ("m", "km"))
        self.ranges = [_log_slider(length, rounded(region.size / 4, 2), 1.2, 0.9) for _ in names]
        self.sds = [_log_slider("sd", rounded(value, 2), 1, 1) for value in sd]
        self.pairs = {
            pair: slider(w.FloatSlider, "correlation", value=0.6, min=-0.99, max=0.99, step=0.01)
            for pair in combinations(range(len(names)), 2)
        }
        self.nu = slider(w.IntSlider, "smoothness", value=1, min=1, max=3)
        children = []
        for name, *own in zip(names, self.ranges, self.sds, strict=True):
            children += [base.label(name, bold=True), *own]
        for (i, j), control in self.pairs.items():
            children += [base.label(f"{names[i]} with {names[j]}", bold=True), control]
        self.more = _MoreControls(region, names)
        folded = w.Accordion([self.more], titles=["Direction, shift, second scale"])
        super().__init__([*children, base.label("All variables", bold=True), self.nu, folded])
        for control in [*self.ranges, *self.sds, *self.pairs.values(), self.nu, *self.more.sliders]:
            control.observe(lambda change: changed() if _is_move(change) else None, "value")

    def _arguments(self) -> dict[str, Any]:
        matrix = np.eye(len(self._names))
        for (i, j), control in self.pairs.items():
            matrix[i, j] = matrix[j, i] = rounded(control.value)
        given: dict[str, Any] = {
            "sd": [rounded(control.value) for control in self.sds],
            "range": [rounded(control.value) for control in self.ranges],
            "correlation": matrix.tolist() if len(matrix) > 2 else float(matrix[0, -1]),
            "nu": self.nu.value,
        }
        return {key: value for key, value in given.items() if self.pairs or key != "correlation"}

    def build(self) -> tuple[Model, str]:
        """The model, and its code."""
        scales = self.more.scales(self._arguments())
        models = [Model.from_matern(self._names, **given) for given in scales]
        calls = [f"Model.from_matern({arguments(repr(self._names), **given)})" for given in scales]
        return sum(models[1:], models[0]), " + ".join(calls)

    def adopt(self, model: Model) -> None:
        """Show a model's margins: of a sum, those of its first scale."""
        self.more.adopt(model)
        model = model.scales[0]
        for controls, values in ((self.ranges, model.range), (self.sds, model.sd)):
            for control, value in zip(controls, values.values, strict=True):
                _set(control, value)
        shift = np.zeros((len(self._names), 2)) if model.shift is None else model.shift
        for pair, control in self.pairs.items():
            control.value = model.correlation(lag=shift[pair[1]] - shift[pair[0]]).values[0][pair]
        self.nu.max = max(self.nu.max, round(float(model.nu.min())))
        self.nu.value = round(float(model.nu.min()))


class SystemControls(w.VBox):
    def __init__(self, names: Sequence[str], changed: Callable[..., None]) -> None:
        self._names, p = list(names), len(names)

        def grid(title: str, rows: int, make: Callable[..., Any]) -> list[list[Any]]:
            layout = {"width": f"{(WIDTH - 8) // p - 4}px", "min_width": "0"}
            cells = [[make(layout=layout) for _ in range(p)] for _ in range(rows)]
            children.extend([base.label(title, bold=True), *(w.HBox(own) for own in cells)])
            for cell in (cell for own in cells for cell in own):
                cell.observe(changed, "value")
            return cells

        children = [base.label("Σⱼ bᵢⱼ (κᵢⱼ² − Δ)^(αᵢⱼ/2) xⱼ = fᵢ; row i, column j")]
        self.b = grid("b", p, w.FloatText)
        self.kappa = grid("κ", p, w.FloatText)
        self.alpha = grid("α", p, lambda **more: w.Dropdown(options=(0, 2, 4), value=2, **more))
        self.noise = grid("α of each noise", 1, lambda **more: w.Dropdown(options=range(5), **more))
        super().__init__(children)

    def build(self) -> tuple[Model, str]:
        b, kappa, alpha, noise = (
            [[cell.value for cell in own] for own in cells]
            for cells in (self.b, self.kappa, self.alpha, self.noise)
        )
        model = Model(self._names, b=b, kappa=kappa, alpha=alpha, noise_alpha=noise[0])
        return model, repr(model)

    def adopt(self, model: Model) -> None:
        """Show a model's equations. Unused entries get values that make sense once b is set."""
        model = model.scales[0]
        used = model.b != 0
        kappa = np.where(used, model.kappa, model.kappa.diagonal())
        for (i, j), value in np.ndenumerate(model.b):
            for cell, number in ((self.b[i][j], value), (self.kappa[i][j], kappa[i, j])):
                cell.value = rounded(number, 4)
                cell.step = rounded(abs(number or model.b[i, i]) / 10, 1)
            self.alpha[i][j].value = int(model.alpha[i, j]) if used[i, j] else 2
        for cell, order in zip(self.noise[0], model.noise_alpha, strict=True):
            cell.value = int(order)
