"""Under a transform: what measurements would average at a place, as a function of the field there.

With the way back g and the noise ε, that function is h(field) = E g(field + ε). Under a log it is
exp(field + nugget² / 2). Its mean is exactly that of a new measurement. Its values and its variance
come from a table, because under most transforms each value takes a quadrature.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from xspde.common import Array
from xspde.inputs.distributions.base import Predictive
from xspde.inputs.distributions.transforms import Transform

_KNOTS = 4096  # in the field
_LEVELS = 17  # of the nugget's sd, if that varies
_NODES = 32  # of the average over the field
_REACH = 10.5  # sds, which hold those nodes
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Averaged(Transform):
    """Only its `backward`, `expected` and `moments` have a meaning."""

    measurement: Predictive
    nugget: Array  # its variance at each value
    knots: Array  # evenly spaced values of the field
    sds: Array  # of the nugget, one for each row of the table
    level: Array  # each value's place among the rows of the table

    @classmethod
    def near(
        cls, measurement: Predictive, nugget: Array, mean: Array, variance: Array
    ) -> "Averaged":
        """With a table that spans these Gaussians of the field."""
        known = ~np.isnan(mean + variance)
        middle, reach = mean[known], _REACH * np.sqrt(variance[known])
        low, high = ((middle - reach).min(), (middle + reach).max()) if known.any() else (0, 1)
        knots, sd = np.linspace(low, high, _KNOTS), np.sqrt(nugget)
        sds = np.unique(np.linspace(sd.min(), sd.max(), _LEVELS))
        return cls(measurement, nugget, knots, sds, np.interp(sd, sds, np.arange(len(sds))))

    @cached_property
    def table(self) -> Array:
        """(levels, knots). It is dear, and a mean alone does without it."""
        with np.errstate(over="ignore", invalid="ignore"):  # of the variance, which is not used
            return self.measurement.moments(*np.meshgrid(self.knots, self.sds**2))[0]

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.measurement.expected(mean, variance + self.nugget)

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
