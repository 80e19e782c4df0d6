"""One xarray variable as plain numbers or labels."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array

Attrs = Mapping[Hashable, object]

# The attributes that say what a variable's numbers mean, and so follow them into results.
DESCRIPTIVE_ATTRS = ("units", "long_name", "standard_name")

_FILL_ATTRS = ("_FillValue", "missing_value")
# What pandas calls an array of Python objects that are all numbers.
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")


def is_numeric(array: xr.DataArray) -> bool:
    """Whether it holds real numbers, even as Python objects."""
    if array.dtype == object:
        return pd.api.types.infer_dtype(np.ravel(array.values), skipna=True) in _NUMERIC_OBJECTS
    return pd.api.types.is_numeric_dtype(array.dtype) and array.dtype.kind != "c"


def is_categorical(array: xr.DataArray) -> bool:
    """Whether it holds labels. Dates, durations and complex numbers are not taken for those."""
    return not is_numeric(array) and array.dtype.kind not in "mMc"


def numeric(array: xr.DataArray, subject: str) -> Array:
    """The values as floats, NaN where missing. Errors begin with `subject`, as in "The error"."""
    values = np.asarray(array.values)
    if not is_numeric(array):
        cells = pd.Series(values.ravel()).dropna().astype(str)
        not_numbers = cells[pd.to_numeric(cells, errors="coerce").isna()]
        example = f", such as {not_numbers.iloc[0]!r}" if len(not_numbers) else ""
        raise TypeError(
            f"{subject} {array.name!r} holds text or other values that are not numbers{example}. "
            "Convert it to numbers, with NaN for what is missing."
        )
    if values.dtype == object:
        values = np.where(pd.isna(values), np.nan, values)
    values = values.astype(float)
    infinite = np.isinf(values).sum()
    if infinite:
        raise ValueError(
            f"{subject} {array.name!r} has {infinite} infinite value(s). Set them to NaN, as in "
            f"ds[{array.name!r}].where(np.isfinite(ds[{array.name!r}]))."
        )
    return values


def mask_fill_values(values: Array, attrs: Attrs) -> Array:
    """The values, with NaN for the marks of missing data that were left undecoded."""
    marks = [np.asarray(attrs[key]).ravel() for key in _FILL_ATTRS if key in attrs]
    if not marks:
        return values
    return np.where(np.isin(values, np.concatenate(marks)), np.nan, values)


def labels(array: xr.DataArray) -> Array:
    """Text or categories as strings, empty where missing."""
    data = array.variable.to_base_variable().data
    if isinstance(data, pd.Categorical):
        values = np.asarray(data.astype(object))
    else:
        values = np.asarray(array.values)
    return np.where(pd.isna(values), "", values.astype(str))


def plain_coordinates(ds: xr.Dataset, names: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """Copies that NetCDF can hold: a MultiIndex becomes its levels, and categories their labels."""
    coords = {}
    for name in names:
        if name in ds.dims and isinstance(ds.indexes.get(name), pd.MultiIndex):
            continue  # its levels are coordinates too
        source = ds.variables[name]
        values = np.array(source.values)
        if not _netcdf_holds(values):
            values = np.where(pd.isna(values), "", values).astype(str)
        # The variable that `bounds` names is not copied.
        attrs = {key: value for key, value in source.attrs.items() if key != "bounds"}
        coords[name] = xr.Variable(source.dims, values, attrs)
    return coords


def _netcdf_holds(values: Array) -> bool:
    """Of Python objects, it holds only text and cftime's dates."""
    if values.dtype != object or all(isinstance(value, str) for value in values.ravel()):
        return True
    return type(values.flat[0]).__module__.startswith("cftime")
