"""What a widget has to say, apart from how it is shown."""

from typing import Literal, NamedTuple, TypeAlias

# What bad input raises. Anything else is our fault, and is shown as such.
REFUSALS = (ValueError, TypeError, KeyError, OSError, ImportError)
Kind: TypeAlias = Literal["info", "good", "warning", "error"]


class Message(NamedTuple):
    text: str
    kind: Kind = "info"


def error_text(error: Exception) -> str:
    # The `str` of a KeyError would put its message in quotes.
    text = str(error.args[0]) if isinstance(error, KeyError) and error.args else str(error)
    return text if isinstance(error, REFUSALS) else f"Unexpected {type(error).__name__}: {text}"
