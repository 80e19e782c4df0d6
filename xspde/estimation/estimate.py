"""The course of a fit: from coarse meshes to the one that the estimate itself calls for."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from xspde.common import Array
from xspde.engines import resolution, validation
from xspde.engines.data import Data, sample_each
from xspde.engines.posterior import Posterior, make_engine
from xspde.engines.resolution import Meshing
from xspde.estimation import uncertainty
from xspde.estimation.objective import Objective, Space
from xspde.estimation.optimiser import Optimum, maximise
from xspde.estimation.problem import Problem, make_space
from xspde.model.parameters import Parameters
from xspde.parameters.full import FullFamily
from xspde.parameters.peak import smooth_peak
from xspde.parameters.rows import quantities
from xspde.parameters.systems import ShiftFamily

# Told the log-likelihood, the number of nodes and the number of sites after each evaluation.
Report = Callable[[float, int, int], None]

_TOLERANCE = 2e-3  # in log-likelihood
_ROUGH = 0.3  # the same, where a finer stage follows
_COARSEST = 1500  # nodes
_REMESHES = 4
_CORRECTIONS = 60


@dataclass(frozen=True, eq=False)
class Estimate:
    """A posterior, and what its estimation leaves to say."""

    posterior: Posterior
    table: dict[str, list[float]]  # estimate, sd, lower, upper
    count: int = 0  # of free parameters, without the mean's
    converged: bool = True
    at_bound: list[str] = field(default_factory=list)
    alternatives: list[uncertainty.Alternative] = field(default_factory=list)
    nugget_trace: list[list[float]] = field(default_factory=list)


def estimate(data: Data, problem: Problem, report: Report = lambda *_: None) -> Estimate:
    space = make_space(data, problem)
    climb = _Climb(data, problem, space, report)
    if problem.dense or problem.meshing is not None:
        meshing = problem.meshing
        optimum = climb.run(meshing, space.start, _TOLERANCE / 10)
    else:
        meshing, optimum = climb.adapt()
    trace: list[list[float]] = []
    if problem.correction:
        climb, optimum, trace = _correct_nugget(climb, meshing, optimum)
        space = climb.space
    theta = space.expand(optimum.position)
    family = space.parameters.fields[0]
    if isinstance(family, FullFamily):
        if not family.rotate_to_real(theta[: len(family.coordinates)]):
            return estimate(data, replace(problem, rotate=False), report)
        space.named = quantities(
            problem.names, space.parameters.build(theta)[0], problem.correlated
        )
    posterior = Posterior(
        data, Parameters(*space.parameters.build(theta)), meshing, problem.mean_prior
    )
    if climb.last is not None and np.array_equal(climb.last.position, optimum.position):
        posterior.__dict__["conditioned"] = climb.last.conditioned
    slack = np.minimum(optimum.position - space.bounds[0], space.bounds[1] - optimum.position)
    return Estimate(
        posterior,
        uncertainty.table(space, theta, optimum.information),
        len(optimum.position) + (data.size if trace else 0),
        optimum.converged,
        list(dict.fromkeys(space.parameters.names[i] for i in space.free[slack < 1e-3])),
        uncertainty.alternatives(space, optimum),
        trace,
    )


@dataclass(eq=False)
class _Climb:
    data: Data
    problem: Problem
    space: Space
    report: Report
    last: Any = None  # the latest evaluation, whose factor the result can reuse

    def built(self, position: Array) -> tuple[Any, Array]:
        return self.space.parameters.build(self.space.expand(position))

    def objective(self, meshing: Meshing | None, position: Array, data: Data) -> Objective:
        engine = make_engine(data, self.built(position)[0], meshing)
        return Objective(data, engine, self.space, self.problem.mean_prior, self.problem.run)

    def reporting(self, objective: Objective, meshing: Meshing | None) -> Callable[[Array], Any]:
        data = objective.data
        nodes = meshing.nodes if meshing else 0

        def evaluate(position: Array) -> Any:
            self.last = None  # free the old factor first
            self.last = objective(position)
            self.report(self.last.conditioned.log_likelihood, nodes, len(data.points))
            return self.last

        return evaluate

    def run(
        self, meshing: Meshing | None, position: Array, tolerance: float, data: Data | None = None
    ) -> Optimum:
        evaluate = self.reporting(self.objective(meshing, position, data or self.data), meshing)
        climb = partial(maximise, evaluate, steps=self.problem.max_steps)
        names = self.space.parameters.names
        moving = np.flatnonzero([names[i].startswith("shift_") for i in self.space.free])
        if not len(moving) or tolerance >= _ROUGH:
            return climb(position, self.space.bounds, tolerance=tolerance)

        assert meshing is not None and isinstance(self.space.parameters.shift, ShiftFamily)
        position = climb(position, self.space.bounds, tolerance=_ROUGH).position

        def value(shift: Array) -> float:
            position[moving] = shift
            try:
                return evaluate(position.copy()).value
            except np.linalg.LinAlgError:
                return -np.inf

        edge = min(resolution.typical_edge(mesh, self.data.points) for mesh in meshing.meshes)
        radius = 1.5 * edge / self.space.parameters.shift.length
        position[moving], sharpness = smooth_peak(value, position[moving], radius)
        lower, upper = (np.array(bound) for bound in self.space.bounds)
        lower[moving], upper[moving] = position[moving] - 1e-9, position[moving] + 1e-9
        optimum = climb(position, (lower, upper), tolerance=tolerance)
        information = optimum.information.copy()
        information[moving], information[:, moving] = 0, 0
        information[np.ix_(moving, moving)] = sharpness
        return replace(optimum, information=information)

    def adapt(self) -> tuple[Meshing, Optimum]:
        """Take most steps on coarse meshes, and end on one that suits the estimate."""
        data, position = self.data, self.space.start
        budget = self.problem.max_nodes or resolution.node_budget(
            len(data.points), self.built(position)[0], len(data.groups)
        )
        coarse = [budget / ratio for ratio in (125, 25, 5) if budget / ratio >= _COARSEST * 0.8]
        wanted = resolution.requests(data, *self.built(position))
        for nodes in [*coarse, *[budget] * _REMESHES]:
            meshing = resolution.build(wanted, nodes, self.problem.submesh)
            final = nodes == budget or meshing.coarsened == 1
            some = data if final else _some(data, int(8 * nodes))
            # On a large mesh a step is dear, and this is still a fifth of a standard error.
            fine = _TOLERANCE * (10 if meshing.nodes * data.size > 30_000 else 1)
            optimum = self.run(meshing, position, fine if final else _ROUGH, some)
            position, used = optimum.position, wanted
            wanted = resolution.requests(data, *self.built(position))
            if final and resolution.still_serves(used, wanted, meshing.coarsened):
                break
        return meshing, optimum


def _some(data: Data, most: int) -> Data:
    """A sample of the sites, keeping all those of a variable that has few."""
    if len(data.points) <= most:
        return data
    return data.subset(sample_each(data.present.T, most))


def _correct_nugget(
    climb: _Climb, meshing: Meshing | None, optimum: Optimum
) -> tuple[_Climb, Optimum, list[list[float]]]:
    """The paper's iteration, from the likeliest nugget: refit, then correct by held-out errors."""
    data, problem = climb.data, climb.problem
    process, nugget = climb.built(optimum.position)
    trace, settled = [np.sqrt(nugget.diagonal())], False
    pace, before = np.ones(data.size), np.zeros(data.size)
    while not settled and len(trace) <= _CORRECTIONS:
        posterior = Posterior(data, Parameters(process, nugget), meshing, problem.mean_prior)
        sd = validation.corrected_nugget(posterior, problem.correction == "weighted")
        # A step that turns back has overshot. Without shorter ones the iteration can cycle.
        change = sd**2 - nugget.diagonal()
        pace, before = np.where(change * before < 0, pace / 2, pace), change
        sd = np.sqrt(nugget.diagonal() + pace * change)
        sd = np.where(np.isnan(problem.nugget), sd, problem.nugget)
        known = replace(problem, nugget=sd, start=process)
        climb = _Climb(data, known, make_space(data, known), climb.report)
        optimum = climb.run(meshing, climb.space.start, _TOLERANCE / 100)
        process, nugget = climb.built(optimum.position)
        settled = bool((np.abs(sd - trace[-1]) <= 1e-3 * np.maximum(sd, process.sd / 100)).all())
        trace.append(sd)
    optimum = replace(optimum, converged=optimum.converged and settled)
    return climb, optimum, np.array(trace).tolist()
