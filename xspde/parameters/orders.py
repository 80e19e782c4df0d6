"""The orders α of a system's operators and noises, from the options that set its smoothness.

A variable's smoothness is ν = α_jj + α_j − d/2, for the operator's order α_jj and the noise's α_j.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.common.types import Nu, PerPair, PerVariable, Structure
from xspde.model import arguments, matern
from xspde.model.process import Process, SystemSum
from xspde.parameters.options import FitOptions


@dataclass(frozen=True, eq=False)
class Orders:
    """What is settled about a system before it is estimated."""

    alpha: Array  # (p, p)
    noise_alpha: Array  # (p,)
    noise_kappa: Array  # (p,): NaN where it is tied to its equation's κ
    free_noise_kappa: bool
    dim: int
    fractional: bool
    free_nu: Array  # (p,): whether each is estimated, from a start at these orders

    @property
    def nu(self) -> Array:
        return self.alpha.diagonal() + self.noise_alpha - self.dim / 2


def orders_for(
    options: FitOptions,
    names: tuple[str, ...],
    dim: int,
    start: Process | None,
    *,
    white: bool = False,
) -> Orders:
    """The orders. With `white`, a smoothness that would need coloured noise becomes fractional."""
    if isinstance(options.noise_kappa, str):
        arguments.choice("noise_kappa", options.noise_kappa, ("estimate",))
    if is_fractional(options, names, dim, start):
        orders = _fractional_orders(options, names, dim, start)
    else:
        orders = _whole_orders(options, names, dim, start)
        if white and orders.noise_alpha.any():
            orders = _fractional_orders(options, names, dim, start)
    if options.noise_kappa is not None and not orders.noise_alpha.any():
        raise SPDEValueError("noise_kappa means nothing for white noise.", "Set noise_alpha too.")
    return orders


def given_smoothness(nu: Nu, names: tuple[str, ...]) -> Array:
    """The ν of each variable, and NaN for those that are to be estimated."""
    if isinstance(nu, str):
        arguments.choice("nu", nu, ("estimate",))
        return np.full(len(names), np.nan)
    entries: object = nu
    if isinstance(nu, Mapping) and set(nu) == set(names):
        entries = [nu[name] for name in names]
    if not isinstance(entries, list | tuple):
        return arguments.positive("nu", entries, names)
    free = [isinstance(entry, str) and entry == "estimate" for entry in entries]
    numbers = [1 if is_free else entry for entry, is_free in zip(entries, free, strict=True)]
    given = arguments.positive("nu", numbers, names)
    return np.where(free, np.nan, given)


def is_fractional(
    options: FitOptions, names: tuple[str, ...], dim: int, start: Process | None
) -> bool:
    """Whether `nu`, or else the start, calls for a fractional system."""
    if not options.has_spde:
        return False
    if options.nu is not None:
        return not matern.has_whole_orders(given_smoothness(options.nu, names), dim)
    has_orders = options.alpha is not None or options.noise_alpha is not None
    return isinstance(start, SystemSum) and start.fractional and not has_orders


def _fractional_orders(
    options: FitOptions, names: tuple[str, ...], dim: int, start: Process | None
) -> Orders:
    p = len(names)
    guess = np.full(p, 2 - dim / 2) if start is None else start.smoothness
    nu = guess if options.nu is None else given_smoothness(options.nu, names)
    free = np.isnan(nu)
    nu = np.where(free, np.clip(guess, matern.LEAST_NU, matern.MOST_NU), nu)
    alpha, noise_alpha = matern.fractional_order(names, nu, dim)
    return Orders(np.tile(alpha, (p, 1)), noise_alpha, np.full(p, np.nan), False, dim, True, free)


def _whole_orders(
    options: FitOptions, names: tuple[str, ...], dim: int, start: Process | None
) -> Orders:
    asked_alpha, asked_noise_alpha = _asked(options, names, dim, start)
    noise_alpha = arguments.numbers("noise_alpha", asked_noise_alpha, names)
    noise_alpha = arguments.orders("noise_alpha", noise_alpha, (0, 1, 2, 3, 4))
    by_entry = not isinstance(asked_alpha, Mapping) and np.ndim(asked_alpha) == 2
    alpha = arguments.numbers("alpha", asked_alpha, names, 2 if by_entry else 1)
    alpha = _whole_matrix(
        arguments.orders("alpha", alpha, (0, 2, 4)), noise_alpha, options.structure
    )

    total = alpha.diagonal() + noise_alpha
    if (total <= dim / 2).any() or total.max() > matern.MAX_ORDER:
        raise SPDEValueError(
            f"alpha + noise_alpha is {total.tolist()} for {list(names)}. Each must be above "
            f"{dim / 2:g}, for a finite variance, and at most {matern.MAX_ORDER}."
        )

    noise_kappa = np.full(len(names), np.nan)
    free_noise_kappa = isinstance(options.noise_kappa, str)
    if options.noise_kappa is not None and not free_noise_kappa:
        noise_kappa = arguments.positive("noise_kappa", options.noise_kappa, names)
    none_free = np.zeros(len(names), bool)
    return Orders(alpha, noise_alpha, noise_kappa, free_noise_kappa, dim, False, none_free)


def _asked(
    options: FitOptions, names: tuple[str, ...], dim: int, start: Process | None
) -> tuple[PerVariable | PerPair, PerVariable]:
    """alpha and noise_alpha: from nu, as given, from the start, or else the defaults."""
    if options.nu is not None and options.has_spde:
        return matern.split_order(names, given_smoothness(options.nu, names), dim)
    if options.alpha is None and options.noise_alpha is None and isinstance(start, SystemSum):
        system = start.systems[0]
        if system.fractional:  # and the structure has no SPDE, so these orders are not used
            return 2, 0
        alpha = system.alpha.diagonal()
        if options.structure == "triangular":
            alpha = np.where(system.coupled, system.alpha, alpha)
        return alpha, system.noise_alpha
    return (
        2 if options.alpha is None else options.alpha,
        0 if options.noise_alpha is None else options.noise_alpha,
    )


def _whole_matrix(alpha: Array, noise_alpha: Array, structure: Structure) -> Array:
    """The p × p orders of a structure, from those given for each variable or each entry."""
    p = len(noise_alpha)
    by_entry = alpha.ndim == 2
    by_column = np.tile(alpha.diagonal() if by_entry else alpha, (p, 1))
    below = np.tri(p, k=-1, dtype=bool)
    if structure == "matern" and by_entry and (alpha != by_column)[below].any():
        raise SPDEValueError(
            Phrase(Argument("structure", "matern"), " gives each column of alpha one order."),
            Phrase("Give one for each variable, or use ", Argument("structure", "triangular"), "."),
        )
    if structure in ("matern", "independent"):
        return by_column

    lowered = np.maximum(by_column - 2, 0)
    if not by_entry:
        # A rough noise must not reach a variable that is to be smoother.
        rougher = noise_alpha[None, :] < noise_alpha[:, None]
        alpha = np.where(rougher, lowered, by_column)
    return np.where(below.T, lowered, alpha)
