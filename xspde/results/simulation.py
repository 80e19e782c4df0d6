"""Unconditional draws of a model at a Dataset's locations."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.types import Seed
from xspde.gmrf import draws, spectral
from xspde.inputs.space.locations import Locations
from xspde.model.base import process_of
from xspde.model.model import Model
from xspde.results import ensembles, labelling
from xspde.results.gmrf import LocatedField, MeshChoice

_EVEN = 0.01  # of a step: how far a coordinate may lie from its place on an even grid


def simulate(
    model: Model,
    where: Locations,
    size: int | None,
    seed: Seed,
    mesh: MeshChoice,
    chunks: int | None,
) -> xr.Dataset:
    """One draw, or `size` of them along a dimension `sample`. With `chunks` they are lazy."""
    shape = (len(model.variables), len(where.raw))
    values = ensembles.draw(partial(_sampler, model, where, mesh), shape, size, seed, chunks)
    samples = ensembles.sample_dimension(size, where.dims)
    fields = {name: where.wrap(values[:, j], samples) for j, name in enumerate(model.variables)}
    return labelling.assemble(fields, where.coords)


def _sampler(model: Model, where: Locations, mesh: MeshChoice) -> ensembles.Sampler:
    """A function from random streams to values (draws, p, locations)."""
    if mesh is None:
        on_grid = _grid_sampler(model, where)
        if on_grid is not None:
            return on_grid
    located = LocatedField(model, where, mesh)
    located.field.factor()  # here, once, and not in each chunk
    return located.draw


def _grid_sampler(model: Model, where: Locations) -> ensembles.Sampler | None:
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
    return _GridDraws(spectral.GridSampler(process, shape, steps), x_first)


def _even_step(axis: xr.Variable) -> float | None:
    """The signed step of a coordinate, or None unless it is one evenly spaced axis."""
    if axis.ndim != 1 or axis.size < 2:
        return None
    values = axis.values.astype(float)
    step = (values[-1] - values[0]) / (len(values) - 1)
    deviation = np.abs(values - values[0] - step * np.arange(len(values))).max()
    return step if deviation < _EVEN * abs(step) else None


@dataclass(frozen=True, eq=False)
class _GridDraws:
    """A grid's draws, flattened in the order of the Dataset's dimensions."""

    sampler: spectral.GridSampler
    x_first: bool

    def __call__(self, generators: draws.Streams) -> Array:
        axes = (2, 0, 1) if self.x_first else (2, 1, 0)  # from (nx, ny, p)
        fields = np.stack([self.sampler.draw(rng).transpose(axes) for rng in generators])
        return fields.reshape(*fields.shape[:2], -1)
