"""From an Excel workbook to rows of cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from xspde.common import warn
from xspde.common.messages import Argument, Phrase, SPDEKeyError, SPDEValueError
from xspde.io.tables.cells import FileRow, filled_rows

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_SHOWN_SIGN = re.compile(r'["\\]?([<>≤≥])[^;]*(;@)?')  # a number format such as "<"0.00


def workbook_rows(content: bytes, sheet: str | int | None) -> list[FileRow]:
    """The rows of the chosen sheet, or else of the first that holds a table."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise SPDEValueError(
            "The file is a damaged workbook, or another archive.", "Save it as xlsx."
        ) from error
    sheets = {
        page.title: filled_rows(enumerate((map(_shown, row) for row in _rows(page)), start=1))
        for number, page in enumerate(book.worksheets)
        if sheet in (None, number, page.title)
    }
    if not sheets:
        raise SPDEKeyError(f"The workbook has no sheet {sheet!r}. It has {book.sheetnames}.")

    # A cover or a page of notes has fewer than three rows of three cells.
    tables = [name for name, rows in sheets.items() if sum(len(r.cells) >= 3 for r in rows) >= 3]
    if len(tables) > 1:
        warn(
            f"The workbook has the tables {tables}.",
            Phrase("The first is read; choose another with ", Argument("sheet"), "."),
        )
    title = (tables or list(sheets))[0]
    _check_formulas(book[title], openpyxl.load_workbook(io.BytesIO(content), read_only=True)[title])
    return sheets[title]


def _rows(page: "Worksheet") -> Iterator[tuple["Cell", ...]]:
    page.reset_dimensions()  # some programs state them wrongly
    yield from page.iter_rows()


def _shown(cell: "Cell") -> object:
    """A cell's value, with the sign of a limit if only its format shows one."""
    sign = isinstance(cell.value, int | float) and _SHOWN_SIGN.fullmatch(cell.number_format or "")
    return f"{sign[1]}{cell.value}" if sign else cell.value


def _check_formulas(results: "Worksheet", formulas: "Worksheet") -> None:
    """Warn of formulas that were never computed. openpyxl stores no result, and XlsxWriter 0."""
    places = [
        (i, j)
        for i, row in enumerate(_rows(formulas))
        for j, c in enumerate(row)
        if c.data_type == "f"
    ]
    rows = list(_rows(results)) if places else []
    cells = [rows[i][j] for i, j in places]
    lacking = [cell for cell in cells if cell.value is None and cell.data_type != "str"]
    if lacking or (cells and all(cell.value == 0 for cell in cells)):
        warn(
            f"{len(lacking or cells)} formula(s), from {(lacking or cells)[0].coordinate}, were "
            f"never computed, it seems, and are read as {'missing' if lacking else 0}.",
            "Open the workbook in a spreadsheet program, recalculate it and save it.",
        )
