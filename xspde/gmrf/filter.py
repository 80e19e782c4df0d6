"""The filter N from the latent vector z to the field's values at the nodes, x = N z.

It is the identity unless a system is fractional (see `rational.py`). Then variable j has

    N_j = C⁻¹ Σ_t c_tj B_t,

where the B_t are C and the stiffness matrices, so N has the pattern of the stencil. Vectors are
(nodes, p, columns), and a matrix of blocks is (entries, p, p) on a CSR pattern.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf import kernels
from xspde.gmrf.operators import Operators, with_values
from xspde.mesh import elements


class Filter:
    """N for some scales, one after another, from each one's `Operators.filter_coefficients`."""

    def __init__(
        self,
        pattern: sparse.csr_array,
        operators: Sequence[Operators],
        coefficients: Sequence[Array],
    ) -> None:
        self.pattern = pattern
        scales = zip(operators, coefficients, strict=True)
        self.values = np.concatenate([own.filter_basis.T @ weights for own, weights in scales])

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


class _Mirror(NamedTuple):
    """The pattern of a matrix's transpose, and where each of its entries comes from."""

    pattern: sparse.csr_array
    source: Array

    @classmethod
    def of(cls, pattern: sparse.csr_array) -> "_Mirror":
        numbered = with_values(pattern, np.arange(1, pattern.nnz + 1)).T.tocsr()
        numbered.sort_indices()
        return cls(numbered, numbered.data - 1)

    def blocks(self, blocks: Array) -> Array:
        return np.ascontiguousarray(blocks[self.source].mT)


class Passage:
    """Takes symmetric matrices between the field's pattern `inner` and the latent one, `outer`."""

    def __init__(self, stencil: sparse.csr_array, inner: sparse.csr_array) -> None:
        self.inner = inner
        self._stencil = stencil
        self._half = sorted_product(stencil, inner)
        self._stencil_mirror = _Mirror.of(stencil)
        self._half_mirror = _Mirror.of(self._half)
        self._back_to_half = _Mirror.of(self._half_mirror.pattern)

    def least_outer(self) -> sparse.csr_array:
        """The entries that `outer` must have."""
        return sorted_product(self._half, self._stencil)

    def add_precision(
        self, filter_: Filter, blocks: Array, outer: sparse.csr_array, total: Array
    ) -> None:
        """total += Nᵀ blocks N."""
        transposed = filter_.values[self._stencil_mirror.source]
        half = self._multiply(transposed, self.inner, blocks, self._half)
        mirror = self._half_mirror
        self._multiply(transposed, mirror.pattern, mirror.blocks(half), outer, total)

    def half_covariance(self, filter_: Filter, outer: sparse.csr_array, blocks: Array) -> Array:
        """blocks Nᵀ, where `covariance` needs it."""
        half = self._multiply(filter_.values, outer, blocks, self._half_mirror.pattern)
        return self._back_to_half.blocks(half)

    def covariance(self, values: Array, half_covariance: Array) -> Array:
        """On `inner`: N blocks Nᵀ for the filter's `values`, or with others on the left."""
        return self._multiply(values, self._half, half_covariance, self.inner)

    def _multiply(
        self,
        values: Array,
        pattern: sparse.csr_array,
        blocks: Array,
        result_pattern: sparse.csr_array,
        result: Array | None = None,
    ) -> Array:
        if result is None:
            result = np.zeros((result_pattern.nnz, *blocks.shape[1:]))
        kernels.multiply(
            elements.index_arrays(self._stencil),
            np.ascontiguousarray(values),
            elements.index_arrays(pattern),
            blocks,
            elements.index_arrays(result_pattern),
            result,
        )
        return result


def sorted_product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The pattern of a product."""
    product = with_values(left, np.ones(left.nnz)) @ with_values(right, np.ones(right.nnz))
    product.sort_indices()
    return product
