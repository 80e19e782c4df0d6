"""What a way of computing must offer, so that the rest of inference is written once.

V is the covariance of one group's observations: the field's, plus a p × p block R at each site.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from xspde.common import Array
from xspde.engines.data import ReplicateGroup
from xspde.gmrf.draws import Streams
from xspde.model.parameters import Parameters

Coefficients = dict[Any, Array]

# Keeps R invertible where a site with no nugget sits on a node, relative to the field's variance.
_LEAST_NOISE = 1e-10


@dataclass(frozen=True, eq=False)
class Solution:
    """V⁻¹ B as `weights` (m, p, c), and the `field` from which the kriged B is read off."""

    weights: Array
    field: Array

    def combine(self, mix: Array) -> "Solution":
        return Solution(self.weights @ mix, self.field @ mix)


class Solver(ABC):
    """V factored for one group."""

    log_determinant: float
    noise_precision: Array  # (m, p, p): R⁻¹, and 0 where not observed
    size: int  # bytes

    @abstractmethod
    def solve(self, columns: Array) -> Solution: ...

    @abstractmethod
    def inverse_blocks(self, *, cross: bool = True) -> Array:
        """The p × p diagonal blocks of V⁻¹. Without `cross`, at least where R is non-zero."""

    @abstractmethod
    def sensitivity(self, residual: Solution) -> Coefficients:
        """The derivative of the group's log-likelihood in the engine's coefficients."""

    @abstractmethod
    def changes(self, residual: Solution, tangents: Coefficients) -> Array:
        """∂V/∂θ · V⁻¹ r for each parameter: (m, p, c, parameters)."""

    @abstractmethod
    def moments(self, solved: Solution, targets: Any) -> tuple[Array, Array]:
        """The kriged columns (t, p, c), and the covariance (t, p, p) of their error."""

    @abstractmethod
    def errors(self, targets: Any, generators: Streams) -> Array:
        """Joint draws (t, p, draws) of that error."""


class State(ABC):
    """An engine at given parameters."""

    @abstractmethod
    def given(self, group: ReplicateGroup) -> Solver: ...

    def sensitivity(self) -> Coefficients:
        """The part of one replicate's derivative that all groups share."""
        return {}

    @abstractmethod
    def targets(self, points: Array, scale: int | None = None) -> tuple[Any, Array]:
        """What solvers need to know of some points, and the covariance unresolved at each."""


class Engine(ABC):
    """Everything about a set of sites that the parameters do not change."""

    @abstractmethod
    def coefficients(self, parameters: Parameters) -> Coefficients:
        """Small arrays through which the parameters enter the likelihood."""

    @abstractmethod
    def at(self, parameters: Parameters) -> State: ...


def site_noise(blocks: Array, group: ReplicateGroup, variance: Array) -> Array:
    """R (m, p, p) with the known errors added, and the identity where not observed."""
    both = group.observed[:, :, None] & group.observed[:, None, :]
    noise, j = blocks * both, np.arange(len(variance))
    diagonal = np.maximum(noise[:, j, j] + group.error, _LEAST_NOISE * variance)
    noise[:, j, j] = np.where(group.observed, diagonal, 1)
    return noise


def invert_blocks(blocks: Array, observed: Array) -> tuple[Array, float]:
    """The observed part of each positive definite block's inverse, and the log determinant."""
    inverse, total = np.moveaxis(blocks, 0, -1).copy(), 0.0
    # Gauss–Jordan across all sites at once: LAPACK would be called once for each tiny block.
    for j in range(len(inverse)):
        pivot, column = inverse[j, j].copy(), inverse[:, j].copy()
        if not (pivot > 0).all():
            raise np.linalg.LinAlgError("The noise at a site is not positive definite.")
        total += float(np.log(pivot).sum())
        inverse[:, j], inverse[j, j], column[j] = 0, 1, 0
        inverse[j] /= pivot
        inverse -= column[:, None] * inverse[j]
    both = observed[:, :, None] & observed[:, None, :]
    return np.ascontiguousarray(np.moveaxis(inverse, -1, 0)) * both, total
