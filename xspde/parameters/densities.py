"""Users' priors as densities on the scale where the posterior is nearest to Gaussian.

For a quantity x with the prior density f and the link z = g(x), the density is f(x) · dx/dz.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from xspde.common import Array
from xspde.common.messages import Code, SPDETypeError, SPDEValueError
from xspde.engines.likelihood import pseudo_inverse
from xspde.parameters.rows import REAL, Link
from xspde.priors import Distribution

_QUARTILES = np.array([0.25, 0.5, 0.75])
_STEP = 1e-3  # of the differences, as a share of the interquartile range


class PriorDensity:
    """The prior of one quantity, seen through a link that spans its support."""

    def __init__(self, name: str, distribution: Distribution, domain: Link) -> None:
        if not all(hasattr(distribution, method) for method in ("dist", "logpdf", "support")):
            raise SPDETypeError(
                f"The prior of {name} is {distribution!r}.",
                Code(
                    "Give a frozen continuous SciPy distribution, such as "
                    "scipy.stats.lognorm(0.5, scale=100)."
                ),
                names=[name],
            )
        low, high = distribution.support()
        self.link = Link(max(float(low), domain.low), min(float(high), domain.high))
        if not self.link.low < self.link.high:
            raise SPDEValueError(
                f"The prior of {name} has no weight between {domain.low:g} and {domain.high:g}, "
                "where that parameter lies.",
                "Give it another distribution.",
                names=[name],
            )
        self._distribution = distribution
        first, last = distribution.cdf(np.array([self.link.low, self.link.high]))
        quartiles = distribution.ppf(first + (last - first) * _QUARTILES)
        self.median = float(quartiles[1])
        width = float(np.ptp(self.link.forward(quartiles)))
        # A logarithm has a unit of its own, which a vague prior is far wider than.
        self._step = _STEP * (width if self.link == REAL else min(width, 1))

    def allows(self, value: float) -> bool:
        return bool(np.isfinite(self.log_density(self.link.forward(value))))

    def log_density(self, linked: float) -> float:
        value = self.link.backward(linked)
        if not self.link.low < value < self.link.high:
            return -np.inf
        return float(self._distribution.logpdf(value)) + np.log(self.link.slope(linked))

    def derivatives(self, linked: float) -> tuple[float, float]:
        """The slope of the log density, and its curvature where that points down."""
        below = self.log_density(linked - self._step)
        here = self.log_density(linked)
        above = self.log_density(linked + self._step)
        slope = (above - below) / (2 * self._step)
        curvature = (2 * here - above - below) / self._step**2
        return slope, max(curvature, 0)


@dataclass(frozen=True, eq=False)
class CoefficientPriors:
    """Priors on m linear functions `origin + rows @ β` of the mean's k coefficients β."""

    densities: Sequence[PriorDensity]
    rows: Array  # (m, k)
    origin: Array  # (m,)

    def __call__(self, estimate: Array, precision: Array) -> tuple[Array, Array, float]:
        """The mode of β, its precision and its log prior, from the least-squares estimate."""
        covariance = pseudo_inverse(precision)
        mean = self.origin + self.rows @ estimate
        function_covariance = self.rows @ covariance @ self.rows.T
        weight = pseudo_inverse(function_covariance)

        linked = self._mode(mean, weight, np.sqrt(function_covariance.diagonal()))
        mode = estimate + covariance @ self.rows.T @ weight @ (self._values(linked) - mean)
        curvature = [
            density.derivatives(z)[1] / density.link.slope(z) ** 2
            for density, z in zip(self.densities, linked, strict=True)
        ]
        precision = precision + self.rows.T @ np.diag(curvature) @ self.rows
        return mode, precision, self._log_prior(linked)

    def _mode(self, mean: Array, weight: Array, sd: Array) -> Array:
        """The functions' posterior mode on their links, given their Gaussian likelihood."""
        start, unit = np.empty_like(mean), np.empty_like(mean)
        for k, density in enumerate(self.densities):
            start[k] = density.link.forward(mean[k] if density.allows(mean[k]) else density.median)
            unit[k] = sd[k] / density.link.slope(start[k])

        def loss(steps: Array) -> float:
            linked = start + unit * steps
            gap = self._values(linked) - mean
            return min(gap @ weight @ gap / 2 - self._log_prior(linked), 1e300)

        return start + unit * optimize.minimize(loss, np.zeros_like(start), jac="3-point").x

    def _values(self, linked: Array) -> Array:
        pairs = zip(self.densities, linked, strict=True)
        return np.array([density.link.backward(z) for density, z in pairs])

    def _log_prior(self, linked: Array) -> float:
        pairs = zip(self.densities, linked, strict=True)
        return sum(density.log_density(z) for density, z in pairs)
