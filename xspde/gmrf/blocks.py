"""Products of matrices of p × p blocks (entries, p, p), each on a fixed, square CSR pattern."""

from functools import cached_property

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf import kernels
from xspde.gmrf.operators import with_values
from xspde.mesh import elements


class Pattern:
    """A square CSR pattern, and products of its matrices with vectors (nodes, p, columns)."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.count = matrix.nnz

    @cached_property
    def indices(self) -> tuple[Array, Array]:
        return elements.index_arrays(self.matrix)

    @cached_property
    def rows(self) -> Array:
        """The row of each entry: (entries,)."""
        return np.repeat(np.arange(self.matrix.shape[0]), np.diff(self.matrix.indptr))

    @cached_property
    def diagonal(self) -> Array:
        """The entries that lie on the diagonal: (nodes,)."""
        return np.flatnonzero(self.rows == self.matrix.indices)

    @cached_property
    def transpose(self) -> "Pattern":
        """The transposed pattern. Its values number this one's entries, from 1."""
        numbered = self.with_values(np.arange(1, self.count + 1)).T.tocsr()
        numbered.sort_indices()
        return Pattern(numbered)

    @cached_property
    def mirror(self) -> Array:
        """For each entry of the `transpose`, where this pattern has it."""
        return self.transpose.matrix.data - 1

    def transposed(self, blocks: Array) -> Array:
        """The blocks of a matrix's transpose."""
        return np.ascontiguousarray(blocks[self.mirror].mT)

    def with_values(self, values: Array) -> sparse.csr_array:
        return with_values(self.matrix, np.ascontiguousarray(values))

    def row_sums(self, values: Array) -> Array:
        """The sums (nodes, ...) of values (entries, ...) over each row. None may be empty."""
        return np.add.reduceat(values, self.matrix.indptr[:-1], axis=0)

    def apply(self, blocks: Array, x: Array, *, transposed: bool = False) -> Array:
        """The matrix, or its transpose, times x."""
        result = np.zeros_like(x)
        for i, j in np.ndindex(blocks.shape[1:]):
            matrix = self.with_values(blocks[:, i, j])
            if transposed:
                result[:, j] += matrix.T @ x[:, i]
            else:
                result[:, i] += matrix @ x[:, j]
        return result

    def outer(self, left: Array, right: Array) -> Array:
        """The blocks of left · rightᵀ that the pattern has."""
        blocks = np.zeros((self.count, left.shape[1], right.shape[1]))
        for column in range(left.shape[2]):  # one by one, because there may be many
            blocks += left[self.rows, :, None, column] * right[self.matrix.indices, None, :, column]
        return blocks


def diagonal_product(
    left_pattern: Pattern,
    left: Array,
    right_pattern: Pattern,
    right: Array,
    pattern: Pattern,
    total: Array | None = None,
) -> Array:
    """left · right on `pattern`, added to any `total`. `left` has diagonal blocks (entries, p)."""
    if total is None:
        total = np.zeros((pattern.count, *right.shape[1:]))
    kernels.multiply(
        left_pattern.indices,
        np.ascontiguousarray(left),
        right_pattern.indices,
        np.ascontiguousarray(right),
        pattern.indices,
        total,
    )
    return total


def block_product(
    left_pattern: Pattern, left: Array, right_pattern: Pattern, right: Array, pattern: Pattern
) -> Array:
    """left · right on `pattern`, for whole blocks (entries, p, p) on both sides."""
    total = np.zeros((pattern.count, *right.shape[1:]))
    for k in range(left.shape[2]):
        rows = right[:, k : k + 1].repeat(left.shape[1], axis=1)
        diagonal_product(left_pattern, left[:, :, k], right_pattern, rows, pattern, total)
    return total


def sorted_product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The pattern of a product."""
    product = with_values(left, np.ones(left.nnz)) @ with_values(right, np.ones(right.nnz))
    product.sort_indices()
    return product
