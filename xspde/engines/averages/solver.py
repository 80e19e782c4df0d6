"""One group's V in the blocks of `neighbours/blocks.py`. With a single block it is exact.

The notation is that of `neighbours/kernels.py`. A covariance between two means is expensive, so all
the derivatives of a block are made in one pass, and serve both the gradient and the information.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from xspde.common import Array, memory
from xspde.common.threads import cores, parallel_map, serial_blas
from xspde.engines import footprint
from xspde.engines.averages import kernels
from xspde.engines.averages.covariance import LOG_NUGGETS, Covariance, Index, Rows, Tangents
from xspde.engines.chain import Chain
from xspde.engines.coefficients import NUGGET, Coefficients
from xspde.engines.data import ReplicateGroup
from xspde.engines.engine import Solution, Solver, site_noise
from xspde.engines.neighbours.blocks import Blocks
from xspde.engines.neighbours.factor import BlockRoots, total
from xspde.engines.timeline import Timeline
from xspde.model.parameters import Parameters

_Result = TypeVar("_Result")

_INFORMING_VALUES = 20_000  # which estimate an average information well


def whitener(matrix: Array) -> Array:
    """L⁻¹ for A = L Lᵀ, which is made in the place of A."""
    if len(matrix) and not kernels.whiten(matrix):
        raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
    return matrix.T


class _Block(NamedTuple):
    members: Array  # (s,)
    own: int
    white: Array  # (s, s): L⁻¹
    changes: Array | None = None  # (s, s, q): the lower triangle of ∂A, with half its diagonal

    def split(self, columns: Array) -> tuple[Array, Array]:
        """N r and UᵀU r, each (s, c)."""
        known, white = len(self.members) - self.own, self.white @ columns[self.members]
        return self.white[:known].T @ white[:known], self.white[known:].T @ white[known:]

    def twice_sensitivity(self, columns: Array, count: int) -> Array:
        """(s, s): twice the derivative in A of −½ (count · log|V| + Σ rᵀV⁻¹r)."""
        (n, u), own = self.split(columns), self.white[-self.own :]
        return (u + n) @ u.T + u @ n.T - count * (own.T @ own)


class _Moved(NamedTuple):
    """Some tangents as the blocks need them, and the blocks that there is room to keep."""

    given: Coefficients
    of_parts: Tangents
    of_noise: Array  # (m, p, p, q)
    kept: dict[int, _Block]


class AverageSolver(Solver):
    """A `Solution.field` is B itself, with a row for each of the N observed values."""

    def __init__(
        self,
        covariance: Covariance,
        parameters: Parameters,
        rows: Rows,
        group: ReplicateGroup,
        blocks: Blocks,
        timeline: Timeline | None,
    ) -> None:
        """Linked replicates have the `timeline` of them all."""
        self.covariance, self.group, self._rows, self._blocks = covariance, group, rows, blocks
        self._row, self._variable = (own.copy() for own in np.nonzero(group.observed))
        slots = np.broadcast_to(group.slots[:, 0], len(group.rows))[self._row]
        self._index = Index(group.rows[self._row], self._variable, slots)
        when = None if timeline is None else timeline[slots]
        self.values = covariance.read(rows, self._index, when)

        factor = np.exp(rows.extents.log_nuggets(parameters)[group.rows])
        factor = factor if group.nugget_factor is None else factor * group.nugget_factor
        self._nugget_factors = factor[:, :, None] * factor[:, None, :]
        self._nugget = parameters.nugget * self._nugget_factors
        self._noise = site_noise(self._nugget, group, covariance.variance)

        self._roots = BlockRoots(blocks)
        self.log_determinant = float(np.sum(self._over_blocks(self._factor)))
        self.nbytes = self._roots.nbytes
        self.most_informing = 1 + _INFORMING_VALUES // len(slots)
        self._moved: _Moved | None = None

    def matrix(self, members: Array) -> Array:
        """V among some of the values, with their noise."""
        return self._with_noise(self.covariance.among(self.values, members), members)

    def solve(self, columns: Array) -> Solution:
        values = columns[self.group.observed]
        return Solution(self._at_sites(self._roots.solve(values)), values)

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        return self._inverse_blocks

    @cached_property
    def _inverse_blocks(self) -> Array:
        return self._roots.diagonal_blocks(self._row, self._variable, self._noise.shape)

    def field_product(self, columns: Array) -> Array:
        product = self._at_sites(self._roots.times(columns[self.group.observed]))
        return product - self._noise @ columns

    def gradient(self, residual: Solution, count: int, chain: Chain) -> Array:
        moved, gradient = self._moved_by(chain.tangents), chain.zeros()

        def of_blocks(numbers: Array) -> Array:
            found = np.zeros(chain.count)
            for number in numbers:
                block = self._differentiated(number, moved)
                assert block.changes is not None
                twice = block.twice_sensitivity(residual.field, count)
                found += twice.ravel() @ block.changes.reshape(twice.size, -1)
            return found

        gradient[: chain.count] = total(self._over_blocks(of_blocks))
        return gradient

    def noise_sensitivity(self, residual: Solution, count: int) -> Array:
        def of_blocks(numbers: Array) -> Array:
            found = np.zeros(self._noise.shape)
            for number in numbers:
                block = (self._moved and self._moved.kept.get(number)) or self._block(number)
                in_block, in_noise = self._same_row(block.members)
                found[in_noise] += block.twice_sensitivity(residual.field, count)[in_block] / 2
            return found

        return total(self._over_blocks(of_blocks))

    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        """∂V w is −V ∂V⁻¹ r, and a block's part of −∂V⁻¹ r is A⁻¹ ∂A u + UᵀU ∂A n."""
        moved, (size, c), q = self._moved_by(tangents), residual.field.shape, len(tangents[NUGGET])

        def of_blocks(numbers: Array) -> Array:
            found = np.zeros((size, c * q))
            for number in numbers:
                block = self._differentiated(number, moved)
                assert block.changes is not None
                s, both = len(block.members), np.hstack(block.split(residual.field))
                product = (both.T @ block.changes.reshape(s, -1)).reshape(2 * c, s, q)
                product = both.T @ block.changes + product.swapaxes(0, 1)
                of_n, of_u = np.split(block.white @ product.reshape(s, -1), 2, axis=1)
                of_u[s - block.own :] += of_n[s - block.own :]
                found[block.members] += block.white.T @ of_u
            return found

        product = self._roots.times(total(self._over_blocks(of_blocks)))
        return self._at_sites(product.reshape(size, c, q))

    def _factor(self, numbers: Array) -> float:
        log_determinant = 0.0
        for number in numbers:
            _, own, white, _ = self._block(number)
            self._roots.set(number, white[-own:])
            log_determinant -= 2 * np.log(white.diagonal()[-own:]).sum()
        return log_determinant

    def _block(self, number: int) -> _Block:
        members = self._blocks.members_of(number)
        return _Block(members, self._blocks.own[number], whitener(self.matrix(members)))

    def _differentiated(self, number: int, moved: _Moved) -> _Block:
        if number in moved.kept:
            return moved.kept[number]
        members, q = self._blocks.members_of(number), moved.of_noise.shape[3]
        changes = np.zeros((len(members), len(members), q))
        matrix = self.covariance.with_derivatives(self.values, members, moved.of_parts, changes)
        (a, b), in_noise = self._same_row(members)
        changes[a, b] += (a >= b)[:, None] * moved.of_noise[in_noise]
        changes[np.diag_indices(len(members))] /= 2
        white = whitener(self._with_noise(matrix, members))
        block = _Block(members, self._blocks.own[number], white, changes)
        if len(moved.kept) * (changes.nbytes + white.nbytes) < footprint.kept_bytes() / 2:
            moved.kept[number] = block
        return block

    def _moved_by(self, tangents: Coefficients) -> _Moved:
        if self._moved is None or self._moved.given is not tangents:
            size, q = np.diff(self._blocks.starts).max(), len(tangents[NUGGET])
            memory.check(
                memory.NUMBER * (q + 6) * float(size) ** 2,
                f"The derivatives of the covariance among {size:,} values",
                "Leave method out, or take fewer variables.",
            )
            of_noise = self._nugget_factors[..., None] * np.moveaxis(tangents[NUGGET], 0, -1)
            if LOG_NUGGETS in tangents:
                logs = np.moveaxis(tangents[LOG_NUGGETS][:, self.group.rows], 0, -1)
                of_noise += self._nugget[..., None] * (logs[:, :, None] + logs[:, None])
            of_parts = self.covariance.tangents(self._rows, self._index, tangents)
            self._moved = _Moved(tangents, of_parts, of_noise, {})
        return self._moved

    def nugget_blocks(self, group: ReplicateGroup, nugget: Array) -> Array:
        return nugget * self._nugget_factors

    def release(self) -> None:
        self._moved = None

    def _same_row(self, members: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The pairs among some values that share a row: in their matrix, and in the noise."""
        rows, variables = self._row[members], self._variable[members]
        a, b = np.nonzero(rows[:, None] == rows)
        return (a, b), (rows[a], variables[a], variables[b])

    def _with_noise(self, matrix: Array, members: Array) -> Array:
        in_matrix, in_noise = self._same_row(members)
        matrix[in_matrix] += self._noise[in_noise]
        return matrix

    @serial_blas()
    def _over_blocks(self, work: Callable[[Array], _Result]) -> list[_Result]:
        count = len(self._blocks.own)
        parts = min(cores(), count)
        return parallel_map(work, [np.arange(part, count, parts) for part in range(parts)])

    def _at_sites(self, columns: Array) -> Array:
        at_sites = np.zeros((*self.group.observed.shape, *columns.shape[1:]))
        at_sites[self.group.observed] = columns
        return at_sites
