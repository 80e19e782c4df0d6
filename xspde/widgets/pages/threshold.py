"""The controls for the threshold of a map of chances."""

from collections.abc import Callable, Sequence

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.pages.controls import Stepper
from xspde.widgets.work.layers import Limit


class Threshold(w.HBox):
    """`chosen` is told a variable, with a value or None for the default."""

    def __init__(self, chosen: Callable[[tuple[str, float | None]], None]) -> None:
        self._guard = layout.Guard()
        self._stops: tuple[float, ...] = ()
        self.variable = w.Dropdown(layout={"width": "130px"})
        self.stepper = Stepper(
            "threshold", lambda position: chosen((self.variable.value, self._stops[position]))
        )
        self.number = w.FloatText(tooltip="Type a legal limit here", layout={"width": "100px"})
        above = layout.row(self.variable, layout.label("above"), self.number)
        super().__init__([above, self.stepper], layout={"flex_flow": "row wrap"})
        self._guard.watch(self.variable, lambda: chosen((self.variable.value, None)))
        self._guard.watch(self.number, lambda: chosen((self.variable.value, self.number.value)))

    def show(self, names: Sequence[str], limit: Limit | None) -> None:
        """Without a limit it is hidden."""
        layout.set_visible(self, limit is not None)
        if limit is not None:
            self._stops = limit.stops
            self.stepper.show(len(limit.stops), limit.stops.index(limit.value))
            with self._guard.quietly():
                layout.refill_menu(self.variable, [(name, name) for name in names], limit.variable)
                self.number.value = limit.value
