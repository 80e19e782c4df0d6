"""The slope and the bias of each source that is no reference. See `model/sources.py`."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, replace
from operator import attrgetter

import numpy as np

from xspde.common import Array
from xspde.engines.basis import USUAL_RANGE
from xspde.engines.data import Data
from xspde.model.parameters import Parameters
from xspde.model.sources import Sources
from xspde.parameters import weak
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.field.margins import LEEWAY
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.nugget import soft_coordinate, soft_sd
from xspde.parameters.rows import POSITIVE, REAL, Labels, Row, Section
from xspde.parameters.start import source_signs
from xspde.priors import Distribution

_SLOPE, _LIKE_FIELD = "slope[{}]", "bias_sd[{}]@field"
_STEEPEST = 20.0  # times the ratio of the two sds
_START_SLOPE, _START_LIKENESS, _START_SDS = 0.7, 0.4, (0.2, 0.4)  # of a source's sd
_SHORTEST, _USUAL_SHORT = 2.0, 4.0  # spacings; a shorter range would be the source's noise
_LONGEST = USUAL_RANGE, 5.0  # extents of the data
_LEAST_SITES = 100, 0  # for each scale; fewer could not tell the two apart
_SHORTEST_TIME, _LONGEST_TIME = 0.1, 100.0  # steps, and spans of the record

# A bias that is absent is good news, and its range then means nothing.
_UNREMARKABLE = BoundNotes(None, None)


class SourceBiases(ParameterGroup):
    key = "sources"

    def __init__(self, setup: Setup) -> None:
        self.coordinates, self._start, self._priors = [], None, {}
        data, names = setup.data, setup.names
        if data.fields is None:
            return
        self._spread, guess = data.residual_sds, _guess(data, data.fields)
        previous = None if setup.previous is None else setup.previous.sources
        start = self._start = previous or guess
        self._unit = self._spread / self._spread[data.fields]
        for j in start.others:
            slope = start.slope[j] / self._unit[j]
            self.coordinates.append(
                Coordinate(_SLOPE.format(names[j]), slope, -_STEEPEST, _STEEPEST)
            )

        self._is_free, self.held = guess.sd > 0, []
        for j in start.others:
            if setup.options.fixed.get(row := f"bias_sd[{names[j]}]") == 0:
                self._is_free[:, j], self.held = False, [*self.held, row]
        for j in np.flatnonzero(self._is_free[1]).tolist():
            relative = start.likeness[j] / self._unit[j]
            self.coordinates.append(soft_coordinate(_LIKE_FIELD.format(names[j]), relative, None))
        for k, j in np.argwhere(self._is_free).tolist():
            subject = _subject(names[j], k)
            sd = soft_coordinate(f"bias_sd{subject}", start.sd[k, j] / self._spread[j], None)
            self.coordinates += [sd, *_extents(data, start, k, j, subject)]
            self._priors[f"bias_range{subject}"] = weak.around(guess.range[k, j])

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if self._start is None:
            return parameters
        sources, coordinates = deepcopy(self._start), iter(theta)
        for j in sources.others:
            sources.slope[j] = self._unit[j] * next(coordinates)
        sources.sd[:] = sources.likeness[:] = 0
        for j in np.flatnonzero(self._is_free[1]).tolist():
            sources.likeness[j] = self._unit[j] * soft_sd(next(coordinates))
        for k, j in np.argwhere(self._is_free):
            sources.sd[k, j] = self._spread[j] * soft_sd(next(coordinates))
            sources.range[k, j] = np.exp(next(coordinates))
            if sources.time_scale is not None:
                sources.time_scale[k, j] = np.exp(next(coordinates))
        return replace(parameters, sources=sources)

    def standing_priors(self, setup: Setup) -> dict[str, Distribution]:
        """A bias shows only against the reference, which may have few sites."""
        return self._priors

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        sources, rows = parameters.sources, []
        for j in [] if sources is None else sources.others:
            assert sources is not None
            name, slopes = labels.names[j], attrgetter("sources.slope")
            rows.append(Row(_SLOPE.format(name), slopes, j, REAL, Section.SOURCES))
            rows += _rows_of_bias(labels, sources, j)
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return None if parameters.sources is None else asdict(parameters.sources)

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        arrays = {key: np.array(own) for key, own in stored.items() if own is not None}
        return replace(parameters, sources=Sources(**arrays))


def _rows_of_bias(labels: Labels, sources: Sources, j: int) -> list[Row]:
    name, section = labels.names[j], Section.SOURCES

    def of_sd(row: str, values: Callable[[Parameters], Array], at: int | tuple[int, int]) -> Row:
        return replace(Row(row, values, at, POSITIVE, section, labels.units[j]), draws=np.inf)

    rows = [of_sd(f"bias_sd[{name}]", _whole_sds, j)]
    if sources.likeness[j] > 0:
        rows.append(of_sd(_LIKE_FIELD.format(name), _sds_like_field, j))
    units = {"range": labels.length}
    units |= {} if sources.time_scale is None else {"time_scale": labels.time}
    for k in np.flatnonzero(sources.sd[:, j]).tolist():
        subject = _subject(name, k)
        rows.append(of_sd(f"bias_sd{subject}", attrgetter("sources.sd"), (k, j)))
        rows += [
            Row(
                f"bias_{what}{subject}",
                attrgetter(f"sources.{what}"),
                (k, j),
                POSITIVE,
                section,
                unit,
            )
            for what, unit in units.items()
        ]
    return rows


def _subject(variable: str, part: int) -> str:
    return f"[{variable}]@{('short', 'broad')[part]}"


def _sds_like_field(parameters: Parameters) -> Array:
    assert parameters.sources is not None
    variances = sum(field.sd**2 for field in parameters.fields)
    if parameters.vertical is not None:
        variances = variances + parameters.vertical.profile_sd**2
    return np.asarray(parameters.sources.likeness * np.sqrt(variances)[parameters.field_of])


def _whole_sds(parameters: Parameters) -> Array:
    assert parameters.sources is not None
    return np.sqrt(_sds_like_field(parameters) ** 2 + np.sum(parameters.sources.sd**2, axis=0))


def _spacing(data: Data, j: int) -> float:
    return min(float(np.median(data.spacing[j].spacing)), data.extent / _USUAL_SHORT)


def _extents(data: Data, start: Sources, k: int, j: int, subject: str) -> list[Coordinate]:
    """The range of one scale of a bias, and any time scale."""
    shortest = _SHORTEST * _spacing(data, j)
    spans = {"range": (start.range[k, j], shortest, max(_LONGEST[k] * data.extent, 2 * shortest))}
    if start.time_scale is not None:
        step, span = data.timeline.typical_gap(), np.ptp(data.timeline.times)
        spans["time_scale"] = start.time_scale[k, j], _SHORTEST_TIME * step, _LONGEST_TIME * span
    return [
        Coordinate(f"bias_{what}{subject}", start, low, high, _UNREMARKABLE, LEEWAY)
        for what, (start, low, high) in zip(spans, np.log(list(spans.values())), strict=True)
    ]


def _guess(data: Data, fields: Array) -> Sources:
    spread, is_other = data.residual_sds, fields != np.arange(data.size)
    slope = np.where(is_other, _START_SLOPE * source_signs(data) * spread / spread[fields], 1)
    sites = np.array([len(own.sites) for own in data.spacing])
    sds = np.outer(_START_SDS, spread * is_other) * np.less_equal.outer(_LEAST_SITES, sites)
    ranges = np.full(sds.shape, USUAL_RANGE * data.extent)
    for j in np.flatnonzero(sds[0]).tolist():
        ranges[0, j] = _USUAL_SHORT * _spacing(data, j)
    time_scale = None
    if data.linking is not None and not np.isnan(step := data.timeline.typical_gap()):
        time_scale = np.outer(
            [step, np.sqrt(step * np.ptp(data.timeline.times))], np.ones(data.size)
        )
    likeness = _START_LIKENESS * is_other * spread / spread[fields]
    return Sources(fields, slope, likeness, sds, ranges, time_scale)
