"""An order of the locations and of the replicates that depends on the data, and not on their rows.

Samples, starting values, ties between neighbours and seeded draws all follow the order of the
sites. Putting that in one order here makes every result the same for a shuffled table.

Where only the values tell rows apart, they are sorted by a hash. Sorted by size, the first site of
a place would hold all its lowest values, and a sample of the sites would be biased.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.inputs.decoding import times
from xspde.inputs.replicates import Replicates
from xspde.inputs.space.locations import Locations


def location_order(
    where: Locations,
    used: Array,
    replicates: Replicates,
    values: list[Array],
    descriptions: list[xr.DataArray],
) -> Array:
    """The order of the `used` locations: by position, label, `descriptions` and then `values`.

    The descriptions are the covariates and errors. They come first, so that each of two stations
    at one place keeps a site of its own. Each of the values is (locations, columns).
    """
    numbers = replicates.numbers.reshape(replicates.label_count, -1)
    columns = np.argsort(numbers[0])

    def keys() -> Iterator[Array]:
        # The last coordinate leads, so a grid with rising axes keeps its order.
        yield from where.raw.T[::-1]
        label = numbers.min(axis=1)[replicates.label_at(where)]
        yield label
        for array in descriptions:
            if set(array.dims) <= {*where.dims, *replicates.dims}:
                codes = xr.DataArray(_ranks(array.variable).reshape(array.shape), dims=array.dims)
                table = where.flatten(codes, replicates.dims)
                yield from (table[:, c] for c in (columns if table.shape[1] > 1 else [0]))
        salt = _hashed(label, _position_hashes(where))
        for table, c in itertools.product(values, columns):
            yield _hashed(table[:, c], salt)

    return _sorted_by(keys(), used)


def with_ordered_replicates(
    replicates: Replicates, variables: list[tuple[Locations, Array]]
) -> Replicates:
    """The replicates, numbered by time or label, or else by the values (locations, columns)."""
    axes = replicates.axes
    if not axes:
        return replicates
    orders = [
        _sorted_by(_axis_keys(replicates, k, variables), np.arange(axis.size))
        for k, axis in enumerate(axes)
    ]
    positions = np.arange(replicates.count).reshape([axis.size for axis in axes])[np.ix_(*orders)]
    by_name = sorted(range(len(axes)), key=lambda k: str(axes[k].dim))
    order = positions.transpose(by_name).ravel()
    return replicates if (np.diff(order) > 0).all() else replace(replicates, order=order)


def _axis_keys(
    replicates: Replicates, k: int, variables: list[tuple[Locations, Array]]
) -> Iterator[Array]:
    axis, time = replicates.axes[k], replicates.time
    if time is not None and time.position == k:
        yield time.times
    for name in axis.keys:
        yield _ranks(axis.coords[name])
    for where, values in variables:
        hashes = _hashed(values, _position_hashes(where)[:, None])
        # Whole numbers have the same sum in any order.
        sums = np.zeros((replicates.label_count, values.shape[1]), np.uint64)
        np.add.at(sums, replicates.label_at(where), np.where(np.isnan(values), 0, hashes))
        by_axis = sums.reshape([other.size for other in replicates.axes])
        yield np.moveaxis(by_axis, k, 0).reshape(axis.size, -1).sum(axis=1)


def _sorted_by(keys: Iterable[Array], items: Array) -> Array:
    """The order of the items by each `key[items]`. Later keys are made and read only for ties."""
    order = np.arange(len(items))
    tied, run = order.copy(), np.zeros(len(items), int)  # places in `order`, and their runs
    for key in keys:
        values = key[items[order[tied]]]
        resorted = np.lexsort((values, run))
        order[tied], values = order[tied][resorted], values[resorted]
        starts = np.ones(len(tied) + 1, bool)
        starts[1:-1] = (values[1:] != values[:-1]) | (run[1:] != run[:-1])
        shared = ~(starts[:-1] & starts[1:])
        tied, run = tied[shared], np.cumsum(starts[:-1])[shared]
        if not len(tied):
            break
    return order


def _ranks(variable: xr.Variable) -> Array:
    """The ranks of a variable's flattened numbers, dates or text, with −1 for a missing one."""
    return pd.factorize(times.as_index(variable), sort=True)[0]


def _position_hashes(where: Locations) -> Array:
    hashes = np.zeros(len(where.raw), np.uint64)
    for coordinate in where.raw.T:
        hashes = _hashed(coordinate, hashes)
    return hashes


def _hashed(numbers: Array, salt: Array) -> Array:
    """The numbers' bits, mixed by SplitMix64. Seeded draws rest on it, so it must never change."""
    # Zero and NaN each have several patterns of bits.
    bits = np.where(np.isnan(numbers), np.inf, numbers + 0.0).view(np.uint64) + salt
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
