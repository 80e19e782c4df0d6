"""Labelled maps of each variable's sd, range and nugget."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.types import Quantity
from xspde.engines.posterior import Posterior
from xspde.fitting.fitted import Fitted
from xspde.fitting.problems import labels_of
from xspde.inputs.inputs import Inputs
from xspde.inputs.targets.finding import Target, find_targets
from xspde.model.variation import QUANTITIES, SurfaceReader
from xspde.results import labelling

_WORDS = {"sd": "sd of the field", "range": "range", "nugget": "nugget"}


def parameter_maps(fitted: Fitted, at: xr.Dataset) -> xr.Dataset:
    """The result of `Fit.parameter_maps`."""
    inputs, labels = fitted.inputs, labels_of(fitted.inputs)
    targets = find_targets(inputs, at, fitted.posterior.process.ranges.max(), with_mean=False)
    fields = {}
    coords: dict[Hashable, xr.Variable] = {}
    for target in targets:
        where = target.where
        for quantity, values in _values(inputs, fitted.posterior, target).items():
            # Only a covariate that differs between the replicates gives them maps of their own.
            slots = target.selection.sizes if values.shape[2] > 1 else {}
            coords |= where.coords | (target.selection.coords if slots else {})
            for j in target.variables:
                name = inputs.names[j]
                maps = np.full((values.shape[2], len(where.valid)), np.nan)
                maps[:, where.valid] = values[:, j].T
                attrs = {"long_name": inputs.attrs(name, _WORDS[quantity])["long_name"]}
                unit = labels.length if quantity == "range" else labels.units[j]
                if unit:
                    attrs["units"] = unit
                field = labelling.label(inputs, at, where, slots, name, maps, {}, attrs)
                fields[f"{name}_{quantity}"] = field
    in_order = [f"{name}_{quantity}" for name in inputs.options.fields for quantity in QUANTITIES]
    return labelling.assemble({name: fields[name] for name in in_order}, coords)


def _values(inputs: Inputs, posterior: Posterior, target: Target) -> dict[Quantity, Array]:
    """Each quantity's values (t, p, 1 or m), with NaN on land or where a covariate is missing."""
    parameters, points, size = posterior.parameters, target.where.points, len(inputs.names)
    typical = {
        "sd": np.sqrt(parameters.variance),
        "range": parameters.process.ranges[parameters.field_of],
        "nugget": np.sqrt(parameters.nugget.diagonal()),
    }
    (functional, offset), reader = target.read(inputs), SurfaceReader(points, size)
    on_land = posterior.on_land(points)[:, None, None]
    values = {}
    for quantity in QUANTITIES:
        logs = reader.logs(parameters.variation, quantity, functional.drivers)
        if functional.extents is not None and quantity != "range":
            logs = logs + functional.extents.log_nuggets(parameters)[..., None]
        unknown = on_land | np.isnan(offset[..., : logs.shape[2]])
        values[quantity] = np.where(unknown, np.nan, typical[quantity][:, None] * np.exp(logs))
    return values
