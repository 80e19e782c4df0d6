"""Weighted sums of the field over f regions, in batches that a predictor can take at once.

In each of m slots, a region's sum of variable j is Σ area · slope · field over the t targets.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.mesh.sizing import compact_parts

MOST_PAIRED = 10_000  # of a region's targets, where the work grows as their square
_POINTS_AT_ONCE = 1500
_REGIONS_AT_ONCE = 32
_NUMBERS_AT_ONCE = 10_000_000


@dataclass(frozen=True, eq=False)
class Sums:
    """Some of the regions."""

    regions: Array  # their numbers
    points: Array  # (t, D)
    loads: Array  # (t, p, f, 1 or m): area · slope
    design: Array  # (k, f, 1 or m): the sums of the design, each under its variable's loads

    def loads_in(self, slot: int) -> Array:
        """(t, p, f)."""
        return self.loads[..., slot % self.loads.shape[3]]

    def design_in(self, slot: int) -> Array:
        """(f, k)."""
        return self.design[..., slot % self.design.shape[2]].T

    def variances(self, of_columns: Callable[[Array], Array], slots: Array) -> Array:
        """(p, f, 1 or slots), from what gives the variance of a field times columns (t, p, c)."""
        t, p, f, m = self.loads.shape
        slots = np.zeros(1, int) if m == 1 else slots
        count = 1 + t * p * p * f * len(slots) // _NUMBERS_AT_ONCE
        found = []
        for batch in np.array_split(slots, min(count, len(slots))):
            columns = np.eye(p)[..., None] * self.loads[..., batch].reshape(t, 1, p, -1)
            found.append(of_columns(columns.reshape(t, p, -1)).reshape(p, f, -1))
        return np.concatenate(found, axis=2)


def batches(
    points: Array, areas: sparse.csr_array, slopes: Array, design: Array, *, in_pairs: bool
) -> Iterator[Sums]:
    """For `areas` (f, t), `slopes` (t, p, 1 or m), and a design that has its slopes on already."""
    counts = np.diff(areas.indptr)
    chosen: list[int] = []
    filled = np.flatnonzero(counts).tolist()
    for region, following in zip(filled, [*filled[1:], None], strict=False):
        chosen.append(region)
        if following is not None and len(chosen) < _REGIONS_AT_ONCE:
            size = counts[[*chosen, following]].sum()
            if size <= _POINTS_AT_ONCE and size * len(chosen) * slopes[0].size < _NUMBERS_AT_ONCE:
                continue
        rows = np.unique(areas[chosen].indices)
        shares = areas[chosen][:, rows].toarray().T
        loads = shares[:, None, :, None] * slopes[rows][:, :, None]
        sums = np.einsum("tf,tkm->kfm", shares, design[rows], optimize=True)
        own = points[rows]
        if in_pairs and len(rows) > MOST_PAIRED:
            own, loads = _merged(own, loads)
        yield Sums(np.array(chosen), own, loads, sums)
        chosen = []


def _merged(points: Array, loads: Array) -> tuple[Array, Array]:
    """Small patches of the targets, each as the one nearest to its middle."""
    patches = compact_parts(points, -(-len(points) // MOST_PAIRED))
    middles = [
        own[np.linalg.norm(points[own] - points[own].mean(axis=0), axis=1).argmin()]
        for own in patches
    ]
    return points[middles], np.array([loads[own].sum(axis=0) for own in patches])
