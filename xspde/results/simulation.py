"""Unconditional draws of a model at a Dataset's locations."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, units
from xspde.common.indexing import distinct
from xspde.common.types import Coords, Geometry, Seed
from xspde.engines.linked.draws import Evolution
from xspde.engines.linked.sources import SiteDraws, SpatialSampler
from xspde.engines.timeline import Timeline
from xspde.gmrf import draws, spectral
from xspde.inputs.decoding.clock import clock_for, refuse_digits_of_dates
from xspde.inputs.decoding.labels import plain_coordinates
from xspde.inputs.options import check_label
from xspde.inputs.space import locations
from xspde.inputs.space.locations import Locations
from xspde.model.base import process_of, temporal_in
from xspde.model.model import Model, converted
from xspde.model.temporal import Temporal
from xspde.model.units import Units
from xspde.results import ensembles, labelling
from xspde.results.gmrf import LocatedField, MeshChoice

_EVEN = 0.01  # of a step: how far a coordinate may lie from its place on an even grid


def simulate(
    ds: xr.Dataset,
    model: Model,
    *,
    time: str | None,
    size: int | None,
    seed: Seed,
    mesh: MeshChoice,
    chunks: int | None,
    coords: Coords | None,
    geometry: Geometry | None,
) -> xr.Dataset:
    """One draw, or `size` of them along a dimension `sample`. With `chunks` they are lazy."""
    check_label(ds, "time", time, model.variables)
    where = locations.find(ds, coords, geometry, dim=model.dim)
    if time is not None and not set(ds[time].dims).isdisjoint(where.dims):
        where = locations.find(ds, where.names, where.geometry, along=ds[time].dims)
    if time is not None:
        refuse_digits_of_dates(ds[time])
    model = converted(model, _units_of(ds, model.variables, where, time))

    schedule = _Schedule.of(ds, time, where, temporal_in(model))
    slots = schedule.sizes
    shape = (len(model.variables), math.prod(slots.values()), len(where.raw))
    values = ensembles.draw(
        partial(_in_time, model, where, mesh, schedule), shape, size, seed, chunks
    )
    before = ensembles.sample_dimension(size, [*slots, *where.dims]) | slots
    fields = {name: where.wrap(values[:, j], before) for j, name in enumerate(model.variables)}
    for name, unit in model.units.items():
        fields[name].attrs["units"] = unit
    times = plain_coordinates(ds, [time] if time in ds.variables else [])
    return labelling.assemble(fields, where.coords | times)


def _units_of(ds: xr.Dataset, names: tuple[str, ...], where: Locations, time: str | None) -> Units:
    """The units of the locations, of the times, and of those variables that the Dataset has."""
    declared = {name: units.spelling(ds[name].attrs.get("units")) for name in names if name in ds}
    time_unit = None if time is None else units.spelling(clock_for(ds[time]).unit)
    return Units(where.unit, time_unit, {name: unit for name, unit in declared.items() if unit})


@dataclass(frozen=True, eq=False)
class _Schedule:
    """The distinct times, and which of them each value of a draw is at."""

    timeline: Timeline
    sizes: dict[Hashable, int]  # of the dimensions that time adds to those of the locations
    numbers: Array  # (slots, 1 or locations), and -1 where the time is missing

    @classmethod
    def of(
        cls, ds: xr.Dataset, time: str | None, where: Locations, temporal: Temporal
    ) -> "_Schedule":
        if time is None:
            return cls(Timeline.apart(1), {}, np.zeros((1, 1), int))
        labels = ds[time]
        numbers, times = pd.factorize(clock_for(labels).read(labels))
        timeline = Timeline(np.zeros(len(times), int), times)
        if temporal.time_scale is None:
            timeline = Timeline.apart(len(times))
        sizes = {dim: size for dim, size in labels.sizes.items() if dim not in where.dims}
        numbered = xr.DataArray(numbers.reshape(labels.shape), dims=labels.dims)
        return cls(timeline, sizes, where.spread(numbered, sizes).T)


def _in_time(
    model: Model, where: Locations, mesh: MeshChoice, schedule: _Schedule
) -> ensembles.Sampler:
    """A function from random streams to values (draws, p, slots, locations)."""
    changing = _sampler(model.without_time(), where, mesh)
    persistent = []
    if model.persistent is not None:
        last_mesh = mesh[-1] if isinstance(mesh, list | tuple) else mesh
        persistent.append(_sampler(model.persistent, where, last_mesh))
    if model.site_sd is not None:
        site = np.zeros(len(where.raw), int)
        site[where.valid] = distinct(where.points)[1]
        persistent.append(SiteDraws(model.site_sd.values, site))
    shape = len(where.raw), len(model.variables)
    evolution = Evolution(temporal_in(model), changing, persistent, shape)
    return partial(_draw_in_time, evolution, schedule)


def _draw_in_time(evolution: Evolution, schedule: _Schedule, generators: draws.Streams) -> Array:
    numbers = schedule.numbers
    if not evolution.temporal.links and numbers.size == 1 and numbers.item() == 0:
        return evolution.changing(generators).T[:, :, None]  # all the draws at once
    locations, size = evolution.shape
    values = np.full((len(generators), size, len(numbers), locations), np.nan)
    for draw, rng in zip(values, generators, strict=True):
        for number, field in evolution.fields(rng, schedule.timeline):
            for slot in np.flatnonzero((numbers == number).any(axis=1)):
                np.copyto(draw[:, slot], field.T, where=numbers[slot] == number)
    return values


def _sampler(model: Model, where: Locations, mesh: MeshChoice) -> SpatialSampler:
    """A function from random streams to values (locations, p, draws)."""
    if mesh is None and (on_grid := _grid_sampler(model, where)):
        return on_grid
    located = LocatedField(model, where, mesh)
    located.field.factor()  # here, once, and not in each chunk
    return located.draw


def _grid_sampler(model: Model, where: Locations) -> SpatialSampler | None:
    """The fast path, if the locations are an evenly spaced planar grid that it suits."""
    if where.spherical or where.dim != 2 or len(where.dims) != 2 or not where.valid.all():
        return None
    x, y = (where.coords[name] for name in where.names)
    x_step, y_step = _even_step(x), _even_step(y)
    if x_step is None or y_step is None:
        return None
    process = process_of(model)
    shape, steps = (x.size, y.size), (x_step, y_step)
    if not spectral.suits(process, shape, steps):
        return None
    x_first = x.dims[0] == where.dims[0]
    return partial(_draw_on_grid, spectral.GridSampler(process, shape, steps), x_first)


def _even_step(axis: xr.Variable) -> float | None:
    """The signed step of a coordinate, or None unless it is one evenly spaced axis."""
    if axis.ndim != 1 or axis.size < 2:
        return None
    values = axis.values.astype(float)
    step = (values[-1] - values[0]) / (len(values) - 1)
    deviation = np.abs(values - values[0] - step * np.arange(len(values))).max()
    return step if deviation < _EVEN * abs(step) else None


def _draw_on_grid(sampler: spectral.GridSampler, x_first: bool, generators: draws.Streams) -> Array:
    """Draws (locations, p, draws), flattened in the order of the Dataset's dimensions."""
    axes = (2, 0, 1) if x_first else (2, 1, 0)  # from (nx, ny, p)
    fields = np.stack([sampler.draw(rng).transpose(axes) for rng in generators])
    return fields.reshape(*fields.shape[:2], -1).T
