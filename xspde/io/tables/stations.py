"""From a file of stations to a Dataset."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Protocol, runtime_checkable

import xarray as xr

from xspde.io.tables.cells import read_rows
from xspde.io.tables.layout import find_table
from xspde.io.tables.variables import to_dataset


@runtime_checkable
class _OpenFile(Protocol):
    def read(self) -> bytes | str: ...


def read_stations(
    path: str | os.PathLike[str] | IO[bytes],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    na_values: Iterable[str | float] | float = (),
    dayfirst: bool | None = None,
) -> xr.Dataset:
    """Read a CSV, TSV or xlsx table with one row to a station, on the dimension `station`.

    It finds the encoding, the delimiter, the decimal mark and the header under any title rows, and
    takes a row of units under the header as the columns' units. It asks for an option only where
    the file is ambiguous.

    Dates come back as dates. A cell such as "<0.5" in the column `u` gives 0.5, and sets the
    variable `u_censored` to 1; one such as ">100" sets it to -1.

    Parameters
    ----------
    path
        A file, or an open binary one.
    na_values
        Marks for missing values besides the usual ones, such as -999.
    dayfirst
        Whether 01/02/2020 is the first of February. By default the file's other dates decide.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}. Choose '.' or ','.")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst is {dayfirst!r}. Choose True or False.")
    table = find_table(read_rows(_content(path), encoding, delimiter, sheet))
    if isinstance(na_values, str | int | float):
        na_values = [na_values]
    return to_dataset(table, decimal, dayfirst, list(na_values))


def _content(path: str | os.PathLike[str] | _OpenFile) -> bytes:
    if not isinstance(path, _OpenFile):
        return Path(path).expanduser().read_bytes()
    content = path.read()
    return content.encode() if isinstance(content, str) else content
