"""Learning how much each covariate matters, by the marginal likelihood of a sample of the values.

The values have the prior of `model/relevance.py`, beside a simple model of all else: an exponential
field, a nugget, and any other terms of the mean. The fit itself then estimates the field, and the
size of the covariates' part, in whichever model was asked for.

Each part of the prior has a size, which the covariates share: a weight's log is the part's level,
plus the covariate's departure, less what keeps the sum of the squares the same. So a covariate that
gains takes from all the others. The departures have a multivariate t prior. Few data then leave the
weights alike, which is ridge regression, and clear evidence frees a covariate at little cost.
docs/covariates.md gives the evidence for the constants.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from xspde.common import Array
from xspde.common.threads import parallel_map, serial_blas
from xspde.estimation.optimiser import maximise
from xspde.model.relevance import REACH, Features, Relevance, distances

# The prior's medians, for values of sd 1. Those of the weights are divided by √c.
_RANGE, _FIELD, _NUGGET, _JOINT, _OTHER = 0.15, 0.5, 0.35, 0.35, 0.25
_WEIGHTS = np.array([0.2, 0.5, 0.2, 0.5])  # of a line, scores, a curve and the reach
USUAL_SD = math.hypot(_JOINT, *_WEIGHTS[:REACH])  # of the whole function, at those
_SPREAD = 0.8  # the sd of each of those logs
_DEPARTURE, _FREEDOM = 0.7, 2  # the scale of the t, and its degrees of freedom
_ALIKE = 0.7  # the correlation between the departures of one covariate
_WIDEST = 8.0  # how far the log of an sd or a range may leave its median
_JITTER = 1e-8
_TOLERANCE, _STEPS = 0.05, 40
_BY_CHANCE = 0.2  # a needless second search costs only time
_FAVOUR = 2.0  # a departure
_SHARED = 4  # the range, the field, the nugget and the joint surface lead θ


class Block(NamedTuple):
    """Some values, which are taken as independent of those of the other blocks."""

    values: Array  # (m,), of sd 1 over all the blocks
    features: Features
    points: Array  # in units of the data's extent
    replicates: Array
    known: Array  # (m, m): the covariance of known errors, and a vague one of the fixed terms
    others: list[Array]  # (m, m) each: further covariances, whose sds are estimated


def learn(blocks: list[Block]) -> Relevance:
    """The weights at the mode of their posterior."""
    prior = _Prior(blocks[0].features.doubt.shape[1], len(blocks[0].others))
    widest = np.where(np.arange(prior.size) < prior.leading, _WIDEST, np.inf)
    evidence = partial(Evidence, blocks, prior)
    search = partial(
        maximise, evidence, bounds=(-widest, widest), tolerance=_TOLERANCE, steps=_STEPS
    )
    with serial_blas():
        optimum = search(np.zeros(prior.size))
        if pair := _missed_pair(evidence(optimum.position)):
            other = search(prior.favouring(optimum.position, pair))
            optimum = max(optimum, other, key=lambda found: found.value)
        covariance = np.linalg.inv(optimum.information)
    # Each departure counts for the share of its precision that comes from the data.
    from_prior = np.einsum("ab,ba->a", covariance, prior.precision(optimum.position))
    count = np.sum(1 - from_prior[prior.leading :]) + 1 - from_prior[_SHARED - 1]
    values = np.exp(prior.logs(optimum.position))
    weights = values[prior.leading :].reshape(-1, len(_WEIGHTS))
    return Relevance(weights.tolist(), float(values[_SHARED - 1]), float(count))


def _missed_pair(evidence: "Evidence") -> list[int]:
    """Two covariates whose product the residuals clearly follow, by a score test of every pair.

    If neither has an effect by itself, no gradient leads to their interaction.
    """
    owner = evidence.blocks[0].features.coordinate_weight // len(_WEIGHTS)
    is_pair = owner[:, None] < owner
    scores, variances = np.zeros((2, *is_pair.shape))
    for block, terms in zip(evidence.blocks, evidence.terms, strict=True):
        z = block.features.coordinates
        scores += z.T @ (terms.alpha[:, None] * z)
        variances += z.T**2 @ (terms.precisions[:, None] * z**2)
    squares = np.where(is_pair, scores**2 / np.maximum(variances, _JITTER), 0)
    if not is_pair.any() or special.chdtrc(1, squares.max()) * is_pair.sum() > _BY_CHANCE:
        return []
    return owner[list(np.unravel_index(squares.argmax(), squares.shape))].tolist()


class _Prior:
    """A position has the leading logs, four levels and c × 4 departures, less their medians."""

    def __init__(self, covariates: int, others: int) -> None:
        parts = len(_WEIGHTS)
        self.leading = _SHARED + others
        self._normal = self.leading + parts
        self.size = self._normal + covariates * parts
        weights = np.tile(_WEIGHTS / np.sqrt(covariates), covariates)
        self._medians = np.log([_RANGE, _FIELD, _NUGGET, _JOINT, *[_OTHER] * others, *weights])
        self._within = np.linalg.inv(_DEPARTURE**2 * (_ALIKE + (1 - _ALIKE) * np.eye(parts)))

    def logs(self, position: Array) -> Array:
        """θ: the logs of the leading parameters, and then of the flattened weights."""
        levels = position[self.leading : self._normal]
        shares = self._log_shares(position) + np.log(len(self._departures(position)))
        return self._medians + np.append(position[: self.leading], levels + shares / 2)

    def back(self, position: Array, derivative: Array) -> Array:
        """Derivatives (θ, ·) as those in the position."""
        leading, weights = np.split(derivative, [self.leading])
        by_covariate = weights.reshape(-1, len(_WEIGHTS), weights.shape[1])
        levels = by_covariate.sum(axis=0)
        departures = by_covariate - np.exp(self._log_shares(position))[..., None] * levels
        return np.concatenate([leading, levels, departures.reshape(weights.shape)])

    def _log_shares(self, position: Array) -> Array:
        """(c, 4): the log of each covariate's share in the squared weights of a part."""
        return special.log_softmax(2 * self._departures(position), axis=0)

    def favouring(self, position: Array, covariates: list[int]) -> Array:
        """A start at which some covariates have as much reach as any, and more."""
        start = position.copy()
        reach = self._departures(start)[:, REACH]
        reach[covariates] = max(reach.max(), _FAVOUR)
        start[_SHARED - 1], start[self.leading + REACH] = _SPREAD, 0
        return start

    def log_density(self, position: Array) -> float:
        normal = position[: self._normal] / _SPREAD
        of_t = (_FREEDOM + len(_WEIGHTS)) * np.log1p(self._squares(position) / _FREEDOM)
        return float(-(normal @ normal + of_t.sum()) / 2)

    def precision(self, position: Array) -> Array:
        """That of the Gaussian which has the prior's gradient here."""
        factors = (_FREEDOM + len(_WEIGHTS)) / (_FREEDOM + self._squares(position))
        normal = np.eye(self._normal) / _SPREAD**2
        return linalg.block_diag(normal, np.kron(np.diag(factors), self._within))

    def _departures(self, position: Array) -> Array:
        return position[self._normal :].reshape(-1, len(_WEIGHTS))

    def _squares(self, position: Array) -> Array:
        departures = self._departures(position)
        return np.sum(departures @ self._within * departures, axis=1)


@dataclass(eq=False)
class Evidence:
    """The log posterior at one position, as the optimiser takes it."""

    blocks: list[Block]
    prior: _Prior
    position: Array

    def __post_init__(self) -> None:
        parameters = np.exp(self.prior.logs(self.position))
        self.terms = parallel_map(lambda block: _likelihood(block, parameters), self.blocks)
        self.value = sum(own.value for own in self.terms) + self.prior.log_density(self.position)

    def derivatives(self) -> tuple[Array, Array]:
        back = partial(self.prior.back, self.position)
        precision = self.prior.precision(self.position)
        gradient = np.sum([own.gradient for own in self.terms], axis=0)
        information = np.sum([own.information for own in self.terms], axis=0)
        in_position = back(gradient[:, None])[:, 0] - precision @ self.position
        return in_position, back(back(information).T) + precision


class _Terms(NamedTuple):
    """One block's log-likelihood, with its gradient and average information in θ."""

    value: float
    gradient: Array
    information: Array
    alpha: Array  # K⁻¹ times the values
    precisions: Array  # the diagonal of K⁻¹


def _likelihood(block: Block, parameters: Array) -> _Terms:
    leading, weights = np.split(parameters, [_SHARED + len(block.others)])
    range_, field_sd, nugget, joint_sd = leading[:_SHARED]
    features, count = block.features, len(block.values)
    additive, z = features.weighted(weights)

    apart = cdist(block.points, block.points) / range_
    field = field_sd**2 * np.exp(-apart) * (block.replicates[:, None] == block.replicates)
    distance = distances(z, z)
    joint = joint_sd**2 * np.exp(-distance)
    others = [sd**2 * other for sd, other in zip(leading[_SHARED:], block.others, strict=True)]
    covariance = sum(others, additive @ additive.T + field + joint + block.known)
    covariance[np.diag_indices(count)] += nugget**2 + _JITTER

    root = linalg.cholesky(covariance, lower=True, check_finite=False)
    inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
    inverse = inverse_root.T @ inverse_root
    alpha = inverse @ block.values
    value = -block.values @ alpha / 2 - np.log(root.diagonal()).sum()

    # The gradient is ½ Σ pull · ∂K, and the information ½ uᵀK⁻¹u for u = ∂K α.
    pull = np.outer(alpha, alpha) - inverse
    changes = [field * apart, 2 * field, 2 * nugget**2 * np.eye(count), 2 * joint]
    changes += [2 * other for other in others]
    gradient = [np.vdot(pull, change) / 2 for change in changes]
    u = [change @ alpha for change in changes]

    # A coordinate's weight changes K by slope · (z(a) − z(b))².
    slope = -np.divide(joint, distance, out=np.zeros_like(joint), where=distance > 0)
    pulled, weighted = pull * slope, z * alpha[:, None]
    of_coordinates = pulled.sum(axis=1) @ z**2 - np.sum(z * (pulled @ z), axis=0)
    u_of_coordinates = z * (z * (slope @ alpha)[:, None] - 2 * slope @ weighted)
    u_of_coordinates += slope @ (z * weighted)
    of_additive = np.sum(additive * (pull @ additive), axis=0)

    by_weight = np.zeros((len(weights), 1 + count))
    for which, first, rest in (
        (features.additive_weight, of_additive, 2 * additive * (alpha @ additive)),
        (features.coordinate_weight, of_coordinates, u_of_coordinates),
    ):
        np.add.at(by_weight, which, np.column_stack([first, rest.T]))
    white = np.vstack([u, by_weight[:, 1:]]) @ inverse_root.T
    in_all = np.append(gradient, by_weight[:, 0])
    return _Terms(value, in_all, white @ white.T / 2, alpha, inverse.diagonal().copy())
