"""The maps and the data that a fit's figures show."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from xspde.common import SPDEWarning, collected_warnings
from xspde.common.messages import SPDEValueError
from xspde.fitting.fitted import Fitted
from xspde.inputs.decoding.times import as_index
from xspde.inputs.forms.tables import Table
from xspde.inputs.inputs import Inputs
from xspde.inputs.regions.masks import Mask, is_sampled
from xspde.inputs.space import grids
from xspde.inputs.space.locations import Locations
from xspde.inputs.targets.finding import find_targets, target_dataset
from xspde.plotting.overlay import Overlay
from xspde.results.maps.overlay import is_scattered, overlays
from xspde.results.outliers import marked_outliers


def plot_mask(fitted: Fitted, at: Table | None, mask: "Mask | None") -> "Mask | None":
    """By default the sampled area, unless a target, a grid of data or a coast outlines the map."""
    if mask is not None or at is not None or fitted.posterior.has_coast:
        return mask
    inputs = fitted.inputs
    return "sampled" if all(is_scattered(inputs, own.where) for own in inputs.supports) else None


def plot_target(
    inputs: Inputs,
    at: Table | None,
    covariates: list[str],
    time: Hashable | None,
    mask: "Mask | None",
) -> xr.Dataset:
    """By default a grid over the data, unless they are one, or the map needs `covariates`."""
    if inputs.where.dim == 3:
        raise SPDEValueError(
            "A volume has no one map.", "Plot a slice of fit.predict(...) instead."
        )
    places = [support.where for support in inputs.supports]
    gridded = len(places) == 1 and not is_scattered(inputs, places[0])
    if at is None and not gridded and not covariates:
        margin = inputs.sampled_area.margin if is_sampled(mask) else 0.0
        at = grids.figure_grid(inputs.dataset, _to_cover(inputs, places, mask), margin)
    target = target_dataset(inputs, at)
    if time is not None:
        return _at_time(inputs, target, time, covariates)
    if target is inputs.dataset:
        return target
    return target.assign_coords(inputs.replicates.first_labels(target))  # saves mapping the others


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
                names=[time],
            )
        target = target.drop_dims([dim])
    target = target.assign_coords({label: time})
    return target.assign_coords(inputs.replicates.first_labels(target))


def data_overlays(
    fitted: Fitted, at: xr.Dataset, mask: "Mask | None", *, with_outliers: bool
) -> dict[str, Overlay]:
    """For each variable, in order."""
    inputs = fitted.inputs
    has_stations = any(is_scattered(inputs, support.where) for support in inputs.supports)
    marked = marked_outliers(fitted) if with_outliers and has_stations else inputs.set_aside
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SPDEWarning)  # the maps gave them
        targets = find_targets(inputs, at, np.inf, with_mean=False)
    by_name = dict(pair for target in targets for pair in overlays(inputs, target, mask, marked))
    return {name: by_name[name] for name in inputs.names}
