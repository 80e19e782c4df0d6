"""The k coefficients of the design, by generalised least squares.

They follow from G = XᵀV⁻¹X and b = XᵀV⁻¹y. Those of basis effects are *random*: they have a prior
N(0, D), and are integrated out. With their columns Z, the likelihood is then that of the covariance
V + Z D Zᵀ, and given the other coefficients they have the covariance Σ = (D⁻¹ + ZᵀV⁻¹Z)⁻¹. All is
written in D^½ and never in D⁻¹, so a variance may be zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.engines.data import NULL_EIGENVALUE, Data
from xspde.gmrf.draws import square_root
from xspde.model.parameters import Parameters

# From the generalised least-squares coefficients and their precision, to the posterior mode, its
# precision and the log prior density there. It sees only those that are not random.
MeanPrior: TypeAlias = Callable[[Array, Array], tuple[Array, Array, float]]


@dataclass(frozen=True, eq=False)
class MeanEstimate:
    """The coefficients for the c replicates of one group."""

    coefficients: Array  # (k, c)
    covariance: Array  # (k, k)

    @property
    def to_residuals(self) -> Array:
        """(c + k, c): combines the group's columns into y − Xβ."""
        return np.vstack([np.eye(self.coefficients.shape[1]), -self.coefficients])

    @cached_property
    def root(self) -> Array:
        """L with L Lᵀ = covariance."""
        return square_root(self.covariance)


class RandomPart(NamedTuple):
    """What the r random coefficients add to the likelihood and to its derivatives."""

    deviance: float
    root: Array  # (k, r): Σ^½, in the rows of the random coefficients
    of_shift: Array  # (k,): the coefficients that Laplace's shifts alone would give them
    slopes: Array  # (k, effects): the derivatives of the coefficients in each effect's variance
    gradient: Array  # (effects,): that of the log-likelihood

    @classmethod
    def none(cls, count: int) -> "RandomPart":
        empty = np.zeros((count, 0))
        return cls(0.0, empty, np.zeros(count), empty, np.zeros(0))


class SharedMean(NamedTuple):
    """One set of coefficients for all the replicates."""

    coefficients: Array  # (k,)
    covariance: Array
    log_prior: float
    random: RandomPart


def shared_mean(
    data: Data,
    parameters: Parameters,
    gram: Array,
    projection: Array,
    of_shift: Array,
    mean_prior: MeanPrior | None,
) -> SharedMean:
    """The coefficients, from G, b, and XᵀV⁻¹ times the shifts of Laplace's method."""
    k = len(gram)
    membership = np.zeros((k, len(data.bases)))  # of each column in each basis effect
    for number, basis in enumerate(data.bases):
        membership[basis.columns, number] = 1
    is_random = membership.any(axis=1)
    sd = (membership @ [effect.sd for effect in parameters.basis_effects])[is_random]

    scaled_gram = sd[:, None] * gram[np.ix_(is_random, is_random)] * sd
    factor = np.linalg.cholesky(np.eye(len(sd)) + scaled_gram)
    root = np.zeros((k, len(sd)))
    if len(sd):
        root[is_random] = linalg.solve_triangular(factor, np.diag(sd), lower=True).T
    explained = gram @ root
    # G and b for the covariance V + Z D Zᵀ.
    reduced_gram = gram - explained @ explained.T
    reduced_projection = projection - explained @ (root.T @ projection)

    precision = reduced_gram[np.ix_(~is_random, ~is_random)]
    fixed, log_prior = pseudo_inverse(precision) @ reduced_projection[~is_random], 0.0
    if mean_prior is not None:
        fixed, precision, log_prior = mean_prior(fixed, precision)
    # The random coefficients take up part of any change in the others.
    response = (np.eye(k) - root @ explained.T)[:, ~is_random]
    coefficients = response @ fixed + root @ (root.T @ projection)
    covariance = response @ pseudo_inverse(precision) @ response.T + root @ root.T

    shifted = root @ (root.T @ of_shift)
    pull, shift_pull = projection - gram @ coefficients, of_shift - gram @ shifted
    random = RandomPart(
        deviance=coefficients[is_random] @ pull[is_random] + 2 * np.log(factor.diagonal()).sum(),
        root=root,
        of_shift=shifted,
        slopes=pull[:, None] * membership,
        gradient=(pull**2 - shift_pull**2 - reduced_gram.diagonal()) @ membership / 2,
    )
    return SharedMean(coefficients, covariance, log_prior, random)


def pseudo_inverse(matrix: Array) -> Array:
    """The inverse of a positive semi-definite matrix, whatever the units of its rows."""
    if matrix.size == 0:
        return matrix
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    units = np.outer(roots, roots)
    unit_free = (matrix + matrix.T) / (2 * units)
    return np.linalg.pinv(unit_free, NULL_EIGENVALUE, hermitian=True) / units
