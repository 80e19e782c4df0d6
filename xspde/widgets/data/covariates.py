"""A grid of covariates, brought into the data's coordinates and read off at their sites."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from xspde.common import warn
from xspde.common.messages import SPDEValueError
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
    """A `grid` of covariates on the data's axes.

    `sampled` names the columns that the data got from it, and `suggested` the layers that are
    ticked when it is added.
    """

    grid: xr.Dataset
    sampled: list[str]
    suggested: list[str]

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.grid.data_vars]


def with_covariates(
    region: Region, source: DataSource, times: Times | None
) -> tuple[Scripted, Covariates]:
    """The data with the grid's numeric layers that they lack, and the grid as `covariates`."""
    grid, script = _on_axes(source.read(ReadOptions(), "covariates"), region, source.title)

    axes = set(region.names)
    allowed_dims = (axes, {*axes, None if times is None else times.name})
    names = [str(name) for name, layer in grid.items() if set(layer.dims) in allowed_dims]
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
    for name in list(at_sites):
        if name in ds.variables and not _agree(ds[name], at_sites[name], ds, times):
            other = f"{name}_grid"
            while other in ds.variables or other in grid.variables:
                other += "_"
            warn(
                f"The {name} of {source.title} differs from the data's: at the sites it runs from "
                f"{_span(at_sites[name])}, and theirs from {_span(ds[name])}. So it is read from "
                f"the grid, under the name {other}.",
                names=[name],
            )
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
    return Scripted(ds, region.script + script), Covariates(grid, sampled, _independent(constant))


def _agree(column: xr.DataArray, sampled: xr.Variable, ds: xr.Dataset, times: Times | None) -> bool:
    """Whether a grid's values at the sites are those of a column, at one time or another."""
    if column.dtype.kind not in "fiub" or "flag_values" in column.attrs:
        return True  # classes, whose codes `predict` checks
    squares = xr.DataArray((column.variable.astype(float) - sampled) ** 2)
    squares, steps = xr.broadcast(squares, xr.DataArray(0) if times is None else times.steps_of(ds))
    least = pd.Series(squares.values.ravel()).groupby(steps.values.ravel()).mean().min()
    return not np.sqrt(least) > _MOST_MISMATCH * float(column.std())


def _span(values: xr.DataArray | xr.Variable, digits: int = 4) -> str:
    return f"{float(values.min()):.{digits}g} to {float(values.max()):.{digits}g}"


def _independent(at_sites: dict[str, xr.Variable]) -> list[str]:
    """The covariates that earlier ones do not decide, or none if the sites are too few."""
    table = pd.DataFrame({name: layer.values.ravel() for name, layer in at_sites.items()}).dropna()
    names: list[str] = []
    for name in at_sites:
        columns = table[[*names, name]]
        if table[name].nunique() > 1 and np.linalg.eigvalsh(columns.corr())[0] > _LEAST_EIGENVALUE:
            names.append(name)
    return names if _SITES_PER_SLOPE * len(names) <= len(table) else []


def _on_axes(grid: Scripted, region: Region, title: str) -> Scripted:
    """The covariates as a grid in the data's system, with the data's names for the axes."""
    east, north = region.names
    system = crs_of(grid.ds)
    if not {east, north} <= set(grid.ds.variables):
        east, north, in_degrees = find_axes(grid.ds, {})
        system = system or ("EPSG:4326" if in_degrees else None)
        if in_degrees != region.in_degrees and not (system and region.crs):
            raise SPDEValueError(
                f"{title} is in {east} and {north}, the data are in {' and '.join(region.names)}, "
                "and nothing says how these relate.",
                "Choose the same coordinates for the data, or their coordinate system.",
                names=[east, north],
            )
    if not is_grid(grid.ds[east], grid.ds[north]):
        grid = _unstacked(grid, east, north, title)

    if region.crs and system and not _same_system(system, region.crs):
        grid = _reprojected(grid, {east: "x", north: "y"}, system, region)
        east, north = "x", "y"
    if (east, north) == region.names:
        return grid
    renamed = dict(zip((east, north), region.names, strict=True))
    return grid.then(grid.ds.rename(renamed), f"covariates = covariates.rename({renamed!r})")


def _reprojected(grid: Scripted, renamed: dict[str, str], system: str, region: Region) -> Scripted:
    """A grid in the data's system. Its axes are first `renamed` to x and y."""
    require("rioxarray", "A covariate grid in another coordinate system")
    layers = grid.ds.items()
    names = [str(name) for name, layer in layers if layer.ndim > 1 and layer.dtype.kind in "fiub"]
    # As floats, the cells beyond the old grid's edge are missing, and not some large number.
    line = f"covariates = covariates[{names!r}].astype(float).rename({renamed!r})"
    grid = grid.then(grid.ds[names].astype(float).rename(renamed), line, needs=[RIOXARRAY])
    if not crs_names(grid.ds):
        line = f"covariates = covariates.rio.write_crs({system!r})"
        grid = grid.then(grid.ds.rio.write_crs(system), line)
    line = f"covariates = covariates.rio.reproject({region.crs_code}, nodata=float('nan'))"
    return grid.then(grid.ds.rio.reproject(region.crs, nodata=np.nan), line)


def _unstacked(table: Scripted, east: str, north: str, title: str) -> Scripted:
    """A table with a row for each cell, as a grid."""
    if not _lists_cells(table.ds[east], table.ds[north]):
        raise SPDEValueError(
            f"The rows of {title} are not the cells of a grid along {east} and {north}, each "
            "listed once.",
            "Choose the coordinates in which it is a grid, or give it as a GeoTIFF.",
            names=[east, north],
        )
    dim, axes = str(table.ds[east].dims[0]), [north, east]
    index: dict[str, Hashable | Sequence[Hashable]] = {dim: axes}
    line = f"covariates = covariates.set_index({index!r}).unstack({dim!r}).sortby({axes!r})"
    return table.then(table.ds.set_index(index).unstack(dim).sortby(axes), line)


def _lists_cells(east: xr.DataArray, north: xr.DataArray) -> bool:
    """Whether two columns list enough of a grid's cells, each once."""
    if east.ndim != 1:
        return False
    cells = pd.DataFrame(np.column_stack([east, north]))
    is_filled = len(cells) >= _LEAST_FILLED * cells.nunique().prod()
    return is_filled and np.isfinite(cells.values).all() and not cells.duplicated().any()


def _same_system(system: str, other: str) -> bool:
    if system == other:
        return True
    return bool(CRS(system).equals(CRS(other), ignore_axis_order=True))


def _check_overlap(grid: xr.Dataset, region: Region, title: str) -> None:
    for name, ends in zip(region.names, (region.x, region.y), strict=True):
        if grid[name].max() < ends.min() or grid[name].min() > ends.max():
            raise SPDEValueError(
                f"{title} lies elsewhere than the data: its {name} runs from "
                f"{_span(grid[name], 6)}, and theirs from {_span(ends, 6)}.",
                "Check the data's coordinates, their system and their unit.",
                names=[name],
            )
