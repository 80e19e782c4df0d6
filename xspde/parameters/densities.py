"""Priors as densities on the scale where the posterior is nearest to Gaussian."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from xspde.common import Array
from xspde.engines.data import Data
from xspde.engines.likelihood import pseudo_inverse
from xspde.model.process import Process, SystemSum
from xspde.parameters.rows import REAL, Link
from xspde.priors import pc_range, pc_sd

PRESETS = ("pc", "paper")


def preset(
    kind: str, data: Data, names: Sequence[str], process: Process, spacing: float
) -> dict[str, Any]:
    """Priors by name, scaled to the data. `process` shows which parameters there are."""
    found = {}
    scales = process.scales if isinstance(process, SystemSum) else (process,)
    for s, scale in enumerate(scales):
        tag = f"@{s + 1}" * (len(scales) > 1)
        if kind == "pc":
            for j, name in enumerate(names):
                found[f"range[{name}]{tag}"] = pc_range(spacing, dim=data.dim)
                found[f"sd[{name}]{tag}"] = pc_sd(3 * float(np.nanstd(data.residuals[:, j])))
            continue
        if not isinstance(scale, SystemSum):
            raise ValueError("prior='paper' is for b and kappa. Use 'pc' with this structure.")
        system = scale.systems[0]
        for i, j in np.argwhere(system.coupled).tolist():
            entry = f"[{names[i]},{names[j]}]{tag}"
            # The paper's "large variances" must be large in the data's units, whatever those are.
            unit = system.kappa[j, j] ** (system.alpha[j, j] - system.alpha[i, j])
            found["b" + entry] = stats.norm(0, 1000 * abs(system.b[j, j]) * unit)
            if system.alpha[i, j]:
                found["kappa" + entry] = stats.lognorm(100)
    return found


class Belief:
    """A frozen SciPy distribution for one quantity, seen through a link that spans its support."""

    def __init__(self, name: str, distribution: Any, domain: Link) -> None:
        if not all(hasattr(distribution, method) for method in ("dist", "logpdf", "support")):
            raise TypeError(
                f"The prior of {name} is {distribution!r}. Give a frozen continuous SciPy "
                "distribution, such as scipy.stats.lognorm(0.5, scale=100)."
            )
        low, high = distribution.support()
        self.link = Link(max(float(low), domain.low), min(float(high), domain.high))
        if not self.link.low < self.link.high:
            raise ValueError(
                f"The prior of {name} has no weight between {domain.low:g} and {domain.high:g}, "
                "where that parameter lies. Give it another distribution."
            )
        self._distribution = distribution
        ends = distribution.cdf([self.link.low, self.link.high])
        quartiles = distribution.ppf(ends[0] + (ends[1] - ends[0]) * np.array([0.25, 0.5, 0.75]))
        self.median = float(quartiles[1])
        width = float(np.ptp(self.link.forward(quartiles)))
        self._step = 1e-3 * (width if (self.link.low, self.link.high) == REAL else min(width, 1))

    def allows(self, value: float) -> bool:
        return bool(np.isfinite(self.log_density(self.link.forward(value))))

    def log_density(self, free: float) -> float:
        value = self.link.backward(free)
        if not self.link.low < value < self.link.high:
            return -np.inf
        return float(self._distribution.logpdf(value)) + np.log(self.link.slope(free))

    def derivatives(self, free: float) -> tuple[float, float]:
        """The slope of the log density, and its curvature where that points down."""
        below, here, above = (self.log_density(free + k * self._step) for k in (-1, 0, 1))
        return (above - below) / (2 * self._step), max(
            (2 * here - above - below) / self._step**2, 0
        )


@dataclass(frozen=True, eq=False)
class CoefficientPriors:
    """Priors on some linear functions `origin + rows @ β` of the mean's coefficients."""

    beliefs: Sequence[Belief]
    rows: Array
    origin: Array

    def __call__(self, estimate: Array, precision: Array) -> tuple[Array, Array, float]:
        covariance = pseudo_inverse(precision)
        centre, spread = self.origin + self.rows @ estimate, self.rows @ covariance @ self.rows.T
        weight, sd = pseudo_inverse(spread), np.sqrt(spread.diagonal())
        pairs = list(zip(self.beliefs, centre, strict=True))
        first = np.array([b.link.forward(c if b.allows(c) else b.median) for b, c in pairs])
        unit = sd / [b.link.slope(f) for b, f in zip(self.beliefs, first, strict=True)]

        def unpack(z: Array) -> tuple[Array, Array, float]:
            free = first + unit * z
            pairs = list(zip(self.beliefs, free, strict=True))
            values = np.array([belief.link.backward(f) for belief, f in pairs])
            return free, values, sum(belief.log_density(f) for belief, f in pairs)

        def loss(z: Array) -> float:
            _, values, log_prior = unpack(z)
            return min((values - centre) @ weight @ (values - centre) / 2 - log_prior, 1e300)

        free, values, log_prior = unpack(optimize.minimize(loss, 0 * first, jac="3-point").x)
        curvature = [
            belief.derivatives(f)[1] / belief.link.slope(f) ** 2
            for belief, f in zip(self.beliefs, free, strict=True)
        ]
        mode = estimate + covariance @ self.rows.T @ weight @ (values - centre)
        return mode, precision + self.rows.T @ np.diag(curvature) @ self.rows, log_prior
