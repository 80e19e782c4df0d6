"""A variable's values as a table with a row for each, which is what dots and readouts show."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xspde.plotting import style
from xspde.widgets.data.drops import Drop
from xspde.widgets.data.recipe import Prepared
from xspde.widgets.digits import as_measured
from xspde.widgets.region import Pointer

POSITION = ["east", "north"]
ANY_TIME = -1  # the step of a value that holds at all times
REACH = 0.015  # of the map's width, within which a location is under the pointer
_ROUNDING = 1e-6  # likewise, for a pointer that has snapped to a dot
_MOST_DROPS = 3  # of one variable's values at one site and time


def tabulate(data: Prepared, values: xr.DataArray, **more: xr.DataArray) -> pd.DataFrame:
    """A table of the known `value`s, with `east`, `north`, `step` and any further columns.

    All are shaped like the data, or broadcast to that. `is_mapped` marks those at the first label
    of any further dimension, which is the one that maps show.
    """
    region, times = data.ready_region, data.times
    x, y = region.coordinates(data.ds)
    sizes = {**x.sizes, **y.sizes, **values.sizes}
    steps = xr.DataArray(0 if times is None else ANY_TIME)
    if times is not None and set(data.ds[times.name].dims) <= set(sizes):
        steps = times.steps_of(data.ds)
    is_mapped = xr.Variable((), np.True_)
    for dim in set(data.other_dims) & set(sizes):
        is_mapped = is_mapped & xr.Variable(dim, np.arange(sizes[dim]) == 0)

    arrays = {"east": x, "north": y, "step": steps, "value": values, **more}
    variables = {key: array.variable.to_base_variable() for key, array in arrays.items()}
    variables["is_mapped"] = is_mapped
    columns = {key: variable.set_dims(sizes).values.ravel() for key, variable in variables.items()}
    table = pd.DataFrame(columns).dropna(subset=["east", "north", "value"])
    east = style.beside(table.east.to_numpy(float), region.x, region.spherical)
    return table.assign(east=east, north=table.north.astype(float))


def as_given(data: Prepared, name: str) -> pd.DataFrame:
    """A variable's values before any fit, with the `side` of those that are limits."""
    return tabulate(data, data.ds[name].astype(float), side=data.sides(name))


def at_step(table: pd.DataFrame, step: int) -> pd.DataFrame:
    """The rows that the map of one time shows."""
    return table[table.is_mapped & table.step.isin([step, ANY_TIME])]


def limits_remark(data: Prepared, name: str) -> list[str]:
    """A sentence on a variable's limits, such as <0.5, if it has any."""
    sides = data.sides(name)
    counts = {"upper": int((sides > 0).sum()), "lower": int((sides < 0).sum())}
    kinds = [f"{count:,} {kind}" for kind, count in counts.items() if count]
    if not kinds:
        return []
    return [
        f"Among the values of {name} are {' and '.join(kinds)} limit(s), such as a detection "
        "limit. The true values lie beyond them."
    ]


def possible_drops(
    data: Prepared, names: Sequence[str], place: Pointer, step: int | None
) -> list[Drop]:
    """The drops for the site under the pointer, if any, and for its values at one step."""
    region, times = data.ready_region, data.times
    site = region.nearest_site(place.east, place.north)
    distance = float(region.distance_to(site, place.east, place.north).min())
    if distance > (_ROUNDING if place.on_station else REACH) * np.ptp(region.x.values):
        return []
    position = tuple((name, float(site[name].values.flat[0])) for name in region.names)
    where = region.describe(*(value for _, value in position))
    drops = [Drop("the site", where, position)]
    if step is None:
        return drops
    time = None
    if times is not None:
        site = times.select(site, range(step, step + 1))
        time, where = (times.name, str(times.values[step])), f"{where}, {times.labels[step]}"
    for name in names:
        values = site[name].values.astype(float)
        has_time = times is not None and set(site[times.name].dims) <= set(site[name].dims)
        for value in np.unique(values[np.isfinite(values)])[::-1][:_MOST_DROPS].tolist():
            what = f"{name} {as_measured(value)}"
            drops.append(Drop(what, where, position, (name, value), time if has_time else None))
    return drops
