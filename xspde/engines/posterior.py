"""The field given the data at given parameters, and the choice of a mesh for each target."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from xspde.common import Array
from xspde.engines import choice, resolution
from xspde.engines.approximation.iteration import condition
from xspde.engines.averages.engine import AverageEngine
from xspde.engines.data import Data
from xspde.engines.dense.engine import DenseEngine
from xspde.engines.engine import Engine
from xspde.engines.likelihood import Conditioned
from xspde.engines.linked.engine import LinkedEngine
from xspde.engines.local.engine import VaryingSdEngine
from xspde.engines.local.factors import SdFactorReader, needs_sd_factors
from xspde.engines.mean import MeanPrior
from xspde.engines.neighbours.engine import NeighbourEngine
from xspde.engines.plan import Plan
from xspde.engines.predictor import Predictor, Route
from xspde.engines.resolution import Meshing
from xspde.engines.sparse import SparseEngine
from xspde.engines.tempering import Tempering, trend
from xspde.gmrf.projector import max_displacement
from xspde.model.parameters import Parameters
from xspde.model.process import Process
from xspde.model.variation import SurfaceReader

_FAR = 4.0  # ranges from every site, where the correlation is under 1e-3 for any smoothness


def make_engine(
    data: Data,
    parameters: Parameters,
    meshing: Meshing | None,
    cover: Array | None = None,
    *,
    plan: Plan | None = None,
) -> Engine:
    """The sparse engine on a meshing, and without one that of the `plan`, or the dense one."""
    engine: Engine
    chordal = plan is not None and plan.is_exact
    if data.extents is not None:
        engine = AverageEngine(data, parameters, None if plan is None else plan.neighbours)
    elif meshing is None and plan is not None and plan.neighbours is not None:
        engine = NeighbourEngine(data, parameters, plan.neighbours)
    elif data.linking is not None:
        engine = LinkedEngine(data, parameters, meshing, chordal=chordal)
    elif meshing is None:
        engine = DenseEngine(data, parameters.process, chordal=chordal)
    else:
        resolution.check_memory(meshing, data, parameters.spde)
        engine = SparseEngine(meshing, parameters, data.points, cover)
    if not needs_sd_factors(parameters, meshing):
        return engine
    reader = SurfaceReader(data.true_points, data.size)
    return VaryingSdEngine(engine, SdFactorReader(reader, data.drivers, meshing, parameters))


@dataclass(eq=False)
class Posterior:
    """Data under given parameters, which are computed on a meshing or else densely.

    A mesh-free plan may still make a mesh, for targets that would take too long without one. A
    `tempering` corrects all that the predictors give, and leaves the likelihood alone.
    """

    data: Data
    parameters: Parameters
    plan: Plan
    meshing: Meshing | None
    mean_prior: MeanPrior | None = None
    tempering: Tempering | None = None

    def __post_init__(self) -> None:
        self.data = self.data.with_power(self.parameters.power)

    def __reduce__(self) -> tuple[type["Posterior"], tuple[object, ...]]:
        # The factor is far larger than what it is made from, so a pickle leaves it out.
        return Posterior, tuple(getattr(self, field.name) for field in fields(self))

    def reusing(self, conditioned: Conditioned) -> "Posterior":
        """This posterior, for which the data are already conditioned."""
        posterior = self.with_data(conditioned.data)
        posterior.conditioned = conditioned
        return posterior

    def with_parameters(self, parameters: Parameters) -> "Posterior":
        """The same data and meshes under other parameters, with nothing factored yet."""
        return replace(self, parameters=parameters)

    def with_data(self, data: Data) -> "Posterior":
        """The same parameters and meshes for other data, with nothing factored yet."""
        return replace(self, data=data)

    @property
    def process(self) -> Process:
        return self.parameters.process

    @property
    def nugget(self) -> Array:
        return self.parameters.nugget

    @cached_property
    def conditioned(self) -> Conditioned:
        engine = make_engine(self.data, self.parameters, self.meshing, plan=self.plan)
        return condition(self.data, engine, self.parameters, self.mean_prior)

    @property
    def site_nugget(self) -> Array:
        """(n, p, R): the variance of each value's nugget."""
        variance, sd_factors = self.nugget.diagonal()[:, None], self.conditioned.sd_factors
        if self.data.extents is not None:
            variance = (
                variance * np.exp(2 * self.data.extents.log_nuggets(self.parameters))[..., None]
            )
        if sd_factors is not None:
            variance = variance * np.exp(2 * sd_factors.log_nugget)
        return np.broadcast_to(variance, self.data.values.shape)

    @property
    def site_trend(self) -> Array:
        """(n, p, R): the estimated mean of each value."""
        return trend(self.conditioned, self.data.functional)

    def tempered(self, mean: Array, variance: Array, *, noise: bool = True) -> tuple[Array, Array]:
        """The Gaussians (n, p, R) of held-out values, corrected as a predictor's would be."""
        if self.tempering is None:
            return mean, variance
        of_field = np.maximum(variance - self.site_nugget - self.data.known_error, 0)
        shift, spread = self.tempering.correction(mean - self.site_trend, of_field, noise=noise)
        return mean + shift, variance + spread**2

    def _condition(self, meshing: Meshing, cover: Array | None) -> Conditioned:
        """The data conditioned on other meshes or patterns, with the same pseudo-observations."""
        data = self.conditioned.data
        engine = make_engine(data, self.parameters, meshing, cover)
        state, of_sites = engine.at(self.parameters), engine.sd_factors(self.parameters)
        return Conditioned(data, state, self.mean_prior, sd_factors=of_sites)

    def settled(self) -> "Posterior":
        """This posterior with its final pseudo-observations, from which its copies start."""
        return self if self.data.responses is None else self.reusing(self.conditioned)

    @cached_property
    def on_mesh(self) -> "Posterior":
        """This posterior on an automatic mesh, if another engine stands in for one."""
        if self.meshing is not None or self.plan.is_exact or self.data.extents is not None:
            return self
        meshing = resolution.automatic(self.data, self.parameters, self.plan.budget)
        return replace(self, meshing=meshing)

    @cached_property
    def _refined(self) -> "Posterior | None":
        """This posterior on a finer mesh, if its maps get one."""
        assert self.meshing is not None
        finer = resolution.refined(self.meshing, self.data, self.parameters, self.plan.budget)
        return None if finer is None else replace(self, meshing=finer)

    @property
    def sums_by_pairs(self) -> bool:
        """Whether the variance of a sum takes every pair of its points."""
        if self.data.extents is not None:
            return choice.kriges_from_all(self.data, self.plan.neighbours)
        return self.meshing is None and (
            self.plan.neighbours is None or self.data.linking is not None
        )

    def serving(self, targets: int, *, joint: bool = False) -> "Posterior":
        """The posterior for so many targets. It has a mesh if they would take too long without."""
        if self.meshing is not None:
            return self._refined or self
        if self.plan.engine != "mesh-free" or self.data.linking is not None:
            return self
        dense_will_do = choice.dense_serves(self.data, self.parameters.spde, targets, joint=joint)
        return self if dense_will_do else self.on_mesh

    @property
    def has_coast(self) -> bool:
        meshing = self.meshing
        return meshing is not None and (meshing.water is not None or meshing.meshes[0].closed)

    def on_land(self, points: Array) -> Array:
        """Which points lie beyond a coast, where there is no field."""
        if self.meshing is None or not self.meshing.meshes[0].closed:
            return np.zeros(len(points), bool)
        route = _choose_routes(self.data, self.parameters, self.meshing, points, joint=False)
        return route == Route.ON_LAND

    def predictor(self, points: Array, *, joint: bool = False, of_sites: bool = False) -> Predictor:
        """Prepare for these points, on a wider mesh where the posterior's does not serve them.

        For `joint` draws they all need one mesh, as they always do for linked data. Points
        `of_sites` were fitted, and so are not on land.
        """
        joint = joint or self.data.linking is not None
        if self.meshing is None or len(points) == 0:
            route = np.full(len(points), Route.FITTED_MESH, np.int8)
            return Predictor(self, [self.conditioned], route, None)
        process = self.parameters.spde
        choose = _routes_on_mesh if of_sites else _choose_routes
        route = choose(self.data, self.parameters, self.meshing, points, joint)
        # A target joins the scales' meshes, so the pattern of the factor must cover it.
        needs_cover = len(process.systems) > 1 and self.data.linking is None

        conditioned = self.conditioned
        on_fitted = route == Route.FITTED_MESH
        if needs_cover and on_fitted.any():
            conditioned = self._condition(self.meshing, points[on_fitted])
        beyond = points[route == Route.WIDER_MESH]
        if len(beyond) == 0:
            return Predictor(self, [conditioned], route, None)
        wider = resolution.widen(self.meshing, conditioned.data, self.parameters, beyond)
        on_wider = self._condition(wider, beyond if needs_cover else None)
        return Predictor(self, [conditioned, on_wider], route, wider)


def _choose_routes(
    data: Data, parameters: Parameters, meshing: Meshing, points: Array, joint: bool
) -> Array:
    """The `Route` of each point."""
    if meshing.water is None:
        return _routes_on_mesh(data, parameters, meshing, points, joint)
    route = np.full(len(points), Route.ON_LAND, np.int8)
    wet = meshing.water.holds(points)
    route[wet] = _routes_on_mesh(data, parameters, meshing, points[wet], joint)
    # A site that lies slightly on land is served wherever it was fitted.
    dry = np.flatnonzero(~wet)
    distance = data.tree.query(points[dry], distance_upper_bound=data.tolerance)[0]
    all_wider = joint and Route.WIDER_MESH in route
    route[dry[np.isfinite(distance)]] = Route.WIDER_MESH if all_wider else Route.FITTED_MESH
    return route


def _routes_on_mesh(
    data: Data, parameters: Parameters, meshing: Meshing, points: Array, joint: bool
) -> Array:
    inside, trusted = meshing.holds(points, parameters.spde)
    route = np.full(len(points), Route.FITTED_MESH, np.int8)
    route[~trusted] = Route.WIDER_MESH
    if meshing.meshes[0].closed and meshing.water is None:
        route[~inside] = Route.ON_LAND
    elif not trusted.all():
        if joint:
            route[:] = Route.WIDER_MESH
        else:
            untrusted = np.flatnonzero(~trusted)
            far = _uncorrelated_distance(parameters)
            distance = data.tree.query(points[untrusted], distance_upper_bound=far)[0]
            route[untrusted[np.isinf(distance)]] = Route.FAR_FROM_DATA
    return route


def _uncorrelated_distance(parameters: Parameters) -> float:
    """A distance beyond which a site says nothing of a target, in any direction."""
    process = parameters.spde
    stretch = max(system.anisotropy[0] for system in process.systems) ** 0.5
    stretch *= parameters.variation.most("range")
    longest_range = max(scale.ranges.max() for scale in process.scales)
    return _FAR * stretch * longest_range + 2 * max_displacement(process)
