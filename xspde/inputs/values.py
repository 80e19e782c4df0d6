"""Reading one variable: its values, checked against its transform or family, and known errors."""

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.common.messages import SPDEValueError
from xspde.common.screening import screen
from xspde.inputs import families
from xspde.inputs.distributions.transforms import IDENTITY, LOG, ROOT, TRANSFORMS, Transform
from xspde.inputs.measurements import Measurements
from xspde.inputs.options import DataOptions
from xspde.inputs.replicates import Replicates
from xspde.inputs.space.locations import Locations, Sizes
from xspde.model.families.base import Gaussian, LinkFamily

_VAST = 10.0  # times the span of the values: the error of one that is set aside


def read_variable(
    ds: xr.Dataset,
    name: str,
    where: Locations,
    options: DataOptions,
    power: float | None,
    replicates: Replicates,
) -> Measurements:
    """One variable, checked and screened. `power` is a fixed Box–Cox one."""
    values = where.flatten(ds[name], replicates.dims)
    lost_values = not np.isnan(values[~where.valid]).all()
    unlabelled = where.valid & (replicates.label_at(where) < 0)
    if not np.isnan(values[unlabelled]).all():
        count = np.count_nonzero(~np.isnan(values[unlabelled]))
        warn(
            f"{count} value(s) of {name!r} have no {replicates.column!r}, and are dropped.",
            names=[name, replicates.column],
        )
    values = np.where((where.valid & ~unlabelled)[:, None], values, np.nan)
    family = options.family_of(name)
    size, side = np.ones((len(values), 1)), _sides(ds, name, values, where, options, replicates)
    if isinstance(family, LinkFamily):
        values, size = _with_sizes(ds, name, values, where, options, replicates)
    observed = ~np.isnan(values)
    modelled = values
    if not isinstance(family, LinkFamily) and name in options.blunders:
        modelled = values.copy()
        for cell, ordinary in options.blunders[name]:
            modelled.flat[cell] = ordinary
    measured, sides = modelled[observed], np.broadcast_to(side, values.shape)[observed]

    transform, floor = TRANSFORMS[options.transform[name]], None
    plain = np.full_like(values, np.nan)
    if isinstance(family, LinkFamily):
        sizes = np.broadcast_to(size, values.shape)[observed]
        families.check_possible(name, family, measured, sizes)
        plain[observed] = family.rough(measured, sizes)
    else:
        floor = _floor(name, transform, measured, sides, name in options.censored_zeros)
        raised = measured if floor is None else np.where(measured == 0, floor, measured)
        transform.check(name, raised)
        transform = transform.suited_to(np.sort(measured[sides == 0]), power)
        plain[observed] = transform.forward(raised)
    screen(name, measured, plain[observed], outliers=isinstance(family, Gaussian))
    return Measurements(
        name, where, transform, values, modelled, lost_values, plain, size, side, floor
    )


def _companion(
    ds: xr.Dataset, name: str, role: str, column: str, where: Locations, replicates: Sizes
) -> Array:
    """(locations, 1 or R): a variable that says something of each value of `name`."""
    if not set(ds[column].dims) <= set(ds[name].dims):
        raise SPDEValueError(
            f"The {role} {column!r} has dimensions that {name!r} lacks.",
            "Align them.",
            names=[column, name],
        )
    return where.flatten(ds[column], replicates)


def _sides(
    ds: xr.Dataset,
    name: str,
    values: Array,
    where: Locations,
    options: DataOptions,
    replicates: Replicates,
) -> Array:
    side = np.zeros((len(values), 1))
    if name in options.censored:
        column = options.censored[name]
        flags = _companion(ds, name, "flag", column, where, replicates.dims)
        side = np.where(np.isnan(values + flags), 0, flags)
        families.check_flags(name, column, side)
    return np.where(values == 0, 1.0, side) if name in options.censored_zeros else side


def _with_sizes(
    ds: xr.Dataset,
    name: str,
    values: Array,
    where: Locations,
    options: DataOptions,
    replicates: Replicates,
) -> tuple[Array, Array]:
    """The values, less any zero out of zero, which says nothing; and their exposure or trials."""
    if name not in options.sizes:
        return values, np.ones((len(values), 1))
    column, role = options.sizes[name], "trials" if name in options.trials else "exposure"
    size = _companion(ds, name, role, column, where, replicates.dims)
    values = np.where((values == 0) & (size == 0), np.nan, values)
    used = np.broadcast_to(size, values.shape)[~np.isnan(values)]
    families.check_sizes(f"The {role} {column!r} of {name!r}", used, whole=role == "trials")
    return values, np.where(size > 0, size, 1)


def _floor(
    name: str, transform: Transform, values: Array, side: Array, zeros_are_censored: bool
) -> float | None:
    """Where zeros are true ones, the greatest value that stands for zero.

    Under a transform nothing lies below zero, so a flag there marks a true one. A root needs a
    floor for any upper limit, or the Gaussian below the limit would fold back over it.
    """
    if zeros_are_censored and (values < 0).any():
        raise SPDEValueError(
            f"{name!r} has negative values, such as {values.min():g}, so its zeros are no lower "
            "end.",
            "Set codes for missing data to NaN, or leave censored out.",
            names=[name],
        )
    if transform is ROOT:
        return 0.0 if (side > 0).any() else None
    if transform is IDENTITY:
        return 0.0 if zeros_are_censored else None
    positive = values[(side == 0) & (values > 0)]
    if not ((side > 0) & (values == 0)).any() or not positive.size:
        return None
    return float(positive.min()) / 2


def error_variance(
    ds: xr.Dataset, variable: Measurements, column: str | None, replicates: Sizes
) -> Array:
    """Known variances (locations, 1 or R) on the Gaussian scale, from the sd named `column`."""
    sd = _known_sd(ds, variable, column, replicates)
    if variable.modelled is not variable.values:
        # The same on the data's scale under every transform, so that their likelihoods compare.
        vast = _VAST * (np.nanmax(variable.modelled) - np.nanmin(variable.modelled))
        sd = np.where(variable.observed & (variable.modelled != variable.values), vast, sd)
    if variable.transform is not IDENTITY and (column is not None or sd.any()):
        # The delta method. Where nothing was measured, any valid value will do.
        zero = (variable.floor or 1) if variable.transform is LOG else 0
        sd = sd * variable.transform.slope(np.where(variable.modelled > 0, variable.modelled, zero))
    return np.nan_to_num(sd) ** 2


def _known_sd(
    ds: xr.Dataset, variable: Measurements, column: str | None, replicates: Sizes
) -> Array:
    name, where = variable.name, variable.where
    if column is None:
        return np.zeros((len(where.raw), 1))
    sd = _companion(ds, name, "error", column, where, replicates)
    if variable.side.any():  # a laboratory gives none for a non-detect
        sd = np.where((variable.side != 0) & np.isnan(sd), 0, sd)
    unusable = np.count_nonzero(variable.observed & (np.isnan(sd) | (sd < 0)))
    if unusable:
        raise SPDEValueError(
            f"The error {column!r} is missing or negative at {unusable} observation(s) of "
            f"{name!r}.",
            f"Give each a standard deviation of 0 or more, or set {name!r} to NaN.",
            names=[column, name],
        )
    return sd
