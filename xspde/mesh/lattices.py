"""Nested regular lattices, refined where a `Sizing` asks for it.

Each lattice starts from coarse regular cells, and halves their edges level by level. The functions
return nodes (n, D) and cells (m, d + 1). Regular cells beat nodes placed on the sites: see
docs/method.md.
"""

import itertools

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

from xspde.common import EARTH_RADIUS, Array
from xspde.mesh import sphere
from xspde.mesh.sizing import GRADE, SPLIT_BELOW, Sizing
from xspde.mesh.tessellation import cell_centres, cell_volumes, triangle_keys, without_unused

_ROUNDING = 1e-9  # keeps a whole number of cells from being rounded up to one more
# The edge of a flat equilateral triangle that has a twentieth of the Earth's area.
_ICOSAHEDRON_EDGE = EARTH_RADIUS * np.sqrt(4 * np.pi / (5 * np.sqrt(3)))
# Into how many pieces an icosahedron's edge may first be cut. The choices span an octave.
_DIVISIONS = (4, 5, 6, 7)
_NODES_PER_SPLIT = 1.5  # a split triangle gains three midpoints, each shared with a neighbour
_TO_PARENT = 0.72  # edges at most, between a triangle's centre and its parent's, even on the globe
_NODES_PER_CUBE = 2.4  # a centre and a corner, and more corners where the cubes change in size
_FLAT_VOLUME = 1e-6  # a tetrahedron is flat below this fraction of the nodes' resolution, cubed

# How a triangle is cut. Its corners are 0, 1 and 2, and its side k has the midpoint 3 + k:
#
#         2
#       5   4
#     0   3   1
_CUT_AT_ALL_SIDES = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
_CUT_AT_SIDE_0 = [[0, 3, 2], [3, 1, 2]]
_CUT_AT_SIDES_1_AND_2 = [[0, 1, 4], [0, 4, 5], [5, 4, 2]]
_NO_MIDPOINT = -1


class OverBudgetError(Exception):
    """Refinement stopped, because it would need at least `nodes` nodes."""

    def __init__(self, nodes: float) -> None:
        self.nodes = nodes


def flat(
    low: Array, high: Array, edge: float, sizing: Sizing, budget: float
) -> tuple[Array, Array]:
    """Cover the box between the corners `low` and `high`, starting from cells of size `edge`."""
    _check_budget(np.prod((high - low) / edge + 1), budget)
    if len(low) != 2:
        return _intervals_or_tetrahedra(low, high, edge, sizing, budget)
    nodes, cells = _equilateral(low, high, edge)
    return _refine(nodes, cells, edge, sizing, budget, spherical=False)


def globe(finest: float, sizing: Sizing, budget: float) -> tuple[Array, Array]:
    """Cover the sphere from an icosahedron, divided so that some halving is just under `finest`."""

    def octaves_under_finest(divisions: int) -> float:
        return np.log2(finest * divisions / _ICOSAHEDRON_EDGE) % 1

    divisions = min(_DIVISIONS, key=octaves_under_finest)
    nodes, cells = _divided_icosahedron(divisions)
    return _refine(nodes, cells, _ICOSAHEDRON_EDGE / divisions, sizing, budget, spherical=True)


def _check_budget(nodes: float, budget: float) -> None:
    if nodes > budget:
        raise OverBudgetError(nodes)


def _equilateral(low: Array, high: Array, edge: float) -> tuple[Array, Array]:
    """Equilateral triangles over a rectangle, with a node at its centre."""
    step = edge * np.array([1, np.sqrt(3) / 2])
    # Odd rows lie half an edge to the right, so the rows need that much more length.
    half_size = (high - low) / 2 + [edge / 2, 0]
    last_column, last_row = np.ceil(half_size / step - _ROUNDING).astype(int)
    column, row = np.mgrid[-last_column : last_column + 1, -last_row : last_row + 1]
    steps_across = column + (row % 2) / 2
    nodes = (low + high) / 2 + step * np.column_stack([steps_across.ravel(), row.ravel()])

    # Four neighbours make a rhombus, which is cut along its short diagonal.
    number = np.arange(row.size).reshape(row.shape)
    south_west, south_east = number[:-1, :-1], number[1:, :-1]
    north_west, north_east = number[:-1, 1:], number[1:, 1:]
    leans_right = (row[:-1, :-1] % 2 == 0)[..., None]
    lower = np.where(
        leans_right,
        np.stack([south_west, south_east, north_west], axis=-1),
        np.stack([south_west, south_east, north_east], axis=-1),
    )
    upper = np.where(
        leans_right,
        np.stack([south_east, north_east, north_west], axis=-1),
        np.stack([south_west, north_east, north_west], axis=-1),
    )
    return nodes, np.concatenate([lower, upper]).reshape(-1, 3)


def _icosahedron_faces() -> Array:
    """The corners of the faces: (20, 3 corners, 3 coordinates)."""
    golden = (1 + np.sqrt(5)) / 2
    vertices = []
    for short, long in itertools.product((-1, 1), (-golden, golden)):
        vertices += [np.roll([0, short, long], turn) for turn in range(3)]
    return np.array(vertices)[ConvexHull(vertices).simplices]


def _divided_icosahedron(divisions: int) -> tuple[Array, Array]:
    """Triangles on the sphere, anticlockwise from outside, `divisions` to an icosahedron's edge."""
    weights = []
    for i in range(divisions + 1):
        weights += [(i, j, divisions - i - j) for j in range(divisions + 1 - i)]
    points = (np.array(weights) @ _icosahedron_faces()).reshape(-1, 3)
    # Faces repeat the points on their edges. Adding zero turns −0 into 0.
    _, distinct = np.unique(points.round(6) + 0.0, axis=0, return_index=True)
    nodes = sphere.onto(points[distinct])
    cells = ConvexHull(nodes).simplices.astype(np.int64)
    clockwise = np.linalg.det(nodes[cells]) < 0
    cells[clockwise] = cells[clockwise, ::-1]
    return nodes, cells


def _refine(
    nodes: Array, cells: Array, edge: float, sizing: Sizing, budget: float, *, spherical: bool
) -> tuple[Array, Array]:
    """Split triangles in four, level by level, and join the rest to their neighbours' midpoints."""

    def on_surface(points: Array) -> Array:
        return sphere.onto(points) if spherical else points

    unsplit = []  # of each level; they are joined last, as the budget may end the work before
    wanted = np.zeros(len(cells))  # at first a lower bound, which spares most cells the search
    while len(cells):
        unsure = np.flatnonzero(wanted < SPLIT_BELOW * edge)
        centres = on_surface(cell_centres(nodes, cells[unsure]))
        wanted[unsure] = sizing.wanted(centres, SPLIT_BELOW * edge)
        split = wanted < SPLIT_BELOW * edge
        _check_budget(len(nodes) + _NODES_PER_SPLIT * split.sum(), budget)

        # Each side of a split triangle gets a new node at its middle.
        node_count = len(nodes)
        keys = triangle_keys(cells[split], node_count)
        halved_keys, position = np.unique(keys, return_inverse=True)
        starts, ends = np.divmod(halved_keys, node_count)
        nodes = np.concatenate([nodes, on_surface((nodes[starts] + nodes[ends]) / 2)])

        unsplit.append((cells[~split], halved_keys, node_count))
        cells = _cut(cells[split], node_count + position.reshape(-1, 3), _CUT_AT_ALL_SIDES)
        edge = edge / 2
        wanted = np.repeat(wanted[split] - GRADE * _TO_PARENT * edge, len(_CUT_AT_ALL_SIDES))
    _check_budget(len(nodes), budget)

    finished = []
    for cells, halved_keys, node_count in unsplit:
        if len(halved_keys) == 0:
            finished.append(cells)
        else:
            hanging = _hanging_midpoints(triangle_keys(cells, node_count), halved_keys, node_count)
            finished += _join_to_midpoints(cells, hanging)
    return nodes, np.concatenate(finished)


def _hanging_midpoints(keys: Array, halved_keys: Array, first_midpoint: int) -> Array:
    """The node that a neighbour has put at the middle of each side, or else `_NO_MIDPOINT`.

    The new nodes are numbered from `first_midpoint`, in the order of the sorted `halved_keys`.
    """
    position = np.searchsorted(halved_keys, keys)
    is_halved = np.append(halved_keys, -1)[position] == keys  # a position may be past the end
    return np.where(is_halved, first_midpoint + position, _NO_MIDPOINT)


def _cut(cells: Array, midpoints: Array, pieces: list[list[int]]) -> Array:
    """Cut each triangle into `pieces`, which is one of the `_CUT_AT` tables."""
    return np.hstack([cells, midpoints])[:, np.ravel(pieces)].reshape(-1, 3)


def _join_to_midpoints(cells: Array, midpoints: Array) -> list[Array]:
    """Cut triangles at the midpoints that they have, so that no node hangs on a side."""
    has_midpoint = midpoints != _NO_MIDPOINT
    count = has_midpoint.sum(axis=1)
    triangles = [
        cells[count == 0],
        _cut(cells[count == 3], midpoints[count == 3], _CUT_AT_ALL_SIDES),
    ]
    partly = np.flatnonzero((count == 1) | (count == 2))
    has_midpoint, count = has_midpoint[partly], count[partly]
    for side in range(3):
        # Turn the triangles so that this side becomes side 0.
        turned_cells = np.roll(cells[partly], -side, axis=1)
        turned_midpoints = np.roll(midpoints[partly], -side, axis=1)
        only_here = (count == 1) & has_midpoint[:, side]
        all_but_here = (count == 2) & ~has_midpoint[:, side]
        triangles += [
            _cut(turned_cells[only_here], turned_midpoints[only_here], _CUT_AT_SIDE_0),
            _cut(turned_cells[all_but_here], turned_midpoints[all_but_here], _CUT_AT_SIDES_1_AND_2),
        ]
    return triangles


def _intervals_or_tetrahedra(
    low: Array, high: Array, edge: float, sizing: Sizing, budget: float
) -> tuple[Array, Array]:
    """Mesh a line or a volume, on the nodes of nested intervals or cubes."""
    counts = np.maximum(np.ceil((high - low) / edge - _ROUNDING), 1).astype(int)
    origin = (low + high - counts * edge) / 2
    points, resolution = _halve_cubes(origin, counts, edge, sizing, budget)
    nodes = origin + edge * points
    if len(low) == 1:
        return nodes, np.arange(len(nodes) - 1)[:, None] + [0, 1]
    cells = Delaunay(points).simplices
    # Where four nodes lie on one circle, as those of a square do, Delaunay may join them.
    solid = cell_volumes(points, cells) > _FLAT_VOLUME * resolution**3
    return without_unused(nodes, cells[solid])


def _halve_cubes(
    origin: Array, counts: Array, edge: float, sizing: Sizing, budget: float
) -> tuple[Array, float]:
    """Halve a block of `counts` cubes, or intervals, until each is small enough.

    Returns the sorted nodes and their resolution, which is half the smallest cube's size. Both are
    in units of `edge` from `origin`: binary fractions are exact, so shared corners compare equal.
    """
    dim = len(counts)
    unit_corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    nodes_per_cube = _NODES_PER_CUBE if dim == 3 else 1
    cubes = np.argwhere(np.ones(counts)).astype(float)  # each is given by its lowest corner
    size = 1.0
    points = []
    finished_count = 0
    while len(cubes):
        centres = origin + edge * (cubes + size / 2)
        split = np.isfinite(sizing.wanted(centres, edge * size * SPLIT_BELOW))
        finished = cubes[~split]
        points.append((finished[:, None] + size * unit_corners).reshape(-1, dim))
        if dim == 3:
            points.append(finished + size / 2)  # the centres make the lattice body-centred
        finished_count += len(finished)
        _check_budget((finished_count + 2**dim * split.sum()) * nodes_per_cube, budget)
        size /= 2
        cubes = (cubes[split, None] + size * unit_corners).reshape(-1, dim)
    return np.unique(np.concatenate(points), axis=0), size
