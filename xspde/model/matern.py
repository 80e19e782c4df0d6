"""The Matérn family, and the systems whose margins belong to it.

A Matérn field of smoothness ν and range √(8ν)/κ in d dimensions has the correlation and spectrum

    M(κh; ν) = 2^(1−ν) (κh)^ν K_ν(κh) / Γ(ν),    S(λ) = A / (κ² + λ)^(ν + d/2).

It solves an SPDE of the order ν + d/2. In a *tied* system, every equation applies the same operator
to a variable, so that

    x_j = (κ_j² − Δ)^(−α_j/2) Σ_i (b⁻¹)_ji f_i.

Here κ, α, ν, sd and the ranges are (p,), and b and the correlations are (p, p).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from xspde.common import Array, memory
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.model.hankel import SHELL
from xspde.model.system import System

MAX_ORDER = 5  # an operator of order 4, with a noise of order 1
LEAST_NU, MOST_NU = 0.2, 4.0  # of a fractional system

# K_ν is infinite at zero, and SciPy gives NaN for huge arguments. There, M is 1 or 0.
_SMALLEST_SCALED = 1e-12
_LARGEST_SCALED = 1e6

_LOG_STEP = 0.25  # of the trapezoidal rule in log k, which converges geometrically

# Allowances for rounding.
_SAME_KAPPA = 1e-9
_DEFINITE = 1e-12
_PAST_LIMIT = 1e-6


def correlation(scaled: Array, nu: Array | float) -> Array:
    """2^(1−ν) (κh)^ν K_ν(κh) / Γ(ν) at `scaled` = κh."""
    x = np.maximum(scaled, _SMALLEST_SCALED)
    # `kve` is K_ν(x) exp(x), and the last term takes that factor out again.
    log_factor = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x
    values = np.exp(log_factor) * special.kve(nu, np.minimum(x, _LARGEST_SCALED))
    return np.where(scaled > _SMALLEST_SCALED, values, 1.0)


def correlation_at(distance: Array, range_: float, nu: float) -> Array:
    return correlation(np.sqrt(8 * nu) * distance / range_, nu)


def amplitude(kappa: Array, nu: Array, dim: int) -> Array:
    """The A in S(λ) = A / (κ² + λ)^(ν + d/2) that gives unit variance."""
    gamma_ratio = np.exp(special.gammaln(nu + dim / 2) - special.gammaln(nu))
    return (4 * np.pi) ** (dim / 2) * gamma_ratio * kappa ** (2 * nu)


def are_fractional(alpha: Array) -> bool:
    """Whether some of an operator's orders make no polynomial of at most the second degree."""
    return not np.isin(alpha, (0, 2, 4)).all()


def has_whole_orders(nu: Array, dim: int) -> bool:
    """Whether the paper's operators and noises give each smoothness."""
    order = nu + dim / 2
    return bool(np.all((order == np.rint(order)) & (order <= MAX_ORDER)))


def split_order(variables: Sequence[str], nu: Array, dim: int) -> tuple[Array, Array]:
    """The orders of the operator and of the noise that give each smoothness."""
    if not has_whole_orders(nu, dim):
        return fractional_order(variables, nu, dim)
    # An operator's order is even, so the noise takes the odd one left over.
    whole_order = (nu + dim / 2).astype(int)
    noise_alpha = whole_order % 2
    return whole_order - noise_alpha, noise_alpha


def fractional_order(variables: Sequence[str], nu: Array, dim: int) -> tuple[Array, Array]:
    """The orders of the operator and of the noise that give each smoothness with white noise."""
    for name, value in zip(variables, nu, strict=True):
        if not LEAST_NU - _PAST_LIMIT <= value <= MOST_NU + _PAST_LIMIT:
            raise SPDEValueError(
                Phrase(Argument("nu"), Code("=", " "), f"{value:g} of {name!r} is not attainable."),
                f"A system of SPDEs has nu from {LEAST_NU:g} to {MOST_NU:g}.",
                names=[name],
            )
    return nu + dim / 2, np.zeros(len(nu), int)


def pairs_where(condition: Array) -> list[tuple[int, int]]:
    """The pairs of variables i < j at which a (p, p) condition holds."""
    return [(i, j) for i, j in np.argwhere(np.triu(condition, 1)).tolist()]


def overlaps(kappa: Array, alpha: Array, noise_alpha: Array, noise_kappa: Array, dim: int) -> Array:
    """An array whose [j, k, i] is the covariance of noise i smoothed by operator j and by k."""
    p = len(kappa)
    memory.check(memory.NUMBER * p**3, f"A model of {p:,} variables", "Take fewer.")
    # Far enough to each side of the typical κ for the integrands to have vanished.
    tail = np.clip(2 * (alpha + noise_alpha).min() - dim, 2 * LEAST_NU, 1)
    log_offsets = np.arange(-8 - 30 / dim, 40 / tail, _LOG_STEP)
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
    """The tied system in which noise i gives variable j the sd `mixing[j, i]`."""
    # [j, i]: the variance of noise i smoothed by operator j.
    if noise_alpha.any():
        variances = np.einsum("jji->ji", overlaps(kappa, alpha, noise_alpha, noise_kappa, dim))
    else:
        variances = 1 / amplitude(kappa, alpha - dim / 2, dim)[:, None]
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
        fractional=are_fractional(alpha),
    )


def with_smoothness(system: System, nu: Array) -> System:
    """The system at another ν, with white noise. A tied one keeps its ranges and sds."""
    old_nu, kappa = system.alpha.diagonal() - system.dim / 2, system.kappa.diagonal()
    factor = np.sqrt(nu / old_nu)
    gain = amplitude(kappa * factor, nu, system.dim) / amplitude(kappa, old_nu, system.dim)
    return replace(
        system,
        b=system.b / np.sqrt(gain),
        kappa=system.kappa * factor,
        alpha=np.tile(nu + system.dim / 2, (system.size, 1)),
        noise_kappa=kappa * factor,
        fractional=True,
    )


def match(
    variables: Sequence[str],
    sd: Array,
    ranges: Array,
    rho: Array,
    nu: Array,
    dim: int,
    coupling: Array | float = 1.0,
) -> System:
    """The triangular system with exactly these margins and co-located correlations.

    With a `coupling` (see `temporal.py`), `rho` is the system's correlation times that coupling.
    """
    alpha, noise_alpha = split_order(variables, nu, dim)
    kappa = np.sqrt(8 * nu) / ranges
    if not _can_share_noises(rho, kappa, noise_alpha):
        alpha, noise_alpha = fractional_order(variables, nu, dim)

    # Two variables that are driven by one and the same noise are as correlated as they can be.
    overlap = np.einsum("jkj->jk", overlaps(kappa, alpha, noise_alpha, kappa, dim))
    bounds = coupling * overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    _check_correlations(variables, rho, bounds)

    mixing = sd[:, None] * np.linalg.cholesky(rho / bounds)
    coupled = np.tri(len(sd), dtype=bool)
    return tied_system(mixing, kappa, alpha, noise_alpha, kappa, coupled, dim)


def _can_share_noises(rho: Array, kappa: Array, noise_alpha: Array) -> bool:
    """Whether each correlated pair can share a noise: a white one, or of one order and κ."""
    for i, j in pairs_where(rho != 0):
        both_white = noise_alpha[i] == 0 and noise_alpha[j] == 0
        alike = noise_alpha[i] == noise_alpha[j] and abs(kappa[i] / kappa[j] - 1) < _SAME_KAPPA
        if not (both_white or alike):
            return False
    return True


def _check_correlations(variables: Sequence[str], rho: Array, bounds: Array) -> None:
    """`rho / bounds` is the correlation of the variables' noises, and must be positive definite."""
    if too_strong := pairs_where(np.abs(rho) >= bounds * (1 - _DEFINITE)):
        i, j = too_strong[0]
        raise SPDEValueError(
            f"A correlation of {rho[i, j]:g} between {variables[i]!r} and {variables[j]!r} is not "
            "attainable: with these ranges and smoothness it must lie between "
            f"±{bounds[i, j]:.3f}.",
            "Weaken it, or bring the ranges closer.",
            names=[variables[i], variables[j]],
        )
    lowest = np.linalg.eigvalsh(rho / bounds)[0]
    if lowest <= _DEFINITE:
        raise SPDEValueError(
            "These correlations are not attainable together: the matrix that they imply is not "
            "positive definite. They are if all are multiplied by less than "
            f"{1 / (1 - lowest):.3f}."
        )
