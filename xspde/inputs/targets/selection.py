"""Which of a fit's replicates a target asks for.

A target without their labels gets them all. One that has the labels on a dimension gets those,
one that has a single label gets that, and a table gets each row at its own. With time it may
also ask for other labels than the data's. Those times are numbered on from the R replicates.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.engines.timeline import Timeline
from xspde.inputs.decoding import epochs, labels, times
from xspde.inputs.decoding.clock import Clock
from xspde.inputs.replicates import Axis, Replicates
from xspde.inputs.space.locations import Locations


@dataclass(frozen=True, eq=False)
class ReplicateSelection:
    """The replicates that a target asks for: m at each location, on the dimensions `sizes`."""

    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]  # the labels that a result gets
    numbers: Array  # (1 or locations, m): the replicate of each value, or -1 for none
    timeline: Timeline  # when each number is
    new_labels: list[str]  # in words, for the numbers after the replicates'

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())


class _Asked(NamedTuple):
    """What a target wants of one axis."""

    positions: xr.Variable  # -1 for none, and from the axis's size on for the `new` labels
    coords: dict[Hashable, xr.Variable]
    new: xr.DataArray | None = None


def select(replicates: Replicates, at: xr.Dataset, where: Locations) -> ReplicateSelection:
    """The replicates that the target `at` asks for at its locations."""
    sizes: dict[Hashable, int] = {}
    coords: dict[Hashable, xr.Variable] = {}
    positions = []
    missing = xr.Variable((), False)
    time, new = replicates.time, None
    for k, axis in enumerate(replicates.axes):
        clock = time.clock if time is not None and time.position == k else None
        asked = _positions(axis, at, where, clock, is_column=axis.dim == replicates.column)
        sizes |= {dim: size for dim, size in asked.positions.sizes.items() if dim not in where.dims}
        coords |= asked.coords
        positions.append(asked.positions.clip(0))
        missing = missing | (asked.positions < 0)
        if asked.new is not None:
            new = asked.new

    table, timeline, new_labels = _numbering(replicates, new)
    numbers = xr.Variable([axis.dim for axis in replicates.axes], table)[tuple(positions)]
    chosen = xr.DataArray(numbers.where(~missing, -1))
    if set(chosen.dims).isdisjoint(where.dims):
        by_location = chosen.transpose(*sizes).values.reshape(1, -1)
    else:
        by_location = where.flatten(chosen, sizes)
    return ReplicateSelection(sizes, coords, by_location, timeline, new_labels)


def _numbering(
    replicates: Replicates, new: xr.DataArray | None
) -> tuple[Array, Timeline, list[str]]:
    """The number at each position along the axes, when each is, and the `new` times in words."""
    if new is None or replicates.time is None:
        return replicates.numbers, replicates.timeline(), []
    position, clock, _ = replicates.time
    later = replicates.timeline(clock.read(new))
    shape = [axis.size for axis in replicates.axes]
    shape[position] = new.size
    added = replicates.count + np.arange(len(later)).reshape(shape)
    words = times.as_index(new.variable).astype(str)[np.indices(shape)[position].ravel()]
    return (
        np.concatenate([replicates.numbers, added], axis=position),
        replicates.timeline().followed_by(later),
        [f"{clock.name} {word.removesuffix('.0')}" for word in words],
    )


def _positions(
    axis: Axis, at: xr.Dataset, where: Locations, clock: Clock | None, *, is_column: bool
) -> _Asked:
    """The positions along one axis that the target asks for, and their labels."""
    key = next((key for key in axis.keys if key in at.variables), None)
    if key is not None:
        positions, new = _by_label(
            axis, key, at[key], is_time=clock is not None and key == clock.name
        )
        coords = labels.plain_coordinates(at, [key])
        all_known = new is None and (positions >= 0).all()
        if positions.dims == (axis.dim,) and axis.dim not in where.dims and all_known:
            # The data's other labels of these replicates come along.
            others = {name: label[positions.values] for name, label in axis.coords.items()}
            coords = others | coords
        return _Asked(positions, coords, new)

    # Without labels to match, only the same dimension at the same length stands for the data's.
    same_dimension = at.sizes.get(axis.dim) == axis.size
    if axis.dim in where.dims and not (is_column and same_dimension):
        raise SPDEValueError(
            f"{axis.dim!r} holds the fit's replicates.",
            "Rename it in the target.",
            names=[axis.dim],
        )
    if (axis.dim in at.variables or axis.dim in at.dims) and not same_dimension:
        raise SPDEValueError(
            f"The target's {axis.dim!r} cannot be matched with the fit's {axis.size} replicates, "
            "because one of the two has no labels.",
            f"Give both a coordinate {axis.dim!r}, or drop it from the target to get them all.",
            names=[axis.dim],
        )
    return _Asked(xr.Variable(axis.dim, np.arange(axis.size)), axis.coords)


def _by_label(
    axis: Axis, key: Hashable, asked: xr.DataArray, *, is_time: bool
) -> tuple[xr.Variable, xr.DataArray | None]:
    """The positions along an axis of the labels that are `asked` for, and any new times."""
    known, wanted = times.with_declared_zone(axis.coords[key]), times.label_index(asked, zoned=True)
    attrs = axis.coords[key].attrs
    wanted = epochs.in_terms_of(key, wanted, asked.attrs, known, attrs)
    if asked.dims == (axis.dim,) and known.equals(wanted):
        return xr.Variable(axis.dim, np.arange(axis.size)), None  # also if some labels repeat
    if not known.is_unique:
        raise SPDEValueError(
            f"The fit has several replicates with the same {key!r}, so the target cannot choose "
            "among them.",
            f"Drop {key!r} from the target, or give the data distinct labels.",
            names=[key],
        )

    codes, distinct = wanted.factorize()
    found = times.positions(known, distinct, scalar=asked.ndim == 0)
    new = None
    if is_time and (found < 0).any():
        new = xr.DataArray(xr.Variable(key, distinct[found < 0]), name=key)  # in the data's terms
        found[found < 0] = axis.size + np.arange(new.size)
    if (found < 0).any():
        raise SPDEValueError(
            f"The target's {key!r} has {(found < 0).sum()} label(s) that the data do not, such as "
            f"{distinct[found < 0][0]}. The fit's replicates are independent, so it knows nothing "
            f"of others than its own {axis.size}, from {known[0]} to {known[-1]}.",
            Phrase(
                f"Select among those, drop {key!r} from the target to get them all, or fit with ",
                Argument("time", key),
                ".",
            ),
            names=[key],
        )
    positions = np.append(found, -1)[codes]  # a missing label has the code -1
    return xr.Variable(asked.dims, positions.reshape(asked.shape)), new
