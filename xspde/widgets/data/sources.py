"""Where the data come from, and how they are read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from xspde.common import collected_warnings
from xspde.widgets.data import files
from xspde.widgets.data.copies import SavedCopy, name_in_notebook
from xspde.widgets.script import RIOXARRAY, XARRAY, Script, arguments_code


class Scripted(NamedTuple):
    """A Dataset, and the Python that makes it."""

    ds: xr.Dataset
    script: Script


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
    """Data that can be read into a variable of a script. `title` is what users call them."""

    is_table = False

    def __init__(self, title: str) -> None:
        self.title = title
        self._last: tuple[ReadOptions, Scripted, list[str]] | None = None

    @cached_property
    def sheets(self) -> list[str]:
        """The names of the parts to choose from, if there are such."""
        return []

    @property
    def last_read(self) -> xr.Dataset:
        """The data of the last reading that worked, or an empty Dataset."""
        return xr.Dataset() if self._last is None else self._last[1].ds

    def read(self, reading: ReadOptions, into: str) -> tuple[Scripted, list[str]]:
        """The data, and any warnings. Most choices leave the reading as it was, so it is kept."""
        if self._last is None or self._last[0] != reading:
            with collected_warnings() as remarks:
                made = self._read(reading, into)
            self._last = (reading, made, remarks)
        return self._last[1:]

    @abstractmethod
    def _read(self, reading: ReadOptions, into: str) -> Scripted: ...


class TableSource(DataSource):
    """A file or a DataFrame with a row for each measurement."""

    is_table = True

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


class Arrays(DataSource):
    """Data that xarray holds as they are."""

    @abstractmethod
    def _open(self, into: str) -> Scripted: ...

    def _read(self, reading: ReadOptions, into: str) -> Scripted:
        ds, script = self._open(into)
        codes = [code for code in reading.na_values if not isinstance(code, str)]
        if codes:
            ds = ds.assign({name: own.where(~own.isin(codes)) for name, own in ds.items()})
            script = script.then(
                f"{into} = {into}.assign("
                f"{{name: own.where(~own.isin({codes!r})) for name, own in {into}.items()}})"
            )
        if reading.crs is not None:
            require("rioxarray", "Declaring a coordinate system")
            ds = ds.rio.write_crs(reading.crs)
            script = script.then(
                f"{into} = {into}.rio.write_crs({reading.crs!r})", needs=[RIOXARRAY]
            )
        return Scripted(ds, script)


class Given(Arrays):
    """A Dataset from the notebook."""

    def __init__(self, title: str, ds: xr.Dataset) -> None:
        super().__init__(title)
        self._ds = ds
        self._copy = SavedCopy(ds, title)

    def _open(self, into: str) -> Scripted:
        return Scripted(self._ds, self._copy.script(into))


class ArrayFile(Arrays):
    """A NetCDF file or a GeoTIFF."""

    def __init__(self, path: Path) -> None:
        super().__init__(path.name)
        self._path = path

    def _open(self, into: str) -> Scripted:
        path = self._path.as_posix()
        if self._path.suffix.lower() in files.NETCDF:
            line = f"{into} = xr.load_dataset({path!r}, engine='netcdf4', decode_coords='all')"
            ds = xr.load_dataset(path, engine="netcdf4", decode_coords="all")
            return Scripted(ds, Script().then(line, needs=[XARRAY]))

        require("rioxarray", "Reading a GeoTIFF")
        import rioxarray

        with rioxarray.open_rasterio(path, masked=True, band_as_variable=True) as raster:
            ds = raster.load()
        lines = [f"{into} = rioxarray.open_rasterio({path!r}, masked=True, band_as_variable=True)"]
        name = files.safe_name(self._path.stem)
        if len(ds.data_vars) == 1 and name not in ds.variables:
            ds = ds.rename(band_1=name)
            lines.append(f"{into} = {into}.rename(band_1={name!r})")
        return Scripted(ds, Script().then(*lines, needs=[RIOXARRAY]))


def from_file(path: Path) -> DataSource:
    """The source that a file's suffix asks for."""
    if path.suffix.lower() in (*files.NETCDF, *files.GEOTIFF):
        return ArrayFile(path)
    return TableSource(path.name, path)


def from_notebook(table: xr.Dataset | pd.DataFrame, ds: xr.Dataset) -> DataSource | None:
    """The object whose accessor was called, which as a Dataset is `ds`. None if it is empty."""
    if not ds.variables:
        return None
    name = name_in_notebook(table)
    # Copies, so that what the notebook does to it later changes neither a fit's data nor its code.
    if isinstance(table, pd.DataFrame):
        return TableSource(name or "your table", table.copy())
    return Given(name or "your Dataset", ds.copy(deep=True))


def require(module: str, purpose: str) -> None:
    """Import a package of the extra `geo`, or say that it is needed."""
    try:
        import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs the package {module}, which comes with xspde[geo]."
        ) from None
