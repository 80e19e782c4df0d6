"""Tables of a covariance as cubic pieces in the squared distance, which are quick to read.

A piece is a sixteenth of a doubling of the square. So the leading bits of that number say which
piece it lies in, and the others how far along, without a root or a logarithm. The pieces are linear
in the table of `dense/tables.py`, and err by about 1e-8 of the variogram.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.engines.dense.kernels import Knots

PER_DOUBLING, TERMS = 16, 4
FRACTION_BITS = 48  # of the 52 in a float's mantissa, the first four number the piece
_STENCIL = 6


class Pieces(NamedTuple):
    """Piece 0 is the constant at the distance zero. Piece k has the leading bits `first` + k."""

    first: int
    from_knots: sparse.csr_array  # (pieces · TERMS, knots)

    def of(self, table: Array) -> Array:
        """The coefficients (pieces, p, p, TERMS) of a table (knots, p, p)."""
        terms = self.from_knots @ table.reshape(len(table), -1)
        return np.moveaxis(terms.reshape(-1, TERMS, *table.shape[1:]), 1, -1)

    def back(self, in_pieces: Array) -> Array:
        """The derivative in a table, from that in its coefficients."""
        _, p, _, _ = in_pieces.shape
        terms = np.moveaxis(in_pieces, -1, 1).reshape(-1, p * p)
        return (self.from_knots.T @ terms).reshape(-1, p, p)


@lru_cache(maxsize=8)
def pieces_for(knots: Knots) -> Pieces:
    """The pieces for straight lines between places. On a sphere, the table is by arc."""
    distances = knots.distances()
    first, last = np.array([knots.shortest**2, distances[-4] ** 2]).view(np.int64) >> FRACTION_BITS
    edges = (np.arange(first + 1, last + 3) << FRACTION_BITS).view(float)
    # These nodes include both ends, so that the pieces meet.
    along = (1 - np.cos(np.linspace(0, np.pi, TERMS))) / 2
    chords = np.sqrt(edges[:-1, None] + np.diff(edges)[:, None] * along).ravel()
    if knots.radius > 0:
        chords = 2 * knots.radius * np.arcsin(np.minimum(chords / (2 * knots.radius), 1))
    to_terms = np.linalg.inv(np.vander(along, increasing=True))
    by_piece = sparse.kron(sparse.eye_array(len(edges) - 1), to_terms, "csr")
    at_zero = sparse.csr_array(([1.0], ([0], [0])), (TERMS, knots.size))
    return Pieces(int(first), sparse.vstack([at_zero, by_piece @ _read(knots, chords)], "csr"))


def _read(knots: Knots, distances: Array) -> sparse.csr_array:
    """Lagrange's weights of the knots, in the log of each distance."""
    position = np.log(distances / knots.distances()[1]) / knots.step
    low = np.clip(position.astype(int) - _STENCIL // 2 + 1, 0, knots.size - 1 - _STENCIL)
    steps = np.arange(_STENCIL)
    weights = np.ones((len(distances), _STENCIL))
    for other in steps:
        is_other = steps != other
        weights[:, is_other] *= (position - low - other)[:, None] / (steps[is_other] - other)
    columns, starts = 1 + low[:, None] + steps, _STENCIL * np.arange(len(distances) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(low), knots.size))
