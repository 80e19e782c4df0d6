"""The times, or other labels, that tell the fields of a record apart."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.dates import date_layout
from xspde.widgets.data.columns import AxisNames
from xspde.widgets.script import PANDAS, Script

# Fewer times say little of a time scale, and are better served by a mean each.
_LEAST_LINKED_TIMES = 20
_LEAST_VISITS = 1.5  # of a site, on average, in a record rather than in one long survey
_TIME_NAMES = re.compile(r"(date|time|year|month|week|day|hour|season|survey)", re.IGNORECASE)
# From the coarsest: pandas' frequency, and how to write such a time.
_FORMATS = (("D", "%Y-%m-%d"), ("min", "%Y-%m-%d %H:%M"), ("s", "%Y-%m-%d %H:%M:%S"))


@dataclass(frozen=True, eq=False)
class Times:
    """The distinct `values` of the variable `name`, in order. A *step* is a position in them."""

    name: str
    values: pd.Index
    linked: bool  # whether one time tells of the next
    is_column: bool  # rather than a dimension of its own

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, axes: AxisNames, linked: bool | None) -> Times:
        values = ds[name].to_index().dropna().unique().sort_values().rename(name)
        if not len(values):
            raise ValueError(f"{name!r} has no values. Choose another column as the time.")
        if linked is None:
            linked = _is_dates(ds[name]) and len(values) >= _LEAST_LINKED_TIMES
        return cls(name, values, linked, ds[name].dims[0] in _location_dims(ds, axes))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def keywords(self) -> dict[str, object]:
        """Those that tell `fit` of the times."""
        if self.linked:
            return {"time": self.name}
        return {"replicates": self.name} if self.is_column else {}

    @property
    def code(self) -> str:
        """The Python for `values`."""
        name = repr(self.name)
        return f"ds[{name}].to_index().dropna().unique().sort_values().rename({name})"

    @cached_property
    def labels(self) -> list[str]:
        """Each time in words, as briefly as tells it."""
        values = self.values
        if isinstance(values, pd.DatetimeIndex | xr.CFTimeIndex):
            for frequency, layout in _FORMATS:
                if (values.floor(frequency) == values).all():
                    return list(values.strftime(layout))
            return [str(value) for value in values]
        if values.dtype.kind == "f":
            return [f"{self.name} {value:.10g}" for value in values]
        return [f"{self.name} {value}" for value in values]

    @cached_property
    def positions(self) -> Array:
        """Where each time lies along a chart's axis."""
        values = self.values
        if isinstance(values, pd.DatetimeIndex | xr.CFTimeIndex):
            return np.asarray((values - values[0]) / pd.Timedelta(days=1))
        return np.asarray(values if values.dtype.kind in "fiu" else range(len(values)), float)

    def steps_of(self, ds: xr.Dataset | xr.DataArray) -> xr.DataArray:
        """The step of each of a Dataset's rows or slices, or −1."""
        return xr.DataArray(
            self.values.get_indexer(ds[self.name].to_index()), dims=ds[self.name].dims
        )

    def select(self, ds: xr.Dataset, steps: range) -> xr.Dataset:
        """The rows or the slices at these steps."""
        own = self.steps_of(ds)
        return ds.isel({own.dims[0]: (own.values >= steps.start) & (own.values < steps.stop)})


def candidates(ds: xr.Dataset, axes: AxisNames) -> list[str]:
    """What could be the time, the likeliest first."""
    location_dims = _location_dims(ds, axes)
    names = [
        str(name)
        for name, own in ds.variables.items()
        if own.ndim == 1
        and name not in (axes.east, axes.north, *location_dims)
        and "flag_values" not in own.attrs
    ]

    def unlikeliness(name: str) -> tuple[bool, bool, bool]:
        return not _is_dates(ds[name]), name not in ds.dims, not _TIME_NAMES.match(name)

    return sorted(names, key=unlikeliness)


def guess(ds: xr.Dataset, axes: AxisNames) -> str | None:
    """A dimension besides those of the locations, or dates on which sites were visited again."""
    location_dims = _location_dims(ds, axes)
    names = candidates(ds, axes)
    dims = further_dims(ds, axes)
    for name in names:
        if name in dims:
            return name
    for name in names:
        is_time = _is_dates(ds[name]) or _TIME_NAMES.match(name) or digits_layout(ds[name])
        if is_time and location_dims == set(ds[name].dims):
            rows = pd.DataFrame({own: ds[own].values for own in (axes.east, axes.north, name)})
            visits = rows.dropna().drop_duplicates()
            sites = visits.drop_duplicates([axes.east, axes.north])
            is_record = len(visits) >= _LEAST_VISITS * len(sites) > 0
            # Where nearly every row has its own time, no time has a map's worth of values.
            if is_record and 2 * visits[name].nunique() <= len(visits):
                return name
    return None


def digits_layout(array: xr.DataArray) -> str | None:
    """The format of dates that are written as numbers, such as 20050215, if these are such."""
    return date_layout(array.values) if array.dtype.kind in "fiu" else None


def with_dates(ds: xr.Dataset, name: str, layout: str) -> tuple[xr.Dataset, Script]:
    """The data with a variable's digits as dates, and the Python that makes them."""
    digits = ds[name].to_index().astype("Int64").astype("string")
    dims = ds[name].dims
    script = Script().then(
        f"digits = ds[{name!r}].to_index().astype('Int64').astype('string')",
        f"ds = ds.assign({{{name!r}: ({dims}, pd.to_datetime(digits, format={layout!r}).values)}})",
        needs=[PANDAS],
    )
    return ds.assign({name: (dims, pd.to_datetime(digits, format=layout).values)}), script


def further_dims(ds: xr.Dataset, axes: AxisNames) -> list[str]:
    """The dimensions that values at the locations have besides those of the locations."""
    location_dims = _location_dims(ds, axes)
    located = [own for own in ds.data_vars.values() if location_dims <= set(own.dims)]
    dims = dict.fromkeys(dim for own in located for dim in own.dims)
    return [str(dim) for dim in dims if dim not in location_dims]


def _location_dims(ds: xr.Dataset, axes: AxisNames) -> set[Hashable]:
    return {*ds[axes.east].dims, *ds[axes.north].dims}


def _is_dates(array: xr.DataArray) -> bool:
    return isinstance(array.to_index(), pd.DatetimeIndex | xr.CFTimeIndex | pd.PeriodIndex)
