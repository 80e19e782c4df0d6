"""Each variable's values and known errors, and how their locations become the data's sites.

A variable comes as (locations, R) for R replicates. The data's n sites are the locations at which
something was measured, one set of locations after another.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.inputs.screening import screen
from xspde.inputs.space.locations import Locations, Sizes
from xspde.inputs.transforms import IDENTITY, Transform


@dataclass(frozen=True, eq=False)
class Measurements:
    """One variable's values, on the data's scale."""

    name: str
    where: Locations
    transform: Transform
    values: Array  # (locations, R): NaN where missing, or where the location has no coordinates
    lost_values: bool  # whether any value was dropped for lack of coordinates

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.values)


@dataclass(frozen=True, eq=False)
class Support:
    """Locations that some variables share. Those numbered `used` are the data's `rows`."""

    where: Locations
    variables: list[int]
    used: Array
    rows: slice

    @property
    def points(self) -> Array:
        """The Cartesian positions of the used locations."""
        return self.where.points[self.where.point_rows(self.used)]


def read(
    ds: xr.Dataset, name: str, where: Locations, transform: Transform, replicates: Sizes
) -> Measurements:
    """One variable, checked against its transform and screened for suspect values."""
    values = where.flatten(ds[name], replicates)
    lost_values = not np.isnan(values[~where.valid]).all()
    values = np.where(where.valid[:, None], values, np.nan)
    measured = values[~np.isnan(values)]
    transform.check(name, measured)
    screen(name, measured, transform.forward(measured))
    return Measurements(name, where, transform, values, lost_values)


def find_supports(variables: list[Measurements]) -> list[Support]:
    """Group the variables by their locations, and give each group its rows among the sites."""
    groups: dict[Locations, list[int]] = {}
    for j, variable in enumerate(variables):
        groups.setdefault(variable.where, []).append(j)

    supports = []
    sites = 0
    dropped = 0
    for where, members in groups.items():
        measured = np.any([variables[j].observed.any(axis=1) for j in members], axis=0)
        used = np.flatnonzero(measured)
        supports.append(Support(where, members, used, slice(sites, sites + len(used))))
        sites += len(used)
        if any(variables[j].lost_values for j in members):
            dropped += int((~where.valid).sum())

    if sites == 0:
        raise ValueError(
            f"{[variable.name for variable in variables]} have no values at locations with "
            "coordinates: all is NaN or empty. Check the names and the selection."
        )
    if dropped:
        coordinates = list(variables[0].where.names)
        warn(f"{dropped} row(s) have no coordinates in {coordinates}, and are dropped.")
    return supports


def at_sites(supports: list[Support], arrays: list[Array], fill: float) -> Array:
    """Each variable's (locations, 1 or R) as one (n, p, 1 or R), with `fill` at others' sites."""
    sites = supports[-1].rows.stop
    replicates = max(array.shape[1] for array in arrays)
    result = np.full((sites, len(arrays), replicates), fill)
    for support in supports:
        for j in support.variables:
            result[support.rows, j] = arrays[j][support.used]
    return result


def error_variance(
    ds: xr.Dataset, variable: Measurements, column: str | None, replicates: Sizes
) -> Array:
    """Known variances (locations, 1 or R) on the Gaussian scale, from the sd named `column`."""
    name, where = variable.name, variable.where
    if column is None:
        return np.zeros((len(where.raw), 1))
    if not set(ds[column].dims) <= set(ds[name].dims):
        raise ValueError(f"The error {column!r} has dimensions that {name!r} lacks. Align them.")
    sd = where.flatten(ds[column], replicates)
    unusable = np.count_nonzero(variable.observed & (np.isnan(sd) | (sd < 0)))
    if unusable:
        raise ValueError(
            f"The error {column!r} is missing or negative at {unusable} observation(s) of "
            f"{name!r}. Give each a standard deviation of 0 or more, or set {name!r} to NaN."
        )
    if variable.transform is not IDENTITY:
        # The delta method. Where nothing was measured, any valid value will do.
        sd = sd * variable.transform.slope(np.where(variable.observed, variable.values, 1))
    return np.nan_to_num(sd) ** 2
