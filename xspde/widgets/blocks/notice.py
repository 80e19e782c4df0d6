"""What a widget says: a few lines beside a bar in the colour of their kind."""

from collections.abc import Sequence

import ipywidgets as w

from xspde.widgets.blocks.layout import html
from xspde.widgets.messages import Kind, Notification

_COLOURS = {"info": "#888", "good": "#2e9e4f", "warning": "#e08600", "error": "#d32f2f"}


class Notice(w.HTML):
    """Notifications, and below them remarks on what is drawn. It takes no room while empty."""

    def __init__(self) -> None:
        super().__init__(layout={"margin": "0 2px"})
        self._notifications: Sequence[Notification] = ()
        self._remarks: Sequence[Notification] = ()
        self.text = ""  # all that it says

    def show(self, notifications: Sequence[Notification]) -> None:
        """Replace the notifications. The remarks stay."""
        self._notifications = notifications
        shown = [*notifications, *self._remarks]
        self.text = "\n".join(text for text, _ in shown)
        self.value = "".join(paragraph(text, kind) for text, kind in shown)

    def say(self, *lines: str, kind: Kind = "info") -> None:
        """Replace the notifications by one of these lines, or with no lines clear them."""
        self.show(_joined(lines, kind))

    def remark(self, remarks: Sequence[str]) -> None:
        """Replace the warnings about what is drawn."""
        self._remarks = _joined(list(dict.fromkeys(remarks)), "warning")
        self.show(self._notifications)


def paragraph(text: str, kind: Kind) -> str:
    """Lines of text as HTML, beside a bar in the colour of their kind."""
    style = f"border-left:4px solid {_COLOURS[kind]};padding:3px 8px;margin:3px 0;line-height:1.4"
    body = html(text).replace("\n", "<br>")
    return f'<div class="xspde-{kind}" style="{style}">{body}</div>'


def _joined(lines: Sequence[str], kind: Kind) -> list[Notification]:
    return [Notification("\n".join(lines), kind)] if lines else []
