"""The option `depth`: each location's depth, or the top and the bottom of its interval."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize, special, stats

from xspde.common import Array, quantities
from xspde.common.indexing import sample
from xspde.common.messages import Argument, Code, Phrase, SPDETypeError, SPDEValueError
from xspde.inputs.decoding import numbers
from xspde.inputs.space.locations import Locations
from xspde.model.vertical import stretched

# An interval gets so many Gauss–Legendre nodes for the whole of the stretched axis, and one more.
# A target's gets one for each typical step between the data's depths too.
_NODES, _MOST_NODES, _THIN = 16, 32, 0.002
_MOST_GROWTH = 200.0
_SAMPLE = 20_000


class Intervals(NamedTuple):
    """The ends (locations,) of each interval, which are equal for a point."""

    top: Array
    bottom: Array

    @property
    def middle(self) -> Array:
        return (self.top + self.bottom) / 2


def parse_depth(depth: object) -> list[str]:
    """The one or two names in the argument `depth`."""
    names = [] if depth is None else [depth] if isinstance(depth, str) else depth
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not (is_list and isinstance(names, list | tuple) and len(names) <= 2):
        raise SPDETypeError(
            f"depth is {depth!r}.",
            Code("Give one name, as in depth='z', or two, as in depth=('top', 'bottom')."),
        )
    return list(dict.fromkeys(names))


def dims_of(ds: xr.Dataset, names: Sequence[str]) -> list[Hashable]:
    return list(dict.fromkeys(dim for name in names for dim in ds.variables[name].dims))


def read_intervals(
    ds: xr.Dataset, names: Sequence[str], where: Locations, unit: str | None
) -> Intervals:
    """The depths of some locations, in a unit. Locations must span the dimensions of the depths."""
    ends = []
    for name in names:
        array = ds[name]
        factor, offset = quantities.map_between(
            array.attrs.get("units"), unit, f"The depth {name!r}", "that of the data", [name]
        )
        values = factor * numbers.decode(array, "The depth").values + offset
        ends.append(where.flatten(xr.DataArray(xr.Variable(array.dims, values)), {})[:, 0])
    return Intervals(ends[0], ends[-1])


def check_intervals(
    ds: xr.Dataset,
    names: Sequence[str],
    where: Locations,
    intervals: Intervals,
    is_needed: Array,
    is_downward: bool,
) -> None:
    """Refuse needed locations that lack a depth, or whose top lies below their bottom."""
    top, bottom = intervals
    if len(wrong := np.flatnonzero(is_needed & np.isnan(top + bottom))):
        raise SPDEValueError(
            f"{' or '.join(map(repr, names))} is missing {where.in_rows(ds, wrong)}.",
            "Fill it in, or drop those rows.",
            names=names,
        )
    if len(wrong := np.flatnonzero(is_needed & (top > bottom if is_downward else top < bottom))):
        raise SPDEValueError(
            f"{names[0]!r} lies below {names[-1]!r} {where.in_rows(ds, wrong)}. The first runs "
            f"from {top[wrong[0]]:g} to {bottom[wrong[0]]:g}, and the numbers "
            f"{'rise' if is_downward else 'fall'} with depth in the data.",
            "Check their signs and their order there, or drop those rows.",
            names=names,
        )


@dataclass(frozen=True)
class DepthAxis:
    """The data's vertical axis, stretched so that their depths lie about evenly on it."""

    name: str  # as `Fit.effect` knows it
    unit: str | None
    is_downward: bool  # whether the numbers rise with depth
    span: tuple[float, float]
    growth: float  # as in `model/vertical.py`
    step: float  # between the distinct depths of a typical profile

    @classmethod
    def of(
        cls, name: str, unit: str | None, intervals: Intervals, is_downward: bool, profiles: int
    ) -> "DepthAxis":
        """`intervals` are those that have values."""
        top, _ = intervals
        middles, ends = intervals.middle, np.concatenate(intervals)
        if np.ptp(middles) == 0:
            raise SPDEValueError(
                f"All the values lie at one depth, {middles[0]:g}, which tells nothing of others.",
                Phrase("Leave ", Argument("depth"), " out."),
                names=[name],
            )
        span, some = (
            (float(ends.min()), float(ends.max())),
            np.sort(middles)[sample(len(top), _SAMPLE)],
        )

        def skew(log_growth: float) -> float:
            return float(stats.skew(stretched(some, span, np.exp(log_growth), span[0])))

        most, log_growth = np.log(_MOST_GROWTH), 0.0
        if len(np.unique(some)) > 2:
            end = np.copysign(most, skew(0))
            log_growth = optimize.brentq(skew, 0, end) if skew(0) * skew(end) < 0 else end
        step = float(np.ptp(span) / min(max(len(top) / profiles, 2), len(np.unique(middles))))
        return cls(name, unit, is_downward, span, float(np.exp(np.round(log_growth, 2))), step)

    def along(self, depths: Array) -> Array:
        """From 0 at one end of the span to 1 at the other."""
        levels = stretched(np.append(depths, self.span[1]), self.span, self.growth, self.span[0])
        return (levels[:-1] / levels[-1]).reshape(depths.shape)

    def nodes(self, intervals: Intervals, *, is_target: bool) -> tuple[Array, Array]:
        """The arrays `depths` and `depth_shares` of `Extents`, each (locations, Q)."""
        top, bottom = intervals
        thickness = np.abs(self.along(bottom) - self.along(top))
        counts = 1 + np.ceil(_NODES * thickness) * (thickness > _THIN)
        if is_target:
            counts = np.maximum(counts, np.ceil(np.abs(bottom - top) / self.step))
        counts = np.clip(np.nan_to_num(counts), 1, _MOST_NODES).astype(int)
        places, shares = np.zeros((2, len(top), counts.max(initial=1)))
        for count in np.unique(counts):
            roots, weights = special.roots_legendre(count)
            places[counts == count, :count], shares[counts == count, :count] = roots, weights / 2
        return intervals.middle[:, None] + places * np.abs(bottom - top)[:, None] / 2, shares
