"""Whole Datasets: one from a user's table, and the copy that a fit keeps."""

from collections.abc import Hashable

import pandas as pd
import xarray as xr

from xspde.inputs import decoding
from xspde.inputs.options import DataOptions
from xspde.inputs.space.locations import Locations


def as_dataset(table: xr.Dataset | xr.DataArray | pd.DataFrame, argument: str = "at") -> xr.Dataset:
    """What a user passed as `argument`, as a Dataset."""
    if isinstance(table, xr.DataArray):
        return table.to_dataset(name=table.name or "values")
    if isinstance(table, pd.DataFrame):
        return table.to_xarray()
    if not isinstance(table, xr.Dataset):
        raise TypeError(
            f"{argument} must be a Dataset with coordinates, such as ds.spde.grid(). "
            f"Got a {type(table).__name__}."
        )
    return table


def private_copy(ds: xr.Dataset, options: DataOptions, places: list[Locations]) -> xr.Dataset:
    """A decoded copy of what the fit uses, so that later changes to `ds` do not reach it."""
    subjects = dict.fromkeys(options.variables, "The variable")
    subjects |= dict.fromkeys(options.error.values(), "The error")

    coordinates = [name for name in _coordinate_names(ds, options, places) if name not in subjects]
    coords = decoding.plain_coordinates(ds, coordinates)
    data_vars = {name: _as_numbers(ds[name], subject) for name, subject in subjects.items()}

    for name in options.covariates:
        # A missing covariate is reported later, by the trend that needs it.
        if name in data_vars or name not in ds.variables:
            continue
        if decoding.is_categorical(ds[name]):
            # As text, because categories that are numbers would otherwise become a slope.
            text = xr.Variable(ds[name].dims, decoding.labels(ds[name]))
            if name in coords:
                coords[name] = text
            else:
                data_vars[name] = text
        elif name not in coords:
            data_vars[name] = _as_numbers(ds[name], "The covariate")
    return xr.Dataset(data_vars, coords)


def _coordinate_names(
    ds: xr.Dataset, options: DataOptions, places: list[Locations]
) -> list[Hashable]:
    """The coordinates on the variables' dimensions, and whatever gives their locations."""
    dims: set[Hashable] = set()
    for name in options.variables:
        dims.update(ds[name].dims)
    names = [name for name in ds.coords if set(ds.variables[name].dims) <= dims]
    for where in places:
        names.extend(where.names)
    return names


def _as_numbers(array: xr.DataArray, subject: str) -> xr.Variable:
    values = decoding.mask_fill_values(decoding.numeric(array, subject), array.attrs)
    attrs = {key: str(array.attrs[key]) for key in decoding.DESCRIPTIVE_ATTRS if key in array.attrs}
    return xr.Variable(array.dims, values, attrs)
