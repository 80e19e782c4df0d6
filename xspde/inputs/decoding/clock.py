"""Labels of time as numbers: dates and durations count in days, and numbers in their own unit."""

from collections.abc import Hashable
from dataclasses import dataclass

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, quantities
from xspde.common.dates import are_weeks, date_layout
from xspde.common.messages import Code, Phrase, SPDETypeError, SPDEValueError
from xspde.inputs.decoding import epochs, times
from xspde.inputs.decoding.numbers import Attrs

_EPOCH = "1970-01-01"
_DAY = np.timedelta64(1, "D")
_GREGORIAN_YEAR = 365.2425  # days
_YEARS: dict[str | None, float] = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}


@dataclass(frozen=True, eq=False)
class Clock:
    """A reader of the data's times, which reads a target's in the same way."""

    name: Hashable
    example: pd.Index  # the first label, which has the data's type, zone, frequency or calendar
    attrs: Attrs  # of the labels. Numbers may have units such as "hours since 2000-01-01".

    @property
    def unit(self) -> str:
        return epochs.step_of(self.attrs) if _kind(self.example) == "numbers" else quantities.DAYS

    @property
    def year(self) -> float | None:
        """The days in a year, if the times are dates. Those count from a first of January."""
        if _kind(self.example) != "dates":
            return None
        return _YEARS.get(self._calendar, _GREGORIAN_YEAR)

    @property
    def _calendar(self) -> str | None:
        first = next(iter(self.example), None)
        return first.calendar if isinstance(first, cftime.datetime) else None

    def read(self, array: xr.DataArray) -> Array:
        """The flattened times, and NaN where one is missing."""
        codes, distinct = times.label_index(array, zoned=True).factorize()
        numbers = self._numbers(distinct, array.attrs) if len(distinct) else np.empty(0)
        if not np.isfinite(numbers).all():
            raise SPDEValueError(
                f"{self.name!r} holds {distinct[~np.isfinite(numbers)][0]!r}, which is no time.",
                Phrase(
                    "Convert it to dates", Code(", as with pandas.to_datetime, or to numbers"), "."
                ),
                names=[self.name],
            )
        return np.append(numbers, np.nan)[codes]  # a missing label has the code -1

    def _numbers(self, labels: pd.Index, attrs: Attrs) -> Array:
        """The times of an array's distinct labels, with NaN for one that cannot be read."""
        labels = epochs.in_terms_of(self.name, labels, attrs, self.example, self.attrs)
        kind = _kind(self.example)
        if _kind(labels) != kind:
            raise SPDETypeError(
                f"The data's {self.name!r} are {kind}, and the target's are such as {labels[0]!r}.",
                f"Give it {kind} too.",
                names=[self.name],
            )
        if kind == "durations":
            return labels.to_numpy() / _DAY
        if calendar := self._calendar:
            return np.array([_days_in_calendar(label, calendar) for label in labels])
        if kind == "dates":
            return _days(labels, self.example)
        return labels.to_numpy(float)


def clock_for(array: xr.DataArray) -> Clock:
    labels = times.label_index(array, zoned=True).dropna()
    return Clock(array.name, labels[:1], array.attrs)


def _kind(labels: pd.Index) -> str:
    if pd.api.types.is_numeric_dtype(labels.dtype):
        return "numbers"
    return "durations" if isinstance(labels, pd.TimedeltaIndex) else "dates"


def refuse_digits_of_dates(array: xr.DataArray) -> None:
    """Refuse times such as 20050131, which would lie 70 steps before 20050201."""
    labels = times.label_index(array).dropna()
    if _kind(labels) != "numbers" or not len(labels) or epochs.has_epoch(array.attrs):
        return
    distinct = np.unique(labels.to_numpy(float))
    digits, layout = "values.astype(int).astype(str)", date_layout(distinct)
    if layout is None and are_weeks(distinct):
        digits, layout = f"{digits} + '1'", "%G%V%u"  # their Mondays
    # The steps are even until the last field runs over.
    if layout is not None and np.ptp(distinct // (1000 if layout == "%Y%j" else 100)) > 0:
        raise SPDEValueError(
            f"{array.name!r} holds numbers such as {distinct[0]:.0f}, which look like the digits "
            "of dates and would make uneven steps.",
            Phrase(
                "Convert them", Code(f" with pandas.to_datetime({digits}, format={layout!r})"), "."
            ),
            "If they are numbers, subtract the first.",
            names=[array.name],
        )


def _days(labels: pd.Index, example: pd.Index) -> Array:
    """The days since the epoch, of dates that are read in the zone or periods of the `example`."""
    dates, zone = _as_dates(labels), _as_dates(example).tz
    if isinstance(example, pd.PeriodIndex):  # a day stands for its month
        dates = dates.tz_localize(None).to_period(example.freq).to_timestamp()
    elif zone is None:
        dates = dates.tz_localize(None)
    elif dates.tz is None:
        dates = dates.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if dates.tz is not None:
        dates = dates.tz_convert(None)
    return (dates.to_numpy() - np.datetime64(_EPOCH)) / _DAY


def _days_in_calendar(label: object, calendar: str) -> float:
    """The days since the epoch of the same day and hour in a calendar, or NaN if it lacks them."""
    if isinstance(label, cftime.datetime) and label.calendar == calendar:
        return float(cftime.date2num(label, f"days since {_EPOCH}", calendar))
    try:
        same = xr.date_range(str(label), periods=1, calendar=calendar, use_cftime=True)
    except ValueError:
        return np.nan
    return _days_in_calendar(same[0], calendar)


def _as_dates(labels: pd.Index) -> pd.DatetimeIndex:
    dates = times.as_dates(labels)
    if dates is None:  # the offsets are mixed, as they are in text across a change to summer time
        return pd.to_datetime(labels.astype(str), format="ISO8601", errors="coerce", utc=True)
    return dates
