"""From a wish for edge lengths to a mesh within a budget of nodes.

A `Request` becomes a `Sizing`, which refines a lattice. If that takes too many nodes, all the edges
grow, and the lattice is made again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xspde.common import EARTH_RADIUS, Array
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.mesh import lattices, sphere
from xspde.mesh.mesh import Mesh
from xspde.mesh.sizing import GRADE, Box, Sizing, thin

MAX_NODES = 3_000_000

_MAX_ATTEMPTS = 200
_EXTRA_GROWTH = 1.04  # edges grow a little more than the count asks, to save attempts
_MAX_GROWTH = 4  # in one attempt, because a count from an unfinished lattice is rough
_SAMPLED_PLACES, _NEAREST_ANCHORS = 2000, 4  # that decide the first attempt
_FILL_SHARE = 1 / 4  # of the budget, so that empty parts of the box do not starve the data
_FILL_SPACING = 2  # edges between the anchors that fill the box
_RUNGS_PER_OCTAVE = 3
_WIDEST_REGION = np.radians(70)  # a cap of a larger radius gets the whole globe
# Points whose middle is this near to the Earth's centre lie all round the globe.
_NEAR_THE_CENTRE = 0.1 * EARTH_RADIUS


@dataclass(frozen=True, eq=False)
class Request:
    """The edge lengths that a mesh should have."""

    points: Array  # (n, D)
    sizes: Array  # (n,): the edge at each point
    cap: float  # the longest edge anywhere in the points' box
    extension: float  # the width of the margin round that box
    spherical: bool
    warp: Array | None = None  # (2, 2): lengths are measured after this map, which stretches cells


def generate(request: Request, budget: float, *, coarsen: bool = True) -> tuple[Mesh, float]:
    """The mesh, and the factor by which its edges at the points had to grow to fit the budget.

    Without `coarsen`, edges never grow, and too many nodes raise `lattices.OverBudgetError`.
    """
    box = Box.around(request.points, request.spherical)
    if not coarsen and box.spacing_for(budget) > request.cap:
        raise lattices.OverBudgetError(budget * (box.spacing_for(budget) / request.cap))
    stretch = 1.0 if request.warp is None else float(np.linalg.norm(request.warp, 2))

    points, sizes = request.points, request.sizes
    growth = _least_growth(request, box, budget) if coarsen else 1.0
    for _ in range(_MAX_ATTEMPTS):
        cap = request.cap * growth**0.5
        kept = thin(points, np.minimum(growth * sizes, cap))
        points, sizes = points[kept], sizes[kept]
        point_edges = np.minimum(growth * sizes, cap)

        fill_edge = max(cap, box.spacing_for(_FILL_SHARE * budget)) if coarsen else cap
        fill_points = box.fill(_FILL_SPACING * fill_edge / stretch)
        sizing = Sizing(
            anchors=np.concatenate([points, fill_points]),
            sizes=np.concatenate([point_edges, np.full(len(fill_points), fill_edge)]),
        )
        typical_edge = _typical_edge(point_edges, fill_edge, len(fill_points))
        if coarsen:
            typical_edge = _nearest_rung(typical_edge, box)

        try:
            return _mesh(request, sizing, typical_edge, budget), growth
        except lattices.OverBudgetError as error:
            if not coarsen:
                raise
            needed_growth = (error.nodes / budget) ** (1 / len(box.low))
            growth *= min(_EXTRA_GROWTH * needed_growth, _MAX_GROWTH)
    raise SPDEValueError(
        f"No mesh of {budget:.0f} nodes covers these locations.",
        Phrase("Raise ", Argument("max_nodes"), "."),
    )


def expected_nodes(request: Request) -> float:
    """Roughly how many nodes the points' box needs: infinity, unless it is a surface."""
    box = Box.around(request.points, request.spherical)
    return _node_counter(request, box)(1.0, request.cap) if box.is_surface else np.inf


def _least_growth(request: Request, box: Box, budget: float) -> float:
    """A first, low guess at the factor by which the edges must grow to fit the budget."""
    if not box.is_surface or box.spacing_for(budget) <= request.sizes.min():
        return 1.0
    nodes, growth = _node_counter(request, box), 1.0
    while nodes(growth, np.inf) > budget:
        growth *= _EXTRA_GROWTH
    return growth


def _node_counter(request: Request, box: Box) -> Callable[[float, float], float]:
    """A function that estimates the nodes in the box, given the edges' growth and cap."""
    places = box.fill(box.spacing_for(_SAMPLED_PLACES))
    ranks = list(range(1, min(_NEAREST_ANCHORS, len(request.points)) + 1))
    distance, nearest = KDTree(request.points, balanced_tree=False).query(places, ranks)
    sizes, graded = request.sizes[nearest], GRADE * distance
    area = box.sides.prod() * box.shares(places)

    def nodes(growth: float, cap: float) -> float:
        squares = ((growth * sizes) ** 2 + graded**2).min(axis=1)
        return float(np.sum(area / np.minimum(squares, cap**2))) * 2 / np.sqrt(3)

    return nodes


def _typical_edge(point_edges: Array, fill_edge: float, fill_count: int) -> float:
    """The edge that one level of the lattice should match: that of most of the nodes."""
    if fill_count > 4 * len(point_edges):
        return fill_edge
    return float(np.median(point_edges))


def _nearest_rung(edge: float, box: Box) -> float:
    """The nearest edge on a ladder that depends only on the box.

    Similar models then get one lattice, and their likelihoods differ by more than the luck of where
    its nodes fall.
    """
    longest_side = box.sides.max()
    if longest_side == 0:
        return edge
    rung = np.rint(_RUNGS_PER_OCTAVE * np.log2(edge / longest_side))
    return longest_side * 2 ** (rung / _RUNGS_PER_OCTAVE)


def _mesh(request: Request, sizing: Sizing, typical_edge: float, budget: float) -> Mesh:
    """A flat lattice, a regional one on the sphere, or failing that the whole globe."""
    middle = (request.points.min(axis=0) + request.points.max(axis=0)) / 2
    if not request.spherical:
        nodes, cells = _flat(sizing, middle, request.extension, typical_edge, request.warp, budget)
        return Mesh(nodes, cells)

    if np.linalg.norm(middle) > _NEAR_THE_CENTRE:
        chart = sphere.Stereographic(sphere.onto(middle))
        radius = sphere.arc(np.linalg.norm(sizing.anchors - chart.centre, axis=1).max())
        angle = (radius + request.extension) / EARTH_RADIUS
        if angle < _WIDEST_REGION:
            # The chart magnifies lengths away from its centre, and most at the margin.
            magnified = sizing.sizes * chart.magnification(sizing.anchors)
            flat_sizing = Sizing(chart.flatten(sizing.anchors), magnified)
            margin = request.extension / np.cos(angle / 2) ** 2
            nodes, cells = _flat(
                flat_sizing, np.zeros(2), margin, typical_edge, request.warp, budget
            )
            return Mesh(chart.lift(nodes), cells)

    return Mesh(*lattices.globe(typical_edge, sizing, budget))


def _flat(
    sizing: Sizing,
    centre: Array,
    margin: float,
    typical_edge: float,
    warp: Array | None,
    budget: float,
) -> tuple[Array, Array]:
    """The nodes and cells of a lattice about `centre`, out to `margin` beyond the anchors."""
    if warp is not None:
        sizing = Sizing(sizing.anchors @ warp, sizing.sizes)
        centre = centre @ warp
    # Start a whole number of halvings above the typical edge, so that one level matches it.
    coarsest_edge = max(margin / 2, sizing.sizes.max())
    first_edge = typical_edge * 2.0 ** np.rint(np.log2(coarsest_edge / typical_edge))
    half_size = np.abs(sizing.anchors - centre).max(axis=0) + margin
    nodes, cells = lattices.flat(centre - half_size, centre + half_size, first_edge, sizing, budget)
    if warp is not None:
        nodes = nodes @ np.linalg.inv(warp)
    return nodes, cells
