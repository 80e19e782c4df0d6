"""Whether held-out errors are larger, against their own sds, in some regions or other groups."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import distinct, indices_by_label, sample
from xspde.engines.posterior import Posterior
from xspde.engines.validation import leave_one_out
from xspde.estimation.uncertainty import Z95
from xspde.model.variation import Basis

# In extents of the data. A surface of the sd on a field with a longer range can mimic a trend.
LONG_RANGE = 2

_VALUES_PER_GROUP, _LEAST_VALUES = 100, 30
_SITES_PER_REGION = 5
_LEAST_GROUPS, _MOST_GROUPS = 4, 40
_CANDIDATES = 5000  # sites, among which the regions' centres are chosen
_CLIP = 3.0  # times the root mean square, so that a few outliers make no region
_DEPENDENCE = 1.5  # neighbours' errors are correlated, so each counts for less than one
_CHANCE = 1e-4  # of a false alarm
_SUSPICION = 0.01  # the same, where a varying sd was asked for
_POOR, _FAIR = 0.8, 0.9  # coverages of 95% intervals
_SLIGHT = 0.2  # the least sd of the regions' log sizes that matters


class Miscalibration(NamedTuple):
    """The coverage of 95% intervals in the worst and the best group."""

    least: float
    most: float
    worst: Array  # (n, R): which values that group has
    is_poor: bool  # whether its coverage is surely far too low


def sd_may_vary(stationary: Posterior) -> Array:
    """Whether each variable's sd may vary. It may not if its surface would only mimic a trend.

    A field with a long range may lie far from the mean, and a factor on it can then take any shape.
    The likelihood gains, but intervals come out too narrow. So there the errors must differ too,
    which is only tested for Gaussian data.
    """
    data = stationary.data
    ranges = np.max([scale.ranges for scale in stationary.parameters.all_scales], axis=0)
    may_vary = ranges <= LONG_RANGE * data.extent
    if not may_vary.all() and data.responses is None:
        mean, variance = leave_one_out(stationary, by_site=False)
        surprises = np.abs(data.values - mean) / np.sqrt(variance)
        for j in np.flatnonzero(~may_vary):
            groups = regions(data.true_points, ~np.isnan(surprises[:, j]))
            found = miscalibration(groups, surprises[:, j], chance=_SUSPICION, slight=0)
            may_vary[j] = found is not None
    return may_vary


def regions(points: Array, seen: Array) -> Array:
    """(n, 1): the number of each site's region, for the values (n, R) that are `seen`."""
    rows = np.flatnonzero(seen.any(axis=1))
    places = distinct(points[rows[sample(len(rows), _CANDIDATES)]])[0]
    wanted = np.clip(seen.sum() // _VALUES_PER_GROUP, _LEAST_GROUPS, _MOST_GROUPS)
    count = int(min(wanted, len(places) // _SITES_PER_REGION))
    region = np.zeros((len(points), 1), int)
    if count > 1:
        region[rows, 0] = KDTree(Basis.over(places, count).knots).query(points[rows])[1]
    return region


def stretches(times: Array, seen: Array) -> Array:
    """The number (R,) of each replicate's stretch of time. Stretches have about as many values."""
    _, time = np.unique(times, return_inverse=True)
    counts = np.bincount(time, seen.sum(axis=0))
    wanted = np.clip(counts.sum() // _VALUES_PER_GROUP, _LEAST_GROUPS, _MOST_GROUPS)
    return ((np.cumsum(counts) - counts) * wanted // max(counts.sum(), 1)).astype(int)[time]


def miscalibration(
    groups: Array, surprises: Array, *, chance: float = _CHANCE, slight: float = _SLIGHT
) -> Miscalibration | None:
    """`surprises` (n, R) are the errors' sizes in their own sds, and NaN where there is none.

    `groups` numbers them, and broadcasts to their shape. They differ if Levene's test says so,
    which is an analysis of the variance of those sizes, or if one of them clearly fails.
    """
    seen = ~np.isnan(surprises)
    sizes, labels = surprises[seen], np.broadcast_to(groups, seen.shape)[seen]
    members = [group for group in indices_by_label(labels) if len(group) >= _LEAST_VALUES]
    if len(members) < 2 or not sizes.any():
        return None
    counts = np.array([len(group) for group in members])
    covered = np.array([np.count_nonzero(sizes[group] <= Z95) for group in members])
    coverage = covered / counts
    # Errors in one group go together, so each is tested against a coverage well under 95%.
    # A shortfall that the other groups share is not its group.
    usual = np.minimum((covered.sum() - covered) / (counts.sum() - counts), _FAIR)
    chances = np.where(coverage < _POOR, special.bdtr(covered, counts, usual), 1) * len(members)
    has_failed = chances.min() < _CHANCE
    if not has_failed and not _differ(sizes, members, chance, slight):
        return None
    worst = int(np.argmin(chances if has_failed else coverage))
    is_poor = bool(special.bdtr(covered[worst], counts[worst], _POOR) * len(members) < _CHANCE)
    mask = seen & (groups == labels[members[worst][0]])
    return Miscalibration(float(coverage[worst]), float(coverage.max()), mask, is_poor)


def _differ(sizes: Array, members: list[Array], chance: float, slight: float) -> bool:
    clipped = np.minimum(sizes, _CLIP * np.sqrt(np.mean(sizes**2)))
    counts = np.array([len(group) for group in members])
    means = np.array([clipped[group].mean() for group in members])
    overall = np.average(means, weights=counts)
    between = counts @ (means - overall) ** 2
    within = np.average([clipped[group].var(ddof=1) for group in members], weights=counts)
    by_chance = _DEPENDENCE * within
    excess = (between - by_chance * (len(members) - 1)) / counts.sum()
    is_sure = between > by_chance * special.chdtri(len(members) - 1, chance)
    return bool(is_sure and excess > (slight * overall) ** 2)
