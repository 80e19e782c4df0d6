"""Held-out predictions of the measurements.

With P = V⁻¹ − V⁻¹X (XᵀV⁻¹X)⁻¹ XᵀV⁻¹, the errors of a held-out set B are P_BB⁻¹ (P y)_B, and their
covariance is P_BB⁻¹. So leaving out one value or one site at a time needs no new factorisation.
Means and variances are (n, p, R), like the values.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2

from xspde.common import Array
from xspde.common.indexing import distinct, indices_by_label, sample
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.derivatives import ConditionedGroup
from xspde.engines.engine import Solver, both_observed, invert_blocks
from xspde.engines.likelihood import Conditioned
from xspde.engines.linked.groups import Stacker
from xspde.engines.mean import MeanEstimate
from xspde.engines.posterior import Posterior

_LEAST_PRECISION = 1e-8  # P_ii as a fraction of V⁻¹_ii; under it, P_ii is rounding error
_LEAST_VARIANCE = 1e-12  # of a typical one
_SITES_AT_ONCE = 16
_KMEANS_SAMPLE = 20_000  # sites
_KMEANS_STEPS = 30


class _Solved(NamedTuple):
    """A group with V⁻¹ applied to its columns, and the blocks of V⁻¹."""

    group: ReplicateGroup
    weights: Array
    inverse_blocks: Array
    mean: MeanEstimate
    solver: Solver | None = None


def _solved(part: ConditionedGroup, cross: bool) -> _Solved:
    blocks = part.solver.inverse_blocks(cross=cross)
    return _Solved(part.group, part.solution.weights, blocks, part.mean, part.solver)


def _tile_terms(conditioned: Conditioned, index: int) -> tuple[Array, Array]:
    part = conditioned.part(index)
    return part.solution.weights, part.solver.inverse_blocks()


def _joined(conditioned: Conditioned) -> _Solved:
    """All of some linked data as one group. Its V⁻¹ is the signed sum of those of the tiles."""
    data = conditioned.data
    whole = Stacker(data).group(np.arange(len(data.places[0]))).scaled(conditioned.sd_factors)
    row_of = np.empty((len(data.points), data.replicate_count), int)
    row_of[whole.rows, whole.slots[:, 0]] = np.arange(len(whole.rows))
    weights, blocks = np.zeros(whole.columns.shape), np.zeros((*whole.observed.shape, data.size))
    for group, terms in zip(conditioned.groups, conditioned.over_groups(_tile_terms), strict=True):
        rows = row_of[group.rows, group.slots[:, 0]]
        weights[rows] += group.sign * terms[0]
        blocks[rows] += group.sign * terms[1]
    return _Solved(whole, weights, blocks, conditioned.mean_for(0)[1])


def leave_one_out(posterior: Posterior, *, by_site: bool) -> tuple[Array, Array]:
    """The mean and variance of each value given the others, with the mean estimated anew.

    With `by_site`, all the values that a site has in one replicate leave together. For a value
    that has a pseudo-observation, they are those of its η.
    """
    data = posterior.conditioned.data
    mean, variance = np.full((2, *data.values.shape), np.nan)
    site = distinct(data.points)[1]
    if data.linking is None:
        indices = range(len(posterior.conditioned.groups))
        parts: Iterable[_Solved] = (
            _solved(posterior.conditioned.part(i), by_site) for i in indices
        )
    else:
        parts = [_joined(posterior.conditioned)]
    for solved in parts:
        group = solved.group
        usable, error, error_variance = _leave_rows_out(solved, by_site)
        if by_site and solved.solver is not None:
            _redo_repeated_sites(solved, site[group.rows], usable, error, error_variance)
        sd = np.where(usable, 1 if group.sd is None else group.sd, np.nan)[..., None]
        mean[group.index] = sd * (group.values - error)
        variance[group.index] = sd**2 * error_variance[..., None]
    if data.responses is not None:
        least = _LEAST_VARIANCE * data.responses.spread[:, None]
        variance = np.maximum(variance - (data.error - data.known_error), least)
    return mean, variance


def _leave_rows_out(solved: _Solved, whole_rows: bool) -> tuple[Array, Array, Array]:
    """Which values (m, p) can be predicted, their errors (m, p, replicates), and the variances."""
    group, weights, inverse_blocks, mean, _ = solved
    design_weights = weights[..., group.count :]  # V⁻¹X
    p_blocks = inverse_blocks - design_weights @ mean.covariance @ design_weights.mT

    # A value that alone decides a coefficient of the mean cannot be predicted without itself.
    least = _LEAST_PRECISION * inverse_blocks.diagonal(axis1=1, axis2=2)
    usable = group.observed & (p_blocks.diagonal(axis1=1, axis2=2) > least)
    identity = np.eye(usable.shape[1])
    leave_together = both_observed(usable)
    if not whole_rows:
        leave_together &= identity > 0

    covariance = invert_blocks(np.where(leave_together, p_blocks, identity), usable)[0]
    error = covariance @ (weights @ mean.to_residuals)
    return usable, error, covariance.diagonal(axis1=1, axis2=2).copy()


def _redo_repeated_sites(
    solved: _Solved, site: Array, usable: Array, error: Array, variance: Array
) -> None:
    """Overwrite `error` and `variance` at the sites with several rows, which leave together."""
    assert solved.solver is not None
    count = solved.group.count
    repeated = np.bincount(site)[site] > 1
    rows, variables = np.nonzero(usable & repeated[:, None])
    values_by_site = indices_by_label(site[rows])
    for start in range(0, len(values_by_site), _SITES_AT_ONCE):
        batch = np.concatenate(values_by_site[start : start + _SITES_AT_ONCE])
        index = rows[batch], variables[batch]
        unit_columns = np.zeros((*usable.shape, len(batch)))
        unit_columns[rows[batch], variables[batch], np.arange(len(batch))] = 1

        weights = solved.weights[index]
        design_weights = weights[:, count:]
        p_block = solved.solver.solve(unit_columns).weights[index]
        p_block -= design_weights @ solved.mean.covariance @ design_weights.T
        sites = site[rows[batch]]
        covariance = np.linalg.inv(np.where(sites[:, None] == sites, p_block, 0))
        error[index] = covariance @ weights @ solved.mean.to_residuals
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
    replicates = np.flatnonzero(held.any(axis=(0, 1)))
    part = data.subset(rows).of_replicates(replicates)
    predictor = posterior.predictor(part.points, of_sites=True)
    targets = replace(part.functional, replicates=replicates[None], timeline=data.timeline)
    mean, variance = predictor.predict(targets, noise=True)
    asked = held[rows][..., replicates]
    return mean[asked], (variance + part.known_error)[asked]
