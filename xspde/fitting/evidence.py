"""The statistics by which a result is judged. `notes.py` says what they mean to the user."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.common.messages import Note, Part
from xspde.engines.validation import leave_one_out
from xspde.estimation.estimate import Estimate
from xspde.fitting.outliers import Outliers, find_outliers, normal_scores
from xspde.inputs.distributions.scoring import Scored
from xspde.inputs.inputs import Inputs
from xspde.model import matern
from xspde.parameters.options import FitOptions

_NO_NOISE = 1e-3  # of the data's sd
_ALMOST_COINCIDE = 0.05  # of the sites' spacing
_ROUGH_RANGE = 2  # spacings
_CONFLICT = 5  # standard deviations of a difference
MOST_SCORED = 5000  # values, each of which takes a quadrature


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit, with the expensive statistics that several checks share."""

    inputs: Inputs
    options: FitOptions | None  # None for a model that was given
    estimate: Estimate
    weighed: frozenset[str] = frozenset()  # the keywords that `autofit` has tried already

    def place(self, row: int) -> str:
        """A site's coordinates, as the user gave them."""
        support = next(support for support in self.inputs.supports if row < support.rows.stop)
        position = support.where.raw[support.site_locations[row - support.rows.start]]
        pairs = zip(support.where.names, position, strict=True)
        return ", ".join(f"{axis} {value:.6g}" for axis, value in pairs)

    @cached_property
    def held_out(self) -> tuple[Array, Array]:
        """The mean and variance (n, p, R) of each value, from the others.

        A site's variables leave together, because a map has none of them to go by. With shifts or
        repeated sites that would take a solve for each, so there the values leave one by one.
        """
        data, posterior = self.inputs.data, self.estimate.posterior
        several = data.size > 1 and posterior.process.symmetric
        return leave_one_out(posterior, by_site=several and len(data.places[0]) == len(data.points))

    @cached_property
    def outliers(self) -> list[Outliers]:
        return find_outliers(self.inputs, self.estimate.posterior)

    @property
    def known_outliers(self) -> list[Outliers] | None:
        """The `outliers`, if some check has asked for them."""
        return vars(self).get("outliers")


class VariableEvidence:
    """The evidence on the variable numbered `j`. Its arrays are (n, R)."""

    def __init__(self, fit: Evidence, j: int) -> None:
        self.fit, self.j = fit, j
        self.inputs, self.data = fit.inputs, fit.inputs.data
        self.posterior = fit.estimate.posterior
        self.name, self.field = fit.inputs.names[j], int(self.posterior.parameters.field_of[j])
        self.family = fit.inputs.options.family_of(self.name)
        self.back_transform = fit.inputs.back_transform(j, self.posterior.parameters)
        self.observed = self.data.observed[:, j]
        self.count = int(self.observed.sum())
        self.is_estimated = fit.estimate.count > 0

    def note(self, cause: Part, *remedies: Part, alarm: bool = False) -> Note:
        return Note(cause, *remedies, names=[self.name], alarm=alarm)

    @property
    def range(self) -> float:
        return self.posterior.process.ranges[self.field]

    @property
    def spacing(self) -> float:
        """The median distance between neighbouring sites."""
        return float(np.median(self.data.spacing[self.j].spacing))

    @property
    def noise(self) -> Array:
        """The variance of the nugget and the known error."""
        return self.posterior.site_nugget[:, self.j] + self.data.known_error[:, self.j]

    def held_out(self, *, as_mapped: bool = False) -> tuple[Array, Array]:
        """Each value's mean and variance from the others. `as_mapped` adds any tempering."""
        mean, variance = self.fit.held_out
        if as_mapped:
            mean, variance = self.posterior.tempered(mean, variance, noise=False)
        return mean[:, self.j], variance[:, self.j]

    def scored_sample(self, *, as_mapped: bool = False) -> tuple[tuple[Array, Array], Scored]:
        """The index of a sample of the values, and those values beside their predictions."""
        mean, variance = self.held_out(as_mapped=as_mapped)
        rows, replicates = np.nonzero(~np.isnan(mean + variance))
        some = sample(len(rows), MOST_SCORED)
        index, parameters = (rows[some], replicates[some]), self.posterior.parameters
        return index, self.inputs.scored(self.j, parameters, index, mean[index], variance[index])

    @cached_property
    def surprises(self) -> Array:
        """The size of each held-out error in its sds. Unless Gaussian, only a sample has one."""
        if not self.data.is_pseudo[:, self.j].any():
            mean, variance = self.held_out()
            return np.abs(self.data.values[:, self.j] - mean) / np.sqrt(variance)
        index, scored = self.scored_sample()
        surprises = np.full(self.observed.shape, np.nan)
        surprises[index] = np.abs(normal_scores(scored))
        return surprises

    def held_out_map(self) -> Array:
        """What a map from the other values would show at each value, on the data's scale."""
        (mean, variance), noise = self.held_out(as_mapped=True), self.noise
        of_field = np.maximum(variance - noise, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            transform = self.back_transform.of_field(noise)
            return transform.moments(mean + self.inputs.offset[:, self.j], of_field)[0]

    def spatial_gain(self) -> float:
        """N log(S₀ / S), for the held-out squared errors S₀ of the mean alone and S of the model.

        It is like a deviance: a few at most for pure noise, however many the N values are.
        """
        data, j = self.data, self.j
        if data.is_pseudo[:, j].any():
            return _gain_in_density(self.scored_sample()[1], self.count)
        errors = data.values[:, j] - self.held_out()[0]
        usable = ~np.isnan(errors)
        means = int(self.observed.any(axis=0).sum()) if data.separate else 1
        coefficients = means * data.fixed_counts[j]
        if not usable.any() or self.count <= coefficients:
            return 0.0
        # A held-out residual is the fitted one over 1 − leverage, here the average leverage.
        of_mean = data.residuals[:, j][usable] / (1 - coefficients / self.count)
        weights = 1 / (self.posterior.process.variance[self.field, self.field] + self.noise[usable])
        return float(usable.sum() * np.log(weights @ of_mean**2 / (weights @ errors[usable] ** 2)))

    def seasonal_share(self) -> float:
        """The share of the residuals' variance that one annual wave explains. Times are dates."""
        replicates, residuals = self.inputs.replicates, self.data.residuals[:, self.j]
        assert replicates.time is not None and replicates.time.clock.year is not None
        angle = 2 * np.pi * replicates.timeline().times / replicates.time.clock.year
        # Least squares on the sums of each time, which weigh as many values as they have.
        root = np.sqrt(np.maximum(self.observed.sum(axis=0), 1e-12))
        waves = root[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
        fitted = waves @ np.linalg.lstsq(waves, np.nansum(residuals, axis=0) / root)[0]
        return float(fitted @ fitted / max(np.nansum(residuals**2), 1e-300))

    def conflicting_rows(self) -> Array:
        """The rows that have no noise, yet differ from one at or almost at the same site.

        Such rows wreck a fit, so it is not asked how much they may differ. They may do so as much
        as in a field with the data's variance and a short range.
        """
        if not self.count:
            return np.empty(0, int)
        data, process, j, field = self.data, self.posterior.process, self.j, self.field
        residuals = data.residuals[:, j]
        variance = np.nanvar(residuals)
        exact = self.observed & ~data.is_pseudo[:, j] & (self.noise <= _NO_NOISE**2 * variance)
        if not exact.any():
            return np.empty(0, int)
        shortest = min(scale.ranges[field] for scale in process.scales)
        spacing = min(self.spacing, self.range / _ALMOST_COINCIDE)
        rough = min(shortest, _ROUGH_RANGE * spacing)

        conflicting, positions = np.zeros(len(residuals), bool), self.inputs.positions
        for group in data.groups:
            rows = np.flatnonzero(exact[:, group.replicates[0]])
            first, second, distance = _close_pairs(positions[rows], _ALMOST_COINCIDE * spacing)
            one, other = (np.ix_(rows[side], group.replicates) for side in (first, second))
            correlation = matern.correlation_at(distance, rough, process.smoothness[field])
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
