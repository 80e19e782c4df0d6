"""What the sparse engine needs of one scale's precision Q and filter N.

Both are functions of some named arrays, the scale's coefficients. Vectors are (nodes, p, c), and
tangents have a first axis of q parameters.
"""

from abc import ABC, abstractmethod
from typing import TypeAlias

from xspde.common import Array

Named: TypeAlias = dict[str, Array]


class Prior(ABC):
    log_determinant: float

    @abstractmethod
    def blocks(self) -> Array:
        """Q on the operators' pattern, as a new array (entries, p, p)."""

    @abstractmethod
    def filter_values(self) -> Array:
        """N on the stencil: (entries, p)."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Q⁻¹ right."""

    @abstractmethod
    def determinant_sensitivity(self) -> Named:
        """The derivative of log|Q|."""

    @abstractmethod
    def sensitivity(
        self, inverse: Array, count: int, mean: Array, in_filter: Array | None
    ) -> Named:
        """The derivative of −½ (count · tr(Q Σ) + Σ μᵀ Q μ) + Σ in_filter · N. Σ is `inverse`."""

    @abstractmethod
    def precision_products(self, x: Array, tangents: Named) -> Array:
        """The derivative of Q in each parameter, times x: (nodes, p, c, q)."""

    @abstractmethod
    def filter_tangent(self, tangents: Named, parameter: int) -> Array:
        """The derivative of N in one parameter, on the stencil: (entries, p)."""
