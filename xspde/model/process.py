"""A multivariate field as plain arrays: what inference needs of any model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from xspde.common import Array
from xspde.model import hankel, matern
from xspde.model.system import System


class Process(ABC):
    """A stationary field of p variables."""

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @property
    @abstractmethod
    def smoothness(self) -> Array:
        """ν for each variable."""

    @abstractmethod
    def covariance(self, distance: Array) -> Array:
        """(n, p, p), with any anisotropy and shifts taken out."""

    @abstractmethod
    def spectrum(self, square: Array) -> Array:
        """(n, p, p) at λ = ‖k‖², without the factor (2π)^−d."""

    @cached_property
    def variance(self) -> Array:
        return self.covariance(np.zeros(1))[0]

    @property
    def sd(self) -> Array:
        return np.sqrt(self.variance.diagonal())

    @property
    def correlation(self) -> Array:
        return self.variance / np.outer(self.sd, self.sd)

    @property
    @abstractmethod
    def ranges(self) -> Array:
        """√(8ν)/κ, or the distance at which the correlation has fallen as far as it has there."""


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
        return np.min([system.orders for system in self.systems], axis=0) - self.dim / 2

    @property
    def isotropic(self) -> bool:
        return self.shift is None and all(system.stretch is None for system in self.systems)

    @cached_property
    def scales(self) -> tuple["SystemSum", ...]:
        if len(self.systems) == 1:
            return (self,)
        return tuple(SystemSum((system,), self.shift) for system in self.systems)

    def covariance(self, distance: Array) -> Array:
        return np.sum([system.covariance(distance) for system in self.systems], axis=0)

    def spectrum(self, square: Array) -> Array:
        return np.sum([system.spectrum(square) for system in self.systems], axis=0)

    def covariance_on_sphere(self, distance: Array) -> Array:
        poles = np.concatenate([system.poles for system in self.systems])
        return hankel.on_sphere(self.spectrum, poles, distance)

    def lag_covariance(self, lag: Array) -> Array:
        """Cov(x_i(s), x_j(s + lag)) for lags (n, d)."""
        p = self.systems[0].size
        result = np.zeros((len(lag), p, p))
        for system in self.systems:
            warp = system.diffusion(-0.5)
            if self.shift is None:
                result += system.covariance(np.linalg.norm(lag @ warp, axis=1))
                continue
            for i, j in np.ndindex(p, p):
                moved = (lag - self.shift[j] + self.shift[i]) @ warp
                result[:, i, j] += system.covariance(np.linalg.norm(moved, axis=1))[:, i, j]
        return result

    @cached_property
    def ranges(self) -> Array:
        return np.array([self._range(j, nu) for j, nu in enumerate(self.smoothness)])

    def _range(self, j: int, nu: float) -> float:
        first = self.systems[0]
        kappa = first.kappa[j, j] if first.alpha[j, j] else first.noise_kappa[j]
        square = kappa**2 * np.array([0, 0.01, 0.3, 1, 4, 100])
        level = self.spectrum(square)[:, j, j] * (kappa**2 + square) ** (nu + self.dim / 2)
        if kappa > 0 and np.ptp(level) < 1e-11 * level[0]:
            return float(np.sqrt(8 * nu) / kappa)

        target = matern.correlation(np.sqrt(8 * nu), nu) * self.variance[j, j]
        lengths = np.concatenate([np.abs(system.poles) ** -0.5 for system in self.systems])
        trials = np.geomspace(1e-3 * lengths.min(), 100 * lengths.max(), 16)
        after = max(1, int(np.argmax(self.covariance(trials)[:, j, j] < target)))
        return optimize.brentq(
            lambda h: self.covariance(np.array([h]))[0, j, j] - target,
            trials[after - 1] if after > 1 else 0.0,
            trials[after],
            xtol=1e-13 * trials[after],
        )
