"""What the three panels share: words for errors, code to copy, and a picture for static viewers."""

from base64 import b64encode
from typing import Literal

import ipywidgets as w

from xspde.widgets.blocks.layout import html

# What bad input raises. Anything else is our fault, and is shown as such.
REFUSALS = (ValueError, TypeError, KeyError)
_COLOURS = {"info": "#888", "warning": "#e08600", "error": "#d32f2f"}


class Panel(w.VBox):
    """A widget with a line for messages, and code that reproduces it.

    A subclass places `_message_line` and `_code_box` among its children, and defines `code` and
    `_picture`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.add_class("xspde")
        self._message = ""
        self._message_line = w.HTML()
        self._code_listing = w.HTML()
        self._code_box = w.Accordion([self._code_listing], titles=["Python code for this"])

    @property
    def code(self) -> str:
        """Python that reproduces the current result from the Dataset `ds`."""
        raise NotImplementedError

    @property
    def message(self) -> str:
        """What the widget is saying, such as why a setting is not attainable."""
        return self._message

    def _picture(self) -> bytes:
        """The current maps and charts as a PNG."""
        raise NotImplementedError

    def _say(self, *lines: str, kind: Literal["info", "warning", "error"] = "info") -> None:
        """Replace the message. With no lines, it is cleared."""
        self._message = "\n".join(lines)
        if not lines:
            self._message_line.value = ""
            return
        style = f"border-left:4px solid {_COLOURS[kind]};padding:3px 8px;line-height:1.4"
        body = "<br>".join(html(line) for line in lines)
        self._message_line.value = f'<div class="xspde-{kind}" style="{style}">{body}</div>'

    def _show_error(self, error: Exception) -> None:
        # The `str` of a KeyError would put its message in quotes.
        text = str(error.args[0]) if isinstance(error, KeyError) else str(error)
        if not isinstance(error, REFUSALS):
            text = f"Unexpected {type(error).__name__}: {text}"
        self._say(text, kind="error")

    def _show_code(self, code: str) -> None:
        style = "white-space:pre-wrap;line-height:1.35;user-select:all;margin:0"
        self._code_listing.value = f'<pre style="{style}">{html(code)}</pre>'

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: open the notebook in Jupyter to use it>"

    def _repr_mimebundle_(self, **options: object) -> dict[str, object]:
        bundle = super()._repr_mimebundle_(**options)
        return {**bundle, "image/png": b64encode(self._picture()).decode()}
