"""What the three panels share: words for errors, code to copy, and a picture for static viewers."""

from base64 import b64encode
from collections.abc import Sequence
from typing import Literal, TypeAlias

import ipywidgets as w

from xspde.widgets.blocks.layout import html

# What bad input raises. Anything else is our fault, and is shown as such.
REFUSALS = (ValueError, TypeError, KeyError)
_Kind: TypeAlias = Literal["info", "warning", "error"]
_COLOURS = {"info": "#888", "warning": "#e08600", "error": "#d32f2f"}


class Panel(w.VBox):
    """A widget with a line for messages, and code that reproduces it.

    A subclass places `_message_line` and `_code_box` among its children, and defines `code` and
    `_picture`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.add_class("xspde")
        self._lines: Sequence[str] = ()
        self._kind_of_lines: _Kind = "info"
        self._remarks: Sequence[str] = ()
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
        return "\n".join([*self._lines, *self._remarks])

    def _picture(self) -> bytes:
        """The current maps and charts as a PNG."""
        raise NotImplementedError

    def _say(self, *lines: str, kind: _Kind = "info") -> None:
        """Replace what was said of the last action. With no lines, that is cleared."""
        self._lines = lines
        self._kind_of_lines = kind
        self._show_message()

    def _show_remarks(self, remarks: Sequence[str]) -> None:
        """Replace the warnings about what is drawn. They stay, whatever is said meanwhile."""
        self._remarks = list(dict.fromkeys(remarks))
        self._show_message()

    def _show_message(self) -> None:
        said = _paragraph(self._lines, self._kind_of_lines)
        self._message_line.value = said + _paragraph(self._remarks, "warning")

    def _show_error(self, error: Exception, *more_lines: str) -> None:
        # The `str` of a KeyError would put its message in quotes.
        text = str(error.args[0]) if isinstance(error, KeyError) else str(error)
        if not isinstance(error, REFUSALS):
            text = f"Unexpected {type(error).__name__}: {text}"
        self._say(text, *more_lines, kind="error")

    def _show_code(self, code: str) -> None:
        style = "white-space:pre-wrap;line-height:1.35;user-select:all;margin:0"
        self._code_listing.value = f'<pre style="{style}">{html(code)}</pre>'

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: open the notebook in Jupyter to use it>"

    def _repr_mimebundle_(self, **options: object) -> dict[str, object]:
        bundle = super()._repr_mimebundle_(**options)
        return {**bundle, "image/png": b64encode(self._picture()).decode()}


def _paragraph(lines: Sequence[str], kind: _Kind) -> str:
    """Lines as HTML, beside a bar in the colour of their kind."""
    if not lines:
        return ""
    style = f"border-left:4px solid {_COLOURS[kind]};padding:3px 8px;line-height:1.4"
    body = "<br>".join(html(line) for line in lines)
    return f'<div class="xspde-{kind}" style="{style}">{body}</div>'
