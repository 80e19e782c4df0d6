"""The multivariate Matérn model of Gneiting, Kleiber and Schlather (2010), as plain arrays.

    C_ij(h) = ρ_ij σ_i σ_j M(κ_ij h; ν_ij),

where M is the Matérn correlation, and ρ, κ and ν are symmetric (p, p). At n distances or
wavenumbers, the covariance and the spectrum are (n, p, p). The model is valid if its spectrum is
positive semi-definite at every wavenumber.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.model import matern
from xspde.model.process import Process, RangeEllipse

# Allowances for rounding, so that a model on the very edge of validity is accepted.
_BOUND_TOLERANCE = 1e-9
_EIGENVALUE_TOLERANCE = 1e-8
_POWER_TOLERANCE = 1e-12
_COEFFICIENT_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class MaternProcess(Process):
    """C_ij(h) = colocated_ij · M(kappa_ij h; nu_ij), each argument p × p."""

    colocated: Array
    kappa: Array
    nu: Array
    space: int  # the dimension, which `dim` returns

    @classmethod
    def from_ranges(
        cls, sd: Array, ranges: Array, nu: Array, correlation: Array, dim: int
    ) -> "MaternProcess":
        """The model with `sd` (p,) and `correlation` (p, p). `ranges` and `nu` have either shape.

        Cross terms that are left out get the mean ν and the root-mean-square κ of their variables.
        """
        if nu.ndim == 1:
            nu = (nu + nu[:, None]) / 2
        if ranges.ndim == 1:
            kappa_squared = 8 * nu.diagonal() / ranges**2
            kappa = np.sqrt((kappa_squared + kappa_squared[:, None]) / 2)
        else:
            kappa = np.sqrt(8 * nu) / ranges
        return cls(correlation * np.outer(sd, sd), kappa, nu, dim)

    @property
    def dim(self) -> int:
        return self.space

    @property
    def smoothness(self) -> Array:
        return self.nu.diagonal()

    @property
    def cross_ranges(self) -> Array:
        """The (p, p) ranges of the direct and the cross terms."""
        return np.sqrt(8 * self.nu) / self.kappa

    @property
    def ranges(self) -> Array:
        return self.cross_ranges.diagonal()

    def rescaled(self, factor: float) -> Self:
        return replace(self, kappa=self.kappa / factor)

    def amplified(self, factors: Array) -> Self:
        return replace(self, colocated=self.colocated * np.outer(factors, factors))

    def covariance(self, distance: Array) -> Array:
        return self.colocated * matern.correlation(distance[:, None, None] * self.kappa, self.nu)

    def lag_covariance(self, lag: Array) -> Array:
        return self.covariance(np.linalg.norm(lag, axis=1))

    def spectrum(self, square: Array) -> Array:
        decay = (1 + square[:, None, None] / self.kappa**2) ** -(self.nu + self.dim / 2)
        at_zero = matern.amplitude(np.ones(1), self.nu, self.dim) / self.kappa**self.dim
        return self.colocated * at_zero * decay

    def range_ellipses(self) -> list[RangeEllipse]:
        return [RangeEllipse(np.zeros(self.dim), float(range_)) for range_ in self.ranges]

    def check(self, variables: Sequence[str]) -> None:
        """Raise a ValueError that says why, if the covariance is not positive definite."""
        invalid = "The multivariate Matérn model is invalid"
        sd = np.sqrt(self.colocated.diagonal())
        rho = self.colocated / np.outer(sd, sd)
        for i, j in matern.pairs_where(rho != 0):
            pair = np.ix_([i, j], [i, j])
            bound = correlation_bound(self.kappa[pair], self.nu[pair], self.dim)
            if abs(rho[i, j]) > bound * (1 + _BOUND_TOLERANCE):
                remedy = "Weaken it"
                if bound == 0:
                    remedy = "The cross smoothness must be at least their mean"
                raise SPDEValueError(
                    f"{invalid}: with these ranges and smoothness, the correlation of "
                    f"{variables[i]!r} and {variables[j]!r} must lie between ±{bound:.3f}, and is "
                    f"{rho[i, j]:g}.",
                    f"{remedy}.",
                    names=[variables[i], variables[j]],
                )
        # Three or more variables have no closed condition in general, so the spectrum is searched.
        if self._lowest_coherence_eigenvalue() < -_EIGENVALUE_TOLERANCE:
            raise SPDEValueError(
                f"{invalid}: its correlations are not attainable together.", "Weaken them."
            )

    def _lowest_coherence_eigenvalue(self) -> float:
        """The least eigenvalue of S_ij / √(S_ii S_jj), from the top of S to far down its tail."""
        k = np.geomspace(1e-3 * self.kappa.min(), 1e6 * self.kappa.max(), 400)
        spectrum = self.spectrum(k * k)
        root = np.sqrt(spectrum.diagonal(axis1=1, axis2=2))
        coherence = spectrum / root[:, :, None] / root[:, None, :]
        return float(np.linalg.eigvalsh(coherence).min())


def correlation_bound(kappa: Array, nu: Array, dim: int) -> float:
    """The largest valid |ρ| of a pair with `kappa` and `nu` (2, 2): Theorem 3 of Gneiting et al.

    The bound is the infimum over λ of √(S₁₁ S₂₂) / S₁₂ at ρ = 1. Each of the three terms t = 11,
    12, 22 has S_t = A_t / (κ_t² + λ)^(ν_t + d/2), so the logarithm of that ratio is

        Σ_t weight_t log A_t + Σ_t power_t log(κ_t² + λ).

    It is least at λ = 0, at infinity, or at a stationary point, which is a root of a quadratic.
    """
    terms = np.triu_indices(2)
    kappa_squared = (kappa[terms] / kappa[0, 1]) ** 2  # in units of κ₁₂², which changes no ratio
    smoothness = nu[terms]
    weights = np.array([0.5, -1, 0.5])
    powers = -weights * (smoothness + dim / 2)
    power_at_infinity = powers.sum()  # ν₁₂ less the mean of ν₁₁ and ν₂₂
    if power_at_infinity < -_POWER_TOLERANCE:
        return 0.0

    # The derivative Σ_t power_t / (κ_t² + λ), multiplied by its three denominators.
    quadratic = np.zeros(3)
    for t, power in enumerate(powers):
        quadratic += power * np.poly(-np.delete(kappa_squared, t))
    quadratic[np.abs(quadratic) < _COEFFICIENT_TOLERANCE] = 0
    roots = np.roots(quadratic).real

    candidates = np.concatenate([[0], roots[roots > 0]])
    least = (np.log(kappa_squared + candidates[:, None]) @ powers).min()
    if power_at_infinity < _POWER_TOLERANCE:
        least = min(least, 0)  # the sum tends to zero as λ grows
    amplitudes = matern.amplitude(np.sqrt(kappa_squared), smoothness, dim)
    return float(np.exp(least + weights @ np.log(amplitudes)))
