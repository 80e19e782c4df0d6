"""Cutting areas into patches: along the cells of the finest raster, if there is one."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from xspde.common import Array
from xspde.common.indexing import indices_by_label, spread_out

_PATCHES_PER_NODE = 4  # at least, so that the nodes of a polygon have compact shapes
_MOST_IN_BOX = 30  # times the patches, in the bounding box of a thin or scattered polygon
_SLIVER = 1e-9  # of its area, which is all that rounding leaves where two edges coincide
_LLOYD_STEPS = 8
_POLYGONS_AT_ONCE = 200


class Lattice(NamedTuple):
    """Squares whose sides lie at `origin` + k · `steps`, each (2,)."""

    origin: Array
    steps: Array


class Cut(NamedTuple):
    """P patches in the coordinates in which they were cut."""

    area: Array  # the number of each one's area
    middles: Array  # (P, 2)
    sizes: Array  # their flat areas, which are zero for points
    node: Array | None = None  # if the cut itself gives each a node


def of_cells(corners: Array, side: int) -> Cut:
    """So many patches along each side of some cells, whose corners (t, 4, 2) go round them."""
    along = (np.arange(side) + 0.5) / side
    u, v = (grid.ravel() for grid in np.meshgrid(along, along))
    weights = np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v])
    area, node = np.divmod(np.arange(len(corners) * side**2), side**2)
    sizes = shapely.area(shapely.polygons(corners - corners[:, :1]))[area] / side**2
    return Cut(area, (weights @ corners).reshape(-1, 2), sizes, node)


def of_shapes(shapes: Array, nodes: Array, lattice: Lattice | None) -> Cut:
    """Polygons or points. The lattice's squares are halved until the nodes have enough."""
    parts = []
    for first in range(0, len(shapes), _POLYGONS_AT_ONCE):
        some = slice(first, first + _POLYGONS_AT_ONCE)
        area, middles, sizes = _cut(shapes[some], nodes[some], lattice)
        parts.append((area + first, middles, sizes))
    return Cut(*map(np.concatenate, zip(*parts, strict=True)))


def _cut(shapes: Array, nodes: Array, lattice: Lattice | None) -> tuple[Array, Array, Array]:
    whole = shapely.area(shapes)
    parts, owner = shapely.get_parts(shapes, return_index=True)
    squares = []
    for part, k in zip(parts, owner, strict=True):
        if whole[k] == 0:
            squares.append(np.array([part]))
            continue
        low, high = np.reshape(part.bounds, (2, 2))
        wanted = max(whole[k], np.prod(high - low) / _MOST_IN_BOX) / (_PATCHES_PER_NODE * nodes[k])
        origin, steps = lattice or (low, (high - low) / np.ceil((high - low) / np.sqrt(wanted)))
        if lattice is not None:
            steps = steps / 2 ** max(np.ceil(np.log2(np.prod(steps) / wanted) / 2 - 0.25), 0)
        ends = np.floor((low - origin) / steps), np.ceil((high - origin) / steps) + 1
        x, y = (origin[a] + steps[a] * np.arange(ends[0][a], ends[1][a]) for a in range(2))
        squares.append(within(part, shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel()))
    area, pieces = np.repeat(owner, list(map(len, squares))), np.concatenate(squares)
    sizes = np.nan_to_num(shapely.area(pieces))
    kept = (sizes > _SLIVER * whole[area]) | (whole[area] == 0)
    return area[kept], shapely.get_coordinates(shapely.centroid(pieces[kept])), sizes[kept]


def within(shape: shapely.Geometry, cells: Array) -> Array:
    """The part of each cell that lies in a shape, or None."""
    shapely.prepare(shape)
    pieces, touched = cells.copy(), shapely.intersects(shape, cells)
    pieces[~touched] = None
    cut = touched & ~shapely.contains(shape, cells)
    pieces[cut] = shapely.intersection(cells[cut], shape)
    return pieces


def clustered(area: Array, points: Array, shares: Array, counts: Array) -> Array:
    """The node of each patch, by weighted k-means within its area, which has at most `counts`."""
    node = np.zeros(len(area), int)
    for members in indices_by_label(area):
        own, weights, count = (
            points[members] - points[members[0]],
            shares[members],
            counts[area[members[0]]],
        )
        if len(members) <= count:
            node[members] = np.arange(len(members))
            continue
        centres, _ = spread_out(own, int(weights.argmax()), count)
        for _ in range(_LLOYD_STEPS):
            nearest = np.unique(cdist(own, centres).argmin(axis=1), return_inverse=True)[1]
            sums = np.column_stack([np.bincount(nearest, weights * axis) for axis in own.T])
            centres = sums / np.bincount(nearest, weights)[:, None]
        node[members] = nearest
    return node
