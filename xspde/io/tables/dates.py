"""From columns of cells to dates. A column that cannot be read for certain stays text.

01/02/2020 is ambiguous, until another date in its column, or in a column of the same *layout* (the
same mark between the numbers, and as many digits in the year), shows whether the day comes first.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from xspde.common import Array, warn
from xspde.common.messages import Argument, Phrase
from xspde.io.tables import spellings
from xspde.io.tables.cells import Column
from xspde.io.tables.numbers import is_missing
from xspde.io.tables.spellings import Order, Spelt

_SAMPLE = 100  # cells that are tried before a whole column is
_PARTS = ["Y", "y", "m", "b", "B", "d", "left", "middle", "mark", "H", "S", "f", "zone"]
_DATE_NAME = re.compile(r"date|datum|fecha|time|zeit|day|month", re.IGNORECASE)
_IDENTIFIER_NAME = re.compile(
    r"(?<![a-z])(id|no|nr|code|version|plot|sample|site|station)(?![a-z])", re.IGNORECASE
)


class _Dates(NamedTuple):
    """A column in which most cells look like dates."""

    source: Column
    texts: list[str]  # "" where missing
    spelt: dict[str, Spelt]  # the distinct texts that look like dates
    parts: pd.DataFrame  # a row for each of those, with "" for a part that it lacks
    pairs: pd.DataFrame  # the numbers `left` and `middle` of those such as 01/02/2020
    layouts: set[tuple[str, int]]
    shown_order: Order | None  # that more of them need, because one of their numbers is no month


def parse_columns(
    table: list[Column], dayfirst: bool | None
) -> dict[str, tuple[Array, dict[str, str]]]:
    """The values and attributes of each column of dates. `dayfirst` is the user's choice."""
    columns = list(filter(None, map(_candidate, table)))
    found = {}
    for dates in columns:
        name, shown = dates.source.name, {dates.shown_order}
        if dayfirst is not None:
            shown = {"dmy" if dayfirst else "mdy"}
        elif dates.shown_order is None:
            shown = {other.shown_order for other in columns if other.layouts == dates.layouts}
        shown -= {None}
        order: Order = "mdy" if shown == {"mdy"} else "dmy"
        times = spellings.parse(dates.spelt, order)
        guesses = _ambiguities(dates, times, order, len(shown) == 1) if dayfirst is None else ()
        for text, problem, remedy in [*guesses, *_faults(dates, times, order)][:1]:
            cell = f"{text!r} in line {dates.source.lines[dates.texts.index(text)]}"
            cause = (
                f"The column {name!r} is read as text and not as dates, because {cell} {problem}."
            )
            warn(cause, remedy, names=[name])
            break
        else:
            values = times.dt.tz_convert(None).reindex(dates.texts).to_numpy(copy=True)
            found[name] = values, _attrs(dates, order)
    return found


def _candidate(column: Column) -> _Dates | None:
    present = [cell for cell in column.cells if not is_missing(cell)]
    sample = present[:_SAMPLE] + present[:: len(present) // _SAMPLE + 1]
    # By an apostrophe, spreadsheets keep a date as text.
    if not any(spellings.find(str(cell).removeprefix("'")) for cell in sample):
        return None
    texts = ["" if is_missing(cell) else " ".join(str(cell).split()) for cell in column.cells]
    spelt = {t: s for t in dict.fromkeys(texts) if (s := spellings.find(t.removeprefix("'")))}
    if sum(text in spelt for text in texts) <= len(present) / 2:
        return None
    parts = pd.DataFrame([s.groupdict() for s in spelt.values()], list(spelt), _PARTS, object)
    parts = parts.where(parts.notna(), "").astype(str)
    if _are_labels(column.name, parts):
        return None
    unordered = parts[parts.left != ""]
    pairs = unordered[["left", "middle"]].astype(int)
    day_first, month_first = (pairs > 12).sum()
    order: Order = "dmy" if day_first >= month_first else "mdy"
    layouts = set(zip(unordered.mark, unordered.y.map(len), strict=True))
    return _Dates(
        column, texts, spelt, parts, pairs, layouts, order if day_first + month_first else None
    )


def _are_labels(name: str, parts: pd.DataFrame) -> bool:
    """Whether seeming dates are winters, as 2010-11 is, or number plots, as 1-2-10 may."""
    if all(
        re.fullmatch(r"'?\d{4}.\d\d", t) and int(t[-2:]) == (int(t[-5:-3]) + 1) % 100
        for t in parts.index
    ):
        return True
    is_terse = (parts.b + parts.B + parts.H == "") & (
        (parts.y != "") | (parts.d + parts.left == "")
    )
    if _DATE_NAME.search(name) or not is_terse.all():
        return False
    lacks_zeros = 1 in {*parts.left.map(len), *parts.middle.map(len)}
    return _IDENTIFIER_NAME.search(name) is not None or (lacks_zeros and "/" not in {*parts.mark})


def _ambiguities(
    dates: _Dates, times: pd.Series, order: Order, is_shown: bool
) -> Iterator[tuple[str, str, str]]:
    """Cells that the file leaves open, each with the problem and its remedy."""
    pairs = dates.pairs
    if not is_shown and (pairs.left != pairs.middle).any():
        yield (
            (pairs.left != pairs.middle).idxmax(),
            "is ambiguous: no date shows whether the day or the month comes first",
            Phrase("Use ", Argument("dayfirst", True), " or ", Argument("dayfirst", False), "."),
        )
    # Dates such as 20-12-30 and 20-12-31 lie closer together if 20 is their year.
    if len(pairs) and all(
        len(s["left"] + (s["y"] or "")) == 4 for s in map(dates.spelt.__getitem__, pairs.index)
    ):
        other = spellings.parse({text: dates.spelt[text] for text in pairs.index}, "ymd").dt.floor(
            "D"
        )
        days = times[pairs.index].dt.floor("D")
        if other.notna().all() and other.max() - other.min() < days.max() - days.min():
            remedy = "If it does, write the years with four digits, and otherwise use "
            remedy = Phrase(remedy, Argument("dayfirst", order == "dmy"), ".")
            yield pairs.index[0], "is ambiguous: it may begin with its year", remedy


def _faults(dates: _Dates, times: pd.Series, order: Order) -> Iterator[tuple[str, str, str]]:
    """Cells that are no dates or are unlike the rest, each with the problem and its remedy."""
    parts, valid = dates.parts, set(times.dropna().index)
    bad = [text for text in dates.texts if text and text not in valid]
    swapped: Order = "mdy" if order == "dmy" else "dmy"
    for text in dates.pairs.index.intersection(bad[:1]):
        if spellings.parse({text: dates.spelt[text]}, swapped).notna().all():
            problem = f"is no date with the {'day' if order == 'dmy' else 'month'} first"
            yield text, problem, Phrase("Correct it, or check ", Argument("dayfirst"), ".")
    if bad:
        correct = f"Correct the {len(bad)} such cell(s), or list marks for missing dates in "
        yield bad[0], "is no date", Phrase(correct, Argument("na_values"), ".")

    for part, lacks in {"day": parts.d + parts.left == "", "time zone": parts.zone == ""}.items():
        if lacks.any() and not lacks.all():
            yield (
                lacks.idxmax(),
                f"has no {part}, while other cells have one",
                "Spell them all alike.",
            )

    # A spreadsheet that expects the other order converts the days up to the 12th, and no others.
    converted, left_alone = parts.d[parts.d != ""].astype(int), dates.pairs.max(axis=1)
    if converted.max() <= 12 < left_alone.min():
        problem = (
            "may have its day and month swapped: a spreadsheet has converted only the dates that "
            "can be read both ways"
        )
        yield converted.index[0], problem, "Check them, and spell them all alike."


def _attrs(dates: _Dates, order: Order) -> dict[str, str]:
    detail = (dates.parts[["H", "S", "f"]] != "").sum(axis=1).to_dict()
    fullest = max(dates.spelt, key=lambda text: (detail[text], len(text)))
    attrs = {"date_format": spellings.strftime_format(dates.spelt[fullest], order)}
    if dates.source.unit:
        attrs["comment"] = dates.source.unit  # xarray cannot write dates that have `units`
    if any(dates.parts.zone):  # xarray can neither write nor concatenate times that have a zone
        attrs["time_zone"] = "UTC"
    return attrs
