"""Labelled maps: each variable's mean, sd, quantiles and exceedances, and its scales.

All the maps of one target are computed as one array (layers, p, m, *the target's shape), for p
variables and m replicates. Dask can then cut it into chunks that share one factorisation.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array, cluster, progress
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.common.types import Chunks, ChunkSize, Numbers, Thresholds
from xspde.engines import footprint
from xspde.engines.functional import Functional
from xspde.engines.predictor import Predictor
from xspde.fitting.fitted import Fitted
from xspde.fitting.huge_means import HugeMeans
from xspde.inputs.distributions.transforms import IDENTITY
from xspde.inputs.inputs import Inputs
from xspde.inputs.pieces import stored_chunks
from xspde.inputs.regions.masks import Mask, unmasked
from xspde.inputs.space.locations import Sizes
from xspde.inputs.targets.finding import Target, find_targets
from xspde.inputs.targets.sizes import sizes_at
from xspde.model.parameters import Parameters
from xspde.results import ensembles, labelling, mixture
from xspde.results.covariates.applicability import warn_of_extrapolation
from xspde.results.maps.layers import Layers
from xspde.results.mixture import Component, Mixed, Mixture

_WHOLE = -1  # Dask's chunk size for an axis that is not cut
_CELLS_AT_ONCE = 200_000
_DESIGN_AT_ONCE = 5_000_000  # numbers
_DEAR_BATCH = 4  # times as many, if a batch must factor again
_TILED_NUMBERS = 10_000_000  # in a task's maps


def predict(
    fitted: Fitted,
    at: xr.Dataset,
    *,
    parameter_uncertainty: bool,
    noise: bool | None,
    quantiles: Numbers | None,
    by_scale: bool,
    exceed: Thresholds | None,
    chunks: Chunks | None = None,
    mask: "Mask | None" = None,
) -> xr.Dataset:
    """The result of `Fit.predict`."""
    inputs, components = fitted.inputs, fitted.mixture(parameter_uncertainty)
    process = mixture.at_estimate(components).process

    def shown_at_all(target: Target) -> Array:
        return np.any(list(unmasked(inputs, target, mask).values()), axis=0)

    is_masked = mask is not None and mask is not False
    needed = shown_at_all if is_masked else None
    targets = find_targets(inputs, at, process.ranges.max(), needed=needed)
    units = {}
    for name in inputs.options.fields:
        measured = labelling.is_measured(inputs, name, at, noise)
        units[name] = labelling.value_attrs(inputs, name, measured=measured).get("units")
    layers = Layers.parse(inputs, units, process, quantiles, by_scale, exceed)
    fields: dict[str, xr.Variable] = {}
    for target in targets:
        chunk_sizes = _chunk_sizes(at, target, chunks)
        sizes = {
            j: sizes_at(inputs, at, target, inputs.names[j]) for j in target.variables if noise
        }
        shown = unmasked(inputs, target, mask)
        if inputs.stacks and at is not inputs.dataset:
            is_shown = np.any(list(shown.values()), axis=0)[target.where.valid]
            warn_of_extrapolation(fitted, target, is_shown)
        maps = _compute(_MapRequest(inputs, components, target, layers, noise, sizes), chunk_sizes)
        for j in target.variables:
            name, values = inputs.names[j], maps[:, j]
            if is_masked:
                values = np.where(shown[j].reshape(target.where.shape), values, np.nan)
            measured = labelling.is_measured(inputs, name, at, noise)
            fields |= _label(inputs, at, target, name, layers, values, measured)
    return labelling.assemble(fields, labelling.coordinates(targets) | layers.coords)


@dataclass(frozen=True, eq=False)
class _MapRequest:
    """What is to be mapped at one target."""

    inputs: Inputs
    components: Mixture
    target: Target
    layers: Layers
    noise: bool | None  # as in `Fit.predict`
    sizes: dict[int, Array]  # (1 or t, 1 or m): the exposure or trials of any new measurements


class _Kriged(NamedTuple):
    """What one component of the mixture predicts, on the model's scale: (points, p, m)."""

    parameters: Parameters
    mean: Array  # with the variables' means
    variance: Array  # with the nugget, for new measurements
    nugget: Array  # its variance: (points, p, 1 or m)
    scales: list[tuple[Array, Array]]  # the mean and variance of each

    def of_scale(self, scale: int, j: int) -> Component:
        mean, variance = self.scales[scale]
        return Component(IDENTITY, mean[:, j], variance[:, j])


class _Mapper:
    """Computes the layers for any cells of a target."""

    def __init__(self, request: _MapRequest) -> None:
        inputs, estimated = request.inputs, mixture.at_estimate(request.components)
        self.request = request
        self.predictor = mixture.main_predictor(inputs, estimated, request.target.where.points)
        self._huge_means = [HugeMeans.of(inputs, j) for j in range(len(inputs.names))]

    def batches(self, cell_count: int) -> int:
        """How many batches to make. They save memory, and are free if one factor serves all."""
        data = self.predictor.posterior.data
        has_one_factor = (
            len(self.request.components) == 1 and len(data.groups) == 1 and data.linking is None
        )
        design = cell_count * len(data.owner) * self.request.target.term_slots
        if not has_one_factor:
            return min(1 + design // (_DEAR_BATCH * _DESIGN_AT_ONCE), cell_count or 1)
        return 1 + max(cell_count // _CELLS_AT_ONCE, design // _DESIGN_AT_ONCE)

    def __call__(self, cells: Array, slots: range) -> Array:
        """The maps (layers, p, slots, cells) at the flattened locations `cells`."""
        target, layers, names = self.request.target, self.request.layers, self.request.inputs.names
        valid = target.where.valid[cells]
        rows = target.where.point_rows(cells[valid])
        (main_weight, _), *alternatives = mixture.with_weight(self.request.components)
        weights = [main_weight, *(weight for weight, _ in alternatives)]
        estimated = mixture.at_estimate(self.request.components)
        targets, offset = target.read(self.request.inputs, estimated, rows, slots)
        kriged = [self._krige(self.predictor.of_points(rows), targets, offset)] + [
            self._krige(mixture.alternative_predictor(posterior, targets.points), targets, offset)
            for _, posterior in alternatives
        ]

        maps = np.full((layers.count, len(names), len(slots), len(cells)), np.nan)
        for j in target.variables:
            size = np.ones(1)
            if self.request.noise:
                shape = len(target.where.points), target.selection.count
                size = np.broadcast_to(self.request.sizes[j], shape)[rows, slots.start : slots.stop]
            values = np.full((layers.count, len(rows), len(slots)), np.nan)
            total = Mixed(weights, [self._component(part, j, size) for part in kriged])
            values[layers.mean], values[layers.sd] = total.mean_and_sd()
            self._huge_means[j].warn_of(values[layers.mean] / size, values[layers.sd] / size)
            further = {kind: values[where] for kind, where in layers.slices.items()}
            for k, level in enumerate(layers.levels):
                further["quantile"][k] = total.quantile(level)
            for k, threshold in enumerate(np.ravel(layers.thresholds.get(names[j], []))):
                further["exceedance"][k] = total.exceedance(threshold)
            for k in range(layers.scales):
                of_scale = Mixed(weights, [part.of_scale(k, j) for part in kriged])
                further["scale"][k], further["scale_sd"][k] = of_scale.mean_and_sd()
            maps[:, j][..., valid] = values.mT
        return maps

    def _krige(self, predictor: Predictor, targets: Functional, offset: Array) -> _Kriged:
        mean, variance = predictor.predict(targets, noise=bool(self.request.noise))
        if self.request.noise is None:
            mean = mean - predictor.noise_level
        nugget = predictor.nugget_variance(targets)
        scales = [predictor.predict(targets, scale=k) for k in range(self.request.layers.scales)]
        return _Kriged(predictor.posterior.parameters, mean + offset, variance, nugget, scales)

    def _component(self, kriged: _Kriged, j: int, size: Array) -> Component:
        back_transform = self.request.inputs.back_transform(j, kriged.parameters)
        mean, variance, nugget = kriged.mean[:, j], kriged.variance[:, j], kriged.nugget[:, j]
        if self.request.noise is None:
            return Component(back_transform.of_expected(nugget, mean, variance), mean, variance)
        if not self.request.noise:
            return Component(back_transform.of_field(nugget), mean, variance)
        distribution = back_transform.of_measurement(np.nan_to_num(size, nan=1))
        return Component(distribution, np.where(np.isnan(size), np.nan, mean), variance)


def _compute(request: _MapRequest, chunk_sizes: tuple[ChunkSize, ...] | None) -> Array:
    """All the maps of a target, which with `chunk_sizes` are a Dask array."""
    inputs, components, target = request.inputs, request.components, request.target
    shape = (request.layers.count, len(inputs.names), target.selection.count, *target.where.shape)
    if chunk_sizes is None:
        remedy = Phrase("Predict in parts", Code(", or pass chunks= to use Dask"), ".")
        working = footprint.target_bytes(len(target.where.points), len(inputs.names))
        ensembles.check_memory(math.prod(shape) * len(components), remedy, working)
        return _block(_Mapper(request), [(0, size) for size in shape])
    if len(components) > 1:
        raise SPDEValueError(
            Phrase(
                Argument("parameter_uncertainty", True),
                " would factor its models again for each chunk.",
            ),
            Code("Load the target, and leave chunks out."),
        )
    lazy = partial(cluster.blocks, partial(_warmed, request), _block, shape)
    wanted = lazy((_WHOLE, _WHOLE, *chunk_sizes))
    if not mixture.at_estimate(components).data.is_tiled:
        return wanted
    # Each chunk factors its tiles through the whole record, so several times share that work.
    together = max(_TILED_NUMBERS // math.prod(wanted.chunksize), 1) * wanted.chunksize[2]
    return lazy((_WHOLE, _WHOLE, together, *wanted.chunks[3:])).rechunk(wanted.chunks)


def _warmed(request: _MapRequest) -> _Mapper:
    """A mapper whose factors are already computed, so that no chunk computes them again."""
    mapper = _Mapper(request)
    for conditioned in mapper.predictor.conditioned:
        conditioned.warm()
    return mapper


def _block(mapper: _Mapper, spans: cluster.Spans) -> Array:
    """One chunk of the maps. It has all the layers and variables."""
    _layers, _variables, slots, *space = (range(start, stop) for start, stop in spans)
    if space:
        cells = np.ravel(np.ravel_multi_index(np.ix_(*space), mapper.request.target.where.shape))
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
    by_dim = (
        stored_chunks(at)
        if chunks is None
        else by_dimension(chunks, where.dims, [*at.dims, *slots])
    )
    if chunks is None and not by_dim:
        return None
    space = [by_dim.get(dim, _WHOLE) for dim in where.dims]
    return _replicate_chunk(slots, by_dim), *space


def by_dimension(
    chunks: Chunks, of_space: Iterable[Hashable], known: Collection[Hashable]
) -> dict[Hashable, ChunkSize]:
    """The argument `chunks`, in which a single size stands for the dimensions `of_space`."""
    if not isinstance(chunks, Mapping):
        return dict.fromkeys(of_space, chunks)
    unknown = [dim for dim in chunks if dim not in known]
    if unknown:
        raise SPDEValueError(
            f"chunks names {unknown}, which the result does not have.", "Drop it.", names=unknown
        )
    return dict(chunks.items())


def _replicate_chunk(replicates: Sizes, by_dim: Mapping[Hashable, ChunkSize]) -> ChunkSize:
    """The chunk of the flattened replicates, of which only the first dimension can be cut."""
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
    further = {kind: maps[where] for kind, where in layers.slices.items()}
    if len(layers.levels):
        attrs = labelling.value_attrs(inputs, name, "quantile", measured=measured)
        before: Sizes = {"quantile": len(layers.levels)}
        fields[f"{name}_quantile"] = label(further["quantile"], before, attrs)
    if name in layers.thresholds:
        thresholds = layers.thresholds[name]
        above = "the threshold" if thresholds.ndim else f"{thresholds:g}"
        subject = mean_attrs.get("long_name", name)
        fields[f"{name}_exceedance"] = label(
            further["exceedance"][: thresholds.size],
            {"threshold": len(thresholds)} if thresholds.ndim else {},
            {"long_name": f"chance that {subject} exceeds {above}", "units": "1"},
        )
    if layers.scales:
        # Scales add up on the transformed scale, which does not have the variable's units.
        options = inputs.options
        is_plain = options.transform[name] is None and options.family_of(name).link == "identity"
        attrs = inputs.attrs(name, "by scale") if is_plain else {}
        for kind in ("scale", "scale_sd"):
            fields[f"{name}_{kind}"] = label(further[kind], {"scale": layers.scales}, attrs)
    return fields
