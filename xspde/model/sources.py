"""Several sources of one field. Each has a variable of its own in the data, after the fields'.

    source = its own mean + slope · field + bias + its own noise.

The bias has three independent parts. One has the field's own covariance, so that the shape of a
grid's variogram cannot decide how much of it is true: only the reference can. The others are a
short and a broad Matérn field with ν = 3/2, so that the field need not take on the grid's scales.
A field's first variable is its *reference*, whose slope is 1 and which has no bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array


@dataclass(frozen=True, eq=False)
class Sources:
    """The last axis of each array has all the p variables of the data."""

    fields: Array  # (p,): the number of the field that each one measures
    slope: Array  # (p,)
    likeness: Array  # (p,): the sd of the part that is like the field, over the field's
    sd: Array  # (2, p): of the short and the broad part
    range: Array  # (2, p)
    time_scale: Array | None = None  # (2, p)

    @property
    def others(self) -> list[int]:
        """The variables that are no reference."""
        return list(range(self.fields.max() + 1, len(self.fields)))

    def of_variables(self, covariance: Array) -> Array:
        """A covariance (..., ·, ·) among the fields, as that (..., p, p) among the variables."""
        loadings = np.outer(self.slope, self.slope) + np.diag(self.likeness**2)
        return covariance[..., self.fields[:, None], self.fields] * loadings

    def amplified(self, factors: Array) -> "Sources":
        ratios = factors / factors[self.fields]
        slope, likeness = self.slope * ratios, self.likeness * ratios
        return replace(self, slope=slope, likeness=likeness, sd=self.sd * factors)
