"""A model as the kernels read it: for each field, its table and the places at which it is read.

The scales of the changing field come first, with the coupling of `model/temporal.py` in their
tables. The sites' own effects are a field that has a covariance only at the distance zero.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.engines.coefficients import NUGGET, Coefficients, Key
from xspde.engines.data import Data
from xspde.engines.dense.kernels import Knots
from xspde.engines.dense.places import IsotropicMap, radius_for
from xspde.engines.linked.covariance import RATES
from xspde.engines.neighbours.pieces import Pieces, pieces_for
from xspde.model.effects import SpatialEffect
from xspde.model.parameters import Parameters

_STEP = 0.05  # in log d; the table then errs about as much as its pieces do
_SAME_PLACE = 1e-9  # of the extent
# No anisotropy that a fit can reach changes a distance by more, and no shift is so many extents.
_REACH = 64


def table_key(field: int) -> Key:
    return Key("table", field)


def places_key(field: int) -> Key:
    return Key("places", field)


class Fields(NamedTuple):
    """The F fields at given parameters."""

    pieces: Pieces
    terms: Array  # (F, pieces, p, p, TERMS)
    places: list[Array]  # (n, 1 or p, D) for each

    @property
    def variances(self) -> Array:
        """(F, p, p): the covariance at one site, if its variables are read at one place."""
        return self.terms[:, 0, ..., 0]


@dataclass(frozen=True, eq=False)
class FieldReader:
    """What the parameters do not change about the fields at some sites."""

    points: Array
    chart: IsotropicMap
    shortest: float  # the distances that the tables serve. A shorter one counts as zero.
    reach: float

    @classmethod
    def of(cls, data: Data, parameters: Parameters) -> "FieldReader":
        size = data.extent or float(parameters.process.ranges.min())
        shortest = _SAME_PLACE * size
        if all(scale.symmetric for scale in parameters.all_scales):
            shortest = max(shortest, min(data.least_distance, size) / _REACH)
        chart = IsotropicMap.around(data.points, data.spherical)
        reader = cls(data.points, chart, shortest, _REACH * size)
        return reader.reaching(max(map(span, reader.places(parameters, data.points))))

    def for_targets(self, distance: float) -> "FieldReader":
        """A reader for targets that may lie next to a site, or so far from one."""
        shortest = min(self.shortest, _SAME_PLACE * self.reach / _REACH)
        return replace(self, shortest=shortest).reaching(distance)

    def reaching(self, distance: float) -> "FieldReader":
        """This reader, or one with longer tables if it does not reach so far."""
        if distance <= self.reach or self.chart.spherical:
            return self
        return replace(self, reach=self.reach * _REACH).reaching(distance)

    @property
    def knots(self) -> Knots:
        radius = radius_for(self.chart.spherical, chordal=False)
        return Knots.between(self.shortest, np.pi * radius or self.reach, radius, _STEP)

    def coefficients(self, parameters: Parameters) -> Coefficients:
        found = {
            NUGGET: parameters.nugget,
            RATES: parameters.temporal.rates(len(parameters.nugget)),
        }
        for number, table in enumerate(self._tables(parameters)):
            found[table_key(number)] = table
        if places_move(parameters):
            for number, places in enumerate(self.places(parameters, self.points)):
                found[places_key(number)] = places
        return found

    def at(self, parameters: Parameters) -> Fields:
        for scale in parameters.all_scales:
            self.chart.check_seam(self.points, scale)
        places, pieces = self.places(parameters, self.points), pieces_for(self.knots)
        if places_move(parameters) and self.reaching(max(map(span, places))) is not self:
            raise np.linalg.LinAlgError("These parameters move the sites beyond the tables.")
        return Fields(
            pieces, np.array([pieces.of(own) for own in self._tables(parameters)]), places
        )

    def places(self, parameters: Parameters, points: Array) -> list[Array]:
        """Where each field is read for some points."""
        return [
            self.chart.places(points, effect.fields[0]) if effect.fields else points[:, None]
            for effect in parameters.spatial_effects
        ]

    def _tables(self, parameters: Parameters) -> list[Array]:
        tables = [self._table(effect, self.knots) for effect in parameters.spatial_effects]
        coupling = parameters.temporal.coupling(len(parameters.nugget))
        changing = len(parameters.process.scales)
        return [*(coupling * table for table in tables[:changing]), *tables[changing:]]

    def _table(self, effect: SpatialEffect, knots: Knots) -> Array:
        return effect.covariance(
            lambda scale: self.chart.table(scale, knots), knots.distances() == 0
        )


def places_move(parameters: Parameters) -> bool:
    return not all(scale.isotropic for scale in parameters.all_scales)


def span(places: Array) -> float:
    """A distance that no two of some places (n, 1 or p, D) exceed."""
    return float(np.linalg.norm(np.ptp(places, axis=(0, 1))))


def by_value(places: list[Array], sites: Array, variables: Array) -> Array:
    """(..., F, 3, N): the fields' places (..., n, 1 or p, D) at N values, for the kernels."""
    gathered = np.zeros((*places[0].shape[:-3], len(places), 3, len(sites)))
    for number, own in enumerate(places):
        read = own[..., sites, variables if own.shape[-2] > 1 else 0, :]
        gathered[..., number, : own.shape[-1], :] = read.mT
    return gathered
