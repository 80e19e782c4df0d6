"""From a file's rows to a table: its header, its units and its data, without titles or notes."""

import re
from collections import Counter
from itertools import chain, takewhile, zip_longest

from xspde.common import warn
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.inputs.space import conventions
from xspde.io.tables.cells import Cell, Column, FileRow, usual_width
from xspde.io.tables.numbers import is_missing, is_number

_HEADER_SEARCH = 200  # rows from the top, among which the header must be
_ROWS_TO_NUMBERS = 3  # numbers must begin within this many rows of a header that names coordinates
_COORDINATE_PAIRS = (("longitude", "latitude"), ("x", "y"))
_BRACKETED_OR_BLANK = re.compile(r"|-|[(\[].*[)\]]")
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median):?", re.IGNORECASE
)


def find_table(rows: list[FileRow]) -> list[Column]:
    """The columns of the table among the rows of a file."""
    if not rows:
        raise SPDEValueError("The file is empty.", "Give a header, and a row for each station.")
    header_index = _find_header(rows)
    header_cells = rows[header_index].cells
    header = [str(cell) for cell in header_cells]
    header[0] = header[0].lstrip("# ")

    # Files that were joined together, or laid out in pages, repeat their header.
    body = [row for row in rows[header_index + 1 :] if row.cells != header_cells]
    body = [row for row in body if not _is_note(row)]
    units = [str(cell).strip("()[]") for cell in body.pop(0).cells] if _has_units(body) else []
    while body and _SUMMARY.fullmatch(str(_filled_cells(body[-1])[0])):
        warn(f"Line {body.pop().line} sums up the table and is no station, so it is left out.")
    if not body:
        raise SPDEValueError(f"The table has the header {header}, but no rows of data under it.")

    # R's write.table leaves the header one cell short of rows that begin with their number.
    if all(
        len(cells) == len(header) + 1 and cells[-1] != "" and str(cells[0]) == str(k)
        for k, (_, cells) in enumerate(body, start=1)
    ):
        header, units = ["", *header], ["", *units]
    for line, cells in body:
        if any(cell != "" for cell in cells[len(header) :]):
            raise SPDEValueError(
                f"Line {line} has {len(cells)} cells, and the header {len(header)}.",
                "Quote cells that hold the delimiter, such as names with spaces or decimal commas.",
                Phrase("If the delimiter is another, use ", Argument("delimiter"), "."),
            )
    return _columns(header, units, body)


def names_coordinate(name: Cell, role: str) -> bool:
    """Whether a column of this name would be taken for `role`, such as "longitude" or "x"."""
    return conventions.rank(role, name, {}, False) is not None


def _find_header(rows: list[FileRow]) -> int:
    """The index of the row that names the coordinates, or else of the fullest above the numbers."""
    top_rows = [_filled_cells(row) for row in rows[:_HEADER_SEARCH]]
    width = usual_width(top_rows)
    # Titles and notes fill far fewer cells than the table's rows do.
    candidates = [index for index, cells in enumerate(top_rows) if len(cells) >= max(2, width / 2)]

    for index in candidates:
        cells = top_rows[index]
        next_rows = top_rows[index + 1 : index + 1 + _ROWS_TO_NUMBERS]
        # A column of row numbers may have no name.
        spans_the_table = len(cells) >= width - 1
        if (
            spans_the_table
            and _names_two_coordinates(cells)
            and any(map(is_number, chain(*next_rows)))
        ):
            return index

    above_numbers = list(takewhile(lambda k: sum(map(is_number, top_rows[k])) < 2, candidates))
    if not above_numbers:
        raise SPDEValueError(
            "Found no header over the numbers.",
            "Add a first row that names the columns, such as lon,lat,temperature.",
            Phrase("If it has one, use ", Argument("delimiter"), "."),
        )
    return max(above_numbers, key=lambda index: len(top_rows[index]))


def _filled_cells(row: FileRow) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]


def _names_two_coordinates(cells: list[Cell]) -> bool:
    """Whether the cells name both coordinates of a pair, and not in one cell as a title might."""
    for east_role, north_role in _COORDINATE_PAIRS:
        east_names = {cell for cell in cells if names_coordinate(cell, east_role)}
        north_names = {cell for cell in cells if names_coordinate(cell, north_role)}
        if east_names and north_names and len(east_names | north_names) > 1:
            return True
    return False


def _is_note(row: FileRow) -> bool:
    """Whether a row is a comment, or a footnote that is alone in the first column."""
    first = str(row.cells[0])
    # Neither "#N/A" nor a station called "#12" is a comment.
    if first.startswith("#") and not is_missing(first) and not first[1:2].isalnum():
        return True
    return all(cell == "" for cell in row.cells[1:]) and not is_number(row.cells[0])


def _has_units(body: list[FileRow]) -> bool:
    """Whether the first row holds units: it has text where the next row has numbers."""
    if len(body) < 2:
        return False
    first, second = body[0].cells, body[1].cells
    if any(map(is_number, first)) or not any(map(is_number, second)):
        return False
    if all(_BRACKETED_OR_BLANK.fullmatch(str(cell)) for cell in first):
        return True
    # A station whose every number is missing has no numbers either.
    pairs = zip(first, second, strict=False)
    return any(is_number(below) and not is_missing(above) for above, below in pairs)


def _columns(header: list[str], units: list[str], body: list[FileRow]) -> list[Column]:
    """The columns that have a name or some content, each under a name of its own."""
    lines = [row.line for row in body]
    transposed = zip_longest(header, units, *(row.cells for row in body), fillvalue="")
    columns = []
    for number, (title, unit, *cells) in enumerate(transposed, start=1):
        if title != "" or any(cell != "" for cell in cells):
            # A column without a name mostly holds the row numbers that R and pandas write.
            name = " ".join(str(title).split()) or f"column_{number}"
            columns.append(Column(name, str(unit), cells, lines))

    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise SPDEValueError(
                f"{count} columns are named {name!r}.", "Give each a name of its own.", names=[name]
            )
    return columns
