"""Held-out predictions of the measurements."""

import numpy as np
from scipy.cluster.vq import kmeans2

from xspde.common import Array
from xspde.engines.data import Data, distinct, sample
from xspde.engines.engine import invert_blocks
from xspde.engines.likelihood import Part
from xspde.engines.posterior import Posterior


def leave_one_out(posterior: Posterior, *, by_site: bool) -> tuple[Array, Array]:
    """Mean and variance (n, p, R) of each value given the others, with the mean estimated anew.

    With P = V⁻¹ − V⁻¹X (XᵀV⁻¹X)⁻¹ XᵀV⁻¹, the errors of a held-out set B are P_BB⁻¹ (P y)_B, and
    their covariance is P_BB⁻¹.
    """
    data = posterior.data
    mean, variance = np.full((2, *data.values.shape), np.nan)
    site = distinct(data.points)[1]
    for part in posterior.conditioned.parts():
        group, count = part.group, len(part.group.replicates)
        design, weights = part.solved.weights[..., count:], part.solved.weights @ part.mix
        own = part.solver.inverse_blocks(cross=by_site)
        blocks = own - design @ part.covariance @ design.mT
        diagonal = blocks.diagonal(axis1=1, axis2=2)
        # A value that alone decides a coefficient of the mean cannot be predicted without itself.
        usable = group.observed & (diagonal > 1e-8 * own.diagonal(axis1=1, axis2=2))
        identity = np.eye(data.size)
        kept = usable[:, :, None] & usable[:, None, :] & (by_site | (identity > 0))
        covariance = invert_blocks(np.where(kept, blocks, identity), usable)[0]
        error, spread = covariance @ weights, covariance.diagonal(axis1=1, axis2=2).copy()
        if by_site:
            _repeated_sites(part, site[group.rows], usable, error, spread)
        at = np.ix_(group.rows, np.arange(data.size), group.replicates)
        mean[at] = np.where(usable[..., None], group.columns[..., :count] - error, np.nan)
        variance[at] = np.where(usable, spread, np.nan)[..., None]
    return mean, variance


def _repeated_sites(part: Part, site: Array, usable: Array, error: Array, spread: Array) -> None:
    """Redo the sites that have several rows, which leave together."""
    count = len(part.group.replicates)
    rows, variables = np.nonzero(usable & (np.bincount(site)[site] > 1)[:, None])
    order = np.argsort(site[rows], kind="stable")
    sets = np.split(order, np.flatnonzero(np.diff(site[rows][order])) + 1) if len(rows) else []
    for first in range(0, len(sets), 16):
        batch = np.concatenate(sets[first : first + 16])
        at = rows[batch], variables[batch]
        units = np.zeros((*usable.shape, len(batch)))
        units[(*at, np.arange(len(batch)))] = 1
        solved = part.solved.weights[at]
        inverse = part.solver.solve(units).weights[at]
        inverse -= solved[:, count:] @ part.covariance @ solved[:, count:].T
        covariance = np.linalg.inv(inverse * (site[at[0], None] == site[at[0]]))
        error[at], spread[at] = covariance @ solved @ part.mix, covariance.diagonal()


def corrected_nugget(posterior: Posterior, weighted: bool) -> Array:
    """One step of the paper's iteration: the mean of squared error less kriging variance."""
    mean, variance = leave_one_out(posterior, by_site=False)
    excess = (posterior.data.values - mean) ** 2 - variance
    weight = 1 / variance if weighted else variance * 0 + 1
    change = np.nansum(weight * excess, axis=(0, 2)) / np.nansum(weight, axis=(0, 2))
    return np.sqrt(np.maximum(posterior.nugget.diagonal() + change, 0))


def random_folds(data: Data, count: int, rng: np.random.Generator) -> Array:
    """A fold for each row, the same for all the rows of a site."""
    sites, site = distinct(data.points)
    return (rng.permutation(len(sites)) % count)[site]


def block_folds(data: Data, count: int, rng: np.random.Generator) -> Array:
    """Compact regions of sites, by k-means."""
    points = (data.points - data.points.mean(axis=0)) / data.extent
    centres = kmeans2(points[sample(len(points), 20_000)], count, 30, minit="++", seed=rng)[0]
    return kmeans2(points, centres, 1, minit="matrix")[1]


def held_out(posterior: Posterior, data: Data, held: Array) -> tuple[Array, Array]:
    """Mean and variance of the values that `held` marks in `data`, which `posterior` lacks."""
    rows = np.flatnonzero(held.any(axis=(1, 2)))
    points, design = data.points[rows], data.design[rows]
    mean, variance = posterior.predictor(points).predict(points, design, noise=True)
    return mean[held[rows]], (variance + data.error[rows])[held[rows]]
