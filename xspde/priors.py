"""Penalised-complexity priors (Fuglstad, Simpson, Lindgren and Rue 2019), for `fit(prior=...)`."""

from typing import Any

import numpy as np

__all__ = ["pc_range", "pc_sd"]


def pc_range(below: float, probability: float = 0.05, *, dim: int = 2) -> Any:
    """The frozen SciPy distribution that shrinks to long ranges, with P(range < below) as given.

    >>> round(float(pc_range(50, 0.1).cdf(50)), 6)
    0.1
    """
    from scipy import stats

    return stats.invweibull(dim / 2, scale=below * _rate(below, probability) ** (2 / dim))


def pc_sd(above: float, probability: float = 0.05) -> Any:
    """The frozen SciPy distribution that shrinks an sd to zero, with P(sd > above) as given.

    >>> round(float(pc_sd(3).sf(3)), 6)
    0.05
    """
    from scipy import stats

    return stats.expon(scale=above / _rate(above, probability))


def _rate(value: float, probability: float) -> float:
    if not (0 < value < np.inf and 0 < probability < 1):
        raise ValueError(
            f"Got the value {value!r} and the probability {probability!r}. Give a positive value, "
            "and a probability between 0 and 1."
        )
    return float(-np.log(probability))
