"""Penalised-complexity priors (Fuglstad, Simpson, Lindgren and Rue 2019), for `fit(prior=...)`."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from xspde.common import Array, quantities
from xspde.common.messages import SPDEValueError

__all__ = ["pc_range", "pc_sd"]


class _Generator(Protocol):
    """A SciPy distribution before it is frozen, such as `scipy.stats.gamma`."""

    name: str


class Distribution(Protocol):
    """A frozen continuous SciPy distribution, such as `scipy.stats.gamma(2, scale=10)`.

    It is spelt out here because importing `scipy.stats` is slow, and waits until a prior is made.
    """

    # What it was frozen from, and with which arguments.
    dist: _Generator
    args: tuple[float, ...]
    kwds: dict[str, float]

    def pdf(self, x: ArrayLike, /) -> Array: ...
    def logpdf(self, x: ArrayLike, /) -> Array: ...
    def cdf(self, x: ArrayLike, /) -> Array: ...
    def sf(self, x: ArrayLike, /) -> Array: ...
    def ppf(self, q: ArrayLike, /) -> Array: ...
    def support(self) -> tuple[float, float]: ...
    def median(self) -> float: ...
    def mean(self) -> float: ...
    def std(self) -> float: ...


def pc_range(below: float, probability: float = 0.05, *, dim: int = 2) -> Distribution:
    """The frozen SciPy distribution that shrinks to long ranges, with P(range < below) as given.

    >>> round(float(pc_range(50, 0.1).cdf(50)), 6)
    0.1
    """
    from scipy import stats

    return stats.invweibull(dim / 2, scale=below * _rate(below, probability) ** (2 / dim))


def pc_sd(above: float, probability: float = 0.05) -> Distribution:
    """The frozen SciPy distribution that shrinks an sd to zero, with P(sd > above) as given.

    >>> round(float(pc_sd(3).sf(3)), 6)
    0.05
    """
    from scipy import stats

    return stats.expon(scale=above / _rate(above, probability))


def _rate(value: float, probability: float) -> float:
    """−log(probability): the rate of the exponential that exceeds 1 with that probability."""
    # A SciPy distribution could not keep a unit.
    value = quantities.plain("The prior's value", value, None)
    if not (0 < value < np.inf and 0 < probability < 1):
        raise SPDEValueError(
            f"Got the value {value!r} and the probability {probability!r}.",
            "Give a positive value, and a probability between 0 and 1.",
        )
    return float(-np.log(probability))


def __dir__() -> list[str]:
    return __all__
