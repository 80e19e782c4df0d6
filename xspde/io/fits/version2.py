"""The attributes of format versions 1 and 2, which their checksum leaves out.

Any of them may have been edited. So they are dropped, or made again from the record, which the
checksum covers. Only the encoding of some labels is written nowhere else.
"""

import json
import math

import numpy as np
import xarray as xr

from xspde.fitting.fitted import Fitted
from xspde.parameters.group import Stored

# Version 2 stored a note that begins so with every fit whose pseudo-observations were propagated.
_PROPAGATED = "Laplace's approximation is poor for these data"
_SAME_LIKELIHOOD = 1e-5  # relatively; the iteration for pseudo-observations stops well within it


def matches(raw: xr.Dataset, version: int) -> bool:
    """Whether the record is of the version that the file claims."""
    return ("options" in json.loads(raw["fit"].item())) == (version == 1)


def with_trusted_attributes(raw: xr.Dataset, version: int) -> xr.Dataset:
    record = json.loads(raw["fit"].item())
    coords = record["options" if version == 1 else "data_options"]["coords"]
    positions = {name for names in coords.values() for name in names}
    trusted = raw.drop_attrs()
    for k, entry in enumerate(record["data"]):
        if entry["name"] not in positions and "times" not in entry:
            trusted[f"data_{k}"].attrs = _label_encoding(raw[f"data_{k}"], version)
    if "stand_ins" in trusted:
        propagated = any(note.startswith(_PROPAGATED) for note in record["notes"])
        trusted["stand_ins"].attrs["propagated"] = str(propagated).lower()
    return trusted


def keeps_its_times(fitted: Fitted) -> bool:
    """Whether durations that serve as `time` are in their unit, as the stored likelihood tells."""
    time = fitted.inputs.options.time
    if time is None or fitted.inputs.dataset[time].dtype.kind != "m":
        return True
    found = fitted.posterior.conditioned.log_likelihood + fitted.inputs.log_jacobian
    return math.isclose(found, fitted.log_likelihood, rel_tol=_SAME_LIKELIHOOD, abs_tol=0.01)


def _label_encoding(array: xr.DataArray, version: int) -> Stored:
    """xarray wrote booleans, durations and version 1's dates as integers. No measurement is one."""
    keys: tuple[str, ...] = ()
    is_date = "since" in str(array.attrs.get("units"))
    if array.dtype == np.int8 and str(array.attrs.get("dtype")) == "bool":
        keys = ("dtype",)
    elif array.dtype == np.int64 and "units" in array.attrs and (version == 1 or not is_date):
        keys = ("units", "calendar", "dtype")
    return {key: array.attrs[key] for key in keys if key in array.attrs}
