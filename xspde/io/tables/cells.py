"""The rows and columns of a table, before their cells are read."""

import statistics
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

# Text, which is "" in an empty cell. Only the cells of a workbook or a DataFrame can be numbers.
Cell: TypeAlias = str | int | float


class FileRow(NamedTuple):
    """A row's line number in the file, counted from 1, and its cells."""

    line: int
    cells: list[Cell]


class Column(NamedTuple):
    """A column of a table, with a cell for each station and the line that this is on."""

    name: str
    unit: str  # or ""
    cells: list[Cell]
    lines: list[int]

    def quote(self, row: int) -> str:
        """A cell and its place, for messages."""
        return f"{self.cells[row]!r} in line {self.lines[row]}"


def filled_rows(lines: Iterable[tuple[int, Iterable[object]]]) -> list[FileRow]:
    """The rows that are not empty, from each line's number and values."""
    rows = (FileRow(line, [_cell(value) for value in values]) for line, values in lines)
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def usual_width(rows: list[list[Cell]]) -> int:
    """The commonest length of the rows that have several cells, or 0 if there are none."""
    return statistics.mode([len(cells) for cells in rows if len(cells) > 1] or [0])


def _cell(value: object) -> Cell:
    """A number as it is, and anything else as trimmed text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
