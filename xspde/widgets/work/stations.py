"""The sites of a job as a target, so that each has a prediction at every time."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xspde.widgets.region import Pointer
from xspde.widgets.work.job import Job
from xspde.widgets.work.observations import tabulate

STATION = "mapped station"  # a dimension whose name no data have
_POSITION = ["east", "north"]


class Stations:
    """The distinct sites of a job. Each is predicted in place, with its persistent effect."""

    def __init__(self, job: Job) -> None:
        self._job = job

    @cached_property
    def positions(self) -> pd.MultiIndex:
        """The stations' east and north, in the maps' convention of longitude."""
        data = self._job.data
        rows = tabulate(data, data.ds[self._job.region.names[0]])
        return pd.MultiIndex.from_frame(rows[_POSITION].drop_duplicates())

    def number(self, pointer: Pointer) -> int | None:
        """The number of the station under the pointer, if there is one."""
        key = (pointer.east, pointer.north)
        is_there = pointer.on_station and key in self.positions
        return int(self.positions.get_loc(key)) if is_there else None

    @cached_property
    def places(self) -> xr.Dataset:
        """The stations with their covariates. One that changes is known only when given."""
        job = self._job
        corners, names = job.region.corners, job.region.names
        coords = {
            name: (STATION, self.positions.get_level_values(k).to_numpy(), corners[name].attrs)
            for k, name in enumerate(names)
        }
        places = corners.drop_dims(names).assign_coords(coords)
        for name in job.settings.covariates:
            places[name] = self._covariate(name)
        return places

    def _covariate(self, name: str) -> xr.DataArray:
        data = self._job.data
        rows = tabulate(data, data.ds[name])
        rows = rows[rows.is_mapped]
        attrs = data.ds[name].attrs
        if data.times is None or not self._job.region.changes(data.ds, name):
            values = rows.groupby(_POSITION).value.last().reindex(self.positions)
            return xr.DataArray(np.asarray(values), dims=STATION, attrs=attrs)
        table = rows.groupby([*_POSITION, "step"]).value.last().unstack()
        table = table.reindex(self.positions, columns=range(len(data.times)))
        time = data.times.name
        return xr.DataArray(
            table.to_numpy(), {time: data.times.values}, (STATION, time), attrs=attrs
        )
