"""The families of whole numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.common.messages import Argument, Code, Phrase
from xspde.model.families import quadrature
from xspde.model.families.base import Derivatives, Impossible, LinkFamily, LogFamily, negative

_MOST_RATE = 1e18  # NumPy draws no larger count
_LOGIT_WIDTH = 2.0  # within which the logistic curve bends
_ADDED_TRIALS = 0.5  # at the overall share, so that a rough logit is finite


@dataclass(frozen=True)
class Poisson(LogFamily):
    name = "poisson"
    is_discrete = True

    def shows_nugget(self, size: Array) -> bool:
        return True

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(1, 1)]

    def kernel(self, y: Array, size: Array, eta: Array) -> Array:
        return y * eta - size * np.exp(eta)

    def normaliser(self, y: Array, size: Array) -> Array:
        return y * np.log(size) - special.gammaln(y + 1)

    def derivatives(self, y: Array, size: Array, eta: Array) -> Derivatives:
        mu = size * np.exp(eta)
        return Derivatives(y - mu, mu, mu)

    def cdf(self, y: Array, size: Array, eta: Array) -> Array:
        return special.gammaincc(y + 1, size * np.exp(eta))

    def draw(self, rng: np.random.Generator, size: Array, eta: Array) -> Array:
        return rng.poisson(np.minimum(size * np.exp(eta), _MOST_RATE)).astype(float)

    def impossible(self, y: Array, size: Array) -> Iterator[Impossible]:
        for_rates = Phrase(
            "For a rate, give the counts and their ", Argument("exposure"), Code("=")
        )
        remedy = Phrase(for_rates, ". For amounts, use 'tweedie'.")
        yield negative(y)
        yield Impossible(y % 1 != 0, "not whole numbers", remedy)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with the variance μ + dispersion · μ²."""

    name = "negative_binomial"

    dispersion: float = 0.3

    def shows_nugget(self, size: Array) -> bool:
        return False

    def suited_to(self, y: Array, noise: float) -> Self:
        return replace(self, dispersion=noise**2)

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(1, 1), (self.dispersion, 2)]

    def _logit(self, size: Array, eta: Array) -> Array:
        """The logit of the chance of a success, in the classical form of the distribution."""
        return eta + np.log(self.dispersion * size)

    def kernel(self, y: Array, size: Array, eta: Array) -> Array:
        return y * eta - (y + 1 / self.dispersion) * np.logaddexp(0, self._logit(size, eta))

    def normaliser(self, y: Array, size: Array) -> Array:
        failures = 1 / self.dispersion
        ways = -special.betaln(y + 1, failures) - np.log(y + failures)
        return ways + y * np.log(self.dispersion * size)

    def derivatives(self, y: Array, size: Array, eta: Array) -> Derivatives:
        return _logistic_derivatives(y, y + 1 / self.dispersion, self._logit(size, eta))

    def cdf(self, y: Array, size: Array, eta: Array) -> Array:
        return special.betainc(1 / self.dispersion, y + 1, special.expit(-self._logit(size, eta)))

    def draw(self, rng: np.random.Generator, size: Array, eta: Array) -> Array:
        factor = rng.gamma(1 / self.dispersion, self.dispersion, eta.shape)
        return super().draw(rng, size * factor, eta)


@dataclass(frozen=True)
class Binomial(LinkFamily):
    name = "binomial"
    link = "logit"
    is_discrete = True

    def shows_nugget(self, size: Array) -> bool:
        return bool(np.median(size) > 1)

    def kernel(self, y: Array, size: Array, eta: Array) -> Array:
        return y * eta - size * np.logaddexp(0, eta)

    def normaliser(self, y: Array, size: Array) -> Array:
        return -special.betaln(y + 1, size - y + 1) - np.log(size + 1)

    def derivatives(self, y: Array, size: Array, eta: Array) -> Derivatives:
        return _logistic_derivatives(y, size, eta)

    def cdf(self, y: Array, size: Array, eta: Array) -> Array:
        below_all = special.betainc(np.maximum(size - y, 1), y + 1, special.expit(-eta))
        return np.where(y >= size, 1, below_all)

    def draw(self, rng: np.random.Generator, size: Array, eta: Array) -> Array:
        return rng.binomial(size.astype(int), special.expit(eta)).astype(float)

    def moments(self, size: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        share, spread = logistic_moments(special.expit, mean, variance)
        return size * share, size * share * (1 - share) + size * (size - 1) * spread

    def rough(self, y: Array, size: Array) -> Array:
        overall = (y.sum() + 0.5) / (size.sum() + 1)
        return special.logit((y + _ADDED_TRIALS * overall) / (size + _ADDED_TRIALS))

    def likeliest(self, y: Array, size: Array) -> Array:
        return special.logit((np.minimum(y, size) + 0.5) / (size + 1))

    def impossible(self, y: Array, size: Array) -> Iterator[Impossible]:
        advice = "Give the successes, and name the variable with their number of trials in "
        remedy = Phrase(advice, Argument("trials"), Code("="), ".")
        yield negative(y)
        yield Impossible(y % 1 != 0, "not whole numbers", remedy)
        yield Impossible(y > size, "more successes than trials", remedy)

    def end(self, y: Array, size: Array) -> Array:
        return np.where(y == size, -1, super().end(y, size))


def logistic_moments(
    curve: Callable[[Array], Array], mean: Array, variance: Array
) -> tuple[Array, Array]:
    """The mean and variance of a curve like the logistic, at a Gaussian η."""
    median = curve(mean)  # sums about it lose no digits to a small variance

    def powers(eta: Array) -> Array:
        departure = curve(eta) - median
        return np.array([departure, departure**2])

    first, second = quadrature.average(powers, mean, variance, np.zeros(()), np.array(_LOGIT_WIDTH))
    return median + first, np.maximum(second - first**2, 0)


def _logistic_derivatives(successes: Array, trials: Array, logit: Array) -> Derivatives:
    chance, against = special.expit(logit), special.expit(-logit)
    curvature = trials * chance * against
    score = successes * against - (trials - successes) * chance
    return Derivatives(score, curvature, curvature * (against - chance))
