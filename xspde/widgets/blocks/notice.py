"""What a widget says: a few lines beside a bar in the colour of their kind."""

from collections.abc import Sequence

import ipywidgets as w

from xspde.widgets.blocks.layout import html
from xspde.widgets.messages import Kind, Notification, error_text

_COLOURS = {"info": "#888", "good": "#2e9e4f", "warning": "#e08600", "error": "#d32f2f"}


class Notice(w.HTML):
    """It takes no room while it says nothing. `text` is what it says."""

    def __init__(self) -> None:
        super().__init__(layout={"margin": "0 2px"})
        self._lines: Sequence[str] = ()
        self._kind: Kind = "info"
        self._remarks: Sequence[str] = ()

    @property
    def text(self) -> str:
        return "\n".join([*self._lines, *self._remarks])

    def say(self, *lines: str, kind: Kind = "info") -> None:
        """Replace what was said of the last action. With no lines, that is cleared."""
        self._lines = lines
        self._kind = kind
        self._show()

    def remark(self, remarks: Sequence[str]) -> None:
        """Replace the warnings about what is drawn. They stay, whatever is said meanwhile."""
        self._remarks = list(dict.fromkeys(remarks))
        self._show()

    def fail(self, error: Exception, *more_lines: str) -> None:
        """Say what went wrong."""
        self.say(error_text(error), *more_lines, kind="error")

    def _show(self) -> None:
        self.value = paragraph(self._lines, self._kind) + paragraph(self._remarks, "warning")


class Messages(w.HTML):
    """Several messages, each of its own kind. `text` is what they say."""

    def __init__(self) -> None:
        super().__init__(layout={"margin": "0 2px"})
        self.text = ""

    def show(self, messages: Sequence[Notification]) -> None:
        self.text = "\n".join(own.text for own in messages)
        self.value = "".join(paragraph([own.text], own.kind) for own in messages)


def paragraph(lines: Sequence[str], kind: Kind) -> str:
    """Lines as HTML."""
    if not lines:
        return ""
    style = f"border-left:4px solid {_COLOURS[kind]};padding:3px 8px;margin:3px 0;line-height:1.4"
    body = "<br>".join(html(line) for line in lines)
    return f'<div class="xspde-{kind}" style="{style}">{body}</div>'
