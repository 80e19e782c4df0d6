"""Labelled maps: each variable's mean, sd, quantiles and exceedances, and its scales.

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

from xspde.common import Array, cluster, progress
from xspde.common.messages import SPDEValueError
from xspde.common.types import Chunks, ChunkSize, Numbers, Thresholds
from xspde.engines import footprint
from xspde.engines.predictor import Predictor
from xspde.fitting.huge_means import HugeMeans
from xspde.inputs.distributions.transforms import IDENTITY
from xspde.inputs.inputs import Inputs
from xspde.inputs.regions.masks import Mask, unmasked
from xspde.inputs.space.locations import Sizes
from xspde.inputs.targets.finding import Target, find_targets
from xspde.inputs.targets.sizes import sizes_at
from xspde.model.parameters import Parameters
from xspde.results import ensembles, labelling, mixture
from xspde.results.maps.layers import Layers
from xspde.results.mixture import Component, Mixed, Mixture

_WHOLE = -1  # Dask's chunk size for an axis that is not cut
_CELLS_AT_ONCE = 200_000
_TILED_NUMBERS = 10_000_000  # in a task's maps


def predict(
    inputs: Inputs,
    components: Mixture,
    at: xr.Dataset,
    *,
    noise: bool | None,
    quantiles: Numbers | None,
    by_scale: bool,
    exceed: Thresholds | None,
    chunks: Chunks | None,
    mask: "Mask | None",
) -> xr.Dataset:
    """The result of `Fit.predict`."""
    process = mixture.at_estimate(components).process

    def shown_at_all(target: Target) -> Array:
        return np.any(list(unmasked(inputs, target, mask).values()), axis=0)

    is_masked = mask is not None and mask is not False
    needed = shown_at_all if is_masked else None
    targets = find_targets(inputs, at, process.ranges.max(), needed=needed)
    layers = Layers.parse(inputs.names, process, quantiles, by_scale, exceed)
    fields: dict[str, xr.Variable] = {}
    for target in targets:
        chunk_sizes = _chunk_sizes(at, target, chunks)
        sizes = None
        if noise:
            sizes = {j: sizes_at(inputs, at, target, inputs.names[j]) for j in target.variables}
        shown = unmasked(inputs, target, mask)
        maps = _compute(inputs, components, target, layers, _Noise(noise, sizes), chunk_sizes)
        for j in target.variables:
            name = inputs.names[j]
            measured = bool(noise) and inputs.options.sizes.get(name) in at.variables
            own = maps[:, j]
            if is_masked:
                own = np.where(shown[j].reshape(target.where.shape), own, np.nan)
            fields |= _label(inputs, at, target, name, layers, own, measured)
    return labelling.assemble(fields, labelling.coordinates(targets) | layers.coords)


class _Noise(NamedTuple):
    wanted: bool | None  # as in `Fit.predict`
    sizes: dict[int, Array] | None  # each variable's exposure or trials, for new measurements


class _Gaussian(NamedTuple):
    mean: Array  # (points, p, m)
    variance: Array


class _Kriged(NamedTuple):
    """What one component of the mixture predicts, on the model's scale."""

    weight: float
    parameters: Parameters
    total: _Gaussian  # with the variables' means, and the nugget if that is wanted
    nugget: Array  # its variance: (points, p, 1 or m)
    scales: list[_Gaussian]

    def of_scale(self, scale: int, j: int) -> Component:
        return Component(self.weight, IDENTITY, *(own[:, j] for own in self.scales[scale]))


@dataclass(frozen=True, eq=False)
class _Mapper:
    """Computes the layers for any cells of a target."""

    predictor: Predictor  # at the estimate, prepared for all the target's points
    components: Mixture
    target: Target
    inputs: Inputs
    huge_means: list[HugeMeans]
    layers: Layers
    noise: _Noise

    def batches(self, cell_count: int) -> int:
        """Batches save memory, and cost no time where one factor serves them all."""
        data = self.predictor.posterior.data
        has_one_factor = (
            len(self.components) == 1 and len(data.groups) == 1 and data.linking is None
        )
        return 1 + cell_count // _CELLS_AT_ONCE if has_one_factor else 1

    def __call__(self, cells: Array, slots: range) -> Array:
        """The maps (layers, p, slots, cells) at the flattened locations `cells`."""
        where, layers = self.target.where, self.layers
        valid = where.valid[cells]
        rows = where.point_rows(cells[valid])
        kriged = self._krige(rows, slots)

        maps = np.full((layers.count, len(self.inputs.names), len(slots), len(cells)), np.nan)
        for j in self.target.variables:
            size = None
            if self.noise.sizes is not None:
                own = self.noise.sizes[j]
                size = own[np.ix_(rows % len(own), np.array(slots) % own.shape[1])]
            values = np.full((layers.count, len(rows), len(slots)), np.nan)
            total = Mixed([self._component(own, j, size) for own in kriged])
            values[layers.mean], values[layers.sd] = total.mean_and_sd()
            unit = 1 if size is None else size
            self.huge_means[j].warn_of(values[layers.mean] / unit, values[layers.sd] / unit)
            for k, level in enumerate(layers.levels):
                values[layers.quantiles][k] = total.quantile(level)
            for k, threshold in enumerate(
                np.ravel(layers.thresholds.get(self.inputs.names[j], []))
            ):
                values[layers.exceedances][k] = total.exceedance(threshold)
            for s in range(layers.scales):
                mean, sd = Mixed([own.of_scale(s, j) for own in kriged]).mean_and_sd()
                values[layers.scale_means][s] = mean
                values[layers.scale_sds][s] = sd
            maps[:, j][..., valid] = values.mT
        return maps

    def _component(self, kriged: _Kriged, j: int, size: Array | None) -> Component:
        scale = self.inputs.back_transform(j, kriged.parameters)
        mean, variance = (own[:, j] for own in kriged.total)
        if self.noise.wanted is None:
            expected = scale.of_expected(kriged.nugget[:, j], mean, variance)
            return Component(kriged.weight, expected, mean, variance)
        if size is None:
            return Component(kriged.weight, scale.of_field(kriged.nugget[:, j]), mean, variance)
        mean = np.where(np.isnan(size), np.nan, mean)
        distribution = scale.of_measurement(np.nan_to_num(size, nan=1))
        return Component(kriged.weight, distribution, mean, variance)

    def _krige(self, rows: Array, slots: range) -> list[_Kriged]:
        """Each component's predictions at these rows of the target's points."""
        targets, offset = self.target.read(self.inputs, rows, slots)

        def krige(weight: float, predictor: Predictor) -> _Kriged:
            moments = partial(predictor.predict, targets)
            mean, variance = moments(noise=bool(self.noise.wanted))
            if self.noise.wanted is None:
                mean = mean - predictor.noise_level
            return _Kriged(
                weight,
                predictor.posterior.parameters,
                _Gaussian(mean + offset, variance),
                predictor.nugget_variance(targets),
                [_Gaussian(*moments(scale=s)) for s in range(self.layers.scales)],
            )

        (main_weight, _), *alternatives = mixture.with_weight(self.components)
        kriged = [krige(main_weight, self.predictor.of_points(rows))]
        for weight, posterior in alternatives:
            kriged.append(krige(weight, mixture.alternative_predictor(posterior, targets.points)))
        return kriged


def _compute(
    inputs: Inputs,
    components: Mixture,
    target: Target,
    layers: Layers,
    noise: _Noise,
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
        raise SPDEValueError(
            "parameter_uncertainty=True would factor its models again for each chunk.",
            "Load the target, and leave chunks out.",
        )
    lazy = partial(cluster.blocks, partial(_warmed, prepare), _block, shape)
    wanted = lazy((_WHOLE, _WHOLE, *chunk_sizes))
    if not mixture.at_estimate(components).data.is_tiled:
        return wanted
    # Each chunk factors its tiles through the whole record, so several times share that work.
    together = max(_TILED_NUMBERS // math.prod(wanted.chunksize), 1) * wanted.chunksize[2]
    return lazy((_WHOLE, _WHOLE, together, *wanted.chunks[3:])).rechunk(wanted.chunks)


def _prepare(
    inputs: Inputs,
    components: Mixture,
    target: Target,
    layers: Layers,
    noise: _Noise,
) -> _Mapper:
    estimated = mixture.at_estimate(components)
    predictor = mixture.main_predictor(inputs, estimated, target.where.points)
    huge_means = [HugeMeans.of(inputs, j) for j in range(len(inputs.names))]
    return _Mapper(predictor, components, target, inputs, huge_means, layers, noise)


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
    shape, count = [stop - start for start, stop in spans], mapper.batches(len(cells))
    if count == 1:
        return mapper(cells, slots).reshape(shape)
    maps = []
    with progress.counting("predicting", count) as done:
        for batch in np.array_split(cells, count):
            maps.append(mapper(batch, slots))
            done(1)
    return np.concatenate(maps, axis=3).reshape(shape)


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
            raise SPDEValueError(
                f"chunks names {list(unknown)}, which the result does not have.", "Drop it."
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
    inputs: Inputs,
    at: xr.Dataset,
    target: Target,
    name: str,
    layers: Layers,
    maps: Array,
    measured: bool,
) -> dict[str, xr.Variable]:
    """The fields of the result for one variable's maps (layers, m, *shape)."""
    label = partial(labelling.label, inputs, at, target.where, target.selection.sizes, name)
    mean_attrs, sd_attrs = labelling.mean_and_sd_attrs(inputs, name, measured=measured)
    fields = {
        name: label(maps[layers.mean], {}, mean_attrs),
        f"{name}_sd": label(maps[layers.sd], {}, sd_attrs),
    }
    if len(layers.levels):
        attrs = labelling.value_attrs(inputs, name, "quantile", measured=measured)
        fields[f"{name}_quantile"] = label(
            maps[layers.quantiles], {"quantile": len(layers.levels)}, attrs
        )
    if name in layers.thresholds:
        thresholds = layers.thresholds[name]
        above = "the threshold" if thresholds.ndim else f"{thresholds:g}"
        subject = mean_attrs.get("long_name", name)
        fields[f"{name}_exceedance"] = label(
            maps[layers.exceedances][: thresholds.size],
            {"threshold": len(thresholds)} if thresholds.ndim else {},
            {"long_name": f"chance that {subject} exceeds {above}", "units": "1"},
        )
    if layers.scales:
        # Scales add up on the transformed scale, which does not have the variable's units.
        options = inputs.options
        is_plain = options.transform[name] is None and options.family_of(name).link == "identity"
        attrs = inputs.attrs(name, "by scale") if is_plain else {}
        before: Sizes = {"scale": layers.scales}
        fields[f"{name}_scale"] = label(maps[layers.scale_means], before, attrs)
        fields[f"{name}_scale_sd"] = label(maps[layers.scale_sds], before, attrs)
    return fields
