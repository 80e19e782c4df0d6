"""The course of `Dataset.spde.fit` and `Dataset.spde.condition`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xspde.common import cluster, warn
from xspde.common.errors import conditioning_explained
from xspde.common.types import Method, PerPair, PerVariable
from xspde.engines import resolution
from xspde.engines.posterior import Posterior
from xspde.engines.resolution import Meshing
from xspde.estimation.estimate import Estimate, estimate
from xspde.estimation.uncertainty import given_table
from xspde.fitting import checks, combinations
from xspde.fitting.evidence import Evidence
from xspde.fitting.fitted import Fitted
from xspde.fitting.mean import mean_table
from xspde.fitting.notes import review
from xspde.fitting.problems import labels_of, make_problem
from xspde.fitting.progress import Progress, reporting
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.reading import read_inputs
from xspde.inputs.space import meshes
from xspde.mesh.mesh import Mesh
from xspde.model.base import BaseModel, process_in
from xspde.model.parameters import Parameters
from xspde.model.process import Process, SystemSum
from xspde.parameters.nugget import given_covariance, known_sds
from xspde.parameters.options import FitOptions, check_computation
from xspde.parameters.vector import summary_rows

if TYPE_CHECKING:
    from distributed import Client


def fit(
    ds: xr.Dataset,
    data_options: DataOptions,
    options: FitOptions,
    *,
    start: BaseModel[Process] | None,
    mesh: Mesh | Sequence[Mesh] | None,
    progress: Progress,
    client: "Client | None",
) -> Fitted:
    names = data_options.variables
    if start is not None and not (isinstance(start, BaseModel) and start.variables == names):
        raise ValueError(f"start must be a Model of {list(names)}, in that order.")
    dim = None if start is None else start.dim

    inputs, input_notes = read_inputs(ds, data_options, dim=dim, fixed=options.fixed)
    process = None if start is None else process_in(start, inputs.where.unit)
    checks.check_estimable(inputs)
    meshing = meshes.given_meshing(mesh, inputs.where, options.scales, options.submesh)
    problem = make_problem(inputs, options, process, meshing)
    if np.isnan(known_sds(options, names)).any():
        checks.warn_of_copies(inputs)
    if client is not None:
        problem = replace(problem, run=cluster.runner(client))

    with reporting(progress, inputs.log_jacobian) as report, conditioning_explained():
        return _finish(inputs, input_notes, options, estimate(inputs.data, problem, report))


def condition(
    ds: xr.Dataset,
    data_options: DataOptions,
    model: BaseModel[Process],
    *,
    nugget: PerVariable,
    nugget_correlation: PerPair,
    mesh: Mesh | Sequence[Mesh] | None,
    method: Method | None,
    submesh: bool,
    max_nodes: int | None,
) -> Fitted:
    check_computation(method, max_nodes)
    inputs, input_notes = read_inputs(ds, data_options, dim=model.dim)
    covariance = given_covariance(nugget, nugget_correlation, model.variables)
    correlated = bool(np.triu(covariance, 1).any())
    parameters = Parameters(process_in(model, inputs.where.unit), covariance, correlated)
    combinations.check_condition(inputs, parameters, method, has_mesh=mesh is not None)

    meshing = None
    if method != "dense" and isinstance(parameters.process, SystemSum):
        scales = len(parameters.process.systems)
        meshing = meshes.given_meshing(mesh, inputs.where, scales, submesh)
        if meshing is None:
            meshing = _automatic_meshing(inputs, parameters, submesh, max_nodes)

    table = given_table(summary_rows(labels_of(inputs), parameters), parameters)
    with conditioning_explained():
        result = Estimate(Posterior(inputs.data, parameters, meshing), table)
        return _finish(inputs, input_notes, None, result)


def _automatic_meshing(
    inputs: Inputs, parameters: Parameters, submesh: bool, max_nodes: int | None
) -> Meshing:
    data = inputs.data
    budget = resolution.node_budget(data, parameters.spde, max_nodes)
    requests = resolution.requests(data, parameters.spde, parameters.nugget)
    return resolution.build(requests, budget, submesh)


def _finish(
    inputs: Inputs, input_notes: list[str], options: FitOptions | None, result: Estimate
) -> Fitted:
    log_likelihood = result.posterior.conditioned.log_likelihood + inputs.log_jacobian
    notes = review(Evidence(inputs, options, result))
    for note in notes:
        if note.alarm:
            warn(note.text)
    result = replace(result, table=result.table | mean_table(inputs, result.posterior))
    texts = (*input_notes, *(note.text for note in notes))
    return Fitted(inputs, options, result, log_likelihood, texts)
