"""The values of all the parameters, as one object that passes between the layers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array
from xspde.model.families.base import Family, Gaussian
from xspde.model.process import Process, SystemSum, as_system_sum
from xspde.model.temporal import TIMELESS, Temporal
from xspde.model.variation import STATIONARY, Surface, Variation


@dataclass(frozen=True, eq=False)
class Parameters:
    """All that the likelihood depends on, besides the data and the mean's coefficients."""

    process: Process
    nugget: Array  # (p, p): the covariance of the measurement noise at one site
    correlated_nugget: bool = False  # whether the entries off its diagonal are in use
    power: Array | None = None  # (p,): of the Box–Cox transforms, NaN for a variable without one
    temporal: Temporal = TIMELESS
    variation: Variation = STATIONARY  # about the process and nugget, which are the typical ones
    families: tuple[Family, ...] = ()  # one for each variable, or none if all are Gaussian

    def family(self, j: int) -> Family:
        return self.families[j] if self.families else Gaussian()

    def amplified(self, factors: Array) -> "Parameters":
        """For variables that are each so many (p,) times as large."""
        nugget = self.nugget * np.outer(factors, factors)
        process, temporal = self.process.amplified(factors), self.temporal.amplified(factors)
        return replace(self, process=process, nugget=nugget, temporal=temporal)

    def with_surfaces(self, surfaces: Iterable[Surface]) -> "Parameters":
        """With these as well as any that it has."""
        old = self.variation
        return replace(self, variation=replace(old, surfaces=(*old.surfaces, *surfaces)))

    @property
    def all_scales(self) -> list[Process]:
        """Those of the process, and then those of any persistent field."""
        return [scale for field in self.temporal.fields(self.process) for scale in field.scales]

    @property
    def spde(self) -> SystemSum:
        """The process, for code that runs only where it is a sum of systems."""
        return as_system_sum(self.process)
