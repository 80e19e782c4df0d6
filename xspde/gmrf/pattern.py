"""The sparsity pattern of the posterior precision Q + Aᵀ R⁻¹ A, and matrices on it.

A matrix on the pattern is an array of blocks (entries, p, p). With one scale the pattern is that
of Q, because a cell's corners are neighbours. With several, each point joins the corners of its
cells in all the scales.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf import kernels
from xspde.gmrf.latent import Latent
from xspde.gmrf.operators import entries_of
from xspde.gmrf.projector import Interpolation, Projector
from xspde.linalg.symbolic import Analysis, analyse
from xspde.mesh import elements
from xspde.mesh.mesh import tessellation_of


class PosteriorPattern:
    """The pattern that serves the points of some projectors, with its symbolic analysis."""

    def __init__(self, latent: Latent, projectors: Sequence[Projector]) -> None:
        self._latent = latent
        # For each scale, the entries that hold its Q.
        self._entries: Sequence[Array | slice]
        if len(latent.operators) == 1:
            self._entries = [slice(None)]
            self.analysis = latent.operators[0].analysis
        else:
            pattern = _joined_pattern(latent, projectors)
            scales = zip(latent.operators, latent.offsets[:-1].tolist(), strict=True)
            self._entries = [
                entries_of(operators.pattern, pattern, offset) for operators, offset in scales
            ]
            self.analysis = _analyse_scales(latent, pattern)
        self._indices = elements.index_arrays(self.analysis.pattern)

    def precision(
        self, coefficients: Sequence[Array], projector: Projector, noise_precision: Array
    ) -> Array:
        """Q + Aᵀ R⁻¹ A, from each scale's `Operators.coefficients` and R⁻¹ (n, p, p)."""
        p = self._latent.block
        blocks = self._prior_precision(coefficients)
        for interpolation in projector.interpolations:
            at_points = noise_precision * interpolation.pair_mask
            kernels.scatter(
                *self._indices,
                interpolation.nodes,
                interpolation.weights,
                at_points.reshape(-1, p * p),
                blocks.reshape(-1, p * p),
            )
        return blocks

    def _prior_precision(self, coefficients: Sequence[Array]) -> Array:
        operators, p = self._latent.operators, self._latent.block
        if len(operators) == 1:
            return operators[0].precision(coefficients[0])
        blocks = np.zeros((self.analysis.pattern.nnz, p, p))
        for scale, entries in enumerate(self._entries):
            blocks[entries] = operators[scale].precision(coefficients[scale])
        return blocks

    def traces(self, inverse: Array) -> list[Array]:
        """For each scale, the derivative of tr(Q · inverse) in its coefficients."""
        scales = zip(self._latent.operators, self._entries, strict=True)
        return [operators.traces(inverse[entries]) for operators, entries in scales]

    def sandwich(
        self, inverse: Array, interpolation: Interpolation, left: Array | None = None
    ) -> Array:
        """The diagonal blocks of A · inverse · Aᵀ, with other weights on the `left` if given."""
        return interpolation.sandwich(self._indices, inverse, left)

    def covariance(self, inverse: Array, projector: Projector) -> Array:
        """The covariance (n, p, p) of what a projector reads at each point."""
        total = np.zeros(())
        for interpolation in projector.interpolations:
            total = total + self.sandwich(inverse, interpolation)
        return total


def _joined_pattern(latent: Latent, projectors: Sequence[Projector]) -> sparse.csr_array:
    """Each scale's pattern on the diagonal, and entries between the nodes of every point."""
    nodes: list[Array] = []
    for projector in projectors:
        nodes.extend(interpolation.nodes for interpolation in projector.interpolations)
    pattern = sparse.block_diag([operators.pattern for operators in latent.operators], format="csr")
    pattern = pattern + elements.adjacency(np.vstack(nodes), latent.node_count)
    pattern.sort_indices()
    return pattern


def _analyse_scales(latent: Latent, pattern: sparse.csr_array) -> Analysis:
    """The ordering is told each node's layer: the rank of its mesh, from the finest up."""
    tessellations = [tessellation_of(mesh) for mesh in latent.meshes]
    edges = [np.median(tessellation.edges) for tessellation in tessellations]
    ranks = np.argsort(np.argsort(edges))
    layer = np.repeat(ranks, np.diff(latent.offsets))
    nodes = np.vstack([tessellation.nodes for tessellation in tessellations])
    return analyse(pattern, nodes, latent.block, layer)
