"""Meshes that end at a coast, so that correlation cannot pass through land.

The shore is cut into segments about as long as the lattice's edges. Their ends, and the lattice's
nodes that lie well inside the water, are joined into Delaunay triangles. A segment that is no side
of a triangle is halved, until the triangles follow the whole shore.

The polygon and its segments (s, 2 ends, 2) are in *coordinates*, which on the sphere are longitude
and latitude. Nodes are *points* (n, D), which on the sphere are Cartesian.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, Delaunay, KDTree

from xspde.common import EARTH_RADIUS, Array
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.mesh import sphere
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.mesh.tessellation import (
    Tessellation,
    cell_centres,
    side_keys,
    triangle_keys,
    triangle_sides,
    without_unused,
)

_LONGEST_SEGMENT = 1.2  # in edges of the lattice nearby
_SHORE_CLEARANCE = 0.6  # in edges; a node that is nearer to the shore would make slivers
_SAME_POINT = 1e-7  # in shortest edges; segments' ends that are this near are one node
_SIMPLIFY_DIVISORS = (8, 40, 200)  # detail below the shortest edge over these is dropped
_MAX_HALVINGS = 40  # at a sharp spike, the segments of its two sides can halve each other for ever
_GLOBAL_SPAN = 300  # degrees of longitude, past which a lattice is taken to circle the globe
_GUARD_CLEARANCE = 0.3 * EARTH_RADIUS  # a guard that is nearer to the mesh would disturb it


def mask_polygon(
    x: Array, y: Array, water: Array, margin: float, spherical: bool
) -> shapely.Geometry:
    """The union of a grid's water cells, given by their centres (all 2-D).

    The grid's edge is no coast, so its outer cells extend `margin` further.
    """
    if spherical:
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
    centres = np.stack([x, y], axis=-1)
    corners = _cell_bounds(_cell_bounds(centres, 0, margin), 1, margin)
    quadrilaterals = np.stack(
        [corners[:-1, :-1], corners[1:, :-1], corners[1:, 1:], corners[:-1, 1:]], axis=2
    )
    polygon = shapely.union_all(shapely.make_valid(shapely.polygons(quadrilaterals[water])))
    if spherical:
        # The margin must not overlap itself round the globe, or pass a pole.
        middle = (x.min() + x.max()) / 2
        polygon = polygon.intersection(shapely.box(middle - 180, -90, middle + 180, 90))
    return polygon


def _cell_bounds(centres: Array, axis: int, margin: float) -> Array:
    """From a grid's k centres along an axis to its k + 1 bounds. The last axis holds x and y."""

    def beyond(outermost: Array, neighbour: Array) -> Array:
        step = outermost - neighbour
        return outermost + step * (0.5 + margin / np.linalg.norm(step, axis=1, keepdims=True))

    rows = np.moveaxis(centres, axis, 0)
    first = beyond(rows[0], rows[1])
    between = (rows[1:] + rows[:-1]) / 2
    last = beyond(rows[-1], rows[-2])
    return np.moveaxis(np.concatenate([first[None], between, last[None]]), 0, axis)


@dataclass(frozen=True)
class Chart:
    """Converts between points and the polygon's coordinates. In the plane they are the same."""

    spherical: bool
    middle_longitude: float

    @classmethod
    def of(cls, water: shapely.Geometry, spherical: bool) -> "Chart":
        west, _, east, _ = water.bounds
        return cls(spherical, (west + east) / 2)

    @property
    def unit_length(self) -> float:
        """The length of one unit of the coordinates: on the sphere, the km in a degree."""
        return np.radians(EARTH_RADIUS) if self.spherical else 1.0

    def wrap(self, coordinates: Array) -> Array:
        """Coordinates (n, 2) with their longitudes moved to within 180° of the polygon's middle."""
        if not self.spherical:
            return coordinates
        lon, lat = coordinates.T
        middle = self.middle_longitude
        return np.column_stack([middle + (lon - middle + 180) % 360 - 180, lat])

    def coordinates(self, points: Array) -> Array:
        return self.wrap(sphere.to_lonlat(points)) if self.spherical else points

    def points(self, coordinates: Array) -> Array:
        return sphere.to_cartesian(*coordinates.T) if self.spherical else coordinates

    def ends(self, segments: Array) -> Array:
        """The segments' ends as points, each start followed by its end: (2s, D)."""
        return self.points(segments.reshape(-1, 2))

    def midpoints(self, segments: Array) -> Array:
        """The segments' middles as points: (s, D)."""
        return self.points(segments.mean(axis=1))


def clip(lattice: Mesh, water: shapely.Geometry, sites: Array, detail: float | None = None) -> Mesh:
    """The part of a mesh inside a polygon, with nodes along its rings.

    On the sphere, the polygon and `sites` are in longitude and latitude. The shore has the
    `detail` of edges that long, by default the lattice's shortest.
    """
    tessellation = tessellation_of(lattice)
    shortest_edge = tessellation.edges.min() if detail is None else detail
    chart = Chart.of(water, tessellation.spherical)
    node_coordinates = chart.coordinates(tessellation.nodes)

    water = water.intersection(_extent(node_coordinates, chart.spherical))
    water = _simplified(water, chart.wrap(sites), shortest_edge / chart.unit_length)
    if water.area == 0:
        raise SPDEValueError(
            "The boundary lies wholly apart from the locations.", "Check its coordinates."
        )
    shapely.prepare(water)

    shore = _shortened(_ring_segments(water), tessellation, chart)
    in_water = shapely.contains_xy(water, *node_coordinates.T)
    offshore_nodes = tessellation.nodes[in_water & _is_clear_of(shore, tessellation, chart)]
    nodes, cells = _triangulate_along(shore, offshore_nodes, chart, _SAME_POINT * shortest_edge)

    centres = chart.coordinates(cell_centres(nodes, cells))
    water_cells = cells[shapely.contains_xy(water, *centres.T)]
    return Mesh(*_unpinched(nodes, water_cells), closed=True)


def _extent(node_coordinates: Array, spherical: bool) -> shapely.Polygon:
    """The lattice's box, beyond which the polygon is of no use."""
    low, high = node_coordinates.min(axis=0), node_coordinates.max(axis=0)
    if spherical and high[0] - low[0] > _GLOBAL_SPAN:
        return shapely.box(low[0] - 360, -90, high[0] + 360, 90)
    return shapely.box(*low, *high)


def _simplified(water: shapely.Geometry, sites: Array, edge: float) -> shapely.Geometry:
    """The polygon without detail far finer than `edge`, unless that would strand a site."""
    # An intersection may be a collection that holds lines and points, beside multipolygons.
    pieces = shapely.get_parts(shapely.get_parts(water))
    water = shapely.multipolygons(pieces[shapely.area(pieces) > 0])
    wet_sites = sites[shapely.intersects_xy(water, *sites.T)]
    for divisor in _SIMPLIFY_DIVISORS:
        simpler = water.simplify(edge / divisor)
        if shapely.intersects_xy(simpler, *wet_sites.T).all():
            return simpler
    return water


def _ring_segments(water: shapely.Geometry) -> Array:
    """The straight segments of all the polygon's rings."""
    rings = shapely.get_rings(shapely.get_parts(water))
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    in_one_ring = ring[:-1] == ring[1:]
    return np.stack([vertices[:-1], vertices[1:]], axis=1)[in_one_ring]


def _halve(segments: Array, chosen: Array) -> Array:
    """Replace each chosen segment by its two halves."""
    start, end = segments[chosen, 0], segments[chosen, 1]
    middle = segments[chosen].mean(axis=1)
    first_halves = np.stack([start, middle], axis=1)
    second_halves = np.stack([middle, end], axis=1)
    return np.concatenate([segments[~chosen], first_halves, second_halves])


def _shortened(segments: Array, lattice: Tessellation, chart: Chart) -> Array:
    """Halve the segments until none is much longer than the lattice's edges near it."""
    while True:
        ends = chart.ends(segments).reshape(len(segments), 2, -1)
        midpoints = chart.midpoints(segments)
        # Measure through the middle, because a parallel round the globe ends where it begins.
        lengths = np.linalg.norm(ends - midpoints[:, None], axis=2).sum(axis=1)
        too_long = lengths > _LONGEST_SEGMENT * lattice.edges_near(midpoints)
        if not too_long.any():
            return segments
        segments = _halve(segments, too_long)


def _is_clear_of(shore: Array, lattice: Tessellation, chart: Chart) -> Array:
    """Whether each of the lattice's nodes is far enough from the shore's segments to be kept."""
    shore_points = np.concatenate([chart.ends(shore), chart.midpoints(shore)])
    distance, _ = KDTree(shore_points).query(lattice.nodes)
    return distance > _SHORE_CLEARANCE * lattice.edges_near(lattice.nodes)


def _triangulate_along(
    shore: Array, offshore_nodes: Array, chart: Chart, tolerance: float
) -> tuple[Array, Array]:
    """Nodes and triangles, over both water and land, whose sides follow the whole shore."""
    for _ in range(_MAX_HALVINGS):
        shore_nodes, shore_sides = _merge_ends(chart.ends(shore), tolerance)
        nodes = np.concatenate([shore_nodes, offshore_nodes])
        cells = _delaunay(nodes, chart.spherical)
        starts, ends = shore_sides.T
        is_side = np.isin(side_keys(starts, ends, len(nodes)), triangle_keys(cells, len(nodes)))
        missing = (starts != ends) & ~is_side
        if not missing.any():
            return nodes, cells
        shore = _halve(shore, missing)
    raise SPDEValueError(
        "The boundary has spikes too sharp to mesh.",
        Phrase("Smooth it", Code(", as with buffer()"), "."),
    )


def _merge_ends(ends: Array, tolerance: float) -> tuple[Array, Array]:
    """The distinct points among the segments' ends, and each segment's two of them (s, 2)."""
    # Rounding joins the two sides of a polygon that is cut open at the date line.
    # Adding zero turns −0 into 0.
    rounded = np.rint((ends - ends[0]) / tolerance) + 0.0
    _, distinct, number = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return ends[distinct], number.reshape(-1, 2)


def _delaunay(points: Array, spherical: bool) -> Array:
    """Delaunay triangles. Far guard points keep straight shores off the hull, where they fold."""
    if spherical:
        # On a sphere, the Delaunay triangles are the faces of the convex hull.
        cells = ConvexHull(np.concatenate([points, _guards_on_sphere(points)])).simplices
    else:
        centred = points - points.mean(axis=0)
        guards = 3 * np.abs(centred).max() * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        cells = Delaunay(np.concatenate([centred, guards])).simplices
    has_no_guard = cells.max(axis=1) < len(points)
    return cells[has_no_guard].astype(np.int64)


def _guards_on_sphere(points: Array) -> Array:
    """Those corners of an octahedron that are far from all the points."""
    # A fixed but arbitrary rotation keeps the corners out of line with any grid.
    rotation = np.linalg.qr(np.sin(np.arange(9.0) ** 2).reshape(3, 3)).Q
    guards = sphere.onto(np.vstack([np.eye(3), -np.eye(3)]) @ rotation)
    distance, _ = KDTree(points).query(guards)
    return guards[distance > _GUARD_CLEARANCE]


def _unpinched(nodes: Array, cells: Array) -> tuple[Array, Array]:
    """Give waters that touch at only a point a node each, as grid cells do across a diagonal.

    Round a node, the triangles that are joined by sides make a fan. Each fan gets its own node.
    """
    nodes, cells = without_unused(nodes, cells)
    fan_of_corner = _fans(cells, len(nodes))
    _, first_corner = np.unique(fan_of_corner, return_index=True)
    node_of_fan = cells.ravel()[first_corner]
    return nodes[node_of_fan], fan_of_corner.reshape(-1, 3)


def _fans(cells: Array, node_count: int) -> Array:
    """The number of the fan that each corner, or entry of `cells.ravel()`, belongs to: (3m,)."""
    side_corners = triangle_sides(np.arange(cells.size).reshape(-1, 3))
    side_nodes = cells.ravel()[side_corners]
    # With the lower node first, two triangles list the ends of a shared side in the same order.
    side_corners = np.take_along_axis(side_corners, np.argsort(side_nodes, axis=1), axis=1)

    # Sorting puts the two copies of a shared side next to each other.
    keys = triangle_keys(cells, node_count).ravel()
    order = np.argsort(keys)
    repeated = np.flatnonzero(np.diff(keys[order]) == 0)
    corners = side_corners[order[repeated]].ravel()
    facing_corners = side_corners[order[repeated + 1]].ravel()

    links = sparse.coo_array(
        (np.ones(len(corners)), (corners, facing_corners)), shape=(cells.size, cells.size)
    )
    _, fan_of_corner = connected_components(links, directed=False)
    return fan_of_corner
