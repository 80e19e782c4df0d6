"""Reading one variable: its values, checked against its transform or family, and known errors."""

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.inputs import families
from xspde.inputs.distributions.transforms import IDENTITY, LOG, ROOT, TRANSFORMS, Transform
from xspde.inputs.measurements import Measurements
from xspde.inputs.options import DataOptions
from xspde.inputs.replicates import Replicates
from xspde.inputs.space.locations import Locations
from xspde.model.families.base import LinkFamily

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

    def companion(role: str, column: str) -> Array:
        """(locations, 1 or R): another variable, which says something of each value."""
        if not set(ds[column].dims) <= set(ds[name].dims):
            raise SPDEValueError(
                f"The {role} {column!r} has dimensions that {name!r} lacks.",
                "Align them.",
                names=[column, name],
            )
        return where.flatten(ds[column], replicates.dims)

    values = where.flatten(ds[name], replicates.dims)
    values = _where_placed(name, values, where, replicates)
    family = options.family_of(name)

    size = np.ones((len(values), 1))
    side = sd = np.zeros((len(values), 1))
    if name in options.censored:
        flags = companion("flag", options.censored[name])
        side = np.where(np.isnan(values + flags), 0, flags)
        families.check_flags(name, options.censored[name], side)
    if name in options.censored_zeros:
        side = np.where(values == 0, 1.0, side)
    if isinstance(family, LinkFamily) and name in options.sizes:
        column, role = options.sizes[name], options.size_role(name)
        size = companion(role, column)
        values = np.where((values == 0) & (size == 0), np.nan, values)  # 0 of 0 says nothing
        used = np.broadcast_to(size, values.shape)[~np.isnan(values)]
        if options.has_own_size(name) and not used.all():
            rows = np.flatnonzero(((values > 0) & (size == 0)).any(axis=1))
            raise SPDEValueError(
                f"{name!r} has counts where there is no {ds[column].attrs['long_name']} at all, "
                f"{where.in_rows(ds, rows)}.",
                Phrase("Mend those, or name each count's own size in ", Argument("exposure"), "."),
                names=[name],
            )
        subject = f"The {role} {column!r} of {name!r}"
        families.check_sizes(subject, column, used, whole=role == "trials")
        size = np.where(size > 0, size, 1)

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

    if name in options.error:
        column = options.error[name]
        sd = _checked_sd(name, column, companion("error", column), side, observed)
    if modelled is not values:
        # The same on the data's scale under every transform, so that their likelihoods compare.
        sd = np.where(observed & (modelled != values), _VAST * np.ptp(measured), sd)
    if transform is not IDENTITY and (name in options.error or sd.any()):
        # The delta method. Where nothing was measured, any valid value will do.
        zero = (floor or 1) if transform is LOG else 0
        sd = sd * transform.slope(np.where(modelled > 0, modelled, zero))
    error = np.nan_to_num(sd) ** 2
    return Measurements(name, where, transform, values, modelled, plain, size, side, error, floor)


def _where_placed(name: str, values: Array, where: Locations, replicates: Replicates) -> Array:
    """The values (locations, R), with NaN where a location has no coordinates or no label."""
    unlabelled = where.valid & (replicates.label_at(where) < 0)
    count = np.count_nonzero(~np.isnan(values[unlabelled]))
    if count:
        warn(
            f"{count} value(s) of {name!r} have no {replicates.column!r}, and are dropped.",
            names=[name, replicates.column],
        )
    return np.where((where.valid & ~unlabelled)[:, None], values, np.nan)


def _checked_sd(name: str, column: str, sd: Array, side: Array, observed: Array) -> Array:
    """The known sds (locations, 1 or R) in `column`, which every value but a limit must have."""
    if side.any():  # a laboratory gives none for a non-detect
        sd = np.where((side != 0) & np.isnan(sd), 0, sd)
    unusable = np.count_nonzero(observed & (np.isnan(sd) | (sd < 0)))
    if unusable:
        raise SPDEValueError(
            f"The error {column!r} is missing or negative at {unusable} observation(s) of "
            f"{name!r}.",
            f"Give each a standard deviation of 0 or more, or set {name!r} to NaN.",
            names=[column, name],
        )
    return sd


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
            Phrase("Set codes for missing data to NaN, or leave ", Argument("censored"), " out."),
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
