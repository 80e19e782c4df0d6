"""What ties a field's times, or its replicates, to one another.

Each variable forgets at its own rate λ = 1 / time scale, and is renewed by the spatial system:

    dx_j = −λ_j x_j dt + √(2 λ_j) dW_j,

where W is white in time and has the system's covariance M in space. For a lag u ≥ 0,

    Cov(x_i(s, t), x_j(s + h, t + u)) = g_ij M_ij(h) exp(−λ_j u),
    g_ij = 2 √(λ_i λ_j) / (λ_i + λ_j).

So each variable keeps the system's sd and range, and the *coupling* g weakens the correlation of
variables whose time scales differ. To this changing field is added one that lasts: a persistent
field, and an independent effect of each site.
"""

from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array
from xspde.model.process import Process, SystemSum


@dataclass(frozen=True, eq=False)
class Temporal:
    """Without a time scale, the changing field is new at each time."""

    time_scale: Array | None = None  # (p,)
    persistent: SystemSum | None = None
    site_sd: Array | None = None  # (p,)

    @property
    def lasts(self) -> bool:
        """Whether some part is the same at all times."""
        return self.persistent is not None or self.site_sd is not None

    @property
    def links(self) -> bool:
        """Whether one time says anything of another."""
        return self.time_scale is not None or self.lasts

    def fields(self, changing: Process) -> list[Process]:
        """That field, and then the persistent one if there is any."""
        return [changing] if self.persistent is None else [changing, self.persistent]

    def rates(self, size: int) -> Array:
        """λ for p variables. Without a time scale any will do, because every lag is infinite."""
        return np.ones(size) if self.time_scale is None else 1 / self.time_scale

    def coupling(self, size: int) -> Array:
        """g: (p, p)."""
        rates = self.rates(size)
        return 2 * np.sqrt(np.outer(rates, rates)) / (rates[:, None] + rates)

    def lag_factors(self, lags: Array, size: int) -> Array:
        """(n, p, p): what multiplies M at signed lags in time."""
        rates, lags = self.rates(size), lags[:, None, None]
        if self.time_scale is None:
            return np.where(lags == 0, np.ones((size, size)), 0)
        of_later = np.where(lags >= 0, rates, rates[:, None])
        return self.coupling(size) * np.exp(-of_later * np.abs(lags))

    def site_variance(self, size: int) -> Array:
        """(p,)."""
        return np.zeros(size) if self.site_sd is None else self.site_sd**2

    def rescaled(self, factor: float) -> "Temporal":
        """As `Process.rescaled`."""
        if self.persistent is None:
            return self
        return replace(self, persistent=self.persistent.rescaled(factor))

    def amplified(self, factors: Array) -> "Temporal":
        """As `Process.amplified`."""
        return replace(
            self,
            persistent=None if self.persistent is None else self.persistent.amplified(factors),
            site_sd=None if self.site_sd is None else self.site_sd * factors,
        )


TIMELESS = Temporal()
