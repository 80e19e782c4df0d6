"""The amplitudes τ of K surfaces that make the data likeliest, with the surfaces integrated out.

Near the estimate the log-likelihood is cᵀz − ½ zᵀ J z, in coordinates z (K · b) whose prior is
independent with the sd τ. With T = diag(τ) and W = I + T J T, the integral's log is

    ½ (T c)ᵀ W⁻¹ (T c) − ½ log|W|.

Its top is found by the iteration of Fellner and Schall (Wood and Fasiolo 2017). A surface's
effective number of parameters is the trace of its block of I − W⁻¹.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from xspde.common import Array

_FIRST, _MOST = 0.3, 10.0  # amplitudes, in the log of the quantity
_GROWTH = 4
_MOST_ITERATIONS = 30
_SETTLED = 0.03  # in log τ
_NEXT_TO_NOTHING = 0.05  # effective parameters
# The gain that a surface must bring. By chance, one in forty flat surfaces would bring as much.
_LEAST_GAIN = 2.0
# Less will do beside others that are clear, because an sd and a range can pass for each other.
_LEAST_FURTHER_GAIN, _CLEARLY_VARIES = 0.5, 10.0


class Smoothing(NamedTuple):
    amplitudes: Array  # (K,), and 0 for a surface that is flat
    effective: Array  # (K,): numbers of parameters
    evidence: float  # the log of the integral, which is 0 if all are flat
    squares: Array  # (K,): the sum of (z / τ)² at the mode


class Quadratic:
    """The log-likelihood's `slope` c (K, b) and `curvature` J (K, b, K, b)."""

    def __init__(self, slope: Array, curvature: Array) -> None:
        self._slope = slope
        self._curvature = curvature

    def at(self, amplitudes: Array) -> Smoothing:
        effective, squares = np.zeros((2, len(amplitudes)))
        kept, b = np.flatnonzero(amplitudes), self._slope.shape[1]
        if len(kept) == 0:
            return Smoothing(amplitudes, effective, 0.0, squares)
        t = amplitudes[kept].repeat(b)
        curvature = self._curvature[kept][:, :, kept].reshape(len(t), len(t))
        root = linalg.cholesky(np.eye(len(t)) + t[:, None] * curvature * t, lower=True)
        inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
        whitened = inverse_root @ (t * self._slope[kept].ravel())
        squares[kept] = np.sum((whitened @ inverse_root).reshape(-1, b) ** 2, axis=1)
        effective[kept] = b - np.sum(inverse_root**2, axis=0).reshape(-1, b).sum(axis=1)
        evidence = whitened @ whitened / 2 - np.log(root.diagonal()).sum()
        return Smoothing(amplitudes, effective, float(evidence), squares)

    def best(self, start: Array, allowed: Array) -> Smoothing:
        """Surfaces that bring too little are made flat, the weakest first."""
        # The quadratic holds only nearby, so an amplitude grows a little at a time.
        most = np.where(start > 0, np.minimum(_GROWTH * start, _MOST), _GROWTH * _FIRST)
        found = self._iterate(np.where(start > 0, start, _FIRST) * allowed, most)
        while found.amplitudes.any():
            numbers = np.arange(len(start))
            without = [
                self.at(np.where(numbers == k, 0, found.amplitudes))
                for k in np.flatnonzero(found.amplitudes)
            ]
            rival = max(without, key=lambda smoothing: smoothing.evidence)
            least = _LEAST_FURTHER_GAIN if rival.evidence > _CLEARLY_VARIES else _LEAST_GAIN
            if found.evidence - rival.evidence >= least:
                break
            found = self._iterate(rival.amplitudes, most)
        return found

    def _iterate(self, amplitudes: Array, most: Array) -> Smoothing:
        for _ in range(_MOST_ITERATIONS):
            found = self.at(amplitudes)
            alive = found.effective > _NEXT_TO_NOTHING
            ratio = np.sqrt(found.squares / np.where(alive, found.effective, np.inf))
            amplitudes = np.minimum(ratio * amplitudes, most)
            if np.allclose(amplitudes, found.amplitudes, rtol=_SETTLED, atol=0):
                break
        return found
