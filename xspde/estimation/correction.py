"""The paper's iteration for the nugget, behind nugget="bias-correction".

It adds to each nugget's variance the mean of (held-out error)² − (its predicted variance), refits
the field with that nugget known, and repeats until the nugget stays put.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspde.engines import validation
from xspde.engines.posterior import Posterior
from xspde.engines.resolution import Meshing
from xspde.estimation.optimiser import Optimum
from xspde.estimation.schedule import TOLERANCE
from xspde.estimation.search import Search
from xspde.estimation.stages import Stage
from xspde.parameters.nugget import known_sds

_MOST_ITERATIONS = 60
_SETTLED = 1e-3  # a relative change of the sds


class CorrectedNugget(NamedTuple):
    search: Search  # the last refit
    optimum: Optimum
    trace: list[list[float]]  # the sds before and after each iteration


def correct_nugget(search: Search, meshing: Meshing | None, optimum: Optimum) -> CorrectedNugget:
    """Iterate from the likeliest nugget, which `search` found at `optimum`."""
    data, problem, plan = search.data, search.problem, search.plan
    known = known_sds(problem.options, problem.labels.names, data)
    weighted = problem.options.nugget_estimator == "weighted"
    parameters = search.space.parameters(optimum.position)
    trace = [np.sqrt(parameters.nugget.diagonal())]
    pace = np.ones(data.size)
    last_change = np.zeros(data.size)

    settled = False
    while not settled and len(trace) <= _MOST_ITERATIONS:
        posterior = Posterior(data, parameters, plan, meshing, problem.mean_prior)
        variance = parameters.nugget.diagonal()
        change = validation.corrected_nugget(posterior, weighted) ** 2 - variance
        # A step that turns back has overshot. Without shorter ones the iteration can cycle.
        pace = np.where(change * last_change < 0, pace / 2, pace)
        last_change = change
        sd = np.where(np.isnan(known), np.sqrt(variance + pace * change), known)

        options = replace(problem.options, nugget=sd)
        refit = replace(
            problem, options=options, start=parameters.process, start_temporal=parameters.temporal
        )
        search = Search(data, refit, search.report, plan)
        optimum = search.optimise(Stage(search.data, meshing), search.space.start, TOLERANCE / 100)
        parameters = search.space.parameters(optimum.position)

        # A nugget near zero is measured against the field instead.
        size = np.maximum(sd, parameters.process.sd / 100)
        settled = bool((np.abs(sd - trace[-1]) <= _SETTLED * size).all())
        trace.append(sd)

    optimum = replace(optimum, converged=optimum.converged and settled)
    return CorrectedNugget(search, optimum, np.array(trace).tolist())
