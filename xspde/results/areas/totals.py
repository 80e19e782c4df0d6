"""The mean and variance of Σ area · g(field) over each of f regions, for p variables and m slots.

g is the way back to the data's scale. The mean follows from each target's own. For the variance, g
is split into its regression on the Gaussian, slope · field, and a remainder that is uncorrelated
with that. The first part is exact. The second, which a plain variable lacks, comes from draws.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array, progress
from xspde.engines.posterior import Posterior
from xspde.engines.predictor import Predictor
from xspde.gmrf import draws
from xspde.inputs.distributions.transforms import IDENTITY, Transform
from xspde.inputs.inputs import Inputs
from xspde.inputs.targets.finding import Target
from xspde.results import ensembles, mixture

_STEP = 1e-3  # of the sd, for a slope
_PRECISION = 0.015  # the standard error of an sd, relative to it, at which the draws end
_SURE_SHARE = 0.9  # of the results, that must have it
_FIRST_DRAWS, _MOST_DRAWS, _MOST_TILED_DRAWS = 16, 2048, 256
_NUMBERS_AT_ONCE = 20_000_000
_COPIES = 3  # of an array of all the targets and slots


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

    def summed(self, values: Array) -> Array:
        """From (t, ...) to (f, ...), where NaN counts for nothing."""
        flat = np.where(np.isnan(values), 0, values).reshape(len(values), -1)
        return (self.areas @ flat).reshape(-1, *values.shape[1:])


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
    expected, slopes = _regressions(transforms, mean, variance)

    is_tiled = posterior.data.is_tiled
    if is_tiled:  # each tile kriges from other values, so only draws tell their joint error
        slopes, exact = np.zeros_like(slopes), np.zeros((areas.shape[0], *mean.shape[1:]))
    else:
        exact = predictor.sum_variances(*terms, targets.areas, slopes)
    area, total = targets.summed(~np.isnan(expected)), targets.summed(expected)
    if not is_tiled and all(own is IDENTITY for own in transforms):
        return Totals(area, total, exact, np.zeros_like(exact), land)

    if posterior.serving(len(points), joint=True) is not posterior.serving(len(points)):
        predictor = mixture.main_predictor(inputs, posterior, points, moments, for_draws=True)
    sampler = _RemainderSampler(predictor, targets, transforms, slopes)
    found = _with_remainder(sampler, exact, _MOST_TILED_DRAWS if is_tiled else _MOST_DRAWS)
    return Totals(area, total, *found, land)


def _regressions(transforms: list[Transform], mean: Array, variance: Array) -> tuple[Array, Array]:
    """E g (t, p, m), and the slope E g′ (t, p, 1 or m), which is 0 where there is no prediction."""
    expected, slopes = mean.copy(), np.where(np.isnan(mean), 0.0, 1.0)
    for j, transform in enumerate(transforms):
        if transform is not IDENTITY:
            m, v = mean[:, j], variance[:, j]
            step = _STEP * np.sqrt(v) + 1e-300
            above, below = (transform.moments(m + sign * step, v)[0] for sign in (1, -1))
            expected[:, j] = (above + below) / 2
            slopes[:, j] = np.nan_to_num((above - below) / (2 * step))
    return expected, slopes[..., :1] if (slopes == slopes[..., :1]).all() else slopes


@dataclass(frozen=True, eq=False)
class _RemainderSampler:
    predictor: Predictor
    targets: _Targets
    transforms: list[Transform]
    slopes: Array

    @property
    def at_once(self) -> int:
        numbers = self.slopes[..., 0].size * self.targets.replicates.shape[1]
        return int(np.clip(_NUMBERS_AT_ONCE // numbers, 1, _MOST_TILED_DRAWS))

    def __call__(self, numbers: range) -> Array:
        """The remainders' sums (draws, f, p, m). The same numbers always give the same draws."""
        own = self.targets
        terms = own.points, own.design, own.drivers, own.replicates
        fields = self.predictor.draw(*terms, draws.streams(0, numbers))
        sums = []
        for field in np.moveaxis(fields, 3, 0) + own.offset:
            values = [
                transform.backward(field[:, j]) for j, transform in enumerate(self.transforms)
            ]
            sums.append(own.summed(np.stack(values, axis=1) - self.slopes * field))
        return np.array(sums)


def _with_remainder(sampler: _RemainderSampler, exact: Array, most: int) -> tuple[Array, Array]:
    """The whole variance and the `error` of its root, from as many draws as that takes."""
    drawn: list[Array] = []
    count = _FIRST_DRAWS
    with progress.counting("drawing", most) as done:
        while True:
            while len(drawn) < count:
                batch = range(len(drawn), min(len(drawn) + sampler.at_once, count))
                drawn.extend(sampler(batch))
                done(len(batch))
            squares = (drawn - np.mean(drawn, axis=0)) ** 2 * count / (count - 1)
            variance = exact + squares.mean(axis=0)
            error = squares.std(axis=0) / np.sqrt(count) / (2 * np.maximum(variance, 1e-300))
            if count >= most or np.mean(~(error > _PRECISION)) >= _SURE_SHARE:
                return variance, error
            count *= 2
