"""What is measured or predicted: rows that are weighted sums of η over some points.

    row = design · β + Σ_points load · field(point).

A point by itself is the simplest row, and the mean over a region is another. Each row has m
*slots*, and each slot holds one replicate or time. A map has the same ones in every row, and a
long table has one of its own in each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.common.indexing import indices_by_label
from xspde.engines.extents import Extents
from xspde.engines.timeline import Timeline
from xspde.mesh.sizing import compact_parts

# Bounds on the work and memory of one batch of regions. They do not change a result.
_POINTS_AT_ONCE = 1500
_REGIONS_AT_ONCE = 32
_NUMBERS_AT_ONCE = 10_000_000


@dataclass(frozen=True, eq=False)
class SlotGroup:
    """Replicates that are all wanted in the same rows, and so are kriged together."""

    rows: Array
    slots: dict[int, Array]  # for each replicate: its one slot, or its slot in each row


@dataclass(frozen=True, eq=False)
class Functional:
    """The last axis of an array has length 1 if the slots share it, and otherwise m."""

    points: Array  # (t, D)
    design: Array  # (rows, k, 1 or m)
    drivers: Array  # (t, c, 1 or m): the covariates of a varying sd and nugget
    replicates: Array  # (1 or rows, m): the number in each slot, or −1 for none
    timeline: Timeline  # when each number is. The data's own R replicates come first.
    loads: Array | None = None  # (t, p, rows, 1 or m); without them each point is a row
    extents: Extents | None = None  # if each point stands for an area, or has depths
    of_sources: bool = False  # whether every source is wanted, and not the fields alone

    def __len__(self) -> int:
        return len(self.design)

    @property
    def slot_count(self) -> int:
        return self.replicates.shape[1]

    def __getitem__(self, rows: Array) -> "Functional":
        """Some of the rows, which must be points."""
        replicates = self.replicates if len(self.replicates) == 1 else self.replicates[rows]
        points, design, drivers = self.points[rows], self.design[rows], self.drivers[rows]
        some = replace(self, points=points, design=design, drivers=drivers, replicates=replicates)
        return some if self.extents is None else replace(some, extents=self.extents[rows])

    def slot_groups(self, rows: Array | None = None) -> Iterator[SlotGroup]:
        """The groups that fill the slots of some rows, or of all."""
        rows = np.arange(len(self)) if rows is None else rows
        if len(rows) == 0:
            return
        if len(self.replicates) == 1:
            slots = np.flatnonzero(self.replicates[0] >= 0)
            numbers = self.replicates[0, slots].tolist()
            if len(set(numbers)) == len(numbers):
                yield SlotGroup(rows, dict(zip(numbers, slots, strict=True)))
                return
        wanted = np.broadcast_to(self.replicates, (len(self), self.slot_count))[rows]
        places, slots = np.nonzero(wanted >= 0)
        for members in indices_by_label(wanted[places, slots]):
            number = int(wanted[places[members[0]], slots[members[0]]])
            yield SlotGroup(rows[places[members]], {number: slots[members]})

    def sums(
        self, areas: sparse.csr_array, loads: Array, most_points: float
    ) -> Iterator[tuple[Array, "Functional"]]:
        """The sums of these points over regions, a few at a time, each with the regions' numbers.

        A point's field enters a sum with its `areas` (regions, t) times its `loads` (t, p, 1 or m),
        and its design with the areas alone. Beyond `most_points`, neighbours are merged.
        """
        for regions in _batches(areas, loads[0].size):
            rows = np.unique(areas[regions].indices)
            shares = areas[regions][:, rows].toarray().T
            kept, summed = rows, shares[:, None, :, None] * loads[rows][:, :, None]
            if len(rows) > most_points:
                size = int(np.ceil(len(rows) / most_points))
                middles, summed = _merged(self.points[rows], summed, size)
                kept = rows[middles]
            design = np.einsum("tf,tkm->fkm", shares, self.design[rows], optimize=True)
            drivers = np.empty((len(kept), 0, 1))
            yield regions, replace(self[kept], design=design, drivers=drivers, loads=summed)


def in_slots(array: Array, rows: Array, slots: Array | int) -> Array:
    """The part (rows, ·) of an array (all rows, ·, 1 or m) in one slot for each row."""
    return array[rows, :, 0 if array.shape[2] == 1 else slots]


def sum_variances(loads: Array, slots: Array, of_columns: Callable[[Array], Array]) -> Array:
    """The sums' variances (slots, rows, p), given that of a field times columns (t, p, c)."""
    t, p, rows, m = loads.shape
    distinct = np.zeros(1, int) if m == 1 else slots
    count = 1 + t * p * p * rows * len(distinct) // _NUMBERS_AT_ONCE
    found = []
    for batch in np.array_split(distinct, min(count, len(distinct))):
        columns = np.eye(p)[..., None] * loads[..., batch].reshape(t, 1, p, -1)
        found.append(of_columns(columns.reshape(t, p, -1)).reshape(p, rows, -1))
    return np.broadcast_to(np.concatenate(found, axis=2).T, (len(slots), rows, p))


def _batches(areas: sparse.csr_array, numbers_each: int) -> Iterator[Array]:
    """The numbers of the regions that have any points, in runs that are small enough."""
    counts = np.diff(areas.indptr)
    chosen: list[int] = []
    for region in np.flatnonzero(counts).tolist():
        size = counts[[*chosen, region]].sum()
        is_large = size > _POINTS_AT_ONCE or size * len(chosen) * numbers_each >= _NUMBERS_AT_ONCE
        if chosen and (is_large or len(chosen) == _REGIONS_AT_ONCE):
            yield np.array(chosen)
            chosen = []
        chosen.append(region)
    if chosen:
        yield np.array(chosen)


def _merged(points: Array, loads: Array, patch_size: int) -> tuple[Array, Array]:
    """Small patches of the points, each as the number of the one nearest to its middle."""
    patches = compact_parts(points, patch_size)
    middles = [
        patch[np.linalg.norm(points[patch] - points[patch].mean(axis=0), axis=1).argmin()]
        for patch in patches
    ]
    return np.array(middles), np.array([loads[patch].sum(axis=0) for patch in patches])
