"""The course of `Dataset.spde.fit` and `Dataset.spde.condition`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xspde.common import collected_warnings, quantities, warn
from xspde.common.errors import UnsettledError, conditioning_explained
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.common.threads import Runner
from xspde.common.types import Method, PerPair, PerVariable
from xspde.engines import resolution
from xspde.engines.data import Data
from xspde.engines.plan import Plan
from xspde.engines.posterior import Posterior
from xspde.estimation.estimate import Estimate, estimate
from xspde.estimation.problem import Problem
from xspde.estimation.uncertainty import given_table
from xspde.fitting import checks, combinations, linearisation, runaway, separation
from xspde.fitting.covariates import learnt
from xspde.fitting.evidence import Evidence
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import Call
from xspde.fitting.mean import mean_table, with_offsets
from xspde.fitting.notes import review
from xspde.fitting.omissions import MapWarning
from xspde.fitting.problems import labels_of, make_problem
from xspde.fitting.progress import Reporter
from xspde.fitting.units import units_of, warn_of_other_scales
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.reading import read_inputs
from xspde.inputs.space import meshes
from xspde.mesh.mesh import Mesh
from xspde.model.base import BaseModel, parts_in, units_in
from xspde.model.parameters import Parameters
from xspde.model.process import Process
from xspde.model.temporal import Temporal
from xspde.parameters.families import given_families
from xspde.parameters.nugget import given_covariance, known_sds
from xspde.parameters.options import FitOptions, asked_engine, check_computation
from xspde.parameters.vector import summary_rows

if TYPE_CHECKING:
    from xspde.inputs.space.coasts import Boundary
    from xspde.mesh.water import Water


def fit(
    ds: xr.Dataset,
    call: Call,
    reporter: Reporter,
    run: Runner | None,
    weighed: frozenset[str] = frozenset(),
) -> Fitted:
    """Estimate a model. `run` shares out the replicates, and notes advise no `weighed` keyword."""
    options = call.options
    inputs, input_notes = read_estimable(ds, call)
    water, shore_notes = read_water(ds, inputs, call.boundary)
    problem = replace(pose(inputs, call, water), run=run)
    if call.start is not None:
        with collected_warnings():  # `pose` has given them
            problem = replace(problem, start_temporal=parts_in(call.start, units_of(inputs))[1])
    nuggets = known_sds(options, inputs.names, inputs.data)
    checks.check_nuggets_can_vary(inputs, nuggets)
    if np.isnan(nuggets).any():
        for finding in checks.copies(inputs):
            warn(finding)

    report = reporter.at(log_jacobian=inputs.log_jacobian)

    def again(data: Data, found: Parameters) -> Estimate:
        return estimate(data, problem.starting_at(found), report)

    with conditioning_explained():
        first = estimate(inputs.data, problem, report)
        inputs, result = linearisation.estimated(inputs, first, again)
        return _finish(inputs, input_notes + shore_notes, options, result, weighed)


def read_estimable(ds: xr.Dataset, call: Call) -> tuple[Inputs, list[str]]:
    """The inputs of a call and the notes on them, unless they could not be fitted."""
    combinations.check_data(call.data_options)
    dim = None if call.start is None else call.start.dim
    inputs, notes = read_inputs(ds, call.data_options, dim=dim, fixed=call.options.fixed)
    checks.check_estimable(inputs)
    checks.check_sources_meet(inputs)
    return learnt(inputs), notes


def pose(inputs: Inputs, call: Call, water: "Water | None") -> Problem:
    """The problem that a call sets, unless its mean has no finite estimate."""
    options = call.options
    start = None if call.start is None else parts_in(call.start, units_of(inputs))[0]
    meshing = meshes.given_meshing(call.mesh, inputs.where, options.scales, options.submesh)
    problem = make_problem(inputs, options, start, meshing, water)
    if problem.mean_prior is None:
        separation.check(inputs)
    return problem


def condition(
    ds: xr.Dataset,
    data_options: DataOptions,
    model: BaseModel[Process],
    *,
    nugget: PerVariable,
    nugget_correlation: PerPair,
    constants: Mapping[str, float | Mapping[str, float] | None],
    mesh: Mesh | Sequence[Mesh] | None,
    boundary: "Boundary | None",
    method: Method | None,
    submesh: bool,
    max_nodes: int | None,
) -> Fitted:
    check_computation(method, max_nodes)
    combinations.check_data(data_options)
    combinations.check_given_model(data_options)
    inputs, input_notes = read_inputs(ds, data_options, dim=model.dim)
    checks.check_sources_meet(inputs)
    units = units_of(inputs)
    warn_of_other_scales(units_in(model), inputs)
    in_units = partial(quantities.plain_by_variable, wanted=units.of(inputs.names), difference=True)
    nugget = in_units("nugget", nugget)
    constants = {
        name: in_units(name, value) if name == "dispersion" else quantities.plain(name, value, None)
        for name, value in constants.items()
    }
    covariance = given_covariance(nugget, nugget_correlation, model.variables)
    correlated = bool(np.triu(covariance, 1).any())
    process, temporal = parts_in(model, units)
    temporal = _given_temporal(temporal, inputs.options)
    families = given_families(
        {name: data_options.family_of(name) for name in inputs.names}, constants
    )
    parameters = Parameters(process, covariance, correlated, temporal=temporal, families=families)
    separation.check(inputs)
    water, shore_notes = read_water(ds, inputs, boundary)
    engine = asked_engine(method, submesh, max_nodes)
    if engine is None and (mesh is not None or water is not None):
        engine = "mesh"
    combinations.check_condition(
        inputs, parameters, method, mesh is not None, engine == "mesh", water is not None
    )

    plan = Plan.of(inputs.data, process, engine, max_nodes)
    posterior = Posterior(inputs.data.in_tiles(plan.tiles), parameters, plan, None)
    while plan.is_for_speed and not _is_served(posterior):
        plan = plan.slower(posterior.data, parameters.spde)
        posterior = replace(posterior, plan=plan)
    if plan.engine == "mesh":
        meshing = meshes.given_meshing(mesh, inputs.where, len(process.scales), submesh)
        if meshing is None:
            plan = plan.within_memory(posterior.data, parameters.spde)
            requests = resolution.requests(posterior.data, parameters)
            meshing = resolution.build(requests, plan.budget, submesh, water)
        posterior = replace(posterior, plan=plan, meshing=meshing)
    table = given_table(summary_rows(labels_of(inputs), parameters), parameters)
    with conditioning_explained():
        inputs, result = linearisation.estimated(inputs, Estimate(_settled(posterior), table), None)
        return _finish(inputs, input_notes + shore_notes, None, result)


def read_water(
    ds: xr.Dataset, inputs: Inputs, boundary: "Boundary | None"
) -> tuple["Water | None", list[str]]:
    """The water within a boundary, and notes on any sites that lie on land."""
    if boundary is None:
        return None, []
    combinations.check_boundary(inputs)
    from xspde.inputs.space import coasts  # only now, because it loads shapely

    water = coasts.water_for(ds, inputs.where, inputs.data, boundary)
    return water, coasts.check_sites(water, inputs.data, inputs.where)


def _given_temporal(temporal: Temporal, options: DataOptions) -> Temporal:
    """What `condition` takes of a model's time. The call and the model must agree."""
    if options.time is not None and temporal.time_scale is None:
        raise SPDEValueError(
            Phrase(Argument("time", options.time), " needs a model with a time scale."),
            Code("Give it one with model.with_time(time_scale=...), or pass replicates= instead."),
            names=[options.time],
        )
    if options.time is None and temporal.time_scale is not None:
        raise SPDEValueError(
            "The model has a time scale.",
            Code("Name the data's times with time=, or condition on model.without_time()."),
        )
    if options.persistent and not temporal.persistent:
        raise SPDEValueError(
            Phrase(Argument("persistent", True), " needs a model with a persistent part."),
            Code("Give it one with model.with_time(persistent=..., site_sd=...)."),
        )
    return temporal if options.persistent else Temporal(temporal.time_scale)


def _is_served(posterior: Posterior) -> bool:
    """Whether V can be factored, by a plan that suffices."""
    try:
        return posterior.plan.suffices(posterior.conditioned.data, posterior.parameters)
    except np.linalg.LinAlgError:
        return False


def _settled(posterior: Posterior) -> Posterior:
    """The posterior with converged pseudo-observations, by the method that a fit would use."""
    responses = posterior.data.responses
    if responses is None or not responses.by_laplace:
        return posterior.settled()
    with suppress(UnsettledError):
        terms = posterior.conditioned.of_pseudo_observations
        if terms is None or not terms.is_poor:
            return posterior.settled()
    return posterior.with_data(posterior.data.propagated()).settled()


def _finish(
    inputs: Inputs,
    input_notes: list[str],
    options: FitOptions | None,
    result: Estimate,
    weighed: frozenset[str] = frozenset(),
) -> Fitted:
    inputs = inputs.as_estimated(result.posterior.parameters)
    log_likelihood = result.posterior.conditioned.log_likelihood + inputs.log_jacobian
    evidence = Evidence(inputs, options, result, weighed)
    posterior, notes = runaway.temper(evidence)
    if posterior is not result.posterior:
        result = replace(result, posterior=posterior)
        evidence = replace(evidence, estimate=result)
    notes += review(evidence)
    notes.sort(key=lambda note: not note.alarm)
    for note in notes:
        if note.alarm:
            warn(note)
    table = result.table | mean_table(inputs, result.posterior)
    result = replace(result, table=with_offsets(inputs, result.posterior, table))
    return Fitted(
        inputs,
        options,
        result,
        log_likelihood,
        (*input_notes, *notes),
        map_warnings=tuple(note for note in notes if isinstance(note, MapWarning)),
        known_outliers=evidence.known_outliers,
    )
