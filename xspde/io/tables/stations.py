"""From a file of stations to a Dataset."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from xspde.io.tables import numbers
from xspde.io.tables.cells import Cell, read_rows
from xspde.io.tables.layout import Table, find_table, names_coordinate

_HEMISPHERES = {"longitude": "EW", "latitude": "NS"}
_DIMENSION_NAMES = ("station", "site", "row", "_row")  # the first that no column has is taken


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
) -> xr.Dataset:
    """Read a CSV, TSV or xlsx table with one row to a station, on the dimension `station`.

    It finds the encoding, the delimiter, the decimal mark and the header under any title rows, and
    takes a row of units under the header as the columns' units. It asks for an option only where
    the file is ambiguous.

    Parameters
    ----------
    path
        A file, or an open binary one.
    na_values
        Marks for missing values besides the usual ones, such as -999.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}. Choose '.' or ','.")
    table = find_table(read_rows(_content(path), encoding, delimiter, sheet))
    if isinstance(na_values, str | int | float):
        na_values = [na_values]
    return _dataset(table, decimal, list(na_values))


def _content(path: str | os.PathLike[str] | _OpenFile) -> bytes:
    if not isinstance(path, _OpenFile):
        return Path(path).expanduser().read_bytes()
    content = path.read()
    return content.encode() if isinstance(content, str) else content


def _dataset(table: Table, decimal: str | None, na_values: list[str | float]) -> xr.Dataset:
    """A variable for each column: of numbers where they can be read, and otherwise of text."""
    missing_words = {value for value in na_values if isinstance(value, str)}
    missing_numbers = [value for value in na_values if not isinstance(value, str)]

    # One column's numbers can settle the decimal mark of another, so all are tidied first.
    cells: dict[str, list[Cell]] = {}
    numerals: dict[str, list[str | None]] = {}
    file_marks: set[str] = set()
    for column in table.columns:
        name = column.name
        cells[name] = ["" if cell in missing_words else cell for cell in column.cells]
        numerals[name] = _numerals(name, cells[name])
        file_marks |= numbers.decimal_marks(numerals[name])

    dim = next(name for name in _DIMENSION_NAMES if name not in cells)
    variables = {}
    for column in table.columns:
        name = column.name
        values = numbers.parse_column(
            name, cells[name], table.lines, numerals[name], file_marks, decimal
        )
        if values is None:
            values = np.array(
                ["" if numbers.is_missing(cell) else str(cell) for cell in cells[name]]
            )
        else:
            values[np.isin(values, missing_numbers)] = np.nan
        attrs = {"units": column.unit} if column.unit else {}
        variables[name] = (dim, values, attrs)
    return xr.Dataset(variables)


def _numerals(name: str, cells: list[Cell]) -> list[str | None]:
    """The numeral in each cell of text, or None. A coordinate's may end in its hemisphere."""
    hemispheres = ""
    for role, letters in _HEMISPHERES.items():
        if names_coordinate(name, role):
            hemispheres += letters
    return [numbers.tidy(cell, hemispheres) if isinstance(cell, str) else None for cell in cells]
