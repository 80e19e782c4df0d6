"""The Gaussian approximation at the optimum: standard errors, intervals and nearby parameters.

With the information I and a row's gradient g in the free coordinates, its variance is gᵀ I⁻¹ g.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.engines.posterior import Posterior
from xspde.estimation import calculus
from xspde.estimation.optimiser import Optimum
from xspde.estimation.space import Space
from xspde.gmrf.projector import OutsideError
from xspde.model.parameters import Parameters
from xspde.parameters.rows import REAL, Row

Build = Callable[[Array], Parameters]  # from θ

Z95 = float(special.ndtri(0.975))
_OUTWARD = 1.1  # as in INLA's central composite design (Rue, Martino and Chopin 2009)
_LEAST_INFORMATION = 1e-4  # so that an undetermined direction has a large but finite sd
_WIDEST_LOG = 100  # the sd of a log or logit, beyond which an interval's ends would overflow


class Entry(NamedTuple):
    """The numbers in one row of a summary. The interval holds 95%."""

    estimate: float
    sd: float
    lower: float
    upper: float

    @classmethod
    def exact(cls, value: float) -> "Entry":
        return cls(float(value), 0.0, float(value), float(value))


def estimated_table(
    space: Space, build: Build, rows: Mapping[str, Row], theta: Array, information: Array
) -> dict[str, Entry]:
    """Every row at θ, with its uncertainty by the delta method."""
    if not rows:
        return {}
    at_optimum = build(theta)
    values = {name: row.read(at_optimum) for name, row in rows.items()}

    def changes(trial: Array) -> Array:
        parameters = build(trial)
        return np.array(
            [row.difference(row.read(parameters), values[name]) for name, row in rows.items()]
        )

    gradients = calculus.jacobian(changes, theta) @ space.tangent(theta)
    strengths, directions = np.linalg.eigh(information)
    variances = (gradients @ directions) ** 2 @ (1 / np.maximum(strengths, _LEAST_INFORMATION))
    table = {}
    for (name, row), sd in zip(rows.items(), np.sqrt(variances), strict=True):
        if name in space.fixed:
            table[name] = Entry.exact(space.fixed[name])
        else:
            table[name] = _entry(row, values[name], sd)
    return table


def given_table(rows: Mapping[str, Row], parameters: Parameters) -> dict[str, Entry]:
    """The table of parameters that were not estimated."""
    return {name: Entry.exact(row.read(parameters)) for name, row in rows.items()}


def _entry(row: Row, value: float, sd: float) -> Entry:
    if sd <= 1e-7 * abs(value):  # it follows from fixed values
        return Entry.exact(value)
    ends = Z95 * np.array([-1, 1])
    if row.draws is not None:
        # The variance plus that of a draw's error is a multiple of χ², whose log has the variance
        # 2 / draws. With many draws the interval is symmetric in the variance, also close to zero.
        of_variance = 2 * value * sd
        of_log = min(np.sqrt(2 / row.draws), of_variance / value**2)
        changes = ends * of_variance * special.exprel(ends * of_log)
        lower, upper = np.sqrt(np.maximum(value**2 + changes, 0))
        sd = min(sd, upper / Z95)
    else:
        linked = row.link.forward(value)
        linked_sd = sd / row.link.slope(linked)
        if row.link != REAL:
            linked_sd = min(linked_sd, _WIDEST_LOG)
        lower, upper = row.link.backward(linked + ends * linked_sd)
    return Entry(float(value), float(sd), float(lower), float(upper))


@dataclass(frozen=True, eq=False)
class Alternative:
    """Parameters near the estimate. Their weight is exp(`offset` + their gain in likelihood)."""

    parameters: Parameters
    offset: float


def alternatives(space: Space, build: Build, optimum: Optimum) -> list[Alternative]:
    """Two points on each principal axis. With the estimate at weight 1, they integrate over θ."""
    count = len(optimum.position)
    strengths, directions = np.linalg.eigh(optimum.information)
    # Where the data say little, the Gaussian would reach models that no mesh of ours resolves.
    strengths = np.maximum(strengths, 0) + count / 4
    steps = (directions * _OUTWARD * np.sqrt(count / strengths)).T
    central_log_prior = space.log_prior(space.expand(optimum.position))

    points = []
    for step in [*steps, *-steps]:
        position = np.clip(optimum.position + step, *space.bounds)
        squared_distance = strengths @ ((position - optimum.position) @ directions) ** 2
        try:
            theta = space.expand(position)
            offset = squared_distance / 2 - np.log(2 * count * (_OUTWARD**2 - 1))
            offset += space.log_prior(theta) - central_log_prior
            if np.isfinite(offset):
                points.append(Alternative(build(theta), float(offset)))
        except np.linalg.LinAlgError:
            continue  # no model lies there, and the others make do
    return points


def integration_weights(posterior: Posterior, others: Sequence[Alternative]) -> Array:
    """The weights of the estimate and each alternative, corrected by the posterior density."""
    logs = [_log_density(posterior)]
    for other in others:
        logs.append(other.offset + _log_density(posterior.with_parameters(other.parameters)))
    return special.softmax(logs)


def _log_density(posterior: Posterior) -> float:
    try:
        conditioned = posterior.conditioned
    except (np.linalg.LinAlgError, OutsideError):
        return -np.inf
    return conditioned.log_likelihood + conditioned.log_prior
