"""The library's messages, which speak of arguments, in the words of the workbench's controls."""

from collections.abc import Iterable

import xarray as xr

from xspde.common.messages import Argument, Code, Message, Part, parts_of
from xspde.plotting import style
from xspde.widgets.data.systems import SYSTEMS
from xspde.widgets.work.options import BY_KEYWORD, words_for

# The controls of the Data page, by the keywords that they set.
LABELS = {
    "coords": "East",
    "geometry": "Coordinate system",
    "crs": "Coordinate system",
    "time": "Time",
    "replicates": "Time",
    "boundary": "Boundary",
    "na_values": "Codes for missing",
    "sheet": "Sheet or layer",
}
TIME_KINDS = {"time": "Each tells of the next", "replicates": "Are separate snapshots"}
_GEOMETRIES: dict[object, str] = {
    system.geometry: words for words, system in SYSTEMS.items() if system.geometry
}
# The workbench's maps have the nugget's share, so what is cured by asking for it is no fault here.
_IN_FORCE = Argument("noise", None)


def in_words(message: str) -> str:
    """A message with controls in place of arguments, and no remedy that only code can follow."""
    if not isinstance(message, Message):
        return _worded(message)
    remedies = [remedy for remedy in message.remedies if all(map(_control, _arguments(remedy)))]
    return " ".join(filter(None, map(_worded, (message.cause, *remedies))))


def all_in_words(messages: Iterable[str]) -> list[str]:
    """Each distinct message `in_words`."""
    return list(dict.fromkeys(in_words(message) for message in messages if not _is_cured(message)))


def with_unit(words: str, field: xr.DataArray) -> str:
    """A caption of some words and a field's unit."""
    return style.caption(words, {"units": field.attrs.get("units")})


def _is_cured(message: str) -> bool:
    remedies = message.remedies if isinstance(message, Message) else ()
    return any(_IN_FORCE in _arguments(remedy) for remedy in remedies)


def _arguments(phrase: Part) -> list[Argument]:
    return [part for part in parts_of(phrase) if isinstance(part, Argument)]


def _worded(phrase: Part) -> str:
    if isinstance(phrase, Message):  # an error that another message quotes
        return in_words(phrase)
    words = []
    for part in parts_of(phrase):
        if isinstance(part, Argument):
            words.append(_control(part) or part.keyword)
        else:
            words.append(part.instead if isinstance(part, Code) else part)
    return "".join(words)


def _control(argument: Argument) -> str | None:
    """The words for the control that sets an argument, or None if there is none."""
    keyword, value = argument
    if keyword == "geometry" and value in _GEOMETRIES:
        return f"“{LABELS[keyword]}: {_GEOMETRIES[value]}”"
    if keyword == "coords":
        return f"the menus “{LABELS[keyword]}” and “North”"
    if keyword in TIME_KINDS and value is not ...:
        return f"{value!r} as the “Time” with “The times: {TIME_KINDS[keyword]}”"
    option = BY_KEYWORD.get(keyword)
    if option is None:
        return f"“{LABELS[keyword]}”" if keyword in LABELS else None
    words = words_for(option, value)
    return f"“{option.label}”" if words is None else f"“{option.label}: {words}”"
