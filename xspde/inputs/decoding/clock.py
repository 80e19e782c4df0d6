"""Labels of time as numbers: dates and durations count in days, and numbers in their own unit."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.dates import date_layout
from xspde.common.messages import Code, Phrase, SPDETypeError, SPDEValueError
from xspde.inputs.decoding import times

_EPOCH = "1970-01-01"
_DAY = np.timedelta64(1, "D")
_GREGORIAN_YEAR = 365.2425  # days
_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}


@dataclass(frozen=True, eq=False)
class Clock(ABC):
    """Reads the data's own times, and a target's in the same way."""

    name: Hashable

    @property
    def unit(self) -> str:
        return "days"

    @property
    def year(self) -> float | None:
        """Its length, if the times are dates. They count from a first of January."""
        return None

    def read(self, array: xr.DataArray) -> Array:
        """The flattened times, and NaN where one is missing."""
        codes, distinct = times.label_index(array, zoned=True).factorize()
        numbers = self._numbers(distinct, array) if len(distinct) else np.empty(0)
        if not np.isfinite(numbers).all():
            raise SPDEValueError(
                f"{self.name!r} holds {distinct[~np.isfinite(numbers)][0]!r}, which is no time.",
                Phrase(
                    "Convert it to dates", Code(", as with pandas.to_datetime, or to numbers"), "."
                ),
                names=[self.name],
            )
        return np.append(numbers, np.nan)[codes]  # a missing label has the code -1

    @abstractmethod
    def _numbers(self, labels: pd.Index, array: xr.DataArray) -> Array:
        """For distinct labels of the array. One that cannot be read is NaN."""

    def _mismatch(self, kind: str, labels: pd.Index) -> TypeError:
        return SPDETypeError(
            f"The data's {self.name!r} are {kind}, and the target's are such as {labels[0]!r}.",
            f"Give it {kind} too.",
            names=[self.name],
        )


def clock_for(array: xr.DataArray) -> Clock:
    labels = times.label_index(array, zoned=True).dropna()
    name = array.name
    if _are_numbers(labels):
        _refuse_digits_of_dates(name, labels)
        return _Numbers(name, str(array.attrs.get("units", "")))
    if isinstance(labels, pd.TimedeltaIndex):
        return _Durations(name)
    if len(labels) and isinstance(labels[0], cftime.datetime):
        return _Calendar(name, labels[0].calendar)
    return _Dates(name, labels[:1])


def _are_numbers(labels: pd.Index) -> bool:
    return bool(pd.api.types.is_numeric_dtype(labels.dtype))


def _refuse_digits_of_dates(name: Hashable, labels: pd.Index) -> None:
    """As numbers, 20050131 and 20050201 would lie 70 steps apart."""
    distinct = np.unique(labels.to_numpy(float))
    layout = date_layout(distinct)
    if layout is not None and np.ptp(distinct // 100) > 0:
        raise SPDEValueError(
            f"{name!r} holds numbers such as {distinct[0]:.0f}, which look like the digits of "
            "dates and would make uneven steps.",
            Phrase(
                "Convert them",
                Code(
                    f" with pandas.to_datetime(values.astype(int).astype(str), format={layout!r})"
                ),
                ".",
            ),
            "If they are numbers, subtract the first.",
            names=[name],
        )


@dataclass(frozen=True, eq=False)
class _Numbers(Clock):
    units: str  # such as "hours since 2000-01-01"

    @property
    def unit(self) -> str:
        return self.units.partition(" since ")[0]

    def _numbers(self, labels: pd.Index, array: xr.DataArray) -> Array:
        if not _are_numbers(labels):
            raise self._mismatch("numbers", labels)
        units = str(array.attrs.get("units", ""))
        if units and self.units and units != self.units:
            raise SPDEValueError(
                f"The data's {self.name!r} is in {self.units!r}, and the target's in {units!r}.",
                Phrase(
                    "Convert the target, or make dates of both", Code(" with xarray.decode_cf"), "."
                ),
                names=[self.name],
            )
        return labels.to_numpy(float)


@dataclass(frozen=True, eq=False)
class _Durations(Clock):
    def _numbers(self, labels: pd.Index, array: xr.DataArray) -> Array:
        if not isinstance(labels, pd.TimedeltaIndex):
            raise self._mismatch("durations", labels)
        return labels.to_numpy() / _DAY


@dataclass(frozen=True, eq=False)
class _Dates(Clock):
    example: pd.Index  # which has the data's zone or frequency

    @property
    def year(self) -> float:
        return _GREGORIAN_YEAR

    def _numbers(self, labels: pd.Index, array: xr.DataArray) -> Array:
        if _are_numbers(labels) or isinstance(labels, pd.TimedeltaIndex):
            raise self._mismatch("dates", labels)
        dates, own = _as_dates(labels), _as_dates(self.example)
        if isinstance(self.example, pd.PeriodIndex):  # a day stands for its month
            dates = dates.tz_localize(None).to_period(self.example.freq).to_timestamp()
        elif own.tz is None:
            dates = dates.tz_localize(None)
        elif dates.tz is None:
            dates = dates.tz_localize(own.tz, ambiguous="NaT", nonexistent="NaT")
        if dates.tz is not None:
            dates = dates.tz_convert(None)
        return (dates.to_numpy() - np.datetime64(_EPOCH)) / _DAY


def _as_dates(labels: pd.Index) -> pd.DatetimeIndex:
    dates = times.as_dates(labels)
    if dates is None:  # the offsets are mixed, as they are in text across a change to summer time
        return pd.to_datetime(labels.astype(str), format="ISO8601", errors="coerce", utc=True)
    return dates


@dataclass(frozen=True, eq=False)
class _Calendar(Clock):
    calendar: str

    @property
    def year(self) -> float:
        return _YEARS.get(self.calendar, _GREGORIAN_YEAR)

    def _numbers(self, labels: pd.Index, array: xr.DataArray) -> Array:
        if _are_numbers(labels) or isinstance(labels, pd.TimedeltaIndex):
            raise self._mismatch("dates", labels)
        return np.array([self._number(label) for label in labels])

    def _number(self, label: object) -> float:
        if isinstance(label, cftime.datetime) and label.calendar == self.calendar:
            return float(cftime.date2num(label, f"days since {_EPOCH}", self.calendar))
        try:  # by the same day and hour in this calendar
            same = xr.date_range(str(label), periods=1, calendar=self.calendar, use_cftime=True)
        except ValueError:
            return np.nan
        return self._number(same[0])
