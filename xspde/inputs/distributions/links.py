"""Under a family with a link: the expected value at a place, and a measurement there."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.inputs.distributions.averaged import AveragedLog
from xspde.inputs.distributions.base import Predictive, bisect
from xspde.inputs.distributions.transforms import Transform
from xspde.model.families import quadrature, tilted
from xspde.model.families.base import LinkFamily
from xspde.model.families.counts import logistic_moments

_LEAST_VARIANCE = 1e-18
_MOST_NUGGET_NODES = 100
_BISECTIONS = 45
_MOST_STEPS = 300  # of the search for a quantile
_STRIDE = 16  # by which it goes down, until it has a value below
_PRECISION = 1e-5  # relative to the quantile


def expected_value(family: LinkFamily, nugget: Array) -> Transform:
    """The map from the field to the mean of one trial or unit of exposure, over the nugget."""
    return AveragedLog(nugget) if family.link == "log" else _Chance(nugget)


@dataclass(frozen=True, eq=False)
class _Chance(Transform):
    """The chance of a success under a logit link, on average over the nugget."""

    nugget: Array

    def forward(self, values: Array) -> Array:
        """The field at which the chance has these values."""
        plain = special.logit(np.minimum(values, 1))
        if not self.nugget.any():
            return plain
        # The nugget draws a chance towards a half, by no more than half its variance.
        low, high = plain - self.nugget / 2, plain + self.nugget / 2
        return bisect(self.backward, values, low, high, _BISECTIONS)[1]

    def backward(self, values: Array) -> Array:
        if not self.nugget.any():
            return special.expit(values)
        count = min(int(6 + 8 * self.nugget.max()), _MOST_NUGGET_NODES)
        total = np.zeros(())
        for node, weight in zip(*special.roots_hermitenorm(count), strict=True):
            total = total + weight * special.expit(values + node * np.sqrt(self.nugget))
        return total / np.sqrt(2 * np.pi)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return logistic_moments(self.backward, mean, variance)


@dataclass(frozen=True, eq=False)
class Measurement(Predictive):
    """A value of the family. The Gaussian includes the nugget, and `size` is shaped like it."""

    family: LinkFamily
    size: Array

    @property
    def is_discrete(self) -> bool:
        return self.family.is_discrete

    def part(self, rows: Array) -> Self:
        return replace(self, size=self.size[rows])

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return self.family.moments(self.size, mean, variance)

    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        family, size = self.family, self.size
        y = np.floor(values) if self.is_discrete else values
        centre = family.likeliest(y, size)
        with np.errstate(divide="ignore", over="ignore"):
            width = family.derivatives(y, size, centre).curvature ** -0.5
            return quadrature.average(
                lambda eta: family.cdf(y, size, eta), mean, variance, centre, width
            )

    def chance_below(self, mean: Array, variance: Array, values: Array) -> Array:
        previous = np.maximum(values - 1, 0) if self.is_discrete else values
        return np.where(values == 0, 0, self.cdf(mean, variance, previous))

    def quantile(self, mean: Array, variance: Array, level: float) -> Array:
        """The quantile by bisection in the log, between zero and Cantelli's bound."""
        flat = replace(self, size=self.size.ravel())
        m, v = mean.ravel(), variance.ravel()
        expected, spread = flat.moments(m, v)
        low = np.zeros_like(m)
        high = np.minimum(expected + np.sqrt(spread * level / (1 - level)), 1e300)
        high = np.where(flat.cdf(m, v, low) >= level, 0, high)
        if self.is_discrete:
            high = np.ceil(high)
        for _ in range(_MOST_STEPS):
            rows = np.flatnonzero(high - low > np.maximum(_PRECISION * high, self.is_discrete))
            if not len(rows):
                break
            below, above = low[rows], high[rows]
            middle = np.where(below > 0, np.sqrt(below) * np.sqrt(above), above / _STRIDE)
            if self.is_discrete:
                middle = np.clip(np.round(middle), below + 1, above - 1)
            too_low = flat.part(rows).cdf(m[rows], v[rows], middle) < level
            low[rows], high[rows] = np.where(too_low, [middle, above], [below, middle])
        return high.reshape(mean.shape)

    def log_density(self, mean: Array, variance: Array, values: Array) -> Array:
        variance = np.maximum(variance, _LEAST_VARIANCE)
        return tilted.by_family(self.family, values, self.size, mean, variance).log_density

    def drawn(self, gaussian: Array, rng: np.random.Generator) -> Array:
        return self.family.draw(rng, self.size[:, None], gaussian)
