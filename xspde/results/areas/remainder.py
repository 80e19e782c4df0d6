"""The factor by which correlation raises the variance of the summed remainders of `cells.py`.

It comes from draws, and is far steadier than a skewed sum's own variance would be.

Dense draws take the cube of the number of cells, so there a random sample of them is drawn. A cell
that is taken with the chance π stands for 1 / π times its area, which leaves the sum over pairs of
different cells unbiased (Horvitz and Thompson 1952).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array, progress
from xspde.engines.predictor import Sampler
from xspde.gmrf import draws
from xspde.results import mixture
from xspde.results.areas.cells import TINY, CellSums

_PRECISION = 0.015  # the standard error of an sd, relative to it, at which the draws end
_SLIGHT = 0.08  # a remainder over the linear part, in variance, that needs no draws
_SURE_SHARE = 0.9  # of the results, that must meet either of those
_FIRST_DRAWS = 16
_MOST_DRAWS = 64, 2048  # for large work and for small
_DRAWN_NUMBERS = 5e6  # decides between those
_BATCH = 256  # draws at a time; in tiles at least so many, because they give all of the variance
_NUMBERS_AT_ONCE = 20_000_000
_MOST_DENSE = 1500  # cells × variables, whose joint covariance is still quick to factor
_LEAST_SAMPLED = 600  # of those, for each set of regions
_SAMPLED_REGIONS = 6  # in such a set


class Inflation(NamedTuple):
    """The factor on the variance of each sum's remainder, and its error: (f, p, m)."""

    value: Array
    error: Array  # the standard error that it leaves in the sd, relative to that


def correlation_factor(sums: CellSums) -> Inflation:
    posterior, cells = sums.posterior, sums.cells
    if not posterior.data.is_tiled:
        independent = np.maximum(sums.linear_if_independent, TINY)
        share = sums.remainder_if_independent / independent
        if np.mean(share < _SLIGHT) >= _SURE_SHARE and share.max() < 2 * _SLIGHT:
            # The remainders' correlation is about the square of the field's, so their factor lies
            # between next to nothing and the linear part's.
            return Inflation(sums.linear / independent / 2, share / 4)

    count, predictor = len(cells.points), sums.predictor
    drawing = posterior.serving(count, joint=True)
    is_dense = drawing.sums_by_pairs and posterior.data.linking is None
    if is_dense and count * posterior.data.size > _MOST_DENSE:
        return _from_samples(sums)
    if drawing is not posterior.serving(count):
        predictor = mixture.main_predictor(sums.inputs, posterior, cells.points, for_draws=True)
    sampler = _Sampler(sums, predictor.sampler(cells.targets), np.ones(count))
    return _from_draws(sampler, sums.linear, sums.remainder_if_independent, _FIRST_DRAWS)


@dataclass(frozen=True, eq=False)
class _Sampler:
    sums: CellSums
    draw: Sampler
    chances: Array  # (t,), with which the cells were taken

    @property
    def most(self) -> int:
        most = int(np.clip(_DRAWN_NUMBERS / self.sums.split.expected.size, *_MOST_DRAWS))
        return max(most, _BATCH) if self.sums.posterior.data.is_tiled else most

    def __call__(self, numbers: range) -> Iterator[tuple[Array, Array, Array]]:
        """For each draw, the sums (f, p, m) of the remainders, and two of their squares.

        The first of those estimates that of all the cells, and the second is the sample's own.
        """
        cells, split = self.sums.cells, self.sums.split
        at_once = int(np.clip(_NUMBERS_AT_ONCE // split.expected.size, 1, _BATCH))
        for first in range(0, len(numbers), at_once):
            fields = self.draw(draws.streams(0, numbers[first : first + at_once]))
            for field in np.moveaxis(fields, 3, 0) + self.sums.offset:
                remainder = self.sums.backward(field) - split.intercepts - split.slopes * field
                yield (
                    cells.summed(remainder),
                    cells.summed(remainder**2 * self.chances[:, None, None], squared=True),
                    cells.summed(remainder**2, squared=True),
                )


def _from_draws(sampler: _Sampler, linear: Array, if_independent: Array, count: int) -> Inflation:
    """The factor from `count` draws, and as many more as it takes."""
    drawn: list[tuple[Array, Array, Array]] = []
    with progress.counting("drawing", max(sampler.most, count)) as done:
        while True:
            for sums in sampler(range(len(drawn), count)):
                drawn.append(sums)
                done(1)
            together, apart, sampled = np.swapaxes(drawn, 0, 1)
            together = (together - together.mean(axis=0)) ** 2 * count / (count - 1)
            together -= sampled - apart
            typical = np.maximum(apart.mean(axis=0), TINY)
            factor = np.maximum(together.mean(axis=0), 0) / typical
            variance = linear + factor * if_independent
            of_factor = (together - factor * apart).std(axis=0) / typical / np.sqrt(count)
            error = of_factor * if_independent / (2 * np.maximum(variance, TINY))
            if count >= sampler.most or np.mean(~(error > _PRECISION)) >= _SURE_SHARE:
                return Inflation(factor, error)
            count = min(2 * count, sampler.most)


def _from_samples(sums: CellSums) -> Inflation:
    """The factor for a few regions at a time, from samples that favour the cells that matter."""
    cells, rng = sums.cells, np.random.default_rng(0)
    linear, if_independent = sums.linear, sums.remainder_if_independent
    sd = np.sqrt(np.nan_to_num(sums.split.remainders))
    importance = 1 + (sd / np.maximum(sd.mean(axis=0), TINY)).mean(axis=(1, 2))
    filled = np.flatnonzero(cells.areas.sum(axis=1) > 0)
    sets = np.array_split(filled, -(-len(filled) // _SAMPLED_REGIONS))
    size = max(_MOST_DENSE / len(sets), _LEAST_SAMPLED) / sums.posterior.data.size

    found = Inflation(*np.zeros((2, *linear.shape)))
    with progress.counting("drawing", len(sets)) as done:
        for regions in sets:
            areas = cells.areas[regions]
            shares = (1 / (areas @ importance)) @ areas * importance / len(regions)
            chances = np.minimum(size * shares, 1)
            rows = np.flatnonzero(rng.random(len(chances)) < chances)
            some = cells.subset(rows, areas[:, rows] @ sparse.diags_array(1 / chances[rows]))
            predictor = sums.posterior.predictor(some.points, joint=True)
            sampled = CellSums(sums.inputs, sums.posterior, predictor, some, sums.noise)
            sampler = _Sampler(sampled, predictor.sampler(some.targets), chances[rows])
            # The covariance is factored anew for each batch, so the first is a full one.
            found.value[regions], found.error[regions] = _from_draws(
                sampler, linear[regions], if_independent[regions], _BATCH
            )
            done(1)
    return found
