"""Each variable's time scale, at which its correlation is 1/e. Its coordinate is its log."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from xspde.common import Array
from xspde.engines.data import Data
from xspde.model.parameters import Parameters
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.field.margins import LEEWAY
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.rows import (
    Labels,
    Row,
    Section,
    variable_rows,
)

_SHORTEST = 0.1  # steps, at which neighbouring times have the correlation 5e-5
_LONGEST = 100  # times the span of the record
_NOTES = BoundNotes.meaning(
    "the changing field is new at each time.", "the field hardly changes over the record."
)


class TimeScale(ParameterGroup):
    key = "time_scale"
    of_fields = True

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
            Coordinate(f"time_scale[{name}]", log, lower, upper, _NOTES, LEEWAY)
            for name, log in zip(setup.names, np.log(start), strict=True)
        ]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        return _with(np.exp(theta), parameters) if len(theta) else parameters

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if parameters.temporal.time_scale is None:
            return []
        values = attrgetter("temporal.time_scale")
        return variable_rows("time_scale[{}]", labels, values, Section.TIME, labels.time)

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return parameters.temporal.time_scale

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return _with(np.array(stored, float), parameters)


def _with(time_scale: Array, parameters: Parameters) -> Parameters:
    return replace(parameters, temporal=replace(parameters.temporal, time_scale=time_scale))


def _lag_correlations(data: Data, step: float) -> Array:
    """The correlation (p,) of a site's residuals about a step apart, or else a half."""
    assert data.linking is not None
    order = data.linking.timeline.order()
    later = np.flatnonzero(data.linking.timeline[order].gaps() <= 1.5 * step)
    before, after = data.residuals[..., order[later - 1]], data.residuals[..., order[later]]
    products = np.nansum(before * after, axis=(0, 2))
    squares = np.nansum(before**2 + after**2, axis=(0, 2)) / 2
    correlations = np.divide(products, squares, out=np.full(data.size, 0.5), where=squares > 0)
    return np.clip(correlations, 0.2, 0.98)
