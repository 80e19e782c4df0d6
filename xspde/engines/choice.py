"""Which engine is the cheaper, for a model that both can compute.

The estimates are seconds on two cores, fitted to the timings of `benchmarks/engines.py`. It
prints each estimate beside a new timing. Only their ratio matters.
"""

import numpy as np

from xspde.common import Array, memory
from xspde.engines import footprint
from xspde.engines.budget import default_nodes
from xspde.engines.data import Data
from xspde.engines.dense.engine import MAX_VALUES, DenseSolver
from xspde.engines.dense.places import is_wide
from xspde.engines.neighbours.blocks import masks_of
from xspde.model.process import SystemSum

_CLEARLY = 2  # times cheaper; in a near tie the mesh wins, because its maps are quicker
_NOTICEABLE = 0.1  # seconds for a step; a smaller saving is none
_PATIENCE = 3.0  # seconds that exact predictions may take in any case
_MOST_DRAWN = 1500  # targets × variables, whose joint covariance is still quick to factor

# A mesh has about so many nodes, unless its budget is smaller.
_LEAST_NODES, _NODES_PER_SITE = 3000, 4

# The neighbouring rows of a block, for one Gaussian variable on a surface. In simulations of
# `benchmarks/smoothness.py` they lose about a thousandth in log-likelihood for each value.
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 64, 16
_FOR_THREE_AXES = 1.5
_FOR_FAMILIES = 2  # their noise is large, and with fewer their iteration may not settle
_GENEROUS_WORK = 160_000  # values × neighbouring values; so up to 400 values are exact
# Means over areas or depths are taken whole up to so many, where that costs under three times more.
EXACT_LIKELIHOOD, _EXACT_KRIGING = 500, 800
_MAP_SHARE = 0.4  # of the time for a fit and a map, if a target takes twice the neighbours
_EACH_VALUE, _MOVING_NEIGHBOURS = 4e-6, 1.5  # seconds in a step with those; and as below

# Seconds in a dense step, for a group of N values at n places.
_FACTORING = 3.5e-11  # × N³, for the factor and the inverse
_SUMMING, _READING_TABLES = 1.5e-8, 6e-8  # × N² and × n², in each pass over the pairs
_INFORMING = 5e-9  # × N · n, for each replicate whose information is taken
_EACH_PASS, _EACH_TABLE = 1e-3, 0.007  # whatever the sizes
_MOVING_PLACES = 2.5  # passes, where an anisotropy or a shift moves them
# Seconds in a dense map, for each target: × n, and for each variable × N² and × N.
_WITH_SITES, _WHITENING, _WITH_VALUES = 3e-8, 3e-11, 6e-9
# Seconds in a step on a mesh, for each node: × the width, and for each group × its square and cube.
_ASSEMBLING, _SOLVING, _ELIMINATING = 1e-5, 2e-6, 1e-6
_ANISOTROPIC, _FRACTIONAL, _BY_DIMENSION = 1.3, 1.5, {1: 0.2, 2: 1, 3: 8}  # times as long

# Seconds for each column of a basis effect: × the nodes, × N², and × N. The first is five times a
# node's own, because such an effect takes up the broad pattern, and short ranges need fine meshes.
_COLUMN_ON_MESH, _COLUMN_DENSELY, _COLUMN_BY_NEIGHBOURS = 5e-7, 1.5e-10, 4e-7


def neighbour_count(data: Data, *, generous: bool = True) -> int:
    """The rows that each block is conditioned on. Few values can afford to be `generous`."""
    values = data.largest_group
    each = data.observed.sum() / data.observed.any(axis=1).sum()
    # A row that has several variables costs more, and variables at other sites need more rows.
    count = _NEIGHBOURS * np.sqrt(len(masks_of(data.present)) / each)
    # A depth needs no more, because the layers next to a value screen off the rest of its profile.
    count *= _FOR_THREE_AXES if data.dim + (data.linking is not None) > 2 else 1
    count *= _FOR_FAMILIES if data.responses is not None else 1
    affordable = min(values, _GENEROUS_WORK / values) / each if generous else 0
    return int(np.ceil(max(count, affordable, _FEWEST_NEIGHBOURS)))


def kriges_from_all(data: Data, neighbours: int | None) -> bool:
    """Whether means over areas or depths are kriged exactly, under a plan with these neighbours.

    With depth the cells of a map need twice the values, so exactness pays for twice as many.
    """
    return neighbours is None or data.largest_group <= _EXACT_KRIGING * (1 + data.has_depth)


def neighbours_are_cheaper(data: Data, process: SystemSum, kriged_from: int = 0) -> bool:
    """Whether they are clearly cheaper than a mesh, if a map needs so many rows for each target."""
    if not process.symmetric or (process.stretched and is_wide(data.points, data.spherical)):
        return False  # the nearest sites would not be the most telling, or there is no table
    dearer = max(kriged_from / (2 * neighbour_count(data, generous=False)), 1) ** 2
    seconds = (1 + _MAP_SHARE * (dearer - 1)) * neighbour_step(data, process)
    return mesh_step(data, process) > _CLEARLY * seconds + _NOTICEABLE


def _tabulating(data: Data, process: SystemSum) -> float:
    """The seconds of one step that go into the tables of covariances."""
    return float(len(process.systems) * _EACH_TABLE * data.size**1.5 * (2 if data.spherical else 1))


def neighbour_step(data: Data, process: SystemSum) -> float:
    """One step of the optimiser, in which each block is factored three times."""
    values = _group_values(data)
    each = values.sum() / sum(len(group.rows) for group in data.groups)
    size = each * neighbour_count(data, generous=False) / _NEIGHBOURS
    passes = len(process.systems) * (1 if process.isotropic else _MOVING_NEIGHBOURS)
    tables = _tabulating(data, process)
    of_bases = _COLUMN_BY_NEIGHBOURS * size * values.sum() * data.is_random.sum()
    of_field = passes * np.sum(_EACH_VALUE * size * each * values + 3 * _EACH_PASS)
    return float(of_field + of_bases + tables)


def dense_is_possible(data: Data, process: SystemSum) -> bool:
    """Whether the dense engine has room for the data, and has the model of the mesh."""
    load = footprint.Load.of(data)
    if load.dense_sites * data.size > MAX_VALUES:
        return False
    if process.stretched and is_wide(data.points, data.spherical):
        return False
    needed, _, _ = footprint.dense_numbers(process, load, _groups_at_once(load.groups))
    return memory.NUMBER * needed <= footprint.PLANNED_BYTES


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
    each = np.sum(_WHITENING * values**2 + _WITH_VALUES * values)
    dense = _WITH_SITES * pairs.sum() + targets * data.size * each
    return bool(dense <= max(_PATIENCE, _CLEARLY * mesh_step(data, process)))


def _groups_at_once(groups: int) -> int:
    return footprint.groups_at_once(groups, footprint.PLANNED_CORES)


def _group_values(data: Data) -> Array:
    return np.array([group.observed.sum() for group in data.groups], float)


def dense_step(data: Data, process: SystemSum) -> float:
    """One step of the optimiser: a factor, an inverse and a few passes over all the pairs."""
    values = _group_values(data)
    places = np.array([len(group.rows) for group in data.groups]) if process.symmetric else values
    passes = len(process.systems) * (1 if process.isotropic else _MOVING_PLACES)
    replicates = np.array([group.count for group in data.groups])
    informing = np.minimum(replicates, DenseSolver.most_informing)
    pairs = (_SUMMING * values + _INFORMING * informing * places) * values
    pairs += _READING_TABLES * places**2
    by_group = _FACTORING * values**3 + passes * (pairs + _EACH_PASS)
    by_group += _COLUMN_DENSELY * values**2 * data.is_random.sum()
    tables = _tabulating(data, process)
    return float(by_group.sum() / _groups_at_once(len(values)) + tables)


def mesh_step(data: Data, process: SystemSum) -> float:
    """The seconds of one step on an automatic mesh, with its share of the meshing."""
    sites, groups = len(data.points), len(data.groups)
    nodes = min(_LEAST_NODES + _NODES_PER_SITE * sites, default_nodes(sites, process, groups))
    system = process.systems[0]
    # A separator has so many numbers for each node along it, against one variable with ν = 1.
    width = system.size * system.degree / 2 * len(process.systems)
    extras = (_ANISOTROPIC if process.stretched else 1) * (_FRACTIONAL if process.fractional else 1)
    each = _ASSEMBLING * width + groups * (_SOLVING * width**2 + _ELIMINATING * width**3)
    each += _COLUMN_ON_MESH * groups * width * int(data.is_random.sum())
    return nodes * _BY_DIMENSION[system.dim] * extras * each
