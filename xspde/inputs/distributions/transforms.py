"""The transforms under which a variable is Gaussian, and the way back to the data's scale.

A value y has forward(y) ~ N(mean, variance). All methods work element by element.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its stats load only if they are used
from scipy import optimize, special

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.inputs.distributions.base import Predictive
from xspde.model import boxcox

_TINY_VARIANCE = 1e-300  # lets the cdf of an exact prediction be a step
_FOLDING_SDS = 5  # a Gaussian further than this from zero has no negative values to fold back
_QUADRATURE_NODES = 48
_REACH = 8  # sds, beyond which a Gaussian has no weight
_START_SAMPLE = 20_000  # values, for a starting power
_MANY_ZEROS = 0.02  # of the values


class Transform(Predictive):
    """An invertible map from a variable's values to a Gaussian. This base is the identity."""

    @property
    def growth(self) -> float:
        """The most that the log of large values rises, for each unit of the Gaussian."""
        return 0.0

    def check(self, name: str, values: Array) -> None:
        """Refuse values that have no image."""

    def suited_to(self, values: Array, power: float | None) -> "Transform":
        """This transform with any constants that it takes from the values, and a fixed `power`."""
        return self

    def with_power(self, power: float) -> "Transform":
        """This transform at another Box–Cox power, if it has one."""
        return self

    def forward(self, values: Array) -> Array:
        """The Gaussian's values for those on the data's scale."""
        return values

    def backward(self, values: Array) -> Array:
        """The values on the data's scale for those of the Gaussian."""
        return values

    def drawn(self, gaussian: Array, rng: np.random.Generator) -> Array:
        return self.backward(gaussian)

    def slope(self, values: Array) -> Array:
        """The derivative of `forward`."""
        return np.ones_like(values)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, variance

    def quantile(self, mean: Array, variance: Array, level: float) -> Array:
        return self.backward(mean + np.sqrt(variance) * special.ndtri(level))

    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        return special.ndtr((self.forward(values) - mean) / np.sqrt(variance + _TINY_VARIANCE))

    def log_density(self, mean: Array, variance: Array, values: Array) -> Array:
        squared_z = (self.forward(values) - mean) ** 2 / variance
        return -(squared_z + np.log(2 * np.pi * variance)) / 2 + np.log(self.slope(values))


class _Identity(Transform):
    def __reduce__(self) -> str:
        return "IDENTITY"  # it is compared by `is`, also in a fit that was sent to a Dask worker

    @property
    def least(self) -> float:
        return -np.inf

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        sd = np.sqrt(variance)
        z = (values - mean) / sd
        return sd * (
            z * (2 * special.ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - np.pi**-0.5
        )


class _Log(Transform):
    """The data are log-normal."""

    def __reduce__(self) -> str:
        return "LOG"

    @property
    def growth(self) -> float:
        return 1.0

    def check(self, name: str, values: Array) -> None:
        wrong = values[values <= 0]
        if wrong.size:
            raise SPDEValueError(
                f"{name!r} has {wrong.size} value(s) that are not positive, such as {wrong[0]:g}, "
                "so it has no log.",
                Phrase(
                    "For true zeros use ",
                    Argument("censored", "zeros"),
                    ", or ",
                    Argument("transform", "sqrt"),
                    " or 'boxcox'.",
                ),
                "For missing data use NaN.",
                names=[name],
            )

    def forward(self, values: Array) -> Array:
        return np.log(values)

    def backward(self, values: Array) -> Array:
        return np.exp(values)

    def slope(self, values: Array) -> Array:
        return 1 / values

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        expectation = np.exp(mean + variance / 2)
        return expectation, expectation**2 * np.expm1(variance)

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        sd = np.sqrt(variance)
        z = (np.log(values) - mean) / sd
        tails = special.ndtr(z - sd) - special.ndtr(-sd / np.sqrt(2))
        return values * (2 * special.ndtr(z) - 1) - 2 * np.exp(mean + variance / 2) * tails


class _Root(Transform):
    """The data are the square of a Gaussian, whose negative values fold back."""

    def __reduce__(self) -> str:
        return "ROOT"

    def check(self, name: str, values: Array) -> None:
        _refuse_negative(name, values, "square root (sqrt)")

    def forward(self, values: Array) -> Array:
        return np.sqrt(values)

    def backward(self, values: Array) -> Array:
        return values**2

    def slope(self, values: Array) -> Array:
        # It is infinite at an exact zero. A slope of 1 there leaves zeros out of the Jacobian.
        return 0.5 / np.sqrt(np.where(values > 0, values, 0.25))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2

    def quantile(self, mean: Array, variance: Array, level: float) -> Array:
        mean = np.abs(mean)
        result = super().quantile(mean, variance, level)
        # Where the Gaussian folds, its square over its variance is a non-central chi-square.
        folds = mean**2 < _FOLDING_SDS**2 * variance
        noncentrality = mean[folds] ** 2 / variance[folds]
        result[folds] = variance[folds] * scipy.stats.ncx2.ppf(level, 1, noncentrality)
        return result

    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        return super().cdf(mean, variance, values) + super().cdf(-mean, variance, values) - 1


@dataclass(frozen=True, eq=False)
class BoxCox(Transform):
    """See `model/boxcox.py`. Values of the Gaussian below the image of zero stand for zero."""

    power: float = 1.0
    centre: float = 1.0  # the geometric mean of the positive values
    zero: float = 1e-12  # what a zero is taken for: half the least positive value

    @property
    def growth(self) -> float:
        return 1 / self.centre

    def check(self, name: str, values: Array) -> None:
        _refuse_negative(name, values, "Box–Cox transform (boxcox)")

    def suited_to(self, values: Array, power: float | None) -> "BoxCox":
        positive = values[values > 0]
        if not positive.size:  # all the values are missing or zero, which a fit refuses
            return self
        centre = float(np.exp(np.log(positive).mean()))
        transform = BoxCox(1.0, centre, float(positive.min()) / 2)
        if power is not None:
            return transform.with_power(power)

        # To start from, the likeliest power for independent values.
        some = values[sample(len(values), _START_SAMPLE)]
        best = optimize.minimize_scalar(
            lambda trial: (transform.with_power(trial).forward(some) / centre).var(),
            bounds=(boxcox.LEAST_POWER, boxcox.MOST_POWER),
            options={"xatol": 0.01},
        )
        return transform.with_power(float(best.x))

    def with_power(self, power: float) -> "BoxCox":
        return replace(self, power=power)

    def log_ratio(self, values: Array) -> Array:
        return np.log(np.where(values == 0, self.zero, values) / self.centre)

    def forward(self, values: Array) -> Array:
        return boxcox.transformed(self.log_ratio(values), self.power, self.centre)

    def backward(self, values: Array) -> Array:
        relative = values / self.centre - 1
        # SciPy gives NaN past the image of zero, where the value is zero.
        beyond = self.power * relative <= -1
        inverse = special.inv_boxcox(np.where(beyond, 0, relative), self.power)
        return np.where(beyond, 0, self.centre * inverse)

    def slope(self, values: Array) -> Array:
        return np.where(values == 0, 1, np.exp((self.power - 1) * self.log_ratio(values)))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        image_of_zero = self.centre * (1 - 1 / self.power) if self.power > 0 else -np.inf
        return _moments_above(self, image_of_zero, mean, variance)


@dataclass(frozen=True, eq=False)
class Floored(Transform):
    """Another transform, whose values up to the `floor` are zero."""

    inner: Transform
    floor: float

    @property
    def growth(self) -> float:
        return self.inner.growth

    @property
    def _edge(self) -> float:
        return float(self.inner.forward(np.array(self.floor)))

    def forward(self, values: Array) -> Array:
        return self.inner.forward(np.maximum(values, self.floor))

    def backward(self, values: Array) -> Array:
        return np.where(values <= self._edge, 0, self.inner.backward(values))

    def slope(self, values: Array) -> Array:
        return self.inner.slope(values)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return _moments_above(self, self._edge, mean, variance)


def _moments_above(
    transform: Transform, edge: float, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """The mean and variance of values that are zero up to an edge, by Gauss–Legendre quadrature."""
    sd = np.sqrt(variance + _TINY_VARIANCE)
    with np.errstate(over="ignore"):
        z_of_zero = (edge - mean) / sd
    # The square of a log-normal value has its weight two of its log's sds further out.
    high = _REACH + 2 * np.minimum(sd * transform.growth, _REACH)
    low = np.clip(z_of_zero, -_REACH, high)

    # Sums about the median lose no digits to a small variance.
    median = transform.backward(mean)
    chance_of_zero = special.ndtr(z_of_zero)
    first, second = -chance_of_zero * median, chance_of_zero * median**2
    for node, weight in zip(*special.roots_legendre(_QUADRATURE_NODES), strict=True):
        z = low + (high - low) * (node + 1) / 2
        chance = weight * (high - low) / 2 * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        departure = transform.backward(mean + sd * z) - median
        first = first + chance * departure
        second = second + chance * departure**2
    return median + first, np.maximum(second - first**2, 0)


def _refuse_negative(name: str, values: Array, image: str) -> None:
    wrong = values[values < 0]
    if wrong.size:
        raise SPDEValueError(
            f"{name!r} has {wrong.size} negative value(s), such as {wrong[0]:g}, so it has no "
            f"{image}.",
            Phrase("Set them to NaN or 0, or leave the ", Argument("transform"), " out."),
            names=[name],
        )


def has_many_zeros(values: Array) -> bool:
    """Whether so many values are zero that a density says little of them. NaN is no value."""
    zeros = np.count_nonzero(values == 0)
    return bool(zeros > max(1, _MANY_ZEROS * np.count_nonzero(~np.isnan(values))))


def powered_values(
    transforms: list[Transform], values: Array, exact: Array
) -> boxcox.PoweredValues | None:
    """The Box–Cox form of values (n, p, R), or None if no variable has that transform."""
    power, centre = np.full(len(transforms), np.nan), np.zeros(len(transforms))
    log_ratio = np.zeros_like(values)
    for j, transform in enumerate(transforms):
        if isinstance(transform, BoxCox):
            power[j], centre[j] = transform.power, transform.centre
            log_ratio[:, j] = np.nan_to_num(transform.log_ratio(values[:, j]))
    if np.isnan(power).all():
        return None
    return boxcox.PoweredValues(power, centre, log_ratio, values > 0, exact)


IDENTITY, LOG, ROOT = _Identity(), _Log(), _Root()
TRANSFORMS: dict[str | None, Transform] = {
    None: IDENTITY,
    "log": LOG,
    "sqrt": ROOT,
    "boxcox": BoxCox(),
}
