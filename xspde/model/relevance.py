"""The prior of a function of c covariates, in which each of them has weights of its own.

The function is a sum. Each covariate adds a line, a line in its normal scores and a curve, and all
of them share a rough surface, which holds their interactions. With features f and coordinates z,

    Cov(a, b) = Σ_covariates Σ_parts weight² f(a) · f(b) + joint² exp(−‖reach · (z(a) − z(b))‖).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspde.common import Array

LINE, SCORE, CURVE, REACH = range(4)  # the columns of the weights


class Features(NamedTuple):
    """The covariates of m rows, in the terms of that prior."""

    additive: Array  # (m, f)
    additive_weight: Array  # (f,): the place of each one's weight among the flattened weights
    coordinates: Array  # (m, d)
    coordinate_weight: Array  # (d,): likewise
    doubt: Array  # (m, c): the variance that a covariate's score lacks, in a gap or beyond the data

    def of_rows(self, rows: Array) -> "Features":
        additive, coordinates = self.additive[rows], self.coordinates[rows]
        return self._replace(additive=additive, coordinates=coordinates, doubt=self.doubt[rows])

    def weighted(self, weights: Array) -> tuple[Array, Array]:
        """The additive features and the coordinates, each times its entry of `weights` (c, 4)."""
        flat = weights.ravel()
        return (
            self.additive * flat[self.additive_weight],
            self.coordinates * flat[self.coordinate_weight],
        )


@dataclass(frozen=True)
class Relevance:
    """What was learnt of one variable's covariates, as plain values that can be stored.

    The function that they describe is in units of the sd of the variable's residuals.
    """

    weights: list[list[float]]  # (c, 4)
    joint: float
    count: float  # the effective number of these that the data determined

    def variance_in_doubt(self, doubt: Array) -> Array:
        """(m,): the variance that the function has for want of the covariates' true values."""
        squares = np.square(self.weights)
        distance = np.sqrt(doubt @ squares[:, REACH])
        return doubt @ squares[:, :REACH].sum(axis=1) - self.joint**2 * np.expm1(-distance)


def distances(a: Array, b: Array) -> Array:
    """The distances between two sets of rows. A matrix product is quick in many dimensions."""
    squares = a @ (-2 * b.T)
    squares += np.square(a).sum(axis=1)[:, None]
    squares += np.square(b).sum(axis=1)
    # What rounding leaves between equal rows would count for much after a root.
    squares[squares < 1e-12 * np.square(b).sum(axis=1)] = 0
    return np.sqrt(squares, out=squares)
