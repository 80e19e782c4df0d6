"""Linear finite elements: mass, stiffness, and the weights that interpolate to a point.

The hat function ψ_a is 1 at node a, 0 at the other nodes, and linear in each cell. Then

    C_aa = ∫ ψ_a    and    G_ab = ∫ ∇ψ_a · T ∇ψ_b

are the lumped mass and the stiffness, where T is the identity unless the field is anisotropic.
Nodes have the shape (n, D), and cells (m, d + 1). The kernels allocate nothing, so their callers
pass in both the results and the scratch space.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.common.threads import query_workers
from xspde.mesh import sphere
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.mesh.tessellation import Tessellation, triangle_keys, triangle_sides

_ROUNDING = 1e-7  # a weight this far below zero is still on the cell's edge
_RADIUS_SLACK = 1.05  # for rounding, and because the sphere bulges over its flat triangles


@kernel
def _slopes(nodes: Array, cell: Array, gradients: Array, sides: Array) -> None:
    """Write the gradients (d + 1, D) of one cell's hat functions, by Gram–Schmidt on its sides.

    `cell` holds d + 1 node numbers. `sides` (d, D) receives the vectors from the first corner to
    the others. Both outputs may be larger than that.
    """
    dim, space_dim = len(cell) - 1, nodes.shape[1]
    for a in range(dim):
        for x in range(space_dim):
            sides[a, x] = gradients[a + 1, x] = nodes[cell[a + 1], x] - nodes[cell[0], x]
        for b in range(a):
            projection = 0.0
            for x in range(space_dim):
                projection += sides[a, x] * gradients[b + 1, x]
            for x in range(space_dim):
                gradients[a + 1, x] -= projection * sides[b, x]
        squared_norm = 0.0
        for x in range(space_dim):
            squared_norm += gradients[a + 1, x] ** 2
        for x in range(space_dim):
            gradients[a + 1, x] /= squared_norm
        for b in range(a):
            projection = 0.0
            for x in range(space_dim):
                projection += sides[a, x] * gradients[b + 1, x]
            for x in range(space_dim):
                gradients[b + 1, x] -= projection * gradients[a + 1, x]
    for x in range(space_dim):
        gradients[0, x] = 0.0
        for a in range(dim):
            gradients[0, x] -= gradients[a + 1, x]


@kernel
def _all_slopes(nodes: Array, cells: Array, gradients: Array, sides: Array) -> None:
    """Write every cell's `gradients` (m, d + 1, D). `sides` (3, 3) is scratch space."""
    for c in range(len(cells)):
        _slopes(nodes, cells[c], gradients[c], sides)


def hat_gradients(mesh: Mesh, cells: Array | slice = slice(None)) -> Array:
    """The gradients of the hat functions in the chosen cells: (m, d + 1, D)."""
    tessellation = tessellation_of(mesh)
    corners = tessellation.cells[cells]
    gradients = np.empty((*corners.shape, tessellation.nodes.shape[1]))
    _all_slopes(tessellation.nodes, corners, gradients, np.empty((3, 3)))
    return gradients


def mass(mesh: Mesh, strip: float = 0.0) -> Array:
    """The diagonal of the lumped mass matrix C: (n,).

    A `strip` of that width, along the edge of a mesh of triangles, is lumped onto the edge's nodes.
    """
    tessellation = tessellation_of(mesh)
    corners = tessellation.dim + 1
    shares = np.repeat(tessellation.volumes / corners, corners)
    diagonal = np.bincount(tessellation.cells.ravel(), shares, len(tessellation.nodes))
    if strip > 0:
        sides = _outer_sides(tessellation)
        lengths = np.linalg.norm(np.diff(tessellation.nodes[sides], axis=1)[:, 0], axis=1)
        diagonal += np.bincount(sides.ravel(), np.repeat(strip * lengths / 2, 2), len(diagonal))
    return diagonal


def _outer_sides(tessellation: Tessellation) -> Array:
    """The two nodes of each side that only one triangle has."""
    keys = triangle_keys(tessellation.cells, len(tessellation.nodes))
    _, first, triangles = np.unique(keys, return_index=True, return_counts=True)
    return triangle_sides(tessellation.cells)[first[triangles == 1]]


def adjacency(corners: Array, count: int) -> sparse.csr_array:
    """The sorted pattern (count, count) that joins all the nodes of each row of `corners`."""
    starts = np.arange(0, corners.size + 1, corners.shape[1], dtype=np.int32)
    ones, columns = np.ones(corners.size, bool), corners.astype(np.int32).ravel()
    incidence = sparse.csr_array((ones, columns, starts), shape=(len(corners), count))
    pattern = incidence.T.tocsr() @ incidence
    pattern.sort_indices()
    return pattern


@kernel
def entry_index(indptr: Array, indices: Array, row: int, column: int) -> int:
    """The index in a sorted CSR pattern's data of the entry (row, column), which must exist."""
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
    """Add volume · left_a · right_b, for each cell's corners a and b, to a CSR matrix's `values`.

    `left` and `right` hold a vector for each corner of each cell: (m, d + 1, components).
    """
    for c in range(len(cells)):
        for a in range(cells.shape[1]):
            for b in range(cells.shape[1]):
                product = 0.0
                for x in range(left.shape[2]):
                    product += left[c, a, x] * right[c, b, x]
                entry = entry_index(indptr, indices, cells[c, a], cells[c, b])
                values[entry] += volumes[c] * product


def stiffness(
    mesh: Mesh, pattern: sparse.csr_array, tensor: Array | None = None
) -> sparse.csr_array:
    """G (n, n) on the mesh's `adjacency`. On the sphere, the tensor T is in east and north."""
    tessellation = tessellation_of(mesh)
    gradients = hat_gradients(mesh)
    if tensor is not None and tessellation.spherical:
        gradients = gradients @ sphere.east_north(tessellation.centres.data).mT
    fluxes = gradients if tensor is None else gradients @ tensor
    indptr, indices = index_arrays(pattern)
    values = np.zeros(pattern.nnz)
    _stiffen(tessellation.cells, tessellation.volumes, gradients, fluxes, indptr, indices, values)
    return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def index_arrays(pattern: sparse.csr_array) -> tuple[Array, Array]:
    """A CSR pattern's arrays in the one pair of types that the kernels are compiled for."""
    return np.asarray(pattern.indptr, np.int32), np.asarray(pattern.indices, np.int32)


@kernel
def _barycentric(
    nodes: Array,
    cells: Array,
    points: Array,
    point_numbers: Array,
    cell_numbers: Array,
    point_cells: Array,
    weights: Array,
    gradients: Array,
    sides: Array,
    trial_weights: Array,
) -> None:
    """Try the cell `cell_numbers[k]` for the point `point_numbers[k]`, for each k.

    The first cell that holds a point goes into `point_cells` (points,), which is −1 until then, and
    the point's weights on its corners into `weights` (points, d + 1). `gradients` (4, 3), `sides`
    (3, 3) and `trial_weights` (4,) are scratch space.
    """
    corner_count, space_dim = cells.shape[1], nodes.shape[1]
    for k in range(len(point_numbers)):
        point, cell = points[point_numbers[k]], cells[cell_numbers[k]]
        if point_cells[point_numbers[k]] >= 0:
            continue
        _slopes(nodes, cell, gradients, sides)
        stretch = 1.0
        if space_dim == corner_count:
            # On the sphere, move the point along its ray into the triangle's plane.
            point_height, plane_height = 0.0, 0.0
            for x in range(3):
                y, z = (x + 1) % 3, (x + 2) % 3
                normal = sides[0, y] * sides[1, z] - sides[0, z] * sides[1, y]
                point_height += normal * point[x]
                plane_height += normal * nodes[cell[0], x]
            stretch = plane_height / point_height
        lowest = stretch  # negative for a triangle on the far side of the globe
        for a in range(corner_count):
            trial_weights[a] = 1.0 if a == 0 else 0.0
            for x in range(space_dim):
                trial_weights[a] += gradients[a, x] * (stretch * point[x] - nodes[cell[0], x])
            lowest = min(lowest, trial_weights[a])
        if lowest >= -_ROUNDING:
            point_cells[point_numbers[k]] = cell_numbers[k]
            for a in range(corner_count):
                weights[point_numbers[k], a] = trial_weights[a]


def locate(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """Each point's cell, or −1 outside the mesh, and its weights (points, d + 1) on the corners."""
    tessellation = tessellation_of(mesh)
    points = np.array(points, dtype=float, order="C")
    point_cells = np.full(len(points), -1)
    weights = np.zeros((len(points), tessellation.dim + 1))

    def try_cells(point_numbers: Array, cell_numbers: Array) -> None:
        _barycentric(
            tessellation.nodes,
            tessellation.cells,
            points,
            point_numbers,
            cell_numbers,
            point_cells,
            weights,
            np.empty((4, 3)),
            np.empty((3, 3)),
            np.empty(4),
        )

    # Most points lie in the cell with the nearest centre, and nearly all in one of the next few.
    unplaced = np.arange(len(points))
    several = min(4**tessellation.dim, len(tessellation.cells))
    for count in (1, several):
        workers = query_workers(len(unplaced))
        _, nearest = tessellation.centres.query(points[unplaced], count, workers=workers)
        try_cells(np.repeat(unplaced, count), nearest.ravel())
        unplaced = np.flatnonzero(point_cells < 0)
    if len(unplaced):
        # A large or thin cell can hold a point that is nearer to many other centres.
        point_numbers, cell_numbers = _possible_pairs(tessellation, points[unplaced])
        try_cells(unplaced[point_numbers], cell_numbers)
    return point_cells, weights


def _possible_pairs(tessellation: Tessellation, points: Array) -> tuple[Array, Array]:
    """The numbers of each point and cell such that the ball round the cell holds the point."""
    centres = tessellation.centres.data
    radius = np.linalg.norm(tessellation.nodes[tessellation.cells] - centres[:, None], axis=2)
    points_in_ball = KDTree(points).query_ball_point(
        centres, _RADIUS_SLACK * radius.max(axis=1), return_sorted=False
    )
    counts = [len(numbers) for numbers in points_in_ball]
    point_numbers = np.concatenate(points_in_ball).astype(np.int64)
    return point_numbers, np.repeat(np.arange(len(centres)), counts)
