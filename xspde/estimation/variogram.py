"""Empirical variograms and covariances, from a sample of the pairs of sites.

For the residuals a and b at the two ends of a pair, the variogram of variables i and j is the mean
of ½ (a_i − b_i)(a_j − b_j) over the pairs in a bin of distance. Their covariance is the mean of
a_i b_j.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.engines.data import Data, sample, sample_each
from xspde.mesh import sphere

_MAX_REPLICATES = 200
_LEAST_PAIRS = 20_000  # of sites, however many replicates share the budget of pairs
# Two samples of the sites, between which the fraction of close pairs is counted.
_PILOT_SITES, _PROBE_SITES = 1000, 20_000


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
    """With a `direction` in degrees, only the pairs that point within `tolerance` of it."""
    residuals = data.residuals[..., sample(data.replicate_count, _MAX_REPLICATES)]
    most_pairs = max(max_pairs // residuals.shape[2], _LEAST_PAIRS)
    tails, heads, distance = _pairs_in_bins(data, edges, most_pairs, direction, tolerance)
    bin_count = len(edges) - 1
    bins = np.minimum(np.searchsorted(edges, distance, "right") - 1, bin_count - 1)

    a, b = residuals[tails], residuals[heads]
    shape = (bin_count, data.size, data.size)
    variogram_sum, variogram_count = np.zeros(shape), np.zeros(shape)
    covariance_sum, covariance_count = np.zeros(shape), np.zeros(shape)
    for i, j in np.ndindex(data.size, data.size):
        variogram_sum[:, i, j], variogram_count[:, i, j] = _sum_and_count(
            (a[:, i] - b[:, i]) * (a[:, j] - b[:, j]) / 2, bins, bin_count
        )
        covariance_sum[:, i, j], covariance_count[:, i, j] = _sum_and_count(
            a[:, i] * b[:, j], bins, bin_count
        )
    if direction is None:
        # Each pair counts both ways round.
        covariance_sum = covariance_sum + covariance_sum.mT
        covariance_count = covariance_count + covariance_count.mT

    sd = [_root_mean_square(residuals[:, j]) for j in range(data.size)]
    with np.errstate(invalid="ignore", divide="ignore"):  # an empty bin gets NaN
        covariance = covariance_sum / covariance_count
        return Empirical(
            distance=_mean_distance(distance, bins, edges),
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
    probes = data.points[sample(n, _PROBE_SITES)]
    close = KDTree(pilot).count_neighbors(KDTree(probes), max_distance)
    close_fraction = max(close / (len(pilot) * len(probes)), 1e-9)
    site_count = int(np.sqrt(2 * most / close_fraction))
    if site_count >= n:
        chosen = np.arange(n)
    else:
        distinct_masks = {mask.tobytes(): mask for mask in data.present.T}.values()
        chosen = sample_each(distinct_masks, max(site_count // len(distinct_masks), 2))
    pairs = KDTree(data.points[chosen]).query_pairs(max_distance, output_type="ndarray")
    return chosen[pairs[:, 0]], chosen[pairs[:, 1]]
