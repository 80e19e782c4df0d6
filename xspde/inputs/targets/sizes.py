"""The exposure or trials of a new measurement."""

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.inputs import families
from xspde.inputs.decoding import numbers
from xspde.inputs.inputs import Inputs
from xspde.inputs.targets.finding import Target


def sizes_at(inputs: Inputs, at: xr.Dataset, target: Target, name: str) -> Array:
    """A variable's sizes (1 or t, 1 or m): 1 if the target has none, and NaN if missing or zero."""
    column, where = inputs.options.sizes.get(name), target.where
    if column is None or column not in at.variables:
        return np.ones((1, 1))
    role = inputs.options.size_role(name)
    subject = f"The target's {role} {column!r}"
    if not set(at[column].dims) <= {*where.dims, *target.selection.sizes}:
        raise SPDEValueError(
            f"{subject} has dimensions that the result lacks.", "Align them.", names=[column]
        )
    wanted = inputs.dataset[column].attrs
    factor, offset = numbers.map_to_data(at[column], wanted, f"The target's {role}")
    values = factor * numbers.decode(at[column], "The size").values + offset
    decoded = xr.DataArray(values, dims=at[column].dims)
    size = where.flatten(decoded, target.selection.sizes)[where.valid]
    size = np.where(size == 0, np.nan, size)
    families.check_sizes(subject, column, size[~np.isnan(size)], whole=role == "trials")
    return size
