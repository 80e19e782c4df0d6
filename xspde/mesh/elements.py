"""Linear finite elements: mass, stiffness, and the weights that interpolate to a point."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.common.threads import cores
from xspde.mesh import sphere
from xspde.mesh.mesh import Mesh, tessellation_of

_ROUNDING = 1e-7  # a weight this far below zero is still on the cell's edge


@kernel
def _slopes(nodes: Array, cell: Array, slope: Array, side: Array) -> None:
    """The gradients (d + 1, D) of a cell's hat functions, by Gram–Schmidt on its sides."""
    dim, space = len(cell) - 1, nodes.shape[1]
    for a in range(dim):
        for x in range(space):
            side[a, x] = slope[a + 1, x] = nodes[cell[a + 1], x] - nodes[cell[0], x]
        for b in range(a):
            along = 0.0
            for x in range(space):
                along += side[a, x] * slope[b + 1, x]
            for x in range(space):
                slope[a + 1, x] -= along * side[b, x]
        square = 0.0
        for x in range(space):
            square += slope[a + 1, x] ** 2
        for x in range(space):
            slope[a + 1, x] /= square
        for b in range(a):
            along = 0.0
            for x in range(space):
                along += side[a, x] * slope[b + 1, x]
            for x in range(space):
                slope[b + 1, x] -= along * slope[a + 1, x]
    for x in range(space):
        slope[0, x] = 0.0
        for a in range(dim):
            slope[0, x] -= slope[a + 1, x]


@kernel
def _all_slopes(nodes: Array, cells: Array, slopes: Array, side: Array) -> None:
    for c in range(len(cells)):
        _slopes(nodes, cells[c], slopes[c], side)


def slopes(mesh: Mesh, cells: Array | slice = slice(None)) -> Array:
    """The gradients of the hat functions in the chosen cells: (m, d + 1, D)."""
    corners = tessellation_of(mesh).cells[cells]
    result = np.empty((*corners.shape, tessellation_of(mesh).nodes.shape[1]))
    _all_slopes(tessellation_of(mesh).nodes, corners, result, np.empty((3, 3)))
    return result


@kernel
def _lump(cells: Array, volumes: Array, mass: Array) -> None:
    for c in range(len(cells)):
        for node in cells[c]:
            mass[node] += volumes[c] / cells.shape[1]


def mass(mesh: Mesh) -> Array:
    """The diagonal of the lumped mass matrix C."""
    result = np.zeros(len(mesh.nodes))
    _lump(tessellation_of(mesh).cells, tessellation_of(mesh).volumes, result)
    return result


def adjacency(corners: Array, count: int) -> Any:
    """The CSR pattern that joins all the nodes of each row of `corners`."""
    starts = np.arange(0, corners.size + 1, corners.shape[1])
    ones = np.ones(corners.size, bool)
    incidence = sparse.csr_array((ones, corners.ravel(), starts), shape=(len(corners), count))
    pattern = incidence.T.tocsr() @ incidence
    pattern.sort_indices()
    return pattern


@kernel
def find(indptr: Array, indices: Array, row: int, column: int) -> int:
    """Where a sorted CSR pattern keeps an entry that it has."""
    low, high = indptr[row], indptr[row + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if indices[middle] < column:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _stiffen(
    cells: Array,
    volumes: Array,
    left: Array,
    right: Array,
    indptr: Array,
    indices: Array,
    values: Array,
) -> None:
    for c in range(len(cells)):
        for a in range(cells.shape[1]):
            for b in range(cells.shape[1]):
                product = 0.0
                for x in range(left.shape[2]):
                    product += left[c, a, x] * right[c, b, x]
                values[find(indptr, indices, cells[c, a], cells[c, b])] += volumes[c] * product


def stiffness(mesh: Mesh, pattern: Any, tensor: Array | None = None) -> Any:
    """G_ab = ∫ ∇ψ_a · T ∇ψ_b on the mesh's `adjacency`. On the sphere, T is in east and north."""
    left = right = slopes(mesh)
    if tensor is not None:
        if mesh.geometry == "sphere":
            left = left @ sphere.east_north(tessellation_of(mesh).centres.data).mT
        right = left @ tensor
    values = np.zeros(pattern.nnz)
    _stiffen(
        tessellation_of(mesh).cells,
        tessellation_of(mesh).volumes,
        left,
        right,
        *index_arrays(pattern),
        values,
    )
    return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def index_arrays(pattern: Any) -> tuple[Array, Array]:
    """A CSR pattern's arrays in the one pair of types that the kernels are compiled for."""
    return np.asarray(pattern.indptr, np.int64), np.asarray(pattern.indices, np.int64)


@kernel
def _barycentric(
    nodes: Array,
    cells: Array,
    points: Array,
    which: Array,
    candidates: Array,
    found: Array,
    weights: Array,
    slope: Array,
    side: Array,
    trial: Array,
) -> None:
    """Try the cell `candidates[k]` for the point `which[k]`, and record those that hold it."""
    corners, space = cells.shape[1], nodes.shape[1]
    for k in range(len(which)):
        point, cell = points[which[k]], cells[candidates[k]]
        if found[which[k]] >= 0:
            continue
        _slopes(nodes, cell, slope, side)
        stretch = 1.0
        if space == corners:
            # On the sphere, move the point along its ray into the triangle's plane.
            reach, height = 0.0, 0.0
            for x in range(3):
                y, z = (x + 1) % 3, (x + 2) % 3
                normal = side[0, y] * side[1, z] - side[0, z] * side[1, y]
                reach += normal * point[x]
                height += normal * nodes[cell[0], x]
            stretch = height / reach
        lowest = stretch
        for a in range(corners):
            trial[a] = 1.0 if a == 0 else 0.0
            for x in range(space):
                trial[a] += slope[a, x] * (stretch * point[x] - nodes[cell[0], x])
            lowest = min(lowest, trial[a])
        if lowest >= -_ROUNDING:
            found[which[k]] = candidates[k]
            for a in range(corners):
                weights[which[k], a] = trial[a]


def locate(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """Each point's cell, or -1 outside the mesh, and its weights on that cell's nodes."""
    points = np.array(points, dtype=float, order="C")
    found, weights = np.full(len(points), -1), np.zeros((len(points), mesh.dim + 1))
    spare = np.empty((4, 3)), np.empty((3, 3)), np.empty(4)

    def attempt(which: Array, candidates: Array) -> Array:
        _barycentric(
            tessellation_of(mesh).nodes,
            tessellation_of(mesh).cells,
            points,
            which,
            candidates,
            found,
            weights,
            *spare,
        )
        return np.flatnonzero(found < 0)

    lost = np.arange(len(points))
    for count in (1, min(4**mesh.dim, len(tessellation_of(mesh).cells))):
        workers = cores() if len(lost) > 5000 else 1
        nearest = tessellation_of(mesh).centres.query(points[lost], count, workers=workers)[1]
        lost = attempt(np.repeat(lost, count), nearest.ravel())
    if len(lost):
        # A large or thin cell can hold a point that is nearer to many other centres.
        centres = tessellation_of(mesh).centres.data
        radius = np.linalg.norm(
            tessellation_of(mesh).nodes[tessellation_of(mesh).cells] - centres[:, None], axis=2
        ).max(axis=1)
        near = KDTree(points[lost]).query_ball_point(centres, 1.05 * radius, return_sorted=False)
        cells = np.repeat(np.arange(len(near)), [len(members) for members in near])
        attempt(lost[np.concatenate(near).astype(np.int64)], cells)
    return found, weights
