"""One group's terms of the gradient and the information of `likelihood.py`, in q parameters.

With the residuals r, write w = V⁻¹ r, and u = ∂V/∂θ w with a column for each parameter.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspde.common import Array, memory
from xspde.engines import footprint
from xspde.engines.chain import Chain
from xspde.engines.coefficients import CONSTANTS, POWER
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.engine import Solution, Solver, combined
from xspde.engines.local.derivatives import SdFactorDerivatives
from xspde.engines.mean import MeanEstimate, RandomPart

OVER_VALUES = ((0, 1), (0, 1))  # the axes of sites and variables, in two arrays (m, p, ...)

_INFORMATION_NUMBERS = 3e7  # in u and its solves, over the replicates that estimate the information
_SOLVED_NUMBERS = 5_000_000  # of which a solve makes several copies


def shifts_of(data: Data, group: ReplicateGroup) -> Array:
    """(m, p, c): the shifts of Laplace's method in a group's values."""
    if data.responses is None:
        return np.zeros((*group.observed.shape, 1))
    return group.part_of(data.responses.shift)


@dataclass(frozen=True, eq=False)
class ConditionedGroup:
    """One group, with V factored and its mean estimated."""

    group: ReplicateGroup
    solver: Solver
    solution: Solution  # for the group's columns
    mean: MeanEstimate
    random: RandomPart

    @property
    def residual(self) -> Solution:
        return self.solution.combine(self.mean.to_residuals)

    @property
    def to_random(self) -> Array:
        """(c + k, r): combines the group's columns into Z Σ^½, as `mean.py` writes it."""
        return np.pad(self.random.root, ((self.group.count, 0), (0, 0)))

    def unexplained(self, shift: Array) -> Array:
        """The shifts (m, p, c), less what the basis effects take up of them."""
        return shift - self.group.design @ self.random.of_shift[:, None]


class PseudoObservationTerms(NamedTuple):
    """What the values behind the pseudo-observations add to the Gaussian log-likelihood.

    The rest concerns each variable's c constants. Their scores are a multiple of that of a nugget,
    through which they share information with the field, plus a part that is their own.
    """

    log_likelihood: float
    gradient: Array  # (p, c)
    as_nugget: Array  # (p, c): that multiple
    information: Array  # (p, c, c): of their own part
    is_poor: bool  # whether Laplace's method errs too much here


@dataclass(frozen=True, eq=False)
class GroupTerms:
    gradient: Array
    twice_information: Array  # (q, q)
    mean_overlap: Array  # (k, q): Σ XᵀV⁻¹u, which a shared mean has yet to take from that
    shares: Array | None  # (m, p, 2)
    moments: Array  # (3, p)


class GroupDerivatives:
    def __init__(self, data: Data, part: ConditionedGroup, nugget: Array, chain: Chain) -> None:
        self._data = data
        self._part = part
        self._group = part.group
        self._solver = part.solver
        self._nugget = nugget
        self._chain = chain
        self._residuals = part.group.columns @ part.mean.to_residuals
        self._residual = part.residual

    def terms(
        self,
        most_bytes: float,
        of_pseudo_observations: PseudoObservationTerms | None,
        *,
        separate: bool,
    ) -> GroupTerms:
        """`separate` says that the group's replicates have means of their own."""
        gradient = self._gradient()
        count, q = self._group.count, self._chain.count
        of_factors, shares, moments = None, None, np.zeros((3, self._data.size))
        if self._group.sd is not None:
            of_factors = self._of_factors(self._residuals, self._residual)
            shares, moments = of_factors.shares(), of_factors.moments()

        def of_batch(columns: slice) -> tuple[Array, Array]:
            u = self._covariance_derivatives(columns, of_pseudo_observations)
            if of_factors is not None:
                u += of_factors.covariance_derivatives(self._chain, columns)
            return self._products(u)

        batches = self._informing(most_bytes)
        squares, overlaps = zip(*map(of_batch, batches), strict=True)
        twice_information, overlap = np.sum(squares, axis=0), np.concatenate(overlaps, axis=1)
        used = batches[-1].stop
        self._solver.release()
        # Estimating the mean takes some of it away.
        mean_overlap = np.zeros((len(overlap), q))
        if separate:
            twice_information -= np.einsum(
                "kca,kl,lcb->ab", overlap, self._part.mean.covariance, overlap, optimize=True
            )
        else:
            mean_overlap = overlap.sum(axis=1) * count / used
        return GroupTerms(gradient, twice_information * count / used, mean_overlap, shares, moments)

    def _products(self, u: Array) -> tuple[Array, Array]:
        """uᵀV⁻¹u (q, q) and XᵀV⁻¹u (k, used, q). A large u is taken a few columns at a time."""
        q = u.shape[3]

        def of_part(part: Array) -> tuple[Array, Array]:
            columns = part.reshape(*u.shape[:2], math.prod(part.shape[2:]))
            weights = self._solver.solve(columns).weights.reshape(part.shape)
            square = u.reshape(-1, q).T @ weights.reshape(-1, part.shape[3])
            return square, np.tensordot(self._group.design, weights, OVER_VALUES)

        parts = np.array_split(u, min(q, 1 + u.size // _SOLVED_NUMBERS), axis=3)
        squares, overlaps = zip(*(of_part(part) for part in parts), strict=True)
        return np.hstack(squares), np.concatenate(overlaps, axis=2)

    def _gradient(self) -> Array:
        """The Gaussian gradient is a constant for each replicate, plus a square of its residuals.

        Basis effects add the squares of Z Σ^½. Laplace's method takes off those of its shifts,
        which is how the determinant moves with the mode.
        """
        part, count = self._part, self._group.count
        to_random = np.sqrt(count) * part.to_random
        size = to_random.shape[1] * (self._residual.field.size + self._residuals.size) // count
        first, *others = np.array_split(to_random, 1 + size // _SOLVED_NUMBERS, axis=1)
        columns = np.concatenate([self._residuals, combined(self._group.columns, first)], axis=2)
        solution = self._residual.beside(part.solution.combine(first))
        gradient = self._gaussian_gradient(columns, solution, count)
        for more in others:
            columns, solution = combined(self._group.columns, more), part.solution.combine(more)
            gradient += self._gaussian_gradient(columns, solution, 0)
        if POWER in self._chain.tangents:
            moved = self._residual.weights * self._moved_by_power()[0]
            gradient -= self._chain.gradient({POWER: moved.sum(axis=(0, 2))})
        shift = part.unexplained(shifts_of(self._data, self._group))
        if shift.any():
            gradient -= self._gaussian_gradient(shift, self._solver.solve(shift), 0)
        return gradient

    def _gaussian_gradient(self, columns: Array, solution: Solution, count: int) -> Array:
        """The gradient of −½ (count · log|V| + Σ rᵀV⁻¹r) through V, over some columns r."""
        chain = self._chain
        gradient = self._solver.gradient(solution, count, chain)
        if POWER in chain.tangents:
            gradient += chain.gradient({POWER: self._through_errors(solution, count)})
        if self._group.sd is not None:
            gradient += self._of_factors(columns, solution).gradient(chain, count)
        return gradient

    def _of_factors(self, residuals: Array, residual: Solution) -> SdFactorDerivatives:
        return SdFactorDerivatives(self._group, self._solver, self._nugget, residuals, residual)

    def _informing(self, most_bytes: float) -> list[slice]:
        """The information is an average, which some of the replicates estimate well enough.

        The memory decides only how many of them are taken at a time.
        """
        residual = self._residual
        each = self._chain.count * max(
            residual.field[..., 0].size + residual.weights[..., 0].size, 1
        )
        most = min(_INFORMATION_NUMBERS / each, self._solver.most_informing)
        used = int(np.clip(most, 1, self._group.count))
        at_once = max(int(most_bytes / (memory.NUMBER * footprint.INFORMATION_COPIES * each)), 1)
        return [slice(first, min(first + at_once, used)) for first in range(0, used, at_once)]

    def _covariance_derivatives(
        self, columns: slice, of_pseudo_observations: PseudoObservationTerms | None
    ) -> Array:
        """u as (m, p, columns, q). Moving the values by ∂y is like a u of −2 ∂y."""
        tangents, residual = self._chain.tangents, self._residual.of_columns(columns)
        u = self._solver.covariance_derivatives(residual, tangents)
        if self._data.bases:
            moved = self._group.design @ self._part.random.moved(self._data, tangents)
            u += moved[:, :, None]
        if POWER in tangents:
            of_values, of_error = (array[..., columns] for array in self._moved_by_power())
            like_u = of_error * residual.weights - 2 * of_values
            u += like_u[..., None] * tangents[POWER].T[:, None]
        if of_pseudo_observations is not None and CONSTANTS in tangents:
            as_nugget = np.einsum(
                "qjc,jc->jq", tangents[CONSTANTS], of_pseudo_observations.as_nugget
            )
            sd = 1 if self._group.sd is None else self._group.sd[..., None]
            u += (residual.weights / sd**2)[..., None] * as_nugget[:, None]
        return u

    def _moved_by_power(self) -> tuple[Array, Array]:
        """The derivatives (m, p, c) of the values, and of their known errors' variances."""
        data, group = self._data, self._group
        assert data.powered is not None
        powered = data.powered[group.index]
        observed, sd = group.observed[..., None], 1 if group.sd is None else group.sd[..., None]
        known = group.pick(data.known_error)[..., None]
        return observed * powered.slope() / sd, 2 * observed * known * powered.log_slope / sd**2

    def _through_errors(self, solution: Solution, count: int) -> Array:
        """(p,): the derivative in the powers, as far as they move the known errors."""
        of_error = self._moved_by_power()[1].mean(axis=2)
        if not of_error.any():
            return np.zeros(self._data.size)
        return np.einsum("mj,mjj->j", of_error, self._solver.noise_sensitivity(solution, count))
