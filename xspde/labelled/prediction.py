"""Labelled predictions and conditional draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.gmrf import draws
from xspde.inference.posterior import Posterior, Predictor
from xspde.labelled import ensembles, meshes, targets
from xspde.labelled.observations import Observations
from xspde.labelled.targets import Target
from xspde.labelled.transforms import Transform
from xspde.model.process import SystemSum


def prepare(
    observations: Observations, posterior: Posterior, points: Array, *, joint: bool = False
) -> Predictor:
    with ensembles.conditioning_explained():
        predictor = posterior.predictor(points, joint=joint)
    if posterior.meshing and not posterior.meshing.automatic and predictor.left_mesh:
        warn(
            "Some targets lie outside the mesh that was given. They are predicted on an automatic "
            "mesh that covers them."
        )
    if predictor.wider is not None:
        assert isinstance(posterior.process, SystemSum)
        served = points[predictor.on_wider]
        meshes.warn_if_coarse(predictor.wider, posterior.process, served, observations.names)
    return predictor


def levels(quantiles: Any) -> Array:
    values = np.atleast_1d(np.array([] if quantiles is None else quantiles, dtype=float))
    if values.ndim > 1 or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"quantiles is {quantiles!r}. Give numbers between 0 and 1, such as 0.95.")
    return values


@dataclass(frozen=True, eq=False)
class Maps:
    """Computes mean, sd, quantiles and each scale's mean and sd, for any rows of a target."""

    predictor: Predictor
    target: Target
    transforms: list[Transform]
    noise: bool
    levels: Array
    scales: int

    @property
    def layers(self) -> int:
        return 2 + len(self.levels) + 2 * self.scales

    def __call__(self, cells: Array) -> Array:
        """(layers, p, replicates, cells) at the flattened locations `cells`."""
        target, where = self.target, self.target.where
        valid = where.valid[cells]
        rows = cells if where.valid.all() else (np.cumsum(where.valid) - 1)[cells[valid]]
        points, design = where.points[rows], target.design[rows]
        mean, variance = self.predictor.predict(points, design, noise=self.noise, rows=rows)
        mean += target.offset[rows]
        layers = np.full((self.layers, *mean.shape), np.nan)
        for j in target.variables:
            transform, gaussian = self.transforms[j], (mean[:, j], variance[:, j])
            layers[0, :, j], spread = transform.moments(*gaussian)
            layers[1, :, j] = np.sqrt(spread + 0 * mean[:, j])
            for k, level in enumerate(self.levels):
                layers[2 + k, :, j] = transform.quantile(*gaussian, level)
        for s in range(self.scales):
            part, spread = self.predictor.predict(points, design, scale=s, rows=rows)
            first = 2 + len(self.levels) + s
            layers[first], layers[first + self.scales] = part, np.sqrt(spread)
        result = np.full((self.layers, *mean.shape[1:], len(cells)), np.nan)
        result[..., valid] = np.moveaxis(layers, 1, -1)
        return result


def predict(
    observations: Observations, posterior: Posterior, at: xr.Dataset, *, noise: bool,
    quantiles: Any, by_scale: bool,
) -> xr.Dataset:  # fmt: skip
    found = targets.find_targets(observations, at, posterior.process.ranges.max())
    wanted = levels(quantiles)
    scales = len(getattr(posterior.process, "scales", [None])) * by_scale
    fields, extra = {}, {}
    for target in found:
        where = target.where
        numbers = len(where.raw) * observations.values[0].size * (2.0 + len(wanted) + 2 * scales)
        ensembles.check_memory(numbers, "Predict in parts, or chunk the target to use Dask.")
        predictor = prepare(observations, posterior, where.points)
        maps = Maps(predictor, target, observations.transforms, noise, wanted, scales)
        values = maps(np.arange(len(where.raw)))
        for j in target.variables:
            name, last = observations.names[j], 2 + len(wanted)
            parts: list[tuple[str, Any, Any, Any]] = [
                ("", 0, {}, observations.attrs(name)),
                ("_sd", 1, {}, observations.attrs(name, "standard deviation")),
            ]
            if len(wanted):
                extra["quantile"] = wanted
                attrs = observations.attrs(name, "quantile")
                parts.append(("_quantile", slice(2, last), {"quantile": len(wanted)}, attrs))
            if scales:
                extra["scale"] = np.arange(1, scales + 1)
                plain = observations.options.transform[name] is None
                attrs = observations.attrs(name, "by scale") if plain else {}
                parts.append(("_scale", slice(last, last + scales), {"scale": scales}, attrs))
                parts.append(("_scale_sd", slice(last + scales, None), {"scale": scales}, attrs))
            for suffix, layer, before, attrs in parts:
                own = values[layer, j]
                fields[name + suffix] = targets.label(
                    observations, at, where, name, own, before, attrs
                )
    coords = targets.coordinates(observations, [target.where for target in found])
    return ensembles.assemble(fields, coords | extra)


@dataclass(frozen=True, eq=False)
class Draws:
    """Computes joint draws (draws, p, replicates, points) on the data's scale."""

    predictor: Predictor
    points: Array
    design: Array
    offset: Array
    transforms: list[Transform]

    def __call__(self, generators: draws.Streams) -> Array:
        values = self.predictor.draw(self.points, self.design, generators) + self.offset[..., None]
        for j, transform in enumerate(self.transforms):
            values[:, j] = transform.backward(values[:, j])
        return values.transpose(3, 1, 2, 0)


def simulate(
    observations: Observations, posterior: Posterior, at: xr.Dataset, *, size: int | None,
    seed: Any, chunks: int | None,
) -> xr.Dataset:  # fmt: skip
    found = targets.find_targets(observations, at, posterior.process.ranges.max())
    places = [target.where for target in found]
    taken = [*observations.replicates, *(dim for where in places for dim in where.dims)]
    before = ensembles.sample_dimension(size, taken)
    points = np.concatenate([where.points for where in places])
    width = max(target.design.shape[2] for target in found)
    design, offset = (
        np.concatenate([np.broadcast_to(part, (*part.shape[:2], width)) for part in parts])
        for parts in zip(*((target.design, target.offset) for target in found), strict=True)
    )
    predictor = prepare(observations, posterior, points, joint=True)
    sampler = Draws(predictor, points, design, offset, observations.transforms)
    values = ensembles.draw(
        sampler, (*observations.values.shape[1:], len(points)), size, seed, chunks
    )
    fields, start = {}, 0
    for target in found:
        where = target.where
        for j in target.variables:
            own, name = values[:, j, :, start : start + len(where.points)], observations.names[j]
            if not where.valid.all():
                own = np.where(where.valid, own[..., np.cumsum(where.valid) - 1], np.nan)
            attrs = observations.attrs(name)
            fields[name] = targets.label(observations, at, where, name, own, before, attrs)
        start += len(where.points)
    return ensembles.assemble(fields, targets.coordinates(observations, places))
