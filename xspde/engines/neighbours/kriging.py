"""Simple kriging from nearby sites, and how many of them that takes.

The kriging from some sites differs from that from more by an error whose variance is exactly the
difference of their two variances. So the number that is needed shows without any data.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.common.jit import kernel
from xspde.common.threads import cores, parallel_map, serial_blas
from xspde.engines.neighbours.blocks import NONE, first_distinct, numbered
from xspde.engines.neighbours.cells import Blend, Cells, Sites
from xspde.engines.neighbours.factor import total
from xspde.engines.neighbours.fields import by_value
from xspde.engines.neighbours.kernels import (
    Covariance,
    Pairs,
    add_cubics,
    factor_block,
    gather,
    locate,
)
from xspde.linalg.blas import LEFT, LOWER, PLAIN, TRANSPOSED, at, gemm, trsm

_FEWEST, _MOST = 64, 512  # rows that a target is kriged from
_MOST_VALUES = 1024
_EXACT_VALUES = 300  # so few are quick to take whole
# In sds, with half the rows that are then taken. A mesh itself errs by up to the second.
_WANTED_ERROR, _MOST_ERROR = 0.04, 0.1
_PROBES = 12
_STRIP = 64  # targets that the kernel takes at once
_TARGETS_AT_ONCE, _THREADED = 50_000, 200
_CELLS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False)
class Targets:
    positions: Array  # (t, D), in which the neighbours are found
    places: list[Array]  # (t, 1 or p, D) for each field
    fields: Array  # (F,): which of them are wanted

    def __getitem__(self, rows: Array) -> "Targets":
        return Targets(self.positions[rows], [own[rows] for own in self.places], self.fields)


class Need(NamedTuple):
    rows: int
    is_met: bool  # whether they are enough


class _Served(NamedTuple):
    """Cell k kriges from some `members`, and serves some `targets` with `weights`."""

    member_starts: Array
    members: Array
    target_starts: Array
    targets: Array
    weights: Array


@dataclass(eq=False)
class Kriger:
    """One group's sites, which have the `observed` values (m, p)."""

    sites: Sites
    observed: Array
    _cells: dict[int, Cells] = field(default_factory=dict)

    def probes(self) -> Array:
        """Some rows, and a near one for each. Half way between them lies a typical target."""
        rows = sample(len(self.observed), _PROBES)
        near = first_distinct(self.sites.nearest(self.sites.positions[rows], 4), 4)
        return np.array([rows, np.where(near[:, -1] == NONE, rows, near[:, -1])])

    def need(self, covariance: Covariance, probes: Targets) -> Need:
        """The rows at which doubling them last changed the kriging at the `probes` but little."""
        count, each = len(self.observed), self.observed.sum() / len(self.observed)
        if self.observed.sum() <= _EXACT_VALUES:
            return Need(count, True)
        own = np.arange(len(probes.positions))
        blend, nothing = (
            Blend(own[:, None], np.ones((len(own), 1))),
            np.empty((len(covariance.rows), 0)),
        )
        prior = covariance.pieces[:, 0, ..., 0].sum(axis=0).diagonal()

        def variance(rows: int) -> Array:
            lists = first_distinct(self.sites.nearest(probes.positions, rows), rows)
            explained = self._krige(covariance, nothing, probes, own, lists, blend)[1]
            return np.maximum(prior - explained.diagonal(axis1=1, axis2=2), 1e-12 * prior)

        # A row that has several variables costs more, and variables at other sites need more rows.
        rows = round(_FEWEST * np.sqrt(len(self.sites.rows) / each))
        most = max(min(_MOST * len(self.sites.rows), _MOST_VALUES / each), 2 * rows)
        before, error = variance(rows), np.inf
        while rows < count and 2 * rows <= most and error > _WANTED_ERROR:
            rows *= 2
            now = variance(rows)
            before, error = now, np.sqrt(abs(np.mean(before / now - 1, axis=0)).max())
        return Need(rows, bool(rows >= count or error < _MOST_ERROR))

    def cells(self, rows: int) -> Cells:
        if rows not in self._cells:
            self._cells[rows] = Cells(self.sites, rows)
        return self._cells[rows]

    def krige(
        self, covariance: Covariance, columns: Array, targets: Targets, rows: int
    ) -> tuple[Array, Array]:
        """The kriged columns (t, p, c), and the covariance (t, p, p) that the sites explain."""
        cells, (t, p) = self.cells(rows), (len(targets.positions), self.observed.shape[1])
        kriged, explained = np.empty((t, p, columns.shape[1])), np.empty((t, p, p))

        def of_batch(batch: Array) -> None:
            some = targets[batch]
            blend = cells.blend(some.positions)
            used = np.unique(blend.cells[blend.weights > 0])
            parts = [
                self._krige(covariance, columns, some, chosen, cells.rows(chosen), blend)
                for chosen in np.array_split(used, 1 + len(used) // _CELLS_AT_ONCE)
            ]
            kriged[batch], explained[batch] = map(total, zip(*parts, strict=True))

        if t > 0:
            count = cores() * (1 + t // (cores() * _TARGETS_AT_ONCE)) if t > _THREADED else 1
            longest = np.ptp(targets.positions, axis=0).argmax()
            order = np.argsort(targets.positions[:, longest], kind="stable")
            parallel_map(of_batch, np.array_split(order, count))
        return kriged, explained

    @serial_blas()
    def _krige(
        self,
        covariance: Covariance,
        columns: Array,
        targets: Targets,
        cells: Array,
        lists: Array,
        blend: Blend,
    ) -> tuple[Array, Array]:
        """What some rising `cells`, which have these lists of rows, add to each target."""
        t, p = len(targets.positions), self.observed.shape[1]
        values = numbered(self.observed)[lists].reshape(len(lists), -1)
        sizes = np.count_nonzero(values != NONE, axis=1)
        is_used = (blend.weights > 0) & (blend.cells >= cells[0]) & (blend.cells <= cells[-1])
        order = np.argsort(blend.cells[is_used], kind="stable")
        served = _Served(
            np.append(0, np.cumsum(sizes)),
            values[values != NONE],
            np.searchsorted(blend.cells[is_used][order], np.append(cells, cells[-1] + 1)),
            np.nonzero(is_used)[0][order],
            blend.weights[is_used][order],
        )
        places = by_value(targets.places, *np.divmod(np.arange(t * p), p))
        kriged, explained = np.zeros((t, p, columns.shape[1])), np.zeros((t, p, p))
        pairs = Pairs.for_blocks(len(places), int(sizes.max()))
        columns = np.ascontiguousarray(columns)
        if not _krige(
            covariance, columns, places, targets.fields, served, pairs, kriged, explained
        ):
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
        return kriged, explained


@kernel
def _krige(
    covariance: Covariance,
    columns: Array,
    places: Array,
    fields: Array,
    served: _Served,
    pairs: Pairs,
    kriged: Array,
    explained: Array,
) -> bool:
    """Add each cell's part. Its L whitens the columns, and the covariances with the targets."""
    (_, p, c), most = kriged.shape, len(pairs.column)
    matrix, white = np.empty(most * most), np.empty(most * c + 1)
    cross, means = np.empty(most * _STRIP * p), np.empty(_STRIP * p * c + 1)
    for cell in range(len(served.member_starts) - 1):
        members = served.members[served.member_starts[cell] : served.member_starts[cell + 1]]
        s, root, last = len(members), at(matrix, 0), served.target_starts[cell + 1]
        if not factor_block(covariance, members, pairs, matrix):
            return False
        for k in range(c):
            for a in range(s):
                white[k * s + a] = columns[members[a], k]
        trsm((LEFT, LOWER, PLAIN, PLAIN, s, c, 1.0, root, s, at(white, 0), s))
        cells, along = pairs.cells[0, :s], pairs.along[0, :s]
        for first in range(served.target_starts[cell], last, _STRIP):
            count = min(_STRIP, last - first) * p
            for k in range(count * s):
                cross[k] = 0.0
            for number in range(len(fields)):
                if fields[number]:
                    table = covariance.pieces[number].ravel()
                    gather(covariance, number, members, pairs)
                    for k in range(count):
                        v = served.targets[first + k // p] * p + k % p
                        place = places[number, 0, v], places[number, 1, v], places[number, 2, v]
                        locate(place, k % p, np.int64(0), covariance, pairs, cells, along)
                        add_cubics(table, cells, along, cross[k * s : k * s + s])
            both = at(cross, 0)
            trsm((LEFT, LOWER, PLAIN, PLAIN, s, count, 1.0, root, s, both, s))
            gemm(
                (
                    TRANSPOSED,
                    PLAIN,
                    count,
                    c,
                    s,
                    1.0,
                    both,
                    s,
                    at(white, 0),
                    s,
                    0.0,
                    at(means, 0),
                    count,
                )
            )
            for k in range(count):
                target, weight = served.targets[first + k // p], served.weights[first + k // p]
                for column in range(c):
                    kriged[target, k % p, column] += weight * means[column * count + k]
                for j in range(p):
                    ours, theirs, total = cross[k * s :], cross[(k - k % p + j) * s :], 0.0
                    for a in range(s):
                        total += ours[a] * theirs[a]
                    explained[target, k % p, j] += weight * total
    return True
