"""Starting values from the data, in its own units."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.engines.data import Data, sample
from xspde.gmrf.latent import displace
from xspde.model import matern

_SITES = 20_000


@dataclass(frozen=True, eq=False)
class Guess:
    """One value for each variable. `local` is the typical difference of neighbours, over √2."""

    range: Array
    sd: Array
    nugget: Array
    local: Array
    correlation: Array


def guess(data: Data, nu: Array) -> Guess:
    """Fit a Matérn variogram to each variable, by a search that needs no start of its own."""
    reach, sd, nugget, local = np.transpose([_variogram_fit(data, *at) for at in enumerate(nu)])
    seen = np.moveaxis(data.observed, 1, 0).reshape(data.size, -1) * 1.0
    values = np.nan_to_num(np.moveaxis(data.residuals, 1, 0).reshape(data.size, -1))
    squares = values**2 @ seen.T
    correlation = values @ values.T / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    np.fill_diagonal(correlation, 0)
    # Pairwise estimates need not be consistent, so shrink until they are, with room to spare.
    correlation *= 0.8 / max(1.0, -np.linalg.eigvalsh(correlation)[0])
    return Guess(reach, sd, nugget, local, correlation + np.eye(data.size))


def _pairs(points: Array, values: Array) -> tuple[Array, Array, Array]:
    """Distance, semivariance and count for neighbours in ever sparser samples of the sites."""
    order = np.random.default_rng(0).permutation(len(points))
    first, second = [], []
    count = len(points)
    while count >= 2:
        chosen = order[:count]
        sources = chosen[:_SITES]
        near = KDTree(points[chosen], balanced_tree=False).query(points[sources], min(5, count))[1]
        first.append(np.repeat(sources, near.shape[1] - 1))
        second.append(chosen[near[:, 1:]].ravel())
        count //= 3
    i, j = np.concatenate(first), np.concatenate(second)
    i, j = i[i != j], j[i != j]
    squares = (values[i] - values[j]) ** 2 / 2
    counts = (~np.isnan(squares)).sum(axis=1)
    return np.linalg.norm(points[i] - points[j], axis=1), np.nansum(squares, axis=1), counts


def _variogram_fit(data: Data, j: int, nu: float) -> tuple[float, float, float, float]:
    values = data.residuals[:, j][:, sample(data.values.shape[2], 50)]
    rows = ~np.isnan(values).all(axis=1)
    total = float(np.sqrt(np.nanmean(data.residuals[:, j] ** 2)))
    plain = data.extent / 4, total, total / 3, total
    if rows.sum() < 5:
        return plain
    distance, squares, counts = _pairs(data.points[rows], values[rows])
    bins = np.floor(2.5 * np.log(1 + distance / (1e-4 * data.extent))).astype(int)
    count, lag, gamma = np.array(
        [np.bincount(bins, w) for w in (counts, counts * distance, squares)], float
    )
    used = (count > 0) & (gamma > 0)
    if used.sum() < 3:
        return plain
    count, lag, gamma = count[used], lag[used] / count[used], gamma[used] / count[used]
    nearest = np.cumsum(count) - count < 0.2 * count.sum()
    local = float(np.sqrt(np.average(gamma[nearest], weights=count[nearest])))

    reach = np.geomspace(max(lag[nearest][-1], 1e-4 * data.extent), data.extent, 25)[:, None, None]
    share = np.geomspace(1e-5, 2, 25)[:, None]
    shape = 1 - matern.correlation(np.sqrt(8 * nu) * lag / reach, nu) + share
    weight = np.sqrt(count)  # pairs overlap, so they tell less than their number
    variance = (gamma / shape) @ weight / weight.sum()
    a, b = np.unravel_index(np.argmin(np.log(shape * variance[..., None]) @ weight), variance.shape)
    nugget = np.clip(np.sqrt(variance[a, b] * share[b, 0]), 0.2 * local, 0.9 * local)
    return float(reach[a, 0, 0]), float(np.sqrt(variance[a, b])), float(nugget), local


def shifts(data: Data, start: Guess) -> Array:
    """For each variable, the lag at which its local detail best matches the first variable's.

    The likelihood has side peaks in the shift, so the climb has to begin near the right one.
    """
    reach = min(float(start.range.min()), data.extent / 4)
    count = {1: 41, 2: 17, 3: 9}[data.dim]
    lags = np.stack(np.meshgrid(*[np.linspace(-reach, reach, count)] * data.dim), axis=-1)
    lags = lags.reshape(-1, data.dim)
    first = int(data.observed.sum(axis=(0, 1)).argmax())
    sources, detail = _detail(data, 0, first)
    chosen = sample(len(sources), 1500)
    result = np.zeros((data.size, data.dim))
    for j in range(1, data.size):
        points, other = _detail(data, j, first)
        if len(points) < 10 or len(sources) < 10:
            continue
        tree, scores = KDTree(points), []
        for lag in lags:
            moved = displace(sources[chosen], -lag, data.spherical)[0]
            distance, near = tree.query(moved)
            weight = np.exp(-((4 * distance / reach) ** 2))
            scores.append(
                abs(weight @ (detail[chosen] * other[near])) / (np.linalg.norm(weight) + 1)
            )
        result[j] = lags[np.argmax(scores)]
    return result


def _detail(data: Data, j: int, replicate: int) -> tuple[Array, Array]:
    """Sites, and each one's value less the mean of its neighbours'."""
    rows = np.flatnonzero(data.observed[:, j, replicate])
    rows = rows[sample(len(rows), _SITES)]
    points, values = data.points[rows], data.residuals[rows, j, replicate]
    if len(rows) < 10:
        return points, values
    near = KDTree(points).query(points, max(5, min(len(rows) // 20, 100)))[1]
    return points, values - values[near].mean(axis=1)
