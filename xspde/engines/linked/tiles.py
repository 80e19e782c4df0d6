"""Data that are too large for one group, cut into tiles of neighbouring places.

The density of all the values is the product of each tile's, given the tiles before it. Vecchia's
approximation keeps only the nearest of those places:

    p(y) ≈ Π p(tile and its neighbours) / p(its neighbours).

That is a true density, and it is exact in time. A prediction takes the tile of the nearest place,
with neighbours from all sides.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.engines.data import Data, indices_by_label

_CANDIDATES = 20  # times the neighbours: the places nearest to a tile's middle, that are ranked
_RING = 1.5  # times the neighbours, that a prediction takes from close by
_OUTLOOK = 0.5  # and that it takes from ever farther, for where a gap covers all of those


def compact_parts(points: Array, size: int) -> list[Array]:
    """Parts of at most so many points. Each follows one that it touches."""

    def split(members: Array) -> list[Array]:
        count = -(-len(members) // size)
        if count <= 1:
            return [members]
        longest = np.ptp(points[members], axis=0).argmax()
        ordered = members[np.argsort(points[members, longest], kind="stable")]
        cut = len(members) * (count // 2) // count
        return split(ordered[:cut]) + split(ordered[cut:])

    return split(np.arange(len(points)))


class Tiling:
    """The tiles of some data, as numbers of their places. Exact data are one tile."""

    def __init__(self, data: Data) -> None:
        assert data.linking is not None
        self.points, place_of = data.places
        self._count = data.linking.neighbours or len(self.points)
        self.tiles = compact_parts(self.points, self._count)
        present = np.zeros((len(self.points), data.size), bool)
        np.logical_or.at(present, place_of, data.present)
        # Each variable gets its own neighbours, however rare it is.
        self._masks = np.unique(present, axis=1).T

    @cached_property
    def terms(self) -> list[tuple[Array, int]]:
        """The places of each factor of the density, and its exponent."""
        first, *others = self.tiles
        terms = [(first, 1)]
        earlier = np.zeros(len(self.points), bool)
        earlier[first] = True
        for tile in others:
            nearest = [own[: self._count] for own in self._ranked(tile, earlier)]
            neighbours = np.unique(np.concatenate(nearest))
            terms += [(np.append(neighbours, tile), 1), (neighbours, -1)]
            earlier[tile] = True
        return [(places, sign) for places, sign in terms if len(places)]

    def targets_by_tile(self, points: Array) -> list[tuple[int, Array]]:
        """Each tile that serves some of the points, and their rows."""
        tile_of = np.empty(len(self.points), int)
        for number, tile in enumerate(self.tiles):
            tile_of[tile] = number
        served_by = tile_of[KDTree(self.points).query(points)[1]]
        return [(int(served_by[rows[0]]), rows) for rows in indices_by_label(served_by)]

    def neighbourhood(self, number: int) -> Array:
        """The places from which a tile's targets are predicted."""
        tile = self.tiles[number]
        others = np.ones(len(self.points), bool)
        others[tile] = False
        ring, outlook = int(_RING * self._count), int(_OUTLOOK * self._count)
        chosen = [tile]
        for ranked in self._ranked(tile, others):
            chosen.append(ranked[:ring])
            if len(ranked) > ring:
                chosen.append(ranked[np.geomspace(ring, len(ranked) - 1, outlook).astype(int)])
        return np.unique(np.concatenate(chosen))

    def _ranked(self, tile: Array, allowed: Array) -> Iterator[Array]:
        """For each variable, the `allowed` places that have it, from the nearest to a tile on."""
        tree = KDTree(self.points[tile])
        from_middle = np.linalg.norm(self.points - self.points[tile].mean(axis=0), axis=1)
        most = _CANDIDATES * self._count
        for mask in self._masks:
            places = np.flatnonzero(mask & allowed)
            if len(places) > most:
                places = np.sort(places[np.argpartition(from_middle[places], most)[:most]])
            yield places[np.argsort(tree.query(self.points[places])[0], kind="stable")]
