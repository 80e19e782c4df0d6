"""Labelled cross-validation and its scores.

Arrays are shaped like the data's values, (n, p, R) for n sites, p variables and R replicates.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.common.errors import conditioning_explained
from xspde.common.threads import Runner
from xspde.common.types import Folds, Seed
from xspde.engines import validation
from xspde.engines.data import Data
from xspde.engines.posterior import Posterior
from xspde.estimation.estimate import Estimate
from xspde.inputs.inputs import Inputs
from xspde.inputs.measurements import Support
from xspde.results import labelling
from xspde.results.folds import has_closed_form, number_folds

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
_TINY = 1e-300  # keeps the relative error defined when every prediction is zero


@dataclass(frozen=True, eq=False)
class _HeldOut:
    """Each value's Gaussian given the other folds, on the transformed scale, or else NaN."""

    mean: Array
    variance: Array
    power: Array  # of that scale, if it is a Box–Cox one: each refit has its own
    asked: Array  # whether a value was held out
    fold_numbers: Array | None  # None for the closed forms


class _FoldResult(NamedTuple):
    mean: Array  # of just the values that the fold holds out
    variance: Array
    power: Array
    converged: bool


def cross_validate(
    inputs: Inputs,
    posterior: Posterior,
    refit: Refit | None,
    *,
    folds: Folds,
    k: int,
    seed: Seed,
    level: float,
    run: Runner,
) -> xr.Dataset:
    """The result of `Fit.cross_validate`. Without `refit`, every fold keeps the parameters."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level!r}. Give a share between 0 and 1, such as 0.95.")
    with conditioning_explained():
        if has_closed_form(inputs, folds):
            if refit is not None:
                raise ValueError(
                    f"folds={folds!r} would refit once a site. Refit a number of folds."
                )
            held_out = _in_closed_form(inputs, posterior, by_site=str(folds) == "site")
        else:
            fold_numbers = number_folds(inputs, folds, k, seed)
            held_out = _fold_by_fold(inputs, posterior, refit, fold_numbers, run)
    unpredictable = np.count_nonzero(held_out.asked & np.isnan(held_out.mean))
    if unpredictable:
        warn(
            f"{unpredictable} value(s) alone decide a coefficient of the mean, such as a category "
            "of one. They cannot be predicted, and are left out of the scores."
        )
    return _label(inputs, held_out, level)


def _in_closed_form(inputs: Inputs, posterior: Posterior, *, by_site: bool) -> _HeldOut:
    mean, variance = validation.leave_one_out(posterior, by_site=by_site)
    power = _power_by_value(posterior, mean.shape)
    return _HeldOut(mean + inputs.offset, variance, power, inputs.data.observed, fold_numbers=None)


def _power_by_value(posterior: Posterior, shape: tuple[int, ...]) -> Array:
    power = posterior.parameters.power
    return np.broadcast_to(np.nan if power is None else power[:, None], shape)


def _fold_by_fold(
    inputs: Inputs, posterior: Posterior, refit: Refit | None, fold_numbers: Array, run: Runner
) -> _HeldOut:
    asked = inputs.data.observed & (fold_numbers >= 0)
    fold_of = np.where(asked, fold_numbers, -1)
    numbers = np.unique(fold_numbers[asked]).tolist()
    for fold in numbers:
        _check_fold(inputs, fold_of == fold)
    results = run(_predict_fold, numbers, fold_of, posterior, refit)

    mean = np.full(asked.shape, np.nan)
    variance = np.full(asked.shape, np.nan)
    power = _power_by_value(posterior, asked.shape).copy()
    for fold, result in zip(numbers, results, strict=True):
        held = fold_of == fold
        mean[held] = result.mean
        variance[held] = result.variance
        power[held] = result.power
        if not result.converged:
            warn("The refit of a fold did not converge. Raise max_steps in the fit.")
    return _HeldOut(mean + inputs.offset, variance, power, asked, fold_numbers)


def _check_fold(inputs: Inputs, held: Array) -> None:
    remaining = inputs.data.observed & ~held
    for j, name in enumerate(inputs.names):
        if held[:, j].any() and not remaining[:, j].any():
            raise ValueError(f"One fold holds every value of {name!r}. Use more, or other, folds.")


def _predict_fold(
    fold: int, fold_of: Array, posterior: Posterior, refit: Refit | None
) -> _FoldResult:
    held = fold_of == fold
    training = posterior.data.without(held)
    if refit is None:
        trained = posterior.with_data(training)
        converged = True
    else:
        estimate = refit(training)
        trained = estimate.posterior
        converged = estimate.converged
    data = posterior.data.with_power(trained.parameters.power)
    mean, variance = validation.held_out(trained, data, held)
    return _FoldResult(mean, variance, _power_by_value(trained, held.shape)[held], converged)


def _label(inputs: Inputs, held_out: _HeldOut, level: float) -> xr.Dataset:
    fields: dict[str, xr.Variable] = {}
    scores = {}
    for support in inputs.supports:
        for j in support.variables:
            fields |= _variable_fields(inputs, held_out, support, j)
            scores[inputs.names[j]] = _scores(inputs, held_out, j, level)
    for score, meaning in SCORES.items():
        if score in fields:
            raise ValueError(f"The variable {score!r} has the name of a score. Rename it.")
        values = np.array([scores[name][score] for name in inputs.names])
        fields[score] = xr.Variable("variable", values, {"long_name": meaning})
    fields["coverage"].attrs["level"] = level
    return labelling.assemble(fields, _coordinates(inputs) | {"variable": list(inputs.names)})


def _coordinates(inputs: Inputs) -> dict[Hashable, object]:
    """Those of the data."""
    coords: dict[Hashable, object] = {}
    for support in inputs.supports:
        coords.update(support.where.coords)
    for axis in inputs.replicates.axes:
        if axis.dim in inputs.replicates.dims:
            coords.update(axis.coords)
    return coords


def _variable_fields(
    inputs: Inputs, held_out: _HeldOut, support: Support, j: int
) -> dict[str, xr.Variable]:
    """The fields of the result for variable j, shaped like its data."""
    name = inputs.names[j]
    transform = inputs.transforms[j].with_power(held_out.power[support.rows, j])

    def label(at_sites: Array, attrs: dict[str, str]) -> xr.Variable:
        values, slots = support.scatter(at_sites).T, inputs.replicates.dims
        return labelling.label(
            inputs, inputs.dataset, support.where, slots, name, values, {}, attrs
        )

    mean = held_out.mean[support.rows, j]
    variance = held_out.variance[support.rows, j]
    predicted, predicted_variance = transform.moments(mean, variance)
    pit = transform.cdf(mean, variance, inputs.values[support.rows, j])
    mean_attrs, sd_attrs = labelling.mean_and_sd_attrs(inputs, name)
    fields = {
        name: label(predicted, mean_attrs),
        f"{name}_sd": label(np.sqrt(predicted_variance), sd_attrs),
        f"{name}_pit": label(pit, {"long_name": "probability integral transform"}),
    }
    if held_out.fold_numbers is not None:
        folds = np.where(np.isnan(predicted), np.nan, held_out.fold_numbers[support.rows, j])
        fields[f"{name}_fold"] = label(folds, {"long_name": "fold"})
    return fields


def _scores(inputs: Inputs, held_out: _HeldOut, j: int, level: float) -> dict[str, float]:
    """The `SCORES` of one variable, over those of its values that have a prediction."""
    scored = ~np.isnan(held_out.mean[:, j] + held_out.variance[:, j])
    if not scored.any():
        return dict.fromkeys(SCORES, np.nan)
    mean, variance, power, values = (
        array[:, j][scored]
        for array in (held_out.mean, held_out.variance, held_out.power, inputs.values)
    )
    transform = inputs.transforms[j].with_power(power)
    predicted, _ = transform.moments(mean, variance)
    error = predicted - values
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.mean(np.abs(error)),
        "crps": np.mean(transform.crps(mean, variance, values)),
        "log_score": -np.mean(transform.log_density(mean, variance, values)),
        "coverage": np.mean(np.abs(transform.cdf(mean, variance, values) - 0.5) <= level / 2),
        "relative_error": np.sqrt(np.sum(error**2) / max(np.sum(predicted**2), _TINY)),
    }
