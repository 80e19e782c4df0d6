"""Values that are not Gaussian: those of other families, and limits.

The engines know only Gaussian data. So each such value has a *pseudo-observation*: a Gaussian value
with a known variance, which says about the same of η. `engines/approximation` finds them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array
from xspde.model.families.base import Family, Gaussian, LinkFamily


@dataclass(frozen=True, eq=False)
class Responses:
    """What the pseudo-observations stand for. Arrays are (n, p, 1 or R), like the data's."""

    families: tuple[Family, ...]  # their constants are the parameters', and mean nothing here
    spread: Array  # (p,): a variance that is typical of η
    measured: Array  # on the data's scale
    size: Array  # the exposure or the trials
    side: Array  # 1 for an upper limit, −1 for a lower one, and otherwise 0
    offset: Array  # what has been taken off η
    plain: Array  # the value or limit on the model's scale, less the offset; under a link, roughly
    known: Array  # the variances of the known errors
    shift: Array  # the part of a pseudo-observation's value that allows for skewness
    propagated: bool = False  # whether Laplace's method is too poor for these data

    def each(self, function: Callable[[Array], Array]) -> "Responses":
        """A copy with a function applied to each array that has an entry for every value."""
        return replace(
            self,
            measured=function(self.measured),
            size=function(self.size),
            side=function(self.side),
            offset=function(self.offset),
            plain=function(self.plain),
            known=function(self.known),
            shift=function(self.shift),
        )

    @property
    def has_pseudo(self) -> Array:
        """Whether each value, if it is observed, needs a pseudo-observation."""
        is_other = np.array([not isinstance(family, Gaussian) for family in self.families])
        return is_other[:, None] | (self.side != 0)

    @property
    def by_laplace(self) -> bool:
        """Whether Laplace's method serves. Its gradient is inexact for limits and Student's t."""
        no_student = all(isinstance(family, Gaussian | LinkFamily) for family in self.families)
        return no_student and not (self.side.any() or self.propagated)
