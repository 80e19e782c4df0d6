"""Between systems of SPDEs and the multivariate Matérn model, in both directions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from xspde.common import Array
from xspde.model import matern
from xspde.model.base import BaseModel
from xspde.model.gneiting import MultivariateMatern
from xspde.model.model import Model

_EXACT = 1e-6


@dataclass(frozen=True)
class Match:
    """`error` is the largest difference between the two models' correlation functions."""

    model: Any
    exact: bool
    error: float


def to_matern(model: Model) -> Match:
    """Keep each sd, range, smoothness and correlation, and fit the range of each cross term."""
    process = model._process
    if not process.isotropic:
        raise ValueError("The Matérn model is isotropic and symmetric, and this one is not.")
    h, own = _distances(model), process.smoothness
    target = model.correlation(h).values
    far = np.abs(process.spectrum(np.array([1e9, 1e10]) / process.ranges.min() ** 2))
    nu, reach = (own + own[:, None]) / 2, np.sqrt(np.outer(process.ranges, process.ranges))
    for i, j in np.argwhere(np.triu(far[1] > 0, 1)):
        decay = np.rint(np.log10(far[0, i, j] / far[1, i, j])) - model.dim / 2
        nu[i, j] = nu[j, i] = max(decay, nu[i, j])
        reach[i, j] = reach[j, i] = _cross_range(h, target[:, i, j], nu[i, j], reach[i, j])
    margins = {"sd": process.sd, "range": reach, "nu": nu, "dim": model.dim}
    return _match(
        model, lambda rho: MultivariateMatern(model.variables, correlation=rho, **margins)
    )


def _cross_range(h: Array, target: Array, nu: float, start: float) -> float:
    def misfit(log: Array) -> Array:
        return (
            target[0] * matern.correlation(np.sqrt(8 * nu) * h / (start * np.exp(log)), nu) - target
        )

    return start * float(
        np.exp(optimize.least_squares(misfit, [0.0], bounds=(-3, 3), gtol=1e-14).x[0])
    )


def to_spde(model: MultivariateMatern) -> Match:
    """Keep each sd, range and correlation, with the nearest smoothness that a system can have."""
    process, dim = model._process, model.dim
    orders = np.arange(1, matern.MAX_ORDER + 1)
    # Odd orders need equal ranges, and the even ones never fail.
    for allowed in (orders[orders > dim / 2], np.array([2, 4])):
        options = allowed - dim / 2
        nu = options[np.abs(np.log(options / process.smoothness[:, None])).argmin(axis=1)]
        margins = {"sd": process.sd, "range": process.ranges, "nu": nu, "dim": dim}
        try:
            Model.from_matern(model.variables, correlation=_weakened(model, 1e-6), **margins)
        except ValueError:
            continue
        break
    return _match(model, lambda rho: Model.from_matern(model.variables, correlation=rho, **margins))


def _weakened(model: BaseModel, factor: float) -> Array:
    rho = model._process.correlation
    return factor * rho + (1 - factor) * np.eye(len(rho))


def _match(source: BaseModel, make: Callable[[Array], BaseModel]) -> Match:
    """Weaken the correlations as far as validity demands. At zero every model is valid."""
    for factor in np.linspace(1, 0, 101):
        try:
            found = make(_weakened(source, factor))
        except ValueError:
            continue
        break
    h = _distances(source)
    error = float(np.abs(found.correlation(h) - source.correlation(h)).max())
    return Match(found, error < _EXACT, error)


def _distances(model: BaseModel) -> Array:
    ranges = model._process.ranges
    return np.concatenate([[0], np.geomspace(ranges.min() / 30, 3 * ranges.max(), 60)])
