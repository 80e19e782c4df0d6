"""The mean and variance of sums over f regions, for p variables and m slots.

The components of a mixture are near one another, so they share the factor of `remainder.py`, and
its draws.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array, progress
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.engines.validation import leave_one_out
from xspde.fitting.huge_means import HugeMeans
from xspde.inputs.inputs import Inputs
from xspde.inputs.targets.finding import Target
from xspde.results import ensembles, mixture
from xspde.results.areas.cells import CellSums, CoveredCells
from xspde.results.areas.remainder import correlation_factor
from xspde.results.mixture import Mixture

_COPIES = 4  # of an array of all the targets and slots
_MOSTLY = 0.5  # of a held-out variance
_HEAVY = 2.0  # squared errors over the model's; chance seldom gives more, and from 3 all counts


class Totals(NamedTuple):
    """The sums over the regions, with arrays (f, p, m)."""

    area: Array  # that has a prediction
    mean: Array
    variance: Array
    error: Array  # the standard error that the draws leave in the sd, relative to it
    land: Array  # (f,): the area beyond a coast


class Summing(NamedTuple):
    """What to sum, and under which parameters."""

    components: Mixture
    plausible: Callable[[], Mixture] | None  # gives those that the data allow, if estimated
    noise: bool | None  # as in `Fit.aggregate`


def totals(
    inputs: Inputs, summing: Summing, target: Target, areas: sparse.csr_array, sizes: Array
) -> Totals:
    """Sum over a target by `areas` (f, t). `sizes` (t, p, 1 or m) are exposures or trials."""
    posterior = mixture.at_estimate(summing.components)
    rows = np.unique(areas.indices)
    on_land = posterior.on_land(target.where.points[rows])
    land = areas[:, rows[on_land]].sum(axis=1)
    if on_land.all():
        raise SPDEValueError(
            "All the regions lie on land, beyond the boundary.", "Check their coordinates."
        )
    rows = rows[~on_land]
    numbers = _COPIES * len(rows) * len(inputs.names) * target.selection.count
    remedy = Phrase("Give a coarser grid", Code(" in at"), ", or fewer times or regions.")
    ensembles.check_memory(numbers, remedy)
    cells = CoveredCells(*target.read(inputs, posterior, rows), sizes[rows], areas[:, rows])
    predictor = mixture.main_predictor(inputs, posterior, cells.points, joint=True)
    estimated = CellSums(inputs, posterior, predictor, cells, summing.noise)
    means = estimated.split.expected / cells.sizes
    sds = np.sqrt(estimated.split.remainders) / cells.sizes
    for j in target.variables:
        HugeMeans.of(inputs, j).warn_of(means[:, j], sds[:, j])
    factor = correlation_factor(estimated)
    mean, variance = estimated.total, estimated.variance(factor.value)

    if len(summing.components) > 1:
        weights, moments = [summing.components[0][0]], [(mean, variance)]
        for weight, sums in _alternatives(estimated, summing.components):
            weights.append(weight)
            moments.append((sums.total, sums.variance(factor.value)))
        mean, variance = mixture.mixed_moments(weights, moments)
    if summing.noise is not False and summing.plausible is not None:
        variance = variance + _of_tails(estimated, target.variables)
        if len(summing.components) == 1:
            variance += _of_estimation(estimated, summing.plausible, target.variables)
    return Totals(estimated.area, mean, variance, factor.error, land)


def _alternatives(estimated: CellSums, components: Mixture) -> Iterator[tuple[float, CellSums]]:
    """The same sums under each of the other components, with its weight."""
    cells, (_, *others) = estimated.cells, mixture.with_weight(components)
    with progress.counting("summing", len(others)) as done:
        for weight, posterior in others:
            predictor = mixture.alternative_predictor(posterior, cells.points, joint=True)
            yield weight, CellSums(estimated.inputs, posterior, predictor, cells, estimated.noise)
            done(1)


def _of_estimation(
    estimated: CellSums, plausible: Callable[[], Mixture], variables: list[int]
) -> Array:
    """The mean square by which other plausible parameters move the sums under a transform.

    There the estimated sd, nugget and power enter the mean itself. With a log-variance of 1 that
    adds half as much again to a large region's variance, however many the sites are.
    """
    moved = {j: estimated.total_of(j) for j in _moved_by_noise(estimated, variables)}
    squares = np.zeros_like(estimated.total)
    if moved:
        for weight, sums in _alternatives(estimated, plausible()):
            for j, total in moved.items():
                squares[:, j] += weight * (sums.total_of(j) - total) ** 2
    return squares


def _of_tails(estimated: CellSums, variables: list[int]) -> Array:
    """What a tail that is heavier than the model's adds to the variance of the sums.

    The nugget's share rests on its Gaussian shape. If the held-out errors on the data's scale are
    far larger than that implies, the excess of their sum's variance is an error of the level too.
    """
    inputs, posterior = estimated.inputs, estimated.posterior
    moved, relative = _moved_by_noise(estimated, variables), np.zeros(len(inputs.names))
    if moved:
        mean, variance = posterior.tempered(*leave_one_out(posterior, by_site=False))
    for j in moved:
        # A value that is mostly its own known error says nothing of the nugget's tail.
        is_telling = posterior.data.known_error[:, j] < _MOSTLY * variance[:, j]
        index = np.nonzero(is_telling & ~np.isnan(mean[:, j]) & (inputs.side[:, j] >= 0))
        held_out = mean[:, j][index], variance[:, j][index]
        scored = inputs.scored(j, posterior.parameters, (index[0], index[1]), *held_out)
        predicted, implied = scored.moments[0], scored.moments[1].sum()
        found = np.sum((scored.values - predicted) ** 2)
        if found > _HEAVY * implied > 0:
            weight = min(found / implied - _HEAVY, 1)
            relative[j] = weight * (found - implied) / predicted.sum() ** 2
    return relative[:, None] * estimated.total**2


def _moved_by_noise(estimated: CellSums, variables: list[int]) -> list[int]:
    inputs, parameters = estimated.inputs, estimated.posterior.parameters
    return [j for j in variables if inputs.back_transform(j, parameters).noise_moves_mean]
