"""The files to take away, and the Python that writes the same ones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import collected_warnings, memory
from xspde.widgets.data import files
from xspde.widgets.data.sources import require
from xspde.widgets.region import crs_names
from xspde.widgets.script import RIOXARRAY, Script, arguments_code
from xspde.widgets.work.job import Results
from xspde.widgets.work.layers import Limit, Mask
from xspde.widgets.work.targets import MapTarget
from xspde.widgets.work.wording import all_in_words

_MOST_CSV_ROWS = 2_000_000
_MOST_LINKED_BYTES = 40e6  # more would stall the page
_DOWNLOADS = "downloads"
# Of each number, at the peak: the maps, a sorted copy, the writer's, and the file read back twice.
_RASTER_BYTES = 5 * memory.NUMBER
_TABLE_BYTES = 15 * memory.NUMBER  # a table has its coordinates too, and its text is longer
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# The byte order mark of "utf-8-sig" tells Excel the encoding.
_CSV = {"index": False, "float_format": "%.9g", "encoding": "utf-8-sig"}


@dataclass(frozen=True)
class Order:
    """A request for the maps of some results, to be written to files."""

    results: Results
    target: MapTarget
    steps: range
    mask: Mask
    limit: Limit | None

    @property
    def script(self) -> Script:
        """The Python that makes `fit` and `maps`."""
        arguments = ["target", "noise=None"]
        if self.mask.code is not None:
            arguments.append(f"mask={self.mask.code}")
        if self.limit is not None:
            arguments.append(f"exceed={self._exceed!r}")
        script = self.results.job.script + self.target.script(self.steps)
        return script.then(f"maps = fit.predict({', '.join(arguments)})")

    @property
    def rows(self) -> int:
        """The number of values in each layer."""
        if self.target.is_grid:
            return math.prod(self.target.shape) * len(self.steps)
        return sum(map(len, self.results.observations.values()))

    def maps(self, bytes_each: int = _RASTER_BYTES) -> xr.Dataset:
        """Compute the maps. They are refused first if their files would not fit the memory."""
        layers = 2 * len(self.results.fit.variables) + (self.limit is not None)
        remedy = "Choose larger cells" + (", or one time." if len(self.steps) > 1 else ".")
        memory.check(self.rows * layers * bytes_each, "These files", remedy)
        at = self.target.at(self.steps)
        return self.results.fit.predict(
            at, noise=None, exceed=self._exceed, mask=self.mask.value, progress=False
        )

    @property
    def _exceed(self) -> dict[str, float] | None:
        return None if self.limit is None else {self.limit.variable: self.limit.value}


class Parcel(NamedTuple):
    """Files by their names, and the Python that writes them after the order's script.

    Files that are too large for a link lie in a `folder`, and their contents are left empty.
    """

    files: dict[str, bytes]
    script: Script
    remarks: tuple[str, ...] = ()
    folder: Path | None = None


def pack(order: Order, name: str) -> Parcel:
    """The files of one of the `FORMATS`."""
    with collected_warnings() as remarks:
        parcel = FORMATS[name].packer(order)
    parcel = parcel._replace(remarks=(*parcel.remarks, *all_in_words(remarks)))
    if sum(map(len, parcel.files.values())) <= _MOST_LINKED_BYTES:
        return parcel
    folder = files.keep(parcel.files, _DOWNLOADS)
    return parcel._replace(files=dict.fromkeys(parcel.files, b""), folder=folder)


def _geotiff(order: Order) -> Parcel:
    """A file for each layer, with north up and a band for each time."""
    if not order.target.is_grid:
        raise ValueError(
            "These maps are at the sites alone, and a GeoTIFF needs a grid. Add a covariate grid "
            "on the Data page, or untick the covariates, and fit again."
        )
    require("rioxarray", "Writing a GeoTIFF")
    region, times = order.results.job.region, order.results.job.data.times
    rasters, parts, lines = _for_a_gis(order)
    dated = ""
    bands = None
    if times is not None:
        ends = dict.fromkeys(times.labels[order.steps[end]] for end in (0, -1))
        dated = "_" + "_to_".join(files.safe_name(end).replace("_", "-") for end in ends)
        if times.name in rasters.dims:
            bands = tuple(map(str, rasters[times.name].to_index()))
            lines.append(f"bands = tuple(map(str, rasters[{times.name!r}].to_index()))")

    written = {}
    for name, stem in _distinct_safe_names(rasters).items():
        if order.limit is not None and name == f"{order.limit.variable}_exceedance":
            stem += f"_{order.limit.value:.10g}"
        layer = rasters[name].rio.write_nodata(math.nan)
        lines.append(f"layer = rasters[{name!r}].rio.write_nodata(float('nan'))")
        if bands is not None:
            # rioxarray writes `long_name` as the descriptions of the bands, and the rest as tags.
            tags = {"variable": layer.attrs.get("long_name", name), "time": dated.lstrip("_")}
            layer = layer.assign_attrs(long_name=bands, **tags)
            lines.append(f"layer = layer.assign_attrs({arguments_code('long_name=bands', **tags)})")
        for number, part in enumerate(parts, start=1):
            file = f"{stem}{dated}{f'_part{number}' if len(parts) > 1 else ''}.tif"
            written[file] = _written(layer.isel(x=part).rio.to_raster, ".tif")
            columns = f".isel(x=slice({part.start}, {part.stop}))" if len(parts) > 1 else ""
            lines.append(f"layer{columns}.rio.to_raster({file!r})")

    remarks = []
    if region.crs is None:
        remarks.append(
            "The data have no coordinate system, so a GIS will not know where these lie. Choose "
            "one on the Data page, and fit again."
        )
    if len(parts) > 1:
        remarks.append("The map crosses the date line, so each layer has a file for either side.")
    return Parcel(written, Script().then(*lines, needs=[RIOXARRAY]), tuple(remarks))


def _for_a_gis(order: Order) -> tuple[xr.Dataset, list[slice], list[str]]:
    """The maps on y and x with north up, their runs of adjoining columns, and the Python."""
    region = order.results.job.region
    east, north = region.names
    rasters = order.maps().sortby(north, ascending=False).transpose(..., north, east)
    lines = [
        f"rasters = maps.sortby({north!r}, ascending=False).transpose(..., {north!r}, {east!r})"
    ]
    if region.names != ("x", "y"):  # the names that rioxarray finds in any case
        axes = {east: "x", north: "y"}
        rasters = rasters.rename(axes)
        lines.append(f"rasters = rasters.rename({axes!r})")
    if not region.in_degrees or abs(rasters.x).max() <= 180:
        return rasters, [slice(0, rasters.sizes["x"])], lines

    # The transform gives a part of one column its width.
    step = abs(float(rasters.x[1] - rasters.x[0]))
    rasters = rasters.rio.write_transform()
    wrapped = ((rasters.x.astype(float) + 180) % 360 - 180).round(9)
    rasters = rasters.assign_coords(x=wrapped).drop_duplicates("x").sortby("x")
    lines += [
        "rasters = rasters.rio.write_transform()",
        "wrapped = ((rasters.x.astype(float) + 180) % 360 - 180).round(9)",
        "rasters = rasters.assign_coords(x=wrapped).drop_duplicates('x').sortby('x')",
    ]
    breaks = np.flatnonzero(~np.isclose(np.diff(rasters.x), step, rtol=0.01)) + 1
    edges = [0, *breaks.tolist(), rasters.sizes["x"]]
    return rasters, list(itertools.starmap(slice, itertools.pairwise(edges))), lines


def _netcdf(order: Order) -> Parcel:
    maps = order.maps()
    renamed = {name: safe for name, safe in _distinct_safe_names(maps).items() if safe != name}
    renaming = f".rename({renamed!r})" if renamed else ""
    written = {"maps.nc": _written(maps.rename(renamed).to_netcdf, ".nc")}
    return Parcel(written, Script().then(f"maps{renaming}.to_netcdf('maps.nc')"))


def _table(order: Order) -> Parcel:
    """The maps with a row for each cell that has a value."""
    if order.target.is_grid and order.rows > _MOST_CSV_ROWS:
        raise ValueError(
            f"That table would have over {_MOST_CSV_ROWS:,} rows. Choose larger cells, one time, "
            "or NetCDF."
        )
    maps, region = order.maps(_TABLE_BYTES), order.results.job.region
    scalars = crs_names(maps)
    rows = maps.drop_vars(scalars).to_dataframe().dropna(how="all", subset=list(maps)).reset_index()
    script = Script().then(
        f"rows = maps.drop_vars({scalars!r}).to_dataframe()",
        "rows = rows.dropna(how='all', subset=list(maps)).reset_index()",
    )
    east, start = region.names[0], region.first_longitude
    if start is not None and not rows[east].between(start, start + 360).all():
        rows[east] = (rows[east] - start) % 360 + start
        script = script.then(f"rows[{east!r}] = (rows[{east!r}] - {start!r}) % 360 + {start!r}")
    table = _csv(rows, "maps.csv")
    return table._replace(script=script + table.script)


def _stored_fit(order: Order) -> Parcel:
    """The fit, which `open_fit` reads, and its parameters as a table."""
    fit = order.results.fit
    table = _csv(fit.summary().reset_index(), "parameters.csv")
    script = Script().then("fit.to_netcdf('fit.nc')", "rows = fit.summary().reset_index()")
    return Parcel({"fit.nc": _written(fit.to_netcdf, ".nc"), **table.files}, script + table.script)


class Format(NamedTuple):
    packer: Callable[[Order], Parcel]
    tip: str


FORMATS = {
    "GeoTIFF": Format(_geotiff, "A file for each layer, for QGIS or ArcGIS"),
    "NetCDF": Format(_netcdf, "All the layers and times in one file"),
    "CSV": Format(_table, "A row for each cell, for a spreadsheet"),
    "The fit": Format(_stored_fit, "The model with its data, to open later, and its parameters"),
}


def _distinct_safe_names(maps: xr.Dataset) -> dict[Hashable, str]:
    """Names for the layers that differ even on a disk that ignores case."""
    taken = {str(name).lower() for name in maps.coords}
    names = {}
    for name in maps.data_vars:
        safe = files.safe_name(str(name))
        while safe.lower() in taken:
            safe += "_"
        taken.add(safe.lower())
        names[name] = safe
    return names


def _written(write: Callable[[Path], object], suffix: str) -> bytes:
    with TemporaryDirectory() as folder:
        path = Path(folder, f"file{suffix}")
        write(path)
        return path.read_bytes()


def _csv(rows: pd.DataFrame, file: str) -> Parcel:
    """A CSV file of the script's `rows`, with no text that a spreadsheet takes for a formula."""
    cells = rows.select_dtypes(exclude=["number", "datetime", "bool"]).to_numpy().ravel()
    quoted = {
        text: f"'{text}"
        for text in (*rows.columns, *pd.unique(cells))
        if isinstance(text, str) and text.startswith(_FORMULA_STARTS)
    }
    script = Script()
    if quoted:
        rows = rows.rename(columns=quoted).replace(quoted)
        script = script.then(
            f"quoted = {quoted!r}", "rows = rows.rename(columns=quoted).replace(quoted)"
        )
    content = _written(lambda path: rows.to_csv(path, **_CSV), ".csv")
    return Parcel(
        {file: content}, script.then(f"rows.to_csv({arguments_code(repr(file), **_CSV)})")
    )
