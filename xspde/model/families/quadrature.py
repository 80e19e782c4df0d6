"""Averages over a Gaussian η, of a function that may change far faster than its density does.

The rule is the trapezoid in u, for η = centre + width · sinh(u). So its nodes are dense about the
centre, and still span the whole Gaussian.
"""

from collections.abc import Callable, Iterator

import numpy as np

from xspde.common import Array

REACH = 7.0  # sds, beyond which a Gaussian has no weight
_NODES = 64
_LEAST_SD = 1e-12


def nodes(middle: Array, sd: Array, centre: Array, width: Array) -> Iterator[tuple[Array, Array]]:
    """Each node η within reach of the `middle`, and the length that it stands for."""
    sd = np.maximum(sd, _LEAST_SD)
    low, high = (np.arcsinh((middle + end * sd - centre) / width) for end in (-REACH, REACH))
    step = (high - low) / (_NODES - 1)
    for k in range(_NODES):
        u = low + k * step
        yield centre + width * np.sinh(u), step * width * np.cosh(u)


def average(
    function: Callable[[Array], Array], mean: Array, variance: Array, centre: Array, width: Array
) -> Array:
    """The mean of a function over η ~ N(mean, variance). It may add axes in front."""
    sd = np.maximum(np.sqrt(variance), _LEAST_SD)
    standard = nodes(np.zeros(()), np.ones(()), (centre - mean) / sd, np.minimum(width / sd, REACH))
    total = weights = np.zeros(())
    for z, length in standard:
        weight = length * np.exp(-(z**2) / 2)
        total, weights = total + weight * function(mean + sd * z), weights + weight
    return total / weights
