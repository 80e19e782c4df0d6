"""How many nodes an automatic mesh may have: by the data's sizes, and then by the free memory."""

from typing import Literal, NamedTuple

import numpy as np

from xspde.common import memory
from xspde.engines import footprint
from xspde.engines.data import Data
from xspde.model.process import SystemSum

# These are choices of cost, for one variable of the lowest degree. Sites with next to no noise can
# use about so many nodes each, and the most take about 4 GB.
_NODES_PER_SITE, _MOST_NODES = 8, 600_000
# So many nodes factor in a fraction of a second, however few the sites are. The first limit is for
# a few variables, whose blocks are cheaper than their size, and the second for many.
_QUICK_NODES, _QUICK_POWER, _QUICK_UNKNOWNS = 54_000, 0.6, 84_000
_LEAST_NODES = 2000
# The relative costs of a node, as `benchmarks/engines.py` times them.
_VOLUME_COST = 3  # in three dimensions, against two
_FRACTIONAL_COST = 1.4  # beyond that of its degree; the sub-mesh variance makes up for the nodes
# Of the free memory. The rest is for the maps, and for a second factor: of a fold or a wider mesh.
_MEMORY_SHARE = 0.55
_BUDGET_STEP = 0.85  # coarse, so that a little more or less free memory gives the same mesh


class Budget(NamedTuple):
    """The most nodes for each scale, and what allows no more."""

    nodes: float
    set_by: Literal["sizes", "user", "memory"] = "sizes"


def planned(data: Data, process: SystemSum, max_nodes: int | None) -> Budget:
    """The user's `max_nodes`, or else what the data's sizes call for."""
    if max_nodes is not None:
        return Budget(max_nodes, "user")
    return Budget(default_nodes(len(data.points), process, len(data.groups)))


def within_memory(wanted: Budget, process: SystemSum, load: footprint.Load) -> Budget:
    """The budget, or as much of it as the free memory holds. A user's own is not lowered."""
    if wanted.set_by == "user":
        # A mesh that cannot even be made is far too large to use, and `check_memory` will say so.
        return Budget(min(wanted.nodes, footprint.most_nodes(process.dim)), "user")

    def peak(nodes: float) -> float:
        return footprint.sparse_bytes([nodes] * len(process.systems), process, load)

    nodes = wanted.nodes
    least = peak(min(nodes, _LEAST_NODES))
    remedy = "Take fewer locations, replicates or variables, or use a machine with more memory."
    memory.check(least, f"Even on a coarse mesh, {load.sites:,} locations", remedy)
    free = memory.available(least + (peak(nodes) - least) / _MEMORY_SHARE)
    while nodes > _LEAST_NODES and peak(nodes) - least > _MEMORY_SHARE * (free - least):
        nodes = max(int(_BUDGET_STEP * nodes), _LEAST_NODES)
    return Budget(nodes, "memory") if nodes < wanted.nodes else wanted


def default_nodes(sites: int, process: SystemSum, groups: int = 1) -> int:
    """Nodes for each scale: a few to a site, and fewer where each costs more."""
    system = process.systems[0]
    for_sites = min(_NODES_PER_SITE * sites, _MOST_NODES) / system.size / max(system.degree / 2, 1)
    quick = min(_QUICK_NODES / system.size**_QUICK_POWER, _QUICK_UNKNOWNS / system.size)
    budget = max(for_sites, quick)
    if system.fractional:
        # So many nodes take about as long as the most of a whole order do.
        most = _MOST_NODES / (system.size * (system.degree / 2) ** 2)
        if process.stretched:  # its basis has seven times the terms
            most /= 2
        budget = max(min(for_sites / _FRACTIONAL_COST, most), quick / _FRACTIONAL_COST**2)
    if system.dim == 3:
        budget /= _VOLUME_COST
    return int(max(budget / np.sqrt(groups), _LEAST_NODES))
