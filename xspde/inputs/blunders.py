"""Values that no model would explain, such as one with a misplaced decimal point.

They are found before any model is chosen, because each model that meets one bends to it. A value is
held against the median of its nearest neighbours, on whichever power of the values makes such
departures most alike. It is a blunder if its departure is gross, and no neighbour shares in it. So
a hot spot that two sites have seen is none.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import indices_by_label
from xspde.common.robust import gross, spread
from xspde.inputs.distributions.transforms import has_many_zeros
from xspde.inputs.inputs import Inputs

_NEAR, _AROUND = 6, 12  # neighbours: that predict a value, and that show the usual departure there
_POWERS = 1.0, 0.5, 0.0
_STRAY = 0.01  # of the values, which may be negative while the others suit a root or a log
_PLAUSIBLE = 3.0  # in log-likelihood, below that of the best power
_BULK = 0.9  # of the values, by which a power is judged
_STANDS_OUT = 2.0  # sds of the whole field, so that a sharp detail in a smooth field is no blunder
_WITNESS = 3.0  # usual departures, which chance gives one of six neighbours in a hundred
_WITNESS_SHARE = 0.1  # of the departure that it bears out
_WINSOR = 5.0  # sds, to which values are drawn in before the mean is fitted
_LEAST_POLISHED = 5  # values, of which a site or a replicate needs so many to have a level


class Blunders(NamedTuple):
    """The sites and replicates of one variable's blunders."""

    rows: Array
    replicates: Array
    expected: Array  # the median of each one's neighbours, on the data's scale


class Neighbours(NamedTuple):
    """The neighbours of each of N values within its replicate, the nearest first."""

    around: Array  # (N, _AROUND), in which those of a small replicate repeat
    distance: Array  # (N,): to the middle one of the near ones, or NaN if there are too few

    @classmethod
    def of(cls, points: Array, rows: Array, replicates: Array) -> "Neighbours":
        index = np.repeat(np.arange(len(rows))[:, None], _AROUND, axis=1)
        distance = np.full(len(rows), np.nan)
        for members in indices_by_label(replicates):
            if len(members) <= _NEAR:
                continue
            count, places = min(_AROUND, len(members) - 1), points[rows[members]]
            apart, nearest = KDTree(places).query(places, count + 1)
            # Among points that coincide, a point need not come first in its own list.
            others = np.argsort(nearest == np.arange(len(members))[:, None], axis=1, kind="stable")
            nearest = np.take_along_axis(nearest, others, axis=1)
            index[members] = members[nearest[:, np.arange(_AROUND) % count]]
            distance[members] = apart[:, _NEAR // 2]
        return cls(index, distance)

    def bear_out(self, errors: Array, which: Array) -> Array:
        """Whether each of the values `which` has a neighbour that clearly errs in the same way."""
        # As many as leave two blunders no more than a chance in ten of bearing each other out.
        count = np.clip(len(errors) // 10, _NEAR, _AROUND)
        theirs = np.sign(errors[which, None]) * errors[self.around[which, :count]]
        return theirs.max(axis=1) > np.maximum(_WITNESS, _WITNESS_SHARE * np.abs(errors[which]))


def blunders_of(inputs: Inputs, j: int) -> Blunders:
    """The blunders among the measured values of variable j."""
    data, values = inputs.data, inputs.exact_values[:, j]
    if has_many_zeros(values):  # a shower among dry gauges is no blunder
        values = np.where(values == 0, np.nan, values)
    rows, replicates = np.nonzero(~np.isnan(values))
    y = values[rows, replicates]
    neighbours = Neighbours.of(inputs.positions, rows, replicates)
    found = np.flatnonzero(~np.isnan(neighbours.distance))
    if not len(found) or np.ptp(y) == 0:
        return Blunders(rows[:0], replicates[:0], y[:0])

    design = data.fixed_design(j, rows, replicates)
    is_positive = np.sum(y < 0) <= 1 + _STRAY * len(y) and y.max() > 0
    powers = _POWERS if is_positive else _POWERS[:1]
    judged = [_judge(y, power, design, (replicates, rows), neighbours) for power in powers]
    best = max(likelihood for likelihood, _ in judged)
    for likelihood, blunders in judged:
        if likelihood >= best - _PLAUSIBLE:
            found = np.intersect1d(found, blunders)
    expected = np.median(y[neighbours.around[found, :_NEAR]], axis=1)
    return Blunders(rows[found], replicates[found], expected)


def _judge(
    y: Array, power: float, design: Array, groupings: tuple[Array, ...], neighbours: Neighbours
) -> tuple[float, Array]:
    """The log-likelihood of the bulk of the departures under a power, and the blunders there."""
    powered, log_slope = y, np.zeros(len(y))
    if power != 1:
        positive = np.maximum(y, y[y > 0].min() / 2)
        powered, log_slope = special.boxcox(positive, power), (power - 1) * np.log(positive)
        powered += np.minimum(y, 0) * np.exp(log_slope)  # a stray minus goes on in a straight line
    residuals = _residuals(powered, design, groupings)
    departures = residuals - np.median(residuals[neighbours.around[:, :_NEAR]], axis=1)
    has_neighbours = ~np.isnan(neighbours.distance)
    usual, whole = spread(departures[has_neighbours]), spread(residuals - np.median(residuals))
    if usual == 0:  # nearly all the values are tied, and so give no measure
        return np.inf, np.empty(0, int)
    sizes = np.abs(departures)
    bulk = has_neighbours & (sizes <= np.quantile(sizes[has_neighbours], _BULK))
    likelihood = has_neighbours.sum() * (log_slope[bulk].mean() - np.log(usual))

    limit = gross(int(has_neighbours.sum()))
    far = np.flatnonzero(sizes > max(limit * usual, _STANDS_OUT * whole))
    # A field may change in proportion to distance, so a remote site may depart by more.
    remoteness = neighbours.distance[far] / max(np.nanmedian(neighbours.distance), 1e-300)
    local = np.median(sizes[neighbours.around[far]], axis=1) / special.ndtri(0.75)
    far = far[sizes[far] > limit * np.maximum(local, np.minimum(usual * remoteness, whole))]
    # At the edge of a hot spot, a value is unlike most of its neighbours, but like some.
    gaps = np.abs(residuals[far, None] - residuals[neighbours.around[far, :_NEAR]])
    far = far[gaps.min(axis=1) > sizes[far] / 2]
    return float(likelihood), far[~neighbours.bear_out(departures / usual, far)]


def _residuals(values: Array, design: Array, groupings: tuple[Array, ...]) -> Array:
    """The values less their fitted mean, and then less the median of each replicate and site."""
    centred = values - np.median(values)
    reach = _WINSOR * spread(centred)
    residuals = centred - design @ np.linalg.lstsq(design, np.clip(centred, -reach, reach))[0]
    for labels in groupings:
        if np.bincount(labels).max() >= _LEAST_POLISHED:
            for members in indices_by_label(labels):
                if len(members) >= _LEAST_POLISHED:
                    residuals[members] -= np.median(residuals[members])
    return residuals
