"""The mesh as a value."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.mesh import sphere

# The volume of a regular simplex with unit edges.
_REGULAR = {1: 1.0, 2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}


class Mesh:
    """Intervals, triangles or tetrahedra on which a field is piecewise linear.

    Parameters
    ----------
    nodes
        (n, d) positions in the data's units. For triangles on the sphere, Cartesian (n, 3) at any
        radius. Used with longitudes and latitudes, (n, 2) nodes are read as those.
    cells
        (m, d + 1) node numbers, counted from 0.
    closed
        Whether the mesh's edge is a real boundary, such as a coast. There is then no field beyond
        it, and predictions there are NaN.
    """

    def __init__(self, nodes: Any, cells: Any, *, closed: bool = False) -> None:
        self._closed = bool(closed)
        nodes, cells = np.array(nodes, dtype=float), np.array(cells)
        nodes = nodes[:, None] if nodes.ndim == 1 else nodes
        shapes = (nodes.shape[1:], cells.shape[1:])
        if shapes not in [((1,), (2,)), ((2,), (3,)), ((3,), (3,)), ((3,), (4,))] or not len(cells):
            raise ValueError(
                f"nodes {nodes.shape} and cells {cells.shape} are no mesh. Give nodes as (n, d) "
                "and cells as (m, d + 1), or (n, 3) and (m, 3) on the sphere."
            )
        if not np.isfinite(nodes).all():
            raise ValueError("The mesh's nodes hold NaN or infinity. Remove those nodes.")
        if (cells != np.rint(cells)).any() or cells.min() < 0 or cells.max() >= len(nodes):
            raise ValueError(f"cells must hold node numbers from 0 to {len(nodes) - 1}.")
        self._nodes, self._cells = nodes, np.ascontiguousarray(cells, dtype=np.int64)
        if self.geometry == "sphere":
            radius = np.linalg.norm(nodes, axis=1)
            if np.ptp(radius) > 1e-3 * radius.max():
                raise ValueError("Triangles with 3-D nodes must lie on a sphere about the origin.")
            if not np.allclose(radius, sphere.EARTH_RADIUS, rtol=1e-12):
                self._nodes = sphere.onto(nodes)
        self._nodes = np.ascontiguousarray(self._nodes)
        unused = np.flatnonzero(np.bincount(self._cells.ravel(), minlength=len(nodes)) == 0)
        if len(unused):
            raise ValueError(
                f"{len(unused)} node(s), first {unused[0]}, are in no cell. Drop them."
            )
        self._tessellation = Tessellation(self._nodes, self._cells)
        sides = self._nodes[self._cells[:, 1:]] - self._nodes[self._cells[:, :1]]
        flat = np.flatnonzero(self._tessellation.edges <= 1e-5 * np.abs(sides).max(axis=(1, 2)))
        if len(flat):
            raise ValueError(f"{len(flat)} cell(s), first {flat[0]}, have no size. Drop them.")

    @property
    def nodes(self) -> Array:
        """(n, d) positions, which on the sphere are Cartesian km."""
        return _frozen(self._nodes)

    @property
    def cells(self) -> Array:
        """(m, d + 1) node numbers."""
        return _frozen(self._cells)

    @property
    def closed(self) -> bool:
        """Whether the mesh's edge is a real boundary."""
        return self._closed

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self._cells.shape[1] - 1

    @property
    def geometry(self) -> str:
        """ "plane", which includes lines and volumes, or "sphere"."""
        return "plane" if self._nodes.shape[1] == self.dim else "sphere"

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the cells with matplotlib, a volume as seen from above, and return the axes."""
        from xspde.plotting.figures import plot_mesh

        nodes, spherical = self._nodes, self.geometry == "sphere"
        if spherical:
            nodes = sphere.to_lonlat(nodes)
            west = sphere.longitude_span(nodes[:, 0])[0]
            nodes[:, 0] = west + (nodes[:, 0] - west + 1e-9) % 360
        return plot_mesh(nodes, self._cells, spherical, ax)

    def __repr__(self) -> str:
        edges = self._tessellation.edges
        unit = " km" if self.geometry == "sphere" else ""
        return (
            f"<Mesh: {len(self._nodes):,} nodes, {len(self._cells):,} cells, "
            f"edges from {edges.min():.3g} to {edges.max():.3g}{unit}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Mesh, closed=self._closed), (self._nodes, self._cells)


class Tessellation:
    """The arrays behind a `Mesh`, and the measures of its m cells."""

    def __init__(self, nodes: Array, cells: Array) -> None:
        self.nodes, self.cells = nodes, cells
        dim = cells.shape[1] - 1
        self.volumes = volumes(nodes[cells[:, 1:]] - nodes[cells[:, :1]])
        # For each cell, the edge of the regular simplex of the same size.
        self.edges = (self.volumes / _REGULAR[dim]) ** (1 / dim)

    @cached_property
    def centres(self) -> KDTree:
        centres = sum(self.nodes[corner] for corner in self.cells.T) / self.cells.shape[1]
        return KDTree(centres, balanced_tree=False, compact_nodes=False)


def tessellation_of(mesh: Mesh) -> Tessellation:
    return mesh._tessellation


def volumes(sides: Array) -> Array:
    """The sizes of simplices, from the sides (m, d, D) that leave one corner."""
    dim = sides.shape[1]
    if dim == 1:
        return np.abs(sides[:, 0, 0])
    if sides.shape[2] == 2:
        return np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    normal = np.cross(sides[:, 0], sides[:, 1])
    if dim == 2:
        return np.linalg.norm(normal, axis=1) / 2
    return np.abs((normal * sides[:, 2]).sum(axis=1)) / 6


def without_unused(nodes: Array, cells: Array) -> tuple[Array, Array]:
    used = np.bincount(cells.ravel(), minlength=len(nodes)) > 0
    return nodes[used], (np.cumsum(used) - 1)[cells]


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
