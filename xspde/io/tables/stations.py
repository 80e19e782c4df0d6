"""From a file of stations to a Dataset."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common.messages import Code, Part, Phrase, SPDEValueError
from xspde.inputs.space.crs import CRSLike, declared, from_user
from xspde.io.tables import frames
from xspde.io.tables.cells import FileRow
from xspde.io.tables.layout import find_table
from xspde.io.tables.text import text_rows
from xspde.io.tables.variables import to_dataset
from xspde.io.tables.workbook import workbook_rows

_OTHER_FORMATS: dict[tuple[bytes, ...], tuple[str, Part]] = {
    (b"\xd0\xcf\x11\xe0",): ("an old Excel workbook (.xls)", "Save it as .xlsx or CSV."),
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): ("NetCDF or HDF", Code("Use xarray.open_dataset.")),
    (b"\x1f\x8b",): ("compressed", "Unpack it first."),
}


def read_stations(
    path: str | os.PathLike[str] | IO[bytes] | pd.DataFrame,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    na_values: Iterable[str | float] | float = (),
    dayfirst: bool | None = None,
    crs: CRSLike | None = None,
) -> xr.Dataset:
    """Read a table with one row to a station, on the dimension `station`.

    The file may be CSV, TSV, xlsx, GSLIB, USGS RDB or text in aligned columns.
    It finds the encoding, the delimiter, the decimal mark and the header under any title rows, and
    takes a row of units under the header as the columns' units. It asks for an option only where
    the file is ambiguous.

    Dates come back as dates. A cell such as "<0.5" in the column `u` gives 0.5, and sets the
    variable `u_censored` to 1; one such as ">100" sets it to -1.

    Parameters
    ----------
    path
        A file, an open binary one, or a DataFrame. With xspde[geo], also a GeoDataFrame, or a
        GeoPackage, shapefile or GeoJSON of points.
    sheet
        A workbook's sheet, or a GeoPackage's layer.
    na_values
        Marks for missing values besides the usual ones, such as -999.
    dayfirst
        Whether 01/02/2020 is the first of February. By default the file's other dates decide.
    crs
        The system of the coordinates, such as "EPSG:32633", where the table does not say.
    """
    if decimal not in (None, ".", ","):
        raise SPDEValueError(f"decimal is {decimal!r}.", "Choose '.' or ','.")
    if dayfirst not in (None, True, False):
        raise SPDEValueError(f"dayfirst is {dayfirst!r}.", "Choose True or False.")
    if isinstance(na_values, str | int | float | np.number):
        na_values = [na_values]

    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in frames.LAYER_SUFFIXES:
        path = frames.read_layer(Path(path).expanduser(), sheet, encoding)
    if isinstance(path, pd.DataFrame):
        columns, typed = frames.split(path)
    else:
        columns = find_table(_rows(path, encoding, delimiter, sheet))
        typed = xr.Dataset()
    ds = to_dataset(columns, typed, decimal, dayfirst, list(na_values))
    return ds if crs is None else _with_crs(ds, crs)


def _with_crs(ds: xr.Dataset, crs: CRSLike) -> xr.Dataset:
    given, of_table = from_user(crs), declared(ds, None)
    if of_table is not None and not of_table.same_as(given):
        raise SPDEValueError(
            Phrase(
                f"The table is in {of_table.describe()}, and crs says {given.describe()}. It only "
                "declares a system, so leave it out, or transform the table first",
                Code(" with to_crs"),
                ".",
            )
        )
    return ds.assign_coords(given.coordinates)


def _rows(
    path: str | os.PathLike[str] | IO[bytes],
    encoding: str | None,
    delimiter: str | None,
    sheet: str | int | None,
) -> list[FileRow]:
    content = path.read() if hasattr(path, "read") else Path(path).expanduser().read_bytes()
    if isinstance(content, str):
        content, encoding = content.encode(), "utf-8"
    for signatures, (kind, remedy) in _OTHER_FORMATS.items():
        if content.startswith(signatures):
            raise SPDEValueError(f"The file is not a table of text, but {kind}.", remedy)
    if content.startswith(b"PK\x03\x04"):  # an xlsx workbook is a zip archive
        return workbook_rows(content, sheet)
    return text_rows(content, encoding, delimiter)
