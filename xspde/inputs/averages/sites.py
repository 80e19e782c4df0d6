"""What the data's sites are means over, for each set of locations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.indexing import distinct
from xspde.common.messages import SPDEValueError
from xspde.engines.data import Data
from xspde.engines.extents import Extents
from xspde.inputs import roles
from xspde.inputs.averages.profiles import profile_points
from xspde.inputs.averages.spans import Interior, Spans
from xspde.inputs.mean.term import ModelFrame
from xspde.inputs.measurements import Measurements, Support
from xspde.inputs.options import DataOptions
from xspde.inputs.space import patches
from xspde.inputs.space.depths import DepthAxis, Intervals, dims_of
from xspde.inputs.space.locations import Locations


def along_depths(ds: xr.Dataset, options: DataOptions, places: list[Locations]) -> list[Locations]:
    """The variables' locations, with a row for each depth where that is a dimension."""
    found: dict[Locations, Locations] = {}
    for name, where in zip(options.variables, places, strict=True):
        dims = dims_of(ds, options.depth_of(name))
        if not set(dims) <= set(ds[name].dims):
            raise SPDEValueError(
                f"The depth has the dimensions {dims}, which {name!r} does not.",
                "Give each of its values a depth.",
                names=[name, *options.depth],
            )
        if where not in found:
            found[where] = where.along(ds, dims)
    return [found[where] for where in places]


def are_only_areas(ds: xr.Dataset, options: DataOptions, data: Data) -> bool:
    """The field `Data.only_areas`."""
    assert data.extents is not None
    if options.depth or options.measures or not data.extents.is_area.all():
        return False
    overlaps = [patches.name_of(key, patches.OVERLAPS) for key in options.areas.values()]
    rows, *others = np.nonzero(data.observed)
    values = np.column_stack([data.places[1][rows], *others])
    is_repeated = len(distinct(values)[0]) < len(values)
    return not (is_repeated or any(ds[name].any() for name in overlaps if name in ds))


def read_spans(
    ds: xr.Dataset, options: DataOptions, variables: list[Measurements]
) -> tuple[dict[Locations, Spans], DepthAxis | None]:
    """The spans of each set of locations, or none if all the values are plain points."""
    unit = ds[options.depth[0]].attrs.get("units") if options.depth else None
    spans: dict[Locations, Spans] = {}
    needed: dict[Locations, Array] = {}
    for variable in variables if options.are_averages else ():
        where = variable.where
        if where not in spans:
            spans[where] = Spans.of(
                ds, where, options.areas.get(variable.name), options.depth_of(variable.name), unit
            )
        needed[where] = np.logical_or(needed.get(where, False), variable.observed.any(axis=1))
    if not options.depth:
        return spans, None
    ends = [np.array(own.intervals)[:, needed[where]] for where, own in spans.items()]
    top, bottom = np.hstack(ends)
    is_downward = bool(np.sum(bottom > top) >= np.sum(bottom < top))
    for where, own in spans.items():
        own.check_depths(ds, needed[where], is_downward)
    profiles = sum(_profile_count(ds, where, needed[where]) for where in spans)
    axis = DepthAxis.of(options.depth_name, unit, Intervals(top, bottom), is_downward, profiles)
    return {where: replace(own, axis=axis) for where, own in spans.items()}, axis


def _profile_count(ds: xr.Dataset, where: Locations, is_needed: Array) -> int:
    """The places, or else the names: an inclined hole has a place for each of its rows."""
    places, name = len(distinct(where.raw[is_needed])[0]), roles.profile_name(ds, where.dims)
    names = places if name is None else len(pd.unique(where.flatten(ds[name], {})[is_needed, 0]))
    return min(places, names)


@dataclass(frozen=True, eq=False)
class AveragedSites:
    """The sites of one `Support`, with their spans."""

    support: Support
    spans: Spans

    @cached_property
    def extents(self) -> Extents:
        return self.spans.extents(self.support.site_locations)

    @cached_property
    def interior(self) -> Interior:
        return self.spans.interior(self.support.site_locations)

    @property
    def intervals(self) -> Array:
        """(n, 2): the top and the bottom of each site, which needs a vertical axis."""
        return np.transpose(np.array(self.spans.intervals))[self.support.site_locations]

    def reaching(self, depth: float) -> Array:
        """(n,): the intervals that hold a depth, and the points within half a step of it."""
        assert self.spans.axis is not None
        low, high = np.sort(self.intervals).T
        slack = (low == high) * self.spans.axis.step / 2
        return np.asarray((low - slack <= depth) & (depth <= high + slack))

    def points(self, ds: xr.Dataset) -> Array:
        """The sites' positions. All the rows of an inclined profile get the same."""
        where, points = self.support.where, self.support.points
        name = roles.profile_name(ds, where.dims)
        if name is None or not self.extents.has_depth or self.spans.patches is not None:
            return points
        labels = where.flatten(ds[name], {})[self.support.site_locations, 0]
        return profile_points(points, self.extents.mean_depths, labels)

    def read_at(
        self, frame: ModelFrame, variable: Measurements, name: str
    ) -> tuple[ModelFrame, Measurements]:
        """A `ReadAt` for one of the support's variables."""
        within = self.interior.frame
        if name not in within.ds.variables:
            return frame, variable
        has_value = np.any(np.isfinite(self.support.gather(variable.values, np.nan)), axis=1)
        values = np.where(has_value[self.interior.row], 0.0, np.nan)[:, None]
        return within, replace(variable, where=within.where, values=values)
