"""The function that a fit maximises: the likelihood, with priors added and fixed values held."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.common.threads import Runner
from xspde.engines.data import Data
from xspde.engines.engine import Engine
from xspde.engines.likelihood import Conditioned, MeanPrior
from xspde.estimation import calculus
from xspde.gmrf.latent import OutsideError
from xspde.model.parameters import Parameters as Values
from xspde.parameters.densities import Belief
from xspde.parameters.rows import Quantity
from xspde.parameters.systems import Parameters


class Space:
    """The coordinates that stay free when some quantities are fixed.

    Each fixed quantity takes the coordinate that moves it most, which is then solved for. So any
    row of the summary can be fixed in any structure.
    """

    def __init__(
        self,
        parameters: Parameters,
        named: Mapping[str, Quantity],
        fixed: Mapping[str, float],
        priors: Mapping[str, Any],
    ) -> None:
        self.parameters, self.named, self.fixed = parameters, named, fixed
        self.beliefs = {name: Belief(name, d, named[name].link) for name, d in priors.items()}
        self._theta = self._feasible_start()
        self._taken = np.zeros(0, int)
        if fixed:
            slopes = self._unit_rows(calculus.jacobian(self._misfit, self._theta))
            triangle, order = linalg.qr(slopes, mode="r", pivoting=True)
            if len(fixed) > len(order) or np.abs(triangle.diagonal()).min() < 1e-6:
                raise ValueError(
                    f"The fixed values {list(fixed)} are not independent in this structure: one "
                    "follows from the others, or cannot vary. Fix fewer."
                )
            self._taken = order[: len(fixed)]
        self.free = np.setdiff1d(np.arange(len(self._theta)), self._taken)
        self.start = self._theta[self.free]
        self.bounds = (
            np.minimum(parameters.lower[self.free], self.start),
            np.maximum(parameters.upper[self.free], self.start),
        )

    def _read(self, names: Any, theta: Array) -> list[float]:
        built = self.parameters.build(theta)
        return [self.named[name].read(*built) for name in names]

    def _misfit(self, theta: Array, goals: Mapping[str, float] | None = None) -> Array:
        goals = self.fixed if goals is None else goals
        misfit = []
        for (name, goal), value in zip(goals.items(), self._read(goals, theta), strict=True):
            forward = self.named[name].link.forward
            misfit.append(difference(name, forward(value), forward(goal)))
        return np.array(misfit)

    @staticmethod
    def _unit_rows(matrix: Array) -> Array:
        return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)

    def _feasible_start(self) -> Array:
        """The nearest start that has the fixed values, and lies where every prior has weight."""
        theta, goals = self.parameters.start, dict(self.fixed)
        for _ in range(len(self.beliefs) + 1):
            if goals:
                theta = self._meet(goals, theta)
            values = zip(self.beliefs.items(), self._read(self.beliefs, theta), strict=True)
            goals |= {name: b.median for (name, b), value in values if not b.allows(value)}
        return theta

    def _meet(self, goals: Mapping[str, float], theta: Array) -> Array:
        # The direction of an anisotropy is undefined where there is none.
        theta = theta + 0.05 * np.array([n.startswith("ratio") for n in self.parameters.names])
        wide = np.array([n.startswith(("range", "sd")) for n in self.parameters.names]) * 10.0
        for _ in range(80):
            slopes = calculus.jacobian(lambda t: self._misfit(t, goals), theta)
            scale = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
            misfit = self._misfit(theta, goals) / scale
            if np.abs(misfit).max() < 1e-8:
                return theta
            step = np.linalg.lstsq(slopes / scale[:, None], misfit, rcond=1e-7)[0]
            theta = theta - step / max(1, np.abs(step).max())
            theta = np.clip(theta, self.parameters.lower - wide, self.parameters.upper + wide)
        raise ValueError(
            f"No model of this structure has {dict(goals)}. Fix fewer values, or others: very "
            "different ranges, for one, limit the correlation."
        )

    def expand(self, free: Array) -> Array:
        """All of θ."""
        theta = self._theta.copy()
        theta[self.free] = free
        if not self.fixed:
            return theta

        def misfit(taken: Array) -> Array:
            theta[self._taken] = taken
            return self._misfit(theta)

        taken = theta[self._taken]
        for _ in range(40):
            with np.errstate(all="ignore"):
                step = np.linalg.solve(calculus.jacobian(misfit, taken), misfit(taken))
            if not np.isfinite(step).all():
                break
            taken = taken - step / max(1, np.abs(step).max())
            if np.abs(step).max() < 1e-7:
                theta[self._taken] = taken
                self._theta = theta.copy()
                return theta
        raise np.linalg.LinAlgError("The fixed values cannot be met here.")

    def tangent(self, theta: Array) -> Array:
        """dθ / d(free coordinates)."""
        result = np.eye(len(theta))[:, self.free]
        if self.fixed:
            slopes = calculus.jacobian(self._misfit, theta)
            result[self._taken] = -np.linalg.solve(slopes[:, self._taken], slopes[:, self.free])
        return result

    def _on_links(self, theta: Array) -> Array:
        values = zip(self.beliefs.values(), self._read(self.beliefs, theta), strict=True)
        return np.array([belief.link.forward(value) for belief, value in values])

    def log_prior(self, theta: Array) -> float:
        values = zip(self.beliefs.values(), self._on_links(theta), strict=True)
        return sum(belief.log_density(value) for belief, value in values)

    def prior_derivatives(self, theta: Array) -> tuple[Array, Array]:
        values = zip(self.beliefs.values(), self._on_links(theta), strict=True)
        first, second = np.array([belief.derivatives(value) for belief, value in values]).T
        slopes = np.nan_to_num(calculus.jacobian(self._on_links, theta))
        return first @ slopes, slopes.T @ (second[:, None] * slopes)


def difference(name: str, value: Any, reference: Any) -> Any:
    """value − reference, where a direction repeats every 180°."""
    gap = value - reference
    return (gap + 90) % 180 - 90 if name.startswith("angle") else gap


@dataclass(frozen=True, eq=False)
class Objective:
    data: Data
    engine: Engine
    space: Space
    mean_prior: MeanPrior | None = None
    run: Runner | None = None

    def __call__(self, position: Array) -> "Evaluation":
        return Evaluation(self, position)


class Evaluation:
    """The objective at one position. Its derivatives cost more, and wait until they are wanted."""

    def __init__(self, objective: Objective, position: Array) -> None:
        self._objective, self.position, space = objective, position, objective.space
        self.theta = space.expand(position)
        log_prior = space.log_prior(self.theta) if space.beliefs else 0.0
        if not np.isfinite(log_prior):
            raise np.linalg.LinAlgError("A prior rules these parameters out.")
        try:
            state = objective.engine.at(Values(*space.parameters.build(self.theta)))
        except OutsideError as error:
            raise np.linalg.LinAlgError("A shift moves sites off the mesh.") from error
        self.conditioned = Conditioned(objective.data, state, objective.mean_prior, objective.run)
        self.value = self.conditioned.log_likelihood + self.conditioned.log_prior + log_prior

    def derivatives(self) -> tuple[Array, Array]:
        engine, space = self._objective.engine, self._objective.space
        tangents = calculus.tangents(
            lambda theta: engine.coefficients(Values(*space.parameters.build(theta))), self.theta
        )
        gradient, information = self.conditioned.derivatives(tangents)
        if space.beliefs:
            first, second = space.prior_derivatives(self.theta)
            gradient, information = gradient + first, information + second
        tangent = space.tangent(self.theta)
        return gradient @ tangent, tangent.T @ information @ tangent
