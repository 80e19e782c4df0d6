"""Covariates as the features of `model/relevance.py`, whatever their units, skew and gaps.

A reading is a covariate's number, or the code of its class. It is NaN in a gap.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from xspde.common import Array
from xspde.common.indexing import distinct, indices_by_label
from xspde.model.relevance import CURVE, LINE, REACH, SCORE, Features

_QUANTILES = 9  # through which the normal scores pass; ranks would carry the sample's noise
_WAVES = np.arange(1, 17)  # the half waves of a curve
_WAVE_SDS = 1 / (_WAVES**2 + 4)  # as of a Matérn 3/2 field whose range is about the span
_SQUEEZE = 1.5  # scores, beyond which a curve changes ever less, because few values lie there
_MOST_CODES, _PLACES_PER_CODE = 24, 3  # such whole numbers may well stand for classes
# Sds beyond the data. Further out, one wild cell would swamp a sum of back-transformed means.
_FARTHEST = 1.5
_MOST_CLASSES = 200
_LEAST_SHRINKAGE = 0.01  # of the correlations, from which gaps are filled
_ROUNDING = 1e-12  # of a covariate's size


class _Encoded(NamedTuple):
    """One covariate at m rows."""

    parts: dict[int, Array]  # (m, ·) for each kind of weight
    doubt: Array


class _Classes:
    """An offset for each class. One that was seen once or never is like the average class."""

    def __init__(self, codes: Array) -> None:
        codes, counts = np.unique(np.nan_to_num(codes, nan=-2), return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:_MOST_CLASSES]
        kept = commonest[counts[commonest] > 1]
        self._codes, self._shares = codes[kept], counts[kept] / max(counts[kept].sum(), 1)

    def __call__(self, codes: Array) -> _Encoded:
        is_of = np.nan_to_num(codes, nan=-2)[:, None] == self._codes
        is_known = is_of.any(axis=1)
        offsets = is_of - is_known[:, None] * self._shares
        return _Encoded({SCORE: offsets, REACH: offsets}, 1.0 - is_known)


class _Numbers:
    """A line, a line in the normal scores, and a curve. Only the first goes beyond the data."""

    def __init__(self, readings: Array, places: int) -> None:
        values = readings[~np.isnan(readings)]
        self._mean, self._sd = values.mean(), values.std()
        top = special.ndtri(1 - 0.5 / len(values))
        levels = np.linspace(-top, top, _QUANTILES)
        quantiles = np.quantile(values, special.ndtr(levels), method="hazen")
        quantiles[[0, -1]] = values.min(), values.max()
        self._knots, tied = np.unique(quantiles, return_inverse=True)
        levels = np.bincount(tied, levels) / np.bincount(tied)
        scores = PchipInterpolator(self._knots, levels)(values)
        levels = (levels - scores.mean()) / max(scores.std(), 1)
        self._scores = PchipInterpolator(self._knots, levels)
        self._ends = special.ndtr(levels[[0, -1]] / _SQUEEZE)

        codes = np.unique(values)
        are_few = len(codes) <= min(_MOST_CODES, places / _PLACES_PER_CODE)
        self._codes = codes if are_few and not (codes % 1).any() else None
        # A curve is what the lines leave of its waves.
        scores = self.scores(values)
        waves, lines = self._waves(values, scores), np.column_stack([np.ones(len(values)), scores])
        self._in_lines = np.linalg.lstsq(lines, waves)[0]
        size = np.sqrt(np.sum((waves - lines @ self._in_lines) ** 2) / len(values))
        self._curve_factor = 1 / size if len(codes) > 2 else 0.0
        self._gap_share = 1 - len(values) / len(readings)

    def scores(self, values: Array) -> Array:
        return self._scores(np.clip(values, self._knots[0], self._knots[-1]))

    def _waves(self, values: Array, scores: Array) -> Array:
        if self._codes is not None:
            is_code = values[:, None] == self._codes
            return np.column_stack([is_code, ~is_code.any(axis=1)]).astype(float)
        along = (special.ndtr(scores / _SQUEEZE) - self._ends[0]) / np.ptp(self._ends)
        # The margin lets a curve have a slope at the ends of the data.
        return _WAVE_SDS * np.cos(np.pi * _WAVES * (0.05 + 0.9 * along)[:, None])

    def __call__(self, values: Array, scores: Array, doubt: Array) -> _Encoded:
        """`scores` have their gaps filled. A gap may itself tell of the variable."""
        is_gap = np.isnan(values)
        within = np.clip(values, self._knots[0], self._knots[-1])
        beyond = _FARTHEST * np.tanh(np.nan_to_num(values - within) / (_FARTHEST * self._sd))
        if self._codes is not None:  # how far a code lies from the others means nothing
            doubt, beyond = doubt + (beyond != 0), np.zeros_like(beyond)
        line = np.where(is_gap, scores, (within - self._mean) / self._sd + beyond)
        curve = (
            self._waves(values, scores) - self._in_lines[0] - np.outer(scores, self._in_lines[1])
        )
        curve = np.where(is_gap[:, None], 0, self._curve_factor * curve)
        if self._gap_share:
            curve = np.column_stack([curve, is_gap - self._gap_share])
        parts = {LINE: line[:, None], SCORE: scores[:, None], CURVE: curve, REACH: scores[:, None]}
        return _Encoded(parts, doubt + beyond**2)


class Encoder:
    """Makes features of the readings (m, c) of some covariates, as suits those of the data."""

    def __init__(self, readings: Array, are_classes: list[bool], places: int) -> None:
        self._classes: dict[int, _Classes] = {}
        self._numbers: dict[int, _Numbers] = {}
        for k, column in enumerate(readings.T):
            known = column[~np.isnan(column)]
            if are_classes[k]:
                self._classes[k] = _Classes(column)
            elif len(known) and np.ptp(known) > _ROUNDING * np.abs(known).max():
                self._numbers[k] = _Numbers(column, places)
        scores = np.nan_to_num(self._scores(readings))
        rows, count = scores.shape
        shrinkage = max(count / (count + rows), _LEAST_SHRINKAGE)
        covariance = (1 - shrinkage) * scores.T @ scores / rows + shrinkage * np.eye(count)
        self._precision = np.linalg.inv(covariance)

    def __call__(self, readings: Array) -> Features:
        scores, doubts = self._filled(self._scores(readings))
        encoded = {k: classes(readings[:, k]) for k, classes in self._classes.items()}
        for (k, numbers), own, doubt in zip(self._numbers.items(), scores.T, doubts.T, strict=True):
            encoded[k] = numbers(readings[:, k], own, doubt)

        def joined(kinds: tuple[int, ...]) -> tuple[Array, Array]:
            columns, weights = [np.empty((len(readings), 0))], []
            for k, (parts, _) in encoded.items():
                for kind in sorted(parts.keys() & kinds):
                    columns.append(parts[kind])
                    weights += [(REACH + 1) * k + kind] * parts[kind].shape[1]
            return np.hstack(columns), np.array(weights, int)

        doubt = np.zeros(readings.shape)
        for k, own in encoded.items():
            doubt[:, k] = own.doubt
        return Features(*joined((LINE, SCORE, CURVE)), *joined((REACH,)), doubt)

    def _scores(self, readings: Array) -> Array:
        scores = np.empty((len(readings), len(self._numbers)))
        for column, (k, numbers) in enumerate(self._numbers.items()):
            scores[:, column] = numbers.scores(readings[:, k])
        return scores

    def _filled(self, scores: Array) -> tuple[Array, Array]:
        """Each gap's mean and variance, given the other scores of its row."""
        is_gap, filled = np.isnan(scores), np.nan_to_num(scores)
        variances, gappy = np.zeros(scores.shape), np.flatnonzero(is_gap.any(axis=1))
        patterns = distinct(np.packbits(is_gap[gappy], axis=1))[1] if len(gappy) else gappy
        for members in indices_by_label(patterns):
            rows, gaps = gappy[members], np.flatnonzero(is_gap[gappy[members[0]]])
            covariance = np.linalg.inv(self._precision[np.ix_(gaps, gaps)])
            filled[np.ix_(rows, gaps)] = -filled[rows] @ self._precision[:, gaps] @ covariance
            variances[np.ix_(rows, gaps)] = covariance.diagonal()
        return filled, variances
