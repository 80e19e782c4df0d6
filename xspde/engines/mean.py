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
from xspde.engines.coefficients import Coefficients, basis_key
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
    pull: Array  # (k,): XᵀV⁻¹ times the residuals
    sensitivity: Coefficients  # the derivative of the log-likelihood in each effect's covariance

    @classmethod
    def none(cls, count: int) -> "RandomPart":
        return cls(0.0, np.zeros((count, 0)), np.zeros(count), np.zeros(count), {})

    def moved(self, data: Data, tangents: Coefficients) -> Array:
        """(k, q): ∂D times the `pull`, for each parameter."""
        moved = np.zeros((len(self.pull), len(tangents[basis_key(0)])))
        for number, basis in enumerate(data.bases):
            change, pull = tangents[basis_key(number)], self.pull[basis.columns]
            moved[basis.columns] = (change * pull if change.ndim == 2 else change @ pull).T
        return moved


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
    effects = list(zip(data.bases, parameters.basis_effects, strict=True))
    is_random, root = np.zeros(k, bool), np.zeros((k, k))
    for basis, effect in effects:
        is_random[basis.columns] = True
        root[np.ix_(basis.columns, basis.columns)] = basis.root(effect)
    root = root[:, is_random]  # D^½ so far
    factor = np.linalg.cholesky(np.eye(root.shape[1]) + root.T @ gram @ root)
    if effects:
        root = linalg.solve_triangular(factor, root.T, lower=True).T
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
    twice = np.outer(pull, pull) - np.outer(shift_pull, shift_pull) - reduced_gram
    sensitivity = {}
    for number, (basis, effect) in enumerate(effects):
        block = twice[np.ix_(basis.columns, basis.columns)] / 2
        sensitivity[basis_key(number)] = block.diagonal() if effect.range is None else block
    random = RandomPart(
        deviance=coefficients[is_random] @ pull[is_random] + 2 * np.log(factor.diagonal()).sum(),
        root=root,
        of_shift=shifted,
        pull=pull,
        sensitivity=sensitivity,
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
