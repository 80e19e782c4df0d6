"""Notes on a parameter that ends at a bound. Each says which one, and what that means.

A note sees one coordinate. So it advises no simpler model, which other rows may well rule out.
"""

from typing import NamedTuple

from xspde.common.messages import Note


class BoundNotes(NamedTuple):
    """What follows a row's name, if its coordinate ends at the lower or at the upper bound."""

    lower: Note | None
    upper: Note | None

    @classmethod
    def meaning(cls, lower: str, upper: str, *, alarm: bool = False) -> "BoundNotes":
        return cls(at_lowest(lower, alarm=alarm), at_highest(upper, alarm=alarm))

    @classmethod
    def both(cls, note: Note) -> "BoundNotes":
        return cls(note, note)


def at_lowest(meaning: str, *, alarm: bool = False) -> Note:
    return Note(f"is at its bound, the lower one: {meaning}", alarm=alarm)


def at_highest(meaning: str, *, alarm: bool = False) -> Note:
    return Note(f"is at its bound, the upper one: {meaning}", alarm=alarm)


UNDETERMINED = Note("is at its bound: the data do not determine it.", alarm=True)
OF_SMOOTHNESS = BoundNotes.meaning(
    "the field is as rough as the model allows.", "the field is as smooth as the model allows."
)
