"""Loops over pairs of values, whose covariance is interpolated in a table (knots, p, p).

Between values v and w of the variables i and j, which are read the distance d apart,

    C_vw = Σ_k L_k(d) table[k, i, j],

for Lagrange's weights L_k in log d. Of a symmetric matrix, only the upper triangle is used.
"""

import math
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.jit import kernel
from xspde.linalg.blas import LOWER, PLAIN, at, lauum, potrf, trtri

# Interpolation through six knots at this step in log d is good to about 1e-11.
_STEP = 0.025
_STENCIL = 6
_BELOW = 2  # knots under the shortest distance, so that it has a centred stencil


class Knots(NamedTuple):
    """The distances of a table: zero, and then a geometric series. Under `shortest` is zero."""

    shortest: float
    size: int
    radius: float  # of the sphere along which they are measured, or 0 for straight lines
    step: float  # in log d

    @classmethod
    def between(
        cls, shortest: float, longest: float, radius: float, step: float = _STEP
    ) -> "Knots":
        steps = int(math.log(max(longest / shortest, 1)) / step)
        return cls(float(shortest), 1 + steps + _STENCIL, float(radius), step)

    def distances(self) -> Array:
        series = self.shortest * np.exp(self.step * (np.arange(self.size - 1) - _BELOW))
        return np.append(0, series)


class Readings(NamedTuple):
    """Where some values are read. Those that share a place follow one another."""

    places: Array  # (r, D)
    place_of: Array  # (values,)
    variables: Array  # (values,)


@kernel
def _locate(
    centre: Array, places: Array, start: int, knots: Knots, firsts: Array, weights: Array
) -> None:
    """For the distance to each place from `start` on, write the first knot and the six weights."""
    for b in range(start, len(places)):
        square = 0.0
        for axis in range(len(centre)):
            square += (centre[axis] - places[b, axis]) ** 2
        distance = math.sqrt(square)
        if knots.radius > 0:
            distance = 2 * knots.radius * math.asin(min(distance / (2 * knots.radius), 1.0))
        if distance >= knots.shortest:
            position = math.log(distance / knots.shortest) * (1 / knots.step)
            position = min(position, knots.size - _STENCIL - 0.5)  # never read past the table
            firsts[b] = 1 + int(position)
            t = position - int(position) + _BELOW
        else:
            firsts[b] = 0
            t = 0.0
        # Weight k is Π (t − m) / (k − m), over the other knots m.
        low, middle, high = t * (t - 1), (t - 2) * (t - 3), (t - 4) * (t - 5)
        weights[b, 0] = (t - 1) * middle * high * (-1 / 120)
        weights[b, 1] = t * middle * high * (1 / 24)
        weights[b, 2] = low * (t - 3) * high * (-1 / 12)
        weights[b, 3] = low * (t - 2) * high * (1 / 12)
        weights[b, 4] = low * middle * (t - 5) * (-1 / 24)
        weights[b, 5] = low * middle * (t - 4) * (1 / 120)


@kernel
def interpolate(
    rows: Readings, columns: Readings, knots: Knots, table: Array, upper: bool, matrix: Array
) -> None:
    """matrix += C. With `upper`, rows and columns are the same, and half of C is enough."""
    places, place_of, variables = columns
    firsts, weights = np.empty(len(places), np.int64), np.empty((len(places), _STENCIL))
    for v in range(len(rows.variables)):
        a, i = rows.place_of[v], rows.variables[v]
        if v == 0 or a != rows.place_of[v - 1]:
            _locate(rows.places[a], places, a if upper else 0, knots, firsts, weights)
        for w in range(v if upper else 0, len(variables)):
            b, total = place_of[w], 0.0
            for k in range(_STENCIL):
                total += weights[b, k] * table[firsts[b] + k, i, variables[w]]
            matrix[v, w] += total


@kernel
def sum_into_table(readings: Readings, knots: Knots, matrix: Array, table: Array) -> None:
    """table += the derivative of Σ matrix_vw C_vw in the table, for a symmetric matrix."""
    places, place_of, variables = readings
    firsts, weights = np.empty(len(places), np.int64), np.empty((len(places), _STENCIL))
    for v in range(len(variables)):
        a, i = place_of[v], variables[v]
        if v == 0 or a != place_of[v - 1]:
            _locate(places[a], places, a, knots, firsts, weights)
        for w in range(v, len(variables)):
            b, j, first = place_of[w], variables[w], firsts[place_of[w]]
            both_sides = matrix[v, w] if v == w else 2 * matrix[v, w]
            for k in range(_STENCIL):
                table[first + k, i, j] += weights[b, k] * both_sides


@kernel
def sum_by_knot(
    centres: Array, readings: Readings, knots: Knots, columns: Array, sums: Array
) -> None:
    """Add up columns (values, c) by their distance from each centre: (centres, c, knots, p)."""
    places, place_of, variables = readings
    firsts, weights = np.empty(len(places), np.int64), np.empty((len(places), _STENCIL))
    for a in range(len(centres)):
        _locate(centres[a], places, 0, knots, firsts, weights)
        for c in range(columns.shape[1]):
            for w in range(len(variables)):
                b, j, first, value = place_of[w], variables[w], firsts[place_of[w]], columns[w, c]
                for k in range(_STENCIL):
                    sums[a, c, first + k, j] += weights[b, k] * value


# SciPy's own wrappers of the routines below hold the GIL, so that groups would take turns. They
# are column-major, and their lower triangle is our upper one.
@kernel
def factor(flat: Array, size: int) -> bool:
    """Turn a flattened matrix V into the U of V = Uᵀ U. False if V is not positive definite."""
    return potrf((LOWER, size, at(flat, 0), size, 0)) == 0


@kernel
def invert(flat: Array, size: int) -> None:
    """Turn that U into V⁻¹."""
    trtri((LOWER, PLAIN, size, at(flat, 0), size, 0))
    lauum((LOWER, size, at(flat, 0), size, 0))
