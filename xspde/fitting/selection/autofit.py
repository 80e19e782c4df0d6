"""The course of `Dataset.spde.autofit`: the search on a sample, and the winner's fit to all."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array, cluster, collected_warnings, warn
from xspde.common.messages import message_of
from xspde.common.threads import Runner
from xspde.common.types import Names
from xspde.fitting import calls, keywords
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import Call, FitKeywords
from xspde.fitting.preparation import prepared
from xspde.fitting.progress import Reporter, reporting
from xspde.fitting.selection import account, gaps, kinds, sampling
from xspde.fitting.selection.sampling import Sample
from xspde.fitting.selection.stepwise import Stepwise
from xspde.fitting.selection.trials import Bench, Trial
from xspde.inputs.inputs import Inputs

_UNFIT = ValueError, MemoryError, np.linalg.LinAlgError


class _Final(NamedTuple):
    """A trial's model, fitted to all the data. Only the one that is chosen gives its warnings."""

    trial: Trial
    fitted: Fitted
    warnings: list[str]
    gain: float | None = None  # in hidden gaps, if it was chosen for that


def autofit(
    ds: xr.Dataset | xr.DataTree,
    variables: Names | None,
    given: FitKeywords,
    *,
    has_gaps: bool = True,
) -> Fitted:
    """A sample of larger data has gaps of its own making, which are not to be filled."""
    messages: list[str] = []
    try:
        with collected_warnings() as messages:
            return _search_and_fit(ds, variables, given, has_gaps)
    finally:
        for message in dict.fromkeys(messages):  # each candidate reads the same arguments
            warn(message)


def _search_and_fit(
    table: xr.Dataset | xr.DataTree, variables: Names | None, given: FitKeywords, has_gaps: bool
) -> Fitted:
    ready = prepared(table, variables, given.copy())
    ds, variables, held = ready[:3]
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
    sample = Sample.whole(inputs.data) if on_mesh else sampling.draw(inputs.data)
    with collected_warnings():
        water, _ = calls.read_water(ds, inputs, call.boundary)
    with reporting(progress) as reporter:
        bench = Bench(inputs, sample, water)
        search = Stepwise(bench, held, guessed, call.options, inputs, reporter, run)
        search.run()
        fit_to_all = partial(_fit_to_all, ds, inputs.names, search.weighed, reporter, run)
        final = _fit_winner(search.leaders, fit_to_all)
        if has_gaps and not on_mesh and inputs.data.extents is None:
            final = _best_in_gaps(final, search, bench, fit_to_all)
    for message in final.warnings:
        warn(message)
    selection = account.describe(search, sample, final.trial, final.fitted, final.gain)
    code = ready.code(inputs.options.fields, final.trial.candidate.final_keywords, given)
    return ready.finished(replace(final.fitted, selection=replace(selection, code=code)))


def _read(ds: xr.Dataset, call: Call) -> Inputs:
    # The winner's fit reads the data again, and warns of what is amiss on its own scale.
    with collected_warnings():
        return calls.read_estimable(ds, call)[0]


def _guess_kinds(ds: xr.Dataset, call: Call, held: FitKeywords) -> dict[str, kinds.Kind]:
    """Guess from the bare values, because an exposure or a log may need the guessed family."""
    asked = call.data_options
    inputs = _read(ds, call._replace(data_options=replace(asked.bare(), screen=False)))
    return kinds.first_guess(held, asked, call.options, inputs)


def _fit_to_all(
    ds: xr.Dataset,
    names: tuple[str, ...],
    weighed: frozenset[str],
    reporter: Reporter,
    run: Runner | None,
    trial: Trial,
) -> _Final:
    """It starts afresh, as its code would."""
    with collected_warnings() as warnings:
        call = keywords.parse(ds, names, trial.candidate.final_keywords)
        fitted = calls.fit(ds, call, reporter, run, weighed)
    return _Final(trial, fitted, warnings)


def _fit_winner(leaders: list[Trial], fit_to_all: Callable[[Trial], _Final]) -> _Final:
    """The best model that all the data can be fitted with."""
    *earlier, leader = leaders
    try:
        return fit_to_all(leader)
    except _UNFIT as error:
        if not earlier:
            raise
        warn(
            f"The model with {leader.candidate.label} could not be fitted to all the data, so a "
            "simpler one is.",
            message_of(error),
        )
    return _fit_winner(earlier, fit_to_all)


def _best_in_gaps(
    first: _Final, search: Stepwise, bench: Bench, fit_to_all: Callable[[Trial], _Final]
) -> _Final:
    """Where gaps are wide, hidden ones judge the winner against its close rivals.

    The verdict is on fits to all the data, because a sample may find another peak.
    """
    hidden, best = gaps.Gaps.of(first.fitted), first
    if hidden is None:
        return first

    def scores(fitted: Fitted) -> Array:
        return hidden.scores(fitted.inputs, fitted.posterior.parameters)

    with suppress(*_UNFIT):  # the best so far then stands
        rivals = search.rivals(first.trial, hidden.spanning_range)
        of_first = scores(first.fitted) if rivals else np.empty(0)
        for trial in rivals:
            of_trial = hidden.scores(bench.inputs_of(trial.candidate), trial.parameters)
            if gaps.gain(of_trial, of_first).is_promising:
                rival = fit_to_all(trial)
                gain = gaps.gain(scores(rival.fitted), of_first)
                is_credible = gain.is_clear or rival.fitted.aic < first.fitted.aic
                if is_credible and gain.share > (best.gain or 0):
                    best = rival._replace(gain=gain.share)
    return best
