"""The determinant of the prior precision, solves with it, and draws from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from xspde.common import Array
from xspde.common.threads import cores, parallel_map
from xspde.gmrf.operators import Operators, diffusion_weights, with_values
from xspde.linalg.factor import Factor, factorize
from xspde.model.system import System

Coefficients = dict[str, Array]


class Prior(ABC):
    """One system on one mesh. Vectors have the shape (nodes, p, columns)."""

    log_determinant: float

    @abstractmethod
    def sensitivity(self) -> Coefficients:
        """The derivative of log|Q| in `coefficients(operators, system)`."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Q⁻¹ right."""

    @abstractmethod
    def colour(self, white: Array) -> Array:
        """Turn standard normal numbers into draws."""


def coefficients(operators: Operators, system: System) -> Coefficients:
    """Everything that the discrete prior takes from a system."""
    return {
        "precision": operators.coefficients(system),
        "diagonal": _diagonal(system),
        "scale": np.log(np.abs(system.b.diagonal())) if system.sequence else np.zeros(0),
    }


def make_prior(operators: Operators, system: System) -> Prior:
    return (_Full if system.sequence is None else _Triangular)(operators, system)


def _diagonal(system: System) -> Array:
    """κ²C + G in the stencil's basis, for each κ_jj and then each noise: (2p, 1 + len(g))."""
    square = np.concatenate([system.kappa.diagonal(), system.noise_kappa]) ** 2
    return np.column_stack([square, np.tile(diffusion_weights(system), (len(square), 1))])


class _Full(Prior):
    """A system with feedback has no triangle to exploit, so Q itself is factored."""

    def __init__(self, operators: Operators, system: System) -> None:
        if fault := system.fault():
            raise np.linalg.LinAlgError(fault)
        self._operators = operators
        values = operators.precision(operators.coefficients(system))
        self._factor = factorize(operators.analysis, values)
        self.log_determinant = self._factor.log_determinant

    def sensitivity(self) -> Coefficients:
        return {"precision": self._operators.traces(self._factor.selected_inverse())}

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right)

    def colour(self, white: Array) -> Array:
        return self._factor.colour(white)


class _Triangular(Prior):
    """Works through the small, well-conditioned matrices κ²C + G and never forms Q."""

    def __init__(self, operators: Operators, system: System) -> None:
        self._operators, self._system = operators, system
        self._rows = _diagonal(system)
        self._powers = np.concatenate([system.alpha.diagonal(), system.noise_alpha])
        basis, analysis = operators.stencil_basis, operators.stencil_analysis
        distinct = {row[0]: row for row in self._rows[self._powers > 0]}
        factors = self._each(
            lambda row: factorize(analysis, (row @ basis)[:, None, None]), list(distinct.values())
        )
        self._factors: dict[float, Factor] = dict(zip(distinct, factors, strict=True))
        self._mass = operators.mass[:, None]
        stiffness = with_values(operators.stencil, diffusion_weights(system) @ basis[1:])
        self._laplacian = stiffness.multiply(1 / self._mass).tocsr()

        log_mass = np.log(operators.mass).sum()
        total = system.size * log_mass
        total += 2 * len(operators.mass) * np.log(np.abs(system.b.diagonal())).sum()
        for row, power in zip(self._rows, self._powers, strict=True):
            if power:
                total += power * (self._factors[row[0]].log_determinant - log_mass)
        self.log_determinant = float(total)

    def _each(self, function: Callable, items: list) -> list:
        """Whole factors side by side where there are enough, which beats splitting each."""
        worth = len(items) >= cores() and len(self._operators.mass) > 2000
        return parallel_map(function, items, worth=worth)

    def sensitivity(self) -> Coefficients:
        basis = self._operators.stencil_basis
        traces = self._each(
            lambda factor: basis @ factor.selected_inverse().ravel(), list(self._factors.values())
        )
        by_square = dict(zip(self._factors, traces, strict=True))
        diagonal = [by_square.get(row[0], 0 * row) for row in self._rows]
        return {
            "diagonal": self._powers[:, None] * np.array(diagonal),
            "scale": np.full(self._system.size, 2.0 * len(self._mass)),
        }

    def solve(self, right: Array) -> Array:
        system = self._system
        f = self._substitute(right / self._mass[:, None], transposed=True)
        for i in range(system.size):
            f[:, i] = self._smooth(f[:, i], system.size + i, system.noise_alpha[i])
        return self._substitute(f, transposed=False)

    def colour(self, white: Array) -> Array:
        system, f = self._system, white / np.sqrt(self._mass[:, None])
        for i, order in enumerate(system.noise_alpha):
            row = system.size + i
            if order % 2:
                f[:, i] = self._factors[self._rows[row, 0]].colour(white[:, i : i + 1])[:, 0]
            f[:, i] = self._smooth(f[:, i], row, order // 2)
        return self._substitute(f, transposed=False)

    def _smooth(self, x: Array, row: int, times: int) -> Array:
        """(κ² + M)^−times x."""
        for _ in range(times):
            x = self._factors[self._rows[row, 0]].solve((self._mass * x)[:, None])[:, 0]
        return x

    def _substitute(self, f: Array, *, transposed: bool) -> Array:
        """H(M)⁻¹ f or H(M)⁻ᵀ f, variable by variable."""
        system, x = self._system, np.empty_like(f)
        assert system.sequence is not None
        sequence = system.sequence[::-1] if transposed else system.sequence
        for turn, i in enumerate(sequence):
            rest = f[:, i]
            for j in sequence[:turn]:
                entry = (j, i) if transposed else (i, j)
                if system.b[entry]:
                    term = x[:, j]
                    for _ in range(system.alpha[entry] // 2):
                        term = system.kappa[entry] ** 2 * term + self._laplacian @ term
                    rest = rest - system.b[entry] * term
            x[:, i] = self._smooth(rest, i, system.alpha[i, i] // 2) / system.b[i, i]
        return x
