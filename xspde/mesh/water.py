"""The polygon in which a field lives, for meshes that are made to suit a fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from xspde.common import Array
from xspde.mesh import coast
from xspde.mesh.mesh import Mesh, tessellation_of

_FINE_CELLS = 0.1  # the quantile of the edges at the points whose detail the shore keeps


@dataclass(frozen=True, eq=False)
class Water:
    """A polygon, in degrees on the sphere. Points (n, D) are Cartesian there."""

    polygon: shapely.Geometry
    spherical: bool
    strip: float = 0.0  # the width of land that is lumped onto the shore; see `gmrf/shore.py`

    @classmethod
    def from_wkb(cls, text: str, spherical: bool, strip: float) -> "Water":
        return cls(shapely.from_wkb(text), spherical, strip)

    @cached_property
    def _chart(self) -> coast.Chart:
        return coast.Chart.of(self.polygon, self.spherical)

    def holds(self, points: Array) -> Array:
        shapely.prepare(self.polygon)
        return np.asarray(shapely.intersects_xy(self.polygon, *self._chart.coordinates(points).T))

    def distance(self, points: Array) -> Array:
        """The distance (n,) from each point to the water, which is zero in it."""
        on_land = np.flatnonzero(~self.holds(points))
        places = shapely.points(self._chart.coordinates(points[on_land]))
        ends = shapely.get_coordinates(shapely.shortest_line(self.polygon, places))[::2]
        distance = np.zeros(len(points))
        distance[on_land] = np.linalg.norm(self._chart.points(ends) - points[on_land], axis=1)
        return distance

    def clip(self, lattice: Mesh, points: Array) -> Mesh:
        """The part of a lattice in the water, with the detail that it has at some points."""
        detail = float(np.quantile(tessellation_of(lattice).edges_near(points), _FINE_CELLS))
        return coast.clip(lattice, self.polygon, np.empty((0, 2)), detail)
