"""The values that a fit finds doubtful, because the others predict something else.

A wild value hides itself by widening the model, and puts its neighbours in doubt. So the suspects
are left out together and predicted anew, and their errors are measured against those of the rest.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from xspde.common import Array, robust
from xspde.engines import validation
from xspde.engines.posterior import Posterior
from xspde.inputs.distributions.scoring import Scored
from xspde.inputs.inputs import Inputs
from xspde.model.families.student import StudentT

_LEAST_CHANCE = 1e-15
_LEAST_SPREAD = 1e-6  # of the errors, in the model's sds


class Outliers(NamedTuple):
    """One variable's doubtful values, the most surprising first."""

    rows: Array
    replicates: Array
    expected: Array  # the median on the data's scale, given the values that are not in doubt
    surprise: Array  # the error in sds, positive for a value that is too high


def find_outliers(inputs: Inputs, posterior: Posterior) -> list[Outliers]:
    """The doubtful values of each variable."""
    posterior = replace(posterior, tempering=None).reusing(posterior.conditioned)
    mean, variance = validation.leave_one_out(posterior, by_site=False)
    suspects, limits = inputs.set_aside.copy(), []
    for j, errors in enumerate(_errors(inputs, posterior, mean, variance)):
        limits.append(robust.doubtful(int(np.count_nonzero(~np.isnan(errors)))))
        suspects[:, j] |= np.abs(errors) > limits[j] * usual_error(errors)
    if suspects.any():
        data = posterior.conditioned.data
        rest = posterior.with_data(data.without(suspects))
        kept = (data.observed & ~suspects).any(axis=(1, 2))
        mean[kept], variance[kept] = validation.leave_one_out(rest, by_site=False)
        mean[suspects], variance[suspects] = validation.held_out(rest, data, suspects)

    found = []
    for j, errors in enumerate(_errors(inputs, posterior, mean, variance)):
        others = errors[~suspects[:, j] & ~np.isnan(errors)]
        surprise = errors / max(np.sqrt(np.sum(others**2) / max(len(others), 1)), _LEAST_SPREAD)
        is_far = np.abs(surprise) > limits[j]
        rows, replicates = np.nonzero(is_far | inputs.set_aside[:, j])
        order = np.argsort(-np.abs(surprise[rows, replicates]))
        index = rows[order], replicates[order]
        scored = inputs.scored(
            j, posterior.parameters, index, mean[:, j][index], variance[:, j][index]
        )
        expected = scored.distribution.quantile(scored.mean, scored.variance, 0.5)
        found.append(Outliers(*index, expected, surprise[index]))
    return found


def usual_error(errors: Array) -> float:
    """The robust sd of the errors that are not NaN."""
    errors = errors[~np.isnan(errors)]
    return max(robust.spread(errors), _LEAST_SPREAD) if len(errors) else np.nan


def normal_scores(scored: Scored) -> Array:
    """For each value, the standard Gaussian error that is as likely as its own."""
    pit = scored.pit(np.random.default_rng(0))
    return special.ndtri(pit.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))


def _errors(inputs: Inputs, posterior: Posterior, mean: Array, variance: Array) -> Iterator[Array]:
    """(n, R) for each variable: the errors in the model's sds, or else `normal_scores`."""
    parameters = posterior.parameters
    for j in range(len(inputs.names)):
        errors = np.full(mean[:, j].shape, np.nan)
        rows, replicates = np.nonzero(~np.isnan(mean[:, j]) & inputs.data.observed[:, j])
        index = rows, replicates
        scored = inputs.scored(
            j, parameters, index, mean[:, j][index], variance[:, j][index], as_given=True
        )
        family = parameters.family(j)
        if family.link == "identity":
            noise = family.dispersion**2 if isinstance(family, StudentT) else 0
            with np.errstate(divide="ignore"):  # a zero under a log is a limit
                departures = inputs.transforms[j].forward(scored.values) - scored.mean
            errors[index] = departures / np.sqrt(scored.variance + noise)
        inexact = (scored.side != 0) | (family.link != "identity")
        if inexact.any():
            errors[index] = np.where(inexact, normal_scores(scored), errors[index])
        yield errors
