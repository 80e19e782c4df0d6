"""The projector A, which interpolates the latent vector x (nodes, p, columns) to n points.

Variable j at the point s is

    y_j(s) = Σ_scales Σ_a ψ_a(s − shift_j) x_aj + a sub-mesh term,

where ψ_a are the hat functions at the corners a of the cell that holds s − shift_j. Other modules
ask this one where a process is read, and so need not know about shifts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.gmrf import kernels
from xspde.gmrf.submesh import SubmeshWeights
from xspde.mesh import sphere
from xspde.model.process import SystemSum


class OutsideError(SPDEValueError):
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
        """A (p, p) mask that is 1 where both variables use this interpolation."""
        return np.outer(self.mask, self.mask)

    def on_mesh(self, columns: slice, first_node: int) -> "Interpolation":
        """One scale's `columns` alone, with the nodes numbered as on that scale's mesh."""
        weights = np.ascontiguousarray(self.weights[:, columns])
        return Interpolation(self.nodes[:, columns] - first_node, weights, self.mask)

    def matrix(self, node_count: int, weights: Array | None = None) -> sparse.csr_array:
        """The matrix A (n, nodes), or the one that has other `weights` at the same nodes."""
        if weights is None:
            weights = self.weights
        row_starts = np.arange(0, self.nodes.size + 1, self.nodes.shape[1])
        shape = (len(self.nodes), node_count)
        return sparse.csr_array((weights.ravel(), self.nodes.ravel(), row_starts), shape=shape)

    def scatter(self, pattern: tuple[Array, Array], at_points: Array, blocks: Array) -> None:
        """blocks += Aᵀ X A, for the block-diagonal X (n, p, p) `at_points`."""
        size = len(self.mask) ** 2
        masked = (at_points * self.pair_mask).reshape(-1, size)
        kernels.scatter(*pattern, self.nodes, self.weights, masked, blocks.reshape(-1, size))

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
    """The map from the latent vector to n points, with each scale's sub-mesh weights.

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
        """A (p, p) mask that is 1 where two variables are read at the same place."""
        return np.sum([interpolation.pair_mask for interpolation in self.interpolations], axis=0)

    def matrices(self) -> list[sparse.csr_array]:
        """The matrix A (n, nodes) of each interpolation."""
        return [interpolation.matrix(self.node_count) for interpolation in self.interpolations]

    def read(self, x: Array) -> Array:
        """A x for x (nodes, p, columns)."""
        return _multiply(self.matrices(), x)

    def spread(self, y: Array) -> Array:
        """Aᵀ y for y (n, p, columns)."""
        return _multiply([matrix.T for matrix in self.matrices()], y)

    def submesh_covariance(self, tables: Sequence[Array]) -> Array:
        """The sub-mesh covariance (n, p, p) at the points, from each scale's `Submesh.table`."""
        scales = zip(self.submesh_weights, tables, strict=True)
        return reduce(
            np.add, (weights.covariance(table * self.colocated) for weights, table in scales)
        )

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
    if process.shift is None:
        return [points]
    return [points] + [displace(points, row, spherical)[0] for row in process.shift if row.any()]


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
