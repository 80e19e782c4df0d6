"""Labelled cross-validation and its scores.

Arrays are shaped like the data's values, (n, p, R) for n sites, p variables and R replicates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.common.errors import conditioning_explained
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.common.threads import Runner
from xspde.common.types import Folds, Seed
from xspde.engines import validation
from xspde.engines.data import Data
from xspde.engines.posterior import Posterior
from xspde.estimation.estimate import Estimate
from xspde.fitting import runaway
from xspde.fitting.covariates import learnt
from xspde.fitting.evidence import Evidence
from xspde.gmrf import draws
from xspde.inputs.inputs import Inputs
from xspde.model.parameters import Parameters
from xspde.results import labelling
from xspde.results.folds import (
    as_meant,
    has_closed_form,
    number_folds,
    target_points,
    warn_of_idle_count,
)
from xspde.results.verdict import Coverage, Verdict, judge

# Estimates the parameters again from part of the data. It must be picklable, for a cluster.
Refit = Callable[[Data], Estimate]

SCORES = {
    "rmse": "root mean squared error",
    "mae": "mean absolute error",
    "crps": "continuous ranked probability score",
    "log_score": "mean negative log predictive density",
    "coverage": "share inside the central predictive interval",
    "relative_error": "norm of the errors over that of the predictions",
}
_VERDICT_SCORES = {
    "skill": "share of a flat map's squared error that is avoided",
    "bias": "mean of the predictions less the values",
}
_TINY = 1e-300  # keeps the relative error defined when every prediction is zero


class _Fold(NamedTuple):
    """The Gaussians of one fold's values given the others, on the model's scale, or NaN."""

    number: int
    mean: Array  # of just the values that the fold holds out
    variance: Array
    parameters: Parameters  # each refit has its own powers and families
    converged: bool = True


@dataclass(frozen=True, eq=False)
class _HeldOut:
    fold_of: Array  # each value's fold, or −1
    parts: list[_Fold]
    has_folds: bool  # and not a closed form, whose one part holds all


class _Results(NamedTuple):
    """The prediction and scores (n, R) of each value of a variable, or NaN if it has none."""

    mean: Array
    sd: Array
    pit: Array
    log_density: Array
    compared: Array  # the prediction that has the `error`
    error: Array
    crps: Array


def cross_validate(
    inputs: Inputs,
    posterior: Posterior,
    refit: Refit | None,
    *,
    folds: Folds,
    k: int,
    seed: Seed,
    level: float,
    at: object,
    run: Runner,
) -> xr.Dataset:
    """The result of `Fit.cross_validate`. Without `refit`, every fold keeps the parameters."""
    if not 0 < level < 1:
        raise SPDEValueError(f"level is {level!r}.", "Give a share between 0 and 1, such as 0.95.")
    folds = as_meant(inputs, folds)
    warn_of_idle_count(inputs, folds, k)
    targets = target_points(inputs, folds, at)
    with conditioning_explained():
        if has_closed_form(inputs, folds):
            if refit is not None:
                raise SPDEValueError(
                    Phrase(Argument("folds", folds), " would refit once a site."),
                    "Refit a number of folds.",
                )
            held_out = _in_closed_form(inputs, posterior, by_site=str(folds) == "site")
        else:
            fold_numbers = number_folds(inputs, folds, k, seed, targets)
            held_out = _fold_by_fold(inputs, posterior, refit, fold_numbers, run)
    _warn_of_unpredictable(inputs, held_out)
    return _label(inputs, held_out, level, seed)


def _warn_of_unpredictable(inputs: Inputs, held_out: _HeldOut) -> None:
    variables = np.concatenate(
        [
            np.nonzero(held_out.fold_of == part.number)[1][np.isnan(part.mean)]
            for part in held_out.parts
        ]
    )
    if len(variables):
        warn(
            f"{len(variables)} value(s) alone decide a coefficient of the mean, such as a category "
            "of one. They cannot be predicted, and are left out of the scores.",
            names=[inputs.names[j] for j in np.unique(variables)],
        )


def _in_closed_form(inputs: Inputs, posterior: Posterior, *, by_site: bool) -> _HeldOut:
    mean, variance = posterior.tempered(*validation.leave_one_out(posterior, by_site=by_site))
    observed = inputs.data.of_fields
    part = _Fold(0, mean[observed], variance[observed], posterior.parameters)
    return _HeldOut(np.where(observed, 0, -1), [part], has_folds=False)


def _fold_by_fold(
    inputs: Inputs, posterior: Posterior, refit: Refit | None, fold_numbers: Array, run: Runner
) -> _HeldOut:
    fold_of = np.where(inputs.data.of_fields, fold_numbers, -1)
    numbers = np.unique(fold_of[fold_of >= 0]).tolist()
    for fold in numbers:
        _check_fold(inputs, fold_of == fold)
    parts = run(_predict_fold, numbers, fold_of, inputs, posterior, refit)
    if not all(part.converged for part in parts):
        warn("The refit of a fold did not converge.", Code("Raise max_steps in the fit."))
    return _HeldOut(fold_of, parts, has_folds=True)


def _check_fold(inputs: Inputs, held: Array) -> None:
    remaining = inputs.data.observed & ~held
    for j, name in enumerate(inputs.names):
        if held[:, j].any() and not remaining[:, j].any():
            raise SPDEValueError(
                f"One fold holds every value of {name!r}.",
                "Use more, or other, folds.",
                names=[name],
            )


def _predict_fold(
    fold: int, fold_of: Array, inputs: Inputs, posterior: Posterior, refit: Refit | None
) -> _Fold:
    held = fold_of == fold
    whole = posterior.data
    if refit is not None and inputs.stacks and not inputs.is_linearised:
        relearnt = learnt(inputs, held).data
        whole = replace(whole, design=relearnt.design, owner=relearnt.owner, bases=relearnt.bases)
    training = whole.without(held)
    if refit is None:
        trained = posterior.with_data(training)
        converged = True
    else:
        estimate = refit(training)
        rows = np.flatnonzero((posterior.data.observed & ~held).any(axis=(1, 2)))
        trained, _ = runaway.temper(Evidence(inputs, None, estimate), rows)
        converged = estimate.converged
    data = whole.with_power(trained.parameters.power)
    mean, variance = validation.held_out(trained, data, held)
    return _Fold(fold, mean, variance, trained.parameters, converged)


def _label(inputs: Inputs, held_out: _HeldOut, level: float, seed: Seed) -> xr.Dataset:
    fields: dict[str, xr.Variable] = {}
    scores, verdicts = {}, {}
    rng = np.random.default_rng([draws.entropy(seed), 1])  # apart from the stream of the folds
    names = inputs.options.fields
    for support in inputs.supports:
        for j in (j for j in support.variables if j < len(names)):
            name, results = inputs.names[j], _results(inputs, held_out, j, rng)
            fields |= _variable_fields(inputs, held_out, results, j)
            scores[name] = _scores(results, level)
            count = np.count_nonzero(~np.isnan(results.mean))
            coverage = Coverage(scores[name]["coverage"], int(count), level)
            folds = held_out.fold_of[:, j] if held_out.has_folds else None
            verdicts[name] = judge(inputs, j, results.error, folds, coverage)
            fields[name].attrs |= verdicts[name]._asdict()
    for score, meaning in SCORES.items():
        if score in fields:
            raise SPDEValueError(
                f"The variable {score!r} has the name of a score.", "Rename it.", names=[score]
            )
        values = np.array([scores[name][score] for name in names])
        fields[score] = xr.Variable("variable", values, {"long_name": meaning})
    fields["coverage"].attrs["level"] = level
    coords = labelling.data_coordinates(inputs) | {"variable": list(names)}
    checks = labelling.assemble(fields, coords)
    return _with_verdicts(checks, [verdicts[name] for name in names])


def _with_verdicts(checks: xr.Dataset, verdicts: list[Verdict]) -> xr.Dataset:
    """Add the verdicts and their scores, whose names give way to any that the user has taken."""
    for score, meaning in _VERDICT_SCORES.items():
        values, name = [getattr(verdict, score) for verdict in verdicts], score
        while name in checks.variables or name in checks.dims:
            name += "_"
        checks[name] = xr.Variable("variable", values, {"long_name": meaning})
    return checks.assign_attrs(verdict=" ".join(verdict.verdict for verdict in verdicts))


def _results(inputs: Inputs, held_out: _HeldOut, j: int, rng: np.random.Generator) -> _Results:
    results = np.full((len(_Results._fields), *held_out.fold_of[:, j].shape), np.nan)
    for part in held_out.parts:
        rows, variables, replicates = np.nonzero(held_out.fold_of == part.number)
        kept = (variables == j) & ~np.isnan(part.mean + part.variance)
        index, gaussians = (rows[kept], replicates[kept]), (part.mean[kept], part.variance[kept])
        scored = inputs.scored(j, part.parameters, index, *gaussians, as_given=True)
        mean, variance = scored.moments
        checks = scored.pit(rng), scored.log_density(), *scored.errors()
        results[:, *index] = mean, np.sqrt(variance), *checks
    return _Results(*results)


def _variable_fields(
    inputs: Inputs, held_out: _HeldOut, results: _Results, j: int
) -> dict[str, xr.Variable]:
    """The fields of the result for variable j, shaped like its data."""
    name = inputs.names[j]
    label = partial(labelling.like_data, inputs, j)
    mean_attrs, sd_attrs = labelling.mean_and_sd_attrs(inputs, name, measured=True)
    fields = {
        name: label(results.mean, mean_attrs),
        f"{name}_sd": label(results.sd, sd_attrs),
        f"{name}_pit": label(results.pit, {"long_name": "probability integral transform"}),
    }
    if held_out.has_folds:
        folds = np.where(np.isnan(results.mean), np.nan, held_out.fold_of[:, j])
        fields[f"{name}_fold"] = label(folds, {"long_name": "fold"})
    return fields


def _scores(results: _Results, level: float) -> dict[str, float]:
    """The `SCORES` of one variable, over those of its values that have a prediction."""
    predicted, compared = ~np.isnan(results.mean), ~np.isnan(results.error)
    if not compared.any():
        return dict.fromkeys(SCORES, np.nan)
    error, size = results.error[compared], np.sum(results.compared[compared] ** 2)
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.mean(np.abs(error)),
        "crps": np.mean(results.crps[compared]),
        "log_score": -np.mean(results.log_density[predicted]),
        "coverage": np.mean(np.abs(results.pit[predicted] - 0.5) <= level / 2),
        "relative_error": np.sqrt(np.sum(error**2) / max(size, _TINY)),
    }
