"""From a file's bytes to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from typing import Any

from xspde.common import warn

Row = tuple[int, list[Any]]  # the line number, and the cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls). Save it as .xlsx or CSV",
    b"CDF\x01": "NetCDF. Open it with xarray.open_dataset",
    b"CDF\x02": "NetCDF. Open it with xarray.open_dataset",
    b"\x89HDF": "NetCDF or HDF. Open it with xarray.open_dataset",
    b"\x1f\x8b": "compressed. Unpack it first",
}


def read_rows(content: bytes, encoding: str | None, delimiter: str | None, sheet: Any) -> list[Row]:
    """The rows that are not empty. A workbook's cells keep their types."""
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise ValueError(f"The file is not a table of text, but {kind}.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, sheet)
    return _delimited(_decode(content, encoding), delimiter)


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").replace("\ufeff", "")
    except LookupError:
        raise ValueError(f"encoding is {encoding!r}. Give one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"The file is not valid {encoding}: {error}. Give encoding=."
            ) from None
    text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("The file is binary, not a table. Save it as CSV, TSV or xlsx.")
    # Code pages agree on numbers, so only names can be wrong.
    example = re.findall(r"[^\s,;\"]*[^\x00-\x7f][^\s,;\"]*", text)[:1]
    warn(
        f"The file is not UTF-8, and is read as Windows-1252, which gives {example}. If that is "
        "wrong, pass its code page, as in encoding='cp1251'."
    )
    return text


def _delimited(text: str, delimiter: str | None) -> list[Row]:
    text = text.rstrip("\x1a\0")
    if hint := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    if delimiter is None:
        head = text[:100_000]
        delimiter = max("\t;|,", key=lambda option: _agreement(head, option))
        delimiter = delimiter if _agreement(head, delimiter)[0] else " "
    try:
        return _split(text, delimiter)
    except csv.Error as error:
        raise ValueError(
            f"The table cannot be parsed ({error}). Look for an unclosed quote."
        ) from None


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r|$)", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [_cell(cell) for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _agreement(text: str, delimiter: str) -> tuple[bool, bool]:
    """Whether most lines split alike, and whether a header does too: a decimal comma does not."""
    try:
        rows = [cells for _, cells in _split(text, delimiter) if not cells[0].startswith("#")]
    except csv.Error:
        return False, False
    counts = Counter(len(cells) for cells in rows if len(cells) > 1)
    if sum(counts.values()) < max(len(rows) / 3, 1):
        return False, False
    width = counts.most_common(1)[0][0]
    wide = (cells for cells in rows[:60] if len(cells) >= width - 1 and len(cells) > 1)
    return True, any(not any(re.fullmatch(r"[-+\d.,]+", c) for c in cells) for cells in wide)


def _workbook(content: bytes, sheet: Any) -> list[Row]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(
            "The file is a damaged workbook, or another archive. Save it as xlsx."
        ) from error
    sheets = {}
    for number, page in enumerate(book.worksheets):
        if sheet in (None, number, page.title):
            page.reset_dimensions()  # some programs state them wrongly
            lines = enumerate(page.iter_rows(values_only=True), 1)
            rows = [(line, [_cell(value) for value in cells]) for line, cells in lines]
            sheets[page.title] = [
                (line, cells) for line, cells in rows if any(c != "" for c in cells)
            ]
    if not sheets:
        raise KeyError(f"The workbook has no sheet {sheet!r}. It has {book.sheetnames}.")
    tables = [name for name, rows in sheets.items() if sum(len(cells) > 2 for _, cells in rows) > 2]
    if len(tables) > 1:
        warn(
            f"The workbook has the tables {tables}. The first is read; choose another with sheet=."
        )
    return sheets[(tables or list(sheets))[0]]


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
