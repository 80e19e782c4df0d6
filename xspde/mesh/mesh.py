"""The public mesh: a checked, read-only view of a `Tessellation`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from xspde.common import EARTH_RADIUS, Array
from xspde.common.messages import SPDEValueError
from xspde.common.types import Geometry
from xspde.mesh import sphere
from xspde.mesh.tessellation import Tessellation, cell_sides, is_used

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The shapes of one node and one cell: on a line, in the plane, on the sphere and in a volume.
_ROW_SHAPES = [((1,), (2,)), ((2,), (3,)), ((3,), (3,)), ((3,), (4,))]
_RADIUS_SPREAD = 1e-3  # how far, relatively, the radii of nodes on a sphere may differ
_FLAT = 1e-5  # a cell has no size if its edge is this small a fraction of its extent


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

    def __init__(self, nodes: ArrayLike, cells: ArrayLike, *, closed: bool = False) -> None:
        self._closed = bool(closed)
        self._tessellation = _checked_tessellation(np.array(nodes, dtype=float), np.array(cells))

    @property
    def nodes(self) -> Array:
        """The nodes' positions (n, d), which on the sphere are Cartesian km."""
        return _read_only(self._tessellation.nodes)

    @property
    def cells(self) -> Array:
        """The numbers (m, d + 1) of the nodes at each cell's corners."""
        return _read_only(self._tessellation.cells)

    @property
    def closed(self) -> bool:
        """Whether the mesh's edge is a real boundary."""
        return self._closed

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self._tessellation.dim

    @property
    def geometry(self) -> Geometry:
        """Either "plane", which includes lines and volumes, or "sphere"."""
        return "sphere" if self._tessellation.spherical else "plane"

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the cells with matplotlib, a volume as seen from above, and return the axes."""
        from xspde.plotting.figures import plot_mesh

        tessellation = self._tessellation
        nodes = tessellation.nodes
        if tessellation.spherical:
            nodes = _unbroken_lonlat(nodes)
        return plot_mesh(nodes, tessellation.cells, tessellation.spherical, ax)

    def __repr__(self) -> str:
        edges = self._tessellation.edges
        unit = " km" if self.geometry == "sphere" else ""
        return (
            f"<Mesh: {len(self.nodes):,} nodes, {len(self.cells):,} cells, "
            f"edges from {edges.min():.3g} to {edges.max():.3g}{unit}>"
        )

    def __reduce__(self) -> tuple[Callable[[Array, Array], "Mesh"], tuple[Array, Array]]:
        # The measures and the search tree are left out of a pickle, and computed again.
        tessellation = self._tessellation
        return partial(Mesh, closed=self._closed), (tessellation.nodes, tessellation.cells)


def tessellation_of(mesh: Mesh) -> Tessellation:
    """The arrays behind a mesh, for use inside the package."""
    return mesh._tessellation  # noqa: SLF001


def _checked_tessellation(nodes: Array, cells: Array) -> Tessellation:
    """The tessellation of a user's arrays. Raises `ValueError` if they make no mesh."""
    if nodes.ndim == 1:
        nodes = nodes[:, None]
    _check_arrays(nodes, cells)
    cells = np.ascontiguousarray(cells, dtype=np.int64)
    if nodes.shape[1] == 3 and cells.shape[1] == 3:
        nodes = _on_the_earth(nodes)
    nodes = np.ascontiguousarray(nodes)

    unused = np.flatnonzero(~is_used(nodes, cells))
    if len(unused):
        raise SPDEValueError(
            f"{len(unused)} node(s), first {unused[0]}, are in no cell.", "Drop them."
        )

    tessellation = Tessellation(nodes, cells)
    # NumPy reduces a short axis slowly, unless it comes first.
    extents = np.abs(cell_sides(nodes, cells).reshape(len(cells), -1).T, order="C").max(axis=0)
    if not np.isfinite(tessellation.edges).all():
        raise SPDEValueError(
            "The mesh's cells are too large to measure.",
            "Lower max_edge and extension, or give the nodes in a larger unit.",
        )
    flat = np.flatnonzero(tessellation.edges <= _FLAT * extents)
    if len(flat):
        raise SPDEValueError(f"{len(flat)} cell(s), first {flat[0]}, have no size.", "Drop them.")
    return tessellation


def _check_arrays(nodes: Array, cells: Array) -> None:
    """Refuse wrong shapes, nodes that are nowhere, and cells that name no node."""
    if (nodes.shape[1:], cells.shape[1:]) not in _ROW_SHAPES or len(cells) == 0:
        raise SPDEValueError(
            f"nodes {nodes.shape} and cells {cells.shape} are no mesh.",
            "Give nodes as (n, d) and cells as (m, d + 1), or (n, 3) and (m, 3) on the sphere.",
        )
    if not np.isfinite(nodes).all():
        raise SPDEValueError("The mesh's nodes hold NaN or infinity.", "Remove those nodes.")
    if (cells != np.rint(cells)).any() or cells.min() < 0 or cells.max() >= len(nodes):
        raise SPDEValueError(f"cells must hold node numbers from 0 to {len(nodes) - 1}.")


def _on_the_earth(nodes: Array) -> Array:
    """Nodes on any sphere about the origin, scaled to the Earth's radius."""
    radius = np.linalg.norm(nodes, axis=1)
    if np.ptp(radius) > _RADIUS_SPREAD * radius.max():
        raise SPDEValueError("Triangles with 3-D nodes must lie on a sphere about the origin.")
    if np.allclose(radius, EARTH_RADIUS, rtol=1e-12):
        return nodes  # to the last bit, so that a stored mesh comes back as it was
    return sphere.onto(nodes)


def _unbroken_lonlat(nodes: Array) -> Array:
    """Longitudes and latitudes (n, 2) that run on across the date line."""
    lon, lat = sphere.to_lonlat(nodes).T
    west, _ = sphere.longitude_span(lon)
    # The nudge keeps rounding from sending the westernmost node round to the east.
    return np.column_stack([west + (lon - west + 1e-9) % 360, lat])


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
