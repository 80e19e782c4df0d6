"""The error of a local slope, when its own sd and range are uncertain too.

A trend's pattern is often weak beside the weather's, so its estimated sd may fall to zero, and with
it the slope's. Given all else, the likelihood of that sd and range costs next to nothing. So they
are integrated out on a grid, under the weak priors of `calibrate=True`.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.common.threads import serial_blas
from xspde.engines.posterior import Posterior
from xspde.parameters import weak
from xspde.parameters.basis import range_limits, range_row

_SD_STEPS = np.exp(np.linspace(-3, 3, 21))  # times the estimate, or a likely value if that is lower
_LEAST_MIDDLE = 0.1  # of the prior's median
_RANGES = 6
_NEGLIGIBLE = 12.0  # in log density


@serial_blas()
def coefficient_errors(posterior: Posterior, number: int, fixed: Collection[str]) -> Array:
    """(k, k): the mean square error of the coefficients, for the basis effect of this number."""
    conditioned, parameters, data = posterior.conditioned, posterior.parameters, posterior.data
    basis, effect = data.bases[number], parameters.basis_effects[number]
    of_sd, of_range = weak.of_basis(data, basis), weak.of_range(data)
    sds, ranges = np.array([effect.sd]), np.array([effect.range])
    if basis.row not in fixed:
        sds = _SD_STEPS * max(effect.sd, _LEAST_MIDDLE * of_sd.median())
    if range_row(basis.row) not in fixed:
        ranges = np.geomspace(*range_limits(data, basis), _RANGES)

    is_fixed = ~data.is_random
    estimate, logs, errors = conditioned.mean_of(0)[0], [-np.inf], []
    for sd, range_ in product(sds.tolist(), ranges.tolist()):
        effects = list(parameters.basis_effects)
        effects[number] = replace(effect, sd=sd, range=range_)
        mean, log_likelihood = conditioned.mean_under(
            replace(parameters, basis_effects=tuple(effects))
        )
        # The fixed coefficients are integrated out too, or they would hide long ranges.
        log_likelihood += np.linalg.slogdet(mean.covariance[np.ix_(is_fixed, is_fixed)])[1] / 2
        # The grid is even in the logs.
        log = log_likelihood + of_sd.logpdf(sd) + of_range.logpdf(range_) + np.log(sd * range_)
        if log > max(logs) - _NEGLIGIBLE:
            shift = mean.coefficients - estimate
            logs.append(log)
            errors.append(mean.covariance + np.outer(shift, shift))
    return np.tensordot(special.softmax(logs[1:]), errors, 1)
