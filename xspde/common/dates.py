"""Dates that are written as numbers, such as 20050215."""

import numpy as np
import pandas as pd

from xspde.common import Array

# With their numbers of digits.
_LAYOUTS = (
    ("%Y%m", 6),
    ("%Y%j", 7),
    ("%Y%m%d", 8),
    ("%Y%m%d%H", 10),
    ("%Y%m%d%H%M", 12),
    ("%Y%m%d%H%M%S", 14),
)
_WEEKS = 53
_YEARS = (1500, 2500)


def date_layout(numbers: Array) -> str | None:
    """The format in which all these numbers are dates, if there is one. NaN is passed over."""
    distinct = np.unique(numbers[np.isfinite(numbers)])
    if not len(distinct) or (distinct % 1).any():
        return None
    for layout, digits in _LAYOUTS:
        first, last = distinct[[0, -1]] / 10 ** (digits - 4)
        if _YEARS[0] <= first and last < _YEARS[1]:
            text = pd.Index(distinct.astype(np.int64).astype(str))
            if pd.to_datetime(text, format=layout, errors="coerce").notna().all():
                return layout
    return None


def are_weeks(numbers: Array) -> bool:
    """Whether all these numbers are a year and a week of it, as 202252 is."""
    year, week = np.divmod(numbers, 100)
    is_week = (_YEARS[0] <= year) & (year < _YEARS[1]) & np.isin(week, np.arange(_WEEKS + 1))
    return bool(is_week.all())
