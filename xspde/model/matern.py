"""The Matérn family, and the systems whose margins belong to it."""

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.model.hankel import SHELL
from xspde.model.system import System

MAX_ORDER = 5


def correlation(scaled: Array, nu: Array | float) -> Array:
    """2^(1−ν) (κh)^ν K_ν(κh) / Γ(ν) at `scaled` = κh."""
    safe = np.maximum(scaled, 1e-12)
    logs = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(safe) - safe
    return np.where(scaled > 1e-12, np.exp(logs) * special.kve(nu, np.minimum(safe, 1e6)), 1.0)


def amplitude(kappa: Array, nu: Array, dim: int) -> Array:
    """The A in S(λ) = A / (κ² + λ)^(ν + d/2) that gives unit variance."""
    gammas = np.exp(special.gammaln(nu + dim / 2) - special.gammaln(nu))
    return (4 * np.pi) ** (dim / 2) * gammas * kappa ** (2 * nu)


def split_order(nu: Array, dim: int) -> tuple[Array, Array]:
    """The orders of the operator and of the noise that give each smoothness."""
    order = nu + dim / 2
    if not np.all((order == np.rint(order)) & (nu > 0) & (order <= MAX_ORDER)):
        attainable = [f"{a - dim / 2:g}" for a in range(1, MAX_ORDER + 1) if a > dim / 2]
        raise ValueError(
            f"nu={np.unique(nu).tolist()} is not attainable: in {dim} dimension(s) a system of "
            f"SPDEs has nu in {', '.join(attainable)}."
        )
    whole = order.astype(int)
    return whole - whole % 2, whole % 2


def overlaps(kappa: Array, alpha: Array, noise_alpha: Array, noise_kappa: Array, dim: int) -> Array:
    """[j, k, i]: the covariance of noise i smoothed by operator j, with it smoothed by k."""
    step = 0.25
    k = np.exp(np.log(kappa).mean() + np.arange(-8 - 30 / dim, 40, step))
    square = (k * k)[:, None]
    smooth = (kappa**2 + square) ** (-alpha / 2)
    noise = (SHELL[dim] * step * k**dim)[:, None] * (noise_kappa**2 + square) ** -noise_alpha
    return np.einsum("nj,nk,ni->jki", smooth, smooth, noise)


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
    spread = np.sqrt(np.einsum("jji->ji", overlaps(kappa, alpha, noise_alpha, noise_kappa, dim)))
    b = np.linalg.inv(mixing / spread) * coupled
    rows = (len(kappa), 1)
    return System(
        b, np.tile(kappa, rows), np.tile(alpha, rows), noise_alpha, noise_kappa, coupled, dim
    )


def match(
    variables: tuple[str, ...], sd: Array, reach: Array, rho: Array, nu: Array, dim: int
) -> System:
    """The system with exactly these margins and co-located correlations."""
    alpha, noise_alpha = split_order(nu, dim)
    kappa = np.sqrt(8 * nu) / reach
    for i, j in np.argwhere(np.triu(rho, 1)):
        alike = noise_alpha[i] == noise_alpha[j] and abs(kappa[i] / kappa[j] - 1) < 1e-9
        if (noise_alpha[i] or noise_alpha[j]) and not alike:
            even = [f"{a - dim / 2:g}" for a in (2, 4)]
            raise ValueError(
                f"No system has exactly Matérn margins for the correlated {variables[i]!r} and "
                f"{variables[j]!r} with nu={nu[i]:g} and {nu[j]:g} and these ranges. Attainable: "
                f"any ranges with nu in {' or '.join(even)}; any other nu if both share it and "
                "their range; or correlation 0."
            )
    overlap = np.einsum("jkj->jk", overlaps(kappa, alpha, noise_alpha, kappa, dim))
    most = overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    for i, j in np.argwhere(np.triu(np.abs(rho) >= most * (1 - 1e-12), 1)):
        raise ValueError(
            f"A correlation of {rho[i, j]:g} between {variables[i]!r} and {variables[j]!r} is not "
            f"attainable: with these ranges and smoothness it must lie between ±{most[i, j]:.3f}. "
            "Weaken it, or bring the ranges closer."
        )
    lowest = np.linalg.eigvalsh(rho / most)[0]
    if lowest <= 1e-12:
        raise ValueError(
            "These correlations are not attainable together: the matrix that they imply is not "
            "positive definite. They are if all are multiplied by less than "
            f"{1 / (1 - lowest):.3f}."
        )
    mixing = sd[:, None] * np.linalg.cholesky(rho / most)
    coupled = np.tri(len(sd), dtype=bool)
    return tied_system(mixing, kappa, alpha, noise_alpha, kappa, coupled, dim)
