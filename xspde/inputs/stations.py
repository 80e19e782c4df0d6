"""Which station each value belongs to.

A station stands at one horizontal position, so a profile or a drill hole is one station at all its
depths. A name ties together the positions of a station that moves, or of a hole that slants.
"""

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.indexing import distinct
from xspde.inputs import roles
from xspde.inputs.decoding.times import label_index
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import conventions


def station_numbers(inputs: Inputs) -> Array:
    """(n, p, R): each value's station from 0 on, named ones first, or −1 if none is scored."""
    observed = inputs.data.of_fields
    position_of_site = distinct(_horizontal_points(inputs))[1]
    position = position_of_site[np.nonzero(observed)[0]]
    name = _name_numbers(inputs)[observed]

    visits = pd.DataFrame({"name": name, "position": position})[name >= 0].drop_duplicates()
    moving = visits.name[visits.name.duplicated()]
    # All that stays at a position is one station, whatever it is called. Stations that move stay
    # apart, or the crossings of their tracks would make one of them all.
    visits["moves"] = visits.name.isin(moving)
    first = visits.sort_values(["moves", "name"]).drop_duplicates("position")
    owner = name.max() + 1 + np.arange(position_of_site.max() + 1)
    owner[first.position] = first.name
    station = np.where(np.isin(name, moving), name, owner[position])

    numbers = np.full(observed.shape, -1)
    numbers[observed] = np.unique(station, return_inverse=True)[1]
    return numbers


def _horizontal_points(inputs: Inputs) -> Array:
    """The sites without their vertical, which in a volume is the last axis unless it is named."""
    where, points = inputs.where, inputs.data.points
    if where.spherical or where.dim == 1:
        return points
    vertical = [
        k
        for k, name in enumerate(where.names)
        if conventions.could_be_vertical(name, inputs.dataset[name].attrs)
    ]
    if vertical:
        return np.delete(points, vertical[-1], axis=1)
    return points[:, :2]


def _name_numbers(inputs: Inputs) -> Array:
    """(n, p, R): the rank of each value's name, or −1 if it has none."""
    ds, replicates = inputs.dataset, inputs.replicates
    numbers = np.full(inputs.values.shape, -1)
    label = roles.station_name(ds, ds.sizes)
    if label is None or label in inputs.names:
        return numbers
    names = ds[label]
    codes = pd.factorize(label_index(names), sort=True)[0].reshape(names.shape)
    for support in inputs.supports:
        where = support.where
        # A bare dimension names the stations only if they can move along another.
        is_row_number = label not in ds.variables and where.dims == (label,)
        if set(names.dims) <= {*where.dims, *replicates.dims} and not is_row_number:
            table = where.flatten(xr.DataArray(codes, dims=names.dims), replicates.dims)
            numbers[support.rows, support.variables] = support.gather(table, -1)[:, None]
    return numbers
