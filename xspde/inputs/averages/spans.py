"""What the values at some locations are means over, as `Extents` and as single points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xspde.common import EARTH_RADIUS, Array
from xspde.engines.extents import Extents
from xspde.inputs.mean.term import ModelFrame
from xspde.inputs.space import patches
from xspde.inputs.space.depths import DepthAxis, Intervals, check_intervals, read_intervals
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.patches import Patches

_POINT = "point within"  # the dimension of an `Interior`'s table


@dataclass(frozen=True, eq=False)
class Interior:
    """The F points at which n rows are read, sorted by their row. Each array is (F,)."""

    row: Array
    node: Array  # on the surface, and
    level: Array  # in depth, as `Extents` numbers them
    share: Array
    depths: Array | None
    frame: ModelFrame  # their positions, and the covariates that differ within a row

    def __getitem__(self, part: slice) -> "Interior":
        ds, where, *_ = self.frame
        some = where.of_rows(_POINT, np.arange(len(self.row))[part])
        frame = self.frame._replace(ds=ds.isel({_POINT: part}), where=some)
        row, node, level, share = (
            own[part] for own in (self.row, self.node, self.level, self.share)
        )
        depths = None if self.depths is None else self.depths[part]
        return Interior(row, node, level, share, depths, frame)


@dataclass(frozen=True, eq=False)
class Spans:
    """The areas and the depths of all the locations `where`."""

    where: Locations
    area: Array | None  # (locations,): its number among the `patches`, or −1
    patches: Patches | None
    intervals: Intervals | None
    depth_names: Sequence[str]  # in the Dataset that they are from
    axis: DepthAxis | None = None
    is_target: bool = False

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        where: Locations,
        key: str | None,
        depth_names: Sequence[str],
        unit: str | None,
    ) -> "Spans":
        """`key` is that of their patches, if they have any."""
        area, found = None, None
        if key is not None:
            area = where.flatten(ds[patches.name_of(key, patches.NUMBER)], {})[:, 0]
            found = Patches.read(ds, key)
        intervals = read_intervals(ds, depth_names, where, unit) if depth_names else None
        return cls(where, area, found, intervals, depth_names)

    @property
    def identity(self) -> Array:
        """(locations, ·): numbers that tell apart rows which have one position."""
        columns = [*([] if self.area is None else [self.area]), *(self.intervals or ())]
        return np.column_stack([np.empty((len(self.where.raw), 0)), *columns])

    @property
    def is_known(self) -> Array:
        """(locations,): which have a position, and any area and depth."""
        is_known = self.where.valid & ~np.isnan(self.identity).any(axis=1)
        return np.asarray(is_known if self.area is None else is_known & (self.area >= 0))

    def check_depths(self, ds: xr.Dataset, is_needed: Array, is_downward: bool) -> None:
        if self.intervals is not None:
            check_intervals(
                ds, self.depth_names, self.where, self.intervals, is_needed, is_downward
            )

    def extents(self, locations: Array) -> Extents:
        extents = Extents.of_points(self.where.points_at(locations))
        if self.area is not None:
            nodes, blur, shares = (own[self.area[locations]] for own in self._nodes)
            extents = replace(extents, nodes=nodes, blur=blur, shares=shares[..., None, None])
        if self.intervals is not None:
            depths, shares = self._depths(locations)
            extents = replace(extents, depths=depths, depth_shares=shares[..., None, None])
        return extents

    def interior(self, locations: Array) -> Interior:
        """Each patch of some locations, at each of its depths."""
        row, found = np.arange(len(locations)), self.patches
        node, share, raw = np.zeros(len(row), int), np.ones(len(row)), self.where.raw[locations]
        columns: dict[str, xr.Variable] = {}
        if found is not None and self.area is not None:
            first, counts = found.starts[self.area[locations]], np.diff(found.starts)
            row = row.repeat(counts[self.area[locations]])
            patch = first[row] + np.arange(len(row)) - np.searchsorted(row, row)
            node, share, raw = found.node[patch], found.share[patch], found.raw[patch]
            columns = {
                name: xr.Variable(_POINT, own.values[patch], own.attrs)
                for name, own in found.covariates.items()
            }
        level, depths, point = np.zeros(len(row), int), None, np.arange(len(row))
        if self.intervals is not None and self.axis is not None:
            of_rows, shares = self._depths(locations)
            point, level = np.nonzero(shares[row])
            depths, share = of_rows[row[point], level], share[point] * shares[row[point], level]
            columns = {name: own[point] for name, own in columns.items()}
            attrs = {} if self.axis.unit is None else {"units": self.axis.unit}
            columns[self.axis.name] = xr.Variable(_POINT, depths, attrs)
        where = replace(self.where, dims=(_POINT,), shape=(len(point),), raw=raw[point], coords={})
        if found is not None:
            for name, column, factor in zip(where.names, where.raw.T, where.factors, strict=True):
                columns[name] = xr.Variable(_POINT, column / factor)
        ds = xr.Dataset(columns, {_POINT: np.arange(len(point))})
        return Interior(row[point], node[point], level, share, depths, ModelFrame(ds, where, {}))

    def _depths(self, locations: Array) -> tuple[Array, Array]:
        assert self.intervals is not None and self.axis is not None
        some = Intervals(*(end[locations] for end in self.intervals))
        return self.axis.nodes(some, is_target=self.is_target)

    @cached_property
    def _nodes(self) -> tuple[Array, Array, Array]:
        assert self.patches is not None
        points = replace(self.where, raw=self.patches.raw).points
        nodes, blur, shares = self.patches.nodes(points)
        if self.where.spherical:
            nodes *= EARTH_RADIUS / np.linalg.norm(nodes, axis=2, keepdims=True)
        return nodes, blur, shares
