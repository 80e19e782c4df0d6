"""The scale on which a variable is Gaussian, and the way back to the data's.

A value y has forward(y) ~ N(mean, variance). All methods work element by element.
"""

import numpy as np
from scipy import special, stats

from xspde.common import Array

_TINY_VARIANCE = 1e-300  # lets the cdf of an exact prediction be a step
_FOLDING_SDS = 5  # a Gaussian further than this from zero has no negative values to fold back
_CRPS_SAMPLE = 1000  # quantiles that stand for a Gaussian
_CRPS_BATCH = 5000  # values scored at a time, to bound the memory


class Transform:
    """The identity. `mean` and `variance` below are always those of the Gaussian."""

    def check(self, name: str, values: Array) -> None:
        """Refuse values that have no image."""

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
                "so it has no log. Use transform='sqrt' for true zeros, and NaN for missing data."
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
        wrong = values[values < 0]
        if wrong.size:
            raise ValueError(
                f"{name!r} has {wrong.size} negative value(s), such as {wrong[0]:g}, so it has no "
                "square root (sqrt). Set them to NaN or 0, or leave the transform out."
            )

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
        # From a stratified sample. Once that is sorted, E|Y − Y′| / 2 is a weighted sum of it.
        ranks = np.arange(_CRPS_SAMPLE)
        z = special.ndtri((ranks + 0.5) / _CRPS_SAMPLE)
        rank_weights = (2 * ranks + 1 - _CRPS_SAMPLE) / _CRPS_SAMPLE**2
        scores = np.empty_like(values)
        for batch in np.array_split(np.arange(len(values)), 1 + len(values) // _CRPS_BATCH):
            sample = np.sort((mean[batch, None] + np.sqrt(variance[batch, None]) * z) ** 2)
            mean_error = np.abs(sample - values[batch, None]).mean(axis=1)
            scores[batch] = mean_error - sample @ rank_weights
        return scores


IDENTITY = Transform()
TRANSFORMS: dict[str | None, Transform] = {None: IDENTITY, "log": _Log(), "sqrt": _Root()}
