"""Polygons on their way from one georeference to another.

A side is straight in the coordinates in which it is given, so it gains corners until it keeps that
course. Between two systems, a polygon passes through longitudes and latitudes. There it is closed
round any pole that it holds, cut at the meridian where the target is cut, and clipped to the part
of the Earth that the target shows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
import shapely
from shapely import affinity

from xspde.common import MAX_LATITUDE, Array
from xspde.common.messages import SPDEValueError
from xspde.common.units import UnitMismatchError
from xspde.inputs.space import crs, ellipsoid
from xspde.inputs.space.crs import CRS
from xspde.inputs.space.ellipsoid import Ellipsoid
from xspde.inputs.space.georeference import Georeference, near, transform

if TYPE_CHECKING:
    import geopandas

ALL_ROUND = 359.0  # degrees of longitude

# A side may stray from its course by the lesser of these.
_STRAY_SHARE = 1e-6  # of its ring's size
_STRAY = {"degree": 1e-5, "m": 1.0}
_NOISE = 1e-3  # of those; a projection's inverse may be no better
_MOST_CORNERS, _GROWTH = 20_000, 4  # a ring may gain so many, and grow so many times
_SHORTEST = 1e-3  # degrees of arc; a shorter side is not halved
_FIRST_PIECES = 16  # of a ring's size, so that a side that bends both ways is seen to bend
_MOST_HALVINGS = 20
_TILE = 5.0  # degrees; a projection is tried on tiles of this size
_TORN = 0.3  # of a tile's size: by a tear, the middle of a side moves half of that
_SEAM = 1e-9  # degrees, by which a polygon stays on its own side of a projection's cut
_VAST = 360  # of the longest sides: a quarter of the way round the Earth
_PROBE = 1e-3  # of the longest side
_SLIT = 1e-9  # of a polygon's size


def georeference_of(
    table: "geopandas.GeoDataFrame | geopandas.GeoSeries", otherwise: Georeference
) -> Georeference:
    """What a table's coordinates mean. They are east first, even if it declares no CRS."""
    if table.crs is None:
        return replace(otherwise, order=(0, 1))
    system = crs.from_user(table.crs)
    declared = Georeference.of(system)
    if otherwise.crs is None:
        try:
            transform(np.zeros((0, 2)), declared, replace(otherwise, order=(0, 1)))
        except UnitMismatchError:
            raise SPDEValueError(
                f"The polygons are in {system.describe()}, and the data are in another kind of "
                "coordinates, whose CRS is not declared.",
                "Declare the CRS of the data, or give the polygons in the data's coordinates.",
            ) from None
    return declared


def transformed(shapes: Array, source: Georeference, target: Georeference) -> Array:
    """Valid polygons in another georeference, each the union of its parts. None stays None."""
    if source.crs is None or target.crs is None or source.shares_crs(target):
        moved = shapely.transform(shapes, partial(transform, source=source, target=target))
        if target.unit != "degree" or target.order != (0, 1):
            return _each(united, moved)
        return _each(partial(_in_degrees, middle=target.middle), moved)
    middle = target.middle if target.crs.geographic else target.crs.central_meridian
    degrees = Georeference(target.crs.geodetic, "degree", middle=middle)
    if target.crs.geographic:
        degrees = replace(degrees, crs=target.crs.in_unit("degree"))

    own = source
    if source.is_angular:
        # Parts that meet at the date line are joined first, and any cut lies far from the target.
        own = Georeference(source.crs, "degree")
        own = replace(own, middle=transform(np.array([[middle, 0]]), degrees, own)[0, 0].round())

    def moved_one(shape: shapely.Geometry) -> shapely.Geometry:
        shape = _by_rings(
            _on_earth(shape, own), partial(_ring_in_degrees, source=own, target=degrees)
        )
        if target.is_angular:
            east_first = Georeference(target.crs, "degree")
            move = partial(transform, source=east_first, target=target)
            return united(shapely.transform(shape, move))
        return _projected(shape, degrees, target)

    return _each(moved_one, transformed(shapes, source, own))


def union_in(
    table: "geopandas.GeoDataFrame | geopandas.GeoSeries", target: Georeference
) -> shapely.Geometry:
    """All a table's polygons as one, in another georeference."""
    shapes = np.array(list(table.geometry), dtype="object")
    return shapely.union_all(transformed(shapes, georeference_of(table, target), target))


def outline_in(table: "geopandas.GeoSeries", system: str, middle: float) -> shapely.Geometry:
    """`union_in` a CRS that is given as text. Longitudes are written about `middle`."""
    return union_in(table, Georeference.of(crs.from_user(system), middle))


def united(shape: shapely.Geometry) -> shapely.Geometry:
    """A valid polygon of all that any of a shape's parts covers."""
    if isinstance(shape, shapely.Polygon | shapely.MultiPolygon) and shape.is_valid:
        return shape
    return _by_rings(shape, _filled)


def areas(shapes: Array, system: Georeference, earth: Ellipsoid | None) -> Array:
    """The shapes' areas on an ellipsoid, or without one in their own coordinates."""
    if earth is None:
        return np.asarray(shapely.area(shapes))
    fine = shapely.segmentize(shapes, ellipsoid.longest_side(system))
    if ellipsoid.is_lonlat(system):
        flat = shapely.transform(fine, lambda xy: earth.equal_area(ellipsoid.lonlat(xy, system)))
        return np.asarray(shapely.area(flat))
    parts, shape_of_part = shapely.get_parts(fine, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    middles = ellipsoid.lonlat(shapely.bounds(rings).reshape(-1, 2, 2).mean(axis=1), system)
    corners = ellipsoid.lonlat(corners, system)
    fans = earth.triangles(middles[ring[1:]], corners[:-1], corners[1:])
    of_rings = np.abs(np.bincount(ring[1:], np.where(np.diff(ring) == 0, fans, 0), len(rings)))
    is_shell = np.diff(part_of_ring, prepend=-1) > 0
    signed = np.nan_to_num(np.where(is_shell, of_rings, -of_rings))
    found = np.bincount(shape_of_part[part_of_ring], signed, len(shapes)).astype(float)

    # Triangles cannot tell the inside of a ring that reaches the antipode of its middle.
    sides = np.ptp(shapely.bounds(shapes).reshape(-1, 2, 2), axis=1).max(axis=1, initial=0)
    is_vast = sides > _VAST * ellipsoid.longest_side(system)
    if is_vast.any() and system.crs is not None:
        degrees = Georeference.of(system.crs.geodetic)
        found[is_vast] = areas(transformed(shapes[is_vast], system, degrees), degrees, earth)
    return found


def _each(change: Callable[[shapely.Geometry], shapely.Geometry], shapes: Array) -> Array:
    return np.array([None if shape is None else change(shape) for shape in shapes], object)


def _polygons(shape: shapely.Geometry) -> list[shapely.Polygon]:
    if isinstance(shape, shapely.Polygon):
        return [] if shape.is_empty else [shape]
    return [polygon for part in getattr(shape, "geoms", []) for polygon in _polygons(part)]


def _union(shapes: list[shapely.Geometry]) -> shapely.Geometry:
    """The union, without the lines and points that clipping and mending leave."""
    parts = [polygon for shape in shapes for polygon in _polygons(shape)]
    return parts[0] if len(parts) == 1 else shapely.union_all(parts)


def _by_rings(
    shape: shapely.Geometry, inside: Callable[[Array], shapely.Geometry]
) -> shapely.Geometry:
    """A shape made anew from what `inside` makes of the corners (n, 2) of each ring."""
    parts = []
    for polygon in _polygons(shape):
        shell, *holes = (inside(shapely.get_coordinates(r)) for r in shapely.get_rings(polygon))
        parts.append(shell - _union(holes) if holes else shell)
    return _union(parts)


def _filled(corners: Array) -> shapely.Geometry:
    """All that a ring encloses, even where it crosses itself."""
    if len(corners) < 4:
        return shapely.Polygon()
    polygon = shapely.Polygon(corners)
    if polygon.is_valid:
        return polygon
    # The first drops what the ring goes round twice, and the second what it goes round backwards.
    return _union([shapely.make_valid(polygon), polygon.buffer(0)])


def _in_degrees(shape: shapely.Geometry, middle: float) -> shapely.Geometry:
    """A shape in longitudes and latitudes, mended and written about the meridian `middle`."""
    if not np.abs(shape.bounds[1::2]).max() <= MAX_LATITUDE:
        return united(shape)  # these are no degrees, which is for the caller to say

    def inside(corners: Array) -> shapely.Geometry:
        ring = _on_globe(corners) if _jumps_date_line(corners) else _filled(corners)
        return _folded(ring, middle)

    rings = shapely.get_rings(_polygons(shape) or None)
    if any(_jumps_date_line(shapely.get_coordinates(ring)) for ring in rings):
        return _by_rings(shape, inside)
    return _folded(united(shape), middle)


def _jumps_date_line(corners: Array) -> bool:
    """Whether a ring goes on from 179.9° to −179.9°, as it does after GeoPandas' `to_crs`.

    A band round the globe has such a side too, but the sides next to it do not lead on that way.
    """
    steps = np.diff(corners[:, 0])
    leads_on = (np.roll(steps, 1) * steps < 0) & (np.roll(steps, -1) * steps < 0)
    is_jump = (np.abs(steps) >= ALL_ROUND) & (np.abs(steps) < 360)
    return bool((is_jump & leads_on).any())


def _on_earth(shape: shapely.Geometry, system: Georeference) -> shapely.Geometry:
    """A shape without what lies beyond the rim of a projection's map."""
    if system.crs is None or not system.is_projected:
        return shape
    if not np.isnan(ellipsoid.lonlat(shapely.get_coordinates(shape), system)).any():
        return shape
    degrees = Georeference.of(system.crs.geodetic)
    return _union([shape & _projected(_globe(system.crs.central_meridian), degrees, system)])


def _ring_in_degrees(
    corners: Array, source: Georeference, target: Georeference
) -> shapely.Geometry:
    """What a ring encloses, in longitudes and latitudes.

    A ring parts the globe in two, and the inside is the part that stays on the same hand.
    """
    polygon = shapely.Polygon(corners)
    if polygon.exterior.is_ccw == _is_mirrored(polygon, source, target):
        corners = corners[::-1]
    course = _course(corners, source, target)  # with the inside on its left
    if not len(course):
        return shapely.Polygon()
    longitude = np.unwrap(course[:, 0], period=360)
    turns = round((longitude[-1] - longitude[0]) / 360)
    enclosed = _folded(_on_globe(course, 90 * np.sign(turns)), target.middle)
    if turns:
        return enclosed
    x, y = longitude - longitude[0], course[:, 1] - course[0, 1]
    anticlockwise = (x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2
    doubt = _STRAY["degree"] * np.hypot(np.diff(x), np.diff(y)).sum()
    # The outline of the whole globe is only a slit, which has no hand.
    is_vast = polygon.area > (_VAST * ellipsoid.longest_side(source)) ** 2
    is_outside = anticlockwise < (doubt if is_vast else -doubt)
    return _globe(target.middle) - enclosed if is_outside else enclosed


def _is_mirrored(polygon: shapely.Polygon, source: Georeference, target: Georeference) -> bool:
    """Whether the way to longitudes and latitudes turns left into right, as Krovak's does."""
    step = _PROBE * ellipsoid.longest_side(source)
    triangle = shapely.get_coordinates(polygon.representative_point()) + step * np.eye(3, 2, -1)
    return bool(Ellipsoid(1, 0).triangles(*transform(triangle, source, target)) < 0)


def _on_globe(corners: Array, pole: float = 0) -> shapely.Geometry:
    """The inside of a ring whose sides go the short way, round any `pole` or else the nearer."""
    longitude, latitude = np.unwrap(corners[:, 0], period=360), corners[:, 1]
    ring = np.column_stack([longitude, latitude])
    if abs(longitude[-1] - longitude[0]) < 180:
        return _filled(ring)
    pole = pole or np.copysign(90, latitude[np.abs(latitude).argmax()])
    # From the corner that is nearest to the pole, the way there crosses no side.
    start, turn = int((latitude * pole).argmax()), [360 * np.sign(longitude[-1] - longitude[0]), 0]
    ring = np.vstack([ring[start:-1], ring[: start + 1] + turn])
    # Laid side by side, the copies leave no slit where the ring was opened.
    copies = np.vstack([ring[:-1] + np.multiply(k, turn) for k in range(-2, 3)])
    band = _filled(np.vstack([copies, [[copies[-1, 0], pole], [copies[0, 0], pole]]]))
    return _union([band & _globe(0)])


def _globe(middle: float) -> shapely.Polygon:
    return shapely.box(middle - 180, -90, middle + 180, 90)


def _folded(shape: shapely.Geometry, middle: float) -> shapely.Geometry:
    """A shape in degrees, with all its longitudes within 180° of `middle`."""
    if shape.is_empty:
        return shape
    west, _, east, _ = shape.bounds
    turns = range(
        int(np.floor((west - middle) / 360 + 0.5)), int(np.ceil((east - middle) / 360 + 0.5))
    )
    if turns == range(1):
        return shape
    moved = (united(affinity.translate(shape, -360 * turn)) for turn in turns)
    return _union([part & _globe(middle) for part in moved])


def _projected(
    shape: shapely.Geometry, degrees: Georeference, target: Georeference
) -> shapely.Geometry:
    """A shape in the longitudes and latitudes of a projection's own datum, in that projection."""
    assert target.crs is not None
    shown = _union([shape & _shown_by(target.crs)])
    flat = _by_rings(shown, lambda corners: _filled(_course(corners, degrees, target)))
    if flat.is_empty or shown.bounds[2] - shown.bounds[0] < ALL_ROUND:
        return flat
    # Round a pole, the two sides of the cut meet again.
    slit = _SLIT * np.ptp(np.reshape(flat.bounds, (2, 2)), axis=0).max()
    return flat.buffer(slit, join_style="mitre").buffer(-slit, join_style="mitre")


@lru_cache(maxsize=8)
def _shown_by(projection: CRS) -> shapely.Geometry:
    """The longitudes and latitudes that a projection maps without a tear."""
    x = projection.central_meridian + np.arange(-180, 180 + _TILE / 4, _TILE / 2)
    x[[0, -1]] += [_SEAM, -_SEAM]
    y = np.arange(-90, 90 + _TILE / 4, _TILE / 2)
    nodes = np.stack(np.meshgrid(x, y), axis=-1)
    flat = projection.geodetic.transform(nodes.reshape(-1, 2), projection).reshape(nodes.shape)
    tiles = np.lib.stride_tricks.sliding_window_view(flat, (3, 3), axis=(0, 1))[::2, ::2]
    bends = np.maximum(
        *(np.abs(np.diff(tiles, 2, axis)).max(axis=(2, 3, 4)) / 2 for axis in (3, 4))
    )
    is_whole = bends < _TORN * np.ptp(tiles, axis=(3, 4)).max(axis=2)
    boxes = shapely.box(x[:-2:2], y[:-2:2, None], x[2::2], y[2::2, None])
    return shapely.coverage_union_all(boxes[is_whole])


def _course(corners: Array, source: Georeference, target: Georeference) -> Array:
    """A ring's corners in the target, with as many more as keep its sides on their course."""
    size = np.ptp(corners, axis=0).max()
    given = shapely.get_coordinates(shapely.LineString(corners).segmentize(size / _FIRST_PIECES))
    moved = transform(given, source, target)
    on_earth = ~np.isnan(moved).any(axis=1)
    if not on_earth.any():
        return moved[:0]
    unit = "degree" if target.is_angular else "m"
    most = _STRAY[unit] * crs.unit_factor(unit, target.unit)
    allowed = np.clip(_STRAY_SHARE * np.ptp(moved[on_earth], axis=0).max(), _NOISE * most, most)
    sides, limit = np.arange(len(given) - 1), _MOST_CORNERS + _GROWTH * len(given)
    for _ in range(_MOST_HALVINGS):
        middles = (given[sides] + given[sides + 1]) / 2
        images = transform(middles, source, target)
        ends = moved[np.array([sides, sides + 1])] - images
        if target.is_angular:
            ends[..., 0] = near(ends[..., 0], 0) * np.cos(np.radians(images[:, 1]))
        strays = np.linalg.norm(ends.mean(axis=0), axis=1) > allowed
        # Next to a pole, rounding can make every side seem to stray, however short it is.
        if source.unit == "degree" and not target.is_angular:
            east, north = (given[sides + 1] - given[sides]).T
            strays &= np.hypot(east * np.cos(np.radians(middles[:, 1])), north) > _SHORTEST
        if not strays.any() or len(given) > limit:
            break
        given = np.insert(given, sides[strays] + 1, middles[strays], axis=0)
        moved = np.insert(moved, sides[strays] + 1, images[strays], axis=0)
        halved = sides[strays] + np.arange(strays.sum())
        sides = np.column_stack([halved, halved + 1]).ravel()
    moved = moved[~np.isnan(moved).any(axis=1)]
    return np.vstack([moved, moved[:1]])
