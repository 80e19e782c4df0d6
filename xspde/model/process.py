"""A multivariate field as plain arrays: what inference needs of any model.

A process of p variables in d dimensions has a covariance C_ij(h) = Cov(x_i(s), x_j(s + h)), and a
spectrum S that is a function of λ = ‖k‖². At n distances, lags or wavenumbers, each is an array
(n, p, p). A sum of systems has

    C_ij(h) = Σ_m C^m_ij(‖D_m^(−1/2) (h − shift_j + shift_i)‖),

where C^m is the isotropic covariance of the scale m, D_m is its (d, d) tensor of anisotropy, and
`shift` is (p, d).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize

from xspde.common import Array
from xspde.common.messages import Argument, Code, Phrase, SPDETypeError, SPDEValueError
from xspde.model import hankel, matern
from xspde.model.system import System

# A margin is taken to be Matérn if its spectrum has that shape at these λ/κ², to rounding.
_MATERN_PROBES = np.array([0, 0.01, 0.3, 1, 4, 100])
_MATERN_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class RangeEllipse:
    """One variable's range in every direction."""

    centre: Array  # (d,)
    range: float  # the geometric mean of the longest and the shortest
    anisotropy: tuple[float, float] = (1.0, 0.0)  # (ratio, angle in degrees): by default a circle


class Process(ABC):
    """A stationary field of p variables."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension of space."""

    @property
    @abstractmethod
    def smoothness(self) -> Array:
        """ν for each variable."""

    @property
    @abstractmethod
    def ranges(self) -> Array:
        """Each variable's range (p,), as `BaseModel.range` defines it."""

    @property
    def isotropic(self) -> bool:
        """Whether the covariance depends on the distance alone: no anisotropy and no shift."""
        return self.symmetric and not self.stretched

    @property
    def stretched(self) -> bool:
        """Whether it has an anisotropy."""
        return False

    @property
    def symmetric(self) -> bool:
        """Whether C_ij(h) = C_ji(h)."""
        return True

    @property
    def scales(self) -> tuple["Process", ...]:
        """The independent processes of which this is the sum, or this one alone."""
        return (self,)

    @abstractmethod
    def covariance(self, distance: Array) -> Array:
        """The covariance (n, p, p) at distances (n,), with any anisotropy and shifts taken out."""

    @abstractmethod
    def lag_covariance(self, lag: Array) -> Array:
        """Cov(x_i(s), x_j(s + lag)) as (n, p, p), for lags (n, d)."""

    @abstractmethod
    def spectrum(self, square: Array) -> Array:
        """The spectrum (n, p, p) at λ = ‖k‖², without the factor (2π)^−d."""

    @abstractmethod
    def range_ellipses(self) -> list[RangeEllipse]:
        """Each variable's ellipse. Ask this of each of the `scales`, not of their sum."""

    @abstractmethod
    def rescaled(self, factor: float) -> Self:
        """The field with all its lengths multiplied by a factor."""

    @abstractmethod
    def amplified(self, factors: Array) -> Self:
        """The field with each variable multiplied by its factor (p,)."""

    def covariance_on_sphere(self, distance: Array) -> Array:
        """The covariance (n, p, p) at great-circle distances in km, if it is defined there."""
        raise SPDEValueError(
            Phrase(
                "Only a system of SPDEs with ", Argument("dim", 2), " can be solved on the sphere."
            )
        )

    @cached_property
    def variance(self) -> Array:
        """The (p, p) covariance at the distance zero."""
        return self.covariance(np.zeros(1))[0]

    @property
    def sd(self) -> Array:
        return np.sqrt(self.variance.diagonal())

    @property
    def correlation(self) -> Array:
        """The (p, p) correlation at the distance zero."""
        return self.variance / np.outer(self.sd, self.sd)

    def require_isotropy(self) -> None:
        """Refuse a user's distances if the covariance also depends on the direction."""
        if not self.isotropic:
            raise SPDEValueError(
                "This model is anisotropic or shifted, so its covariance depends on the direction.",
                Code("Give vectors: covariance(lag=[[dx, dy], ...])."),
            )


@dataclass(frozen=True, eq=False)
class SystemSum(Process):
    """The sum of independent systems, with variable j then moved by `shift[j]`."""

    systems: tuple[System, ...]
    shift: Array | None = None

    @property
    def dim(self) -> int:
        return self.systems[0].dim

    @property
    def smoothness(self) -> Array:
        # A sum is as rough as its roughest scale.
        return np.min([system.orders for system in self.systems], axis=0) - self.dim / 2

    @cached_property
    def sd(self) -> Array:
        if not all(system.is_tied for system in self.systems):
            return super().sd
        # Each variable is then a sum of Matérn fields, whose variance needs no integral.
        variances = [
            np.sum(np.linalg.inv(own.b) ** 2, axis=1)
            / matern.amplitude(own.kappa.diagonal(), own.alpha.diagonal() - own.dim / 2, own.dim)
            for own in self.systems
        ]
        return np.sqrt(np.sum(variances, axis=0))

    @cached_property
    def ranges(self) -> Array:
        return np.array([self._range(j, nu) for j, nu in enumerate(self.smoothness)])

    @property
    def stretched(self) -> bool:
        return any(system.stretch is not None for system in self.systems)

    @property
    def symmetric(self) -> bool:
        return self.shift is None

    @property
    def fractional(self) -> bool:
        return any(system.fractional for system in self.systems)

    @cached_property
    def scales(self) -> tuple["SystemSum", ...]:
        if len(self.systems) == 1:
            return (self,)
        return tuple(SystemSum((system,), self.shift) for system in self.systems)

    def covariance(self, distance: Array) -> Array:
        return np.sum([system.covariance(distance) for system in self.systems], axis=0)

    def lag_covariance(self, lag: Array) -> Array:
        p = self.systems[0].size
        total = np.zeros((len(lag), p, p))
        for system in self.systems:
            to_isotropic = system.diffusion(-0.5)
            if self.shift is None:
                total += system.covariance(np.linalg.norm(lag @ to_isotropic, axis=1))
                continue
            for i, j in np.ndindex(p, p):
                from_peak = lag - self.shift[j] + self.shift[i]
                distance = np.linalg.norm(from_peak @ to_isotropic, axis=1)
                total[:, i, j] += system.covariance(distance)[:, i, j]
        return total

    def spectrum(self, square: Array) -> Array:
        return np.sum([system.spectrum(square) for system in self.systems], axis=0)

    def range_ellipses(self) -> list[RangeEllipse]:
        (system,) = self.systems
        centres = np.zeros((system.size, self.dim)) if self.shift is None else self.shift
        return [
            RangeEllipse(centre, float(range_), system.anisotropy)
            for centre, range_ in zip(centres, self.ranges, strict=True)
        ]

    def rescaled(self, factor: float) -> Self:
        systems = tuple(system.rescaled(factor) for system in self.systems)
        return replace(
            self, systems=systems, shift=None if self.shift is None else factor * self.shift
        )

    def amplified(self, factors: Array) -> Self:
        systems = tuple(replace(system, b=system.b / factors) for system in self.systems)
        return replace(self, systems=systems)

    def covariance_on_sphere(self, distance: Array) -> Array:
        if self.dim != 2:
            return super().covariance_on_sphere(distance)  # which refuses
        tail = min(system.tail for system in self.systems)
        return hankel.on_sphere(self.spectrum, self._poles, distance, tail)

    @property
    def _poles(self) -> Array:
        return np.concatenate([system.poles for system in self.systems])

    def _range(self, j: int, nu: float) -> float:
        """Variable j's range: √(8ν)/κ if its spectrum is A / (κ² + λ)^(ν + d/2)."""
        first = self.systems[0]
        kappa = first.kappa[j, j] if first.alpha[j, j] > 0 else first.noise_kappa[j]
        square = kappa**2 * _MATERN_PROBES
        amplitudes = self.spectrum(square)[:, j, j] * (kappa**2 + square) ** (nu + self.dim / 2)
        if kappa > 0 and np.ptp(amplitudes) < _MATERN_TOLERANCE * amplitudes[0]:
            return np.sqrt(8 * nu) / kappa
        return self._searched_range(j, nu)

    def _searched_range(self, j: int, nu: float) -> float:
        """Where variable j's correlation first falls to that of a Matérn field at its range."""
        level = matern.correlation(np.sqrt(8 * nu), nu) * self.variance[j, j]

        def excess(distance: float) -> float:
            return self.covariance(np.array([distance]))[0, j, j] - level

        # Bracket the crossing on a coarse grid that spans all the lengths of the systems.
        lengths = np.abs(self._poles) ** -0.5
        trials = np.geomspace(1e-3 * lengths.min(), 100 * lengths.max(), 16)
        first_below = int(np.argmax(self.covariance(trials)[:, j, j] < level))
        if first_below > 1:
            near, far = trials[first_below - 1], trials[first_below]
        else:
            near, far = 0.0, trials[1]
        return optimize.brentq(excess, near, far, xtol=1e-13 * far)


def as_system_sum(process: Process) -> SystemSum:
    """The process, for code that runs only where it is a sum of systems."""
    if not isinstance(process, SystemSum):
        raise SPDETypeError("The multivariate Matérn model is not a system of SPDEs.")
    return process
