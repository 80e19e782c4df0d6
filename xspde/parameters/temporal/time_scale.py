"""Each variable's time scale, at which its correlation is 1/e. Its coordinate is its log."""

from dataclasses import replace
from functools import partial

import numpy as np

from xspde.common import Array
from xspde.engines.data import Data
from xspde.model.parameters import Parameters
from xspde.parameters.bounds import at_highest, at_lowest
from xspde.parameters.field.margins import LEEWAY
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import POSITIVE, Labels, Row, Section

_SHORTEST = 0.1  # steps, at which neighbouring times have the correlation 5e-5
_LONGEST = 100  # times the span of the record
_ALWAYS_NEW = at_lowest("the changing field is new at each time.")
_UNCHANGING = at_highest("the field hardly changes over the record.")


class TimeScale(ParameterGroup):
    key = "time_scale"

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return True  # it is the data that say whether they have times

    def __init__(self, setup: Setup) -> None:
        self.coordinates = []
        linking = setup.data.linking
        step = np.nan if linking is None else linking.timeline.typical_gap()
        if linking is None or np.isnan(step):
            return
        start = setup.start_temporal.time_scale
        if start is None:
            start = -step / np.log(_lag_correlations(setup.changing_data, step))
        gaps = linking.timeline[linking.timeline.order()].gaps()
        lower = np.log(_SHORTEST * np.quantile(gaps[np.isfinite(gaps) & (gaps > 0)], 0.1))
        upper = np.log(_LONGEST * np.ptp(linking.timeline.times))
        self.coordinates = [
            Coordinate(
                _name(name), np.log(own), lower, upper, _ALWAYS_NEW, LEEWAY, at_upper=_UNCHANGING
            )
            for name, own in zip(setup.names, start, strict=True)
        ]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        return _with(np.exp(theta), parameters) if len(theta) else parameters

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if parameters.temporal.time_scale is None:
            return []
        return [
            Row(_name(name), partial(_time_scale, j), POSITIVE, Section.TIME, labels.time)
            for j, name in enumerate(labels.names)
        ]

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return parameters.temporal.time_scale

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return _with(np.array(stored, float), parameters)


def _with(time_scale: Array, parameters: Parameters) -> Parameters:
    return replace(parameters, temporal=replace(parameters.temporal, time_scale=time_scale))


def _lag_correlations(data: Data, step: float) -> Array:
    """(p,): of a site's residuals about one step apart. It is a half where there are none."""
    assert data.linking is not None
    order = data.linking.timeline.order()
    later = np.flatnonzero(data.linking.timeline[order].gaps() <= 1.5 * step)
    before, after = data.residuals[..., order[later - 1]], data.residuals[..., order[later]]
    products = np.nansum(before * after, axis=(0, 2))
    squares = np.nansum(before**2 + after**2, axis=(0, 2)) / 2
    correlations = np.divide(products, squares, out=np.full(data.size, 0.5), where=squares > 0)
    return np.clip(correlations, 0.2, 0.98)


def _name(variable: str) -> str:
    return f"time_scale[{variable}]"


def _time_scale(j: int, parameters: Parameters) -> float:
    assert parameters.temporal.time_scale is not None
    return parameters.temporal.time_scale[j]
