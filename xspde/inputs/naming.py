"""From a value's site and replicate back to the row that the user knows."""

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.inputs import roles
from xspde.inputs.decoding import times
from xspde.inputs.inputs import Inputs
from xspde.inputs.sources import INDEX


def cells(inputs: Inputs, j: int, rows: Array, replicates: Array) -> Array:
    """Where some values of variable j lie in its flattened table (locations, columns)."""
    support = inputs.support_of(j)
    columns = inputs.replicates.per_label
    numbers = np.arange(len(support.where.raw) * columns).reshape(-1, columns)
    return support.gather(numbers, -1)[rows - support.rows.start, replicates].astype(int)


def labels(inputs: Inputs, j: int, rows: Array, replicates: Array) -> pd.DataFrame:
    """A table of some values' labels or positions along each dimension, and their coordinates."""
    where = inputs.support_of(j).where
    sizes = dict(zip(where.dims, where.shape, strict=True)) | inputs.replicates.dims
    positions = np.unravel_index(cells(inputs, j, rows, replicates), tuple(sizes.values()))
    ds, indexers = inputs.dataset, dict(zip(sizes, positions, strict=True))
    ours = {f"{axis}{INDEX}" for axis in where.names}
    columns: dict[object, object] = {dim: indexers[dim] for dim in sizes if dim not in ours}
    station = roles.station_name(ds, sizes)
    for name, variable in ds.variables.items():
        is_label = name in ds.coords or name == station
        if is_label and variable.dims and set(variable.dims) <= set(sizes):
            index = {dim: xr.Variable("picked values", indexers[dim]) for dim in variable.dims}
            columns[name] = times.as_index(variable.to_base_variable().isel(index))
    return pd.DataFrame(columns)


def describe(inputs: Inputs, j: int, row: int, replicate: int) -> str:
    """One value in words, such as "150 at index 7, x 3.2, y 8.1"."""
    table = labels(inputs, j, np.array([row]), np.array([replicate]))
    words = []
    for name, column in table.items():
        label = f"{column[0]:.7g}" if column.dtype.kind == "f" else column.astype(str)[0]
        words.append(f"{name} {label}" if name in inputs.dataset.variables else f"{name}[{label}]")
    return f"{inputs.values[row, j, replicate]:g} at {', '.join(words)}"
