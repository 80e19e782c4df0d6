"""Simple kriging of t targets from one group's values: from them all, or cell by cell.

The cells are those of `neighbours/cells.py`. Each target has v variables, which follow one another
in its `Values`.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.indexing import indices_by_label
from xspde.common.threads import cores, parallel_map, serial_blas
from xspde.engines.averages.covariance import Values
from xspde.engines.averages.solver import AverageSolver, whitener
from xspde.engines.neighbours import joint
from xspde.engines.neighbours.blocks import NONE, Blocks, numbered
from xspde.engines.neighbours.cells import Cells, CellsAtSites, Sites, WideCells
from xspde.engines.neighbours.factor import BlockRoots, total

# The values that a cell kriges from, in a map and in a draw, and the factor for `WideCells`.
# `benchmarks/averages.py dense` compares them with kriging from all.
_MAP_VALUES, _JOINT_VALUES, _WITH_DEPTH = 256, 128, 2
_MOST_AXES = 3  # with more, cells that fill the space would be too many
_DENSE_TARGETS = 1500  # values, whose joint covariance is still quick to factor
_MOST_KEPT = 3000  # values of areas, whose expensive covariances the overlapping cells then share
_NUMBERS_AT_ONCE = 500_000
_CELLS_AT_ONCE = 200


class Targets(NamedTuple):
    values: Values
    positions: Array  # (t, ·), in which the neighbours are found
    size: int  # v

    def of(self, rows: Array) -> Array:
        """The numbers of the values that some of the targets have."""
        return (rows[:, None] * self.size + np.arange(self.size)).ravel()


class Kriger:
    def __init__(
        self, solver: AverageSolver, positions: Array, *, spherical: bool, is_exact: bool
    ) -> None:
        self._solver, self._covariance, self.is_exact = solver, solver.covariance, is_exact
        observed = solver.group.observed
        self._numbers, self._count = numbered(observed), int(observed.sum())
        self._sites = Sites(positions, observed, spherical and positions.shape[1] == _MOST_AXES)
        self._cells: dict[int, Cells] = {}
        has_nodes = len(solver.values.surface[0].numbers) > 2 * self._count
        self._is_kept = has_nodes and self._count <= _MOST_KEPT

    def moments(self, columns: Array, targets: Targets, scale: int | None) -> tuple[Array, Array]:
        """The kriged columns (t, v, c) of the values' (N, c), and the variance (t, v) of errors."""
        t, v = len(targets.positions), targets.size
        cells = self._cells_of(self._count if self.is_exact else _MAP_VALUES)
        blend = cells.blend(targets.positions)
        target, place = np.nonzero(blend.weights)
        cell, weights = blend.cells[target, place], blend.weights[target, place]
        served = indices_by_label(cell)
        if len(served) == 1:  # then the threads share the targets
            served = np.array_split(served[0], min(cores(), t))

        def of_cells(share: list[Array]) -> Array:
            found = np.zeros((t * v, columns.shape[1] + 1))
            for first in range(0, len(share), _CELLS_AT_ONCE):
                some = share[first : first + _CELLS_AT_ONCE]
                lists = cells.rows(np.array([cell[own[0]] for own in some]))
                for rows, own in zip(lists, some, strict=True):
                    members, white = self._whitened(rows)
                    of_columns = white @ columns[members]
                    parts = 1 + len(own) * v * len(members) // _NUMBERS_AT_ONCE
                    for part in np.array_split(own, parts):
                        at = targets.of(target[part])
                        cross = self._cross(targets, at, members, scale) @ white.T
                        explained = np.einsum("ab,ab->a", cross, cross)
                        both = np.column_stack([cross @ of_columns, explained])
                        found[at] += weights[part].repeat(v)[:, None] * both
            return found

        with serial_blas():
            if self.is_exact or self._is_kept:  # once, and not in each thread
                _ = self._whole if self.is_exact else self._matrix
            threads = min(cores(), len(served))
            found = total(parallel_map(of_cells, [served[k::threads] for k in range(threads)]))
        variance = self._covariance.variances(targets.values, scale) - found[:, -1]
        return found[:, :-1].reshape(t, v, -1), variance.reshape(t, v)

    @serial_blas()
    def sum_variances(self, targets: Targets, columns: Array) -> Array:
        """(c,): the variance of the error times each column (t · v, c), from every pair."""
        used = np.flatnonzero(columns.any(axis=1))
        members = np.arange(self._count)

        def of_rows(rows: Array) -> Array:
            """The sum over the pairs among some rows and twice that with later ones, and C c."""
            later = used[used >= rows[0]]
            matrix = self._covariance.between(targets.values, rows, targets.values, later)
            matrix[:, len(rows) :] *= 2
            prior = np.sum(columns[rows] * (matrix @ columns[later]), axis=0)
            return np.vstack([prior, self._cross(targets, rows, members, None).T @ columns[rows]])

        if not len(used):
            return np.zeros(columns.shape[1])
        count = 1 + len(used) * (len(used) + self._count) // _NUMBERS_AT_ONCE
        found = total(parallel_map(of_rows, np.array_split(used, min(count, len(used)))))
        return found[0] - np.sum((self._whole @ found[1:]) ** 2, axis=0)

    def joint_error(self, targets: Targets) -> BlockRoots:
        """U, for which the errors have the covariance (UᵀU)⁻¹. See `neighbours/joint.py`."""
        t, v = len(targets.positions), targets.size
        if t * v <= _DENSE_TARGETS and self.is_exact:
            cells = self._cells_of(self._count)
            order = [(np.zeros(1, int), np.empty((1, 0), int), np.arange(t)[None])]
        else:
            cells = self._cells_of(_JOINT_VALUES)
            joint.check_memory(t, v, 0)
            order = joint.in_blocks(cells, targets.positions, v)
        cell = np.concatenate([own for own, _, _ in order])
        blocks = Blocks.of([(earlier, rows) for _, earlier, rows in order], np.ones((t, v), bool))
        roots, prior = BlockRoots(blocks), self._covariance.variances(targets.values)

        def of_blocks(numbers: Array) -> None:
            members, white = self._whitened(cells.rows(cell[numbers[:1]])[0])
            for number in numbers:
                at = blocks.members_of(number)
                cross = self._cross(targets, at, members, None) @ white.T
                matrix = self._covariance.among(targets.values, at) - cross @ cross.T
                roots.set(number, _steady_whitener(matrix, prior[at])[-blocks.own[number] :])

        by_cell = indices_by_label(cell)
        if len(by_cell) == 1:
            by_cell = np.array_split(by_cell[0], min(cores(), len(cell)))
        with serial_blas():
            parallel_map(of_blocks, by_cell)
        return roots

    def _cross(self, targets: Targets, at: Array, members: Array, scale: int | None) -> Array:
        return self._covariance.between(targets.values, at, self._solver.values, members, scale)

    def _cells_of(self, values: int) -> Cells:
        """Cells that each have about so many values."""
        if values not in self._cells:
            sites = self._sites
            kind, factor = (
                (Cells, 1) if self._solver.values.depth is None else (WideCells, _WITH_DEPTH)
            )
            kind = kind if sites.positions.shape[1] <= _MOST_AXES else CellsAtSites
            rows = -(-factor * values * len(sites.positions) // self._count)
            self._cells[values] = kind(sites, rows)
        return self._cells[values]

    def _whitened(self, rows: Array) -> tuple[Array, Array]:
        """The values in a padded list of rows, and their L⁻¹."""
        members = self._numbers[rows].ravel()
        members = members[members != NONE].astype(int)
        if len(members) == self._count:
            return np.arange(self._count), self._whole
        if self._is_kept:
            return members, whitener(self._matrix[np.ix_(members, members)])
        return members, whitener(self._solver.matrix(members))

    @cached_property
    def _matrix(self) -> Array:
        return self._solver.matrix(np.arange(self._count))

    @cached_property
    def _whole(self) -> Array:
        return whitener(self._solver.matrix(np.arange(self._count)))


def _steady_whitener(matrix: Array, variances: Array) -> Array:
    for jitter in joint.JITTERS:
        with suppress(np.linalg.LinAlgError):
            return whitener(matrix + np.diag(jitter * variances))
    raise np.linalg.LinAlgError("The targets' covariance is not positive definite.")
