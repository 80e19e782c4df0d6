"""The fit widget's choices, which make a call to `fit`."""

from collections.abc import Callable, Mapping, Sequence

import ipywidgets as w

from xspde.widgets.blocks.layout import (
    CONTROL_LAYOUT,
    CONTROL_STYLE,
    heading,
    label,
    on_change,
    row,
)
from xspde.widgets.region import Region


class Choices(w.VBox):
    """Check boxes whose labels are users' names. `value` lists the ticked ones."""

    def __init__(
        self, title: str, names: list[str], ticked: list[str], changed: Callable[[], None]
    ) -> None:
        layout = {"width": "18px", "margin": "2px 0"}
        self.boxes = {
            name: w.Checkbox(name in ticked, indent=False, layout=layout) for name in names
        }
        children = []
        if names:
            cells = [w.HBox([box, label(name, width="110px")]) for name, box in self.boxes.items()]
            children = [heading(title), row(*cells, max_height="135px", overflow="hidden auto")]
        super().__init__(children)
        for box in self.boxes.values():
            on_change(box, changed)

    @property
    def value(self) -> list[str]:
        return [name for name, box in self.boxes.items() if box.value]

    @value.setter
    def value(self, names: list[str]) -> None:
        for name, box in self.boxes.items():
            box.value = name in names


class Form(w.VBox):
    """The variables, the covariates, and in `menus` a menu for each keyword of `fit`."""

    def __init__(self, region: Region, changed: Callable[[], None]) -> None:
        self._region = region
        self._changed = changed
        self.variables = Choices(
            "Variables", region.variables(), _likely_variables(region), changed
        )
        self.covariates = Choices(
            "Covariates of the mean", _possible_covariates(region), [], self._covariates_changed
        )
        # The first entry of each menu is the default of `fit`.
        self.menus = {
            "structure": _menu("structure", ["matern", "triangular", "full", "independent"]),
            "nu": _menu("smoothness", [1, "estimate", 0.5, 1.5, 2, 3]),
            "mean": _menu("mean", ["constant", "linear", "zero"]),
            "transform": _menu("transform", ["none", "log", "sqrt", "boxcox"]),
            "nugget": _menu("nugget", ["estimate", "correlated"]),
            "scales": _menu("scales", [1, 2]),
            "anisotropic": _menu("directions", {"all alike": False, "anisotropic": True}),
            "asymmetric": _menu("variables", {"in step": False, "shifted (asymmetric)": True}),
        }
        self._defaults = {keyword: menu.value for keyword, menu in self.menus.items()}
        super().__init__([self.variables, self.covariates, heading("Model"), *self.menus.values()])
        for menu in self.menus.values():
            on_change(menu, changed)

    @property
    def has_covariates(self) -> bool:
        """Whether a covariate is ticked."""
        return bool(self.covariates.value)

    def options(self) -> dict[str, object]:
        """The keyword arguments of `fit` that differ from its defaults."""
        options = {
            keyword: menu.value
            for keyword, menu in self.menus.items()
            if menu.value != self._defaults[keyword]
        }
        if self.has_covariates:
            options["mean"] = self.covariates.value
        return options | self._region.location_options

    def _covariates_changed(self) -> None:
        self.menus["mean"].disabled = self.has_covariates
        self._changed()


def _menu(name: str, entries: Sequence[object] | Mapping[str, object]) -> w.Dropdown:
    return w.Dropdown(description=name, options=entries, layout=CONTROL_LAYOUT, style=CONTROL_STYLE)


def _likely_variables(region: Region) -> list[str]:
    """The two variables that are ticked at first."""
    # Whole numbers are more often identifiers or counts than what is to be mapped.
    floats_first = sorted(region.variables(), key=lambda name: region.ds[name].dtype.kind != "f")
    return floats_first[:2]


def _possible_covariates(region: Region) -> list[str]:
    """All that varies with location, other than the locations and their indices."""
    location_dims = region.location_dims()
    excluded = {*region.ds.dims, *region.grid.coords}
    return [
        str(name)
        for name, variable in region.ds.variables.items()
        if location_dims & set(variable.dims) and name not in excluded
    ]
