"""The maps and the data that a fit's figures show."""

import warnings

import numpy as np
import xarray as xr

from xspde.common import SPDEWarning
from xspde.inputs.forms.tables import Table
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import grids
from xspde.inputs.targets.finding import find_targets, target_dataset
from xspde.inputs.targets.overlay import overlays
from xspde.plotting.overlay import Overlay


def plot_target(inputs: Inputs, at: Table | None, covariates: list[str]) -> xr.Dataset:
    """By default a grid over the data, unless they are one, or the map needs `covariates`."""
    if inputs.where.dim == 3:
        raise ValueError("A volume has no one map. Plot a slice of fit.predict(...) instead.")
    places = [support.where for support in inputs.supports]
    gridded = len(places) == 1 and len(set(places[0].dims) - {inputs.replicates.column}) > 1
    if at is None and not gridded and not covariates:
        at = grids.make_grid(inputs.dataset, places, None, None)
    target = target_dataset(inputs, at)
    if target is inputs.dataset:
        return target
    return target.assign_coords(inputs.replicates.first_labels(target))  # saves mapping the others


def data_overlays(inputs: Inputs, at: xr.Dataset) -> dict[str, Overlay]:
    """For each variable, in order."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SPDEWarning)  # the maps gave them
        targets = find_targets(inputs, at, np.inf, with_mean=False)
    by_name = dict(pair for target in targets for pair in overlays(inputs, target))
    return {name: by_name[name] for name in inputs.names}
