"""All that a fit consists of. Users hold it inside the thin, public `Fit`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from xspde.common import Array
from xspde.common.errors import conditioning_explained
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.engines.data import Data
from xspde.engines.posterior import Posterior
from xspde.estimation.estimate import Estimate, estimate
from xspde.estimation.uncertainty import integration_weights
from xspde.fitting.applicability import Domain
from xspde.fitting.effects import Effects
from xspde.fitting.mean import mean_count
from xspde.fitting.outliers import Outliers, find_outliers
from xspde.fitting.problems import make_problem
from xspde.inputs.inputs import Inputs
from xspde.parameters.options import FitOptions


class SelectionLine(NamedTuple):
    """A candidate's line in `Fit.selection`. Its figures are of the sample, or NaN if it failed."""

    candidate: str
    options: str
    parameters: float
    log_likelihood: float
    aic: float
    score: float
    outcome: str
    chosen: bool


@dataclass(frozen=True)
class Selection:
    """The table, the explanation and the code of the model that `autofit` chose."""

    lines: tuple[SelectionLine, ...]
    sentences: tuple[str, ...]
    code: str


@dataclass(frozen=True, eq=False)
class Fitted:
    inputs: Inputs
    options: FitOptions | None  # None for a model that was given
    estimate: Estimate  # its table has the mean's rows too
    log_likelihood: float  # of the data on their own scale
    notes: tuple[str, ...]
    selection: Selection | None = None  # if `autofit` chose the model
    map_warnings: tuple[str, ...] = ()  # the notes that a map of the field repeats
    known_outliers: list[Outliers] | None = None  # if the notes needed the search

    @property
    def posterior(self) -> Posterior:
        return self.estimate.posterior

    @property
    def structure(self) -> str:
        return "given" if self.options is None else self.options.structure

    @property
    def parameter_count(self) -> float:
        """How many numbers were estimated, with the mean's. A surface has an effective number."""
        return self.estimate.count + mean_count(self.inputs.data)

    @property
    def aic(self) -> float:
        return 2 * self.parameter_count - 2 * self.log_likelihood

    def mixture(self, parameter_uncertainty: bool) -> list[tuple[float, Posterior]]:
        """Posteriors with their weights, the one at the estimate first."""
        if not parameter_uncertainty:
            return [(1.0, self.posterior)]
        others = [
            self.posterior.with_parameters(alternative.parameters)
            for alternative in self.estimate.alternatives
        ]
        return list(zip(self._weights, [self.posterior, *others], strict=True))

    @cached_property
    def _weights(self) -> Array:
        return integration_weights(self.posterior, self.estimate.alternatives)

    @cached_property
    def outliers(self) -> list[Outliers]:
        """The doubtful values of each variable."""
        if self.known_outliers is not None:
            return self.known_outliers
        with conditioning_explained():
            return find_outliers(self.inputs, self.posterior)

    @cached_property
    def effects(self) -> list[Effects]:
        inputs, fixed = self.inputs, () if self.options is None else self.options.fixed
        return [Effects(inputs, self.posterior, j, fixed) for j in range(len(inputs.names))]

    @cached_property
    def domains(self) -> dict[int, Domain]:
        """That of each variable that has covariates, besides the labels of groups."""
        return {
            j: Domain(effects, self.inputs.data.places[1])
            for j, effects in enumerate(self.effects)
            if not all(map(effects.is_group, effects.sources))
        }

    def refitter(self) -> Callable[[Data], Estimate]:
        """A function that estimates the same model from part of the data, starting at this fit."""
        if self.options is None:
            raise SPDEValueError(
                "A model that was given has nothing to refit.",
                Phrase("Use ", Argument("refit", False), "."),
            )
        meshing = self.posterior.meshing
        water = (
            None if meshing is None or meshing.water is None else replace(meshing.water, strip=0.0)
        )
        if meshing is not None and meshing.automatic:
            meshing = None
        problem = make_problem(self.inputs, self.options, self.posterior.process, meshing, water)
        return partial(estimate, problem=problem.starting_at(self.posterior.parameters))
