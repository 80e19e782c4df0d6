"""The peak of a function that ripples on a small scale.

Gradient steps find a nearby crest, and too sharp a curvature. A quadratic c + gᵀz − ½ zᵀH z,
fitted by least squares to values in a ball that is wider than the ripples, sees the hill beneath.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its stats load only if they are used
from scipy import special

from xspde.common import Array
from xspde.parameters.group import Peak

_ROUNDS = 4
_LEAST_CURVATURE = 0.1


class _Quadratic(NamedTuple):
    slope: Array  # g
    curvature: Array  # H
    ripple_variance: float


def smooth_peak(function: Callable[[Array], float], centre: Array, radius: float) -> Peak:
    """The peak, and the information there, less what the ripples leave uncertain."""
    size = len(centre)
    ball = _unit_ball(size)
    at_first = function(centre)
    covariance = radius**2 / _LEAST_CURVATURE * np.eye(size)
    for _ in range(_ROUNDS):
        values = np.array([function(centre + radius * point) for point in ball])
        finite = np.isfinite(values)
        if finite.mean() < 1 / 2:
            break  # the ball has outgrown the region in which there are values
        hill = _fit_quadratic(ball[finite], values[finite])
        ripples = 3 * (1 + np.sqrt(hill.ripple_variance))

        strengths, directions = np.linalg.eigh(hill.curvature)
        inverse = directions / np.maximum(strengths, _LEAST_CURVATURE) @ directions.T
        step = inverse @ hill.slope
        moved = centre + radius * step / max(1, np.linalg.norm(step))
        if function(moved) > at_first - ripples:  # a flat hill may point anywhere
            centre = moved

        # Neighbouring values share a ripple, so only about half of them count.
        slope_variance = 2 * hill.ripple_variance * size / np.sum(ball[finite] ** 2)
        covariance = radius**2 * (inverse + slope_variance * inverse @ inverse)
        if strengths[0] < ripples:
            radius *= 2  # the hill hardly shows above the ripples
        elif np.linalg.norm(step) < 0.5:
            break
    return Peak(centre, np.linalg.inv(covariance))


def _unit_ball(size: int) -> Array:
    """Evenly spread points in opposite pairs, four for each coefficient of the quadratic."""
    coefficients = 1 + size + size * (size + 1) // 2
    cube = scipy.stats.qmc.Halton(size + 1, scramble=False).random(2 * coefficients + 1)[1:]
    points = special.ndtri(cube[:, 1:])
    points *= cube[:, :1] ** (1 / size) / np.linalg.norm(points, axis=1, keepdims=True)
    return np.vstack([points, -points])


def _fit_quadratic(points: Array, values: Array) -> _Quadratic:
    count, size = points.shape
    rows, columns = np.triu_indices(size)
    terms = np.column_stack([np.ones(count), points, points[:, rows] * points[:, columns]])
    coefficients = np.linalg.lstsq(terms, values - values.max())[0]
    upper = np.zeros((size, size))
    upper[rows, columns] = coefficients[size + 1 :]
    degrees_of_freedom = max(count - len(coefficients), 1)
    ripple_variance = np.var(terms @ coefficients - values) * count / degrees_of_freedom
    return _Quadratic(coefficients[1 : size + 1], -(upper + upper.T), float(ripple_variance))
