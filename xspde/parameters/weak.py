"""The weak priors of calibrate=True. They keep few data from ending at a nugget or a field of zero.

Each is log-logistic, with nine tenths of its weight within a factor of seven of its median. Its
tails are so heavy that data can overrule it by any factor, at a cost of about one in
log-likelihood. `benchmarks/intervals.py small` tries them on fields far from these medians.
"""

import numpy as np
import scipy  # its stats load only if they are used

from xspde.common.robust import spread
from xspde.engines.basis import BasisColumns
from xspde.engines.data import Data
from xspde.priors import Distribution

MOST_VALUES = 2000  # of the scarcest variable, beyond which the priors would only cost time

_SHAPE, _RATIO_SHAPE = 1.5, 4.0
_NU, _NU_SHAPE = 0.6, 2.5
_RANGE = 1 / 3  # of the extent, as a variogram is usually read
_NUGGET = 1 / 3  # of the sd, and so a tenth of the variance


def around(median: float) -> Distribution:
    return scipy.stats.fisk(_SHAPE, scale=median)


def of_smoothness() -> Distribution:
    """For a fit of areas alone, whose intervals a ν that is too high makes far too narrow.

    Few areas would give any ν. `benchmarks/averages.py downscaling` tries it on true ν of 0.4 to 2.
    """
    return scipy.stats.fisk(_NU_SHAPE, scale=_NU)


def of_range(data: Data) -> Distribution:
    return around(_RANGE * data.extent)


def of_sd(data: Data, j: int) -> Distribution:
    return around(_spread(data, j))


def of_nugget(data: Data, j: int) -> Distribution:
    return around(_NUGGET * _spread(data, j))


def of_basis(data: Data, basis: BasisColumns) -> Distribution:
    median = basis.prior.usual_share * _spread(data, basis.variable) / basis.prior.size
    return around(median)


def of_ratio() -> Distribution:
    """The prior of an anisotropy. Noise can only raise a ratio, so nine tenths lie under 2."""
    return scipy.stats.fisk(_RATIO_SHAPE)


def _spread(data: Data, j: int) -> float:
    residuals = data.residuals[:, j][data.observed[:, j]]
    bulk = spread(residuals - np.median(residuals))
    sd = float(np.sqrt(np.mean(residuals**2)))
    # Values that are nearly all tied, as rare presences are, have no bulk to speak of.
    return bulk if bulk > 1e-6 * sd else sd
