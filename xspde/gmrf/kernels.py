"""Loops over the blocks (entries, p, p) of a matrix whose CSR pattern is fixed."""

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.mesh.elements import find


@kernel
def refill(basis: Array, coefficients: Array, values: Array) -> None:
    """values[e] = Σ_t basis[t, e] · coefficients[t], with the blocks flattened."""
    for entry in range(len(values)):
        for k in range(values.shape[1]):
            total = 0.0
            for term in range(len(basis)):
                total += basis[term, entry] * coefficients[term, k]
            values[entry, k] = total


@kernel
def embed(
    indptr: Array, indices: Array, part_indptr: Array, part_indices: Array, offset: int, at: Array
) -> None:
    """Where the entries of a pattern lie in a larger one, whose diagonal holds it at `offset`."""
    for row in range(len(part_indptr) - 1):
        for k in range(part_indptr[row], part_indptr[row + 1]):
            at[k] = find(indptr, indices, row + offset, part_indices[k] + offset)


@kernel
def scatter(
    indptr: Array, indices: Array, nodes: Array, weights: Array, blocks: Array, values: Array
) -> None:
    """values += Aᵀ blocks A, for the projector A with `weights` at `nodes`."""
    for point in range(len(nodes)):
        for a in range(nodes.shape[1]):
            for b in range(nodes.shape[1]):
                entry = find(indptr, indices, nodes[point, a], nodes[point, b])
                weight = weights[point, a] * weights[point, b]
                for k in range(values.shape[1]):
                    values[entry, k] += weight * blocks[point, k]


@kernel
def gather(
    indptr: Array, indices: Array, nodes: Array, left: Array, right: Array,
    values: Array, blocks: Array,
) -> None:  # fmt: skip
    """blocks += the diagonal blocks of A values Bᵀ, for two sets of weights at `nodes`."""
    for point in range(len(nodes)):
        for a in range(nodes.shape[1]):
            for b in range(nodes.shape[1]):
                entry = find(indptr, indices, nodes[point, a], nodes[point, b])
                weight = left[point, a] * right[point, b]
                for k in range(values.shape[1]):
                    blocks[point, k] += weight * values[entry, k]
