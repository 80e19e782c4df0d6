"""The function that a fit maximises: the log-likelihood plus the log priors.

The parameters enter the likelihood through a few small arrays, the engine's coefficients c. The
engine gives ∂ℓ/∂c exactly, and differences give dc/dθ, so the gradient is ∂ℓ/∂c · dc/dθ.
"""

from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.common.threads import Runner
from xspde.engines.data import Data
from xspde.engines.engine import POWER, Coefficients, Engine
from xspde.engines.likelihood import Conditioned, MeanPrior
from xspde.estimation import calculus
from xspde.estimation.space import Space
from xspde.gmrf.projector import OutsideError


@dataclass(frozen=True, eq=False)
class Objective:
    data: Data
    engine: Engine
    space: Space
    mean_prior: MeanPrior | None = None
    run: Runner | None = None

    def __call__(self, position: Array) -> "Evaluation":
        """Raises `LinAlgError` where the objective is not defined."""
        return Evaluation(self, position)

    def coefficients(self, theta: Array) -> Coefficients:
        parameters = self.space.vector.build(theta)
        coefficients = self.engine.coefficients(parameters)
        if parameters.power is not None:
            coefficients[POWER] = np.nan_to_num(parameters.power)
        return coefficients


class Evaluation:
    """The objective at one position. Its derivatives cost more, and wait until they are wanted."""

    def __init__(self, objective: Objective, position: Array) -> None:
        self._objective = objective
        self.position = position
        self._theta = objective.space.expand(position)
        log_prior = objective.space.log_prior(self._theta)
        if not np.isfinite(log_prior):
            raise np.linalg.LinAlgError("A prior rules these parameters out.")
        parameters = objective.space.vector.build(self._theta)
        try:
            state = objective.engine.at(parameters)
        except OutsideError as error:
            raise np.linalg.LinAlgError("These parameters read the field off the mesh.") from error
        data = objective.data.with_power(parameters.power)
        self.conditioned = Conditioned(data, state, objective.mean_prior, objective.run)
        self.value = self.conditioned.log_likelihood + self.conditioned.log_prior + log_prior

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the average information, in the free coordinates."""
        space = self._objective.space
        precise = self._objective.engine.needs_precise_tangents
        tangents = calculus.tangents(self._objective.coefficients, self._theta, precise=precise)
        gradient, information = self.conditioned.derivatives(tangents)
        if space.priors:
            prior_gradient, prior_information = space.prior_derivatives(self._theta)
            gradient = gradient + prior_gradient
            information = information + prior_information
        tangent = space.tangent(self._theta)
        return gradient @ tangent, tangent.T @ information @ tangent
