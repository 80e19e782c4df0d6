"""The Gaussian approximation at the optimum: standard errors, intervals and nearby parameters."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.engines.posterior import Posterior
from xspde.estimation import calculus
from xspde.estimation.objective import Space, difference
from xspde.estimation.optimiser import Optimum
from xspde.gmrf.latent import OutsideError
from xspde.model.process import Process
from xspde.parameters.rows import Quantity

Z95 = float(special.ndtri(0.975))
_OUTWARD = 1.1  # as in INLA's central composite design (Rue, Martino and Chopin 2009)


def table(space: Space, theta: Array, information: Array) -> dict[str, list[float]]:
    """Estimate, sd and 95% interval of every named quantity, by the delta method."""

    def read(theta: Array) -> Array:
        built = space.parameters.build(theta)
        return np.array([quantity.read(*built) for quantity in space.named.values()])

    values = read(theta)

    def change(theta: Array) -> Array:
        return np.array(list(map(difference, space.named, read(theta), values)))

    slopes = calculus.jacobian(change, theta) @ space.tangent(theta)
    strengths, directions = np.linalg.eigh(information)
    sds = np.sqrt((slopes @ directions) ** 2 @ (1 / np.maximum(strengths, 1e-4)))
    rows = {}
    for (name, quantity), value, sd in zip(space.named.items(), values, sds, strict=True):
        value = space.fixed.get(name, value)
        rows[name] = _row(name, quantity, value, 0.0 if name in space.fixed else sd)
    return rows


def given_table(
    named: Mapping[str, Quantity], process: Process, nugget: Array
) -> dict[str, list[float]]:
    """The table of a model that was not estimated."""
    return {name: _row(name, q, q.read(process, nugget), 0.0) for name, q in named.items()}


def _row(name: str, quantity: Quantity, value: float, sd: float) -> list[float]:
    if sd <= 1e-7 * abs(value):
        return [float(value), 0.0, float(value), float(value)]
    reach = Z95 * np.array([-1, 1])
    if name.startswith("nugget["):
        # The likelihood is near quadratic in the variance, also when that is close to zero.
        lower, upper = np.sqrt(np.maximum(value**2 + reach * 2 * value * sd, 0))
        sd = min(sd, upper / Z95)
    else:
        free = quantity.link.forward(value)
        spread = min(sd / quantity.link.slope(free), 100)
        lower, upper = quantity.link.backward(free + reach * spread)
    return [float(value), float(sd), float(lower), float(upper)]


@dataclass(frozen=True, eq=False)
class Alternative:
    """Parameters near the estimate. Their weight is exp(`offset` + their gain in likelihood)."""

    process: Process
    nugget: Array
    offset: float


def alternatives(space: Space, optimum: Optimum) -> list[Alternative]:
    """Two points on each principal axis. With the estimate at weight 1, they integrate over θ."""
    count = len(optimum.position)
    strengths, directions = np.linalg.eigh(optimum.information)
    # Where the data say little, the Gaussian would reach models that no mesh of ours resolves.
    strengths = np.maximum(strengths, 0) + count / 4
    steps = (directions * _OUTWARD * np.sqrt(count / strengths)).T
    centre = space.log_prior(space.expand(optimum.position))
    found = []
    for step in [*steps, *-steps]:
        position = np.clip(optimum.position + step, *space.bounds)
        distance = strengths @ ((position - optimum.position) @ directions) ** 2
        with suppress(np.linalg.LinAlgError):
            theta = space.expand(position)
            offset = distance / 2 - np.log(2 * count * (_OUTWARD**2 - 1))
            offset += space.log_prior(theta) - centre
            if np.isfinite(offset):
                found.append(Alternative(*space.parameters.build(theta), float(offset)))
    return found


def integration_weights(posteriors: Sequence[Posterior], others: Sequence[Alternative]) -> Array:
    """For the estimate and then each alternative, corrected by the posterior density there."""
    logs = np.array([0.0, *(other.offset for other in others)])
    for k, posterior in enumerate(posteriors):
        try:
            # A copy, so that its factor is freed before the next is made.
            conditioned = (replace(posterior) if k else posterior).conditioned
            logs[k] += conditioned.log_likelihood + conditioned.log_prior
        except (np.linalg.LinAlgError, OutsideError):
            logs[k] = -np.inf
    return special.softmax(logs)
