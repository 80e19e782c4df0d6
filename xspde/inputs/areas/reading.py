"""A Dataset with the patches of its polygons or cells, and with rasters averaged over those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

from xspde.common import Array, warn
from xspde.common.messages import Part, SPDEValueError
from xspde.inputs.areas import cutting, shapes
from xspde.inputs.areas.cutting import Cut, Lattice
from xspde.inputs.areas.shapes import Shapes
from xspde.inputs.areas.weights import coarsened, densities, lattice_of
from xspde.inputs.decoding import labels
from xspde.inputs.rasters.raster import Raster, in_words
from xspde.inputs.space import polygons
from xspde.inputs.space.cells import Cells, area_units, cells_at, earth_of
from xspde.inputs.space.georeference import Georeference, near, transform
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.patches import NUMBER, OUTLINES, OVERLAPS, SIZE, Patches, name_of
from xspde.mesh import sphere

# The nodes of an area. With nine, a map is within 0.05 sd of the exact one, and the work grows as
# their square: `benchmarks/averages.py dense`. So few areas get more, and very many get four.
_FEWEST_NODES, _USUAL_NODES, _MOST_NODES = 4, 9, 49
_AFFORDABLE, _TOO_MANY = 5e6, 4e8  # pairs of nodes
_PAIRS_PER_VALUE = 150  # among neighbours
_MOST_PATCHES = 400_000
_BEYOND = 0.1  # of an area
_STEP = 1e-3  # of a patch's side, for the scale of a projection


@dataclass(frozen=True, eq=False)
class Areas:
    """The areas of the locations `given`, for a fit whose own locations are `fitted`."""

    ds: xr.Dataset
    given: Locations
    fitted: Locations
    polygons: Shapes | None  # without them, the locations are cells
    is_needed: Array  # (locations,): whether one has any value
    values: int  # how many there are, with all their replicates

    def with_patches(self, rasters: Sequence[Raster], weights: Raster | None) -> xr.Dataset:
        """The Dataset with the variables of `space/patches.py`, and each raster's means."""
        system, cut, weights = self._cut(rasters, weights)
        fitted = self.fitted
        where = replace(fitted, raw=transform(cut.middles, system, fitted.georeference))
        flat = cut.sizes * self._scale(cut, system, where)
        amounts, sizes = self._amounts(cut, system, flat, weights)
        shares = amounts / np.bincount(cut.area, amounts)[cut.area]
        kept = shares > 0
        area, shares, node = cut.area[kept], shares[kept], cut.node
        if node is None:
            node = cutting.clustered(area, where.points[kept], shares, self._node_counts)
        patches = Patches(area, where.raw[kept], shares, node, flat[kept] / 6, {})

        ds, key = self.ds, self.given.names[0]
        for raster in rasters:
            ds, patches = self._with_raster(ds, patches, raster, cut.middles[kept], system)
        if not patches.covariates:
            patches = _merged(patches, where)
        attrs = {"long_name": "area" if weights is None else weights.name}
        if unit := area_units(fitted) if weights is None else weights.array.attrs.get("units"):
            attrs["units"] = str(unit)
        found = {
            NUMBER: self._number,
            SIZE: xr.Variable(self._number.dims, np.append(sizes, np.nan)[self._number], attrs),
        }
        if self.polygons is not None:
            moved = self._in(fitted.georeference)
            overlaps = self._rows(shapes.overlapping(moved)).astype(np.int8)
            found[OVERLAPS] = self._number.copy(data=overlaps.reshape(self.given.shape))
            corners = shapes.outlines(moved)
            found[OUTLINES] = xr.Variable((name_of(key, "corner"), name_of(key, "axis")), corners)
        named = {name_of(key, part): variable for part, variable in found.items()}
        return ds.assign(named | patches.variables(key))

    @cached_property
    def _used(self) -> tuple[Array, Array]:
        """Which polygons or locations are needed, and each location's number among those."""
        if self.polygons is None:
            own = np.where(self.given.valid, np.arange(len(self.is_needed)), -1)
        else:
            own = self.given.flatten(xr.DataArray(self.polygons.numbers), {})[:, 0]
            for is_faulty, fault, remedy in shapes.faults(self.polygons.distinct):
                self._refuse(is_faulty[own], f"The geometry is {fault}", remedy)
        used = np.unique(own[self.is_needed & (own >= 0)])
        if not len(used):
            raise SPDEValueError("No area has a value.", "Check the names and the selection.")
        return used, np.where(np.isin(own, used), np.searchsorted(used, own), -1)

    @property
    def _number(self) -> xr.Variable:
        return xr.Variable(self.given.dims, self._used[1].reshape(self.given.shape))

    def _rows(self, is_of_area: Array) -> Array:
        """(locations,): which lie in some of the areas."""
        return np.append(is_of_area, False)[self._used[1]]

    def _refuse(self, is_faulty: Array, fault: str, remedy: Part) -> None:
        if len(rows := np.flatnonzero(is_faulty & self.is_needed)):
            raise SPDEValueError(f"{fault} {self.given.in_rows(self.ds, rows)}.", remedy)

    def _warn(self, is_of_area: Array, fault: str, *rest: Part) -> None:
        if len(rows := np.flatnonzero(self._rows(is_of_area) & self.is_needed)):
            warn(f"{fault} {self.given.in_rows(self.ds, rows)}.", *rest)

    @cached_property
    def _cells(self) -> Cells:
        cells = cells_at(self.given, self.fitted, [self.ds], "support='cells'")
        return cells[self.given.point_rows(self._used[0])]

    @cached_property
    def _own(self) -> tuple[Array, Georeference]:
        """The shapes as they were given, and what their coordinates mean."""
        if self.polygons is None:
            return shapely.polygons(self._cells.rings()), self._cells.system
        system = replace(self.given.georeference, order=(0, 1))
        return self.polygons.distinct[self._used[0]], system

    def _in(self, system: Georeference) -> Array:
        given, own = self._own
        is_point, moved = shapely.get_dimensions(given) == 0, given.copy()
        moved[is_point] = shapely.transform(given[is_point], lambda xy: transform(xy, own, system))
        moved[~is_point] = polygons.transformed(given[~is_point], own, system)
        self._refuse(
            self._rows(~is_point & ~(shapely.area(moved) > 0)),
            "The area lies outside the system of the other coordinates",
            "Check the CRS, or drop those rows.",
        )
        return moved

    @cached_property
    def _true_areas(self) -> Array:
        if self.polygons is None:
            return self._cells.areas(np.arange(len(self._cells.centres)))
        system = self.fitted.georeference
        return polygons.areas(self._in(system), system, earth_of(self.fitted))

    @cached_property
    def _usual_nodes(self) -> float:
        pairs = self.values * min(self.values / 2, _PAIRS_PER_VALUE)
        if pairs * _USUAL_NODES**2 > _TOO_MANY:
            return _FEWEST_NODES
        return float(np.clip(np.sqrt(_AFFORDABLE / pairs), _USUAL_NODES, _MOST_NODES))

    @property
    def _node_counts(self) -> Array:
        """Larger areas get more, but not in proportion, as fewer other values lie near them."""
        sides = np.sqrt(self._true_areas)
        counts = self._usual_nodes * sides / sides[sides > 0].mean()
        least = max(_FEWEST_NODES, self._usual_nodes / 3)
        return np.clip(np.round(counts), least, 3 * self._usual_nodes).astype(int)

    def _cut(
        self, rasters: Sequence[Raster], weights: Raster | None
    ) -> tuple[Georeference, Cut, Raster | None]:
        """The patches with their system, and the weights on cells that no patch spans."""
        if not rasters and weights is None:
            if self.polygons is None and self._cells.vertices is None:
                side = round(np.sqrt(self._usual_nodes))
                return self._cells.system, cutting.of_cells(self._cells.corners(), side), None
            system = self._own[1]
            return system, cutting.of_shapes(self._in(system), self._node_counts, None), None
        given = rasters or ([] if weights is None else [weights])
        finest = min(given, key=lambda raster: raster.cell_size(self.fitted))
        leading = weights or finest
        system = leading.system_beside(self.given)
        found, lattice = self._in(system), lattice_of(leading)
        size = finest.cell_size(self.fitted)
        if lattice is None:
            lattice = Lattice(np.zeros(2), np.full(2, leading.cell_size(leading.corner, flat=True)))
        finer = max(round(leading.cell_size(self.fitted) / size), 1)
        cells = shapely.area(found).sum() / np.prod(lattice.steps)
        coarser = int(np.ceil(np.sqrt(cells / _MOST_PATCHES)))
        finer = max(min(finer, int(np.sqrt(_MOST_PATCHES / cells))), 1)
        lattice = lattice._replace(steps=lattice.steps * coarser / finer)
        weights = None if weights is None else coarsened(weights, coarser)
        return system, cutting.of_shapes(found, self._node_counts, lattice), weights

    def _scale(self, cut: Cut, system: Georeference, where: Locations) -> Array:
        """(P,): the fit's flat area for a unit of that in which the patches were cut."""
        step = _STEP * np.sqrt(cut.sizes[cut.sizes > 0].mean())
        ends = [
            replace(where, raw=transform(cut.middles + move, system, where.georeference))
            for move in step * np.eye(2)
        ]
        is_lost = ~(where.valid & ends[0].valid & ends[1].valid)
        self._refuse(
            self._rows(np.bincount(cut.area, is_lost) > 0),
            "The area lies outside the system of the other coordinates",
            "Check the CRS, or drop those rows.",
        )
        a, b = ((end.points - where.points) / step for end in ends)
        squares = np.sum(a * a, axis=1) * np.sum(b * b, axis=1) - np.sum(a * b, axis=1) ** 2
        return np.sqrt(np.maximum(squares, 0))

    def _amounts(
        self, cut: Cut, system: Georeference, flat: Array, weights: Raster | None
    ) -> tuple[Array, Array]:
        """What each patch counts for, and the size of each area."""
        evenly = np.where(cut.sizes > 0, flat, 1)
        if weights is None:
            return evenly, self._true_areas
        amounts = densities(weights, cut.middles, system) * cut.sizes
        sizes = np.bincount(cut.area, amounts)
        if not sizes.any():
            raise SPDEValueError(
                f"The weights {weights.name!r} are zero or missing in every area. They have "
                f"{weights.describe()}, and the areas have {self.given.describe()}"
                f"{in_words(self.given)}.",
                "Check that both have the right CRS.",
                names=[weights.name],
            )
        beyond = np.bincount(cut.area, cut.sizes * ~weights.holds(cut.middles, system))
        self._warn(
            (beyond > _BEYOND * np.bincount(cut.area, cut.sizes)) & (sizes > 0),
            f"The weights {weights.name!r} end within the area",
            "What lies beyond them counts for nothing. If it should count, extend them.",
        )
        self._warn(
            (sizes == 0) & (self._true_areas > 0),
            f"The weights {weights.name!r} are zero or missing in all of the area",
            "All its places count alike.",
        )
        return np.where(sizes[cut.area] > 0, amounts, evenly), sizes

    def _with_raster(
        self, ds: xr.Dataset, patches: Patches, raster: Raster, middles: Array, system: Georeference
    ) -> tuple[xr.Dataset, Patches]:
        """A gap in a raster gets the mean of the rest of its area, or its commonest class."""
        read = raster.read(middles, system, {})
        values, area = read.values.reshape(len(middles), -1), patches.area
        if values.dtype == float and not labels.is_categorical(xr.DataArray(read)):
            summing = sparse.csr_array((patches.share, (area, np.arange(len(area)))))
            is_known = ~np.isnan(values)
            with np.errstate(invalid="ignore"):
                usual = (summing @ np.nan_to_num(values)) / (summing @ is_known)
        else:
            is_known = ~pd.isna(values) & (values.astype(object) != "")
            usual = np.column_stack(
                [_commonest(patches, *pair) for pair in zip(values.T, is_known.T, strict=True)]
            )
        by_area = xr.Variable(read.dims, usual.reshape(-1, *read.shape[1:]), read.attrs)
        ds = ds.assign({raster.name: raster.of_areas(ds, by_area, self._number).variable})
        if raster.labels:  # it differs by time, and only its means are used
            return ds, patches
        filled = read.copy(data=np.where(is_known, values, usual[area])[:, 0])
        return ds, replace(patches, covariates=patches.covariates | {raster.name: filled})


def _commonest(patches: Patches, values: Array, is_known: Array) -> Array:
    """The value that covers most of each area."""
    codes, found = pd.factorize(values, use_na_sentinel=False, sort=True)
    covered = sparse.csr_array(
        (np.where(is_known, 1, 1e-300) * patches.share, (patches.area, codes))
    )
    return np.asarray(found, values.dtype)[covered.argmax(axis=1)]


def _merged(patches: Patches, where: Locations) -> Patches:
    """One patch for each node, which is enough where no covariate differs between them."""
    nodes, blur, shares = patches.nodes(replace(where, raw=patches.raw).points)
    area, node = np.nonzero(shares)
    raw = sphere.to_lonlat(nodes[area, node]) if where.spherical else nodes[area, node]
    if where.spherical:
        raw[:, 0] = near(raw[:, 0], where.georeference.middle)
    return Patches(area, raw, shares[area, node], node, blur[area, node], {})
