"""The joint error of kriging at some targets, for draws and for the variances of sums.

The targets are taken from coarse to fine. Each is conditioned on the sites of its cell, and on its
nearest targets that come earlier (Katzfuss, Guinness, Gong and Zilber 2020). The targets' part U of
that factor has the error's covariance (UᵀU)⁻¹, so U⁻¹ times white noise is a draw.
"""

from contextlib import suppress

import numpy as np

from xspde.common import Array, memory
from xspde.common.messages import Code, Phrase
from xspde.engines.neighbours import blocks
from xspde.engines.neighbours.blocks import NONE, Blocks
from xspde.engines.neighbours.cells import Cells
from xspde.engines.neighbours.factor import BlockFactor
from xspde.engines.neighbours.fields import by_value
from xspde.engines.neighbours.kernels import Covariance
from xspde.engines.neighbours.kriging import Targets

_EARLIER_VALUES = 64
# Of the variance. Close targets of a smooth field all but determine one another.
JITTERS = 1e-10, 1e-8, 1e-6
_COPIES = 1.5  # of the factor, with the lists that it is made from


class JointError:
    """At t targets, whose columns are (t, p, c). The sites have the `observed` values (m, p)."""

    def __init__(
        self, covariance: Covariance, observed: Array, cells: Cells, targets: Targets
    ) -> None:
        (t, _), (m, p) = targets.positions.shape, observed.shape
        self._known = len(covariance.rows)
        everything = np.vstack([observed, np.ones((t, p), bool)])
        check_memory(t, p, cells.count)
        found = Blocks.of(_lists(cells, targets.positions, m, p), everything)
        rows, variables = np.divmod(np.arange(t * p), p)
        joined = covariance._replace(
            places=np.concatenate(
                [covariance.places, by_value(targets.places, rows, variables)], 2
            ),
            variables=np.append(covariance.variables, variables),
            rows=np.append(covariance.rows, m + rows),
        )
        variance = np.diag(covariance.pieces[:, 0, ..., 0].sum(axis=0).diagonal())
        for jitter in JITTERS:
            noise = np.concatenate([covariance.noise, np.tile(jitter * variance, (t, 1, 1))])
            with suppress(np.linalg.LinAlgError):
                self._factor = BlockFactor(joined._replace(noise=noise), found)
                return
        raise np.linalg.LinAlgError("The targets' covariance is not positive definite.")

    def of_white(self, white: Array) -> Array:
        """Draws of the error, from as many of white noise."""
        drawn = self._factor.substituted(self._padded(white), backwards=False)
        return drawn[self._known :].reshape(white.shape)

    def variances(self, columns: Array) -> Array:
        """(c,): the variance of the error times each column."""
        white = self._factor.substituted(self._padded(columns), backwards=True)
        return np.sum(white[self._known :] ** 2, axis=0)

    def _padded(self, columns: Array) -> Array:
        return np.pad(columns.reshape(-1, columns.shape[2]), ((self._known, 0), (0, 0)))


def check_memory(t: int, p: int, sites: int) -> None:
    """Refuse t targets, if their factor has no room with so many sites in each block."""
    memory.check(
        _COPIES * memory.NUMBER * t * p * (sites * p + 2 * _EARLIER_VALUES),
        f"The joint error at {t:,} locations",
        Phrase("Take a coarser grid", Code(" in at"), ", or a part of it at a time."),
    )


def in_blocks(cells: Cells, positions: Array, p: int) -> list[tuple[Array, Array, Array]]:
    """Some blocks at a time: the cell of each, and padded lists of its earlier and its own targets.

    A block is some targets of one level and one cell.
    """
    neighbours = max(round(_EARLIER_VALUES / np.sqrt(p)), 16)
    size, cell_of = blocks.own_rows(neighbours), cells.nearest(positions)
    every, pool, lists = np.ones((len(positions), 1), bool), np.empty(0, int), []
    for level in blocks.levels_of(positions, size):
        level = level[np.argsort(cell_of[level], kind="stable")]
        _, starts, counts = np.unique(cell_of[level], return_index=True, return_counts=True)
        padding = -counts % size
        level = np.insert(level, np.repeat(starts + counts, padding), NONE)
        pool = np.append(pool, level)
        for earlier, rows in blocks.of_level(positions, every, pool, len(level), neighbours):
            lists.append((cell_of[rows[:, 0]], earlier, rows))
    return lists


def _lists(cells: Cells, positions: Array, first: int, p: int) -> list[tuple[Array, Array]]:
    """The blocks with the sites of their cells. The targets' rows begin at `first`."""
    order, lists = in_blocks(cells, positions, p), []
    used = np.unique(np.concatenate([cell for cell, _, _ in order]))
    sites = cells.rows(used)
    for cell, *targets in order:
        earlier, rows = (np.where(own == NONE, NONE, own + first) for own in targets)
        lists.append((np.hstack([sites[np.searchsorted(used, cell)], earlier]), rows))
    return lists
