"""One variable as plain numbers, with what its CF attributes declare applied.

xarray undoes fill values and packing when it opens a file, but rioxarray by default does not, and
neither applies a valid range. A duration counts in days.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, quantities, warn
from xspde.common.messages import Code, Phrase, SPDETypeError, SPDEValueError
from xspde.common.units import LinearMap

Attrs = Mapping[Hashable, object]

# The attributes that say what a variable's numbers mean, and so follow them into results.
DESCRIPTIVE_ATTRS = ("units", "units_metadata", "long_name", "standard_name")
_FILL_ATTRS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
PACKING_ATTRS = ("scale_factor", "add_offset", "_Unsigned")
# Those that no longer hold once the numbers are decoded.
ENCODING_ATTRS = (*_FILL_ATTRS, *_RANGE_ATTRS, *PACKING_ATTRS)

# What pandas calls an array of Python objects that are all numbers.
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_ROUNDING = 1e-6  # attributes are often in another precision than their values


class Decoded(NamedTuple):
    values: Array  # floats, NaN where missing
    invalid: int  # how many of those NaN lay outside the valid range


def is_numeric(array: xr.DataArray) -> bool:
    """Whether an array holds real numbers, even as Python objects."""
    if array.dtype == object:
        return pd.api.types.infer_dtype(np.ravel(array.values), skipna=True) in _NUMERIC_OBJECTS
    return pd.api.types.is_numeric_dtype(array.dtype) and array.dtype.kind != "c"


def is_duration(array: xr.DataArray) -> bool:
    return array.dtype.kind == "m"


def unit_of(array: xr.DataArray) -> object:
    """The unit of the numbers that `decode` gives, or None."""
    return quantities.DAYS if is_duration(array) else array.attrs.get("units")


def is_difference(attrs: Attrs) -> bool:
    """Whether CF's attribute marks temperatures as differences, which convert without an offset."""
    return "difference" in str(attrs.get("units_metadata", ""))


def is_encoded(array: xr.DataArray) -> bool:
    return any(key in array.attrs for key in ENCODING_ATTRS)


def decode(array: xr.DataArray, subject: str, *, always_valid: float = -1.0) -> Decoded:
    """The numbers that a variable stands for. Errors begin with `subject`, as in "The error".

    Values up to `always_valid` in size are kept whatever range is declared.
    """
    values = _cf_decoded(_stored_numbers(array, subject), array.attrs)
    infinite = np.isinf(values).sum()
    if infinite:
        raise SPDEValueError(
            f"{subject} {array.name!r} has {infinite} infinite value(s).",
            Phrase(
                "Set them to NaN",
                Code(f", as in ds[{array.name!r}].where(np.isfinite(ds[{array.name!r}]))"),
                ".",
            ),
            names=[array.name],
        )

    invalid = _is_invalid(values, array, subject, always_valid)
    values[invalid] = np.nan
    return Decoded(values, int(invalid.sum()))


def map_to_data(array: xr.DataArray, wanted: Attrs, subject: str) -> LinearMap:
    """The map from a target's decoded variable to the unit of the data's, which has `wanted`."""
    what, names = f"{subject} {array.name!r}", [array.name]
    if is_duration(array) and not wanted.get("units"):
        raise SPDEValueError(
            f"{what} holds durations, and the data's are numbers without a unit.",
            "Give it as numbers like the data's.",
            names=names,
        )
    difference = is_difference(array.attrs) or is_difference(wanted)
    return quantities.map_between(
        unit_of(array), wanted.get("units"), what, "the data's", names, difference=difference
    )


def _stored_numbers(array: xr.DataArray, subject: str) -> Array:
    """The numbers as floats, or as the signed integers that `_Unsigned` may be about."""
    if is_duration(array):
        return quantities.days(array.values)
    if not is_numeric(array):
        cells = pd.Series(np.ravel(array.values)).dropna().astype(str)
        not_numbers = cells[pd.to_numeric(cells, errors="coerce").isna()]
        example = f", such as {not_numbers.iloc[0]!r}" if len(not_numbers) else ""
        raise SPDETypeError(
            f"{subject} {array.name!r} holds text or other values that are not numbers{example}.",
            "Convert it to numbers, with NaN for what is missing.",
            names=[array.name],
        )
    values = np.asarray(array.values)
    if values.dtype == object:
        values = np.where(pd.isna(values), np.nan, values)
    return values if values.dtype.kind == "i" else values.astype(float)


def attribute_numbers(attrs: Attrs, key: str) -> Array:
    """The numbers in an attribute, which may be text or absent."""
    value = attrs.get(key, ())
    entries = (
        value.replace(",", " ").split() if isinstance(value, str) else np.ravel(np.array(value))
    )
    return pd.to_numeric(pd.Series(entries), errors="coerce").dropna().to_numpy(float)


def _cf_decoded(stored: Array, attrs: Attrs) -> Array:
    """New floats, masked and unpacked by xarray in double precision."""
    if not any(key in attrs for key in (*_FILL_ATTRS, *PACKING_ATTRS)):
        return stored.astype(float, copy=False)
    cf: dict[str, object] = {
        "scale_factor": attribute_numbers(attrs, "scale_factor").prod(),
        "add_offset": attribute_numbers(attrs, "add_offset").sum(),
    }
    codes = np.concatenate([attribute_numbers(attrs, key) for key in _FILL_ATTRS])
    with np.errstate(over="ignore"):
        codes = np.append(codes, codes.astype(np.float32))
    if _is_unsigned(attrs, stored.dtype):
        cf["_Unsigned"] = "true"
        codes = np.append(codes, codes[codes > 0] - 2.0 ** (8 * stored.itemsize))
    # xarray takes one code in the type of the values. Files have several, in any type.
    is_missing = np.isin(stored, codes)
    if is_missing.any():
        cf["_FillValue"] = stored[is_missing][0]
        stored = np.where(is_missing, stored[is_missing][0], stored)
    encoded = xr.Dataset({"values": ("cell", stored.ravel(), cf)})
    return np.array(xr.decode_cf(encoded)["values"], float).reshape(stored.shape)


def _is_unsigned(attrs: Attrs, stored: np.dtype[np.generic]) -> bool:
    return str(attrs.get("_Unsigned")).lower() == "true" and stored.kind == "i"


def _is_invalid(values: Array, array: xr.DataArray, subject: str, always_valid: float) -> Array:
    none = np.zeros(values.shape, bool)
    # An axis has no missing values, and often keeps its range after being shifted.
    if array.name in array.dims or not any(key in array.attrs for key in _RANGE_ATTRS):
        return none
    low, high = _valid_range(array)
    outside = (values < low - _ROUNDING * abs(low)) | (values > high + _ROUNDING * abs(high))
    outside &= np.abs(values) > always_valid
    inside = ~outside & ~np.isnan(values)
    # Marks for bad data are a few numbers. Many mean that the attribute outlived a conversion.
    if len(np.unique(values[outside])) > max(len(np.unique(values[inside])), 3):
        warn(
            f"{subject} {array.name!r} lies mostly outside its valid range, from {low:g} to "
            f"{high:g}, so that range is ignored.",
            "Correct the attribute, or delete it.",
            names=[array.name],
        )
        return none
    return np.asarray(outside)


def _valid_range(array: xr.DataArray) -> tuple[float, float]:
    """The ends of the valid range, for unpacked values."""
    attrs = array.attrs
    both = attribute_numbers(attrs, "valid_range")
    if len(both) != 2:
        low = attribute_numbers(attrs, "valid_min").max(initial=-np.inf)
        both = np.array([low, attribute_numbers(attrs, "valid_max").min(initial=np.inf)])

    # xarray moves the packing into `encoding` when it unpacks, and leaves the range as it was.
    packing = {**array.encoding, **attrs}
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    declared = np.asarray(next(attrs[key] for key in _RANGE_ATTRS if key in attrs)).dtype
    if stored.kind in "iu" and declared.kind == "f":
        return both[0], both[1]  # CF wants the packed type, so another is the unpacked one
    if _is_unsigned(packing, stored):
        both = np.where(np.isfinite(both) & (both < 0), both + 2.0 ** (8 * stored.itemsize), both)
    scaling: Attrs = {key: packing[key] for key in PACKING_ATTRS if key in packing}
    low, high = np.sort(_cf_decoded(both, scaling))
    return low, high
