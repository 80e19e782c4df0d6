"""The values of all the parameters, as one object that passes between the layers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array
from xspde.model.effects import BasisEffect, FieldEffect, SpatialEffect
from xspde.model.families.base import Family, Gaussian
from xspde.model.process import Process, SystemSum, as_system_sum
from xspde.model.sources import Sources
from xspde.model.temporal import TIMELESS, Temporal
from xspde.model.variation import STATIONARY, Surface, Variation
from xspde.model.vertical import Vertical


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
    vertical: Vertical | None = None
    sources: Sources | None = None  # with these, the process has fewer variables than the data

    @property
    def field_of(self) -> Array:
        """(p,): the variable of the process that each of the data's measures."""
        return np.arange(len(self.nugget)) if self.sources is None else self.sources.fields

    @property
    def field_count(self) -> int:
        return int(self.field_of.max()) + 1

    def family(self, j: int) -> Family:
        return self.families[j] if self.families else Gaussian()

    def amplified(self, factors: Array) -> "Parameters":
        """The parameters with each variable multiplied by its factor (p,)."""
        of_fields = factors[: self.field_count]
        return replace(
            self,
            vertical=None if self.vertical is None else self.vertical.amplified(of_fields),
            sources=None if self.sources is None else self.sources.amplified(factors),
            process=self.process.amplified(of_fields),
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
        """The typical variance (p,) of the sum of the spatial effects, and of any profiles."""
        parts = [effect.variance for effect in self.spatial_effects]
        parts += [] if self.vertical is None else [self.vertical.profile_sd**2]
        p, fields = len(self.nugget), self.field_of
        return np.sum([part if len(part) == p else part[fields] for part in parts], axis=0)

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
