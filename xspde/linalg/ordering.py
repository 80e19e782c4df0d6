"""Nested dissection by straight cuts, whose separators and leaves are the supernodes."""

import itertools

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel

_BINS = 256


def dissect(
    indptr: Array, indices: Array, points: Array, layer: Array, leaf: int
) -> tuple[Array, Array]:
    """Order a graph whose vertices lie at `points` (n, d), down to parts of `leaf` vertices.

    Of an edge that is cut, the end in the higher `layer` (the coarser mesh) separates.
    Returns the vertices in order of elimination, and the boundaries of the supernodes in it.
    """
    heights = np.ascontiguousarray(_directions(points) @ _principal(points).T)
    order = np.arange(len(points))
    starts = np.zeros(len(points) + 1, np.bool_)
    _dissect(indptr, indices, layer, heights, leaf, order, starts)
    starts[-1] = True
    return order, np.flatnonzero(starts)


def _principal(points: Array) -> Array:
    """The points about their centre; a nearly flat patch of a sphere, in its own plane."""
    centred = points - points.mean(axis=0)
    if points.shape[1] < 3:
        return centred
    return centred @ np.linalg.eigh(centred.T @ centred)[1]


def _directions(points: Array) -> Array:
    dim = points.shape[1]
    if dim == 2:
        # Across the rows of a triangular lattice, and of a square one.
        angles = np.radians([0, 30, 90, 150])
        return np.column_stack([np.cos(angles), np.sin(angles)])
    steps = np.array([s for s in itertools.product((-1.0, 0, 1), repeat=dim) if s > (0,) * dim])
    return steps[np.abs(steps).sum(axis=1) <= 2]


@kernel
def _best_cut(
    indptr: Array,
    indices: Array,
    layer: Array,
    height: Array,
    part: Array,
    bins: Array,
    floor: Array,
    reach: Array,
) -> tuple[float, int]:
    """Bin the part by height, and find the cut with the smallest separator for its balance.

    `bins` is -1 outside the part. A vertex separates at the cuts in (floor, reach].
    """
    low, high = np.inf, -np.inf
    for vertex in part:
        low, high = min(low, height[vertex]), max(high, height[vertex])
    if high <= low:
        return np.inf, 0
    count = min(_BINS, 2 * len(part))
    for vertex in part:
        bins[vertex] = int((height[vertex] - low) / (high - low) * (count - 0.37))
    floors, reaches = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for vertex in part:
        bottom = top = bins[vertex]
        for other in indices[indptr[vertex] : indptr[vertex + 1]]:
            if layer[other] <= layer[vertex]:
                top = max(top, bins[other])
            if layer[other] < layer[vertex] and bins[other] >= 0:
                bottom = min(bottom, bins[other])
        floor[vertex], reach[vertex] = bottom, top
        floors[bottom] += 1
        reaches[top] += 1
    best, cut, below, inside = np.inf, 0, 0, 0
    for candidate in range(1, count):
        below += floors[candidate - 1]
        inside += reaches[candidate - 1]
        if inside > 0 and below < len(part):
            cost = (below - inside + 0.5) / (inside * float(len(part) - below))
            if cost < best:
                best, cut = cost, candidate
    return best, cut


@kernel
def _dissect(
    indptr: Array,
    indices: Array,
    layer: Array,
    heights: Array,
    leaf: int,
    order: Array,
    starts: Array,
) -> None:
    n = len(order)
    bins, floor, reach = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    side, copy = np.zeros(n, np.int64), np.zeros(n, np.int64)
    stack = np.zeros(2 * n + 2, np.int64)
    for vertex in range(n):
        bins[vertex] = -1
    stack[1], depth = n, 1
    while depth:
        depth -= 1
        low, high = stack[2 * depth], stack[2 * depth + 1]
        starts[low] = True
        if high - low <= leaf:
            continue
        part = order[low:high]
        best = np.inf
        for direction in range(len(heights)):
            height = heights[direction]
            cost, cut = _best_cut(indptr, indices, layer, height, part, bins, floor, reach)
            if cost < best:
                best = cost
                for vertex in part:
                    side[vertex] = 0 if reach[vertex] < cut else (1 if floor[vertex] >= cut else 2)
        for k in range(len(part)):
            copy[k], bins[part[k]] = part[k], -1
        if best == np.inf:
            continue
        position = low
        for wanted in range(3):
            begin = position
            for k in range(len(part)):
                if side[copy[k]] == wanted:
                    order[position] = copy[k]
                    position += 1
            starts[begin] = True
            if wanted < 2:
                stack[2 * depth], stack[2 * depth + 1] = begin, position
                depth += 1
