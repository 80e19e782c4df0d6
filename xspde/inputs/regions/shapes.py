"""Regions as polygons, in the coordinates of the fit. A cell counts for the part that is inside."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse
from shapely import affinity

from xspde.common import Array, warn
from xspde.common.messages import Code, Phrase, SPDETypeError, SPDEValueError
from xspde.inputs.areas.cutting import within
from xspde.inputs.inputs import Inputs
from xspde.inputs.regions.base import Regions
from xspde.inputs.regions.cells import cells_of
from xspde.inputs.space import grids, polygons
from xspde.inputs.space.cells import earth_of
from xspde.inputs.space.georeference import Georeference
from xspde.inputs.targets.finding import Target

if TYPE_CHECKING:
    import geopandas

Shapes: TypeAlias = (
    "shapely.Geometry | Sequence[shapely.Geometry] | Mapping[str, shapely.Geometry]"
    " | geopandas.GeoDataFrame | geopandas.GeoSeries"
)

# Without a grid, each region gets a lattice of its own with about so many cells.
_LEAST_CELLS, _MOST_CELLS = 400, 100_000
_CELLS_PER_SITE = 16
_SHARED_CELLS = 10_000  # among all the regions, for one replicate
_PIECES = 8  # of a side of a cell, where that is curved
_MOST_IN_BOX = 20  # times the cells, in the bounding box of a thin region


class Polygons(Regions):
    def __init__(self, given: Shapes, inputs: Inputs, argument: str = "regions") -> None:
        self._inputs = inputs
        self._where = inputs.where
        self._system = self._where.georeference
        self.labels, shapes, own = _listed(given, self._system, argument)
        if self._where.dim != 2:
            raise SPDEValueError(
                "Polygons need two dimensions.", f"Give {argument} in another form."
            )
        self._shapes = polygons.transformed(shapes, own, self._system)
        for label, area in zip(self.labels, shapely.area(self._shapes), strict=True):
            if not area > 0:
                raise SPDEValueError(
                    f"The region {label!r} has no area in the coordinates of the fit.",
                    "Give polygons, check their CRS, or drop it.",
                )
        if self._where.spherical and np.abs(shapely.bounds(self._shapes)[:, 1::2]).max() > 90.001:
            raise SPDEValueError(
                "The polygons reach beyond latitude 90°, so they are not in degrees as the fit is.",
                Phrase("Give them ", Code("as a GeoDataFrame that has "), "a CRS."),
            )
        if own.unit == "degree":
            _warn_of_long_sides(self.labels, shapes)
        self._lattices: tuple[xr.Dataset, sparse.csr_array] | None = None

    @property
    def corners(self) -> Array:
        """(2, 2): the lowest and the highest of each coordinate."""
        return np.reshape(shapely.total_bounds(self._shapes), (2, 2))

    def _areas(self, shapes: Array) -> Array:
        return polygons.areas(shapes, self._system, earth_of(self._where))

    def whole_areas(self, weights: sparse.csr_array) -> Array:
        return self._areas(self._shapes)

    def hold(self, raw: Array) -> Array:
        """Whether each position (n, 2) lies in any of the polygons."""
        turned = _turned(shapely.union_all(self._shapes), self._system)
        return np.asarray(
            np.any([shapely.intersects_xy(shape, *raw.T) for shape in turned], axis=0)
        )

    def default_target(self) -> xr.Dataset:
        inputs = self._inputs
        sites = np.concatenate([s.where.raw[s.site_locations] for s in inputs.supports])
        shared = _SHARED_CELLS / len(self._shapes) / np.sqrt(inputs.replicates.count)
        by_region = []
        for shape in self._shapes:
            copies = _turned(shape, self._system)
            inside = sum(shapely.contains_xy(copy, *sites.T).sum() for copy in copies)
            count = np.clip(max(_CELLS_PER_SITE * inside, shared), _LEAST_CELLS, _MOST_CELLS)
            pieces = np.concatenate(list(self._lattice(shape, count)))
            by_region.append(pieces[shapely.area(pieces) > 0])
        pieces = np.concatenate(by_region)
        region = np.repeat(np.arange(len(by_region)), list(map(len, by_region)))
        weights = sparse.csr_array((self._areas(pieces), (region, np.arange(len(pieces)))))
        centres = shapely.get_coordinates(shapely.centroid(pieces))
        self._lattices = grids.make_table(inputs.dataset, self._where, centres), weights
        return self._lattices[0]

    def _lattice(self, shape: shapely.Geometry, count: float) -> Iterator[Array]:
        """The pieces into which about so many cells cut each part of a shape."""
        parts = shapely.get_parts(shapely.get_parts(shape))
        for part in parts[shapely.area(parts) > 0]:
            low, high = np.reshape(part.bounds, (2, 2))
            area = max(shape.area, np.prod(high - low) / _MOST_IN_BOX) / count
            width = np.cos(np.radians(low[1] + high[1]) / 2) if self._where.spherical else 1
            steps = np.sqrt(area * np.array([1 / width, width]))
            counts = np.ceil((high - low) / steps).astype(int)
            x, y = (np.linspace(low[k], high[k], counts[k] + 1) for k in range(2))
            yield within(part, shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel())

    def weights(self, at: xr.Dataset, target: Target) -> sparse.csr_array:
        if self._lattices is not None and at is self._lattices[0]:
            return self._lattices[1]
        cells, earth = cells_of(self._inputs, at, target), earth_of(self._where)
        rings, system = cells.rings(), cells.system
        low, high = rings.min(axis=1), rings.max(axis=1)
        regions, columns, parts = [], [], []
        # The cells have their exact shapes in their own coordinates, so the regions go there.
        for number, whole in enumerate(polygons.transformed(self._shapes, self._system, system)):
            for shape in _turned(whole, system):
                west_south, east_north = np.reshape(shape.bounds, (2, 2))
                near = np.flatnonzero(((high > west_south) & (low < east_north)).all(axis=1))
                outlines = shapely.make_valid(shapely.polygons(cells.rings(near, _PIECES)))
                pieces = within(shape, outlines)
                shares = (~shapely.is_missing(pieces)).astype(float)
                cut = (shares > 0) & ~shapely.contains(shape, outlines)
                part, cell = (polygons.areas(own[cut], system, earth) for own in (pieces, outlines))
                shares[cut] = np.nan_to_num(part) / np.where(cell > 0, cell, np.inf)
                near, shares = near[shares > 0], shares[shares > 0]
                regions.append(np.full(len(near), number))
                columns.append(near)
                parts.append(shares * cells.areas(near))
        index = np.concatenate(regions), np.concatenate(columns)
        weights = sparse.csr_array((np.concatenate(parts), index), (len(self._shapes), len(low)))
        weights.eliminate_zeros()
        return weights


def _turned(shape: shapely.Geometry, system: Georeference) -> list[shapely.Geometry]:
    """Copies of a shape in each convention of longitude."""
    if system.unit != "degree":
        return [shape]
    east = np.eye(2)[system.order[0]]
    return [affinity.translate(shape, *(turn * east)) for turn in (-360, 0, 360)]


def _warn_of_long_sides(labels: pd.Index, shapes: Array) -> None:
    """Warn of a side such as from 160° to −150°, which was likely meant to cross the date line."""
    for label, shape in zip(labels, shapes, strict=True):
        for ring in shapely.get_rings(shapely.get_parts(shape)):
            steps = np.abs(np.diff(shapely.get_coordinates(ring)[:, 0]))
            long = steps[(steps > 180) & (steps < polygons.ALL_ROUND)]
            if len(long):
                warn(
                    f"A side of the polygon {label!r} runs the long way round, over "
                    f"{long[0]:.0f}° of longitude.",
                    "To cross the date line, write 210 for -150.",
                    Phrase(
                        "If the long way is meant, add corners", Code(" with segmentize(90)"), "."
                    ),
                )
                break


def _listed(
    given: Shapes, system: Georeference, argument: str
) -> tuple[pd.Index, Array, Georeference]:
    """The labels, the shapes and their georeference, which is `system` unless they have one."""
    if isinstance(given, Mapping):
        labels, shapes = pd.Index(list(given)), list(given.values())
    elif isinstance(given, pd.DataFrame | pd.Series) and hasattr(given, "to_crs"):
        labels, shapes = given.index, list(given.geometry)
        system = polygons.georeference_of(given, system)
    else:
        shapes = list(given) if isinstance(given, Sequence | np.ndarray | pd.Series) else [given]
        labels = given.index if isinstance(given, pd.Series) else pd.RangeIndex(len(shapes))
    wrong = [s for s in shapes if not isinstance(s, shapely.Geometry | None)] if shapes else [given]
    if wrong:
        raise SPDETypeError(
            f"{argument} must be a shapely polygon, a list or mapping of such, or a GeoDataFrame. "
            f"Got a {type(wrong[0]).__name__}."
        )
    return labels.to_flat_index(), np.array(shapes, object), system
