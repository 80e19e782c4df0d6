"""What a way of factoring a linked group's V must offer.

Between the values v and w, at the entries a and b of the state and the lag u = t_w − t_v ≥ 0,

    V_vw = changing_ab exp(−λ_b u) + persistent_ab + noise_vw.

Columns have the shape (values, c). With a persistent part, the covariances of a target with the
state come as S = 2N numbers: those with the changing part, and then those with the persistent one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from xspde.common import Array
from xspde.engines.timeline import Timeline


class Terms(NamedTuple):
    """The parts of V, or the log-likelihood's derivatives in them."""

    changing: Array  # (N, N)
    persistent: Array | None  # (N, N)
    rates: Array  # (p,)
    noise: Array  # at the pairs of values that share a row


class Wanted(NamedTuple):
    """One variable at t targets, and which of them are wanted at each of some times."""

    variable: int
    cross: Array  # (t, S)
    timeline: Timeline
    rows: list[Array]


class TimeFactor(ABC):
    log_determinant: float
    nbytes: int

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """V⁻¹ columns."""

    @abstractmethod
    def inverse_at_pairs(self) -> Array:
        """V⁻¹ where the noise is given."""

    @abstractmethod
    def sensitivity(self, w: Array, count: int) -> Terms:
        """The derivatives of `Solver.sensitivity` in V's terms, for w = V⁻¹ r (values, c)."""

    @abstractmethod
    def products(self, matrices: Iterable[Array | None], w: Array) -> Iterator[Array]:
        """V w, for a V that has each of these as its changing part alone. None stands for zero."""

    @abstractmethod
    def rate_products(self, w: Array) -> Array:
        """∂V/∂λ w: (values, p)."""

    @abstractmethod
    def kriged(self, wanted: Wanted, weights: Array) -> Iterator[Array]:
        """For each time kᵀ weights (rows, c), where k are the covariances with the values."""

    @abstractmethod
    def explained(self, wanted: Wanted) -> list[Array]:
        """For each time kᵀ V⁻¹ k (rows,)."""

    @abstractmethod
    def warm(self) -> None:
        """Do now what many small calls of `explained` would each do again."""
