"""What all three widgets have: words for errors, code to copy, and a picture for static viewers."""

import asyncio
from base64 import b64encode
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

import ipywidgets as w

# What bad input raises. Anything else is our fault, and is shown as such.
REFUSALS = (ValueError, TypeError, KeyError)
_COLOURS = {"info": "#888", "warning": "#e08600", "error": "#d32f2f"}


def html(text: Any) -> str:
    """Users' text as HTML, in which dollar signs cannot pair up into a formula."""
    return escape(str(text)).replace("$", "<span>$</span>")


def label(text: Any = "", *, bold: bool = False, width: str = "auto") -> Any:
    style = "overflow:hidden;text-overflow:ellipsis;white-space:nowrap" + ";font-weight:600" * bold
    value = f'<div style="{style}" title="{escape(str(text))}">{html(text)}</div>'
    return w.HTML(value, layout={"width": width, "flex": "0 0 auto", "max_width": "100%"})


def row(*children: Any, **layout: Any) -> Any:
    """Side by side, and onto further lines where the output is narrow."""
    return w.HBox(children, layout={"flex_flow": "row wrap", "align_items": "flex-start"} | layout)


def column(*children: Any, **layout: Any) -> Any:
    return w.VBox(children, layout=layout)


def dispose(widget: Any) -> None:
    """Close a widget and all that it holds. The kernel keeps every open one alive."""
    state = [getattr(widget, key) for key in widget.keys]
    widget.close()
    for value in state:
        parts = value.values() if isinstance(value, dict) else value
        for part in parts if isinstance(value, dict | list | tuple) else [value]:
            if isinstance(part, w.Widget) and part.comm is not None:
                dispose(part)


def refill(box: Any, children: list[Any]) -> None:
    old, box.children = box.children, children
    for child in old:
        dispose(child)


def running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


class Latest:
    """Runs slow work off the kernel's thread. Requests that arrive meanwhile merge into one.

    `plan` reads the controls and returns the work, and `show` takes its result. Outside a notebook
    there is no event loop, and both run at once.
    """

    def __init__(
        self,
        plan: Callable[[], Callable[[], Any]],
        show: Callable[[Any], None],
        fail: Callable[[Exception], None],
    ) -> None:
        self._plan, self._show, self._fail = plan, show, fail
        self._asked = self._shown = 0
        self._task: asyncio.Task[None] | None = None

    def request(self, *_: Any) -> None:
        self._asked += 1
        if (loop := running_loop()) is None:
            self.flush()
        elif self._task is None or self._task.done():
            self._task = loop.create_task(self._drain())

    def flush(self) -> None:
        """Catch up now, for code that reads the widget's state."""
        if self._shown < self._asked:
            with self._turn():
                self._show(self._plan()())

    async def _drain(self) -> None:
        while self._shown < self._asked:
            with self._turn() as number:
                result = await asyncio.to_thread(self._plan())
                if self._shown < number:
                    self._show(result)

    @contextmanager
    def _turn(self) -> Iterator[int]:
        number = self._asked
        try:
            yield number
        except Exception as error:  # nothing else would ever show it
            if self._shown < number:
                self._fail(error)
        self._shown = max(self._shown, number)


class Panel(w.VBox):
    """A widget with a line for messages, and code that reproduces it."""

    def __init__(self) -> None:
        super().__init__()
        self.add_class("xspde")
        self._message, self._listing = w.HTML(), w.HTML()
        self._code_box = w.Accordion([self._listing], titles=["Python code for this"])
        self._said = ""

    @property
    def code(self) -> str:
        """Python that reproduces the current result from the Dataset `ds`."""
        raise NotImplementedError

    @property
    def message(self) -> str:
        """What the widget is saying, such as why a setting is not attainable."""
        return self._said

    def _picture(self) -> bytes:
        raise NotImplementedError

    def _say(self, *lines: str, kind: str = "info") -> None:
        self._said = "\n".join(lines)
        style = f"border-left:4px solid {_COLOURS[kind]};padding:3px 8px;line-height:1.4"
        body = "<br>".join(map(html, lines))
        self._message.value = f'<div class="xspde-{kind}" style="{style}">{body}</div>' * bool(
            lines
        )

    def _fail(self, error: Exception) -> None:
        text = str(error.args[0]) if isinstance(error, KeyError) else str(error)
        known = isinstance(error, REFUSALS)
        self._say(text if known else f"Unexpected {type(error).__name__}: {text}", kind="error")

    def _list(self, code: str) -> None:
        style = "white-space:pre-wrap;line-height:1.35;user-select:all;margin:0"
        self._listing.value = f'<pre style="{style}">{html(code)}</pre>'

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: open the notebook in Jupyter to use it>"

    def _repr_mimebundle_(self, **options: Any) -> Any:
        return with_picture(super()._repr_mimebundle_(**options), self._picture())


def with_picture(bundle: Any, png: bytes) -> Any:
    return dict(bundle or {}) | {"image/png": b64encode(png).decode()}
