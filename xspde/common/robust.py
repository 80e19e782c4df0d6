"""Measures of some errors that a few wild ones among them do not move."""

import numpy as np
from scipy import special

from xspde.common import Array

_BULK = 0.9
_GROSS = 7.0  # sds, which even the long tails of real errors seldom reach
_DOUBTFUL_CHANCE, _WILD_CHANCE = 0.05, 1e-3  # that clean data have any such error
_ESTIMATED = 4  # degrees of freedom that go to the plainest model


def spread(errors: Array) -> float:
    """The sd of Gaussian errors about zero, from the nine tenths of them that are smallest."""
    return float(
        np.quantile(np.abs(errors), _BULK, method="lower") / special.ndtri(0.5 + _BULK / 2)
    )


def doubtful(count: int) -> float:
    """The size, in estimated sds, that the largest of so many errors seldom reaches."""
    return _largest(count, _DOUBTFUL_CHANCE)


def wild(count: int) -> float:
    """The size that it all but never reaches, if they are Gaussian."""
    return _largest(count, _WILD_CHANCE)


def gross(count: int) -> float:
    """The size that the largest of so many real errors, with their long tails, seldom reaches."""
    return max(_GROSS, wild(count))


def _largest(count: int, chance: float) -> float:
    """The size that the largest error reaches with this chance, by Bonferroni's bound on t."""
    return float(-special.stdtrit(max(count - _ESTIMATED, 1), chance / (2 * max(count, 1))))
