"""The factored prior precision Q of one system on one mesh: its determinant, solves and draws.

With the lumped mass matrix C and M = C⁻¹G, the system is H(M) x = f, where

    H_ij = b_ij (κ_ij² + M)^(α_ij/2),   Q_f = diag(C (κ_i² + M)^α_i),   Q = Hᵀ Q_f H,

and κ_i and α_i belong to the noise f_i. A fractional system has the P of `rational.py` for H, and
white noise. Vectors have the shape (nodes, p, columns).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from xspde.common import Array
from xspde.common.threads import cores, parallel_map
from xspde.gmrf.operators import Operators, diffusion_weights, with_values
from xspde.linalg.factor import Factor, factorize
from xspde.model.system import System

PrecisionCoefficients: TypeAlias = dict[
    Literal["precision", "helmholtz", "log_b", "diagonal"], Array
]
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_PARALLEL_NODES = 2000  # on a smaller mesh, starting threads costs more than it saves


class FactoredPrecision(ABC):
    """Q, in a form that can be solved with."""

    log_determinant: float

    @abstractmethod
    def sensitivity(self) -> PrecisionCoefficients:
        """The derivative of log|Q| in the `precision_coefficients` from which it is computed."""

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


def precision_coefficients(operators: Operators, system: System) -> PrecisionCoefficients:
    """Everything that Q and its determinant take from a system.

    "precision" is Q in the operators' basis. A triangular system's determinant comes instead from
    the matrices κ²C + G ("helmholtz"), and from log|b_jj| ("log_b"). That of a fractional one
    comes from the blocks C P_jj ("diagonal").
    """
    if system.fractional:
        return {
            "precision": operators.coefficients(system),
            "diagonal": _diagonal_coefficients(operators, system),
        }
    triangular = system.triangular_order is not None
    return {
        "precision": operators.coefficients(system),
        "helmholtz": _helmholtz_coefficients(system),
        "log_b": np.log(np.abs(system.b.diagonal())) if triangular else np.zeros(0),
    }


def _helmholtz_coefficients(system: System) -> Array:
    """κ²C + G in the stencil's basis, for each κ_jj and then each noise: (2p, 1 + len(g))."""
    squares = np.concatenate([system.kappa.diagonal(), system.noise_kappa]) ** 2
    return np.column_stack([squares, np.tile(diffusion_weights(system), (len(squares), 1))])


def _diagonal_coefficients(operators: Operators, system: System) -> Array:
    """Each C P_jj, with the sign that makes it positive, in the half basis: (terms, p)."""
    diagonal = operators.rational(system).operator.diagonal(axis1=1, axis2=2)
    return operators.in_basis(diagonal * np.sign(system.b.diagonal()), system)


class _Full(FactoredPrecision):
    """A system with feedback has no triangle to exploit, so Q itself is factored."""

    def __init__(self, operators: Operators, system: System) -> None:
        reason = system.why_invalid()
        if reason is not None:
            raise np.linalg.LinAlgError(reason)
        self._operators = operators
        blocks = operators.precision(operators.coefficients(system))
        self._factor = factorize(operators.analysis, blocks)
        self.log_determinant = self._factor.log_determinant

    def sensitivity(self) -> PrecisionCoefficients:
        return {"precision": self._operators.traces(self._factor.selected_inverse())}

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right)

    def colour(self, white: Array) -> Array:
        return self._factor.colour(white)


class _Triangular(FactoredPrecision):
    """Works through small, well-conditioned factors of H's diagonal, and never forms Q.

    H is triangular when the variables are taken in the order `sequence`.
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

    def _map_factors(
        self, function: Callable[[_Item], _Result], items: list[_Item]
    ) -> list[_Result]:
        """Work on whole factors side by side where there are enough, which beats splitting each."""
        threaded = len(items) >= cores() and len(self._mass) > _PARALLEL_NODES
        return parallel_map(function, items, threaded=threaded)


class _Fractional(_Triangular):
    """log|Q| = 2 Σ log|C P_jj| − p log|C|."""

    def __init__(self, operators: Operators, system: System, sequence: tuple[int, ...]) -> None:
        super().__init__(operators, system, sequence)
        self._polynomial = operators.rational(system).operator
        basis = operators.half

        def factor(coefficients: Array) -> Factor:
            return factorize(basis.analysis, (coefficients @ basis.values)[:, None, None])

        self._factors = self._map_factors(factor, list(_diagonal_coefficients(operators, system).T))
        of_factors = sum(factor.log_determinant for factor in self._factors)
        self.log_determinant = float(2 * of_factors - system.size * np.log(operators.mass).sum())

    def sensitivity(self) -> PrecisionCoefficients:
        def trace(factor: Factor) -> Array:
            return self._operators.half.values @ factor.selected_inverse().ravel()

        return {"diagonal": 2 * np.transpose(self._map_factors(trace, self._factors))}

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
        solved = self._factors[j].solve((self._mass * x)[:, None])[:, 0]
        return np.sign(self._system.b[j, j]) * solved


class _Whole(_Triangular):
    """Has 2p matrices κ²C + G: number j is that of H_jj, and number p + j that of the noise f_j."""

    def __init__(self, operators: Operators, system: System, sequence: tuple[int, ...]) -> None:
        super().__init__(operators, system, sequence)
        self._helmholtz = _helmholtz_coefficients(system)
        self._squares = self._helmholtz[:, 0]  # (2p,): κ²
        self._orders = np.concatenate([system.alpha.diagonal(), system.noise_alpha])  # (2p,): α
        self._factors = self._factor_helmholtz()
        self.log_determinant = self._log_determinant()

    def _factor_helmholtz(self) -> dict[float, Factor]:
        """One factor of κ²C + G for each distinct κ² whose order is not zero."""
        basis, analysis = self._operators.stencil_basis, self._operators.stencil_analysis

        def factor(coefficients: Array) -> Factor:
            return factorize(analysis, (coefficients @ basis)[:, None, None])

        in_use = self._orders > 0
        by_square = dict(zip(self._squares[in_use], self._helmholtz[in_use], strict=True))
        factors = self._map_factors(factor, list(by_square.values()))
        return dict(zip(by_square, factors, strict=True))

    def _log_determinant(self) -> float:
        """log|Q| = p log|C| + 2 · nodes · Σ log|b_jj| + Σ α log|κ² + M|."""
        log_mass = np.log(self._operators.mass).sum()
        total = self._system.size * log_mass
        total += 2 * len(self._mass) * np.log(np.abs(self._system.b.diagonal())).sum()
        for square, order in zip(self._squares, self._orders, strict=True):
            if order > 0:
                total += order * (self._factors[square].log_determinant - log_mass)
        return float(total)

    def sensitivity(self) -> PrecisionCoefficients:
        def trace(factor: Factor) -> Array:
            """tr(K⁻¹ B) for the factored K, and each matrix B of the stencil's basis."""
            return self._operators.stencil_basis @ factor.selected_inverse().ravel()

        traces = self._map_factors(trace, list(self._factors.values()))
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
                f[:, i] = self._factors[square].colour(white[:, i : i + 1])[:, 0]
            f[:, i] = self._smooth(f[:, i], square, order // 2)
        return self._substitute(f, transposed=False)

    def _smooth(self, x: Array, square: float, times: int) -> Array:
        """(κ² + M)^−times x, for x (nodes, columns)."""
        for _ in range(times):
            x = self._factors[square].solve((self._mass * x)[:, None])[:, 0]
        return x

    def _apply(self, i: int, j: int, x: Array) -> Array:
        system = self._system
        for _ in range(system.alpha[i, j] // 2):
            x = system.kappa[i, j] ** 2 * x + self._laplacian @ x
        return system.b[i, j] * x

    def _invert(self, j: int, x: Array) -> Array:
        return self._smooth(x, self._squares[j], self._orders[j] // 2) / self._system.b[j, j]
