"""What a way of computing must offer, so that the rest of inference is written once.

V is the covariance of one group's observations: the field's, plus a p × p block R at each of its m
sites. The work is done in three stages, each of which is reused by many of the next:

    Engine (the sites)  →  State (at given parameters)  →  Solver (V factored for one group).

From the solvers of all the groups, a state then makes the `SimpleKriging` of any `Functional`.

Columns at the sites have the shape (m, p, c), and are 0 where a value is not observed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from xspde.common import Array
from xspde.engines import footprint
from xspde.engines.chain import Chain
from xspde.engines.coefficients import NUGGET, Coefficients, Key
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.functional import Functional
from xspde.gmrf.draws import Streams
from xspde.model.parameters import Parameters
from xspde.model.variation import SdFactors, SurfaceReader

# Keeps R invertible where a site with no nugget sits on a node, relative to the field's variance.
_LEAST_NOISE = 1e-10


@dataclass(frozen=True, eq=False)
class Solution:
    """V⁻¹ B as `weights` (m, p, c), and the `field` (..., c) from which the kriged B is read."""

    weights: Array
    field: Array

    @classmethod
    def at_observed(cls, observed: Array, field: Array) -> "Solution":
        """The solution whose `field` is V⁻¹ B itself, with a row for each of the `observed`."""
        weights = np.zeros((*observed.shape, field.shape[1]))
        weights[observed] = field
        return cls(weights, field)

    def combine(self, combination: Array) -> "Solution":
        """The solution for the columns B · combination."""
        return Solution(combined(self.weights, combination), combined(self.field, combination))

    def beside(self, other: "Solution") -> "Solution":
        """The solution for these columns, and then the other's."""
        weights = np.concatenate([self.weights, other.weights], axis=-1)
        return Solution(weights, np.concatenate([self.field, other.field], axis=-1))

    def of_columns(self, columns: slice) -> "Solution":
        return Solution(self.weights[..., columns], self.field[..., columns])


class Solver(ABC):
    """V factored for one group. A `residual` is the solution for the values less their mean."""

    log_determinant: float
    nbytes: int
    most_informing: float = np.inf  # replicates whose information is worth averaging

    @abstractmethod
    def solve(self, columns: Array) -> Solution:
        """V⁻¹ columns."""

    @abstractmethod
    def inverse_blocks(self, *, cross: bool = True) -> Array:
        """The p × p diagonal blocks of V⁻¹. Without `cross`, at least where R is non-zero."""

    @abstractmethod
    def field_product(self, columns: Array) -> Array:
        """V columns, without the nugget and the known errors."""

    @abstractmethod
    def gradient(self, residual: Solution, count: int, chain: Chain) -> Array:
        """The derivative of −½ (count · log|V| + Σ rᵀV⁻¹r) in the parameters.

        The sum is over the columns r. `State.sensitivity` may hold a part of the first term.
        """

    def noise_sensitivity(self, residual: Solution, count: int) -> Array:
        """(m, p, p): the same derivative in R. It is right at least where R is non-zero."""
        w = residual.weights
        return (w @ w.mT - (count * self.inverse_blocks(cross=False) if count else 0)) / 2

    @abstractmethod
    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        """∂V/∂θ · V⁻¹ r for each parameter θ: (m, p, c, q)."""

    def warm(self) -> None:
        """Do now what predictions would each wait for."""
        self.inverse_blocks(cross=False)

    def nugget_blocks(self, group: ReplicateGroup, nugget: Array) -> Array:
        """The nugget (·, p, p) that V has at the rows of its group."""
        return group.nugget_blocks(nugget)

    def release(self) -> None:  # noqa: B027
        """Free what was kept for the derivatives."""


class ReverseSolver(Solver):
    """A solver that differentiates in its engine's coefficients, whatever the parameters are."""

    @abstractmethod
    def sensitivity(self, residual: Solution, count: int) -> Coefficients:
        """The derivative of `gradient` in those coefficients."""

    def gradient(self, residual: Solution, count: int, chain: Chain) -> Array:
        return chain.gradient(self.sensitivity(residual, count))


SolverT = TypeVar("SolverT", bound=Solver, covariant=True)


class Factored(Protocol[SolverT]):
    """Data with V factored for each of their groups."""

    data: Data
    groups: list[ReplicateGroup]
    sd_factors: SdFactors | None

    def solved(self, index: int) -> tuple[SolverT, Solution]:
        """One group's solver, and its solution for the group's columns."""


class Query(NamedTuple):
    """What is to be kriged."""

    functional: Functional
    nugget_factor: Array  # (rows, p, 1 or m): on the nugget's sds, and zero for the field itself
    scale: int | None = None  # if that scale alone is wanted

    def of_rows(self, rows: Array) -> "Query":
        """The query for some distinct `rows`, which are in rising order."""
        if len(rows) == len(self.functional):
            return self
        return Query(self.functional[rows], self.nugget_factor[rows], self.scale)


class Kriged(NamedTuple):
    """The simple kriging K of one replicate, for v variables in some rows of a functional."""

    replicate: int
    rows: Array
    slots: Array  # one for all the rows, or one for each
    values: Array  # (rows, v): K y
    design: Array  # (rows, v, k): K X
    variables: slice = slice(None)


# They take each `Kriged` with the variance (rows, v) of its error, or with what draws that error as
# (rows, v, draws). Several threads may call them at once.
ReceiveMoments: TypeAlias = Callable[[Kriged, Array], None]
ReceiveDraws: TypeAlias = Callable[[Kriged, Callable[[], Array]], None]


class SimpleKriging(ABC):
    """The kriging of one `Query` with a known mean. It hands its results over part by part."""

    @abstractmethod
    def moments(self, receive: ReceiveMoments) -> None:
        """Hand over each row and slot once, with its variance."""

    @abstractmethod
    def draws(self, generators: Streams, receive: ReceiveDraws) -> None:
        """Hand over each row and slot once, with errors that are drawn jointly."""


class State(ABC, Generic[SolverT]):
    """An engine at given parameters."""

    parameters: Parameters

    @property
    def nugget(self) -> Array:
        """(p, p): the typical one."""
        return self.parameters.nugget

    def groups(self, data: Data) -> list[ReplicateGroup]:
        """The groups whose densities make up the likelihood."""
        return data.groups

    def groups_at_once(self, count: int) -> int:
        return footprint.groups_at_once(count)

    @abstractmethod
    def solver(self, group: ReplicateGroup) -> SolverT:
        """Factor V for one group."""

    def sensitivity(self) -> Coefficients:
        """The term of one replicate's derivative that is the same in all the groups."""
        return {}

    @abstractmethod
    def kriging(self, factored: Factored[SolverT], query: Query) -> SimpleKriging:
        """Prepare to krige from data that this state has factored."""


class Engine(ABC):
    """Everything about a set of sites that the parameters do not change."""

    needs_precise_tangents = True  # if the terms of its gradient nearly cancel

    def suits(self, parameters: Parameters) -> bool:
        """Whether it computes at these parameters what an engine made for them would."""
        return True

    def surface_readers(self) -> dict[Key, SurfaceReader]:
        """For each coefficient that has a first axis of points, what reads a surface there."""
        return {}

    def sd_factors(self, parameters: Parameters) -> SdFactors | None:
        """The factors at the sites, unless they all have the typical sd and nugget."""
        return None

    @abstractmethod
    def coefficients(self, parameters: Parameters) -> Coefficients:
        """Small arrays through which the parameters enter the likelihood."""

    @abstractmethod
    def at(self, parameters: Parameters) -> State[Solver]:
        """Do the work that all the groups share at these parameters."""


def combined(columns: Array, combination: Array) -> Array:
    """columns @ combination, as one product. NumPy would make one for each site."""
    return np.tensordot(columns, combination, 1)


def both_observed(observed: Array) -> Array:
    """(m, p, p): which pairs of variables are observed, from a mask (m, p)."""
    return observed[:, :, None] & observed[:, None, :]


class SitePairs(NamedTuple):
    """The pairs of observed values that share a site, each once."""

    in_blocks: tuple[Array, Array, Array]  # their places in blocks (m, p, p)
    in_matrix: tuple[Array, Array]  # and in the upper triangle of V
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, observed: Array) -> "SitePairs":
        m, p = observed.shape
        site, first, second = np.nonzero(np.triu(both_observed(observed)))
        number = np.cumsum(observed).reshape(m, p) - 1
        return cls((site, first, second), (number[site, first], number[site, second]), (m, p, p))

    def blocks(self, entries: Array) -> Array:
        """The symmetric blocks that have these entries at the pairs."""
        blocks = np.zeros(self.shape)
        blocks[self.in_blocks] = blocks.mT[self.in_blocks] = entries
        return blocks


def site_noise(blocks: Array, group: ReplicateGroup, field_variance: Array) -> Array:
    """R (m, p, p): the `blocks` with the known errors added, and the identity where unobserved."""
    noise = blocks * both_observed(group.observed)
    j = np.arange(len(field_variance))
    diagonal = np.maximum(noise[:, j, j] + group.error, _LEAST_NOISE * field_variance)
    noise[:, j, j] = np.where(group.observed, diagonal, 1)
    return noise


def nugget_derivatives(group: ReplicateGroup, tangents: Coefficients, weights: Array) -> Array:
    """The nugget's part of ∂V w: (m, p, c, q)."""
    if group.nugget_factor is None:
        return np.einsum("qij,mjc->micq", tangents[NUGGET], weights, optimize=True)
    factor = group.nugget_factor[..., None]
    inner = np.einsum("qij,mjc->micq", tangents[NUGGET], factor * weights, optimize=True)
    return factor[..., None] * inner


def invert_blocks(blocks: Array, observed: Array) -> tuple[Array, float]:
    """The inverse of each positive definite block, 0 where unobserved, and the log determinant."""
    # Gauss–Jordan across all sites at once: LAPACK would be called once for each tiny block.
    inverse = np.moveaxis(blocks, 0, -1).copy()
    log_determinant = 0.0
    for j in range(len(inverse)):
        pivot = inverse[j, j].copy()
        if not (pivot > 0).all():
            raise np.linalg.LinAlgError("The noise at a site is not positive definite.")
        log_determinant += float(np.log(pivot).sum())
        multipliers = inverse[:, j].copy()
        multipliers[j] = 0
        # Column j is eliminated, so its place can take column j of the identity.
        inverse[:, j] = 0
        inverse[j, j] = 1
        inverse[j] /= pivot
        inverse -= multipliers[:, None] * inverse[j]
    inverse = np.ascontiguousarray(np.moveaxis(inverse, -1, 0))
    return inverse * both_observed(observed), log_determinant
