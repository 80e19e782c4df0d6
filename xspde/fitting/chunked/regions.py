"""Overlapping regions, whose maps are blended so that they have no seams.

Each region has a box round some of the sites. A point's *excess* for a region is its distance from
that box, less that from the nearest one. The region's weight falls from 1 to 0 over a third of its
halo, and its sites reach to the end of the halo.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.mesh.sizing import compact_parts

_HALO_SHARE = 0.25  # of a region's own sites, that its halo adds
_BLENDED = 1 / 3  # of the halo


@dataclass(frozen=True, eq=False)
class Regions:
    lows: Array  # (regions, D)
    highs: Array
    halos: Array  # (regions,)

    @classmethod
    def of(cls, points: Array, size: int) -> "Regions":
        """Regions that each have about so many of these points, which are a random sample."""
        parts = compact_parts(points, size)
        lows, highs = (
            np.array([edge(points[own], 0) for own in parts]) for edge in (np.min, np.max)
        )
        bare = cls(lows, highs, np.zeros(len(parts)))
        least, halos = 1e-6 * np.ptp(points, axis=0).max(), []
        for excess in bare._excesses(points):
            outside = np.sort(np.append(excess[excess > 0], least))
            halos.append(max(outside[min(int(_HALO_SHARE * size), len(outside) - 1)], least))
        return cls(lows, highs, np.array(halos))

    def holding(self, points: Array) -> dict[int, Array]:
        """For each region that has any of some sites, their rows."""
        pairs = zip(self._excesses(points), self.halos, strict=True)
        rows = (np.flatnonzero(excess <= halo) for excess, halo in pairs)
        return {region: own for region, own in enumerate(rows) if len(own)}

    def weights(self, points: Array) -> dict[int, tuple[Array, Array]]:
        """For each region that serves any of some targets, their rows and its weights there."""
        found, total = {}, np.zeros(len(points))
        for region, excess in enumerate(self._excesses(points)):
            rows = np.flatnonzero(excess < _BLENDED * self.halos[region])
            if len(rows):
                found[region] = rows, (1 - excess[rows] / (_BLENDED * self.halos[region])) ** 2
                total[rows] += found[region][1]
        return {region: (rows, own / total[rows]) for region, (rows, own) in found.items()}

    def _excesses(self, points: Array) -> Iterator[Array]:
        axes, regions = points.T.copy(), range(len(self.lows))

        def distance(region: int) -> Array:
            inside = axes.clip(self.lows[region, :, None], self.highs[region, :, None])
            return np.sqrt(np.sum((axes - inside) ** 2, axis=0))

        nearest = np.full(len(points), np.inf)
        for region in regions:
            np.minimum(nearest, distance(region), out=nearest)
        return (distance(region) - nearest for region in regions)
