"""A target's locations, replicates and covariates, in the terms of the fit.

`at` is always the user's Dataset of those locations.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xspde.common import Array, units, warn
from xspde.common.messages import Argument, Code, Message, Phrase, SPDEValueError
from xspde.engines.functional import Functional
from xspde.inputs.forms import ragged
from xspde.inputs.forms.tables import UNNAMED, Table, as_dataset
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import conventions, crs, locations
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.recognition import NotFoundError
from xspde.inputs.targets import checks
from xspde.inputs.targets.selection import ReplicateSelection, select


@dataclass(frozen=True, eq=False)
class Target:
    """Locations for some of the variables. The arrays cover only the t valid locations."""

    given: Locations  # in their own CRS and unit
    where: Locations  # in those of the fit
    selection: ReplicateSelection  # of m replicates at each location
    variables: list[int]
    terms: list[Array]  # (1 or t, 1 or m) for each of the k coefficients, in users' units
    drivers: list[Array]  # the same for each of the c terms of `varying`

    @property
    def term_slots(self) -> int:
        """m if some covariate differs between the slots, and otherwise 1."""
        return max((term.shape[1] for term in [*self.terms, *self.drivers]), default=1)

    def read(
        self, inputs: Inputs, rows: Array | None = None, slots: range | None = None
    ) -> tuple[Functional, Array]:
        """Some rows and slots, or all, with their provisional mean (t, p, 1 or m).

        That mean is NaN where a covariate is missing.
        """
        rows = np.arange(len(self.where.points)) if rows is None else rows
        slots = range(self.selection.count) if slots is None else slots
        design, drivers = (_stacked(own, rows, slots) for own in (self.terms, self.drivers))
        width = design.shape[2] if drivers.shape[2] == 1 else drivers.shape[2]
        missing = np.zeros((len(rows), len(inputs.names), width), bool)
        for owners, array in ((inputs.owner, design), (inputs.drivers.owner, drivers)):
            for k, j in enumerate(owners):
                missing[:, j] |= np.isnan(array[:, k])
        offset, design = inputs.offset_and_design(np.nan_to_num(design, copy=False))
        replicates = self.replicates[:, slots]
        functional = Functional(
            self.where.points[rows],
            design,
            np.nan_to_num(drivers),
            replicates if len(replicates) == 1 else replicates[rows],
            self.selection.timeline,
        )
        return functional, np.where(missing, np.nan, offset)

    @property
    def replicates(self) -> Array:
        """(1 or t, m): the replicate that each value is of, or -1."""
        numbers = self.selection.numbers
        return numbers if len(numbers) == 1 else numbers[self.where.valid]


def _stacked(terms: list[Array], rows: Array, slots: range) -> Array:
    """(rows, terms, 1 or slots)."""
    varies = any(term.shape[1] > 1 for term in terms)
    columns = np.array(slots if varies else [0], int)
    stacked = np.empty((len(rows), len(terms), len(columns)))
    for k, term in enumerate(terms):
        stacked[:, k] = term[np.ix_(rows % len(term), columns % term.shape[1])]
    return stacked


def target_dataset(inputs: Inputs, at: Table | None) -> xr.Dataset:
    """What a user passed as `at`. None stands for the data's own locations."""
    if at is None:
        return inputs.dataset
    ds = as_dataset(at)
    covariates = inputs.options.target_covariates
    lacking = [name for name in covariates if name not in ds.variables]
    if isinstance(at, xr.DataArray) and UNNAMED in ds.data_vars and len(lacking) == 1:
        ds = ds.rename({UNNAMED: lacking[0]})  # as a raster that was just opened
    needed = [
        *inputs.options.covariates,
        *inputs.names,
        *(axis.dim for axis in inputs.replicates.axes),
    ]
    return ragged.as_long_table(ds, needed)


def find_targets(
    inputs: Inputs,
    at: xr.Dataset,
    longest_range: float,
    *,
    with_mean: bool = True,
    needed: Callable[[Target], Array] | None = None,
) -> list[Target]:
    """Each variable goes to its own locations in `at`, or else to the only ones there.

    Without `with_mean` the means' terms are zero, so their covariates are not needed. If only
    some locations are `needed`, the others may lack covariates without a warning.
    """
    targets = []
    for found, variables in _group_by_locations(inputs, at).items():
        given = _with_projection(inputs, found)
        where = _in_fitted_system(inputs, given)
        if at is not inputs.dataset:
            checks.check_distance(inputs, where, longest_range)
            if given.unit is None or inputs.where.unit is None:
                checks.warn_of_speck(inputs, where)
            checks.warn_of_depths(inputs, at, where)
            checks.warn_of_other_times(inputs, at)
            checks.warn_of_misnamed_times(inputs, at)
        target = _target(inputs, at, given, where, variables, with_mean)
        if any(np.isnan(term).any() for term in [*target.terms, *target.drivers]):
            _report_missing(inputs, target, where.valid if needed is None else needed(target))
        targets.append(target)
    return targets


def _group_by_locations(inputs: Inputs, at: xr.Dataset) -> dict[Locations, list[int]]:
    """Each set of locations in `at`, in its own system, with the variables to predict there."""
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
    """By the variable's own coordinates, or another variable's, or any that are recognised."""
    fitted = inputs.where
    variable = name if name in at.data_vars else None
    declared = None if at is inputs.dataset else crs.declared(at, variable)
    # A table's points outrank its columns, which may be left from before a change of CRS.
    points = [
        str(key) for key, own in at.variables.items() if conventions.FROM_GEOMETRY in own.attrs
    ]
    if declared is not None and fitted.crs is not None and len(points) >= fitted.dim:
        return locations.find(at, points[: fitted.dim], variable=variable)

    # Coordinates that may be projected are read as they are, and transformed afterwards.
    own_geometry = None if fitted.in_degrees else fitted.geometry
    for coords in [inputs.coords[name], *inputs.coords.values()]:
        if all(coordinate in at.variables for coordinate in coords):
            geometry = fitted.geometry if declared is None or declared.geographic else own_geometry
            return locations.find(at, coords, geometry, variable=variable)
    try:
        return locations.find(at, None, own_geometry, variable=variable, dim=fitted.dim)
    except NotFoundError as error:
        raise SPDEValueError(_other_coordinates(inputs, list(at.variables))) from error


def _with_projection(inputs: Inputs, where: Locations) -> Locations:
    """Data that are fitted in degrees may have projected coordinates too, and a target those."""
    projection = crs.declared(inputs.dataset, None)
    if not inputs.where.in_degrees or where.crs or projection is None or projection.geographic:
        return where
    projection = projection.in_unit(where.unit)
    coords = where.coords | projection.coordinates
    return replace(where, crs=projection, declared=projection, coords=coords).with_axes(projection)


def _in_fitted_system(inputs: Inputs, where: Locations) -> Locations:
    fitted = inputs.where
    try:
        return where.in_system_of(fitted)
    except units.UnitMismatchError:
        if where.in_degrees != fitted.in_degrees:
            raise SPDEValueError(_other_coordinates(inputs, list(where.names))) from None
        raise SPDEValueError(
            f"The target's coordinates are in {where.unit} ({where.describe()}), and the data's "
            f"in {fitted.unit} ({fitted.describe()}).",
            "Convert the target.",
        ) from None


def _other_coordinates(inputs: Inputs, names: list[Hashable]) -> str:
    fitted = inputs.where
    if fitted.in_degrees:
        remedy: str = Phrase(
            "Declare the target's CRS",
            Code(", as with at.rio.write_crs(...)"),
            ", or fit in the data's projected coordinates with ",
            Argument("geometry", "plane"),
            ".",
        )
    else:
        remedy = "Give the target the fit's coordinates, or declare the CRS of the data."
    return Message(
        f"The fit is in {list(fitted.names)} ({fitted.geometry}), but the target has other "
        f"coordinates: {names}.",
        remedy,
        names=names,
    )


def _target(
    inputs: Inputs,
    at: xr.Dataset,
    given: Locations,
    where: Locations,
    variables: list[int],
    with_mean: bool,
) -> Target:
    selection = select(inputs.replicates, at, where)
    # The data's own gaps may have categories that no observation has, which is no user's slip.
    strict = at is not inputs.dataset
    # A replicate's labels may be covariates too, and the fit knows them.
    at = at.assign_coords({k: v for k, v in selection.coords.items() if k not in at.variables})
    at = at.assign(_covariates_of_replicates(inputs, at, selection))
    terms = []
    for j, trend in enumerate(inputs.trends):
        columns = [np.zeros((1, 1))] * len(trend.labels)
        if with_mean and j in variables:
            columns = trend.columns(at, where, selection.sizes, strict=strict)
        terms += _at_valid(columns, where)
    columns = inputs.drivers.columns(at, where, selection.sizes, variables, strict=strict)
    target = Target(given, where, selection, variables, terms, _at_valid(columns, where))
    if with_mean and inputs.data.separate and selection.new_labels:
        raise SPDEValueError(
            Phrase(
                "With ",
                Argument("replicate_mean", "separate"),
                f" each time has its own mean, so there is none for {selection.new_labels[0]}.",
            ),
            "Ask for the data's times, or fit with a shared mean.",
        )
    return target


def _at_valid(columns: list[Array], where: Locations) -> list[Array]:
    return [own[where.valid] if len(own) == len(where.raw) else own for own in columns]


def _covariates_of_replicates(
    inputs: Inputs, at: xr.Dataset, selection: ReplicateSelection
) -> dict[str, xr.Variable]:
    """Those that the target lacks, and the fit knows because they are the same at all places."""
    dims, numbers = inputs.replicates.dims, selection.numbers
    if len(numbers) > 1 or selection.new_labels or (numbers < 0).any():
        return {}
    known = {}
    for name in inputs.options.covariates:
        own = inputs.dataset.variables[name]
        if name not in at.variables and own.dims and set(own.dims) <= set(dims):
            by_replicate = own.to_base_variable().set_dims(dims).values.ravel()
            by_replicate = inputs.replicates.by_number(
                np.tile(by_replicate, inputs.replicates.label_count)
            )
            values = by_replicate[numbers].reshape(*selection.sizes.values(), 1)
            known[name] = xr.Variable(tuple(selection.sizes), values[..., 0], own.attrs)
    return known


def _report_missing(inputs: Inputs, target: Target, needed: Array) -> None:
    variables = target.variables
    missing = np.zeros((len(target.where.points), len(inputs.names), target.term_slots), bool)
    for j, term in zip(
        [*inputs.owner, *inputs.drivers.owner], [*target.terms, *target.drivers], strict=True
    ):
        missing[:, j] |= np.isnan(term)
    # A row without a date has no season, and its result is NaN anyway.
    missing &= target.replicates.max(axis=1, initial=-1)[:, None, None] >= 0
    if not missing.any():
        return
    names = set(inputs.options.scaling_covariates)
    for j in variables:
        if missing[:, j].any():
            terms = inputs.trends[j].terms
            names.update(term.name for term in terms if term.name and not term.is_random)
    count = missing[needed[target.where.valid]].any(axis=(1, 2)).sum()
    message = f"A covariate among {sorted(names)} is missing (NaN) at {count} target location(s)"
    if missing[:, variables].all():
        raise SPDEValueError(f"{message}, which is all of them.", "Fill it in.")
    if count:
        warn(f"{message}, so the result is NaN there.")
