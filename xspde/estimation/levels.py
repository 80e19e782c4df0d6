"""Whether replicates differ in their means more than those of one stationary field would."""

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines.data import Data
from xspde.model import matern
from xspde.parameters.start import guess_from

_CHANCE = 1e-4  # of a false alarm
_SLIGHT_SHIFT = 0.5  # of the sd within a replicate: the least sd of their means that matters
_RANGE_MARGIN = 2.0  # times the variogram's range, which is rough and stops at the extent
_MOST_REPLICATES = 200
_MOST_SITES = 60  # of a replicate, for their average correlation


def means_differ(data: Data, j: int, smoothness: Array) -> bool:
    """Whether the means of variable j differ, in a model of this `smoothness` (p,)."""
    return _chance(data, j, smoothness) < _CHANCE


def _chance(data: Data, j: int, smoothness: Array) -> float:
    """The probability that replicates of one stationary field have means so far apart.

    A fit takes differing means for a long range, so the range comes from the variogram, which
    compares values within a replicate only.
    """
    replicates = np.flatnonzero(data.observed[:, j].sum(axis=0) > 1)
    if len(replicates) < 2:
        return 1.0
    replicates = replicates[sample(len(replicates), _MOST_REPLICATES)]
    residuals = data.residuals[:, j, replicates]
    means, within = _means_and_spread(residuals)
    slight = means.std(ddof=1) <= _SLIGHT_SHIFT * np.nanstd(residuals, axis=0).mean()
    if slight or within == 0 or data.extent == 0:
        return 1.0

    # A replicate's mean has this share of the variance, and its values about it have the rest.
    range_, nu = _RANGE_MARGIN * guess_from(data, smoothness).range[j], smoothness[j]
    sites = [data.points[data.observed[:, j, r]] for r in replicates]
    shares = np.array([_average_correlation(points, range_, nu) for points in sites])
    weights = (1 - shares.mean()) / (within * shares)
    deviations = means - np.average(means, weights=1 / shares)
    return float(special.chdtrc(len(means) - 1, weights @ deviations**2))


def _means_and_spread(values: Array) -> tuple[Array, float]:
    """The mean of each replicate of `values` (n, R), and the variance about those means.

    A pattern that all the replicates share, such as that of the terrain, is taken out first.
    """
    centred = values - np.nanmean(values, axis=0)
    visits = np.count_nonzero(~np.isnan(values), axis=1)[:, None]
    pattern = np.nansum(centred, axis=1, keepdims=True) / np.maximum(visits, 1)
    pattern[visits < 2] = 0
    squares = (centred - pattern) ** 2 * visits / np.maximum(visits - 1, 1)
    return np.nanmean(values - pattern, axis=0), float(np.nanmean(squares))


def _average_correlation(points: Array, range_: float, nu: float) -> float:
    """The mean correlation of all the pairs of points, with those of a point and itself."""
    distance = pdist(points[sample(len(points), _MOST_SITES)])
    between = float(matern.correlation_at(distance, range_, nu).mean())
    return between + (1 - between) / len(points)
