"""The learnt function of the covariates, as a term whose columns every engine can take.

Its columns are the leading eigenfunctions of its prior, by Nyström's method: with the covariance
K = U Λ Uᵀ among some *landmarks*, they are K(x, landmarks) U Λ^−½. They are exact at the data if
those are few. What they leave out at a typical site becomes part of the nugget, and a target gets
whatever it lacks beyond that as its remainder.
"""

import numpy as np

from xspde.common import Array
from xspde.common.threads import parallel_map
from xspde.engines.basis import BasisPrior
from xspde.estimation.relevance import USUAL_SD
from xspde.inputs.learnt.stack import Stack
from xspde.inputs.mean import remainder
from xspde.inputs.mean.term import ModelFrame, Source, Term
from xspde.model.relevance import REACH, Features, Relevance, distances

MOST_COLUMNS = 300
_LANDMARKS = 1000
_TYPICAL_ROWS = 4000
_LEAST_EIGENVALUE = 1e-8  # of the largest
_ROWS_AT_ONCE = 500  # whose features stay in the cache


class Learnt(Term):
    """Its variance over the data is 1, so the sd of its coefficients is that of the function."""

    kind = "covariates"
    name = ""
    is_listed = False
    is_deferred = True
    unseen = remainder.COLUMNS

    def __init__(self, stack: Stack, relevance: Relevance, most_columns: int) -> None:
        self.stack, self._relevance = stack, relevance
        self._encoder, self._weights = stack.encoder, np.array(relevance.weights)
        additive, self._landmarks = self._encoder(stack.typical(_LANDMARKS)).weighted(self._weights)
        # The function is centred over the landmarks, because the mean has its own intercept.
        self._additive_mean = additive.mean(axis=0)
        additive -= self._additive_mean
        joint = self._joint(self._landmarks)
        self._joint_mean = joint.mean(axis=0)
        joint += self._joint_mean.mean() - self._joint_mean - self._joint_mean[:, None]

        values, vectors = np.linalg.eigh(additive @ additive.T + joint)
        least = _LEAST_EIGENVALUE * max(values[-1], 1)
        kept = np.flatnonzero(values > least)[::-1][:most_columns]
        values, vectors = values[kept], vectors[:, kept]
        # Seeded draws must not depend on the signs that LAPACK happens to give.
        signs = np.sign(np.cos(np.arange(len(vectors))) @ vectors)
        self._from_joint = vectors * signs / np.sqrt(values)
        self._from_additive = additive.T @ self._from_joint
        self._sd = float(np.sqrt(values.sum() / len(vectors))) or 1.0
        self._usual_lack = self._project(self._encoder(stack.typical(_TYPICAL_ROWS)))[1].mean()

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.stack.covariates

    @property
    def column_names(self) -> list[str]:
        return [str(k) for k in range(self._from_joint.shape[1] + self.unseen)]

    @property
    def prior(self) -> BasisPrior:
        draws = max(self._from_joint.shape[1], 1)
        return BasisPrior(draws, usual_share=USUAL_SD, share=self._sd, learnt=self._relevance.count)

    def read(self, frame: ModelFrame) -> list[Array]:
        return [covariate.read(frame)[0] for covariate in self.sources]

    def suffices(self, readings: Array, *, is_grid: bool) -> Array:
        """A grid's cell lies outside the area if it lacks most covariates, by number or by weight.

        One layer alone does not decide that, because its hole is more likely a gap than a border.
        """
        is_gap = np.isnan(readings) & is_grid
        weights = np.square(self._weights[:, :REACH]).sum(axis=1)
        count, weight = is_gap.sum(axis=1), is_gap.mT @ weights / weights.sum()
        return (count <= len(weights) / 2) & ((count < 2) | (weight <= 0.5))

    def expand(self, readings: Array) -> Array:
        columns = np.empty((len(readings), len(self.column_names)))

        def fill(first: int) -> None:
            rows = slice(first, first + _ROWS_AT_ONCE)
            features = self._encoder(readings[rows])
            seen, lack = self._project(features)
            unseen = remainder.columns(lack - self._usual_lack, features.coordinates)
            columns[rows] = np.hstack([seen, unseen]) / self._sd

        parallel_map(fill, range(0, len(readings), _ROWS_AT_ONCE))
        return columns

    def _joint(self, coordinates: Array) -> Array:
        return self._relevance.joint**2 * np.exp(-distances(coordinates, self._landmarks))

    def _project(self, features: Features) -> tuple[Array, Array]:
        """The eigenfunctions at some rows, and the variance that they lack there."""
        additive, coordinates = features.weighted(self._weights)
        additive -= self._additive_mean
        joint = self._joint(coordinates)
        columns = additive @ self._from_additive + (joint - self._joint_mean) @ self._from_joint
        variance = self._relevance.joint**2 - 2 * joint.mean(axis=1) + self._joint_mean.mean()
        variance += np.square(additive).sum(axis=1) - np.square(columns).sum(axis=1)
        return columns, variance + self._relevance.variance_in_doubt(features.doubt)
