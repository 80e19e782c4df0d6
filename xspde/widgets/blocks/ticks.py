"""The ticks of maps, charts and colour bars."""

from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator

from xspde.common import Array
from xspde.widgets.digits import rounded

_PIXELS_PER_TICK = 55  # the room that a label needs along a horizontal axis


def ticks(low: float, high: float, pixels: float) -> Array:
    """Round values from `low` to `high`, as many as fit on an axis of this length."""
    return round_values(low, high, max(round(pixels / _PIXELS_PER_TICK), 2))


def round_values(low: float, high: float, intervals: int) -> Array:
    """Evenly spaced round values from `low` to `high`, with at most so many intervals."""
    located = MaxNLocator(intervals, steps=[1, 2, 5, 10]).tick_values(low, high)
    values = np.array([rounded(value, 12) for value in located])  # 0.3, not 0.30000000000000004
    return values[(values >= low) & (values <= high)]


def number_format(low: float, high: float) -> str:
    """A d3 format that keeps ticks short and distinct."""
    largest = max(abs(low), abs(high))
    if largest >= 1e5:
        return "~s" if high - low > largest / 50 else ".10~r"  # 4.2M, but 4200350
    if largest < 1e-3:
        return "~e"  # 4.2e-4
    return "~r"  # 4.2


def by_spelling(named: Mapping[float, str]) -> dict[str, str]:
    """Tick labels keyed as JavaScript spells the ticks: 31, where JSON would have 31.0."""
    return {np.format_float_positional(value, trim="-"): name for value, name in named.items()}
