"""The space that the optimiser searches: the coordinates that fixed values leave free.

A *position* holds the free coordinates, and θ all of them. Each fixed row takes the coordinate
that moves it most, which is then solved for by Newton's method. So any row of the summary can be
fixed in any structure.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.estimation import calculus
from xspde.model.parameters import Parameters
from xspde.parameters.densities import PriorDensity
from xspde.parameters.rows import Row
from xspde.parameters.vector import ParameterVector


class Space:
    def __init__(
        self,
        vector: ParameterVector,
        rows: Mapping[str, Row],
        fixed: Mapping[str, float],
        priors: Mapping[str, PriorDensity],
    ) -> None:
        self.vector = vector
        self.rows = rows
        self.fixed = fixed
        self.priors = priors
        # The latest θ that had the fixed values, from which the next is solved for.
        self._theta = self._feasible_start()
        self._taken = self._coordinates_to_take()
        self.free = np.setdiff1d(np.arange(len(self._theta)), self._taken)
        self.start = self._theta[self.free]
        self.bounds = (
            np.minimum(vector.lower[self.free], self.start),
            np.maximum(vector.upper[self.free], self.start),
        )

    @property
    def curvature(self) -> Array:
        """The free coordinates' `Coordinate.curvature`."""
        return np.array([self.vector.coordinates[index].curvature for index in self.free])

    @property
    def has_walls(self) -> bool:
        """Whether some positions within the bounds may have no likelihood."""
        return bool(
            self.priors or self.fixed or any(group.has_walls for group in self.vector.groups)
        )

    def parameters(self, position: Array) -> Parameters:
        return self.vector.build(self.expand(position))

    def expand(self, position: Array) -> Array:
        """All of θ. Raises `LinAlgError` where the fixed values cannot be met."""
        theta = self._theta.copy()
        theta[self.free] = position
        if not self.fixed:
            return theta

        def misfit(taken: Array) -> Array:
            trial = theta.copy()
            trial[self._taken] = taken
            return self._misfit(trial, self.fixed)

        for _ in range(40):
            taken = theta[self._taken]
            with np.errstate(all="ignore"):
                step = np.linalg.solve(calculus.jacobian(misfit, taken), misfit(taken))
            if not np.isfinite(step).all():
                break
            theta[self._taken] -= _at_most_one(step)
            if np.abs(step).max() < 1e-7:
                self._theta = theta.copy()
                return theta
        raise np.linalg.LinAlgError("The fixed values cannot be met here.")

    def tangent(self, theta: Array) -> Array:
        """dθ / d(position): (coordinates, free coordinates)."""
        tangent = np.eye(len(theta))[:, self.free]
        if self.fixed:
            slopes = self._misfit_slopes(theta, self.fixed)
            tangent[self._taken] = -np.linalg.solve(slopes[:, self._taken], slopes[:, self.free])
        return tangent

    def log_prior(self, theta: Array) -> float:
        if not self.priors:
            return 0.0
        pairs = zip(self.priors.values(), self._on_prior_links(theta), strict=True)
        return sum(prior.log_density(linked) for prior, linked in pairs)

    def prior_derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The gradient of the log prior in θ, and its information."""
        pairs = zip(self.priors.values(), self._on_prior_links(theta), strict=True)
        slope, curvature = np.array([prior.derivatives(linked) for prior, linked in pairs]).T
        jacobian = np.nan_to_num(calculus.jacobian(self._on_prior_links, theta))
        return slope @ jacobian, jacobian.T @ (curvature[:, None] * jacobian)

    def _on_prior_links(self, theta: Array) -> Array:
        values = self._read(self.priors, theta)
        return np.array([prior.link.forward(values[name]) for name, prior in self.priors.items()])

    def _read(self, names: Iterable[str], theta: Array) -> dict[str, float]:
        parameters = self.vector.build(theta)
        return {name: self.rows[name].read(parameters) for name in names}

    def _misfit(self, theta: Array, goals: Mapping[str, float]) -> Array:
        """How far some rows are from their goals, on their links."""
        misfit = []
        for name, value in self._read(goals, theta).items():
            row = self.rows[name]
            misfit.append(row.difference(row.link.forward(value), row.link.forward(goals[name])))
        return np.array(misfit)

    def _misfit_slopes(self, theta: Array, goals: Mapping[str, float]) -> Array:
        return calculus.jacobian(lambda trial: self._misfit(trial, goals), theta)

    def _coordinates_to_take(self) -> Array:
        if not self.fixed:
            return np.zeros(0, int)
        slopes = self._misfit_slopes(self._theta, self.fixed)
        triangle, order = linalg.qr(slopes / _row_lengths(slopes)[:, None], mode="r", pivoting=True)
        if len(self.fixed) > len(order) or np.abs(triangle.diagonal()).min() < 1e-6:
            raise SPDEValueError(
                f"The fixed values {list(self.fixed)} are not independent in this structure: one "
                "follows from the others, or cannot vary.",
                "Fix fewer.",
                names=self.fixed,
            )
        return order[: len(self.fixed)]

    def _feasible_start(self) -> Array:
        """The nearest start that has the fixed values, and lies where every prior has weight."""
        theta = self.vector.start
        goals = dict(self.fixed)
        # Moving one row into its prior's support can move another out of its own.
        for _ in range(len(self.priors) + 1):
            if goals:
                theta = self._meet(goals, theta)
            for name, value in self._read(self.priors, theta).items():
                if not self.priors[name].allows(value):
                    goals[name] = self.priors[name].median
        return theta

    def _meet(self, goals: Mapping[str, float], theta: Array) -> Array:
        """The θ nearest to this one at which some rows have their goals."""
        coordinates = self.vector.coordinates
        theta = theta + np.array([coordinate.nudge for coordinate in coordinates])
        leeway = np.array([coordinate.leeway for coordinate in coordinates])
        for _ in range(80):
            slopes = self._misfit_slopes(theta, goals)
            lengths = _row_lengths(slopes)
            misfit = self._misfit(theta, goals) / lengths
            if np.abs(misfit).max() < 1e-8:
                return theta
            step = np.linalg.lstsq(slopes / lengths[:, None], misfit, rcond=1e-7)[0]
            theta = theta - _at_most_one(step)
            theta = np.clip(theta, self.vector.lower - leeway, self.vector.upper + leeway)
        raise SPDEValueError(
            f"No model of this structure has {dict(goals)}.",
            "Fix fewer values, or others: very different ranges, for one, limit the correlation.",
            names=goals,
        )


def _row_lengths(matrix: Array) -> Array:
    return np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)


def _at_most_one(step: Array) -> Array:
    """A step shortened so that no coordinate moves by more than one."""
    return step / max(1, np.abs(step).max())
