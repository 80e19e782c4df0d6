"""The controls for the threshold of a map of chances."""

import math
import re
from collections.abc import Callable, Sequence

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.pages.controls import Stepper
from xspde.widgets.work.layers import Limit

_MAYBE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")


class Threshold(w.HBox):
    """`chosen` is told a variable, with a value or None for the one that it had."""

    def __init__(self, chosen: Callable[[str, float | None], None]) -> None:
        self._chosen = chosen
        self._guard = layout.Guard()
        self._stops: tuple[float, ...] = ()
        self.variable = w.Dropdown(layout={"width": "130px"})
        self.stepper = Stepper(
            "threshold", lambda position: chosen(self.variable.value, self._stops[position])
        )
        # A browser's own box for numbers would drop the comma of 0,8 and give 8.
        self.number = w.Text(
            tooltip="Type a legal limit here", continuous_update=False, layout={"width": "100px"}
        )
        self.number.add_class("xspde-limit")
        self.notice = Notice()
        above = layout.row(self.variable, layout.label("above"), self.number)
        super().__init__([above, self.stepper, self.notice], layout={"flex_flow": "row wrap"})
        self._guard.watch(self.variable, lambda: chosen(self.variable.value, None))
        self._guard.watch(self.number, self._typed)

    def show(self, names: Sequence[str], limit: Limit | None) -> None:
        """Without a limit it is hidden."""
        layout.set_visible(self, limit is not None)
        self.notice.say()
        if limit is not None:
            self._stops = limit.stops
            self.stepper.show(len(limit.stops), limit.stops.index(limit.value))
            with self._guard.quietly():
                layout.refill_menu(self.variable, [(name, name) for name in names], limit.variable)
                self.number.value = f"{limit.value:.10g}"

    def _typed(self) -> None:
        typed = self.number.value.strip().replace("−", "-")
        try:
            value = float(typed.replace(",", "."))
        except ValueError:
            value = math.nan
        if math.isfinite(value) and not _MAYBE_THOUSANDS.fullmatch(typed):
            self.notice.say()
            self._chosen(self.variable.value, value)
        else:
            self.notice.say(
                f"“{typed}” is not clear as a number, so the map is as it was. Write it like 1500 "
                "or 1.5.",
                kind="error",
            )
