"""Nested dissection by straight cuts, whose separators and leaves are the supernodes.

A straight cut divides a graph's n vertices into two halves and a separator, so that no edge joins
the halves. Eliminating each half first, and the separator last, then fills in nothing between the
halves. Each half is cut again in the same way. A cut is chosen to minimise

    (|separator| + ½) / (|lower half| · |upper half|).

The graph is a CSR pattern, given by `indptr` and `indices`.
"""

import itertools

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel

_BINS = 256  # the most places at which a cut is tried, in each direction


def dissect(
    indptr: Array, indices: Array, points: Array, layer: Array, leaf: int
) -> tuple[Array, Array]:
    """Order a graph whose vertices lie at `points` (n, d), down to pieces of `leaf` vertices.

    Of an edge that is cut, the end in the higher `layer` (the coarser mesh) separates.
    Returns the vertices in order of elimination, and the boundaries of the supernodes in it.
    """
    heights = np.ascontiguousarray(_directions(points.shape[1]) @ _principal(points).T)
    order = np.arange(len(points))
    starts = np.zeros(len(points) + 1, np.bool_)
    # With several layers, which neighbours count depends on theirs, so all must be looked at.
    summits = np.full(heights.shape, -1, indices.dtype)
    if not layer.any():
        _find_summits(indptr, indices, heights, summits)
    _dissect(indptr, indices, layer, heights, summits, leaf, order, starts)
    starts[-1] = True
    return order, np.flatnonzero(starts)


def _principal(points: Array) -> Array:
    """The centred points. In 3-D their principal axes lay a patch of a sphere in its own plane."""
    centred = points - points.mean(axis=0)
    if points.shape[1] < 3:
        return centred
    _, axes = np.linalg.eigh(centred.T @ centred)
    return centred @ axes


def _directions(dim: int) -> Array:
    """The normals of the cuts to try: (directions, d)."""
    if dim == 2:
        # Across the rows of a triangular lattice, and of a square one.
        angles = np.radians([0, 30, 90, 150])
        return np.column_stack([np.cos(angles), np.sin(angles)])
    # Along the axes and the diagonals of the faces, with only one of each opposite pair.
    directions = []
    for step in itertools.product((-1.0, 0.0, 1.0), repeat=dim):
        nonzero = [component for component in step if component != 0]
        if len(nonzero) in (1, 2) and nonzero[0] > 0:
            directions.append(step)
    return np.array(directions)


@kernel
def _find_summits(indptr: Array, indices: Array, heights: Array, summits: Array) -> None:
    """Fill `summits` (directions, n) with each vertex's highest neighbour, or itself."""
    for direction in range(len(heights)):
        height = heights[direction]
        for vertex in range(len(height)):
            summit = vertex
            for neighbour in indices[indptr[vertex] : indptr[vertex + 1]]:
                if height[neighbour] > height[summit]:
                    summit = neighbour
            summits[direction, vertex] = summit


@kernel
def _best_cut(
    indptr: Array,
    indices: Array,
    layer: Array,
    height: Array,
    summit: Array,
    vertices: Array,
    bins: Array,
    bottom_bin: Array,
    top_bin: Array,
) -> tuple[float, int]:
    """Bin `vertices` by `height` (n,), and return the cheapest cut's cost and its first upper bin.

    `bins` (n,) must be −1 at all other vertices. For each of `vertices`, this writes its bin, and
    the lowest and highest bins that it must keep apart into `bottom_bin` and `top_bin` (n,). The
    vertex separates at the cuts in (bottom_bin, top_bin]. Without any cut, the cost is infinite.

    `summit` (n,) is each vertex's highest neighbour, or −1. Where that is one of `vertices`, it has
    the highest bin, which spares a look at the other neighbours.
    """
    low, high = np.inf, -np.inf
    for vertex in vertices:
        low, high = min(low, height[vertex]), max(high, height[vertex])
    if high <= low:
        return np.inf, 0
    bin_count = min(_BINS, 2 * len(vertices))
    # The odd fraction keeps the top inside the last bin, and a lattice's rows off the bounds.
    for vertex in vertices:
        bins[vertex] = int((height[vertex] - low) / (high - low) * (bin_count - 0.37))
    bottom_counts, top_counts = np.zeros(bin_count, np.int64), np.zeros(bin_count, np.int64)
    for vertex in vertices:
        bottom = top = bins[vertex]
        if summit[vertex] >= 0 and bins[summit[vertex]] >= 0:
            top = bins[summit[vertex]]
        else:
            for neighbour in indices[indptr[vertex] : indptr[vertex + 1]]:
                if layer[neighbour] <= layer[vertex]:
                    top = max(top, bins[neighbour])
                if layer[neighbour] < layer[vertex] and bins[neighbour] >= 0:
                    bottom = min(bottom, bins[neighbour])
        bottom_bin[vertex], top_bin[vertex] = bottom, top
        bottom_counts[bottom] += 1
        top_counts[top] += 1
    best_cost, best_cut, not_above, below = np.inf, 0, 0, 0
    for cut in range(1, bin_count):
        not_above += bottom_counts[cut - 1]
        below += top_counts[cut - 1]
        if below > 0 and not_above < len(vertices):
            cost = (not_above - below + 0.5) / (below * float(len(vertices) - not_above))
            if cost < best_cost:
                best_cost, best_cut = cost, cut
    return best_cost, best_cut


@kernel
def _dissect(
    indptr: Array,
    indices: Array,
    layer: Array,
    heights: Array,
    summits: Array,
    leaf: int,
    order: Array,
    starts: Array,
) -> None:
    """Permute `order` (n,) for elimination, and mark where supernodes begin in `starts` (n + 1,).

    `heights` (directions, n) holds the vertices' positions along each direction, and `summits`
    their highest neighbours. The stack holds the bounds, in `order`, of the pieces that are still
    to be cut. A vertex's `side` is 0 below the cut, 1 above it, and 2 in the separator.
    """
    n = len(order)
    bins, bottom_bin, top_bin = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    side, unsorted = np.zeros(n, np.int64), np.zeros(n, np.int64)
    stack = np.zeros(2 * n + 2, np.int64)
    for vertex in range(n):
        bins[vertex] = -1
    stack[1], pending = n, 1
    while pending:
        pending -= 1
        low, high = stack[2 * pending], stack[2 * pending + 1]
        starts[low] = True
        if high - low <= leaf:
            continue
        vertices = order[low:high]
        best_cost = np.inf
        for direction in range(len(heights)):
            height, summit = heights[direction], summits[direction]
            cost, cut = _best_cut(
                indptr, indices, layer, height, summit, vertices, bins, bottom_bin, top_bin
            )
            if cost < best_cost:
                best_cost = cost
                for vertex in vertices:
                    side[vertex] = (
                        0 if top_bin[vertex] < cut else (1 if bottom_bin[vertex] >= cut else 2)
                    )
        for k in range(len(vertices)):
            unsorted[k], bins[vertices[k]] = vertices[k], -1
        if best_cost == np.inf:
            continue
        position = low
        for next_side in range(3):
            begin = position
            for k in range(len(vertices)):
                if side[unsorted[k]] == next_side:
                    order[position] = unsorted[k]
                    position += 1
            starts[begin] = True
            if next_side < 2:
                stack[2 * pending], stack[2 * pending + 1] = begin, position
                pending += 1
