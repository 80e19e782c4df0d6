"""The variance that is too fine for a mesh to carry. docs/method.md derives it."""

from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.hankel import SHELL
from xspde.model.system import System

# The ball of wavenumbers up to CUTOFF / h holds as many waves as a lattice of edge h has nodes.
CUTOFF = {1: np.pi, 2: np.sqrt(8 * np.pi / np.sqrt(3)), 3: (6 * np.sqrt(2) * np.pi**2) ** (1 / 3)}
_PER_OCTAVE = 8


class Submesh:
    """The missing covariance, tabulated for the sizes of one mesh's cells."""

    def __init__(self, mesh: Mesh) -> None:
        logs = np.log2(tessellation_of(mesh).edges / tessellation_of(mesh).edges.max())
        steps, self.levels = np.unique(np.rint(_PER_OCTAVE * logs + 0.1), return_inverse=True)
        edges = tessellation_of(mesh).edges.max() * 2 ** (steps / _PER_OCTAVE)
        cutoff, step = CUTOFF[mesh.dim] / edges, 0.25
        k = np.exp(np.arange(np.log(cutoff.min()) - 3, np.log(cutoff.max()) + 10, step))
        self._square = k * k
        self._weights = SHELL[mesh.dim] * step * k**mesh.dim / (1 + (cutoff[:, None] / k) ** 8)

    def table(self, system: System) -> Array:
        """(levels, p, p): the mean over a cell of each size."""
        return np.tensordot(self._weights, system.spectrum(self._square), 1)


@dataclass(frozen=True, eq=False)
class Share:
    """What some points get of a table: `amount` times the row `level`."""

    level: Array
    amount: Array

    def __getitem__(self, rows: Array) -> "Share":
        return Share(self.level[rows], self.amount[rows])

    def of(self, table: Array) -> Array:
        return self.amount[:, None, None] * table[self.level]

    def totals(self, blocks: Array, levels: int) -> Array:
        """The transpose of `of`."""
        flat = blocks.reshape(-1, blocks.shape[1] ** 2).T
        sums = [np.bincount(self.level, self.amount * part, levels) for part in flat]
        return np.transpose(sums).reshape(levels, *blocks.shape[1:])


def profile(weights: Array) -> Array:
    """How the missing variance varies in a cell: 0 at its nodes, and 1 on average."""
    dim = weights.shape[1] - 1
    return np.maximum(1 - (weights**2).sum(axis=1), 0) * (dim + 2) / dim
