"""Draws of a model through time, without data.

Over a gap Δ each variable shrinks by d = exp(−λ Δ), and gains an innovation whose covariance is
G_ij M_ij, for G = g ∘ (1 − d dᵀ) and the spatial system's M. With G = L Lᵀ, that is
Σ_k L_jk z_j^(k) for independent draws z^(k) of the system. So any way of drawing in space will do.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.engines import resolution
from xspde.engines.data import Data, distinct
from xspde.engines.dense.covariance import Tabulator
from xspde.engines.linked.engine import LinkedState, SourceField
from xspde.engines.linked.meshed import MeshField
from xspde.engines.slots import slot_groups
from xspde.engines.timeline import Timeline
from xspde.gmrf import draws
from xspde.gmrf.field import Field, PointDraws
from xspde.gmrf.latent import Latent
from xspde.model.process import as_system_sum
from xspde.model.temporal import Temporal
from xspde.model.variation import Scaling

# Makes one draw of a field in space from each generator: (places, p, draws).
SpatialSampler: TypeAlias = Callable[[draws.Streams], Array]

_MOST_EXACT = 4000  # places × variables; more are drawn on a mesh
_JITTER = 1e-10  # of the variance, which lets a smooth field's covariance be factored


@dataclass(frozen=True, eq=False)
class Evolution:
    """A model at some points, of which those with the same `site` number share its effect."""

    temporal: Temporal
    changing: SpatialSampler
    persistent: SpatialSampler | None
    site: Array
    size: int  # p

    def fields(self, rng: np.random.Generator, moments: Timeline) -> Iterator[tuple[int, Array]]:
        """The number of each moment, and the field (points, p) then, in the order of time."""
        temporal, p = self.temporal, self.size
        lasting = np.zeros((len(self.site), p))
        if self.persistent is not None:
            lasting += self.persistent([rng])[..., 0]
        if temporal.site_sd is not None:
            lasting += temporal.site_sd * rng.standard_normal((len(self.site), p))[self.site]

        order = moments.order()
        rates, coupling = temporal.rates(p), temporal.coupling(p)
        rank = 1 if np.ptp(rates) == 0 else p
        innovations = self._innovations(rng, rank * len(order))
        field = np.zeros_like(lasting)
        for number, gap in zip(order.tolist(), moments[order].gaps(), strict=True):
            renewed = -np.expm1(-gap * (rates[:, None] + rates))
            root = draws.square_root(coupling * renewed)
            field = field * np.exp(-gap * rates)
            for k in range(rank):
                field += root[:, k] * next(innovations)
            yield number, field + lasting

    def _innovations(self, rng: np.random.Generator, count: int) -> Iterator[Array]:
        for batch in draws.batches([rng] * count):
            yield from np.moveaxis(self.changing(batch), 2, 0)


@dataclass(frozen=True, eq=False)
class PriorSampler:
    """The model at the data's sites, and then at some targets."""

    data: Data
    nugget: Array
    scaling: Scaling  # of the sites; the draws are of the scaled values
    evolution: Evolution
    places: Array  # of each site and target, among the evolution's points
    moments: Timeline

    def draw(self, generators: draws.Streams, replicates: Array) -> tuple[Array, Array]:
        """Measurements (n, p, R, draws), and the field in the targets' slots (t, p, m, draws)."""
        data = self.data
        sites, targets = np.split(self.places, [len(data.points)])
        measured = np.empty((*data.values.shape, len(generators)))
        at_targets = np.full(
            (len(targets), data.size, replicates.shape[1], len(generators)), np.nan
        )
        cells = {
            moment: (wanted.rows, slots)
            for wanted in slot_groups(replicates, np.arange(len(targets)))
            for moment, slots in wanted.slots.items()
        }
        needed = np.union1d(np.arange(data.replicate_count), list(cells)).astype(int)
        for draw, rng in enumerate(generators):
            for number, field in self.evolution.fields(rng, self.moments[needed]):
                moment = int(needed[number])
                if moment < data.replicate_count:
                    measured[:, :, moment, draw] = field[sites]
                if moment in cells:
                    rows, slots = cells[moment]
                    at_targets[rows, :, slots, draw] = field[targets[rows]]
            white = rng.standard_normal((2, *data.values.shape))
            measured[..., draw] += self.scaling.nugget_factor * (
                draws.square_root(self.nugget) @ white[0]
            )
            measured[..., draw] += np.sqrt(data.error) / self.scaling.sd * white[1]
        return measured, at_targets


def prior_sampler(
    data: Data, state: LinkedState, scaling: Scaling | None, targets: Array, moments: Timeline
) -> PriorSampler:
    own = state.engine.tiling.points
    distance, nearest = data.tree.query(targets)
    on_site = distance[:, None] <= state.engine.tolerance
    targets = np.where(on_site, data.points[nearest], targets)
    points, places = distinct(np.concatenate([own[data.places[1]], targets]))
    evolution = Evolution(
        state.parameters.temporal,
        _spatial_sampler(state.changing, points),
        None if state.persistent is None else _spatial_sampler(state.persistent, points),
        np.arange(len(points)),
        data.size,
    )
    if scaling is None:
        scaling = Scaling(*np.zeros((2, 1, 1, 1)))
    return PriorSampler(data, state.nugget, scaling, evolution, places, moments)


def _spatial_sampler(source: SourceField, points: Array) -> SpatialSampler:
    if isinstance(source, MeshField):
        return PointDraws.at(source.field, points)
    process, spherical = as_system_sum(source.process), source.tabulator.chart.spherical
    p = process.systems[0].size
    if len(points) * p > _MOST_EXACT:
        meshes = resolution.for_simulation(points, process, spherical).meshes
        return PointDraws.at(Field(Latent(meshes, process), process), points)
    chordal = source.tabulator.radius == 0
    tabulator = Tabulator(points, spherical, process, chordal=chordal)
    tabulator.chart = source.tabulator.chart  # the targets must not move the middle
    everything = np.arange(len(points)), np.ones((len(points), p), bool)
    return _ExactDraws.of(tabulator.at(process).among(*everything).matrix(), p)


@dataclass(frozen=True, eq=False)
class _ExactDraws:
    root: Array
    size: int

    @classmethod
    def of(cls, covariance: Array, size: int) -> "_ExactDraws":
        sd = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(sd, sd)
        try:
            root = linalg.cholesky(correlation + _JITTER * np.eye(len(sd)), lower=True)
        except np.linalg.LinAlgError:
            eigenvalues, eigenvectors = linalg.eigh(correlation)
            root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
        return cls(sd[:, None] * root, size)

    def __call__(self, generators: draws.Streams) -> Array:
        values = self.root @ draws.white(generators, len(self.root))
        return values.reshape(-1, self.size, len(generators))
