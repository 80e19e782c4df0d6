"""How long the edges should be at each place.

Anchors a_i (n, D) ask for edges of the sizes s_i (n,). At a place x, the wanted edge is

    h(x) = min_i √(s_i² + (GRADE · |x − a_i|)²).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xspde.common import EARTH_RADIUS, Array
from xspde.common.threads import query_workers
from xspde.mesh import sphere

# Edges grow by this much per unit of distance. Below 0.7, neighbouring cells of a nested lattice
# never differ by more than one halving, which its triangulation relies on.
GRADE = 0.35
SPLIT_BELOW = 1 / np.sqrt(2)  # of its edge: a cell that wants less is nearer to that when halved

_ROUNDING = 1e-9  # keeps a whole number of steps from being rounded up to one more
_CLASSES_PER_OCTAVE = 4  # in thinning, sizes of one class count as equal
_HASH_PRIME = 1_000_003  # mixes a box's integer coordinates into one key
_NEIGHBOURS = 6  # how many of a site's neighbours measure its room
_UNIT_BALL = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}  # its volume, by dimension
_PAIR_SPACING = 4  # the spacing at a close pair, in multiples of its distance
_MAX_PAIR_REFINEMENT = 10  # how many times finer than its room a close pair's spacing may be


@dataclass(frozen=True, eq=False)
class Sizing:
    """Edges `sizes` at the `anchors`, growing away from them."""

    anchors: Array
    sizes: Array

    @cached_property
    def _tree(self) -> KDTree:
        # h(x) is the distance to the nearest neighbour, in a space of one more dimension.
        lifted = np.column_stack([GRADE * self.anchors, self.sizes])
        return KDTree(lifted, balanced_tree=False)

    def wanted(self, places: Array, limit: float = np.inf) -> Array:
        """The wanted edge h at some places (m, D), or infinity where it is over the `limit`."""
        if limit <= self.sizes.min():
            return np.full(len(places), np.inf)
        lifted = np.column_stack([GRADE * places, np.zeros(len(places))])
        workers = query_workers(len(places))
        return self._tree.query(lifted, distance_upper_bound=limit, workers=workers)[0]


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
        """The lengths of its sides: on the sphere in km, at the latitude where it is widest."""
        if not self.spherical:
            return self.high - self.low
        widest_latitude = np.clip(0, self.low[1], self.high[1])
        shrinkage = np.cos(np.radians(widest_latitude))
        return EARTH_RADIUS * np.radians(self.high - self.low) * [shrinkage, 1]

    @property
    def is_surface(self) -> bool:
        return len(self.low) == 2 and bool(self.sides.all())

    def spacing_for(self, count: float) -> float:
        """The spacing of a lattice that fills the box, however thin, with about `count` points."""
        sides = np.sort(self.sides)[::-1]
        # A side shorter than the spacing counts for nothing, so try the k longest for each k.
        spacings = [(sides[:k].prod() / count) ** (1 / k) for k in range(1, len(sides) + 1)]
        return float(max(spacings))

    def fill(self, spacing: float) -> Array:
        """Points through the box, faces included, at most `spacing` apart."""
        counts = np.ceil(self.sides / spacing * (1 - _ROUNDING)).astype(int) + 1
        axes = map(np.linspace, self.low, self.high, counts)
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(counts))
        return sphere.to_cartesian(*points.T) if self.spherical else points

    def shares(self, filling: Array) -> Array:
        """How much of the product of the `sides` each point of a `fill` stands for."""
        if not self.spherical:
            return np.full(len(filling), 1 / len(filling))
        widths = np.hypot(filling[:, 0], filling[:, 1])
        return widths / (widths.max() * len(filling))


def thin(points: Array, sizes: Array) -> Array:
    """The indices of one point in each box of about its own size. The others change nothing."""
    size_class = np.floor(_CLASSES_PER_OCTAVE * np.log2(sizes / sizes.min()))
    box_size = sizes.min() * 2 ** (size_class / _CLASSES_PER_OCTAVE)
    boxes = np.floor((points - points.min(axis=0)) / box_size[:, None])
    keys = size_class.astype(np.int64)
    for coordinate in boxes.astype(np.int64).T:
        keys = keys * _HASH_PRIME + coordinate
    _, first_in_box = np.unique(keys, return_index=True)
    return first_in_box


def site_spacing(points: Array, dim: int, repeated: Array | bool = False) -> Array:
    """The length whose d-th power is the room that each point has, from its nearest neighbours.

    It is shorter at a point that has a close neighbour, or that is marked as `repeated`.
    """
    neighbours = min(_NEIGHBOURS, len(points) - 1)
    if neighbours < 1:
        return np.full(len(points), np.inf)
    tree = KDTree(points, balanced_tree=False)
    # Each point is its own nearest, in column 0.
    distance, _ = tree.query(points, neighbours + 1, workers=query_workers(len(points)))
    spacing = distance[:, -1] * (_UNIT_BALL[dim] / neighbours) ** (1 / dim)
    # A close pair, or a repeat, tells the nugget only where the cells are small.
    pair_spacing = np.where(repeated, 0, _PAIR_SPACING * distance[:, 1])
    return np.clip(pair_spacing, spacing / _MAX_PAIR_REFINEMENT, spacing)


def compact_parts(points: Array, size: int) -> list[Array]:
    """The points' indices in compact parts of at most `size`, each beside the one before."""

    def split(members: Array) -> list[Array]:
        count = -(-len(members) // size)
        if count <= 1:
            return [members]
        longest = np.ptp(points[members], axis=0).argmax()
        ordered = members[np.argsort(points[members, longest], kind="stable")]
        cut = len(members) * (count // 2) // count
        return split(ordered[:cut]) + split(ordered[cut:])

    return split(np.arange(len(points)))
