"""The prior of a triangular system with white noise, whose ranges vary over the nodes.

Where variable j has e^η times its typical range, it is the same field with all lengths so many
times as long. So it has its own M_j = e^(2η) C⁻¹G, and in d dimensions

    H_ij = √C e^(−η d/2) P_ij(M_j),    Q = Hᵀ H,    N_j = n_0j + n_1j M_j,

for the polynomials P and n of the stationary system. The variance then stays as it was, wherever η
changes little within a range. Q has the same pattern as without η.

H is kept as blocks (entries, p, p) on the operators' `half` pattern, with the axes (entry, j, i).
"""

from functools import cached_property

import numpy as np

from xspde.common import Array
from xspde.gmrf.blocks import Pattern, block_product, diagonal_product
from xspde.gmrf.operators import Operators, diffusion_weights, entries_of
from xspde.gmrf.prior.base import Named, Prior
from xspde.linalg.factor import factorize
from xspde.model.system import System

LOG_RANGE = "log range"  # the coefficient η: (nodes, p)
_STEP = 1e-5  # of the differences behind the information, which needs few digits


class Patterns:
    """The sparsity patterns of M, H and Q on one mesh."""

    def __init__(self, operators: Operators) -> None:
        self.operators = operators
        self.stencil = Pattern(operators.stencil)
        self.half = Pattern(operators.half.analysis.pattern)
        self.whole = Pattern(operators.pattern)
        self.stencil_in_half = entries_of(operators.stencil, self.half.matrix)


def coefficients(operators: Operators, system: System) -> Named:
    """The arrays that H and N take from a system. The caller adds η, as `LOG_RANGE`."""
    if system.fractional:
        polynomial, filter_ = operators.rational(system)
    else:
        polynomial = system.operator_polynomial()[: system.degree // 2 + 1]
        filter_ = np.outer([1.0, 0.0], np.ones(system.size))
    return {"operator": polynomial, "filter": filter_, "diffusion": diffusion_weights(system)}


class _Matrices:
    """M, H and N from the coefficients, and the way back for a derivative."""

    def __init__(self, patterns: Patterns, named: Named) -> None:
        self._patterns = patterns
        self._named = named
        operators, stencil, half = patterns.operators, patterns.stencil, patterns.half
        log_range = named[LOG_RANGE]
        self._stretch = np.exp(2 * log_range)[stencil.rows]
        self._laplacian = self._stretch * (named["diffusion"] @ operators.filter_basis[1:])[:, None]
        self.weight = np.sqrt(operators.mass)[:, None] * np.exp(-log_range * operators.mesh.dim / 2)

        # Horner's scheme. Each partial sum is kept, from that of the second highest power on.
        highest, second, *lower = named["operator"].mT[::-1]
        total = np.zeros((half.count, *highest.shape))
        total[patterns.stencil_in_half] = self._laplacian[..., None] * highest
        total[half.diagonal] += second
        self._partial_sums = [total]
        for coefficient in lower:
            total = diagonal_product(stencil, self._laplacian, half, total, half)
            total[half.diagonal] += coefficient
            self._partial_sums.append(total)
        self.polynomial = total
        self.operator = self.weight[half.rows, :, None] * total

    @cached_property
    def filter(self) -> Array:
        constant, linear = self._named["filter"]
        values = linear * self._laplacian
        values[self._patterns.stencil.diagonal] += constant
        return values

    def pull_back(self, in_operator: Array, in_filter: Array | None = None) -> Named:
        """The derivative in the coefficients, from those in H and in N."""
        patterns, named = self._patterns, self._named
        operators, stencil, half = patterns.operators, patterns.stencil, patterns.half
        in_log_weight = half.row_sums(np.einsum("eji,eji->ej", in_operator, self.operator))

        in_total = self.weight[half.rows, :, None] * in_operator
        in_polynomial = [in_total[half.diagonal].sum(axis=0)]  # lowest power first
        in_laplacian = np.zeros_like(self._laplacian)
        transposed = self._laplacian[stencil.mirror]
        for before in self._partial_sums[-2::-1]:
            product = block_product(half, in_total, half, half.transposed(before), stencil)
            in_laplacian += product.diagonal(axis1=1, axis2=2)
            in_total = diagonal_product(stencil, transposed, half, in_total, half)
            in_polynomial.append(in_total[half.diagonal].sum(axis=0))
        on_stencil = in_total[patterns.stencil_in_half]
        in_polynomial.append(np.einsum("eji,ej->ji", on_stencil, self._laplacian))
        in_laplacian += np.einsum("eji,ij->ej", on_stencil, named["operator"][-1])

        derivative = {"operator": np.array(in_polynomial).mT}
        if in_filter is not None:
            of_linear = np.sum(in_filter * self._laplacian, axis=0)
            derivative["filter"] = np.array([in_filter[stencil.diagonal].sum(axis=0), of_linear])
            in_laplacian += in_filter * named["filter"][1]
        in_stiffness = np.sum(in_laplacian * self._stretch, axis=1)
        derivative["diffusion"] = operators.filter_basis[1:] @ in_stiffness
        in_log_stretch = stencil.row_sums(in_laplacian * self._laplacian)
        derivative[LOG_RANGE] = 2 * in_log_stretch - in_log_weight * operators.mesh.dim / 2
        return derivative


class VaryingPrior(Prior):
    """H_jj is a diagonal `ratio` times a symmetric matrix S_j, which is what is factored."""

    def __init__(self, patterns: Patterns, system: System, named: Named) -> None:
        assert system.triangular_order is not None and not system.noise_alpha.any()
        self._patterns = patterns
        self._named = {name: named[name] for name in ("operator", "filter", "diffusion", LOG_RANGE)}
        self._sequence = system.triangular_order
        self._matrices = _Matrices(patterns, named)

        operators, half = patterns.operators, patterns.half
        sign = np.sign(system.b.diagonal())
        mass = sign * operators.mass[:, None] * np.exp(-2 * named[LOG_RANGE])
        self._ratio = self._matrices.weight / mass
        self._factors = []
        for j in range(system.size):
            symmetric = mass[half.rows, j] * self._matrices.polynomial[:, j, j]
            self._factors.append(factorize(operators.half.analysis, symmetric))
        of_factors = sum(factor.log_determinant for factor in self._factors)
        self.log_determinant = 2 * float(of_factors + np.log(np.abs(self._ratio)).sum())

    def blocks(self) -> Array:
        half, operator = self._patterns.half, self._matrices.operator
        return block_product(half, operator[half.mirror], half, operator.mT, self._patterns.whole)

    def filter_values(self) -> Array:
        return self._matrices.filter

    def solve(self, right: Array) -> Array:
        """H⁻¹ H⁻ᵀ right, variable by variable."""
        half, operator = self._patterns.half, self._matrices.operator
        f, x = np.empty_like(right), np.empty_like(right)
        for turn, j in reversed(list(enumerate(self._sequence))):
            remainder = right[:, j].copy()
            for i in self._sequence[turn + 1 :]:
                remainder -= half.with_values(operator[:, j, i]).T @ f[:, i]
            f[:, j] = self._factors[j].solve(remainder) / self._ratio[:, j, None]
        for turn, i in enumerate(self._sequence):
            remainder = f[:, i].copy()
            for j in self._sequence[:turn]:
                remainder -= half.with_values(operator[:, j, i]) @ x[:, j]
            x[:, i] = self._factors[i].solve(remainder / self._ratio[:, i, None])
        return x

    def determinant_sensitivity(self) -> Named:
        """The derivative in H_jj is 2 H_jj⁻ᵀ."""
        in_operator = np.zeros_like(self._matrices.operator)
        for j, factor in enumerate(self._factors):
            ratio = self._ratio[self._patterns.half.rows, j]
            in_operator[:, j, j] = 2 * factor.selected_inverse().ravel() / ratio
        return self._matrices.pull_back(in_operator)

    def sensitivity(
        self, inverse: Array, count: int, mean: Array, in_filter: Array | None
    ) -> Named:
        """The derivative in H is −H (count · Σ + Σ μ μᵀ)."""
        half, operator = self._patterns.half, self._matrices.operator
        product = block_product(half, operator.mT, self._patterns.whole, inverse, half)
        product *= count
        product += half.outer(half.apply(operator.mT, mean), mean)
        return self._matrices.pull_back(-product.mT, in_filter)

    def _moved(self, tangents: Named, parameter: int) -> _Matrices | None:
        """The matrices after a small step in one parameter, or None if it moves none of them."""
        steps = {name: _STEP * tangents[name][parameter] for name in self._named}
        if not any(step.any() for step in steps.values()):
            return None
        moved = {name: self._named[name] + step for name, step in steps.items()}
        return _Matrices(self._patterns, moved)

    def precision_products(self, x: Array, tangents: Named) -> Array:
        """∂Hᵀ H x + Hᵀ ∂H x."""
        half, operator = self._patterns.half, self._matrices.operator
        noise = half.apply(operator.mT, x)
        products = np.zeros((*x.shape, len(tangents[LOG_RANGE])))
        for parameter in range(products.shape[3]):
            moved = self._moved(tangents, parameter)
            if moved is not None:
                slope = (moved.operator - operator).mT / _STEP
                products[..., parameter] = half.apply(slope, noise, transposed=True)
                products[..., parameter] += half.apply(
                    operator.mT, half.apply(slope, x), transposed=True
                )
        return products

    def filter_tangent(self, tangents: Named, parameter: int) -> Array:
        moved, now = self._moved(tangents, parameter), self._matrices.filter
        return np.zeros_like(now) if moved is None else (moved.filter - now) / _STEP
