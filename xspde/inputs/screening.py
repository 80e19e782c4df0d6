"""Values that are numbers, but probably not measurements.

The bulk of a variable is the interval of its distinct values, without sentinels and extremes. A
value is suspect by how far beyond the bulk it lies, counted in widths of the bulk.
"""

import numpy as np

from xspde.common import Array, warn

# What files use to mark missing data, with either sign.
_TYPED_SENTINELS = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 8888]
_MACHINE_SENTINELS = [32767, 32768, 65535, 1e20, 1e30, 1e36, 9.96921e36]
_SENTINELS = np.array(_TYPED_SENTINELS + _MACHINE_SENTINELS)

_SENTINEL_WIDTHS = 0.5  # a 99 that is nearer to the bulk may well be a measurement
_OUTLIER_WIDTHS = 8
_MIN_FOR_BULK = 4  # distinct values
_MIN_FOR_OUTLIERS = 20  # with fewer distinct values, none can be spared as an extreme
_EXTREME_ONE_IN = 50  # at each end
_MAX_LISTED = 5


def screen(name: str, values: Array, transformed: Array, *, outliers: bool = True) -> None:
    """Warn of sentinels for missing data, and of outliers, as judged on the transformed scale."""
    distinct, first = np.unique(values, return_index=True)
    transformed = transformed[first]
    is_sentinel = np.isclose(np.abs(distinct)[:, None], _SENTINELS, rtol=1e-6).any(axis=1)
    ordinary = transformed[~is_sentinel]  # in rising order
    if len(ordinary) < _MIN_FOR_BULK:
        return
    has_extremes = len(ordinary) >= _MIN_FOR_OUTLIERS
    extremes = max(len(ordinary) // _EXTREME_ONE_IN, 1) if has_extremes else 0
    low, high = ordinary[extremes], ordinary[-1 - extremes]
    widths_beyond = np.maximum(low - transformed, transformed - high) / (high - low)

    rest = distinct[~is_sentinel & (widths_beyond <= _OUTLIER_WIDTHS)]
    sentinels = distinct[is_sentinel & (widths_beyond > _SENTINEL_WIDTHS)]
    far = distinct[~is_sentinel & (widths_beyond > _OUTLIER_WIDTHS)]
    if sentinels.size:
        _warn_of(name, values, sentinels, rest, "look like a sentinel for missing data")
    if far.size and outliers and has_extremes:
        _warn_of(name, values, far, rest, "lie far from all the others")


def _warn_of(name: str, values: Array, suspects: Array, rest: Array, reason: str) -> None:
    listed = ", ".join(f"{value:g}" for value in suspects[:_MAX_LISTED])
    if len(suspects) > _MAX_LISTED:
        listed += ", …"
    warn(
        f"{name!r} has {np.isin(values, suspects).sum()} value(s) that {reason}: {listed}. "
        f"The rest lie between {rest[0]:g} and {rest[-1]:g}. They are used as they are. If "
        f"they are wrong, set them to NaN with ds[{name!r}].where(...)."
    )
