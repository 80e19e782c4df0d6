"""The engine of nearest neighbours, for independent replicates and for linked ones.

Independent replicates are kriged from nearby sites. Linked ones are kriged by the filter of
`engines/linked`, because a station's own level shows only over its whole record.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from xspde.common import Array, memory
from xspde.engines import footprint
from xspde.engines.coefficients import Coefficients
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.dense.kernels import Knots
from xspde.engines.engine import (
    Engine,
    Factored,
    Query,
    SimpleKriging,
    Solution,
    State,
    invert_blocks,
)
from xspde.engines.independent import IndependentSolver, IndependentState
from xspde.engines.linked.covariance import Network, SpaceTime
from xspde.engines.linked.groups import Stacker
from xspde.engines.linked.kriging import LinkedKriging, Neighbourhood
from xspde.engines.neighbours import blocks
from xspde.engines.neighbours.cells import Sites
from xspde.engines.neighbours.fields import FieldReader, Fields, span
from xspde.engines.neighbours.joint import JointError
from xspde.engines.neighbours.kernels import Covariance
from xspde.engines.neighbours.kriging import Kriger, Need, Targets
from xspde.engines.neighbours.metric import Metric
from xspde.engines.neighbours.solver import NeighbourSolver, covariance_of
from xspde.gmrf import draws
from xspde.model.parameters import Parameters

# A variance errs by the square of what its mean does, so it needs fewer sites.
_MOST_JOINT_ROWS = 128


@dataclass(eq=False)
class _Points:
    points: Array
    scale: int | None = None  # the one that is wanted, or None for their sum
    joint: dict["SpatialSolver", JointError] = field(default_factory=dict)  # the latest


class NeighbourEngine(Engine):
    """The engine for some data, in which each block has at most so many rows as `neighbours`."""

    needs_precise_tangents = False

    def __init__(self, data: Data, parameters: Parameters, neighbours: int) -> None:
        memory.check(
            footprint.neighbour_bytes(data, len(parameters.spatial_effects), neighbours),
            f"A model of {np.count_nonzero(data.observed):,} values",
            "Take fewer sites, times or variables, or use a machine with more memory.",
        )
        self.data, self._neighbours = data, neighbours
        self.reader = FieldReader.of(data, parameters)
        self.metric = Metric.of(data, parameters)
        self.positions = self.metric.in_space(self.reader.chart, parameters, data.points)
        self._blocks: dict[bytes, blocks.Blocks] = {}

    def suits(self, parameters: Parameters) -> bool:
        return Metric.of(self.data, parameters) == self.metric

    def coefficients(self, parameters: Parameters) -> Coefficients:
        return self.reader.coefficients(parameters)

    def at(self, parameters: Parameters) -> State[Any]:
        kind = SpatialState if self.data.linking is None else _LinkedState
        return kind(self, parameters)

    def blocks_of(self, group: ReplicateGroup) -> blocks.Blocks:
        key = group.rows.tobytes() + group.observed.tobytes()
        if key not in self._blocks:
            positions = self.metric.of_rows(self.data, self.positions, group)
            arrange = blocks.in_space if self.data.linking is None else blocks.in_time
            self._blocks[key] = arrange(positions, group.observed, self._neighbours)
        return self._blocks[key]


def kriging_need(data: Data, parameters: Parameters) -> Need:
    """The rows that a target needs, in the fullest of some independent replicates."""
    state = SpatialState(NeighbourEngine(data, parameters, neighbours=0), parameters)
    group = max(data.groups, key=lambda own: len(own.rows))
    return state.kriger(group, covariance_of(parameters, state.fields, group, None))[1]


class SpatialState(IndependentState[_Points]):
    def __init__(self, engine: NeighbourEngine, parameters: Parameters) -> None:
        self.engine, self.parameters = engine, parameters
        self.fields = engine.reader.at(parameters)
        self._for_targets: dict[Knots, Fields] = {}

    def solver(self, group: ReplicateGroup) -> "SpatialSolver":
        return SpatialSolver(self, group)

    def targets(self, points: Array, scale: int | None = None) -> tuple[_Points, Array]:
        return _Points(points, scale), np.zeros((len(points), *self.nugget.shape))

    def kriger(self, group: ReplicateGroup, covariance: Covariance) -> tuple[Kriger, Need]:
        """What kriges from a group, and the rows that it takes for each target."""
        sites = Sites(self.engine.positions[group.rows], group.observed, self.engine.data.spherical)
        kriger = Kriger(sites, group.observed)
        points = self.engine.data.points[group.rows[kriger.probes()]].mean(axis=0)
        probes = self.read(points, None)
        return kriger, kriger.need(self.with_targets(covariance, probes), probes)

    def with_targets(self, covariance: Covariance, targets: Targets) -> Covariance:
        """The covariance with tables that serve some targets too."""
        pairs = zip(targets.places, self.fields.places, strict=True)
        reader = self.engine.reader.for_targets(max(span(np.concatenate(own)) for own in pairs))
        if reader.knots not in self._for_targets:
            self._for_targets[reader.knots] = reader.at(self.parameters)
        fields = self._for_targets[reader.knots]
        return covariance._replace(pieces=fields.terms, first=fields.pieces.first)

    def read(self, points: Array, scale: int | None) -> Targets:
        engine, numbers = self.engine, np.arange(len(self.fields.places))
        return Targets(
            engine.metric.in_space(engine.reader.chart, self.parameters, points),
            engine.reader.places(self.parameters, points),
            numbers >= 0 if scale is None else numbers == scale,
        )


class SpatialSolver(NeighbourSolver, IndependentSolver[_Points]):
    def __init__(self, state: SpatialState, group: ReplicateGroup) -> None:
        super().__init__(state.parameters, state.fields, group, state.engine.blocks_of(group), None)
        self._state = state

    @cached_property
    def noise_precision(self) -> Array:  # type: ignore[override]
        return invert_blocks(self.covariance.noise, self._group.observed)[0]

    @cached_property
    def _kriger(self) -> tuple[Kriger, Need]:
        return self._state.kriger(self._group, self.covariance)

    def warm(self) -> None:
        self.moments(
            self.solve(self._group.columns[..., :1]), _Points(self._state.engine.data.points[:1])
        )

    def moments(self, solution: Solution, targets: _Points) -> tuple[Array, Array]:
        state = self._state
        read = state.read(targets.points, targets.scale)
        covariance = state.with_targets(self.covariance, read)
        kriger, need = self._kriger
        kriged, explained = kriger.krige(covariance, solution.field, read, need.rows)
        return kriged, state.fields.variances[read.fields].sum(axis=0) - explained

    def errors(self, targets: _Points, generators: draws.Streams) -> Array:
        shape = len(targets.points), self._group.observed.shape[1]
        return self._joint_error(targets).of_white(draws.white(generators, *shape))

    def sum_variances(self, targets: _Points, columns: Array) -> Array:
        return self._joint_error(targets).variances(columns)

    def _joint_error(self, targets: _Points) -> JointError:
        """It is kept with the targets, for their next batch of draws."""
        joint = targets.joint.get(self)
        if joint is None:
            read, (kriger, need) = self._state.read(targets.points, None), self._kriger
            covariance = self._state.with_targets(self.covariance, read)
            cells = kriger.cells(min(need.rows, _MOST_JOINT_ROWS))
            joint = JointError(covariance, self._group.observed, cells, read)
            targets.joint = {self: joint}
        return joint


class _LinkedState(State[NeighbourSolver]):
    def __init__(self, engine: NeighbourEngine, parameters: Parameters) -> None:
        self._engine, self.parameters = engine, parameters
        self._fields = engine.reader.at(parameters)
        self._kept: dict[Data, Neighbourhood] = {}

    def groups(self, data: Data) -> list[ReplicateGroup]:
        return [Stacker(data).group(np.arange(len(data.places[0])))]

    def solver(self, group: ReplicateGroup) -> NeighbourSolver:
        timeline = self._engine.data.timeline[group.slots[:, 0]]
        return NeighbourSolver(
            self.parameters, self._fields, group, self._engine.blocks_of(group), timeline
        )

    def kriging(self, factored: Factored[NeighbourSolver], query: Query) -> SimpleKriging:
        return LinkedKriging(self._filtered, factored, query, self._kept)

    @cached_property
    def _filtered(self) -> SpaceTime:
        network = Network(self._engine.data, self.parameters, None, chordal=False)
        return SpaceTime(network, self.parameters)
