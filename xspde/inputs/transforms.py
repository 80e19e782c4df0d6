"""The scale on which a variable is Gaussian, and the way back to the data's."""

import numpy as np
from scipy import special, stats

from xspde.common import Array


class Transform:
    """The identity. `mean` and `variance` below are always those of the Gaussian."""

    def check(self, name: str, values: Array) -> None:
        """Refuse values that have no image."""

    def forward(self, values: Array) -> Array:
        return values

    def backward(self, values: Array) -> Array:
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
        return special.ndtr((self.forward(values) - mean) / np.sqrt(variance + 1e-300))

    def log_density(self, mean: Array, variance: Array, values: Array) -> Array:
        gaussian = stats.norm.logpdf(self.forward(values), mean, np.sqrt(variance))
        return gaussian + np.log(self.slope(values))

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        sd = np.sqrt(variance)
        z = (values - mean) / sd
        return sd * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


class _Log(Transform):
    def check(self, name: str, values: Array) -> None:
        if (wrong := values[values <= 0]).size:
            raise ValueError(
                f"{name!r} has {wrong.size} value(s) that are not positive, such as {wrong[0]:g}, "
                "so it has no log. Set them to NaN, add a constant, or use transform='sqrt'."
            )

    def forward(self, values: Array) -> Array:
        return np.log(values)

    def backward(self, values: Array) -> Array:
        return np.exp(values)

    def slope(self, values: Array) -> Array:
        return 1 / values

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        first = np.exp(mean + variance / 2)
        return first, first**2 * np.expm1(variance)

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        sd = np.sqrt(variance)
        z = (np.log(values) - mean) / sd
        tails = special.ndtr(z - sd) - special.ndtr(-sd / np.sqrt(2))
        return values * (2 * special.ndtr(z) - 1) - 2 * np.exp(mean + variance / 2) * tails


class _Root(Transform):
    """The data are the square of a Gaussian, whose negative values fold back."""

    def check(self, name: str, values: Array) -> None:
        if (wrong := values[values < 0]).size:
            raise ValueError(
                f"{name!r} has {wrong.size} negative value(s), such as {wrong[0]:g}, so it has no "
                "square root (sqrt). Set them to NaN or 0, or leave the transform out."
            )

    def forward(self, values: Array) -> Array:
        return np.sqrt(values)

    def backward(self, values: Array) -> Array:
        return values**2

    def slope(self, values: Array) -> Array:
        # It is infinite at an exact zero, which is left out of the Jacobian.
        return 0.5 / np.sqrt(np.where(values > 0, values, 0.25))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2

    def quantile(self, mean: Array, variance: Array, level: Array | float) -> Array:
        mean, variance, level = np.broadcast_arrays(np.abs(mean), variance, level)
        result = super().quantile(mean, variance, level)
        near = mean**2 < 25 * variance
        centrality = mean[near] ** 2 / variance[near]
        result[near] = variance[near] * stats.ncx2.ppf(level[near], 1, centrality)
        return result

    def cdf(self, mean: Array, variance: Array, values: Array) -> Array:
        return super().cdf(mean, variance, values) + super().cdf(-mean, variance, values) - 1

    def crps(self, mean: Array, variance: Array, values: Array) -> Array:
        # E|X − y| − E|X − X′| / 2, from a stratified sample of the Gaussian.
        count, result = 1000, np.empty_like(values)
        z = special.ndtri((np.arange(count) + 0.5) / count)
        ranks = (2 * np.arange(count) + 1 - count) / count**2
        for at in np.array_split(np.arange(len(values)), 1 + len(values) // 5000):
            x = np.sort((mean[at, None] + np.sqrt(variance[at, None]) * z) ** 2)
            result[at] = np.abs(x - values[at, None]).mean(axis=1) - x @ ranks
        return result


TRANSFORMS: dict[str | None, Transform] = {None: Transform(), "log": _Log(), "sqrt": _Root()}
