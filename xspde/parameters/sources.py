"""The slope and the bias of each source that is no reference. See `model/sources.py`."""

from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from operator import attrgetter

import numpy as np

from xspde.common import Array
from xspde.engines.basis import USUAL_RANGE
from xspde.engines.data import Data
from xspde.model.parameters import Parameters
from xspde.model.sources import Sources
from xspde.parameters import weak
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.field.margins import LEEWAY, scale_tags
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.nugget import soft_coordinate, soft_sd
from xspde.parameters.rows import POSITIVE, REAL, Labels, Row, Section
from xspde.parameters.start import source_signs
from xspde.priors import Distribution

_SLOPE = "slope[{}]"
_STEEPEST = 20.0  # times the ratio of the two sds
_START_SLOPE, _START_SDS = 0.8, (0.2, 0.4)  # of a source's sd, whose squares leave some noise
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
        for k, j in np.argwhere(self._is_free).tolist():
            subject = _subject(names[j], k if guess.sd[0, j] else None)
            sd = soft_coordinate(f"bias_sd{subject}", start.sd[k, j] / self._spread[j], None)
            self.coordinates += [sd, *_extents(data, start, k, j, subject)]
            self._priors[f"bias_range{subject}"] = weak.around(guess.range[k, j])

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if self._start is None:
            return parameters
        sources, coordinates = deepcopy(self._start), iter(theta)
        for j in sources.others:
            sources.slope[j] = self._unit[j] * next(coordinates)
        sources.sd[:] = 0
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
            units = {"sd": labels.units[j]}
            if sources.sd[:, j].any():
                units["range"] = labels.length
                units |= {} if sources.time_scale is None else {"time_scale": labels.time}
            for k in [None, 0, 1] if sources.sd[0, j] else [None]:
                for what, unit in units.items():
                    values = partial(_of_bias, what, k)
                    row = Row(
                        f"bias_{what}{_subject(name, k)}",
                        values,
                        j,
                        POSITIVE,
                        Section.SOURCES,
                        unit,
                    )
                    rows.append(replace(row, draws=np.inf) if what == "sd" else row)
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return None if parameters.sources is None else asdict(parameters.sources)

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        arrays = {key: np.array(own) for key, own in stored.items() if own is not None}
        return replace(parameters, sources=Sources(**arrays))


def _subject(variable: str, scale: int | None) -> str:
    """The end of the rows' names for a bias, or for one of its scales."""
    return f"[{variable}]" + ("" if scale is None else scale_tags(2)[scale])


def _of_bias(what: str, scale: int | None, parameters: Parameters) -> Array:
    """(p,): of one scale, or else the whole sd and the typical range or time scale."""
    assert parameters.sources is not None
    values, variances = getattr(parameters.sources, what), parameters.sources.sd**2
    if scale is not None:
        return np.asarray(values[scale])
    if what == "sd":
        return np.sqrt(variances.sum(axis=0))
    return np.exp(np.average(np.log(values), 0, variances + (variances.sum(axis=0) == 0)))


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
    return Sources(fields, slope, sds, ranges, time_scale)
