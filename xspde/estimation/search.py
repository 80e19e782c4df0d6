"""One problem on one set of data, maximised a stage at a time. `schedule.py` plans the stages."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xspde.common import Array
from xspde.common.threads import serial_blas
from xspde.engines import resolution
from xspde.engines.data import Data
from xspde.engines.engine import Engine
from xspde.engines.plan import Plan
from xspde.engines.posterior import Posterior, make_engine
from xspde.engines.resolution import Meshing
from xspde.estimation.maximiser import Maximiser, StageRun
from xspde.estimation.objective import Evaluation, Objective
from xspde.estimation.optimiser import Optimum, maximise
from xspde.estimation.problem import Problem, make_plan, make_space
from xspde.estimation.stages import Report, Stage
from xspde.estimation.surface_maximiser import maximiser_for
from xspde.model.parameters import Parameters
from xspde.parameters.group import RoughGroup

ROUGH_TOLERANCE = 0.3  # in log-likelihood, where a finer stage follows
_TRUSTED_STEP = 0.3  # in θ; there, a shorter step is taken without a test
_ENGINES = 2  # in a stage: the second is for an optimum that the first does not suit
_INNER_SHARE = 0.1  # of a stage's tolerance, which any iteration within the objective may take


class Search:
    """The state of one estimation. It keeps the latest factor, for the result to reuse."""

    def __init__(
        self, data: Data, problem: Problem, report: Report, plan: Plan | None = None
    ) -> None:
        self.problem = problem
        self.report = report
        self.space = make_space(data, problem)
        self.plan = plan or make_plan(
            data, problem, self.space.parameters(self.space.start).process
        )
        self.data = self.plan.prepared(data)
        self.maximiser = maximiser_for(data)
        self._latest: Evaluation | None = None
        self._restarts: dict[Data, Data] = {}  # the latest data, and their `Evaluation.restart`
        self._best = -np.inf  # the highest value of this run
        self._stages = self._steps = 0  # that have begun; the steps are those of this stage

    def restart(self, data: Data) -> Data:
        """The data as the latest evaluation of them left them."""
        return self._restarts.get(data, data)

    def posterior(
        self, optimum: Optimum, parameters: Parameters, meshing: Meshing | None
    ) -> Posterior:
        """The posterior at the optimum, which `parameters` describe."""
        data, latest = self.restart(self.data), self._latest
        posterior = Posterior(data, parameters, self.plan, meshing, self.problem.mean_prior)
        if latest is not None and latest.is_final_at(self.maximiser.extended(optimum.position)):
            return posterior.reusing(latest.conditioned)
        self._latest = latest = None  # free its factor first
        return posterior.settled()

    @serial_blas()  # its products are small, and large work has threads of our own
    def optimise(self, stage: Stage, position: Array, tolerance: float) -> Optimum:
        """Maximise from a position, within one stage."""
        self._stages, self._steps = self._stages + 1, 0
        maximiser = (
            self.maximiser if stage.data is self.data else Maximiser()
        )  # a sample has θ alone
        for _ in range(_ENGINES):
            self._latest = None  # free the last factor first
            parameters = maximiser.for_engine(self.space.parameters(position))
            engine = make_engine(stage.data, parameters, stage.meshing, plan=self.plan)
            optimum = self._optimise_with(engine, stage, maximiser, position, tolerance)
            position = optimum.position
            if engine.suits(self.space.parameters(position)):
                return optimum
        self._latest = None
        return optimum

    def _optimise_with(
        self, engine: Engine, stage: Stage, maximiser: Maximiser, position: Array, tolerance: float
    ) -> Optimum:
        self._best = -np.inf
        run, bounds = self._run(engine, stage, maximiser, tolerance), self.space.bounds
        rough = self._rough_groups()
        if not rough or stage.meshing is None or tolerance >= ROUGH_TOLERANCE:
            return maximiser.maximise(run, position, bounds, tolerance)

        # Come near the top, let each rough group find its own peak, and hold it for the rest.
        position = maximiser.maximise(run, position, bounds, ROUGH_TOLERANCE).position
        edge = min(resolution.typical_edge(mesh, self.data.points) for mesh in stage.meshing.meshes)
        lower, upper = bounds[0].copy(), bounds[1].copy()
        peaks = []
        for group, at in rough:
            value_at = partial(_value_at, run.evaluate, maximiser.extended(position), at)
            peak = group.find_peak(value_at, position[at], edge)
            position = _moved(position, at, peak.position)
            lower[at], upper[at] = peak.position - 1e-9, peak.position + 1e-9
            peaks.append((at, peak))
        optimum = maximiser.maximise(run, position, (lower, upper), tolerance)
        information = optimum.information.copy()
        for at, peak in peaks:
            information[at] = information[:, at] = 0
            information[np.ix_(at, at)] = peak.information
        return replace(optimum, information=information)

    def _run(
        self, engine: Engine, stage: Stage, maximiser: Maximiser, tolerance: float
    ) -> StageRun:
        space, problem = self.space, self.problem
        inner = _INNER_SHARE * min(tolerance, ROUGH_TOLERANCE)
        objective = Objective(
            stage.data, engine, space, problem.mean_prior, problem.run, maximiser.layout, inner
        )
        newton = partial(
            maximise,
            goal=problem.goal if stage.data is self.data else -np.inf,
            # Beside a wall, an untested step could leave the next stage a start without a value.
            trusted=_TRUSTED_STEP if stage.is_early and not space.has_walls else 0.0,
            is_expensive=stage.is_expensive,
            negligible=stage.negligible_share,
            lacking=space.curvature,
        )

        def posterior(position: Array) -> Posterior:
            parameters = space.parameters(position)
            return Posterior(stage.data, parameters, self.plan, stage.meshing, problem.mean_prior)

        evaluate = partial(self._evaluate, objective, stage)
        return StageRun(evaluate, posterior, newton, problem.options.max_steps)

    def _evaluate(self, objective: Objective, stage: Stage, position: Array) -> Evaluation:
        self._latest = None  # free the old factor first
        latest = self._latest = replace(objective, data=self.restart(stage.data))(position)
        self._restarts = {stage.data: latest.restart}
        if latest.value > self._best:  # a rejected step does not count against an approximation
            self._best = latest.value
            if stage.data is self.data:
                latest.check_approximation()
        self._steps += 1
        self.report(stage.status(latest.conditioned.log_likelihood, self._stages, self._steps))
        return latest

    def _rough_groups(self) -> list[tuple[RoughGroup, Array]]:
        """The rough groups that have free coordinates, and where these lie in a position."""
        free = self.space.free
        rough = []
        for group, span in self.space.vector.spans():
            at = np.flatnonzero((free >= span.start) & (free < span.stop))
            if isinstance(group, RoughGroup) and len(at):
                rough.append((group, at))
        return rough


def _moved(position: Array, at: Array, values: Array) -> Array:
    moved = position.copy()
    moved[at] = values
    return moved


def _value_at(
    evaluate: Callable[[Array], Evaluation], position: Array, at: Array, values: Array
) -> float:
    try:
        return evaluate(_moved(position, at, values)).value
    except np.linalg.LinAlgError:
        return -np.inf
