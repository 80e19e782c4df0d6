"""What a predictive distribution must offer. All methods work element by element.

`mean` and `variance` are always those of the Gaussian on the model's scale, and `values` are on
the data's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
from scipy import special

from xspde.common import Array

_SAMPLE = 1000  # draws that stand for a distribution
_BATCH = 2000  # values that are sampled at a time, to bound the memory


class Predictive(ABC):
    @property
    def least(self) -> float:
        """The lowest value that the distribution can have."""
        return 0.0

    @property
    def is_discrete(self) -> bool:
        return False

    @abstractmethod
    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance on the data's scale."""

    def expected(self, mean: Array, variance: Array) -> Array:
        """The mean on the data's scale, which may be cheaper than both `moments`."""
        return self.moments(mean, variance)[0]

    @abstractmethod
    def quantile(self, mean: Array, variance: Array, level: float) -> Array:
        """The least value whose `cdf` reaches the level."""

    @abstractmethod
    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        """P(Y ≤ y), for values from the `least` on."""

    def chance_below(self, mean: Array, variance: Array, values: Array) -> Array:
        """P(Y < y)."""
        return self.cdf(mean, variance, values)

    def exceedance(self, mean: Array, variance: Array, threshold: float) -> Array:
        """P(Y > threshold)."""
        if threshold < self.least:
            return np.where(np.isnan(mean), np.nan, 1.0)
        with np.errstate(divide="ignore"):  # as in the log of a threshold of zero
            return np.clip(1 - self.cdf(mean, variance, np.full_like(mean, threshold)), 0, 1)

    @abstractmethod
    def log_density(self, mean: Array, variance: Array, values: Array) -> Array:
        """The log density of each value, or its log probability if it has one."""

    @abstractmethod
    def drawn(self, gaussian: Array, rng: np.random.Generator) -> Array:
        """Draws (values, draws) on the data's scale, from such draws of the Gaussian."""

    def part(self, rows: Array) -> Self:
        """The distribution of some `rows` of a list of values."""
        return self

    def samples(self, mean: Array, variance: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of the rows of a list of values, with a sorted, stratified sample for each."""
        z, rng = special.ndtri((np.arange(_SAMPLE) + 0.5) / _SAMPLE), np.random.default_rng(0)
        for rows in np.array_split(np.arange(len(mean)), 1 + len(mean) // _BATCH):
            gaussian = mean[rows, None] + np.sqrt(variance[rows, None]) * z
            yield rows, np.sort(self.part(rows).drawn(gaussian, rng))

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        """The continuous ranked probability score E|Y − y| − E|Y − Y′| / 2."""
        scores = np.empty_like(values)
        for rows, sample in self.samples(mean, variance):
            scores[rows] = sample_crps(sample, values[rows])
        return scores


def sample_crps(sample: Array, values: Array) -> Array:
    """The CRPS of a sorted sample (values, draws), in which E|Y − Y′| / 2 is a weighted sum."""
    count = sample.shape[1]
    rank_weights = (2 * np.arange(count) + 1 - count) / count**2
    return np.abs(sample - values[:, None]).mean(axis=1) - sample @ rank_weights


def bisect(
    rising: Callable[[Array], Array], goal: Array | float, low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    """Narrow the brackets within which a rising function reaches its goal."""
    for _ in range(steps):
        middle = (low + high) / 2
        too_low = rising(middle) < goal
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return low, high
