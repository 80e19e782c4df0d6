"""Text formats that are more than cells between delimiters. Each gives a header and its rows."""

import io
import re
from itertools import pairwise

import pandas as pd

from xspde.common import warn
from xspde.common.messages import SPDEValueError
from xspde.io.tables.cells import FileRow, filled_rows
from xspde.io.tables.numbers import is_number

_GSLIB_COUNT = re.compile(r"\s*(\d+)(\s.*)?", re.DOTALL)  # a grid's sizes may follow
_GEO_EAS_UNIT = re.compile(r"(\S.{7})  (\S+)\s*")  # the name has the first ten characters
_RDB_FORMATS = re.compile(r"\d+[sdn](\t\d+[sdn])+\s*")
_RULE = re.compile(r" *[-=]+( +[-=]+)+\s*")


def gslib(lines: list[str]) -> list[FileRow] | None:
    """A GSLIB or Geo-EAS file: a title, the number of columns, a line for each, and the values."""
    match = _GSLIB_COUNT.fullmatch(lines[1]) if len(lines) > 1 else None
    count = int(match[1]) if match else 0
    names, records = lines[2 : 2 + count], lines[2 + count :]
    words = [name.replace(",", " ").split() for name in names]
    if count < 2 or not records or not all(w and sum(map(is_number, w[:3])) < 2 for w in words):
        return None
    # A table under a plain header may begin with a whole number too, but has no lines of words.
    if any(is_number(w[0]) for w in words[:2]):
        return None
    rows = filled_rows(enumerate((r.replace(",", " ").split() for r in records), start=3 + count))
    for line, cells in rows:
        if len(cells) != count:
            raise SPDEValueError(
                f"This GSLIB (Geo-EAS) file has {count} columns, but line {line} has {len(cells)}.",
                "Give each station one line, with a code such as -999 for a missing value.",
            )
    parts = [m.groups() if (m := _GEO_EAS_UNIT.fullmatch(name)) else (name, "") for name in names]
    return filled_rows(enumerate(zip(*parts, strict=True), start=3)) + rows


def rdb(lines: list[str]) -> list[FileRow] | None:
    """A USGS RDB file: comments, a header, a row of formats such as 16s, and cells between tabs."""
    body = [(n, line) for n, line in enumerate(lines, 1) if line.strip() and line[0] != "#"]
    if len(body) < 2 or not _RDB_FORMATS.fullmatch(body[1][1]):
        return None
    for (number, header), (_, below) in pairwise(body):
        if _RDB_FORMATS.fullmatch(below) and header.split() != body[0][1].split():
            raise SPDEValueError(
                f"This RDB file begins another table, with other columns, in line {number}.",
                "Save each table in a file of its own.",
            )
    return filled_rows(
        (n, line.split("\t")) for n, line in body if not _RDB_FORMATS.fullmatch(line)
    )


def _is_rule(line: str) -> bool:
    """Whether a line underlines each column with dashes."""
    return ("---" in line or "===" in line) and _RULE.fullmatch(line) is not None


def aligned(lines: list[str], rows: list[FileRow]) -> list[FileRow]:
    """The `rows` that blanks separate, cut by position if a cell is empty or holds a space."""
    rules = [lines[row.line - 1] for row in rows if _is_rule(lines[row.line - 1])]
    rows = [row for row in rows if not _is_rule(lines[row.line - 1])]
    data = [row for row in rows if sum(map(is_number, row.cells)) > 1 and row.cells[0] != "#"]
    above = [row for row in rows if data and row.line < data[0].line]
    if not above:
        return rows
    texts = [lines[row.line - 1].rstrip() for row in data]
    widest = max(len(row.cells) for row in data)
    # numpy.savetxt writes the header as a comment. A title is none, however many words it has.
    top = [FileRow(n, c[1:] if c[0] == "#" and len(c) == widest + 1 else c) for n, c in above]
    header = top[-1].cells
    if len(header) == widest:
        top = [row for row in top[:-1] if len(row.cells) <= widest and row.cells[0] != "#"] + top[
            -1:
        ]
    rows = top + rows[len(above) :]
    spans = [match.span() for match in re.finditer(r"\S+", rules[0])] if rules else []
    width = len(spans) or len(header)

    def fits(text: str) -> bool:
        return bool(spans) and not any(text[end : end + 1].strip() for _, end in spans[:-1])

    if all(map(fits, texts)):
        starts = [0, *(end for _, end in spans[:-1])]
        cuts = list(map(slice, starts, [*starts[1:], None]))
        ruled = {row.line: text for row in rows if fits(text := lines[row.line - 1])}
        return filled_rows((n, [ruled[n][c] for c in cuts] if n in ruled else r) for n, r in rows)
    if all(len(row.cells) == width for row in data):
        return rows
    # Without a rule, or with one that misses the columns, they are where all rows have blanks.
    file = io.StringIO("\n".join(texts))
    table = pd.read_fwf(file, infer_nrows=len(texts), header=None, dtype=str, na_filter=False)
    if table.shape[1] == width and not re.search('["\t]', file.getvalue()):
        cut = dict(zip((row.line for row in data), table.to_numpy(), strict=True))
        return filled_rows((line, cut.get(line, cells)) for line, cells in rows)
    if short := [row.line for row in data if len(row.cells) < min(width, widest)]:
        warn(
            f"{len(short)} row(s) lack a cell, first line {short[0]}. As the columns have no fixed "
            "widths, it is taken to be the last.",
            "If it is another, write NA in its place.",
        )
    return rows
