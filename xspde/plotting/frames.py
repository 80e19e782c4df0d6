"""What surrounds a map: a panel that has its shape, a title that fits, and a colour bar."""

import textwrap
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from xspde.common import Array
from xspde.plotting import style
from xspde.plotting.colours import Limits

# In inches.
_LONGEST_SIDES = (4.6, 4.2)  # of a map: its width and its height
_BESIDE = 1.8  # for an axis and a colour bar
_ABOVE_AND_BELOW = 1.1  # for an axis and a legend
_LEAST_WIDTH = 1.8  # that a title needs
_LETTER, _LINE = 0.088, 0.19  # of a title
_TICK_SPACING = (0.8, 0.5)

_TITLE_POINTS = 11
_MOST_ELONGATION = 5  # beyond which a map would be a sliver, and is stretched across
_LOG_STEPS = {1.2: (1, 2, 3, 5), 2.5: (1, 2, 5), 3.5: (1, 3)}  # for bars of up to so many decades
_MOST_LOG_TICKS = 8


class Frame(NamedTuple):
    """The shape in which a map is drawn."""

    width: float  # in inches
    height: float
    aspect: float  # how much longer a unit of y is than a unit of x
    stretch: float  # how much of that is exaggeration

    @classmethod
    def of(cls, east: Array, north: Array, spherical: bool) -> "Frame":
        """The frame of a map at these positions."""
        aspect = style.aspect(north, spherical)
        across, up = (float(np.nanmax(axis) - np.nanmin(axis)) for axis in (east, north))
        ratio = aspect * up / across if across > 0 and up > 0 else 1.0
        stretch = float(np.ceil(max(ratio, 1 / ratio) / _MOST_ELONGATION))
        stretch = stretch if ratio < 1 else 1 / stretch
        width = min(_LONGEST_SIDES[0], _LONGEST_SIDES[1] / (ratio * stretch))
        return cls(width, width * ratio * stretch, aspect * stretch, stretch)

    def zoomed(self, factor: float) -> "Frame":
        return self._replace(width=factor * self.width, height=factor * self.height)

    def wrapped(self, title: str) -> str:
        """A title in lines that stay clear of the next panel's."""
        letters = int(max(self.width, _LEAST_WIDTH) / _LETTER)
        lines = (textwrap.fill(line, letters) for line in title.splitlines())
        return style.plain("\n".join(lines))

    def panel(self, title: str) -> tuple[float, float]:
        """The width and height of the map with all that surrounds it."""
        lines = 1 + self.wrapped(title).count("\n")
        width = max(self.width, _LEAST_WIDTH) + _BESIDE
        return width, self.height + _ABOVE_AND_BELOW + lines * _LINE

    def apply(self, ax: Axes, title: str, xlabel: str, ylabel: str) -> None:
        if self.stretch > 1:
            ylabel += f"\n(stretched {self.stretch:.0f}×)"
        elif self.stretch < 1:
            xlabel += f"\n(stretched {1 / self.stretch:.0f}×)"
        ax.set(xlabel=xlabel, ylabel=ylabel, aspect=self.aspect)
        ax.set_title(self.wrapped(title), fontsize=_TITLE_POINTS)
        # An offset or a power of ten would stand in the title's way.
        ax.ticklabel_format(style="plain", useOffset=False)
        lengths = self.width, self.height
        for axis, length, spacing in zip((ax.xaxis, ax.yaxis), lengths, _TICK_SPACING, strict=True):
            count = max(int(length / spacing), 2)
            axis.set_major_locator(ticker.MaxNLocator(count, steps=[1, 2, 5, 10]))


def colour_bar(ax: Axes, image: Collection, limits: Limits, unit: object) -> None:
    """Add a colour bar with plain numbers, whose ends are pointed where values lie beyond."""
    label = style.plain(style.short_unit(unit))
    bar = ax.figure.colorbar(image, ax=ax, extend=limits.extend, label=label)
    if limits.logarithmic:
        decades = np.log10(limits.high / limits.low)
        steps = next((steps for most, steps in _LOG_STEPS.items() if decades <= most), (1,))
        bar.locator = ticker.LogLocator(subs=steps, numticks=_MOST_LOG_TICKS)
        bar.formatter = ticker.StrMethodFormatter("{x:g}")
        bar.minorticks_off()
    else:
        bar.ax.ticklabel_format(useOffset=False)
        bar.ax.yaxis.set_offset_position("left")
