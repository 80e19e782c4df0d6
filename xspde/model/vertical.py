"""How p fields change along a vertical axis.

Each scale's covariance is multiplied by a correlation in depth, which is Matérn's with ν = 3/2:

    Cov(x_i(s, z), x_j(s′, z′)) = S_i(z) S_j(z′) · C_ij(s − s′) · ρ_ij(level(z) − level(z′)).

The *level* is the depth on a stretched axis, because layers mostly thicken with depth. The log of
the factor S is linear between a few depths. To the scales is added each profile's own curve, which
has the same form and is independent from one profile to the next.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from xspde.common import Array

_KAPPA_RANGE = np.sqrt(12)  # √(8ν), as for a range on the surface


@dataclass(frozen=True, eq=False)
class Vertical:
    knots: Array  # (b,): rising depths, of which the first and the last span the data
    middle: float  # the data's median depth, at which the ranges are given
    ranges: Array  # (scales, p)
    growth: float  # a range at the last knot, over that at the first
    log_sds: Array  # (p, b): log S at the knots, which is zero on average
    profile_sd: Array  # (p,)
    profile_range: Array  # (p,)

    def levels(self, depths: Array) -> Array:
        return stretched(depths, (self.knots[0], self.knots[-1]), self.growth, self.middle)

    def log_factors(self, depths: Array) -> Array:
        """(..., p): log S at some depths. Beyond the data it stays as it is at their ends."""
        return np.stack([np.interp(depths, self.knots, logs) for logs in self.log_sds], axis=-1)

    def amplified(self, factors: Array) -> "Vertical":
        return replace(self, profile_sd=self.profile_sd * factors)


def stretched(depths: Array, span: tuple[float, float], growth: float, middle: float) -> Array:
    """Depths in units that lengthen linearly over a span, by `growth`, and are true at `middle`.

    That is the log of the depth below some origin. Beyond the span the units stay as they are.
    """
    low, high = span
    rate, within = (growth - 1) / (high - low), np.clip(depths, low, high)
    unit = 1 + rate * (within - low)
    levels = (within - low) / special.exprel(np.log(unit)) + (depths - within) / unit
    return levels * (1 + rate * (middle - low))


def correlation(distances: Array, ranges: Array) -> Array:
    """ρ (n, p, p) at distances (n,) between levels.

    Each field is one white noise smoothed by its own exp(−κ|z|), so any ranges give a valid model.
    """
    kappa = _KAPPA_RANGE / ranges
    slow, fast = np.minimum.outer(kappa, kappa), np.maximum.outer(kappa, kappa)
    d = distances[:, None, None]
    coupling = 2 * np.sqrt(slow * fast) / (slow + fast)
    return coupling * np.exp(-slow * d) * (1 + slow * d * special.exprel((slow - fast) * d))
