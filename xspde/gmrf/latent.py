"""The latent vector: the values at the nodes of every scale's mesh, one scale after another.

It has the shape (nodes, p, columns), and scale s holds the rows `slices[s]`.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.common.messages import Code, Phrase
from xspde.gmrf.filter import Filter
from xspde.gmrf.operators import Operators
from xspde.gmrf.prior.base import Prior
from xspde.gmrf.prior.factored import FactoredPrecision
from xspde.gmrf.projector import Interpolation, OutsideError, Projector, displace
from xspde.gmrf.submesh import Submesh, SubmeshWeights, profile
from xspde.mesh import elements, snapping
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.process import SystemSum
from xspde.model.system import System

# A coarse scale's missing variance is far from white noise, and a finer scale stands in for it.
# So a scale has a sub-mesh term only where its edge is within this factor of the finest one.
_SUBMESH_EDGE_RATIO = 1.5


class Latent:
    """One mesh for each system of a sum, with all that no parameter's value changes.

    Without `submesh`, points get none of the variance that is too fine for the meshes. At a coast
    they have a `strip` (see `shore.py`), and a point outside them is read at their edge.
    """

    def __init__(
        self,
        meshes: Sequence[Mesh],
        process: SystemSum,
        submesh: bool = True,
        strip: float | None = None,
    ) -> None:
        self.meshes = tuple(meshes)
        self.block = process.systems[0].size  # p: the matrices are made of p × p blocks
        scales = list(zip(meshes, process.systems, strict=True))
        self.operators = [Operators(mesh, system, strip or 0.0) for mesh, system in scales]
        self.submeshes = [Submesh(mesh, system) for mesh, system in scales]
        self.offsets = np.cumsum([0] + [len(mesh.nodes) for mesh in meshes])
        self.slices = [slice(start, stop) for start, stop in pairwise(self.offsets)]
        self.is_filtered = process.fractional
        self._with_submesh = submesh
        self._snap = strip is not None

    @property
    def node_count(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def stencil(self) -> sparse.csr_array:
        """Each scale's stencil on the diagonal."""
        return sparse.block_diag([operators.stencil for operators in self.operators], format="csr")

    def scales(self, process: SystemSum) -> Iterator[tuple[Operators, System]]:
        return zip(self.operators, process.systems, strict=True)

    def suits(self, process: SystemSum) -> bool:
        """Whether its patterns are those that one made for this process would have."""
        return all(
            (operators.steep == system.steep).all() for operators, system in self.scales(process)
        )

    def filter(self, process: SystemSum) -> Filter | None:
        """The way from this vector to the field at the nodes, or None if they are the same."""
        if not self.is_filtered:
            return None
        values = [operators.filter_values(system) for operators, system in self.scales(process)]
        return Filter(self.stencil, np.concatenate(values))

    def solve(self, precisions: Sequence[FactoredPrecision | Prior], right: Array) -> Array:
        """Q⁻¹ right, from each scale's block of Q."""
        scales = zip(precisions, self.slices, strict=True)
        return np.concatenate([precision.solve(right[nodes]) for precision, nodes in scales])

    def projector(self, points: Array, process: SystemSum) -> Projector:
        """The way from the field at the nodes to the process at some points (n, D)."""
        cells, weights = self._locate(points)
        submesh = self._submesh_weights(cells, weights, shifted=process.shift is not None)
        if process.shift is None:
            shared = Interpolation(self._corners(cells), np.hstack(weights), np.ones(self.block))
            return Projector((shared,), submesh, self.node_count)

        by_variable = []
        for mask, shift in zip(np.eye(self.block), process.shift, strict=True):
            moved, axes = displace(points, shift, self.meshes[0].geometry == "sphere")
            cells, weights = self._locate(moved)
            # A shift along an axis moves each point against it, down the hat functions.
            gradients = np.hstack(list(map(elements.hat_gradients, self.meshes, cells)))
            slopes = np.ascontiguousarray(np.moveaxis(-gradients @ axes.mT, 2, 0))
            by_variable.append(
                Interpolation(self._corners(cells), np.hstack(weights), mask, slopes)
            )
        return Projector(tuple(by_variable), submesh, self.node_count)

    def _locate(self, points: Array) -> tuple[Sequence[Array], Sequence[Array]]:
        """For each scale, the points' cells (n,) and their weights (n, d + 1) on the corners."""
        locate = snapping.locate if self._snap else elements.locate
        cells, weights = zip(*(locate(mesh, points) for mesh in self.meshes), strict=True)
        outside = max(np.count_nonzero(of_scale < 0) for of_scale in cells)
        if outside and self.meshes[0].closed:
            raise OutsideError(
                f"{outside} of {len(points)} locations lie on land, outside the mesh's boundary.",
                Phrase("Drop them, or widen the boundary", Code(", as with its buffer()"), "."),
            )
        if outside:
            raise OutsideError(
                f"{outside} of {len(points)} locations lie outside the mesh.",
                Code(
                    "Give a mesh that covers them, in the same units, or leave `mesh` out to "
                    "get one."
                ),
            )
        return cells, weights

    def _corners(self, cells: Sequence[Array]) -> Array:
        """The rows (n, m) of the latent vector at the corners of each scale's cells."""
        scales = zip(self.meshes, cells, self.offsets[:-1], strict=True)
        return np.hstack([mesh.cells[numbers] + offset for mesh, numbers, offset in scales])

    def _submesh_weights(
        self, cells: Sequence[Array], weights: Sequence[Array], *, shifted: bool
    ) -> tuple[SubmeshWeights, ...]:
        edges = [tessellation_of(mesh).edges[cells[s]] for s, mesh in enumerate(self.meshes)]
        longest = _SUBMESH_EDGE_RATIO * np.min(edges, axis=0)
        by_scale = []
        for s, submesh in enumerate(self.submeshes):
            share = ((edges[s] <= longest) & self._with_submesh).astype(float)
            # Under a shift it is the cell's average, so that the likelihood stays continuous.
            in_cell = np.ones(len(share)) if shifted else profile(weights[s])
            by_scale.append(submesh.weights(cells[s], share, in_cell))
        return tuple(by_scale)
