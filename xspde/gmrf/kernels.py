"""Loops over the blocks (entries, p, p) of a matrix whose CSR pattern is fixed."""

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.mesh.elements import find

_STRIP = 256


@kernel
def refill(basis: Array, coefficients: Array, values: Array) -> None:
    """values[e] = Σ_t basis[t, e] · coefficients[t], with the blocks flattened."""
    # In strips that fit the cache, so that the inner loops run over vectors.
    total = np.zeros(_STRIP)
    for start in range(0, len(values), _STRIP):
        strip = values[start : start + _STRIP]
        for k in range(values.shape[1]):
            for entry in range(len(strip)):
                total[entry] = 0.0
            for term in range(len(basis)):
                weight, row = coefficients[term, k], basis[term, start : start + _STRIP]
                for entry in range(len(strip)):
                    total[entry] += weight * row[entry]
            for entry in range(len(strip)):
                strip[entry, k] = total[entry]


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
    indptr: Array,
    indices: Array,
    nodes: Array,
    left: Array,
    right: Array,
    values: Array,
    blocks: Array,
) -> None:
    """blocks += the diagonal blocks of A values Bᵀ, for two sets of weights at `nodes`."""
    for point in range(len(nodes)):
        for a in range(nodes.shape[1]):
            for b in range(nodes.shape[1]):
                entry = find(indptr, indices, nodes[point, a], nodes[point, b])
                weight = left[point, a] * right[point, b]
                for k in range(values.shape[1]):
                    blocks[point, k] += weight * values[entry, k]
