"""From checked arguments to a `Fit`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from xspde.common import Array, warn
from xspde.inference import resolution, uncertainty
from xspde.inference.estimate import Estimate, Report, estimate
from xspde.inference.gneiting import STRUCTURES
from xspde.inference.posterior import Posterior
from xspde.inference.quantities import quantities
from xspde.labelled import diagnostics, ensembles, lazy, meshes
from xspde.labelled.fit import Fit, mean_table
from xspde.labelled.observations import Observations
from xspde.labelled.options import DataOptions
from xspde.labelled.settings import (
    SYSTEMS,
    Settings,
    check_regional,
    known_nugget,
    make_problem,
    method_for,
    node_limit,
)
from xspde.model import arguments
from xspde.model.base import BaseModel
from xspde.model.process import SystemSum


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
    observations = Observations(ds, options, dim=getattr(start, "dim", None), fixed=settings.fixed)
    diagnostics.check_estimable(observations)
    meshing = meshes.given_meshing(mesh, observations.where, settings.scales, settings.submesh)
    problem = make_problem(observations, settings, start, meshing)
    if np.isnan(problem.nugget).any():
        diagnostics.check_repeats(observations)
    if client is not None:
        problem = replace(problem, run=lazy.runner(client))
    with (
        _reporter(progress, observations.log_jacobian) as report,
        ensembles.conditioning_explained(),
    ):
        return _finish(observations, settings, estimate(observations.data, problem, report))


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
    observations = Observations(ds, options, dim=model.dim)
    data, process = observations.data, model._process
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
        meshing = meshes.given_meshing(mesh, observations.where, len(process.systems), submesh)
        meshing = meshing or resolution.build(
            resolution.requests(data, process, covariance), budget, submesh
        )
    elif mesh is not None:
        raise ValueError("method='dense' uses no mesh. Drop one of them.")
    table = uncertainty.given_table(
        quantities(model.variables, process, correlated), process, covariance
    )
    with ensembles.conditioning_explained():
        return _finish(
            observations, None, Estimate(Posterior(data, process, covariance, meshing), table)
        )


def _nugget_covariance(nugget: Any, correlation: Any, names: tuple[str, ...]) -> Array:
    sd, matrix = (
        known_nugget(nugget, names, estimated=False),
        arguments.correlations(correlation, names),
    )
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError("nugget_correlation is not positive definite. Weaken it.")
    return matrix * np.outer(sd, sd)


def _finish(observations: Observations, settings: Settings | None, result: Estimate) -> Fit:
    log_likelihood = result.posterior.conditioned.log_likelihood + observations.log_jacobian
    alarms, notes = diagnostics.review(observations, result)
    for alarm in alarms:
        warn(alarm)
    table = result.table | mean_table(observations, result)
    return Fit(observations, settings, result, table, log_likelihood, alarms + notes)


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
