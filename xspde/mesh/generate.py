"""From a wish for edge lengths to a mesh within a budget of nodes."""

from dataclasses import dataclass

import numpy as np

from xspde.common import EARTH_RADIUS, Array
from xspde.mesh import lattices, sphere
from xspde.mesh.mesh import Mesh
from xspde.mesh.sizing import Box, Sizing, thin

MAX_NODES = 3_000_000
_RUNGS = 3  # to an octave
_REGIONAL = np.radians(70)  # a cap wider than this gets the whole globe


@dataclass(frozen=True, eq=False)
class Request:
    """Edges of `sizes` at `points` and of `cap` in their box, and a margin of `extension`."""

    points: Array
    sizes: Array
    cap: float
    extension: float
    spherical: bool
    warp: Array | None = None  # lengths are measured after this linear map of the plane


def generate(request: Request, budget: float, *, coarsen: bool = True) -> tuple[Mesh, float]:
    """The mesh, and the factor by which its edges at the points had to grow to fit the budget."""
    box = Box.around(request.points, request.spherical)
    distortion = 1.0 if request.warp is None else float(np.linalg.norm(request.warp, 2))
    if not coarsen and box.spacing_for(budget) > request.cap:
        raise lattices.OverBudgetError(budget * (box.spacing_for(budget) / request.cap))
    points, sizes, factor = request.points, request.sizes, 1.0
    for _ in range(200):
        cap = request.cap * factor**0.5
        # Empty parts of the box must not starve the data of nodes.
        fill = max(cap, box.spacing_for(budget / 4)) if coarsen else cap
        inside = box.fill(2 * fill / distortion)
        kept = thin(points, np.minimum(factor * sizes, cap))
        points, sizes = points[kept], sizes[kept]
        near = np.minimum(factor * sizes, cap)
        anchors = np.concatenate([points, inside])
        sizing = Sizing(anchors, np.concatenate([near, np.full(len(inside), fill)]))
        typical = _typical(near, fill, len(inside))
        if coarsen and (side := box.sides.max()):
            # From a fixed ladder, so that similar models get one lattice and their likelihoods
            # differ by more than the luck of where its nodes fall.
            typical = side * 2 ** (np.rint(_RUNGS * np.log2(typical / side)) / _RUNGS)
        try:
            return _mesh(request, sizing, typical, budget), factor
        except lattices.OverBudgetError as over:
            if not coarsen:
                raise
            factor *= min(1.04 * (over.nodes / budget) ** (1 / len(box.low)), 4)
    raise ValueError(f"No mesh of {budget:.0f} nodes covers these locations. Raise max_nodes.")


def _typical(sizes: Array, fill: float, count: int) -> float:
    """The size that one level of the lattice should match: that of most of the nodes."""
    return fill if count > 4 * len(sizes) else float(np.median(sizes))


def _middle(points: Array) -> Array:
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _mesh(request: Request, sizing: Sizing, typical: float, budget: float) -> Mesh:
    if not request.spherical:
        return Mesh(
            *_flat(request, sizing, _middle(request.points), typical, request.extension, budget)
        )
    middle = _middle(request.points)
    if np.linalg.norm(middle) > 0.1 * EARTH_RADIUS:
        chart = sphere.Stereographic(sphere.onto(middle))
        radius = sphere.arc(np.linalg.norm(sizing.anchors - chart.centre, axis=1).max())
        angle = (radius + request.extension) / EARTH_RADIUS
        if angle < _REGIONAL:
            scale = chart.scale(sizing.anchors)
            flat = Sizing(chart.flatten(sizing.anchors), sizing.sizes * scale)
            margin = request.extension / np.cos(angle / 2) ** 2
            nodes, cells = _flat(request, flat, np.zeros(2), typical, margin, budget)
            return Mesh(chart.lift(nodes), cells)
    return Mesh(*lattices.globe(typical, sizing, budget))


def _flat(
    request: Request, sizing: Sizing, centre: Array, typical: float, margin: float, budget: float
) -> tuple[Array, Array]:
    if request.warp is not None:
        sizing, centre = Sizing(sizing.anchors @ request.warp, sizing.sizes), centre @ request.warp
    coarsest = max(margin / 2, sizing.sizes.max())
    edge = typical * 2.0 ** np.rint(np.log2(coarsest / typical))
    half = np.abs(sizing.anchors - centre).max(axis=0) + margin
    nodes, cells = lattices.flat(centre - half, centre + half, edge, sizing, budget)
    return nodes if request.warp is None else nodes @ np.linalg.inv(request.warp), cells
