"""From a file's bytes to rows of cells."""

import codecs
import csv
import io
import re
import statistics
import unicodedata
import zipfile
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from xspde.common import warn
from xspde.common.messages import Argument, Code, Part, Phrase, SPDEKeyError, SPDEValueError

# Text, which is "" in an empty cell. Only a workbook's cells can be numbers.
Cell: TypeAlias = str | int | float

# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OPEN_IT = Code("Open it with xarray.open_dataset.")
_OTHER_FORMATS: dict[bytes, tuple[str, Part]] = {
    b"\xd0\xcf\x11\xe0": ("an old Excel workbook (.xls)", "Save it as .xlsx or CSV."),
    b"CDF\x01": ("NetCDF", _OPEN_IT),
    b"CDF\x02": ("NetCDF", _OPEN_IT),
    b"\x89HDF": ("NetCDF or HDF", _OPEN_IT),
    b"\x1f\x8b": ("compressed", "Unpack it first."),
}
_ZIP_SIGNATURE = b"PK\x03\x04"  # an xlsx workbook is a zip archive

# How much of a file's beginning is searched for its encoding, its delimiter and a header.
_ENCODING_BYTES = 2000
_DELIMITER_CHARACTERS = 100_000
_HEADER_ROWS = 60

_FEW_BYTES = 3  # so many stray bytes do not outweigh even one character of UTF-8
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")  # as "surrogateescape" decodes one
_NON_ASCII = re.compile(r"[^\x00-\x7f]+")
_LINE_END = re.compile(r"\r\n?|\n")

_DELIMITERS = "\t;|,"  # in a tie the first wins, and a comma may well be a decimal mark
_DELIMITER_HINT = re.compile(r'"?sep=(.)"?[ \t]*(?=[\r\n])')  # a first line that Excel understands
_BLANKS_ROUND_LINES = re.compile(r"(?m)^[ \t]+|[ \t]+(?=\r|$)")
_NON_ASCII_WORD = re.compile(r"[^\s,;\"]*[^\x00-\x7f][^\s,;\"]*")
_NUMERIC = re.compile(r"[-+\d.,]+")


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


def read_rows(
    content: bytes, encoding: str | None, delimiter: str | None, sheet: str | int | None
) -> list[FileRow]:
    """The rows that are not empty. A workbook's cells keep their types."""
    for signature, (kind, remedy) in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise SPDEValueError(f"The file is not a table of text, but {kind}.", remedy)
    if content.startswith(_ZIP_SIGNATURE):
        return _workbook_rows(content, sheet)
    return _text_rows(_decode(content, encoding), delimiter)


def _decode(content: bytes, encoding: str | None) -> str:
    """The text in the stated or evident encoding, or else in UTF-8, or else in Windows-1252."""
    if not encoding:
        encoding = _evident_encoding(content)
    if encoding is None:
        return _decode_undeclared(content).replace("\ufeff", "")
    try:
        return content.decode(encoding).replace("\ufeff", "")
    except LookupError:
        raise SPDEValueError(f"encoding is {encoding!r}.", "Give one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        raise SPDEValueError(
            f"The file is not valid {encoding}: {error}.",
            Phrase("Give ", Argument("encoding"), "."),
        ) from None


def _evident_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark shows it, or the many zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_ENCODING_BYTES]
    if head.count(0) <= len(head) / 4:
        return None
    zeros_come_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _decode_undeclared(content: bytes) -> str:
    """The text in UTF-8 if it is that but for a few bytes, and otherwise in Windows-1252."""
    text = content.decode("utf-8", errors="surrogateescape")
    stray_count = len(_STRAY_BYTE.findall(text))
    if stray_count == 0:
        return text
    if "\0" in text:
        raise SPDEValueError("The file is binary, not a table.", "Save it as CSV, TSV or xlsx.")
    # A code page's letters can make a character of UTF-8 by chance, but seldom a whole word.
    valid_count = sum(len(run) for run in _NON_ASCII.findall(text) if not _STRAY_BYTE.search(run))
    mostly_valid = valid_count > 0 and stray_count <= max(valid_count, _FEW_BYTES)
    if mostly_valid or content.startswith(codecs.BOM_UTF8):
        return _mend_stray_bytes(text, stray_count)
    return _decode_as_windows(content)


def _mend_stray_bytes(text: str, count: int) -> str:
    """Read each stray byte as Windows-1252, from which it was most likely pasted."""
    mended = _STRAY_BYTE.sub(_as_windows, text)
    first = next(_STRAY_BYTE.finditer(text)).start()
    line = len(_LINE_END.findall(text, 0, first)) + 1
    warn(
        f"The file is UTF-8 but for {count} stray byte(s). The first is in line {line}, and is "
        f"read as {mended[first]!r}.",
        Phrase(
            "Correct it if that is wrong, or use ",
            Argument("encoding"),
            " if the whole file is in a code page.",
        ),
    )
    return mended


def _as_windows(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", errors="surrogateescape").decode("cp1252", errors="replace")


def _decode_as_windows(content: bytes) -> str:
    text = content.decode("cp1252", errors="replace")
    # Code pages agree on numbers, so only names can be wrong.
    example = _NON_ASCII_WORD.findall(text)[:1]
    warn(
        f"The file is not UTF-8, and is read as Windows-1252, which gives {example}.",
        Phrase("If that is wrong, pass its code page, as in ", Argument("encoding", "cp1251"), "."),
    )
    return text


def _text_rows(text: str, delimiter: str | None) -> list[FileRow]:
    text = text.rstrip("\x1a\0")  # old programs end a file with these
    hint = _DELIMITER_HINT.match(text)
    if hint:
        text = text[hint.end() :]
        if not delimiter:
            delimiter = hint[1]
    if delimiter is None:
        delimiter = _guess_delimiter(text[:_DELIMITER_CHARACTERS])
    try:
        return _split(text, delimiter)
    except csv.Error as error:
        raise SPDEValueError(
            f"The table cannot be parsed ({error}).", "Look for an unclosed quote."
        ) from None


def _split(text: str, delimiter: str) -> list[FileRow]:
    """The rows that are not empty. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        text = _BLANKS_ROUND_LINES.sub("", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return _filled_rows((reader.line_num, values) for values in reader)


def _guess_delimiter(text: str) -> str:
    """The delimiter that has the most evidence, or a space if none splits the rows."""
    evidence = {delimiter: _evidence_for(delimiter, text) for delimiter in _DELIMITERS}
    best = max(evidence, key=lambda delimiter: evidence[delimiter])
    return best if evidence[best] else " "


def _evidence_for(delimiter: str, text: str) -> int:
    """A delimiter's score: 1 if it splits a third of the rows, and 2 if it splits a header too.

    A header is a row without numbers, which a decimal comma does not split.
    """
    try:
        rows = [row.cells for row in _split(text, delimiter)]
    except csv.Error:
        return 0
    rows = [cells for cells in rows if not str(cells[0]).startswith("#")]
    if sum(len(cells) > 1 for cells in rows) < max(len(rows) / 3, 1):
        return 0
    least_width = max(usual_width(rows) - 1, 2)  # a column of row numbers may have no name
    wide_rows = [cells for cells in rows[:_HEADER_ROWS] if len(cells) >= least_width]
    return 2 if any(map(_is_all_text, wide_rows)) else 1


def usual_width(rows: list[list[Cell]]) -> int:
    """The commonest length of the rows that have several cells, or 0 if there are none."""
    return statistics.mode([len(cells) for cells in rows if len(cells) > 1] or [0])


def _is_all_text(cells: list[Cell]) -> bool:
    return not any(_NUMERIC.fullmatch(str(cell)) for cell in cells)


def _workbook_rows(content: bytes, sheet: str | int | None) -> list[FileRow]:
    """The rows of the chosen sheet, or else of the first that holds a table."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise SPDEValueError(
            "The file is a damaged workbook, or another archive.", "Save it as xlsx."
        ) from error
    sheets = {}
    for number, worksheet in enumerate(book.worksheets):
        if sheet in (None, number, worksheet.title):
            worksheet.reset_dimensions()  # some programs state them wrongly
            sheets[worksheet.title] = _filled_rows(enumerate(worksheet.values, start=1))
    if not sheets:
        raise SPDEKeyError(f"The workbook has no sheet {sheet!r}. It has {book.sheetnames}.")

    tables = [title for title, rows in sheets.items() if _holds_table(rows)]
    if not tables:
        return next(iter(sheets.values()))
    if len(tables) > 1:
        warn(
            f"The workbook has the tables {tables}.",
            Phrase("The first is read; choose another with ", Argument("sheet"), "."),
        )
    return sheets[tables[0]]


def _filled_rows(lines: Iterable[tuple[int, Iterable[object]]]) -> list[FileRow]:
    """The rows that are not empty, from each line's number and values."""
    rows = (FileRow(line, [_cell(value) for value in values]) for line, values in lines)
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _holds_table(rows: list[FileRow]) -> bool:
    """Whether a sheet has at least three rows of three cells, unlike a cover or a page of notes."""
    return sum(len(row.cells) >= 3 for row in rows) >= 3


def _cell(value: object) -> Cell:
    """A number as it is, and anything else as trimmed text."""
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return unicodedata.normalize("NFC", str(value)).strip()
