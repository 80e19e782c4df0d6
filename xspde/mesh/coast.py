"""Meshes that end at a coast, so that correlation cannot pass through land."""

from typing import Any

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, Delaunay, KDTree

from xspde.common import Array
from xspde.mesh import sphere
from xspde.mesh.mesh import Mesh, tessellation_of, without_unused

_SPLITS = 40


def mask_polygon(x: Array, y: Array, water: Array, margin: float, spherical: bool) -> Any:
    """The union of a grid's water cells, given by their centres (all 2-D).

    The grid's edge is no coast, so its outer cells reach `margin` further.
    """
    if spherical:
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
    corners = np.stack([x, y], axis=-1)
    for axis in (0, 1):
        centres = np.moveaxis(corners, axis, 0)
        inner = (centres[1:] + centres[:-1]) / 2
        ends = []
        for last, before in ((centres[0], centres[1]), (centres[-1], centres[-2])):
            step = last - before
            ends.append(last + step * (0.5 + margin / np.linalg.norm(step, axis=1, keepdims=True)))
        corners = np.moveaxis(np.concatenate([ends[0][None], inner, ends[1][None]]), 0, axis)
    quads = np.stack(
        [corners[:-1, :-1], corners[1:, :-1], corners[1:, 1:], corners[:-1, 1:]], axis=2
    )
    polygon = shapely.union_all(shapely.make_valid(shapely.polygons(quads[water])))
    if spherical:
        middle = (x.min() + x.max()) / 2
        polygon = polygon.intersection(shapely.box(middle - 180, -90, middle + 180, 90))
    return polygon


def clip(lattice: Mesh, water: Any, sites: Array) -> Mesh:
    """The part of a mesh inside a polygon, with nodes along its rings.

    On the sphere, the polygon and `sites` are in longitude and latitude.
    """
    spherical = lattice.geometry == "sphere"
    middle = (water.bounds[0] + water.bounds[2]) / 2

    def flat(points: Array) -> Array:
        return _near(sphere.to_lonlat(points), middle) if spherical else points

    def lift(points: Array) -> Array:
        return sphere.to_cartesian(*points.T) if spherical else points

    def edge_at(points: Array) -> Array:
        return tessellation_of(lattice).edges[tessellation_of(lattice).centres.query(points)[1]]

    nodes = flat(tessellation_of(lattice).nodes)
    water = water.intersection(_window(nodes, spherical))
    unit = np.radians(sphere.EARTH_RADIUS) if spherical else 1.0
    water = _simplified(
        water,
        _near(sites, middle) if spherical else sites,
        tessellation_of(lattice).edges.min() / unit,
    )
    if water.area == 0:
        raise ValueError(
            "The boundary lies wholly apart from the locations. Check its coordinates."
        )
    shapely.prepare(water)
    segments = _segments(water)
    while True:
        ends = lift(segments.reshape(-1, 2)).reshape(len(segments), 2, -1)
        centres = lift(segments.mean(axis=1))
        # Through the middle, because a parallel round the globe ends where it begins.
        long = np.linalg.norm(ends - centres[:, None], axis=2).sum(axis=1) > 1.2 * edge_at(centres)
        if not long.any():
            break
        segments = _halve(segments, long)

    shore = KDTree(np.concatenate([ends.reshape(-1, ends.shape[2]), centres]))
    clear = shore.query(tessellation_of(lattice).nodes)[0] > 0.6 * edge_at(
        tessellation_of(lattice).nodes
    )
    inner = tessellation_of(lattice).nodes[clear & shapely.contains_xy(water, *nodes.T)]
    for _ in range(_SPLITS):
        ends = lift(segments.reshape(-1, 2))
        # Rounding joins the two sides of a polygon that is cut open at the date line.
        keys = np.rint((ends - ends[0]) / (1e-7 * tessellation_of(lattice).edges.min()))
        _, first, number = np.unique(keys + 0.0, axis=0, return_index=True, return_inverse=True)
        points, pairs = np.concatenate([ends[first], inner]), number.reshape(-1, 2)
        cells = _triangulate(points, spherical)
        missing = ~np.isin(_keys(pairs, len(points)), _keys(_sides(cells), len(points)))
        if not (missing := missing & (pairs[:, 0] != pairs[:, 1])).any():
            cells = cells[shapely.contains_xy(water, *flat(points[cells].mean(axis=1)).T)]
            return Mesh(*_unpinched(points, cells), closed=True)
        segments = _halve(segments, missing)
    raise ValueError("The boundary has spikes too sharp to mesh. Smooth it, as with buffer().")


def _near(lonlat: Array, middle: float) -> Array:
    return np.column_stack([middle + (lonlat[:, 0] - middle + 180) % 360 - 180, lonlat[:, 1]])


def _window(nodes: Array, spherical: bool) -> Any:
    """The lattice's extent, beyond which the polygon is of no use."""
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    if spherical and high[0] - low[0] > 300:
        return shapely.box(low[0] - 360, -90, high[0] + 360, 90)
    return shapely.box(*low, *high)


def _simplified(water: Any, sites: Array, edge: float) -> Any:
    """Without detail far finer than the mesh, unless that would strand a site."""
    parts = shapely.get_parts(shapely.get_parts(water))
    water = shapely.multipolygons(parts[shapely.area(parts) > 0])
    wet = sites[shapely.intersects_xy(water, *sites.T)]
    for tolerance in (edge / 8, edge / 40, edge / 200):
        simple = water.simplify(tolerance)
        if shapely.intersects_xy(simple, *wet.T).all():
            return simple
    return water


def _segments(water: Any) -> Array:
    """(n, 2 ends, 2 coordinates)."""
    points, ring = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(water)), return_index=True
    )
    return np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]


def _halve(segments: Array, which: Array) -> Array:
    start, middle, end = segments[which, 0], segments[which].mean(axis=1), segments[which, 1]
    return np.concatenate(
        [segments[~which], np.stack([start, middle], 1), np.stack([middle, end], 1)]
    )


def _triangulate(points: Array, spherical: bool) -> Array:
    """Delaunay triangles. Far guards keep straight shores off the hull, where they fold."""
    if spherical:
        corners = (
            np.vstack([np.eye(3), -np.eye(3)])
            @ np.linalg.qr(np.sin(np.arange(9.0) ** 2).reshape(3, 3)).Q
        )
        guards = sphere.onto(corners)
        guards = guards[KDTree(points).query(guards)[0] > 0.3 * sphere.EARTH_RADIUS]
        cells = ConvexHull(np.concatenate([points, guards])).simplices
    else:
        centred = points - points.mean(axis=0)
        guards = 3 * np.abs(centred).max() * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        cells = Delaunay(np.concatenate([centred, guards])).simplices
    return cells[cells.max(axis=1) < len(points)].astype(np.int64)


def _sides(cells: Array) -> Array:
    return np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1).reshape(-1, 2)


def _keys(pairs: Array, count: int) -> Array:
    return pairs.min(axis=1) * count + pairs.max(axis=1)


def _unpinched(nodes: Array, cells: Array) -> tuple[Array, Array]:
    """Give waters that touch at only a point a node each, as grid cells do across a diagonal."""
    nodes, cells = without_unused(nodes, cells)
    corners = _sides(np.arange(cells.size).reshape(-1, 3))
    pairs = cells.ravel()[corners]
    corners = np.take_along_axis(corners, np.argsort(pairs, axis=1), axis=1)
    keys = _keys(pairs, len(nodes))
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    a, b = corners[order[shared]].ravel(), corners[order[shared + 1]].ravel()
    graph = sparse.coo_array((np.ones(len(a)), (a, b)), shape=(cells.size, cells.size))
    fan = connected_components(graph, directed=False)[1]
    return nodes[cells.ravel()[np.unique(fan, return_index=True)[1]]], fan.reshape(-1, 3)
