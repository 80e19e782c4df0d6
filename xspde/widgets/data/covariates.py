"""A grid of covariates, brought into the data's coordinates and read off at their sites."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xspde.widgets.data.columns import find_axes
from xspde.widgets.data.sources import DataSource, ReadOptions, Scripted, require
from xspde.widgets.data.times import Times
from xspde.widgets.region import Region, crs_names, crs_of, is_grid
from xspde.widgets.script import RIOXARRAY

_LEAST_FILLED = 0.05  # the share of a grid's cells that a table of them must list
# In sds of a column. A grid that differs more explains under 3/4 of it, and is another quantity.
_MOST_MISMATCH = 0.5
_LEAST_EIGENVALUE = 0.01  # of their correlations; under it, covariates are nearly collinear
_SITES_PER_SLOPE = 10  # the usual rule of thumb for a regression


@dataclass(frozen=True, eq=False)
class Covariates:
    """`grid` has the data's axes. `sampled` names what the data got from it.

    Those that are `suggested` are ticked when the grid is added.
    """

    grid: xr.Dataset
    sampled: list[str]
    suggested: list[str]
    remarks: list[str]

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.grid.data_vars]


def with_covariates(
    region: Region, source: DataSource, times: Times | None
) -> tuple[Scripted, Covariates]:
    """The data, with those of the grid's numbers that they lack. The script has `covariates`."""
    (grid, script), remarks = source.read(ReadOptions(), "covariates")
    grid, script = _on_axes(Scripted(grid, script), region, source.title)

    time = None if times is None else times.name
    axes = set(region.names)
    names = [
        str(name) for name, own in grid.data_vars.items() if set(own.dims) in (axes, {*axes, time})
    ]
    if not names:
        raise ValueError(f"{source.title} has no variable on its two coordinates alone.")
    grid = grid[names]
    script = script.then(f"covariates = covariates[{names!r}]")

    ds = region.ds
    sites = {name: ds[name] for name in region.names}
    _check_overlap(grid, region, source.title)
    at_sites = {
        name: grid[name].interp(sites, method="nearest").variable
        for name in names
        if grid[name].ndim == 2 and grid[name].dtype.kind in "fiu"
    }
    # A fit on the data's column would be mapped with the grid, so the two must be one quantity.
    for name in [own for own in at_sites if own in ds.variables]:
        if not _agree(ds[name], at_sites[name], ds, times):
            other = f"{name}_grid"
            while other in ds.variables or other in grid.variables:
                other += "_"
            remarks = [*remarks, _mismatch(ds[name], at_sites[name], source.title, other)]
            at_sites[other] = at_sites.pop(name)
            grid = grid.rename({name: other})
            script = script.then(f"covariates = covariates.rename({ {name: other}!r})")

    sampled = [name for name in at_sites if name not in ds.variables]
    if sampled:
        ds = ds.assign({name: at_sites[name] for name in sampled})
        script = script.then(
            f"sites = {{name: ds[name] for name in {region.names!r}}}",
            "ds = ds.assign({name: covariates[name].interp(sites, method='nearest').variable "
            f"for name in {sampled!r}}})",
        )
    numbers = [str(name) for name in grid.data_vars if name in at_sites]
    constant = {name: at_sites[name] for name in numbers if not region.changes(ds, name)}
    covariates = Covariates(grid, sampled, _independent(constant), remarks)
    return Scripted(ds, region.script + script), covariates


def _agree(column: xr.DataArray, sampled: xr.Variable, ds: xr.Dataset, times: Times | None) -> bool:
    """Whether a grid's values at the sites are those of a column, at one time or another."""
    if column.dtype.kind not in "fiub" or "flag_values" in column.attrs:
        return True  # classes, whose codes `predict` checks
    squares = xr.DataArray((column.variable.astype(float) - sampled) ** 2)
    squares, steps = xr.broadcast(squares, xr.DataArray(0) if times is None else times.steps_of(ds))
    least = pd.Series(squares.values.ravel()).groupby(steps.values.ravel()).mean().min()
    return not np.sqrt(least) > _MOST_MISMATCH * float(column.std())


def _mismatch(column: xr.DataArray, sampled: xr.Variable, title: str, other: str) -> str:
    ours, theirs = (
        f"{float(own.min()):.4g} to {float(own.max()):.4g}" for own in (column, sampled)
    )
    return (
        f"The {column.name} of {title} differs from the data's: at the sites it runs from "
        f"{theirs}, and theirs from {ours}. So it is read from the grid, under the name {other}."
    )


def _independent(at_sites: dict[str, xr.Variable]) -> list[str]:
    """Those that no earlier ones decide. There are none if the sites are too few for them all."""
    table = pd.DataFrame({name: own.values.ravel() for name, own in at_sites.items()}).dropna()
    names: list[str] = []
    for name in at_sites:
        columns = table[[*names, name]]
        if table[name].nunique() > 1 and np.linalg.eigvalsh(columns.corr())[0] > _LEAST_EIGENVALUE:
            names.append(name)
    return names if _SITES_PER_SLOPE * len(names) <= len(table) else []


def _on_axes(made: Scripted, region: Region, title: str) -> Scripted:
    """The covariates as a grid in the data's system, with their names for the axes."""
    grid, script = made
    east, north = region.names
    own_system = crs_of(grid)
    if not {east, north} <= set(grid.variables):
        east, north, in_degrees = find_axes(grid, {})
        own_system = own_system or ("EPSG:4326" if in_degrees else None)
        if in_degrees != region.in_degrees and not (own_system and region.crs):
            raise ValueError(
                f"{title} is in {east} and {north}, the data are in {' and '.join(region.names)}, "
                "and nothing says how these relate. Choose the same coordinates for the data, or "
                "their coordinate system."
            )
    if not is_grid(grid[east], grid[north]):
        grid, script = _unstacked(made, east, north, title)

    if region.crs and own_system and not _same_system(own_system, region.crs):
        grid, script = _reprojected(Scripted(grid, script), (east, north), own_system, region)
        east, north = "x", "y"
    if (east, north) != region.names:
        renamed = dict(zip((east, north), region.names, strict=True))
        grid = grid.rename(renamed)
        script = script.then(f"covariates = covariates.rename({renamed!r})")
    return Scripted(grid, script)


def _reprojected(made: Scripted, axes: tuple[str, str], system: str, region: Region) -> Scripted:
    """A grid in the data's system, on the axes x and y."""
    require("rioxarray", "A covariate grid in another coordinate system")
    grid, script = made
    names = [str(name) for name, own in grid.items() if own.ndim > 1 and own.dtype.kind in "fiub"]
    renamed = dict(zip(axes, "xy", strict=True))
    # As floats, the cells beyond the old grid's edge are missing, and not some large number.
    grid = grid[names].astype(float).rename(renamed)
    lines = [f"covariates = covariates[{names!r}].astype(float).rename({renamed!r})"]
    if not crs_names(grid):
        grid = grid.rio.write_crs(system)
        lines.append(f"covariates = covariates.rio.write_crs({system!r})")
    lines.append(f"covariates = covariates.rio.reproject({region.crs_code}, nodata=float('nan'))")
    return Scripted(
        grid.rio.reproject(region.crs, nodata=np.nan), script.then(*lines, needs=[RIOXARRAY])
    )


def _unstacked(made: Scripted, east: str, north: str, title: str) -> Scripted:
    """A table with a row for each cell, as a grid."""
    table, script = made
    refusal = ValueError(
        f"The rows of {title} are not the cells of a grid along {east} and {north}, each listed "
        "once. Choose the coordinates in which it is a grid, or give it as a GeoTIFF."
    )
    if table[east].ndim != 1:
        raise refusal
    cells = np.column_stack([table[east], table[north]])
    size = len(np.unique(cells[:, 0])) * len(np.unique(cells[:, 1]))
    is_listed_once = len(np.unique(cells, axis=0)) == len(cells)
    if not np.isfinite(cells).all() or not is_listed_once or len(cells) < _LEAST_FILLED * size:
        raise refusal
    dim = str(table[east].dims[0])
    axes = [north, east]
    index: dict[str, Hashable | Sequence[Hashable]] = {dim: axes}
    line = f"covariates = covariates.set_index({index!r}).unstack({dim!r}).sortby({axes!r})"
    grid = table.set_index(index).unstack(dim).sortby(axes)
    return Scripted(grid, script.then(line))


def _same_system(system: str, other: str) -> bool:
    if system == other:
        return True
    require("pyproj", "Comparing two coordinate systems")
    from pyproj import CRS

    return bool(CRS(system).equals(CRS(other), ignore_axis_order=True))


def _check_overlap(grid: xr.Dataset, region: Region, title: str) -> None:
    for name, ends in zip(region.names, (region.x, region.y), strict=True):
        low, high = float(grid[name].min()), float(grid[name].max())
        if high < ends.min() or low > ends.max():
            raise ValueError(
                f"{title} lies elsewhere than the data: its {name} runs from {low:.6g} to "
                f"{high:.6g}, and theirs from {ends[0]:.6g} to {ends[1]:.6g}. Check the data's "
                "coordinates, their system and their unit."
            )
