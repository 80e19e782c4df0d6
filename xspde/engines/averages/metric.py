"""Positions in which the nearest rows are about the most telling: the surface, depth and time."""

from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.engines.data import Data
from xspde.engines.dense.places import IsotropicMap
from xspde.engines.extents import Extents
from xspde.engines.neighbours.metric import Metric
from xspde.engines.timeline import Timeline
from xspde.model.parameters import Parameters

# A step down a profile counts as no more than this share of the profiles' spacing. Under a product
# of covariances, the layers next to a value in its own profile screen off most of the others.
_LONGEST_STEP = 0.25
_RATIO_STEP = 1.5  # in the log of the ratio of ranges, which is rounded so that it seldom changes


class Spacing(NamedTuple):
    """It is rounded as a `Metric` is, so nearby parameters share their neighbours."""

    metric: Metric
    thickness: float  # the length of the way down through all the data, or 0 without depth

    @classmethod
    def of(cls, data: Data, parameters: Parameters) -> "Spacing":
        assert data.extents is not None
        metric, vertical = Metric.of(data, parameters), parameters.vertical
        if vertical is None:
            return cls(metric, 0.0)
        ranges = np.array([scale.ranges for scale in parameters.process.scales])
        ratio = np.mean(np.log(ranges / vertical.ranges)[ranges.min(axis=1).argmin()])
        thickness = np.ptp(vertical.knots) * np.exp(_RATIO_STEP * np.round(ratio / _RATIO_STEP))
        places, place = data.places
        layers = len(np.unique(np.column_stack([place, data.extents.mean_depths]), axis=0))
        if layers >= 2 * len(places) and np.isfinite(spacing := data.profile_spacing):
            thickness = _LONGEST_STEP * spacing * layers / len(places)
        return cls(metric, float(thickness))

    def positions(
        self,
        data: Data,
        chart: IsotropicMap,
        parameters: Parameters,
        extents: Extents,
        timeline: Timeline | None,
    ) -> Array:
        """The positions of some rows. Linked ones have a `timeline`, which makes the last axis."""
        axes = [self.metric.in_space(chart, parameters, extents.centres)]
        if parameters.vertical is not None:
            # The knots are quantiles, so this follows how closely the layers lie.
            knots = parameters.vertical.knots
            axes.append(self.thickness * _along(extents.mean_depths, knots))
        if timeline is not None:
            known = data.timeline
            typical = np.nan_to_num(known.typical_gap(), nan=1)
            apart = self.metric.step * (1 + np.ptp(known.times) / typical)
            if data.linking is not None and not data.linking.persistent:
                apart += data.extent
            steps = (timeline.times - known.times.min()) / typical
            axes.append(self.metric.step * steps + apart * timeline.series)
        return np.column_stack(axes)


def _along(depths: Array, knots: Array) -> Array:
    """From 0 at the first knot to 1 at the last, in equal steps from one to the next."""
    return np.interp(depths, knots, np.linspace(0, 1, len(knots)))
