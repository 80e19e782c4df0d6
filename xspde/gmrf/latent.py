"""The latent vector: the values at the nodes of every scale's mesh, one scale after another.

It has the shape (nodes, p, columns), and scale s holds the rows `slices[s]`.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf.filter import Filter
from xspde.gmrf.operators import Operators
from xspde.gmrf.prior.base import Prior
from xspde.gmrf.prior.factored import FactoredPrecision
from xspde.gmrf.projector import Projector, make_projector
from xspde.gmrf.submesh import Submesh
from xspde.mesh.mesh import Mesh
from xspde.model.process import SystemSum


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
        self.operators = [
            Operators(mesh, system, strip or 0.0)
            for mesh, system in zip(meshes, process.systems, strict=True)
        ]
        self.submeshes = [
            Submesh(mesh, system) for mesh, system in zip(meshes, process.systems, strict=True)
        ]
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

    def suits(self, process: SystemSum) -> bool:
        """Whether its patterns are those that one made for this process would have."""
        scales = zip(self.operators, process.systems, strict=True)
        return all((operators.steep == system.steep).all() for operators, system in scales)

    def filter(self, process: SystemSum) -> Filter | None:
        """The way from this vector to the field at the nodes, or None if they are the same."""
        if not self.is_filtered:
            return None
        scales = zip(self.operators, process.systems, strict=True)
        values = [operators.filter_values(system) for operators, system in scales]
        return Filter(self.stencil, np.concatenate(values))

    def projector(self, points: Array, process: SystemSum) -> Projector:
        """The way from the field at the nodes to the process at some points (n, D)."""
        return make_projector(
            self.meshes,
            self.offsets,
            self.submeshes,
            points,
            process,
            submesh=self._with_submesh,
            snap=self._snap,
        )

    def solve(self, precisions: Sequence[FactoredPrecision | Prior], right: Array) -> Array:
        """Q⁻¹ right, from each scale's block of Q."""
        scales = zip(precisions, self.slices, strict=True)
        return np.concatenate([precision.solve(right[nodes]) for precision, nodes in scales])
