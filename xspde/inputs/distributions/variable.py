"""All that says how one variable's data relate to the model's Gaussian."""

from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.inputs.distributions import links
from xspde.inputs.distributions.averaged import averaged
from xspde.inputs.distributions.base import Predictive
from xspde.inputs.distributions.student import WithOutliers
from xspde.inputs.distributions.transforms import IDENTITY, ROOT, Floored, Transform
from xspde.model.families.base import Family, LinkFamily
from xspde.model.families.student import StudentT


@dataclass(frozen=True, eq=False)
class BackTransform:
    transform: Transform
    family: Family
    floor: float | None  # if values up to this one stand for zero

    @property
    def _floored(self) -> Transform:
        return self.transform if self.floor is None else Floored(self.transform, self.floor)

    @property
    def noise_moves_mean(self) -> bool:
        """Whether measurements average to something other than what `of_field` gives."""
        return not isinstance(self.family, LinkFamily) and self._floored is not IDENTITY

    def of_field(self, nugget: Array) -> Transform:
        """The map from the field to the data's scale. `nugget` is each value's noise variance."""
        if isinstance(self.family, LinkFamily):
            return links.expected_value(self.family, nugget)
        return self._floored

    def of_expected(self, nugget: Array, mean: Array, variance: Array) -> Transform:
        """The map from fields near these Gaussians to what measurements there would average."""
        has_noise = nugget.any() or isinstance(self.family, StudentT)
        if not (has_noise and self.noise_moves_mean):
            return self.of_field(nugget)
        return averaged(self.of_measurement(np.ones(1)), nugget, mean, variance)

    def of_measurement(self, size: Array) -> Predictive:
        """A measurement, given the field with its nugget. `size` is its exposure or trials."""
        if isinstance(self.family, LinkFamily):
            return links.Measurement(self.family, size)
        if isinstance(self.family, StudentT):
            return WithOutliers(self.family, self._unfolded)
        return self._floored

    def measured(self, gaussian: Array, size: Array, rng: np.random.Generator) -> Array:
        """One draw of a measurement for each draw of the field with its nugget."""
        if isinstance(self.family, LinkFamily):
            size = np.broadcast_to(size, gaussian.shape)
            known, values = ~np.isnan(gaussian + size), np.full(gaussian.shape, np.nan)
            values[known] = self.family.draw(rng, size[known], gaussian[known])
            return values
        if isinstance(self.family, StudentT):
            noise = self.family.dispersion * rng.standard_t(self.family.df, gaussian.shape)
            with np.errstate(over="ignore"):
                return self._unfolded.backward(gaussian + noise)
        return self._floored.backward(gaussian)

    @property
    def _unfolded(self) -> Transform:
        return Floored(ROOT, 0.0) if self.transform is ROOT else self.transform
