"""The nodes of every scale as one vector, and the way from it to points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf import kernels
from xspde.gmrf.operators import Operators, entries_of
from xspde.gmrf.submesh import Share, Submesh, profile
from xspde.linalg.symbolic import analyse
from xspde.mesh import elements, sphere
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.process import SystemSum


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Interpolation of the variables that `mask` marks: `weights` at `nodes`, both (n, m)."""

    nodes: Array
    weights: Array
    mask: Array
    slopes: Array | None  # (d, n, m): the derivative of the weights in that variable's shift

    def matrix(self, count: int, weights: Array | None = None) -> Any:
        weights = self.weights if weights is None else weights
        starts = np.arange(0, self.nodes.size + 1, self.nodes.shape[1])
        shape = (len(self.nodes), count)
        return sparse.csr_array((weights.ravel(), self.nodes.ravel(), starts), shape=shape)


@dataclass(frozen=True, eq=False)
class Projector:
    """From the latent vector to n points, with each scale's share of sub-mesh variance.

    All variables have one reading, unless they are shifted: then each has its own.
    """

    readings: tuple[Interpolation, ...]
    shares: tuple[Share, ...]
    count: int

    def __getitem__(self, rows: Array) -> "Projector":
        readings = tuple(
            Interpolation(r.nodes[rows], r.weights[rows], r.mask, r.slopes)
            if r.slopes is None
            else Interpolation(r.nodes[rows], r.weights[rows], r.mask, r.slopes[:, rows])
            for r in self.readings
        )
        return Projector(readings, tuple(share[rows] for share in self.shares), self.count)

    @cached_property
    def together(self) -> Array:
        """(p, p): which variables are read at the same place."""
        return np.sum([np.outer(r.mask, r.mask) for r in self.readings], axis=0)

    def read(self, x: Array) -> Array:
        """A x for x (nodes, p, columns)."""
        return self._multiply([r.matrix(self.count) for r in self.readings], x)

    def spread(self, y: Array) -> Array:
        """Aᵀ y for y (n, p, columns)."""
        return self._multiply([r.matrix(self.count).T for r in self.readings], y)

    @staticmethod
    def _multiply(matrices: list[Any], x: Array) -> Array:
        if len(matrices) == 1:
            return (matrices[0] @ x.reshape(len(x), x.shape[1] * x.shape[2])).reshape(
                -1, *x.shape[1:]
            )
        return np.stack([matrix @ x[:, j] for j, matrix in enumerate(matrices)], axis=1)

    def submesh(self, tables: Sequence[Array]) -> Array:
        """The sub-mesh covariance at each point: (n, p, p)."""
        parts = (s.of(table * self.together) for s, table in zip(self.shares, tables, strict=True))
        return sum(parts, np.zeros(()))

    def only(self, scale: int) -> "Projector":
        """The projector of one scale's part of the field."""
        keep = np.arange(len(self.shares)) == scale
        columns = np.repeat(keep, self.readings[0].nodes.shape[1] // len(keep))
        readings = tuple(
            Interpolation(r.nodes, r.weights * columns, r.mask, None) for r in self.readings
        )
        shares = tuple(Share(s.level, s.amount * k) for s, k in zip(self.shares, keep, strict=True))
        return Projector(readings, shares, self.count)


class OutsideError(ValueError):
    """Some points lie in no cell of the mesh."""


class Latent:
    """One mesh for each system of a sum."""

    def __init__(self, meshes: Sequence[Mesh], process: SystemSum, submesh: bool = True) -> None:
        self.meshes, self.block, self._submesh = tuple(meshes), process.systems[0].size, submesh
        self.operators = [Operators(*pair) for pair in zip(meshes, process.systems, strict=True)]
        self.submeshes = [Submesh(mesh) for mesh in meshes]
        self.offsets = np.cumsum([0] + [len(mesh.nodes) for mesh in meshes])
        self.slices = list(map(slice, self.offsets[:-1], self.offsets[1:]))

    def projector(self, points: Array, shift: Array | None) -> Projector:
        placed = self._locate(points)
        edges = [
            tessellation_of(mesh).edges[cells]
            for mesh, (cells, _) in zip(self.meshes, placed, strict=True)
        ]
        finest, shares = np.min(edges, axis=0), []
        for submesh, edge, (cells, weights) in zip(self.submeshes, edges, placed, strict=True):
            # A coarse scale's remainder is far from white, and a finer scale stands in for it.
            amount = self._submesh * (edge <= 1.5 * finest) * 1.0
            # Held still under a shift, so that the likelihood stays continuous in it.
            amount = amount * profile(weights) if shift is None else amount
            shares.append(Share(submesh.levels[cells], amount))
        if shift is None:
            readings = [self._reading(placed, np.ones(self.block), None)]
        else:
            readings = []
            for mask, step in zip(np.eye(self.block), shift, strict=True):
                moved, axes = displace(points, step, self.meshes[0].geometry == "sphere")
                readings.append(self._reading(self._locate(moved), mask, axes))
        return Projector(tuple(readings), tuple(shares), int(self.offsets[-1]))

    def _locate(self, points: Array) -> list[tuple[Array, Array]]:
        placed = [elements.locate(mesh, points) for mesh in self.meshes]
        outside = max(int((cells < 0).sum()) for cells, _ in placed)
        if outside and self.meshes[0].closed:
            raise OutsideError(
                f"{outside} of {len(points)} locations lie on land, outside the mesh's boundary. "
                "Drop them, or widen the boundary, as with its buffer()."
            )
        if outside:
            raise OutsideError(
                f"{outside} of {len(points)} locations lie outside the mesh. Give a mesh that "
                "covers them, in the same units, or leave `mesh` out to get one."
            )
        return placed

    def _reading(self, placed: list[tuple[Array, Array]], mask: Array, axes: Any) -> Interpolation:
        parts = list(zip(self.meshes, self.offsets, placed, strict=False))
        nodes = np.hstack(
            [tessellation_of(mesh).cells[cells] + offset for mesh, offset, (cells, _) in parts]
        )
        slopes = None
        if axes is not None:
            slopes = np.hstack([elements.slopes(mesh, cells) for mesh, _, (cells, _) in parts])
            slopes = np.ascontiguousarray(np.moveaxis(-slopes @ axes.mT, 2, 0))
        return Interpolation(nodes, np.hstack([weights for _, weights in placed]), mask, slopes)


def displace(points: Array, shift: Array, spherical: bool) -> tuple[Array, Array]:
    """Where a field moved by `shift` is read, and the axes along which the shift acts."""
    if not spherical:
        return points - shift, np.eye(len(shift))
    axes = sphere.east_north(points)
    return sphere.onto(points - shift @ axes), axes


class Layout:
    """The pattern of the posterior precision. Points that read several scales couple them."""

    def __init__(self, latent: Latent, projectors: Sequence[Projector]) -> None:
        self._latent, first = latent, latent.operators[0]
        self._entries: list[Any] = [slice(None)]
        if len(latent.operators) == 1:
            self.analysis = first.analysis
        else:
            patterns = [operators.pattern for operators in latent.operators]
            nodes = np.vstack([r.nodes for projector in projectors for r in projector.readings])
            pattern = sparse.block_diag(patterns, format="csr")
            pattern = pattern + elements.adjacency(nodes, latent.offsets[-1])
            pattern.sort_indices()
            offsets = latent.offsets.tolist()
            self._entries = [
                entries_of(p, pattern, o) for p, o in zip(patterns, offsets, strict=False)
            ]
            edges = [np.median(tessellation_of(mesh).edges) for mesh in latent.meshes]
            layer = np.repeat(np.argsort(np.argsort(edges)), np.diff(offsets))
            points = np.vstack([tessellation_of(mesh).nodes for mesh in latent.meshes])
            self.analysis = analyse(pattern, points, latent.block, layer)
        self._indices = elements.index_arrays(self.analysis.pattern)

    def precision(self, coefficients: Sequence[Array], projector: Projector, noise: Array) -> Array:
        """The blocks of Q + Aᵀ noise A, for noise precisions (n, p, p)."""
        p, operators = self._latent.block, self._latent.operators
        if len(operators) == 1:
            values = operators[0].precision(coefficients[0])
        else:
            values = np.zeros((self.analysis.pattern.nnz, p, p))
            for part, entries, own in zip(operators, self._entries, coefficients, strict=True):
                values[entries] = part.precision(own)
        flat = values.reshape(-1, p * p)
        for r in projector.readings:
            blocks = (noise * np.outer(r.mask, r.mask)).reshape(-1, p * p)
            kernels.scatter(*self._indices, r.nodes, r.weights, blocks, flat)
        return values

    def traces(self, inverse: Array) -> list[Array]:
        """For each scale, the derivative of tr(Q · inverse) in its coefficients."""
        pairs = zip(self._latent.operators, self._entries, strict=True)
        return [operators.traces(inverse[entries]) for operators, entries in pairs]

    def sandwich(self, inverse: Array, reading: Interpolation, left: Array | None = None) -> Array:
        """The diagonal blocks of A · inverse · Aᵀ, with other weights on the `left` if given."""
        p = self._latent.block
        blocks, flat = np.zeros((len(reading.nodes), p * p)), inverse.reshape(-1, p * p)
        left = reading.weights if left is None else np.ascontiguousarray(left)
        kernels.gather(*self._indices, reading.nodes, left, reading.weights, flat, blocks)
        return blocks.reshape(-1, p, p) * np.outer(reading.mask, reading.mask)

    def covariance(self, inverse: Array, projector: Projector) -> Array:
        """The covariance (n, p, p) of what a projector reads at each point."""
        return sum((self.sandwich(inverse, r) for r in projector.readings), np.zeros(()))
