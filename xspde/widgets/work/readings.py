"""What a fit says of one place. Pointing and clicking both read it here, from the maps' numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, collected_warnings
from xspde.plotting import style
from xspde.widgets import digits
from xspde.widgets.region import Pointer, is_grid
from xspde.widgets.work.job import Results
from xspde.widgets.work.layers import INTERVAL, LayerCache, View
from xspde.widgets.work.observations import REACH, at_place, at_step
from xspde.widgets.work.stations import STATION


class Spot(NamedTuple):
    """The station or the cell under a pointer, with its part of the maps if it has one."""

    place: Pointer
    maps: xr.Dataset | None


class Record(NamedTuple):
    """A variable at one place through time. The first three have a value for every step, or NaN.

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
    """The words for one spot in one view."""

    layers: LayerCache
    view: View
    spot: Spot

    @classmethod
    def at(cls, layers: LayerCache, view: View, pointer: Pointer) -> "Readout":
        return cls(layers, view, _spot(layers, view, pointer))

    @property
    def where(self) -> str:
        """The place and the time that the numbers are for."""
        job, place = self.layers.results.job, self.spot.place
        words = job.region.describe(place.east, place.north)
        if place.on_station:
            words = f"the site {words}"
        times = job.data.times
        return words if times is None else f"{words}, {times.labels[self.view.step]}"

    def brief(self, name: str) -> str:
        """One line, for under the pointer."""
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
            line = self._estimate(name) if self._has_value(name) else self._no_estimate(name)
            measured = self._measured(name)
            lines.append(f"{line} Measured: {measured}." if measured else line)
        return lines

    def records(self) -> dict[str, Record]:
        """The record of each variable that has a prediction here, if there are several times."""
        results, place, times = self.layers.results, self.spot.place, self._times
        if times < 2 or self.spot.maps is None:
            return {}
        if not (place.on_station or self.layers.target.is_grid):
            return {}
        measured = {name: self._rows(name) for name in results.fit.variables}
        has_noise = any(len(rows) for rows in measured.values())
        at = self._target(measured if has_noise else {})
        with collected_warnings():  # the maps gave them
            found = results.fit.predict(
                at, noise=has_noise or None, quantiles=INTERVAL, progress=False
            )
        records = {}
        for name, rows in measured.items():
            size_name = results.size_name(name)
            size = at[size_name] if has_noise and size_name is not None else 1
            low, high = found[f"{name}_quantile"].transpose("quantile", ...)
            mean, lows, highs = (self._by_step(own / size) for own in (found[name], low, high))
            if (place.on_station or self._has_value(name)) and np.isfinite(mean).any():
                caption = caption_of(results, name, self.spot.maps)
                records[name] = Record(mean, lows, highs, rows, has_noise, caption)
        return records

    @property
    def _times(self) -> int:
        times = self.layers.results.job.data.times
        return 1 if times is None else len(times)

    def _has_value(self, name: str) -> bool:
        return self.spot.maps is not None and bool(np.isfinite(self._number(name)))

    def _number(self, layer: str) -> float:
        assert self.spot.maps is not None
        return float(self.spot.maps[layer].values.flat[0])

    def _estimate(self, name: str) -> str:
        maps, limit = self.spot.maps, self.view.limit
        assert maps is not None
        sd = self._number(f"{name}_sd")
        low, high = (digits.known_to(end, sd) for end in maps[f"{name}_quantile"].values.ravel())
        line = (
            f"{caption_of(self.layers.results, name, maps)} is "
            f"{digits.with_sd(self._number(name), sd)}, with a 95% interval from {low} to {high}."
        )
        if self.spot.place.on_station and self._sites_have_offsets(name):
            line += " That includes the site's own offset, which the map around it lacks."
        if limit is not None and limit.variable == name:
            chance = digits.chance(self._number(f"{name}_exceedance"))
            line += f" The chance that it is above {limit.value:.10g} is {chance}."
        return line

    def _sites_have_offsets(self, name: str) -> bool:
        site_sd = getattr(self.layers.results.fit.model, "site_sd", None)
        return site_sd is not None and bool(site_sd.sel(variable=name) > 0)

    def _no_estimate(self, name: str) -> str:
        covariates = self.layers.results.job.settings.covariates
        if self.spot.place.on_station and covariates:
            return f"{name} has no prediction, because a covariate is not known here."
        return f"{name} has no prediction, because the place lies outside the map."

    def _rows(self, name: str) -> pd.DataFrame:
        """The measurements at the spot, at all times."""
        rows = at_place(self.layers.results.observations[name], *self.spot.place[:2])
        return rows[rows.is_mapped]

    def _measured(self, name: str) -> str:
        size_name = self.layers.results.size_name(name)
        words = []
        for row in at_step(self._rows(name), self.view.step).itertuples():
            said = digits.as_measured(row.value, row.side)
            if size_name is not None:
                total, size = (digits.as_measured(own) for own in (row.value * row.size, row.size))
                said = f"{row.value:.3g} ({total} for {size_name} {size})"
            if row.is_outlier:
                said += " (set aside)" if row.is_set_aside else " (doubtful)"
            words.append(said)
        return " and ".join(words)

    def _target(self, measured: dict[str, pd.DataFrame]) -> xr.Dataset:
        """The spot at all times, with the effort of each measurement or else the usual one."""
        layers, place = self.layers, self.spot.place
        number = layers.stations.number(place)
        if number is None:
            places = layers.target.cell_at(place.east, place.north)
        else:
            places = layers.stations.places.isel({STATION: [number]})
        at = layers.target.with_labels(places, range(self._times))
        times = layers.results.job.data.times
        assert times is not None
        for name, rows in measured.items():
            size_name = layers.results.size_name(name)
            if size_name is not None:
                usual = layers.results.observations[name]["size"].quantile(0.5, "lower")
                sizes = rows.groupby("step")["size"].last()
                sizes = sizes.reindex(times.steps_of(at).values, fill_value=usual)
                at[size_name] = (at[times.name].dims, sizes.to_numpy())
        return at

    def _by_step(self, field: xr.DataArray) -> Array:
        times = self.layers.results.job.data.times
        assert times is not None
        values = np.full(len(times), np.nan)
        has_time = times.name in field.coords
        values[times.steps_of(field).values if has_time else slice(None)] = field.values.ravel()
        return values


def subject_of(results: Results, name: str, maps: xr.Dataset) -> str:
    """What a variable's map is of: its name, or else a rate or a probability."""
    described = maps[name].attrs.get("long_name")
    is_plain = described == results.job.data.ds[name].attrs.get("long_name")
    return name if is_plain or described is None else str(described)


def caption_of(results: Results, name: str, maps: xr.Dataset) -> str:
    return style.caption(subject_of(results, name, maps), {"units": maps[name].attrs.get("units")})


def _spot(layers: LayerCache, view: View, pointer: Pointer) -> Spot:
    number = layers.stations.number(pointer)
    if number is not None:
        maps = layers.compute(view._replace(at_stations=True))
        return Spot(pointer, maps.isel({STATION: number}))

    region, maps = layers.results.job.region, layers.compute(view)
    nowhere = Spot(Pointer(pointer.east, pointer.north), None)
    distance = region.distance_to(maps, pointer.east, pointer.north).fillna(np.inf)
    if not distance.size:
        return nowhere
    nearest = np.unravel_index(distance.values.argmin(), distance.shape)
    cell = maps.isel(dict(zip(distance.dims, nearest, strict=True)))
    x, y = (float(own) for own in region.coordinates(cell))
    place = Pointer(style.beside(x, region.x, region.spherical), y)
    if is_grid(*region.coordinates(maps)):
        steps = [np.abs(np.diff(axis)).max(initial=0) for axis in region.coordinates(maps)]
        is_inside = (
            np.abs(np.subtract(place[:2], pointer[:2])) <= np.multiply(steps, 0.5001)
        ).all()
    else:
        is_inside = distance.min() <= REACH * np.ptp(region.x.values)
    return Spot(place, cell) if is_inside else nowhere
