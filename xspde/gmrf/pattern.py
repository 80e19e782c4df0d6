"""The sparsity pattern of the posterior precision Q + Aᵀ R⁻¹ A, and matrices on it.

A matrix on the pattern is an array of blocks (entries, p, p). With one scale the pattern is that
of Q, because a cell's corners are neighbours. With several, each point joins the corners of its
cells in all the scales. With a filter N the sum is Q + Nᵀ Aᵀ R⁻¹ A N, and what concerns the field
at the nodes has a narrower pattern of its own.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf.blocks import Pattern
from xspde.gmrf.filter import Filter, FilterProducts
from xspde.gmrf.latent import Latent
from xspde.gmrf.operators import entries_of
from xspde.gmrf.prior.base import Prior
from xspde.gmrf.projector import Interpolation, Projector
from xspde.linalg.factor import Factor
from xspde.linalg.symbolic import Analysis, analyse
from xspde.mesh import elements
from xspde.mesh.mesh import tessellation_of


class PosteriorInverse(NamedTuple):
    """The posterior covariance Σ of the latent vector, and what the filter makes of it."""

    latent: Array  # Σ on the pattern
    half: Array  # Σ Nᵀ
    field: Array  # N Σ Nᵀ on the field's pattern


class PosteriorPattern:
    """The pattern that serves the points of some projectors, with its symbolic analysis."""

    def __init__(self, latent: Latent, projectors: Sequence[Projector]) -> None:
        self._latent = latent
        self.products = None
        if latent.is_filtered:
            self.products = FilterProducts(latent.stencil, _joined(latent.stencil, projectors))

        # For each scale, the entries that hold its Q.
        self._entries: Sequence[Array | slice]
        if len(latent.operators) == 1:
            self._entries = [slice(None)]
            self.analysis = latent.operators[0].analysis
        else:
            pattern = sparse.block_diag([scale.pattern for scale in latent.operators], format="csr")
            if self.products is not None:
                pattern = pattern + self.products.least_outer()
            pattern = _joined(pattern, projectors)
            scales = zip(latent.operators, latent.offsets[:-1].tolist(), strict=True)
            self._entries = [
                entries_of(operators.pattern, pattern, offset) for operators, offset in scales
            ]
            self.analysis = _analyse_scales(latent, pattern)
        self._outer = Pattern(self.analysis.pattern)
        of_field = self._outer if self.products is None else self.products.inner
        self._field_indices = of_field.indices

    def precision(
        self,
        priors: Sequence[Prior],
        filter_: Filter | None,
        projector: Projector,
        noise_precision: Array,
    ) -> Array:
        """The posterior precision (entries, p, p), from each scale's prior and R⁻¹ (n, p, p)."""
        blocks = self._prior_precision(priors)
        if self.products is None or filter_ is None:
            self._scatter(projector, noise_precision, blocks)
        else:
            of_data = self.data_precision(projector, noise_precision)
            self.products.add_precision(filter_, of_data, self._outer, blocks)
        return blocks

    def data_precision(self, projector: Projector, noise_precision: Array) -> Array:
        """Aᵀ R⁻¹ A on the field's pattern."""
        blocks = np.zeros((len(self._field_indices[1]), *noise_precision.shape[1:]))
        self._scatter(projector, noise_precision, blocks)
        return blocks

    def _scatter(self, projector: Projector, noise_precision: Array, blocks: Array) -> None:
        for interpolation in projector.interpolations:
            interpolation.scatter(self._field_indices, noise_precision, blocks)

    def inverse(self, factor: Factor, filter_: Filter | None) -> PosteriorInverse:
        latent = factor.selected_inverse()
        if self.products is None or filter_ is None:
            return PosteriorInverse(latent, latent, latent)
        half = self.products.half_covariance(filter_, self._outer, latent)
        return PosteriorInverse(latent, half, self.products.covariance(filter_, half))

    def _prior_precision(self, priors: Sequence[Prior]) -> Array:
        if len(priors) == 1:
            return priors[0].blocks()
        p = self._latent.block
        blocks = np.zeros((self.analysis.pattern.nnz, p, p))
        for prior, entries in zip(priors, self._entries, strict=True):
            blocks[entries] = prior.blocks()
        return blocks

    def of_scale(self, blocks: Array, scale: int) -> Array:
        """The part of a matrix that is on the pattern of one scale's Q."""
        return blocks[self._entries[scale]]

    def sandwich(
        self, inverse: Array, interpolation: Interpolation, left: Array | None = None
    ) -> Array:
        """The diagonal blocks of A · the field's inverse · Aᵀ, or with other weights `left`."""
        return interpolation.sandwich(self._field_indices, inverse, left)

    def covariance(self, inverse: Array, projector: Projector) -> Array:
        """The covariance (n, p, p) of what a projector reads at each point."""
        return reduce(np.add, (self.sandwich(inverse, part) for part in projector.interpolations))


def _joined(pattern: sparse.csr_array, projectors: Sequence[Projector]) -> sparse.csr_array:
    """A pattern, with entries between the nodes of every point."""
    nodes = [part.nodes for projector in projectors for part in projector.interpolations]
    pattern = pattern + elements.adjacency(np.vstack(nodes), pattern.shape[0])
    pattern.sort_indices()
    return pattern


def _analyse_scales(latent: Latent, pattern: sparse.csr_array) -> Analysis:
    """Analyse a pattern that joins meshes. A node's layer is its mesh's rank, finest first."""
    tessellations = [tessellation_of(mesh) for mesh in latent.meshes]
    edges = [np.median(tessellation.edges) for tessellation in tessellations]
    ranks = np.argsort(np.argsort(edges))
    layer = np.repeat(ranks, np.diff(latent.offsets))
    nodes = np.vstack([tessellation.nodes for tessellation in tessellations])
    return analyse(pattern, nodes, latent.block, layer)
