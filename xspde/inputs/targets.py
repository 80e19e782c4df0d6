"""Where a fit is asked to predict: found, checked against the data, and given its covariates."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.engines.data import sample
from xspde.inputs import conventions, locations
from xspde.inputs.inputs import Inputs
from xspde.inputs.locations import Locations


@dataclass(frozen=True, eq=False)
class Target:
    """Locations for some of the variables. The arrays cover only the valid locations."""

    where: Locations
    variables: list[int]
    design: Array  # (t, k, 1 or R)
    offset: Array  # (t, p, 1 or R): NaN where a covariate is missing


def find_targets(inputs: Inputs, at: xr.Dataset, reach: float) -> list[Target]:
    """Each variable goes to its own locations in `at`, or else to the only ones there."""
    found: dict[Any, Locations] = {}
    members: dict[Locations, list[int]] = {}
    for j, name in enumerate(inputs.names):
        own = name if name in at.data_vars else None
        key = inputs.options.coords[name], own and at[own].dims
        if key not in found:
            where = _locate(inputs, at, name, own)
            found[key] = found.setdefault(where.names, where)
        members.setdefault(found[key], []).append(j)
    for where in members:
        _check(inputs, at, where, reach)
    return [_target(inputs, at, where, variables) for where, variables in members.items()]


def _locate(inputs: Inputs, at: xr.Dataset, name: str, own: str | None) -> Locations:
    fitted, geometry = inputs.where, inputs.options.geometry
    for names in dict.fromkeys([inputs.options.coords[name], *inputs.options.coords.values()]):
        if all(coordinate in at.variables for coordinate in names):
            return locations.find(at, names, geometry, variable=own)
    other_kind = (
        f"The fit is in {list(fitted.names)} ({geometry}), but the target has other coordinates: "
        f"{list(at.variables)}. Convert the target to the fit's coordinates, and use their names."
    )
    try:
        where = locations.find(at, None, geometry, variable=own, dim=fitted.dim)
    except locations.NotFoundError as error:
        raise ValueError(other_kind) from error
    if _in_degrees(at, where) != (fitted.spherical or _in_degrees(inputs.dataset, fitted)):
        raise ValueError(other_kind)
    return where


def _in_degrees(ds: xr.Dataset, where: Locations) -> bool:
    return conventions.rank("longitude", where.names[0], ds[where.names[0]].attrs, True) is not None


def _check(inputs: Inputs, at: xr.Dataset, where: Locations, reach: float) -> None:
    fitted, data = inputs.where, inputs.data
    if len({where.unit, fitted.unit} - {None}) > 1:
        raise ValueError(
            f"The target's coordinates are in {where.unit} ({where.describe()}), and the data's in "
            f"{fitted.unit} ({fitted.describe()}). Convert the target."
        )
    for dim, size in inputs.replicates.items():
        if dim in where.dims:
            raise ValueError(f"{dim!r} holds the fit's replicates. Rename it in the target.")
        varies = any(name in at and dim in at[name].dims for name in inputs.options.covariates)
        labelled = dim in at.indexes and dim in inputs.dataset.indexes
        if varies and labelled and not at.indexes[dim].equals(inputs.dataset.indexes[dim]):
            raise ValueError(f"The target's {dim!r} differs from the fit's {size}. Give it those.")
    if not where.valid.any():
        return
    distance = data.tree.query(where.points[sample(len(where.points), 500)])[0]
    # A global map of regional data is a fair wish, but a planar one that large is a slip.
    typical = distance.min() if where.spherical else np.median(distance)
    if typical > max(3 * data.extent, (5 if where.spherical else 20) * reach):
        raise ValueError(
            f"The target lies far outside the data. It has {where.describe()}, and the data have "
            f"{fitted.describe()}. Check its units (km against m) and the order of its axes."
        )


def _target(inputs: Inputs, at: xr.Dataset, where: Locations, variables: list[int]) -> Target:
    strict = at is not inputs.dataset
    own = {
        j: inputs.trends[j].design(at, where, inputs.replicates, strict=strict)[where.valid]
        for j in variables
    }
    width = max(part.shape[2] for part in own.values())
    design = np.zeros((len(where.points), len(inputs.owner), width))
    missing = np.zeros((len(design), len(inputs.names), width), bool)
    for j, part in own.items():
        design[:, inputs.owner == j] = np.nan_to_num(part)
        missing[:, j] = np.isnan(part).any(axis=1)
    if count := missing.any(axis=(1, 2)).sum():
        names = {
            name for j in variables if missing[:, j].any() for name in inputs.trends[j].covariates
        }
        message = (
            f"A covariate among {sorted(names)} is missing (NaN) at {count} target location(s)"
        )
        if missing[:, variables].all():
            raise ValueError(f"{message}, which is all of them. Fill it in.")
        warn(f"{message}, so the result is NaN there.")
    offset, design = inputs.split(design)
    return Target(where, variables, design, np.where(missing, np.nan, offset))


def label(
    inputs: Inputs,
    at: xr.Dataset,
    where: Locations,
    name: str,
    values: Any,
    before: Mapping[Hashable, int],
    attrs: dict[str, Any],
) -> xr.Variable:
    """Label values (*before, replicates, locations), in the target's order of dimensions."""
    variable = where.wrap(values, {**before, **inputs.replicates}, attrs)
    dims = {*inputs.replicates, *where.dims}
    if not dims <= set(at.dims):
        return variable
    order = locations.dimension_order(at, dims, name)
    return variable.transpose(*before, *(dim for dim in order if dim in dims), ...)


def coordinates(inputs: Inputs, places: list[Locations]) -> dict[Hashable, Any]:
    """Those of the locations, and of the replicates."""
    source = inputs.dataset
    names = [
        n for n in source.coords if source[n].dims and set(source[n].dims) <= set(inputs.replicates)
    ]
    coords = {name: value for where in places for name, value in where.coords.items()}
    return coords | {name: source.variables[name] for name in names}
