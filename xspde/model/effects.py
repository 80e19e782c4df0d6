"""The independent parts whose sum is a model: η = Σₖ Aₖ uₖ.

An effect holds the prior of its uₖ. A `ParameterGroup` estimates and stores it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from xspde.common import Array
from xspde.model.process import Process


class Effect(ABC):
    """One part of a model of p variables."""

    @abstractmethod
    def amplified(self, factors: Array) -> Self:
        """The effect with each variable multiplied by its factor (p,)."""

    def rescaled(self, factor: float) -> Self:
        """The effect with all its lengths times a factor."""
        return self


class SpatialEffect(Effect):
    """An effect that has a value at every point."""

    @property
    @abstractmethod
    def variance(self) -> Array:
        """Each variable's variance at a point: (p,)."""

    @property
    def fields(self) -> tuple[Process, ...]:
        """The random fields that it consists of."""
        return ()

    @abstractmethod
    def covariance(self, of_field: Callable[[Process], Array], is_same_point: Array) -> Array:
        """The covariance (n, p, p) at n pairs of points. `of_field` computes that of a field."""


@dataclass(frozen=True, eq=False)
class FieldEffect(SpatialEffect):
    """A random field, such as one scale or the persistent field."""

    process: Process

    @property
    def variance(self) -> Array:
        return self.process.sd**2

    @property
    def fields(self) -> tuple[Process, ...]:
        return (self.process,)

    def covariance(self, of_field: Callable[[Process], Array], is_same_point: Array) -> Array:
        return of_field(self.process)

    def amplified(self, factors: Array) -> Self:
        return replace(self, process=self.process.amplified(factors[: len(self.variance)]))

    def rescaled(self, factor: float) -> Self:
        return replace(self, process=self.process.rescaled(factor))


@dataclass(frozen=True, eq=False)
class SiteEffect(SpatialEffect):
    """An offset that is independent from one site to the next, and between the variables."""

    sd: Array  # (p,)

    @property
    def variance(self) -> Array:
        return self.sd**2

    def covariance(self, of_field: Callable[[Process], Array], is_same_point: Array) -> Array:
        return is_same_point[:, None, None] * np.diag(self.variance)

    def amplified(self, factors: Array) -> Self:
        return replace(self, sd=self.sd * factors)


@dataclass(frozen=True, eq=False)
class BasisEffect(Effect):
    """Some columns of the design, whose coefficients are N(0, sd²).

    They are independent, or else the values of a field that has the `range`.
    """

    row: str  # the name of its sd in the summary
    variable: int
    draws: int  # how many independent contrasts of its coefficients the data can show
    sd: float
    range: float | None = None

    def amplified(self, factors: Array) -> Self:
        return replace(self, sd=self.sd * float(factors[self.variable]))


Kind = TypeVar("Kind", bound=Effect)


def find(effects: Iterable[Effect], kind: type[Kind]) -> Kind | None:
    """The first of the effects that is of this kind."""
    return next((effect for effect in effects if isinstance(effect, kind)), None)
