"""How long the edges should be at each place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xspde.common import EARTH_RADIUS, Array
from xspde.common.threads import cores
from xspde.mesh import sphere

# Edges grow by this much per unit of distance. Below 0.7, neighbouring cells of a nested lattice
# never differ by more than one halving, which its triangulation relies on.
GRADE = 0.35


@dataclass(frozen=True, eq=False)
class Sizing:
    """Edges `sizes` at the `anchors`, growing away from them."""

    anchors: Array
    sizes: Array

    @cached_property
    def _tree(self) -> Any:
        # min_i √(size_i² + (GRADE · distance_i)²) is a nearest neighbour in one more dimension.
        lifted = np.column_stack([GRADE * self.anchors, self.sizes])
        return KDTree(lifted, balanced_tree=False)

    def splits(self, centres: Array, edge: float) -> Array:
        """Which cells are nearer to the wanted size when halved."""
        limit = edge / np.sqrt(2)
        if limit <= self.sizes.min():
            return np.zeros(len(centres), bool)
        lifted = np.column_stack([GRADE * centres, np.zeros(len(centres))])
        workers = cores() if len(centres) > 5000 else 1
        return np.isfinite(self._tree.query(lifted, distance_upper_bound=limit, workers=workers)[0])


@dataclass(frozen=True, eq=False)
class Box:
    """The bounding box of some points: in longitude and latitude, on the sphere."""

    low: Array
    high: Array
    spherical: bool

    @classmethod
    def around(cls, points: Array, spherical: bool) -> "Box":
        if not spherical:
            return cls(points.min(axis=0), points.max(axis=0), False)
        lon, lat = sphere.to_lonlat(points).T
        west, east = sphere.longitude_span(lon)
        return cls(np.array([west, lat.min()]), np.array([east, lat.max()]), True)

    @property
    def sides(self) -> Array:
        """Its lengths, at its widest."""
        if not self.spherical:
            return self.high - self.low
        widest = np.cos(np.radians(np.clip(0, self.low[1], self.high[1])))
        return EARTH_RADIUS * np.radians(self.high - self.low) * [widest, 1]

    def spacing_for(self, count: float) -> float:
        """The spacing of a lattice that fills the box, however thin, with about `count` points."""
        sides = np.sort(self.sides)[::-1]
        return float(max((sides[:k].prod() / count) ** (1 / k) for k in range(1, len(sides) + 1)))

    def fill(self, spacing: float) -> Array:
        """Points through the box, faces included, at most `spacing` apart."""
        counts = np.ceil(self.sides / spacing * (1 - 1e-9)).astype(int) + 1
        axes = map(np.linspace, self.low, self.high, counts)
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(counts))
        return sphere.to_cartesian(*points.T) if self.spherical else points


def thin(points: Array, sizes: Array) -> Array:
    """The indices of one point in each box of about its own size. The others change nothing."""
    level = np.floor(4 * np.log2(sizes / sizes.min()))
    boxes = np.floor((points - points.min(axis=0)) / (sizes.min() * 2 ** (level / 4))[:, None])
    keys = level.astype(np.int64)
    for column in boxes.astype(np.int64).T:
        keys = keys * 1_000_003 + column
    return np.unique(keys, return_index=True)[1]


def site_spacing(points: Array, dim: int, repeated: Array | bool = False) -> Array:
    """The length whose d-th power is the room that each point has, from its nearest neighbours."""
    count = min(7, len(points))
    if count < 2:
        return np.full(len(points), np.inf)
    tree = KDTree(points, balanced_tree=False)
    distance = tree.query(points, count, workers=cores() if len(points) > 5000 else 1)[0]
    ball = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[dim]
    room = distance[:, -1] * (ball / (count - 1)) ** (1 / dim)
    # A close pair, or a repeat, tells the nugget only where the cells are small.
    return np.clip(np.where(repeated, 0, 4 * distance[:, 1]), room / 10, room)
