"""Coordinates for a correlation matrix, in which every point is positive definite.

The matrix is L Lᵀ for a lower triangular L (p, p) with rows of unit length. With the partial
correlations r_ij = tanh θ_ij, L_ij = r_ij · Π_{k<j} √(1 − r_ik²).
"""

from collections.abc import Sequence

import numpy as np

from xspde.common import Array
from xspde.common.messages import Note
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.group import Coordinate

_BOUND = 4.5  # on θ, for a partial correlation of 0.99975
_STRONGEST_START = 0.9995
# The bound is on a partial correlation, whose size and sign its row need not have.
_TIED = Note(
    "is at its bound: one follows from the other, or from several, as closely as the model "
    "allows, or else is too small to tell.",
    alarm=True,
)


def correlation_coordinates(
    names: Sequence[str], root: Array, pattern: str, at_bound: Note = _TIED
) -> list[Coordinate]:
    """A coordinate for each pair of variables, starting at the factor `root`."""
    remaining = np.sqrt(np.maximum(1 - np.cumsum(root**2, axis=1) + root**2, 1e-12))
    theta = np.arctanh(np.clip(root / remaining, -_STRONGEST_START, _STRONGEST_START))
    notes = BoundNotes.both(at_bound)
    return [
        Coordinate(pattern.format(names[j], names[i]), theta[i, j], -_BOUND, _BOUND, notes)
        for i, j in np.transpose(np.tril_indices(len(names), -1)).tolist()
    ]


def correlation_root(theta: Array, size: int) -> Array:
    """The factor L."""
    partial = np.eye(size)
    partial[np.tril_indices(size, -1)] = np.tanh(theta)
    remaining = np.cumprod(np.sqrt(1 - partial**2), axis=1)
    return partial * np.hstack([np.ones((size, 1)), remaining[:, :-1]])
