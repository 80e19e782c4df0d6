"""What a family must offer. All methods work element by element.

A value y has a `size`: its exposure or its number of trials, and otherwise one. A family's own
parameters, its *constants*, are the fields of its dataclass, named as in the summary.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from xspde.common import Array
from xspde.common.messages import Part

MOST_CONSTANTS = 2

_TYPICAL_SHARE = 0.2  # of the median amount, which is added to all before a rough log


@dataclass(frozen=True)
class Family:
    name: ClassVar[str]
    link: ClassVar[str] = "identity"

    @property
    def constants(self) -> dict[str, float]:
        return asdict(self)

    def shows_nugget(self, size: Array) -> bool:
        """Whether data can tell a nugget from the family's own noise."""
        return False

    def dispersion_unit(self, typical: float) -> float:
        """The unit in which the dispersion is measured, for values of this `typical` size."""
        return 1.0

    def suited_to(self, y: Array, noise: float) -> Self:
        """The family with constants to start from, if the noise has about this sd in η."""
        return self


@dataclass(frozen=True)
class Gaussian(Family):
    """A measurement is η itself, of which the nugget is part."""

    name = "gaussian"

    def shows_nugget(self, size: Array) -> bool:
        return True


def constants_of(families: Sequence[Family]) -> Array:
    """The families' constants (p, `MOST_CONSTANTS`), with zeros where one has fewer."""
    constants = np.zeros((len(families), MOST_CONSTANTS))
    for j, family in enumerate(families):
        constants[j, : len(family.constants)] = list(family.constants.values())
    return constants


class Derivatives(NamedTuple):
    """The derivatives of the log density ℓ in η."""

    score: Array  # ℓ′
    curvature: Array  # W = −ℓ″
    curvature_slope: Array  # W′


class Impossible(NamedTuple):
    """Which values a family cannot have, and what they are instead."""

    mask: Array
    reason: str
    remedy: Part


def negative(y: Array) -> Impossible:
    return Impossible(y < 0, "negative", "Set codes for missing data to NaN.")


@dataclass(frozen=True)
class LinkFamily(Family, ABC):
    """η is the log or logit of the mean over the size. The log density is concave in it."""

    is_discrete: ClassVar[bool] = False

    @abstractmethod
    def kernel(self, y: Array, size: Array, eta: Array) -> Array:
        """The part of the log density that depends on η."""

    @abstractmethod
    def normaliser(self, y: Array, size: Array) -> Array:
        """The part of the log density that does not depend on η."""

    def log_density(self, y: Array, size: Array, eta: Array) -> Array:
        return self.kernel(y, size, eta) + self.normaliser(y, size)

    @abstractmethod
    def derivatives(self, y: Array, size: Array, eta: Array) -> Derivatives:
        """The first three derivatives of the log density in η."""

    @abstractmethod
    def cdf(self, y: Array, size: Array, eta: Array) -> Array:
        """The chance of a value up to y, which must be one that the family can have."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: Array, eta: Array) -> Array:
        """One random value for each η."""

    @abstractmethod
    def moments(self, size: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of y, when η is Gaussian with this mean and variance."""

    @abstractmethod
    def rough(self, y: Array, size: Array) -> Array:
        """A finite η for each of a variable's values, at which it would be typical."""

    @abstractmethod
    def likeliest(self, y: Array, size: Array) -> Array:
        """Roughly the η at which the cdf at y falls fastest."""

    @abstractmethod
    def impossible(self, y: Array, size: Array) -> Iterator[Impossible]:
        """The values that the family cannot have, for each reason in turn."""

    def end(self, y: Array, size: Array) -> Array:
        """1 for a value that is likelier the lower η is, −1 for the reverse, and otherwise 0."""
        return np.where(y == 0, 1, 0)


@dataclass(frozen=True)
class LogFamily(LinkFamily):
    """The mean of y is μ = size · exp(η)."""

    link = "log"

    @abstractmethod
    def variance_terms(self) -> list[tuple[float, float]]:
        """The pairs (c, a) in the variance Σ c μ^a."""

    def moments(self, size: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        expected = size * np.exp(mean + variance / 2)
        total = expected**2 * np.expm1(variance)
        for factor, power in self.variance_terms():
            total = total + factor * size**power * np.exp(power * mean + power**2 * variance / 2)
        return expected, total

    def rough(self, y: Array, size: Array) -> Array:
        if not y.any():
            return -np.log(2 * size)
        added = 0.5 if self.is_discrete else _TYPICAL_SHARE * np.median(y[y > 0])
        # Added at the overall rate, so that a zero from a short exposure says little.
        return np.log((y + added) / (size + added * size.sum() / y.sum()))

    def likeliest(self, y: Array, size: Array) -> Array:
        return np.log((y + 0.5) / size)
