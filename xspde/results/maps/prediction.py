"""Labelled maps: the predictive mean, sd and quantiles of each variable, and of each scale.

All the maps of one target are computed as one array (layers, p, m, *the target's shape), for p
variables and m replicates. Dask can then cut it into chunks that share one factorisation.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array, cluster
from xspde.common.types import Chunks, ChunkSize, Numbers
from xspde.engines import footprint
from xspde.engines.predictor import Predictor
from xspde.fitting.explosion import warn_if_exploded
from xspde.inputs.inputs import Inputs
from xspde.inputs.space.locations import Sizes
from xspde.inputs.targets.finding import Target, find_targets
from xspde.inputs.transforms import IDENTITY, Transform
from xspde.model.process import Process, SystemSum
from xspde.results import ensembles, labelling, mixture
from xspde.results.mixture import GaussianMixture, Mixture

_WHOLE = -1  # Dask's chunk size for an axis that is not cut
_TILED_NUMBERS = 10_000_000  # in a task's maps


def predict(
    inputs: Inputs,
    components: Mixture,
    at: xr.Dataset,
    *,
    noise: bool,
    quantiles: Numbers | None,
    by_scale: bool,
    chunks: Chunks | None,
) -> xr.Dataset:
    """The result of `Fit.predict`."""
    process = mixture.at_estimate(components).process
    targets = find_targets(inputs, at, process.ranges.max())
    layers = _Layers(_quantile_levels(quantiles), _count_scales(process) if by_scale else 0)
    fields: dict[str, xr.Variable] = {}
    for target in targets:
        chunk_sizes = _chunk_sizes(at, target, chunks)
        maps = _compute(inputs, components, target, layers, noise, chunk_sizes)
        for j in target.variables:
            fields |= _label(inputs, at, target, inputs.names[j], layers, maps[:, j])
    return labelling.assemble(fields, labelling.coordinates(targets) | layers.coords)


def _quantile_levels(quantiles: Numbers | None) -> Array:
    if quantiles is None:
        return np.empty(0)
    levels = np.atleast_1d(np.array(quantiles, dtype=float))
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles is {quantiles!r}. Give numbers between 0 and 1, such as 0.95.")
    return levels


def _count_scales(process: Process) -> int:
    if not isinstance(process, SystemSum):
        raise ValueError("Only a system of SPDEs has scales. Leave by_scale out.")
    return len(process.scales)


@dataclass(frozen=True, eq=False)
class _Layers:
    """Which maps are wanted, and where each lies along the first axis of their array."""

    levels: Array  # of the quantiles
    scales: int  # 0 unless they are wanted one by one

    mean = 0
    sd = 1

    @property
    def quantiles(self) -> slice:
        return _following(self.sd + 1, len(self.levels))

    @property
    def scale_means(self) -> slice:
        return _following(self.quantiles.stop, self.scales)

    @property
    def scale_sds(self) -> slice:
        return _following(self.scale_means.stop, self.scales)

    @property
    def count(self) -> int:
        return self.scale_sds.stop

    @property
    def coords(self) -> dict[Hashable, object]:
        """The coordinates that the layers add to a result."""
        coords: dict[Hashable, object] = {}
        if len(self.levels):
            coords["quantile"] = self.levels
        if self.scales:
            coords["scale"] = np.arange(1, self.scales + 1)
        return coords


def _following(start: int, count: int) -> slice:
    return slice(start, start + count)


class _Gaussian(NamedTuple):
    mean: Array  # (points, p, m)
    variance: Array


class _Kriged(NamedTuple):
    """What one component of the mixture predicts, on the transformed scale."""

    weight: float
    total: _Gaussian  # with the variables' means, and the nugget if that is wanted
    scales: list[_Gaussian]


@dataclass(frozen=True, eq=False)
class _Mapper:
    """Computes the layers for any cells of a target."""

    predictor: Predictor  # at the estimate, prepared for all the target's points
    components: Mixture
    target: Target
    inputs: Inputs
    transforms: list[Transform]
    largest: Array  # (p,): of the observed values
    layers: _Layers
    noise: bool

    def __call__(self, cells: Array, slots: range) -> Array:
        """The maps (layers, p, slots, cells) at the flattened locations `cells`."""
        where, layers = self.target.where, self.layers
        valid = where.valid[cells]
        kriged = self._krige(where.point_rows(cells[valid]), slots)
        weights = np.array([component.weight for component in kriged])

        maps = np.full((layers.count, len(self.transforms), len(slots), len(cells)), np.nan)
        for j in self.target.variables:
            transform = self.transforms[j]
            values = np.empty((layers.count, np.count_nonzero(valid), len(slots)))
            total = _mix(weights, [component.total for component in kriged], j)
            values[layers.mean], values[layers.sd] = total.mean_and_sd(transform)
            warn_if_exploded(self.inputs.names[j], transform, self.largest[j], values[layers.mean])
            for k, level in enumerate(layers.levels):
                values[layers.quantiles][k] = total.quantile(transform, level)
            for s in range(layers.scales):
                scale = _mix(weights, [component.scales[s] for component in kriged], j)
                mean, sd = scale.mean_and_sd(IDENTITY)
                values[layers.scale_means][s] = mean
                values[layers.scale_sds][s] = sd
            maps[:, j][..., valid] = values.mT
        return maps

    def _krige(self, rows: Array, slots: range) -> list[_Kriged]:
        """Each component's predictions at these rows of the target's points."""
        points = self.target.where.points[rows]
        design, offset, drivers = self.target.read(self.inputs, rows, slots)
        replicates = self.target.replicates[:, slots]
        if len(replicates) > 1:
            replicates = replicates[rows]

        def krige(weight: float, predictor: Predictor, prepared_rows: Array | slice) -> _Kriged:
            moments = partial(
                predictor.predict, points, design, drivers, replicates, rows=prepared_rows
            )
            mean, variance = moments(noise=self.noise)
            scales = [_Gaussian(*moments(scale=s)) for s in range(self.layers.scales)]
            return _Kriged(weight, _Gaussian(mean + offset, variance), scales)

        (main_weight, _), *alternatives = mixture.with_weight(self.components)
        kriged = [krige(main_weight, self.predictor, rows)]
        for weight, posterior in alternatives:
            # An alternative is prepared for just these points, so it takes all its rows.
            predictor = mixture.alternative_predictor(
                posterior, points, self.target.selection.moments
            )
            kriged.append(krige(weight, predictor, slice(None)))
        return kriged


def _mix(weights: Array, gaussians: list[_Gaussian], variable: int) -> GaussianMixture:
    means = np.array([gaussian.mean[:, variable] for gaussian in gaussians])
    variances = np.array([gaussian.variance[:, variable] for gaussian in gaussians])
    return GaussianMixture(weights, means, variances)


def _compute(
    inputs: Inputs,
    components: Mixture,
    target: Target,
    layers: _Layers,
    noise: bool,
    chunk_sizes: tuple[ChunkSize, ...] | None,
) -> Array:
    """All the maps of a target, which with `chunk_sizes` are a Dask array."""
    shape = (layers.count, len(inputs.names), target.selection.count, *target.where.shape)
    prepare = partial(_prepare, inputs, components, target, layers, noise)
    if chunk_sizes is None:
        remedy = "Predict in parts, or pass chunks= to use Dask."
        working = footprint.target_bytes(len(target.where.points), len(inputs.names))
        design = len(target.terms) * target.term_slots * len(target.where.points)
        ensembles.check_memory(design + math.prod(shape) * len(components), remedy, working)
        return _block(prepare(), [(0, size) for size in shape])
    if len(components) > 1:
        raise ValueError(
            "parameter_uncertainty=True would factor its models again for each chunk. Load the "
            "target, and leave chunks out."
        )
    lazy = partial(cluster.blocks, partial(_warmed, prepare), _block, shape)
    wanted = lazy((_WHOLE, _WHOLE, *chunk_sizes))
    if not mixture.at_estimate(components).data.is_tiled:
        return wanted
    # Each chunk factors its tiles through the whole record, so several times share that work.
    together = max(_TILED_NUMBERS // math.prod(wanted.chunksize), 1) * wanted.chunksize[2]
    return lazy((_WHOLE, _WHOLE, together, *wanted.chunks[3:])).rechunk(wanted.chunks)


def _prepare(
    inputs: Inputs, components: Mixture, target: Target, layers: _Layers, noise: bool
) -> _Mapper:
    predictor = mixture.main_predictor(
        inputs, components, target.where.points, target.selection.moments
    )
    largest = np.nanmax(inputs.values, axis=(0, 2), initial=0)
    transforms = mixture.mixed_transforms(inputs, components)
    return _Mapper(predictor, components, target, inputs, transforms, largest, layers, noise)


def _warmed(prepare: Callable[[], _Mapper]) -> _Mapper:
    """A mapper whose factors are already computed, so that no chunk computes them again."""
    mapper = prepare()
    for conditioned in mapper.predictor.conditioned:
        conditioned.warm()
    return mapper


def _block(mapper: _Mapper, spans: cluster.Spans) -> Array:
    """One chunk of the maps. It has all the layers and variables."""
    _layers, _variables, slots, *space = (range(start, stop) for start, stop in spans)
    if space:
        cells = np.ravel(np.ravel_multi_index(np.ix_(*space), mapper.target.where.shape))
    else:
        cells = np.array([0])  # scalar coordinates give a single location
    return mapper(cells, slots).reshape([stop - start for start, stop in spans])


def _chunk_sizes(
    at: xr.Dataset, target: Target, chunks: Chunks | None
) -> tuple[ChunkSize, ...] | None:
    """The chunks of the replicates and of each dimension of space, or None if it is not lazy."""
    where, slots = target.where, target.selection.sizes
    by_dim: dict[Hashable, ChunkSize] = {}
    if chunks is None:
        for variable in at.variables.values():
            if variable.chunks:
                by_dim.update(variable.chunksizes)
        if not by_dim:
            return None
    elif isinstance(chunks, Mapping):
        unknown = set(chunks) - set(at.dims) - set(slots)
        if unknown:
            raise ValueError(
                f"chunks names {list(unknown)}, which the result does not have. Drop it."
            )
        by_dim.update(chunks)
    else:
        by_dim = dict.fromkeys(where.dims, chunks)
    space = [by_dim.get(dim, _WHOLE) for dim in where.dims]
    return _replicate_chunk(slots, by_dim), *space


def _replicate_chunk(replicates: Sizes, by_dim: Mapping[Hashable, ChunkSize]) -> ChunkSize:
    """The replicates are flat in the maps, so only their first dimension can be cut."""
    if not replicates:
        return _WHOLE
    first, *others = replicates
    size = by_dim.get(first, _WHOLE)
    if size is None:
        return _WHOLE
    if isinstance(size, str):
        # Dask's own choice, as for "auto", could cut through the other dimensions.
        return math.prod(replicates[dim] for dim in others) if others else size
    longest = int(np.max(size))
    if longest < 0:
        return _WHOLE
    return longest * math.prod(replicates[dim] for dim in others)


def _label(
    inputs: Inputs, at: xr.Dataset, target: Target, name: str, layers: _Layers, maps: Array
) -> dict[str, xr.Variable]:
    """The fields of the result for one variable's maps (layers, m, *shape)."""
    label = partial(labelling.label, inputs, at, target.where, target.selection.sizes, name)
    mean_attrs, sd_attrs = labelling.mean_and_sd_attrs(inputs, name)
    fields = {
        name: label(maps[layers.mean], {}, mean_attrs),
        f"{name}_sd": label(maps[layers.sd], {}, sd_attrs),
    }
    if len(layers.levels):
        fields[f"{name}_quantile"] = label(
            maps[layers.quantiles], {"quantile": len(layers.levels)}, inputs.attrs(name, "quantile")
        )
    if layers.scales:
        # Scales add up on the transformed scale, which does not have the variable's units.
        attrs = inputs.attrs(name, "by scale") if inputs.options.transform[name] is None else {}
        before: Sizes = {"scale": layers.scales}
        fields[f"{name}_scale"] = label(maps[layers.scale_means], before, attrs)
        fields[f"{name}_scale_sd"] = label(maps[layers.scale_sds], before, attrs)
    return fields
