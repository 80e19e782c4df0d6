"""Points that lie just outside a mesh, as those on a shore may, are read at its edge."""

import numpy as np

from xspde.common import Array
from xspde.mesh import elements
from xspde.mesh.mesh import Mesh, tessellation_of

_CANDIDATES = 12  # cells, with the nearest centres


def locate(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """Each point's triangle and weights (n, 3). One outside is moved to the nearest inside."""
    cells, weights = elements.locate(mesh, points)
    outside = np.flatnonzero(cells < 0)
    if len(outside) > 0:
        cells[outside], weights[outside], _ = nearest(mesh, points[outside])
    return cells, weights


def nearest(mesh: Mesh, points: Array) -> tuple[Array, Array, Array]:
    """The nearest point on a triangle's side: its cell, its weights (n, 3) and its distance."""
    tessellation, n = tessellation_of(mesh), len(points)
    count = min(_CANDIDATES, len(tessellation.cells))
    candidates = tessellation.centres.query(points, count)[1].reshape(n, count)
    starts = tessellation.nodes[tessellation.cells[candidates]]  # (n, count, 3, D)
    sides = np.roll(starts, -1, axis=2) - starts
    offsets = points[:, None, None] - starts
    along = np.clip(np.sum(offsets * sides, axis=3) / np.sum(sides**2, axis=3), 0, 1)
    distance = np.linalg.norm(offsets - along[..., None] * sides, axis=3)

    rows = np.arange(n)
    candidate, side = np.divmod(distance.reshape(n, 3 * count).argmin(axis=1), 3)
    weights = np.zeros((n, 3))
    weights[rows, (side + 1) % 3] = along[rows, candidate, side]
    weights[rows, side] = 1 - along[rows, candidate, side]
    return candidates[rows, candidate], weights, distance[rows, candidate, side]
