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
from xspde.model.process import Process, SystemSum

# "exact" is the dense engine as a user asks for it: without tiles, with chordal distances on the
# sphere, and never with a mesh. "mesh-free" computes the mesh's own model without one.
EngineName: TypeAlias = Literal["mesh", "mesh-free", "exact"]


@dataclass(frozen=True)
class Plan:
    engine: EngineName
    budget: Budget  # for an automatic mesh, which the maps of a mesh-free fit may need too
    neighbours: int | None = None  # the places in a tile of linked data, or None for no tiles
    is_for_speed: bool = False  # whether it is mesh-free only because that is the quicker

    @classmethod
    def of(
        cls, data: Data, process: Process, asked: EngineName | None, max_nodes: int | None
    ) -> "Plan":
        """The plan for a model that is shaped like `process`. Data that have tiles keep them."""
        if asked == "exact" or not isinstance(process, SystemSum):
            return cls("exact", Budget(0))
        nodes = budget.planned(data, process, max_nodes)
        if data.linking is not None:
            neighbours = data.linking.neighbours or cost.most_neighbours(data, cost.PATIENCE)
            return cls(asked or "mesh-free", nodes, neighbours)
        if asked is None and choice.dense_is_cheaper(data, process):
            return cls("mesh-free", nodes, is_for_speed=True)
        return cls(asked or "mesh", nodes)

    @property
    def is_exact(self) -> bool:
        return self.engine == "exact"

    def prepared(self, data: Data) -> Data:
        """The data in their tiles. Too large data are refused now, before any early stages."""
        data = data.with_neighbours(self.neighbours)
        if data.linking is not None:
            check_size(data, self.engine == "mesh")
        return data

    def on_mesh(self) -> "Plan":
        """The plan to fall back on, where V is singular without a mesh's sub-mesh variance."""
        return replace(self, engine="mesh", is_for_speed=False)

    def within_memory(self, data: Data, process: SystemSum) -> "Plan":
        """The plan with fewer nodes, if this machine has no room for its automatic mesh."""
        load = footprint.Load.of(data)
        return replace(self, budget=budget.within_memory(self.budget, process, load))
