"""The projector A, which interpolates the latent vector x (nodes, p, columns) to n points.

Variable j at the point s is

    y_j(s) = Σ_scales Σ_a ψ_a(s − shift_j) x_aj + a sub-mesh term,

where ψ_a are the hat functions at the corners a of the cell that holds s − shift_j. Other modules
ask this one where a process is read, and so need not know about shifts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.gmrf import kernels
from xspde.gmrf.submesh import Submesh, SubmeshWeights, profile
from xspde.mesh import elements, snapping, sphere
from xspde.mesh.mesh import Mesh, tessellation_of
from xspde.model.process import SystemSum

# A coarse scale's missing variance is far from white noise, and a finer scale stands in for it.
# So a scale has a sub-mesh term only where its edge is within this factor of the finest one.
_SUBMESH_EDGE_RATIO = 1.5


class OutsideError(ValueError):
    """Some points lie in no cell of the mesh."""


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Linear interpolation of some variables. Each point has m nodes: a cell's in every scale."""

    nodes: Array  # (n, m)
    weights: Array  # (n, m)
    mask: Array  # (p,): 1 for the variables that are interpolated so, and 0 for the others
    slopes: Array | None = None  # (d, n, m): the derivative of the weights in the variable's shift

    def __getitem__(self, rows: Array) -> "Interpolation":
        slopes = None if self.slopes is None else self.slopes[:, rows]
        return Interpolation(self.nodes[rows], self.weights[rows], self.mask, slopes)

    @property
    def pair_mask(self) -> Array:
        """(p, p): 1 where both variables are interpolated so."""
        return np.outer(self.mask, self.mask)

    def on_mesh(self, columns: slice, first_node: int) -> "Interpolation":
        """One scale's `columns` alone, with the nodes numbered as on that scale's mesh."""
        weights = np.ascontiguousarray(self.weights[:, columns])
        return Interpolation(self.nodes[:, columns] - first_node, weights, self.mask)

    def matrix(self, node_count: int, weights: Array | None = None) -> sparse.csr_array:
        """A (n, nodes), or the matrix that has other `weights` at the same nodes."""
        if weights is None:
            weights = self.weights
        row_starts = np.arange(0, self.nodes.size + 1, self.nodes.shape[1])
        shape = (len(self.nodes), node_count)
        return sparse.csr_array((weights.ravel(), self.nodes.ravel(), row_starts), shape=shape)

    def sandwich(
        self, pattern: tuple[Array, Array], blocks: Array, left: Array | None = None
    ) -> Array:
        """The diagonal blocks (n, p, p) of A X Aᵀ, with other weights on the `left` if given.

        X has the `blocks` (entries, p, p) on a CSR `pattern` of row starts and column indices.
        """
        p = len(self.mask)
        left = self.weights if left is None else np.ascontiguousarray(left)
        diagonal = np.zeros((len(self.nodes), p * p))
        kernels.gather(
            *pattern, self.nodes, left, self.weights, blocks.reshape(-1, p * p), diagonal
        )
        return diagonal.reshape(-1, p, p) * self.pair_mask


@dataclass(frozen=True, eq=False)
class Projector:
    """From the latent vector to n points, with each scale's weights of sub-mesh variance.

    All the variables share one interpolation, unless they are shifted: then each has one.
    """

    interpolations: tuple[Interpolation, ...]
    submesh_weights: tuple[SubmeshWeights, ...]
    node_count: int

    def __getitem__(self, rows: Array) -> "Projector":
        return Projector(
            tuple(interpolation[rows] for interpolation in self.interpolations),
            tuple(weights[rows] for weights in self.submesh_weights),
            self.node_count,
        )

    @cached_property
    def colocated(self) -> Array:
        """(p, p): 1 where two variables are read at the same place, and 0 elsewhere."""
        return np.sum([interpolation.pair_mask for interpolation in self.interpolations], axis=0)

    def matrices(self) -> list[sparse.csr_array]:
        """A (n, nodes) for each interpolation."""
        return [interpolation.matrix(self.node_count) for interpolation in self.interpolations]

    def read(self, x: Array) -> Array:
        """A x for x (nodes, p, columns)."""
        return _multiply(self.matrices(), x)

    def spread(self, y: Array) -> Array:
        """Aᵀ y for y (n, p, columns)."""
        return _multiply([matrix.T for matrix in self.matrices()], y)

    def submesh_covariance(self, tables: Sequence[Array]) -> Array:
        """The sub-mesh covariance (n, p, p) at the points, from each scale's `Submesh.table`."""
        total = np.zeros(())
        for weights, table in zip(self.submesh_weights, tables, strict=True):
            total = total + weights.covariance(table * self.colocated)
        return total

    def columns(self, scale: int) -> slice:
        """Which of an interpolation's m columns belong to a scale."""
        corners = self.interpolations[0].nodes.shape[1] // len(self.submesh_weights)
        return slice(scale * corners, (scale + 1) * corners)

    def only(self, scale: int) -> "Projector":
        """The projector of one scale's term of the field: the other scales weigh nothing."""
        columns = self.columns(scale)
        interpolations = []
        for interpolation in self.interpolations:
            weights = np.zeros_like(interpolation.weights)
            weights[:, columns] = interpolation.weights[:, columns]
            interpolations.append(Interpolation(interpolation.nodes, weights, interpolation.mask))
        submesh_weights = [
            weights if s == scale else replace(weights, weight=np.zeros_like(weights.weight))
            for s, weights in enumerate(self.submesh_weights)
        ]
        return Projector(tuple(interpolations), tuple(submesh_weights), self.node_count)


def _multiply(matrices: Sequence[sparse.sparray], x: Array) -> Array:
    """Multiply x (rows, p, columns) by one matrix for all the variables, or by one for each."""
    rows, p, columns = x.shape
    if len(matrices) == 1:
        return (matrices[0] @ x.reshape(rows, p * columns)).reshape(-1, p, columns)
    return np.stack([matrix @ x[:, j] for j, matrix in enumerate(matrices)], axis=1)


def depends_on_parameters(process: SystemSum) -> bool:
    """Whether the projector must be made again when the process's parameters take new values."""
    return process.shift is not None


def read_positions(points: Array, process: SystemSum, spherical: bool) -> list[Array]:
    """The points, and then where each shifted variable is read for them. Each is (n, D)."""
    positions = [points]
    if process.shift is not None:
        for shift in process.shift:
            if shift.any():
                positions.append(displace(points, shift, spherical)[0])
    return positions


def max_displacement(process: SystemSum) -> float:
    """A bound on the distance between a point and where any variable is read for it."""
    if process.shift is None:
        return 0.0
    return float(np.abs(process.shift).sum(axis=1).max())


def displace(points: Array, shift: Array, spherical: bool) -> tuple[Array, Array]:
    """Where a field moved by `shift` is read, and the axes along which the shift acts."""
    if not spherical:
        return points - shift, np.eye(len(shift))
    axes = sphere.east_north(points)
    return sphere.onto(points - shift @ axes), axes


def make_projector(
    meshes: Sequence[Mesh],
    offsets: Array,
    submeshes: Sequence[Submesh],
    points: Array,
    process: SystemSum,
    *,
    submesh: bool,
    snap: bool,
) -> Projector:
    """The projector from meshes whose nodes start at `offsets`, which ends with their total."""
    p = process.systems[0].size
    placements = _locate(meshes, points, snap)
    submesh_weights = _submesh_weights(submeshes, placements, process, submesh)
    if process.shift is None:
        interpolations = [_interpolation(placements, offsets, np.ones(p))]
    else:
        interpolations = []
        for mask, shift in zip(np.eye(p), process.shift, strict=True):
            moved, axes = displace(points, shift, meshes[0].geometry == "sphere")
            placements = _locate(meshes, moved, snap)
            slopes = _shift_slopes(placements, axes)
            interpolations.append(_interpolation(placements, offsets, mask, slopes))
    return Projector(tuple(interpolations), submesh_weights, int(offsets[-1]))


class _Placement(NamedTuple):
    """Where n points lie in one mesh."""

    mesh: Mesh
    cells: Array  # (n,)
    barycentric: Array  # (n, d + 1): the weights of each cell's corners


def _locate(meshes: Sequence[Mesh], points: Array, snap: bool) -> list[_Placement]:
    locate = snapping.locate if snap else elements.locate
    placements = [_Placement(mesh, *locate(mesh, points)) for mesh in meshes]
    outside = max(int((placement.cells < 0).sum()) for placement in placements)
    if outside and meshes[0].closed:
        raise OutsideError(
            f"{outside} of {len(points)} locations lie on land, outside the mesh's boundary. "
            "Drop them, or widen the boundary, as with its buffer()."
        )
    if outside:
        raise OutsideError(
            f"{outside} of {len(points)} locations lie outside the mesh. Give a mesh that "
            "covers them, in the same units, or leave `mesh` out to get one."
        )
    return placements


def _submesh_weights(
    submeshes: Sequence[Submesh], placements: list[_Placement], process: SystemSum, in_use: bool
) -> tuple[SubmeshWeights, ...]:
    edges = [tessellation_of(mesh).edges[cells] for mesh, cells, _ in placements]
    finest = np.min(edges, axis=0)
    by_scale = []
    for submesh, edge, placement in zip(submeshes, edges, placements, strict=True):
        share = np.zeros(len(edge))
        if in_use:
            share[edge <= _SUBMESH_EDGE_RATIO * finest] = 1
        # Under a shift it is the cell's average, so that the likelihood stays continuous.
        in_cell = profile(placement.barycentric) if process.shift is None else np.ones(len(edge))
        by_scale.append(submesh.weights(placement.cells, share, in_cell))
    return tuple(by_scale)


def _interpolation(
    placements: list[_Placement], offsets: Array, mask: Array, slopes: Array | None = None
) -> Interpolation:
    nodes = [
        tessellation_of(placement.mesh).cells[placement.cells] + offset
        for placement, offset in zip(placements, offsets[:-1], strict=True)
    ]
    weights = [placement.barycentric for placement in placements]
    return Interpolation(np.hstack(nodes), np.hstack(weights), mask, slopes)


def _shift_slopes(placements: list[_Placement], axes: Array) -> Array:
    """(d, n, m): a shift along an axis moves each point against it, down the hat functions."""
    gradients = np.hstack([elements.hat_gradients(mesh, cells) for mesh, cells, _ in placements])
    return np.ascontiguousarray(np.moveaxis(-gradients @ axes.mT, 2, 0))
