"""The function that a fit maximises: the log-likelihood plus the log priors.

The parameters enter the likelihood through a few small arrays, the engine's coefficients c. The
engine gives ∂ℓ/∂c exactly, and differences give dc/dθ, so the gradient is ∂ℓ/∂c · dc/dθ.

With `surfaces`, a position ends with all their coefficients, whose prior is left to the caller.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.common.errors import PoorLaplaceError
from xspde.common.threads import Runner
from xspde.engines.approximation import iteration
from xspde.engines.chain import Chain
from xspde.engines.coefficients import CONSTANTS, POWER, Coefficients, basis_key
from xspde.engines.data import Data
from xspde.engines.engine import Engine
from xspde.engines.likelihood import LikelihoodDerivatives
from xspde.engines.mean import MeanPrior
from xspde.estimation import calculus
from xspde.estimation.space import Space
from xspde.estimation.surfaces.information import surface_information
from xspde.estimation.surfaces.layout import SurfaceLayout
from xspde.gmrf.projector import OutsideError
from xspde.model.families.base import constants_of
from xspde.model.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Objective:
    data: Data
    engine: Engine
    space: Space
    mean_prior: MeanPrior | None = None
    run: Runner | None = None
    surfaces: SurfaceLayout | None = None
    tolerance: float = iteration.TOLERANCE  # in log-likelihood, of any pseudo-observations

    def __call__(self, position: Array) -> "Evaluation":
        """Raises `LinAlgError` where the objective is not defined."""
        return Evaluation(self, position)


class Evaluation:
    """The objective at one position. Its derivatives cost more, and wait until they are wanted."""

    def __init__(self, objective: Objective, position: Array) -> None:
        self._objective = objective
        self.position = position
        self._derivatives: LikelihoodDerivatives | None = None
        usual, coefficients = np.split(position, [len(objective.space.free)])
        self._theta = objective.space.expand(usual)
        layout = objective.surfaces
        self._centred = np.empty((0, 0))
        if layout is not None:
            self._centred = layout.centred(coefficients.reshape(layout.shape))
        # What differences are taken in: θ, and the level of each surface.
        self._directions = np.append(self._theta, np.zeros(len(self._centred)))

        log_prior = objective.space.log_prior(self._theta)
        if not np.isfinite(log_prior):
            raise np.linalg.LinAlgError("A prior rules these parameters out.")
        parameters = self._parameters(self._directions)
        try:
            self.conditioned = iteration.condition(
                objective.data.with_power(parameters.power),
                objective.engine,
                parameters,
                objective.mean_prior,
                objective.run,
                objective.tolerance,
            )
        except OutsideError as error:
            raise np.linalg.LinAlgError("These parameters read the field off the mesh.") from error
        self.value = self.conditioned.log_likelihood + self.conditioned.log_prior + log_prior

    @property
    def restart(self) -> Data:
        """The data for the next evaluation, which starts from these pseudo-observations."""
        data = self._objective.data
        return data if data.responses is None else self.conditioned.data

    def is_final_at(self, position: Array) -> bool:
        """Whether a result may keep its factor. Pseudo-observations are only as exact as needed."""
        return self._objective.data.responses is None and np.array_equal(self.position, position)

    def check_approximation(self) -> None:
        terms = self.conditioned.of_pseudo_observations
        if terms is not None and terms.is_poor:
            raise PoorLaplaceError

    def _parameters(self, directions: Array) -> Parameters:
        theta, levels = np.split(directions, [len(self._theta)])
        parameters, layout = self._objective.space.vector.build(theta), self._objective.surfaces
        if layout is None:
            return parameters
        return parameters.with_surfaces(layout.surfaces(self._centred + levels[:, None]))

    def _coefficients(self, directions: Array) -> Coefficients:
        parameters = self._parameters(directions)
        coefficients = self._objective.engine.coefficients(parameters)
        for number, basis in enumerate(self._objective.data.bases):
            coefficients[basis_key(number)] = basis.covariance(parameters.basis_effects[number])
        if parameters.power is not None:
            coefficients[POWER] = np.nan_to_num(parameters.power)
        if parameters.families:
            coefficients[CONSTANTS] = constants_of(parameters.families)
        return coefficients

    def _chain(self) -> Chain:
        engine, layout = self._objective.engine, self._objective.surfaces
        precise = engine.needs_precise_tangents
        tangents = calculus.tangents(self._coefficients, self._directions, precise=precise)
        if layout is None:
            return Chain(tangents)
        bases = {
            key: reader.matrix(layout.basis) for key, reader in engine.surface_readers().items()
        }
        return Chain(tangents, len(self._centred), bases)

    @property
    def _found(self) -> LikelihoodDerivatives:
        # Not a cached_property, whose lock in Python 3.11 would make fits in threads take turns.
        if self._derivatives is None:
            self._derivatives = self.conditioned.derivatives(self._chain())
        return self._derivatives

    def kurtosis(self) -> Array:
        """The kurtosis (p,) of the held-out errors, in a fit with surfaces."""
        count, squares, fourth_powers = self._found.moments
        return count * fourth_powers / np.maximum(squares**2, 1e-300)

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the average information, in the position."""
        space, layout, q = self._objective.space, self._objective.surfaces, len(self._theta)
        found = self._found
        gradient, information = found.gradient[:q], found.information[:q, :q]
        if space.priors:
            prior_gradient, prior_information = space.prior_derivatives(self._theta)
            gradient = gradient + prior_gradient
            information = information + prior_information
        tangent = space.tangent(self._theta)
        gradient, information = gradient @ tangent, tangent.T @ information @ tangent
        if layout is None:
            return gradient, information
        parameters = self._parameters(self._directions)
        of_surfaces = surface_information(layout, self.conditioned, parameters, found)
        # The surfaces are centred, so they share next to no information with θ.
        return (
            np.append(gradient, layout.gradient(found.gradient[len(self._directions) :])),
            linalg.block_diag(information, of_surfaces),
        )
