"""A model on a mesh at a Dataset's locations, without data."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse

from xspde.common import Array, quantities
from xspde.common.indexing import distinct
from xspde.common.messages import Code, SPDEValueError
from xspde.common.types import Seed
from xspde.engines import resolution
from xspde.fitting.combinations import check_simulation
from xspde.gmrf import draws
from xspde.gmrf.field import Field, PointDraws
from xspde.gmrf.filter import filtered
from xspde.gmrf.latent import Latent
from xspde.inputs.space import meshes
from xspde.inputs.space.locations import Locations
from xspde.mesh import sphere
from xspde.mesh.mesh import Mesh
from xspde.model.base import process_of, temporal_in
from xspde.model.model import Model
from xspde.results import ensembles

# One mesh for all the scales, one for each, or None for automatic ones.
MeshChoice: TypeAlias = Mesh | Sequence[Mesh] | None


class GMRF:
    """A model on a mesh, made by `Dataset.spde.gmrf`.

    Vectors hold all the nodes of the first variable, then those of the second, and so on. The
    nodes of several scales follow one another within each variable.
    """

    def __init__(self, model: Model, where: Locations, mesh: MeshChoice) -> None:
        if temporal_in(model).links:
            raise SPDEValueError(
                "A model with time or a persistent part is no single GMRF.",
                Code("Pass model.without_time(), or model.persistent."),
            )
        self._variables = model.variables
        self._where = where
        self._located = LocatedField(model, where, mesh)
        self._field = self._located.field

    @property
    def mesh(self) -> Mesh | tuple[Mesh, ...]:
        """The `Mesh`, or a tuple of one for each scale."""
        by_scale = self._field.latent.meshes
        return by_scale[0] if len(by_scale) == 1 else by_scale

    @cached_property
    def precision(self) -> sparse.csc_matrix:
        """Q = Kᵀ D⁻¹ Q_f D⁻¹ K as a SciPy CSC matrix."""
        return self._field.precision()

    @cached_property
    def projector(self) -> sparse.csr_matrix:
        """From one variable's nodes to the flattened locations, as a SciPy CSR matrix.

        For an asymmetric model, which reads each variable at a different place, it takes the whole
        vector to all variables' locations. So it does for a fractional one, whose vector it also
        filters.
        """
        return self._located.projector_matrix()

    def sample(self, size: int | None = None, seed: Seed = None) -> Array:
        """One draw at the nodes, or `size` of them as rows."""
        shape = (self._field.latent.block * self._field.latent.node_count,)
        remedy = "Draw fewer at a time, each time with another seed."
        rows = ensembles.draw(lambda: self._draw, shape, size, seed, None, remedy=remedy)
        return rows[0] if size is None else rows

    def _draw(self, generators: draws.Streams) -> Array:
        return self._field.draw(generators).T.reshape(len(generators), -1)

    def variance(self) -> Array:
        """The diagonal of Q⁻¹."""
        return self._field.node_variance().T.ravel()

    def correlation(self, point: float | Sequence[float] | Array) -> xr.DataArray:
        """The correlation of `variable_i` at `point` with `variable_j` at every location.

        `point` is (x, y), or (longitude, latitude).
        """
        where = self._where
        point = quantities.plain("point", point, "degree" if where.spherical else where.unit)
        coordinates = np.array(point, float).reshape(1, -1)
        if coordinates.shape[1] != where.dim or not np.isfinite(coordinates).all():
            raise SPDEValueError(
                f"point is {point!r}.", f"Give its {list(where.names)}.", names=where.names
            )
        cartesian = sphere.to_cartesian(*coordinates.T) if where.spherical else coordinates
        values = self._located.correlation(cartesian)

        names = list(self._variables)
        labels: dict[Hashable, list[str]] = {"variable_i": names, "variable_j": names}
        variable = where.wrap(values.T, dict.fromkeys(labels, len(names)))
        return xr.DataArray(variable, where.coords | labels, name="correlation")

    def __repr__(self) -> str:
        return f"<GMRF of {list(self._variables)} on {self._field.latent.node_count:,} nodes>"


class LocatedField:
    """A model's `Field`, with its projector to a Dataset's flattened locations.

    The projector serves the locations `rows`. The others are NaN or on land, and get NaN.
    """

    def __init__(self, model: Model, where: Locations, mesh: MeshChoice) -> None:
        process = process_of(model)
        points = where.points
        check_simulation(process, points, where.spherical)
        meshing = meshes.given_meshing(mesh, where, len(process.systems), submesh=True)
        if not where.valid.any():
            raise SPDEValueError(
                f"{list(where.names)} hold no locations: all is NaN or empty.", names=where.names
            )
        self.location_count = len(where.raw)
        self.rows = np.flatnonzero(where.valid)
        if meshing is None:
            meshing = resolution.for_simulation(points, process, where.spherical)
        elif meshing.meshes[0].closed:
            inside = meshing.holds(points, process)[0]
            self.rows = self.rows[inside]
            points = points[inside]
        self.points = points
        self.field = Field(Latent(meshing.meshes, process), process)
        self.projector = self.field.projector(points)
        if len(points):
            meshes.warn_if_coarse(meshing, process, points, model.variables)

    @cached_property
    def sd(self) -> Array:
        """The sd (rows, p) of each variable at the locations that are served."""
        return self.field.sd(self.projector)

    def projector_matrix(self) -> sparse.csr_matrix:
        """The projector, with an empty row for each location that it does not serve."""
        to_locations = sparse.eye_array(self.location_count, format="csc")[:, self.rows]
        blocks = [to_locations @ matrix for matrix in self.projector.matrices()]
        if self.field.filter is not None:
            size = self.field.latent.block
            by_variable = blocks * size if len(blocks) == 1 else blocks
            blocks = [by_variable[j] @ self.field.filter.matrix(j) for j in range(size)]
        return sparse.csr_matrix(sparse.block_diag(blocks))

    def correlation(self, point: Array) -> Array:
        """The correlations (locations, p, p) with each variable at a Cartesian point (1, D)."""
        to_point = self.field.projector(point)
        identity = np.eye(self.field.latent.block)
        spread = filtered(self.field.filter, to_point.spread(identity[None]), transposed=True)
        with_nodes = filtered(self.field.filter, self.field.solve(spread))  # N Q⁻¹ Nᵀ Aᵀ
        at_point = to_point.read(with_nodes)[0] + self.field.submesh_covariance(to_point)[0]
        sd_products = self.sd[..., None] * at_point.diagonal() ** 0.5
        return self._at_all_locations(self.projector.read(with_nodes) / sd_products)

    def draw(self, generators: draws.Streams) -> Array:
        """One draw for each generator: (locations, p, draws)."""
        return self._at_all_locations(self._draws(generators))

    @cached_property
    def _draws(self) -> PointDraws:
        return PointDraws(self.field, self.projector, distinct(self.points)[1])

    def _at_all_locations(self, values: Array) -> Array:
        """Values (rows, ...) as (locations, ...), with NaN at the others."""
        padded = np.full((self.location_count, *values.shape[1:]), np.nan)
        padded[self.rows] = values
        return padded
