"""How far pseudo-observations are from settled, and Anderson's (1965) way of getting there sooner.

A pseudo-observation N(z, d) is taken in its natural form: the precision 1 / d, and the slope
(z − η) / d of its log density at the mean of η.
"""

from collections.abc import Sequence

import numpy as np

from xspde.common import Array
from xspde.engines.approximation.rules import Marginals, PseudoObservations

_REMEMBERED = 6  # sweeps
_DAMPING, _LEAST_DAMPING = 0.7, 0.1  # neighbours that all move at once would overshoot
_RELAPSE = 4.0  # times the last squared step, which shows that the history misleads
_LEAST_PRECISION = 0.2  # of the lower of the old and the proposed one

Pair = tuple[Marginals, PseudoObservations]  # with the pseudo-observations that they lead to


def distance(old: Marginals, new: PseudoObservations) -> float:
    """About how far new pseudo-observations can move the log-likelihood, at most."""
    slope = (new.value - old.mean) / new.variance - old.weights
    precision = 1 / new.variance - 1 / old.pseudo_observations.variance
    least_variance = np.minimum(new.variance, old.pseudo_observations.variance)
    return float(np.sum(slope**2 * least_variance / 2 + (precision * old.variance) ** 2 / 4))


class Accelerator:
    """Combines the last few sweeps so that their proposed steps cancel."""

    def __init__(self) -> None:
        self._states: list[Array] = []  # (3, values) each: 1 / d, z / d and the shift / d
        self._steps: list[Array] = []
        self._damping = _DAMPING

    def next(self, pairs: Sequence[Pair]) -> list[PseudoObservations]:
        """The next pseudo-observations of some variables, which are the same in every call."""
        state = np.hstack([_natural(old.pseudo_observations) for old, _ in pairs])
        proposed = np.hstack([_natural(new) for _, new in pairs])
        mean = np.concatenate([old.mean for old, _ in pairs])
        variance = np.concatenate([old.variance for old, _ in pairs])
        self._states = [*self._states, state][-_REMEMBERED:]
        self._steps = [*self._steps, proposed - state][-_REMEMBERED:]

        steps = np.array(self._steps)
        slopes = steps[:, 1] - mean * steps[:, 0]
        sizes = np.hstack([steps[:, 0] * variance, slopes * np.sqrt(2 * variance)])
        if len(sizes) > 1 and sizes[-1] @ sizes[-1] > _RELAPSE * sizes[-2] @ sizes[-2]:
            self._states, self._steps, sizes = self._states[-1:], self._steps[-1:], sizes[-1:]
            self._damping = max(self._damping / 2, _LEAST_DAMPING)
        reached = np.array(self._states) + self._damping * np.array(self._steps)
        weights = np.linalg.lstsq((sizes[-1] - sizes[:-1]).T, sizes[-1], rcond=1e-8)[0]
        mixed = reached[-1] - np.tensordot(weights, reached[-1] - reached[:-1], 1)

        # A value that this would make too vague takes its own step.
        is_safe = mixed[0] > _LEAST_PRECISION * np.minimum(state[0], proposed[0])
        precision, product, skew = np.where(is_safe, mixed, reached[-1])
        chosen = np.array([product, np.ones_like(product), skew]) / precision
        ends = np.cumsum([len(new.value) for _, new in pairs])
        return [PseudoObservations(*part) for part in np.split(chosen, ends[:-1], axis=1)]


def _natural(pseudo_observations: PseudoObservations) -> Array:
    value, variance, shift = pseudo_observations
    return np.array([np.ones_like(value), value, shift]) / variance
