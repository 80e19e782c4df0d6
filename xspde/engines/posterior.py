"""Predictions and draws given the data, at any points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xspde.common import Array
from xspde.engines import resolution
from xspde.engines.data import Data, distinct, replicate
from xspde.engines.dense import DenseEngine
from xspde.engines.engine import Engine
from xspde.engines.likelihood import Conditioned, MeanPrior, Part
from xspde.engines.resolution import Meshing
from xspde.engines.sparse import SparseEngine
from xspde.gmrf import draws
from xspde.model.parameters import Parameters
from xspde.model.process import Process, SystemSum

_FAR = 4.0  # ranges from every site, where the correlation is under 1e-3 for any smoothness


def make_engine(
    data: Data, process: Process, meshing: Meshing | None, cover: Array | None = None
) -> Engine:
    if meshing is None:
        return DenseEngine(data)
    assert isinstance(process, SystemSum)
    return SparseEngine(meshing.meshes, process, data.points, submesh=meshing.submesh, cover=cover)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Data, a process and a nugget covariance. Without a meshing, it is computed densely."""

    data: Data
    parameters: Parameters
    meshing: Meshing | None
    mean_prior: MeanPrior | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # The factor is far larger than what it is made from.
        return Posterior, (self.data, self.parameters, self.meshing, self.mean_prior)

    @property
    def process(self) -> Process:
        return self.parameters.process

    @property
    def nugget(self) -> Array:
        return self.parameters.nugget

    @cached_property
    def conditioned(self) -> Conditioned:
        return self._condition(self.meshing, None)

    @classmethod
    def reusing(
        cls,
        conditioned: Conditioned,
        parameters: Parameters,
        meshing: Meshing | None,
        mean_prior: MeanPrior | None,
    ) -> "Posterior":
        """The posterior of data that are already conditioned on these parameters and meshes."""
        posterior = cls(conditioned.data, parameters, meshing, mean_prior)
        object.__setattr__(posterior, "conditioned", conditioned)
        return posterior

    def _condition(self, meshing: Meshing | None, cover: Array | None) -> Conditioned:
        engine = make_engine(self.data, self.process, meshing, cover)
        return Conditioned(self.data, engine.at(self.parameters), self.mean_prior)

    def predictor(self, points: Array, *, joint: bool = False) -> "Predictor":
        """Prepare for these points, on a wider mesh where ours does not serve them.

        For `joint` draws they all need one mesh.
        """
        route = np.zeros(len(points), np.int8)
        if self.meshing is None or not len(points):
            return Predictor(self, [self.conditioned], route, None)
        process = self.process
        assert isinstance(process, SystemSum)
        inside, good = self.meshing.holds(points, process)
        route[~good] = _WIDER
        if self.meshing.meshes[0].closed:
            route[~inside] = _NOWHERE
        elif joint:
            route[:] = route.max()
        elif not good.all():
            stretch = max(system.anisotropy[0] for system in process.systems) ** 0.5
            far = _FAR * stretch * max(scale.ranges.max() for scale in process.scales)
            far += 0 if process.shift is None else 2 * np.abs(process.shift).sum(axis=1).max()
            distance = self.data.tree.query(points[~good], distance_upper_bound=far)[0]
            route[np.flatnonzero(~good)[np.isinf(distance)]] = _PRIOR

        def cover(way: int) -> Array | None:
            return points[route == way] if len(process.systems) > 1 else None

        near = self.conditioned
        if len(process.systems) > 1 and (route == _OWN).any():
            near = self._condition(self.meshing, cover(_OWN))
        if not (route == _WIDER).any():
            return Predictor(self, [near], route, None)
        wider = self._wider(points[route == _WIDER])
        return Predictor(self, [near, self._condition(wider, cover(_WIDER))], route, wider)

    def _wider(self, points: Array) -> Meshing:
        data, process = self.data, self.process
        assert isinstance(process, SystemSum) and self.meshing is not None
        wanted = []
        pairs = zip(resolution.requests(data, process, self.nugget), process.scales, strict=True)
        for request, scale in pairs:
            extra = resolution.base_request(points, scale, data.spherical, resolution.PER_RANGE)
            sizes = np.minimum(request.sizes * self.meshing.coarsened, request.cap)
            both = (
                np.vstack([request.points, extra.points]),
                np.append(sizes, np.full(len(extra.sizes), request.cap)),
            )
            wanted.append(replace(request, points=both[0], sizes=both[1]))
        budget = resolution.node_budget(len(data.points), process)
        own = max(len(mesh.nodes) for mesh in self.meshing.meshes)
        return resolution.build(wanted, 2 * budget + own, self.meshing.submesh)


_OWN, _WIDER, _PRIOR, _NOWHERE = range(4)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Factors ready for some points. `route` says which of them serves each."""

    posterior: Posterior
    conditioned: list[Conditioned]
    route: Array
    wider: Meshing | None

    @property
    def left_mesh(self) -> int:
        """How many points the posterior's own mesh does not serve."""
        return int(np.isin(self.route, (_WIDER, _PRIOR)).sum())

    @property
    def on_wider(self) -> Array:
        return self.route == _WIDER

    def predict(
        self,
        points: Array,
        design: Array,
        *,
        noise: bool = False,
        scale: int | None = None,
        rows: Any = slice(None),
        replicates: range | None = None,
    ) -> tuple[Array, Array]:
        """Mean and variance (t, p, R) at the `rows` of the prepared points that are given.

        `design` is (t, k, 1 or R). With `scale`, they are of that part of the field alone.
        """
        data, route = self.posterior.data, self.route[rows]
        wanted = replicates or range(data.values.shape[2])
        mean, variance = np.full((2, len(points), data.size, len(wanted)), np.nan)
        design = design if scale is None else 0 * design
        for way, conditioned in enumerate(self.conditioned):
            if len(at := np.flatnonzero(route == way)):
                place = _Place(self.posterior, conditioned, points[at], noise, scale)
                for part in conditioned.parts(wanted):
                    kriged = _Kriged(place, part)
                    for r, (centre, slack) in kriged.means(design[at], wanted):
                        spread = np.einsum(
                            "tik,kl,til->ti", slack, part.covariance, slack, optimize=True
                        )
                        own = at, slice(None), r - wanted.start
                        mean[own], variance[own] = centre, kriged.variance + spread
        if len(at := np.flatnonzero(route == _PRIOR)):
            process: Any = self.posterior.process
            prior = (process if scale is None else process.scales[scale]).sd ** 2
            prior = prior + noise * self.posterior.nugget.diagonal()
            for members, coefficients, covariance in self.conditioned[0].means():
                for r, beta in zip(members.tolist(), coefficients.T, strict=True):
                    if r in wanted:
                        x = data.spread(replicate(design, r)[at])
                        mean[at, :, r - wanted.start] = x @ beta
                        variance[at, :, r - wanted.start] = prior + ((x @ covariance) * x).sum(
                            axis=2
                        )
        unknown = self._undetermined(design)[..., wanted]
        return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, np.maximum(variance, 0))

    def draw(self, points: Array, design: Array, generators: draws.Streams) -> Array:
        """Joint draws (t, p, R, draws). The predictor must have been prepared as `joint`."""
        data, at = self.posterior.data, np.flatnonzero(self.route != _NOWHERE)
        result = np.full((len(points), *data.values.shape[1:], len(generators)), np.nan)
        if not len(at):
            return result
        conditioned = self.conditioned[-1]
        place = _Place(self.posterior, conditioned, points[at], False, None)
        unique, same = distinct(points[at])
        shared = draws.white(generators, len(data.owner))
        for part in conditioned.parts():
            kriged, root = _Kriged(place, part), draws.square_root(part.covariance)
            rough = draws.square_root(kriged.unresolved)
            for r, (centre, slack) in kriged.means(design[at]):
                white = draws.white(generators, len(data.owner)) if data.separate else shared
                error = kriged.keep @ part.solver.errors(place.targets, generators)
                error += rough @ draws.white(generators, len(unique), data.size)[same]
                result[at, :, r] = centre[..., None] + error + slack @ (root @ white)
        result[self._undetermined(design)] = np.nan
        return result

    def _undetermined(self, design: Array) -> Array:
        """(t, p, R): where the mean needs a coefficient that no observation bears on."""
        data = self.posterior.data
        unknown = np.zeros((len(design), *data.values.shape[1:]), bool)
        for replicates, blind in data.blind_spots:
            for r in replicates:
                unknown[..., r] = (
                    np.abs(data.spread(replicate(design, r)) @ blind).max(axis=2) > 1e-5
                )
        return unknown


class _Place:
    """What all groups share about some targets."""

    def __init__(
        self,
        posterior: Posterior,
        conditioned: Conditioned,
        points: Array,
        noise: bool,
        scale: int | None,
    ) -> None:
        self.data, self.nugget = posterior.data, noise * posterior.nugget
        self.targets, self.unresolved = conditioned.state.targets(points, scale)
        self.whole = scale is None or len(posterior.process.scales) == 1  # type: ignore[attr-defined]
        reach = 1e-9 * max(self.data.extent, 1e-3 * np.abs(self.data.points).max()) + 1e-150
        distance, self.sites = self.data.tree.query(points, 2, distance_upper_bound=reach)
        # At a site with repeated measurements the smooth field already averages them.
        self.on_site = np.flatnonzero(np.isfinite(distance[:, 0]) & np.isinf(distance[:, 1]))


class _Kriged:
    """One group's columns kriged to the targets.

    A target on a site shares that site's sub-mesh term, and so is pulled towards its measurement:
    without a nugget, the map passes through the data.
    """

    def __init__(self, place: _Place, part: Part) -> None:
        self._part, self._data, group = part, place.data, part.group
        self.columns, covariance = part.solver.moments(part.solved, place.targets)
        self.unresolved = place.unresolved + place.nugget
        self.keep = np.tile(np.eye(place.data.size), (len(covariance), 1, 1))

        at = place.on_site[np.isin(place.sites[place.on_site, 0], group.rows)]
        rows = np.searchsorted(group.rows, place.sites[at, 0])
        # A missing value belongs to the same measurement as those beside it, and shares its nugget.
        link = place.unresolved[at] + ~group.observed[rows, :, None] * place.nugget
        self.columns[at] += link @ part.solved.weights[rows]
        gain = link @ part.solver.noise_precision[rows] * place.whole
        self.keep[at] -= gain
        self.unresolved[at] -= gain @ link.mT
        covariance[at] = self.keep[at] @ covariance[at] @ self.keep[at].mT
        self.variance = (covariance + self.unresolved).diagonal(axis1=1, axis2=2)

    def means(self, design: Array, wanted: range | None = None) -> Any:
        """For each replicate: the mean (t, p), and its slope (t, p, k) in the coefficients."""
        part, count, slack = self._part, len(self._part.group.replicates), None
        for column, r in enumerate(part.group.replicates.tolist()):
            if wanted is None or r in wanted:
                if slack is None or design.shape[2] > 1:
                    slack = self._data.spread(replicate(design, r)) - self.columns[..., count:]
                yield r, (self.columns[..., column] + slack @ part.coefficients[:, column], slack)
