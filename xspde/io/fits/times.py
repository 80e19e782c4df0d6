"""Labels of time as whole numbers and JSON, so that they come back in the type that they had.

NetCDF's own times have no zone, no period and one resolution.
"""

import datetime

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.inputs.decoding import times
from xspde.parameters.group import Stored

_CFTIME_FIELDS = (
    "year",
    "month",
    "day",
    "hour",
    "minute",
    "second",
    "microsecond",
    "has_year_zero",
)


def store(variable: xr.Variable) -> tuple[Array, Stored]:
    """NumPy's times are their ticks. Others are places in a list of `labels`, or -1 if missing."""
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind == "M":
        return variable.values.astype(np.int64), {"dtype": str(variable.dtype)}
    codes, distinct = times.as_index(variable).factorize()
    labels = [_store_one(label) for label in distinct]
    return codes.reshape(variable.shape), {"objects": variable.dtype == object, "labels": labels}


def restore(numbers: Array, entry: Stored) -> Array | pd.Index:
    if "dtype" in entry:
        return numbers.astype(entry["dtype"])
    # The last place is that of the code -1.
    labels = [*(_restore_one(label) for label in entry["labels"]), None]
    if entry["objects"]:
        return np.array(labels, object)[numbers.ravel()].reshape(numbers.shape)
    return pd.Index(labels)[numbers]


def _store_one(label: datetime.date | pd.Period | cftime.datetime) -> Stored:
    if isinstance(label, pd.Period):
        return {"period": label.ordinal, "frequency": label.freqstr}
    if isinstance(label, cftime.datetime):
        fields = {name: getattr(label, name) for name in _CFTIME_FIELDS}
        return {"calendar": label.calendar, "fields": fields}
    if isinstance(label, datetime.datetime):
        # Only a named zone needs more than the offset in the text.
        zone = getattr(label.tzinfo, "key", getattr(label.tzinfo, "zone", None))
        instant = pd.Timestamp(label)
        if zone is None and label.tzinfo is not None and label.tzinfo.utcoffset(None) is None:
            instant = instant.tz_convert("UTC")  # a zone with summer time, but without a name
        return {"instant": instant.isoformat(), "zone": zone, "unit": instant.unit}
    return {"date": label.isoformat()}


def _restore_one(entry: Stored) -> datetime.date | pd.Period | cftime.datetime:
    if "period" in entry:
        return pd.Period(ordinal=entry["period"], freq=entry["frequency"])
    if "calendar" in entry:
        # xarray expects the subclass of each calendar, which only this function gives.
        example = cftime.num2date(0, "days since 2000-01-01", entry["calendar"])
        return type(example)(**entry["fields"])
    if "instant" in entry:
        instant = pd.Timestamp(entry["instant"]).as_unit(entry["unit"])
        return instant if entry["zone"] is None else instant.tz_convert(entry["zone"])
    return datetime.date.fromisoformat(entry["date"])
