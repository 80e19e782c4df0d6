"""The choices that make a call to `fit`."""

from collections.abc import Callable
from typing import Any

import ipywidgets as w

from xspde.widgets import base
from xspde.widgets.controls import WIDTH
from xspde.widgets.region import Region


class Choices(w.VBox):
    """Check boxes whose labels are users' names."""

    def __init__(
        self, title: str, names: list[str], chosen: list[str], changed: Callable[..., None]
    ) -> None:
        self.boxes = {
            name: w.Checkbox(
                name in chosen, indent=False, layout={"width": "18px", "margin": "2px 0"}
            )
            for name in names
        }
        cells = [w.HBox([box, base.label(name, width="110px")]) for name, box in self.boxes.items()]
        listing = base.row(*cells, max_height="135px", overflow="hidden auto")
        super().__init__([base.label(title, bold=True), listing] * bool(names))
        for box in self.boxes.values():
            box.observe(changed, "value")

    @property
    def value(self) -> list[str]:
        return [name for name, box in self.boxes.items() if box.value]

    @value.setter
    def value(self, names: list[str]) -> None:
        for name, box in self.boxes.items():
            box.value = name in names


def _dropdown(name: str, options: Any) -> Any:
    layout, look = {"width": f"{WIDTH - 6}px"}, {"description_width": "86px"}
    return w.Dropdown(description=name, options=options, layout=layout, style=look)


class Form(w.VBox):
    def __init__(self, region: Region, changed: Callable[..., None]) -> None:
        ds, numeric = region.ds, region.variables()
        # Whole numbers are more often identifiers or counts than what is to be mapped.
        likely = sorted(numeric, key=lambda name: ds[name].dtype.kind != "f")
        self.variables = Choices("Variables", numeric, likely[:2], changed)
        places = set(ds[region.x.name].dims) | set(ds[region.y.name].dims)
        others = [
            str(name)
            for name, values in ds.variables.items()
            if set(values.dims) & places and name not in (*ds.dims, *region.grid.coords)
        ]
        self.covariates = Choices("Covariates of the mean", others, [], changed)
        self.menus = {
            "structure": _dropdown("structure", ["matern", "triangular", "full", "independent"]),
            "nu": _dropdown("smoothness", [1, 2, 3]),
            "mean": _dropdown("mean", ["constant", "linear", "zero"]),
            "transform": _dropdown("transform", ["none", "log", "sqrt"]),
            "nugget": _dropdown("nugget", ["estimate", "correlated"]),
            "scales": _dropdown("scales", [1, 2]),
            "anisotropic": _dropdown("directions", {"all alike": False, "anisotropic": True}),
            "asymmetric": _dropdown("variables", {"in step": False, "shifted (asymmetric)": True}),
        }
        self._defaults = {key: menu.value for key, menu in self.menus.items()}
        self._where = region.where
        super().__init__(
            [self.variables, self.covariates, base.label("Model", bold=True), *self.menus.values()]
        )
        for menu in self.menus.values():
            menu.observe(changed, "value")

    def options(self) -> dict[str, Any]:
        """The keyword arguments that differ from the defaults."""
        given = {k: menu.value for k, menu in self.menus.items() if menu.value != self._defaults[k]}
        self.menus["mean"].disabled = bool(self.covariates.value)
        return (
            given | ({"mean": self.covariates.value} if self.covariates.value else {}) | self._where
        )
