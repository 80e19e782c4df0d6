"""Labelled cross-validation and its scores."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, warn
from xspde.common.errors import conditioning_explained
from xspde.engines import validation
from xspde.engines.posterior import Posterior
from xspde.estimation.estimate import estimate
from xspde.estimation.problem import Problem
from xspde.gmrf import draws
from xspde.inputs import targets
from xspde.inputs.inputs import Inputs
from xspde.inputs.transforms import Transform
from xspde.model import arguments
from xspde.results import ensembles

SCORES = {
    "rmse": "root mean squared error",
    "mae": "mean absolute error",
    "crps": "continuous ranked probability score",
    "log_score": "mean negative log predictive density",
    "coverage": "share inside the central predictive interval",
    "relative_error": "norm of the errors over that of the predictions",
}


def cross_validate(
    inputs: Inputs,
    posterior: Posterior,
    refit: Problem | None,
    *,
    folds: Any,
    k: int,
    seed: Any,
    level: float,
    run: Callable[..., list[Any]],
) -> xr.Dataset:
    if not 0 < level < 1:
        raise ValueError(f"level is {level!r}. Give a share between 0 and 1, such as 0.95.")
    data, assigned = inputs.data, None
    with conditioning_explained():
        if isinstance(folds, str) and folds in ("loo", "site"):
            if refit is not None:
                raise ValueError(
                    f"folds={folds!r} would refit once a site. Refit a number of folds."
                )
            mean, variance = validation.leave_one_out(posterior, by_site=folds == "site")
            asked = data.observed
        else:
            assigned = _assign(inputs, folds, k, seed)
            asked = data.observed & (assigned >= 0)
            masks = [asked & (assigned == fold) for fold in np.unique(assigned[asked])]
            for held in masks:
                _check_fold(inputs, held)
            mean, variance = np.full((2, *asked.shape), np.nan)
            for held, found in zip(masks, run(_fold, masks, posterior, refit), strict=True):
                mean[held], variance[held], converged = found
                if not converged:
                    warn("The refit of a fold did not converge. Raise max_steps in the fit.")
    if lost := (asked & np.isnan(mean)).sum():
        warn(
            f"{lost} value(s) alone decide a coefficient of the mean, such as a category of one. "
            "They cannot be predicted, and are left out of the scores."
        )
    return _label(inputs, mean + inputs.offset, variance, assigned, level)


def _fold(held: Array, posterior: Posterior, refit: Problem | None) -> tuple[Array, Array, bool]:
    rest, converged = posterior.data.without(held), True
    if refit is None:
        fitted = replace(posterior, data=rest)
    else:
        result = estimate(rest, refit)
        fitted, converged = result.posterior, result.converged
    return *validation.held_out(fitted, posterior.data, held), converged


def _check_fold(inputs: Inputs, held: Array) -> None:
    left = (inputs.data.observed & ~held).any(axis=(0, 2))
    for name in np.array(inputs.names)[~left & held.any(axis=(0, 2))]:
        raise ValueError(f"One fold holds every value of {str(name)!r}. Use more, or other, folds.")


def _assign(inputs: Inputs, folds: Any, k: int, seed: Any) -> Array:
    """Each value's fold, or -1 if it is never held out: (n, p, R)."""
    data = inputs.data
    if isinstance(folds, xr.DataArray | xr.Dataset) or (
        isinstance(folds, str) and folds in inputs.dataset.variables
    ):
        return _given(inputs, inputs.dataset[folds] if isinstance(folds, str) else folds)
    if isinstance(folds, str):
        arguments.choice("folds", folds, ("loo", "site", "random", "block"))
    else:
        folds, k = "random", arguments.count("folds", folds, 2)
    if arguments.count("k", k, 2) > len(data.points):
        raise ValueError(f"{k} folds are more than the {len(data.points)} sites. Use fewer.")
    split = validation.random_folds if folds == "random" else validation.block_folds
    rows = split(data, k, np.random.default_rng(draws.entropy(seed)))
    return np.broadcast_to(rows[:, None, None], data.values.shape)


def _given(inputs: Inputs, folds: xr.DataArray | xr.Dataset) -> Array:
    labels = np.full(inputs.values.shape, None, object)
    for support in inputs.supports:
        for j in support.variables:
            name = inputs.names[j]
            own = folds.get(name) if isinstance(folds, xr.Dataset) else folds
            if own is None:
                continue
            like = inputs.dataset[name]
            if any(like.sizes.get(dim) != size for dim, size in own.sizes.items()):
                raise ValueError(f"folds has the sizes {dict(own.sizes)}. Shape it like {name!r}.")
            own = xr.align(like, own, join="left")[1]
            values = support.where.flatten(own, inputs.replicates)[support.used]
            # A mask holds out where it is true, once.
            labels[support.rows, j] = np.where(values, 0, np.nan) if own.dtype == bool else values
    assigned = pd.factorize(labels.ravel(), sort=True)[0].reshape(labels.shape)
    if not (inputs.data.observed & (assigned >= 0)).any():
        raise ValueError("folds holds out no observed value. Label some, or mark them True.")
    return assigned


def _label(
    inputs: Inputs, mean: Array, variance: Array, assigned: Array | None, level: float
) -> xr.Dataset:
    fields, scores, ds = {}, {}, inputs.dataset
    for support in inputs.supports:
        for j in support.variables:
            name, transform = inputs.names[j], inputs.transforms[j]
            own = [part[support.rows, j] for part in (mean, variance, inputs.values)]
            centre, spread = transform.moments(*own[:2])
            parts = {
                "": (centre, inputs.attrs(name)),
                "_sd": (np.sqrt(spread), inputs.attrs(name, "standard deviation")),
                "_pit": (transform.cdf(*own), {"long_name": "probability integral transform"}),
            }
            if assigned is not None:
                fold = np.where(np.isnan(centre), np.nan, assigned[support.rows, j])
                parts["_fold"] = fold, {"long_name": "fold"}
            for suffix, (values, attrs) in parts.items():
                whole = np.full((values.shape[1], len(support.where.raw)), np.nan)
                whole[:, support.used] = values.T
                fields[name + suffix] = targets.label(
                    inputs, ds, support.where, name, whole, {}, attrs
                )
            scores[name] = _scores(
                transform, *(part[~np.isnan(centre)] for part in own), level=level
            )
    for k, (score, meaning) in enumerate(SCORES.items()):
        if score in fields:
            raise ValueError(f"The variable {score!r} has the name of a score. Rename it.")
        values = np.array([scores[name][k] for name in inputs.names])
        fields[score] = xr.Variable("variable", values, {"long_name": meaning})
    fields["coverage"].attrs["level"] = level
    coords = targets.coordinates(inputs, [support.where for support in inputs.supports])
    return ensembles.assemble(fields, coords | {"variable": list(inputs.names)})


def _scores(transform: Transform, *given: Array, level: float) -> list[Any]:
    mean, variance, values = given
    if not len(values):
        return [np.nan] * len(SCORES)
    predicted = transform.moments(mean, variance)[0]
    error = predicted - values
    return [
        np.sqrt(np.mean(error**2)),
        np.mean(np.abs(error)),
        np.mean(transform.crps(*given)),
        -np.mean(transform.log_density(*given)),
        np.mean(np.abs(transform.cdf(*given) - 0.5) <= level / 2),
        np.sqrt(np.sum(error**2) / max(np.sum(predicted**2), 1e-300)),
    ]
