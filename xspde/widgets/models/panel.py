"""What the two widgets share: work that follows the state, and a notice that is derived from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

import ipywidgets as w
import traitlets

from xspde.common import collected_warnings
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.panel import Panel
from xspde.widgets.messages import error_text
from xspde.widgets.models.origin import Origin
from xspde.widgets.region import Region

if TYPE_CHECKING:
    from xspde.results.fit import Fit

Result = TypeVar("Result")


class ModelPanel(Panel, Generic[Result]):
    """A widget that shows a `model`, which is taken to come from the last fit that it was given.

    A subclass places `_progress` and `_notice`, and defines `_plan`, `_draw` and `_notes`. No act
    writes a message: `_show_notice` derives them all from the state, so none outlasts its cause.
    """

    model = traitlets.Any()

    def __init__(self, region: Region, if_failed: str) -> None:
        super().__init__()
        self._region = region
        self._last_fit: Fit | None = None
        self._last_origin: Origin | None = None
        self._shown: Result | None = None
        self._if_failed = if_failed
        self._failure: str | None = None
        # It has a place of its own, so that the maps do not jump while a slider moves.
        self._progress = w.Label(layout={"width": "90px", "flex": "0 0 auto"})
        self._latest = Latest(lambda error: self._finish(error_text(error)))

    @property
    def _fit_behind(self) -> Fit | None:
        """The last fit, if the model has some of its variables."""
        fit = self._last_fit
        return None if fit is None or set(self.model.variables).isdisjoint(fit.variables) else fit

    @property
    def _origin(self) -> Origin | None:
        """The origin of the model, once an update has read it."""
        origin = self._last_origin
        return origin if origin is not None and origin.fit is self._fit_behind else None

    def _plan(self) -> Callable[[], Result]:
        """Read the state, and return the work, which must touch no widget."""
        raise NotImplementedError

    def _draw(self, result: Result, origin: Origin | None) -> None:
        """Show the work's result."""
        raise NotImplementedError

    def _notes(self) -> list[str]:
        """Sentences that help to read the view."""
        raise NotImplementedError

    def _warnings(self) -> list[str]:
        """The reasons why the view is not what was asked for. They replace the notes."""
        return []

    def _request_update(self) -> None:
        compute, fit, known = self._plan(), self._fit_behind, self._origin

        def work() -> tuple[Result, Origin | None, list[str]]:
            with collected_warnings() as remarks:
                result = compute()
            return result, None if fit is None else known or Origin.of(fit), remarks

        self._failure = None
        self._progress.value = "Computing…"
        self._latest.request(work, lambda made: self._succeeded(*made))

    def _show_notice(self) -> None:
        warnings = self._warnings()
        if self._failure is not None:
            self._notice.say(*warnings, self._failure, self._if_failed, kind="error")
        elif warnings:
            self._notice.say(*warnings, kind="warning")
        else:
            self._notice.say(*self._notes())

    def _succeeded(self, result: Result, origin: Origin | None, remarks: list[str]) -> None:
        self._last_origin = origin or self._last_origin
        self._draw(result, origin)
        self._shown = result
        self._notice.remark(remarks)
        self._finish(None)

    def _finish(self, failure: str | None) -> None:
        self._failure = failure
        if not self._latest.has_waiting_work:
            self._progress.value = ""
        self._show_notice()
        self._refresh_code()
