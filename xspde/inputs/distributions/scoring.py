"""One variable's held-out values beside their predictions. Arrays run over those values.

How far a non-detect lies below its limit is not known. So errors and the CRPS are of the values and
the predictions both raised to a common limit, which keeps those scores proper.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.inputs.distributions.base import Predictive, sample_crps

_COVERED_LIMITS = 0.9  # by the common one, so that a single odd limit does not decide it
_LEAST_CHANCE = 1e-300


class Window(NamedTuple):
    """The common limits between which a variable's values count as measured."""

    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, values: Array, side: Array) -> "Window":
        """The window of some values and their `side`, which must be 0 for a true zero."""
        upper, lower = values[side > 0], values[side < 0]
        low, high = cls()
        if len(upper):
            low = np.quantile(upper, _COVERED_LIMITS, method="higher")
        if len(lower):
            high = np.quantile(lower, 1 - _COVERED_LIMITS, method="lower")
        return cls(float(low), float(high))

    def clipped(self, values: Array, side: Array, least: float = -np.inf) -> Array:
        """The values as errors see them. A limit inside the window tells too little, and is NaN."""
        is_unknown = np.where(side > 0, values > max(self.low, least), values < self.high)
        return np.where((side != 0) & is_unknown, np.nan, np.clip(values, *self))


class Errors(NamedTuple):
    """The scores of each value, which are NaN for a limit that lies inside the window."""

    predicted: Array
    error: Array
    crps: Array


@dataclass(frozen=True, eq=False)
class Scored:
    distribution: Predictive
    mean: Array  # on the model's scale
    variance: Array
    values: Array
    side: Array  # as in `Responses`
    window: Window

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return self.distribution.moments(self.mean, self.variance)

    @cached_property
    def _cdf(self) -> Array:
        return self.distribution.cdf(self.mean, self.variance, self.values)

    def pit(self, rng: np.random.Generator) -> Array:
        """The probability below each value, with a random share of any that it has itself."""
        below = self.distribution.chance_below(self.mean, self.variance, self.values)
        low, high = np.where(self.side > 0, 0, below), np.where(self.side < 0, 1, self._cdf)
        return low + (high - low) * rng.random(len(low))

    def log_density(self) -> Array:
        """The log density of each value, and for a limit the log chance of lying beyond it."""
        exact = np.flatnonzero(self.side == 0)
        logs = np.empty(len(self.values))
        if len(exact) < len(logs):
            beyond = np.where(self.side > 0, self._cdf, 1 - self._cdf)
            logs = np.log(np.maximum(beyond, _LEAST_CHANCE))
        logs[exact] = self.distribution.part(exact).log_density(
            self.mean[exact], self.variance[exact], self.values[exact]
        )
        return logs

    def errors(self) -> Errors:
        if self.window == Window():
            predicted = self.moments[0]
            crps = self.distribution.crps(self.mean, self.variance, self.values)
            return Errors(predicted, predicted - self.values, crps)
        values = self.window.clipped(self.values, self.side, self.distribution.least)
        predicted, crps = np.empty((2, len(values)))
        for rows, sample in self.distribution.samples(self.mean, self.variance):
            within = np.clip(sample, *self.window)
            predicted[rows], crps[rows] = within.mean(axis=1), sample_crps(within, values[rows])
        return Errors(np.where(np.isnan(values), np.nan, predicted), predicted - values, crps)
