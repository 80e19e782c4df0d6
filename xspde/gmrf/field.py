"""A sum of systems on their meshes, without data: draws, variances and covariances."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf import draws
from xspde.gmrf.latent import Latent, Projector
from xspde.gmrf.operators import with_values
from xspde.gmrf.precision import Prior, make_prior
from xspde.linalg.factor import factorize
from xspde.mesh.mesh import Mesh
from xspde.model.process import SystemSum


class Field:
    """Vectors have the shape (nodes, p, columns)."""

    def __init__(self, meshes: Sequence[Mesh], process: SystemSum) -> None:
        self.process, self.latent = process, Latent(meshes, process)
        self._pairs = list(zip(self.latent.operators, process.systems, strict=True))

    @cached_property
    def priors(self) -> list[Prior]:
        return [make_prior(*pair) for pair in self._pairs]

    @cached_property
    def _values(self) -> list[Array]:
        return [own.precision(own.coefficients(system)) for own, system in self._pairs]

    def precision(self) -> Any:
        """Q, variable by variable."""

        def block(i: int, j: int) -> Any:
            pairs = zip(self.latent.operators, self._values, strict=True)
            return sparse.block_diag([with_values(own.pattern, v[:, i, j]) for own, v in pairs])

        size = range(self.latent.block)
        matrix = sparse.csc_matrix(sparse.bmat([[block(i, j) for j in size] for i in size]))
        matrix = (matrix + matrix.T) / 2  # exactly symmetric, and without stored zeros
        return matrix.tocsc()

    def inverses(self) -> list[Array]:
        """For each scale, Q⁻¹ on the pattern of Q."""
        pairs = zip(self.latent.operators, self._values, strict=True)
        return [factorize(own.analysis, values).selected_inverse() for own, values in pairs]

    def solve(self, right: Array) -> Array:
        pairs = zip(self.priors, self.latent.slices, strict=True)
        return np.concatenate([prior.solve(right[at]) for prior, at in pairs])

    def draw(self, generators: draws.Streams) -> Array:
        white = draws.white(generators, self.latent.offsets[-1], self.latent.block)
        pairs = zip(self.priors, self.latent.slices, strict=True)
        return np.concatenate([prior.colour(white[at]) for prior, at in pairs])

    def unresolved(self, projector: Projector) -> Array:
        """The sub-mesh covariance (n, p, p) at a projector's points."""
        pairs = zip(self.latent.submeshes, self.process.systems, strict=True)
        return projector.submesh([submesh.table(system) for submesh, system in pairs])
