"""Labelled values as what a map can show: dots, or evenly spaced pixels."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.plotting import style
from xspde.widgets.region import Bounds, Region, are_even, is_grid

# Along one axis of a grid. Cells of unequal widths need more pixels than there are cells.
_FEWEST_PIXELS_IF_UNEVEN = 400
_MOST_PIXELS = 600

# For values off a grid, each of which is painted as a disc.
_PIXELS_ALONG_LONGER_SIDE = 300
_SMALLEST_RADIUS = 2.0  # pixels
_COVERING_RADIUS = 0.75  # cells; a little over half a cell's diagonal, so that discs leave no gaps


@dataclass(frozen=True, eq=False)
class Dots:
    """Points of a map, each array of shape (n,). One whose value is NaN is left uncoloured.

    `sides` are 1 for an upper limit and −1 for a lower one, and `rings` mark the doubtful values.
    """

    east: Array
    north: Array
    values: Array
    sides: Array
    rings: Array

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Dots":
        """The dots of a table with `east`, `north`, and any of `value`, `side`, `is_outlier`."""
        lacking = {"value": np.nan, "side": 0, "is_outlier": False}
        rows = rows.assign(**{key: value for key, value in lacking.items() if key not in rows})
        east, north, values, sides = rows[["east", "north", "value", "side"]].to_numpy(float).T
        return cls(east, north, values, sides, rows.is_outlier.to_numpy(bool))

    def __len__(self) -> int:
        return len(self.east)

    def at(self, east: float, north: float) -> list[tuple[float, float]]:
        """The value and the side of each coloured dot at exactly this place."""
        there = (self.east == east) & (self.north == north) & np.isfinite(self.values)
        return list(zip(self.values[there].tolist(), self.sides[there].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Raster:
    """Evenly spaced pixels (rows, columns) that fill a box. The first row is the south."""

    values: Array
    box: Bounds

    def at(self, east: float, north: float) -> tuple[float, float, float]:
        """The value and the centre of the pixel that holds a place. Beyond the box it is NaN."""
        rows, columns = self.values.shape
        box = self.box
        width, height = (box.east - box.west) / columns, (box.north - box.south) / rows
        column = math.floor((east - box.west) / width)
        row = math.floor((north - box.south) / height)
        if not (0 <= row < rows and 0 <= column < columns):
            return np.nan, east, north
        centre = box.west + (column + 0.5) * width, box.south + (row + 0.5) * height
        return float(self.values[row, column]), *centre


def as_dots(region: Region, field: xr.DataArray, source: xr.Dataset) -> Dots:
    """A field's first replicate as dots. `source` holds its coordinates."""
    east, north, values = _known_points(region, field, source)
    return Dots.of(pd.DataFrame({"east": east, "north": north, "value": values}))


def as_raster(region: Region, field: xr.DataArray, source: xr.Dataset) -> Raster:
    """A field's first replicate as pixels. `source` holds its coordinates."""
    x, y = region.coordinates(source)
    if not is_grid(x, y):
        return _paint_discs(region, field, source)
    columns, x_edges = _nearest_cells(style.beside(x.values, region.x, region.spherical))
    rows, y_edges = _nearest_cells(y.values)
    values = _first_replicate(field, x, y).transpose(*y.dims, *x.dims).values
    return Raster(values[rows][:, columns], Bounds(*x_edges, *y_edges))


def pixel_positions(region: Region, points: Array, columns: int, rows: int) -> Array:
    """Points (n, 2) in pixels from the south-west corner of a raster that fills the box."""
    corner, opposite = np.column_stack([region.x.values, region.y.values])
    return (points - corner) / (opposite - corner) * (columns, rows)


def _first_replicate(field: xr.DataArray, x: xr.DataArray, y: xr.DataArray) -> xr.DataArray:
    location_dims = (*x.dims, *y.dims)
    return field.isel({dim: 0 for dim in field.dims if dim not in location_dims})


def _known_points(
    region: Region, field: xr.DataArray, source: xr.Dataset
) -> tuple[Array, Array, Array]:
    """The east, north and value, each (n,), of the locations at which all three are known."""
    x, y = region.coordinates(source)
    field = _first_replicate(field, x, y)
    flat = [array.transpose(*field.dims).values.ravel() for array in xr.broadcast(x, y, field)]
    table = np.array(flat, float)
    east, north, values = table[:, np.isfinite(table).all(axis=0)]
    return style.beside(east, region.x, region.spherical), north, values


def _nearest_cells(axis: Array) -> tuple[Array, tuple[float, float]]:
    """Lay even, rising pixels over an axis of any spacing and direction.

    Returns the index of each pixel's nearest cell, and the outer edges of the pixels.
    """
    order = np.argsort(axis)
    cells = axis[order].astype(float)
    steps = np.diff(cells) if len(cells) > 1 else np.ones(1)
    low = cells[0] - steps[0] / 2
    high = cells[-1] + steps[-1] / 2

    count = len(cells) if are_even(steps) else max(len(cells), _FEWEST_PIXELS_IF_UNEVEN)
    count = min(count, _MOST_PIXELS)
    pixel_centres = low + (np.arange(count) + 0.5) * (high - low) / count
    cell_borders = (cells[1:] + cells[:-1]) / 2
    return order[np.searchsorted(cell_borders, pixel_centres)], (low, high)


def _paint_discs(region: Region, field: xr.DataArray, source: xr.Dataset) -> Raster:
    """Give each pixel the value of the nearest point, or NaN if none is near."""
    east, north, values = _known_points(region, field, source)
    columns, rows = region.cell_counts(_PIXELS_ALONG_LONGER_SIDE)
    points = pixel_positions(region, np.column_stack([east, north]), columns, rows)

    radius = _SMALLEST_RADIUS
    is_curvilinear_grid = source[region.x.name].ndim > 1
    if is_curvilinear_grid:
        cell_width = np.sqrt(columns * rows / max(len(values), 1))
        radius = max(radius, _COVERING_RADIUS * cell_width)

    pixel_centres = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1) + 0.5
    _, nearest = KDTree(points).query(pixel_centres, distance_upper_bound=radius)
    # Where no point is near enough, KDTree gives the index just past the last.
    return Raster(np.append(values, np.nan)[nearest], region.box)
