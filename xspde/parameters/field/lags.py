"""The lags at which one variable's pattern matches another's, as starts for its shift.

For each lag, the second variable is kriged to the first's sites plus that lag. The first is then
regressed on this, by generalised least squares under its own variogram. With the correlation r of
the N whitened pairs, the likelihood gains about −(N/2) log(1 − r²). The likelihood's peaks in the
shift are near those of this gain, which takes no new factor for each lag.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines.data import Data
from xspde.gmrf.projector import displace
from xspde.model import matern
from xspde.parameters.start import Guess

_LAGS_PER_AXIS = {1: 81, 2: 21, 3: 11}
_LEAST_SITES = 10
# Of each variable: for all the lags, and then for the best ones if those leave a doubt.
_FIRST_SITES, _SECOND_SITES, _SECOND_LAGS = 400, 2000, 16
_POLISHED = 4  # of those lags
_MOST_REPLICATES, _MOST_GROUPS = 50, 20
_PATCH_RANGES = 5  # a sample from within this radius still has sites that tell of one another
_TABLE = 4096  # steps in distance
# A peak may be the likelihood's highest if it has this share of the best gain, less the margin.
_SHARE, _MARGIN = 0.5, 2.0
_SHOULDERS, _SHOULDER_DROP = 3, 4.6  # the drop is that of a region of 99% in the plane


class MatchingLag(NamedTuple):
    lag: Array  # (d,)
    correlation: float
    gain: float


def matching_lags(data: Data, guess: Guess, nu: Array, j: int) -> list[MatchingLag]:
    """The lags of variable j against the first, the best first. Zero may be among them."""
    longest = min(guess.range[[0, j]].max(), data.extent / 4)
    count = _LAGS_PER_AXIS[data.dim]
    grid = np.meshgrid(*[np.linspace(-longest, longest, count)] * data.dim, indexing="ij")
    lags = np.stack(grid, axis=-1).reshape(-1, data.dim)
    fields = _Field(data, guess, nu, 0), _Field(data, guess, nu, j)

    gain, correlation = _gains(data, *fields, lags, _FIRST_SITES)
    on_grid = gain.reshape(grid[0].shape)
    is_peak = (on_grid == ndimage.maximum_filter(on_grid, 3)).ravel() & (gain > 0)
    peaks, centre = _with_shoulders(np.flatnonzero(is_peak), on_grid), len(lags) // 2
    peaks = peaks[np.argsort(-gain[peaks], kind="stable")][:_SECOND_LAGS]
    peaks = _plausible(np.append(peaks, [] if centre in peaks else centre).astype(int), gain)
    lags, gain, correlation = lags[peaks], gain[peaks], correlation[peaks]
    if len(peaks) > 1 and data.present[:, [0, j]].sum(axis=0).max() > _FIRST_SITES:
        gains = partial(_gains, data, *fields, most=_SECOND_SITES)
        best = np.argsort(-gains(lags)[0], kind="stable")[:_POLISHED]
        # More sites make sharper peaks, whose tops lie between the lags of the grid.
        steps = np.vstack([np.zeros(data.dim), np.eye(data.dim), -np.eye(data.dim)])
        around = lags[best, None] + steps * longest / (count - 1)
        gain, correlation = gains(around.reshape(-1, data.dim))
        tops = gain.reshape(len(best), -1).argmax(axis=1) + len(steps) * np.arange(len(best))
        tops = _plausible(tops[np.argsort(-gain[tops], kind="stable")], gain)
        lags, gain, correlation = around.reshape(-1, data.dim)[tops], gain[tops], correlation[tops]
    return [MatchingLag(*match) for match in zip(lags, correlation, gain, strict=True)]


def _with_shoulders(peaks: Array, on_grid: Array) -> Array:
    """The peaks, and a few lags nearby that are nearly as high, as a ridge may have two tops."""
    gain, cells = on_grid.ravel(), np.indices(on_grid.shape).reshape(on_grid.ndim, -1).T
    is_open = (gain > 0) & (gain >= gain.max() - _SHOULDER_DROP)
    for _ in range(_SHOULDERS):
        is_open &= (cdist(cells, cells[peaks], "chebyshev") > 1).all(axis=1)
        if is_open.any():
            peaks = np.append(peaks, np.argmax(np.where(is_open, gain, 0)))
    return peaks


def _plausible(peaks: Array, gain: Array) -> Array:
    return peaks[gain[peaks] >= _SHARE * gain[peaks].max() - _MARGIN]


class _Field:
    """One variable under its own variogram."""

    def __init__(self, data: Data, guess: Guess, nu: Array, j: int) -> None:
        self.j, self._data = j, data
        self.range = float(guess.range[j])
        self._nugget = (guess.nugget[j] / guess.sd[j]) ** 2
        # The table ends where the correlation is under 1e-3, or at the longest shifted distance.
        self._step = min(4 * self.range, 2 * data.extent) / _TABLE
        self._table = matern.correlation_at(self._step * np.arange(_TABLE + 2), self.range, nu[j])
        self._slopes = np.diff(self._table)

    def correlation(self, points: Array, others: Array) -> Array:
        steps = np.minimum(cdist(points, others) / self._step, _TABLE)
        below = steps.astype(np.intp)
        return self._table[below] + (steps - below) * self._slopes[below]

    def factor(self, points: Array) -> Array:
        """The lower Cholesky factor of the values' covariance, over the field's variance."""
        covariance = self.correlation(points, points)
        covariance[np.diag_indices_from(covariance)] += self._nugget + 1e-3  # the table's error
        return np.linalg.cholesky(covariance)

    def sampled(self, replicates: Array, centre: Array, most: int) -> tuple[Array, Array]:
        """At most so many sites around a centre, and their residuals (sites, replicates)."""
        data = self._data
        rows = np.flatnonzero(data.observed[:, self.j, replicates[0]])
        if len(rows) > most:
            distance = np.linalg.norm(data.points[rows] - centre, axis=1)
            radius = max(_PATCH_RANGES * self.range, np.partition(distance, most)[most])
            rows = rows[distance <= radius]
            rows = rows[sample(len(rows), most)]
        return data.points[rows], data.residuals[rows, self.j][:, replicates]


def _gains(
    data: Data, first: _Field, second: _Field, lags: Array, most: int
) -> tuple[Array, Array]:
    """At each lag, the gain and r. All the replicates together have at most `most`² pairs."""
    products, squares = np.zeros((2, len(lags)))
    total, count, pairs = 0.0, 0, 0
    shared = [group.observed[:, [first.j, second.j]].sum(axis=0).min() for group in data.groups]
    for k in np.argsort(-np.array(shared), kind="stable")[:_MOST_GROUPS]:
        if shared[k] < _LEAST_SITES or pairs > most**2 / 2:
            break
        group = data.groups[k]
        replicates = group.replicates[sample(len(group.replicates), _MOST_REPLICATES)]
        centre = _central_site(data, replicates[0], first.j, second.j)
        points, values = first.sampled(replicates, centre, most)
        sources, given = second.sampled(replicates, centre, most)
        weights = linalg.cho_solve((second.factor(sources), True), given)
        whitener = linalg.solve_triangular(first.factor(points), np.eye(len(points)), lower=True)
        white = whitener @ values
        for number, lag in enumerate(lags):
            moved = displace(points, -lag, data.spherical)[0]
            kriged = whitener @ (second.correlation(moved, sources) @ weights)
            products[number] += np.vdot(white, kriged)
            squares[number] += np.vdot(kriged, kriged)
        total += np.vdot(white, white)
        count, pairs = count + white.size, pairs + len(points) * len(sources)
    r = products / np.sqrt(np.maximum(squares * total, 1e-300))
    return -count / 2 * np.log1p(-np.minimum(r**2, 1 - 1e-12)), r


def _central_site(data: Data, replicate: int, i: int, j: int) -> Array:
    """The site nearest to the middle, of the variable that has fewer sites."""
    observed = data.observed[:, [i, j], replicate]
    points = data.points[observed[:, observed.sum(axis=0).argmin()]]
    return points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
