"""How the pseudo-observations of one variable's values are chosen. Arrays run over those values.

A pseudo-observation is a Gaussian value z with the variance d. With it the likelihood is a Gaussian
one, plus a *term* for each value. A rule reads what the present pseudo-observations and the other
data say of each η, and proposes better ones. docs/method.md gives the reasons for each.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from xspde.common import Array
from xspde.model.families import tilted
from xspde.model.families.base import Family, LinkFamily
from xspde.model.families.responses import Responses
from xspde.model.families.student import StudentT
from xspde.model.families.tilted import Tilted

_VAGUEST = 1e7  # a pseudo-observation's variance, over a typical one; more would cost digits
_SHARPEST = 1e-12  # the same for the least variance of an η
_NARROW = 1.0  # the variance of a cavity, under which Laplace's method is good
_FAINT = 0.05  # of the precision that its weight gives an outlier; less would cost digits

Kind = TypeVar("Kind", bound=Family)


class PseudoObservations(NamedTuple):
    value: Array
    variance: Array
    shift: Array  # part of the value


class Values(NamedTuple):
    """One variable's entries of the arrays of `Responses`."""

    measured: Array
    size: Array
    side: Array
    offset: Array
    plain: Array


@dataclass(frozen=True, eq=False)
class Marginals:
    """Each η given all the data, and given the others alone: its *cavity*."""

    spread: float  # as in `Responses`
    pseudo_observations: PseudoObservations
    weights: Array  # V⁻¹ times the residuals
    pull: Array  # V⁻¹ times the shifts
    inverse: Array  # the diagonal of V⁻¹

    @cached_property
    def mean(self) -> Array:
        return self.pseudo_observations.value - self.pseudo_observations.variance * self.weights

    @cached_property
    def variance(self) -> Array:
        return self.cavity_variance * self.pseudo_observations.variance * self.inverse

    @cached_property
    def cavity_mean(self) -> Array:
        return self.pseudo_observations.value - self.weights / self.inverse

    @cached_property
    def cavity_variance(self) -> Array:
        return np.maximum(
            1 / self.inverse - self.pseudo_observations.variance, _SHARPEST * self.spread
        )


class Pace(Enum):
    """How a rule's own steps converge."""

    STEADY = auto()  # each raises the likelihood
    QUICK = auto()  # as Newton's do, unless they overshoot
    SLOW = auto()


class Rule(ABC, Generic[Kind]):
    pace: ClassVar[Pace]

    def __init__(self, family: Kind, values: Values, marginals: Marginals) -> None:
        self.family = family
        self.values = values
        self.marginals = marginals

    @abstractmethod
    def propose(self) -> PseudoObservations:
        """The next pseudo-observations."""

    @abstractmethod
    def terms(self) -> Array:
        """What each value adds to the Gaussian log-likelihood."""

    @abstractmethod
    def terms_under(self, family: Kind) -> Array:
        """Numbers whose derivatives in the family's constants are each value's score."""

    def error(self) -> float:
        """About how far its terms are from the truth, if that can be told."""
        return 0.0

    def _variance_of(self, precision: Array) -> Array:
        return 1 / (np.maximum(precision, 0) + 1 / (_VAGUEST * self.marginals.spread))


class Laplace(Rule[LinkFamily]):
    """The pseudo-observation has the slope and the curvature W of the log density ℓ at the mode.

    The determinant moves with the mode, by s = −½ Var(η) W′. A shift of the pseudo-observations by
    d s makes the mean's coefficients the likeliest, and moves η from its mode to about its mean.
    """

    pace = Pace.QUICK

    @cached_property
    def _mode(self) -> Array:
        (_, variance, shift), pull = self.marginals.pseudo_observations, self.marginals.pull
        return self.marginals.mean - shift + variance * pull

    def propose(self) -> PseudoObservations:
        values, old = self.values, self.marginals
        # Each η goes to its mode under its cavity. Unlike a Newton step, that cannot overshoot.
        cavity = (
            old.cavity_mean - old.pseudo_observations.shift + old.pull / old.inverse + values.offset
        )
        data = values.measured, values.size
        mode = tilted.mode_of(self.family, *data, cavity, old.cavity_variance)[0]
        score, curvature, slope = self.family.derivatives(*data, mode)
        variance = self._variance_of(curvature)
        shift = -variance * slope / (2 * (1 / old.cavity_variance + 1 / variance))
        return PseudoObservations(mode - values.offset + variance * score + shift, variance, shift)

    def terms(self) -> Array:
        old = self.marginals
        _, variance, _ = old.pseudo_observations
        at_mode = old.weights - old.pull
        of_pseudo = -(np.log(2 * np.pi * variance) + variance * at_mode**2) / 2
        return self.terms_under(self.family) - of_pseudo - self._moved(self.family)

    def terms_under(self, family: LinkFamily) -> Array:
        values, old = self.values, self.marginals
        at_mode = values.measured, values.size, self._mode + values.offset
        # The determinant, for the curvature that the mode has now.
        change = 1 / self._variance_of(family.derivatives(*at_mode).curvature)
        change -= 1 / old.pseudo_observations.variance
        determinant = np.log1p(np.maximum(old.variance * change, -1 + _SHARPEST))
        return family.log_density(*at_mode) - determinant / 2 + self._moved(family)

    def error(self) -> float:
        """The error of Laplace's method, against the exact integral over each wide cavity."""
        old, values = self.marginals, self.values
        wide = old.cavity_variance > _NARROW
        _, d, _ = old.pseudo_observations
        v, weights = old.cavity_variance[wide], (old.weights - old.pull)[wide]
        mode = (self._mode + values.offset)[wide]
        data = self.family, values.measured[wide], values.size[wide]
        exact = tilted.by_family(*data, mode - v * weights, v).log_density
        at_mode = self.family.log_density(*data[1:], mode) - v * weights**2 / 2
        return float(np.sum(at_mode - np.log1p(v / d[wide]) / 2 - exact))

    def _moved(self, family: LinkFamily) -> Array:
        """A term whose derivative is that of the determinant through the mode."""
        values = self.values
        score = family.derivatives(values.measured, values.size, self._mode + values.offset).score
        return (self.marginals.mean - self._mode) * score


class Propagation(Rule[Kind]):
    """Expectation propagation: η gets the mean and variance that the value would give it."""

    pace = Pace.SLOW

    @abstractmethod
    def _tilted_under(self, family: Kind) -> Tilted:
        """The moments of the cavity times the density of each value."""

    @cached_property
    def _tilted(self) -> Tilted:
        return self._tilted_under(self.family)

    def _precision(self) -> Array:
        """What each value adds to that of its cavity."""
        return 1 / self._tilted.variance - 1 / self.marginals.cavity_variance

    def propose(self) -> PseudoObservations:
        m, v = self.marginals.cavity_mean, self.marginals.cavity_variance
        variance = self._variance_of(self._precision())
        value = m + (self._tilted.mean - m) * (1 + variance / v)
        return PseudoObservations(value, variance, np.zeros_like(value))

    def terms(self) -> Array:
        weights, inverse = self.marginals.weights, self.marginals.inverse
        return self._tilted.log_density + (np.log(2 * np.pi / inverse) + weights**2 / inverse) / 2

    def terms_under(self, family: Kind) -> Array:
        return self._tilted_under(family).log_density


class OfLimits(Propagation[Family]):
    def _tilted_under(self, family: Family) -> Tilted:
        old = self.marginals
        return tilted.by_limit(
            self.values.plain, self.values.side, old.cavity_mean, old.cavity_variance
        )


class OfLinks(Propagation[LinkFamily]):
    def _tilted_under(self, family: LinkFamily) -> Tilted:
        values, old = self.values, self.marginals
        found = tilted.by_family(
            family,
            values.measured,
            values.size,
            old.cavity_mean + values.offset,
            old.cavity_variance,
        )
        return found._replace(mean=found.mean - values.offset)


class OfStudent(Propagation[StudentT]):
    """An outlier widens its cavity, as no Gaussian value can. It gets a vague one instead.

    The likelihood is then not quite stationary in the pseudo-observations, and its gradient not
    quite exact.
    """

    def _tilted_under(self, family: StudentT) -> Tilted:
        old = self.marginals
        return tilted.by_student(family, self.values.plain, old.cavity_mean, old.cavity_variance)

    def _precision(self) -> Array:
        old = self.marginals
        square = (self.values.plain - old.cavity_mean) ** 2 + old.cavity_variance
        return np.maximum(super()._precision(), _FAINT / self.family.likeliest_variance(square))


class Reweighting(Rule[StudentT]):
    """Laplace's method in the log weights of Student's t, as fits in format version 2 have it."""

    pace = Pace.STEADY

    def propose(self) -> PseudoObservations:
        plain, old = self.values.plain, self.marginals
        variance = self.family.likeliest_variance((plain - old.mean) ** 2 + old.variance)
        return PseudoObservations(plain, variance, np.zeros_like(plain))

    def terms(self) -> Array:
        return self.terms_under(self.family)

    def terms_under(self, family: StudentT) -> Array:
        return family.weight_terms(self.marginals.pseudo_observations.variance)


AnyRule: TypeAlias = Rule[Any]  # each is only ever given its own kind of family


def rule_for(family: Family, values: Values, marginals: Marginals, responses: Responses) -> AnyRule:
    if isinstance(family, StudentT):
        return (OfStudent if responses.propagated else Reweighting)(family, values, marginals)
    if isinstance(family, LinkFamily):
        return (Laplace if responses.by_laplace else OfLinks)(family, values, marginals)
    return OfLimits(family, values, marginals)
