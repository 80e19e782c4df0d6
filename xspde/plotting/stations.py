"""The stations over a map: dots for values, triangles for limits, and rings around outliers."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from xspde.common import Array
from xspde.plotting import style
from xspde.plotting.colours import Limits
from xspde.plotting.overlay import Overlay

# In points, and areas in their squares.
_EDGE = 0.3
_DOT_AREAS = (4, 18)
_TOTAL_AREA = 9000  # of many dots, which would otherwise hide the map
_PLACE_SHARE = 0.25  # of a dot's area, for one that shows no value
_ENLARGEMENT = 1.5  # of a triangle, so that it looks as large as a dot
_RING_AREA, _RING_WIDTH = 75, 1.1


class _Mark(NamedTuple):
    marker: str
    edge: str
    label: str


_OUTLIER = _Mark("o", "red", "outlier")
_LIMITS = {1: _Mark("v", "black", "upper limit"), -1: _Mark("^", "black", "lower limit")}


def draw_values(ax: Axes, x: Array, y: Array, data: Overlay, limits: Limits) -> None:
    """The data at these positions, coloured on the scale of a map."""
    if data.has_dots:
        exact, area = data.side == 0, dot_area(len(x))
        _symbols(ax, x[exact], y[exact], data.values[exact], limits, "o", area)
    draw_marks(ax, x, y, data, limits)


def draw_marks(ax: Axes, x: Array, y: Array, data: Overlay, limits: Limits | None) -> None:
    """The limits and outliers among the data. Without a map's scale, limits are white."""
    area = _ENLARGEMENT * dot_area(len(x))
    for side, (marker, _, label) in _LIMITS.items():
        chosen = data.side == side
        if data.has_dots and chosen.any():
            drawn = _symbols(ax, x[chosen], y[chosen], data.values[chosen], limits, marker, area)
            drawn.set_label(label)
    if data.is_outlier.any():
        ax.scatter(
            x[data.is_outlier],
            y[data.is_outlier],
            s=_RING_AREA,
            label=_OUTLIER.label,
            zorder=3,
            facecolors="none",
            edgecolors=_OUTLIER.edge,
            linewidths=_RING_WIDTH,
        )


def draw_places(ax: Axes, x: Array, y: Array) -> None:
    """Where the stations are, without their values."""
    area = _PLACE_SHARE * dot_area(len(x))
    ax.scatter(x, y, c="white", s=area, zorder=2, linewidths=_EDGE * (area > 2), edgecolors="black")


def add_legend(figure: Figure, axes: Iterable[Axes]) -> None:
    """Add one legend to the figure, if any of the axes has a limit or an outlier."""
    drawn = {label for ax in axes for label in ax.get_legend_handles_labels()[1]}
    keys = [
        Line2D([], [], linestyle="", marker=marker, color=colour, fillstyle="none", label=label)
        for marker, colour, label in (*_LIMITS.values(), _OUTLIER)
        if label in drawn
    ]
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def _symbols(
    ax: Axes, x: Array, y: Array, values: Array, limits: Limits | None, marker: str, area: float
) -> Collection:
    return ax.scatter(
        x,
        y,
        c="white" if limits is None else values,
        cmap=None if limits is None else style.MEAN,
        norm=None if limits is None else limits.norm(),
        s=area,
        marker=marker,
        zorder=2,
        edgecolors="black",
        linewidths=_EDGE,
    )


def dot_area(count: int) -> float:
    """The area of each of so many dots, in square points."""
    return float(np.clip(_TOTAL_AREA / max(count, 1), *_DOT_AREAS))
