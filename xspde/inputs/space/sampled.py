"""The area that some sites sample, from their positions alone.

It is a morphological closing with a margin. A disc of the radius R that holds no site is empty
ground, and hides all of itself but its outer r. So the area bridges the gaps that the sites usually
leave, omits wider bays and holes, and ends r beyond the outermost sites, in arcs of circles.

Both lengths follow the median distance m from a point among the sites to the nearest of them. If
the sites lie at random in d dimensions, that distance exceeds x with the chance 2^−(x/m)ᵈ. The
margin r is only m, because a map there is extrapolated from one side.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree

from xspde.common import EARTH_RADIUS, Array
from xspde.mesh import sphere

# (R/m)ᵈ. Random sites in a plane then leave a hole once in two million sites, or once in 400 where
# they are half as dense as usual: (a − 1) exp(−a) for each site, with a = 25 ln 2 or half of that.
_EMPTY = 25.0
_LEAST_MARGIN = 0.015  # of the extent, so that a symbol at a site lies on the map
_USUAL_GAPS = 0.95  # of them by number, whose width m may not exceed; of random sites it is 2 m
_THIN = 0.01  # of the longest axis: a thinner one is no dimension of the sites
_MOST_SITES = 5000
_FINEST_CELL = 1 / 500  # of the extent
_CELL_GROWTH = 1.2
_DIRECTIONS = 128  # from each site, in which empty discs are sought
_PROBES = 8  # in each gap
_MOST_MAGNIFICATION = 400  # of a chart, which leaves out the 6° around its centre's antipode
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class SampledArea:
    """The area that some sites sample. Points are Cartesian, and lengths follow any sphere."""

    sites: KDTree  # thinned
    empty_centres: KDTree  # of the empty discs that touch a site
    radius: float  # R, which is infinite for sites at one place
    margin: float  # r
    spherical: bool

    @classmethod
    def of(cls, points: Array, spherical: bool) -> "SampledArea":
        """The area of the sites (n, 1 to 3), which may repeat."""
        extent = float(np.ptp(points, axis=0).max())
        if extent == 0:  # nothing gives a length, so nothing is hidden
            return cls(KDTree(points[:1]), KDTree(points[:0]), np.inf, np.inf, spherical)
        sites = KDTree(_thinned(points, extent))
        gaps = _gaps(sites.data, spherical)
        dim, usual = gaps.shape[1] - 1, _usual_distance(sites, gaps, spherical)
        dropped = sites.query(points)[0].max()  # the margin must hold the sites that were thinned
        chord = max(usual, _LEAST_MARGIN * extent, dropped * (1 + _ROUNDING))
        margin = float(sphere.arc(np.array(chord)) if spherical else chord)
        radius = max(usual * _EMPTY ** (1 / dim), 2 * margin)

        centres = _around(sites.data, radius, spherical)
        reach = _chord(radius, spherical) * (1 - _ROUNDING)
        is_empty = np.isinf(sites.query(centres, distance_upper_bound=reach)[0])
        return cls(sites, KDTree(centres[is_empty]), radius, margin, spherical)

    def holds(self, points: Array) -> Array:
        """Whether each point lies in the area."""
        if np.isinf(self.radius):
            return np.ones(len(points), bool)
        hidden = self.radius - self.margin  # around each empty centre
        # Points beyond R are empty centres themselves. The slack passes over any hole that is so
        # small that no direction found it, and which would be a speck.
        near = self._distance(self.sites, points, self.radius + hidden / 2)
        inside = near <= _chord(self.margin, self.spherical)
        doubtful = ~inside & np.isfinite(near)
        inside[doubtful] = np.isinf(self._distance(self.empty_centres, points[doubtful], hidden))
        return inside

    def _distance(self, tree: KDTree, points: Array, most: float) -> Array:
        """The chord to the tree's nearest point, or infinity if that lies beyond `most`."""
        return tree.query(points, distance_upper_bound=_chord(most, self.spherical))[0]


def _chord(length: float, spherical: bool) -> float:
    if not spherical:
        return length
    half_angle = length / (2 * EARTH_RADIUS)
    return float(2 * EARTH_RADIUS * np.sin(half_angle)) if half_angle < np.pi / 2 else np.inf


def _thinned(points: Array, extent: float) -> Array:
    """One site in each cell of a grid that leaves few enough, so that lone sites all stay."""
    cell = _FINEST_CELL * extent
    kept = finest = _one_in_each_cell(points, cell)
    while len(kept) > _MOST_SITES:
        cell *= _CELL_GROWTH
        kept = _one_in_each_cell(finest, cell)
    return kept


def _one_in_each_cell(points: Array, cell: float) -> Array:
    index = ((points - points.min(axis=0)) / cell).astype(int)
    numbers = np.ravel_multi_index(tuple(index.T), index.max(axis=0) + 1)
    return points[np.unique(numbers, return_index=True)[1]]


def _gaps(sites: Array, spherical: bool) -> Array:
    """The corners (gaps, d + 1, ·) of Delaunay's simplices, in the d dimensions that sites span."""
    flat = sites
    if spherical:
        # This chart keeps circles, and so the triangles. Its centre is the most central site.
        chart = sphere.Stereographic(sites[np.argmax(sites @ sites.mean(axis=0))])
        with np.errstate(divide="ignore"):
            is_charted = np.abs(chart.magnification(sites)) < _MOST_MAGNIFICATION
        if np.count_nonzero(is_charted) > 1:
            sites = sites[is_charted]
            flat = chart.flatten(sites)
    flat = flat - flat.mean(axis=0)
    _, lengths, axes = np.linalg.svd(flat, full_matrices=False)
    flat = flat @ axes[lengths > _THIN * lengths[0]].T
    if flat.shape[1] > 1:
        return sites[Delaunay(flat).simplices]
    order = np.argsort(flat[:, 0])
    return sites[np.column_stack([order[:-1], order[1:]])]


def _usual_distance(sites: KDTree, gaps: Array, spherical: bool) -> float:
    """The median distance m, which the few vast gaps between separate surveys do not set."""
    edges = gaps[:, 1:] - gaps[:, :1]
    sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT)))
    count = max(_PROBES, _MOST_SITES // len(gaps))
    shares = np.random.default_rng(0).dirichlet(np.ones(gaps.shape[1]), (len(gaps), count))
    probes = shares @ gaps
    distances = sites.query(sphere.onto(probes) if spherical else probes)[0]
    weights = np.broadcast_to(sizes[:, None], distances.shape)
    by_area = np.quantile(distances, 0.5, weights=weights, method="inverted_cdf")
    return float(min(by_area, np.quantile(distances, _USUAL_GAPS)))


def _around(sites: Array, radius: float, spherical: bool) -> Array:
    """Points at a distance from each site, in all directions."""
    if spherical:
        angle = min(radius / EARTH_RADIUS, np.pi)
        outwards = EARTH_RADIUS * _directions(2) @ sphere.east_north(sites)
        points = np.cos(angle) * sites[:, None] + np.sin(angle) * outwards
    else:
        points = sites[:, None] + radius * _directions(sites.shape[1])
    return points.reshape(-1, sites.shape[1])


def _directions(dim: int) -> Array:
    """Unit vectors that are evenly spread: in a volume, along Fibonacci's spiral."""
    if dim == 1:
        return np.array([[-1.0], [1.0]])
    steps = np.arange(_DIRECTIONS)
    if dim == 2:
        turn = 2 * np.pi * steps / _DIRECTIONS
        return np.column_stack([np.cos(turn), np.sin(turn)])
    turn, height = np.pi * (3 - np.sqrt(5)) * steps, (2 * steps + 1) / _DIRECTIONS - 1
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
