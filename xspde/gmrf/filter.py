"""The filter N from the latent vector z to the field's values at the nodes, x = N z.

It is the identity unless a system is fractional (see `rational.py`). Then variable j has

    N_j = C⁻¹ Σ_t c_tj B_t,

where the B_t are C and the stiffness matrices, so N has the pattern of the stencil. A varying range
scales its rows. Vectors are (nodes, p, columns), and a matrix of blocks is (entries, p, p).
"""

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf.blocks import Pattern, block_product, diagonal_product, sorted_product
from xspde.gmrf.operators import with_values


class Filter:
    """The filter N of some scales, one after another: its `values` (entries, p) on stencils."""

    def __init__(self, pattern: sparse.csr_array, values: Array) -> None:
        self.pattern = pattern
        self.values = values

    def matrix(self, j: int) -> sparse.csr_array:
        return with_values(self.pattern, np.ascontiguousarray(self.values[:, j]))

    def apply(self, z: Array, *, transposed: bool = False) -> Array:
        """N z, or Nᵀ z, for z (nodes, p, ...)."""
        x = np.empty_like(z)
        for j in range(z.shape[1]):
            matrix = self.matrix(j).T if transposed else self.matrix(j)
            x[:, j] = (matrix @ z[:, j].reshape(len(z), -1)).reshape(z[:, j].shape)
        return x


def filtered(filter_: Filter | None, z: Array, *, transposed: bool = False) -> Array:
    """`Filter.apply`, where None stands for the identity."""
    return z if filter_ is None else filter_.apply(z, transposed=transposed)


class FilterProducts:
    """Takes symmetric matrices between the field's pattern `inner` and the latent one, `outer`."""

    def __init__(self, stencil: sparse.csr_array, inner: sparse.csr_array) -> None:
        self.inner = Pattern(inner)
        self.stencil = Pattern(stencil)
        self._half = Pattern(sorted_product(stencil, inner))

    def least_outer(self) -> sparse.csr_array:
        """The entries that `outer` must have."""
        return sorted_product(self._half.matrix, self.stencil.matrix)

    def add_precision(self, filter_: Filter, blocks: Array, outer: Pattern, total: Array) -> None:
        """total += Nᵀ blocks N."""
        stencil, half, transposed = self.stencil, self._half, filter_.values[self.stencil.mirror]
        product = diagonal_product(stencil, transposed, self.inner, blocks, half)
        diagonal_product(
            stencil, transposed, half.transpose, half.transposed(product), outer, total
        )

    def half_covariance(self, filter_: Filter, outer: Pattern, blocks: Array) -> Array:
        """The product blocks · Nᵀ, at the entries that `covariance` needs."""
        pattern = self._half.transpose
        return pattern.transposed(
            diagonal_product(self.stencil, filter_.values, outer, blocks, pattern)
        )

    def covariance(self, filter_: Filter, half_covariance: Array) -> Array:
        """N blocks Nᵀ on `inner`."""
        return diagonal_product(
            self.stencil, filter_.values, self._half, half_covariance, self.inner
        )

    def trace_slopes(self, weights: Array, half_covariance: Array) -> Array:
        """The derivative of tr(weights · N blocks Nᵀ) in the first N's values: (entries, p)."""
        half = self._half
        product = block_product(
            self.inner, weights, half.transpose, half.transposed(half_covariance), self.stencil
        )
        return product.diagonal(axis1=1, axis2=2)
