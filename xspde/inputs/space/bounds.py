"""The bounds that CF lets a coordinate declare for its cells."""

from contextlib import suppress

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.inputs.space import crs
from xspde.inputs.space.locations import Locations, decoded_coordinate


def declared(ds: xr.Dataset, name: str) -> xr.Variable | None:
    """A coordinate's bounds, decoded, on its own dimensions and then that of the vertices."""
    coordinate = ds.variables[name]
    key = coordinate.attrs.get("bounds", coordinate.encoding.get("bounds"))
    if not isinstance(key, str) or key not in ds.variables:
        return None
    bounds = decoded_coordinate(ds, key)
    # Concatenating files repeats the bounds for each time, and leaves the vertices last.
    extra = [dim for dim in bounds.dims if dim not in coordinate.dims]
    if not extra or not set(coordinate.dims) <= set(bounds.dims) or bounds.sizes[extra[-1]] < 2:
        raise SPDEValueError(
            f"{name!r} names {key!r} as its bounds, but that has the sizes {dict(bounds.sizes)}.",
            f"Give it the dimensions of {name!r} and one for the vertices, or drop it.",
            names=[name, key],
        )
    once = bounds.isel(dict.fromkeys(extra[:-1], 0)).transpose(*coordinate.dims, extra[-1])
    return xr.Variable(once.dims, once.values)


def offsets(where: Locations, axis: int, sources: list[xr.Dataset]) -> Array | None:
    """(locations, vertices): from each location to its bounds in one coordinate, in `raw`'s unit.

    They are those of the first Dataset that has bounds for these very positions.
    """
    name = where.names[axis]
    own = xr.Dataset(coords={name: where.coords[name]})
    centres = decoded_coordinate(own, name)
    for ds in sources:
        bounds = declared(ds, name) if name in ds.variables else None
        if bounds is None:
            continue
        theirs = decoded_coordinate(ds, name)
        if name in ds.indexes and name in own.indexes and ds.indexes[name].is_unique:
            rows = ds.indexes[name].get_indexer(own.indexes[name])
            bounds, theirs = bounds[rows], theirs[rows]
        if theirs.broadcast_equals(centres) and set(theirs.dims) <= set(where.dims):
            sizes = dict(zip(where.dims, where.shape, strict=True))
            sizes[bounds.dims[-1]] = bounds.shape[-1]
            spread = (bounds - theirs).set_dims(sizes).values
            return np.reshape(spread, (len(where.raw), -1)) * where.factors[axis]
    return None


def with_georeferencing(
    copy: xr.Dataset, ds: xr.Dataset, variables: tuple[str, ...], positions: list[str]
) -> xr.Dataset:
    """A fit's copy of `ds`, with its variables' grid mappings and its coordinates' bounds."""
    copy = copy.copy()
    for name in variables:
        mappings, reference = crs.declaration(ds, name)
        copy = copy.assign_coords(mappings)
        copy.variables[name].attrs.update(reference)
    for name in dict.fromkeys(positions):
        with suppress(SPDEValueError):  # only sums over cells need bounds, so no fit is refused
            bounds = declared(ds, name)
            if bounds is not None:
                copy = copy.assign_coords({f"{name}_bounds": bounds})
                copy.variables[name].attrs["bounds"] = f"{name}_bounds"
    return copy
