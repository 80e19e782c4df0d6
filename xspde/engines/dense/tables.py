"""One scale's covariance as a table (knots, p, p) by distance, and its slope.

In a tied system with white noise, the spectrum is

    S_ij(λ) = (b⁻¹ b⁻ᵀ)_ij (κ_i² + λ)^(−α_i/2) (κ_j² + λ)^(−α_j/2).

Only the first factor moves with the sds and the correlations, which are most of the parameters of
many variables. So the transform of the rest is kept from one call to the next.
"""

from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline

from xspde.common import Array
from xspde.engines.dense.kernels import Knots
from xspde.model import hankel
from xspde.model.process import Process, SystemSum

_HANDOVER_DEGREE = 250  # on the sphere; good to a few millionths, and eight times as fast
_SPLINE_DEGREE = 7


def tabulate(scale: Process, knots: Knots) -> Array:
    if not isinstance(scale, SystemSum):
        return scale.covariance(knots.distances())
    (system,) = scale.systems
    if not system.is_tied:
        return _transform(system.spectrum, system.poles, system.dim, system.tail, knots)
    mixing = np.linalg.inv(system.b)
    kappa, alpha = tuple(system.kappa.diagonal()), tuple(system.alpha.diagonal())
    return mixing @ mixing.T * _shapes(kappa, alpha, system.dim, system.tail, knots)


@lru_cache(maxsize=8)
def _shapes(
    kappa: tuple[float, ...], alpha: tuple[float, ...], dim: int, tail: float, knots: Knots
) -> Array:
    """The table of a tied system whose b⁻¹ b⁻ᵀ is all ones."""
    squares, powers = np.square(kappa), np.array(alpha) / 2
    first, second = np.triu_indices(len(kappa))

    def spectrum(square: Array) -> Array:
        smoothers = (squares + square[:, None]) ** -powers
        return (smoothers[:, first] * smoothers[:, second])[:, None]

    by_pair = _transform(spectrum, -squares.astype(complex), dim, tail, knots)[:, 0]
    table = np.empty((knots.size, len(kappa), len(kappa)))
    table[:, first, second] = table[:, second, first] = by_pair
    return table


def _transform(
    spectrum: hankel.Spectrum, poles: Array, dim: int, tail: float, knots: Knots
) -> Array:
    if knots.radius == 0:
        return hankel.transform(spectrum, poles, knots.distances(), dim, tail)
    return hankel.on_sphere(spectrum, poles, knots.distances(), tail, _HANDOVER_DEGREE)


def slopes(table: Array, knots: Knots) -> Array:
    """The table B for which the covariance's gradient in one of two places is B · (x − x′)."""
    distance = knots.distances()[1:]
    in_log = make_interp_spline(np.log(distance), table[1:], _SPLINE_DEGREE)(np.log(distance), 1)
    # The gradient of the distance is (x − x′) over this.
    lever = distance if knots.radius == 0 else knots.radius * np.sin(distance / knots.radius)
    return np.concatenate([np.zeros_like(table[:1]), in_log / (distance * lever)[:, None, None]])
