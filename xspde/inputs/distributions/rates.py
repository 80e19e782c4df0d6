"""A site's own rate, given its value y and the Gaussian N(m, v) that the others predict for its η.

That η includes the site's nugget, and its posterior is proportional to p(y | η) N(η | m, v). The
negative binomial has a further effect of each site, a gamma factor, whose posterior is gamma too.
"""

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.model.families import quadrature, tilted
from xspde.model.families.base import LinkFamily
from xspde.model.families.counts import NegativeBinomial

_LEAST_VARIANCE = 1e-18
_PEAK = 2.0  # sds about the mode, in which the nodes are dense


def site_rate(
    family: LinkFamily, y: Array, size: Array, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """The posterior mean and variance of each site's rate, for one trial or unit of exposure."""
    variance = np.maximum(variance, _LEAST_VARIANCE)
    mode, width = tilted.mode_of(family, y, size, mean, variance)

    def log_density(eta: Array) -> Array:
        return family.kernel(y, size, eta) - (eta - mean) ** 2 / (2 * variance)

    # Sums about the mode lose no digits to a small variance.
    at_mode, typical = log_density(mode), _given_eta(family, y, size, mode)[0]
    total = first = second = np.zeros(())
    for eta, length in quadrature.nodes(mode, np.sqrt(variance), mode, _PEAK * width):
        weight = length * np.exp(log_density(eta) - at_mode)
        rate, spread = _given_eta(family, y, size, eta)
        total, first = total + weight, first + weight * (rate - typical)
        second = second + weight * ((rate - typical) ** 2 + spread)
    return typical + first / total, np.maximum(second / total - (first / total) ** 2, 0)


def _given_eta(family: LinkFamily, y: Array, size: Array, eta: Array) -> tuple[Array, Array]:
    """The mean and variance of a site's rate, given its η."""
    if isinstance(family, NegativeBinomial):
        shape = y + 1 / family.dispersion
        rate = shape / (size + np.exp(-eta) / family.dispersion)
        return rate, rate**2 / shape
    return np.exp(eta) if family.link == "log" else special.expit(eta), np.zeros(())
