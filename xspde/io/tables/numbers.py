"""From a column of cells to numbers, in whichever way the file spells them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from xspde.common import Array, warn

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "..", "*", "na", "n/a", "n.a.", "n.a", "nan", "-nan"}
    | {"<na>", "null", "none", "nil", "missing", "nd", "n.d.", "\\n", "#n/a", "#na", "#nv"}
    | {"#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"}
)
_SHAPE = re.compile(
    r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE | re.ASCII
)
_GROUPED = {m: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{m}\d{{3}})+(\{o}\d*)?") for m, o in (".,", ",.")}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "°": None})
_OTHER = {".": ",", ",": "."}


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def tidy(cell: str, hemispheres: str = "") -> str | None:
    """The cell with only digits, signs and decimal or grouping marks, if it is a number."""
    if _SHAPE.fullmatch(cell):
        return cell
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip().removeprefix("'")
    text = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text)  # as accountants write it
    text = re.sub(r"(?<=\d)[ '](?=\d{3}(\D|$))", "", text)
    if hemispheres and (found := re.fullmatch(rf"([\d.,]+) ?([{hemispheres}])", text.upper())):
        text = "-" * (found[2] in "SW") + found[1]
    return text if _SHAPE.fullmatch(text) else None


def is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or tidy(cell, "NSEW") is not None


def decimal_marks(texts: Iterable[str | None]) -> set[str]:
    """The marks that some number cannot be using to group thousands."""
    found = set()
    for text in filter(None, texts):
        for mark in ".,":
            if text.count(mark) == 1 and not _GROUPED[mark].fullmatch(text):
                found.add(mark)
            elif mark in text and _OTHER[mark] not in text and text.count(mark) > 1:
                found |= {_OTHER[mark]} if _GROUPED[mark].fullmatch(text) else set()
    return found


def parse_column(
    name: str,
    cells: list[Any],
    lines: list[int],
    texts: list[str | None],
    marks: set[str],
    given: str | None,
) -> Array | None:
    """Numbers, or None for a column of text.

    `texts` are the tidied cells, and `marks` the decimal marks that the whole file shows.
    """
    present = [k for k, cell in enumerate(cells) if not is_missing(cell)]
    if any(re.fullmatch(r"0\d+", text) for text in texts if text) and not decimal_marks(texts):
        return None  # identifiers, whose leading zeros matter
    words = [k for k in present if isinstance(cells[k], str) and texts[k] is None]
    values = np.full(len(cells), np.nan)
    if len(words) <= len(present) / 2:
        own = {given} if given else decimal_marks(texts)
        for k in sorted(set(present) - set(words)):
            text = texts[k]
            try:
                values[k] = cells[k] if text is None else _number(text, own, marks)
            except _AmbiguousError:
                raise ValueError(
                    f"Line {lines[k]}: {cells[k]!r} in the column {name!r} is ambiguous, as its "
                    "mark may be decimal or group thousands. Pass decimal=',' or decimal='.'."
                ) from None
            except ValueError:
                words.append(k)
    if words and len(words) <= len(present) / 2:
        warn(
            f"The column {name!r} is read as text, because {len(words)} cell(s) are not numbers, "
            f"such as {cells[words[0]]!r} in line {lines[words[0]]}. Correct them, or list such "
            "marks in na_values=."
        )
    return None if words else values


class _AmbiguousError(Exception):
    pass


def _number(text: str, own: set[str], marks: set[str]) -> float:
    """`own` are the decimal marks that the number's column shows."""
    if "," not in text and (own == {"."} or "." not in text):
        return float(text)
    if not (sure := decimal_marks([text])):
        # Like 1.234 or 1,234. The column decides, and failing that the file.
        mark = "." if "." in text else ","
        sure = own or marks
        # Coordinates with three decimals are often pasted into a file with decimal commas.
        pasted = not own and mark == "." and "," in marks
        if pasted or len(sure) > 1 or (not sure and mark == ","):
            raise _AmbiguousError
    decimal = min(sure, default=".")
    if _OTHER[decimal] in text and not _GROUPED[_OTHER[decimal]].fullmatch(text):
        raise ValueError(text)
    return float(text.replace(_OTHER[decimal], "").replace(",", "."))
