"""The maps and the data that a fit's figures show."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from xspde.common import Array, collected_warnings
from xspde.common.messages import Code, SPDEValueError
from xspde.fitting.fitted import Fitted
from xspde.inputs import pieces
from xspde.inputs.decoding.times import as_index
from xspde.inputs.inputs import Inputs
from xspde.inputs.measurements import Support
from xspde.inputs.regions.masks import Mask, is_sampled, unmasked
from xspde.inputs.space import grids, patches
from xspde.inputs.space.locations import Locations
from xspde.inputs.targets.finding import (
    Target,
    find_targets,
    locations_in,
    target_dataset,
)
from xspde.plotting.overlay import Overlay
from xspde.results.maps.slices import Layer, at_depth, layer_in_words, layer_of
from xspde.results.outliers import marked_outliers

_MOST_CELLS = 500  # along a side


def plot_mask(fitted: Fitted, at: object, mask: "Mask | None") -> "Mask | None":
    """A figure's mask: the sampled area, unless a target, a grid or a coast outlines the map."""
    if mask is not None or at is not None or fitted.posterior.has_coast:
        return mask
    inputs = fitted.inputs
    if inputs.rasters is not None:
        return None
    outlines = [_outlines(inputs, support) for support in inputs.supports]
    if all(map(len, outlines)):
        from xspde.inputs.areas.shapes import enclosed  # only now, because it loads shapely

        return enclosed(np.vstack(outlines))
    are_stations = all(_is_scattered(inputs, support) for support in inputs.supports)
    return "sampled" if are_stations else None


def plot_target(
    inputs: Inputs,
    at: object,
    covariates: list[str],
    time: Hashable | None,
    depth: Layer | None,
    mask: "Mask | None",
) -> xr.Dataset:
    """A figure's target: a grid over the data, unless they are one or it needs `covariates`."""
    if inputs.where.dim == 3:
        raise SPDEValueError(
            "A volume has no one map.", Code("Plot a slice of fit.predict(...) instead.")
        )
    first, *others = inputs.supports
    gridded = not (others or inputs.options.areas or _is_scattered(inputs, first))
    places = [_covered(inputs, support) for support in inputs.supports]
    if at is None and not gridded and not covariates:
        margin = inputs.sampled_area.margin if is_sampled(mask) else 0.0
        at = grids.figure_grid(inputs.dataset, _to_cover(inputs, places, mask), margin)
    if at is None and inputs.rasters is not None:
        at = _thinned(inputs, inputs.rasters.grid(inputs.where))
    target = at_depth(inputs, target_dataset(inputs, at), depth, covariates)
    if time is not None:
        return _at_time(inputs, target, time, covariates)
    if target is inputs.dataset:
        return target
    return target.assign_coords(inputs.replicates.first_labels(target))  # saves mapping the others


def _outlines(inputs: Inputs, support: Support) -> Array:
    """The corners (·, 2) of a support's polygons, if it has any."""
    key = inputs.options.areas.get(inputs.names[support.variables[0]], "")
    name = patches.name_of(key, patches.OUTLINES)
    return inputs.dataset[name].values if name in inputs.dataset else np.empty((0, 2))


def _covered(inputs: Inputs, support: Support) -> Locations:
    """A support's locations, or the corners of its polygons."""
    corners = _outlines(inputs, support)
    if not len(corners):
        return support.where
    return replace(support.where, raw=corners, dims=("corner",), shape=corners.shape[:1])


def _thinned(inputs: Inputs, grid: xr.Dataset) -> xr.Dataset:
    """A raster with no more cells than a figure can show."""
    long = [dim for dim, size in grid.sizes.items() if size > _MOST_CELLS]
    if not long or len(grid.dims) == 1:
        return grid
    step = math.ceil(max(grid.sizes.values()) / _MOST_CELLS)
    space = locations_in(inputs, pieces.corner(grid)).dims
    return grid.thin(dict.fromkeys(space, step))


def _to_cover(inputs: Inputs, places: list[Locations], mask: "Mask | None") -> list[Locations]:
    """A mask's polygons, if they are smaller than the box of the data."""
    if mask is None or isinstance(mask, Real | str):
        return places
    from xspde.inputs.regions.shapes import Polygons  # only now, because it loads shapely

    where = inputs.where
    with collected_warnings():  # the maps will give them
        low, high = Polygons(mask, inputs, "mask").corners
    if np.prod(high - low) >= np.prod(np.ptp(where.raw[where.valid], axis=0)):
        return places
    # The points between the corners say which way round the globe they are joined.
    return [replace(where, raw=np.linspace(low, high, 5), dims=("corner",), shape=(5,))]


def _at_time(
    inputs: Inputs, target: xr.Dataset, time: Hashable, covariates: list[str]
) -> xr.Dataset:
    keys = [key for axis in inputs.replicates.axes for key in axis.keys[:1]]
    label = inputs.options.label or (keys[0] if len(keys) == 1 else None)
    if label is None:
        raise SPDEValueError(
            "time needs a fit with times, or with one kind of labelled replicates.",
            "Leave it out, or give the labels as coordinates of at.",
        )
    if label in target.variables and target[label].ndim == 1:
        (dim,), labels = target[label].dims, as_index(target[label].variable)
        if time in labels:
            return target.isel({dim: np.atleast_1d(np.arange(len(labels))[labels.get_loc(time)])})
        is_needed = [*inputs.where.names, *(name for name in covariates if name != label)]
        if any(name in target.variables and dim in target[name].dims for name in is_needed):
            raise SPDEValueError(
                f"The locations or their covariates have no {label} {time!r}.",
                f"Choose one from {labels.min()} to {labels.max()}, or give a grid for that time "
                "in at.",
                names=[label],
            )
        target = target.drop_dims([dim])
    target = target.assign_coords({label: time})
    return target.assign_coords(inputs.replicates.first_labels(target))


def data_overlays(
    fitted: Fitted, at: xr.Dataset, mask: "Mask | None", *, with_outliers: bool
) -> dict[str, Overlay]:
    """The data that are drawn over each variable's map, in the order of the variables."""
    inputs = fitted.inputs
    has_stations = any(_is_scattered(inputs, support) for support in inputs.supports)
    marked = marked_outliers(fitted) if with_outliers and has_stations else inputs.set_aside
    with collected_warnings():  # the maps gave them
        targets = find_targets(inputs, at, np.inf, with_mean=False)
    by_name = dict(pair for target in targets for pair in _overlays(inputs, target, mask, marked))
    return {name: by_name[name] for name in inputs.options.fields}


def _overlays(
    inputs: Inputs, target: Target, mask: "Mask | None", is_outlier: Array
) -> Iterator[tuple[str, Overlay]]:
    """The data of each of the target's variables, in its coordinates and its first replicate."""
    given = target.given
    first_slot = np.broadcast_to(target.selection.numbers[:, 0], len(given.raw))
    replicate = first_slot[np.argmax(first_slot >= 0)]
    shown = xr.Variable(given.dims, (first_slot == replicate).reshape(given.shape))
    visible = unmasked(inputs, target, mask)
    count = inputs.replicates.count
    if replicate < count:
        words = inputs.replicates.describe(replicate)
    else:
        words = target.selection.new_labels[replicate - count]
    layer = layer_of(target)
    for number, support in enumerate(inputs.supports):
        as_given = np.argsort(support.site_locations)  # so that later rows lie on top
        if layer is not None:
            as_given = as_given[inputs.averaged[number].reaching(layer.mean())[as_given]]
        sites = support.where.in_system_of(given).raw[support.site_locations[as_given]]
        rows, column = support.rows.start + as_given, replicate % count
        for j in set(support.variables) & set(target.variables):
            values = inputs.per_unit(j)[rows, column]
            present = ~np.isnan(values) & (replicate < count)
            overlay = Overlay(
                axes=given.names,
                spherical=given.spherical,
                in_fitted_system=np.array_equal(given.raw, target.where.raw, equal_nan=True),
                shown=shown,
                visible=shown & visible[j].reshape(given.shape),
                replicate=words,
                layer=layer_in_words(inputs, layer),
                sites=sites[present],
                values=values[present],
                side=inputs.limit_side[rows[present], j, column],
                is_outlier=is_outlier[rows[present], j, column],
                is_set_aside=inputs.set_aside[rows[present], j, column],
                scattered=_is_scattered(inputs, support),
                outlines=replace(support.where, raw=_outlines(inputs, support))
                .in_system_of(given)
                .raw,
                from_lonlat=given.from_lonlat,
            )
            yield inputs.names[j], overlay


def _is_scattered(inputs: Inputs, support: Support) -> bool:
    """Whether some of the data's locations are stations, and not areas or the cells of a grid."""
    name, dims = inputs.names[support.variables[0]], set(support.where.dims)
    if inputs.options.depth:
        dims = {dim for axis in support.where.names for dim in inputs.dataset[axis].dims}
    return name not in inputs.options.areas and len(dims - {inputs.replicates.column}) <= 1
