"""Vecchia's approximation of one group's V: its inverse is the sum of the blocks' UᵀU."""

import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from xspde.common import Array
from xspde.common.threads import cores, parallel_map, serial_blas
from xspde.engines.neighbours import gradients, kernels
from xspde.engines.neighbours.blocks import Blocks
from xspde.engines.neighbours.gradients import Sensitivity, Tangents
from xspde.engines.neighbours.kernels import Covariance, Pairs, Share

_Result = TypeVar("_Result")

_THREADED = 10_000  # entries of the factor; with fewer, a pass is over before threads have started


class BlockRoots:
    """The U of each block, once it is set. Columns have a row for each of the N values."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self._roots = np.zeros(blocks.offsets[-1])
        self.nbytes = self._roots.nbytes

    def set(self, block: int, root: Array) -> None:
        self._roots[self.blocks.offsets[block] : self.blocks.offsets[block + 1]] = root.ravel()

    @serial_blas()
    def solve(self, columns: Array) -> Array:
        product = np.zeros(columns.shape)
        if product.size:
            kernels.precision_times(
                self.blocks, self._roots, np.ascontiguousarray(columns), product
            )
        return product

    def times(self, columns: Array) -> Array:
        """V columns."""
        return self.substituted(self.substituted(columns, backwards=True), backwards=False)

    def substituted(self, columns: Array, *, backwards: bool) -> Array:
        """U⁻ᵀ columns, or else U⁻¹ columns."""
        solved = columns.T.copy()
        substitute = kernels.substitute_backwards if backwards else kernels.substitute_forwards
        is_large = len(self._roots) * len(solved) > 300 * _THREADED
        parallel_map(partial(substitute, self.blocks, self._roots), solved, threaded=is_large)
        return solved.T

    def diagonal_blocks(self, rows: Array, variables: Array, shape: tuple[int, ...]) -> Array:
        """The blocks (m, p, p) of V⁻¹, for values that have these rows and variables."""
        lower = np.zeros(shape)
        kernels.inverse_blocks(rows, variables, self.blocks, self._roots, lower)
        return lower + np.tril(lower, -1).mT


class BlockFactor(BlockRoots):
    """The roots for values at points."""

    def __init__(self, covariance: Covariance, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.covariance = covariance
        parts = self._shared_out(
            lambda share: kernels.factor(covariance, blocks, share, self._roots)
        )
        self.log_determinant = float(np.sum(parts))
        if np.isnan(self.log_determinant):
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")

    def inverse_blocks(self) -> Array:
        covariance = self.covariance
        return self.diagonal_blocks(covariance.rows, covariance.variables, covariance.noise.shape)

    def sensitivity(self, residuals: Array, count: int, *, in_places: bool) -> Sensitivity:
        """The derivatives of −½ (count · log|V| + Σ rᵀV⁻¹r)."""
        covariance, residuals = self.covariance, np.ascontiguousarray(residuals)
        places = covariance.places if in_places else covariance.places[..., :0]
        shapes = [
            own.shape for own in (covariance.pieces, places, covariance.noise, covariance.rates)
        ]

        def of_share(share: Share) -> Sensitivity:
            found = Sensitivity(*map(np.zeros, shapes))
            gradients.sensitivity(
                covariance, self.blocks, share, self._roots, residuals, float(count), found
            )
            return found

        found = Sensitivity(*map(total, zip(*self._shared_out(of_share), strict=True)))
        return found._replace(noise=(found.noise + found.noise.mT) / 2)

    def derivatives(self, residuals: Array, tangents: Tangents) -> Array:
        """(N, c, q): ∂V/∂θ V⁻¹ r, which is −V ∂V⁻¹/∂θ r."""
        residuals = np.ascontiguousarray(residuals)

        def of_share(share: Share) -> Array:
            found = np.zeros((len(tangents.rates), *residuals.T.shape))
            gradients.precision_derivatives(
                self.covariance, self.blocks, share, residuals, tangents, found
            )
            return found

        found = total(self._shared_out(of_share))
        return self.times(found.reshape(-1, len(residuals)).T).T.reshape(found.shape).T

    @serial_blas()
    def _shared_out(self, work: Callable[[Share], _Result]) -> list[_Result]:
        """The threads take the blocks in turn, which shares the work evenly."""
        count, size = len(self.blocks.own), int(np.diff(self.blocks.starts).max())
        parts = min(cores(), count) if len(self._roots) > _THREADED else 1

        def of_part(part: int) -> _Result:
            pairs = Pairs.for_blocks(len(self.covariance.pieces), size)
            return work(Share(np.arange(part, count, parts), pairs, np.empty(size * size)))

        return parallel_map(of_part, range(parts))


def total(parts: Iterable[Array]) -> Array:
    """The sum of some arrays, in the place of the first."""
    return reduce(operator.iadd, parts)
