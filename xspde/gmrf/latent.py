"""The latent vector: the values at the nodes of every scale's mesh, one scale after another.

It has the shape (nodes, p, columns), and scale s holds the rows `slices[s]`.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from xspde.common import Array
from xspde.gmrf.operators import Operators
from xspde.gmrf.precision import FactoredPrecision
from xspde.gmrf.projector import Projector, make_projector
from xspde.gmrf.submesh import Submesh
from xspde.mesh.mesh import Mesh
from xspde.model.process import SystemSum


class Latent:
    """One mesh for each system of a sum, with all that no parameter's value changes.

    Without `submesh`, points get none of the variance that is too fine for the meshes.
    """

    def __init__(self, meshes: Sequence[Mesh], process: SystemSum, submesh: bool = True) -> None:
        self.meshes = tuple(meshes)
        self.block = process.systems[0].size  # p: the matrices are made of p × p blocks
        self.operators = [
            Operators(mesh, system) for mesh, system in zip(meshes, process.systems, strict=True)
        ]
        self.submeshes = [Submesh(mesh) for mesh in meshes]
        self.offsets = np.cumsum([0] + [len(mesh.nodes) for mesh in meshes])
        self.slices = [slice(start, stop) for start, stop in pairwise(self.offsets)]
        self._with_submesh = submesh

    @property
    def node_count(self) -> int:
        return int(self.offsets[-1])

    def projector(self, points: Array, process: SystemSum) -> Projector:
        """The way from this vector to the process at some points (n, D)."""
        return make_projector(
            self.meshes, self.offsets, self.submeshes, points, process, submesh=self._with_submesh
        )

    def solve(self, precisions: Sequence[FactoredPrecision], right: Array) -> Array:
        """Q⁻¹ right, from each scale's block of Q."""
        scales = zip(precisions, self.slices, strict=True)
        return np.concatenate([precision.solve(right[nodes]) for precision, nodes in scales])
