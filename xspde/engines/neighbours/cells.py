"""The sites from which each target is kriged. They follow from the sites alone, and so a map is the
same however its targets are cut into chunks.

Space is divided into cells, which are small where the sites lie close and large within a gap. Each
cell has the sites that are nearest to its centre, and others from ever farther, which are spaced in
proportion to their distance. A target blends the results of the cells round it, with weights that
fall to zero before a cell drops out. So the map has no seams.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xspde.common import EARTH_RADIUS, Array
from xspde.common.indexing import sample
from xspde.common.threads import query_workers
from xspde.engines.neighbours.blocks import NONE, first_distinct, masks_of, nearest, tree_order

_NEAR_SHARE = 0.75  # of a cell's sites
_DIAGONAL = 0.8  # of a typical cell, over the distance within which those lie
_LEAST_PATCH = 0.25  # of its distance; a tight cluster would otherwise make cells without end
_MOST_HALVINGS = 12  # of a typical cell, where many sites nearly coincide
_SPACINGS = 2.0 ** np.arange(-2, 2)  # of the farther sites, in edges of the cell
_GAP = 0.25  # a cell whose nearest site is farther, over its patch, lies in a gap
_IN_GAP = 2  # times as many sites, because none then screens off the others
_BLENDED = 4  # cells
_SLIGHT = 0.1  # a weight that is not worth a kriging
_CELLS_PER_PATCH = 24  # where they lie at sites
_SAMPLE = 200  # sites, for the typical cell


class Blend(NamedTuple):
    """For each of t targets, some cells and their weights: (t, ·)."""

    cells: Array
    weights: Array


class Sites:
    """The m rows of a group at their positions, with a tree for each variable's."""

    def __init__(self, positions: Array, observed: Array, spherical: bool) -> None:
        self.positions, self.spherical = positions, spherical
        self.rows = [np.flatnonzero(mask) for mask in masks_of(observed)]
        self._trees = [KDTree(positions[rows], balanced_tree=False) for rows in self.rows]

    def nearest(self, at: Array, count: int) -> Array:
        """(t, ·): the nearest rows of each variable in turn, so many for each, and padded."""
        found = [nearest(*pair, at, count) for pair in zip(self._trees, self.rows, strict=True)]
        return np.stack(found, axis=2).reshape(len(at), -1)

    def reach(self, at: Array, count: int) -> tuple[Array, Array]:
        """(t,): the radius of the patch that so many nearest rows cover, and the way to the first.

        Both are of the densest variable. Seen from afar, the patch is a lens on the gap's shore.
        """
        workers = query_workers(len(at) * count // 10)
        first, last = np.array(
            [tree.query(at, [1, count], workers=workers)[0] for tree in self._trees]
        ).T
        radius = np.maximum(np.sqrt(last**2 - first**2), _LEAST_PATCH * last)
        return radius.min(axis=1), first.min(axis=1)


class Cells:
    """Cells that each krige from `count` rows. Few rows make a single cell, which has them all."""

    _diagonal, _gap_factor = _DIAGONAL, _IN_GAP

    def __init__(self, sites: Sites, count: int) -> None:
        self._sites, self.count = sites, count
        self._near = max(int(_NEAR_SHARE * count / len(sites.rows)), 1)
        self._thinned: dict[float, list[tuple[KDTree, Array]]] = {}
        self._centres, self._edges, self._in_gap = (
            sites.positions[:1],
            np.ones(1),
            np.zeros(1, bool),
        )
        if len(sites.positions) > count:
            self._centres, self._edges, self._in_gap = self._divide()
        self._tree = KDTree(self._centres, balanced_tree=False)

    def _divide(self) -> tuple[Array, Array, Array]:
        positions = self._sites.positions
        low, high = positions.min(axis=0), positions.max(axis=0)
        width = float((high - low).max()) or 1.0
        reaches = self._sites.reach(positions[sample(len(positions), _SAMPLE)], self._near)[0]
        pitch = self._diagonal / np.sqrt(len(low))
        typical = float(np.clip(pitch * np.median(reaches), width / len(positions), width))
        edge = typical * 2 ** np.ceil(np.log2(width / typical))
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=len(low))))
        open_, centres, edges, in_gap = ((low + high) / 2)[None], [], [], []
        while len(open_):
            at = open_
            if self._sites.spherical:  # only the cubes that the surface passes through count
                lengths = np.linalg.norm(open_, axis=1)
                is_cut = np.abs(lengths - EARTH_RADIUS) <= edge * np.sqrt(3) / 2
                open_ = open_[is_cut]
                at = open_ * EARTH_RADIUS / np.maximum(lengths[is_cut, None], 1e-9)
            radius, to_first = self._sites.reach(at, self._near)
            is_small = edge <= np.sqrt(2) * pitch * radius
            is_small |= edge < typical / 2**_MOST_HALVINGS
            centres.append(at[is_small])
            edges.append(np.full(np.count_nonzero(is_small), edge))
            in_gap.append((to_first > _GAP * radius)[is_small])
            edge /= 2
            open_ = (open_[~is_small, None] + edge * corners).reshape(-1, len(low))
        return np.concatenate(centres), np.concatenate(edges), np.concatenate(in_gap)

    def nearest(self, at: Array) -> Array:
        """(t,): the cell that has most weight at each target."""
        return self._tree.query(at, workers=query_workers(len(at)))[1]

    def blend(self, at: Array) -> Blend:
        """The weights of Franke and Little, less what is slight."""
        if len(self._centres) == 1:
            return Blend(np.zeros((len(at), 1), int), np.ones((len(at), 1)))
        distance, cells = self._tree.query(at, min(_BLENDED + 1, len(self._centres)))
        closeness = 1 / np.maximum(distance, 1e-9 * distance[:, -1:])
        weights = (closeness[:, :-1] - (1 - 1e-9) * closeness[:, -1:]) ** 2
        weights = np.maximum(weights / weights.sum(axis=1, keepdims=True) - _SLIGHT, 0)
        return Blend(cells[:, :-1], weights / weights.sum(axis=1, keepdims=True))

    def rows(self, cells: Array) -> Array:
        """(cells, ·): their rows, in padded lists."""
        sites = self._sites
        if len(sites.positions) <= self.count:
            return np.tile(np.arange(len(sites.positions)), (len(cells), 1))
        rows = np.full((len(cells), self._gap_factor * self.count), NONE)
        for edge in np.unique(self._edges[cells]):
            for factor, in_gap in ((1, False), (self._gap_factor, True)):
                is_chosen = (self._edges[cells] == edge) & (self._in_gap[cells] == in_gap)
                if is_chosen.any():
                    count = factor * self.count
                    rows[is_chosen, :count] = self._rows_at(
                        self._centres[cells[is_chosen]], edge, count
                    )
        return rows

    def _rows_at(self, centres: Array, edge: float, count: int) -> Array:
        sites = self._sites
        room = count // len(sites.rows) - self._near
        far = [
            nearest(tree, labels, centres, max(room, 1))
            for spacing in _SPACINGS
            for tree, labels in self._thinned_to(edge * spacing)
        ]
        # Nearer ones fill any room that the farther ones leave.
        first, rest = np.split(
            sites.nearest(centres, count), [self._near * len(sites.rows)], axis=1
        )
        ranked = np.hstack([first, np.stack(far, axis=2).reshape(len(centres), -1), rest])
        return first_distinct(ranked, count)

    def _thinned_to(self, spacing: float) -> list[tuple[KDTree, Array]]:
        """For each variable, one row in each square of this size, and a tree of them."""
        if spacing not in self._thinned:
            positions, thinned = self._sites.positions, []
            squares = np.floor((positions - positions.min(axis=0)) / spacing)
            key = squares @ np.cumprod([1, *(squares.max(axis=0)[:-1] + 1)])
            for rows in self._sites.rows:
                kept = rows[np.unique(key[rows], return_index=True)[1]]
                thinned.append((KDTree(positions[kept], balanced_tree=False), kept))
            self._thinned[spacing] = thinned
        return self._thinned[spacing]


class WideCells(Cells):
    """Fewer cells among profiles, where nearly all of the volume is a gap. They need more rows."""

    _diagonal, _gap_factor = 1.5 * _DIAGONAL, 1


class CellsAtSites(Cells):
    """Cells about some of the sites themselves, for a space with too many axes to divide."""

    def _divide(self) -> tuple[Array, Array, Array]:
        positions, step = self._sites.positions, max(self._near // _CELLS_PER_PATCH, 1)
        chosen = [rows[tree_order(positions[rows])[::step]] for rows in self._sites.rows]
        centres = np.unique(positions[np.concatenate(chosen)], axis=0)
        radius = self._sites.reach(centres, min(self._near, *map(len, self._sites.rows)))[0]
        least = float(np.ptp(positions, axis=0).max() or 1.0) / 2**_MOST_HALVINGS
        edges = 2.0 ** np.round(np.log2(np.maximum(radius / 2, least)))
        return centres, edges, np.zeros(len(centres), bool)
