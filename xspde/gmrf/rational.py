"""A fractional system as a ratio of polynomials in λ, over the wavenumbers that a mesh holds.

Column j of H grows as x^β, for x = 1 + λ/κ_jj² and β = α_j/2. It is replaced by

    H_ij(λ) ≈ P_ij(λ) / N_j(λ),

where P is quadratic and N_j is linear (after Bolin and Kirchner 2020). Then the field is N z, for
the GMRF z that solves P z = white noise. All the variables keep their one noise, and so their
coherence, whatever their orders.

The diagonal is exact at four values x₁ gᵏ. For those, N = 1 + x (r − 1) / (x₄ − r x₁) with
r = g^(2 − β), because N x^β must have no third divided difference. That is smooth in β, and gives
H itself where β is 1 or 2. A column with β above 2 is *steep*: one factor κ_ij² + λ is kept exact,
the rest is approximated with β − 1, and P is cubic.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.model.system import System, times_helmholtz

_LEAST_SPAN = 4  # the last point is at this x or beyond


class Rational(NamedTuple):
    """Polynomials in λ, lowest power first."""

    operator: Array  # P: (3, p, p), or (4, p, p) if a column is steep
    filter: Array  # N: (2, p)


def approximate(system: System, top: float, steep: Array) -> Rational:
    """P and N for λ from zero to about `top`. `steep` (p,) marks the columns taken as steep."""
    kappa_squared, beta = system.kappa.diagonal() ** 2, system.alpha.diagonal() / 2 - steep
    x = _points(_LEAST_SPAN + top / kappa_squared, beta)
    ratio = (x[1] / x[0]) ** (2 - beta)
    slope = (ratio - 1) / (x[3] - ratio * x[0])
    filter_ = np.stack([1 + slope, slope / kappa_squared])

    # Least squares in relative error, which on the diagonal leaves none. Axes are (i, j, point).
    square = (kappa_squared * (x - 1)).T
    wanted = (system.kappa[..., None] ** 2 + square) ** beta[:, None] * (1 + slope * x).T
    design = square[..., None] ** np.arange(3) / wanted[..., None]
    sizes = np.linalg.norm(design, axis=2)
    fitted = np.linalg.pinv(design / sizes[:, :, None]).sum(axis=3) / sizes
    quadratic = system.b * np.moveaxis(fitted, 2, 0)
    operator = times_helmholtz(quadratic, system.kappa, steep) if steep.any() else quadratic
    return Rational(operator, filter_)


def _points(last: Array, beta: Array) -> Array:
    """The values (4, p) of x at which the approximation is exact.

    The first is placed to keep the variance right. A rough field has its variance over many
    wavenumbers. A smooth one has it near x = 1, below which its quadratic soon falls to zero.
    """
    rough = special.expit(8 * (1 - beta))
    first = last ** (0.1 * rough) * np.exp(0.22 * (1 - rough) / (1 + last / 3000))
    return np.geomspace(first, last, 4)
