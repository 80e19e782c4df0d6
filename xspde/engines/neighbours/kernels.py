"""Loops over the blocks of Vecchia's approximation.

A block's s values have the covariance A = L Lᵀ. Its b own values come last, and U (b, s) holds
their rows of L⁻¹. With N for the inverse among the neighbours alone, A⁻¹ = N + UᵀU, and

    −2 log p(own | neighbours) = −2 Σ log U_kk + ‖U r‖² + constant.

Matrices are flat and column-major, and symmetric ones have only their lower triangle.
"""

import math
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.engines.neighbours.blocks import Blocks
from xspde.engines.neighbours.pieces import FRACTION_BITS, TERMS
from xspde.linalg.blas import LEFT, LOWER, PLAIN, TRANSPOSED, at, gemm, potrf, trsm

_FRACTION, _TO_FRACTION = 2**FRACTION_BITS - 1, 2.0**-FRACTION_BITS


class Covariance(NamedTuple):
    """V among N values in m rows: the sum of F fields, and the noise within each row."""

    pieces: Array  # (F, pieces, p, p, TERMS)
    first: int  # as in `Pieces`
    places: Array  # (F, 3, N): where each field is read
    variables: Array  # (N,)
    rows: Array  # (N,)
    noise: Array  # (m, p, p)
    fading: int  # how many fields fade with time. They come first.
    rates: Array  # (p,)
    moments: Array  # (2, N): the series and the time, if any field fades


class Pairs(NamedTuple):
    """Room for what is known of each pair in one block, or in a strip beside it."""

    places: Array  # (3, s): of the field at hand
    variables: Array  # (s,): each one's offset within a piece
    column: Array  # (s,)
    cells: Array  # (F, s²): the offset of each pair's coefficients
    along: Array  # (F, s²): how far along its piece
    decay: Array  # (s²,)
    lags: Array  # (s²,)

    @classmethod
    def for_blocks(cls, fields: int, size: int) -> "Pairs":
        square = size * size
        return cls(
            np.empty((3, size)),
            np.empty(size, np.uint64),
            np.empty(size),
            np.empty((fields, square), np.uint64),
            np.empty((fields, square)),
            *np.empty((2, square)),
        )


class Share(NamedTuple):
    """One thread's blocks, and its room to work in."""

    blocks: Array
    pairs: Pairs
    matrix: Array  # (s²,)


@kernel
def gather(covariance: Covariance, field: int, members: Array, pairs: Pairs) -> None:
    p = covariance.pieces.shape[2]
    for a in range(len(members)):
        pairs.variables[a] = covariance.variables[members[a]] * p * TERMS
        for axis in range(3):
            pairs.places[axis, a] = covariance.places[field, axis, members[a]]


@kernel
def locate(
    place: tuple[float, float, float],
    variable: int,
    start: int | np.int64,
    covariance: Covariance,
    pairs: Pairs,
    cells: Array,
    along: Array,
) -> None:
    """The piece of each gathered value from `start` on, for its distance from one place."""
    _, count, p, _, _ = covariance.pieces.shape
    x, y, z = pairs.places[0, start:], pairs.places[1, start:], pairs.places[2, start:]
    variables, first = pairs.variables[start:], covariance.first
    for a in range(len(cells)):
        square = (x[a] - place[0]) ** 2 + (y[a] - place[1]) ** 2 + (z[a] - place[2]) ** 2
        bits = np.float64(square).view(np.int64)
        piece = min(max((bits >> FRACTION_BITS) - first, 0), count - 1)
        cells[a] = np.uint64((piece * p * p + variable) * TERMS) + variables[a]
        along[a] = (bits & _FRACTION) * _TO_FRACTION


@kernel
def add_cubics(table: Array, cells: Array, along: Array, entries: Array) -> None:
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for a in range(len(entries)):
        c, t = cells[a], along[a]
        entries[a] += table[c] + t * (table[c + one] + t * (table[c + two] + t * table[c + three]))


@kernel
def add_field(table: Array, field: int, s: int, pairs: Pairs, matrix: Array) -> None:
    for b in range(s):
        low, high = b * s + b, b * s + s
        cells, along = pairs.cells[field, low:high], pairs.along[field, low:high]
        add_cubics(table, cells, along, matrix[low:high])


@kernel
def factor_block(covariance: Covariance, members: Array, pairs: Pairs, matrix: Array) -> bool:
    """Write a block's L, and keep its `pairs`. False if A is not positive definite."""
    s, p = len(members), covariance.pieces.shape[2]
    for k in range(s * s):
        matrix[k] = 0.0
    for field in range(len(covariance.pieces)):
        gather(covariance, field, members, pairs)
        for b in range(s):
            low, high = b * s + b, b * s + s
            place = pairs.places[0, b], pairs.places[1, b], pairs.places[2, b]
            cells, along = pairs.cells[field, low:high], pairs.along[field, low:high]
            locate(place, covariance.variables[members[b]], b, covariance, pairs, cells, along)
        add_field(covariance.pieces[field].ravel(), field, s, pairs, matrix)
        if field + 1 == covariance.fading:
            series, times = covariance.moments[0], covariance.moments[1]
            for b in range(s):
                w, last, decay = members[b], -1.0, 1.0
                for a in range(b, s):
                    v = members[a]
                    lag = times[v] - times[w]
                    power = covariance.rates[covariance.variables[v if lag > 0 else w]] * abs(lag)
                    if power != last:
                        last, decay = power, math.exp(-power)
                    pairs.lags[b * s + a] = lag
                    pairs.decay[b * s + a] = decay if series[v] == series[w] else 0.0
                    matrix[b * s + a] *= pairs.decay[b * s + a]
    for b in range(s):
        row, j = covariance.rows[members[b]], covariance.variables[members[b]]
        for a in range(b, min(b + p, s)):
            if covariance.rows[members[a]] == row:
                matrix[b * s + a] += covariance.noise[row, covariance.variables[members[a]], j]
    return potrf((LOWER, s, at(matrix, 0), s, 0)) == 0


@kernel
def factor(
    covariance: Covariance,
    blocks: Blocks,
    share: Share,
    roots: Array,
) -> float:
    """Write each block's Uᵀ into `roots`, which are zero. Returns log|V|, or NaN."""
    log_determinant, (_, pairs, matrix) = 0.0, share
    for block in share.blocks:
        members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
        s, own, offset = len(members), blocks.own[block], blocks.offsets[block]
        if not factor_block(covariance, members, pairs, matrix):
            return math.nan
        for k in range(s - own, s):
            log_determinant += 2 * math.log(matrix[k * s + k])
            roots[offset + (k - s + own) * s + k] = 1.0
        trsm((LEFT, LOWER, TRANSPOSED, PLAIN, s, own, 1.0, at(matrix, 0), s, at(roots, offset), s))
    return log_determinant


@kernel
def precision_times(blocks: Blocks, roots: Array, columns: Array, product: Array) -> None:
    """product += V⁻¹ columns, both (N, c)."""
    c, most = columns.shape[1], 0
    for block in range(len(blocks.own)):
        most = max(most, blocks.starts[block + 1] - blocks.starts[block])
    r, white = np.empty(most * c), np.empty(most * c)
    for block in range(len(blocks.own)):
        members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
        s, own, root = len(members), blocks.own[block], at(roots, blocks.offsets[block])
        for a in range(s):
            for k in range(c):
                r[k * s + a] = columns[members[a], k]
        gemm((TRANSPOSED, PLAIN, own, c, s, 1.0, root, s, at(r, 0), s, 0.0, at(white, 0), own))
        gemm((PLAIN, PLAIN, s, c, own, 1.0, root, s, at(white, 0), own, 0.0, at(r, 0), s))
        for a in range(s):
            for k in range(c):
                product[members[a], k] += r[k * s + a]


@kernel
def substitute_backwards(blocks: Blocks, roots: Array, column: Array) -> None:
    """Overwrite a column with U⁻ᵀ times it, for the matrix of all the blocks' U."""
    for block in range(len(blocks.own) - 1, -1, -1):
        members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
        s, own = len(members), blocks.own[block]
        for k in range(s - 1, s - own - 1, -1):
            root = roots[blocks.offsets[block] + (k - s + own) * s :]
            solved = column[members[k]] = column[members[k]] / root[k]
            for a in range(k):
                column[np.uint32(members[a])] -= root[a] * solved


@kernel
def substitute_forwards(blocks: Blocks, roots: Array, column: Array) -> None:
    """Overwrite a column with U⁻¹ times it."""
    for block in range(len(blocks.own)):
        members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
        s, own = len(members), blocks.own[block]
        for k in range(s - own, s):
            root = roots[blocks.offsets[block] + (k - s + own) * s :]
            rest = column[members[k]]
            for a in range(k):
                rest -= root[a] * column[np.uint32(members[a])]
            column[members[k]] = rest / root[k]


@kernel
def inverse_blocks(
    rows: Array, variables: Array, blocks: Blocks, roots: Array, inverse: Array
) -> None:
    """inverse (m, p, p) += the diagonal blocks of V⁻¹, as lower triangles."""
    p = inverse.shape[1]
    for block in range(len(blocks.own)):
        members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
        s, root = len(members), roots[blocks.offsets[block] :]
        for b in range(s):
            for a in range(b, min(b + p, s)):
                if rows[members[a]] == rows[members[b]]:
                    total = 0.0
                    for k in range(blocks.own[block]):
                        total += root[k * s + a] * root[k * s + b]
                    inverse[rows[members[a]], variables[members[a]], variables[members[b]]] += total
