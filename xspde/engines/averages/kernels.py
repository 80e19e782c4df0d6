"""Loops over pairs of values, each of which is a weighted sum over some nodes.

    C_vw = Σ_a Σ_b weight_a · weight_b · table(‖x_a − x_b‖² + blur_a + blur_b).

The table is in the pieces of `neighbours/pieces.py`. A blur damps the waves that are shorter than
a node's patch, as averaging over it would, and keeps C positive definite.
"""

from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.engines.neighbours.pieces import FRACTION_BITS, TERMS
from xspde.linalg.blas import LOWER, PLAIN, at, potrf, trtri

ALL, SYMMETRIC, DIAGONAL = range(3)  # which pairs are wanted
_FRACTION, _TO_FRACTION = 2**FRACTION_BITS - 1, 2.0**-FRACTION_BITS
_PER_DOUBLING = 2 ** (52 - FRACTION_BITS)


class Nodes(NamedTuple):
    """The M nodes of N values. Value v has those from `starts[v]` to `starts[v + 1]`."""

    starts: Array
    numbers: Array  # (M, 5): three coordinates, the blur and the weight
    variables: Array  # (N,)


class Table(NamedTuple):
    terms: Array  # (pieces, p, p, TERMS)
    first: int


class Moves(NamedTuple):
    """The derivatives of a table and of some nodes, in those parameters that move them."""

    table: Array  # (pieces · p · p · TERMS, ·)
    of_table: Array  # the numbers of its parameters
    nodes: Array  # (M, ·, 4): of the coordinates, and of the log of the weight
    of_nodes: Array


@kernel
def covariances(
    table: Table, a: Nodes, rows: Array, b: Nodes, columns: Array, pairs: int, matrix: Array
) -> None:
    """Multiply each entry of a matrix (rows, columns) by C, or of a column by C's diagonal."""
    (count, p, _, _), terms = table.terms.shape, table.terms.ravel()
    x, y, one, two, three = a.numbers, b.numbers, np.uint64(1), np.uint64(2), np.uint64(3)
    for row in range(len(rows)):
        v = rows[row]
        for column in range(len(columns) if pairs == ALL else row + 1 if pairs == SYMMETRIC else 1):
            if matrix[row, column] == 0:
                continue
            w, total = v if pairs == DIAGONAL else columns[column], 0.0
            pair = a.variables[v] * p + b.variables[w]
            for i in range(np.uint64(a.starts[v]), np.uint64(a.starts[v + 1])):
                x0, x1, x2, blur, of_node = x[i, 0], x[i, 1], x[i, 2], x[i, 3], 0.0
                for k in range(np.uint64(b.starts[w]), np.uint64(b.starts[w + 1])):
                    square = (x0 - y[k, 0]) ** 2 + (x1 - y[k, 1]) ** 2 + (x2 - y[k, 2]) ** 2
                    bits = np.float64(square + blur + y[k, 3]).view(np.int64)
                    piece = min(max((bits >> FRACTION_BITS) - table.first, 0), count - 1)
                    c = np.uint64((piece * p * p + pair) * TERMS)
                    t = (bits & _FRACTION) * _TO_FRACTION
                    cubic = terms[c + one] + t * (terms[c + two] + t * terms[c + three])
                    of_node += y[k, 4] * (terms[c] + t * cubic)
                total += x[i, 4] * of_node
            matrix[row, column] *= total
            if pairs == SYMMETRIC:
                matrix[column, row] = matrix[row, column]


@kernel
def derivatives(
    table: Table, nodes: Nodes, members: Array, moves: Moves, factor: Array, found: Array
) -> None:
    """found (s, s, q) += factor · ∂C, in the lower triangle for s of the values."""
    (count, p, _, _), terms = table.terms.shape, table.terms.ravel()
    x, changes, steps = nodes.numbers, moves.table, moves.nodes
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    in_table, in_nodes = np.zeros(len(moves.of_table)), np.zeros(len(moves.of_nodes))
    for row in range(len(members)):
        for column in range(row + 1):
            if factor[row, column] == 0:
                continue
            v, w = members[row], members[column]
            pair = nodes.variables[v] * p + nodes.variables[w]
            for i in range(np.uint64(nodes.starts[v]), np.uint64(nodes.starts[v + 1])):
                for k in range(np.uint64(nodes.starts[w]), np.uint64(nodes.starts[w + 1])):
                    d0, d1, d2 = x[i, 0] - x[k, 0], x[i, 1] - x[k, 1], x[i, 2] - x[k, 2]
                    square, weight = d0**2 + d1**2 + d2**2 + x[i, 3] + x[k, 3], x[i, 4] * x[k, 4]
                    bits = np.float64(square).view(np.int64)
                    piece = min(max((bits >> FRACTION_BITS) - table.first, 0), count - 1)
                    c = np.uint64((piece * p * p + pair) * TERMS)
                    t = (bits & _FRACTION) * _TO_FRACTION
                    for m in range(np.uint64(len(in_table))):
                        cubic = changes[c + two, m] + t * changes[c + three, m]
                        cubic = changes[c, m] + t * (changes[c + one, m] + t * cubic)
                        in_table[m] += weight * cubic
                    if len(in_nodes) == 0:
                        continue
                    cubic = terms[c + one] + t * (terms[c + two] + t * terms[c + three])
                    value, slope = weight * (terms[c] + t * cubic), 0.0
                    if piece != 0:
                        in_t = terms[c + one] + t * (2 * terms[c + two] + 3 * t * terms[c + three])
                        start = _PER_DOUBLING + ((bits >> FRACTION_BITS) & (_PER_DOUBLING - 1))
                        slope = 2 * weight * in_t * (start + t) / square
                    for m in range(np.uint64(len(in_nodes))):
                        along = d0 * (steps[i, m, 0] - steps[k, m, 0])
                        along += d1 * (steps[i, m, 1] - steps[k, m, 1])
                        along += d2 * (steps[i, m, 2] - steps[k, m, 2])
                        in_nodes[m] += slope * along + value * (steps[i, m, 3] + steps[k, m, 3])
            for n in range(len(in_table)):
                found[row, column, moves.of_table[n]] += factor[row, column] * in_table[n]
                in_table[n] = 0.0
            for n in range(len(in_nodes)):
                found[row, column, moves.of_nodes[n]] += factor[row, column] * in_nodes[n]
                in_nodes[n] = 0.0


@kernel
def whiten(matrix: Array) -> bool:
    """Turn A = L Lᵀ into L⁻ᵀ. False if A is not positive definite."""
    size, flat = len(matrix), matrix.ravel()
    if potrf((LOWER, size, at(flat, 0), size, 0)) != 0:
        return False
    trtri((LOWER, PLAIN, size, at(flat, 0), size, 0))
    for row in range(size):
        for column in range(row):
            matrix[row, column] = 0.0
    return True
