"""Nested regular lattices, refined where a `Sizing` asks for it.

Regular cells beat nodes placed on the sites: see docs/method.md.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

from xspde.common import EARTH_RADIUS, Array
from xspde.mesh import sphere
from xspde.mesh.mesh import volumes, without_unused
from xspde.mesh.sizing import Sizing


class OverBudgetError(Exception):
    """Refinement stopped, because it would need at least `nodes` nodes."""

    def __init__(self, nodes: float) -> None:
        self.nodes = nodes


def flat(
    low: Array, high: Array, edge: float, sizing: Sizing, budget: float
) -> tuple[Array, Array]:
    """Cover a box, starting from cells of size `edge`."""
    if (count := np.prod((high - low) / edge + 1)) > budget:
        raise OverBudgetError(count)
    if len(low) != 2:
        return _cubes(low, high, edge, sizing, budget)
    step = edge * np.array([1, np.sqrt(3) / 2])
    half = np.ceil(((high - low) / 2 + [edge / 2, 0]) / step - 1e-9).astype(int)
    i, j = np.mgrid[-half[0] : half[0] + 1, -half[1] : half[1] + 1]
    nodes = (low + high) / 2 + step * np.column_stack([(i + j % 2 / 2).ravel(), j.ravel()])
    number = np.arange(i.size).reshape(i.shape)
    a, b, c, d = number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]
    even = (j[:-1, :-1] % 2 == 0)[..., None]
    first = np.where(even, np.stack([a, b, d], -1), np.stack([a, b, c], -1))
    second = np.where(even, np.stack([b, c, d], -1), np.stack([a, c, d], -1))
    cells = np.concatenate([first, second]).reshape(-1, 3)
    return _refine(nodes, cells, edge, sizing, budget, lambda points: points)


def globe(finest: float, sizing: Sizing, budget: float) -> tuple[Array, Array]:
    """Cover the sphere from an icosahedron, divided so that some halving is just under `finest`."""
    golden = (1 + np.sqrt(5)) / 2
    signs = itertools.product((-1, 1), (-golden, golden))
    corners = np.array([np.roll([0, *pair], turn) for pair in signs for turn in range(3)])
    side = EARTH_RADIUS * np.sqrt(4 * np.pi / (5 * np.sqrt(3)))
    parts = min((4, 5, 6, 7), key=lambda n: np.log2(finest * n / side) % 1)
    mix = [(i, j, parts - i - j) for i in range(parts + 1) for j in range(parts + 1 - i)]
    points = (np.array(mix) @ corners[ConvexHull(corners).simplices]).reshape(-1, 3)
    nodes = sphere.onto(points[np.unique(points.round(6) + 0.0, axis=0, return_index=True)[1]])
    cells = ConvexHull(nodes).simplices.astype(np.int64)
    inward = np.linalg.det(nodes[cells]) < 0
    cells[inward] = cells[inward, ::-1]
    return _refine(nodes, cells, side / parts, sizing, budget, sphere.onto)


def _refine(
    nodes: Array,
    cells: Array,
    edge: float,
    sizing: Sizing,
    budget: float,
    project: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Split triangles in four, level by level, and join the rest to their neighbours' midpoints."""
    done = []
    while len(cells):
        centres = project((nodes[cells[:, 0]] + nodes[cells[:, 1]] + nodes[cells[:, 2]]) / 3)
        split = sizing.splits(centres, edge)
        if (count := len(nodes) + 1.5 * split.sum()) > budget:
            raise OverBudgetError(count)
        after, n = np.roll(cells, -1, axis=1), len(nodes)
        keys = np.minimum(cells, after) * n + np.maximum(cells, after)
        halved, number = np.unique(keys[split], return_inverse=True)
        nodes = np.concatenate([nodes, project((nodes[halved // n] + nodes[halved % n]) / 2)])
        place = np.searchsorted(halved, keys[~split])
        hanging = np.where(np.append(halved, -1)[place] == keys[~split], n + place, -1)
        done += _close(cells[~split], hanging)
        cells, edge = _quarter(cells[split], n + number.reshape(-1, 3)), edge / 2
    if len(nodes) > budget:
        raise OverBudgetError(len(nodes))
    return nodes, np.concatenate(done)


def _quarter(cells: Array, middles: Array) -> Array:
    return np.hstack([cells, middles])[:, [0, 3, 5, 3, 1, 4, 5, 4, 2, 3, 4, 5]].reshape(-1, 3)


def _close(cells: Array, middles: Array) -> list[Array]:
    """Triangulate cells whose side k, from corner k to the next, may have a node at its middle."""
    has = middles >= 0
    count = has.sum(axis=1)
    parts = [cells[count == 0], _quarter(cells[count == 3], middles[count == 3])]
    for k in range(3):
        turned = np.hstack([np.roll(cells, -k, axis=1), np.roll(middles, -k, axis=1)])
        parts.append(turned[(count == 1) & has[:, k]][:, [0, 3, 2, 3, 1, 2]].reshape(-1, 3))
        two = turned[(count == 2) & ~has[:, k]]
        parts.append(two[:, [0, 1, 4, 0, 4, 5, 5, 4, 2]].reshape(-1, 3))
    return parts


def _cubes(
    low: Array, high: Array, edge: float, sizing: Sizing, budget: float
) -> tuple[Array, Array]:
    """Halve intervals or cubes. Cubes' corners and centres make a body-centred lattice."""
    dim = len(low)
    counts = np.maximum(np.ceil((high - low) / edge - 1e-9), 1).astype(int)
    origin = (low + high - counts * edge) / 2
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    # Binary fractions of the first edge are exact, so shared corners compare equal.
    boxes, size, points, leaves = np.argwhere(np.ones(counts)).astype(float), 1.0, [], 0
    while len(boxes):
        split = sizing.splits(origin + edge * (boxes + size / 2), edge * size)
        points.append((boxes[~split, None] + size * corners).reshape(-1, dim))
        if dim == 3:
            points.append(boxes[~split] + size / 2)
        leaves += (~split).sum()
        if (count := (leaves + 2**dim * split.sum()) * (2.4 if dim == 3 else 1)) > budget:
            raise OverBudgetError(count)
        size /= 2
        boxes = (boxes[split, None] + size * corners).reshape(-1, dim)
    nodes = np.unique(np.concatenate(points), axis=0)
    if dim == 1:
        return origin + edge * nodes, np.arange(len(nodes) - 1)[:, None] + [0, 1]
    cells = Delaunay(nodes).simplices
    solid = volumes(nodes[cells[:, 1:]] - nodes[cells[:, :1]]) > 1e-6 * size**3
    return without_unused(origin + edge * nodes, cells[solid])
