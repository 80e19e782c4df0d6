"""An outline of the study area, which masks the maps and may be a coast."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr

from xspde.common import Array, collected_warnings
from xspde.inputs.space import polygons
from xspde.widgets.data import files
from xspde.widgets.data.columns import find_axes
from xspde.widgets.data.copies import SavedCopy, name_in_notebook
from xspde.widgets.data.sources import ReadOptions, from_file, require
from xspde.widgets.region import Bounds, Region
from xspde.widgets.script import GEOPANDAS, SHAPELY, Script


class Boundary(NamedTuple):
    """A study area: the `value` of the script's `boundary`, and its polygons as `shape`.

    A grid's mask has no shape. It can be a coast, which blanks the maps beyond it in any case.
    """

    value: object
    shape: shapely.Geometry | None
    script: Script

    @property
    def box(self) -> Bounds | None:
        if self.shape is None:
            return None
        west, south, east, north = self.shape.bounds
        return Bounds(west, east, south, north)

    @property
    def outline(self) -> Array | None:
        """The points (n, 2) of the shape's rings, with a row of NaN after each ring."""
        if self.shape is None:
            return None
        rings = shapely.get_rings(shapely.get_parts(self.shape))
        gap = np.full((1, 2), np.nan)
        return np.concatenate([np.vstack([shapely.get_coordinates(ring), gap]) for ring in rings])


class GivenBoundary:
    """The argument `boundary` of the widget."""

    def __init__(self, value: object) -> None:
        self._value = value
        self.title = name_in_notebook(value) or "your boundary"
        self._copy = SavedCopy(value, self.title)

    def read(self, region: Region) -> Boundary:
        value = self._value
        if isinstance(value, str):
            return Boundary(region.ds[value], None, Script().then(f"boundary = ds[{value!r}]"))
        is_polygon = isinstance(value, shapely.Polygon | shapely.MultiPolygon)
        return Boundary(value, value if is_polygon else None, self._copy.script("boundary"))


class BoundaryFile:
    """A GIS file of polygons, or a table of one outline's corners."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.title = path.name

    def read(self, region: Region) -> Boundary:
        is_layer = self._path.suffix.lower() in (*files.LAYERS, ".zip")
        boundary = self._polygons(region) if is_layer else self._corners(region)
        shape = boundary.shape
        if not isinstance(shape, shapely.Polygon | shapely.MultiPolygon) or shape.area == 0:
            raise ValueError(f"{self.title} has no polygons. A boundary must enclose an area.")
        x, y = xr.broadcast(*region.coordinates(region.ds))
        if not shapely.intersects_xy(shape, x.values, y.values).any():
            west, south, east, north = shape.bounds
            raise ValueError(
                f"No site lies inside {self.title}, which runs from {region.describe(west, south)} "
                f"to {region.describe(east, north)}. Check the data's coordinates, their system "
                "and their unit."
            )
        return boundary

    def _polygons(self, region: Region) -> Boundary:
        require("geopandas", "Reading a file of polygons")
        import geopandas
        from pyogrio.errors import DataSourceError

        path = self._path.as_posix()
        try:
            areas = geopandas.read_file(path)
        except DataSourceError:
            raise ValueError(
                f"{self.title} cannot be read. A shapefile needs all its parts: upload them "
                "together, or as a zip."
            ) from None
        shape, code = areas.make_valid().union_all(), "areas.make_valid().union_all()"
        script = Script().then(f"areas = geopandas.read_file({path!r})", needs=[GEOPANDAS])
        if region.crs is None or areas.crs is None:
            return Boundary(shape, shape, script.then(f"boundary = {code}"))
        # The fit moves the polygons by itself, and the outline shows where it puts them.
        layer = geopandas.GeoSeries([shape], crs=areas.crs)
        middle = float(region.centre[0]) if region.spherical else 0.0
        script = script.then(f"boundary = geopandas.GeoSeries([{code}], crs=areas.crs)")
        return Boundary(layer, polygons.outline_in(layer, region.crs, middle), script)

    def _corners(self, region: Region) -> Boundary:
        with collected_warnings():  # they would be about the table's other columns
            corners, script = from_file(self._path).read(ReadOptions(), "corners")
        east, north = region.names
        if not {east, north} <= set(corners.variables):
            east, north, _ = find_axes(corners, {})
        points = np.column_stack([corners[east], corners[north]])
        shape = shapely.Polygon(points) if len(points) > 2 and np.isfinite(points).all() else None
        pairs = f"zip(corners[{east!r}].values, corners[{north!r}].values)"
        if shape is not None and not shape.is_valid:
            raise ValueError(
                f"The outline in {self.title} crosses itself. List one ring's corners in their "
                "order, or give a GeoJSON file, a GeoPackage or a shapefile."
            )
        script = script.then(f"boundary = shapely.Polygon({pairs})", needs=[SHAPELY])
        return Boundary(shape, shape, script)
