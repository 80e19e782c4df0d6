"""Which cells are dates, and in what format pandas is to read them.

Left to itself, pandas guesses the order of day and month, and takes "1-2-3" and "now" for dates.
The patterns' groups are named after the directives of `strptime`.
"""

import re
from collections.abc import Mapping
from datetime import date
from typing import Literal, TypeAlias

import pandas as pd

# The directives of the three numbers in a date such as 01/02/03, which does not show their order.
Order: TypeAlias = Literal["dmy", "mdy", "ymd"]
Spelt: TypeAlias = re.Match[str]

_YEAR = r"(?P<Y>(?:1[6-9]|2[0-2])\d\d)"  # other four digits are more likely a serial number
_ANY_YEAR = rf"(?:{_YEAR}|(?P<y>\d\d))"
_NAME = (
    r"(?:(?P<b>jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)|(?P<B>january|february|march"
    r"|april|june|july|august|september|october|november|december))\.?"
)
_DAY = r"(?P<d>\d\d?)"
_TIME = (
    r"(?:(?:T|_|,? +)(?P<H>\d\d?):?(?P<M>[0-5]\d)(?::?(?P<S>[0-5]\d)(?:[.,](?P<f>\d+))?)?"
    r"(?: ?(?P<p>[AP]M))?(?: ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>[01]?\d)"
    r"(?::?(?P<minutes>[0-5]\d))?))?)?"
)
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"{_YEAR}(?P<mark>[-/])(?P<m>\d\d?)(?P=mark){_DAY}{_TIME}",  # 2020-12-31
        rf"{_YEAR}\.(?P<m>\d\d)\.(?P<d>\d\d){_TIME}",  # but not the version 2020.1.2
        rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)(?=T| \d\d?:){_TIME}",  # 20201231T1030
        rf"(?P<left>[0-3]?\d)(?P<mark>[-/.])(?P<middle>[0-3]?\d)(?P=mark){_ANY_YEAR}{_TIME}",
        rf"{_DAY}\.?[-/ ]?{_NAME}[-/ ]?{_ANY_YEAR}{_TIME}",  # 31-Dec-2020
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_ANY_YEAR}{_TIME}",  # Dec 31, 2020
        rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}",  # 2020-Dec-31
        rf"{_YEAR}(?P<mark>[-/])(?P<m>\d\d)",  # 2020-12
        rf"(?P<m>\d\d)(?P<mark>[-/]){_YEAR}",  # 12/2020
        rf"{_NAME}[-/ ]{_YEAR}",  # Dec 2020
    )
]


def find(text: str) -> Spelt | None:
    """A cell's parts if it looks like a date, though there may be no such day."""
    return next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)


def parse(dates: Mapping[str, Spelt], order: Order) -> pd.Series:
    """The time in UTC of each text, or NaT if there is none such."""
    fields = [_fields(spelt, order) for spelt in dates.values()]
    # Hourly records end their day at 24:00, which strptime does not know.
    late = [f.get("H") == "24" and not any(int(f.get(k, 0)) for k in "MSf") for f in fields]
    fields = [f | {"H": "0"} if is_late else f for f, is_late in zip(fields, late, strict=True)]
    texts = pd.Series([" ".join(f.values()) for f in fields], list(dates))
    times = pd.concat(
        pd.to_datetime(group, format=format, errors="coerce", utc=True)
        for format, group in texts.groupby(pd.Index(["%" + " %".join(f) for f in fields]))
    )
    times = pd.to_datetime(times, utc=True).reindex(texts.index)
    return times.mask(pd.Series(late, texts.index), times + pd.DateOffset(days=1))


def strftime_format(spelt: Spelt, order: Order) -> str:
    """The format that spells dates like this one, in UTC if it has a zone."""
    marks = {group: f"%{letter}" for group, letter in _directives(spelt, order).items()}
    if spelt.groupdict().get("sign"):
        marks["zone"] = "+00:00"
    text = spelt.string
    for group in sorted(marks, key=spelt.start, reverse=True):
        text = text[: spelt.start(group)] + marks[group] + text[spelt.end(group) :]
    return text


def _directives(spelt: Spelt, order: Order) -> dict[str, str]:
    """The directive of each group that a cell has."""
    parts = spelt.groupdict()
    letters = {group: group for group, text in parts.items() if text and len(group) == 1}
    if "left" in parts:
        letters |= {"left": order[0], "middle": order[1]} | ({"y": order[2]} if parts["y"] else {})
    if parts.get("p") and int(parts["H"]) <= 12:
        letters["H"] = "I"
    return letters


def _fields(spelt: Spelt, order: Order) -> dict[str, str]:
    """A cell's text for each directive, as strptime wants it."""
    fields = {letter: spelt[group] for group, letter in _directives(spelt, order).items()}
    if "y" in fields:  # measurements lie in the past, so 55 is 1955; next year is allowed for
        latest = date.today().year + 1
        fields["Y"] = str(latest - (latest - int(fields.pop("y"))) % 100)
    if "b" in fields:
        fields["b"] = fields["b"][:3]
    if "I" in fields:
        fields["I"] = str(int(fields["I"]) or 12)
    if spelt.groupdict().get("sign"):
        fields["z"] = f"{spelt['sign']}{spelt['hours']:0>2}{spelt['minutes'] or '00'}"
    return fields
