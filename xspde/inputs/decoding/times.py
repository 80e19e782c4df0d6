"""Labels of time, in any of the types that xarray holds, and the matching of labels."""

import datetime

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.inputs.decoding import numbers

_TIME_OBJECTS = (datetime.date, pd.Period, cftime.datetime)  # a Timestamp is a date too


def is_time(variable: xr.Variable) -> bool:
    """Whether a variable holds dates or periods, with or without a zone, in any calendar."""
    if isinstance(variable.dtype, pd.PeriodDtype) or variable.dtype.kind == "M":
        return True
    if variable.dtype != object:
        return False
    present = as_index(variable).dropna()
    return len(present) > 0 and isinstance(present[0], _TIME_OBJECTS)


def as_index(variable: xr.Variable) -> pd.Index:
    """The flattened values, with their zone or frequency."""
    data = variable.data
    if isinstance(data, pd.Categorical):
        return pd.Index(data.astype(object).tolist())
    if isinstance(data, pd.api.extensions.ExtensionArray):
        return pd.Index(data.ravel())
    return pd.Index(np.ravel(with_plain_text(variable.values)))


def with_plain_text(values: Array) -> Array:
    """The values, with NetCDF's bytes and NumPy's StringDType as Python's strings."""
    if values.dtype.kind == "T":
        return values.astype(object)
    is_text = values.dtype.kind in "SO"
    if not is_text or pd.api.types.infer_dtype(values.ravel(), skipna=True) != "bytes":
        return values
    text = pd.Series(values.ravel(), dtype=object).str.decode("utf-8", "backslashreplace")
    return text.to_numpy(object).reshape(values.shape)


def with_declared_zone(variable: xr.Variable) -> pd.Index:
    """The flattened values, in the zone that `read_stations` notes in an attribute."""
    index = as_index(variable)
    lacks_zone = isinstance(index, pd.DatetimeIndex) and index.tz is None
    if lacks_zone and variable.attrs.get("time_zone") == "UTC":
        return index.tz_localize("UTC")
    return index


def label_index(array: xr.DataArray, *, zoned: bool = False) -> pd.Index:
    """The flattened labels, with empty text and fill values as missing."""
    if numbers.is_numeric(array) and numbers.is_encoded(array):
        return pd.Index(numbers.decode(array, "The label").values.ravel())
    index = with_declared_zone(array.variable) if zoned else as_index(array.variable)
    if array.dtype.kind in "UOST":
        return index.where(index != "")
    return index


def positions(known: pd.Index, asked: pd.Index, *, scalar: bool) -> Array:
    """Where each label that is `asked` for lies among the distinct `known` ones, or else -1.

    Dates match whatever their type, so that text finds a date and a day finds its month.
    """
    found = known.astype(object).get_indexer(asked.astype(object))
    if (found >= 0).all() or pd.api.types.is_numeric_dtype(asked.dtype):
        return found
    known_dates, asked_dates = as_dates(known), as_dates(asked)
    if known_dates is None or asked_dates is None or not known_dates.is_unique:
        return found
    if isinstance(known, pd.PeriodIndex):
        return known.get_indexer(asked_dates.tz_localize(None).to_period(known.freq))
    if known_dates.tz is None:
        return known_dates.get_indexer(asked_dates.tz_localize(None))
    if asked_dates.tz is not None:
        return known_dates.get_indexer(asked_dates)

    by_clock = known_dates.get_indexer(
        asked_dates.tz_localize(known_dates.tz, ambiguous="NaT", nonexistent="NaT")
    )
    # xarray turns one time that is selected from zoned ones into UTC without a zone.
    in_utc = known_dates.get_indexer(asked_dates.tz_localize("UTC"))
    if scalar and asked.dtype.kind == "M" and in_utc[0] >= 0:
        return in_utc
    return by_clock


def as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if pd.api.types.is_numeric_dtype(labels.dtype):
        return None
    try:
        # Through text, which also reads the dates of other calendars where they exist.
        return pd.DatetimeIndex(
            pd.to_datetime(labels.astype(str), format="ISO8601", errors="coerce")
        )
    except (TypeError, ValueError):  # the zones are mixed
        return None
