"""From columns of cells to dates.

01/02/2020 is ambiguous, until another date in its column, or in a column of the same *layout* (the
same mark between the numbers, and as many digits in the year), shows whether the day comes first.
A column that cannot be read for certain stays text.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import pandas as pd

from xspde.common import Array, warn
from xspde.common.messages import Argument, Phrase
from xspde.io.tables.cells import Column
from xspde.io.tables.numbers import is_missing
from xspde.io.tables.spellings import Order, SpeltDate

_SAMPLE = 100  # cells that are tried before a whole column is
_DATE_NAME = re.compile(r"date|datum|fecha|time|zeit|day|month", re.IGNORECASE)
_IDENTIFIER_NAME = re.compile(
    r"(?<![a-z])(id|no|nr|code|version|plot|sample|site|station)(?![a-z])", re.IGNORECASE
)
_STATE_ORDER = Phrase("Use ", Argument("dayfirst", True), " or ", Argument("dayfirst", False), ".")


@dataclass(frozen=True)
class _DateColumn:
    """A column in which most cells look like dates."""

    source: Column
    texts: list[str]  # "" where missing
    spelt: dict[str, SpeltDate]  # the distinct texts that look like dates

    @cached_property
    def unordered(self) -> list[SpeltDate]:
        """The dates such as 01/02/2020."""
        return [date for date in self.spelt.values() if date.needs_order]

    @cached_property
    def day_and_month(self) -> dict[str, tuple[int, int]]:
        """The first two numbers of each date such as 01/02/2020, by its text."""
        dates = {text: date for text, date in self.spelt.items() if date.needs_order}
        return {text: (int(d.part("left")), int(d.part("middle"))) for text, d in dates.items()}

    @cached_property
    def layouts(self) -> set[tuple[str, int]]:
        return {(date.part("mark"), len(date.part("year"))) for date in self.unordered}

    @cached_property
    def shown_order(self) -> Order | None:
        """The order that more of the dates need, because one of their numbers is no month."""
        day_first = sum(left > 12 for left, _ in self.day_and_month.values())
        month_first = sum(middle > 12 for _, middle in self.day_and_month.values())
        if day_first == month_first == 0:
            return None
        return "dmy" if day_first >= month_first else "mdy"

    def warn_of(self, text: str, problem: str, remedy: str) -> None:
        name, line = self.source.name, self.source.lines[self.texts.index(text)]
        warn(
            f"The column {name!r} is read as text and not as dates, because {text!r} in line "
            f"{line} {problem}.",
            remedy,
            names=[name],
        )


def parse_columns(
    table: list[Column], dayfirst: bool | None
) -> dict[str, tuple[Array, dict[str, str]]]:
    """The values and attributes of each column of dates. `dayfirst` is the user's choice."""
    columns = list(filter(None, map(_candidate, table)))
    found = {}
    for column in columns:
        if dayfirst is None:
            order = _evident_order(column, columns)
        else:
            order = "dmy" if dayfirst else "mdy"
        dates = None if order is None else _parse(column, order)
        if dates is not None:
            found[column.source.name] = dates
    return found


def _candidate(column: Column) -> _DateColumn | None:
    cells = column.cells
    present = [cell for cell in cells if not is_missing(cell)]
    sample = present[:_SAMPLE] + present[:: len(present) // _SAMPLE + 1]
    if not any(SpeltDate.find(str(cell)) for cell in sample):
        return None

    texts = ["" if is_missing(cell) else " ".join(str(cell).split()) for cell in cells]
    # By an apostrophe, spreadsheets keep a date as text.
    found = {text: SpeltDate.find(text.removeprefix("'")) for text in dict.fromkeys(texts)}
    spelt = {text: date for text, date in found.items() if date is not None}
    if sum(text in spelt for text in texts) <= len(present) / 2:
        return None
    dates = list(spelt.values())
    if all(map(_is_season, dates)) or _are_identifiers(column.name, dates):
        return None
    return _DateColumn(column, texts, spelt)


def _is_season(date: SpeltDate) -> bool:
    """Whether a date such as 2010-11 names two years running, as a winter does."""
    if date.has_day or not date.part("month") or date.match.start("year") > 0:
        return False
    return int(date.part("month")) == (int(date.part("year")) + 1) % 100


def _are_identifiers(name: str, dates: list[SpeltDate]) -> bool:
    """Whether seeming dates number plots, samples or versions, as 1-2-10 and 2020-01 may."""
    if _DATE_NAME.search(name) or not all(map(_could_be_identifier, dates)):
        return False
    lacks_zeros = any(1 in (len(date.part("left")), len(date.part("middle"))) for date in dates)
    has_slash = any(date.part("mark") == "/" for date in dates)
    return _IDENTIFIER_NAME.search(name) is not None or (lacks_zeros and not has_slash)


def _could_be_identifier(date: SpeltDate) -> bool:
    if date.part("name") or date.part("hour"):
        return False
    return len(date.part("year")) == 2 or not date.has_day


def _evident_order(column: _DateColumn, columns: list[_DateColumn]) -> Order | None:
    """The order that the column shows, or else its file. Warns and gives None if neither does."""
    order = column.shown_order
    if order is None:
        shown = {other.shown_order for other in columns if other.layouts == column.layouts} - {None}
        order = shown.pop() if len(shown) == 1 else None
    if order is None:
        for text, (left, middle) in column.day_and_month.items():
            if left != middle:
                problem = "is ambiguous: no date shows whether the day or the month comes first"
                column.warn_of(text, problem, _STATE_ORDER)
                return None
        order = "dmy"  # either gives the same dates

    if _year_may_come_first(column.unordered, order):
        remedy = Phrase(
            "If it does, write the years with four digits, and otherwise use ",
            Argument("dayfirst", order == "dmy"),
            ".",
        )
        first = next(iter(column.day_and_month))
        column.warn_of(first, "is ambiguous: it may begin with its year", remedy)
        return None
    return order


def _year_may_come_first(dates: list[SpeltDate], order: Order) -> bool:
    """Whether dates such as 20-12-30 and 20-12-31 lie closer together if 20 is their year."""
    if not dates or any(len(date.part("left") + date.part("year")) != 4 for date in dates):
        return False
    year_first = [date.value("ymd") for date in dates]
    if None in year_first:
        return False
    return _span(year_first) < _span([date.value(order) for date in dates])


def _span(values: list[datetime | None]) -> timedelta:
    days = [value.date() for value in values if value is not None]
    return max(days) - min(days) if days else timedelta()


def _parse(column: _DateColumn, order: Order) -> tuple[Array, dict[str, str]] | None:
    """A column's dates and their attributes. Warns and gives None if a cell does not fit."""
    values = {text: date.value(order) for text, date in column.spelt.items()}
    fault = _bad_cell(column, values, order) or _odd_cell(column) or _swapped_cell(column)
    if fault is not None:
        column.warn_of(*fault)
        return None

    is_zoned = any(date.part("zone") for date in column.spelt.values())
    try:
        index = pd.to_datetime([values.get(text) for text in column.texts], utc=is_zoned)
    except pd.errors.OutOfBoundsDatetime:
        return None  # pandas 2 holds only the years 1678 to 2261
    fullest = max(column.spelt.values(), key=lambda date: date.detail)
    attrs = {"date_format": fullest.strftime_format(order)}
    if column.source.unit:
        attrs["comment"] = column.source.unit  # xarray cannot write dates that have `units`
    if is_zoned:  # xarray can neither write nor concatenate times that have a zone
        index, attrs["time_zone"] = index.tz_convert(None), "UTC"
    return index.to_numpy(), attrs


def _bad_cell(
    column: _DateColumn, values: Mapping[str, datetime | None], order: Order
) -> tuple[str, str, str] | None:
    """The first cell that is no date, with the problem and its remedy."""
    bad = [text for text in column.texts if text and values.get(text) is None]
    if not bad:
        return None
    date = column.spelt.get(bad[0])
    if date is not None and date.value("mdy" if order == "dmy" else "dmy") is not None:
        first = "day" if order == "dmy" else "month"
        remedy = Phrase("Correct it, or check ", Argument("dayfirst"), ".")
        return bad[0], f"is no date with the {first} first", remedy
    correct = f"Correct the {len(bad)} such cell(s), or list marks for missing dates in "
    return bad[0], "is no date", Phrase(correct, Argument("na_values"), ".")


def _odd_cell(column: _DateColumn) -> tuple[str, str, str] | None:
    """The first cell that lacks a day or a zone which others have, with the problem and remedy."""
    without = {
        "day": [text for text, date in column.spelt.items() if not date.has_day],
        "time zone": [text for text, date in column.spelt.items() if not date.part("zone")],
    }
    for part, texts in without.items():
        if 0 < len(texts) < len(column.spelt):
            return texts[0], f"has no {part}, while other cells have one", "Spell them all alike."
    return None


def _swapped_cell(column: _DateColumn) -> tuple[str, str, str] | None:
    """A date whose day and month a spreadsheet may have swapped, with the problem and remedy.

    One that expects the other order converts the days up to the 12th, and leaves the rest as text.
    """
    left_alone = [max(pair) > 12 for pair in column.day_and_month.values()]
    converted = {text: date for text, date in column.spelt.items() if date.part("day")}
    if not left_alone or not all(left_alone):
        return None
    if not converted or any(int(date.part("day")) > 12 for date in converted.values()):
        return None
    problem = (
        "may have its day and month swapped: a spreadsheet has converted only the dates that can "
        "be read both ways"
    )
    return next(iter(converted)), problem, "Check them, and spell them all alike."
