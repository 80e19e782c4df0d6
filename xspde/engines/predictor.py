"""Universal kriging and conditional draws of a `Functional`, for every engine.

An engine gives the simple kriging K B of columns B, from the sites to a row. With the row's design
x, the estimated coefficients β, and the slope s = x − K X in them,

    mean = K y + s β,    covariance = that of simple kriging + s Cov(β) sᵀ.

Means and variances are (rows, p, m). Where the sd varies, the engines work on the scaled values of
`local/factors.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

import numpy as np
from scipy import sparse

from xspde.common import Array, progress
from xspde.engines.data import Data
from xspde.engines.engine import Kriged, Query, ReceiveMoments
from xspde.engines.functional import Functional, in_slots
from xspde.engines.likelihood import Conditioned
from xspde.engines.local.factors import SdFactorReader, needs_sd_factors
from xspde.engines.mean import MeanEstimate
from xspde.engines.resolution import Meshing
from xspde.engines.tempering import Correction, Tempering, trend
from xspde.gmrf import draws
from xspde.model.parameters import Parameters
from xspde.model.variation import SdFactors, SurfaceReader

MOST_PAIRED = 10_000  # points of a region without a mesh, where the work grows as their square
_UNDETERMINED = 1e-5  # a design's component in a blind spot that is more than rounding error


class Route(IntEnum):
    """How a target is served. The first two are places in `Predictor.conditioned`."""

    FITTED_MESH = 0  # or an engine without a mesh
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
    def sums_by_pairs(self) -> bool: ...

    @property
    def tempering(self) -> Tempering | None: ...


@dataclass(frozen=True, eq=False)
class Predictor:
    """Factors that are ready for some points. `route` holds the `Route` of each point."""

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

    @property
    def noise_level(self) -> Array:
        """(p, 1): what the tempering takes off a measurement, besides what the field loses."""
        if self.posterior.tempering is None:
            return np.zeros((self.posterior.data.size, 1))
        return self.posterior.tempering.noise_level[:, None]

    def of_points(self, rows: Array) -> "Predictor":
        """The predictor for some of the points that this one is ready for."""
        return replace(self, route=self.route[rows])

    def predict(
        self, targets: Functional, *, noise: bool = False, scale: int | None = None
    ) -> tuple[Array, Array]:
        """The mean and variance of the field, or with `noise` of a new measurement.

        With `scale`, they are of that scale's term of the field alone.
        """
        mean, variance = self._untempered(targets, noise, scale)
        if scale is not None or self.posterior.tempering is None:
            return mean, variance
        shift, spread = self._tempering(self.posterior.tempering, targets, mean, variance, noise)
        return mean + shift, variance + spread**2

    def nugget_variance(self, targets: Functional) -> Array:
        """The variance of the nugget at the targets: (t, p, 1 or m)."""
        logs = self._sd_factors(targets).log_nugget
        return self.posterior.parameters.nugget.diagonal()[:, None] * np.exp(2 * logs)

    def sampler(self, targets: Functional, *, noise: bool = False) -> "Sampler":
        """What draws the field, or with `noise` measurements. The predictor must be `joint`."""
        sd_factors, served = self._sd_factors(targets), np.flatnonzero(self.route != Route.ON_LAND)
        query = self._query(targets, sd_factors, noise).of_rows(served)
        correction = self._correction(targets, noise)
        unknown = _undetermined(self.posterior.data, targets)
        return Sampler(self.conditioned[-1], query, served, sd_factors.sd, correction, unknown)

    def sum_variances(self, cells: Functional, areas: sparse.csr_array, slopes: Array) -> Array:
        """(regions, p, m): the variance of Σ area · slope · η, for `slopes` (t, p, 1 or m).

        The predictor must be `joint`, for cells that are not on land and all have the same slots.
        """
        data, conditioned = self.posterior.data, self.conditioned[-1]
        variances = np.zeros((areas.shape[0], data.size, cells.slot_count))
        sloped = replace(cells, design=cells.design * slopes[:, data.owner])
        most_points = MOST_PAIRED if self.posterior.sums_by_pairs else np.inf
        with progress.counting("summing", areas.shape[0]) as count:
            for regions, sums in sloped.sums(
                areas, slopes * self._sd_factors(cells).sd, most_points
            ):
                query = Query(sums, np.zeros((len(sums), data.size, 1)))
                kriging = conditioned.state.kriging(conditioned, query)
                variances[regions] = np.nan_to_num(_moments(conditioned, sums, kriging.moments)[1])
                count(len(regions))

        correction = self._correction(cells, noise=False)
        if correction is not None:
            loads = np.nan_to_num(slopes * correction.spread).reshape(len(cells), -1)
            variances += (areas @ loads).reshape(variances.shape) ** 2
        return variances

    def _untempered(
        self, targets: Functional, noise: bool, scale: int | None
    ) -> tuple[Array, Array]:
        if scale is not None:  # a scale has no mean
            targets = replace(targets, design=np.zeros_like(targets.design))
        data, sd_factors = self.posterior.data, self._sd_factors(targets)
        whole = self._query(targets, sd_factors, noise)._replace(scale=scale)
        mean, variance = np.full((2, len(targets), data.size, targets.slot_count), np.nan)
        for route, rows in self._by_route():
            query = whole.of_rows(rows)
            if route == Route.FAR_FROM_DATA:
                conditioned = self.conditioned[Route.FITTED_MESH]
                krige = _far_from_data(conditioned, query)
            else:
                conditioned = self.conditioned[route]
                krige = conditioned.state.kriging(conditioned, query).moments
            mean[rows], variance[rows] = _moments(conditioned, query.functional, krige)
        mean *= sd_factors.sd
        variance = np.maximum(variance * sd_factors.sd**2, 0)
        unknown = _undetermined(data, targets)
        mean[unknown] = variance[unknown] = np.nan
        return mean, variance

    def _query(self, targets: Functional, sd_factors: SdFactors, noise: bool) -> Query:
        """The targets on the engines' scale."""
        design = targets.design / sd_factors.sd[:, self.posterior.data.owner]
        factor = sd_factors.nugget_factor if noise else np.zeros((*sd_factors.sd.shape[:2], 1))
        return Query(replace(targets, design=design), factor)

    def _by_route(self) -> Iterator[tuple[Route, Array]]:
        """The rows of each route that serves any."""
        for route in (Route.FITTED_MESH, Route.WIDER_MESH, Route.FAR_FROM_DATA):
            rows = np.flatnonzero(self.route == route)
            if len(rows) > 0:
                yield route, rows

    def _sd_factors(self, targets: Functional) -> SdFactors:
        """The factors on the sd and the nugget, each by the mesh that serves its point."""
        posterior, size = self.posterior, self.posterior.data.size
        log_sd, log_nugget = np.zeros((2, len(targets), size, targets.drivers.shape[2]))
        if needs_sd_factors(posterior.parameters, posterior.meshing):
            for route, rows in self._by_route():
                reader = SurfaceReader(targets.points[rows], size)
                meshing = (posterior.meshing, self.wider, None)[route]
                factor_reader = SdFactorReader(
                    reader, targets.drivers[rows], meshing, posterior.parameters
                )
                found = factor_reader.at(posterior.parameters)
                log_sd[rows], log_nugget[rows] = found.log_sd, found.log_nugget
        if targets.extents is not None:
            log_nugget += targets.extents.log_nuggets(posterior.parameters)[..., None]
        return SdFactors(log_sd, log_nugget)

    def _correction(self, targets: Functional, noise: bool) -> Correction | None:
        """Any tempering at the targets. It takes a map."""
        if self.posterior.tempering is None:
            return None
        moments = self._untempered(targets, noise, None)
        return self._tempering(self.posterior.tempering, targets, *moments, noise)

    def _tempering(
        self, tempering: Tempering, targets: Functional, mean: Array, variance: Array, noise: bool
    ) -> Correction:
        if noise:
            variance = np.maximum(variance - self.nugget_variance(targets), 0)
        departure = mean - trend(self.conditioned[0], targets)
        return tempering.correction(departure, variance, noise=noise)


class Sampler:
    """Draws (t, p, m, draws) jointly at some targets, of which the `query` has the `served`."""

    def __init__(
        self,
        conditioned: Conditioned,
        query: Query,
        served: Array,
        sd: Array,
        correction: Correction | None,
        unknown: Array,
    ) -> None:
        self._conditioned = conditioned
        self._functional = query.functional
        self._kriging = conditioned.state.kriging(conditioned, query)
        self._served, self._sd, self._correction, self._unknown = served, sd, correction, unknown

    def __call__(self, generators: draws.Streams) -> Array:
        conditioned = self._conditioned
        values = np.full((*self._unknown.shape, len(generators)), np.nan)
        count = len(conditioned.mean_for(0)[0])
        shared_white = draws.white(generators, count)

        def receive(kriged: Kriged, draw_errors: Callable[[], Array]) -> None:
            mean, slope, estimate = _with_mean(conditioned, self._functional, kriged)
            white = draws.white(generators, count) if conditioned.separate else shared_white
            drawn = mean[..., None] + draw_errors() + slope @ (estimate.root @ white)
            values[self._served[kriged.rows], kriged.variables, kriged.slots] = drawn

        self._kriging.draws(generators, receive)
        values *= self._sd[..., None]
        if self._correction is not None:
            shift, spread = self._correction
            white = draws.white(generators, values.shape[1], 1)
            values += shift[..., None] + spread[..., None] * white
        values[self._unknown] = np.nan
        return values


def _moments(
    conditioned: Conditioned, functional: Functional, krige: Callable[[ReceiveMoments], None]
) -> tuple[Array, Array]:
    """Universal kriging from simple kriging. Empty slots are NaN."""
    shape = (len(functional), conditioned.data.size, functional.slot_count)
    means, variances = np.full((2, *shape), np.nan)

    def receive(kriged: Kriged, variance: Array) -> None:
        mean, slope, estimate = _with_mean(conditioned, functional, kriged)
        flat = slope.reshape(mean.size, slope.shape[2])
        of_coefficients = np.einsum("ak,ak->a", flat @ estimate.covariance, flat)
        index = kriged.rows, kriged.variables, kriged.slots
        means[index], variances[index] = mean, variance + of_coefficients.reshape(mean.shape)

    krige(receive)
    return means, variances


def _with_mean(
    conditioned: Conditioned, functional: Functional, kriged: Kriged
) -> tuple[Array, Array, MeanEstimate]:
    """The mean K y + s β, the slope s, and the estimate that β is from."""
    design = in_slots(functional.design, kriged.rows, kriged.slots)
    design = conditioned.data.design_columns(design, kriged.replicate, kriged.variables)
    slope = design - kriged.design
    coefficients, estimate = conditioned.mean_for(kriged.replicate)
    return kriged.values + slope @ coefficients, slope, estimate


def _far_from_data(conditioned: Conditioned, query: Query) -> Callable[[ReceiveMoments], None]:
    """The simple kriging of targets at which K is zero."""
    process, nugget = conditioned.state.parameters.process, conditioned.state.nugget.diagonal()
    of_field = (process if query.scale is None else process.scales[query.scale]).sd ** 2

    def krige(receive: ReceiveMoments) -> None:
        for wanted in query.functional.slot_groups():
            for r, slots in wanted.slots.items():
                variance = (
                    of_field + nugget * in_slots(query.nugget_factor, wanted.rows, slots) ** 2
                )
                receive(Kriged(r, wanted.rows, slots, np.zeros(1), np.zeros(1)), variance)

    return krige


def _undetermined(data: Data, targets: Functional) -> Array:
    """(t, p, m): where the mean needs a coefficient that no observation bears on."""
    unknown = np.zeros((len(targets), data.size, targets.slot_count), bool)
    directions = {r: spot.directions for spot in data.blind_spots for r in spot.replicates}
    for wanted in targets.slot_groups() if directions else ():
        for r, slots in wanted.slots.items():
            # Only a shared mean reaches other times, and it has the same blind spots at all.
            blind = directions.get(r if r < data.replicate_count else 0)
            if blind is not None:
                design = data.design_by_variable(in_slots(targets.design, wanted.rows, slots))
                unknown[wanted.rows, :, slots] = np.abs(design @ blind).max(axis=2) > _UNDETERMINED
    return unknown
