"""The weak priors of calibrate=True. They keep few data from ending at a nugget or a field of zero.

Each is log-logistic, with nine tenths of its weight within a factor of seven of its median. Its
tails are so heavy that data can overrule it by any factor, at a cost of about one in
log-likelihood. Halving or doubling a median hardly moves the simulations in docs/accuracy.md.
"""

import numpy as np
import scipy  # its stats load only if they are used
from scipy import special

from xspde.engines.data import Data
from xspde.priors import Distribution

MOST_VALUES = 2000  # of the scarcest variable, beyond which the priors would only cost time

_SHAPE = 1.5
_RANGE = 1 / 3  # of the extent, as a variogram is usually read
_NUGGET = 1 / 3  # of the sd, and so a tenth of the variance
_BULK = 0.9  # of the values, which give their spread whatever the rest are


def of_range(data: Data) -> Distribution:
    return scipy.stats.fisk(_SHAPE, scale=_RANGE * data.extent)


def of_sd(data: Data, j: int) -> Distribution:
    return scipy.stats.fisk(_SHAPE, scale=_spread(data, j))


def of_nugget(data: Data, j: int) -> Distribution:
    return scipy.stats.fisk(_SHAPE, scale=_NUGGET * _spread(data, j))


def _spread(data: Data, j: int) -> float:
    residuals = data.residuals[:, j][data.observed[:, j]]
    bulk = np.quantile(np.abs(residuals - np.median(residuals)), _BULK)
    sd = float(np.sqrt(np.mean(residuals**2)))
    # Values that are nearly all tied, as rare presences are, have no bulk to speak of.
    return float(bulk / special.ndtri((1 + _BULK) / 2)) if bulk > 1e-6 * sd else sd
