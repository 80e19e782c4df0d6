"""The Matérn family, and the systems whose margins belong to it.

A Matérn field of smoothness ν and range √(8ν)/κ in d dimensions has the correlation and spectrum

    M(κh; ν) = 2^(1−ν) (κh)^ν K_ν(κh) / Γ(ν),    S(λ) = A / (κ² + λ)^(ν + d/2).

It solves an SPDE whose order ν + d/2 is a whole number. In a *tied* system, every equation applies
the same operator to a variable, so that

    x_j = (κ_j² − Δ)^(−α_j/2) Σ_i (b⁻¹)_ji f_i.

Here κ, α, ν, sd and the ranges are (p,), and b and the correlations are (p, p).
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.model.hankel import SHELL
from xspde.model.system import System

MAX_ORDER = 5  # an operator of order 4, with a noise of order 1

# K_ν is infinite at zero, and SciPy gives NaN for huge arguments. There, M is 1 or 0.
_SMALLEST_SCALED = 1e-12
_LARGEST_SCALED = 1e6

_LOG_STEP = 0.25  # of the trapezoidal rule in log k, which converges geometrically

# Allowances for rounding.
_SAME_KAPPA = 1e-9
_DEFINITE = 1e-12


def correlation(scaled: Array, nu: Array | float) -> Array:
    """2^(1−ν) (κh)^ν K_ν(κh) / Γ(ν) at `scaled` = κh."""
    x = np.maximum(scaled, _SMALLEST_SCALED)
    # `kve` is K_ν(x) exp(x), and the last term takes that factor out again.
    log_factor = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x
    values = np.exp(log_factor) * special.kve(nu, np.minimum(x, _LARGEST_SCALED))
    return np.where(scaled > _SMALLEST_SCALED, values, 1.0)


def amplitude(kappa: Array, nu: Array, dim: int) -> Array:
    """The A in S(λ) = A / (κ² + λ)^(ν + d/2) that gives unit variance."""
    gamma_ratio = np.exp(special.gammaln(nu + dim / 2) - special.gammaln(nu))
    return (4 * np.pi) ** (dim / 2) * gamma_ratio * kappa ** (2 * nu)


def attainable_smoothness(dim: int) -> Array:
    """Every ν that a Matérn margin of a system can have."""
    nu = np.arange(1, MAX_ORDER + 1) - dim / 2
    return nu[nu > 0]


def even_order_smoothness(dim: int) -> Array:
    """The ν that need only white noise. They allow correlated variables any ranges."""
    return np.array([2, 4]) - dim / 2


def split_order(nu: Array, dim: int) -> tuple[Array, Array]:
    """The orders of the operator and of the noise that give each smoothness."""
    order = nu + dim / 2
    if not np.all((order == np.rint(order)) & (nu > 0) & (order <= MAX_ORDER)):
        attainable = ", ".join(f"{value:g}" for value in attainable_smoothness(dim))
        raise ValueError(
            f"nu={np.unique(nu).tolist()} is not attainable: in {dim} dimension(s) a system of "
            f"SPDEs has nu in {attainable}."
        )
    # An operator's order is even, so the noise takes the odd one left over.
    whole_order = order.astype(int)
    noise_alpha = whole_order % 2
    return whole_order - noise_alpha, noise_alpha


def pairs_where(condition: Array) -> list[tuple[int, int]]:
    """The pairs of variables i < j at which a (p, p) condition holds."""
    return [(i, j) for i, j in np.argwhere(np.triu(condition, 1)).tolist()]


def overlaps(kappa: Array, alpha: Array, noise_alpha: Array, noise_kappa: Array, dim: int) -> Array:
    """[j, k, i]: the covariance of noise i smoothed by operator j, with it smoothed by k."""
    # Far enough to each side of the typical κ for the integrands to have vanished.
    log_offsets = np.arange(-8 - 30 / dim, 40, _LOG_STEP)
    k = np.exp(np.log(kappa).mean() + log_offsets)
    weights = SHELL[dim] * _LOG_STEP * k**dim
    square = (k * k)[:, None]
    smoothers = (kappa**2 + square) ** (-alpha / 2)
    noise_spectra = (noise_kappa**2 + square) ** -noise_alpha
    return np.einsum("nj,nk,ni->jki", smoothers, smoothers, weights[:, None] * noise_spectra)


def tied_system(
    mixing: Array,
    kappa: Array,
    alpha: Array,
    noise_alpha: Array,
    noise_kappa: Array,
    coupled: Array,
    dim: int,
) -> System:
    """κ_ij = κ_j and α_ij = α_j, and b such that noise i gives x_j the sd `mixing[j, i]`."""
    # [j, i]: the variance of noise i smoothed by operator j.
    variances = np.einsum("jji->ji", overlaps(kappa, alpha, noise_alpha, noise_kappa, dim))
    b = np.linalg.inv(mixing / np.sqrt(variances))
    each_equation = (len(kappa), 1)
    return System(
        b=np.where(coupled, b, 0.0),
        kappa=np.tile(kappa, each_equation),
        alpha=np.tile(alpha, each_equation),
        noise_alpha=noise_alpha,
        noise_kappa=noise_kappa,
        coupled=coupled,
        dim=dim,
    )


def match(
    variables: Sequence[str], sd: Array, ranges: Array, rho: Array, nu: Array, dim: int
) -> System:
    """The triangular system with exactly these margins and co-located correlations."""
    alpha, noise_alpha = split_order(nu, dim)
    kappa = np.sqrt(8 * nu) / ranges
    _check_shared_noises(variables, rho, nu, kappa, noise_alpha, dim)

    # Two variables that are driven by one and the same noise are as correlated as they can be.
    overlap = np.einsum("jkj->jk", overlaps(kappa, alpha, noise_alpha, kappa, dim))
    bounds = overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    _check_correlations(variables, rho, bounds)

    mixing = sd[:, None] * np.linalg.cholesky(rho / bounds)
    coupled = np.tri(len(sd), dtype=bool)
    return tied_system(mixing, kappa, alpha, noise_alpha, kappa, coupled, dim)


def _check_shared_noises(
    variables: Sequence[str], rho: Array, nu: Array, kappa: Array, noise_alpha: Array, dim: int
) -> None:
    """Correlated variables share a noise. Unless it is white, its order and κ must suit both."""
    for i, j in pairs_where(rho != 0):
        both_white = noise_alpha[i] == 0 and noise_alpha[j] == 0
        alike = noise_alpha[i] == noise_alpha[j] and abs(kappa[i] / kappa[j] - 1) < _SAME_KAPPA
        if not (both_white or alike):
            even = " or ".join(f"{value:g}" for value in even_order_smoothness(dim))
            raise ValueError(
                f"No system has exactly Matérn margins for the correlated {variables[i]!r} and "
                f"{variables[j]!r} with nu={nu[i]:g} and {nu[j]:g} and these ranges. Attainable: "
                f"any ranges with nu in {even}; any other nu if both share it and "
                "their range; or correlation 0."
            )


def _check_correlations(variables: Sequence[str], rho: Array, bounds: Array) -> None:
    """`rho / bounds` is the correlation of the variables' noises, and must be positive definite."""
    too_strong = pairs_where(np.abs(rho) >= bounds * (1 - _DEFINITE))
    if too_strong:
        i, j = too_strong[0]
        raise ValueError(
            f"A correlation of {rho[i, j]:g} between {variables[i]!r} and {variables[j]!r} is not "
            "attainable: with these ranges and smoothness it must lie between "
            f"±{bounds[i, j]:.3f}. Weaken it, or bring the ranges closer."
        )
    lowest = np.linalg.eigvalsh(rho / bounds)[0]
    if lowest <= _DEFINITE:
        raise ValueError(
            "These correlations are not attainable together: the matrix that they imply is not "
            "positive definite. They are if all are multiplied by less than "
            f"{1 / (1 - lowest):.3f}."
        )
