"""From a derivative in an engine's coefficients to that in the parameters.

Most parameters come with their tangents. The b coefficients of each of K surfaces are too many for
that. But a surface acts on *pointwise* coefficients, such as the range at each node, and only
through its value at each point. So the tangent in its level, times the basis, gives them all.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.engines.coefficients import NUGGET, Coefficients, Key


@dataclass(frozen=True, eq=False)
class Chain:
    """A gradient holds the q parameters, and then the K · b coefficients of any surfaces."""

    tangents: Coefficients
    surfaces: int = 0  # K; their levels are the last of the q parameters
    bases: Mapping[Key, sparse.csr_array] = field(default_factory=dict)  # (points, b)

    @property
    def count(self) -> int:
        """q."""
        return len(self.tangents[NUGGET])

    def zeros(self) -> Array:
        knots = max((basis.shape[1] for basis in self.bases.values()), default=0)
        return np.zeros(self.count + self.surfaces * knots)

    def gradient(self, sensitivity: Coefficients) -> Array:
        gradient = self.zeros()
        for key, derivative in sensitivity.items():
            tangents = self.tangents[key]
            if key in self.bases:
                gradient += self.of_points(key, np.einsum("qnj,nj->nq", tangents, derivative))
            else:
                gradient[: self.count] += np.tensordot(tangents, derivative, derivative.ndim)
        return gradient

    def of_points(self, key: Key, by_point: Array, rows: Array | None = None) -> Array:
        """The gradient, from the share (m, q) of each point, or of some `rows` of them."""
        if not self.surfaces:
            return by_point.sum(axis=0)
        basis = self.bases[key] if rows is None else self.bases[key][rows]
        of_surfaces = basis.T @ by_point[:, -self.surfaces :]
        return np.concatenate([by_point.sum(axis=0), of_surfaces.T.ravel()])
