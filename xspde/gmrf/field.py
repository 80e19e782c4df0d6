"""A sum of systems on their meshes, without data: draws, variances and covariances.

The latent vector z is Gaussian with the precision Q, which has one diagonal block for each scale.
At some points the field is A N z plus a sub-mesh term, for their projector A and the filter N.
Vectors have the shape (nodes, p, columns).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.common.errors import conditioning_explained
from xspde.gmrf import draws
from xspde.gmrf.blocks import Pattern
from xspde.gmrf.filter import Filter, FilterProducts, filtered
from xspde.gmrf.latent import Latent
from xspde.gmrf.operators import with_values
from xspde.gmrf.prior.factored import FactoredPrecision, factor_precision
from xspde.gmrf.projector import Projector
from xspde.linalg.factor import factorize
from xspde.mesh import elements
from xspde.model.process import SystemSum


class Field:
    """A process on one mesh for each of its scales. Each factor is computed when first needed."""

    def __init__(self, latent: Latent, process: SystemSum) -> None:
        self.process = process
        self.latent = latent
        self.filter = self.latent.filter(process)
        self._factored: list[FactoredPrecision] | None = None

    def projector(self, points: Array) -> Projector:
        return self.latent.projector(points, self.process)

    def factor(self) -> list[FactoredPrecision]:
        """Factor each scale's Q, unless that has been done."""
        if self._factored is None:
            scales = self.latent.scales(self.process)
            self._factored = [factor_precision(operators, system) for operators, system in scales]
        return self._factored

    @cached_property
    def _precision_blocks(self) -> list[Array]:
        """For each scale, Q on its pattern: (entries, p, p)."""
        scales = self.latent.scales(self.process)
        return [operators.precision(operators.coefficients(system)) for operators, system in scales]

    @cached_property
    def _selected_inverses(self) -> list[Array]:
        """For each scale, Q⁻¹ on the pattern of Q: (entries, p, p)."""
        with conditioning_explained():
            scales = zip(self.latent.operators, self._precision_blocks, strict=True)
            return [
                factorize(operators.analysis, blocks).selected_inverse()
                for operators, blocks in scales
            ]

    def precision(self) -> sparse.csc_matrix:
        """Q as one matrix, with all the nodes of the first variable before those of the second."""
        variables = range(self.latent.block)
        rows = [[self._precision_between(i, j) for j in variables] for i in variables]
        matrix = sparse.csc_matrix(sparse.bmat(rows))
        matrix = (matrix + matrix.T) / 2  # exactly symmetric, and without stored zeros
        return matrix.tocsc()

    def _precision_between(self, i: int, j: int) -> sparse.coo_array:
        """The block (nodes, nodes) of Q that joins variables i and j."""
        scales = zip(self.latent.operators, self._precision_blocks, strict=True)
        return sparse.block_diag(
            [with_values(operators.pattern, blocks[:, i, j]) for operators, blocks in scales]
        )

    def solve(self, right: Array) -> Array:
        """Q⁻¹ right."""
        return self.latent.solve(self.factor(), right)

    def draw(self, generators: draws.Streams) -> Array:
        """Draws of the latent vector: (nodes, p, draws)."""
        white = draws.white(generators, self.latent.node_count, self.latent.block)
        scales = zip(self.factor(), self.latent.slices, strict=True)
        return np.concatenate([precision.colour(white[nodes]) for precision, nodes in scales])

    def node_variance(self) -> Array:
        """The diagonal of Q⁻¹: (nodes, p)."""
        variances = []
        for operators, inverse in zip(self.latent.operators, self._selected_inverses, strict=True):
            blocks = inverse[Pattern(operators.pattern).diagonal]
            variances.append(blocks.diagonal(axis1=1, axis2=2))
        return np.concatenate(variances)

    def submesh_covariance(self, projector: Projector) -> Array:
        """The covariance (n, p, p) that the meshes are too coarse to carry, at some points."""
        scales = zip(self.latent.submeshes, self.process.systems, strict=True)
        return projector.submesh_covariance([submesh.table(system) for submesh, system in scales])

    def _covariance_at_nodes(self, scale: int) -> tuple[tuple[Array, Array], Array]:
        """One scale's N Q⁻¹ Nᵀ between neighbours at least, as a pattern and its blocks."""
        operators, inverse = self.latent.operators[scale], self._selected_inverses[scale]
        system, stencil = self.process.systems[scale], operators.stencil
        if not system.fractional:
            return elements.index_arrays(operators.pattern), inverse
        filter_ = Filter(stencil, operators.filter_values(system))
        products = FilterProducts(stencil, stencil)
        half = products.half_covariance(filter_, Pattern(operators.pattern), inverse)
        return elements.index_arrays(stencil), products.covariance(filter_, half)

    def sd(self, projector: Projector) -> Array:
        """The standard deviation (n, p) at some points, with the sub-mesh term."""
        covariance = self.submesh_covariance(projector)
        # The scales are independent, so their covariances add.
        for scale in range(len(self.process.systems)):
            pattern, inverse = self._covariance_at_nodes(scale)
            columns, first_node = projector.columns(scale), self.latent.offsets[scale]
            for interpolation in projector.interpolations:
                covariance += interpolation.on_mesh(columns, first_node).sandwich(pattern, inverse)
        return np.sqrt(covariance.diagonal(axis1=1, axis2=2))


@dataclass(frozen=True, eq=False)
class PointDraws:
    """Draws (n, p, draws) of a field at some points, with the sub-mesh term."""

    field: Field
    projector: Projector
    site: Array  # (n,): equal numbers for points that coincide, and so share their sub-mesh term

    @classmethod
    def at(cls, field: Field, points: Array) -> "PointDraws":
        """The draws at points that are all distinct."""
        return cls(field, field.projector(points), np.arange(len(points)))

    @cached_property
    def _submesh_root(self) -> Array:
        return draws.square_root(self.field.submesh_covariance(self.projector))

    def __call__(self, generators: draws.Streams) -> Array:
        field, root = self.field, self._submesh_root
        batches = [
            self.projector.read(filtered(field.filter, field.draw(some)))
            for some in draws.batches(generators)
        ]
        values = np.concatenate(batches, axis=2)
        return values + root @ draws.white(generators, *root.shape[:2])[self.site]
