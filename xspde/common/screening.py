"""Values that are numbers, but probably not measurements.

The bulk of a variable is the interval of its distinct values, without sentinels and extremes. A
value is suspect by how far beyond the bulk it lies, counted in widths of the bulk.
"""

from typing import NamedTuple

import numpy as np

from xspde.common import Array, warn
from xspde.common.messages import Code, Message, Phrase

# What files use to mark missing data, with either sign.
_TYPED_SENTINELS = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 8888]
_MACHINE_SENTINELS = [255, 32767, 32768, 65535, 1e20, 1e30, 1e36, 9.96921e36, 3.4028235e38]
_SENTINELS = np.array(_TYPED_SENTINELS + _MACHINE_SENTINELS)

_SENTINEL_WIDTHS = 0.5  # a 99 that is nearer to the bulk may well be a measurement
_OUTLIER_WIDTHS = 8
# At one width beyond an even spread, a slope's error is five times what it is at a typical site.
_APART_WIDTHS = 1
_MIN_FOR_BULK = 4  # distinct values
_SENTINEL_FACTOR = 8  # times the size of values that are too few to have a bulk
_MIN_FOR_OUTLIERS = 20  # with fewer distinct values, none can be spared as an extreme
_EXTREME_ONE_IN = 50  # at each end
_MAX_LISTED = 5
LIKE_SENTINELS = "look like a sentinel for missing data"


class Suspects(NamedTuple):
    """A variable's distinct values, in rising order, by what they seem to be."""

    sentinels: Array
    outliers: Array
    rest: Array


def suspects(values: Array, transformed: Array) -> Suspects:
    """Find sentinels for missing data, and outliers, as judged on the transformed scale."""
    distinct, first = np.unique(values, return_index=True)
    transformed = transformed[first]
    is_code = is_sentinel(distinct)
    ordinary = transformed[~is_code]  # in rising order
    if len(ordinary) < _MIN_FOR_BULK:
        rest = distinct[~is_code]
        return Suspects(_standing_out(distinct[is_code], rest), np.zeros(0), rest)
    has_extremes = len(ordinary) >= _MIN_FOR_OUTLIERS
    extremes = max(len(ordinary) // _EXTREME_ONE_IN, 1) if has_extremes else 0
    low, high = ordinary[extremes], ordinary[-1 - extremes]
    if low == high:  # centred beside a code such as 1e30, the values have lost their digits
        return suspects(values, values)
    widths_beyond = np.maximum(low - transformed, transformed - high) / (high - low)
    return Suspects(
        sentinels=distinct[is_code & (widths_beyond > _SENTINEL_WIDTHS)],
        outliers=distinct[~is_code & (widths_beyond > _OUTLIER_WIDTHS)],
        rest=distinct[~is_code & (widths_beyond <= _OUTLIER_WIDTHS)],
    )


def screen_target(name: str, values: Array, low: float, high: float) -> None:
    """Warn of sentinels or another unit in a target's covariate, given its span in the data."""
    beyond = np.unique(values[np.isfinite(values) & ((values < low) | (values > high))])
    is_code = is_sentinel(beyond)
    # Terrain that rises above the stations passes through 999 m, so its other values count too.
    rest = np.sort(np.append(beyond[~is_code], [low, high]))
    distance = np.maximum(rest[0] - beyond, beyond - rest[-1])
    sentinels = beyond[is_code & (distance > _SENTINEL_WIDTHS * (high - low))]
    if sentinels.size:
        warn(of_suspects(name, values, sentinels, rest, f"{LIKE_SENTINELS}, in the target"))
    ordinary = values[np.isfinite(values) & ~np.isin(values, sentinels)]
    if ordinary.size and low < high and _is_apart(ordinary, low, high):
        warn(
            f"The target's {name!r} lies from {ordinary.min():g} to {ordinary.max():g}, far from "
            f"the data's, which lie from {low:g} to {high:g}. The map extrapolates that far.",
            Phrase(
                "If it is in another unit, convert it",
                Code(", or give both their attribute 'units'"),
                ".",
            ),
            names=[name],
        )


def _is_apart(values: Array, low: float, high: float) -> bool:
    """Whether most values lie well beyond an interval, or all are a speck between it and zero."""
    middle = np.median(values)
    # Terrain may rise far above the stations, but then it takes in their heights too.
    takes_in = values.min() <= (low + high) / 2 <= values.max()
    widths = _OUTLIER_WIDTHS if takes_in else _APART_WIDTHS
    if max(low - middle, middle - high) > widths * (high - low):
        return True
    is_speck = _SENTINEL_FACTOR * np.abs(values).max() < max(low, -high)
    return bool(is_speck and len(np.unique(values)) >= _MIN_FOR_OUTLIERS)


def _standing_out(candidates: Array, rest: Array) -> Array:
    """The candidates that stand out by size or sign among a few values, such as 0 and 1."""
    if not rest.size:
        return rest
    large = np.abs(candidates) > _SENTINEL_FACTOR * np.abs(rest).max()
    return candidates[large | ((candidates < 0) & (rest[0] >= 0))]


def is_sentinel(values: Array) -> Array:
    """Whether files use these numbers to mark missing data."""
    sizes = np.abs(values)
    return np.any([np.isclose(sizes, sentinel, rtol=1e-6) for sentinel in _SENTINELS], axis=0)


def of_suspects(name: str, values: Array, found: Array, rest: Array, reason: str) -> Message:
    """The message on some distinct values that were `found`, beside the sorted `rest`."""
    listed = ", ".join(f"{value:g}" for value in found[:_MAX_LISTED])
    if len(found) > _MAX_LISTED:
        listed += ", …"
    return Message(
        f"{name!r} has {np.isin(values, found).sum()} value(s) that {reason}: {listed}. The rest "
        f"lie between {rest[0]:g} and {rest[-1]:g}.",
        "They are used as they are.",
        Phrase("If they are wrong, set them to NaN", Code(f" with ds[{name!r}].where(...)"), "."),
        names=[name],
    )
