"""What a term of a mean must offer, so that the rest of the package need not know it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.engines.basis import BasisPrior
from xspde.inputs.decoding.numbers import Attrs
from xspde.inputs.space.locations import Locations, Sizes
from xspde.model.effects import BasisEffect


class ModelFrame(NamedTuple):
    """The Dataset that terms are read from, with the locations and replicates to read them at."""

    ds: xr.Dataset
    where: Locations
    replicates: Sizes
    is_target: bool = False  # a user's, whose likely slips draw an error or a warning
    depth_names: Sequence[str] = ()  # those of the Dataset's depths

    def flatten(self, like: xr.DataArray, values: Array) -> Array:
        """Values that are shaped `like` a variable, as (1 or locations, 1 or R)."""
        return self.where.spread(xr.DataArray(xr.Variable(like.dims, values)), self.replicates)


class Source(Protocol):
    """A covariate that a term reads, as numbers or as the codes of its `categories`."""

    @property
    def name(self) -> str: ...

    @property
    def attrs(self) -> Attrs: ...

    @property
    def categories(self) -> list[str] | None: ...

    def read(self, frame: ModelFrame) -> list[Array]: ...


class Term(ABC):
    """Some columns of the design of one variable.

    A term first takes its *readings* from a Dataset, and then expands those into its columns. They
    may be many more, so a large target is expanded a part at a time.
    """

    kind: ClassVar[str] = "mean"  # begins the names of its rows in the summary
    is_listed: ClassVar[bool] = True  # whether each coefficient has such a row
    is_deferred: ClassVar[bool] = False  # whether a target is also read only a part at a time
    unseen: ClassVar[int] = 0  # its last so many columns are zero in the data
    name: str  # of what it is read from

    @property
    def sources(self) -> tuple[Source, ...]:
        """The covariates that its first readings are."""
        return ()

    @property
    @abstractmethod
    def column_names(self) -> list[str]:
        """The name of each column."""

    @property
    def prior(self) -> BasisPrior | None:
        """With one, the coefficients are a `BasisEffect`, whose sd is estimated."""
        return None

    @property
    def is_random(self) -> bool:
        return self.prior is not None

    @abstractmethod
    def read(self, frame: ModelFrame) -> list[Array]:
        """Each reading (1 or locations, 1 or R), and NaN where it is not known."""

    def read_within(self, frame: ModelFrame) -> dict[int, Array]:
        """The readings (points, 1) that differ within a row, by number. See `Interior.frame`."""
        sources = enumerate(self.sources)
        return {k: own.read(frame)[0] for k, own in sources if own.name in frame.ds.variables}

    def expand(self, readings: Array) -> Array:
        """The columns (m, k) for the readings (m, ·) of some rows, and NaN where there are none."""
        return readings

    def suffices(self, readings: Array, *, is_grid: bool) -> Array:
        """(m, w): where the readings (m, ·, w) of a target are enough for a result."""
        return np.asarray(~np.isnan(readings).any(axis=1))

    def as_estimated(self, effect: BasisEffect) -> "Term":
        """The term for targets, once its effect is known."""
        return self

    def design(self, readings: Array, wanted: Array | None = None) -> Array:
        """The columns (m, k, w) for the readings (m, ·, w), and zero where not `wanted` (m, w)."""
        count, _, width = readings.shape
        rows, slots = np.nonzero(np.ones((count, width), bool) if wanted is None else wanted)
        design = np.zeros((count, len(self.column_names), width))
        design[rows, :, slots] = self.expand(readings[rows, :, slots])
        return design


def side_by_side(rows: int, designs: list[Array]) -> Array:
    """Designs (rows, ·, 1 or w) as one."""
    width = max((design.shape[2] for design in designs), default=1)
    widened = [np.broadcast_to(design, (*design.shape[:2], width)) for design in designs]
    return np.concatenate([np.empty((rows, 0, width)), *widened], axis=1)
