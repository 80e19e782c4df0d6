"""Student's t: a Gaussian noise whose precision differs from value to value.

That precision is λ / dispersion², where the *weight* λ has a gamma distribution with the mean one
and the shape df / 2. An outlier has a small weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.model.families.base import Family

_LOG_WEIGHTS = np.sinh(np.linspace(-4.4, 2.5, 64)) / 2  # from −20 to 3, and closest about 0


@dataclass(frozen=True)
class StudentT(Family):
    """Noise with heavy tails, whose scale parameter is the `dispersion`."""

    name = "student_t"

    dispersion: float = 1.0
    df: float = 5.0

    def dispersion_unit(self, typical: float) -> float:
        return typical

    def suited_to(self, y: Array, noise: float) -> Self:
        return replace(self, dispersion=noise)

    @property
    def variance(self) -> float:
        return self.dispersion**2 * self.df / (self.df - 2) if self.df > 2 else np.inf

    def likeliest_variance(self, mean_square: Array) -> Array:
        """The noise's variance at the mode of log λ, for the expected square of a value's noise."""
        return (self.df * self.dispersion**2 + mean_square) / (self.df + 1)

    def weight_terms(self, variance: Array) -> Array:
        """What log λ adds to a Gaussian log-likelihood in which the noise has this variance.

        At the likeliest variance for a known noise, the sum is the log density of the t.
        """
        df, weight = self.df, self.dispersion**2 / variance
        at_peak = -special.betaln(df / 2, 0.5) + np.log(2 * np.pi / df) / 2
        return at_peak + (df * np.log(weight) + (df + 1) * (1 - np.log1p(1 / df)) - df * weight) / 2

    def mixture(self) -> Iterator[tuple[float, float]]:
        """Gaussians whose mixture is this noise: the weight and the variance of each."""
        shares = self.df / 2 * (_LOG_WEIGHTS - np.exp(_LOG_WEIGHTS))
        weights = special.softmax(shares + np.log(np.hypot(_LOG_WEIGHTS, 0.5)))
        return zip(weights, self.dispersion**2 * np.exp(-_LOG_WEIGHTS), strict=True)
