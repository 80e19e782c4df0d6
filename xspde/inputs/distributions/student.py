"""A measurement whose noise is Student's t, after any transform."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy  # its stats load only if they are used
from scipy import special

from xspde.common import Array
from xspde.inputs.distributions.base import Predictive, bisect
from xspde.inputs.distributions.transforms import IDENTITY, Transform
from xspde.model.families.student import StudentT

_BISECTIONS = 24
_SURVEY = 1000  # values


@dataclass(frozen=True, eq=False)
class WithOutliers(Predictive):
    """A Gaussian plus t noise, taken back through a transform that does not fold."""

    family: StudentT
    transform: Transform

    @property
    def least(self) -> float:
        return self.transform.least

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance. Under a transform they may not exist, so the noise is a Gaussian.

        Its variance is that of the t in a large survey, which lacks the rarest outliers.
        """
        noise = self.family.variance
        if self.transform is not IDENTITY:
            typical = special.stdtrit(self.family.df, (np.arange(_SURVEY) + 0.5) / _SURVEY)
            noise = self.family.dispersion**2 * float(np.mean(typical**2))
        return self.transform.moments(mean, variance + noise)

    def _cdf(self, variance: Array, departure: Array) -> Array:
        total = np.zeros(())
        for weight, noise in self.family.mixture():
            total = total + weight * special.ndtr(departure / np.sqrt(variance + noise))
        return total

    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        return self._cdf(variance, self.transform.forward(values) - mean)

    def quantile(self, mean: Array, variance: Array, level: float) -> Array:
        reach = scipy.stats.t.isf(min(level, 1 - level) / 2, self.family.df)
        high = reach * (np.sqrt(variance) + self.family.dispersion)
        low, high = bisect(partial(self._cdf, variance), level, -high, high, _BISECTIONS)
        return self.transform.backward(mean + (low + high) / 2)

    def log_density(self, mean: Array, variance: Array, values: Array) -> Array:
        total = np.full_like(mean, -np.inf)
        for weight, noise in self.family.mixture():
            if weight > 0:
                component = self.transform.log_density(mean, variance + noise, values)
                total = np.logaddexp(total, np.log(weight) + component)
        return total

    def drawn(self, gaussian: Array, rng: np.random.Generator) -> Array:
        """Draws whose noise is stratified too, so that no single draw is wild."""
        count = gaussian.shape[1]
        noise = scipy.stats.t.ppf((np.arange(count) + 0.5) / count, self.family.df)
        shuffled = rng.permuted(np.broadcast_to(noise, gaussian.shape), axis=1)
        return self.transform.backward(gaussian + self.family.dispersion * shuffled)
