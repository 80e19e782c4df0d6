"""The search for the optimum: on one meshing, or from coarse meshes to one that suits it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from xspde.common import Array
from xspde.common.errors import PoorLaplaceError
from xspde.common.indexing import sample, sample_each
from xspde.common.threads import serial_blas
from xspde.engines import resolution
from xspde.engines.data import Data
from xspde.engines.engine import Engine
from xspde.engines.linked import cost
from xspde.engines.linked.engine import check_size
from xspde.engines.posterior import Posterior, make_engine
from xspde.engines.resolution import Meshing
from xspde.estimation.objective import Evaluation, Objective
from xspde.estimation.optimiser import Optimum, maximise
from xspde.estimation.problem import Problem, make_plan, make_space
from xspde.estimation.regions import sd_may_vary
from xspde.estimation.stages import Report, Stage, worth_running
from xspde.estimation.surfaces.layout import Layout
from xspde.estimation.surfaces.optimisation import SurfaceSearch
from xspde.model.parameters import Parameters
from xspde.parameters.group import RoughGroup

TOLERANCE = 2e-3  # in log-likelihood
_LOOSE_TOLERANCE = 10 * TOLERANCE  # which is still a fifth of a standard error
_ROUGH_TOLERANCE = 0.3  # where a finer stage follows
_TRUSTED_STEP = 0.3  # in θ; there, a shorter step is taken without a test
_TILED_TOLERANCE = 0.2  # which is far less than the tiles themselves move it
_SCALES_TOLERANCE = 0.25  # beyond which a faint scale only follows the luck of its mesh
_EXPENSIVE = 1.0  # seconds for a step on linked data
_COARSER = (125, 25, 5)  # the early stages have this many times fewer nodes
_LEAST_NODES = 1200
_SITES_PER_NODE = 8  # in an early stage
_REMESHES = 4
_ENGINES = 2  # in a stage: the second is for an optimum that the first does not suit
_WIDEST_STRIP = 0.5  # ranges; a wider one would take variance from the shore
_STRIP_GAIN = 1.0  # in log-likelihood, which is what AIC asks of a parameter
_MANY_GROUPS = 100
_LEAST_REPLICATES = 20  # in an early stage
_PSEUDO_SHARE = 0.1  # of a run's tolerance, which its pseudo-observations may take


class Search:
    """One problem on one set of data. It keeps the latest factor, for the result to reuse."""

    def __init__(self, data: Data, problem: Problem, report: Report) -> None:
        self.problem = problem
        self.report = report
        self.space = make_space(data, problem)
        self.plan = make_plan(data, problem, self.space.parameters(self.space.start).process)
        self.data = data.with_neighbours(self.plan.neighbours)
        if data.linking is not None:  # now, and not after the search on samples
            check_size(self.data, self.plan.engine == "mesh")
        self._latest: Evaluation | None = None
        # The latest data, and the same with the pseudo-observations that they ended with.
        self._pseudo_observations: dict[Data, Data] = {}
        self._best = -np.inf  # the highest value of this run
        self._stages = self._steps = 0  # that have begun; the steps are those of this stage
        self.surfaces = None
        if data.varying is not None and data.varying.smooth:
            self.surfaces = SurfaceSearch(Layout(data))

    def with_surfaces(self, parameters: Parameters) -> Parameters:
        """With those that are not flat, as they are now."""
        if self.surfaces is None:
            return parameters
        return parameters.with_surfaces(self.surfaces.bent_surfaces())

    def run(self) -> tuple[Meshing | None, Optimum]:
        problem, start = self.problem, self.space.start
        if problem.meshing is not None:
            stage = Stage(self.data, problem.meshing)
            return problem.meshing, self.optimise(stage, start, problem.effort.tolerance)
        if self.plan.is_for_speed:
            # Very smooth data without noise make V singular. A mesh adds its sub-mesh variance.
            with suppress(np.linalg.LinAlgError):
                optimum = self._optimise_densely()
                if not optimum.blocked:
                    return None, optimum
            self.plan = self.plan.on_mesh()
        return self._adapt() if self.plan.engine == "mesh" else (None, self._optimise_densely())

    def _optimise_densely(self) -> Optimum:
        position, tolerance = self.space.start, self.problem.effort.tolerance
        if self.data.linking is not None:
            position = self._optimise_on_linked_samples(position)
            if cost.step_seconds(self.data) > _EXPENSIVE:
                tolerance = max(
                    tolerance, _TILED_TOLERANCE if self.data.is_tiled else _LOOSE_TOLERANCE
                )
        elif len(self.data.groups) >= _MANY_GROUPS:
            position = self._optimise_on_some_replicates(position)
            tolerance = max(tolerance, _LOOSE_TOLERANCE)  # as on a large mesh
        elif self.problem.options.scales > 1 and self.problem.options.engine is None:
            tolerance = max(tolerance, _LOOSE_TOLERANCE)  # a needless scale would crawl on for long
        return self.optimise(Stage(self.data, None), position, tolerance)

    def _optimise_on_some_replicates(self, position: Array) -> Array:
        """Each group has its own factor, so early steps take ever larger samples of them."""
        count = self.data.replicate_count
        ratios = [ratio for ratio in _COARSER if count >= ratio * _LEAST_REPLICATES]
        parts = [self.data.of_replicates(sample(count, count // ratio)) for ratio in ratios]
        return self._optimise_on_parts(position, parts, [1 / ratio for ratio in ratios])

    def _optimise_on_linked_samples(self, position: Array) -> Array:
        """The same for linked replicates, whose samples are patches and stretches of time."""
        seconds = cost.step_seconds(self.data)
        parts: list[Data] = []
        shares: list[float] = []
        for ratio in _COARSER if seconds > _EXPENSIVE else ():
            sites, replicates = cost.sample_of(self.data, 1 / ratio)
            part = self.data.subset(sites).of_replicates(replicates)
            share = cost.step_seconds(part) / seconds
            if 2 * max(shares, default=0) < share < 1 / 2:
                parts.append(part)
                shares.append(share)
        return self._optimise_on_parts(position, parts, shares)

    def _optimise_on_parts(self, position: Array, parts: list[Data], shares: list[float]) -> Array:
        """A step on each part costs its share of one on all the data."""
        for number, (part, share) in enumerate(zip(parts, shares, strict=True)):
            ahead = tuple(later / share for later in [*shares[number + 1 :], 1])
            stage = Stage(part, None, ahead=ahead)
            position = self.optimise(stage, position, _ROUGH_TOLERANCE).position
        return position

    def posterior(
        self, optimum: Optimum, parameters: Parameters, meshing: Meshing | None
    ) -> Posterior:
        """The posterior at the optimum, which `parameters` describe."""
        latest, problem = self._latest, self.problem
        data = self._warm(self.data)
        posterior = Posterior(data, parameters, self.plan, meshing, problem.mean_prior)
        # The run's pseudo-observations are only as exact as it needed.
        if data.responses is not None:
            self._latest = latest = None
            return posterior.settled()
        position = _extended(self.surfaces, optimum.position)
        if latest is not None and np.array_equal(latest.position, position):
            return posterior.reusing(latest.conditioned)
        return posterior

    def _warm(self, data: Data) -> Data:
        return self._pseudo_observations.get(data, data)

    @serial_blas()  # its products are small, and large work has threads of our own
    def optimise(self, stage: Stage, position: Array, tolerance: float) -> Optimum:
        """Maximise from a position, within one stage."""
        self._stages, self._steps = self._stages + 1, 0
        chordal = self.plan.is_exact
        surfaces = self.surfaces if stage.data is self.data else None  # a sample has flat ones
        for _ in range(_ENGINES):
            self._latest = None  # free the last factor first
            parameters = self.space.parameters(position)
            if surfaces is not None:
                parameters = parameters.with_surfaces(surfaces.all_surfaces())
            engine = make_engine(stage.data, parameters, stage.meshing, chordal=chordal)
            optimum = self._optimise_with(engine, stage, surfaces, position, tolerance)
            position = optimum.position
            if engine.suits(self.space.parameters(position)):
                return optimum
        self._latest = None
        return optimum

    def _optimise_with(
        self,
        engine: Engine,
        stage: Stage,
        surfaces: SurfaceSearch | None,
        position: Array,
        tolerance: float,
    ) -> Optimum:
        space, problem = self.space, self.problem
        self._best = -np.inf
        layout = None if surfaces is None else surfaces.layout
        objective = Objective(stage.data, engine, space, problem.mean_prior, problem.run, layout)
        objective = replace(objective, tolerance=_PSEUDO_SHARE * min(tolerance, _ROUGH_TOLERANCE))
        evaluate = partial(self._evaluate, objective, stage)
        # At a coast the strip, which comes later, may bring more.
        goal = problem.effort.goal if stage.data is self.data and problem.water is None else -np.inf
        trusted = _TRUSTED_STEP if stage.is_early and self._is_defined_within_bounds() else 0.0
        steps = problem.options.max_steps
        newton = partial(
            maximise,
            evaluate,
            steps=steps,
            goal=goal,
            trusted=trusted,
            is_expensive=stage.is_expensive,
            negligible=stage.negligible_share,
            lacking=space.curvature,
        )
        if surfaces is not None:
            newton = partial(
                surfaces.maximise,
                evaluate,
                steps=steps,
                sd_may_vary=partial(self._sd_may_vary, stage),
            )

        rough = self._rough_groups()
        if not rough or stage.meshing is None or tolerance >= _ROUGH_TOLERANCE:
            return newton(position, space.bounds, tolerance=tolerance)

        # Come near the top, let each rough group find its own peak, and hold it for the rest.
        position = newton(position, space.bounds, tolerance=_ROUGH_TOLERANCE).position
        edge = min(resolution.typical_edge(mesh, self.data.points) for mesh in stage.meshing.meshes)
        lower, upper = space.bounds[0].copy(), space.bounds[1].copy()
        peaks = []
        for group, at in rough:
            value_at = partial(_value_at, evaluate, _extended(surfaces, position), at)
            peak = group.find_peak(value_at, position[at], edge)
            position = _moved(position, at, peak.position)
            lower[at], upper[at] = peak.position - 1e-9, peak.position + 1e-9
            peaks.append((at, peak))
        optimum = newton(position, (lower, upper), tolerance=tolerance)

        information = optimum.information.copy()
        for at, peak in peaks:
            information[at] = 0
            information[:, at] = 0
            information[np.ix_(at, at)] = peak.information
        return replace(optimum, information=information)

    def _is_defined_within_bounds(self) -> bool:
        """Otherwise an untested step could leave the next stage a start that has no value."""
        space, options = self.space, self.problem.options
        has_walls = space.priors or space.fixed or options.structure == "full" or options.asymmetric
        return not has_walls

    def _sd_may_vary(self, stage: Stage, position: Array) -> Array:
        parameters, problem = self.space.parameters(position), self.problem
        return sd_may_vary(
            Posterior(stage.data, parameters, self.plan, stage.meshing, problem.mean_prior)
        )

    def _evaluate(self, objective: Objective, stage: Stage, position: Array) -> Evaluation:
        self._latest = None  # free the old factor first
        self._latest = replace(objective, data=self._warm(stage.data))(position)
        if stage.data.responses is not None:
            self._review_pseudo_observations(stage, self._latest)
        self._steps += 1
        self.report(
            stage.status(self._latest.conditioned.log_likelihood, self._stages, self._steps)
        )
        return self._latest

    def _review_pseudo_observations(self, stage: Stage, evaluation: Evaluation) -> None:
        """Keep them for the next step. A rejected step does not count against Laplace's method."""
        self._pseudo_observations = {stage.data: evaluation.conditioned.data}
        if evaluation.value > self._best:
            self._best = evaluation.value
            terms = evaluation.conditioned.of_pseudo_observations
            if terms is not None and terms.is_poor and stage.data is self.data:
                raise PoorLaplaceError

    def _rough_groups(self) -> list[tuple[RoughGroup, Array]]:
        """Those that have free coordinates, and where these lie in a position."""
        free = self.space.free
        rough = []
        for group, span in self.space.vector.spans():
            at = np.flatnonzero((free >= span.start) & (free < span.stop))
            if isinstance(group, RoughGroup) and len(at):
                rough.append((group, at))
        return rough

    def _adapt(self) -> tuple[Meshing, Optimum]:
        """Take most steps on coarse meshes, and end on one that suits the estimate."""
        data, options = self.data, self.problem.options
        position = self.space.start
        parameters = self.space.parameters(position)
        self.plan = self.plan.within_memory(data, parameters.spde)
        allowed = self.plan.budget
        budget = allowed.nodes
        early = [budget / ratio for ratio in _COARSER if budget / ratio >= _LEAST_NODES]

        requests, water = resolution.requests(data, parameters), self.problem.water
        strip_is_open = water is not None
        for number in range(len(early) + _REMESHES):
            nodes = early.pop(0) if early else budget
            meshing = resolution.build(
                requests, allowed._replace(nodes=nodes), options.submesh, water
            )
            final = nodes == budget or meshing.coarsened == 1
            if not final:
                # The strip is chosen by values of the likelihood, which must then be real ones.
                sampled = _sample_of(data, int(_SITES_PER_NODE * nodes))
                most = nodes * meshing.coarsened**data.dim  # that the data could use
                ahead = [min(later, most) / nodes for later in [*early, budget]]
                stage = Stage(sampled, meshing, not strip_is_open, tuple(ahead))
                tolerance = _ROUGH_TOLERANCE
            else:
                stage = Stage(data, meshing, follows_another=number > 0 and not strip_is_open)
                tolerance = _final_tolerance(stage)
            tolerance = max(tolerance, self.problem.effort.tolerance)
            optimum = self.optimise(stage, position, tolerance)
            if strip_is_open and stage.data is data:
                meshing, optimum = self._widen_strip(meshing, optimum, tolerance)
                water, strip_is_open = meshing.water, False

            position = optimum.position
            parameters = self.with_surfaces(self.space.parameters(position))
            used = requests
            requests = resolution.requests(self._warm(data), parameters)
            if final and resolution.still_serves(used, requests, meshing.coarsened):
                break
            if not final:
                requests = resolution.without_twins(requests, parameters.spde)
            early = worth_running(early, nodes, requests)
        return meshing, optimum

    def _widen_strip(
        self, meshing: Meshing, optimum: Optimum, tolerance: float
    ) -> tuple[Meshing, Optimum]:
        """Double the strip of land on the shore, while that makes the data clearly likelier."""
        assert meshing.water is not None
        water, scales = meshing.water, self.space.parameters(optimum.position).process.scales
        widest = _WIDEST_STRIP * min(scale.ranges.min() for scale in scales)
        strip = min(float(np.median(own.spacing)) for own in self.data.spacing)
        best, goal = (meshing, optimum), optimum.value + _STRIP_GAIN
        while strip <= min(widest, self.data.extent / 4):
            wider = replace(meshing, water=replace(water, strip=strip))
            found = self.optimise(Stage(self.data, wider), best[1].position, tolerance)
            if found.value < best[1].value:
                break
            best, strip = (wider, found), 2 * strip
        if best[1].value < goal:
            best = meshing, optimum
        # The factor and any surfaces are those of the last strip tried, so optimise once more.
        return best[0], self.optimise(Stage(self.data, best[0]), best[1].position, tolerance)


def _final_tolerance(stage: Stage) -> float:
    """On automatic meshes."""
    if stage.meshing is not None and len(stage.meshing.meshes) > 1:
        return _SCALES_TOLERANCE
    return _LOOSE_TOLERANCE if stage.is_expensive else TOLERANCE


def _extended(surfaces: SurfaceSearch | None, position: Array) -> Array:
    return position if surfaces is None else surfaces.extended(position)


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


def _sample_of(data: Data, most: int) -> Data:
    """A sample of the sites, keeping all those of a variable that has few."""
    if len(data.points) <= most:
        return data
    return data.subset(sample_each(data.present.T, most))
