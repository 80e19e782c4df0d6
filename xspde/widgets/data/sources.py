"""Where the data come from, and how they are read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from xspde.widgets.caching import LastValue
from xspde.widgets.data import files
from xspde.widgets.data.copies import SavedCopy, name_in_notebook
from xspde.widgets.script import RIOXARRAY, XARRAY, Script, arguments_code


class Scripted(NamedTuple):
    """A Dataset, and the Python that makes it."""

    ds: xr.Dataset
    script: Script = Script()

    def then(self, ds: xr.Dataset, *lines: str, needs: Iterable[str] = ()) -> Scripted:
        """The Dataset that some more lines make of this one."""
        return Scripted(ds, self.script.then(*lines, needs=needs))


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_stations`. Only the first two apply to data that are no table."""

    na_values: tuple[str | float, ...] = ()
    crs: str | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None

    @property
    def keywords(self) -> dict[str, object]:
        return {key: value for key, value in asdict(self).items() if value not in (None, ())}


class DataSource(ABC):
    """A file or an object that can be read as a Dataset. `title` is what users call it."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._last: LastValue[Scripted] = LastValue()

    @cached_property
    def sheets(self) -> list[str]:
        """The names of a workbook's sheets or a GIS file's layers."""
        return []

    @property
    def last_read(self) -> xr.Dataset:
        """The data of the last reading that worked, or an empty Dataset."""
        return xr.Dataset() if self._last.value is None else self._last.value.ds

    def read(self, reading: ReadOptions, into: str) -> Scripted:
        """The data, with Python that reads them into a variable. The last reading is kept."""
        return self._last.get(reading, partial(self._read, reading, into))

    @abstractmethod
    def _read(self, reading: ReadOptions, into: str) -> Scripted: ...


class TableSource(DataSource):
    """A file or a DataFrame with a row for each measurement."""

    def __init__(self, title: str, table: Path | pd.DataFrame) -> None:
        super().__init__(title)
        self._table = table
        self._copy = SavedCopy(table, title)

    @cached_property
    def sheets(self) -> list[str]:
        path = self._table
        try:
            if isinstance(path, Path) and path.suffix.lower() == ".xlsx":
                with pd.ExcelFile(path) as workbook:
                    return list(workbook.sheet_names)
            if isinstance(path, Path) and path.suffix.lower() in files.LAYERS:
                return list(import_module("geopandas").list_layers(path)["name"])
        except Exception:  # reading the file meets the same fault, and reports it
            return []
        return []

    def _read(self, reading: ReadOptions, into: str) -> Scripted:
        # Only a table needs the readers, so opening the widget does not wait for them.
        from xspde.io.tables.stations import read_stations

        ds = read_stations(self._table, **asdict(reading))
        if isinstance(self._table, Path):
            script, table = Script(), repr(self._table.as_posix())
        else:
            script, table = self._copy.script("table"), "table"
        arguments = arguments_code(table, **reading.keywords)
        return Scripted(ds, script.then(f"{into} = xspde.read_stations({arguments})"))


class ArraySource(DataSource):
    """A NetCDF file, a GeoTIFF or a Dataset, whose arrays xarray holds as they are."""

    def __init__(self, title: str, arrays: Path | xr.Dataset) -> None:
        super().__init__(title)
        self._arrays = arrays
        self._copy = SavedCopy(arrays, title)

    def _read(self, reading: ReadOptions, into: str) -> Scripted:
        if isinstance(self._arrays, Path):
            data = _open_arrays(self._arrays, into)
        else:
            data = Scripted(self._arrays, self._copy.script(into))
        codes = [code for code in reading.na_values if not isinstance(code, str)]
        if codes:
            masked = {name: array.where(~array.isin(codes)) for name, array in data.ds.items()}
            data = data.then(
                data.ds.assign(masked),
                f"{into} = {into}.assign({{name: array.where(~array.isin({codes!r})) "
                f"for name, array in {into}.items()}})",
            )
        if reading.crs is not None:
            require("rioxarray", "Declaring a coordinate system")
            line = f"{into} = {into}.rio.write_crs({reading.crs!r})"
            data = data.then(data.ds.rio.write_crs(reading.crs), line, needs=[RIOXARRAY])
        return data


def _open_arrays(file: Path, into: str) -> Scripted:
    path = file.as_posix()
    if file.suffix.lower() in files.NETCDF:
        line = f"{into} = xr.load_dataset({path!r}, engine='netcdf4', decode_coords='all')"
        ds = xr.load_dataset(path, engine="netcdf4", decode_coords="all")
        return Scripted(ds, Script().then(line, needs=[XARRAY]))

    require("rioxarray", "Reading a GeoTIFF")
    import rioxarray

    with rioxarray.open_rasterio(path, masked=True, band_as_variable=True) as raster:
        ds = raster.load()
    line = f"{into} = rioxarray.open_rasterio({path!r}, masked=True, band_as_variable=True)"
    data = Scripted(ds, Script().then(line, needs=[RIOXARRAY]))
    name = files.safe_name(file.stem)
    if len(ds.data_vars) == 1 and name not in ds.variables:
        return data.then(ds.rename(band_1=name), f"{into} = {into}.rename(band_1={name!r})")
    return data


def from_file(path: Path) -> DataSource:
    """The source that a file's suffix asks for."""
    if path.suffix.lower() in (*files.NETCDF, *files.GEOTIFF):
        return ArraySource(path.name, path)
    return TableSource(path.name, path)


def from_notebook(table: xr.Dataset | pd.DataFrame, ds: xr.Dataset) -> DataSource | None:
    """The source for the object whose accessor was called, or None if its `ds` is empty."""
    if not ds.variables:
        return None
    name = name_in_notebook(table)
    # Copies, so that what the notebook does to it later changes neither a fit's data nor its code.
    if isinstance(table, pd.DataFrame):
        return TableSource(name or "your table", table.copy())
    return ArraySource(name or "your Dataset", ds.copy(deep=True))


def require(module: str, purpose: str) -> None:
    """Import a package of the extra `geo`, or say that it is needed."""
    try:
        import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs the package {module}, which comes with xspde[geo]."
        ) from None
