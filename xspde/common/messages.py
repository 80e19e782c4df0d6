"""What the library tells its users: a cause, the names that it concerns, and remedies.

A message is a string that keeps its parts, so the widgets can word it without reading its English.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, Self, TypeAlias


class Argument(NamedTuple):
    """A keyword argument, with a value unless that is `...`. A widget may have a control for it."""

    keyword: str
    value: object = ...

    def __str__(self) -> str:
        return self.keyword if self.value is ... else f"{self.keyword}={self.value!r}"


class Code(NamedTuple):
    """Words that only help someone who writes Python, and what others are told `instead`."""

    text: str
    instead: str = ""

    def __str__(self) -> str:
        return self.text


Part: TypeAlias = str | Argument | Code


class Phrase(str):
    """A string that keeps its parts, which are written one after another."""

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> Self:
        phrase = super().__new__(cls, "".join(map(str, parts)))
        phrase.parts = tuple(inner for part in parts for inner in parts_of(part))
        return phrase


def parts_of(part: Part) -> tuple[Part, ...]:
    return part.parts if isinstance(part, Phrase) else (part,)


def joined(sentences: Iterable[Part]) -> Phrase:
    spaced = [part for sentence in sentences for part in (" ", sentence)]
    return Phrase(*spaced[1:])


def listed(items: Sequence[str], word: str = "and") -> str:
    """The items in words, as in "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} {word} {last}" if others else last


class Message(str):
    """Each of its `remedies` is a sentence or more. `names` are of variables, columns or rows."""

    cause: Part
    remedies: tuple[Part, ...]
    names: tuple[Hashable, ...]

    def __new__(cls, cause: Part, *remedies: Part, names: Iterable[Hashable] = ()) -> Self:
        if isinstance(cause, Message):
            remedies, names = cause.remedies + remedies, (*cause.names, *names)
            cause = cause.cause
        message = super().__new__(cls, " ".join(str(part) for part in (cause, *remedies) if part))
        message.cause, message.remedies, message.names = cause, remedies, tuple(names)
        return message


class Note(Message):
    """What a fit tells of itself. An `alarm` puts the maps in doubt, and is also a warning."""

    alarm: bool

    def __new__(
        cls, cause: Part, *remedies: Part, names: Iterable[Hashable] = (), alarm: bool = False
    ) -> Self:
        note = super().__new__(cls, cause, *remedies, names=names)
        note.alarm = alarm
        return note


class Explained(Exception):
    """An error or a warning whose only argument is a `Message`."""

    def __init__(self, cause: Part = "", *remedies: Part, names: Iterable[Hashable] = ()) -> None:
        self.message = Message(cause, *remedies, names=names)
        super().__init__(self.message)

    @property
    def cause(self) -> str:
        """What is wrong."""
        return str(self.message.cause)

    @property
    def remedy(self) -> str:
        """What to do about it, which may be empty."""
        return " ".join(map(str, self.message.remedies))

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The variables, columns or rows of the summary that it concerns."""
        return self.message.names


def message_of(error: BaseException) -> str:
    """A `Message`, if the error has one. The `str` of a KeyError would be in quotes."""
    is_keyed = isinstance(error, Explained | KeyError) and error.args
    return error.args[0] if is_keyed and isinstance(error.args[0], str) else str(error)


class SPDEValueError(Explained, ValueError):
    """Some input cannot be used."""


class SPDETypeError(Explained, TypeError):
    """Some input is of the wrong kind."""


class SPDEKeyError(Explained, KeyError):
    """A name is not there."""


class SPDEWarning(Explained, UserWarning):
    """A result may be less accurate than it looks, or some of the input was not used."""

    __module__ = "xspde.common"
