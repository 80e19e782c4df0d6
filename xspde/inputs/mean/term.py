"""What a term of a mean must offer, so that the rest of the package need not know it."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import xarray as xr

from xspde.common import Array
from xspde.inputs.space.locations import Locations, Sizes


class ModelFrame(NamedTuple):
    """The Dataset that terms are read from, with the locations and replicates to read them at."""

    ds: xr.Dataset
    where: Locations
    replicates: Sizes
    is_target: bool = False  # a user's, whose likely slips draw an error or a warning

    def flatten(self, like: xr.DataArray, values: Array) -> Array:
        """Values that are shaped `like` a variable, as (1 or locations, 1 or R)."""
        return self.where.spread(xr.DataArray(xr.Variable(like.dims, values)), self.replicates)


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

    @property
    def draws(self) -> int:
        """How many independent contrasts of its coefficients the data can show."""
        return len(self.column_names)

    @abstractmethod
    def columns(self, frame: ModelFrame) -> list[Array]:
        """Each column's values (1 or locations, 1 or R), and NaN where they are not known."""
