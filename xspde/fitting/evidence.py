"""The statistics by which a result is judged. `notes.py` says what they mean to the user."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import distinct, sample
from xspde.engines.data import Data
from xspde.engines.validation import leave_one_out
from xspde.estimation.estimate import Estimate
from xspde.fitting.outliers import Outliers, find_outliers
from xspde.inputs.distributions.scoring import Scored
from xspde.inputs.inputs import Inputs
from xspde.model import matern
from xspde.model.process import Process
from xspde.parameters.options import FitOptions

_NO_NOISE = 1e-3  # of the data's sd
_ALMOST_COINCIDE = 0.05  # of the sites' spacing
_ROUGH_RANGE = 2  # spacings
_CONFLICT = 5  # standard deviations of a difference
_MOST_SCORED = 5000  # values, each of which takes a quadrature
_LEAST_CHANCE = 1e-15


@dataclass(frozen=True, eq=False)
class Evidence:
    """A result, with what several checks need computed once. `j` numbers a variable."""

    inputs: Inputs
    options: FitOptions | None  # None for a model that was given
    estimate: Estimate
    weighed: frozenset[str] = frozenset()  # the keywords that `autofit` has tried already

    @property
    def data(self) -> Data:
        return self.inputs.data

    @property
    def process(self) -> Process:
        return self.estimate.posterior.process

    def spacing(self, j: int) -> float:
        return float(np.median(self.data.spacing[j].spacing))

    def place(self, row: int) -> str:
        """A site's coordinates, as the user gave them."""
        support = next(own for own in self.inputs.supports if row < own.rows.stop)
        position = support.where.raw[support.site_locations[row - support.rows.start]]
        pairs = zip(support.where.names, position, strict=True)
        return ", ".join(f"{axis} {value:.6g}" for axis, value in pairs)

    def noise(self, j: int) -> Array:
        """(n, R): the variance of the nugget and the known error."""
        posterior = self.estimate.posterior
        nugget, sd_factors = posterior.nugget[j, j], posterior.conditioned.sd_factors
        if sd_factors is not None:
            nugget = nugget * np.exp(2 * sd_factors.log_nugget[:, j])
        return np.broadcast_to(nugget + self.data.known_error[:, j], self.data.values[:, j].shape)

    @cached_property
    def held_out(self) -> tuple[Array, Array]:
        """The mean and variance (n, p, R) of each value, from the others.

        A site's variables leave together, because a map has none of them to go by. With shifts or
        repeated sites that would take a solve for each, so there the values leave one by one.
        """
        points = self.data.points
        several = self.data.size > 1 and self.process.symmetric
        by_site = several and len(distinct(points)[0]) == len(points)
        return leave_one_out(self.estimate.posterior, by_site=by_site)

    @cached_property
    def outliers(self) -> list[Outliers]:
        return find_outliers(self.inputs, self.estimate.posterior)

    @property
    def known_outliers(self) -> list[Outliers] | None:
        """The `outliers`, if some check has asked for them."""
        return vars(self).get("outliers")

    def surprises(self, j: int) -> Array:
        """(n, R): the size of each held-out error, in its own standard deviations."""
        mean, variance = self.held_out
        if j not in self._scored:
            return np.abs(self.data.values[:, j] - mean[:, j]) / np.sqrt(variance[:, j])
        index, scored = self._scored[j]
        surprises = np.full(mean[:, j].shape, np.nan)
        pit = scored.pit(np.random.default_rng(0))
        surprises[index] = np.abs(special.ndtri(np.clip(pit, _LEAST_CHANCE, 1 - _LEAST_CHANCE)))
        return surprises

    @cached_property
    def _scored(self) -> dict[int, tuple[tuple[Array, Array], Scored]]:
        """A sample of values and their predictions, for each variable that is not Gaussian."""
        scored = {}
        for j in np.flatnonzero(self.data.is_pseudo.any(axis=(0, 2))).tolist():
            mean, variance = (own[:, j] for own in self.held_out)
            rows, replicates = np.nonzero(~np.isnan(mean))
            some = sample(len(rows), _MOST_SCORED)
            index, parameters = (rows[some], replicates[some]), self.estimate.posterior.parameters
            scored[j] = (
                index,
                self.inputs.scored(j, parameters, index, mean[index], variance[index]),
            )
        return scored

    def held_out_map(self, j: int) -> Array:
        """(n, R): what a map from the other values would show at each, on the data's scale."""
        mean, variance = self.estimate.posterior.tempered(*self.held_out, noise=False)
        of_field = np.maximum(variance[:, j] - self.noise(j), 0)
        scale = self.inputs.back_transform(j, self.estimate.posterior.parameters)
        with np.errstate(over="ignore", invalid="ignore"):
            transform = scale.of_field(self.noise(j))
            return transform.moments(mean[:, j] + self.inputs.offset[:, j], of_field)[0]

    def spatial_gain(self, j: int) -> float:
        """N log(S₀ / S), for the held-out squared errors S₀ of the mean alone and S of the model.

        It is like a deviance: a few at most for pure noise, however many the N values are.
        """
        data = self.data
        if j in self._scored:
            return _gain_in_density(self._scored[j][1], int(data.observed[:, j].sum()))
        errors = data.values[:, j] - self.held_out[0][:, j]
        usable = ~np.isnan(errors)
        count = int(data.observed[:, j].sum())
        means = int(data.observed[:, j].any(axis=0).sum()) if data.separate else 1
        coefficients = means * data.fixed_counts[j]
        if not usable.any() or count <= coefficients:
            return 0.0
        # A held-out residual is the fitted one over 1 − leverage, here the average leverage.
        of_mean = data.residuals[:, j][usable] / (1 - coefficients / count)
        weights = 1 / (self.process.variance[j, j] + self.noise(j)[usable])
        return float(usable.sum() * np.log(weights @ of_mean**2 / (weights @ errors[usable] ** 2)))

    def seasonal_share(self, j: int) -> float:
        """Of the residuals' variance, what one annual wave would explain. The times are dates."""
        replicates, residuals = self.inputs.replicates, self.data.residuals[:, j]
        assert replicates.time is not None and replicates.time.clock.year is not None
        angle = 2 * np.pi * replicates.timeline().times / replicates.time.clock.year
        # Least squares on the sums of each time, which weigh as many values as they have.
        root = np.sqrt(np.maximum(self.data.observed[:, j].sum(axis=0), 1e-12))
        waves = root[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
        fitted = waves @ np.linalg.lstsq(waves, np.nansum(residuals, axis=0) / root)[0]
        return float(fitted @ fitted / max(np.nansum(residuals**2), 1e-300))

    def conflicting_rows(self, j: int) -> Array:
        """The rows that have no noise, yet differ from one at or almost at the same site.

        Such rows wreck a fit, so it is not asked how much they may differ. They may do so as much
        as in a field with the data's variance and a short range.
        """
        data = self.data
        residuals, noise = data.residuals[:, j], self.noise(j)
        if not data.observed[:, j].any():
            return np.empty(0, int)
        variance = np.nanvar(residuals)
        exact = data.observed[:, j] & ~data.is_pseudo[:, j] & (noise <= _NO_NOISE**2 * variance)
        if not exact.any():
            return np.empty(0, int)
        shortest = min(scale.ranges[j] for scale in self.process.scales)
        spacing = min(self.spacing(j), self.process.ranges[j] / _ALMOST_COINCIDE)
        rough = min(shortest, _ROUGH_RANGE * spacing)

        conflicting = np.zeros(len(residuals), bool)
        for group in data.groups:
            rows = np.flatnonzero(exact[:, group.replicates[0]])
            first, second, distance = _close_pairs(data.points[rows], _ALMOST_COINCIDE * spacing)
            one, other = (np.ix_(rows[side], group.replicates) for side in (first, second))
            correlation = matern.correlation_at(distance, rough, self.process.smoothness[j])
            allowed = 2 * variance * (1 - correlation[:, None] + _NO_NOISE**2)
            differ = (residuals[one] - residuals[other]) ** 2 > _CONFLICT**2 * allowed
            conflicting[rows[first]] |= differ.any(axis=1)
        return np.flatnonzero(conflicting)


def _gain_in_density(scored: Scored, count: int) -> float:
    """The deviance that so many values gain over one Gaussian that is the same for them all."""
    if not len(scored.mean):
        return 0.0
    mean, variance = scored.mean.mean(), scored.mean.var() + scored.variance.mean()
    ones = np.ones(len(scored.mean))
    flat = replace(scored, mean=mean * ones, variance=variance * ones)
    return float(2 * count * np.mean(scored.log_density() - flat.log_density()))


def _close_pairs(points: Array, limit: float) -> tuple[Array, Array, Array]:
    """The points whose nearest neighbour lies within `limit`, those neighbours, and how near."""
    distance, nearest = KDTree(points).query(points, 2, distance_upper_bound=limit)
    first = np.flatnonzero(np.isfinite(distance[:, 1]))
    # Among points that coincide, a point need not come first in its own list.
    second = np.where(nearest[first, 1] == first, nearest[first, 0], nearest[first, 1])
    return first, second, distance[first, 1]
