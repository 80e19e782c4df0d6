"""From the bytes of a text file to rows of cells."""

import csv
import io
import math
import re
from itertools import pairwise

from xspde.common import warn
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.io.tables import formats
from xspde.io.tables.cells import FileRow, filled_rows, usual_width
from xspde.io.tables.numbers import is_number

# A table has too few words to tell code pages apart, and they all agree on numbers.
_USUAL_ENCODINGS = {"utf_8": 0, "cp1252": 1, "latin_1": 2}  # by preference
_ENCODINGS = [*_USUAL_ENCODINGS, "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_MOST_MESS = 2.0  # charset-normalizer scores punctuation up to 1, and text half of zero bytes 4

_DELIMITERS = "\t;|,"  # in a tie the first wins, and a comma may well be a decimal mark
_DELIMITER_HINT = re.compile(r'"?sep=(.)"?[ \t]*(?=[\r\n])')  # a first line that Excel understands
_SAMPLE_LINES = 300


def text_rows(content: bytes, encoding: str | None, delimiter: str | None) -> list[FileRow]:
    """The rows that are not empty."""
    # Joined files have byte-order marks within, and old programs end a file with control codes.
    text = _decode(content, encoding).replace("\ufeff", "").rstrip("\x1a\0")
    if hint := _DELIMITER_HINT.match(text):
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    lines = io.StringIO(text, newline="").readlines()
    rows = formats.gslib(lines) or formats.rdb(lines)
    if rows:
        return rows
    if delimiter is None:
        # Of the comments only the last of a block counts, as it may be the header.
        sample = [a for a, b in pairwise([*lines, ""]) if a.strip() and not a[0] == b[:1] == "#"]
        delimiter = _delimiter(sample[:_SAMPLE_LINES])
    try:
        rows = _split(lines, delimiter)
    except csv.Error as error:
        raise SPDEValueError(
            f"The table cannot be parsed ({error}).", "Look for an unclosed quote."
        ) from None
    return formats.aligned(lines, rows) if delimiter == " " else rows


def _decode(content: bytes, encoding: str | None) -> str:
    if encoding:
        try:
            return content.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            remedy = Phrase("Give another, as in ", Argument("encoding", "cp1252"), ".")
            raise SPDEValueError(f"The file is not valid {encoding}: {error}.", remedy) from None

    from charset_normalizer import from_bytes

    matches = from_bytes(
        content, threshold=_MOST_MESS, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    # Its own ranking takes a short table in UTF-8 with "≤0.5" for Windows-1252.
    match = min(matches, key=lambda m: _USUAL_ENCODINGS.get(m.encoding, math.inf), default=None)
    if match is None or (match.encoding != "utf_8" and "\0" in str(match).rstrip("\0")):
        raise SPDEValueError("The file is binary, not a table.", "Save it as CSV, TSV or xlsx.")
    if not match.encoding.startswith("utf"):
        example = re.findall(r"[^\s,;\"]*[^\x00-\x7f][^\s,;\"]*", str(match))[:1]
        warn(
            f"The file is not UTF-8, and is read as Windows-1252, which gives {example}.",
            Phrase("If that is right, say ", Argument("encoding", "cp1252"), "."),
            "If not, name the file's code page there.",
        )
    return str(match)


def _split(lines: list[str], delimiter: str) -> list[FileRow]:
    """The rows that are not empty. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return filled_rows((reader.line_num, values) for values in reader)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that best makes a table. Blanks, which text has too, must do better.

    `csv.Sniffer` counts characters, and so is misled by titles, remarks and decimal commas.
    """
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    (is_table, count, splits), blanks = scores[best], _score(lines, " ")
    return (
        " "
        if not splits or (not is_table and (blanks[0] or not count) and blanks[1] > count)
        else best
    )


def _score(lines: list[str], delimiter: str) -> tuple[bool, int, int]:
    """Whether there are numbers under a header, how many, and a rank: 0 if few rows split."""
    try:
        rows = _split(lines, delimiter)
    except csv.Error:
        rows = []
    split = [row for row in rows if len(row.cells) > 1]
    if len(split) < max(len(rows) / 3, 1):
        return False, 0, 0
    count = sum(is_number(c) and str(c)[-1] != "," for row in split for c in row.cells)
    # A column of row numbers may have no name. A row of data has numbers, however it is cut.
    least_width = usual_width([row.cells for row in split]) - 1
    wide = [lines[line - 1] for line, cells in split if len(cells) >= least_width]
    has_header = any(len(re.findall(r"\b\d+\b", line)) < 2 for line in wide)
    return has_header and count > 0, count, 1 + has_header
