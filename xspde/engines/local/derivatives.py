"""The derivatives of a scaled group's log-likelihood in the logs of its factors S and T.

In the scaled values, V = K + N + E. A change B of log S, and B′ of log T, changes it by

    ∂V = B K + K B + B′ N + N B′.

Below, w = V⁻¹ r for the residuals r, and f = K w is the kriged field. Both are (m, p, c).
"""

import numpy as np

from xspde.common import Array
from xspde.engines.chain import Chain
from xspde.engines.coefficients import Key
from xspde.engines.data import ReplicateGroup
from xspde.engines.engine import Solution, Solver, both_observed
from xspde.engines.local.engine import LOG_NUGGET, LOG_SD


class SdFactorDerivatives:
    def __init__(
        self,
        group: ReplicateGroup,
        solver: Solver,
        nugget: Array,
        residuals: Array,
        solution: Solution,
    ) -> None:
        self._group = group
        self._solver = solver
        self._residuals, self._solution = residuals, solution
        weights = self._weights = solution.weights
        self._nugget = solver.nugget_blocks(group, nugget) * both_observed(group.observed)
        self._kriged_noise = self._nugget @ weights
        self._kriged_field = residuals - self._kriged_noise - group.error[..., None] * weights

        # The diagonals (m, p) of V⁻¹ N and V⁻¹ K: how much of each value is noise, and signal.
        inverse = solver.inverse_blocks(cross=False)
        self._noise = np.sum(inverse * self._nugget, axis=2)
        self._inverse = inverse.diagonal(axis1=1, axis2=2)
        self._signal = group.observed - self._noise - self._inverse * group.error

    def gradient(self, chain: Chain, count: int) -> Array:
        """S divides the values, N and E, and T multiplies N. That holds for any approximate V."""
        group, gradient = self._group, chain.zeros()
        in_noise = self._solver.noise_sensitivity(self._solution, count)
        in_log_nugget = 2 * np.sum(in_noise * self._nugget, axis=2)
        in_log_sd = np.sum(self._weights * self._residuals, axis=2) - count * group.observed
        in_log_sd -= in_log_nugget + 2 * in_noise.diagonal(axis1=1, axis2=2) * group.error
        for key, sensitivity in ((LOG_SD, in_log_sd), (LOG_NUGGET, in_log_nugget)):
            by_site = np.einsum("mj,mjq->mq", sensitivity, self._tangents(chain, key))
            gradient += chain.of_points(key, by_site, group.rows)
        return gradient

    def shares(self) -> Array:
        """(m, p, 2): about how much each value tells of the field's parameters, and the nugget."""
        return self._weights.shape[2] * np.stack([self._signal, self._noise**2], axis=2)

    def moments(self) -> Array:
        """(3, p): the sums of the powers 0, 2 and 4 of the held-out errors, in their own sds."""
        observed = self._group.observed[..., None]
        squares = self._weights**2 / np.where(observed, self._inverse[..., None], 1)
        return np.array([np.sum(observed * squares**power, axis=(0, 2)) for power in range(3)])

    def _tangents(self, chain: Chain, key: Key) -> Array:
        """The tangents of one of the logs at the group's sites: (m, p, q)."""
        return self._group.pick(np.moveaxis(chain.tangents[key], 0, -1))

    def covariance_derivatives(self, chain: Chain, columns: slice) -> Array:
        """∂V w (m, p, columns, q), for some of the replicates."""
        w = self._weights[..., columns, None]
        of_sd, of_nugget = (self._tangents(chain, key)[:, :, None] for key in (LOG_SD, LOG_NUGGET))
        derivatives = of_sd * self._kriged_field[..., columns, None]
        derivatives += of_nugget * self._kriged_noise[..., columns, None]
        derivatives += np.einsum("mij,mjcq->micq", self._nugget, of_nugget * w)
        moving = np.flatnonzero(of_sd.any(axis=(0, 1, 2)))
        if len(moving) > 0:
            moved = of_sd[..., moving] * w
            product = self._solver.field_product(moved.reshape(*w.shape[:2], -1))
            derivatives[..., moving] += product.reshape(moved.shape)
        return derivatives
