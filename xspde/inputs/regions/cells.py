"""The cells of a target that is summed over."""

import pandas as pd
import xarray as xr

from xspde.inputs.inputs import Inputs
from xspde.inputs.space.cells import Cells, cells_at
from xspde.inputs.targets.finding import Target


def with_cells_once(at: xr.Dataset, inputs: Inputs) -> xr.Dataset:
    """A table with each cell once, and a dimension for the times or replicates that repeat it."""
    label, names = inputs.options.label, list(inputs.where.names)
    if label is None or not {label, *names} <= set(at.variables) or at[label].ndim != 1:
        return at
    (row,) = at[label].dims
    if any(at[name].dims != (row,) for name in names):
        return at
    table = pd.DataFrame({name: at[name].values for name in (label, *names)})
    numbers = table.reset_index().pivot_table("index", label, names, "first", observed=True)
    if numbers.size != len(table) or numbers.isna().any(axis=None):
        return at
    rows = numbers.to_numpy(int)
    once = {name: ("cell", at[name].values[rows[0]], at[name].attrs) for name in names}
    labels = (label, at[label].values[rows[:, 0]], at[label].attrs)
    rest = at.drop_vars([label, *names, row], errors="ignore")
    return rest.isel({row: xr.Variable((label, "cell"), rows)}).assign_coords(
        once | {label: labels}
    )


def cells_of(inputs: Inputs, at: xr.Dataset, target: Target) -> Cells:
    """The cells of the valid locations of a grid, or of a table whose rows lie on one."""
    return cells_at(
        target.given, inputs.where, [at, inputs.dataset], "aggregate", target.where.valid
    )
