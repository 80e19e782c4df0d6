"""All the choices about the data, and the data that they give."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd
import xarray as xr

from xspde.common import Array, collected_warnings
from xspde.common.types import Coords, Geometry
from xspde.inputs.findings.base import Finding
from xspde.inputs.findings.table import of_table
from xspde.widgets.data import times
from xspde.widgets.data.boundaries import Boundary, BoundaryFile, GivenBoundary
from xspde.widgets.data.columns import AxisNames, find_axes
from xspde.widgets.data.covariates import Covariates, with_covariates
from xspde.widgets.data.drops import Drop
from xspde.widgets.data.sources import DataSource, ReadOptions, Scripted, from_notebook
from xspde.widgets.data.times import Times
from xspde.widgets.region import Bounds, Region, location_options
from xspde.widgets.script import Script

NO_TIME = ""
_MOST_MARGIN = 0.5  # of the data's sides; a whole country's outline is not to dwarf one field


@dataclass(frozen=True)
class Recipe:
    """The choices about the data. One that is None is guessed, or absent."""

    source: DataSource | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    coords: Coords | None = None
    geometry: Geometry | None = None
    unit: str | None = None
    time: str | None = None
    linked: bool | None = None
    digits_are_dates: bool = True  # if the time has numbers such as 20050215
    mends: frozenset[Hashable] = frozenset()  # the keys of the findings to mend
    drops: tuple[Drop, ...] = ()
    covariates: DataSource | None = None
    boundary: GivenBoundary | BoundaryFile | None = None
    is_coast: bool = False

    @property
    def title(self) -> str:
        """The name by which users know the data."""
        return "no data" if self.source is None else self.source.title


@dataclass(eq=False)
class Prepared:
    """The data as far as their recipe was followed. After an `error` there is no `region`."""

    recipe: Recipe
    scripted: Scripted
    remarks: list[str] = field(default_factory=list)
    axes: AxisNames | None = None
    findings: list[Finding] = field(default_factory=list)
    times: Times | None = None
    time_has_digits: bool = False  # that could be dates
    covariates: Covariates | None = None
    boundary: Boundary | None = None
    region: Region | None = None
    error: Exception | None = None

    @property
    def ds(self) -> xr.Dataset:
        return self.scripted.ds

    @property
    def script(self) -> Script:
        return self.scripted.script

    @property
    def ready_region(self) -> Region:
        """The region, of data that are known to be ready for a fit."""
        assert self.region is not None, "only data that can be fitted have maps"
        return self.region

    def sides(self, name: str) -> xr.DataArray:
        """For each value of a variable: 1 if it is an upper limit, −1 if a lower one, or 0."""
        flags = f"{name}_censored"
        return self.ds[flags].fillna(0) if flags in self.ds.variables else xr.DataArray(0)

    @property
    def box(self) -> Bounds:
        """The box around the data, and around as much of the boundary as is near them."""
        box = self.ready_region.box
        outer = None if self.boundary is None else self.boundary.box
        return box if outer is None else box.union(outer).intersection(box.widened(_MOST_MARGIN))

    @property
    def outline(self) -> Array | None:
        """The outline of the boundary, to draw."""
        return None if self.boundary is None else self.boundary.outline

    @property
    def variables(self) -> list[str]:
        """The variables that could be mapped."""
        others = [] if self.covariates is None else self.covariates.sampled
        names = [] if self.region is None else self.region.variables()
        return [name for name in names if name not in others and name != self.time_name]

    @property
    def possible_covariates(self) -> list[str]:
        """The columns that vary with location, other than coordinates, times and flags."""
        if self.region is None:
            return []
        location_dims = self.region.location_dims()
        excluded = {*self.ds.dims, *self.region.names, self.time_name}
        return [
            str(name)
            for name, variable in self.ds.variables.items()
            if location_dims & set(variable.dims)
            and name not in excluded
            and not str(name).endswith("_censored")
        ]

    @property
    def companions(self) -> list[str]:
        """The columns that could give each value's error, effort or flag."""
        excluded = {*self.ds.dims, *(() if self.axes is None else self.axes[:2])}
        return [
            str(name)
            for name, variable in self.ds.variables.items()
            if variable.ndim and variable.dtype.kind in "fiub" and name not in excluded
        ]

    @property
    def other_dims(self) -> list[str]:
        """The dimensions besides location and time. Maps show the first label of each."""
        dims = [] if self.axes is None else times.further_dims(self.ds, self.axes)
        time_dims = () if self.times is None else self.ds[self.times.name].dims
        return [dim for dim in dims if dim not in time_dims]

    @property
    def has_replicates(self) -> bool:
        """Whether the data are several fields."""
        return self.times is not None or bool(self.other_dims)

    @property
    def time_name(self) -> str | None:
        return None if self.times is None else self.times.name

    @property
    def unmended(self) -> list[Finding]:
        """The faults that are sure, and still there."""
        sure = [fault for fault in self.findings if fault.cure is not None and fault.cure.is_sure]
        return [fault for fault in sure if fault.key not in self.recipe.mends]


def prepare(recipe: Recipe) -> Prepared:
    """Follow a recipe. An error is returned with what came before it, which the page shows."""
    if recipe.source is None:
        return Prepared(recipe, Scripted(xr.Dataset()))
    # A reading that fails is to leave the columns of the last one to pick from.
    data = Prepared(recipe, Scripted(recipe.source.last_read))
    with collected_warnings() as data.remarks:
        try:
            _follow(recipe, recipe.source, data)
        except Exception as error:  # nothing else would ever show it
            data.error = error
    return data


def _follow(recipe: Recipe, source: DataSource, data: Prepared) -> None:
    """Fill in `data`, step by step."""
    data.scripted = source.read(recipe.reading, "ds")
    data.axes = axes = find_axes(data.ds, location_options(recipe.coords, recipe.geometry))
    data.scripted = _labelled(data.scripted, axes, recipe.unit)

    time = times.guess(data.ds, axes) if recipe.time is None else recipe.time
    if time not in times.candidates(data.ds, axes):
        time = None
    layout = None if time is None else times.digits_layout(data.ds[time])
    data.time_has_digits = layout is not None
    if time is not None and layout is not None and recipe.digits_are_dates:
        data.scripted = times.with_dates(data.scripted, time, layout)
    for drop in recipe.drops:
        if drop.suits(data.ds):
            data.scripted = drop.apply(data.scripted)
    data.findings = of_table(data.ds, [axes.east, axes.north], axes.spherical, time)
    for finding in data.findings:
        if finding.cure is not None and finding.key in recipe.mends:
            data.scripted = data.scripted.then(finding.cure.apply(data.ds), finding.cure.code)
    if time is not None:
        data.times = Times.of(data.ds, time, axes, recipe.linked)

    def region(coast: object = None) -> Region:
        return Region(data.ds, recipe.coords, recipe.geometry, coast, data.script)

    if recipe.covariates is not None:
        data.scripted, data.covariates = with_covariates(region(), recipe.covariates, data.times)
    if recipe.boundary is not None:
        data.boundary = recipe.boundary.read(region())
        data.scripted = Scripted(data.ds, data.script + data.boundary.script)
    data.region = region(data.boundary.value if data.boundary and recipe.is_coast else None)


def _labelled(data: Scripted, axes: AxisNames, unit: str | None) -> Scripted:
    """The data with the coordinates' unit, and with numbers on any dimension without labels."""
    names = [axes.east, axes.north]
    if unit is not None and not axes.spherical:
        data = data.then(
            data.ds.assign({name: data.ds[name].assign_attrs(units=unit) for name in names}),
            f"ds = ds.assign({{name: ds[name].assign_attrs(units={unit!r}) "
            f"for name in {names!r}}})",
        )
    for dim in times.further_dims(data.ds, axes):
        if dim not in data.ds.variables:
            labels = {dim: range(data.ds.sizes[dim])}
            data = data.then(data.ds.assign_coords(labels), f"ds = ds.assign_coords({labels!r})")
    return data


def given(
    table: xr.Dataset | pd.DataFrame,
    ds: xr.Dataset,
    boundary: object,
    coords: Coords | None,
    geometry: Geometry | None,
) -> Recipe:
    """The recipe for the Dataset or DataFrame `table` that was called on. `ds` is its Dataset."""
    return Recipe(
        from_notebook(table, ds),
        coords=coords,
        geometry=geometry,
        boundary=None if boundary is None else GivenBoundary(boundary),
        is_coast=boundary is not None,
    )


def plain_region(recipe: Recipe) -> Region:
    """The region of given data as they are, for a widget that cannot mend them."""
    ds, script = xr.Dataset(), Script()
    if recipe.source is not None:
        with collected_warnings():
            ds, script = recipe.source.read(recipe.reading, "ds")
    region = Region(ds, recipe.coords, recipe.geometry, script=script)
    if recipe.boundary is None:
        return region
    coast = recipe.boundary.read(region)
    return Region(ds, recipe.coords, recipe.geometry, coast.value, script + coast.script)
