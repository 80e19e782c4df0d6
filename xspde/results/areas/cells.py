"""One posterior's sums Σ area · g(field) over each of f regions, for p variables and m slots.

g is the way back to the data's scale. The mean follows from each cell's own. For the variance, g is
split into its regression on the Gaussian, slope · field, and a remainder that is uncorrelated with
that. The first part is exact. So is the second for independent cells, and `remainder.py` tells by
what factor their correlation raises it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.engines.functional import Functional
from xspde.engines.posterior import Posterior
from xspde.engines.predictor import Predictor
from xspde.inputs.distributions.transforms import IDENTITY, Transform
from xspde.inputs.inputs import Inputs

TINY = 1e-300
_STEP = 1e-3  # of the sd, for a slope


@dataclass(frozen=True, eq=False)
class CoveredCells:
    """The t targets that some region covers."""

    targets: Functional
    offset: Array
    sizes: Array  # (t, p, 1 or m): the exposure or trials of what is summed
    areas: sparse.csr_array  # (f, t)

    @property
    def points(self) -> Array:
        return self.targets.points

    def summed(self, values: Array, *, squared: bool = False) -> Array:
        """Sum values (t, ...) to (f, ...), by the areas or their squares. NaN counts as zero."""
        areas = self.areas.power(2) if squared else self.areas
        flat = np.where(np.isnan(values), 0, values).reshape(len(values), -1)
        return (areas @ flat).reshape(-1, *values.shape[1:])

    def subset(self, rows: Array, areas: sparse.csr_array) -> "CoveredCells":
        """Some of the cells, which stand for these areas (regions, rows)."""
        return CoveredCells(self.targets[rows], self.offset[rows], self.sizes[rows], areas)


class Split(NamedTuple):
    """g = intercept + slope · field + remainder, at each cell: (t, p, m)."""

    expected: Array  # E g
    intercepts: Array
    slopes: Array  # E g′, and 0 where there is no prediction; one slot if all agree
    remainders: Array  # their variances


class CellSums:
    """One posterior's sums (f, p, m) over some cells. `noise` is as in `Fit.aggregate`."""

    def __init__(
        self,
        inputs: Inputs,
        posterior: Posterior,
        predictor: Predictor,
        cells: CoveredCells,
        noise: bool | None,
    ) -> None:
        self.inputs, self.posterior, self.predictor = inputs, posterior, predictor
        self.cells, self.noise = cells, noise
        self.offset = cells.offset if noise is False else cells.offset - predictor.noise_level
        mean, self._variance = predictor.predict(cells.targets)
        self._mean = mean + self.offset
        self._nugget = predictor.nugget_variance(cells.targets)
        self._back_transforms = [
            inputs.back_transform(j, posterior.parameters) for j in range(mean.shape[1])
        ]
        self._transforms = [self._transform(j) for j in range(mean.shape[1])]

    def _transform(self, j: int) -> Transform:
        back_transform, nugget = self._back_transforms[j], self._nugget[:, j]
        if self.noise is False:
            return back_transform.of_field(nugget)
        return back_transform.of_expected(nugget, self._mean[:, j], self._variance[:, j])

    def backward(self, field: Array) -> Array:
        """g, for a field (t, p, m) that has its `offset`."""
        values = [g.backward(field[:, j]) for j, g in enumerate(self._transforms)]
        return np.stack(values, axis=1) * self.cells.sizes

    @cached_property
    def split(self) -> Split:
        mean, variance, sizes = self._mean, self._variance, self.cells.sizes
        expected, spread, slopes = mean.copy(), variance.copy(), np.where(np.isnan(mean), 0.0, 1.0)
        for j, transform in enumerate(self._transforms):
            if transform is not IDENTITY:
                m, v = mean[:, j], variance[:, j]
                step = _STEP * np.sqrt(v) + TINY
                above, below = (np.array(transform.moments(at, v)) for at in (m + step, m - step))
                expected[:, j], spread[:, j] = (above + below) / 2
                slopes[:, j] = (above[0] - below[0]) / (2 * step)
        expected, spread = expected * sizes, spread * sizes**2
        slopes = np.nan_to_num(slopes * sizes)
        if self.posterior.data.is_tiled:
            # Each tile kriges from other values, so only draws tell their joint error.
            slopes[:] = 0
        if (slopes == slopes[..., :1]).all():
            slopes = slopes[..., :1]
        remainders = np.maximum(spread - slopes**2 * variance, 0)
        return Split(expected, expected - slopes * mean, slopes, remainders)

    @property
    def area(self) -> Array:
        """The area that has a prediction."""
        return self.cells.summed(~np.isnan(self.split.expected))

    @property
    def total(self) -> Array:
        return self.cells.summed(self.split.expected)

    def total_of(self, j: int) -> Array:
        """(f, m): one variable's `total`, without the work that its variance takes."""
        expected = self._transforms[j].expected(self._mean[:, j], self._variance[:, j])
        return self.cells.summed(expected * self.cells.sizes[:, j])

    @cached_property
    def linear(self) -> Array:
        """The variance of the linear part."""
        if self.posterior.data.is_tiled:
            return np.zeros_like(self.total)
        return self.predictor.sum_variances(self.cells.targets, self.cells.areas, self.split.slopes)

    @property
    def linear_if_independent(self) -> Array:
        return self.cells.summed(self.split.slopes**2 * self._variance, squared=True)

    @property
    def remainder_if_independent(self) -> Array:
        return self.cells.summed(self.split.remainders, squared=True)

    def variance(self, factor: Array) -> Array:
        """The whole variance, if correlation raises the remainder's by this factor."""
        variance = self.linear + factor * self.remainder_if_independent
        return variance + self._of_noise() if self.noise else variance

    def _of_noise(self) -> Array:
        """The variance that one measurement in each cell adds. Their noises are independent."""
        sizes = np.broadcast_to(np.nan_to_num(self.cells.sizes, nan=1), self._mean.shape)
        whole = [
            back_transform.of_measurement(sizes[:, j]).moments(
                self._mean[:, j], self._variance[:, j] + self._nugget[:, j]
            )[1]
            for j, back_transform in enumerate(self._back_transforms)
        ]
        of_field = self.split.remainders + self.split.slopes**2 * self._variance
        return self.cells.summed(np.maximum(np.stack(whole, axis=1) - of_field, 0), squared=True)
