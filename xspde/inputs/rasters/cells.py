"""Scattered cells of an array that may lie in a file, read a window at a time."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.indexing import distinct, indices_by_label

CELL = "the_cell"
BY_CELL = "read_by_cell"  # in the encoding of an array for which a window is no cheaper
_WINDOW = 1_000_000  # cells


def read_cells(variable: xr.Variable, index: Mapping[Hashable, Array]) -> xr.Variable:
    """The values at some places along each dimension of `index`, on the dimension `CELL`."""
    dims = [dim for dim in variable.dims if dim in index]
    if not dims:
        return variable
    if variable.ndim == 1:  # pandas' own types of array have no other kind of indexing
        part = _loaded(variable.to_base_variable()[index[dims[0]]])
        return xr.Variable(CELL, part.data, variable.attrs, variable.encoding)

    if variable.encoding.get(BY_CELL):
        return _loaded(variable.isel({dim: xr.Variable(CELL, index[dim]) for dim in dims}))

    others = {dim: size for dim, size in variable.sizes.items() if dim not in dims}
    places = np.column_stack([index[dim] for dim in dims])
    values = np.empty((len(places), *others.values()), variable.dtype)
    side = max(int((_WINDOW / max(np.prod(values.shape[1:]), 1)) ** (1 / len(dims))), 1)
    for members in indices_by_label(distinct(places // side)[1]):
        low, high = places[members].min(axis=0), places[members].max(axis=0)
        window = variable.isel(dict(zip(dims, map(slice, low, high + 1), strict=True)))
        loaded = _loaded(window).transpose(*dims, *others).values
        values[members] = loaded[tuple((places[members] - low).T)]
    return xr.Variable((CELL, *others), values, variable.attrs, variable.encoding)


def _loaded(variable: xr.Variable) -> xr.Variable:
    # This may run within a task of Dask's, which must not wait for other tasks.
    return variable.compute(scheduler="synchronous")
