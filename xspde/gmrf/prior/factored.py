"""The factored prior precision Q of one system on one mesh: its determinant, solves and draws.

With the lumped mass matrix C and M = C⁻¹G, the system is H(M) x = f, where

    H_ij = b_ij (κ_ij² + M)^(α_ij/2),   Q_f = diag(C (κ_i² + M)^α_i),   Q = Hᵀ Q_f H,

and κ_i and α_i belong to the noise f_i. A fractional system has the P of `rational.py` for H, and
white noise. Vectors have the shape (nodes, p, columns).
"""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np

from xspde.common import Array
from xspde.common.threads import cores, parallel_map
from xspde.gmrf.operators import Operators, diffusion_weights, with_values
from xspde.gmrf.prior.base import Named
from xspde.linalg.factor import Factor, factorize
from xspde.linalg.symbolic import Analysis
from xspde.model.system import System

_PARALLEL_NODES = 2000  # on a smaller mesh, starting threads costs more than it saves


class FactoredPrecision(ABC):
    """Q, in a form that can be solved with."""

    log_determinant: float

    @abstractmethod
    def sensitivity(self) -> Named:
        """The derivative of log|Q| in those of `stationary.coefficients` that it comes from."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Q⁻¹ right."""

    @abstractmethod
    def colour(self, white: Array) -> Array:
        """Turn standard normal numbers into draws."""


def factor_precision(operators: Operators, system: System) -> FactoredPrecision:
    if system.triangular_order is None:
        return _Full(operators, system)
    if system.fractional:
        return _Fractional(operators, system, system.triangular_order)
    return _Whole(operators, system, system.triangular_order)


def prepare(operators: Operators, system: System) -> None:
    """Fill the caches of the operators that Q and its factors will draw on."""
    _ = operators.basis
    if system.triangular_order is not None:
        _ = operators.half if system.fractional else operators.stencil_analysis


def helmholtz_coefficients(system: System) -> Array:
    """κ²C + G in the stencil's basis, for each κ_jj and then each noise: (2p, 1 + len(g))."""
    squares = np.concatenate([system.kappa.diagonal(), system.noise_kappa]) ** 2
    return np.column_stack([squares, np.tile(diffusion_weights(system), (len(squares), 1))])


def diagonal_coefficients(operators: Operators, system: System) -> Array:
    """Each C P_jj, with the sign that makes it positive, in the half basis: (terms, p)."""
    diagonal = operators.rational(system).operator.diagonal(axis1=1, axis2=2)
    return operators.in_basis(diagonal * np.sign(system.b.diagonal()), system)


class _Full(FactoredPrecision):
    """A system with feedback has no triangle to exploit, so Q itself is factored."""

    def __init__(self, operators: Operators, system: System) -> None:
        if reason := system.why_invalid():
            raise np.linalg.LinAlgError(reason)
        self._operators = operators
        blocks = operators.precision(operators.coefficients(system))
        self._factor = factorize(operators.analysis, blocks)
        self.log_determinant = self._factor.log_determinant

    def sensitivity(self) -> Named:
        return {"precision": self._operators.traces(self._factor.selected_inverse())}

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right)

    def colour(self, white: Array) -> Array:
        return self._factor.colour(white)


class _Triangular(FactoredPrecision):
    """A triangular system, solved through small, well-conditioned factors of H's diagonal.

    Q is never formed. H is triangular when the variables are taken in the order `sequence`.
    """

    def __init__(self, operators: Operators, system: System, sequence: tuple[int, ...]) -> None:
        self._operators = operators
        self._system = system
        self._sequence = sequence
        self._mass = operators.mass[:, None]
        stiffness = diffusion_weights(system) @ operators.stencil_basis[1:]
        self._laplacian = with_values(operators.stencil, stiffness).multiply(1 / self._mass).tocsr()

    @abstractmethod
    def _apply(self, i: int, j: int, x: Array) -> Array:
        """H_ij x, for x (nodes, columns)."""

    @abstractmethod
    def _invert(self, j: int, x: Array) -> Array:
        """H_jj⁻¹ x."""

    def _substitute(self, f: Array, *, transposed: bool) -> Array:
        """H⁻¹ f variable by variable, or the same with the blocks H_ij and H_ji exchanged."""
        sequence = self._sequence[::-1] if transposed else self._sequence
        x = np.empty_like(f)
        for turn, i in enumerate(sequence):
            remainder = f[:, i]
            for j in sequence[:turn]:
                entry = (j, i) if transposed else (i, j)
                if self._system.b[entry] != 0:
                    remainder = remainder - self._apply(*entry, x[:, j])
            x[:, i] = self._invert(i, remainder)
        return x

    def _factor_each(
        self, rows: Collection[Array], basis: Array, analysis: Analysis
    ) -> list[Factor]:
        """Factor the combination of a basis (terms, entries) for each row of coefficients."""
        return parallel_map(
            lambda row: factorize(analysis, row @ basis), rows, threaded=self._is_threaded(rows)
        )

    def _traces(self, factors: Collection[Factor], basis: Array) -> list[Array]:
        """tr(K⁻¹ B) for each factored K, and each matrix B of a basis."""
        threaded = self._is_threaded(factors)
        return parallel_map(
            lambda k: basis @ k.selected_inverse().ravel(), factors, threaded=threaded
        )

    def _is_threaded(self, factors: Collection[object]) -> bool:
        """Whether there are enough factors to work on side by side, which beats splitting each."""
        return len(factors) >= cores() and len(self._mass) > _PARALLEL_NODES


class _Fractional(_Triangular):
    """A fractional system, for which log|Q| = 2 Σ log|C P_jj| − p log|C|."""

    def __init__(self, operators: Operators, system: System, sequence: tuple[int, ...]) -> None:
        super().__init__(operators, system, sequence)
        self._polynomial = operators.rational(system).operator
        self._factors = self._factor_each(
            diagonal_coefficients(operators, system).T, *operators.half
        )
        of_factors = sum(factor.log_determinant for factor in self._factors)
        self.log_determinant = float(2 * of_factors - system.size * np.log(operators.mass).sum())

    def sensitivity(self) -> Named:
        traces = self._traces(self._factors, self._operators.half.values)
        return {"diagonal": 2 * np.transpose(traces)}

    def solve(self, right: Array) -> Array:
        f = self._substitute(right / self._mass[:, None], transposed=True)
        return self._substitute(f, transposed=False)

    def colour(self, white: Array) -> Array:
        return self._substitute(white / np.sqrt(self._mass[:, None]), transposed=False)

    def _apply(self, i: int, j: int, x: Array) -> Array:
        highest, *lower = self._polynomial[::-1, i, j]
        total = highest * x
        for coefficient in lower:
            total = self._laplacian @ total + coefficient * x
        return total

    def _invert(self, j: int, x: Array) -> Array:
        return np.sign(self._system.b[j, j]) * self._factors[j].solve(self._mass * x)


class _Whole(_Triangular):
    """A system of whole orders, with 2p matrices κ²C + G: those of each H_jj, then each noise."""

    def __init__(self, operators: Operators, system: System, sequence: tuple[int, ...]) -> None:
        super().__init__(operators, system, sequence)
        self._helmholtz = helmholtz_coefficients(system)
        self._squares = self._helmholtz[:, 0]  # (2p,): κ²
        self._orders = np.concatenate([system.alpha.diagonal(), system.noise_alpha])  # (2p,): α

        # One factor of κ²C + G for each distinct κ² whose order is not zero.
        in_use = self._orders > 0
        by_square = dict(zip(self._squares[in_use], self._helmholtz[in_use], strict=True))
        factors = self._factor_each(
            by_square.values(), operators.stencil_basis, operators.stencil_analysis
        )
        self._factors = dict(zip(by_square, factors, strict=True))
        self.log_determinant = self._log_determinant()

    def _log_determinant(self) -> float:
        """log|Q| = p log|C| + 2 · nodes · Σ log|b_jj| + Σ α log|κ² + M|."""
        log_mass = np.log(self._operators.mass).sum()
        total = self._system.size * log_mass
        total += 2 * len(self._mass) * np.log(np.abs(self._system.b.diagonal())).sum()
        for square, order in zip(self._squares, self._orders, strict=True):
            if order > 0:
                total += order * (self._factors[square].log_determinant - log_mass)
        return float(total)

    def sensitivity(self) -> Named:
        traces = self._traces(self._factors.values(), self._operators.stencil_basis)
        by_square = dict(zip(self._factors, traces, strict=True))
        helmholtz = np.zeros_like(self._helmholtz)
        for number in np.flatnonzero(self._orders):
            helmholtz[number] = self._orders[number] * by_square[self._squares[number]]
        return {"helmholtz": helmholtz, "log_b": np.full(self._system.size, 2.0 * len(self._mass))}

    def solve(self, right: Array) -> Array:
        """H⁻¹ Q_f⁻¹ H⁻ᵀ right."""
        p = self._system.size
        f = self._substitute(right / self._mass[:, None], transposed=True)
        for i, order in enumerate(self._system.noise_alpha):
            f[:, i] = self._smooth(f[:, i], self._squares[p + i], order)
        return self._substitute(f, transposed=False)

    def colour(self, white: Array) -> Array:
        """Draw the noise f, and solve H x = f."""
        p = self._system.size
        f = white / np.sqrt(self._mass[:, None])
        for i, order in enumerate(self._system.noise_alpha):
            square = self._squares[p + i]
            # Each smoothing adds two orders, so an odd order starts from a draw of order one.
            if order % 2 == 1:
                f[:, i] = self._factors[square].colour(white[:, i])
            f[:, i] = self._smooth(f[:, i], square, order // 2)
        return self._substitute(f, transposed=False)

    def _smooth(self, x: Array, square: float, times: int) -> Array:
        """(κ² + M)^−times x, for x (nodes, columns)."""
        for _ in range(times):
            x = self._factors[square].solve(self._mass * x)
        return x

    def _apply(self, i: int, j: int, x: Array) -> Array:
        system = self._system
        for _ in range(system.alpha[i, j] // 2):
            x = system.kappa[i, j] ** 2 * x + self._laplacian @ x
        return system.b[i, j] * x

    def _invert(self, j: int, x: Array) -> Array:
        return self._smooth(x, self._squares[j], self._orders[j] // 2) / self._system.b[j, j]
