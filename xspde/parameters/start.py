"""Starting values from the data, in its own units.

Each variable gets the Matérn variogram γ(h) = sd² · (1 − M(h)) + nugget² that best fits pairs of
neighbours, by a search over a grid that needs no start of its own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines.data import Data
from xspde.model import matern
from xspde.model.process import Process

_MOST_SITES = 20_000
# One sparse sample of a few sites has a handful of distant pairs, whose luck would decide the fit.
_ENOUGH_SITES, _MOST_DRAWS = 2000, 20
_MOST_REPLICATES = 50
_NEIGHBOURS = 5  # with the site itself
_LEAST_VISITS = 3  # of the average site
_SHORTEST = 1e-4  # of the data's extent: shorter distances share a bin


@dataclass(frozen=True, eq=False)
class Guess:
    """Rough margins from the variogram: (p,) each, but for `correlation` (p, p)."""

    range: Array
    sd: Array
    nugget: Array
    local: Array  # the typical difference of neighbours, over √2
    correlation: Array

    def with_margins_of(self, process: Process | None) -> "Guess":
        if process is None:
            return self
        return replace(self, range=process.ranges, sd=process.sd, correlation=process.correlation)


class _Margin(NamedTuple):
    range: float
    sd: float
    nugget: float
    local: float


class _Variogram(NamedTuple):
    """An empirical variogram: (bins,) each."""

    distance: Array
    gamma: Array
    pairs: Array


def guess_from(data: Data, nu: Array) -> Guess:
    margins = [_margin(data, j, smoothness) for j, smoothness in enumerate(nu)]
    ranges, sd, nugget, local = np.transpose(margins)
    return Guess(ranges, sd, nugget, local, _correlation(data))


def without_mean(data: Data, residuals: Array) -> Data:
    """Data at the same sites, whose values are these residuals."""
    design, owner = data.design[:, :0], data.owner[:0]
    return replace(data, values=residuals, design=design, owner=owner, responses=None, bases=())


def by_field(data: Data) -> Data:
    """Each field's residuals from its source that has most, on the scale of its reference."""
    assert data.fields is not None
    counts, count = data.observed.sum(axis=(0, 2)), data.field_count
    richest = np.array([np.argmax(counts * (data.fields == j)) for j in range(count)])
    factors = source_signs(data)[richest] * data.residual_sds[:count] / data.residual_sds[richest]
    fields = without_mean(data, data.residuals[:, richest] * factors[:, None])
    return replace(fields, error=np.zeros((len(data.points), count, 1)), powered=None, fields=None)


def source_signs(data: Data) -> Array:
    """(p,): −1 for a source that falls where its reference rises, and otherwise 1."""
    assert data.fields is not None and data.extents is not None
    signs, centres = np.ones(data.size), data.extents.centres
    means = np.nansum(data.residuals, axis=2)
    for j in range(data.field_count, data.size):
        ours, theirs = (np.flatnonzero(data.present[:, k]) for k in (j, data.fields[j]))
        theirs = theirs[sample(len(theirs), _ENOUGH_SITES)]
        nearest = ours[KDTree(centres[ours], balanced_tree=False).query(centres[theirs])[1]]
        signs[j] = np.copysign(1, means[nearest, j] @ means[theirs, data.fields[j]])
    return signs


def site_means(data: Data) -> Data | None:
    """Each site's mean residual as one replicate, or None if too few sites are visited again.

    A replicate's own level is taken out first, because sites may be visited in different ones.
    """
    visits = data.observed.sum(axis=2, keepdims=True)
    if (visits.sum(axis=0)[:, 0] < _LEAST_VISITS * data.present.sum(axis=0)).any():
        return None
    residuals = np.nan_to_num(data.residuals)
    counts = data.observed.sum(axis=0)
    levels = np.where(counts > _LEAST_VISITS, residuals.sum(axis=0) / np.maximum(counts, 1), 0)
    sums = np.sum((residuals - levels) * data.observed, axis=2, keepdims=True)
    means = np.where(visits > 0, sums / np.maximum(visits, 1), np.nan)
    if not (np.nanstd(means, axis=0) > 0).all():
        return None
    return without_mean(data.of_replicates(np.zeros(1, int)), means)


def _correlation(data: Data) -> Array:
    """The correlation of each pair's residuals where both are observed, made positive definite."""
    observed = np.moveaxis(data.observed, 1, 0).reshape(data.size, -1).astype(float)
    values = np.nan_to_num(np.moveaxis(data.residuals, 1, 0).reshape(data.size, -1))
    squares = values**2 @ observed.T
    correlation = values @ values.T / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    np.fill_diagonal(correlation, 0)
    # Pairwise estimates need not be consistent, so shrink until they are, with room to spare.
    correlation *= 0.8 / max(1.0, -np.linalg.eigvalsh(correlation)[0])
    return correlation + np.eye(data.size)


def _margin(data: Data, j: int, nu: float) -> _Margin:
    values = data.residuals[:, j][:, sample(data.replicate_count, _MOST_REPLICATES)]
    rows = ~np.isnan(values).all(axis=1)
    if rows.sum() >= _NEIGHBOURS:
        variogram = _variogram(data.points[rows], values[rows], data.extent)
        if len(variogram.pairs) >= 3:
            return _fit_matern(variogram, nu, data.extent)
    sd = float(np.sqrt(np.nanmean(data.residuals[:, j] ** 2)))
    return _Margin(range=data.extent / 4, sd=sd, nugget=sd / 3, local=sd)


def _variogram(points: Array, values: Array, extent: float) -> _Variogram:
    """The variogram of `values` (sites, replicates), in those logarithmic bins that have pairs."""
    first, second = _neighbours(points)
    distance = np.linalg.norm(points[first] - points[second], axis=1)
    halved_squares = (values[first] - values[second]) ** 2 / 2
    counts = (~np.isnan(halved_squares)).sum(axis=1)

    bins = np.floor(2.5 * np.log(1 + distance / (_SHORTEST * extent))).astype(int)
    count = np.bincount(bins, counts)
    total_distance = np.bincount(bins, counts * distance)
    total_gamma = np.bincount(bins, np.nansum(halved_squares, axis=1))
    used = (count > 0) & (total_gamma > 0)
    count = count[used]
    return _Variogram(total_distance[used] / count, total_gamma[used] / count, count)


def _neighbours(points: Array) -> tuple[Array, Array]:
    """Pairs of neighbours in ever sparser samples of the sites, and so at every distance."""
    rng, count = np.random.default_rng(0), len(points)
    draws = int(np.clip(_ENOUGH_SITES // count, 1, _MOST_DRAWS))
    pairs = [_neighbours_in(points, rng.permutation(count)) for _ in range(draws)]
    first, second = np.concatenate(pairs, axis=1)
    return first, second


def _neighbours_in(points: Array, order: Array) -> tuple[Array, Array]:
    firsts, seconds = [], []
    count = len(points)
    while count >= 2:
        chosen = order[:count]
        sources = chosen[:_MOST_SITES]
        tree = KDTree(points[chosen], balanced_tree=False)
        nearest = tree.query(points[sources], min(_NEIGHBOURS, count))[1][:, 1:]
        firsts.append(np.repeat(sources, nearest.shape[1]))
        seconds.append(chosen[nearest].ravel())
        count //= 3
    first, second = np.concatenate(firsts), np.concatenate(seconds)
    apart = first != second
    return first[apart], second[apart]


def _fit_matern(variogram: _Variogram, nu: float, extent: float) -> _Margin:
    distance, gamma, count = variogram
    nearest = np.cumsum(count) - count < 0.2 * count.sum()  # the closest fifth of the pairs
    local = float(np.sqrt(np.average(gamma[nearest], weights=count[nearest])))

    ranges = np.geomspace(max(distance[nearest][-1], _SHORTEST * extent), extent, 25)
    nugget_shares = np.geomspace(1e-5, 2, 25)
    # The variogram of unit variance: (ranges, nugget shares, bins).
    scaled = np.sqrt(8 * nu) * distance / ranges[:, None, None]
    shape = 1 - matern.correlation(scaled, nu) + nugget_shares[:, None]
    weight = np.sqrt(count)  # pairs overlap, so they tell less than their number
    variance = (gamma / shape) @ weight / weight.sum()
    misfit = np.log(shape * variance[..., None]) @ weight

    a, b = np.unravel_index(np.argmin(misfit), misfit.shape)
    nugget = np.clip(np.sqrt(variance[a, b] * nugget_shares[b]), 0.2 * local, 0.9 * local)
    return _Margin(float(ranges[a]), float(np.sqrt(variance[a, b])), float(nugget), local)
