"""When each replicate is, for data whose replicates are not independent.

Each time belongs to a *series*. The changing fields of two series are independent, as if
they lay infinitely far apart in time. Without times, each replicate is a series of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspde.common import Array


class Placement(NamedTuple):
    """Where some times lie among sorted steps. A lag to another series is infinite."""

    steps_before: Array  # how many are not later
    since: Array  # the last of those
    until: Array  # the next one


@dataclass(frozen=True, eq=False)
class Timeline:
    """Some times, each with its series."""

    series: Array
    times: Array

    @classmethod
    def apart(cls, count: int) -> "Timeline":
        """Each time in its own series."""
        return cls(np.arange(count), np.zeros(count))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Array | slice) -> "Timeline":
        return Timeline(self.series[index], self.times[index])

    def followed_by(self, other: "Timeline") -> "Timeline":
        return Timeline(np.append(self.series, other.series), np.append(self.times, other.times))

    def order(self) -> Array:
        """What sorts the times, series by series. Equal ones keep their order."""
        return np.lexsort((self.times, self.series))

    def gaps(self) -> Array:
        """For sorted times, the lag from the one before."""
        gaps = np.full(len(self), np.inf)
        gaps[1:] = np.where(np.diff(self.series) == 0, np.diff(self.times), np.inf)
        return gaps

    def typical_gap(self) -> float:
        """The median step in time, or NaN if there is none."""
        gaps = self[self.order()].gaps()
        steps = gaps[np.isfinite(gaps) & (gaps > 0)]
        return float(np.median(steps)) if len(steps) else np.nan

    def lags_to(self, other: "Timeline") -> Array:
        """(own, other's): how much later each of the other's times is."""
        same = self.series[:, None] == other.series
        return np.where(same, other.times - self.times[:, None], np.inf)

    def place(self, targets: "Timeline") -> Placement:
        """Where the targets lie among these times, which must be sorted."""
        order = self.followed_by(targets).order()
        is_step = order < len(self)
        count = np.empty(len(targets), int)
        count[order[~is_step] - len(self)] = np.cumsum(is_step)[~is_step]

        # A step of no series at each end saves asking whether there is one before or after.
        series, times = np.pad(self.series, 1, constant_values=-1), np.pad(self.times, 1)
        since = np.where(series[count] == targets.series, targets.times - times[count], np.inf)
        later = count + 1
        until = np.where(series[later] == targets.series, times[later] - targets.times, np.inf)
        return Placement(count, since, until)


class Tiles(NamedTuple):
    """How many places the filter takes at once. With None it takes them all, and is exact."""

    likelihood: int | None = None
    kriging: int | None = None


WHOLE = Tiles()


@dataclass(frozen=True, eq=False)
class Linking:
    """How the R replicates of some data are tied together, and how that is computed."""

    timeline: Timeline
    persistent: bool  # whether they share a persistent part
    tiles: Tiles = WHOLE
