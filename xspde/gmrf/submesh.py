"""The variance that is too fine for a mesh to carry. docs/method.md derives it.

In a cell of edge h it is, on average, the spectrum S beyond the wavenumber c = CUTOFF / h:

    (2π)^−d ∫ S(k) / (1 + (c / ‖k‖)⁸) dk.

Cells are put in levels by their size, and a table (levels, p, p) holds this for each level.

Most of it is the error of linear interpolation, which vanishes at the nodes. But a fractional
system can be so rough that much lies far beyond the cutoff, and is missing at the nodes too. Its
table has a second row for each level, with that *even* part.
"""

from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.hankel import SHELL
from xspde.model.system import System

# The ball of wavenumbers up to CUTOFF / h holds as many waves as a lattice of edge h has nodes.
CUTOFF = {1: np.pi, 2: np.sqrt(8 * np.pi / np.sqrt(3)), 3: (6 * np.sqrt(2) * np.pi**2) ** (1 / 3)}
_SHARPNESS = 8  # of the smooth step at the cutoff
_LEVELS_PER_OCTAVE = 8
_TIE_BREAK = 0.1  # of a level, so that rounding error does not split equal cells between two
# The integral is a sum over log k, from this far below the cutoffs to this far above them.
_LOG_STEP, _LOG_BELOW, _LOG_ABOVE = 0.25, 3, 10
_LOG_ABOVE_FRACTIONAL = 25
_EVEN_FROM = 4  # cutoffs; at ν = 0.2 the even part then matches what a lattice's nodes lack


class Submesh:
    """The missing covariance, tabulated for the sizes of one mesh's cells."""

    def __init__(self, mesh: Mesh, system: System) -> None:
        edges = tessellation_of(mesh).edges
        octaves = np.log2(edges / edges.max())
        rounded = np.rint(_LEVELS_PER_OCTAVE * octaves + _TIE_BREAK)
        steps, self._levels = np.unique(rounded, return_inverse=True)  # levels: (cells,)
        level_edges = edges.max() * 2 ** (steps / _LEVELS_PER_OCTAVE)
        cutoffs = CUTOFF[mesh.dim] / level_edges

        lowest = np.log(cutoffs.min()) - _LOG_BELOW
        above = _LOG_ABOVE_FRACTIONAL if system.fractional else _LOG_ABOVE
        k = np.exp(np.arange(lowest, np.log(cutoffs.max()) + above, _LOG_STEP))
        shells = SHELL[mesh.dim] * _LOG_STEP * k**mesh.dim
        self._squares = k * k
        self._quadrature = shells / (1 + (cutoffs[:, None] / k) ** _SHARPNESS)  # (levels, k)
        self._level_count = len(steps)
        if system.fractional:
            even = shells / (1 + (_EVEN_FROM * cutoffs[:, None] / k) ** _SHARPNESS)
            self._quadrature = np.vstack([self._quadrature - even, even])

    def weights(self, cells: Array, share: Array, profile_: Array) -> "SubmeshWeights":
        """The weights of points in these cells, given their `share` of the term and profile."""
        level = self._levels[cells]
        if len(self._quadrature) == self._level_count:
            return SubmeshWeights(level[:, None], (share * profile_)[:, None])
        rows = np.column_stack([level, level + self._level_count])
        return SubmeshWeights(rows, np.column_stack([share * profile_, share]))

    def cell_means(self, table: Array) -> Array:
        """The variances (cells, p) that a `table` gives each cell on average."""
        variances = table.diagonal(axis1=1, axis2=2)
        return variances.reshape(-1, self._level_count, table.shape[1]).sum(axis=0)[self._levels]

    def table(self, system: System) -> Array:
        """The mean missing covariance (levels, p, p) over a cell of each size."""
        return np.tensordot(self._quadrature, system.spectrum(self._squares), 1)


@dataclass(frozen=True, eq=False)
class SubmeshWeights:
    """The sub-mesh covariance at each of n points is a weighted sum of the table's rows."""

    level: Array  # (n, 1 or 2)
    weight: Array  # (n, 1 or 2)

    def __getitem__(self, rows: Array) -> "SubmeshWeights":
        return SubmeshWeights(self.level[rows], self.weight[rows])

    def covariance(self, table: Array) -> Array:
        """The covariance (n, p, p) at the points, from a table (levels, p, p)."""
        return (self.weight[..., None, None] * table[self.level]).sum(axis=1)

    def sum_by_level(self, blocks: Array, levels: int) -> Array:
        """The transpose of `covariance`: from blocks (n, p, p) to a table (levels, p, p)."""
        p = blocks.shape[1]
        table = np.empty((levels, p, p))
        for i, j in np.ndindex(p, p):
            weighted = self.weight * blocks[:, i, j, None]
            table[:, i, j] = np.bincount(self.level.ravel(), weighted.ravel(), levels)
        return table


def profile(barycentric: Array) -> Array:
    """How the missing variance varies in a cell: 0 at its nodes, and 1 on average."""
    dim = barycentric.shape[1] - 1
    return np.maximum(1 - (barycentric**2).sum(axis=1), 0) * (dim + 2) / dim
