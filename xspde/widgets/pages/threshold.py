"""The controls for the threshold of a map of chances."""

import re
from collections.abc import Callable, Sequence

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.controls import Menu, TextBox
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.digits import typed_number
from xspde.widgets.pages.controls import Stepper
from xspde.widgets.work.layers import Limit

_MAYBE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")


class Threshold(w.HBox):
    """Controls that tell `chosen` a variable and its threshold, or None for its last one."""

    def __init__(self, chosen: Callable[[str, float | None], None]) -> None:
        self._chosen = chosen
        self._stops: tuple[float, ...] = ()
        self.variable = Menu(lambda name: chosen(name, None), width="130px")
        self.stepper = Stepper(
            "threshold", lambda position: chosen(self.variable.value, self._stops[position])
        )
        # A browser's own box for numbers would drop the comma of 0,8 and give 8.
        self.number = TextBox(self._typed, tip="Type a legal limit here", width="100px")
        self.number.add_class("xspde-limit")
        self.notice = Notice()
        above = layout.row(self.variable, layout.label("above"), self.number)
        super().__init__([above, self.stepper, self.notice], layout={"flex_flow": "row wrap"})

    def show(self, names: Sequence[str], limit: Limit | None) -> None:
        """Show a threshold of one of the named variables. Without one, hide the controls."""
        layout.set_visible(self, limit is not None)
        self.notice.say()
        if limit is not None:
            self._stops = limit.stops
            self.stepper.show(len(limit.stops), limit.stops.index(limit.value))
            self.variable.show(limit.variable, names)
            self.number.show(f"{limit.value:.10g}")

    def _typed(self, text: str) -> None:
        typed = text.strip().replace("−", "-")
        value = typed_number(typed)
        if value is not None and not _MAYBE_THOUSANDS.fullmatch(typed):
            self.notice.say()
            self._chosen(self.variable.value, value)
        else:
            self.notice.say(
                f"“{typed}” is not clear as a number, so the map is as it was. Write it like 1500 "
                "or 1.5.",
                kind="error",
            )
