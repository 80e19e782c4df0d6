"""The common work: 10,000 sites of a known field, and its exact cokriging."""

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

SITES, RANGE, CORRELATION, NUGGET = 10_000, 0.2, 0.6, 0.1
AXIS = np.linspace(0, 1, 200)
CHECKED = np.random.default_rng(1).choice(200 * 200, 2000, replace=False)


def grid_points():
    """With x varying fastest."""
    return np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)


def matern(a, b, nu):
    scaled = cdist(a, b) * (np.sqrt(8 * nu) / RANGE) + 1e-300
    if nu == 1:
        return np.multiply(scaled, special.k1(scaled), out=scaled)
    return np.exp(-scaled) * {0.5: 1, 1.5: 1 + scaled}[nu]


def make(path, nu=1):
    """Save the data, and the exact mean and sd of the first variable at the CHECKED cells.

    Both variables have one range and nugget, so their sum and difference are independent, and
    exact cokriging is two dense krigings.
    """
    rng = np.random.default_rng(0)
    points = rng.random((SITES, 2))
    field, cross = matern(points, points, nu), matern(points, grid_points()[CHECKED], nu)

    def root(weight):
        matrix = weight * field
        matrix[np.diag_indices(SITES)] += NUGGET**2
        return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def krige(factor, weight, values):
        white = linalg.solve_triangular(
            factor, np.column_stack([values, weight * cross]), lower=True
        )
        return white[:, 0] @ white[:, 1:], weight - (white[:, 1:] ** 2).sum(axis=0)

    parts, kriged = [], []
    for weight in (1 + CORRELATION, 1 - CORRELATION):
        factor = root(weight)
        parts.append(factor @ rng.standard_normal(SITES))
        kriged.append(krige(factor, weight, parts[-1]))
    values = np.column_stack([parts[0] + parts[1], parts[0] - parts[1]]) / np.sqrt(2)
    mean, variance = np.sum(kriged, axis=0)
    alone = krige(root(1), 1, values[:, 0])
    np.savez(
        path, points=points, values=values,
        exact2=[mean / np.sqrt(2), np.sqrt(variance / 2)], exact1=[alone[0], np.sqrt(alone[1])],
    )  # fmt: skip
