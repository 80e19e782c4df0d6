"""A value's density when its η is only known as a Gaussian: Z = ∫ p(y | η) N(η | m, v) dη."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.model.families import quadrature
from xspde.model.families.base import LinkFamily
from xspde.model.families.student import StudentT

_WEIGHT_NODES = np.linspace(-4, 3.4, 56)
_WEIGHT_STEPS = 4
_NEWTON_STEPS = 60
_SETTLED = 1e-6
_PEAK = 2.0  # sds about the mode, in which the nodes are dense


class Tilted(NamedTuple):
    """log Z, and the mean and variance of η given the value too."""

    log_density: Array
    mean: Array
    variance: Array


def by_family(family: LinkFamily, y: Array, size: Array, m: Array, v: Array) -> Tilted:
    """Z and the moments for a family with a link, by quadrature about the integrand's mode."""
    mode, width = mode_of(family, y, size, m, v)
    at_mode = family.kernel(y, size, mode) - (mode - m) ** 2 / (2 * v)
    total = first = second = np.zeros(())
    # The integrand is log-concave, so it falls from its mode at least as fast as the Gaussian.
    for eta, length in quadrature.nodes(mode, np.sqrt(v), mode, _PEAK * width):
        with np.errstate(over="ignore"):
            weight = length * np.exp(
                family.kernel(y, size, eta) - (eta - m) ** 2 / (2 * v) - at_mode
            )
        total = total + weight
        first, second = first + weight * (eta - mode), second + weight * (eta - mode) ** 2
    log_density = at_mode + family.normaliser(y, size) + np.log(total / np.sqrt(2 * np.pi * v))
    return Tilted(log_density, mode + first / total, second / total - (first / total) ** 2)


def mode_of(family: LinkFamily, y: Array, size: Array, m: Array, v: Array) -> tuple[Array, Array]:
    """The mode of the integrand, with the sd that the curvature there implies."""
    # From between the Gaussian's mean and the value's own η, so that no exponential is huge.
    likeliest = family.likeliest(y, size)
    pull = v * family.derivatives(y, size, likeliest).curvature
    mode = (m + pull * likeliest) / (1 + pull)
    for _ in range(_NEWTON_STEPS):
        score, curvature, _ = family.derivatives(y, size, mode)
        precision = curvature + 1 / v
        step = (score - (mode - m) / v) / precision
        # A long step is shortened, because a log link would overshoot.
        length = np.abs(step)
        mode = mode + np.sign(step) * np.minimum(length, 1 + np.log(np.maximum(length, 1)))
        if not (step**2 * precision > _SETTLED).any():
            break
    return mode, precision**-0.5


def by_student(family: StudentT, y: Array, m: Array, v: Array) -> Tilted:
    """Z and the moments for Student's t, by quadrature over the log of the noise's weight."""
    residual, half_df, typical = y - m, family.df / 2, family.dispersion**2
    # The nodes are dense about the likeliest weight, which is sought from that of an outlier.
    noise = family.likeliest_variance(residual**2)
    for _ in range(_WEIGHT_STEPS):
        share = noise / (noise + v)
        noise = family.likeliest_variance((share * residual) ** 2 + share * v)
    centre = np.log(typical / noise)

    def given(log_weight: Array) -> tuple[Array, Array]:
        """The log of the integrand, and the precision of the residual."""
        weight = np.exp(log_weight)
        precision = weight / (typical + v * weight)
        of_residual = (np.log(precision) - precision * residual**2) / 2
        return half_df * (log_weight - weight) + of_residual, precision

    at_centre = given(centre)[0]
    total = first = second = np.zeros(())
    for u in _WEIGHT_NODES:
        logs, precision = given(centre + np.sinh(u) / 2)
        mass = np.cosh(u) * np.exp(logs - at_centre)
        total, first, second = total + mass, first + mass * precision, second + mass * precision**2
    first, second = first / total, second / total
    step = (_WEIGHT_NODES[1] - _WEIGHT_NODES[0]) / 2
    constant = half_df * np.log(half_df) - special.gammaln(half_df) - np.log(2 * np.pi) / 2
    variance = v - v**2 * (first - residual**2 * (second - first**2))
    return Tilted(at_centre + np.log(step * total) + constant, m + v * first * residual, variance)


def by_limit(limit: Array, side: Array, m: Array, v: Array) -> Tilted:
    """Z and the moments for a value below its limit (`side` 1), or above it (`side` −1)."""
    sd = np.sqrt(v)
    z = side * (limit - m) / sd
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    # Far beyond the limit the difference is rounding error, and the tail is exponential.
    left = np.where(z < -1e3, 1 / (1 + z**2), 1 - hazard * (hazard + z))
    return Tilted(special.log_ndtr(z), m - side * sd * hazard, v * left)
