"""The arrays behind a mesh, and the measures of its cells.

A mesh has n nodes in a space of D dimensions, and m cells that are simplices of d dimensions.
D equals d, except on the sphere, where triangles (d = 2) have Cartesian nodes (D = 3).
"""

import math
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array

# The volume of a regular simplex with unit edges, by its dimension.
_REGULAR_VOLUME = {1: 1.0, 2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}


class Tessellation:
    """A mesh as the package sees it. Kernels need writeable arrays, but nothing may change them."""

    def __init__(self, nodes: Array, cells: Array) -> None:
        self.nodes = nodes  # (n, D) positions
        self.cells = cells  # (m, d + 1) node numbers
        self.volumes = cell_volumes(nodes, cells)
        # (m,): for each cell, the edge of the regular simplex that has the same volume.
        self.edges = (self.volumes / _REGULAR_VOLUME[self.dim]) ** (1 / self.dim)

    @property
    def dim(self) -> int:
        """The dimension d of the cells."""
        return self.cells.shape[1] - 1

    @property
    def spherical(self) -> bool:
        """Whether the cells are triangles on the sphere."""
        return self.nodes.shape[1] != self.dim

    @cached_property
    def centres(self) -> KDTree:
        """A search tree of the cells' centres, whose `data` are the centres themselves (m, D)."""
        centres = cell_centres(self.nodes, self.cells)
        return KDTree(centres, balanced_tree=False, compact_nodes=False)

    def edges_near(self, points: Array) -> Array:
        """For each point, the edge of the cell whose centre is nearest."""
        _, nearest = self.centres.query(points)
        return self.edges[nearest]


def cell_centres(nodes: Array, cells: Array) -> Array:
    """The mean of each cell's corners: (m, D)."""
    return nodes.take(cells.T, axis=0).mean(axis=0)


def cell_sides(nodes: Array, cells: Array) -> Array:
    """The vectors from each cell's first corner to its other corners: (m, d, D)."""
    corners = nodes.take(cells, axis=0)
    return corners[:, 1:] - corners[:, :1]


def cell_volumes(nodes: Array, cells: Array) -> Array:
    """The lengths, areas or volumes of the cells: (m,)."""
    sides = cell_sides(nodes, cells)
    _, dim, space_dim = sides.shape
    if dim == 1:
        return np.abs(sides[:, 0, 0])
    if space_dim == 2:
        return np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    normal = np.cross(sides[:, 0], sides[:, 1])
    if dim == 2:
        return np.linalg.norm(normal, axis=1) / 2
    return np.abs((normal * sides[:, 2]).sum(axis=1)) / 6


def is_used(nodes: Array, cells: Array) -> Array:
    """Whether each node is a corner of some cell: (n,)."""
    return np.bincount(cells.ravel(), minlength=len(nodes)) > 0


def without_unused(nodes: Array, cells: Array) -> tuple[Array, Array]:
    """Drop the nodes that are in no cell, and renumber the cells' corners."""
    used = is_used(nodes, cells)
    new_number = np.cumsum(used) - 1
    return nodes[used], new_number[cells]


def triangle_sides(cells: Array) -> Array:
    """The two ends of each side of each triangle: (3m, 2)."""
    return np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1).reshape(-1, 2)


def side_keys(starts: Array, ends: Array, node_count: int) -> Array:
    """One integer for each side, whichever way it runs. Its `divmod` gives the two nodes."""
    return np.minimum(starts, ends) * node_count + np.maximum(starts, ends)


def triangle_keys(cells: Array, node_count: int) -> Array:
    """The keys (m, 3) of the triangles' sides. Side k runs from corner k to the next."""
    return side_keys(cells, cells[:, [1, 2, 0]], node_count)
