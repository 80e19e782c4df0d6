"""A model's covariance in space and time, at some places.

Its changing part is the coupling g times the spatial system's covariance M, and fades with the lag.
Its persistent part is the sum of the persistent effects.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

from xspde.common import Array
from xspde.engines.coefficients import NUGGET, Coefficients, Key
from xspde.engines.data import Data
from xspde.engines.linked.sources import Places, Source, source_of
from xspde.engines.linked.tiles import Tiling
from xspde.engines.resolution import Meshing
from xspde.model.effects import FieldEffect, SpatialEffect
from xspde.model.parameters import Parameters

RATES = Key("rates")  # (p,)
COUPLING = Key("coupling")  # (p, p)


class Network:
    """The places and times of some data, with a source for each effect."""

    def __init__(
        self, data: Data, parameters: Parameters, meshing: Meshing | None, *, chordal: bool
    ) -> None:
        assert data.linking is not None
        self.data, self._tiles = data, data.linking.tiles
        self.place_of, self.timeline = data.places[1], data.timeline
        places = Places(data.places[0], data.spherical, data.tolerance, meshing, chordal)
        self._sources = [source_of(FieldEffect(parameters.process), places, "")]
        if meshing is not None:  # a persistent field lies on the last scale's mesh
            places = places._replace(meshing=replace(meshing, meshes=meshing.meshes[-1:]))
        for number, effect in enumerate(parameters.temporal.persistent):
            self._sources.append(source_of(effect, places, f"persistent {number} "))

    @cached_property
    def for_likelihood(self) -> Tiling:
        return Tiling(self.data, self._tiles.likelihood)

    @cached_property
    def for_kriging(self) -> Tiling:
        return Tiling(self.data, self._tiles.kriging)

    def sources(self, parameters: Parameters) -> list[tuple[Source[Any], SpatialEffect]]:
        """Each source with its effect: the changing field, and then the persistent effects."""
        effects = [FieldEffect(parameters.process), *parameters.temporal.persistent]
        return list(zip(self._sources, effects, strict=True))

    def coefficients(self, parameters: Parameters) -> Coefficients:
        temporal, p = parameters.temporal, len(parameters.nugget)
        found = {
            NUGGET: parameters.nugget,
            RATES: temporal.rates(p),
            COUPLING: temporal.coupling(p),
        }
        for source, effect in self.sources(parameters):
            found |= source.coefficients(effect)
        return found


class SpaceTime:
    """A network at given parameters."""

    def __init__(self, network: Network, parameters: Parameters) -> None:
        self.network = network
        self.parameters = parameters
        self.coupling = parameters.temporal.coupling(len(parameters.nugget))
        self.changing, *self.persistent = (
            source.at(effect) for source, effect in network.sources(parameters)
        )

    def variance_at(self, points: Array, scale: int | None) -> Array:
        """(t, p): the variance of the whole model, or of one scale of its changing part."""
        persistent = self.persistent if scale is None else []
        changing = self.changing.variance_at(points, scale)
        return sum((effect.variance_at(points) for effect in persistent), changing)

    def sum_variances(self, points: Array, columns: Array) -> Array:
        """(c,): the variance of its product with columns (t, p, c) that each have one variable."""
        changing = self.changing.sum_variances(points, columns)
        return sum((effect.sum_variances(points, columns) for effect in self.persistent), changing)
