"""Positions in which the nearest rows are about the most correlated ones.

An anisotropy is undone, and time becomes a further axis. Both are rounded, so that nearby
parameters share their neighbours and the likelihood is smooth between them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.dense.places import IsotropicMap
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum

_STRETCH_STEP = 0.6  # in the log of the ratio of ranges
_RANGE_PER_TIME_SCALE = 0.5  # the correlation falls to 1/e over either
_LONGEST_STEP = 0.5  # of the sites' spacing at one time


class Metric(NamedTuple):
    stretch: tuple[float, float] | None
    step: float  # the length of a typical step in time, or 0 without time

    @classmethod
    def of(cls, data: Data, parameters: Parameters) -> "Metric":
        # The shortest scale makes the differences between neighbours.
        scale = min(parameters.process.scales, key=lambda own: own.ranges.min())
        stretch = scale.systems[0].stretch if isinstance(scale, SystemSum) else None
        if stretch is not None:
            cosine, sine = _STRETCH_STEP * np.round(np.divide(stretch, _STRETCH_STEP))
            stretch = (float(cosine), float(sine)) if cosine or sine else None
        return cls(
            stretch, 0.0 if data.linking is None else _step(data, parameters, scale.ranges.min())
        )

    def in_space(self, chart: IsotropicMap, parameters: Parameters, points: Array) -> Array:
        if self.stretch is None:
            return points
        system = replace(parameters.spde.systems[0], stretch=self.stretch)
        return chart.places(points, SystemSum((system,)))[:, 0]

    def of_rows(self, data: Data, places: Array, group: ReplicateGroup) -> Array:
        """The positions of a group's rows, from the `places` of all the sites."""
        if data.linking is None:
            return places[group.rows]
        timeline = data.timeline
        order, typical = timeline.order(), np.nan_to_num(timeline.typical_gap(), nan=1)
        gaps = timeline[order].gaps() / typical
        # A persistent part joins all the times, however far apart.
        apart = 1 if data.linking.persistent else data.extent / self.step
        elapsed = np.empty(len(order))
        elapsed[order] = np.cumsum(np.where(np.isinf(gaps), apart, gaps))
        return np.column_stack([places[group.rows], self.step * elapsed[group.slots[:, 0]]])


def _step(data: Data, parameters: Parameters, range_: float) -> float:
    """A step is as long as the distance with the same correlation.

    At fixed stations it is half their spacing in any case: under a separable covariance, the same
    stations a step earlier screen off the rest, however weak or strong the correlation.
    """
    places, rows = len(data.places[0]), np.count_nonzero(data.observed.any(axis=1))
    spacing = float(np.median(np.concatenate([own for _, own in data.spacing])))
    spacing *= (places * data.replicate_count / rows) ** (1 / data.dim)  # at one time
    if not 0 < spacing < np.inf:
        return 1.0
    time_scale, gap = parameters.temporal.time_scale, data.timeline.typical_gap()
    if time_scale is None or np.isnan(gap) or rows >= 2 * places:
        return _LONGEST_STEP * spacing
    share = _RANGE_PER_TIME_SCALE * range_ * gap / time_scale.mean() / spacing
    return float(spacing * 2 ** np.round(np.log2(min(share, _LONGEST_STEP))))
