"""From checked arguments to a `Fit`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from xspde.common import Array, cluster, warn
from xspde.common.errors import conditioning_explained
from xspde.engines import resolution
from xspde.engines.posterior import Posterior
from xspde.estimation import uncertainty
from xspde.estimation.estimate import Estimate, Report, estimate
from xspde.fitting import diagnostics
from xspde.fitting.settings import (
    SYSTEMS,
    Settings,
    check_regional,
    known_nugget,
    make_problem,
    method_for,
    node_limit,
)
from xspde.inputs import meshes
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.model import arguments
from xspde.model.base import BaseModel
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum
from xspde.parameters.gneiting import STRUCTURES
from xspde.parameters.rows import quantities
from xspde.results.fit import Fit, mean_table


@dataclass(frozen=True)
class Step:
    """What `progress` is told. The likelihood jumps when the mesh or the sample of sites grows."""

    number: int
    log_likelihood: float
    nodes: int
    sites: int


def fit(
    ds: xr.Dataset,
    options: DataOptions,
    settings: Settings,
    start: Any,
    mesh: Any,
    progress: bool | Callable[[Step], Any] | None,
    client: Any,
) -> Fit:
    arguments.choice("structure", settings.structure, (*SYSTEMS, *STRUCTURES))
    if start is not None and not (
        isinstance(start, BaseModel) and start.variables == options.variables
    ):
        raise ValueError(f"start must be a Model of {list(options.variables)}, in that order.")
    inputs = Inputs(ds, options, dim=getattr(start, "dim", None), fixed=settings.fixed)
    diagnostics.check_estimable(inputs)
    meshing = meshes.given_meshing(mesh, inputs.where, settings.scales, settings.submesh)
    problem = make_problem(inputs, settings, start, meshing)
    if np.isnan(problem.nugget).any():
        diagnostics.check_repeats(inputs)
    if client is not None:
        problem = replace(problem, run=cluster.runner(client))
    with (
        _reporter(progress, inputs.log_jacobian) as report,
        conditioning_explained(),
    ):
        return _finish(inputs, settings, estimate(inputs.data, problem, report))


def condition(
    ds: xr.Dataset,
    options: DataOptions,
    model: BaseModel,
    nugget: Any,
    nugget_correlation: Any,
    mesh: Any,
    *,
    method: str | None,
    submesh: bool,
    max_nodes: int | None,
) -> Fit:
    method = method_for(method, sparse=isinstance(model._process, SystemSum))
    inputs = Inputs(ds, options, dim=model.dim)
    data, process = inputs.data, model._process
    covariance = _nugget_covariance(nugget, nugget_correlation, model.variables)
    correlated = bool(np.triu(covariance, 1).any())
    if isinstance(process, SystemSum) and not process.isotropic:
        check_regional("anisotropic or asymmetric", data.points, data.spherical)
        if method == "dense" or (correlated and process.shift is not None):
            raise ValueError(
                "An anisotropic or shifted model needs method='sparse', and a shifted one a nugget "
                "that is not correlated. Drop one of them."
            )
    meshing = None
    if method == "sparse":
        assert isinstance(process, SystemSum)
        budget = node_limit(max_nodes) or resolution.node_budget(
            len(data.points), process, len(data.groups)
        )
        meshing = meshes.given_meshing(mesh, inputs.where, len(process.systems), submesh)
        meshing = meshing or resolution.build(
            resolution.requests(data, process, covariance), budget, submesh
        )
    elif mesh is not None:
        raise ValueError("method='dense' uses no mesh. Drop one of them.")
    table = uncertainty.given_table(
        quantities(model.variables, process, correlated), process, covariance
    )
    with conditioning_explained():
        return _finish(
            inputs,
            None,
            Estimate(Posterior(data, Parameters(process, covariance), meshing), table),
        )


def _nugget_covariance(nugget: Any, correlation: Any, names: tuple[str, ...]) -> Array:
    sd, matrix = (
        known_nugget(nugget, names, estimated=False),
        arguments.correlations(correlation, names),
    )
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError("nugget_correlation is not positive definite. Weaken it.")
    return matrix * np.outer(sd, sd)


def _finish(inputs: Inputs, settings: Settings | None, result: Estimate) -> Fit:
    log_likelihood = result.posterior.conditioned.log_likelihood + inputs.log_jacobian
    alarms, notes = diagnostics.review(inputs, result)
    for alarm in alarms:
        warn(alarm)
    table = result.table | mean_table(inputs, result)
    return Fit(inputs, settings, result, table, log_likelihood, alarms + notes)


@contextmanager
def _reporter(progress: Any, log_jacobian: float) -> Iterator[Report]:
    """A callback, or a bar that appears once the fit has run for a moment."""
    numbers = count(1)
    layout = "fitting: step {n}{postfix} [{elapsed}]"
    hidden = callable(progress) or not progress
    with tqdm(disable=hidden, delay=2, leave=False, bar_format=layout) as bar:

        def report(log_likelihood: float, nodes: int, sites: int) -> None:
            step = Step(next(numbers), log_likelihood + log_jacobian, nodes, sites)
            if callable(progress):
                progress(step)
            text = f"log-likelihood {step.log_likelihood:.2f}" + f" on {nodes:,} nodes" * (
                nodes > 0
            )
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield report
