"""Controls for one number that the program holds, and that only a user can change.

A slider in the browser sends its handle's value back whenever it is drawn or set: rounded to its
step, and perhaps long after the kernel has moved on. So the program never sets a live slider. It
makes a new one, whose positions are whole numbers, with the exact value at one of them. Whatever
the browser echoes is then what the kernel already has. Boxes and menus send only what a user does.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import ipywidgets as w
import numpy as np

from xspde.common import Array
from xspde.widgets.blocks import layout
from xspde.widgets.blocks.controls import Control, OnSet
from xspde.widgets.digits import rounded

# The round values that a slider offers, given the one that it starts at.
Stops: TypeAlias = Callable[[float], Array]

_STOPS_PER_DECADE = 100
_SHOWN_DIGITS = 4
_SAME = 1e-9  # a value that is read back from a model differs by rounding


def even_stops(low: float, high: float, step: float) -> Stops:
    """Stops at the multiples of `step` from `low` to `high`."""
    multiples = np.arange(round(low / step), round(high / step) + 1)
    stops = np.array([rounded(multiple * step, 12) for multiple in multiples])
    return lambda _: stops


def log_stops(below: float, above: float, around: float | None = None) -> Stops:
    """Stops from `below` decades under the starting value, or `around`, to `above` over it."""

    def stops(value: float) -> Array:
        middle = np.log10(value if around is None else around)
        # A value at or beyond an end still gets some room.
        low = min(middle - below, np.log10(value) - 0.3)
        high = max(middle + above, np.log10(value) + 0.3)
        steps = np.arange(round(low * _STOPS_PER_DECADE), round(high * _STOPS_PER_DECADE) + 1)
        return np.array([rounded(10 ** (step / _STOPS_PER_DECADE)) for step in steps])

    return stops


class NumberBox(Control[float], w.FloatText):
    """A box that shows a few digits of a number. Its arrows step by the second digit."""

    def __init__(self, on_set: OnSet, **css: str) -> None:
        super().__init__(on_set, layout={"min_width": "0"} | css)

    def show(self, value: float) -> None:
        super().show(rounded(value, _SHOWN_DIGITS))
        if value != 0:
            self.step = 10.0 ** (math.floor(math.log10(abs(self.value))) - 1)


class NumberSlider(w.HBox):
    """A labelled `slider` with a `box`. Its CSS class comes from its name's first word."""

    def __init__(
        self, name: str, stops: Stops, value: float, on_set: OnSet, *, continuous: bool = True
    ) -> None:
        super().__init__(layout={"flex": "0 0 auto"})
        self.add_class("xspde-" + name.split()[0])
        self._stops = stops
        self._on_set = on_set
        self._continuous = continuous
        self._label = layout.label(name, width="82px")
        self.box = NumberBox(on_set, width="76px", flex="0 0 auto")
        self.box.show(value)
        self._make_slider(value)

    def show(self, value: float) -> None:
        """Show the program's value. A slider that is there already stays in the user's hand."""
        self.box.show(value)
        if not math.isclose(value, self._values[self.slider.value], rel_tol=_SAME):
            old = self.slider
            self._make_slider(value)
            layout.dispose(old)

    def _make_slider(self, value: float) -> None:
        others = [stop for stop in self._stops(value) if not math.isclose(stop, value)]
        self._values = sorted(map(float, [*others, value]))
        slider = w.IntSlider(
            self._values.index(value),
            max=len(self._values) - 1,
            readout=False,
            continuous_update=self._continuous,
            layout={"width": "auto", "flex": "1 1 0", "min_width": "0"},
        )
        slider.observe(lambda _: self._moved(slider), "value")
        self.slider = slider
        self.children = [self._label, slider, self.box]

    def _moved(self, slider: w.IntSlider) -> None:
        if slider is self.slider:
            value = self._values[slider.value]
            self.box.show(value)
            self._on_set(value)
