"""The data as they are drawn over a target's map, which shows one replicate."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.inputs.inputs import Inputs
from xspde.inputs.regions.masks import Mask, unmasked
from xspde.inputs.space.locations import Locations
from xspde.inputs.targets.finding import Target
from xspde.plotting.overlay import Overlay


def is_scattered(inputs: Inputs, where: Locations) -> bool:
    """Whether some of the data's locations are stations, and not the cells of a grid."""
    return len(set(where.dims) - {inputs.replicates.column}) <= 1


def overlays(
    inputs: Inputs, target: Target, mask: "Mask | None", is_outlier: Array
) -> Iterator[tuple[str, Overlay]]:
    """For each of the target's variables, in the target's own coordinates."""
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
    for support in inputs.supports:
        as_given = np.argsort(support.site_locations)  # so that later rows lie on top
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
                sites=sites[present],
                values=values[present],
                side=inputs.limit_side[rows[present], j, column],
                is_outlier=is_outlier[rows[present], j, column],
                is_set_aside=inputs.set_aside[rows[present], j, column],
                scattered=is_scattered(inputs, support.where),
            )
            yield inputs.names[j], overlay
