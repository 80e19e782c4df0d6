"""A target's locations, replicates and covariates, in the terms of the fit.

`at` is always the user's Dataset of those locations.
"""

import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import xarray as xr

from xspde.common import Array, memory, units, warn
from xspde.common.indexing import sample
from xspde.common.messages import Argument, Code, Part, Phrase, SPDEKeyError, SPDEValueError
from xspde.engines.functional import Functional
from xspde.engines.posterior import Posterior
from xspde.inputs.averages.spans import Spans
from xspde.inputs.forms import ragged
from xspde.inputs.forms.tables import UNNAMED, Table, as_dataset, geometry_name, points_of_shapes
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.term import ModelFrame
from xspde.inputs.rasters.argument import split
from xspde.inputs.rasters.opening import Layout
from xspde.inputs.rasters.stack import Rasters
from xspde.inputs.sources import plain_name
from xspde.inputs.space import crs, locations, patches
from xspde.inputs.space.depths import dims_of
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.recognition import NotFoundError
from xspde.inputs.targets import checks
from xspde.inputs.targets.design import TargetDesign, at_valid, stacked
from xspde.inputs.targets.linearising import Rows, linearised
from xspde.inputs.targets.selection import ReplicateSelection, select
from xspde.inputs.variables import own_geometry

_DESIGN_COPIES = 3
_SCREENED = 50_000  # targets, among which sentinels in a stack of covariates are sought


@dataclass(frozen=True, eq=False)
class Target:
    """Locations for some of the variables. The arrays cover only the t valid locations."""

    given: Locations  # in their own CRS and unit
    where: Locations  # in those of the fit
    selection: ReplicateSelection  # of m replicates at each location
    variables: list[int]
    design: TargetDesign
    drivers: list[Array]  # (1 or t, 1 or m) for each of the c terms of `varying`
    spans: Spans | None = None  # if the fit has `Extents`

    @property
    def term_slots(self) -> int:
        """The m slots if some covariate differs between them, and otherwise 1."""
        return max([self.design.width, *(driver.shape[1] for driver in self.drivers)])

    def read(
        self,
        inputs: Inputs,
        posterior: Posterior | None = None,
        rows: Array | None = None,
        slots: range | None = None,
    ) -> tuple[Functional, Array]:
        """The functional of some rows and slots, or of all, and its offset (t, p, 1 or m).

        The offset is the provisional mean, and is NaN where a covariate is missing. Means over
        areas or depths are linearised about any `posterior`.
        """
        rows = np.arange(len(self.where.points)) if rows is None else rows
        slots = range(self.selection.count) if slots is None else slots
        memory.check(
            memory.NUMBER * _DESIGN_COPIES * len(rows) * len(inputs.labels) * self.term_slots,
            f"The {len(inputs.labels):,} terms of the mean at {len(rows):,} targets",
            "Take a part of the target, or a coarser grid.",
        )
        extents, averaging = None, None
        if self.spans is not None:
            locations = np.flatnonzero(self.where.valid)[rows]
            extents = self.spans.extents(locations)
            if extents.is_mean.any():
                averaging = self.design.averaging(self.spans.interior(locations), rows, slots)
        design = self.design.columns(rows, slots, averaging)
        drivers = stacked(self.drivers, rows, slots)
        width = design.shape[2] if drivers.shape[2] == 1 else drivers.shape[2]
        missing = np.zeros((len(rows), len(inputs.names), width), bool)
        for columns, owner in ((design, inputs.owner), (drivers, inputs.drivers.owner)):
            for j in np.unique(owner):
                missing[:, j] |= np.isnan(columns)[:, owner == j].any(axis=1)
        offset, design = inputs.offset_and_design(np.nan_to_num(design, copy=False))
        replicates = self.replicates[:, slots]
        functional = Functional(
            self.where.points[rows],
            design,
            np.nan_to_num(drivers),
            replicates if len(replicates) == 1 else replicates[rows],
            self.selection.timeline,
            extents=extents,
        )
        plain = Rows(functional, np.where(missing, np.nan, offset))
        if averaging is None or posterior is None:
            return plain
        return linearised(inputs, posterior, plain, averaging, self.variables)

    @property
    def replicates(self) -> Array:
        """(1 or t, m): the replicate that each value is of, or -1."""
        numbers = self.selection.numbers
        return numbers if len(numbers) == 1 else numbers[self.where.valid]


def target_dataset(inputs: Inputs, at: object) -> xr.Dataset:
    """The user's `at` as a Dataset, with any of the fit's rasters that it lacks.

    None stands for the finest of those rasters, or else for the data's own locations.
    """
    if at is None and inputs.rasters is None:
        return inputs.dataset
    ds = _target_dataset(inputs, at)
    # A source's covariates go by their plain names in a target.
    plain = _plain_covariates(inputs)
    own = {name: ds.variables[plain[name]] for name in plain if plain[name] in ds.variables}
    return ds.assign({name: own[name] for name in own if name not in ds.variables})


def _plain_covariates(inputs: Inputs) -> dict[str, str]:
    paths = inputs.options.source.values()
    return {name: plain_name(name, paths) for name in inputs.options.covariates}


def _target_dataset(inputs: Inputs, at: object) -> xr.Dataset:
    if at is None or isinstance(at, str | os.PathLike | list | tuple | dict):
        like = Layout(inputs.where.names, [axis.dim for axis in inputs.replicates.axes])
        given = inputs.rasters if at is None else Rasters(tuple(split(at, xr.Dataset(), like)[1]))
        assert given is not None
        ds = _with_rasters(inputs, _as_target(inputs, given.grid(inputs.where)), given)
        offered = given.names
    else:
        ds = _as_target(inputs, at)
        if inputs.data.extents is not None and (areas := _with_areas(inputs, ds)) is not None:
            return areas
        offered = [str(name) for name, array in ds.data_vars.items() if array.ndim > 1]
    if at is None or inputs.rasters is None:
        return ds
    checks.warn_of_misnamed_rasters(inputs, ds, offered)
    outranking = [raster.name for raster in inputs.rasters.layers if raster.outranks]
    columns = [name for name in outranking if name in ds.variables and name not in offered]
    return _with_rasters(inputs, ds.drop_vars(columns), inputs.rasters)


def _with_areas(inputs: Inputs, ds: xr.Dataset) -> xr.Dataset | None:
    """A target with its patches, if it has polygons or is the grid of the data's own cells."""
    shapes, (key, *_) = None, inputs.where.names
    if geometry_name(ds) is not None:
        from xspde.inputs.areas.shapes import take_polygons  # only now, because it loads shapely

        ds, shapes = take_polygons(ds) or (ds, None)
    elif patches.has_areas(ds, key):
        return ds
    own = inputs.dataset.variables
    is_own_grid = inputs.options.areas.get(inputs.names[0]) == key and all(
        name in ds.variables and ds.variables[name].equals(own[name]) for name in inputs.where.names
    )
    if shapes is None and not (is_own_grid and patches.name_of(key, patches.OUTLINES) not in own):
        return None
    from xspde.inputs.areas.reading import Areas

    given = _with_projection(inputs, _locate(inputs, ds, inputs.names[0]))
    if given.crs is None:  # it is in the fit's system
        given = _in_fitted_system(inputs, given)
    is_needed = given.valid if shapes is None else np.ones(len(given.raw), bool)
    areas = Areas(ds, given, inputs.where, shapes, is_needed, len(given.raw))
    ds = areas.with_patches(
        () if inputs.rasters is None else inputs.rasters.layers, inputs.weighting
    )
    size = ds.variables[patches.name_of(given.names[0], patches.SIZE)]
    keys = inputs.options.areas.values()
    return ds.assign({patches.name_of(key, patches.SIZE): size for key in keys})


def _with_rasters(inputs: Inputs, ds: xr.Dataset, rasters: Rasters) -> xr.Dataset:
    lacking = [name for name in _plain_covariates(inputs).values() if name not in ds.variables]
    if set(lacking).isdisjoint(rasters.names):
        return ds
    given = _with_projection(inputs, _locate(inputs, ds, inputs.names[0]))
    if given.crs is None:  # it is in the fit's system
        given = _in_fitted_system(inputs, given)
    return rasters.at_target(ds, given, lacking)


def _as_target(inputs: Inputs, at: object) -> xr.Dataset:
    ds = as_dataset(cast(Table, at))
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
    with_depth: bool = True,
    needed: Callable[[Target], Array] | None = None,
) -> list[Target]:
    """The targets in `at`. Each variable goes to its own locations there, or to the only ones.

    Without `with_mean` the means' terms are zero, so their covariates are not needed. If only
    some locations are `needed`, the others may lack covariates without a warning.
    """
    targets = []
    for found, variables in _group_by_locations(inputs, at).items():
        depth_names = depth_names_in(inputs, at, variables[0]) if with_depth else []
        if with_depth and inputs.options.depth and not depth_names:
            raise _lacks_depth(inputs)
        given = _with_projection(inputs, found).along(at, dims_of(at, depth_names))
        where = _in_fitted_system(inputs, given)
        if at is not inputs.dataset:
            checks.check_distance(inputs, where, longest_range)
            if given.unit is None or inputs.where.unit is None:
                checks.warn_of_speck(inputs, where)
            checks.warn_of_depths(inputs, at, where)
            checks.warn_of_other_times(inputs, at)
            checks.warn_of_misnamed_times(inputs, at)
        target = _target(inputs, at, given, where, variables, depth_names, with_mean)
        _report_missing(inputs, target, needed)
        some = sample(len(where.points), max(_SCREENED // target.term_slots, 1))
        for term in target.design.deferred:
            target.design.read(term, some, range(target.selection.count), checking=True)
        targets.append(target)
    return targets


def depth_names_in(inputs: Inputs, at: xr.Dataset, j: int = 0) -> list[str]:
    """A target's depths: under the data's names, or else as the usual interval or point."""
    options = inputs.options
    if not options.depth:
        return []
    choices = [options.depth_of(inputs.names[j]), options.depth, ["top", "bottom"], ["depth"]]
    return next((names for names in choices if set(names) <= set(at.variables)), [])


def layer_dims(inputs: Inputs, at: xr.Dataset) -> list[Hashable]:
    """The dimensions along which a target's depths change, and its positions do not."""
    dims = dims_of(at, depth_names_in(inputs, at))
    return dims and [dim for dim in dims if dim not in locations_in(inputs, at).dims]


def _lacks_depth(inputs: Inputs) -> SPDEKeyError:
    options = inputs.options
    top, bottom = options.depth if len(options.depth) == 2 else ("top", "bottom")
    point = options.depth[0] if len(options.depth) == 1 else "depth"
    return SPDEKeyError(
        f"The fit has a depth, and the target has no {' and '.join(map(repr, options.depth))}.",
        Phrase(
            "Give it the layers or the depth that you want",
            Code(
                f", as in at.assign_coords({top}=('layer', [0, 10]), {bottom}=('layer', [10, 30])) "
                f"or at.assign_coords({point}=20)"
            ),
            ".",
        ),
        names=options.depth,
    )


def locations_in(inputs: Inputs, at: xr.Dataset) -> Locations:
    """The first variable's locations in `at`, in the fit's system, without any checks."""
    return _in_fitted_system(inputs, _with_projection(inputs, _locate(inputs, at, inputs.names[0])))


def _group_by_locations(inputs: Inputs, at: xr.Dataset) -> dict[Locations, list[int]]:
    """Each set of locations in `at`, in its own system, with the variables to predict there."""
    by_search: dict[Hashable, Locations] = {}  # saves reading the same coordinates again
    by_coordinates: dict[tuple[str, ...], Locations] = {}
    groups: dict[Locations, list[int]] = {}
    for j, name in enumerate(inputs.options.fields):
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
    points = points_of_shapes(at)
    if points and patches.has_areas(at, points[0]) and at is not inputs.dataset:
        geometry = fitted.geometry if declared is None else None
        return locations.find(at, points, geometry, variable=variable)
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
    if "geometry" in others:
        remedy: Part = Code("For means over polygons, use fit.aggregate(polygons).")
    elif fitted.in_degrees:
        remedy = Phrase(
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
    depth_names: list[str],
    with_mean: bool,
) -> Target:
    selection = select(inputs.replicates, at, where)
    # The data's own gaps may have categories that no observation has, which is no user's slip.
    is_target = at is not inputs.dataset
    # A replicate's labels may be covariates too, and the fit knows them.
    at = at.assign_coords({k: v for k, v in selection.coords.items() if k not in at.variables})
    at = at.assign(_covariates_of_replicates(inputs, at, selection))
    frame = ModelFrame(at, where, selection.sizes, is_target, depth_names)
    spans, axis = None, inputs.depth_axis
    if inputs.data.extents is not None:
        key = given.names[0] if patches.has_areas(at, given.names[0]) else None
        spans = Spans.of(at, where, key, depth_names, None if axis is None else axis.unit)
        spans = replace(spans, axis=axis, is_target=is_target)
        if depth_names and is_target:
            checks.check_depths(inputs, at, spans)
        # The data's own empty rows may lack a depth or an area, and get no result.
        where = replace(where, raw=np.where(spans.is_known[:, None], where.raw, np.nan))
        spans, frame = replace(spans, where=where), frame._replace(where=where)
    design = TargetDesign.of(frame, inputs.placed, variables if with_mean else [])
    drivers = [at_valid(column, frame) for column in inputs.drivers.columns(frame, variables)]
    target = Target(given, where, selection, variables, design, drivers, spans)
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


def _report_missing(
    inputs: Inputs, target: Target, needed: Callable[[Target], Array] | None
) -> None:
    """Tell of gaps in the covariates that a result cannot do without."""
    variables, where = target.variables, target.where
    gaps = [
        (j, [term.name], reading)
        for j, term, _ in inputs.placed
        if not term.is_random
        for reading in target.design.readings.get(term, ())
    ]
    scaling = inputs.options.scaling_covariates
    gaps += [(j, scaling, own) for j, own in zip(inputs.drivers.owner, target.drivers, strict=True)]
    gaps = [(j, names, own) for j, names, own in gaps if np.isnan(own).any()]
    if not gaps:
        return
    missing = np.zeros((len(where.points), len(inputs.names), target.term_slots), bool)
    for j, _, reading in gaps:
        missing[:, j] |= np.isnan(reading)
    # A row without a date has no season, and its result is NaN anyway.
    missing &= target.replicates.max(axis=1, initial=-1)[:, None, None] >= 0
    if not missing.any():
        return
    names = {name for _, own, _ in gaps for name in own if name}
    is_needed = where.valid if needed is None else needed(target)
    count = missing[is_needed[where.valid]].any(axis=(1, 2)).sum()
    message = f"A covariate among {sorted(names)} is missing (NaN) at {count} target location(s)"
    if missing[:, variables].all():
        raise SPDEValueError(
            f"{message}, which is all of them.", "Fill it in.", names=sorted(names)
        )
    if count:
        warn(f"{message}, so the result is NaN there.", names=sorted(names))
