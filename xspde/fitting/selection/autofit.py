"""The course of `Dataset.spde.autofit`: the search on a sample, and the winner's fit to all."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xspde.common import cluster, collected_warnings, warn
from xspde.common.messages import message_of
from xspde.common.threads import Runner
from xspde.common.types import Names
from xspde.fitting import calls, keywords
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import Call, FitKeywords
from xspde.fitting.progress import Reporter, reporting
from xspde.fitting.selection import account, kinds, sampling
from xspde.fitting.selection.sampling import Sample
from xspde.fitting.selection.stepwise import Stepwise
from xspde.fitting.selection.trials import Bench, Trial
from xspde.inputs.inputs import Inputs
from xspde.model.base import process_of
from xspde.model.model import Model


def autofit(ds: xr.Dataset, variables: Names | None, given: FitKeywords) -> Fitted:
    held = given.copy()
    progress, client = held.pop("progress", True), held.pop("client", None)
    run = None if client is None else cluster.runner(client)
    call = keywords.parse(ds, variables, held)
    guessed = _guess_kinds(ds, call, held)
    keywords_at_first = kinds.with_kinds(held, held, guessed, call.data_options.variables)
    screened = FitKeywords(screen=True) | keywords_at_first
    inputs = _read(ds, keywords.parse(ds, call.data_options.variables, screened))
    if inputs.options.blunders:
        held["screen"] = True

    # A given mesh may have a coast, and a coast needs all the sites and a mesh.
    on_mesh = call.mesh is not None or call.boundary is not None
    sample = Sample.whole(inputs.data) if on_mesh else _dense_sample(inputs)
    with collected_warnings():
        water, _ = calls.read_water(ds, inputs, call.boundary)
    with reporting(progress) as reporter:
        bench = Bench(inputs.dataset, inputs.options, sample, water)
        search = Stepwise(bench, held, guessed, call.options, inputs, reporter, run)
        search.run()
        winner, fitted = _fit_winner(
            ds, inputs.names, search.leaders, search.weighed, reporter, run
        )
    return replace(fitted, selection=account.describe(search, sample, winner, fitted))


def _read(ds: xr.Dataset, call: Call) -> Inputs:
    # The winner's fit reads the data again, and warns of what is amiss on its own scale.
    with collected_warnings():
        return calls.read_estimable(ds, call)[0]


def _guess_kinds(ds: xr.Dataset, call: Call, held: FitKeywords) -> dict[str, kinds.Kind]:
    """Guess from the bare values, because an exposure or a log may need the guessed family."""
    asked = call.data_options
    inputs = _read(ds, call._replace(data_options=replace(asked.bare(), screen=False)))
    return kinds.first_guess(held, asked, call.options, inputs)


def _dense_sample(inputs: Inputs) -> Sample:
    plain = Model.from_matern(inputs.names, sd=1, range=1, dim=inputs.data.dim)
    return sampling.draw(inputs.data, process_of(plain))


def _fit_winner(
    ds: xr.Dataset,
    names: tuple[str, ...],
    leaders: list[Trial],
    weighed: frozenset[str],
    reporter: Reporter,
    run: Runner | None,
) -> tuple[Trial, Fitted]:
    """The best model that all the data can be fitted with. It starts afresh, as its code would."""
    *earlier, leader = leaders
    try:
        call = keywords.parse(ds, names, leader.candidate.final_keywords)
        return leader, calls.fit(ds, call, reporter, run, weighed)
    except (ValueError, MemoryError, np.linalg.LinAlgError) as error:
        if not earlier:
            raise
        warn(
            f"The model with {leader.candidate.label} could not be fitted to all the data, so a "
            "simpler one is.",
            message_of(error),
        )
    return _fit_winner(ds, names, earlier, weighed, reporter, run)
