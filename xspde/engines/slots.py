"""Which replicates are wanted at which targets.

A result has m *slots* at each of its t targets, and `replicates` (1 or t, m) gives the replicate
in each slot, or -1 for none. A map has the same ones at every target, and a long table has one of
its own at each row.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.engines.data import indices_by_label


@dataclass(frozen=True, eq=False)
class SlotGroup:
    """Replicates that are all wanted at the same targets, and so are kriged together."""

    rows: Array  # of the targets
    slots: dict[int, Array]  # for each replicate: its one slot, or its slot at each row

    def design(self, design: Array, replicate: int) -> Array:
        """One replicate's part (rows, k) of all the targets' design (t, k, 1 or m)."""
        return design[self.rows, :, self.slots[replicate] % design.shape[2]]


def slot_groups(replicates: Array, rows: Array) -> Iterator[SlotGroup]:
    """The groups that fill the slots of these targets."""
    if len(rows) == 0:
        return
    if len(replicates) == 1:
        slots = np.flatnonzero(replicates[0] >= 0)
        numbers = replicates[0, slots].tolist()
        if len(set(numbers)) == len(numbers):
            yield SlotGroup(rows, dict(zip(numbers, slots, strict=True)))
            return
        wanted = np.broadcast_to(replicates, (len(rows), replicates.shape[1]))
    else:
        wanted = replicates[rows]

    places, slots = np.nonzero(wanted >= 0)
    for members in indices_by_label(wanted[places, slots]):
        number = int(wanted[places[members[0]], slots[members[0]]])
        yield SlotGroup(rows[places[members]], {number: slots[members]})
