"""What a term of a mean must offer, so that the rest of the package need not know it."""

from abc import ABC, abstractmethod
from typing import ClassVar

import xarray as xr

from xspde.common import Array
from xspde.inputs.space.locations import Locations, Sizes


class Term(ABC):
    """Some columns of the design of one variable.

    The coefficients of a term that `is_random` are a `BasisEffect`, whose sd is estimated.
    """

    kind: ClassVar[str] = "mean"  # begins the names of its rows in the summary
    is_random: ClassVar[bool] = False
    name: str  # of what it is read from

    @property
    @abstractmethod
    def column_names(self) -> list[str]:
        """The name of each column."""

    @abstractmethod
    def columns(
        self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool
    ) -> list[Array]:
        """Each column's values (1 or locations, 1 or R), and NaN where they are not known.

        If `strict`, `ds` is a user's target, whose likely slips draw an error or a warning.
        """
