"""From a column of cells to numbers, in whichever way the file spells them.

A *numeral* is a number's text, tidied to digits, signs and marks. A *mark* is a point or a comma.
Either may be the decimal mark, and the other then groups thousands. So "1,234" is ambiguous, until
another numeral in its column or its file shows which mark is the decimal one.
"""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from xspde.common import Array, warn
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.io.tables.cells import Cell, Column

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "..", "*", "na", "n/a", "n.a.", "n.a", "nan", "-nan"}
    | {"<na>", "null", "none", "nil", "missing", "nd", "n.d.", "\\n", "#n/a", "#na", "#nv"}
    | {"#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"}
)
_NUMERAL = re.compile(
    r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE | re.ASCII
)
# Numerals in which the mark could be grouping thousands, such as 1.234,5 and 1,234.5.
_GROUPED_BY = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "°": None})
_ACCOUNTANTS_MINUS = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")  # (12.5) or 12.5-
_THOUSANDS_GAP = re.compile(r"(?<=\d)[ '](?=\d{3}(\D|$))")  # 1 234 or 1'234
_LEADING_ZERO = re.compile(r"0\d+")
_LIMIT_SIGN = re.compile(r"[<>≤≥]")


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or holds one of the usual signs for a missing value."""
    return isinstance(cell, str) and cell.lower() in MISSING


def is_number(cell: Cell) -> bool:
    """Whether a cell holds a number, however it is spelt."""
    return not isinstance(cell, str) or tidy(cell, "NSEW") is not None


def tidy(cell: str, hemispheres: str = "") -> str | None:
    """The cell's numeral, or None if it has none. It may end in a letter of `hemispheres`."""
    if _NUMERAL.fullmatch(cell):
        return cell
    text = unicodedata.normalize("NFKC", cell).translate(_PLAIN_SIGNS).strip()
    text = text.removeprefix("'")  # by which spreadsheets keep a number as text
    text = _ACCOUNTANTS_MINUS.sub(r"-\1\2", text)
    text = _THOUSANDS_GAP.sub("", text)
    if hemispheres:
        match = re.fullmatch(rf"([\d.,]+) ?([{hemispheres}])", text.upper())
        if match:
            degrees, hemisphere = match.groups()
            text = f"-{degrees}" if hemisphere in "SW" else degrees
    return text if _NUMERAL.fullmatch(text) else None


def decimal_marks(numerals: Iterable[str | None]) -> set[str]:
    """The marks that some numeral shows to be decimal."""
    marks = set()
    for numeral in filter(None, numerals):
        for mark, other_mark in _OTHER_MARK.items():
            count = numeral.count(mark)
            if count == 1 and not _GROUPED_BY[mark].fullmatch(numeral):
                marks.add(mark)  # as in 1,5
            elif count > 1 and other_mark not in numeral and _GROUPED_BY[mark].fullmatch(numeral):
                marks.add(other_mark)  # as in 1.234.567
    return marks


def parse_column(
    column: Column, numerals: list[str | None], file_marks: set[str], decimal: str | None
) -> Array | None:
    """A column's numbers, or None if it is a column of text.

    `numerals` go with the cells. `file_marks` are the decimal marks that the whole file shows, and
    `decimal` is the one that the user chose, if any.
    """
    name, _, cells, lines = column
    present = [k for k, cell in enumerate(cells) if not is_missing(cell)]
    words = [k for k in present if isinstance(cells[k], str) and numerals[k] is None]
    if len(words) > len(present) / 2 or _are_identifiers(numerals):
        return None

    column_marks = decimal_marks(numerals) if decimal is None else {decimal}
    values = np.full(len(cells), np.nan)
    for k in sorted(set(present) - set(words)):
        numeral = numerals[k]
        if numeral is None:
            values[k] = cells[k]  # a workbook's cell, which is a number already
            continue
        mark = _decimal_mark(numeral, column_marks, file_marks)
        if mark is None:
            raise SPDEValueError(
                f"Line {lines[k]}: {cells[k]!r} in the column {name!r} is ambiguous, as its mark "
                "may be decimal or group thousands.",
                Phrase("Use ", Argument("decimal", ","), " or ", Argument("decimal", "."), "."),
                names=[name],
            )
        try:
            values[k] = _parse(numeral, mark)
        except ValueError:
            words.append(k)  # such as the date 1.2.2020
    if 0 < len(words) <= len(present) / 2:
        _warn_of_words(column, words)
    return None if words else values


def _warn_of_words(column: Column, words: list[int]) -> None:
    # A limit that is taken for missing biases a fit, so that is never advised.
    garbled_limits = [k for k in words if _LIMIT_SIGN.search(str(column.cells[k]))]
    warn(
        f"The column {column.name!r} is read as text, because {len(words)} cell(s) are not "
        f"numbers, such as {column.quote((garbled_limits or words)[0])}.",
        "Write a limit as a sign and a number, as in '<0.5'."
        if garbled_limits
        else Phrase(
            "Correct them, or list marks for missing values in ", Argument("na_values"), "."
        ),
        names=[column.name],
    )


def _are_identifiers(numerals: list[str | None]) -> bool:
    """Whether these are whole numbers with leading zeros, which would be lost in a number."""
    has_leading_zero = any(_LEADING_ZERO.fullmatch(numeral) for numeral in numerals if numeral)
    return has_leading_zero and not decimal_marks(numerals)


def _parse(numeral: str, decimal_mark: str) -> float:
    """A numeral's value. Raises `ValueError` if its marks make no number."""
    grouping_mark = _OTHER_MARK[decimal_mark]
    if grouping_mark in numeral and not _GROUPED_BY[grouping_mark].fullmatch(numeral):
        raise ValueError(numeral)
    return float(numeral.replace(grouping_mark, "").replace(",", "."))


def _decimal_mark(numeral: str, column_marks: set[str], file_marks: set[str]) -> str | None:
    """A numeral's decimal mark, as it shows it or else its column or file. None is ambiguous."""
    has_point = "." in numeral
    if "," not in numeral and (column_marks == {"."} or not has_point):
        return "."
    numeral_marks = decimal_marks([numeral])
    if numeral_marks:
        return "," if "," in numeral_marks else "."
    if has_point and not column_marks:
        # Coordinates with three decimals are often pasted into a file with decimal commas.
        return None if "," in file_marks else "."
    marks = column_marks or file_marks
    return next(iter(marks)) if len(marks) == 1 else None
