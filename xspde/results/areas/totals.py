"""The mean and variance of Σ area · g(field) over each of f regions, for p variables and m slots.

g is the way back to the data's scale. The mean follows from each target's own. For the variance, g
is split into its regression on the Gaussian, slope · field, and a remainder that is uncorrelated
with that. The first part is exact. So is the second for independent targets, and draws tell by what
factor their correlation raises it. That factor is far steadier than a skewed sum's own variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array, progress
from xspde.engines.posterior import Posterior
from xspde.engines.predictor import Predictor
from xspde.fitting.explosion import Explosion
from xspde.gmrf import draws
from xspde.inputs.distributions.transforms import IDENTITY, Transform
from xspde.inputs.inputs import Inputs
from xspde.inputs.targets.finding import Target
from xspde.results import ensembles, mixture

_TINY = 1e-300
_STEP = 1e-3  # of the sd, for a slope
_PRECISION = 0.015  # the standard error of an sd, relative to it, at which the draws end
_SLIGHT = 0.08  # a remainder over the linear part, in variance, that needs no draws
_SURE_SHARE = 0.9  # of the results, that must meet either of those
_FIRST_DRAWS = 16
_MOST_DRAWS = 64, 2048  # for large work and for small
_DRAWN_NUMBERS = 5e6  # decides between those
_TILED_DRAWS = 256  # at least, because they give all of the variance
_NUMBERS_AT_ONCE = 20_000_000
_COPIES = 4  # of an array of all the targets and slots


class Totals(NamedTuple):
    """(f, p, m) each."""

    area: Array  # that has a prediction
    mean: Array
    variance: Array
    error: Array  # the standard error that the draws leave in the sd, relative to it
    land: Array  # (f,): the area beyond a coast


@dataclass(frozen=True, eq=False)
class _Targets:
    """Those that some region covers."""

    points: Array
    design: Array
    offset: Array
    drivers: Array
    replicates: Array
    areas: sparse.csr_array  # (f, t)

    def summed(self, values: Array, *, squared: bool = False) -> Array:
        """From (t, ...) to (f, ...), by the areas or their squares. NaN counts for nothing."""
        areas = self.areas.power(2) if squared else self.areas
        flat = np.where(np.isnan(values), 0, values).reshape(len(values), -1)
        return (areas @ flat).reshape(-1, *values.shape[1:])


def totals(inputs: Inputs, posterior: Posterior, target: Target, areas: sparse.csr_array) -> Totals:
    rows = np.unique(areas.indices)
    on_land = posterior.on_land(target.where.points[rows])
    land = areas[:, rows[on_land]].sum(axis=1)
    if on_land.all():
        raise ValueError(
            "All the regions lie on land, beyond the boundary. Check their coordinates."
        )
    rows = rows[~on_land]
    numbers = _COPIES * len(rows) * len(inputs.names) * target.selection.count
    ensembles.check_memory(numbers, "Give a coarser grid in at, or fewer times or regions.")
    points, moments = target.where.points[rows], target.selection.moments
    targets = _Targets(points, *target.read(inputs, rows), target.replicates, areas[:, rows])

    predictor = mixture.main_predictor(inputs, posterior, points, moments, joint=True)
    terms = points, targets.design, targets.drivers, targets.replicates
    mean, variance = predictor.predict(*terms)
    mean += targets.offset
    nugget = predictor.nugget_variance(points, targets.drivers)
    transforms = [
        inputs.data_scale(j, posterior.parameters).of_field(nugget[:, j])
        for j in range(len(inputs.names))
    ]
    # Each tile kriges from other values, so only draws tell their joint error.
    is_tiled = posterior.data.is_tiled
    split = _Split.of(transforms, mean, variance, with_slopes=not is_tiled)
    for j in target.variables:
        Explosion.of(inputs, j).warn_of(split.expected[:, j], np.sqrt(split.remainders[:, j]))
    area, total = targets.summed(~np.isnan(split.expected)), targets.summed(split.expected)
    exact = np.zeros_like(total)
    if not is_tiled:
        exact = predictor.sum_variances(*terms, targets.areas, split.slopes)
        linear = targets.summed(split.slopes**2 * variance, squared=True)
        share = targets.summed(split.remainders, squared=True) / np.maximum(linear, _TINY)
        if np.mean(share < _SLIGHT) >= _SURE_SHARE and share.max() < 2 * _SLIGHT:
            # The remainders' correlation is about the square of the field's, so their factor lies
            # between next to nothing and the linear part's.
            return Totals(area, total, exact * (1 + share / 2), share / 4, land)

    if posterior.serving(len(points), joint=True) is not posterior.serving(len(points)):
        predictor = mixture.main_predictor(inputs, posterior, points, moments, for_draws=True)
    most = np.clip(_DRAWN_NUMBERS / mean.size, *_MOST_DRAWS)
    sampler = _RemainderSampler(predictor, targets, transforms, split)
    found = _with_remainder(sampler, exact, int(max(most, _TILED_DRAWS) if is_tiled else most))
    return Totals(area, total, *found, land)


class _Split(NamedTuple):
    """g = intercept + slope · field + remainder, at each target: (t, p, m)."""

    expected: Array  # E g
    intercepts: Array
    slopes: Array  # E g′, and 0 where there is no prediction; one slot if all agree
    remainders: Array  # their variances

    @classmethod
    def of(
        cls, transforms: list[Transform], mean: Array, variance: Array, *, with_slopes: bool
    ) -> "_Split":
        expected, spread, slopes = mean.copy(), variance.copy(), np.where(np.isnan(mean), 0.0, 1.0)
        for j, transform in enumerate(transforms):
            if transform is not IDENTITY:
                m, v = mean[:, j], variance[:, j]
                step = _STEP * np.sqrt(v) + _TINY
                above, below = (np.array(transform.moments(m + own, v)) for own in (step, -step))
                expected[:, j], spread[:, j] = (above + below) / 2
                slopes[:, j] = np.nan_to_num((above[0] - below[0]) / (2 * step))
        if not with_slopes:
            slopes[:] = 0
        if (slopes == slopes[..., :1]).all():
            slopes = slopes[..., :1]
        remainders = np.maximum(spread - slopes**2 * variance, 0)
        return cls(expected, expected - slopes * mean, slopes, remainders)


@dataclass(frozen=True, eq=False)
class _RemainderSampler:
    predictor: Predictor
    targets: _Targets
    transforms: list[Transform]
    split: _Split

    def __call__(self, numbers: range) -> Iterator[tuple[Array, Array]]:
        """For each draw, the sums (f, p, m) of the remainders and of their squares."""
        own, split = self.targets, self.split
        at_once = int(np.clip(_NUMBERS_AT_ONCE // split.expected.size, 1, _TILED_DRAWS))
        for first in range(0, len(numbers), at_once):
            streams = draws.streams(0, numbers[first : first + at_once])
            fields = self.predictor.draw(
                own.points, own.design, own.drivers, own.replicates, streams
            )
            for field in np.moveaxis(fields, 3, 0) + own.offset:
                values = [each.backward(field[:, j]) for j, each in enumerate(self.transforms)]
                remainder = np.stack(values, axis=1) - split.intercepts - split.slopes * field
                yield own.summed(remainder), own.summed(remainder**2, squared=True)


def _with_remainder(sampler: _RemainderSampler, exact: Array, most: int) -> tuple[Array, Array]:
    """The whole variance and the `error` of its root, from as many draws as that takes."""
    if_independent = sampler.targets.summed(sampler.split.remainders, squared=True)
    drawn: list[tuple[Array, Array]] = []
    count = _FIRST_DRAWS
    with progress.counting("drawing", most) as done:
        while True:
            for sums in sampler(range(len(drawn), count)):
                drawn.append(sums)
                done(1)
            together, apart = np.swapaxes(drawn, 0, 1)
            together = (together - together.mean(axis=0)) ** 2 * count / (count - 1)
            typical = np.maximum(apart.mean(axis=0), _TINY)
            factor = together.mean(axis=0) / typical
            variance = exact + factor * if_independent
            of_factor = (together - factor * apart).std(axis=0) / typical / np.sqrt(count)
            error = of_factor * if_independent / (2 * np.maximum(variance, _TINY))
            if count >= most or np.mean(~(error > _PRECISION)) >= _SURE_SHARE:
                return variance, error
            count = min(2 * count, most)
