"""Annual harmonics of a mean: the cosine and the sine of k turns a year, for k from 1 on."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.inputs.decoding import times
from xspde.inputs.decoding.clock import Clock, clock_for
from xspde.inputs.mean.term import ModelFrame, Term
from xspde.inputs.replicates import Replicates

USUAL_HARMONICS = 2
_LEAST_YEARS = 1.5
_PARTS_OF_YEAR = 12  # or more for many harmonics


@dataclass(frozen=True, eq=False)
class Season(Term):
    clock: Clock
    year: float
    count: int
    column: str | None = None  # of the dates in the data, if a further source has its own
    name: str = ""

    @classmethod
    def of(
        cls, replicates: Replicates, label: str | None, count: int, column: str | None
    ) -> "Season":
        """The harmonics in the dates of the option `time` or `replicates`, or of a dimension."""
        dates = _find_dates(replicates, label)
        if dates is None:
            raise SPDEValueError(
                Phrase(Argument("season"), " needs dates."),
                Phrase(
                    "Name them with ",
                    Argument("time"),
                    " or ",
                    Argument("replicates"),
                    ", and if they are numbers convert them first",
                    Code(", as with pandas.to_datetime or xarray.decode_cf"),
                    ".",
                ),
            )
        clock = clock_for(dates)
        assert clock.year is not None
        if not _are_spread(clock.read(dates) / clock.year, count):
            raise SPDEValueError(
                Phrase(
                    Argument("season", count),
                    f" has {2 * count} terms, but {dates.name!r} falls in too few parts of the "
                    "year to determine them.",
                ),
                Phrase("Lower ", Argument("season"), ", or leave it out."),
                names=[dates.name],
            )
        return cls(clock, clock.year, count, column)

    @property
    def column_names(self) -> list[str]:
        return [f"{wave}{k}" for k in range(1, self.count + 1) for wave in ("cos", "sin")]

    def read(self, frame: ModelFrame) -> list[Array]:
        dates = frame.ds[self.column if self.column in frame.ds.variables else self.clock.name]
        turns = self.clock.read(dates).reshape(dates.shape) / self.year
        angle = 2 * np.pi * frame.flatten(dates, turns)
        return [wave(k * angle) for k in range(1, self.count + 1) for wave in (np.cos, np.sin)]


def _are_spread(turns: Array, harmonics: int) -> bool:
    """Whether times, in years, fall in enough parts of the year to determine so many harmonics."""
    parts = max(_PARTS_OF_YEAR, 4 * harmonics)
    # To the nearest part, so that a first of January is one part however the leap days fall.
    seen = np.unique(np.rint(turns[~np.isnan(turns)] * parts) % parts)
    return len(seen) > 2 * harmonics


def shows_seasons(replicates: Replicates) -> bool:
    """Whether the times are dates, over so many years that seasons can be told from weather."""
    time = replicates.time
    if time is None or time.clock.year is None:
        return False
    turns = time.times / time.clock.year
    return bool(np.ptp(turns) >= _LEAST_YEARS) and _are_spread(turns, USUAL_HARMONICS)


def _find_dates(replicates: Replicates, label: str | None) -> xr.DataArray | None:
    """The replicates' labels that are dates, if any are."""
    for axis in replicates.axes:
        for key in axis.keys:
            labels = xr.DataArray(axis.coords[key], name=key)
            is_text = labels.dtype.kind in "UOST" and key == label
            if times.is_time(labels.variable) or (is_text and _is_readable(labels)):
                return labels
    return None


def _is_readable(labels: xr.DataArray) -> bool:
    dates = times.as_dates(times.as_index(labels.variable))
    return dates is not None and bool(dates.notna().all())
