"""One covariate on its own grid. A location has the value of the cell that it lies in."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from xarray.core import indexing

from xspde.common import Array, units
from xspde.common.indexing import distinct, sample
from xspde.common.messages import Code, Phrase, SPDEValueError, message_of
from xspde.inputs.decoding import labels, numbers, times
from xspde.inputs.pieces import corner
from xspde.inputs.rasters.cells import BY_CELL, read_cells
from xspde.inputs.space import locations
from xspde.inputs.space.georeference import Georeference, near, transform
from xspde.inputs.space.locations import Locations

_REACH = 0.75  # of their spacing: how far scattered cells reach, which covers a square's corners
_SPACING_SAMPLE = 2000
_KEPT_ATTRS = (*numbers.DESCRIPTIVE_ATTRS, *labels.LABEL_ATTRS)


def locate(ds: xr.Dataset, name: str, coords: Sequence[str] = ()) -> Locations:
    """Its locations: in the `coords` if it has those, and else in any that are recognised."""
    try:
        return locations.find(ds, coords if coords and set(coords) <= set(ds.variables) else None)
    except ValueError as error:
        raise SPDEValueError(
            f"The covariate {name!r} has no coordinates that are understood.",
            message_of(error),
            "For columns of the data, give only their names.",
            names=[name],
        ) from error


@dataclass(frozen=True, eq=False)
class Raster:
    name: str
    dataset: xr.Dataset  # with that one variable, which may be lazy
    coords: tuple[str, ...]
    outranks: bool = False  # whether the data had another column of its name, as tables may too

    @cached_property
    def corner(self) -> Locations:
        """Its first few cells, which say what all its coordinates mean."""
        return locate(corner(self.dataset), self.name, self.coords)

    @property
    def array(self) -> xr.DataArray:
        return self.dataset[self.name]

    @property
    def labels(self) -> list[Hashable]:
        """Its dimensions besides those of space, such as a time."""
        return [dim for dim in self.array.dims if dim not in self.corner.dims]

    def cell_size(self, where: Locations, *, flat: bool = False) -> float:
        """About the distance between its cells, in the system of some other locations.

        With `flat`, that is in their coordinates, even if those are degrees.
        """
        moved = self.corner.in_system_of(where)
        points = moved.raw[moved.valid] if flat else moved.points
        return _spacing(KDTree(points)) if len(points) > 1 else np.inf

    def reach(self, where: Locations) -> float:
        """The share of some locations that lie within its extent."""
        if not self.is_rectilinear:
            return 1.0  # scattered cells have no extent
        positions = where.raw[sample(len(where.raw), _SPACING_SAMPLE)]
        return float(self.holds(positions, where.georeference).mean())

    def holds(self, positions: Array, system: Georeference) -> Array:
        """Whether each position lies in one of its cells."""
        cells = self._cells(self._in_own_system(positions, system))
        return np.asarray(np.all([own >= 0 for own in cells.values()], axis=0))

    def system_beside(self, where: Locations) -> Georeference:
        """What its coordinates mean. Without a CRS or a unit, it has those of some locations."""
        self._in_own_system(where.raw[:0], where.georeference)  # which refuses what cannot be
        own, theirs = self.corner.georeference, where.georeference
        middle = theirs.middle if own.is_angular and theirs.is_angular else own.middle
        return replace(own, crs=own.crs or theirs.crs, unit=own.unit or theirs.unit, middle=middle)

    def of_areas(self, ds: xr.Dataset, means: xr.Variable, areas: xr.Variable) -> xr.DataArray:
        """Its `means` (areas, …) at locations that have these `areas`, and at their times."""
        shared = {dim: self._positions(dim, ds[dim]) for dim in self.labels if dim in ds.variables}
        own = {dim: self.array[dim].variable for dim in self.labels if dim not in shared}
        values = means.isel({means.dims[0]: areas, **shared})
        return xr.DataArray(values.where(areas >= 0, np.nan if means.dtype == float else ""), own)

    def at(self, ds: xr.Dataset, where: Locations, *, lazily: bool) -> xr.DataArray:
        """Its values at the locations of `ds`, and at any times that those have."""
        if self._shares_grid(ds, where):
            return self.array if lazily else xr.DataArray(self.decoded(self.array.variable))
        shared = {dim: self._positions(dim, ds[dim]) for dim in self.labels if dim in ds.variables}
        own = {dim: self.array[dim].variable for dim in self.labels if dim not in shared}
        positions = where.raw.reshape(*where.shape, where.dim)
        if lazily and len(where.dims) > 1 and not self.labels:
            example = self.read(where.raw[:1], where.georeference, {})
            if example.dtype == float:
                lazy = indexing.LazilyIndexedArray(_Regridded(self, positions, where.georeference))
                array = xr.DataArray(xr.Variable(where.dims, lazy, example.attrs))
                array.encoding[BY_CELL] = True
                return array

        # Each combination of a location and a label of `ds` is read once.
        number = xr.Variable(where.dims, np.arange(len(where.raw)).reshape(where.shape))
        sizes = {k: n for own in (number, *shared.values()) for k, n in own.sizes.items()}
        index = {dim: own.set_dims(sizes).values.ravel() for dim, own in shared.items()}
        read = self.read(
            where.raw[number.set_dims(sizes).values.ravel()], where.georeference, index
        )
        values = read.values.reshape(*sizes.values(), *read.shape[1:])
        return xr.DataArray(xr.Variable((*sizes, *read.dims[1:]), values, read.attrs), own)

    def _positions(self, dim: Hashable, asked: xr.DataArray) -> xr.Variable:
        """Where some labels lie along one of its dimensions, and −1 for a missing one."""
        codes, wanted = times.label_index(asked, zoned=True).factorize()
        known = times.label_index(self.array[dim], zoned=True)
        found = times.positions(known, wanted, scalar=asked.ndim == 0)
        if (found < 0).any():
            raise SPDEValueError(
                f"The covariate {self.name!r} has no layer for the {dim} {wanted[found < 0][0]}. "
                f"It has {len(known):,}, from {known[0]} to {known[-1]}.",
                f"Give it the same labels in {dim!r}.",
                names=[self.name, dim],
            )
        return xr.Variable(asked.dims, np.append(found, -1)[codes].reshape(asked.shape))

    def read(
        self, positions: Array, system: Georeference, index: dict[Hashable, Array]
    ) -> xr.Variable:
        """Its values (positions, …), which are missing where it does not reach."""
        index = index | self._cells(self._in_own_system(positions, system))
        inside = np.all([own >= 0 for own in index.values()], axis=0)
        try:
            cells = read_cells(self.array.variable, {k: own[inside] for k, own in index.items()})
        except OSError as error:
            raise SPDEValueError(
                f"The covariate {self.name!r} cannot be read: {error.__cause__ or error}",
                "Its file may be damaged or gone. Replace it, or leave it out.",
                names=[self.name],
            ) from error
        found = self.decoded(cells)
        missing = np.nan if found.dtype == float else ""
        values = np.full((len(inside), *found.shape[1:]), missing, found.dtype)
        values[inside] = found.values
        return xr.Variable(found.dims, values, found.attrs)

    def decoded(self, cells: xr.Variable) -> xr.Variable:
        """Some of its cells as floats or as text."""
        array = xr.DataArray(cells, name=self.name)
        array.encoding = cells.encoding
        if numbers.is_numeric(array):
            values = numbers.decode(array, "The covariate").values
        else:
            values = labels.labels(array)
        attrs = {key: array.attrs[key] for key in _KEPT_ATTRS if key in array.attrs}
        return xr.Variable(cells.dims, values, attrs)

    def _in_own_system(self, positions: Array, system: Georeference) -> Array:
        own = self.corner
        if positions.shape[1] < own.dim:
            raise SPDEValueError(
                f"The covariate {self.name!r} lies on {list(own.names)}, which is more coordinates "
                "than the locations have.",
                "Select one level of it.",
                names=[self.name],
            )
        # The sites of a volume share the surface's value.
        ordered = positions[:, list(system.order[: own.dim])]
        try:
            return transform(
                ordered, replace(system, order=tuple(range(own.dim))), own.georeference
            )
        except units.UnitMismatchError:
            raise SPDEValueError(
                f"The covariate {self.name!r} has coordinates in "
                f"{own.raw_unit or 'no known unit'}, the locations have them in "
                f"{system.unit or 'no known unit'}, and one of the two has no CRS.",
                Phrase("Declare both", Code(", as with rio.write_crs(...) or set_crs(...)"), "."),
                names=[self.name],
            ) from None

    def _cells(self, positions: Array) -> dict[Hashable, Array]:
        """The cell of each position along each dimension, or −1."""
        own = self.corner
        if self.is_rectilinear:
            cells = {}
            for k, (name, factor) in enumerate(zip(own.names, own.factors, strict=True)):
                centres = factor * locations.decoded_coordinate(self.dataset, name).values
                is_longitude = own.in_degrees and k == own.order[0]
                cells[self.dataset[name].dims[0]] = _along(centres, positions[:, k], is_longitude)
            return cells
        whole, tree, spacing = self._scattered
        asked = replace(whole, raw=positions)
        distance, nearest = tree.query(asked.points)
        number = np.full(len(positions), -1)
        number[asked.valid] = np.where(
            distance <= _REACH * spacing[nearest], np.flatnonzero(whole.valid)[nearest], -1
        )
        places = np.unravel_index(number.clip(0), whole.shape)
        return {dim: np.where(number < 0, -1, k) for dim, k in zip(whole.dims, places, strict=True)}

    @property
    def is_rectilinear(self) -> bool:
        dims = [self.dataset[name].dims for name in self.corner.names]
        return all(len(own) == 1 for own in dims) and len(set(dims)) == len(dims)

    @cached_property
    def _scattered(self) -> tuple[Locations, KDTree, Array]:
        """The cells of a curved grid or of a table, and each one's distance from its neighbours."""
        whole = locate(self.dataset, self.name, self.coords)
        if len(distinct(whole.points)[0]) < len(whole.points):
            raise SPDEValueError(
                f"The covariate {self.name!r} has several rows at one place.",
                "Give each cell once, or make it a column of the data and of the target.",
                names=[self.name],
            )
        tree = KDTree(whole.points)
        # The fourth neighbour lies along the longer side of a cell.
        spacing = tree.query(whole.points, [min(2 * whole.dim + 1, tree.n)])[0][:, 0]
        return whole, tree, np.minimum(spacing, 2 * np.median(spacing))

    def _shares_grid(self, ds: xr.Dataset, where: Locations) -> bool:
        own, theirs = self.corner.georeference, where.georeference
        if where.names != self.corner.names or self.labels or own.unit != theirs.unit:
            return False
        are_equal = all(
            ds.variables[name].equals(self.dataset.variables[name]) for name in where.names
        )
        return are_equal and own.shares_crs(theirs)

    def describe(self) -> str:
        """The span of each coordinate, for messages."""
        axes = [self.dataset[name] for name in self.corner.names]
        spans = ", ".join(
            f"{a.name} from {float(a.min()):.6g} to {float(a.max()):.6g}" for a in axes
        )
        return spans + in_words(self.corner)


def in_words(where: Locations) -> str:
    return " without a CRS" if where.crs is None else f" in {where.crs.describe()}"


def _spacing(tree: KDTree) -> float:
    return float(np.median(tree.query(tree.data[sample(tree.n, _SPACING_SAMPLE)], [2])[0]))


def _along(centres: Array, asked: Array, is_longitude: bool) -> Array:
    """The cell of each value along one axis, or −1. The cells meet half way between the centres."""
    if is_longitude:
        centres = np.unwrap(centres, period=360)
        asked = near(asked, (centres.min() + centres.max()) / 2)
    order = np.argsort(centres)
    padded = np.pad(centres[order], 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    cell = np.searchsorted(edges[1:-1], asked, "right")
    return np.where((asked >= edges[0]) & (asked <= edges[-1]), order[cell], -1)


class _Regridded(xr.backends.BackendArray):
    """A raster's numbers on another grid, which are read only as they are asked for."""

    def __init__(self, raster: Raster, positions: Array, system: Georeference) -> None:
        self._raster, self._positions, self._system = raster, positions, system
        self.shape, self.dtype = positions.shape[:-1], np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        if isinstance(key, indexing.VectorizedIndexer):
            return self._window(key.tuple)
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._window)

    def _window(self, key: tuple[Any, ...]) -> Array:
        positions = self._positions[key]
        flat = positions.reshape(-1, positions.shape[-1])
        return self._raster.read(flat, self._system, {}).values.reshape(positions.shape[:-1])
