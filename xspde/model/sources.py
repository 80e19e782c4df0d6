"""Several sources of one field. Each has a variable of its own in the data, after the fields'.

    source = its own mean + slope · field + bias + its own noise.

The bias has a short scale, which neighbouring values share as those of a model's grid do, and a
broad one. Each is a Matérn field with ν = 3/2, independent of all else. With one scale alone, the
field would have to take on the other. A field's first variable is its *reference*, whose slope is 1
and which has no bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array


@dataclass(frozen=True, eq=False)
class Sources:
    """The last axis of each array has all the p variables of the data."""

    fields: Array  # (p,): the number of the field that each one measures
    slope: Array  # (p,)
    sd: Array  # (2, p): of the bias, whose short scale comes first
    range: Array  # (2, p)
    time_scale: Array | None = None  # (2, p)

    @property
    def others(self) -> list[int]:
        """The variables that are no reference."""
        return list(range(self.fields.max() + 1, len(self.fields)))

    def of_variables(self, covariance: Array) -> Array:
        """A covariance (..., ·, ·) among the fields, as that (..., p, p) among the variables."""
        return covariance[..., self.fields[:, None], self.fields] * np.outer(self.slope, self.slope)

    def amplified(self, factors: Array) -> "Sources":
        slope = self.slope * factors / factors[self.fields]
        return replace(self, slope=slope, sd=self.sd * factors)
