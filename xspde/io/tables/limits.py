"""Cells that give a limit and no measurement, such as "<0.5" from a laboratory."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from xspde.common import Array, warn
from xspde.io.tables.cells import Cell, Column
from xspde.io.tables.numbers import is_missing, tidy

_BELOW = 1  # the cell gives an upper limit
_ABOVE = -1

_LIMIT = re.compile(r"(?:(?P<below><=?|=<|[≤≦⩽])|>=?|=>|[≥≧⩾])\s*(?P<number>.+)")
_NON_DETECT = re.compile(
    r"(<=?|≤|below) ?(l?lo[dq]|m?[dr]l|p?ql|l[dq]|bg|nw?g|detection( limit)?)"
    r"|b\.?d\.?l\.?|bl[dq]|bql|not detected|non-?detect",
    re.IGNORECASE,
)
# "Not detected" beside limits. Elsewhere it may as well be "no data".
_ND = re.compile(r"n\.?d\.?", re.IGNORECASE)
_INTERVAL = re.compile(r"[-+]?[\d.,]+ ?(-|–|—|to) ?<?[-+]?[\d.,]+")


class CensoredCells(NamedTuple):
    """A column's cells and numerals without the signs of its limits, and a flag for each row."""

    cells: list[Cell]
    numerals: list[str | None]
    flags: Array
    unstated: list[int]  # the rows of non-detects that give no number


def flag_attrs(name: str) -> dict[str, str | Array]:
    """The CF attributes of the flags of the column `name`."""
    return {
        "long_name": f"whether {name} is a limit",
        "flag_values": np.array([_ABOVE, 0, _BELOW], np.int8),
        "flag_meanings": "above_limit not_censored below_limit",
    }


def find_limits(cells: list[Cell], numerals: list[str | None]) -> CensoredCells | None:
    """A column's limits, or None if it has none. `numerals` go with the cells."""
    words = {
        cell
        for cell, numeral in zip(cells, numerals, strict=True)
        if isinstance(cell, str) and numeral is None
    }
    stated = {word: limit for word in words if (limit := _limit(word)) is not None}
    unstated = {word for word in words if _NON_DETECT.fullmatch(word)}
    if not stated and not unstated:
        return None
    unstated |= {word for word in words if _ND.fullmatch(word)}

    bare_cells, bare_numerals = list(cells), list(numerals)
    flags = np.zeros(len(cells), np.int8)
    for k, cell in enumerate(cells):
        if cell in unstated:
            flags[k], bare_cells[k] = _BELOW, ""
        elif isinstance(cell, str) and cell in stated:
            flags[k], bare_numerals[k] = stated[cell]
    rows = [k for k, cell in enumerate(cells) if cell in unstated]
    return CensoredCells(bare_cells, bare_numerals, flags, rows)


def are_class_labels(limits: CensoredCells) -> bool:
    """Whether the limits are the outer classes of a classification, as in "<5", "5-10", ">10"."""
    measured: set[Cell] = set()
    words: set[str] = set()
    bounds: dict[int, set[str]] = {_BELOW: set(), _ABOVE: set()}
    for cell, numeral, flag in zip(limits.cells, limits.numerals, limits.flags, strict=True):
        if flag and numeral is not None:
            bounds[flag].add(numeral)
        elif numeral is not None or not isinstance(cell, str):
            measured.add(cell)
        elif not is_missing(cell):
            words.add(cell)
    if measured:
        # There may be a class "0" too.
        return sum(_INTERVAL.fullmatch(word) is not None for word in words) >= len(measured)
    split_in_two = bounds[_BELOW] & bounds[_ABOVE]  # as in "<5" and "≥5"
    has_number = bounds[_BELOW] or bounds[_ABOVE]
    return bool(words or split_in_two or not has_number)


def warn_of_unstated(column: Column, rows: list[int]) -> None:
    """Say that non-detects without a number have no value, since no limit can be guessed."""
    warn(
        f"The column {column.name!r} has {len(rows)} non-detect(s) without a limit, such as "
        f"{column.quote(rows[0])}. They are flagged as censored but have no "
        "value, so a fit leaves out the lowest values and comes out too high.",
        "Write the detection limit in their place, as in '<0.5'.",
        names=[column.name],
    )


def _limit(word: str) -> tuple[int, str] | None:
    """The flag and the numeral of a cell such as "<0.5"."""
    match = _LIMIT.fullmatch(unicodedata.normalize("NFKC", word).removeprefix("'"))
    numeral = tidy(match["number"]) if match else None
    if match is None or numeral is None:
        return None
    return (_BELOW if match["below"] else _ABOVE), numeral
