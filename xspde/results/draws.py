"""Labelled joint draws of the fields given the data.

A draw is joint over all the targets, so their t points are taken as one list. There are p
variables, R replicates and k coefficients of the means.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.types import Seed
from xspde.engines.predictor import Predictor
from xspde.gmrf.draws import Streams, batches
from xspde.inputs.inputs import Inputs
from xspde.inputs.space.locations import Locations
from xspde.inputs.targets import find_targets
from xspde.inputs.transforms import Transform
from xspde.results import ensembles, labelling, mixture
from xspde.results.mixture import Mixture


def simulate(
    inputs: Inputs,
    components: Mixture,
    at: xr.Dataset,
    *,
    size: int | None,
    seed: Seed,
    chunks: int | None,
) -> xr.Dataset:
    """The result of `Fit.simulate`."""
    targets = find_targets(inputs, at, mixture.at_estimate(components).process.ranges.max())
    places = [target.where for target in targets]
    dims = list(inputs.replicates)
    for where in places:
        dims.extend(where.dims)
    before = ensembles.sample_dimension(size, dims)

    points = np.concatenate([where.points for where in places])
    design = _concatenate([target.design for target in targets])
    offset = _concatenate([target.offset for target in targets])
    prepare = partial(_prepare, inputs, components, points, design, offset)
    _, variables, replicates = inputs.values.shape
    draws = ensembles.draw(prepare, (variables, replicates, len(points)), size, seed, chunks)

    fields = {}
    start = 0
    for target in targets:
        where = target.where
        stop = start + len(where.points)
        for j in target.variables:
            name = inputs.names[j]
            values = _at_every_location(where, draws[:, j, :, start:stop])
            attrs = inputs.attrs(name)
            fields[name] = labelling.label(inputs, at, where, name, values, before, attrs)
        start = stop
    return labelling.assemble(fields, labelling.coordinates(inputs, places))


def _concatenate(arrays: list[Array]) -> Array:
    """Join arrays (points, ·, 1 or R) along their points."""
    replicates = max(array.shape[2] for array in arrays)
    return np.concatenate(
        [np.broadcast_to(array, (*array.shape[:2], replicates)) for array in arrays]
    )


def _at_every_location(where: Locations, values: Array) -> Array:
    """Values (…, points) as (…, locations), with NaN where a location has no coordinates."""
    if where.valid.all():
        return values
    # By indexing and not by assignment, because the values may be a Dask array. An invalid
    # location reads a neighbour's row, which is then masked.
    rows = where.point_rows(np.arange(len(where.valid)))
    return np.where(where.valid, values[..., rows], np.nan)


@dataclass(frozen=True, eq=False)
class _ConditionalSampler:
    """Each draw picks a component of the mixture, and then draws from its posterior."""

    predictor: Predictor  # at the estimate
    components: Mixture
    points: Array
    design: Array  # (t, k, 1 or R)
    offset: Array  # (t, p, 1 or R)
    transforms: list[Transform]

    def __call__(self, generators: Streams) -> Array:
        """One draw for each generator, on the data's scale: (draws, p, R, t)."""
        picks = self._pick_components(generators)
        _, variables, replicates = self.predictor.posterior.data.values.shape
        values = np.empty((len(self.points), variables, replicates, len(generators)))
        for component in np.unique(picks):
            predictor = self._predictor(component)
            for batch in batches(np.flatnonzero(picks == component)):
                streams = [generators[i] for i in batch]
                values[..., batch] = predictor.draw(self.points, self.design, streams)
        values += self.offset[..., None]
        for j, transform in enumerate(self.transforms):
            values[:, j] = transform.backward(values[:, j])
        return values.transpose(3, 1, 2, 0)

    def _pick_components(self, generators: Streams) -> Array:
        if len(self.components) == 1:
            return np.zeros(len(generators), int)
        weights = [weight for weight, _ in self.components]
        return np.array([generator.choice(len(weights), p=weights) for generator in generators])

    def _predictor(self, component: int) -> Predictor:
        if component == 0:
            return self.predictor
        _, posterior = self.components[component]
        return mixture.alternative_predictor(posterior, self.points, joint=True)


def _prepare(
    inputs: Inputs, components: Mixture, points: Array, design: Array, offset: Array
) -> _ConditionalSampler:
    predictor = mixture.main_predictor(inputs, components, points, joint=True)
    return _ConditionalSampler(predictor, components, points, design, offset, inputs.transforms)
