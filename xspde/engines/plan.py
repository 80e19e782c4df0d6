"""How a fit is computed. The plan follows from the call and the data's sizes, on every machine.

Its cost models count sizes, and read neither a clock, the cores nor the memory. Only
`Plan.within_memory` looks at the machine, and a fit that it changes has a warning.
"""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from xspde.engines import budget, choice, footprint
from xspde.engines.budget import Budget
from xspde.engines.data import Data
from xspde.engines.linked import cost
from xspde.engines.linked.engine import check_size
from xspde.engines.neighbours.engine import kriging_need
from xspde.engines.timeline import WHOLE, Tiles
from xspde.model.parameters import Parameters
from xspde.model.process import Process, SystemSum

# "exact" is the dense engine as a user asks for it: without tiles, with chordal distances on the
# sphere, and never with a mesh. "mesh-free" computes the mesh's own model without one, and
# "neighbours" approximates that.
EngineName: TypeAlias = Literal["mesh", "mesh-free", "exact", "neighbours"]

_FEW_VALUES = 400  # in a replicate; a dense step on so few is about as quick as any
_VISITS = 4  # of a typical place, from which on the filter through time beats the neighbours
_QUICK_LINKED = 0.5  # seconds for a step of the filter


@dataclass(frozen=True)
class Plan:
    engine: EngineName
    budget: Budget  # for an automatic mesh, which the results of any fit but an exact one may need
    tiles: Tiles = WHOLE  # of linked data
    is_for_speed: bool = False  # whether it has no mesh only because that is the quicker
    neighbours: int | None = None  # the rows that each block is conditioned on, by that engine

    @classmethod
    def of(
        cls, data: Data, process: Process, asked: EngineName | None, max_nodes: int | None
    ) -> "Plan":
        """The plan for a model that is shaped like `process`. Data that have tiles keep them.

        Whoever asks for "mesh-free" compares models. The engine then follows from the data alone.
        """
        if asked == "exact" or not isinstance(process, SystemSum):
            return cls("exact", Budget(0))
        if data.extents is not None:  # `engines/averages` has neither a mesh nor tiles
            count = choice.neighbour_count(data, generous=False)
            return cls("neighbours", Budget(0), neighbours=count)
        tiles = WHOLE
        if data.linking is not None:
            tiles = cost.tiles_for(data) if data.linking.tiles == WHOLE else data.linking.tiles
        plan = cls(asked or "mesh-free", budget.planned(data, process, max_nodes), tiles)
        if asked == "mesh":
            return plan
        count = choice.neighbour_count(data, generous=asked != "mesh-free")
        by_neighbours = replace(plan, engine="neighbours", neighbours=count)
        if asked == "neighbours":
            return by_neighbours
        if data.linking is not None:
            sites_move = data.observed.any(axis=1).sum() < _VISITS * len(data.places[0])
            is_slow = cost.Shape.of_all(data).seconds > _QUICK_LINKED
            return by_neighbours if sites_move and is_slow else plan
        are_few = data.observed.sum(axis=(0, 1)).max() <= _FEW_VALUES
        if asked == "mesh-free":
            return plan if are_few else by_neighbours
        if not are_few and choice.neighbours_are_cheaper(data, process):
            return replace(by_neighbours, is_for_speed=True)
        if choice.dense_is_cheaper(data, process):
            return replace(plan, is_for_speed=True)
        return replace(plan, engine="mesh")

    def suffices(self, data: Data, parameters: Parameters) -> bool:
        """Whether neighbours that were taken for speed are still the cheaper at these parameters.

        The more noise there is, the more sites a target needs, and the coarser a mesh may be.
        """
        if not (self.is_for_speed and self.engine == "neighbours"):
            return True
        rows, is_met = kriging_need(data, parameters)
        return is_met and choice.neighbours_are_cheaper(data, parameters.spde, rows)

    @property
    def is_exact(self) -> bool:
        return self.engine == "exact"

    def prepared(self, data: Data) -> Data:
        """The data in their tiles. Too large data are refused now, before any early stages."""
        data = data.in_tiles(self.tiles)
        if data.linking is not None and data.extents is None:
            check_size(data, self.engine == "mesh")
        return data

    def slower(self, data: Data, process: SystemSum) -> "Plan":
        """The plan to fall back on, where V is singular or neighbours do not suffice."""
        is_dense = self.engine == "neighbours" and choice.dense_is_cheaper(data, process)
        engine: EngineName = "mesh-free" if is_dense else "mesh"
        return replace(self, engine=engine, is_for_speed=is_dense, neighbours=None)

    def within_memory(self, data: Data, process: SystemSum) -> "Plan":
        """The plan with fewer nodes, if this machine has no room for its automatic mesh."""
        load = footprint.Load.of(data)
        return replace(self, budget=budget.within_memory(self.budget, process, load))
