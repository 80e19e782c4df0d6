"""Empirical variograms and covariances, from a sample of the pairs of sites.

For the residuals a and b at the two ends of a pair, the variogram of variables i and j is the mean
of ½ (a_i − b_i)(a_j − b_j) over the pairs in a bin of distance. Their covariance is the mean of
a_i b_j.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array, memory
from xspde.common.indexing import sample, sample_each
from xspde.common.messages import Code
from xspde.engines.data import Data
from xspde.engines.timeline import Timeline
from xspde.mesh import sphere

_MAX_REPLICATES = 200
_LEAST_PAIRS = 20_000  # of sites, however many replicates share the budget of pairs
# Two samples of the sites, between which the fraction of close pairs is counted.
_PILOT_SITES, _SAMPLED_SITES = 1000, 20_000


@dataclass(frozen=True, eq=False)
class Empirical:
    """Each (bins, p, p), but for `distance`: the mean distance of each bin's pairs."""

    distance: Array
    variogram: Array
    count: Array
    covariance: Array
    correlation: Array


def empirical(
    data: Data, edges: Array, max_pairs: int, direction: float | None, tolerance: float
) -> Empirical:
    """The variograms. A `direction` in degrees keeps the pairs within `tolerance` of it."""
    replicates = sample(data.replicate_count, _MAX_REPLICATES)
    most_pairs = max(max_pairs // len(replicates), _LEAST_PAIRS)
    tails, heads, distance = _pairs_in_bins(data, edges, most_pairs, direction, tolerance)
    residuals = data.residuals[..., replicates]
    ends = _Ends(residuals[tails], residuals[heads], _bins(edges, distance))
    sd = [_root_mean_square(residuals[:, j]) for j in range(data.size)]
    return _averaged(ends, _mean_distance(distance, ends.bins, edges), sd, direction is None)


def in_time(
    data: Data,
    edges: Array,
    max_pairs: int,
    direction: float | None,
    tolerance: float,
    lags: Array,
) -> list[Empirical]:
    """The variograms at each lag in time, by which b is later. The first bin is a site's own."""
    assert data.linking is not None
    timeline = data.linking.timeline
    most_pairs = max(max_pairs // min(len(timeline), _MAX_REPLICATES) // 2, _LEAST_PAIRS // 2)
    tails, heads, distance = _pairs_in_bins(data, edges, most_pairs, direction, tolerance)
    bins = _bins(edges, distance)
    distances = np.append(0, _mean_distance(distance, bins, edges))
    if direction is None:  # either site may be the later one
        tails, heads, bins = np.append(tails, heads), np.append(heads, tails), np.tile(bins, 2)
    sites = sample(len(data.points), most_pairs)
    tails, heads = np.append(sites, tails), np.append(sites, heads)
    bins = np.append(np.zeros(len(sites), int), bins + 1)

    sd = [_root_mean_square(data.residuals[:, j]) for j in range(data.size)]
    most = max(_MAX_REPLICATES, max_pairs // len(bins))  # few stations leave room for more times
    by_lag = []
    for lag in lags:
        earlier, later = (
            data.residuals[..., replicates] for replicates in _lagged(timeline, lag, most)
        )
        by_lag.append(_averaged(_Ends(earlier[tails], later[heads], bins), distances, sd, False))
    return by_lag


def _lagged(timeline: Timeline, lag: float, most: int) -> tuple[Array, Array]:
    """At most so many pairs of replicates that lie a lag apart, to within half a typical step."""
    order = timeline.order()
    before, since, until = timeline[order].place(Timeline(timeline.series, timeline.times + lag))
    nearest = order.take(np.where(since <= until, before - 1, before), mode="clip")
    matched = np.flatnonzero(np.minimum(since, until) < timeline.typical_gap() / 2)
    matched = matched[sample(len(matched), most)]
    return matched, nearest[matched]


class _Ends(NamedTuple):
    """The residuals (pairs, p, replicates) at both ends of some pairs, and each pair's bin."""

    a: Array
    b: Array
    bins: Array


def _bins(edges: Array, distance: Array) -> Array:
    return np.minimum(np.searchsorted(edges, distance, "right") - 1, len(edges) - 2)


def _averaged(ends: _Ends, distances: Array, sd: list[float], both_ways: bool) -> Empirical:
    a, b, bins = ends
    bin_count, p = len(distances), len(sd)
    shape = (bin_count, p, p)
    variogram_sum, variogram_count = np.zeros(shape), np.zeros(shape)
    covariance_sum, covariance_count = np.zeros(shape), np.zeros(shape)
    for i, j in np.ndindex(p, p):
        variogram_sum[:, i, j], variogram_count[:, i, j] = _sum_and_count(
            (a[:, i] - b[:, i]) * (a[:, j] - b[:, j]) / 2, bins, bin_count
        )
        covariance_sum[:, i, j], covariance_count[:, i, j] = _sum_and_count(
            a[:, i] * b[:, j], bins, bin_count
        )
    if both_ways:
        covariance_sum = covariance_sum + covariance_sum.mT
        covariance_count = covariance_count + covariance_count.mT

    with np.errstate(invalid="ignore", divide="ignore"):  # an empty bin gets NaN
        covariance = covariance_sum / covariance_count
        return Empirical(
            distance=distances,
            variogram=variogram_sum / variogram_count,
            count=variogram_count.astype(int),
            covariance=covariance,
            correlation=covariance / np.outer(sd, sd),
        )


def _sum_and_count(products: Array, bins: Array, bin_count: int) -> tuple[Array, Array]:
    """For each bin, the sum and the number of the products (pairs, replicates) that exist."""
    sums = np.bincount(bins, np.nansum(products, axis=1), bin_count)
    counts = np.bincount(bins, (~np.isnan(products)).sum(axis=1), bin_count)
    return sums, counts


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values[~np.isnan(values)] ** 2)))


def _mean_distance(distance: Array, bins: Array, edges: Array) -> Array:
    """The mean distance of each bin's pairs, or the middle of a bin that has none."""
    middles = (edges[1:] + edges[:-1]) / 2
    pairs = np.bincount(bins, minlength=len(middles))
    sums = np.bincount(bins, distance, len(middles))
    return np.where(pairs > 0, sums / np.maximum(pairs, 1), middles)


def _pairs_in_bins(
    data: Data, edges: Array, most: int, direction: float | None, tolerance: float
) -> tuple[Array, Array, Array]:
    """The rows at the tail and the head of each pair that falls in a bin, and its distance."""
    tails, heads = _close_pairs(data, edges[-1], most)
    lag = data.points[heads] - data.points[tails]
    distance = np.linalg.norm(lag, axis=1)
    if data.spherical:
        distance = sphere.arc(distance)
    kept = (distance >= edges[0]) & (distance <= edges[-1])
    if direction is not None:
        if data.spherical:
            axes = sphere.east_north(data.points[tails] + lag / 2)
            lag = (axes @ lag[..., None])[..., 0]
        angle = np.radians(direction)
        along = lag @ np.array([np.cos(angle), np.sin(angle)])[: data.dim]
        kept &= np.abs(along) >= np.cos(np.radians(tolerance)) * np.linalg.norm(lag, axis=1)
        # Turn each pair to point with the direction.
        backwards = along < 0
        tails, heads = np.where(backwards, heads, tails), np.where(backwards, tails, heads)
    return tails[kept], heads[kept], distance[kept]


def _close_pairs(data: Data, max_distance: float, most: int) -> tuple[Array, Array]:
    """All the pairs within `max_distance`, among as many sites as give about `most` of them."""
    n = len(data.points)
    pilot = data.points[sample(n, _PILOT_SITES)]
    sampled = data.points[sample(n, _SAMPLED_SITES)]
    close = KDTree(pilot).count_neighbors(KDTree(sampled), max_distance)
    close_fraction = max(close / (len(pilot) * len(sampled)), 1e-9)
    site_count = int(np.sqrt(2 * most / close_fraction))
    if site_count >= n:
        chosen = np.arange(n)
    else:
        distinct_masks = {mask.tobytes(): mask for mask in data.present.T}.values()
        chosen = sample_each(distinct_masks, max(site_count // len(distinct_masks), 2))
    count = close_fraction * len(chosen) ** 2 / 2
    # Each pair has two rows, a lag and a bin, and the residuals at both its ends.
    numbers = 8 + 2 * data.size * min(data.replicate_count, _MAX_REPLICATES)
    remedy = Code(
        "Lower max_pairs or max_distance, or take fewer variables.", "Take fewer variables."
    )
    memory.check(memory.NUMBER * numbers * count, f"{count:,.0f} pairs of sites", remedy)
    pairs = KDTree(data.points[chosen]).query_pairs(max_distance, output_type="ndarray")
    return chosen[pairs[:, 0]], chosen[pairs[:, 1]]
