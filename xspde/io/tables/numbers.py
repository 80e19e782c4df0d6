"""From a column of cells to numbers, in whichever way the file spells them.

A *numeral* is a number's text, tidied to digits, signs and marks. A *mark* is a point or a comma.
Either may be the decimal mark, and the other then groups thousands. So "1,234" is ambiguous, until
another numeral in its column or its file shows which mark is the decimal one.
"""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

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
    if hemispheres and (match := re.fullmatch(rf"([\d.,]+) ?([{hemispheres}])", text.upper())):
        text = f"-{match[1]}" if match[2] in "SW" else match[1]
    return text if _NUMERAL.fullmatch(text) else None


def decimal_marks(numerals: Iterable[str]) -> set[str]:
    """The marks that some numeral shows to be decimal."""
    marks = set()
    for numeral in numerals:
        for mark, other_mark in _OTHER_MARK.items():
            count = numeral.count(mark)
            if count == 1 and not _GROUPED_BY[mark].fullmatch(numeral):
                marks.add(mark)  # as in 1,5
            elif count > 1 and other_mark not in numeral and _GROUPED_BY[mark].fullmatch(numeral):
                marks.add(other_mark)  # as in 1.234.567
    return marks


def parse_column(
    column: Column, numerals: dict[Cell, str], file_marks: set[str], decimal: str | None
) -> Array | None:
    """A column's numbers, or None if it is a column of text.

    `file_marks` are the decimal marks that the whole file shows, and `decimal` is the user's.
    """
    name, _, cells, lines = column
    present = [c for c in cells if not is_missing(c) and numerals.get(c) != "nan"]
    shown = decimal_marks(numerals.values())
    # Whole numbers with leading zeros are identifiers, which a number would spoil.
    if not shown and any(map(_LEADING_ZERO.fullmatch, numerals.values())):
        return None
    if sum(isinstance(cell, str) and cell not in numerals for cell in present) > len(present) / 2:
        return None

    values: dict[Cell, float] = {cell: cell for cell in present if not isinstance(cell, str)}
    for cell in filter(numerals.__contains__, dict.fromkeys(present)):
        mark = _decimal_mark(numerals[cell], {decimal} if decimal else shown, file_marks)
        if mark is None:
            raise SPDEValueError(
                f"Line {lines[cells.index(cell)]}: {cell!r} in the column {name!r} is ambiguous, "
                "as its mark may be decimal or group thousands.",
                Phrase("Use ", Argument("decimal", ","), " or ", Argument("decimal", "."), "."),
                names=[name],
            )
        numeral, grouping = numerals[cell], _OTHER_MARK[mark]
        if grouping not in numeral or _GROUPED_BY[grouping].fullmatch(numeral):
            with suppress(ValueError):  # as for the date 1.2.2020
                values[cell] = float(numeral.replace(grouping, "").replace(",", "."))

    words = [cell for cell in present if cell not in values]
    if 0 < len(words) <= len(present) / 2:
        # A limit that is taken for missing biases a fit, so that is never advised.
        limits = [word for word in words if re.search("[<>≤≥]", str(word))]
        correct = Phrase(
            "Correct them, or list marks for missing values in ", Argument("na_values")
        )
        warn(
            f"The column {name!r} is read as text, because {len(words)} cell(s) are not numbers, "
            f"such as {column.quote(cells.index((limits or words)[0]))}.",
            Phrase(
                "Write a limit as a sign and a number, as in '<0.5'" if limits else correct, "."
            ),
            names=[name],
        )
    return None if words else np.array([values.get(cell, np.nan) for cell in cells], float)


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
