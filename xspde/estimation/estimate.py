"""From data and a problem to the estimate, with its uncertainty."""

from dataclasses import dataclass, field, replace

import numpy as np

from xspde.common import Array
from xspde.common.errors import PoorLaplaceError, UnsettledError
from xspde.common.messages import Note, Phrase
from xspde.engines.data import Data
from xspde.engines.posterior import Posterior
from xspde.estimation import peaks, schedule, uncertainty
from xspde.estimation.correction import correct_nugget
from xspde.estimation.problem import Problem
from xspde.estimation.search import Search
from xspde.estimation.space import Space
from xspde.estimation.stages import Report, silent
from xspde.estimation.uncertainty import Alternative, Entry
from xspde.estimation.widening import Widening
from xspde.model.parameters import Parameters
from xspde.parameters.nugget import known_sds, shows_nugget
from xspde.parameters.power import power_name
from xspde.parameters.vector import summary_rows

_AT_BOUND = 1e-3  # a coordinate's distance from it


@dataclass(frozen=True, eq=False)
class Estimate:
    """A posterior, and what its estimation leaves to say."""

    posterior: Posterior
    table: dict[str, Entry]
    count: float = 0  # of estimated parameters, without the mean's; a surface's are effective ones
    converged: bool = True
    at_bound: list[Note] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    nugget_trace: list[list[float]] = field(default_factory=list)
    rivals: list[Note] = field(default_factory=list)  # of peaks that are nearly as high


def estimate(data: Data, problem: Problem, report: Report = silent) -> Estimate:
    if problem.options.calibrate and has_presences(data):
        data = data.propagated()  # Laplace's method makes their sd too small
    search = Search(data, problem, report)
    try:
        tops = peaks.start_at_highest(search)
        meshing, optimum = schedule.run(search)
    except (PoorLaplaceError, UnsettledError):
        if data.responses is None or not data.responses.by_laplace:
            raise
        del search  # free its factor
        return estimate(data.propagated(), problem, report)
    nugget_trace: list[list[float]] = []
    if problem.options.nugget_kind == "bias-correction":
        search, optimum, nugget_trace = correct_nugget(search, meshing, optimum)

    space = search.space
    theta = space.expand(optimum.position)
    vector = space.vector.reportable(theta)
    if vector is None:
        return estimate(data, replace(problem, cautious=True), report)
    parameters = search.maximiser.for_result(vector.build(theta))
    rows = summary_rows(problem.labels, parameters)

    count = len(optimum.position) + search.maximiser.count
    if problem.water is not None:
        count += 1  # the width of its strip
    if not problem.is_trial:  # all the candidates of a search share those
        count += sum(basis.prior.learnt for basis in data.bases)
    if nugget_trace:
        count += data.size  # the last refit took the nugget as known
    posterior = search.posterior(optimum, parameters, meshing)

    widening = None
    if problem.options.calibrate and not problem.is_trial:
        known = known_sds(search.problem.options, problem.labels.names, data)
        fixed = [row for name, row in rows.items() if name in problem.options.fixed]
        widening = Widening.of(posterior, count, np.isnan(known), fixed)
    if widening is not None:
        posterior = posterior.with_parameters(widening(parameters)).settled()

    def build(theta: Array) -> Parameters:
        return vector.build(theta) if widening is None else widening(vector.build(theta))

    if problem.is_trial and not tops:
        rows = {name: rows[name] for name in map(power_name, problem.labels.names) if name in rows}
    table = uncertainty.estimated_table(space, build, rows, theta, optimum.information)
    table, rivals = peaks.with_rivals(table, tops)
    return Estimate(
        posterior=posterior,
        table=table,
        count=count,
        converged=optimum.converged,
        at_bound=_bound_notes(space, optimum.position),
        alternatives=[
            replace(nearby, parameters=search.maximiser.for_result(nearby.parameters))
            for nearby in (
                [] if problem.is_trial else uncertainty.alternatives(space, build, optimum)
            )
        ],
        nugget_trace=nugget_trace,
        rivals=rivals,
    )


def has_presences(data: Data) -> bool:
    """Whether some variable is binomial, with one trial for most of its values."""
    families = () if data.responses is None else data.responses.families
    return any(
        family.link == "logit" and not shows_nugget(data, j) for j, family in enumerate(families)
    )


def _bound_notes(space: Space, position: Array) -> list[Note]:
    is_low, is_high = (np.abs(position - bound) < _AT_BOUND for bound in space.bounds)
    notes = []
    for k in np.flatnonzero(is_low | is_high):
        coordinate = space.vector.coordinates[space.free[k]]
        name = coordinate.name
        said = coordinate.notes.upper if is_high[k] else coordinate.notes.lower
        if said is None:
            continue
        note = Note(Phrase(f"{name} ", said.cause), *said.remedies, names=[name], alarm=said.alarm)
        if note not in notes and name not in space.fixed:  # several coordinates can move one row
            notes.append(note)
    return notes
