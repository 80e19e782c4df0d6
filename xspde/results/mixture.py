"""Predictive distributions on the data's scale, mixed over sets of parameters."""

import numpy as np

from xspde.common import Array
from xspde.inputs.transforms import Transform


def moments(
    transform: Transform, weights: Array, means: Array, variances: Array
) -> tuple[Array, Array]:
    """Mean and sd. The Gaussians' `means` and `variances` run over `weights` first."""
    first, second = transform.moments(means, variances)
    mean = np.tensordot(weights, first, 1)
    return mean, np.sqrt(np.tensordot(weights, second + (first - mean) ** 2, 1))


def quantile(
    transform: Transform, weights: Array, means: Array, variances: Array, level: float
) -> Array:
    """By bisection between the components' own quantiles."""
    own = transform.quantile(means, variances, level)
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(30 * (len(weights) > 1)):
        middle = (low + high) / 2
        below = np.tensordot(weights, transform.cdf(means, variances, middle), 1) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
