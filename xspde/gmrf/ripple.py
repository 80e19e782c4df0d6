"""Variances without the pattern of the mesh. docs/method.md gives the reasoning.

A lattice has too much variance at its nodes, and too little between them. The mean over a cell is
right. So each node's variance is moved by what its cells' means differ from their corners', and
those values are interpolated.
"""

from collections.abc import Callable

import numpy as np

from xspde.common import Array
from xspde.gmrf.projector import Interpolation
from xspde.mesh.tessellation import Tessellation

_NEAR_SITE = 0.7  # edges; nearer than this, a site's dip is too narrow to be interpolated
_LEAST_SHARE = 0.5  # of the mesh's own variance


class EvenVariance:
    """The variance of one field on one mesh, with the ripple of the mesh evened out.

    `covariance` gives the field's (n, p, p) where an interpolation reads it. `submesh` (cells, p)
    is the mean sub-mesh variance, which `factors` (nodes, p) multiply.
    """

    def __init__(
        self,
        mesh: Tessellation,
        covariance: Callable[[Interpolation], Array],
        submesh: Array,
        factors: Array,
    ) -> None:
        def mean_of(corners: Array) -> Interpolation:
            weights = np.full(corners.shape, 1 / corners.shape[1])
            return Interpolation(corners, weights, np.ones(submesh.shape[1]))

        count, corners = len(mesh.nodes), mesh.cells.shape[1]
        nodes, centres = mean_of(np.arange(count)[:, None]), mean_of(mesh.cells)
        at_nodes = covariance(nodes).diagonal(axis1=1, axis2=2)
        at_centres = covariance(centres).diagonal(axis1=1, axis2=2)
        over_corners = centres.matrix(count)
        totals = over_corners.sum(axis=0)[:, None]

        def over_cells(values: Array) -> Array:
            return over_corners.T @ values / totals

        # The variance is a parabola in a cell, so its mean follows from the centre and the corners.
        sag = (at_centres - over_corners @ at_nodes) * corners / (corners + 1)
        self._variance = at_nodes + over_cells(sag) + factors * over_cells(submesh)
        self._edges = over_cells(mesh.edges[:, None])

    def correction(self, at: Interpolation, variance: Array, to_site: Array) -> Array:
        """What to add to the mesh's `variance` (t, p), at distances (t,) from the nearest site."""
        matrix = at.matrix(len(self._edges))
        even = np.maximum(matrix @ self._variance, _LEAST_SHARE * variance)
        remoteness = to_site[:, None] / (_NEAR_SITE * (matrix @ self._edges))
        return -np.expm1(-(remoteness**2)) * (even - variance)
