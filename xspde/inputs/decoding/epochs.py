"""A target's labels in the terms of the data's, where numbers have a unit or an epoch."""

from collections.abc import Hashable

import cftime
import numpy as np
import pandas as pd

from xspde.common import Array, quantities, units
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.inputs.decoding import times
from xspde.inputs.decoding.numbers import Attrs

_SINCE = " since "
_SAME = 1e-6  # of the least step between labels: what a conversion may have rounded away


def has_epoch(attrs: Attrs) -> bool:
    """Whether numbers are CF's undecoded dates, as with the units "days since 2000-01-01"."""
    return _SINCE in _units(attrs)


def step_of(attrs: Attrs) -> str:
    """The unit of numbers without their epoch, or "" if they have none."""
    return _units(attrs).partition(_SINCE)[0]


def in_terms_of(
    name: Hashable, labels: pd.Index, attrs: Attrs, known: pd.Index, known_attrs: Attrs
) -> pd.Index:
    """The `labels` in the unit and from the epoch of the `known` ones, or as dates if those are.

    Labels that declare nothing, or cannot be of the known ones' kind, are left as they are.
    """
    codes, distinct = labels.factorize()
    try:
        converted = _converted(name, distinct, attrs, known, known_attrs) if len(distinct) else None
    except (units.UnitMismatchError, ValueError, OverflowError) as error:
        ours, theirs = (_described(*pair) for pair in ((known, known_attrs), (labels, attrs)))
        raise SPDEValueError(
            f"The data's {name!r} is in {ours}, and the target's in {theirs}, which cannot be "
            "converted to that.",
            Phrase(
                "Convert the target, or make dates of both", Code(" with xarray.decode_cf"), "."
            ),
            names=[name],
        ) from error
    if converted is None:
        return labels
    if _are_numbers(known):
        converted = pd.Index(_snapped(converted.to_numpy(float), known))
    return converted.take(codes, fill_value=np.nan)  # a missing label has the code -1


def _converted(
    name: Hashable, labels: pd.Index, attrs: Attrs, known: pd.Index, known_attrs: Attrs
) -> pd.Index | None:
    """The conversion of distinct labels, or None if they get none."""
    calendar = str(known_attrs.get("calendar", "standard"))
    if isinstance(labels, pd.TimedeltaIndex) and _are_numbers(known):
        if has_epoch(known_attrs) or not _units(known_attrs):
            return None
        return pd.Index(
            quantities.days(labels) * units.conversion(quantities.DAYS, _units(known_attrs))
        )
    if not _are_numbers(labels):
        dates = _dates(labels) if _are_numbers(known) and has_epoch(known_attrs) else None
        return None if dates is None else _counted(dates, _units(known_attrs), calendar)

    numbers = labels.to_numpy(float)
    if not _units(attrs):
        return None
    if isinstance(known, pd.TimedeltaIndex):
        return pd.to_timedelta(numbers * units.conversion(_units(attrs), "s"), "s").round("us")
    if not _are_numbers(known):
        return _decoded(numbers, attrs, known) if has_epoch(attrs) else None

    own_calendar = str(attrs.get("calendar", calendar))
    if not _units(known_attrs) or (_units(attrs), own_calendar) == (_units(known_attrs), calendar):
        return None
    if has_epoch(attrs) and has_epoch(known_attrs):
        dates = cftime.num2date(numbers, _units(attrs), own_calendar)
        return _counted(dates, _units(known_attrs), calendar)
    steps = step_of(attrs), step_of(known_attrs)
    factor, offset = quantities.map_between(*steps, f"The target's {name!r}", "the data's", [name])
    if factor != 1 and (has_epoch(attrs) or has_epoch(known_attrs)):
        raise units.UnitMismatchError  # nothing says that the two count from one epoch
    return pd.Index(factor * numbers + offset)


def _dates(labels: pd.Index) -> Array | None:
    """Dates of any type as objects that cftime counts, in UTC. None if they are no dates."""
    if isinstance(labels[0], cftime.datetime):
        return labels.to_numpy()
    dates = times.as_dates(labels)
    if dates is None or dates.hasnans:
        return None
    return (dates if dates.tz is None else dates.tz_convert(None)).to_pydatetime()


def _counted(dates: Array, since: str, calendar: str) -> pd.Index:
    """The numbers of the same days and hours in a calendar."""
    same = [
        cftime.datetime(
            d.year, d.month, d.day, d.hour, d.minute, d.second, d.microsecond, calendar=calendar
        )
        for d in dates
    ]
    return pd.Index(np.asarray(cftime.date2num(same, since, calendar), float))


def _decoded(numbers: Array, attrs: Attrs, known: pd.Index) -> pd.Index:
    """Numbers with an epoch as dates, in the calendar of the `known` ones by default."""
    first = next(iter(known), None)
    calendar = first.calendar if isinstance(first, cftime.datetime) else "standard"
    dates = cftime.num2date(numbers, _units(attrs), str(attrs.get("calendar", calendar)))
    if isinstance(first, cftime.datetime):
        return pd.Index(dates)
    instants = pd.to_datetime([date.isoformat() for date in dates], format="ISO8601", utc=True)
    known_dates = times.as_dates(known)
    return instants.tz_convert(None if known_dates is None else known_dates.tz)


def _snapped(numbers: Array, known: pd.Index) -> Array:
    """The numbers, with a known one for each that differs from it only by rounding."""
    distinct = np.unique(known.dropna().to_numpy(float))
    if not len(distinct):
        return numbers
    nearest = distinct[pd.Index(distinct).get_indexer(numbers, method="nearest")]
    step = np.diff(distinct).min() if len(distinct) > 1 else 0
    precision = np.finfo(np.float32 if known.dtype == np.float32 else float).eps
    is_same = np.isclose(numbers, nearest, rtol=precision, atol=_SAME * step)
    return np.where(is_same, nearest, numbers)


def _are_numbers(labels: pd.Index) -> bool:
    return pd.api.types.is_numeric_dtype(labels.dtype)


def _units(attrs: Attrs) -> str:
    return str(attrs.get("units", ""))


def _described(labels: pd.Index, attrs: Attrs) -> str:
    if not _are_numbers(labels):
        return "durations" if isinstance(labels, pd.TimedeltaIndex) else "dates"
    calendar = f" of the calendar {attrs['calendar']!r}" if "calendar" in attrs else ""
    return f"{_units(attrs)!r}{calendar}"
