"""Which engine is the cheaper, for a model that both can compute.

The estimates are seconds on two cores, fitted to the timings of `benchmarks/engines.py`. Only their
ratio matters. They count sizes and never read a clock, so that a call always takes the same engine.
"""

import numpy as np

from xspde.common import Array, memory
from xspde.engines import footprint
from xspde.engines.budget import default_nodes
from xspde.engines.data import Data
from xspde.engines.dense.engine import MAX_VALUES, DenseSolver
from xspde.engines.dense.places import is_wide
from xspde.model.process import SystemSum

_CLEARLY = 2  # times cheaper; in a near tie the mesh wins, because its maps are quicker
_NOTICEABLE = 0.1  # seconds for a step; a smaller saving is none
_PATIENCE = 3.0  # seconds that exact predictions may take in any case
_MOST_DRAWN = 1500  # targets × variables, whose joint covariance is still quick to factor
_MEMORY_SHARE = 0.5  # of what is free

# A mesh has about so many nodes, unless its budget is smaller.
_LEAST_NODES, _NODES_PER_SITE = 3000, 4


def dense_is_possible(data: Data, process: SystemSum) -> bool:
    """Whether the dense engine has room for the data, and has the model of the mesh."""
    load = footprint.Load.of(data)
    if load.dense_sites * data.size > MAX_VALUES:
        return False
    if process.stretched and is_wide(data.points, data.spherical):
        return False
    needed = footprint.dense_bytes(process, load)
    return needed <= _MEMORY_SHARE * memory.available(needed / _MEMORY_SHARE)


def dense_is_cheaper(data: Data, process: SystemSum) -> bool:
    if not dense_is_possible(data, process):
        return False
    return mesh_step(data, process) > _CLEARLY * dense_step(data, process) + _NOTICEABLE


def dense_serves(data: Data, process: SystemSum, targets: int, *, joint: bool) -> bool:
    """Whether a posterior that is dense should also predict or draw densely at so many targets."""
    if joint:
        return targets * data.size <= _MOST_DRAWN
    values = _group_values(data)
    pairs = targets * len(process.systems) * np.array([len(group.rows) for group in data.groups])
    dense = 3e-8 * pairs.sum() + targets * data.size * np.sum(3e-11 * values**2 + 6e-9 * values)
    return bool(dense <= max(_PATIENCE, _CLEARLY * mesh_step(data, process)))


def _group_values(data: Data) -> Array:
    return np.array([group.observed.sum() for group in data.groups], float)


def dense_step(data: Data, process: SystemSum) -> float:
    """One step of the optimiser: a factor, an inverse and a few passes over all the pairs."""
    values = _group_values(data)
    places = np.array([len(group.rows) for group in data.groups]) if process.symmetric else values
    passes = len(process.systems) * (1 if process.isotropic else 2.5)
    replicates = np.array([group.count for group in data.groups])
    informing = np.minimum(replicates, DenseSolver.most_informing)
    pairs = (1.5e-8 * values + 5e-9 * informing * places) * values + 6e-8 * places**2
    by_group = 3.5e-11 * values**3 + passes * (pairs + 1e-3)
    tables = len(process.systems) * 0.007 * data.size**1.5 * (2 if data.spherical else 1)
    return float(by_group.sum() / footprint.groups_at_once(len(values)) + tables)


def mesh_step(data: Data, process: SystemSum) -> float:
    """The same on an automatic mesh, with its share of the meshing."""
    sites, groups = len(data.points), len(data.groups)
    nodes = min(_LEAST_NODES + _NODES_PER_SITE * sites, default_nodes(sites, process, groups))
    system = process.systems[0]
    # A separator has so many numbers for each node along it, against one variable with ν = 1.
    width = system.size * system.degree / 2 * len(process.systems)
    extras = (1.3 if process.stretched else 1) * (1.5 if process.fractional else 1)
    volume = {1: 0.2, 2: 1, 3: 8}[system.dim]
    return nodes * volume * extras * (1e-5 * width + groups * (2e-6 * width**2 + 1e-6 * width**3))
