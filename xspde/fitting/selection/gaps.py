"""How well models fill gaps like those of the data, judged on sites that are hidden in discs.

The likelihood is decided by close pairs, because there are so many. It says little of the long
distances across a wide gap, and a model that is slightly wrong may give those up for a better fit
nearby. Where the gaps are no wider than the sites' spacing, it is the best judge by itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines import validation
from xspde.engines.data import Data
from xspde.engines.dense.places import is_wide
from xspde.engines.plan import Plan
from xspde.engines.posterior import Posterior
from xspde.fitting.fitted import Fitted
from xspde.inputs.inputs import Inputs
from xspde.model.parameters import Parameters

# Gaps are wide if a quarter of the targets lie deeper than so many spacings. Among random sites,
# not one in a million does.
_WIDE, _OFTEN = 2.5, 0.75
_MOST_SITES, _MOST_REPLICATES = 50_000, 5  # that are kriged from
_MOST_MESHED = 2500  # values; a fit of more takes a mesh only where neighbours cannot serve
_DISCS, _LEAST_DISCS, _MOST_ROUNDS = 120, 20, 6
_RADIUS = 2  # times a target's depth; a disc's sites then lie about as deep as the targets do
_HIDDEN_SHARE, _DISC_SHARE = 0.3, 0.05  # of the sites: in one round, and in one disc
_SCORED = 40  # sites in a disc
_CLEARLY = 2  # standard errors
_DEEP, _SPANNING = 0.9, 8  # a scale spans the gaps if its range is so many times this quantile


class Round(NamedTuple):
    hidden: Array  # the sites in some discs that do not overlap
    disc: Array  # (n,): the number of the disc in which a site is scored, or −1


class Gain(NamedTuple):
    """How much lower one model's CRPS is than another's, as a share of that."""

    share: float
    error: float

    @property
    def is_promising(self) -> bool:
        return self.share > self.error

    @property
    def is_clear(self) -> bool:
        return self.share > _CLEARLY * self.error


@dataclass(frozen=True, eq=False)
class Gaps:
    """Discs in some of the data's `rows` and `replicates`."""

    rows: Array
    replicates: Array
    rounds: list[Round]
    spanning_range: float | None  # of a scale that would span the gaps, unless the model has one

    @classmethod
    def of(cls, fitted: Fitted) -> "Gaps | None":
        """The discs for data whose gaps are wide, and that have enough sites to hide some."""
        inputs, parameters = fitted.inputs, fitted.posterior.parameters
        data, rng = inputs.data, np.random.default_rng(0)
        if fitted.posterior.meshing is not None and data.observed.sum() > _MOST_MESHED:
            return None  # a rival with one more scale would cost many times as much
        if (
            data.linking is not None
            or data.has_varying_range
            or len(data.places[0]) < 2 * _LEAST_DISCS
        ):
            return None
        if parameters.process.stretched and is_wide(data.points, data.spherical):
            return None  # it would need a mesh for each round
        depths = _depths(inputs, rng)
        spacing = np.median(np.concatenate([own for _, own in data.spacing]))
        if not np.quantile(depths, _OFTEN) > _WIDE * spacing:
            return None
        rows = sample(len(data.points), _MOST_SITES)
        rounds = _rounds(data.subset(rows), _RADIUS * rng.choice(depths, _DISCS), rng)
        if len(np.unique([own.disc for own in rounds])) <= _LEAST_DISCS:
            return None
        replicates = np.sort(np.argsort(-data.observed.sum(axis=(0, 1)))[:_MOST_REPLICATES])
        spanning = min(_SPANNING * np.quantile(depths, _DEEP), data.extent)
        is_spanned = max(scale.ranges.min() for scale in parameters.process.scales) > spanning / 2
        return cls(rows, replicates, rounds, None if is_spanned else float(f"{spanning:.2g}"))

    def scores(self, inputs: Inputs, parameters: Parameters) -> Array:
        """(discs, p): a model's mean CRPS in each disc, or NaN where it hides no such value."""
        data = inputs.with_power(parameters.power).data
        data = data.subset(self.rows).of_replicates(self.replicates)
        sums, counts = np.zeros((2, _DISCS, data.size))
        for hidden, disc in self.rounds:
            rest = data.without(np.isin(np.arange(len(disc)), hidden)[:, None, None])
            plan = Plan.of(rest, parameters.process, "mesh-free", None)
            scored = data.observed & (disc >= 0)[:, None, None]
            mean, variance = validation.held_out(
                Posterior(rest, parameters, plan, None), data, scored
            )
            rows, variables, replicates = np.nonzero(scored)
            for j in np.unique(variables):
                is_of = variables == j
                index = self.rows[rows[is_of]], self.replicates[replicates[is_of]]
                found = inputs.scored(j, parameters, index, mean[is_of], variance[is_of])
                crps = found.errors().crps
                is_known = ~np.isnan(crps)
                np.add.at(sums[:, j], disc[rows[is_of]][is_known], crps[is_known])
                np.add.at(counts[:, j], disc[rows[is_of]][is_known], 1)
        return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)


def gain(scores: Array, rival: Array) -> Gain:
    """Each disc counts once, and each variable by the rival's own CRPS."""
    is_known = ~np.isnan(scores + rival)
    better, theirs = np.where(is_known, [rival - scores, rival], 0)
    totals = theirs.sum(axis=0)
    by_disc = (better[:, totals > 0] / totals[totals > 0]).sum(axis=1)[is_known.any(axis=1)]
    by_disc /= max(np.count_nonzero(totals), 1)
    if len(by_disc) < _LEAST_DISCS:
        return Gain(0.0, np.inf)
    return Gain(float(by_disc.sum()), float(by_disc.std(ddof=1) * np.sqrt(len(by_disc))))


def _depths(inputs: Inputs, rng: np.random.Generator) -> Array:
    """How far some targets lie from the nearest site.

    They are the data's own locations that have no value, as under a cloud, if there are enough.
    Otherwise they lie anywhere between the sites.
    """
    data, locations = inputs.data, inputs.where.points
    depths = data.tree.query(locations[sample(len(locations), _MOST_SITES)])[0]
    if np.count_nonzero(depths > data.tolerance) >= _DISCS:
        return depths[depths > data.tolerance]
    corners = data.points[rng.integers(len(data.points), size=(10 * _DISCS, data.dim + 1))]
    between = np.einsum("tc,tcd->td", rng.dirichlet(np.ones(data.dim + 1), len(corners)), corners)
    if data.spherical:
        between *= np.linalg.norm(data.points[0]) / np.linalg.norm(between, axis=1, keepdims=True)
    return data.tree.query(between)[0]


def _rounds(data: Data, radii: Array, rng: np.random.Generator) -> list[Round]:
    """Discs round random sites, each in the first round that has room for it."""
    count = len(data.points)
    is_hidden, discs = np.zeros((_MOST_ROUNDS, count), bool), np.full((_MOST_ROUNDS, count), -1)
    for number, radius in enumerate(radii):
        for hidden, disc in zip(is_hidden, discs, strict=True):
            centre = data.points[rng.integers(count)]
            distance, inside = data.tree.query(centre, 2 + int(_DISC_SHARE * count))
            inside = inside[distance <= min(radius, distance[-1] * (1 - 1e-9))]
            if not hidden[inside].any() and hidden.sum() + len(inside) <= _HIDDEN_SHARE * count:
                hidden[inside] = True
                disc[rng.permutation(inside)[:_SCORED]] = number
                break
    pairs = zip(is_hidden, discs, strict=True)
    return [Round(np.flatnonzero(hidden), disc) for hidden, disc in pairs if hidden.any()]
