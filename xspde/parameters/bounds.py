"""Notes on a parameter that ends at a bound. Each says which one, and what that means.

A note sees one coordinate. So it advises no simpler model, which other rows may well rule out.
"""

from xspde.common.messages import Note


def at_lowest(meaning: str, *, alarm: bool = False) -> Note:
    return Note(f"is at its bound, the lower one: {meaning}", alarm=alarm)


def at_highest(meaning: str, *, alarm: bool = False) -> Note:
    return Note(f"is at its bound, the upper one: {meaning}", alarm=alarm)


ROUGHEST = at_lowest("the field is as rough as the model allows.")
SMOOTHEST = at_highest("the field is as smooth as the model allows.")
