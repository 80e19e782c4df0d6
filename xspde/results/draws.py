"""Labelled joint draws of the fields given the data.

A draw is joint over all the targets, so their t points are taken as one list. There are p
variables, m replicates at each point, and k coefficients of the means.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise, starmap

import numpy as np
import xarray as xr

from xspde.common import Array, progress
from xspde.common.types import Seed
from xspde.engines import footprint
from xspde.engines.extents import Extents
from xspde.engines.functional import Functional
from xspde.engines.posterior import Posterior
from xspde.engines.predictor import Predictor, Sampler
from xspde.gmrf.draws import Streams, batches
from xspde.inputs.inputs import Inputs
from xspde.inputs.space.locations import Locations
from xspde.inputs.targets.finding import Target, find_targets
from xspde.inputs.targets.sizes import sizes_at
from xspde.results import ensembles, labelling, mixture
from xspde.results.mixture import Mixture


def simulate(
    inputs: Inputs,
    components: Mixture,
    at: xr.Dataset,
    *,
    noise: bool | None,
    size: int | None,
    seed: Seed,
    chunks: int | None,
) -> xr.Dataset:
    """The result of `Fit.simulate`."""
    targets = find_targets(inputs, at, mixture.at_estimate(components).process.ranges.max())
    dims = [dim for target in targets for dim in (*target.selection.sizes, *target.where.dims)]
    before = ensembles.sample_dimension(size, dims)

    joined, offset = _join(inputs, mixture.at_estimate(components), targets)
    shape = (len(inputs.names), joined.slot_count, len(joined.points))
    working = footprint.target_bytes(len(joined.points), len(inputs.names))
    ends = accumulate((len(target.where.points) for target in targets), initial=0)
    spans = list(zip(targets, starmap(slice, pairwise(ends)), strict=True))
    sizes = _sizes(inputs, at, spans, shape) if noise else None
    prepare = partial(_ConditionalSampler, inputs, components, joined, offset, noise, sizes)
    draws = ensembles.draw(prepare, shape, size, seed, chunks, working)

    fields = {}
    for target, rows in spans:
        where, slots = target.where, target.selection.sizes
        for j in target.variables:
            name = inputs.names[j]
            values = _at_every_location(where, draws[:, j, : target.selection.count, rows])
            measured = labelling.is_measured(inputs, name, at, noise)
            attrs = labelling.value_attrs(inputs, name, measured=measured)
            fields[name] = labelling.label(inputs, at, where, slots, name, values, before, attrs)
    return labelling.assemble(fields, labelling.coordinates(targets))


def _join(inputs: Inputs, posterior: Posterior, targets: list[Target]) -> tuple[Functional, Array]:
    """All the targets as one, with their offsets. Those with fewer slots get empty ones."""
    slots = max(target.selection.count for target in targets)
    replicates = targets[0].replicates
    if len(replicates) > 1 or any(not np.array_equal(t.replicates, replicates) for t in targets):
        by_target = [
            np.broadcast_to(
                _padded(target.replicates, slots, -1), (len(target.where.points), slots)
            )
            for target in targets
        ]
        replicates = np.concatenate(by_target)
    parts, offsets = zip(*(target.read(inputs, posterior) for target in targets), strict=True)
    joined = Functional(
        points=np.concatenate([part.points for part in parts]),
        design=_concatenate([part.design for part in parts], slots),
        drivers=_concatenate([part.drivers for part in parts], slots),
        replicates=replicates,
        timeline=parts[0].timeline,  # they all have the same labels
        extents=None if inputs.data.extents is None else Extents.joined([p.extents for p in parts]),
    )
    return joined, _concatenate(offsets, slots)


def _sizes(
    inputs: Inputs, at: xr.Dataset, spans: list[tuple[Target, slice]], shape: tuple[int, int, int]
) -> Array:
    """(t, p, m): each new measurement's exposure or trials."""
    sizes = np.ones((shape[2], *shape[:2]))
    for target, rows in spans:
        for j in target.variables:
            sizes[rows, j, : target.selection.count] = sizes_at(inputs, at, target, inputs.names[j])
    return sizes


def _concatenate(arrays: Sequence[Array], slots: int) -> Array:
    """Join arrays (points, ·, 1 or their own m) along their points."""
    if all(array.shape[2] == 1 for array in arrays):
        return np.concatenate(arrays)
    widened = [
        array.repeat(slots, axis=2) if array.shape[2] == 1 else _padded(array, slots, 0)
        for array in arrays
    ]
    return np.concatenate(widened)


def _padded(array: Array, slots: int, fill: int) -> Array:
    filling = np.full((*array.shape[:-1], slots - array.shape[-1]), fill)
    return np.concatenate([array, filling], axis=-1)


def _at_every_location(where: Locations, values: Array) -> Array:
    """Values (…, points) as (…, locations), with NaN where a location has no coordinates."""
    if where.valid.all():
        return values
    # By indexing and not by assignment, because the values may be a Dask array. An invalid
    # location reads a neighbour's row, which is then masked.
    rows = where.point_rows(np.arange(len(where.valid)))
    return np.where(where.valid, values[..., rows], np.nan)


class _ConditionalSampler:
    """Each draw picks a component of the mixture, and then draws from its posterior.

    `noise` is as in `Fit.predict`, and new measurements have the exposures or trials `sizes`.
    """

    def __init__(
        self,
        inputs: Inputs,
        components: Mixture,
        targets: Functional,
        offset: Array,
        noise: bool | None,
        sizes: Array | None,
    ) -> None:
        self._inputs, self._components = inputs, components
        self._targets, self._offset = targets, offset
        self._noise, self._sizes = noise, sizes
        estimated = mixture.at_estimate(components)
        predictor = mixture.main_predictor(inputs, estimated, targets.points, for_draws=True)
        self._at_estimate = predictor, predictor.sampler(targets, noise=bool(noise))

    def __call__(self, generators: Streams) -> Array:
        """One draw for each generator, on the data's scale: (draws, p, m, t)."""
        picks, targets = self._pick_components(generators), self._targets
        values = np.empty((len(targets), len(self._inputs.names), targets.slot_count, len(picks)))
        with progress.counting("drawing", len(generators)) as done:
            for component in np.unique(picks):
                predictor, sampler = self._of_component(component)
                nugget = predictor.nugget_variance(targets)[..., None]
                for batch in batches(np.flatnonzero(picks == component)):
                    streams = [generators[i] for i in batch]
                    drawn = sampler(streams) + self._offset[..., None]
                    self._transform_back(drawn, predictor, nugget, streams)
                    values[..., batch] = drawn
                    done(len(batch))
        return values.transpose(3, 1, 2, 0)

    def _transform_back(
        self, drawn: Array, predictor: Predictor, nugget: Array, streams: Streams
    ) -> None:
        """Take draws (t, p, m, draws) to the data's scale, in place."""
        if self._noise is None:
            drawn -= predictor.noise_level[..., None]
        for j, field in enumerate(np.moveaxis(drawn, 1, 0)):
            back_transform = self._inputs.back_transform(j, predictor.posterior.parameters)
            if self._sizes is not None:
                for one, rng in zip(np.moveaxis(field, 2, 0), streams, strict=True):
                    one[:] = back_transform.measured(one, self._sizes[:, j], rng)
            elif self._noise is None:
                expected = back_transform.of_expected(nugget[:, j], field, np.zeros_like(field))
                field[:] = expected.backward(field)
            else:
                field[:] = back_transform.of_field(nugget[:, j]).backward(field)

    def _pick_components(self, generators: Streams) -> Array:
        if len(self._components) == 1:
            return np.zeros(len(generators), int)
        weights = [weight for weight, _ in self._components]
        return np.array([generator.choice(len(weights), p=weights) for generator in generators])

    def _of_component(self, component: int) -> tuple[Predictor, Sampler]:
        if component == 0:
            return self._at_estimate
        _, posterior = self._components[component]
        predictor = mixture.alternative_predictor(posterior, self._targets.points, for_draws=True)
        return predictor, predictor.sampler(self._targets, noise=bool(self._noise))
