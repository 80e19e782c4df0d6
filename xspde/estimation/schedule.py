"""The stages through which a search goes: from cheap ones to one that suits the estimate."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from xspde.common import Array
from xspde.common.indexing import sample, sample_each
from xspde.engines import resolution
from xspde.engines.data import Data
from xspde.engines.linked import cost
from xspde.engines.resolution import Meshing
from xspde.estimation.optimiser import Optimum
from xspde.estimation.search import ROUGH_TOLERANCE, Search
from xspde.estimation.stages import Stage, worth_running

TOLERANCE = 2e-3  # in log-likelihood
_LOOSE_TOLERANCE = 10 * TOLERANCE  # which is still a fifth of a standard error
_TILED_TOLERANCE = 0.2  # which is far less than the tiles themselves move it
_SCALES_TOLERANCE = 0.25  # beyond which a faint scale only follows the luck of its mesh
_EXPENSIVE = 1.0  # seconds for a step on linked data
_COARSER = (125, 25, 5)  # the early stages have this many times fewer nodes
_LEAST_NODES = 1200
_SITES_PER_NODE = 8  # in an early stage
_REMESHES = 4
_WIDEST_STRIP = 0.5  # ranges; a wider one would take variance from the shore
_STRIP_GAIN = 1.0  # in log-likelihood, which is what AIC asks of a parameter
_MANY_GROUPS = 100
_LEAST_REPLICATES, _LEAST_SITES = 20, 4000  # in an early stage


class _TooFewNeighboursError(Exception):
    """At the parameters that were found, another engine is the cheaper."""


def run(search: Search) -> tuple[Meshing | None, Optimum]:
    """The optimum, and the meshing that it was found on."""
    meshing, tolerance = search.problem.meshing, search.problem.effort.tolerance
    if meshing is not None:
        return meshing, search.optimise(Stage(search.data, meshing), search.space.start, tolerance)
    while search.plan.is_for_speed:
        # Very smooth data without noise make V singular. A mesh adds its sub-mesh variance.
        with suppress(np.linalg.LinAlgError, _TooFewNeighboursError):
            optimum = _without_mesh(search)
            if not optimum.blocked:
                _check_plan(search, optimum.position)
                return None, optimum
        search.plan = search.plan.slower(
            search.data, search.space.parameters(search.space.start).spde
        )
    return _on_meshes(search) if search.plan.engine == "mesh" else (None, _without_mesh(search))


def _check_plan(search: Search, position: Array) -> None:
    if not search.plan.suffices(search.restart(search.data), search.space.parameters(position)):
        search.space.start = position
        raise _TooFewNeighboursError


def _without_mesh(search: Search) -> Optimum:
    """Where steps are expensive, the early ones take ever larger samples of the data."""
    data, options, position = search.data, search.problem.options, search.space.start
    samples: dict[Data, float] = {}  # with the cost of a step, over that on all the data
    least = 0.0
    if data.linking is not None and search.plan.neighbours is None:
        if cost.step_seconds(data) > _EXPENSIVE:
            samples, least = _linked_samples(data), _LOOSE_TOLERANCE
        if data.linking.tiles.likelihood is not None:
            least = _TILED_TOLERANCE
    elif len(data.groups) >= _MANY_GROUPS:  # each of which has its own factor
        count, least = data.replicate_count, _LOOSE_TOLERANCE
        ratios = [ratio for ratio in _COARSER if count >= ratio * _LEAST_REPLICATES]
        samples = {data.of_replicates(sample(count, count // r)): 1 / r for r in ratios}
    elif search.plan.neighbours is not None:
        count, least = len(data.points), _LOOSE_TOLERANCE
        ratios = [ratio for ratio in _COARSER if count >= ratio * _LEAST_SITES]
        samples = {_sample_of(data, count // ratio): 1 / ratio for ratio in ratios}
    elif options.scales > 1 and options.engine is None:
        least = _LOOSE_TOLERANCE  # a needless scale would crawl on for long
    for part, share in samples.items():
        ahead = tuple(later / share for later in [*samples.values(), 1] if later > share)
        position = search.optimise(
            Stage(part, None, ahead=ahead), position, ROUGH_TOLERANCE
        ).position
    if samples:
        _check_plan(search, position)
    return search.optimise(Stage(data, None), position, max(search.problem.effort.tolerance, least))


def _linked_samples(data: Data) -> dict[Data, float]:
    """Patches of places in stretches of time. Each costs over twice as much as the one before."""
    samples: dict[Data, float] = {}
    for ratio in _COARSER:
        sites, replicates = cost.sample_of(data, 1 / ratio)
        part = data.subset(sites).of_replicates(replicates)
        share = cost.step_seconds(part) / cost.step_seconds(data)
        if 2 * max(samples.values(), default=0) < share < 1 / 2:
            samples[part] = share
    return samples


def _on_meshes(search: Search) -> tuple[Meshing, Optimum]:
    """Take most steps on coarse meshes, and end on one that suits the estimate."""
    data, problem, position = search.data, search.problem, search.space.start
    parameters = search.space.parameters(position)
    search.plan = search.plan.within_memory(data, parameters.spde)
    budget = search.plan.budget
    early = [budget.nodes / ratio for ratio in _COARSER if budget.nodes / ratio >= _LEAST_NODES]
    requests, water = resolution.requests(data, parameters), problem.water
    # The strip is chosen by values of the likelihood, which must be real ones until then.
    strip_is_open = water is not None
    for number in range(len(early) + _REMESHES):
        nodes = early.pop(0) if early else budget.nodes
        meshing = resolution.build(
            requests, budget._replace(nodes=nodes), problem.options.submesh, water
        )
        final = nodes == budget.nodes or meshing.coarsened == 1
        if final:
            stage = Stage(data, meshing, follows_another=number > 0 and not strip_is_open)
            tolerance = _LOOSE_TOLERANCE if stage.is_expensive else TOLERANCE
            if len(meshing.meshes) > 1:
                tolerance = _SCALES_TOLERANCE
        else:
            sampled = _sample_of(data, int(_SITES_PER_NODE * nodes))
            most = nodes * meshing.coarsened**data.dim  # that the data could use
            ahead = tuple(min(later, most) / nodes for later in [*early, budget.nodes])
            stage, tolerance = Stage(sampled, meshing, not strip_is_open, ahead), ROUGH_TOLERANCE
        tolerance = max(tolerance, problem.effort.tolerance)
        optimum = search.optimise(stage, position, tolerance)
        if strip_is_open and stage.data is data:
            meshing, optimum = _widen_strip(search, meshing, optimum, tolerance)
            water, strip_is_open = meshing.water, False
        position = optimum.position
        parameters = search.maximiser.for_result(search.space.parameters(position))
        used, requests = requests, resolution.requests(search.restart(data), parameters)
        if final and resolution.still_serves(used, requests, meshing.coarsened):
            break
        if not final:
            requests = resolution.without_twins(requests, parameters.spde)
        early = worth_running(early, nodes, requests)
    return meshing, optimum


def _widen_strip(
    search: Search, meshing: Meshing, optimum: Optimum, tolerance: float
) -> tuple[Meshing, Optimum]:
    """Double the strip of land on the shore, while that makes the data clearly likelier."""
    assert meshing.water is not None
    data, scales = search.data, search.space.parameters(optimum.position).process.scales
    widest = _WIDEST_STRIP * min(scale.ranges.min() for scale in scales)
    strip = min(float(np.median(spacing)) for _, spacing in data.spacing)
    chosen, best = meshing, optimum
    while strip <= min(widest, data.extent / 4):
        wider = replace(meshing, water=replace(meshing.water, strip=strip))
        found = search.optimise(Stage(data, wider), best.position, tolerance)
        if found.value < best.value:
            break
        chosen, best, strip = wider, found, 2 * strip
    if best.value < optimum.value + _STRIP_GAIN:
        chosen, best = meshing, optimum
    # The search's state is that of the last strip tried, so optimise once more.
    return chosen, search.optimise(Stage(data, chosen), best.position, tolerance)


def _sample_of(data: Data, most: int) -> Data:
    """A sample of the sites, keeping all those of a variable that has few."""
    return data if len(data.points) <= most else data.subset(sample_each(data.present.T, most))
