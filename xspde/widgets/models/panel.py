"""What the two widgets share: work that follows the state, and a notice that is derived from it."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import ipywidgets as w

from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.panel import Panel
from xspde.widgets.messages import error_text
from xspde.widgets.models.origin import LastFit
from xspde.widgets.region import Region


class _Remarked(Protocol):
    @property
    def remarks(self) -> list[str]:
        """The library's warnings while it was computed."""


Result = TypeVar("Result", bound=_Remarked)


class ModelPanel(Panel, Generic[Result]):
    """A subclass places `_progress` and `_notice`, and defines `_plan`, `_draw` and `_notes`.

    No act writes a message. `_show_notice` asks the state for all of them each time, so none
    outlasts its cause.
    """

    def __init__(self, region: Region, if_failed: str) -> None:
        super().__init__()
        self._region = region
        self._last_fit = LastFit()
        self._shown: Result | None = None
        self._if_failed = if_failed
        self._failure: str | None = None
        # It has a place of its own, so that the maps do not jump while a slider moves.
        self._progress = w.Label(layout={"width": "90px", "flex": "0 0 auto"})
        self._latest = Latest(self._begin, self._succeeded, self._failed)

    def _plan(self) -> Callable[[], Result]:
        """Read the state, and return the work, which must touch no widget."""
        raise NotImplementedError

    def _draw(self, result: Result) -> None:
        """Show the work's result."""
        raise NotImplementedError

    def _notes(self) -> list[str]:
        """What to know in reading the view."""
        raise NotImplementedError

    def _warnings(self) -> list[str]:
        """Why the view is not what was asked for. They take the place of the notes."""
        return []

    def _request_update(self) -> None:
        self._failure = None
        self._latest.request()

    def _show_notice(self) -> None:
        warnings = self._warnings()
        if self._failure is not None:
            self._notice.say(*warnings, self._failure, self._if_failed, kind="error")
        elif warnings:
            self._notice.say(*warnings, kind="warning")
        else:
            self._notice.say(*self._notes())

    def _begin(self) -> Callable[[], Result]:
        self._progress.value = "Computing…"
        return self._plan()

    def _succeeded(self, result: Result) -> None:
        self._draw(result)
        self._shown = result
        self._notice.remark(result.remarks)
        self._finish(None)

    def _failed(self, error: Exception) -> None:
        self._finish(error_text(error))

    def _finish(self, failure: str | None) -> None:
        self._failure = failure
        self._progress.value = ""
        self._show_notice()
        self._refresh_code()
