"""How much memory a computation takes at its peak, estimated before it starts.

There are N nodes, n sites and p variables, and the precision has the degree α in the Laplacian.
The formulas count 8-byte numbers. Their constants are fitted to measured peaks, temporaries
included, and `benchmarks/peak_memory.py` compares them with new measurements.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xspde.common import memory
from xspde.common.threads import cores
from xspde.engines.data import Data
from xspde.model.process import Process, SystemSum
from xspde.model.system import System

# A plan is made for the smallest machine in view, which is Binder's: two cores, and what its 2 GB
# leave beside Jupyter, the libraries and the data.
PLANNED_CORES, PLANNED_BYTES = 2, 1e9
INFORMATION_COPIES = 5  # arrays that are alive while a group's information is computed

_GROUPS_PER_CORE = 8  # with fewer, the cores share the work within each group
_MOST_KEPT_BYTES = 5e8
_OPTIONAL_SHARE = 0.1  # of the limit, for each use of memory that only saves time
_MESHING_BYTES = {1: 300, 2: 600, 3: 3500}  # for each node, by dimension, while a mesh is made
_VARYING_RANGE = 250  # more numbers for each node and variable, whose Q has no fixed basis
_DENSE_KNOTS = 600  # in a typical table
_DENSE_BATCH = 3e6  # numbers
_BLOCK_OVER_NEIGHBOURS = 1.5  # a block's rows, with its own
_NEIGHBOUR_ARRAYS = 24  # for each value, and each column or field


class Load(NamedTuple):
    """The sizes of some data that decide their memory."""

    sites: int
    replicates: int = 1
    groups: int = 1
    columns: int = 1  # of the widest group: its replicates, and the mean's coefficients
    group_sites: int | None = None  # of the group that has most, if there are data
    has_varying_range: bool = False

    @classmethod
    def of(cls, data: Data) -> "Load":
        columns = max(group.columns.shape[2] for group in data.groups)
        sites = max(len(group.rows) for group in data.groups)
        sizes = len(data.points), data.replicate_count, len(data.groups), columns, sites
        return cls(*sizes, data.has_varying_range)

    @property
    def dense_sites(self) -> int:
        """The sites of the largest matrix in a dense computation."""
        return self.sites if self.group_sites is None else self.group_sites


def groups_at_once(groups: int, threads: int | None = None) -> int:
    """Small meshes cannot keep several cores busy each, but their groups together can."""
    threads = threads or cores()
    return threads if groups >= _GROUPS_PER_CORE * threads else 1


def kept_bytes() -> float:
    """The room for the factors of replicate groups. Further groups are factored again."""
    return min(_MOST_KEPT_BYTES, _OPTIONAL_SHARE * memory.limit())


def information_bytes() -> float:
    """The room for the information of more replicates than one."""
    return _OPTIONAL_SHARE * memory.limit()


def most_nodes(dim: int) -> int:
    """How large a mesh can be made at all."""
    return int(memory.available() / _MESHING_BYTES[dim])


def parameter_bytes(variables: int, scales: int) -> float:
    """The information between all the parameters, which a fit holds with any engine."""
    return memory.NUMBER * _parameter_count(variables, scales) ** 2


def sparse_bytes(nodes: Sequence[float], process: SystemSum, load: Load) -> float:
    """The peak of a fit whose scales have meshes of so many `nodes`."""
    p, total = process.systems[0].size, sum(nodes)
    scales = list(zip(nodes, process.systems, strict=True))
    # The posterior's separators cut through the meshes of all the scales.
    joining = sum(np.sqrt(nodes)) ** 2 / max(total, 1)
    shared = factor = workspace = 0.0
    for count, system in scales:
        fill, update = _factor_per_node(count, system.dim, system.degree)
        shared += count * _prior_per_node(count, system)
        factor += count * p**2 * (joining * fill + _neighbours(system))  # with the inverse
        workspace += count * p**2 * (joining * update + _neighbours(system))  # with Q's values
    if load.has_varying_range:
        shared += _VARYING_RANGE * p * total

    terms = max(_basis_terms(system) for system in process.systems)
    solves = p * load.columns * ((4 + 2 * terms) * total + 6 * load.sites)
    parameters = _parameter_count(p, len(scales))
    # Of one replicate. That of many sites is solved for in parts, which spares two of the copies.
    information = parameters * p * (INFORMATION_COPIES * (total + load.sites) - 2 * load.sites)
    at_sites = len(scales) * (35 + 6 * p**2) * load.sites
    one_group = factor + workspace + solves + information + at_sites
    all_replicates = p * load.replicates * (total + 5 * load.sites)
    numbers = shared + groups_at_once(load.groups) * one_group + all_replicates
    return memory.NUMBER * numbers + _optional_bytes(load, factor, information)


def dense_bytes(process: Process, load: Load) -> float:
    """The peak of a fit without a mesh."""
    needed, factor, information = dense_numbers(process, load, groups_at_once(load.groups))
    return memory.NUMBER * needed + _optional_bytes(load, factor, information)


def dense_numbers(process: Process, load: Load, at_once: int) -> tuple[float, float, float]:
    """The numbers that a dense fit needs, and those in a factor and in an information."""
    p, n = len(process.smoothness), load.dense_sites
    parameters = _parameter_count(p, len(process.scales))
    information = INFORMATION_COPIES * parameters * p * n
    tangents = 3 * parameters * _DENSE_KNOTS * p**2
    # The factor and the inverse; and where the places move, the slopes and their gradients.
    matrices = 2.5 if process.isotropic else 5.5
    one_group = matrices * (p * n) ** 2 + 10 * p * n * load.columns + information + _DENSE_BATCH
    all_replicates = 6 * p * load.sites * load.replicates
    return tangents + at_once * one_group + all_replicates, (p * n) ** 2, information


def neighbour_bytes(data: Data, fields: int, neighbours: int) -> float:
    """The peak of a fit of so many fields, in which each block has so many neighbouring rows."""
    values, rows = int(data.observed.sum()), int(data.observed.any(axis=1).sum())
    columns, groups = 1 + len(data.owner) * (data.replicate_count if data.separate else 1), 1
    if data.linking is None:
        _, _, groups, columns, *_ = Load.of(data)
    factor = _BLOCK_OVER_NEIGHBOURS * neighbours * values / max(rows, 1)
    information = INFORMATION_COPIES * _parameter_count(data.size, fields)
    in_group = values if data.linking is not None else data.observed.sum(axis=(0, 1)).max()
    each = factor + information + _NEIGHBOUR_ARRAYS * (columns + fields)
    kept = min(memory.NUMBER * (groups - 1) * factor * in_group, kept_bytes())
    return float(memory.NUMBER * (each * in_group + 6 * data.values.size) + kept)


def target_bytes(targets: int, variables: int) -> float:
    """What it takes to read a field and its covariance at some points, besides the result."""
    return memory.NUMBER * targets * (20 + 8 * variables + 10 * variables**2)


def _parameter_count(variables: int, scales: int) -> int:
    return scales * variables * (variables + 2)


def _optional_bytes(load: Load, factor: float, information: float) -> float:
    """The bytes of kept factors and further information, from the numbers in one of each."""
    factor_bytes = memory.NUMBER * factor
    kept = min((load.groups - 1) * factor_bytes, kept_bytes() + factor_bytes)
    further = min(load.columns, load.replicates) - 1
    return kept + min(memory.NUMBER * further * information, information_bytes())


def _factor_per_node(nodes: float, dim: int, degree: int) -> tuple[float, float]:
    """The blocks in the factor and in its workspace, under nested dissection."""
    if dim == 1:
        return 35, 1
    # Subtrees that are eliminated side by side cannot share their workspace.
    apart = np.sqrt(np.log2(cores()))
    if dim == 2:
        levels = np.log2(max(nodes / (18 * degree**2), 4))
        return 4 * degree**2 * levels, 8 * degree**2 * (1 + 0.75 * apart)
    separator = degree**2 * nodes ** (1 / 3)
    return 15 * separator, 16 * separator * (1 + 0.75 * apart)


def _prior_per_node(nodes: float, system: System) -> float:
    """The numbers in the mesh, its operators and the factors of Q."""
    operators = (7 + _basis_terms(system)) * _neighbours(system)
    if system.triangular_order is None:
        return operators + system.size**2 * _factor_per_node(nodes, system.dim, system.degree)[0]
    if system.fractional:
        filter_ = 40 + 2 * 19 * (2 + system.size**2)  # its patterns, and matrices half way through
        factors = system.size * (40 + _factor_per_node(nodes, system.dim, system.degree // 2)[0])
        return operators + filter_ + factors
    helmholtz_factors = system.size + np.count_nonzero(system.noise_alpha)
    return operators + helmholtz_factors * (20 + _factor_per_node(nodes, system.dim, 1)[0])


def _neighbours(system: System) -> int:
    """The blocks in a row of Q: the nodes of the lattice within α edges."""
    return (system.degree + 1) ** (system.dim + 1) - system.degree ** (system.dim + 1)


def _basis_terms(system: System) -> int:
    """The fixed matrices of which Q is a combination."""
    a = system.degree
    return a + 1 if system.stretch is None else (a + 1) * (a + 2) * (a + 3) // 6
