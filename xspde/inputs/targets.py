"""Where a fit is asked to predict: found, checked against the data, and given its covariates.

`at` is always the user's Dataset of those locations.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.engines.data import sample
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import conventions, locations
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.recognition import NotFoundError

# A target is taken for a slip of units or axes if it lies further from the sites than both this
# many diagonals of their box and this many ranges.
_FAR_DIAGONALS = 3
_FAR_RANGES = {"plane": 20, "sphere": 5}
_DISTANCE_SAMPLE = 500  # points of the target by which that is judged


@dataclass(frozen=True, eq=False)
class Target:
    """Locations for some of the variables. The arrays cover only the t valid locations."""

    where: Locations
    variables: list[int]
    design: Array  # (t, k, 1 or R), in the terms of `Data.design`
    offset: Array  # (t, p, 1 or R): the provisional mean, NaN where a covariate is missing


def find_targets(inputs: Inputs, at: xr.Dataset, longest_range: float) -> list[Target]:
    """Each variable goes to its own locations in `at`, or else to the only ones there."""
    groups = _group_by_locations(inputs, at)
    for where in groups:
        _check_units(inputs, where)
        _check_replicates(inputs, at, where)
        _check_distance(inputs, where, longest_range)
    return [_target(inputs, at, where, variables) for where, variables in groups.items()]


def _group_by_locations(inputs: Inputs, at: xr.Dataset) -> dict[Locations, list[int]]:
    """Each set of locations in `at`, with the numbers of the variables to predict there."""
    by_search: dict[Hashable, Locations] = {}  # saves reading the same coordinates again
    by_coordinates: dict[tuple[str, ...], Locations] = {}
    groups: dict[Locations, list[int]] = {}
    for j, name in enumerate(inputs.names):
        search = inputs.coords[name], at[name].dims if name in at.data_vars else None
        if search not in by_search:
            where = _locate(inputs, at, name)
            by_search[search] = by_coordinates.setdefault(where.names, where)
        groups.setdefault(by_search[search], []).append(j)
    return groups


def _locate(inputs: Inputs, at: xr.Dataset, name: str) -> Locations:
    """By the variable's own coordinates, or another variable's, or any of the same kind."""
    fitted = inputs.where
    variable = name if name in at.data_vars else None
    for coords in [inputs.coords[name], *inputs.coords.values()]:
        if all(coordinate in at.variables for coordinate in coords):
            return locations.find(at, coords, fitted.geometry, variable=variable)

    other_kind = (
        f"The fit is in {list(fitted.names)} ({fitted.geometry}), but the target has other "
        f"coordinates: {list(at.variables)}. Convert the target to the fit's coordinates, and use "
        "their names."
    )
    try:
        where = locations.find(at, None, fitted.geometry, variable=variable, dim=fitted.dim)
    except NotFoundError as error:
        raise ValueError(other_kind) from error
    fitted_in_degrees = fitted.spherical or _in_degrees(inputs.dataset, fitted)
    if _in_degrees(at, where) != fitted_in_degrees:
        raise ValueError(other_kind)
    return where


def _in_degrees(ds: xr.Dataset, where: Locations) -> bool:
    first = where.names[0]
    return conventions.could_be("longitude", first, ds[first].attrs)


def _check_units(inputs: Inputs, where: Locations) -> None:
    fitted = inputs.where
    if where.unit_differs(fitted):
        raise ValueError(
            f"The target's coordinates are in {where.unit} ({where.describe()}), and the data's in "
            f"{fitted.unit} ({fitted.describe()}). Convert the target."
        )


def _check_replicates(inputs: Inputs, at: xr.Dataset, where: Locations) -> None:
    covariates = [at[name] for name in inputs.options.covariates if name in at]
    for dim, size in inputs.replicates.items():
        if dim in where.dims:
            raise ValueError(f"{dim!r} holds the fit's replicates. Rename it in the target.")
        varies = any(dim in covariate.dims for covariate in covariates)
        labelled = dim in at.indexes and dim in inputs.dataset.indexes
        if varies and labelled and not at.indexes[dim].equals(inputs.dataset.indexes[dim]):
            raise ValueError(f"The target's {dim!r} differs from the fit's {size}. Give it those.")


def _check_distance(inputs: Inputs, where: Locations, longest_range: float) -> None:
    if not where.valid.any():
        return
    points = where.points[sample(len(where.points), _DISTANCE_SAMPLE)]
    distances, _ = inputs.data.tree.query(points)
    # A global map of regional data is a fair wish, but a planar one that large is a slip.
    distance = np.min(distances) if where.spherical else np.median(distances)
    limit = max(_FAR_DIAGONALS * inputs.data.extent, _FAR_RANGES[where.geometry] * longest_range)
    if distance > limit:
        raise ValueError(
            f"The target lies far outside the data. It has {where.describe()}, and the data have "
            f"{inputs.where.describe()}. Check its units (km against m) and the order of its axes."
        )


def _target(inputs: Inputs, at: xr.Dataset, where: Locations, variables: list[int]) -> Target:
    # The data's own gaps may have categories that no observation has, which is no user's slip.
    strict = at is not inputs.dataset
    terms = {
        j: inputs.trends[j].design(at, where, inputs.replicates, strict=strict)[where.valid]
        for j in variables
    }
    replicates = max(columns.shape[2] for columns in terms.values())
    design = np.zeros((len(where.points), len(inputs.owner), replicates))
    missing = np.zeros((len(where.points), len(inputs.names), replicates), bool)
    for j, columns in terms.items():
        design[:, inputs.owner == j] = np.nan_to_num(columns)
        missing[:, j] = np.isnan(columns).any(axis=1)
    if missing.any():
        _report_missing(inputs, variables, missing)
    offset, design = inputs.offset_and_design(design)
    return Target(where, variables, design, np.where(missing, np.nan, offset))


def _report_missing(inputs: Inputs, variables: list[int], missing: Array) -> None:
    """`missing` (t, p, 1 or R) marks where a variable's mean lacks a covariate."""
    names: set[str] = set()
    for j in variables:
        if missing[:, j].any():
            names.update(covariate.name for covariate in inputs.trends[j].covariates)
    count = missing.any(axis=(1, 2)).sum()
    message = f"A covariate among {sorted(names)} is missing (NaN) at {count} target location(s)"
    if missing[:, variables].all():
        raise ValueError(f"{message}, which is all of them. Fill it in.")
    warn(f"{message}, so the result is NaN there.")
