"""Each effect's covariance in space among the places: from tables, from meshes, or a diagonal."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.engines import resolution
from xspde.engines.coefficients import Coefficients, Key
from xspde.engines.dense.covariance import Tables, Tabulator
from xspde.engines.dense.engine import symmetric_root
from xspde.engines.linked.meshed import MeshField
from xspde.engines.resolution import Meshing
from xspde.gmrf import draws
from xspde.gmrf.field import Field, PointDraws
from xspde.gmrf.latent import Latent
from xspde.model.effects import FieldEffect, SiteEffect, SpatialEffect
from xspde.model.process import as_system_sum

# Makes one draw of an effect from each generator: (places, p, draws).
SpatialSampler: TypeAlias = Callable[[draws.Streams], Array]
EffectT = TypeVar("EffectT", bound=SpatialEffect)

_MOST_EXACT = 4000  # places × variables, whose factor takes a second; more are drawn on a mesh
_JITTER = 1e-10  # of the variance, which lets a smooth field's covariance be factored


class Covariance(Protocol):
    """An effect's covariance C among N entries, each of which is one variable at one place."""

    def matrix(self) -> Array:
        """C."""

    def sensitivity(self, in_matrix: Array) -> Coefficients:
        """The derivatives in the coefficients, from a derivative in C."""

    def derivative(self, tangents: Coefficients, parameter: int) -> Array | None:
        """∂C in one parameter, or None if that does not move it."""

    def with_points(self, points: Array, scale: int | None = None) -> Array:
        """(t · p, N): the covariance with some points, of the effect or of one of its scales."""


class Spatial(Protocol):
    """An effect at given parameters."""

    def among(self, rows: Array, observed: Array) -> Covariance:
        """The effect's covariance among the `observed` variables (m, p) of some places."""

    def variance_at(self, points: Array, scale: int | None = None) -> Array:
        """The variance at some points: (t, p)."""

    def sum_variances(self, points: Array, columns: Array) -> Array:
        """(c,): the variance of its product with each column (t, p, c) at some points."""


class Places(NamedTuple):
    """Where the effects are read, and how a field is computed there."""

    points: Array
    spherical: bool
    tolerance: float  # within which a point lies on a place
    meshing: Meshing | None
    chordal: bool  # as for the dense engine


class Source(ABC, Generic[EffectT]):
    """What the parameters do not change about one effect at some places."""

    def suits(self, effect: EffectT) -> bool:
        """Whether it computes for this effect what a source that was made for it would."""
        return True

    @abstractmethod
    def coefficients(self, effect: EffectT) -> Coefficients:
        """The arrays through which the effect enters the likelihood."""

    @abstractmethod
    def at(self, effect: EffectT) -> Spatial: ...

    @abstractmethod
    def sampler(self, effect: EffectT, points: Array) -> SpatialSampler:
        """What draws the effect at some distinct points."""


class _TabulatedSource(Source[FieldEffect]):
    def __init__(self, effect: FieldEffect, places: Places, name: str) -> None:
        self._places = places
        self._tabulator = Tabulator(
            places.points, places.spherical, effect.process, chordal=places.chordal, part=name
        )

    def coefficients(self, effect: FieldEffect) -> Coefficients:
        return self._tabulator.coefficients(effect.process)

    def at(self, effect: FieldEffect) -> Tables:
        return self._tabulator.at(effect.process)

    def sampler(self, effect: FieldEffect, points: Array) -> SpatialSampler:
        process, spherical = as_system_sum(effect.process), self._places.spherical
        p = process.systems[0].size
        if len(points) * p > _MOST_EXACT:
            meshes = resolution.for_simulation(points, process, spherical).meshes
            return PointDraws.at(Field(Latent(meshes, process), process), points)
        tabulator = Tabulator(points, spherical, process, chordal=self._places.chordal)
        tabulator.chart = self._tabulator.chart  # the targets must not move the middle
        everything = np.arange(len(points)), np.ones((len(points), p), bool)
        return _ExactDraws.of(tabulator.at(process).among(*everything).matrix(), p)


@dataclass(frozen=True, eq=False)
class _ExactDraws:
    root: Array
    size: int

    @classmethod
    def of(cls, covariance: Array, size: int) -> "_ExactDraws":
        sd = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(sd, sd)
        try:
            root = linalg.cholesky(correlation + _JITTER * np.eye(len(sd)), lower=True)
        except np.linalg.LinAlgError:
            root = symmetric_root(correlation)
        return cls(sd[:, None] * root, size)

    def __call__(self, generators: draws.Streams) -> Array:
        values = self.root @ draws.white(generators, len(self.root))
        return values.reshape(-1, self.size, len(generators))


class _MeshSource(Source[FieldEffect]):
    def __init__(self, effect: FieldEffect, points: Array, meshing: Meshing, name: str) -> None:
        self._points = points
        self._latent = meshing.latent(as_system_sum(effect.process))
        self._key = Key(f"{name}matrix")

    def suits(self, effect: FieldEffect) -> bool:
        return self._latent.suits(as_system_sum(effect.process))

    def coefficients(self, effect: FieldEffect) -> Coefficients:
        return {self._key: self.at(effect).matrix}

    def at(self, effect: FieldEffect) -> MeshField:
        return MeshField(self._field(effect), self._points, self._key)

    def sampler(self, effect: FieldEffect, points: Array) -> SpatialSampler:
        return PointDraws.at(self._field(effect), points)

    def _field(self, effect: FieldEffect) -> Field:
        return Field(self._latent, as_system_sum(effect.process))


def _field_source(effect: FieldEffect, places: Places, name: str) -> Source[FieldEffect]:
    if places.meshing is None:
        return _TabulatedSource(effect, places, name)
    return _MeshSource(effect, places.points, places.meshing, name)


class _SiteSource(Source[SiteEffect]):
    def __init__(self, effect: SiteEffect, places: Places, name: str) -> None:
        self._places = places
        self._key = Key(f"{name}variance")

    def coefficients(self, effect: SiteEffect) -> Coefficients:
        return {self._key: effect.variance}

    def at(self, effect: SiteEffect) -> "_Offsets":
        return _Offsets(effect.variance, self._places, self._key)

    def sampler(self, effect: SiteEffect, points: Array) -> SpatialSampler:
        return SiteDraws(effect.sd, np.arange(len(points)))


@dataclass(frozen=True, eq=False)
class _Offsets:
    variance: Array
    places: Places
    key: Key

    def among(self, rows: Array, observed: Array) -> "_Diagonal":
        row, variable = np.nonzero(observed)
        return _Diagonal(self, self.places.points[rows], row, variable)

    def variance_at(self, points: Array, scale: int | None = None) -> Array:
        return np.tile(self.variance, (len(points), 1))

    def sum_variances(self, points: Array, columns: Array) -> Array:
        return self.variance @ np.sum(columns**2, axis=0)


@dataclass(frozen=True, eq=False)
class _Diagonal:
    offsets: _Offsets
    points: Array
    row: Array  # of each entry, among the points
    variable: Array

    def matrix(self) -> Array:
        return np.diag(self.offsets.variance[self.variable])

    def sensitivity(self, in_matrix: Array) -> Coefficients:
        size = len(self.offsets.variance)
        return {self.offsets.key: np.bincount(self.variable, in_matrix.diagonal(), size)}

    def derivative(self, tangents: Coefficients, parameter: int) -> Array | None:
        change = tangents[self.offsets.key][parameter]
        return np.diag(change[self.variable]) if change.any() else None

    def with_points(self, points: Array, scale: int | None = None) -> Array:
        variance, entries = self.offsets.variance, len(self.row)
        distance, nearest = KDTree(self.points).query(points)
        on_place = np.where(distance <= self.offsets.places.tolerance, nearest, -1)
        point, entry = np.nonzero(on_place[:, None] == self.row)
        cross = np.zeros((len(points), len(variance), entries))
        cross[point, self.variable[entry], entry] = variance[self.variable[entry]]
        return cross.reshape(-1, entries)


@dataclass(frozen=True, eq=False)
class SiteDraws:
    """A `SpatialSampler` of site effects, for points that each have the number of their `site`."""

    sd: Array
    site: Array

    def __call__(self, generators: draws.Streams) -> Array:
        return self.sd[:, None] * draws.white(generators, len(self.site), len(self.sd))[self.site]


_SOURCES: dict[type[SpatialEffect], Callable[[Any, Places, str], Source[Any]]] = {
    FieldEffect: _field_source,
    SiteEffect: _SiteSource,
}


def source_of(effect: SpatialEffect, places: Places, name: str) -> Source[Any]:
    """The source for any effect. `name` begins the keys of its coefficients."""
    return _SOURCES[type(effect)](effect, places, name)
