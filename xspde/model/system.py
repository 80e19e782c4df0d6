"""A system of SPDEs as plain arrays, and its algebra in λ = ‖k‖²."""

from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.model import hankel


@dataclass(frozen=True, eq=False)
class System:
    """Σ_j b_ij (κ_ij² − Δ)^(α_ij/2) x_j = f_i, where (κ_i² − Δ)^(α_i/2) f_i is white noise.

    `coupled` marks the entries that may be non-zero, so that the sparsity of a system under
    estimation does not depend on the values it passes through. `stretch` is
    log(ratio) · (cos 2φ, sin 2φ) for an anisotropy whose long axis points at the angle φ.
    """

    b: Array
    kappa: Array
    alpha: Array
    noise_alpha: Array
    noise_kappa: Array
    coupled: Array
    dim: int
    stretch: tuple[float, float] | None = None

    @property
    def size(self) -> int:
        return len(self.b)

    @property
    def _square(self) -> Array:
        """κ². It may be negative while a full system is estimated, and `kappa` has its sign."""
        return self.kappa * np.abs(self.kappa)

    @property
    def _typical(self) -> float:
        """A κ² in the middle of the system's."""
        squares = self.kappa[self.coupled & (self.alpha > 0)] ** 2
        return float(np.median(squares[squares > 0])) if squares.any() else 1.0

    @property
    def degree(self) -> int:
        """The precision's degree in λ, which is how many rings of neighbours a node has."""
        return int(((self.alpha * self.coupled).max(axis=1) + self.noise_alpha).max())

    @cached_property
    def sequence(self) -> tuple[int, ...] | None:
        """An order of the variables in which the system is triangular, if there is one."""
        needs = {i: set(np.flatnonzero(row).tolist()) - {i} for i, row in enumerate(self.coupled)}
        try:
            order = tuple(TopologicalSorter(needs).static_order())
        except CycleError:
            return None
        return order if self.coupled.diagonal().all() else None

    @property
    def anisotropy(self) -> tuple[float, float]:
        """The ratio of the longest range to the shortest, and its direction in [0°, 180°)."""
        a, b = self.stretch or (0.0, 0.0)
        return float(np.exp(np.hypot(a, b))), float(np.degrees(np.arctan2(b, a)) / 2 % 180)

    def diffusion(self, power: float = 1.0) -> Array:
        """A power of the tensor D, of determinant one, in ∇·D∇."""
        if self.stretch is None:
            return np.eye(self.dim)
        a, b = power * np.array(self.stretch)
        length = np.hypot(a, b)
        ratio = np.sinh(length) / length if length else 1.0
        return np.cosh(length) * np.eye(2) + ratio * np.array([[a, b], [b, -a]])

    def operator_polynomial(self) -> Array:
        """H(λ) as coefficients (3, p, p), lowest power first."""
        square, half = self._square, self.alpha // 2
        linear = np.where(half == 2, 2 * square, half == 1)
        return self.b * np.stack([square**half, linear, half == 2])

    def precision_polynomial(self) -> Array:
        """Hᵀ S_f⁻¹ H, the inverse of the spectrum, as coefficients (degree + 1, p, p)."""
        operator = weighted = self.operator_polynomial()
        zero = np.zeros((1, self.size, self.size))
        for power in range(self.noise_alpha.max()):
            same, raised = np.concatenate([weighted, zero]), np.concatenate([zero, weighted])
            product = self.noise_kappa[:, None] ** 2 * same + raised
            weighted = np.where((self.noise_alpha > power)[:, None], product, same)
        result = np.zeros((len(weighted) + 2, self.size, self.size))
        for power, term in enumerate(operator):
            result[power : power + len(weighted)] += term.T @ weighted
        return result[: self.degree + 1]

    def spectrum(self, square: Array) -> Array:
        """H⁻¹ S_f H⁻ᵀ at real or complex λ, without the factor (2π)^−d: (n, p, p)."""
        square = square[:, None, None]
        inverse = np.linalg.inv(self.b * (self._square + square) ** (self.alpha // 2))
        return (inverse / (self.noise_kappa**2 + square) ** self.noise_alpha) @ inverse.mT

    @cached_property
    def poles(self) -> Array:
        """The λ at which the spectrum is infinite. A valid system has none in [0, ∞)."""
        noise = -(self.noise_kappa[self.noise_alpha > 0] ** 2)
        if self.sequence is not None:
            own = -(self.kappa.diagonal()[self.alpha.diagonal() > 0] ** 2)
            return np.concatenate([own, noise]).astype(complex)
        unit = self._typical
        terms = self.operator_polynomial() * unit ** np.arange(3)[:, None, None]
        for axes in ((0, 1), (0, 2)):
            terms = terms / np.abs(terms).max(axis=axes, keepdims=True)
        one, zero = np.eye(self.size), np.zeros_like(self.b)
        roots = linalg.eigvals(
            np.block([[zero, one], [-terms[0], -terms[1]]]),
            np.block([[one, zero], [zero, terms[2]]]),
        )
        # Roots at infinity come in chains, which rounding scatters far out.
        return np.concatenate([unit * roots[np.abs(roots) < 1e7], noise])

    @cached_property
    def orders(self) -> Array:
        """Each variable's total order ν + d/2: its spectrum falls as λ to minus this power."""
        features = np.concatenate([np.abs(self.poles), self.kappa[self.coupled] ** 2])
        far = self.spectrum(np.array([1e9, 1e10]) * features.max()).diagonal(axis1=1, axis2=2)
        return np.rint(np.log10(far[0] / far[1]))

    def covariance(self, distance: Array) -> Array:
        """The covariance (n, p, p) at distances in the space where the field is isotropic."""
        return hankel.transform(self.spectrum, self.poles, distance, self.dim)

    def fault(self) -> str | None:
        """Why the system defines no field of finite variance, or None if it does."""
        probes = np.array([0.0, 0.7, 13.0]) * self._typical
        operators = self.b * (self._square + probes[:, None, None]) ** (self.alpha // 2)
        for wavenumber, operator in zip(np.sqrt(probes), operators, strict=True):
            if _singular(operator) if self.sequence is None else not operator.diagonal().all():
                return _no_solution(wavenumber)
        if not (self.alpha[self.coupled].any() or self.noise_alpha.any()):
            return "every order is 0, which gives white noise. Raise alpha or noise_alpha"
        # A root this near the axis leaves the determinant within 0.04% of zero.
        real = self.poles[np.abs(np.angle(self.poles)) < 0.02]
        return _no_solution(float(np.sqrt(real.real.min()))) if len(real) else None


def stretch(anisotropy: tuple[float, float] | None) -> tuple[float, float] | None:
    """`System.stretch` for a ratio and an angle."""
    if anisotropy is None:
        return None
    size, turn = np.log(anisotropy[0]), 2 * np.radians(anisotropy[1])
    return float(size * np.cos(turn)), float(size * np.sin(turn))


def _singular(matrix: Array) -> bool:
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    return bool(np.linalg.svd(matrix, compute_uv=False)[-1] < 1e-12)


def _no_solution(wavenumber: float) -> str:
    return (
        f"its operator is singular (det H(k) = 0) at the wavenumber {wavenumber:.4g}. Give the "
        "diagonal of b and kappa non-zero values, or weaken the off-diagonal entries of b"
    )
