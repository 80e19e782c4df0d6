"""What is to be estimated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from xspde.common.messages import SPDEKeyError
from xspde.common.threads import Runner
from xspde.engines.data import Data
from xspde.engines.mean import MeanPrior
from xspde.engines.plan import Plan
from xspde.engines.resolution import Meshing
from xspde.estimation.space import Space
from xspde.model.parameters import Parameters
from xspde.model.process import Process
from xspde.model.temporal import TIMELESS, Temporal
from xspde.parameters import weak
from xspde.parameters.densities import PriorDensity
from xspde.parameters.group import Setup
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import Labels, Row
from xspde.parameters.vector import ParameterVector, summary_rows

if TYPE_CHECKING:
    from xspde.mesh.water import Water

Value = TypeVar("Value")


class Effort(NamedTuple):
    """How far to optimise on a given meshing or densely, in log-likelihood."""

    tolerance: float
    goal: float = -math.inf  # the run is given up if it has no prospect of reaching this


FULL_EFFORT = Effort(2e-4)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything but the data, so that one problem serves every fold."""

    labels: Labels
    options: FitOptions  # without the fixed values and priors of the mean
    start: Process | None = None
    meshing: Meshing | None = None  # the user's, if any
    mean_prior: MeanPrior | None = None
    run: Runner | None = None
    cautious: bool = False  # see `Setup`
    start_temporal: Temporal = TIMELESS
    previous: Parameters | None = None  # see `Setup`
    mesh_free: bool = False  # to compare models, whose likelihoods no mesh should then move
    is_trial: bool = False  # whether it is only scored: then nothing is widened, and few rows read
    effort: Effort = FULL_EFFORT
    water: "Water | None" = None  # for automatic meshes that end at a coast

    def starting_at(self, found: Parameters) -> "Problem":
        """The problem, from the estimate of a similar one."""
        return replace(self, start=found.process, start_temporal=found.temporal, previous=found)

    @property
    def goal(self) -> float:
        """The effort's goal. A coast has none, as its strip comes later and may bring more."""
        return self.effort.goal if self.water is None else -math.inf


def make_plan(data: Data, problem: Problem, process: Process) -> Plan:
    """The plan for a model that is shaped like `process`."""
    engine = problem.options.engine
    if problem.meshing is not None or problem.water is not None or data.has_varying_range:
        engine = "mesh"
    elif problem.mesh_free and engine != "exact":
        engine = "mesh-free"
    return Plan.of(data, process, engine, problem.options.max_nodes)


def make_space(data: Data, problem: Problem) -> Space:
    """The free coordinates, starting from the data or from `problem.start`."""
    options = problem.options
    names = problem.labels.names
    setup = Setup(
        names,
        data,
        options,
        problem.start,
        problem.cautious,
        problem.start_temporal,
        problem.previous,
    )
    vector = ParameterVector.for_fit(setup)
    rows = summary_rows(problem.labels, vector.build(vector.start))

    fixed = _by_row_name("fixed", vector.constraints(options.fixed), rows)
    for name, value in fixed.items():
        rows[name].link.check(name, value, "be fixed at")

    if isinstance(options.prior, str):
        distributions = vector.preset_priors(options.prior)
    else:
        distributions = _by_row_name("prior", options.prior, rows)
    are_few = options.calibrate and data.observed.sum(axis=(0, 2)).min() <= weak.MOST_VALUES
    if are_few:
        distributions = vector.weak_priors(setup) | distributions
    if are_few or not problem.is_trial:
        distributions = vector.standing_priors(setup) | distributions
    priors = {
        name: PriorDensity(name, distribution, rows[name].link)
        for name, distribution in distributions.items()
        if name not in fixed
    }
    return Space(vector, rows, fixed, priors)


def _by_row_name(
    argument: str, given: Mapping[str, Value], rows: Mapping[str, Row]
) -> dict[str, Value]:
    """The user's mapping, with each alias replaced by its row's own name."""
    aliases = {row.alias: row.name for row in rows.values()}
    named = {aliases.get(name, name): value for name, value in given.items()}
    for name in named:
        if name not in rows:
            raise SPDEKeyError(
                f"{argument} names {name!r}, which this model does not have as a parameter.",
                f"Name a coefficient of the mean that is not random, or one of {', '.join(rows)}.",
                names=[name],
            )
    return named
