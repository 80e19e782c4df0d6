"""Empirical variograms and covariances, from a sample of the pairs of sites."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.engines.data import Data, sample, sample_each
from xspde.mesh import sphere

_REPLICATES = 200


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
    values = data.residuals[..., sample(data.values.shape[2], _REPLICATES)]
    first, second = _pairs(data, edges[-1], max(max_pairs // values.shape[2], 20_000))
    lag = data.points[second] - data.points[first]
    distance = np.linalg.norm(lag, axis=1)
    distance = sphere.arc(distance) if data.spherical else distance
    kept = (distance >= edges[0]) & (distance <= edges[-1])
    if direction is not None:
        if data.spherical:
            lag = (sphere.east_north(data.points[first] + lag / 2) @ lag[..., None])[..., 0]
        along = lag @ np.array(
            [np.cos(np.radians(direction)), np.sin(np.radians(direction))][: data.dim]
        )
        kept &= np.abs(along) >= np.cos(np.radians(tolerance)) * np.linalg.norm(lag, axis=1)
        first, second = np.where(along < 0, (second, first), (first, second))
    a, b, distance = values[first[kept]], values[second[kept]], distance[kept]
    size = len(edges) - 1
    bins = np.minimum(np.searchsorted(edges, distance, "right") - 1, size - 1)

    def totals(products: Array) -> Array:
        sums = np.nansum(products, axis=1), (~np.isnan(products)).sum(axis=1)
        return np.array([np.bincount(bins, part, size) for part in sums])

    gamma, product = np.zeros((2, 2, size, data.size, data.size))
    for i, j in np.ndindex(data.size, data.size):
        gamma[..., i, j] = totals((a[:, i] - b[:, i]) * (a[:, j] - b[:, j]) / 2)
        product[..., i, j] = totals(a[:, i] * b[:, j])
    product = product + product.mT if direction is None else product
    sd = np.sqrt([np.mean(own[~np.isnan(own)] ** 2) for own in np.moveaxis(values, 1, 0)])
    pairs = np.bincount(bins, minlength=size)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(
            pairs, np.bincount(bins, distance, size) / pairs, (edges[1:] + edges[:-1]) / 2
        )
        covariance = product[0] / product[1]
        return Empirical(
            mean,
            gamma[0] / gamma[1],
            gamma[1].astype(int),
            covariance,
            covariance / np.outer(sd, sd),
        )


def _pairs(data: Data, reach: float, most: int) -> tuple[Array, Array]:
    """All the pairs within `reach` among as many sites as give about `most` of them."""
    pilot = data.points[sample(len(data.points), 1000)]
    probes = data.points[sample(len(data.points), 20_000)]
    share = KDTree(pilot).count_neighbors(KDTree(probes), reach) / (len(pilot) * len(probes))
    count = int(np.sqrt(2 * most / max(share, 1e-9)))
    masks = {mask.tobytes(): mask for mask in data.present.T}.values()
    chosen = sample_each(masks, max(count // len(masks), 2))
    chosen = np.arange(len(data.points)) if count >= len(data.points) else chosen
    pairs = KDTree(data.points[chosen]).query_pairs(reach, output_type="ndarray")
    return chosen[pairs[:, 0]], chosen[pairs[:, 1]]
