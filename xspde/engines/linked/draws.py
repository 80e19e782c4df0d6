"""Draws of a model through time, without data.

Over a gap Δ each variable shrinks by d = exp(−λ Δ), and gains an innovation whose covariance is
G_ij M_ij, for G = g ∘ (1 − d dᵀ) and the spatial system's M. With G = L Lᵀ, that is
Σ_k L_jk z_j^(k) for independent draws z^(k) of the system. So any way of drawing in space will do.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.common.indexing import distinct
from xspde.engines.data import Data
from xspde.engines.functional import Functional
from xspde.engines.linked.covariance import SpaceTime
from xspde.engines.linked.sources import SpatialSampler
from xspde.engines.timeline import Timeline
from xspde.gmrf import draws
from xspde.model.temporal import Temporal
from xspde.model.variation import SdFactors


@dataclass(frozen=True, eq=False)
class Evolution:
    """A model of p variables at some points, with a sampler for each of its effects."""

    temporal: Temporal
    changing: SpatialSampler
    persistent: list[SpatialSampler]
    shape: tuple[int, int]  # points, p

    def fields(self, rng: np.random.Generator, timeline: Timeline) -> Iterator[tuple[int, Array]]:
        """The number of each time, and the field (points, p) then, in the order of time."""
        temporal, p = self.temporal, self.shape[1]
        persistent = sum((draw([rng])[..., 0] for draw in self.persistent), np.zeros(self.shape))

        order = timeline.order()
        rates, coupling = temporal.rates(p), temporal.coupling(p)
        rank = 1 if np.ptp(rates) == 0 else p
        innovations = self._innovations(rng, rank * len(order))
        field = np.zeros_like(persistent)
        for number, gap in zip(order.tolist(), timeline[order].gaps(), strict=True):
            renewed = -np.expm1(-gap * (rates[:, None] + rates))
            root = draws.square_root(coupling * renewed)
            field = field * np.exp(-gap * rates)
            for k in range(rank):
                field += root[:, k] * next(innovations)
            yield number, field + persistent

    def _innovations(self, rng: np.random.Generator, count: int) -> Iterator[Array]:
        for batch in draws.batches([rng] * count):
            yield from np.moveaxis(self.changing(batch), 2, 0)


@dataclass(frozen=True, eq=False)
class PriorSampler:
    """The model at the data's sites, and then at some targets."""

    data: Data
    nugget: Array
    sd_factors: SdFactors  # of the sites; the draws are of the scaled values
    evolution: Evolution
    places: Array  # of each site and target, among the evolution's points
    targets: Functional

    def draw(self, generators: draws.Streams) -> tuple[Array, Array]:
        """Measurements (n, p, R, draws), and the field in the targets' slots (t, p, m, draws)."""
        data = self.data
        sites, targets = np.split(self.places, [len(data.points)])
        measured = np.empty((*data.values.shape, len(generators)))
        at_targets = np.full(
            (len(targets), data.size, self.targets.slot_count, len(generators)), np.nan
        )
        cells = {
            time: (wanted.rows, slots)
            for wanted in self.targets.slot_groups()
            for time, slots in wanted.slots.items()
        }
        needed = np.union1d(np.arange(data.replicate_count), list(cells)).astype(int)
        for draw, rng in enumerate(generators):
            for number, field in self.evolution.fields(rng, self.targets.timeline[needed]):
                time = int(needed[number])
                if time < data.replicate_count:
                    measured[:, :, time, draw] = field[sites]
                if time in cells:
                    rows, slots = cells[time]
                    at_targets[rows, :, slots, draw] = field[targets[rows]]
            white = rng.standard_normal((2, *data.values.shape))
            measured[..., draw] += self.sd_factors.nugget_factor * (
                draws.square_root(self.nugget) @ white[0]
            )
            measured[..., draw] += np.sqrt(data.error) / self.sd_factors.sd * white[1]
        return measured, at_targets


def prior_sampler(
    data: Data, model: SpaceTime, sd_factors: SdFactors | None, targets: Functional
) -> PriorSampler:
    distance, nearest = data.tree.query(targets.points)
    on_site = distance[:, None] <= data.tolerance
    snapped = np.where(on_site, data.points[nearest], targets.points)
    points, places = distinct(np.concatenate([data.points, snapped]))
    changing, *persistent = (
        source.sampler(effect, points) for source, effect in model.network.sources(model.parameters)
    )
    evolution = Evolution(model.parameters.temporal, changing, persistent, (len(points), data.size))
    if sd_factors is None:
        sd_factors = SdFactors(*np.zeros((2, 1, 1, 1)))
    return PriorSampler(data, model.parameters.nugget, sd_factors, evolution, places, targets)
