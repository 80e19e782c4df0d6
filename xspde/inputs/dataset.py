"""The copy of a Dataset that a fit keeps: decoded once, and holding only what the fit uses."""

from collections.abc import Hashable
from itertools import chain

import numpy as np
import xarray as xr

from xspde.common import quantities, units
from xspde.common.messages import Message, SPDEValueError
from xspde.inputs import roles, sources
from xspde.inputs.decoding import labels, numbers, times
from xspde.inputs.decoding.clock import refuse_digits_of_dates
from xspde.inputs.options import DataOptions
from xspde.inputs.space import bounds, locations, patches
from xspde.inputs.space.locations import Locations


def private_copy(
    ds: xr.Dataset, options: DataOptions, places: list[Locations]
) -> tuple[xr.Dataset, list[str]]:
    """A copy that later changes to `ds` do not reach, and notes on what its decoding changed."""
    notes: list[str] = []
    arrays: dict[Hashable, xr.Variable] = {}
    for name in options.variables:
        arrays[name] = _as_numbers(ds[name], "The variable", notes)
        for key in ds[name].attrs.keys() & {sources.SOURCE, sources.FIELD}:
            arrays[name].attrs[key] = ds[name].attrs[key]
    for name, column in options.error.items():
        arrays[column] = _as_error(ds[column], ds[name], arrays.get(column), notes)
    for subject, columns in (("The size", options.sizes), ("The flag", options.censored)):
        for column in columns.values():
            arrays[column] = _as_numbers(ds[column], subject, notes)
    measured = list(arrays)

    dims = {dim for name in options.variables for dim in ds[name].dims}
    kept = [name for name in ds.coords if set(ds.variables[name].dims) <= dims]
    label_columns = [options.label_of(name) for name in options.variables]
    kept += [name for name in label_columns if name in ds.variables]
    positions = [name for where in places for name in where.names]
    coords = labels.plain_coordinates(ds, dict.fromkeys([*kept, *positions]))
    for name in positions:
        if numbers.is_encoded(ds[name]):
            coords[name] = locations.decoded_coordinate(ds, name)
    for key in [key for key in coords if key in (*label_columns, *dims) and key not in positions]:
        if any(attr in coords[key].attrs for attr in numbers.PACKING_ATTRS):
            coords[key] = _unpacked_label(ds[key])
    if options.time is not None:
        refuse_digits_of_dates(ds[options.time])
    for name in options.covariates:
        # A missing covariate is reported later, by the trend that needs it.
        if name in ds.variables and name not in arrays and name not in positions:
            arrays[name] = _as_covariate(ds, name, notes)

    for name in dict.fromkeys(chain.from_iterable(map(options.depth_of, options.variables))):
        coords[name] = _as_numbers(ds[name], "The depth", notes)
        coords[name].attrs |= {
            key: ds[name].attrs[key] for key in ds[name].attrs.keys() & {"positive"}
        }
        arrays.pop(name, None)
    for where in places if options.depth else ():
        if (profile := roles.profile_name(ds, where.dims)) is not None and profile not in arrays:
            coords |= labels.plain_coordinates(ds, [profile])
    for key in dict.fromkeys(options.areas.values()):
        arrays |= {name: ds.variables[name].copy() for name in patches.names_in(ds, key)}

    # Cross-validation hides a station by its name.
    station = roles.station_name(ds, dims)
    if station in ds.data_vars and station not in arrays and station not in coords:
        is_linked = options.time is not None or options.persistent
        (coords if is_linked else arrays).update(labels.plain_coordinates(ds, [station]))

    # A covariate that was a coordinate stays one.
    coords |= {
        name: arrays.pop(name) for name in list(arrays) if name in coords and name not in measured
    }
    coords = {name: variable for name, variable in coords.items() if name not in arrays}
    copy = xr.Dataset(arrays, coords)
    return bounds.with_georeferencing(copy, ds, options.variables, positions), notes


def _as_numbers(array: xr.DataArray, subject: str, notes: list[str]) -> xr.Variable:
    values, invalid = numbers.decode(array, subject)
    if invalid:
        cause = (
            f"{invalid} value(s) of {array.name!r} lie outside the valid range that it declares, "
            "and are taken as missing."
        )
        notes.append(Message(cause, names=[array.name]))
    attrs = {key: str(array.attrs[key]) for key in numbers.DESCRIPTIVE_ATTRS if key in array.attrs}
    if numbers.is_duration(array):
        attrs["units"] = quantities.DAYS
    return xr.Variable(array.dims, values, attrs)


def _unpacked_label(array: xr.DataArray) -> xr.Variable:
    attrs = {key: value for key, value in array.attrs.items() if key not in numbers.ENCODING_ATTRS}
    return xr.Variable(array.dims, numbers.decode(array, "The label").values, attrs)


def _as_error(
    array: xr.DataArray, variable: xr.DataArray, shared: xr.Variable | None, notes: list[str]
) -> xr.Variable:
    """A known error in its variable's units. `shared` is its copy for an earlier variable."""
    error = _as_numbers(array, "The error", notes) if shared is None else shared
    wanted = numbers.unit_of(variable)
    what, of = f"The error {array.name!r}", f"its variable {variable.name!r}"
    names = [array.name, variable.name]
    given = error.attrs.get("units")
    if units.spelling(given) == "%" and units.spelling(wanted) not in (None, "%"):
        raise SPDEValueError(
            f"{what} has the units {given!r}, and {of} {wanted!r}, so it may be a share of each "
            "value.",
            f"Give the standard deviations in {wanted!r}.",
            names=names,
        )
    factor, _ = quantities.map_between(given, wanted, what, of, names, difference=True)
    values = error.values * factor
    if np.array_equal(values, error.values, equal_nan=True):
        return error
    if shared is not None:
        raise SPDEValueError(
            f"{what} serves variables in different units.", "Give each its own.", names=names
        )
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
        cause = (
            f"The categories {spellings} of {name!r} differ only in case or spaces, and are taken "
            f"as one, {label!r}."
        )
        notes.append(Message(cause, names=[name]))
    return xr.Variable(array.dims, text)
