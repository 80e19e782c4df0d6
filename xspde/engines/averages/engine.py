"""The engine for data that have `Extents`. Few values are taken whole, and more by neighbours."""

import numpy as np

from xspde.common import Array, memory
from xspde.common.messages import SPDEValueError
from xspde.engines import footprint
from xspde.engines.averages import covariance
from xspde.engines.averages.covariance import Covariance, Rows
from xspde.engines.averages.kriger import Kriger
from xspde.engines.averages.kriging import AverageKriging
from xspde.engines.averages.metric import Spacing
from xspde.engines.averages.parts import PartMaker
from xspde.engines.averages.solver import AverageSolver
from xspde.engines.choice import EXACT_LIKELIHOOD, kriges_from_all
from xspde.engines.coefficients import NUGGET, Coefficients
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.dense.engine import MAX_VALUES
from xspde.engines.engine import Engine, Factored, Query, SimpleKriging, State
from xspde.engines.extents import Extents
from xspde.engines.linked.groups import Stacker
from xspde.engines.neighbours import blocks
from xspde.engines.timeline import Timeline
from xspde.model.parameters import Parameters


class AverageEngine(Engine):
    """Each block has at most so many rows as `neighbours`. Without those, nothing is left out."""

    needs_precise_tangents = False

    def __init__(self, data: Data, parameters: Parameters, neighbours: int | None) -> None:
        assert data.extents is not None
        _check_size(data, parameters, neighbours)
        self.data, self.neighbours = data, neighbours
        self.rows = Rows(data.points, data.extents)
        self.maker = PartMaker.of(data, parameters)
        self._parameters, self._spacing = parameters, Spacing.of(data, parameters)
        self._blocks: dict[bytes, blocks.Blocks] = {}

    def suits(self, parameters: Parameters) -> bool:
        is_exact = self.neighbours is None or self.data.largest_group <= EXACT_LIKELIHOOD
        return is_exact or Spacing.of(self.data, parameters) == self._spacing

    def coefficients(self, parameters: Parameters) -> Coefficients:
        return {NUGGET: parameters.nugget} | covariance.coefficients(
            self.maker, self.rows, parameters
        )

    def at(self, parameters: Parameters) -> "AverageState":
        for scale in parameters.all_scales:
            self.maker.chart.check_seam(self.data.points, scale)
        return AverageState(self, parameters)

    def positions(self, extents: Extents, timeline: Timeline | None) -> Array:
        """Where some rows lie in the search for neighbours."""
        chart, parameters = self.maker.chart, self._parameters
        return self._spacing.positions(self.data, chart, parameters, extents, timeline)

    def positions_in(self, group: ReplicateGroup) -> Array:
        timeline = None if self.data.linking is None else self.data.timeline[group.slots[:, 0]]
        return self.positions(self.rows.extents[group.rows], timeline)

    def blocks_of(self, group: ReplicateGroup) -> blocks.Blocks:
        key = group.rows.tobytes() + group.observed.tobytes()
        if key not in self._blocks:
            if self.neighbours is None or group.observed.sum() <= EXACT_LIKELIHOOD:
                whole = np.empty((1, 0), int), np.arange(len(group.rows))[None]
                self._blocks[key] = blocks.Blocks.of([whole], group.observed)
            else:
                arrange = blocks.in_space if self.data.linking is None else blocks.in_time
                positions = self.positions_in(group)
                self._blocks[key] = arrange(positions, group.observed, self.neighbours)
        return self._blocks[key]


class AverageState(State[AverageSolver]):
    def __init__(self, engine: AverageEngine, parameters: Parameters) -> None:
        self._engine, self.parameters = engine, parameters
        self._covariance = Covariance(engine.maker, parameters)
        self._krigers: dict[AverageSolver, Kriger] = {}

    def groups(self, data: Data) -> list[ReplicateGroup]:
        if data.linking is None:
            return data.groups
        return [Stacker(data).group(np.arange(len(data.places[0])))]

    def solver(self, group: ReplicateGroup) -> AverageSolver:
        engine = self._engine
        timeline = None if engine.data.linking is None else engine.data.timeline
        return AverageSolver(
            self._covariance, self.parameters, engine.rows, group, engine.blocks_of(group), timeline
        )

    def kriging(self, factored: Factored[AverageSolver], query: Query) -> SimpleKriging:
        return AverageKriging(factored, query, self.nugget, self._kriger, self._engine.positions)

    def _kriger(self, solver: AverageSolver) -> Kriger:
        """The latest is kept, for the next part of a map."""
        kriger = self._krigers.get(solver)
        if kriger is None:
            engine = self._engine
            is_exact = kriges_from_all(engine.data, engine.neighbours)
            positions = engine.positions_in(solver.group)
            kriger = Kriger(solver, positions, spherical=engine.data.spherical, is_exact=is_exact)
            self._krigers = {solver: kriger}
        return kriger


def _check_size(data: Data, parameters: Parameters, neighbours: int | None) -> None:
    count = data.largest_group
    if neighbours is None and count > MAX_VALUES:
        raise SPDEValueError(
            f"A dense computation holds at most {MAX_VALUES:,} values, and these make {count:,}.",
            "Leave method out.",
        )
    memory.check(
        footprint.neighbour_bytes(data, len(parameters.spatial_effects), neighbours or count),
        f"A model of {np.count_nonzero(data.observed):,} values",
        "Take fewer sites, times or variables, or use a machine with more memory.",
    )
