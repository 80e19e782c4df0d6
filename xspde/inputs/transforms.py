"""The scale on which a variable is Gaussian, and the way back to the data's.

A value y has forward(y) ~ N(mean, variance). All methods work element by element.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats

from xspde.common import Array
from xspde.engines.data import sample
from xspde.model import boxcox

_TINY_VARIANCE = 1e-300  # lets the cdf of an exact prediction be a step
_FOLDING_SDS = 5  # a Gaussian further than this from zero has no negative values to fold back
_CRPS_SAMPLE = 1000  # quantiles that stand for a Gaussian
_CRPS_BATCH = 5000  # values scored at a time, to bound the memory
_QUADRATURE_NODES = 48
_REACH = 8  # sds, beyond which a Gaussian has no weight
_START_SAMPLE = 20_000  # values, for a starting power
_MANY_ZEROS = 0.02  # of the values


class Transform:
    """The identity. `mean` and `variance` below are always those of the Gaussian."""

    def check(self, name: str, values: Array) -> None:
        """Refuse values that have no image."""

    def suited_to(self, values: Array, power: float | None) -> "Transform":
        """With any constants that it takes from the values. `power` is one that the user holds."""
        return self

    def with_power(self, power: Array | float) -> "Transform":
        """A Box–Cox transform at another power, or at one for each value. Others have none."""
        return self

    def forward(self, values: Array) -> Array:
        """From the data's scale to the Gaussian's."""
        return values

    def backward(self, values: Array) -> Array:
        """From the Gaussian's scale to the data's."""
        return values

    def slope(self, values: Array) -> Array:
        """The derivative of `forward`."""
        return np.ones_like(values)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Mean and variance on the data's scale."""
        return mean, variance

    def quantile(self, mean: Array, variance: Array, level: Array | float) -> Array:
        return self.backward(mean + np.sqrt(variance) * special.ndtri(level))

    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        return special.ndtr((self.forward(values) - mean) / np.sqrt(variance + _TINY_VARIANCE))

    def log_density(self, mean: Array, variance: Array, values: Array) -> Array:
        gaussian = stats.norm.logpdf(self.forward(values), mean, np.sqrt(variance))
        return gaussian + np.log(self.slope(values))

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        """The continuous ranked probability score E|Y − y| − E|Y − Y′| / 2, on the data's scale."""
        sd = np.sqrt(variance)
        z = (values - mean) / sd
        return sd * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


class _Log(Transform):
    """The data are log-normal."""

    def check(self, name: str, values: Array) -> None:
        wrong = values[values <= 0]
        if wrong.size:
            raise ValueError(
                f"{name!r} has {wrong.size} value(s) that are not positive, such as {wrong[0]:g}, "
                "so it has no log. Use transform='sqrt' or 'boxcox' for true zeros, and NaN for "
                "missing data."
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

    def quantile(self, mean: Array, variance: Array, level: Array | float) -> Array:
        mean, variance, level = np.broadcast_arrays(np.abs(mean), variance, level)
        result = super().quantile(mean, variance, level)
        # Where the Gaussian folds, its square over its variance is a non-central chi-square.
        folds = mean**2 < _FOLDING_SDS**2 * variance
        noncentrality = mean[folds] ** 2 / variance[folds]
        result[folds] = variance[folds] * stats.ncx2.ppf(level[folds], 1, noncentrality)
        return result

    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        return super().cdf(mean, variance, values) + super().cdf(-mean, variance, values) - 1

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        def draws(batch: Array, z: Array) -> Array:
            return np.sort((mean[batch, None] + np.sqrt(variance[batch, None]) * z) ** 2)

        return _sampled_crps(draws, values)


@dataclass(frozen=True, eq=False)
class BoxCox(Transform):
    """See `model/boxcox.py`. Values of the Gaussian below the image of zero stand for zero."""

    power: Array | float = 1.0
    centre: float = 1.0  # the geometric mean of the positive values
    least: float = 1e-12  # what a zero is taken for: half the least positive value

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

    def with_power(self, power: Array | float) -> "BoxCox":
        return replace(self, power=power)

    def log_ratio(self, values: Array) -> Array:
        return np.log(np.where(values == 0, self.least, values) / self.centre)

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
        """By Gauss–Legendre quadrature over the standard normal z that give a positive value."""
        sd = np.sqrt(variance + _TINY_VARIANCE)
        with np.errstate(divide="ignore", over="ignore"):
            z_of_zero = (self.centre * (1 - 1 / np.asarray(self.power)) - mean) / sd
        # The square of a log-normal value has its weight two of its log's sds further out.
        high = _REACH + 2 * np.minimum(sd / self.centre, _REACH)
        low = np.clip(z_of_zero, -_REACH, high)

        # Sums about the median lose no digits to a small variance.
        median = self.backward(mean)
        chance_of_zero = special.ndtr(z_of_zero)
        first, second = -chance_of_zero * median, chance_of_zero * median**2
        for node, weight in zip(*special.roots_legendre(_QUADRATURE_NODES), strict=True):
            z = low + (high - low) * (node + 1) / 2
            chance = weight * (high - low) / 2 * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            departure = self.backward(mean + sd * z) - median
            first = first + chance * departure
            second = second + chance * departure**2
        return median + first, np.maximum(second - first**2, 0)

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        power = np.broadcast_to(self.power, values.shape)

        def draws(batch: Array, z: Array) -> Array:
            gaussian = mean[batch, None] + np.sqrt(variance[batch, None]) * z
            return self.with_power(power[batch, None]).backward(gaussian)

        return _sampled_crps(draws, values)


def _refuse_negative(name: str, values: Array, image: str) -> None:
    wrong = values[values < 0]
    if wrong.size:
        raise ValueError(
            f"{name!r} has {wrong.size} negative value(s), such as {wrong[0]:g}, so it has no "
            f"{image}. Set them to NaN or 0, or leave the transform out."
        )


def _sampled_crps(draws: Callable[[Array, Array], Array], values: Array) -> Array:
    """From a stratified sample, which `draws(rows, z)` gives sorted for normal quantiles z."""
    ranks = np.arange(_CRPS_SAMPLE)
    z = special.ndtri((ranks + 0.5) / _CRPS_SAMPLE)
    # E|Y − Y′| / 2 is a weighted sum of a sorted sample.
    rank_weights = (2 * ranks + 1 - _CRPS_SAMPLE) / _CRPS_SAMPLE**2
    scores = np.empty_like(values)
    for batch in np.array_split(np.arange(len(values)), 1 + len(values) // _CRPS_BATCH):
        drawn = draws(batch, z)
        scores[batch] = np.abs(drawn - values[batch, None]).mean(axis=1) - drawn @ rank_weights
    return scores


def has_many_zeros(values: Array) -> bool:
    """Whether so many are tied at zero that a density says little of them. NaN is no value."""
    zeros = np.count_nonzero(values == 0)
    return bool(zeros > max(1, _MANY_ZEROS * np.count_nonzero(~np.isnan(values))))


def powered_values(transforms: list[Transform], values: Array) -> boxcox.PoweredValues | None:
    """For values (n, p, R) on the data's scale, or None if no variable has a Box–Cox transform."""
    power, centre = np.full(len(transforms), np.nan), np.zeros(len(transforms))
    log_ratio = np.zeros_like(values)
    for j, transform in enumerate(transforms):
        if isinstance(transform, BoxCox):
            power[j], centre[j] = transform.power, transform.centre
            log_ratio[:, j] = np.nan_to_num(transform.log_ratio(values[:, j]))
    if np.isnan(power).all():
        return None
    return boxcox.PoweredValues(power, centre, log_ratio, values > 0)


IDENTITY = Transform()
TRANSFORMS: dict[str | None, Transform] = {
    None: IDENTITY,
    "log": _Log(),
    "sqrt": _Root(),
    "boxcox": BoxCox(),
}
