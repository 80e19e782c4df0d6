"""All that says how one variable's data relate to the model's Gaussian."""

from dataclasses import dataclass

from xspde.common import Array
from xspde.inputs.distributions import links
from xspde.inputs.distributions.base import Predictive
from xspde.inputs.distributions.student import WithOutliers
from xspde.inputs.distributions.transforms import ROOT, Floored, Transform
from xspde.model.families.base import Family, LinkFamily
from xspde.model.families.student import StudentT


@dataclass(frozen=True, eq=False)
class DataScale:
    transform: Transform
    family: Family
    floor: float | None  # if values up to this one stand for zero

    @property
    def _floored(self) -> Transform:
        return self.transform if self.floor is None else Floored(self.transform, self.floor)

    def of_field(self, nugget: Array) -> Transform:
        """From the field without noise. `nugget` is that noise's variance, at each value."""
        if isinstance(self.family, LinkFamily):
            return links.expected_value(self.family, nugget)
        return self._floored

    def of_measurement(self, size: Array) -> Predictive:
        """From the field with its nugget. `size` is each value's exposure or trials."""
        if isinstance(self.family, LinkFamily):
            return links.Measurement(self.family, size)
        if isinstance(self.family, StudentT):
            unfolded = Floored(ROOT, 0.0) if self.transform is ROOT else self.transform
            return WithOutliers(self.family, unfolded)
        return self._floored
