"""A target's locations, replicates and covariates, in the terms of the fit.

`at` is always the user's Dataset of those locations.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xspde.common import Array, units, warn
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.engines.functional import Functional
from xspde.inputs.forms import ragged
from xspde.inputs.forms.tables import UNNAMED, Table, as_dataset
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.term import ModelFrame
from xspde.inputs.space import conventions, crs, locations
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.recognition import NotFoundError
from xspde.inputs.targets import checks
from xspde.inputs.targets.selection import ReplicateSelection, select
from xspde.inputs.variables import own_geometry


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
        """The m slots if some covariate differs between them, and otherwise 1."""
        return max((term.shape[1] for term in [*self.terms, *self.drivers]), default=1)

    def read(
        self, inputs: Inputs, rows: Array | None = None, slots: range | None = None
    ) -> tuple[Functional, Array]:
        """The functional of some rows and slots, or of all, and its offset (t, p, 1 or m).

        The offset is the provisional mean, and is NaN where a covariate is missing.
        """
        rows = np.arange(len(self.where.points)) if rows is None else rows
        slots = range(self.selection.count) if slots is None else slots
        design, drivers = (
            self._stacked(terms, rows, slots) for terms in (self.terms, self.drivers)
        )
        width = design.shape[2] if drivers.shape[2] == 1 else drivers.shape[2]
        columns = [*design.swapaxes(0, 1), *drivers.swapaxes(0, 1)]
        missing = _missing(inputs, columns, len(rows), width)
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

    def _stacked(self, terms: list[Array], rows: Array, slots: range) -> Array:
        """Some rows and slots of the terms, as one (rows, terms, 1 or slots)."""
        width = max((term.shape[1] for term in terms), default=1)
        index = np.ix_(rows, np.array(slots if width > 1 else [0], int))
        stacked = np.empty((len(rows), len(terms), index[1].size))
        for k, term in enumerate(terms):
            stacked[:, k] = np.broadcast_to(term, (len(self.where.points), width))[index]
        return stacked


def _missing(inputs: Inputs, columns: list[Array], rows: int, slots: int) -> Array:
    """(rows, p, slots): whether a variable lacks one of the `columns`, its terms and drivers."""
    missing = np.zeros((rows, len(inputs.names), slots), bool)
    for j, column in zip([*inputs.owner, *inputs.drivers.owner], columns, strict=True):
        missing[:, j] |= np.isnan(column)
    return missing


def target_dataset(inputs: Inputs, at: Table | None) -> xr.Dataset:
    """The user's `at` as a Dataset. None stands for the data's own locations."""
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
    """The targets in `at`. Each variable goes to its own locations there, or to the only ones.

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


def locations_in(inputs: Inputs, at: xr.Dataset) -> Locations:
    """The first variable's locations in `at`, in the fit's system, without any checks."""
    return _in_fitted_system(inputs, _with_projection(inputs, _locate(inputs, at, inputs.names[0])))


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
    """A variable's locations in `at`: by its coordinates, another's, or any that are recognised."""
    fitted = inputs.where
    variable = name if name in at.data_vars else None
    declared = None if at is inputs.dataset else crs.declared(at, variable)
    # A table's points outrank its columns, which may be left from before a change of CRS.
    points = [str(key) for key, v in at.variables.items() if conventions.FROM_GEOMETRY in v.attrs]
    if declared is not None and fitted.crs is not None and len(points) >= fitted.dim:
        volume = fitted.geometry if fitted.dim == 3 else None
        return locations.find(at, points[: fitted.dim], volume, variable=variable)

    # Coordinates that may be projected are read as they are, and transformed afterwards.
    planar = None if fitted.in_degrees else fitted.geometry
    angles = None if at is inputs.dataset else fitted.angles
    for coords in [inputs.coords[name], *inputs.coords.values()]:
        if all(coordinate in at.variables for coordinate in coords):
            own = crs.declared(at, variable, coords) if at is not inputs.dataset else None
            geometry = fitted.geometry if own is None or own.geographic else planar
            if at is inputs.dataset:
                geometry = own_geometry(at, name, inputs.coords, geometry)
            return locations.find(at, coords, geometry, variable=variable, angles=angles)
    try:
        return locations.find(at, None, planar, variable=variable, dim=fitted.dim, angles=angles)
    except NotFoundError as error:
        raise _other_coordinates(fitted, list(at.variables)) from error


def _with_projection(inputs: Inputs, where: Locations) -> Locations:
    """A target without a CRS in the data's projection, if they were fitted in their degrees."""
    projection = crs.declared(inputs.dataset, None)
    if not inputs.where.in_degrees or where.crs or projection is None:
        return where
    if projection.geographic and not (projection.rotated and where.in_degrees):
        return where
    projection = projection.in_unit(where.raw_unit)
    return replace(where, crs=projection).declaring(projection)


def _in_fitted_system(inputs: Inputs, where: Locations) -> Locations:
    fitted = inputs.where
    try:
        return where.in_system_of(fitted)
    except units.UnitMismatchError:
        if where.in_degrees or fitted.in_degrees:
            raise _other_coordinates(fitted, list(where.names)) from None
        raise SPDEValueError(
            f"The target's coordinates are in {where.unit} ({where.describe()}), and the data's "
            f"in {fitted.unit} ({fitted.describe()}).",
            "Convert the target.",
            names=where.names,
        ) from None


def _other_coordinates(fitted: Locations, others: list[Hashable]) -> SPDEValueError:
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
    return SPDEValueError(
        f"The fit is in {list(fitted.names)} ({fitted.geometry}), but the target has other "
        f"coordinates: {others}.",
        remedy,
        names=fitted.names,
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
    is_target = at is not inputs.dataset
    # A replicate's labels may be covariates too, and the fit knows them.
    at = at.assign_coords({k: v for k, v in selection.coords.items() if k not in at.variables})
    at = at.assign(_covariates_of_replicates(inputs, at, selection))
    frame = ModelFrame(at, where, selection.sizes, is_target)
    terms = []
    for j, trend in enumerate(inputs.trends):
        columns = [np.zeros((1, 1))] * len(trend.labels)
        if with_mean and j in variables:
            columns = trend.columns(frame)
        terms += _at_valid(columns, where)
    columns = inputs.drivers.columns(frame, variables)
    target = Target(given, where, selection, variables, terms, _at_valid(columns, where))
    if with_mean and inputs.data.separate and selection.new_labels:
        raise SPDEValueError(
            Phrase(
                "With ",
                Argument("replicate_mean", "separate"),
                f" each time has its own mean, so there is none for {selection.new_labels[0]}.",
            ),
            "Ask for the data's times, or fit with a shared mean.",
            names=[inputs.options.time],
        )
    return target


def _at_valid(columns: list[Array], where: Locations) -> list[Array]:
    return [term[where.valid] if len(term) == len(where.raw) else term for term in columns]


def _covariates_of_replicates(
    inputs: Inputs, at: xr.Dataset, selection: ReplicateSelection
) -> dict[str, xr.Variable]:
    """The covariates that the target lacks, and the fit knows as they vary only by replicate."""
    dims, numbers = inputs.replicates.dims, selection.numbers
    if len(numbers) > 1 or selection.new_labels or (numbers < 0).any():
        return {}
    known = {}
    for name in inputs.options.covariates:
        covariate = inputs.dataset.variables[name]
        if name not in at.variables and covariate.dims and set(covariate.dims) <= set(dims):
            by_replicate = covariate.to_base_variable().set_dims(dims).values.ravel()
            by_replicate = inputs.replicates.by_number(
                np.tile(by_replicate, inputs.replicates.label_count)
            )
            values = by_replicate[numbers].reshape(*selection.sizes.values(), 1)
            known[name] = xr.Variable(tuple(selection.sizes), values[..., 0], covariate.attrs)
    return known


def _report_missing(inputs: Inputs, target: Target, needed: Array) -> None:
    variables = target.variables
    columns = [*target.terms, *target.drivers]
    missing = _missing(inputs, columns, len(target.where.points), target.term_slots)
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
        raise SPDEValueError(
            f"{message}, which is all of them.", "Fill it in.", names=sorted(names)
        )
    if count:
        warn(f"{message}, so the result is NaN there.", names=sorted(names))
