"""Cells that give a limit and no measurement, such as "<0.5" from a laboratory."""

import re
import unicodedata

from xspde.common import warn
from xspde.inputs.forms.limits import ABOVE, BELOW
from xspde.io.tables.cells import Cell, Column
from xspde.io.tables.numbers import is_missing, tidy

_LIMIT = re.compile(r"(?:(?P<below><=?|=<|[≤≦⩽])|>=?|=>|[≥≧⩾])\s*(?P<number>.+)")
_NON_DETECT = re.compile(
    r"(<=?|≤|below) ?(l?lo[dq]|m?[dr]l|p?ql|l[dq]|bg|nw?g|detection( limit)?)"
    r"|b\.?d\.?l\.?|bl[dq]|bql|not detected|non-?detect",
    re.IGNORECASE,
)
_ND = re.compile(r"n\.?d\.?", re.IGNORECASE)  # "not detected" beside limits, or else "no data"
_INTERVAL = re.compile(r"[-+]?[\d.,]+ ?(-|–|—|to) ?<?[-+]?[\d.,]+")
_USGS_REMARK = re.compile(r"remark_cd|r(\d{5})")  # of result_va, or of p and the same code


def find_limits(column: Column, numerals: dict[Cell, str]) -> dict[Cell, tuple[int, str]]:
    """The flag and numeral of each cell that is a limit. `numerals` are those of the others."""
    words = {cell for cell in column.cells if isinstance(cell, str) and cell not in numerals}
    limits: dict[Cell, tuple[int, str]] = {}
    for word in words:
        match = _LIMIT.fullmatch(unicodedata.normalize("NFKC", word).removeprefix("'"))
        if match and (numeral := tidy(match["number"])):
            limits[word] = BELOW if match["below"] else ABOVE, numeral
        elif _NON_DETECT.fullmatch(word):
            limits[word] = BELOW, "nan"
    if limits:
        limits |= {word: (BELOW, "nan") for word in words if _ND.fullmatch(word)}

    # Limits may be the outer classes of a classification, as in "<5", "5-10" and ">10".
    labels = [word for word in words if word not in limits and not is_missing(word)]
    if measured := set(column.cells) - words:  # there may be a class "0" too
        are_classes = sum(_INTERVAL.fullmatch(word) is not None for word in labels) >= len(measured)
    else:
        stated = {limit for limit in limits.values() if limit[1] != "nan"}
        are_classes = bool(labels) or not stated or any((-f, n) in stated for f, n in stated)
    return {} if are_classes else limits


def with_remarks(columns: list[Column]) -> list[Column]:
    """The columns with the signs "<" and ">" before their values, where USGS keeps them apart."""
    table = {column.name: column for column in columns}
    for name, _, signs, _ in (column for column in columns if {"<", ">"} & set(column.cells)):
        match = _USGS_REMARK.fullmatch(name)
        values = table.get(f"p{match[1]}" if match[1] else "result_va") if match else None
        if values is None:
            warn(
                f"The column {name!r} has signs such as '<' on their own, which mark no limits.",
                "Write each before its number, as in '<0.5', or a fit takes that as measured.",
                names=[name],
            )
            continue
        pairs = zip(signs, values.cells, strict=True)
        cells = [f"{s}{v}" if s in ("<", ">") and not is_missing(v) else v for s, v in pairs]
        table[values.name] = values._replace(cells=cells)
    return list(table.values())
