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
from xspde.common.indexing import indices_by_label
from xspde.engines.data import Data
from xspde.mesh.sizing import compact_parts

_CANDIDATES = 20  # times the neighbours: the places nearest to a tile's middle, that are ranked
# Beyond a ring of neighbours, a prediction takes so many times as many from ever farther. It takes
# more where gaps often cover the tile and the ring.
_OUTLOOK, _CLOUDY_OUTLOOK = 1, 2.5
_CLOUDED, _OFTEN = 0.25, 0.03  # of the share that has values elsewhere; of the times


class Tiling:
    """Tiles of at most `size` places, as their numbers. Without a size, all are one tile."""

    def __init__(self, data: Data, size: int | None) -> None:
        self.points, place_of = data.places
        self._count = size or len(self.points)
        self.tiles = compact_parts(self.points, self._count)
        present = np.zeros((len(self.points), data.size), bool)
        np.logical_or.at(present, place_of, data.present)
        self._seen = np.zeros((len(self.points), data.replicate_count), bool)
        np.logical_or.at(self._seen, place_of, data.observed.any(axis=1))
        self._share_seen = self._seen.mean(axis=0)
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
            nearest = [ranked[: self._count] for ranked in self._ranked(tile, earlier)]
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
        if len(self.tiles) == 1:
            return tile
        others = np.ones(len(self.points), bool)
        others[tile] = False
        ring = self._count
        chosen = [tile]
        for ranked in self._ranked(tile, others):
            outlook = (
                _CLOUDY_OUTLOOK if self._is_clouded(np.append(tile, ranked[:ring])) else _OUTLOOK
            )
            farther = self._spread(tile, ranked[:ring], ranked[ring:], int(outlook * self._count))
            chosen += [ranked[:ring], farther]
        return np.unique(np.concatenate(chosen))

    def _is_clouded(self, places: Array) -> bool:
        """Whether these places often lack values together, at times when others have them."""
        here, everywhere = self._seen[places].mean(axis=0), self._share_seen
        return bool(np.mean(here < _CLOUDED * everywhere) > _OFTEN)

    def _spread(self, tile: Array, ring: Array, farther: Array, count: int) -> Array:
        """So many of the `farther` places, spaced in proportion to their distance from the tile."""
        if len(farther) <= count:
            return farther
        points = self.points[farther]
        lever = np.linalg.norm(points - self.points[tile].mean(axis=0), axis=1)
        room = KDTree(self.points[ring]).query(points)[0]
        chosen = []
        for _ in range(count):
            chosen.append(np.argmax(room / lever))
            room = np.minimum(room, np.linalg.norm(points - points[chosen[-1]], axis=1))
        return farther[chosen]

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
