"""The way back from a fit's flat arrays to the dimensions and coordinates of a Dataset."""

from collections.abc import Hashable, Mapping

import xarray as xr

from xspde.common import Array
from xspde.inputs.inputs import Inputs
from xspde.inputs.space.locations import Locations, Sizes, dimension_order


def label(
    inputs: Inputs,
    at: xr.Dataset,
    where: Locations,
    name: str,
    values: Array,
    before: Sizes,
    attrs: Mapping[str, str],
) -> xr.Variable:
    """Label values (*before, replicates, locations) for the variable `name`.

    The dimensions `before` come first. The others are in the order that `at` has, if it has all.
    """
    variable = where.wrap(values, {**before, **inputs.replicates}, attrs)
    dims = {*inputs.replicates, *where.dims}
    if not dims <= set(at.dims):
        return variable
    return variable.transpose(*before, *dimension_order(at, dims, name), ...)


def coordinates(inputs: Inputs, places: list[Locations]) -> dict[Hashable, object]:
    """The coordinates of a result: those of its locations, and those of the fit's replicates."""
    coords: dict[Hashable, object] = {}
    for where in places:
        coords.update(where.coords)
    for name in inputs.dataset.coords:
        coordinate = inputs.dataset.variables[name]
        if coordinate.dims and set(coordinate.dims) <= set(inputs.replicates):
            coords[name] = coordinate
    return coords


def assemble(fields: Mapping[str, xr.Variable], coords: Mapping[Hashable, object]) -> xr.Dataset:
    """The Dataset of a result, unless one of its fields has the name of a coordinate."""
    taken = set(coords)
    for field in fields.values():
        taken.update(field.dims)
    for name in fields:
        if name in taken:
            raise ValueError(
                f"The result {name!r} has the name of a coordinate of the locations. "
                "Rename one of them."
            )
    # Copies, so that changing a result cannot change the next one.
    copies = {
        name: values.copy() if isinstance(values, xr.Variable) else values
        for name, values in coords.items()
    }
    return xr.Dataset(fields, copies)
