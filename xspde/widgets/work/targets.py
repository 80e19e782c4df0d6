"""Where a fit is predicted: on a grid, at the sites if covariates tie it there, and at stations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import EARTH_RADIUS, Array
from xspde.widgets.region import Bounds, Pointer, are_even, is_grid
from xspde.widgets.script import NUMPY, Script
from xspde.widgets.work.job import Job
from xspde.widgets.work.observations import POSITION, tabulate

# The most along a map's longer side. A record has many maps, so each is coarser.
_CELLS_SHOWN = 400
_CELLS_SHOWN_OF_A_RECORD = 200
_CELLS_OFFERED = (10, 2500)
_MOST_SOURCE_CELLS = 400**2  # a larger grid is shown through a coarser one
_COVARIATE_MARGIN = 0.25  # of the data's sides
_ROUND_NUMBERS = (1, 2, 2.5, 5)
STATION = "mapped station"  # a dimension whose name no data have


class _Axis(NamedTuple):
    values: Array
    code: str


@dataclass(frozen=True)
class MapTarget:
    """The locations of a job's maps. Without a `cell` size they are the source's own.

    The *source* is the covariate grid if the fit needs it, and otherwise the data.
    """

    job: Job
    cell: float | None

    @classmethod
    def shown(cls, job: Job) -> MapTarget:
        """The target for the screen."""
        native = cls(job, None)
        if not native.is_grid:
            return native
        if native.has_even_cells and math.prod(native.shape) <= _MOST_SOURCE_CELLS:
            return native
        most = _CELLS_SHOWN if job.data.times is None else _CELLS_SHOWN_OF_A_RECORD
        return cls(
            job, min(cell for cell in native.cell_sizes if native.longer_side / cell <= most)
        )

    @property
    def is_grid(self) -> bool:
        """Whether there can be a map between the sites."""
        return not self._covariates or self._source_is_grid

    @property
    def has_even_cells(self) -> bool:
        """Whether the source is an evenly spaced grid."""
        if not self._source_is_grid:
            return False
        steps = [np.diff(self._source[name].values) for name in self.job.region.names]
        return all(map(are_even, steps))

    @property
    def longer_side(self) -> float:
        """The longer side of the mapped box, in the unit of the coordinates."""
        west, east, south, north = self._box
        return max(east - west, north - south)

    @property
    def cell_sizes(self) -> list[float]:
        """Round sizes that give a sensible number of cells, from the largest."""
        least, most = (self.longer_side / count for count in reversed(_CELLS_OFFERED))
        decades = range(math.floor(math.log10(least)), math.ceil(math.log10(most)))
        sizes = [float(f"{number}e{power}") for power in decades for number in _ROUND_NUMBERS]
        return [size for size in reversed(sizes) if least <= size <= most]

    @property
    def shape(self) -> tuple[int, int]:
        """The columns and rows of a grid."""
        east, north = self._axes().values()
        return len(east.values), len(north.values)

    def alternatives(self) -> list[MapTarget]:
        """The targets that a user may choose among."""
        if not self.is_grid:
            return [self]
        native = [MapTarget(self.job, None)] if self.has_even_cells else []
        return [*native, *(MapTarget(self.job, size) for size in self.cell_sizes)]

    def describe(self) -> str:
        """The cells in words."""
        region = self.job.region
        if not self.is_grid:
            return "At the sites"
        if self.cell is None:
            size = "The covariates' own" if self._uses_file else "The data's own"
        elif region.in_degrees:
            size = f"{self.cell:g}° ≈ {np.radians(self.cell) * EARTH_RADIUS:,.3g} km"
        else:
            size = f"{self.cell:g} {region.unit}".strip()
        columns, rows = self.shape
        return f"{size}: {columns:,} × {rows:,}"

    @property
    def remarks(self) -> list[str]:
        """Warnings about maps on this target."""
        covariates, data = self._covariates, self.job.data
        if not self.is_grid:
            mapped = [] if data.covariates is None else data.covariates.names
            lacking = ", ".join(name for name in covariates if name not in mapped)
            return [
                f"The maps are at the sites alone, because only there is {lacking} known. For a "
                "whole map, untick it, or add a covariate grid that has it on the Data page."
            ]
        if not self._uses_file or data.times is None:
            return []
        return [
            f"{name} changes with time in the data, but the covariate grid has one value for each "
            "cell. The maps use that at all times, so they are right only for the grid's own time."
            for name in covariates
            if self._source[name].ndim == 2 and self.job.region.changes(data.ds, name)
        ]

    def at(self, steps: range) -> xr.Dataset:
        """The target of `predict` for these steps of the times, if there are any."""
        return self.with_labels(self._places(), steps)

    def cell_at(self, east: float, north: float) -> xr.Dataset:
        """The grid's cell that has this centre, without any time."""
        x_name, y_name = self.job.region.names
        return self._places().sel({x_name: [east], y_name: [north]}, method="nearest")

    def script(self, steps: range) -> Script:
        """The Python that makes what `at` gives, as `target`."""
        region, times = self.job.region, self.job.data.times
        script = Script().then("target = ds")
        if self.is_grid:
            axes = ", ".join(f"{name!r}: {axis.code}" for name, axis in self._axes().items())
            line = f"target = {region.corners_code}.reindex({{{axes}}})"
            script = Script().then(line, needs=[NUMPY])
            if self._covariates:
                script = script.then(
                    f"target = {self._source_code}[{self._covariates!r}]"
                    ".reindex_like(target, method='nearest').assign_coords(target.coords)"
                )
        places = self._places()
        if times is not None:
            script = script.then(f"times = {times.code}[{steps.start}:{steps.stop}]")
            if times.name in places.variables:
                dim = places[times.name].dims[0]
                rows = f"target[{times.name!r}].to_index().isin(times)"
                script = script.then(f"target = target.isel({{{dim!r}: {rows}}})")
            else:
                script = script.then(f"target = target.assign_coords({{{times.name!r}: times}})")
        for dim in self._other_dims:
            verb = "sel" if dim in places.dims else "assign_coords"
            script = script.then(f"target = target.{verb}({{{dim!r}: ds[{dim!r}].values[0]}})")
        return script

    @property
    def _covariates(self) -> list[str]:
        return list(self.job.settings.covariates)

    @property
    def _uses_file(self) -> bool:
        grid = self.job.data.covariates
        return (
            grid is not None and bool(self._covariates) and set(self._covariates) <= set(grid.names)
        )

    @property
    def _source(self) -> xr.Dataset:
        grid = self.job.data.covariates
        return grid.grid if grid is not None and self._uses_file else self.job.region.ds

    @property
    def _source_code(self) -> str:
        return "covariates" if self._uses_file else "ds"

    @property
    def _source_is_grid(self) -> bool:
        return is_grid(*self.job.region.coordinates(self._source))

    @property
    def _other_dims(self) -> list[str]:
        """The other dimensions that the fitted variables have."""
        data = self.job.data
        fitted = data.ds[list(self.job.settings.variables)]
        return [dim for dim in data.other_dims if dim in fitted.dims]

    @property
    def _box(self) -> Bounds:
        if not (self._covariates and self._source_is_grid):
            return self.job.data.box
        x, y = self.job.region.coordinates(self._source)
        grid_box = Bounds(float(x.min()), float(x.max()), float(y.min()), float(y.max()))
        # A grid of a whole country is not to coarsen the map of one field.
        return grid_box.intersection(self.job.data.box.widened(_COVARIATE_MARGIN))

    def _axes(self) -> dict[str, _Axis]:
        names = self.job.region.names
        if self.cell is None:
            code = self._source_code
            return {
                name: _Axis(self._source[name].values, f"{code}[{name!r}].values") for name in names
            }
        west, east, south, north = self._box
        axes = (_centres(west, east, self.cell), _centres(south, north, self.cell))
        return dict(zip(names, axes, strict=True))

    def _places(self) -> xr.Dataset:
        region = self.job.region
        if not self.is_grid:
            return region.ds
        grid = region.corners.reindex({name: axis.values for name, axis in self._axes().items()})
        if not self._covariates:
            return grid
        covariates = self._source[self._covariates].reindex_like(grid, method="nearest")
        return covariates.assign_coords(grid.coords)

    def with_labels(self, places: xr.Dataset, steps: range) -> xr.Dataset:
        """Some places at these steps, and at the first label of any other dimension."""
        data = self.job.data
        times = data.times
        if times is not None and times.name in places.variables:
            places = times.select(places, steps)
        elif times is not None:
            places = places.assign_coords({times.name: times.values[steps.start : steps.stop]})
        for dim in self._other_dims:
            first = {dim: data.ds[dim].values[0]}
            places = places.sel(first) if dim in places.dims else places.assign_coords(first)
        return places


def _centres(low: float, high: float, cell: float) -> _Axis:
    """The centres of cells whose edges are multiples of their size, as a GIS lays them out."""
    first, stop = math.floor(low / cell), math.ceil(high / cell)
    stop = max(stop, first + 2)  # one cell alone would not show its size
    return _Axis(
        cell * (np.arange(first, stop) + 0.5), f"{cell!r} * (np.arange({first}, {stop}) + 0.5)"
    )


class Stations:
    """The distinct sites of a job. Each is predicted in place, with its persistent effect."""

    def __init__(self, job: Job) -> None:
        self._job = job

    @cached_property
    def positions(self) -> pd.MultiIndex:
        """The stations' east and north, in the maps' convention of longitude."""
        data = self._job.data
        rows = tabulate(data, data.ds[self._job.region.names[0]])
        return pd.MultiIndex.from_frame(rows[POSITION].drop_duplicates())

    def number(self, pointer: Pointer) -> int | None:
        """The number of the station under the pointer, if there is one."""
        key = (pointer.east, pointer.north)
        is_there = pointer.on_station and key in self.positions
        return int(self.positions.get_loc(key)) if is_there else None

    @cached_property
    def places(self) -> xr.Dataset:
        """The stations with their covariates. One that changes is NaN where it was not given."""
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
            values = rows.groupby(POSITION).value.last().reindex(self.positions)
            return xr.DataArray(np.asarray(values), dims=STATION, attrs=attrs)
        table = rows.groupby([*POSITION, "step"]).value.last().unstack()
        table = table.reindex(self.positions, columns=range(len(data.times)))
        time = data.times.name
        return xr.DataArray(
            table.to_numpy(), {time: data.times.values}, (STATION, time), attrs=attrs
        )
