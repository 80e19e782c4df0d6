"""The slope and the departures of each source that is no reference. See `model/sources.py`."""

from copy import deepcopy
from dataclasses import asdict, replace
from operator import attrgetter

import numpy as np

from xspde.common import Array
from xspde.engines.basis import USUAL_RANGE
from xspde.engines.data import Data
from xspde.model import arguments
from xspde.model.parameters import Parameters
from xspde.model.sources import DEPARTURES, Sources
from xspde.parameters import weak
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.field.margins import LEEWAY
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.nugget import soft_coordinate, soft_sd
from xspde.parameters.rows import POSITIVE, REAL, Labels, Row, Section
from xspde.parameters.start import source_signs
from xspde.priors import Distribution

_SLOPE = "slope[{}]"
_STEEPEST = 20.0  # times the ratio of the two sds
_START_SLOPE, _START_SDS = 0.8, (0.4, 0.2)  # of a source's sd, whose squares leave some noise
_SHORTEST, _USUAL_ERROR = 2.0, 4.0  # spacings; a shorter range would be the source's noise
_LONGEST = 5.0, USUAL_RANGE  # extents of the data
_LEAST_SITES = 0, 100  # fewer could not tell an error from a bias
_SHORTEST_TIME, _LONGEST_TIME = 0.1, 100.0  # steps, and spans of the record

# A departure that is absent is good news, and its range then means nothing.
_UNREMARKABLE = BoundNotes(None, None)


class SourceDepartures(ParameterGroup):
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

        self._known = np.where(guess.sd > 0, np.nan, 0)
        self.held = [_name("sd", k, names[j]) for k, j in _of_others(start)]  # so that one can be 0
        for (k, j), row in zip(_of_others(start), self.held, strict=True):
            if row in setup.options.fixed:
                value = setup.options.fixed[row]
                self._known[k, j] = arguments.positive(row, value, (names[j],), zero=True)[0]
            elif np.isnan(self._known[k, j]):
                relative = start.sd[k, j] / self._spread[j]
                self.coordinates.append(soft_coordinate(row, relative, None))
            if self._known[k, j] != 0:
                self.coordinates += _extents(data, start, k, j, names[j])
                self._priors[_name("range", k, names[j])] = weak.around(guess.range[k, j])

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if self._start is None:
            return parameters
        sources, coordinates = deepcopy(self._start), iter(theta)
        for j in sources.others:
            sources.slope[j] = self._unit[j] * next(coordinates)
        for k, j in _of_others(sources):
            known = self._known[k, j]
            is_free = np.isnan(known)
            sources.sd[k, j] = self._spread[j] * soft_sd(next(coordinates)) if is_free else known
            if known != 0:
                sources.range[k, j] = np.exp(next(coordinates))
                if sources.time_scale is not None:
                    sources.time_scale[k, j] = np.exp(next(coordinates))
        return replace(parameters, sources=sources)

    def standing_priors(self, setup: Setup) -> dict[str, Distribution]:
        """A departure shows only against the reference, which may have few sites."""
        return self._priors

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        sources, section = parameters.sources, Section.SOURCES
        if sources is None:
            return []
        slopes = attrgetter("sources.slope")
        rows = [
            Row(_SLOPE.format(labels.names[j]), slopes, j, REAL, section) for j in sources.others
        ]
        for k, j in _of_others(sources):
            units = {"sd": labels.units[j]}
            if sources.sd[k, j] > 0:
                units["range"] = labels.length
                units |= {} if sources.time_scale is None else {"time_scale": labels.time}
            for what, unit in units.items():
                name, values = _name(what, k, labels.names[j]), attrgetter(f"sources.{what}")
                row = Row(name, values, (k, j), POSITIVE, section, unit)
                rows.append(replace(row, draws=np.inf) if what == "sd" else row)
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return None if parameters.sources is None else asdict(parameters.sources)

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        arrays = {key: np.array(own) for key, own in stored.items() if own is not None}
        return replace(parameters, sources=Sources(**arrays))


def _name(what: str, k: int, variable: str) -> str:
    return f"{DEPARTURES[k]}_{what}[{variable}]"


def _of_others(sources: Sources) -> list[tuple[int, int]]:
    """The number of each departure, and of its variable."""
    return [(k, j) for j in sources.others for k in range(len(DEPARTURES))]


def _spacing(data: Data, j: int) -> float:
    return min(float(np.median(data.spacing[j].spacing)), data.extent / _USUAL_ERROR)


def _extents(data: Data, start: Sources, k: int, j: int, name: str) -> list[Coordinate]:
    """The range of a departure, and any time scale."""
    shortest = _SHORTEST * _spacing(data, j)
    spans = {"range": (start.range[k, j], shortest, max(_LONGEST[k] * data.extent, 2 * shortest))}
    if start.time_scale is not None:
        step, span = data.timeline.typical_gap(), np.ptp(data.timeline.times)
        spans["time_scale"] = start.time_scale[k, j], _SHORTEST_TIME * step, _LONGEST_TIME * span
    return [
        Coordinate(_name(what, k, name), start, low, high, _UNREMARKABLE, LEEWAY)
        for what, (start, low, high) in zip(spans, np.log(list(spans.values())), strict=True)
    ]


def _guess(data: Data, fields: Array) -> Sources:
    spread, is_other = data.residual_sds, fields != np.arange(data.size)
    slope = np.where(is_other, _START_SLOPE * source_signs(data) * spread / spread[fields], 1)
    sites = np.array([len(own.sites) for own in data.spacing])
    sds = np.outer(_START_SDS, spread * is_other) * np.less_equal.outer(_LEAST_SITES, sites)
    ranges = np.full(sds.shape, USUAL_RANGE * data.extent)
    for j in np.flatnonzero(sds[1]).tolist():
        ranges[1, j] = _USUAL_ERROR * _spacing(data, j)
    time_scale = None
    if data.linking is not None and not np.isnan(step := data.timeline.typical_gap()):
        time_scale = np.outer(
            [np.sqrt(step * np.ptp(data.timeline.times)), step], np.ones(data.size)
        )
    return Sources(fields, slope, sds, ranges, time_scale)
