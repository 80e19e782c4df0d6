"""Which of a fit's replicates a target asks for.

A target without their labels gets them all. One that has the labels on a dimension gets those,
one that has a single label gets that, and a table gets each row at its own.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.inputs.decoding import labels, times
from xspde.inputs.replicates import Axis, Replicates, label_index
from xspde.inputs.space.locations import Locations


@dataclass(frozen=True, eq=False)
class Selection:
    """A result has m values at each location, on the dimensions `sizes`."""

    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]  # the labels that a result gets
    numbers: Array  # (1 or locations, m): the replicate of each value, or -1 for none

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())


def select(replicates: Replicates, at: xr.Dataset, where: Locations) -> Selection:
    sizes: dict[Hashable, int] = {}
    coords: dict[Hashable, xr.Variable] = {}
    numbers = xr.Variable((), 0)
    missing = xr.Variable((), False)
    for axis in replicates.axes:
        positions, axis_coords = _positions(
            axis, at, where, is_column=axis.dim == replicates.column
        )
        sizes |= {dim: size for dim, size in positions.sizes.items() if dim not in where.dims}
        coords |= axis_coords
        numbers = numbers * axis.size + positions
        missing = missing | (positions < 0)

    chosen = xr.DataArray(numbers.where(~missing, -1))
    if set(chosen.dims).isdisjoint(where.dims):
        return Selection(sizes, coords, chosen.transpose(*sizes).values.reshape(1, -1))
    return Selection(sizes, coords, where.flatten(chosen, sizes))


def _positions(
    axis: Axis, at: xr.Dataset, where: Locations, *, is_column: bool
) -> tuple[xr.Variable, dict[Hashable, xr.Variable]]:
    """The positions along one axis that the target asks for, and their labels."""
    key = next((key for key in axis.keys if key in at.variables), None)
    if key is not None:
        positions = _by_label(axis, key, at[key])
        coords = labels.plain_coordinates(at, [key])
        if positions.dims == (axis.dim,) and axis.dim not in where.dims and (positions >= 0).all():
            # The data's other labels of these replicates come along.
            others = {name: label[positions.values] for name, label in axis.coords.items()}
            coords = others | coords
        return positions, coords

    # Without labels to match, only the same dimension at the same length stands for the data's.
    same_dimension = at.sizes.get(axis.dim) == axis.size
    if axis.dim in where.dims and not (is_column and same_dimension):
        raise ValueError(f"{axis.dim!r} holds the fit's replicates. Rename it in the target.")
    if (axis.dim in at.variables or axis.dim in at.dims) and not same_dimension:
        raise ValueError(
            f"The target's {axis.dim!r} cannot be matched with the fit's {axis.size} replicates, "
            f"because one of the two has no labels. Give both a coordinate {axis.dim!r}, or drop "
            "it from the target to get them all."
        )
    return xr.Variable(axis.dim, np.arange(axis.size)), axis.coords


def _by_label(axis: Axis, key: Hashable, asked: xr.DataArray) -> xr.Variable:
    known, wanted = times.with_declared_zone(axis.coords[key]), label_index(asked)
    if "time_zone" in asked.attrs:
        wanted = times.with_declared_zone(asked.variable)
    if asked.dims == (axis.dim,) and known.equals(wanted):
        return xr.Variable(axis.dim, np.arange(axis.size))  # also if some labels repeat
    if not known.is_unique:
        raise ValueError(
            f"The fit has several replicates with the same {key!r}, so the target cannot choose "
            f"among them. Drop {key!r} from the target, or give the data distinct labels."
        )

    codes, distinct = wanted.factorize()
    found = times.positions(known, distinct, scalar=asked.ndim == 0)
    if (found < 0).any():
        raise ValueError(
            f"The target's {key!r} has {(found < 0).sum()} label(s) that the data do not, such as "
            f"{distinct[found < 0][0]}. The fit's replicates are independent, so it knows nothing "
            f"of others than its own {axis.size}, from {known[0]} to {known[-1]}. Select among "
            f"those, or drop {key!r} from the target to get them all."
        )
    positions = np.append(found, -1)[codes]  # a missing label has the code -1
    return xr.Variable(asked.dims, positions.reshape(asked.shape))
