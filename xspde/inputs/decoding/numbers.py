"""One variable as plain numbers, with what its CF attributes declare applied.

xarray undoes fill values and packing when it opens a file, but rioxarray by default does not, and
neither applies a valid range.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, units, warn
from xspde.common.messages import Code, Phrase, SPDETypeError, SPDEValueError

Attrs = Mapping[Hashable, object]

# The attributes that say what a variable's numbers mean, and so follow them into results.
DESCRIPTIVE_ATTRS = ("units", "long_name", "standard_name")
_FILL_ATTRS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
_PACKING_ATTRS = ("scale_factor", "add_offset", "_Unsigned")
# Those that no longer hold once the numbers are decoded.
ENCODING_ATTRS = (*_FILL_ATTRS, *_RANGE_ATTRS, *_PACKING_ATTRS)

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


def is_encoded(array: xr.DataArray) -> bool:
    return any(key in array.attrs for key in ENCODING_ATTRS)


def decode(array: xr.DataArray, subject: str, *, always_valid: float = -1.0) -> Decoded:
    """The numbers that a variable stands for. Errors begin with `subject`, as in "The error".

    Values up to `always_valid` in size are kept whatever range is declared.
    """
    values = _as_floats(array, subject)
    values[_is_fill(values, array.attrs)] = np.nan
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
    if str(array.attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i":
        values %= 2.0 ** (8 * array.dtype.itemsize)
    values = _unpacked(values, array.attrs)

    invalid = _is_invalid(values, array, subject, always_valid)
    values[invalid] = np.nan
    return Decoded(values, int(invalid.sum()))


def unit_factor(
    given: object,
    wanted: object,
    what: str,
    of: str,
    names: list[Hashable],
    difference: bool = False,
) -> float:
    """The factor from the `given` units to the `wanted`. `what` and `of` say whose each are.

    For a `difference`, such as a standard deviation, kelvins and degrees Celsius are one.
    """
    mismatch = f"{what} has the units {given!r}, and {of} {wanted!r}."
    try:
        return units.conversion(given, wanted, difference=difference)
    except units.UnknownUnitError:
        cause = f"{mismatch} They are taken to be the same."
        warn(cause, "If they are not, convert one.", names=names)
        return 1.0
    except units.UnitMismatchError:
        remedy = Phrase("Convert one", Code(", and set its attribute 'units'"), ".")
        raise SPDEValueError(mismatch, remedy, names=names) from None


def _as_floats(array: xr.DataArray, subject: str) -> Array:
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
    return values.astype(float)


def attribute_numbers(attrs: Attrs, key: str) -> Array:
    """The numbers in an attribute, which may be text or absent."""
    value = attrs.get(key, ())
    entries = (
        value.replace(",", " ").split() if isinstance(value, str) else np.ravel(np.array(value))
    )
    return pd.to_numeric(pd.Series(entries), errors="coerce").dropna().to_numpy(float)


def _is_fill(values: Array, attrs: Attrs) -> Array:
    is_fill = np.zeros(values.shape, bool)
    for key in _FILL_ATTRS:
        if key in attrs:
            marks = attribute_numbers(attrs, key)
            with np.errstate(over="ignore"):
                is_fill |= np.isin(values, [*marks, *marks.astype(np.float32)])
    return is_fill


def _unpacked(values: Array, attrs: Attrs) -> Array:
    if "scale_factor" in attrs:
        values = values * attribute_numbers(attrs, "scale_factor").prod()
    if "add_offset" in attrs:
        values = values + attribute_numbers(attrs, "add_offset").sum()
    return np.asarray(values)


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
    if str(packing.get("_Unsigned")).lower() == "true" and stored.kind == "i":
        both = np.where(np.isfinite(both) & (both < 0), both + 2.0 ** (8 * stored.itemsize), both)
    low, high = np.sort(_unpacked(both, packing))
    return low, high
