"""What a widget has to say, apart from how it is shown."""

from typing import Literal, NamedTuple, TypeAlias

from xspde.common.messages import message_of

# What bad input raises. Anything else is our fault, and is shown as such.
REFUSALS = (ValueError, TypeError, KeyError, OSError, ImportError)
Kind: TypeAlias = Literal["info", "good", "warning", "error"]


class Notification(NamedTuple):
    text: str
    kind: Kind = "info"


def error_text(error: Exception) -> str:
    text = message_of(error)
    return text if isinstance(error, REFUSALS) else f"Unexpected {type(error).__name__}: {text}"
