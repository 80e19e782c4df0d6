"""From rows of cells to a Dataset."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from xspde.common import warn
from xspde.inputs import conventions
from xspde.io.tables import numbers
from xspde.io.tables.cells import Row, read_rows

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median):?", re.IGNORECASE
)
_HEMISPHERES = {"longitude": "EW", "latitude": "NS"}


def read_stations(
    path: str | os.PathLike[str] | IO[bytes],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    na_values: Iterable[Any] = (),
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
    content = path.read() if hasattr(path, "read") else Path(path).expanduser().read_bytes()
    content = content.encode() if isinstance(content, str) else content
    names, units, body = _table(read_rows(content, encoding, delimiter, sheet))
    given = [na_values] if isinstance(na_values, str | int | float) else list(na_values)
    words = {mark for mark in given if isinstance(mark, str)}
    lines = [line for line, _ in body]
    columns = [
        ["" if cells[k] in words else cells[k] for _, cells in body] for k in range(len(names))
    ]
    texts = []
    for name, cells in zip(names, columns, strict=True):
        sides = "".join(h for role, h in _HEMISPHERES.items() if _plays(role, name))
        texts.append([numbers.tidy(c, sides) if isinstance(c, str) else None for c in cells])
    marks = numbers.decimal_marks(text for column in texts for text in column)
    dim = next(name for name in ("station", "site", "row", "_row") if name not in names)
    arrays = {}
    for name, unit, cells, tidied in zip(names, units, columns, texts, strict=True):
        values = numbers.parse_column(name, cells, lines, tidied, marks, decimal)
        if values is None:
            values = np.array(["" if numbers.is_missing(cell) else str(cell) for cell in cells])
        else:
            values[np.isin(values, [mark for mark in given if not isinstance(mark, str)])] = np.nan
        arrays[name] = (dim, values, {"units": unit} if unit else {})
    return xr.Dataset(arrays)


def _plays(role: str, name: Any) -> bool:
    return conventions.rank(role, name, {}, False) is not None


def _table(rows: list[Row]) -> tuple[list[str], list[str], list[Row]]:
    """The names, the units, and the rows of data padded to their width."""
    if not rows:
        raise ValueError(
            "The file is empty. Give a table with a header and a row for each station."
        )
    top = _header(rows)
    header = [str(cell) for cell in rows[top][1]]
    header[0] = header[0].lstrip("# ")
    body = [row for row in rows[top + 1 :] if row[1] != rows[top][1] and not _is_note(row[1])]
    units = [""] * len(header)
    if (
        len(body) > 1
        and not any(map(numbers.is_number, body[0][1]))
        and any(map(numbers.is_number, body[1][1]))
    ):
        first = [str(cell) for cell in body[0][1]] + units
        # A station whose every number is missing has no numbers either.
        numeric = [k for k, cell in enumerate(body[1][1]) if numbers.is_number(cell)]
        bracketed = all(re.fullmatch(r"|-|[(\[].*[)\]]", cell) for cell in first)
        if bracketed or not all(numbers.is_missing(first[k]) for k in numeric if k < len(first)):
            units, body = [unit.strip("()[]") for unit in first[: len(header)]], body[1:]
    while body and _SUMMARY.fullmatch(str(next(cell for cell in body[-1][1] if cell != ""))):
        warn(f"Line {body.pop()[0]} sums up the table and is no station, so it is left out.")
    if not body:
        raise ValueError(f"The table has the header {header}, but no rows of data under it.")
    width = len(header)
    if all(len(cells) == width + 1 and cells[-1] != "" for _, cells in body) and _are_row_names(
        body
    ):
        header, units, width = ["", *header], ["", *units], width + 1
    for line, cells in body:
        if any(cell != "" for cell in cells[width:]):
            raise ValueError(
                f"Line {line} has {len(cells)} cells, and the header {width}. Quote cells that "
                "hold the delimiter, such as numbers with a decimal comma, or pass delimiter=."
            )
    body = [(line, cells + [""] * (width - len(cells))) for line, cells in body]
    kept = [k for k in range(width) if header[k] or any(cells[k] != "" for _, cells in body)]
    # A column without a name is mostly the row numbers that R and pandas write.
    names = [" ".join(header[k].split()) or f"column_{k + 1}" for k in kept]
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{count} columns are named {name!r}. Give each a name of its own.")
    return names, [units[k] for k in kept], [(n, [cells[k] for k in kept]) for n, cells in body]


def _are_row_names(body: list[Row]) -> bool:
    """R's write.table leaves the header one cell short of rows that begin with their number."""
    return [str(cells[0]) for _, cells in body] == [str(k + 1) for k in range(len(body))]


def _is_note(cells: list[Any]) -> bool:
    """A comment or a footnote."""
    first = str(cells[0])
    commented = first.startswith("#") and not numbers.is_missing(first) and not first[1:2].isalnum()
    return commented or (all(cell == "" for cell in cells[1:]) and not numbers.is_number(cells[0]))


def _header(rows: list[Row]) -> int:
    """The row that names the coordinates, or else the fullest one of text above the numbers."""
    filled = [[cell for cell in cells if cell != ""] for _, cells in rows[:200]]
    usual = Counter(len(cells) for cells in filled if len(cells) > 1).most_common(1)
    wide = [k for k, cells in enumerate(filled) if usual and len(cells) >= max(2, usual[0][0] / 2)]
    for k in wide:
        for pair in (("longitude", "latitude"), ("x", "y")):
            found = [{cell for cell in filled[k] if _plays(role, cell)} for role in pair]
            after = filled[k + 1 : k + 4]
            named = all(found) and len(found[0] | found[1]) > 1
            if (
                named
                and len(filled[k]) >= usual[0][0] - 1
                and any(any(map(numbers.is_number, c)) for c in after)
            ):
                return k
    first = next((k for k in wide if sum(map(numbers.is_number, filled[k])) >= 2), len(filled))
    above = [k for k in wide if k < first]
    if not above:
        raise ValueError(
            "Found no header over the numbers. Add a first row that names the columns, such as "
            "lon,lat,temperature, or pass delimiter=."
        )
    return max(above, key=lambda k: len(filled[k]))
