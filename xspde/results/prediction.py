"""Labelled predictions and conditional draws."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from xspde.common import Array, cluster, warn
from xspde.common.errors import conditioning_explained
from xspde.engines.posterior import Posterior, Predictor
from xspde.gmrf import draws
from xspde.inputs import meshes, targets
from xspde.inputs.inputs import Inputs
from xspde.inputs.locations import Locations
from xspde.inputs.targets import Target
from xspde.inputs.transforms import Transform
from xspde.model.process import SystemSum
from xspde.results import ensembles, mixture

# Posteriors with their weights. The first is at the estimate.
Mixture = list[tuple[float, Posterior]]


def prepare(
    inputs: Inputs, posterior: Posterior, points: Array, *, joint: bool = False
) -> Predictor:
    with conditioning_explained():
        predictor = posterior.predictor(points, joint=joint)
    if posterior.meshing and not posterior.meshing.automatic and predictor.left_mesh:
        warn(
            "Some targets lie outside the mesh that was given. They are predicted on an automatic "
            "mesh that covers them."
        )
    if predictor.wider is not None:
        assert isinstance(posterior.process, SystemSum)
        served = points[predictor.on_wider]
        meshes.warn_if_coarse(predictor.wider, posterior.process, served, inputs.names)
    return predictor


def levels(quantiles: Any) -> Array:
    values = np.atleast_1d(np.array([] if quantiles is None else quantiles, dtype=float))
    if values.ndim > 1 or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"quantiles is {quantiles!r}. Give numbers between 0 and 1, such as 0.95.")
    return values


def _others(components: Mixture, points: Array, joint: bool) -> Iterator[tuple[int, Predictor]]:
    """One at a time and on copies, so that no more than one further factor is alive."""
    for k, (weight, posterior) in enumerate(components):
        if k and weight > 0:
            with conditioning_explained():
                yield k, replace(posterior).predictor(points, joint=joint)


@dataclass(frozen=True, eq=False)
class Maps:
    """Computes mean, sd, quantiles and each scale's mean and sd, for any cells of a target."""

    predictor: Predictor
    components: Mixture
    target: Target
    transforms: list[Transform]
    noise: bool
    levels: Array
    scales: int

    def __call__(self, cells: Array, replicates: range) -> Array:
        """(layers, p, replicates, cells) at the flattened locations `cells`."""
        target, where = self.target, self.target.where
        valid = where.valid[cells]
        rows = cells if where.valid.all() else (np.cumsum(where.valid) - 1)[cells[valid]]
        points, design = where.points[rows], target.design[rows]

        def gaussians(predictor: Predictor, rows: Any) -> list[tuple[Array, Array]]:
            part = partial(predictor.predict, points, design, rows=rows, replicates=replicates)
            return [part(noise=self.noise), *(part(scale=s) for s in range(self.scales))]

        found = {0: gaussians(self.predictor, rows)}
        found |= {
            k: gaussians(other, slice(None)) for k, other in _others(self.components, points, False)
        }
        weights = np.array([self.components[k][0] for k in found])
        # (part of the field, mean or variance, parameters, rows, p, replicates)
        parts = np.moveaxis(np.array(list(found.values())), 0, 2)
        parts[0, 0] += target.offset[rows][..., replicates if target.offset.shape[2] > 1 else [0]]
        result = np.full(
            (2 + len(self.levels) + 2 * self.scales, *parts.shape[4:], len(cells)), np.nan
        )
        for j in target.variables:
            own, transform = parts[..., j, :], self.transforms[j]
            layers = list(mixture.moments(transform, weights, *own[0]))
            layers += [
                mixture.quantile(transform, weights, own[0, 0], own[0, 1], q) for q in self.levels
            ]
            split = [mixture.moments(Transform(), weights, *part) for part in own[1:]]
            layers += [pair[k] for k in (0, 1) for pair in split]
            result[:, j][..., valid] = np.array(layers).mT
        return result


def _maps(inputs: Inputs, components: Mixture, target: Target, *options: Any) -> Maps:
    predictor = prepare(inputs, components[0][1], target.where.points)
    return Maps(predictor, components, target, inputs.transforms, *options)


def _warm_maps(*given: Any) -> Maps:
    maps = _maps(*given)
    for conditioned in maps.predictor.conditioned:
        conditioned.warm()
    return maps


def _block(maps: Maps, spans: Any) -> Array:
    """The chunk with these spans of layers, variables, replicates and each dimension of space."""
    shape = maps.target.where.shape
    cells = (
        np.ravel_multi_index(np.ix_(*(range(*span) for span in spans[3:])), shape) if shape else [0]
    )
    return maps(np.ravel(cells), range(*spans[2])).reshape([stop - start for start, stop in spans])


def _chunks(inputs: Inputs, at: xr.Dataset, where: Locations, given: Any) -> Any:
    """For the replicates and each dimension of space, or None for a result that is not lazy."""
    if given is None:
        given = {
            d: c for own in at.variables.values() if own.chunks for d, c in own.chunksizes.items()
        }
        if not given:
            return None
    elif not isinstance(given, Mapping):
        given = dict.fromkeys(where.dims, given)
    elif unknown := set(given) - set(at.dims) - set(inputs.replicates):
        raise ValueError(f"chunks names {list(unknown)}, which the result does not have. Drop it.")
    # Replicates are flat here, so only their first dimension can be cut.
    first, *others = [*inputs.replicates.items()] or [(None, 1)]
    step = np.max(given.get(first[0], -1)) * math.prod(size for _, size in others)
    return max(int(step), -1), *(given.get(dim, -1) for dim in where.dims)


def predict(
    inputs: Inputs,
    components: Mixture,
    at: xr.Dataset,
    *,
    noise: bool,
    quantiles: Any,
    by_scale: bool,
    chunks: Any,
) -> xr.Dataset:
    process = components[0][1].process
    found = targets.find_targets(inputs, at, process.ranges.max())
    wanted = levels(quantiles)
    if by_scale and not isinstance(process, SystemSum):
        raise ValueError("Only a system of SPDEs has scales. Leave by_scale out.")
    scales = len(process.scales) if isinstance(process, SystemSum) and by_scale else 0
    fields, extra = {}, {}
    for target in found:
        where = target.where
        shape = (2 + len(wanted) + 2 * scales, *inputs.values.shape[1:], *where.shape)
        given = inputs, components, target, noise, wanted, scales
        if (cuts := _chunks(inputs, at, where, chunks)) is None:
            remedy = "Predict in parts, or pass chunks= to use Dask."
            ensembles.check_memory(math.prod(shape) * len(components), remedy)
            values = _block(_maps(*given), [(0, size) for size in shape])
        elif len(components) > 1:
            raise ValueError(
                "parameter_uncertainty=True would factor its models again for each chunk. Load the "
                "target, and leave chunks out."
            )
        else:
            values = cluster.blocks(partial(_warm_maps, *given), _block, shape, (-1, -1, *cuts))
        for j in target.variables:
            name, last = inputs.names[j], 2 + len(wanted)
            parts: list[tuple[str, Any, Any, Any]] = [
                ("", 0, {}, inputs.attrs(name)),
                ("_sd", 1, {}, inputs.attrs(name, "standard deviation")),
            ]
            if len(wanted):
                extra["quantile"] = wanted
                attrs = inputs.attrs(name, "quantile")
                parts.append(("_quantile", slice(2, last), {"quantile": len(wanted)}, attrs))
            if scales:
                extra["scale"] = np.arange(1, scales + 1)
                plain = inputs.options.transform[name] is None
                attrs = inputs.attrs(name, "by scale") if plain else {}
                parts.append(("_scale", slice(last, last + scales), {"scale": scales}, attrs))
                parts.append(("_scale_sd", slice(last + scales, None), {"scale": scales}, attrs))
            for suffix, layer, before, attrs in parts:
                own = values[layer, j]
                fields[name + suffix] = targets.label(inputs, at, where, name, own, before, attrs)
    coords = targets.coordinates(inputs, [target.where for target in found])
    return ensembles.assemble(fields, coords | extra)


@dataclass(frozen=True, eq=False)
class Draws:
    """Computes joint draws (draws, p, replicates, points) on the data's scale."""

    predictor: Predictor
    components: Mixture
    points: Array
    design: Array
    offset: Array
    transforms: list[Transform]

    def __call__(self, generators: draws.Streams) -> Array:
        generators = list(generators)
        chosen = np.zeros(len(generators), int)
        if len(self.components) > 1:
            weights = [weight for weight, _ in self.components]
            chosen = np.array(
                [generator.choice(len(weights), p=weights) for generator in generators]
            )
        needed = [(weight * (k in chosen), own) for k, (weight, own) in enumerate(self.components)]
        data = self.predictor.posterior.data
        values = np.empty((len(self.points), *data.values.shape[1:], len(generators)))
        for k, predictor in chain([(0, self.predictor)], _others(needed, self.points, True)):
            for at in draws.batches(np.flatnonzero(chosen == k)):
                values[..., at] = predictor.draw(
                    self.points, self.design, [generators[i] for i in at]
                )
        values += self.offset[..., None]
        for j, transform in enumerate(self.transforms):
            values[:, j] = transform.backward(values[:, j])
        return values.transpose(3, 1, 2, 0)


def _draws(inputs: Inputs, components: Mixture, points: Array, *mean: Array) -> Draws:
    predictor = prepare(inputs, components[0][1], points, joint=True)
    return Draws(predictor, components, points, mean[0], mean[1], inputs.transforms)


def simulate(
    inputs: Inputs,
    components: Mixture,
    at: xr.Dataset,
    *,
    size: int | None,
    seed: Any,
    chunks: int | None,
) -> xr.Dataset:
    posterior = components[0][1]
    found = targets.find_targets(inputs, at, posterior.process.ranges.max())
    places = [target.where for target in found]
    taken = [*inputs.replicates, *(dim for where in places for dim in where.dims)]
    before = ensembles.sample_dimension(size, taken)
    points = np.concatenate([where.points for where in places])
    width = max(target.design.shape[2] for target in found)
    design, offset = (
        np.concatenate([np.broadcast_to(part, (*part.shape[:2], width)) for part in parts])
        for parts in zip(*((target.design, target.offset) for target in found), strict=True)
    )
    sampler = partial(_draws, inputs, components, points, design, offset)
    shape = (*inputs.values.shape[1:], len(points))
    values = ensembles.draw(sampler, shape, size, seed, chunks)
    fields, start = {}, 0
    for target in found:
        where = target.where
        for j in target.variables:
            own, name = values[:, j, :, start : start + len(where.points)], inputs.names[j]
            if not where.valid.all():
                own = np.where(where.valid, own[..., np.cumsum(where.valid) - 1], np.nan)
            attrs = inputs.attrs(name)
            fields[name] = targets.label(inputs, at, where, name, own, before, attrs)
        start += len(where.points)
    return ensembles.assemble(fields, targets.coordinates(inputs, places))
