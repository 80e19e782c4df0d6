"""The parameters of `model/vertical.py`: ranges in depth, the sd by depth, and profiles' curves."""

from dataclasses import asdict, replace
from functools import partial
from operator import attrgetter

import numpy as np

from xspde.common import Array
from xspde.common.indexing import distinct
from xspde.common.messages import Note
from xspde.engines.basis import USUAL_RANGE
from xspde.engines.data import Data
from xspde.model import arguments
from xspde.model.parameters import Parameters
from xspde.model.vertical import Vertical
from xspde.parameters import weak
from xspde.parameters.bounds import BoundNotes, at_lowest
from xspde.parameters.field.margins import LEEWAY, scale_tags
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.nugget import soft_coordinate, soft_sd
from xspde.parameters.rows import POSITIVE, Labels, Row, Section, sd_rows, variable_rows
from xspde.priors import Distribution

_MOST_KNOTS, _VALUES_PER_KNOT = 4, 40
_SHORTEST, _LONGEST = 0.2, 50  # ranges: in typical steps between depths, and in spans of them all
_MOST_GROWTH, _MOST_SD_RATIO = 6.0, 8.0  # in their logs
_APART = 3.0  # the ratio of the ranges with which neighbouring scales start
_PROFILE = "profile_sd[{}]"

_OF_RANGE = BoundNotes.meaning(
    "one depth says nothing of the next.", "the pattern is the same at all depths."
)
_OF_GROWTH = BoundNotes.both(Note("is at its bound: the layers differ greatly in thickness."))
_OF_SD = BoundNotes.both(Note("is at its bound, so at some depths the values hardly vary."))
_NO_CURVES = at_lowest("the profiles have no curves of their own.")


class Depth(ParameterGroup):
    key = "vertical"
    of_fields = True

    def __init__(self, setup: Setup) -> None:
        self.coordinates, self._start = [], None
        data, names = setup.data, setup.names
        if data.extents is None or not data.has_depth:
            return
        self._names, self._scales = names, setup.options.scales
        depths = data.extents.mean_depths
        step = _typical_step(data, depths)
        previous = None if setup.previous is None else setup.previous.vertical
        start = self._start = _rescaled(previous or _guess(setup, depths, step), self._scales)
        self._span = float(np.ptp(start.knots))
        low, high = np.log([_SHORTEST * step, _LONGEST * self._span])

        def of_range(name: str, value: float) -> Coordinate:
            return Coordinate(name, np.log(value), low, high, _OF_RANGE, LEEWAY)

        for tag, ranges in zip(scale_tags(self._scales), start.ranges, strict=True):
            self.coordinates += [
                of_range(f"depth_range[{name}]{tag}", own)
                for name, own in zip(names, ranges, strict=True)
            ]
        for name, logs in zip(names, start.log_sds, strict=True):
            self.coordinates += [
                Coordinate(_ratio_row(name, k), log, -_MOST_SD_RATIO, _MOST_SD_RATIO, _OF_SD)
                for k, log in enumerate(logs[1:] - logs[0], 1)
            ]
        self._has_growth = len(start.knots) > 2
        if self._has_growth:
            log = np.log(start.growth)
            self.coordinates.append(
                Coordinate("depth_range_ratio", log, -_MOST_GROWTH, _MOST_GROWTH, _OF_GROWTH)
            )

        self.held = [_PROFILE.format(name) for name in names]  # so that a fixed sd can be zero
        self._local, self._known = setup.guess.local, np.where(_has_profiles(data), np.nan, 0)
        for j, row in enumerate(self.held):
            if row in setup.options.fixed:
                value = setup.options.fixed[row]
                self._known[j] = arguments.positive(
                    "profile_sd", value, names[j : j + 1], zero=True
                )[0]
        self._free, self._curved = np.flatnonzero(np.isnan(self._known)).tolist(), self._known != 0
        for j in self._free:
            relative = start.profile_sd[j] / self._local[j]
            self.coordinates.append(soft_coordinate(self.held[j], relative, _NO_CURVES))
        for j in np.flatnonzero(self._curved).tolist():
            self.coordinates.append(of_range(f"profile_range[{names[j]}]", start.profile_range[j]))

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        start = self._start
        if start is None:
            return parameters
        p, knots = start.log_sds.shape
        sizes = [start.ranges.size, p * (knots - 1), self._has_growth, len(self._free)]
        ranges, ratios, growth, sds, profile_ranges = np.split(theta, np.cumsum(sizes))
        logs = np.pad(ratios.reshape(p, -1), ((0, 0), (1, 0)))
        profile_sd, profile_range = self._known.copy(), start.profile_range.copy()
        profile_sd[self._free] = self._local[self._free] * soft_sd(sds)
        profile_range[self._curved] = np.exp(profile_ranges)
        vertical = replace(
            start,
            ranges=np.exp(ranges).reshape(-1, p),
            growth=float(np.exp(growth.sum())),
            log_sds=logs - np.trapezoid(logs)[:, None] / (knots - 1),
            profile_sd=profile_sd,
            profile_range=profile_range,
        )
        return replace(parameters, vertical=vertical)

    def standing_priors(self, setup: Setup) -> dict[str, Distribution]:
        """Few depths, or a faint curve, leave these rows undetermined."""
        names = [coordinate.name for coordinate in self.coordinates]
        priors = {name: weak.around(1.0) for name in names if "_ratio" in name}
        ranges = [name for name in names if name.startswith("profile_range")]
        return priors | {name: weak.around(USUAL_RANGE * self._span) for name in ranges}

    def weak_priors(self, setup: Setup) -> dict[str, Distribution]:
        if self._start is None:
            return {}
        ranges = [own.name for own in self.coordinates[: self._start.ranges.size]]
        priors = {name: weak.around(USUAL_RANGE * self._span) for name in ranges}
        return priors | {
            _PROFILE.format(self._names[j]): weak.of_nugget(setup.data, j) for j in self._free
        }

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        vertical, unit, section = parameters.vertical, labels.depth, Section.DEPTH
        if vertical is None:
            return []
        rows = variable_rows("depth_range[{}]", labels, _typical_ranges, section, unit)
        if len(vertical.ranges) > 1:
            for scale, tag in enumerate(scale_tags(len(vertical.ranges))):
                ranges = partial(_ranges_of, scale)
                rows += variable_rows("depth_range[{}]" + tag, labels, ranges, section, unit)
        at = [f"{knot:.4g} {unit}".strip() for knot in vertical.knots]
        if len(at) > 2:
            words = f"at {at[-1]} over {at[0]}"
            rows.append(Row("depth_range_ratio", _growth, 0, POSITIVE, section, words))
        for j, name in enumerate(labels.names):
            for k in range(1, len(at)):
                words = f"at {at[k]} over {at[0]}"
                rows.append(Row(_ratio_row(name, k), _sd_ratios, (j, k), POSITIVE, section, words))
        rows += sd_rows(
            _PROFILE, labels, attrgetter("vertical.profile_sd"), section, may_vanish=True
        )
        of_curves = attrgetter("vertical.profile_range")
        ranges_of_curves = variable_rows("profile_range[{}]", labels, of_curves, section, unit)
        return rows + [
            row for row, sd in zip(ranges_of_curves, vertical.profile_sd, strict=True) if sd > 0
        ]

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return None if parameters.vertical is None else asdict(parameters.vertical)

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        arrays = {key: np.array(own) for key, own in stored.items() if isinstance(own, list)}
        return replace(parameters, vertical=Vertical(**stored | arrays))


def _ratio_row(name: str, knot: int) -> str:
    return f"sd_ratio[{name},{knot}]"


def _typical_step(data: Data, depths: Array) -> float:
    """The median step down a profile, or without profiles between any two depths."""
    place, depth = distinct(np.column_stack([depths, data.places[1]]))[0].T[::-1]
    steps = np.diff(depth)[np.diff(place) == 0]
    return float(np.median(steps if len(steps) else np.diff(np.unique(depths))))


def _has_profiles(data: Data) -> Array:
    """(p,): whether some point has several depths. Otherwise its curve is one more nugget."""
    assert data.extents is not None
    rows = np.column_stack([data.extents.mean_depths, data.places[1]])
    layers = [distinct(rows[mask & ~data.extents.is_area])[0][:, 1] for mask in data.present.T]
    return np.array([len(np.unique(places)) < len(places) for places in layers])


def _guess(setup: Setup, depths: Array, step: float) -> Vertical:
    """People sample closely where the values change quickly, so the knots are quantiles."""
    count = np.clip(len(depths) // _VALUES_PER_KNOT, 2, _MOST_KNOTS)
    knots = np.unique(np.quantile(depths, np.linspace(0, 1, count), method="nearest"))
    ranges = np.full((1, len(setup.names)), 2 * np.sqrt(step * np.ptp(knots)))
    growth = float(np.clip((knots[-1] - knots[-2]) / (knots[1] - knots[0]), 0.1, 10))
    log_sds, sd = np.zeros((len(setup.names), len(knots))), setup.guess.nugget / 2
    return Vertical(knots, float(np.median(depths)), ranges, growth, log_sds, sd, ranges[0] / 2)


def _rescaled(start: Vertical, scales: int) -> Vertical:
    """A start for so many scales, the shortest first."""
    if len(start.ranges) == scales:
        return start
    factors = _APART ** (np.arange(scales) - (scales - 1) / 2)
    return replace(start, ranges=np.outer(factors, np.exp(np.log(start.ranges).mean(axis=0))))


def _vertical(parameters: Parameters) -> Vertical:
    assert parameters.vertical is not None
    return parameters.vertical


def _typical_ranges(parameters: Parameters) -> Array:
    """The geometric mean over the scales, each weighted by its variance."""
    variances = [scale.sd**2 for scale in parameters.process.scales]
    return np.exp(np.average(np.log(_vertical(parameters).ranges), 0, variances))


def _ranges_of(scale: int, parameters: Parameters) -> Array:
    return _vertical(parameters).ranges[scale]


def _growth(parameters: Parameters) -> Array:
    return np.array([_vertical(parameters).growth])


def _sd_ratios(parameters: Parameters) -> Array:
    logs = _vertical(parameters).log_sds
    return np.exp(logs - logs[:, :1])
