"""Whether to try Student's t: for noise that has long tails, and not for a field that has peaks."""

import numpy as np

from xspde.common import Array, robust
from xspde.common.messages import listed
from xspde.engines.posterior import Posterior
from xspde.engines.validation import leave_one_out
from xspde.fitting.fitted import Fitted
from xspde.inputs.blunders import Neighbours
from xspde.inputs.options import DataOptions

LABEL = "noise with long tails"

_SURE = 3.0  # standard errors of a kurtosis
_LONG = 2.0  # in excess kurtosis: that of a t with 7 df, on which least squares loses only 10%


def has_long_tails(posterior: Posterior) -> Array:
    """(p,): whether held-out errors have long tails, and no hot spot that a t would flatten."""
    data = posterior.data
    mean, variance = leave_one_out(posterior, by_site=False)
    found = np.zeros(data.size, bool)
    for j in np.flatnonzero(~data.is_pseudo.any(axis=(0, 2))).tolist():
        if data.only_areas or j >= data.field_count:
            continue  # it has no noise, or is a further source, whose errors are a field
        rows, replicates = np.nonzero(~np.isnan(mean[:, j]))
        errors = ((data.values - mean) / np.sqrt(variance))[rows, j, replicates]
        if not len(errors) or robust.spread(errors) == 0:
            continue
        excess = np.mean(errors**4) / np.mean(errors**2) ** 2 - 3
        if excess > max(_LONG, _SURE * np.sqrt(24 / len(errors))):
            errors /= robust.spread(errors)
            far = np.flatnonzero(np.abs(errors) > robust.doubtful(len(errors)))
            found[j] = not Neighbours.of(data.points, rows, replicates).bear_out(errors, far).any()
    return found


def families(options: DataOptions, long_tails: Array) -> dict[str, str]:
    """The families, with a t for each long-tailed variable. Under a transform a t has no mean."""
    chosen = dict(options.family)
    for name, is_wanted in zip(options.variables, long_tails, strict=True):
        is_plain = not (
            options.transform[name] or name in options.error or options.is_censored(name)
        )
        if is_wanted and is_plain:
            chosen[name] = "student_t"
    return chosen


def sentence(fitted: Fitted) -> str:
    names = [name for name, family in fitted.inputs.options.family.items() if family == "student_t"]
    return f"The noise of {listed(names)} has long tails, so it is taken as Student's t."
