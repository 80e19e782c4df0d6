"""The colour scale of a map, which the figures and the widgets share."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from xspde.common import Array

_EXTREME = 0.002  # the share that may lie beyond each end, which of under 500 values is none
_FRINGE = 0.02  # the same of a map that has measurements, whose extremes are extrapolated
_SKEWED_SHARE = 0.2  # of a linear bar, within which half of the values would lie
_LEAST_LOG_RATIO = 8  # of the ends; over less, a log scale looks much like a linear one
_MOST_MAP_DECADES = 4  # that a map's values near zero may take up
_LEAST_SPREAD = 0.1  # of its top, that the bar of an sd spans; less would change no decision
_ROUNDING = 1e-9  # relative to the values


class Limits(NamedTuple):
    """The values at the two ends of a colour bar, and whether any that is drawn lies beyond."""

    low: float
    high: float
    logarithmic: bool = False
    under: bool = False
    over: bool = False

    def share(self, values: Array) -> Array:
        """How far along the bar values lie, from 0 to 1. Those beyond an end lie at it."""
        values = np.clip(values, self.low, self.high)
        if self.logarithmic:
            return np.log(values / self.low) / np.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def norm(self) -> Normalize:
        """This scale for matplotlib. It clips, or a log scale would leave zeros blank."""
        return (LogNorm if self.logarithmic else Normalize)(self.low, self.high, clip=True)

    @property
    def extend(self) -> Literal["neither", "min", "max", "both"]:
        """The ends that a matplotlib colour bar must mark."""
        if self.under:
            return "both" if self.over else "min"
        return "max" if self.over else "neither"

    def marking(self, *arrays: Array | None) -> "Limits":
        """The same ends, marked for these values. None and NaN are passed over."""
        drawn = [np.asarray(array) for array in arrays if array is not None]
        return self._replace(
            under=any((array < self.low).any() for array in drawn),
            over=any((array > self.high).any() for array in drawn),
        )


def colour_limits(mapped: Array | None, measured: Array | None = None) -> Limits:
    """A scale that spans the measurements and the bulk of the map.

    Each has its own say, so that many cells do not outvote a few sites. Skewed values that are not
    negative get a logarithmic scale, or most of them would have one colour.
    """
    cells, sites = _finite(mapped), _finite(measured)
    ends = np.append(_ends(cells, _FRINGE if len(sites) else _EXTREME), _ends(sites, _EXTREME))
    if _is_constant(ends):  # but perhaps for a few values, which are then all that there is to see
        ends = np.append(cells, sites)
    if not len(ends):
        return Limits(0.0, 1.0)
    low, high = float(ends.min()), float(ends.max())
    if _is_constant(ends):
        room = abs(high) / 10
        return Limits(low - room, high + room) if room else Limits(0.0, 1.0)

    limits = Limits(low, high)
    typical = sites if len(sites) else cells
    if _is_skewed(typical, low, high):
        least = max(low, _least_on_log_scale(cells, sites, high))
        if high > _LEAST_LOG_RATIO * least:
            limits = min(limits, Limits(least, high, True), key=partial(_crowding, values=typical))
    return limits.marking(mapped, measured)


def spread_limits(mapped: Array) -> Limits:
    """A scale for an sd or a range, on which one that is nearly the same everywhere looks so."""
    limits = colour_limits(mapped)
    lacking = _LEAST_SPREAD * limits.high - (limits.high - limits.low)
    if lacking <= 0:
        return limits
    return Limits(limits.low - lacking / 2, limits.high + lacking / 2).marking(mapped)


def _finite(values: Array | None) -> Array:
    flat = np.empty(0) if values is None else np.asarray(values, float).ravel()
    return flat[np.isfinite(flat)]


def _ends(values: Array, share: float) -> Array:
    """The least and greatest value but for a share at each end, or nothing if there are none."""
    beyond = int(share * len(values))
    places = [beyond, len(values) - 1 - beyond]
    return np.partition(values, places)[places] if len(values) else values


def _is_constant(values: Array) -> bool:
    return not len(values) or bool(np.ptp(values) <= _ROUNDING * np.abs(values).max())


def _is_skewed(values: Array, low: float, high: float) -> bool:
    """Whether values crowd at the low end. Two alone, such as absence and presence, do not."""
    has_more_values = ((values > values.min()) & (values < values.max())).any()
    is_crowded = np.median(values) - low < _SKEWED_SHARE * (high - low)
    return bool(low >= 0 and has_more_values and is_crowded)


def _crowding(limits: Limits, values: Array) -> float:
    """How much of the bar the middle half of the positive values fails to use."""
    return 1 - float(np.ptp(limits.share(np.quantile(values[values > 0], [0.25, 0.75]))))


def _least_on_log_scale(cells: Array, sites: Array, high: float) -> float:
    """The low end of a log bar. The medians limit it, or values near zero would take most."""
    ends = [high]
    if (cells > 0).any():
        middle = np.median(cells[cells > 0])
        two_thirds_along = middle * (middle / high) ** 2
        least = _ends(cells[cells > 0], _FRINGE if len(sites) else _EXTREME)[0]
        ends.append(max(least, two_thirds_along, high / 10**_MOST_MAP_DECADES))
    if (sites > 0).any():
        middle = np.median(sites[sites > 0])
        three_quarters_along = middle * (middle / high) ** 3
        least = max(_ends(sites[sites > 0], _EXTREME)[0], three_quarters_along)
        ends.append(least / 2 if (sites == 0).any() else least)  # zeros get a colour of their own
    return float(min(ends))
