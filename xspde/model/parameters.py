"""The values of all the parameters, as one object that passes between the layers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array
from xspde.model.effects import BasisEffect, FieldEffect, SpatialEffect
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
    basis_effects: tuple[BasisEffect, ...] = ()  # one for each of `Data.bases`

    def family(self, j: int) -> Family:
        return self.families[j] if self.families else Gaussian()

    def amplified(self, factors: Array) -> "Parameters":
        """The parameters with each variable multiplied by its factor (p,)."""
        return replace(
            self,
            process=self.process.amplified(factors),
            nugget=self.nugget * np.outer(factors, factors),
            temporal=self.temporal.amplified(factors),
            basis_effects=tuple(effect.amplified(factors) for effect in self.basis_effects),
        )

    def with_persistent(self, effect: SpatialEffect) -> "Parameters":
        """A copy with one more effect that is the same at all times."""
        return replace(self, temporal=self.temporal.with_effect(effect))

    def with_surfaces(self, surfaces: Iterable[Surface]) -> "Parameters":
        """A copy with these surfaces added to those of its variation."""
        old = self.variation
        return replace(self, variation=replace(old, surfaces=(*old.surfaces, *surfaces)))

    @property
    def spatial_effects(self) -> list[SpatialEffect]:
        """Each scale of the process, and then the persistent effects."""
        return [*map(FieldEffect, self.process.scales), *self.temporal.persistent]

    @property
    def variance(self) -> Array:
        """The typical variance (p,) of the sum of the spatial effects."""
        return np.sum([effect.variance for effect in self.spatial_effects], axis=0)

    @property
    def fields(self) -> list[Process]:
        """The random fields among the spatial effects."""
        return [field for effect in self.spatial_effects for field in effect.fields]

    @property
    def all_scales(self) -> list[Process]:
        """The scales of every field, changing or persistent."""
        return [scale for field in self.fields for scale in field.scales]

    @property
    def spde(self) -> SystemSum:
        """The process, for code that runs only where it is a sum of systems."""
        return as_system_sum(self.process)
