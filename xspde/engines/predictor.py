"""Universal kriging and conditional draws at t targets, from data that are already factored.

Write K B for the simple kriging of columns B from the sites to a target, and x for the target's
design. With the estimated coefficients β, and the slope s = x − K X in them,

    mean = K y + s β,    covariance = that of simple kriging + s Cov(β) sᵀ.

Each target has m slots, whose `replicates` are as in `slots.py`. Designs are (t, k, 1 or m), and
means and variances are (t, p, m). Where parameters vary, the work is done in the scaled values of
`local/scaler.py`, and the targets have `drivers` (t, c, 1 or m).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from xspde.common import Array, progress
from xspde.common.threads import query_workers
from xspde.engines import sums
from xspde.engines.data import Data, distinct
from xspde.engines.derivatives import ConditionedGroup
from xspde.engines.engine import Solver, State, both_observed
from xspde.engines.likelihood import Conditioned
from xspde.engines.local.scaler import Scaler, needs_scaling
from xspde.engines.resolution import Meshing
from xspde.engines.slots import SlotGroup, slot_groups
from xspde.engines.sums import Sums
from xspde.engines.tempering import Correction, Tempering, trend
from xspde.gmrf import draws
from xspde.model.parameters import Parameters
from xspde.model.variation import Probe, Scaling

_UNDETERMINED = 1e-5  # a design's component in a blind spot that is more than rounding error


class Route(IntEnum):
    """How a target is served. The first two are places in `Predictor.conditioned`."""

    FITTED_MESH = 0  # or the dense engine
    WIDER_MESH = 1
    FAR_FROM_DATA = 2  # only the mean is known there, and the field has all its variance
    ON_LAND = 3  # outside a closed mesh, where results are NaN


class DataAndParameters(Protocol):
    """What a predictor needs of the `Posterior` that made it."""

    @property
    def data(self) -> Data: ...

    @property
    def parameters(self) -> Parameters: ...

    @property
    def meshing(self) -> Meshing | None: ...

    @property
    def tempering(self) -> Tempering | None: ...


@dataclass(frozen=True, eq=False)
class Predictor:
    """Factors ready for some points. `route` holds the `Route` of each point."""

    posterior: DataAndParameters
    conditioned: list[Conditioned]  # on the fitted mesh, and then on the `wider` one if any
    route: Array
    wider: Meshing | None

    @property
    def left_mesh(self) -> int:
        """How many points the fitted mesh does not serve."""
        return int(np.isin(self.route, (Route.WIDER_MESH, Route.FAR_FROM_DATA)).sum())

    @property
    def on_wider(self) -> Array:
        """Which points the wider mesh serves."""
        return self.route == Route.WIDER_MESH

    def predict(
        self,
        points: Array,
        design: Array,
        drivers: Array,
        replicates: Array,
        *,
        noise: bool = False,
        scale: int | None = None,
        rows: Array | slice = slice(None),
    ) -> tuple[Array, Array]:
        """The mean and variance at `points`, which are the `rows` of the prepared ones.

        With `noise`, they are of a new measurement. With `scale`, they are of that scale's term of
        the field alone.
        """
        mean, variance = self._uncorrected(points, design, drivers, replicates, noise, scale, rows)
        if scale is not None or self.posterior.tempering is None:
            return mean, variance
        nugget = self.nugget_variance(points, drivers, rows) if noise else None
        shift, spread = self._correction(design, replicates, mean, variance, nugget)
        return mean + shift, variance + spread**2

    @property
    def noise_level(self) -> Array:
        """(p, 1): what the tempering takes off a measurement, besides what the field loses."""
        if self.posterior.tempering is None:
            return np.zeros((self.posterior.data.size, 1))
        return self.posterior.tempering.noise_level[:, None]

    def _correction(
        self, design: Array, replicates: Array, mean: Array, variance: Array, nugget: Array | None
    ) -> Correction:
        """For uncorrected Gaussians, which are of measurements if they include a `nugget`."""
        assert self.posterior.tempering is not None
        departure = mean - trend(self.conditioned[0], design, replicates)
        of_field = variance if nugget is None else np.maximum(variance - nugget, 0)
        return self.posterior.tempering.correction(departure, of_field, noise=nugget is not None)

    def _correction_at(
        self, points: Array, design: Array, drivers: Array, replicates: Array, noise: bool
    ) -> Correction:
        """For all the prepared points. It takes a map, so each batch of draws shares the last."""
        terms, last = (points, design, drivers, replicates), self._last_correction.get(noise)
        if last is None or any(new is not old for new, old in zip(terms, last[0], strict=True)):
            moments = self._uncorrected(*terms, noise, None, slice(None))
            nugget = self.nugget_variance(points, drivers) if noise else None
            last = terms, self._correction(design, replicates, *moments, nugget)
            self._last_correction[noise] = last
        return last[1]

    @cached_property
    def _last_correction(self) -> dict[bool, tuple[tuple[Array, ...], Correction]]:
        return {}

    def _uncorrected(
        self,
        points: Array,
        design: Array,
        drivers: Array,
        replicates: Array,
        noise: bool,
        scale: int | None,
        rows: Array | slice,
    ) -> tuple[Array, Array]:
        if scale is not None:
            design = 0 * design  # a scale has no mean, but a missing covariate still gives NaN
        route = self.route[rows]
        local = self._scaling(points, drivers, route)
        sd = local.sd
        factor = local.nugget_factor if noise else np.zeros((*sd.shape[:2], 1))
        scaled_design = design / sd[:, self.posterior.data.owner]
        mean, variance = self._moments(points, scaled_design, replicates, route, factor, scale)
        mean *= sd
        variance *= sd**2
        unknown = self._undetermined(design, replicates)
        return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, np.maximum(variance, 0))

    def nugget_variance(
        self, points: Array, drivers: Array, rows: Array | slice = slice(None)
    ) -> Array:
        """(t, p, 1 or m), for arguments as in `predict`."""
        logs = self._scaling(points, drivers, self.route[rows]).log_nugget
        return self.posterior.parameters.nugget.diagonal()[:, None] * np.exp(2 * logs)

    def _scaling(self, points: Array, drivers: Array, route: Array) -> Scaling:
        """At some targets, each by the mesh that serves it."""
        posterior, size = self.posterior, self.posterior.data.size
        log_sd, log_nugget = np.zeros((2, len(points), size, drivers.shape[2]))
        if needs_scaling(posterior.parameters, posterior.meshing):
            ways = Route.FITTED_MESH, Route.WIDER_MESH, Route.FAR_FROM_DATA
            for way, meshing in zip(ways, (posterior.meshing, self.wider, None), strict=True):
                rows = np.flatnonzero(route == way)
                if len(rows) > 0:
                    probe = Probe(points[rows], size)
                    scaler = Scaler(probe, drivers[rows], meshing, posterior.parameters)
                    own = scaler.at(posterior.parameters)
                    log_sd[rows], log_nugget[rows] = own.log_sd, own.log_nugget
        return Scaling(log_sd, log_nugget)

    def _moments(
        self,
        points: Array,
        design: Array,
        replicates: Array,
        route: Array,
        nugget_factor: Array,
        scale: int | None,
    ) -> tuple[Array, Array]:
        """`nugget_factor` (t, p, 1 or m) is zero for the field itself."""
        if nugget_factor.shape[2] > 1:
            by_slot = [
                self._moments(
                    points,
                    design[..., [slot % design.shape[2]]],
                    replicates[:, [slot]],
                    route,
                    nugget_factor[..., [slot]],
                    scale,
                )
                for slot in range(replicates.shape[1])
            ]
            return tuple(np.concatenate(by_slot, axis=3))
        size = self.posterior.data.size
        mean, variance = np.full((2, len(points), size, replicates.shape[1]), np.nan)
        for way in (Route.FITTED_MESH, Route.WIDER_MESH, Route.FAR_FROM_DATA):
            for wanted in slot_groups(replicates, np.flatnonzero(route == way)):
                factor = nugget_factor[wanted.rows]
                nugget = self.posterior.parameters.nugget * factor * factor.mT
                if way == Route.FAR_FROM_DATA:
                    moments = self._far_moments(wanted, design, nugget, scale)
                else:
                    conditioned = self.conditioned[way]
                    targets = _Targets(
                        self.posterior, conditioned, points[wanted.rows], nugget, scale
                    )
                    moments = _kriged_moments(targets, wanted, design)
                for r, replicate_mean, replicate_variance in moments:
                    mean[wanted.rows, :, wanted.slots[r]] = replicate_mean
                    variance[wanted.rows, :, wanted.slots[r]] = replicate_variance
        return mean, variance

    def _far_moments(
        self, wanted: SlotGroup, design: Array, nugget: Array, scale: int | None
    ) -> Iterator[tuple[int, Array, Array]]:
        """For each replicate: its number, and the mean and variance (t, p) where K is zero."""
        data, parameters = self.posterior.data, self.posterior.parameters
        process = parameters.process
        if scale is not None:
            process = process.scales[scale]
        variance = process.sd**2 + nugget.diagonal(axis1=1, axis2=2)
        for estimate in self.conditioned[Route.FITTED_MESH].means():
            for r, beta in zip(estimate.replicates.tolist(), estimate.coefficients.T, strict=True):
                if r in wanted.slots:
                    x = data.design_by_variable(wanted.design(design, r))
                    yield r, x @ beta, variance + ((x @ estimate.covariance) * x).sum(axis=2)

    def draw(
        self,
        points: Array,
        design: Array,
        drivers: Array,
        replicates: Array,
        generators: draws.Streams,
        *,
        noise: bool = False,
    ) -> Array:
        """Joint draws (t, p, m, draws), which with `noise` include the nugget.

        The predictor must have been prepared as `joint`.
        """
        data, local = self.posterior.data, self._scaling(points, drivers, self.route)
        sd = local.sd
        factor = local.nugget_factor if noise else np.zeros((*sd.shape[:2], 1))
        values = self._draw(points, design / sd[:, data.owner], replicates, factor, generators)
        values *= sd[..., None]
        if self.posterior.tempering is not None:
            shift, spread = self._correction_at(points, design, drivers, replicates, noise)
            values += shift[..., None] + spread[..., None] * draws.white(generators, data.size, 1)
        values[self._undetermined(design, replicates)] = np.nan
        return values

    def _draw(
        self,
        points: Array,
        design: Array,
        replicates: Array,
        nugget_factor: Array,
        generators: draws.Streams,
    ) -> Array:
        data = self.posterior.data
        values = np.full((len(points), data.size, replicates.shape[1], len(generators)), np.nan)
        conditioned = self.conditioned[-1]  # the widest mesh serves all the points
        beta_white = draws.white(generators, len(data.owner))
        groups = slot_groups(replicates, np.flatnonzero(self.route != Route.ON_LAND))
        if nugget_factor.shape[2] > 1:
            groups = (SlotGroup(own.rows, {r: own.slots[r]}) for own in groups for r in own.slots)
        for wanted in groups:
            served = points[wanted.rows]
            factor = wanted.design(nugget_factor, next(iter(wanted.slots)))[..., None]
            nugget = self.posterior.parameters.nugget * factor * factor.mT
            targets = _Targets(self.posterior, conditioned, served, nugget, scale=None)
            # Targets that coincide share their sub-mesh term.
            locations, location = distinct(served)
            for group in conditioned.parts(wanted.slots):
                kriged = _Kriged(targets, group)
                beta_root = draws.square_root(group.mean.covariance)
                local_root = draws.square_root(kriged.local_covariance)
                nugget_root = draws.square_root(kriged.new_nugget) if nugget.any() else None
                for r, mean, slope in kriged.means(wanted, design):
                    if data.separate:
                        beta_white = draws.white(generators, len(data.owner))
                    error = kriged.error_factor @ kriged.solver.errors(
                        targets.for_solver, generators
                    )
                    error += (
                        local_root @ draws.white(generators, len(locations), data.size)[location]
                    )
                    if nugget_root is not None:
                        error += nugget_root @ draws.white(generators, len(served), data.size)
                    drawn = mean[..., None] + error + slope @ (beta_root @ beta_white)
                    values[wanted.rows, :, wanted.slots[r]] = drawn
        return values

    def sum_variances(
        self,
        points: Array,
        design: Array,
        drivers: Array,
        replicates: Array,
        areas: sparse.csr_array,
        slopes: Array,
    ) -> Array:
        """(f, p, m): those of the sums of `sums.py`.

        The predictor must have been prepared as `joint`, for points that are not on land and that
        all have the same slots.
        """
        data, sd = self.posterior.data, self._scaling(points, drivers, self.route).sd
        variances = np.zeros((areas.shape[0], data.size, replicates.shape[1]))
        slots = np.flatnonzero(replicates[0] >= 0)
        in_pairs = self.posterior.meshing is None
        sloped = design * slopes[:, data.owner]
        with progress.counting("summing", areas.shape[0]) as count:
            for own in sums.batches(points, areas, slopes * sd, sloped, in_pairs=in_pairs):
                if len(slots):
                    found = self._sum_variances(own, slots, replicates[0, slots])
                    variances[own.regions[:, None], :, slots] = found.transpose(1, 2, 0)
                count(len(own.regions))
        if self.posterior.tempering is not None:
            spread = self._correction_at(points, design, drivers, replicates, noise=False).spread
            loads = np.nan_to_num(slopes * spread).reshape(len(points), -1)
            variances += (areas @ loads).reshape(variances.shape) ** 2
        return variances

    def _sum_variances(self, own: Sums, slots: Array, replicates: Array) -> Array:
        """(p, f, slots), for slots that have these replicates."""
        data, conditioned = self.posterior.data, self.conditioned[-1]
        state, no_nugget = conditioned.state, np.zeros((len(own.points), data.size, data.size))
        assert isinstance(state, State)
        targets = _Targets(self.posterior, conditioned, own.points, no_nugget, scale=None)
        variances = np.zeros((data.size, len(own.regions), len(slots)))
        variances += own.variances(partial(state.sum_variances, targets.for_solver), slots)
        for group in conditioned.parts(set(replicates.tolist())):
            kriged, places = _Kriged(targets, group), np.isin(replicates, group.mean.replicates)
            variances[..., places] += own.variances(kriged.sum_variances, slots[places])
            kriged_design = kriged.columns[..., len(group.mean.replicates) :]
            for place in np.flatnonzero(places):
                slope = data.design_by_variable(own.design_in(slots[place]))
                slope -= np.einsum("tjf,tjk->fjk", own.loads_in(slots[place]), kriged_design)
                variances[..., place] += np.sum((slope @ group.mean.covariance) * slope, axis=2).T
        return variances

    def _undetermined(self, design: Array, replicates: Array) -> Array:
        """(t, p, m): where the mean needs a coefficient that no observation bears on."""
        data = self.posterior.data
        unknown = np.zeros((len(design), data.size, replicates.shape[1]), bool)
        directions = {r: spot.directions for spot in data.blind_spots for r in spot.replicates}
        for wanted in slot_groups(replicates, np.arange(len(design))):
            for r in wanted.slots.keys() & directions.keys():
                x = data.design_by_variable(wanted.design(design, r))
                blind = np.abs(x @ directions[r]).max(axis=2) > _UNDETERMINED
                unknown[wanted.rows, :, wanted.slots[r]] = blind
        return unknown


class _Targets:
    """What all the groups share about some targets."""

    def __init__(
        self,
        posterior: DataAndParameters,
        conditioned: Conditioned,
        points: Array,
        nugget: Array,
        scale: int | None,
    ) -> None:
        parameters = posterior.parameters
        self.data = posterior.data
        self.conditioned = conditioned
        assert isinstance(conditioned.state, State)
        self.for_solver, self.submesh_covariance = conditioned.state.targets(points, scale)
        self.nugget = nugget  # (t, p, p)
        self.whole_field = scale is None or len(parameters.process.scales) == 1
        # Each one's distance from the nearest site.
        self.to_site = self.data.tree.query(points, workers=query_workers(len(points)))[0]
        self.on_site, self.sites = _coinciding(self.data, points, self.to_site)


def _coinciding(data: Data, points: Array, to_site: Array) -> tuple[Array, Array]:
    """The points that lie on exactly one row of the data, and those rows.

    At a site with repeated measurements the smooth field already averages them.
    """
    near = np.flatnonzero(to_site <= data.tolerance)
    distance, nearest = data.tree.query(
        points[near], 2, distance_upper_bound=data.tolerance, workers=query_workers(len(near))
    )
    is_on_one = np.isfinite(distance[:, 0]) & np.isinf(distance[:, 1])
    return near[is_on_one], nearest[is_on_one, 0]


class _Kriged:
    """One group's columns kriged to the targets.

    The error is `error_factor` times that of the smooth field, plus an independent local term, and
    the `new_nugget` if one is asked for. The local term is the sub-mesh term. A target on a site
    shares that site's, and so is pulled towards its measurement: without a nugget, the map passes
    through the data.
    """

    def __init__(self, targets: _Targets, conditioned: ConditionedGroup) -> None:
        self._data = targets.data
        self._conditioned = conditioned
        self._for_solver = targets.for_solver
        group, solver, solution = conditioned.group, conditioned.solver, conditioned.solution
        assert isinstance(solver, Solver)
        self.solver = solver
        self.columns, covariance = solver.moments(solution, targets.for_solver)
        self.local_covariance = targets.submesh_covariance.copy()  # (t, p, p)
        self.new_nugget = targets.nugget.copy()
        self.error_factor = np.tile(np.eye(self._data.size), (len(covariance), 1, 1))

        in_group = np.isin(targets.sites, group.rows)
        on_site = targets.on_site[in_group]
        rows = np.searchsorted(group.rows, targets.sites[in_group])
        # The covariance of a target's local term with its site's noise. A missing value belongs
        # to the same measurement as those beside it, and shares its nugget.
        observed = group.observed[rows]
        shared_nugget = np.where(observed[..., None], 0, targets.nugget[on_site])
        self.local_covariance[on_site] += shared_nugget * ~observed[:, None]
        self.new_nugget[on_site] *= both_observed(observed)
        with_site = targets.submesh_covariance[on_site] + shared_nugget
        self.columns[on_site] += with_site @ solution.weights[rows]
        if targets.whole_field:
            gain = with_site @ solver.noise_precision[rows]
            self.local_covariance[on_site] -= gain @ with_site.mT
            self.error_factor[on_site] -= gain
            factor = self.error_factor[on_site]
            covariance[on_site] = factor @ covariance[on_site] @ factor.mT
        covariance = covariance + self.local_covariance + self.new_nugget
        self.variance = covariance.diagonal(axis1=1, axis2=2)

    def sum_variances(self, columns: Array) -> Array:
        """As `Solver.sum_variances`, with the local term."""
        smooth = self.solver.sum_variances(self._for_solver, self.error_factor.mT @ columns)
        return smooth + np.sum(columns * (self.local_covariance @ columns), axis=(0, 1))

    def means(self, wanted: SlotGroup, design: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each replicate: its number, the mean (t, p), and its slope (t, p, k) in β."""
        estimate = self._conditioned.mean
        kriged_design = self.columns[..., len(estimate.replicates) :]
        design_varies = design.shape[2] > 1
        slope = None
        for column, r in enumerate(estimate.replicates.tolist()):
            if r not in wanted.slots:
                continue
            if slope is None or design_varies:
                slope = self._data.design_by_variable(wanted.design(design, r)) - kriged_design
            yield r, self.columns[..., column] + slope @ estimate.coefficients[:, column], slope


def _kriged_moments(
    targets: _Targets, wanted: SlotGroup, design: Array
) -> Iterator[tuple[int, Array, Array]]:
    """For each replicate: its number, and the mean and variance (t, p)."""
    for group in targets.conditioned.parts(wanted.slots):
        kriged = _Kriged(targets, group)
        of_field = kriged.variance - targets.nugget.diagonal(axis1=1, axis2=2)
        evening = kriged.solver.evening(targets.for_solver, of_field, targets.to_site)
        for r, mean, slope in kriged.means(wanted, design):
            of_beta = np.einsum(
                "tik,kl,til->ti", slope, group.mean.covariance, slope, optimize=True
            )
            yield r, mean, kriged.variance + evening + of_beta
