"""Under a transform: what measurements would average at a place, as a function of the field there.

With the way back g and the noise ε, that function is h(field) = E g(field + ε). Under a log it is
exp(field + nugget² / 2), and under a root field² + nugget². Otherwise its values and its variance
come from a table, because each value takes a quadrature. Its mean is always exactly that of a new
measurement.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from xspde.common import Array
from xspde.inputs.distributions.base import Predictive, bisect
from xspde.inputs.distributions.transforms import LOG, ROOT, Transform

_HALVINGS = 12  # of the table's span, which leave the step between its knots
_LEVELS = 17  # of the nugget's sd, if that varies
_NODES = 32  # of the average over the field
_REACH = 10.5  # sds, which hold those nodes
_TINY = 1e-300


def averaged(measurement: Predictive, nugget: Array, mean: Array, variance: Array) -> Transform:
    """The function h for fields near these Gaussians, under a nugget of this variance."""
    if measurement is LOG:
        return AveragedLog(nugget)
    if measurement is ROOT:
        return _AveragedRoot(nugget)
    return _Tabulated.near(measurement, nugget, mean, variance)


@dataclass(frozen=True, eq=False)
class AveragedLog(Transform):
    nugget: Array

    def forward(self, values: Array) -> Array:
        return np.log(values) - self.nugget / 2

    def backward(self, values: Array) -> Array:
        return np.exp(values + self.nugget / 2)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return LOG.moments(mean + self.nugget / 2, variance)


@dataclass(frozen=True, eq=False)
class _AveragedRoot(Transform):
    """The function h under a square root. It folds as the root does, so it has no inverse."""

    nugget: Array

    def backward(self, values: Array) -> Array:
        return values**2 + self.nugget

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        first, second = ROOT.moments(mean, variance)
        return first + self.nugget, second

    def quantile(self, mean: Array, variance: Array, level: float) -> Array:
        return ROOT.quantile(mean, variance, level) + self.nugget

    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        return ROOT.cdf(mean, variance, np.maximum(values - self.nugget, 0))


@dataclass(frozen=True, eq=False)
class _Tabulated(Transform):
    """The function h as a table, for a measurement whose mean rises with the field from zero."""

    measurement: Predictive
    nugget: Array  # its variance at each value
    knots: Array  # evenly spaced values of the field
    sds: Array  # of the nugget, one for each row of the table
    level: Array  # each value's place among the rows of the table

    @classmethod
    def near(
        cls, measurement: Predictive, nugget: Array, mean: Array, variance: Array
    ) -> "_Tabulated":
        """The function h, with a table that spans these Gaussians of the field."""
        known = ~np.isnan(mean + variance)
        middle, reach = mean[known], _REACH * np.sqrt(variance[known])
        low, high = ((middle - reach).min(), (middle + reach).max()) if known.any() else (0, 1)
        knots, sd = np.linspace(low, high, 2**_HALVINGS + 1), np.sqrt(nugget)
        sds = np.unique(np.linspace(sd.min(), sd.max(), _LEVELS)) if sd.size else np.zeros(1)
        return cls(measurement, nugget, knots, sds, np.interp(sd, sds, np.arange(len(sds))))

    @cached_property
    def table(self) -> Array:
        """The values (levels, knots) of h. They are expensive, and a mean alone needs none."""
        with np.errstate(over="ignore", invalid="ignore"):  # of the variance, which is not used
            means = self.measurement.moments(*np.meshgrid(self.knots, self.sds**2))[0]
        return np.fmax.accumulate(np.maximum(means, 0), axis=1)  # rounding must not make it fall

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.measurement.expected(mean, variance + self.nugget)

    def forward(self, values: Array) -> Array:
        """The field at which h has these values, or ±∞ beyond the table."""
        if len(self.table) == 1:
            field = np.interp(values, self.table[0], self.knots, -np.inf, np.inf)
        else:
            low, high = (np.full(values.shape, knot) for knot in self.knots[[0, -1]])
            low, high = bisect(self.backward, values, low, high, _HALVINGS)
            below, above = self.backward(low), self.backward(high)
            share = (np.clip(values, below, above) - below) / np.maximum(above - below, _TINY)
            field = np.select(
                [values < below, values > above], [-np.inf, np.inf], low + share * (high - low)
            )
        # Noise gives every place some chance of a positive value, however the table rounds it.
        return np.where(values <= 0, -np.inf, field)

    def backward(self, values: Array) -> Array:
        if len(self.table) == 1:
            return np.interp(values, self.knots, self.table[0])
        place = (values - self.knots[0]) / max(self.knots[1] - self.knots[0], _TINY)
        index = np.broadcast_arrays(self.level, np.nan_to_num(place))
        found = ndimage.map_coordinates(self.table, index, order=1, mode="nearest")
        return np.where(np.isnan(values), np.nan, found)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        # Sums about the median lose no digits to a small variance.
        median, sd = self.backward(mean), np.sqrt(variance)
        first = second = np.zeros(())
        for node, weight in zip(*special.roots_hermitenorm(_NODES), strict=True):
            departure = self.backward(mean + sd * node) - median
            chance = weight / np.sqrt(2 * np.pi)
            first, second = first + chance * departure, second + chance * departure**2
        return self.expected(mean, variance), np.maximum(second - first**2, 0)
