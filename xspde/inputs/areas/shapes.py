"""A table's polygons: each distinct one once, checked, and with a point that stands for it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Code, Part, Phrase
from xspde.inputs.forms import tables
from xspde.inputs.space import polygons

_OVERLAP = 0.05  # of the smaller polygon; less is the rounding of a shared border
_CROSSED = 0.01  # the share by which mending may change an area, as it does where a knot is slight
_FINEST = 2e-4  # of the whole region


class Shapes(NamedTuple):
    numbers: xr.Variable  # of each row's shape, or −1 where it has none
    distinct: Array  # polygons, and any points among them

    def corners(self) -> Array:
        """(·, 2): the corners of the box round each."""
        return np.reshape(shapely.bounds(self.distinct), (-1, 2))


def take_polygons(ds: xr.Dataset) -> tuple[xr.Dataset, Shapes] | None:
    """The table with a point in the place of each polygon, and those polygons, if it has any."""
    name = tables.geometry_name(ds)
    if name is None:
        return None
    variable = ds.variables[name]
    shapes = np.array(variable.values, object).ravel()
    shapes[~shapely.is_geometry(shapes)] = None
    if not (shapely.get_dimensions(shapes) == 2).any():
        return None
    shapes = shapely.force_2d(shapes)
    # Sorted by their bytes, so that the order of the rows does not matter.
    numbers = pd.factorize(shapely.to_wkb(shapes), sort=True)[0]
    _, first = np.unique(numbers, return_index=True)
    distinct = shapes[first[numbers[first] >= 0]]
    middles = shapely.centroid(distinct)
    is_apart = shapely.get_num_geometries(distinct) > 1  # as across the date line
    middles[is_apart] = shapely.point_on_surface(distinct[is_apart])
    points = _and_none(middles)[numbers].reshape(variable.shape)
    system = tables.system_of(ds, name)
    points_only = ds.drop_vars([name]).assign({name: xr.Variable(variable.dims, points)})
    return tables.with_points_as_coordinates(points_only, system), Shapes(
        xr.Variable(variable.dims, numbers.reshape(variable.shape)),
        distinct,
    )


def _and_none(shapes: Array) -> Array:
    """Shapes among which the number −1 picks none."""
    return np.append(shapes, np.array(None))


def faults(shapes: Array) -> Iterator[tuple[Array, str, Part]]:
    """Which shapes cannot be used, what they are, and the way out. The last stands for no shape."""
    shapes = _and_none(shapes)
    is_empty, dimension = (
        shapely.is_missing(shapes) | shapely.is_empty(shapes),
        shapely.get_dimensions(shapes),
    )
    yield is_empty, "missing or empty", "Give them their polygons, or drop those rows."
    is_point = (dimension == 0) & (shapely.get_num_geometries(shapes) == 1)
    is_invalid = (dimension == 2) & ~shapely.is_valid(shapes)
    mended = np.zeros(len(shapes))
    mended[is_invalid] = [polygons.united(shape).area for shape in shapes[is_invalid]]
    # A ring that only touches itself, or parts that overlap, leave no doubt of what is inside.
    has_parts = shapely.get_num_geometries(shapes) > 1
    for k in np.flatnonzero(is_invalid & has_parts):
        is_invalid[k] = not shapely.is_valid(shapely.get_parts(shapes[k])).all()
    is_crossed = is_invalid & ~np.isclose(mended, shapely.area(shapes), _CROSSED, 0)
    yield (
        is_crossed,
        "invalid, because an outline crosses itself",
        Phrase("Redraw them", Code(", or mend them with table.make_valid()"), "."),
    )
    yield (
        ~is_point & ~(shapely.area(shapes) > 0),
        "without any area, as a line is",
        Phrase("Give them a width", Code(" with buffer()"), ", or drop those rows."),
    )


def overlapping(shapes: Array) -> Array:
    """Which of some valid polygons clearly overlap another."""
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    first, second = first[first != second], second[first != second]
    shared = shapely.area(shapely.intersection(shapes[first], shapes[second]))
    least = np.minimum(shapely.area(shapes[first]), shapely.area(shapes[second]))
    return np.isin(np.arange(len(shapes)), first[shared > _OVERLAP * least])


def outlines(shapes: Array) -> Array:
    """The corners (·, 2) of all the rings, as finely as a figure shows, with NaN after each."""
    size = np.ptp(np.reshape(shapely.total_bounds(shapes), (2, 2)), axis=0).max()
    rings = shapely.get_rings(shapely.get_parts(shapely.simplify(shapes, _FINEST * size)))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    return np.insert(corners, np.flatnonzero(np.diff(ring, append=-1)) + 1, np.nan, axis=0)


def enclosed(corners: Array) -> shapely.Geometry:
    """All that lies within some `outlines`."""
    is_end = np.isnan(corners[:, 0])
    rings = shapely.linearrings(corners[~is_end], indices=np.cumsum(is_end)[~is_end])
    whole = shapely.union_all(shapely.buffer(shapely.polygons(rings), 0))
    # Borders that were simplified one by one leave slivers between them.
    return whole.buffer(3 * _FINEST * np.ptp(corners[~is_end], axis=0).max(), join_style="mitre")
