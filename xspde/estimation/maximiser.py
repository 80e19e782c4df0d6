"""How the objective of one stage is maximised."""

from collections.abc import Callable
from typing import NamedTuple

from xspde.common import Array
from xspde.engines.posterior import Posterior
from xspde.estimation.objective import Evaluation
from xspde.estimation.optimiser import Optimum
from xspde.estimation.surfaces.layout import SurfaceLayout
from xspde.model.parameters import Parameters


class StageRun(NamedTuple):
    """What a search hands to its maximiser for one stage."""

    evaluate: Callable[[Array], Evaluation]  # at an `extended` position
    posterior: Callable[[Array], Posterior]  # at a plain position
    newton: Callable[..., Optimum]  # `optimiser.maximise`, with the shortcuts that the stage allows
    steps: int


class Maximiser:
    """Newton's method in θ. A subclass estimates further coefficients beside it, and keeps them."""

    layout: SurfaceLayout | None = None  # of those coefficients

    @property
    def count(self) -> float:
        """The effective number of further parameters."""
        return 0.0

    def extended(self, position: Array) -> Array:
        """A position followed by the further coefficients, as the objective takes it."""
        return position

    def for_engine(self, parameters: Parameters) -> Parameters:
        """The parameters with every further coefficient that the objective may move."""
        return parameters

    def for_result(self, parameters: Parameters) -> Parameters:
        """The parameters with the further coefficients that the data support."""
        return parameters

    def maximise(
        self, run: StageRun, start: Array, bounds: tuple[Array, Array], tolerance: float
    ) -> Optimum:
        return run.newton(run.evaluate, start, bounds, tolerance=tolerance, steps=run.steps)
