"""A field's covariance among some values, as its meshes have it: A N Q⁻¹ Nᵀ Aᵀ + the sub-mesh term.

It stands in for `dense/covariance.py` where a user asks for a mesh. The matrix among all the places
is its own coefficient, so there may not be many of them.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.engines.coefficients import Coefficients, Key
from xspde.gmrf.field import Field
from xspde.gmrf.filter import filtered
from xspde.gmrf.projector import Projector

MOST_MESHED = 2500  # places × variables
_NUMBERS_AT_ONCE = 4_000_000  # at the nodes


class MeshField:
    """A field that is read at some places. `key` names their matrix among the coefficients."""

    def __init__(self, field: Field, points: Array, key: Key) -> None:
        self.field = field
        self.key = key
        self._points = points
        self._projector = field.projector(points)
        self._tree = KDTree(points)

    @cached_property
    def matrix(self) -> Array:
        """The covariance among all the variables at all the places: (n · p, n · p)."""
        n, p = len(self._points), self.field.latent.block
        matrix = self.between(self._points, np.arange(n * p))
        return (matrix + matrix.T) / 2

    def among(self, rows: Array, observed: Array) -> "MeshCovariance":
        site, variable = np.nonzero(observed)
        return MeshCovariance(self, rows[site] * observed.shape[1] + variable)

    def _targets(self, points: Array, scale: int | None) -> Projector:
        projector = self.field.projector(points)
        return projector if scale is None else projector.only(scale)

    def variance_at(self, points: Array, scale: int | None = None) -> Array:
        """The variance at some points: (t, p)."""
        return self.field.sd(self._targets(points, scale)) ** 2

    def sum_variances(self, points: Array, columns: Array) -> Array:
        """The variance (c,) of the field's product with each column (t, p, c) at some points."""
        field, targets = self.field, self.field.projector(points)
        local = np.sum(columns * (field.submesh_covariance(targets) @ columns), axis=(0, 1))
        on_mesh = []
        count = 1 + columns[0].size * field.latent.node_count // _NUMBERS_AT_ONCE
        for batch in np.array_split(columns, min(count, columns.shape[2]), axis=2):
            spread = filtered(field.filter, targets.spread(batch), transposed=True)
            on_mesh.append(np.sum(spread * field.solve(spread), axis=(0, 1)))
        return np.concatenate(on_mesh) + local

    def between(self, points: Array, entries: Array, scale: int | None = None) -> Array:
        """The covariance between some points and some columns of `matrix`: (t · p, entries)."""
        p, targets = self.field.latent.block, self._targets(points, scale)
        cross = np.concatenate([targets.read(x) for x in self._with_nodes(entries)], axis=2)

        # A point on a place shares its sub-mesh term.
        distance, nearest = self._tree.query(points)
        row, column = np.nonzero((distance == 0)[:, None] & (nearest[:, None] == entries // p))
        cross[row, :, column] += self.field.submesh_covariance(targets)[row, :, entries[column] % p]
        return cross.reshape(len(points) * p, len(entries))

    def _with_nodes(self, entries: Array) -> Iterator[Array]:
        """N Q⁻¹ Nᵀ Aᵀ as (nodes, p, columns), a few entries at a time."""
        field, p = self.field, self.field.latent.block
        batches = 1 + len(entries) * field.latent.node_count * p // _NUMBERS_AT_ONCE
        for batch in np.array_split(entries, min(batches, len(entries))):
            unit_columns = np.zeros((len(batch), p, len(batch)))
            unit_columns[np.arange(len(batch)), batch % p, np.arange(len(batch))] = 1
            spread = self._projector[batch // p].spread(unit_columns)
            solved = field.solve(filtered(field.filter, spread, transposed=True))
            yield filtered(field.filter, solved)


class MeshCovariance:
    """The covariance among some `entries` of a field's matrix, as a `sources.Covariance`."""

    def __init__(self, owner: MeshField, entries: Array) -> None:
        self._owner = owner
        self._entries = entries
        self._index = np.ix_(entries, entries)

    def matrix(self) -> Array:
        return self._owner.matrix[self._index]

    def sensitivity(self, in_matrix: Array) -> Coefficients:
        in_all = np.zeros_like(self._owner.matrix)
        in_all[self._index] = in_matrix
        return {self._owner.key: in_all}

    def derivative(self, tangents: Coefficients, parameter: int) -> Array | None:
        matrix = tangents[self._owner.key][parameter][self._index]
        return matrix if matrix.any() else None

    def with_points(self, points: Array, scale: int | None = None) -> Array:
        return self._owner.between(points, self._entries, scale)
