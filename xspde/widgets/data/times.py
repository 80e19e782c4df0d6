"""The times, or other labels, that tell the fields of a record apart."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.dates import date_layout
from xspde.common.messages import SPDEValueError
from xspde.widgets.data.columns import AxisNames
from xspde.widgets.data.sources import Scripted
from xspde.widgets.script import PANDAS

# Fewer times say little of a time scale, and are better served by a mean each.
_LEAST_LINKED_TIMES = 20
_LEAST_VISITS = 1.5  # of a site, on average, in a record rather than in one long survey
_TIME_NAMES = re.compile(r"(date|time|year|month|week|day|hour|season|survey)", re.IGNORECASE)
# From the coarsest: pandas' frequency, and how to write such a time.
_FORMATS = (("D", "%Y-%m-%d"), ("min", "%Y-%m-%d %H:%M"), ("s", "%Y-%m-%d %H:%M:%S"))


@dataclass(frozen=True, eq=False)
class Times:
    """The distinct `values` of the time variable `name`, in order. A *step* indexes them."""

    name: str
    values: pd.Index
    linked: bool  # whether one time tells of the next
    is_column: bool  # rather than a dimension of its own

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, axes: AxisNames, linked: bool | None) -> Times:
        values = ds[name].to_index().dropna().unique().sort_values().rename(name)
        if not len(values):
            raise SPDEValueError(
                f"{name!r} has no values.", "Choose another column as the time.", names=[name]
            )
        if linked is None:
            linked = _is_dates(ds[name]) and len(values) >= _LEAST_LINKED_TIMES
        return cls(name, values, linked, ds[name].dims[0] in axes.dims(ds))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def keywords(self) -> dict[str, object]:
        """The keywords that tell `fit` of the times."""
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
        """Each time in words, no finer than the times need."""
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
        """The position of each time along a chart's axis."""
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
        found = self.steps_of(ds)
        return ds.isel({found.dims[0]: (found.values >= steps.start) & (found.values < steps.stop)})


def candidates(ds: xr.Dataset, axes: AxisNames) -> list[str]:
    """The columns that could be the time, the likeliest first."""
    location_dims = axes.dims(ds)
    names = [
        str(name)
        for name, column in ds.variables.items()
        if column.ndim == 1
        and name not in (axes.east, axes.north, *location_dims)
        and "flag_values" not in column.attrs
    ]

    def unlikeliness(name: str) -> tuple[bool, bool, bool]:
        return not _is_dates(ds[name]), name not in ds.dims, not _TIME_NAMES.match(name)

    return sorted(names, key=unlikeliness)


def guess(ds: xr.Dataset, axes: AxisNames) -> str | None:
    """The likely time: a further dimension, or a column of dates on which sites were revisited."""
    location_dims = axes.dims(ds)
    names = candidates(ds, axes)
    dims = further_dims(ds, axes)
    for name in names:
        if name in dims:
            return name
    for name in names:
        is_time = _is_dates(ds[name]) or _TIME_NAMES.match(name) or digits_layout(ds[name])
        if is_time and location_dims == set(ds[name].dims):
            rows = pd.DataFrame({key: ds[key].values for key in (axes.east, axes.north, name)})
            visits = rows.dropna().drop_duplicates()
            sites = visits.drop_duplicates([axes.east, axes.north])
            is_record = len(visits) >= _LEAST_VISITS * len(sites) > 0
            # Where nearly every row has its own time, no time has a map's worth of values.
            if is_record and 2 * visits[name].nunique() <= len(visits):
                return name
    return None


def digits_layout(array: xr.DataArray) -> str | None:
    """The format of dates that are written as numbers, such as 20050215, or else None."""
    return date_layout(array.values) if array.dtype.kind in "fiu" else None


def with_dates(data: Scripted, name: str, layout: str) -> Scripted:
    """The data with a variable's digits as dates."""
    digits = data.ds[name].to_index().astype("Int64").astype("string")
    dims = data.ds[name].dims
    return data.then(
        data.ds.assign({name: (dims, pd.to_datetime(digits, format=layout).values)}),
        f"digits = ds[{name!r}].to_index().astype('Int64').astype('string')",
        f"ds = ds.assign({{{name!r}: ({dims}, pd.to_datetime(digits, format={layout!r}).values)}})",
        needs=[PANDAS],
    )


def further_dims(ds: xr.Dataset, axes: AxisNames) -> list[str]:
    """The dimensions that the measured variables have besides those of the locations."""
    location_dims = axes.dims(ds)
    located = [array for array in ds.data_vars.values() if location_dims <= set(array.dims)]
    dims = dict.fromkeys(dim for array in located for dim in array.dims)
    return [str(dim) for dim in dims if dim not in location_dims]


def _is_dates(array: xr.DataArray) -> bool:
    return isinstance(array.to_index(), pd.DatetimeIndex | xr.CFTimeIndex | pd.PeriodIndex)
