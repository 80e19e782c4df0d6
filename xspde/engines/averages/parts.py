"""A model as a sum of independent parts, each of which is a product of simple covariances:

    part = (a table on the surface) · (a table in depth) · exp(−rate · lag in time).

The parts are the scales of the field, the persistent effects, each profile's own curve, and the
bias of each source. Their tables are (knots, p, p), for all the p variables of the data.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.engines.basis import slope_correlation
from xspde.engines.data import Data
from xspde.engines.dense.kernels import Knots
from xspde.engines.dense.places import IsotropicMap, radius_for
from xspde.model import vertical
from xspde.model.effects import SiteEffect, find
from xspde.model.parameters import Parameters
from xspde.model.process import Process

_STEP = 0.05  # in log d, as in `neighbours/fields.py`
_SAME_PLACE = 1e-9  # of the extent
_REACH, _REACH_IN_RANGES = 64, 8  # beyond both of these, no correlation is left


class ReadAt(Enum):
    NODES = auto()
    SITES = auto()  # an area too has one offset or bias, that of its middle
    PROFILES = auto()  # the sites that are points. Over an area, their curves average out.


class Part(NamedTuple):
    table: Array
    read_at: ReadAt
    field: Process | None  # whose anisotropy and shifts move the nodes
    in_depth: Array | None
    rates: Array | None  # (p,), unless it is the same at all times
    variable: int | None = None  # if it concerns only that one


@dataclass(frozen=True, eq=False)
class PartMaker:
    """Makes the parts for some data, at any parameters."""

    chart: IsotropicMap
    knots: Knots
    depth_knots: Knots | None

    @classmethod
    def of(cls, data: Data, parameters: Parameters) -> "PartMaker":
        assert data.extents is not None
        longest = max(float(scale.ranges.max()) for scale in parameters.all_scales)
        size = float(np.linalg.norm(np.ptp(data.extents.nodes, axis=(0, 1)))) or longest
        radius = radius_for(data.spherical, chordal=False)
        reach = np.pi * radius or max(_REACH * size, _REACH_IN_RANGES * longest)
        depth_knots = None
        if parameters.vertical is not None:
            span = float(np.ptp(parameters.vertical.knots))
            depth_knots = Knots.between(_SAME_PLACE * span, _REACH**2 * span, 0.0, _STEP)
        knots = Knots.between(_SAME_PLACE * size, reach, radius, _STEP)
        return cls(IsotropicMap.around(data.points, data.spherical), knots, depth_knots)

    def parts(self, parameters: Parameters) -> list[Part]:
        """The scales come first."""
        return [
            *self._fields(parameters),
            *self._of_sites(parameters),
            *self._biases(parameters),
        ]

    def _fields(self, parameters: Parameters) -> list[Part]:
        temporal, size = parameters.temporal, parameters.field_count
        changing, parts = len(parameters.process.scales), []
        for number, scale in enumerate(parameters.all_scales):
            table, rates = self.chart.table(scale, self.knots), None
            if number < changing:
                table, rates = table * temporal.coupling(size), _rates(parameters)
            in_depth = self._in_depth(parameters, min(number, changing - 1))
            parts.append(Part(_loaded(parameters, table), ReadAt.NODES, scale, in_depth, rates))
        return parts

    def _of_sites(self, parameters: Parameters) -> list[Part]:
        at_zero, parts = (self.knots.distances() == 0)[:, None, None], []
        in_depth, own = self._in_depth(parameters, None), parameters.vertical
        if own is not None and own.profile_sd.any():
            table = _loaded(parameters, at_zero * np.diag(own.profile_sd**2))
            parts.append(Part(table, ReadAt.PROFILES, None, in_depth, _rates(parameters)))
        if (effect := find(parameters.temporal.persistent, SiteEffect)) is not None:
            table = at_zero * np.diag(effect.variance)
            parts.append(Part(table, ReadAt.SITES, None, in_depth, None))
        return parts

    def _biases(self, parameters: Parameters) -> list[Part]:
        sources, p, parts = parameters.sources, len(parameters.nugget), []
        if sources is None:
            return []
        chords, radius = self.knots.distances(), self.knots.radius
        if radius > 0:  # along arcs, so smooth a correlation is not valid
            chords = 2 * radius * np.sin(chords / (2 * radius))
        rates = np.ones_like(sources.sd) if sources.time_scale is None else 1 / sources.time_scale
        in_depth = self._in_depth(parameters, len(parameters.process.scales) - 1)
        for k, j in np.argwhere(sources.sd > 0).tolist():
            table = np.zeros((self.knots.size, p, p))
            table[:, j, j] = sources.sd[k, j] ** 2 * slope_correlation(chords, sources.range[k, j])
            parts.append(Part(table, ReadAt.SITES, None, in_depth, rates[k], j))
        return parts

    def _in_depth(self, parameters: Parameters, scale: int | None) -> Array | None:
        """The vertical correlation of a scale, or else of a profile's own curve."""
        own, fields = parameters.vertical, parameters.field_of
        if own is None or self.depth_knots is None:
            return None
        ranges = own.profile_range if scale is None else own.ranges[scale]
        return vertical.correlation(self.depth_knots.distances(), ranges[fields])


def _rates(parameters: Parameters) -> Array:
    return parameters.temporal.rates(parameters.field_count)[parameters.field_of]


def _loaded(parameters: Parameters, table: Array) -> Array:
    return table if parameters.sources is None else parameters.sources.of_variables(table)
