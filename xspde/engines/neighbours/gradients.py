"""The derivatives of each block's density, in the notation of `kernels.py`."""

from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.engines.neighbours.blocks import Blocks
from xspde.engines.neighbours.kernels import (
    Covariance,
    Share,
    add_cubics,
    add_field,
    factor_block,
    gather,
)
from xspde.engines.neighbours.pieces import FRACTION_BITS, PER_DOUBLING
from xspde.linalg.blas import LEFT, LOWER, PLAIN, TRANSPOSED, at, gemm, symm, trsm


class Tangents(NamedTuple):
    """The derivatives of a `Covariance` in q parameters."""

    pieces: Array  # (q, F, pieces, p, p, TERMS)
    moves_table: Array  # (q, F)
    places: Array  # (q, F, 3, N or 0)
    moves_places: Array  # (q, F)
    rates: Array  # (q, p)
    nugget: Array  # (q, p, p)
    nugget_factor: Array  # (m, p)


class Sensitivity(NamedTuple):
    """The derivatives in the arrays of a `Covariance`. Its places have no values if they rest."""

    pieces: Array
    places: Array
    noise: Array
    rates: Array


@kernel
def _split(residuals: Array, members: Array, own: int, matrix: Array, split: Array) -> None:
    """Write N r and then UᵀU r, each (s, c), whose sum is A⁻¹ r."""
    s, c = len(members), residuals.shape[1]
    for k in range(c):
        for a in range(s):
            split[k * s + a] = residuals[members[a], k]
    trsm((LEFT, LOWER, PLAIN, PLAIN, s, c, 1.0, at(matrix, 0), s, at(split, 0), s))
    for k in range(c):
        for a in range(s):
            white = split[k * s + a]
            split[k * s + a] = white if a < s - own else 0.0
            split[(c + k) * s + a] = 0.0 if a < s - own else white
    trsm((LEFT, LOWER, TRANSPOSED, PLAIN, s, 2 * c, 1.0, at(matrix, 0), s, at(split, 0), s))


@kernel
def _slope(table: Array, cell: np.int64, t: float, square: float) -> float:
    """The B of a pair whose covariance has the gradient B · (x − x′) in one of its places."""
    if square == 0:
        return 0.0
    piece = (np.float64(square).view(np.int64) >> FRACTION_BITS) & (PER_DOUBLING - 1)
    in_t = table[cell + 1] + t * (2 * table[cell + 2] + 3 * t * table[cell + 3])
    return 2 * in_t * (PER_DOUBLING + piece + t) / square


@kernel
def sensitivity(
    covariance: Covariance,
    blocks: Blocks,
    share: Share,
    roots: Array,
    residuals: Array,
    count: float,
    found: Sensitivity,
) -> None:
    """Add the derivatives of −½ (count · log|V| + Σ rᵀV⁻¹r), over the columns of `residuals`.

    With n = N r and u = UᵀU r, that in a block's A is ½ (u uᵀ + u nᵀ + n uᵀ − count · UᵀU).
    """
    _, pairs, matrix = share
    c, p, variables = residuals.shape[1], covariance.pieces.shape[2], covariance.variables
    split, one, two, three = (
        np.empty(2 * c * len(pairs.column)),
        np.uint64(1),
        np.uint64(2),
        np.uint64(3),
    )
    for block in share.blocks:
        members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
        s, own, root = len(members), blocks.own[block], at(roots, blocks.offsets[block])
        factor_block(covariance, members, pairs, matrix)
        _split(residuals, members, own, matrix, split)
        # Twice that derivative, for a pair that stands for both triangles.
        n, u, twice = at(split, 0), at(split, c * s), at(matrix, 0)
        gemm((PLAIN, TRANSPOSED, s, s, own, -count, root, s, root, s, 0.0, twice, s))
        gemm((PLAIN, TRANSPOSED, s, s, c, 1.0, u, s, n, s, 1.0, twice, s))
        for k in range(c * s):
            split[k] += split[c * s + k]
        gemm((PLAIN, TRANSPOSED, s, s, c, 1.0, n, s, u, s, 1.0, twice, s))
        for b in range(s):
            matrix[b * s + b] /= 2
            row, j = covariance.rows[members[b]], variables[members[b]]
            for a in range(b, min(b + p, s)):
                if covariance.rows[members[a]] == row:
                    found.noise[row, variables[members[a]], j] += matrix[b * s + a]
        for field in range(len(covariance.pieces) - 1, -1, -1):
            table, in_table = covariance.pieces[field].ravel(), found.pieces[field].ravel()
            if field + 1 == covariance.fading:
                for b in range(s):
                    for k in range(b * s + b, b * s + s):
                        matrix[k] *= pairs.decay[k]
            for b in range(s):
                low, high = b * s + b, b * s + s
                cells, along = pairs.cells[field, low:high], pairs.along[field, low:high]
                weights = matrix[low:high]
                for a in range(s - b):
                    cell, t, weight = cells[a], along[a], weights[a]
                    in_table[cell] += weight
                    in_table[cell + one] += weight * t
                    in_table[cell + two] += weight * t * t
                    in_table[cell + three] += weight * t * t * t
                if field < covariance.fading:
                    entries = pairs.column[: s - b]
                    for a in range(s - b):
                        entries[a] = 0.0
                    add_cubics(table, cells, along, entries)
                    for a in range(s - b):
                        lag = pairs.lags[low + a]
                        later = variables[members[b + a if lag > 0 else b]]
                        found.rates[later] -= abs(lag) * entries[a] * weights[a]
            if found.places.shape[2]:
                gather(covariance, field, members, pairs)
                x, pulls = pairs.places, found.places[field]
                for b in range(s):
                    for a in range(b + 1, s):
                        k, v, w = b * s + a, members[a], members[b]
                        dx, dy, dz = x[0, a] - x[0, b], x[1, a] - x[1, b], x[2, a] - x[2, b]
                        cell, square = np.int64(pairs.cells[field, k]), dx**2 + dy**2 + dz**2
                        pull = matrix[k] * _slope(table, cell, pairs.along[field, k], square)
                        pulls[0, v] += pull * dx
                        pulls[1, v] += pull * dy
                        pulls[2, v] += pull * dz
                        pulls[0, w] -= pull * dx
                        pulls[1, w] -= pull * dy
                        pulls[2, w] -= pull * dz


@kernel
def precision_derivatives(
    covariance: Covariance,
    blocks: Blocks,
    share: Share,
    residuals: Array,
    tangents: Tangents,
    found: Array,
) -> None:
    """found (q, c, N) −= ∂V⁻¹/∂θ r. A block's part of that is A⁻¹ ∂A u + UᵀU ∂A n."""
    _, pairs, matrix = share
    (q, c, _), (fields, _, p, _, _) = found.shape, covariance.pieces.shape
    variables, most = covariance.variables, len(pairs.column)
    split, products = np.empty(2 * c * most), np.empty(2 * c * most * q)
    change, fading = np.empty(most * most), np.empty(most * most)
    slopes = np.empty((fields * 3, most * most if tangents.places.shape[3] else 0))
    for block in share.blocks:
        members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
        s, own = len(members), blocks.own[block]
        factor_block(covariance, members, pairs, matrix)
        _split(residuals, members, own, matrix, split)
        for k in range(s * s):
            fading[k] = 0.0
        for field in range(fields):
            table = covariance.pieces[field].ravel()
            if field < covariance.fading:
                add_field(table, field, s, pairs, fading)
            if slopes.shape[1]:
                gather(covariance, field, members, pairs)
                x = pairs.places
                for b in range(s):
                    for a in range(b, s):
                        k = b * s + a
                        dx, dy, dz = x[0, a] - x[0, b], x[1, a] - x[1, b], x[2, a] - x[2, b]
                        cell, square = np.int64(pairs.cells[field, k]), dx**2 + dy**2 + dz**2
                        slope = _slope(table, cell, pairs.along[field, k], square)
                        slopes[3 * field, k] = slope * dx
                        slopes[3 * field + 1, k] = slope * dy
                        slopes[3 * field + 2, k] = slope * dz
        for parameter in range(q):
            for k in range(s * s):
                change[k] = 0.0
            for field in range(fields):
                if tangents.moves_table[parameter, field]:
                    add_field(tangents.pieces[parameter, field].ravel(), field, s, pairs, change)
                for axis in range(3 if tangents.moves_places[parameter, field] else 0):
                    moves = pairs.column
                    for a in range(s):
                        moves[a] = tangents.places[parameter, field, axis, members[a]]
                    for b in range(s):
                        along_axis, entries = slopes[3 * field + axis, b * s :], change[b * s :]
                        for a in range(np.uint64(b), np.uint64(s)):
                            entries[a] += along_axis[a] * (moves[a] - moves[b])
                if field + 1 == covariance.fading:
                    rates = tangents.rates[parameter]
                    for b in range(s):
                        for a in range(b, s):
                            k = b * s + a
                            rate = rates[variables[members[a if pairs.lags[k] > 0 else b]]]
                            change[k] -= rate * abs(pairs.lags[k]) * fading[k]
                            change[k] *= pairs.decay[k]
            for b in range(s):
                row, j = covariance.rows[members[b]], variables[members[b]]
                for a in range(b, min(b + p, s)):
                    if covariance.rows[members[a]] == row:
                        i, factor = variables[members[a]], tangents.nugget_factor
                        change[b * s + a] += (
                            tangents.nugget[parameter, i, j] * factor[row, i] * factor[row, j]
                        )
            product = at(products, parameter * 2 * c * s)
            symm((LEFT, LOWER, s, 2 * c, 1.0, at(change, 0), s, at(split, 0), s, 0.0, product, s))
        root, both = at(matrix, 0), at(products, 0)
        trsm((LEFT, LOWER, PLAIN, PLAIN, s, 2 * c * q, 1.0, root, s, both, s))
        for parameter in range(q):
            for k in range(c):
                of_n, summed = (parameter * 2 * c + k) * s, (parameter * c + k) * s
                for a in range(s):
                    of_own = products[of_n + a] if a >= s - own else 0.0
                    products[summed + a] = products[of_n + c * s + a] + of_own
        trsm((LEFT, LOWER, TRANSPOSED, PLAIN, s, c * q, 1.0, root, s, both, s))
        for parameter in range(q):
            for k in range(c):
                for a in range(s):
                    found[parameter, k, members[a]] += products[(parameter * c + k) * s + a]
