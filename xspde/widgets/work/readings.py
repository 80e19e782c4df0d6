"""What a fit says of one place. Pointing and clicking both read it here, from the maps' numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, collected_warnings
from xspde.plotting import style
from xspde.widgets import digits
from xspde.widgets.data.times import Times
from xspde.widgets.region import Pointer, Region, is_grid
from xspde.widgets.work.job import Results
from xspde.widgets.work.layers import INTERVAL, LayerCache, View
from xspde.widgets.work.observations import REACH, at_step
from xspde.widgets.work.targets import STATION
from xspde.widgets.work.wording import with_unit


class Record(NamedTuple):
    """A variable at one place through time. `mean`, `low` and `high` are (times,), with NaN gaps.

    With `has_noise` the interval is that of a measurement, and otherwise of the true value.
    """

    mean: Array
    low: Array
    high: Array
    measured: pd.DataFrame
    has_noise: bool
    caption: str


@dataclass(frozen=True, eq=False)
class Readout:
    """The predictions at one station or cell. `maps` is its part of the view, or None outside."""

    layers: LayerCache
    view: View
    place: Pointer
    maps: xr.Dataset | None

    @classmethod
    def at(cls, layers: LayerCache, view: View, pointer: Pointer) -> "Readout":
        """The readout of the station under the pointer, or else of the cell."""
        number = layers.stations.number(pointer)
        if number is None:
            region = layers.results.job.region
            return cls(layers, view, *_cell_under(pointer, layers.compute(view), region))
        maps = layers.compute(view._replace(at_stations=True))
        return cls(layers, view, pointer, maps.isel({STATION: number}))

    @property
    def where(self) -> str:
        """The place and the time that the numbers are for."""
        job, place = self.layers.results.job, self.place
        words = job.region.describe(place.east, place.north)
        if place.on_station:
            words = f"the site {words}"
        times = job.data.times
        return words if times is None else f"{words}, {times.labels[self.view.step]}"

    def brief(self, name: str) -> str:
        """One line on a variable, for under the pointer."""
        limit = self.view.limit
        if not self._has_value(name):
            said = "No prediction"
        elif limit is not None and limit.variable == name:
            said = f"Chance {digits.chance(self._number(f'{name}_exceedance'))}"
        else:
            said = digits.with_sd(self._number(name), self._number(f"{name}_sd"))
        measured = self._measured(name)
        return f"{said}{f', measured {measured},' if measured else ''} at {self.where}"

    def sentences(self) -> list[str]:
        """The place, and then all that is known of each variable there."""
        lines = [f"At {self.where}:"]
        for name in self.layers.results.fit.variables:
            line, measured = self._estimate(name), self._measured(name)
            lines.append(f"{line} Measured: {measured}." if measured else line)
        return lines

    def records(self) -> dict[str, Record]:
        """The record of each variable that has a prediction here, if there are several times."""
        results, times = self.layers.results, self.layers.results.job.data.times
        if times is None or len(times) < 2 or self.maps is None:
            return {}
        if not (self.place.on_station or self.layers.target.is_grid):
            return {}
        measured = {name: self._rows(name) for name in results.fit.variables}
        has_noise = any(len(rows) for rows in measured.values())
        at = self._target(times, measured if has_noise else {})
        with collected_warnings():  # the maps gave them
            found = results.fit.predict(
                at, noise=has_noise or None, quantiles=INTERVAL, progress=False
            )
        records = {}
        for name, rows in measured.items():
            size_name = results.size_name(name)
            size = at[size_name] if has_noise and size_name is not None else 1
            curves = found[name], *found[f"{name}_quantile"].transpose("quantile", ...)
            mean, low, high = (_by_step(curve / size, times) for curve in curves)
            if (self.place.on_station or self._has_value(name)) and np.isfinite(mean).any():
                caption = _caption(results, name, self.maps)
                records[name] = Record(mean, low, high, rows, has_noise, caption)
        return records

    def _has_value(self, name: str) -> bool:
        return bool(np.isfinite(self._number(name)))

    def _number(self, layer: str) -> float:
        return np.nan if self.maps is None else float(self.maps[layer].values.flat[0])

    def _estimate(self, name: str) -> str:
        results, maps, limit = self.layers.results, self.maps, self.view.limit
        if maps is None or not self._has_value(name):
            if self.place.on_station and results.job.settings.covariates:
                return f"{name} has no prediction, because a covariate is not known here."
            return f"{name} has no prediction, because the place lies outside the map."
        sd = self._number(f"{name}_sd")
        low, high = (digits.known_to(end, sd) for end in maps[f"{name}_quantile"].values.ravel())
        line = (
            f"{_caption(results, name, maps)} is {digits.with_sd(self._number(name), sd)}, with a "
            f"95% interval from {low} to {high}."
        )
        site_sd = getattr(results.fit.model, "site_sd", None)
        if self.place.on_station and site_sd is not None and site_sd.sel(variable=name) > 0:
            line += " That includes the site's own offset, which the map around it lacks."
        if limit is not None and limit.variable == name:
            chance = digits.chance(self._number(f"{name}_exceedance"))
            line += f" The chance that it is above {limit.value:.10g} is {chance}."
        return line

    def _rows(self, name: str) -> pd.DataFrame:
        """A variable's measurements at the place, at all times."""
        rows, place = self.layers.results.observations[name], self.place
        return rows[rows.is_mapped & (rows.east == place.east) & (rows.north == place.north)]

    def _measured(self, name: str) -> str:
        size_name = self.layers.results.size_name(name)
        words = []
        for row in at_step(self._rows(name), self.view.step).itertuples():
            said = digits.as_measured(row.value, row.side)
            if size_name is not None:
                total, size = map(digits.as_measured, (row.value * row.size, row.size))
                said = f"{row.value:.3g} ({total} for {size_name} {size})"
            if row.is_outlier:
                said += " (set aside)" if row.is_set_aside else " (doubtful)"
            words.append(said)
        return " and ".join(words)

    def _target(self, times: Times, measured: dict[str, pd.DataFrame]) -> xr.Dataset:
        """The place at all times, with the effort of each measurement or else the usual one."""
        layers, place = self.layers, self.place
        number = layers.stations.number(place)
        if number is None:
            places = layers.target.cell_at(place.east, place.north)
        else:
            places = layers.stations.places.isel({STATION: [number]})
        at = layers.target.with_labels(places, range(len(times)))
        for name, rows in measured.items():
            size_name = layers.results.size_name(name)
            if size_name is not None:
                usual = layers.results.observations[name]["size"].quantile(0.5, "lower")
                sizes = rows.groupby("step")["size"].last()
                sizes = sizes.reindex(times.steps_of(at).values, fill_value=usual)
                at[size_name] = (at[times.name].dims, sizes.to_numpy())
        return at


def subject_of(results: Results, name: str, maps: xr.Dataset) -> str:
    """The quantity that a variable's map shows: its name, or else a rate or a probability."""
    described = maps[name].attrs.get("long_name")
    is_plain = described == results.job.data.ds[name].attrs.get("long_name")
    return name if is_plain or described is None else str(described)


def _caption(results: Results, name: str, maps: xr.Dataset) -> str:
    return with_unit(subject_of(results, name, maps), maps[name])


def _by_step(field: xr.DataArray, times: Times) -> Array:
    """One place's values (times,), with NaN at the steps that the field lacks."""
    values = np.full(len(times), np.nan)
    has_time = times.name in field.coords
    values[times.steps_of(field).values if has_time else slice(None)] = field.values.ravel()
    return values


def _cell_under(
    pointer: Pointer, maps: xr.Dataset, region: Region
) -> tuple[Pointer, xr.Dataset | None]:
    """The centre and the values of the cell under a pointer, or outside the maps no values."""
    nowhere = Pointer(pointer.east, pointer.north), None
    distance = region.distance_to(maps, pointer.east, pointer.north).fillna(np.inf)
    if not distance.size:
        return nowhere
    nearest = np.unravel_index(distance.values.argmin(), distance.shape)
    cell = maps.isel(dict(zip(distance.dims, nearest, strict=True)))
    x, y = map(float, region.coordinates(cell))
    centre = Pointer(style.beside(x, region.x, region.spherical), y)
    if is_grid(*region.coordinates(maps)):
        steps = np.array([abs(np.diff(axis)).max(initial=0) for axis in region.coordinates(maps)])
        is_inside = (abs(np.subtract(centre[:2], pointer[:2])) <= 0.5001 * steps).all()
    else:
        is_inside = distance.min() <= REACH * np.ptp(region.x.values)
    return (centre, cell) if is_inside else nowhere
