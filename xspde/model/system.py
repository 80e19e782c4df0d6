"""A system of SPDEs as plain arrays, and its algebra in λ = ‖k‖².

In Fourier space the system is H(λ) x = f, and the spectrum of x is S = H⁻¹ S_f H⁻ᵀ, with

    H_ij(λ) = b_ij (κ_ij² + λ)^(α_ij/2),    S_f(λ) = diag((κ_i² + λ)^−α_i).

For p variables, `b`, `kappa`, `alpha` and `coupled` are (p, p), with a row to an equation, and
`noise_alpha` and `noise_kappa` are (p,). A polynomial in λ is (terms, p, p), lowest power first.

In the paper's systems α_ij is even, and H is a polynomial. A *fractional* system is triangular, has
white noise, and gives each column of H one order, which may be any number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.common.messages import Message, SPDEValueError
from xspde.model import hankel

# Two values of λ/κ², a decade apart, so far out that a spectrum is a pure power of λ.
FAR_SQUARES = np.array([1e9, 1e10])

# Zero and two arbitrary λ/κ². They catch an operator that is singular at zero, or everywhere.
_PROBE_SQUARES = np.array([0.0, 0.7, 13.0])
# Roots at infinity come in chains, which rounding scatters beyond this λ/κ².
_LARGEST_ROOT = 1e7
_SINGULAR_VALUE = 1e-12  # of a matrix whose rows and columns are scaled to one


@dataclass(frozen=True, eq=False)
class System:
    """Σ_j b_ij (κ_ij² − Δ)^(α_ij/2) x_j = f_i, where (κ_i² − Δ)^(α_i/2) f_i is white noise.

    `coupled` marks the entries that may be non-zero, so that the sparsity of a system under
    estimation does not depend on the values it passes through. `stretch` is
    log(ratio) · (cos 2φ, sin 2φ) for an anisotropy whose long axis points at the angle φ.
    For the same reason a system stays `fractional` while its orders pass through even numbers.
    """

    b: Array
    kappa: Array
    alpha: Array
    noise_alpha: Array
    noise_kappa: Array
    coupled: Array
    dim: int
    stretch: tuple[float, float] | None = None
    fractional: bool = False

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.b)

    @property
    def degree(self) -> int:
        """The precision's degree in λ, which is how many rings of neighbours a node has."""
        if self.fractional:
            return 6 if self.steep.any() else 4  # twice that of P in `gmrf/rational.py`
        equation_orders = np.where(self.coupled, self.alpha, 0).max(axis=1)
        return int((equation_orders + self.noise_alpha).max())

    @property
    def steep(self) -> Array:
        """Which columns (p,) of H grow faster than a quadratic in λ."""
        return self.alpha.diagonal() > 4

    @property
    def decay(self) -> float:
        """The highest power of λ at which the spectrum falls: the degree, for whole orders."""
        return float(self.orders.max()) if self.fractional else self.degree

    @cached_property
    def triangular_order(self) -> tuple[int, ...] | None:
        """An order of the variables in which the system is triangular, if there is one."""
        if not self.coupled.diagonal().all():
            return None
        drivers = {i: set(np.flatnonzero(row).tolist()) - {i} for i, row in enumerate(self.coupled)}
        try:
            return tuple(TopologicalSorter(drivers).static_order())
        except CycleError:
            return None

    @property
    def is_tied(self) -> bool:
        """Whether the noise is white, and every equation applies one operator to each variable."""
        same = (self.kappa == self.kappa.diagonal()) & (self.alpha == self.alpha.diagonal())
        triangular = self.triangular_order is not None
        return bool(triangular and same[self.coupled].all() and not self.noise_alpha.any())

    @property
    def anisotropy(self) -> tuple[float, float]:
        """The ratio of the longest range to the shortest, and its direction in [0°, 180°)."""
        if self.stretch is None:
            return 1.0, 0.0
        cosine, sine = self.stretch
        ratio = np.exp(np.hypot(cosine, sine))
        angle = np.degrees(np.arctan2(sine, cosine)) / 2 % 180
        return float(ratio), float(angle)

    def diffusion(self, power: float = 1.0) -> Array:
        """A power of the tensor D, of determinant one, in ∇·D∇."""
        if self.stretch is None:
            return np.eye(self.dim)
        return diffusion_tensor(self.stretch, power)

    def rescaled(self, factor: float) -> "System":
        """The system with all its lengths multiplied by a factor."""
        # Each operator shrinks by the factor to its order, and white noise grows by it to dim/2.
        powers = self.alpha + self.noise_alpha[:, None] - self.dim / 2
        return replace(
            self,
            b=self.b * factor**powers,
            kappa=self.kappa / factor,
            noise_kappa=self.noise_kappa / factor,
        )

    def operator_polynomial(self) -> Array:
        """H(λ) as coefficients (3, p, p), lowest power first. It must not be fractional."""
        # Each entry is b times 1, κ² + λ or κ⁴ + 2κ²λ + λ².
        kappa_squared = self._kappa_squared
        power = self.alpha // 2
        constant = kappa_squared**power
        linear = np.where(power == 2, 2 * kappa_squared, 0.0)
        linear[power == 1] = 1.0
        quadratic = np.where(power == 2, 1.0, 0.0)
        return self.b * np.stack([constant, linear, quadratic])

    def precision_polynomial(self) -> Array:
        """Hᵀ S_f⁻¹ H, the inverse of the spectrum, as coefficients (degree + 1, p, p)."""
        operator = self.operator_polynomial()
        # S_f⁻¹ H: row i of H is multiplied by κ_i² + λ, once for each order of its noise.
        weighted, kappa = operator, self.noise_kappa[:, None]
        for order in range(self.noise_alpha.max()):
            weighted = times_helmholtz(weighted, kappa, self.noise_alpha[:, None] > order)
        return transposed_product(operator, weighted)[: self.degree + 1]

    def operator(self, square: Array) -> Array:
        """H(λ) as (n, p, p)."""
        power = self.alpha / 2 if self.fractional else self.alpha // 2
        return self.b * (self._kappa_squared + square[:, None, None]) ** power

    def spectrum(self, square: Array) -> Array:
        """H⁻¹ S_f H⁻ᵀ at real or complex λ, without the factor (2π)^−d: (n, p, p)."""
        inverse = np.linalg.inv(self.operator(square))
        noise_precision = (self.noise_kappa**2 + square[:, None, None]) ** self.noise_alpha
        return (inverse / noise_precision) @ inverse.mT

    @cached_property
    def poles(self) -> Array:
        """The λ at which the spectrum is infinite. A valid system has none in [0, ∞)."""
        noise_poles = -(self.noise_kappa[self.noise_alpha > 0] ** 2)
        if self.triangular_order is None:
            return np.concatenate([self._determinant_roots(), noise_poles])
        # The determinant of a triangular H is the product of its diagonal.
        roots = -(self.kappa.diagonal()[self.alpha.diagonal() > 0] ** 2)
        return np.concatenate([roots, noise_poles]).astype(complex)

    @cached_property
    def orders(self) -> Array:
        """Each variable's total order ν + d/2: its spectrum falls as λ to minus this power."""
        if self.fractional:
            return self.alpha.diagonal()
        last_bend = np.concatenate([np.abs(self.poles), self.kappa[self.coupled] ** 2]).max()
        tail = self.spectrum(FAR_SQUARES * last_bend).diagonal(axis1=1, axis2=2)
        return np.rint(np.log10(tail[0] / tail[1]))

    def covariance(self, distance: Array) -> Array:
        """The covariance (n, p, p) at distances in the space where the field is isotropic."""
        return hankel.transform(self.spectrum, self.poles, distance, self.dim, self.tail)

    @property
    def tail(self) -> float:
        """The variance beyond a wavenumber k falls at least as fast as k to minus this power."""
        return min(2 * float(self.orders.min()) - self.dim, 1.0) if self.fractional else 1.0

    def why_invalid(self) -> Message | None:
        """Why the system defines no field of finite variance, or None if it does."""
        probes = _PROBE_SQUARES * self._typical_kappa_squared
        for square, operator in zip(probes, self.operator(probes), strict=True):
            if self._is_singular(operator):
                return _singular_at(square)
        if not (self.alpha[self.coupled].any() or self.noise_alpha.any()):
            return Message(
                "every order is 0, which gives white noise.", "Raise alpha or noise_alpha."
            )
        real_poles = self.poles[np.abs(np.angle(self.poles)) < hankel.REAL_ANGLE]
        if len(real_poles) > 0:
            return _singular_at(real_poles.real.min())
        return None

    def check(self, variables: Sequence[str]) -> None:
        """Raise a ValueError that tells a user why, if the system is invalid."""
        for name, row, column in zip(variables, self.coupled, self.coupled.T, strict=True):
            if not (row.any() and column.any()):
                raise SPDEValueError(
                    f"The system is invalid: b has only zeros for {name!r}, so its operator is "
                    "singular.",
                    "Give the diagonal of b non-zero values.",
                    names=[name],
                )
        if reason := self.why_invalid():
            cause = f"The system for {list(variables)} is invalid: {reason.cause}"
            raise SPDEValueError(cause, *reason.remedies, names=variables)
        for name, order in zip(variables, self.orders, strict=True):
            if order <= self.dim / 2:
                raise SPDEValueError(
                    f"The system is invalid: {name!r} has infinite variance, because its total "
                    f"order {order:zg} is not above dim/2 = {self.dim / 2:g}.",
                    "Raise its alpha or noise_alpha, or lower the alpha of the terms that drive "
                    "it.",
                    names=[name],
                )

    @property
    def _kappa_squared(self) -> Array:
        """κ². It may be negative while a full system is estimated, and `kappa` has its sign."""
        return self.kappa * np.abs(self.kappa)

    @property
    def _typical_kappa_squared(self) -> float:
        """A κ² in the middle of the system's."""
        squares = self.kappa[self.coupled & (self.alpha > 0)] ** 2
        return float(np.median(squares[squares > 0])) if squares.any() else 1.0

    def _determinant_roots(self) -> Array:
        """The finite roots of det H(λ), as the eigenvalues of its companion pencil."""
        # Scaling λ, the variables and the equations to about one keeps the roots accurate.
        unit = self._typical_kappa_squared
        terms = self.operator_polynomial() * unit ** np.arange(3)[:, None, None]
        terms = terms / np.abs(terms).max(axis=(0, 1), keepdims=True)
        terms = terms / np.abs(terms).max(axis=(0, 2), keepdims=True)
        constant, linear, quadratic = terms

        identity = np.eye(self.size)
        zero = np.zeros_like(self.b)
        roots = linalg.eigvals(
            np.block([[zero, identity], [-constant, -linear]]),
            np.block([[identity, zero], [zero, quadratic]]),
        )
        return unit * roots[np.abs(roots) < _LARGEST_ROOT]

    def _is_singular(self, operator: Array) -> bool:
        """Whether one (p, p) value of H is singular, whatever the units of its rows and columns."""
        if self.triangular_order is not None:
            return not operator.diagonal().all()
        for axis in (0, 1):
            largest = np.abs(operator).max(axis=axis, keepdims=True)
            operator = operator / np.maximum(largest, 1e-300)  # a line of zeros stays so
        return bool(np.linalg.svd(operator, compute_uv=False)[-1] < _SINGULAR_VALUE)


def transposed_product(left: Array, right: Array) -> Array:
    """The polynomial left(λ)ᵀ right(λ)."""
    product = np.zeros((len(left) + len(right) - 1, *left.shape[1:]))
    for power, coefficient in enumerate(left):
        product[power : power + len(right)] += coefficient.T @ right
    return product


def times_helmholtz(polynomial: Array, kappa: Array, where: Array) -> Array:
    """A polynomial with one more term, whose entries `where` are multiplied by κ² + λ."""
    zero = np.zeros_like(polynomial[:1])
    unchanged, times_lambda = np.concatenate([polynomial, zero]), np.concatenate([zero, polynomial])
    return np.where(where, kappa**2 * unchanged + times_lambda, unchanged)


def diffusion_tensor(stretch: tuple[float, float], power: float = 1.0) -> Array:
    """A power of the (2, 2) tensor D of an anisotropy, which is given as `System.stretch`."""
    cosine, sine = power * np.array(stretch)
    logarithm = np.array([[cosine, sine], [sine, -cosine]])
    # Its square is length² times the identity, which gives its exponential a closed form.
    length = np.hypot(cosine, sine)
    slope = np.sinh(length) / length if length != 0 else 1.0
    return np.cosh(length) * np.eye(2) + slope * logarithm


def stretch(anisotropy: tuple[float, float] | None) -> tuple[float, float] | None:
    """An anisotropy (ratio, angle in degrees) in the form of `System.stretch`."""
    if anisotropy is None:
        return None
    ratio, angle = anisotropy
    doubled = 2 * np.radians(angle)
    return float(np.log(ratio) * np.cos(doubled)), float(np.log(ratio) * np.sin(doubled))


def _singular_at(square: float) -> Message:
    return Message(
        f"its operator is singular (det H(k) = 0) at the wavenumber {np.sqrt(square):.4g}.",
        "Give the diagonal of b and kappa non-zero values, or weaken the off-diagonal entries of "
        "b.",
    )
