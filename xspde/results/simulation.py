"""A model at a Dataset's locations, without data: its GMRF, and unconditional draws."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xspde.common import Array
from xspde.common.errors import conditioning_explained
from xspde.engines import resolution
from xspde.engines.data import distinct, sample
from xspde.engines.resolution import Meshing
from xspde.fitting.combinations import check_simulation
from xspde.gmrf import draws, spectral
from xspde.gmrf.field import Field
from xspde.gmrf.latent import Layout
from xspde.inputs import meshes
from xspde.inputs.locations import Locations
from xspde.mesh import sphere
from xspde.mesh.sizing import site_spacing
from xspde.model.model import Model
from xspde.results import ensembles


class GMRF:
    """A model on a mesh, made by `Dataset.spde.gmrf`.

    Vectors hold all the nodes of the first variable, then those of the second, and so on. The
    nodes of several scales follow one another within each variable.
    """

    def __init__(self, model: Model, where: Locations, mesh: Any) -> None:
        self._model, self._where, process = model, where, model._process
        check_simulation(process, where.points, where.spherical)
        meshing = meshes.given_meshing(mesh, where, len(process.systems), submesh=True)
        if not where.valid.any():
            raise ValueError(f"{list(where.names)} hold no locations: all is NaN or empty.")
        self._rows = np.flatnonzero(where.valid)
        points = where.points
        if meshing is None:
            meshing = _automatic(model, where)
            meshes.warn_if_coarse(meshing, process, points, model.variables)
        elif meshing.meshes[0].closed:
            inside = meshing.holds(points, process)[0]
            self._rows, points = self._rows[inside], points[inside]
        self._points, self._field = points, Field(meshing.meshes, process)
        self._reader = self._field.latent.projector(points, process.shift)

    @property
    def mesh(self) -> Any:
        """The `Mesh`, or a tuple of one for each scale."""
        found = self._field.latent.meshes
        return found[0] if len(found) == 1 else found

    @cached_property
    def precision(self) -> Any:
        """Q = Kᵀ D⁻¹ Q_f D⁻¹ K as a SciPy CSC matrix."""
        return self._field.precision()

    @cached_property
    def projector(self) -> Any:
        """From one variable's nodes to the flattened locations, as a SciPy CSR matrix.

        For a model with shifts, it takes the whole vector to all variables' locations.
        """
        lift = sparse.eye_array(len(self._where.raw), format="csc")[:, self._rows]
        parts = [lift @ reading.matrix(self._reader.count) for reading in self._reader.readings]
        return sparse.csr_matrix(sparse.block_diag(parts))

    def sample(self, size: int | None = None, seed: Any = None) -> Array:
        """One draw at the nodes, or `size` of them as rows."""
        generators = draws.streams(draws.entropy(seed), range(ensembles.count(size)))
        rows = self._field.draw(generators).T.reshape(len(generators), -1)
        return rows[0] if size is None else rows

    def variance(self) -> Array:
        """The diagonal of Q⁻¹."""
        parts = []
        for own, inverse in zip(self._field.latent.operators, self._inverses, strict=True):
            rows = np.repeat(np.arange(own.pattern.shape[0]), np.diff(own.pattern.indptr))
            parts.append(inverse[rows == own.pattern.indices].diagonal(axis1=1, axis2=2))
        return np.concatenate(parts).T.ravel()

    def correlation(self, point: Any) -> xr.DataArray:
        """The correlation of `variable_i` at `point` with `variable_j` at every location.

        `point` is (x, y), or (longitude, latitude).
        """
        raw = np.array(point, float).reshape(1, -1)
        if raw.shape[1] != self._where.dim or not np.isfinite(raw).all():
            raise ValueError(f"point is {point!r}. Give its {list(self._where.names)}.")
        points = sphere.to_cartesian(*raw.T) if self._where.spherical else raw
        here = self._field.latent.projector(points, self._model._process.shift)
        p = len(self._model.variables)
        column = self._field.solve(here.spread(np.eye(p)[None]))
        own = here.read(column)[0] + self._field.unresolved(here)[0]
        values = np.full((len(self._where.raw), p, p), np.nan)
        values[self._rows] = self._reader.read(column) / (
            self._sd[..., None] * own.diagonal() ** 0.5
        )
        labels = {key: list(self._model.variables) for key in ("variable_i", "variable_j")}
        variable = self._where.wrap(values.T, dict.fromkeys(labels, p))
        return xr.DataArray(variable, self._where.coords | labels, name="correlation")

    def __repr__(self) -> str:
        return f"<GMRF of {list(self._model.variables)} on {self._reader.count:,} nodes>"

    @cached_property
    def _inverses(self) -> list[Array]:
        with conditioning_explained():
            return self._field.inverses()

    @cached_property
    def _sd(self) -> Array:
        """(locations, p)."""
        variance = self._field.unresolved(self._reader)
        for s, inverse in enumerate(self._inverses):
            part = Field(self._field.latent.meshes[s : s + 1], self._model._process.scales[s])
            reader = part.latent.projector(self._points, self._model._process.shift)
            variance = variance + Layout(part.latent, []).covariance(inverse, reader)
        return np.sqrt(variance.diagonal(axis1=1, axis2=2))

    @cached_property
    def _rough(self) -> tuple[Array, Array]:
        """The root of the sub-mesh covariance, and which locations coincide and so share it."""
        return draws.square_root(self._field.unresolved(self._reader)), distinct(self._points)[1]

    def _draw(self, generators: draws.Streams) -> Array:
        """(draws, p, locations)."""
        root, same = self._rough
        parts = [self._reader.read(self._field.draw(some)) for some in draws.batches(generators)]
        smooth = np.concatenate(parts, axis=2)
        values = np.full((len(self._where.raw), *smooth.shape[1:]), np.nan)
        values[self._rows] = smooth + root @ draws.white(generators, *root.shape[:2])[same]
        return values.T


def _automatic(model: Model, where: Locations) -> Meshing:
    """Edges that follow the range, and the locations where those lie closer."""
    points = where.points
    sites = distinct(points[sample(len(points), 50_000)])[0]
    spacing = site_spacing(sites, where.dim) * (len(sites) / len(points)) ** (1 / where.dim)
    ends = points[[*points.argmin(axis=0), *points.argmax(axis=0)]]
    wanted = []
    for scale in model._process.scales:
        request = resolution.base_request(np.vstack([sites, ends]), scale, where.spherical, 15)
        least = min(max(request.cap / 4, resolution.least_edge(scale)), request.cap)
        sizes = np.clip(np.append(spacing / 2, [np.inf] * len(ends)), least, request.cap)
        wanted.append(replace(request, sizes=np.resize(sizes, len(request.points))))
    return resolution.build(wanted, resolution.node_budget(len(points), model._process))


def _grid_sampler(model: Model, where: Locations) -> Callable[[draws.Streams], Array] | None:
    """The fast path, if the locations are an evenly spaced planar grid that it suits."""
    axes = [where.coords[name] for name in where.names]
    if where.spherical or len(axes) != 2 or len(where.dims) != 2 or not where.valid.all():
        return None
    steps = []
    for axis in axes:
        if axis.ndim != 1 or axis.size < 2:
            return None
        values = axis.values.astype(float)
        steps.append((values[-1] - values[0]) / (len(values) - 1))
        uneven = np.abs(values - values[0] - steps[-1] * np.arange(len(values))).max()
        if not uneven < 0.01 * abs(steps[-1]):
            return None
    shape, process = [axis.size for axis in axes], model._process
    side, longest = (
        np.abs(np.multiply(steps, shape)).max(),
        max(s.ranges.max() for s in process.scales),
    )
    finer = spectral.oversampling(shape, steps, process.ranges.min())
    if longest > spectral.MAX_RANGE * side or (side * finer[0] / abs(steps[0])) ** 2 / 8 > 4e7:
        return None
    return _GridDraws(spectral.GridSampler(process, shape, steps), axes[0].dims[0] != where.dims[0])


class _GridDraws:
    def __init__(self, sampler: spectral.GridSampler, transposed: bool) -> None:
        self._sampler, self._axes = sampler, (2, 1, 0) if transposed else (2, 0, 1)

    def __call__(self, generators: draws.Streams) -> Array:
        fields = np.stack([self._sampler.draw(rng).transpose(self._axes) for rng in generators])
        return fields.reshape(*fields.shape[:2], -1)


def _sampler(model: Model, where: Locations, mesh: Any) -> ensembles.Sampler:
    if mesh is None and (fast := _grid_sampler(model, where)):
        return fast
    gmrf = GMRF(model, where, mesh)
    gmrf._field.priors  # noqa: B018  (factored here, once, and not by each chunk)
    return gmrf._draw


def simulate(
    model: Model, where: Locations, size: int | None, seed: Any, mesh: Any, chunks: int | None
) -> xr.Dataset:
    shape = (len(model.variables), len(where.raw))
    values = ensembles.draw(partial(_sampler, model, where, mesh), shape, size, seed, chunks)
    before: Mapping[Hashable, int] = ensembles.sample_dimension(size, where.dims)
    fields = {name: where.wrap(values[:, j], before) for j, name in enumerate(model.variables)}
    return ensembles.assemble(fields, where.coords)
