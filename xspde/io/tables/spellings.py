"""From one cell to the parts of its date, in whichever way the file spells it.

pandas guesses the order of day and month, and takes "1-2-3" and "now" for dates. So the spellings
that we accept are listed here.
"""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Literal, TypeAlias

# The order of year, month and day in a date such as 01/02/03, which does not show it.
Order: TypeAlias = Literal["dmy", "mdy", "ymd"]

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES, start=1)
    for spelling in (name, name[:3])
} | {"sept": 9}

_CENTURY = r"(?:1[6-9]|2[0-2])"  # four digits outside these are more likely a serial number
_YEAR = rf"(?P<year>{_CENTURY}\d\d)"
_ANY_YEAR = rf"(?P<year>{_CENTURY}?\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)"
_TIME = (
    r"(?:(?:T|_|,? +)(?P<hour>\d\d?):?(?P<minute>[0-5]\d)"
    r"(?::?(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d+))?)?(?: ?(?P<half>[AP]M))?"
    r"(?: ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[-+])(?P<zone_hours>[01]?\d)"
    r"(?::?(?P<zone_minutes>[0-5]\d))?))?)?"
)
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"{_YEAR}(?P<mark>[-/]){_MONTH}(?P=mark){_DAY}{_TIME}",  # 2020-12-31
        rf"{_YEAR}\.(?P<month>\d\d)\.(?P<day>\d\d){_TIME}",  # but not the version 2020.1.2
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?=T| \d\d?:){_TIME}",  # 20201231T1030
        rf"(?P<left>[0-3]?\d)(?P<mark>[-/.])(?P<middle>[0-3]?\d)(?P=mark){_ANY_YEAR}{_TIME}",
        rf"{_DAY}\.?[-/ ]?{_NAME}[-/ ]?{_ANY_YEAR}{_TIME}",  # 31-Dec-2020
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_ANY_YEAR}{_TIME}",  # Dec 31, 2020
        rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}",  # 2020-Dec-31
        rf"{_YEAR}(?P<mark>[-/])(?P<month>\d\d)",  # 2020-12
        rf"(?P<month>\d\d)(?P<mark>[-/]){_YEAR}",  # 12/2020
        rf"{_NAME}[-/ ]{_YEAR}",  # Dec 2020
    )
]
_DIRECTIVES = {"month": "%m", "day": "%d", "minute": "%M", "second": "%S", "fraction": "%f"}


@dataclass(frozen=True)
class SpeltDate:
    """A cell that looks like a date, though there may be no such day."""

    match: re.Match[str]

    @classmethod
    def find(cls, text: str) -> "SpeltDate | None":
        for spelling in _SPELLINGS:
            match = spelling.fullmatch(text)
            if match:
                return cls(match)
        return None

    def part(self, name: str) -> str:
        """The text of a part, such as "year" or "zone", or "" if the cell has none."""
        if name not in self.match.re.groupindex:
            return ""
        return self.match[name] or ""

    @property
    def needs_order(self) -> bool:
        return self.part("left") != ""

    @property
    def has_day(self) -> bool:
        return self.needs_order or self.part("day") != ""

    @property
    def detail(self) -> tuple[int, int]:
        """A key that sorts spellings by how many parts of a time they give, and then by length."""
        parts = sum(self.part(name) != "" for name in ("hour", "second", "fraction"))
        return parts, len(self.match.string)

    def value(self, order: Order) -> datetime | None:
        """The date and time, or None if there is none such. A month stands for its first day."""
        year, month, day = self._year_month_day(order)
        try:
            midnight = datetime(_full_year(year), int(month), int(day), tzinfo=self._zone())
            return midnight + self._time_of_day()
        except ValueError:
            return None

    def strftime_format(self, order: Order) -> str:
        """The format that spells dates like this one, in UTC if it has a zone."""
        directives = _DIRECTIVES | {
            "year": "%Y" if len(self.part("year")) == 4 else "%y",
            "name": "%B" if self.part("name").lower() in set(_MONTH_NAMES) - {"may"} else "%b",
            "left": "%d" if order == "dmy" else "%m",
            "middle": "%m" if order == "dmy" else "%d",
            "hour": "%I" if self.part("half") else "%H",
            "half": "%p",
        }
        if self.part("sign"):
            directives["zone"] = "+00:00"
        text = self.match.string
        # From the right, so that the places of the other parts stay true.
        for name in sorted(filter(self.part, directives), key=self.match.start, reverse=True):
            start, end = self.match.span(name)
            text = text[:start] + directives[name] + text[end:]
        return text

    def _year_month_day(self, order: Order) -> tuple[str, str, str]:
        if self.needs_order:
            parts = dict(zip(order, self.match.group("left", "middle", "year"), strict=True))
            return parts["y"], parts["m"], parts["d"]
        month = self.part("month") or str(_MONTHS[self.part("name").lower()])
        return self.part("year"), month, self.part("day") or "1"

    def _time_of_day(self) -> timedelta:
        if not self.part("hour"):
            return timedelta()
        hours = int(self.part("hour"))
        half = self.part("half").upper()
        if half and hours <= 12:
            hours = hours % 12 + (12 if half == "PM" else 0)
        seconds = float(f"{self.part('second') or 0}.{self.part('fraction')}")
        time = timedelta(hours=hours, minutes=int(self.part("minute")), seconds=seconds)
        if time > timedelta(days=1):  # hourly records do end their day at 24:00
            raise ValueError(self.match.string)
        return time

    def _zone(self) -> timezone | None:
        if not self.part("zone"):
            return None
        if not self.part("sign"):
            return UTC
        offset = timedelta(
            hours=int(self.part("zone_hours")), minutes=int(self.part("zone_minutes") or 0)
        )
        return timezone(-offset if self.part("sign") == "-" else offset)


def _full_year(digits: str) -> int:
    """Measurements lie in the past, so 55 is 1955. Next year is allowed for."""
    if len(digits) == 4:
        return int(digits)
    latest = date.today().year + 1
    return latest - (latest - int(digits)) % 100
