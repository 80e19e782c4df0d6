"""The copy of a Dataset that a fit keeps: decoded once, and holding only what the fit uses."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common.messages import SPDEValueError
from xspde.inputs import roles
from xspde.inputs.decoding import labels, numbers, times
from xspde.inputs.options import DataOptions
from xspde.inputs.space import crs, locations
from xspde.inputs.space.locations import Locations


class Copy(NamedTuple):
    dataset: xr.Dataset
    notes: list[str]  # what the decoding changed that a user may not expect


def private_copy(ds: xr.Dataset, options: DataOptions, places: list[Locations]) -> Copy:
    """Later changes to `ds` do not reach it."""
    notes: list[str] = []
    arrays: dict[Hashable, xr.Variable] = {}
    for name in options.variables:
        arrays[name] = _as_numbers(ds[name], "The variable", notes)
    for name, column in options.error.items():
        arrays[column] = _as_error(ds[column], ds[name], arrays.get(column), notes)
    for subject, columns in (("The size", options.sizes), ("The flag", options.censored)):
        for column in columns.values():
            arrays[column] = _as_numbers(ds[column], subject, notes)
    measured = list(arrays)

    coords = labels.plain_coordinates(ds, _coordinate_names(ds, options))
    for where in places:
        for name in where.names:
            coords |= _as_position(ds, name)
    positions = {name for where in places for name in where.names}
    for name in options.covariates:
        # A missing covariate is reported later, by the trend that needs it.
        if name in ds.variables and name not in arrays and name not in positions:
            arrays[name] = _as_covariate(ds, name, notes)

    # Cross-validation hides a station by its name.
    station = roles.station_name(ds, _dimensions(ds, options))
    if station in ds.data_vars and station not in arrays and station not in coords:
        is_linked = options.time is not None or options.persistent
        (coords if is_linked else arrays).update(labels.plain_coordinates(ds, [station]))

    for name in options.variables:
        declared = crs.declared(ds, name)
        if declared is not None:
            coords |= declared.coordinates
            arrays[name].attrs.update(declared.reference)
    # A covariate that was a coordinate stays one.
    coords |= {
        name: arrays.pop(name) for name in list(arrays) if name in coords and name not in measured
    }
    coords = {name: variable for name, variable in coords.items() if name not in arrays}
    return Copy(xr.Dataset(arrays, coords), notes)


def _dimensions(ds: xr.Dataset, options: DataOptions) -> set[Hashable]:
    return {dim for name in options.variables for dim in ds[name].dims}


def _coordinate_names(ds: xr.Dataset, options: DataOptions) -> list[Hashable]:
    """The coordinates on the variables' dimensions, and the labels of their replicates."""
    dims = _dimensions(ds, options)
    names = [name for name in ds.coords if set(ds.variables[name].dims) <= dims]
    if options.label in ds.variables:
        names.append(options.label)
    return names


def _as_position(ds: xr.Dataset, name: str) -> dict[Hashable, xr.Variable]:
    if any(key in ds[name].attrs for key in numbers.ENCODING_ATTRS):
        return {name: locations.decoded_coordinate(ds, name)}
    return labels.plain_coordinates(ds, [name])


def _as_numbers(array: xr.DataArray, subject: str, notes: list[str]) -> xr.Variable:
    values, invalid = numbers.decode(array, subject)
    if invalid:
        notes.append(
            f"{invalid} value(s) of {array.name!r} lie outside the valid range that it declares, "
            "and are taken as missing."
        )
    attrs = {key: str(array.attrs[key]) for key in numbers.DESCRIPTIVE_ATTRS if key in array.attrs}
    return xr.Variable(array.dims, values, attrs)


def _as_error(
    array: xr.DataArray, variable: xr.DataArray, shared: xr.Variable | None, notes: list[str]
) -> xr.Variable:
    """In the units of its variable. `shared` is the same error as another variable has it."""
    error = _as_numbers(array, "The error", notes) if shared is None else shared
    wanted = variable.attrs.get("units")
    what, of = f"The error {array.name!r}", f"its variable {variable.name!r}"
    values = numbers.sd_in_units(error.values, xr.DataArray(error), wanted, what, of)
    if np.array_equal(values, error.values, equal_nan=True):
        return error
    if shared is not None:
        raise SPDEValueError(f"{what} serves variables in different units.", "Give each its own.")
    return xr.Variable(error.dims, values, error.attrs | {"units": str(wanted)})


def _as_covariate(ds: xr.Dataset, name: str, notes: list[str]) -> xr.Variable:
    array = ds[name]
    if times.is_time(array.variable):
        return labels.plain_coordinates(ds, [name])[name]
    if numbers.is_numeric(array) or not labels.is_categorical(array):
        covariate = _as_numbers(array, "The covariate", notes)
        covariate.attrs.update({k: array.attrs[k] for k in labels.LABEL_ATTRS if k in array.attrs})
        return covariate
    # As text, because categories that are numbers would otherwise become a slope.
    text, merged = labels.merge_spellings(labels.labels(array))
    for label, spellings in merged.items():
        notes.append(
            f"The categories {spellings} of {name!r} differ only in case or spaces, and are taken "
            f"as one, {label!r}."
        )
    return xr.Variable(array.dims, text)
