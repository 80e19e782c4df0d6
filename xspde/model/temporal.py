"""What ties a field's times, or its replicates, to one another.

Each variable forgets at its own rate λ = 1 / time scale, and is renewed by the spatial system:

    dx_j = −λ_j x_j dt + √(2 λ_j) dW_j,

where W is white in time and has the system's covariance M in space. For a lag u ≥ 0,

    Cov(x_i(s, t), x_j(s + h, t + u)) = g_ij M_ij(h) exp(−λ_j u),
    g_ij = 2 √(λ_i λ_j) / (λ_i + λ_j).

So each variable keeps the system's sd and range, and the *coupling* g weakens the correlation of
variables whose time scales differ. To this changing field are added the persistent effects: a
field, and an independent effect of each site.
"""

from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array
from xspde.model.effects import SiteEffect, SpatialEffect
from xspde.model.process import Process


@dataclass(frozen=True, eq=False)
class Temporal:
    """A field's time scales and persistent effects. Without the first it is new at each time."""

    time_scale: Array | None = None  # (p,)
    persistent: tuple[SpatialEffect, ...] = ()  # the effects that are the same at all times

    @property
    def links(self) -> bool:
        """Whether one time says anything of another."""
        return self.time_scale is not None or bool(self.persistent)

    def fields(self, changing: Process) -> list[Process]:
        """The changing field, and then any persistent ones."""
        return [changing, *(field for effect in self.persistent for field in effect.fields)]

    def rates(self, size: int) -> Array:
        """The rates λ (p,). Without a time scale any will do, because every lag is infinite."""
        return np.ones(size) if self.time_scale is None else 1 / self.time_scale

    def coupling(self, size: int) -> Array:
        """The factors g (p, p) by which unequal time scales weaken the correlations."""
        rates = self.rates(size)
        return 2 * np.sqrt(np.outer(rates, rates)) / (rates[:, None] + rates)

    def lag_factors(self, lags: Array, size: int) -> Array:
        """The factors (n, p, p) that multiply the covariance M at n signed lags in time."""
        rates, lags = self.rates(size), lags[:, None, None]
        if self.time_scale is None:
            return np.where(lags == 0, np.ones((size, size)), 0)
        of_later = np.where(lags >= 0, rates, rates[:, None])
        return self.coupling(size) * np.exp(-of_later * np.abs(lags))

    def with_effect(self, effect: SpatialEffect) -> "Temporal":
        """A copy with one more persistent effect."""
        return replace(self, persistent=(*self.persistent, effect))

    def of_first(self, count: int) -> "Temporal":
        """A copy for the variables of the process, which come before any further sources."""
        parts = [
            replace(part, sd=part.sd[:count]) if isinstance(part, SiteEffect) else part
            for part in self.persistent
        ]
        return replace(self, persistent=tuple(parts))

    def rescaled(self, factor: float) -> "Temporal":
        """A copy with the persistent effects' lengths multiplied by a factor."""
        return replace(self, persistent=tuple(part.rescaled(factor) for part in self.persistent))

    def amplified(self, factors: Array) -> "Temporal":
        """A copy with each variable's persistent effects multiplied by its factor (p,)."""
        return replace(self, persistent=tuple(part.amplified(factors) for part in self.persistent))


TIMELESS = Temporal()
