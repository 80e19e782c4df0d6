"""The result of `Fit.aggregate`: from the user's regions to their labelled means or totals."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, warn
from xspde.common.errors import conditioning_explained
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.common.types import Statistic
from xspde.inputs.inputs import Inputs
from xspde.inputs.regions.base import Regions
from xspde.inputs.regions.cells import cells_of, with_cells_once
from xspde.inputs.regions.labelled import REGION, Labelled
from xspde.inputs.space.cells import area_units
from xspde.inputs.targets.finding import (
    Target,
    depth_names_in,
    find_targets,
    layer_dims,
    target_dataset,
)
from xspde.inputs.targets.sizes import sizes_at
from xspde.model import arguments
from xspde.results import labelling, mixture
from xspde.results.areas.totals import Summing, Totals, totals

if TYPE_CHECKING:
    from xspde.inputs.regions.shapes import Shapes

_COVERED = 0.9  # of a region's area; less is worth a warning
_ROUGH = 0.2  # the relative error of an sd
_MOST_NAMED = 3


def aggregate(
    inputs: Inputs,
    summing: Summing,
    given: "Shapes | xr.DataArray",
    at: object,
    statistic: Statistic,
) -> xr.Dataset:
    arguments.choice("statistic", statistic, get_args(Statistic))
    if any(axis.dim == REGION for axis in inputs.replicates.axes):
        raise SPDEValueError(
            f"The replicates have the name {REGION!r}, as the result does.",
            "Rename them.",
            names=[REGION],
        )
    per_column = [name for name in inputs.options.areas if inputs.options.has_effort(name)]
    if statistic == "total" and per_column and inputs.weights is None:
        warn(
            f"The total of {per_column} is a rate times an area, and no count, because the fit "
            "does not know where in each area its exposure lies.",
            Code("For a count, use fit.predict(polygons, noise=True), or fit with weights."),
            names=per_column,
        )
    regions = _regions(given, inputs)
    grid = _grid(inputs, regions, at)
    has_cells = at is not None or grid is inputs.dataset or isinstance(regions, Labelled)
    if summing.noise and not has_cells:
        # A polygon has no cells of its own, and over all its points the noise averages out.
        summing = summing._replace(noise=None)
    return _by_layer(inputs, summing, regions, grid, statistic)


def _by_layer(
    inputs: Inputs, summing: Summing, regions: Regions, grid: xr.Dataset, statistic: Statistic
) -> xr.Dataset:
    for dim in layer_dims(inputs, grid)[:1]:
        layers = [grid.isel({dim: k}) for k in range(grid.sizes[dim])]
        sums = [_by_layer(inputs, summing, regions, layer, statistic) for layer in layers]
        names = {*depth_names_in(inputs, grid), dim} & set(grid.variables)
        labels = {name: grid.variables[name] for name in names if grid[name].dims == (dim,)}
        joined = xr.concat(sums, dim, "all", "minimal", "override", join="exact")
        return joined.assign_coords(labels)
    return _in_one_layer(inputs, summing, regions, grid, statistic)


def _in_one_layer(
    inputs: Inputs, summing: Summing, regions: Regions, grid: xr.Dataset, statistic: Statistic
) -> xr.Dataset:
    longest_range = mixture.at_estimate(summing.components).process.ranges.max()
    fields: dict[str, xr.Variable] = {}
    coords: dict[Hashable, object] = {REGION: xr.Variable(REGION, regions.labels.to_numpy())}

    def none(target: Target) -> Array:
        # `_review` warns of regions that lack covariates, and the cells beyond them do not matter.
        return np.zeros(len(target.where.raw), bool)

    for target in find_targets(inputs, grid, longest_range, needed=none):
        if len(target.replicates) > 1:
            raise SPDEValueError(
                f"The target gives each row its own {inputs.options.label!r}, but not the same "
                "cells for each.",
                "Drop that column and the repeated rows, to get every one of them.",
                names=[inputs.options.label],
            )
        areas = regions.weights(grid, target)
        if not areas.nnz:
            raise SPDEValueError(
                f"No region covers any of the target, which has {target.where.describe()}.",
                "Give polygons in the data's coordinates, or as a GeoDataFrame that has a CRS.",
            )
        whole = regions.whole_areas(areas)
        if (weights := inputs.weighting) is not None:
            from xspde.inputs.areas.weights import per_area  # only now, because it loads shapely

            covered, used = areas.sum(axis=1), np.unique(areas.indices)
            densities = np.zeros(areas.shape[1])
            densities[used] = per_area(weights, cells_of(inputs, grid, target)[used], target.given)
            areas = (areas * densities).tocsr()
            whole = whole * areas.sum(axis=1) / np.where(covered > 0, covered, 1)
        with conditioning_explained():
            found = totals(inputs, summing, target, areas, _sizes(inputs, grid, target, summing))
        _review(inputs, regions.labels, whole, found, target)
        for j in target.variables:
            measured = labelling.is_measured(inputs, inputs.names[j], grid, summing.noise)
            fields |= _label(inputs, target, found, j, statistic, measured)
        covered = found.area[:, target.variables].max(axis=(1, 2))
        what = "area" if weights is None else weights.name
        attrs = {"long_name": f"{what} that has a prediction"} | _area_units(inputs, "")
        coords |= target.selection.coords | {"area": xr.Variable(REGION, covered, attrs)}
    if "area" in fields:
        del coords["area"]
    return labelling.assemble(fields, coords)


def _regions(given: "Shapes | xr.DataArray", inputs: Inputs) -> Regions:
    if isinstance(given, xr.DataArray):
        return Labelled(given, inputs)
    from xspde.inputs.regions.shapes import Polygons  # only now, because it loads shapely

    return Polygons(given, inputs)


def _grid(inputs: Inputs, regions: Regions, at: object) -> xr.Dataset:
    if at is not None:
        return with_cells_once(target_dataset(inputs, at), inputs)
    where, ds = inputs.where, inputs.dataset
    if (weights := inputs.weighting) is not None and not isinstance(regions, Labelled):
        layers = (weights, *(() if inputs.rasters is None else inputs.rasters.layers))
        finest = min(layers, key=lambda raster: raster.cell_size(where))
        return target_dataset(inputs, finest.dataset.drop_vars(finest.name))
    covariates = [name for name in inputs.options.target_covariates if name != inputs.options.label]
    needed = [name for name in covariates if not set(ds[name].dims).isdisjoint(where.dims)]
    grid = regions.default_target() if isinstance(regions, Labelled) or not needed else xr.Dataset()
    if all(name in grid.variables for name in needed):
        return grid
    if inputs.rasters is not None:
        return target_dataset(inputs, grid if isinstance(regions, Labelled) else None)
    if len(where.dims) < max(where.dim, 2):
        raise SPDEValueError(
            f"The fit has the covariates {needed}.",
            Phrase("Give a grid that has them", Code(" in at="), "."),
            names=needed,
        )
    return ds


def _sizes(inputs: Inputs, grid: xr.Dataset, target: Target, summing: Summing) -> Array:
    """(t, p, 1 or m): the exposure or trials of each cell, which only new measurements have."""
    given = {
        j: sizes_at(inputs, grid, target, inputs.names[j])
        for j in target.variables
        if summing.noise
    }
    slots = max((size.shape[1] for size in given.values()), default=1)
    sizes = np.ones((len(target.where.points), len(inputs.names), slots))
    for j, size in given.items():
        sizes[:, j] = size
    return sizes


def _review(inputs: Inputs, labels: pd.Index, whole: Array, found: Totals, target: Target) -> None:
    for j in target.variables:
        name = inputs.names[j]
        area = found.area[:, j]
        # A slot that no region has a value in is empty, and not partly covered.
        least = area[:, area.any(axis=0)].min(axis=1, initial=np.inf)
        share = (least + found.land) / np.maximum(whole, 1e-300)
        partial = np.flatnonzero(share < _COVERED)
        if len(partial):
            shown = ", ".join(f"{labels[k]} ({share[k]:.0%})" for k in partial[:_MOST_NAMED])
            warn(
                f"The target has predictions of {name!r} for only part of {len(partial)} "
                f"region(s), such as {shown}. Their results are of that part, whose size is in "
                "the coordinate 'area'.",
                "For the whole, extend the grid and its covariates.",
                names=[name],
            )
        if np.median(found.error[:, j]) > _ROUGH:
            warn(
                f"The sums of {name!r} are so skewed that their sds are rough, and may be too "
                "small.",
                Code("For intervals, take quantiles of sums of fit.simulate(at, size=1000)."),
                names=[name],
            )


def _label(
    inputs: Inputs, target: Target, found: Totals, j: int, statistic: Statistic, measured: bool
) -> dict[str, xr.Variable]:
    name, slots = inputs.names[j], target.selection.sizes
    area = np.where(found.area[:, j] > 0, found.area[:, j], np.nan)
    divisor = area if statistic == "mean" else np.where(np.isnan(area), np.nan, 1)
    of_mean, of_sd = labelling.mean_and_sd_attrs(inputs, name, measured=measured)
    fields = {}
    for key, values, attrs in (
        (name, found.mean[:, j], of_mean),
        (f"{name}_sd", np.sqrt(np.maximum(found.variance[:, j], 0)), of_sd),
    ):
        attrs["cell_methods"] = "area: mean"
        if statistic == "total":
            unit = attrs.pop("units", None)
            attrs.pop("standard_name", None)
            attrs |= {"cell_methods": "area: sum"} | (_area_units(inputs, unit) if unit else {})
        by_slot = (values / divisor).T.reshape(*slots.values(), -1)
        fields[key] = xr.Variable((*slots, REGION), by_slot, attrs)
    return fields


def _area_units(inputs: Inputs, times: str) -> dict[str, str]:
    """The attribute for an area, or for another unit times an area."""
    unit = area_units(inputs.where, times)
    if (weights := inputs.weighting) is not None:
        own = weights.array.attrs.get("units")
        unit = None if own is None else f"{times} ({own})" if times else str(own)
    return {} if unit is None else {"units": unit}
