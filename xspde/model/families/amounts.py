"""The families of amounts that are never negative."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.model.families.base import Derivatives, Impossible, LogFamily, negative

_DENSITY_TERMS = 64
_CDF_REACH = 7.0  # sds of the number of events
_NEGLIGIBLE = 1e-12  # the chance of a number of events
_MOST_EVENTS = 1e12


@dataclass(frozen=True)
class Gamma(LogFamily):
    """Positive amounts, with the variance dispersion · μ²."""

    name = "gamma"

    dispersion: float = 0.3

    def suited_to(self, y: Array, noise: float) -> Self:
        return replace(self, dispersion=noise**2)

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(self.dispersion, 2)]

    def kernel(self, y: Array, size: Array, eta: Array) -> Array:
        return -(y / size * np.exp(-eta) + eta) / self.dispersion

    def normaliser(self, y: Array, size: Array) -> Array:
        shape = 1 / self.dispersion
        return shape * np.log(shape * y / size) - np.log(y) - special.gammaln(shape)

    def derivatives(self, y: Array, size: Array, eta: Array) -> Derivatives:
        curvature = y / size * np.exp(-eta) / self.dispersion
        return Derivatives(curvature - 1 / self.dispersion, curvature, -curvature)

    def cdf(self, y: Array, size: Array, eta: Array) -> Array:
        return special.gammainc(1 / self.dispersion, y / size * np.exp(-eta) / self.dispersion)

    def draw(self, rng: np.random.Generator, size: Array, eta: Array) -> Array:
        return rng.gamma(1 / self.dispersion, self.dispersion * size * np.exp(eta))

    def likeliest(self, y: Array, size: Array) -> Array:
        return np.log(np.maximum(y / size, 1e-300))

    def impossible(self, y: Array, size: Array) -> Iterator[Impossible]:
        yield negative(y)
        yield Impossible(y == 0, "zero", "For amounts with true zeros, use 'tweedie'.")


@dataclass(frozen=True)
class Tweedie(LogFamily):
    """Sums of a Poisson number of gamma *events*, with the variance dispersion · μ^power."""

    name = "tweedie"

    dispersion: float = 1.0
    tweedie_power: float = 1.5

    def dispersion_unit(self, typical: float) -> float:
        return typical ** (2 - self.tweedie_power)

    def suited_to(self, y: Array, noise: float) -> Self:
        relative, zeros = noise**2, np.mean(y == 0)
        if 0 < zeros < 1:  # as if half of them came from the family, and half from the field
            relative = max(relative, -0.5 / np.log(zeros) / (2 - self.tweedie_power))
        return replace(self, dispersion=relative * self.dispersion_unit(float(y.mean())))

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(self.dispersion, self.tweedie_power)]

    @property
    def _shape(self) -> float:
        """The shape of the gamma distribution of one event."""
        return (2 - self.tweedie_power) / (self.tweedie_power - 1)

    def _events_and_scale(self, size: Array, eta: Array) -> tuple[Array, Array]:
        """The expected number of events, and the scale of each."""
        power, log_mu = self.tweedie_power, eta + np.log(size)
        events = np.exp((2 - power) * log_mu) / (self.dispersion * (2 - power))
        return events, self.dispersion * (power - 1) * np.exp((power - 1) * log_mu)

    def kernel(self, y: Array, size: Array, eta: Array) -> Array:
        events, gamma_scale = self._events_and_scale(size, eta)
        return -y / gamma_scale - events

    def normaliser(self, y: Array, size: Array) -> Array:
        """The series over the number of events, about its largest term (Dunn and Smyth 2005)."""
        shape, positive = self._shape, y > 0
        amount = y[positive][:, None]
        events, gamma_scale = self._events_and_scale(amount, np.zeros(()))
        # A wide peak is smooth, so every few terms can stand for those between.
        stride = np.maximum(np.floor(np.sqrt(events / (1 + shape)) / 2), 1)
        first = np.maximum(np.round(events) - stride * _DENSITY_TERMS // 2, 1)
        count = first + stride * np.arange(_DENSITY_TERMS)
        terms = count * (np.log(events) + shape * np.log(amount / gamma_scale))
        terms -= special.gammaln(count + 1) + special.gammaln(count * shape)
        normaliser = np.zeros(y.shape)
        normaliser[positive] = special.logsumexp(terms + np.log(stride / amount), axis=1)
        return normaliser

    def derivatives(self, y: Array, size: Array, eta: Array) -> Derivatives:
        events, gamma_scale = self._events_and_scale(size, eta)
        down, up = self.tweedie_power - 1, 2 - self.tweedie_power
        return Derivatives(
            down * y / gamma_scale - up * events,
            down**2 * y / gamma_scale + up**2 * events,
            -(down**3) * y / gamma_scale + up**3 * events,
        )

    def cdf(self, y: Array, size: Array, eta: Array) -> Array:
        y, events, gamma_scale = np.broadcast_arrays(y, *self._events_and_scale(size, eta))
        total = np.exp(-events)
        rows = np.flatnonzero(y > 0)
        events = np.minimum(events.ravel()[rows], _MOST_EVENTS)
        relative = (y / gamma_scale).ravel()[rows]
        count = np.maximum(np.floor(events - _CDF_REACH * np.sqrt(events)), 1)
        stride = np.maximum(np.floor(np.sqrt(events / (1 + self._shape)) / 2.5), 1)
        while len(rows):
            chance = np.exp(special.xlogy(count, events) - events - special.gammaln(count + 1))
            term = stride * chance * special.gammainc(count * self._shape, relative)
            total.flat[rows] += term
            goes_on = (term > _NEGLIGIBLE) | (count < np.minimum(events, relative / self._shape))
            rows, events, relative, count, stride = (
                array[goes_on] for array in (rows, events, relative, count + stride, stride)
            )
        return np.minimum(total, 1)

    def draw(self, rng: np.random.Generator, size: Array, eta: Array) -> Array:
        events, gamma_scale = self._events_and_scale(size, eta)
        return rng.gamma(self._shape * rng.poisson(np.minimum(events, _MOST_EVENTS)), gamma_scale)

    def likeliest(self, y: Array, size: Array) -> Array:
        rest = 2 - self.tweedie_power
        of_one_event = (self.dispersion * rest) ** (1 / rest)
        return np.log((y + of_one_event / 2) / size)

    def impossible(self, y: Array, size: Array) -> Iterator[Impossible]:
        yield negative(y)
