"""What a group of parameters must offer, so that the rest of the package need not know it.

The optimiser moves coordinates θ that are of order one, free of units, and valid anywhere in a
box. Each group maps some of them to its part of the `Parameters`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from xspde.common import Array
from xspde.common.types import PriorPreset
from xspde.engines.data import Data
from xspde.model.parameters import Parameters
from xspde.model.process import Process
from xspde.model.temporal import TIMELESS, Temporal
from xspde.parameters.bounds import UNDETERMINED, BoundNotes
from xspde.parameters.options import FitOptions
from xspde.parameters.orders import Orders, orders_for
from xspde.parameters.rows import Labels, Row
from xspde.parameters.start import Guess, by_field, guess_from, site_means, without_mean
from xspde.priors import Distribution

# What JSON can hold: numbers, text, and lists and mappings of those. Arrays are written as lists.
Stored: TypeAlias = Any


_UNDETERMINED = BoundNotes.both(UNDETERMINED)


@dataclass(frozen=True)
class Coordinate:
    """One number that the optimiser moves."""

    name: str  # the row of the summary that it moves most directly
    start: float
    lower: float
    upper: float
    notes: BoundNotes = _UNDETERMINED
    leeway: float = 0.0  # how far past its bounds a fixed value may take it
    nudge: float = 0.0  # added to the start before fixed values are met, to leave a singular point
    curvature: float = 0.0  # that the likelihood has in it, and the average information lacks


@dataclass(frozen=True, eq=False)
class Setup:
    """What the groups choose their coordinates and their start from."""

    names: tuple[str, ...]
    data: Data
    options: FitOptions
    start: Process | None = None
    cautious: bool = False  # on a second attempt, after `ParameterGroup.reportable` gave None
    start_temporal: Temporal = TIMELESS
    previous: Parameters | None = None  # of a similar fit, for the groups that `start` lacks

    @cached_property
    def of_fields(self) -> "Setup":
        """The setup for the process, which has fewer variables if a field has several sources."""
        if self.data.fields is None:
            return self
        return replace(self, names=self.names[: self.data.field_count], data=by_field(self.data))

    @cached_property
    def _smoothness(self) -> Array:
        nu = self.of_fields.orders.nu
        return nu if self.data.fields is None else nu[self.data.fields]

    @cached_property
    def orders(self) -> Orders:
        white = self.data.has_varying_range
        return orders_for(self.options, self.names, self.data.dim, self.start, white=white)

    @cached_property
    def guess(self) -> Guess:
        """The guess from the data alone, whatever the start."""
        return guess_from(self.changing_data, self._smoothness)

    @cached_property
    def site_means(self) -> Data | None:
        """What lasts at each site, where that can be told from what changes."""
        linking = self.data.linking
        return None if linking is None or not linking.persistent else site_means(self.data)

    @cached_property
    def changing_data(self) -> Data:
        """The data, less their `site_means`."""
        if self.site_means is None:
            return self.data
        return without_mean(self.data, self.data.residuals - self.site_means.values)

    @cached_property
    def persistent_guess(self) -> Guess:
        """The guess for the persistent field, whose nugget is the sites' own effect."""
        if self.site_means is None:
            return replace(self.guess, sd=self.guess.sd / 2, nugget=self.guess.nugget / 2)
        guess, least = guess_from(self.site_means, self._smoothness), self.guess.local / 10
        return replace(guess, sd=np.maximum(guess.sd, least), local=np.maximum(guess.local, least))

    @cached_property
    def spacing(self) -> float:
        """The median spacing of the sites, for the variable whose sites lie closest."""
        return min(float(np.median(spacing)) for _, spacing in self.data.spacing)

    @property
    def range_limits(self) -> tuple[float, float]:
        """The data cannot tell ranges apart below and above these."""
        return min(self.spacing / 2, self.data.extent / 20), 20 * self.data.extent


class ParameterGroup(ABC):
    """Parameters that belong together, such as the nugget or an anisotropy.

    An instance estimates them for one fit. The static methods work on any `Parameters`, estimated
    or not, and return nothing where those lack the group.
    """

    key: ClassVar[str]  # its name in a stored fit
    coordinates: list[Coordinate]
    held: Collection[str] = ()  # rows that it holds at any fixed value itself, without a coordinate
    of_fields: ClassVar[bool] = False  # whether it concerns the process, and not each source
    has_walls = False  # whether some θ within its bounds may have no likelihood

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        """Whether the options allow the group. The data may still need no coordinate of it."""
        return True

    @abstractmethod
    def __init__(self, setup: Setup) -> None:
        """Choose the coordinates, with their start and bounds."""

    @abstractmethod
    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        """The parameters that earlier groups made, with this group's part set from its θ."""

    @staticmethod
    @abstractmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        """The group's rows in the summary of any parameters that are shaped like these."""

    @staticmethod
    @abstractmethod
    def store(parameters: Parameters) -> Stored | None:
        """The group's part of the parameters as plain values."""

    @staticmethod
    @abstractmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        """The parameters that earlier groups restored, with what `store` gave put back."""

    def constraints(self, fixed: Mapping[str, float]) -> Mapping[str, float]:
        """The values that the optimiser must hold, less any that the group holds by itself."""
        return {name: value for name, value in fixed.items() if name not in self.held}

    def preset_priors(self, preset: PriorPreset, start: Parameters) -> dict[str, Distribution]:
        """The group's priors under `prior="pc"` or `"paper"`, by row."""
        return {}

    def weak_priors(self, setup: Setup) -> dict[str, Distribution]:
        """The group's priors under `calibrate=True`, by row."""
        return {}

    def standing_priors(self, setup: Setup) -> dict[str, Distribution]:
        """The weak priors that every fit has, for rows that even many values may not determine."""
        return {}

    def reportable(self, theta: Array) -> "ParameterGroup | None":
        """The group in a form whose estimate can be given to the user, or None if it has none."""
        return self


class Peak(NamedTuple):
    position: Array
    information: Array


class RoughGroup(ParameterGroup):
    """A group in which the likelihood is too rough for gradient steps to find its top."""

    @abstractmethod
    def find_peak(self, objective: Callable[[Array], float], start: Array, edge: float) -> Peak:
        """Search its free coordinates by values alone, on a mesh with this typical edge."""
