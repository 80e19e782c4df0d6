"""Between systems of SPDEs and the multivariate Matérn model, in both directions.

A match keeps each variable's sd and range. It keeps the (p, p) co-located correlations R too, or
weakens them to f R + (1 − f) I, with the largest f for which the new model is valid. Its error is

    max |ρ_ij(h) − ρ'_ij(h)|,

over all pairs of variables and n distances, where the correlation functions ρ and ρ' are (n, p, p).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypedDict, TypeVar

import numpy as np
from scipy import optimize

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.model import matern
from xspde.model.gneiting import MaternProcess
from xspde.model.process import Process, SystemSum
from xspde.model.system import FAR_SQUARES

ModelT = TypeVar("ModelT")

_EXACT = 1e-6  # the accuracy of a system's covariance, below which no error can be told
_WEAKENING_FACTORS = np.linspace(1, 0, 101)
_CROSS_RANGE_BOUNDS = (-3, 3)  # on the log of a cross range over its starting value


@dataclass(frozen=True)
class Match(Generic[ModelT]):
    """The nearest model of the other kind. `error` is the largest difference in correlation."""

    model: ModelT
    exact: bool
    error: float


class MaternValues(TypedDict):
    """The keywords from which either kind of model is built."""

    sd: Array  # (p,)
    range: Array  # (p,), or (p, p) with the cross terms
    nu: Array  # like `range`
    correlation: Array  # (p, p)


def nearest_matern(variables: Sequence[str], source: SystemSum) -> MaternValues:
    """Keep each sd, range, smoothness and correlation, and fit the range of each cross term."""
    if not source.isotropic:
        raise SPDEValueError("The Matérn model is isotropic and symmetric, and this one is not.")
    distances = _distances(source)
    correlations = _correlation_function(source, distances)
    tail = np.abs(source.spectrum(FAR_SQUARES / source.ranges.min() ** 2))

    nu = (source.smoothness + source.smoothness[:, None]) / 2
    ranges = np.sqrt(np.outer(source.ranges, source.ranges))
    for i, j in matern.pairs_where(tail[1] > 0):
        # The cross spectrum falls as λ^−(ν + d/2). A ν below the pair's mean would be invalid.
        order = np.log10(tail[0, i, j] / tail[1, i, j])
        order = nu[i, j] + source.dim / 2 if source.fractional else np.rint(order)
        nu[i, j] = nu[j, i] = max(order - source.dim / 2, nu[i, j])
        cross_range = _fit_cross_range(distances, correlations[:, i, j], nu[i, j], ranges[i, j])
        ranges[i, j] = ranges[j, i] = cross_range

    def check(rho: Array) -> None:
        MaternProcess.from_ranges(source.sd, ranges, nu, rho, source.dim).check(variables)

    correlation = _strongest_valid(source.correlation, check)
    return MaternValues(sd=source.sd, range=ranges, nu=nu, correlation=correlation)


def nearest_system(variables: Sequence[str], source: MaternProcess) -> MaternValues:
    """Keep each sd, range and correlation, with the nearest smoothness that a system can have."""
    nu = np.clip(source.smoothness, matern.LEAST_NU, matern.MOST_NU)

    def check(rho: Array) -> None:
        matern.match(variables, source.sd, source.ranges, rho, nu, source.dim).check(variables)

    correlation = _strongest_valid(source.correlation, check)
    return MaternValues(sd=source.sd, range=source.ranges, nu=nu, correlation=correlation)


def assess(model: ModelT, process: Process, source: Process) -> Match[ModelT]:
    """Measure how far `model`, whose process is `process`, is from the `source` that it matches."""
    distances = _distances(source)
    matched = _correlation_function(process, distances)
    wanted = _correlation_function(source, distances)
    error = float(np.abs(matched - wanted).max())
    return Match(model, error < _EXACT, error)


def _distances(process: Process) -> Array:
    """Distances from zero, through well within the shortest range, to far beyond the longest."""
    ranges = process.ranges
    return np.concatenate([[0], np.geomspace(ranges.min() / 30, 3 * ranges.max(), 60)])


def _correlation_function(process: Process, distances: Array) -> Array:
    return process.covariance(distances) / np.outer(process.sd, process.sd)


def _fit_cross_range(distances: Array, correlations: Array, nu: float, start: float) -> float:
    """The range of the Matérn curve that starts at `correlations[0]` and best follows the rest."""

    def residuals(log_factor: Array) -> Array:
        curve = matern.correlation_at(distances, start * np.exp(log_factor[0]), nu)
        return correlations[0] * curve - correlations

    # Weak correlations have tiny gradients, which the default `gtol` would take for convergence.
    solution = optimize.least_squares(residuals, [0.0], bounds=_CROSS_RANGE_BOUNDS, gtol=1e-14)
    return start * float(np.exp(solution.x[0]))


def _strongest_valid(correlation: Array, check: Callable[[Array], None]) -> Array:
    """Weaken the correlations until `check` raises no ValueError. At zero every model is valid."""
    for factor in _WEAKENING_FACTORS:
        weakened = factor * correlation + (1 - factor) * np.eye(len(correlation))
        with suppress(ValueError):
            check(weakened)
            break
    return weakened
