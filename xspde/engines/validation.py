"""Held-out predictions of the measurements.

With P = V⁻¹ − V⁻¹X (XᵀV⁻¹X)⁻¹ XᵀV⁻¹, the errors of a held-out set B are P_BB⁻¹ (P y)_B, and their
covariance is P_BB⁻¹. So leaving out one value or one site at a time needs no new factorisation.
Means and variances are (n, p, R), like the values.
"""

import numpy as np
from scipy.cluster.vq import kmeans2

from xspde.common import Array
from xspde.engines.data import Data, distinct, indices_by_label, sample
from xspde.engines.engine import both_observed, invert_blocks
from xspde.engines.likelihood import ConditionedGroup
from xspde.engines.posterior import Posterior

_LEAST_PRECISION = 1e-8  # P_ii as a fraction of V⁻¹_ii; under it, P_ii is rounding error
_SITES_AT_ONCE = 16
_KMEANS_SAMPLE = 20_000  # sites
_KMEANS_STEPS = 30


def leave_one_out(posterior: Posterior, *, by_site: bool) -> tuple[Array, Array]:
    """The mean and variance of each value given the others, with the mean estimated anew.

    With `by_site`, all the values at a site leave together.
    """
    data = posterior.data
    mean, variance = np.full((2, *data.values.shape), np.nan)
    site = distinct(data.points)[1]
    for conditioned in posterior.conditioned.parts():
        group = conditioned.group
        usable, error, error_variance = _leave_rows_out(conditioned, by_site)
        if by_site:
            _redo_repeated_sites(conditioned, site[group.rows], usable, error, error_variance)
        index = np.ix_(group.rows, np.arange(data.size), group.replicates)
        mean[index] = np.where(usable[..., None], group.values - error, np.nan)
        variance[index] = np.where(usable, error_variance, np.nan)[..., None]
    return mean, variance


def _leave_rows_out(conditioned: ConditionedGroup, whole_rows: bool) -> tuple[Array, Array, Array]:
    """Which values (m, p) can be predicted, their errors (m, p, replicates), and the variances."""
    group, weights = conditioned.group, conditioned.solution.weights
    design_weights = weights[..., len(group.replicates) :]  # V⁻¹X
    inverse_blocks = conditioned.solver.inverse_blocks(cross=whole_rows)
    p_blocks = inverse_blocks - design_weights @ conditioned.mean.covariance @ design_weights.mT

    # A value that alone decides a coefficient of the mean cannot be predicted without itself.
    least = _LEAST_PRECISION * inverse_blocks.diagonal(axis1=1, axis2=2)
    usable = group.observed & (p_blocks.diagonal(axis1=1, axis2=2) > least)
    identity = np.eye(usable.shape[1])
    leave_together = both_observed(usable)
    if not whole_rows:
        leave_together &= identity > 0

    covariance = invert_blocks(np.where(leave_together, p_blocks, identity), usable)[0]
    error = covariance @ (weights @ conditioned.to_residuals)
    return usable, error, covariance.diagonal(axis1=1, axis2=2).copy()


def _redo_repeated_sites(
    conditioned: ConditionedGroup, site: Array, usable: Array, error: Array, variance: Array
) -> None:
    """Overwrite `error` and `variance` at the sites with several rows, which leave together."""
    count = len(conditioned.group.replicates)
    repeated = np.bincount(site)[site] > 1
    rows, variables = np.nonzero(usable & repeated[:, None])
    values_by_site = indices_by_label(site[rows])
    for start in range(0, len(values_by_site), _SITES_AT_ONCE):
        batch = np.concatenate(values_by_site[start : start + _SITES_AT_ONCE])
        index = rows[batch], variables[batch]
        unit_columns = np.zeros((*usable.shape, len(batch)))
        unit_columns[rows[batch], variables[batch], np.arange(len(batch))] = 1

        weights = conditioned.solution.weights[index]
        design_weights = weights[:, count:]
        p_block = conditioned.solver.solve(unit_columns).weights[index]
        p_block -= design_weights @ conditioned.mean.covariance @ design_weights.T
        sites = site[rows[batch]]
        covariance = np.linalg.inv(np.where(sites[:, None] == sites, p_block, 0))
        error[index] = covariance @ weights @ conditioned.to_residuals
        variance[index] = covariance.diagonal()


def corrected_nugget(posterior: Posterior, weighted: bool) -> Array:
    """One step of the paper's iteration: the mean of squared error less kriging variance."""
    mean, variance = leave_one_out(posterior, by_site=False)
    excess = (posterior.data.values - mean) ** 2 - variance
    weight = 1 / variance if weighted else np.where(np.isnan(variance), np.nan, 1.0)
    change = np.nansum(weight * excess, axis=(0, 2)) / np.nansum(weight, axis=(0, 2))
    return np.sqrt(np.maximum(posterior.nugget.diagonal() + change, 0))


def random_folds(data: Data, count: int, rng: np.random.Generator) -> Array:
    """A fold for each row, the same for all the rows of a site."""
    sites, site = distinct(data.points)
    return (rng.permutation(len(sites)) % count)[site]


def block_folds(data: Data, count: int, rng: np.random.Generator) -> Array:
    """A fold for each row, in compact regions that k-means finds."""
    points = (data.points - data.points.mean(axis=0)) / data.extent
    sampled = points[sample(len(points), _KMEANS_SAMPLE)]
    centres = kmeans2(sampled, count, _KMEANS_STEPS, minit="++", seed=rng)[0]
    # One more step from those centres gives every row its nearest.
    return kmeans2(points, centres, 1, minit="matrix")[1]


def held_out(posterior: Posterior, data: Data, held: Array) -> tuple[Array, Array]:
    """The mean and variance of the values that `held` marks in `data`, which `posterior` lacks."""
    rows = np.flatnonzero(held.any(axis=(1, 2)))
    points, design = data.points[rows], data.design[rows]
    replicates = np.arange(data.replicate_count)[None]
    mean, variance = posterior.predictor(points).predict(points, design, replicates, noise=True)
    return mean[held[rows]], (variance + data.error[rows])[held[rows]]
