"""Slow work that follows the controls without freezing the notebook."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

Result = TypeVar("Result")
_Errand: TypeAlias = tuple[Callable[[], Any], Callable[[Any], None]]  # work, and how to show it


def running_loop() -> asyncio.AbstractEventLoop | None:
    """The kernel's event loop, or None outside a notebook."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


class Latest:
    """Runs slow work off the kernel's thread. Of the requests made meanwhile, it serves the last.

    `fail` is called with any error. Outside a notebook there is no event loop, and a request is
    served at once. With a `delay` in seconds, work waits for a pause in the requests.
    """

    def __init__(self, fail: Callable[[Exception], None], delay: float = 0) -> None:
        self._fail = fail
        self._delay = delay
        self._waiting: _Errand | None = None
        self._running: _Errand | None = None
        self._task: asyncio.Task[None] | None = None

    @property
    def has_waiting_work(self) -> bool:
        return self._waiting is not None

    def request(self, work: Callable[[], Result], show: Callable[[Result], None]) -> None:
        """Ask for `work`, which must touch no widget. `show` is then called with its result."""
        self._waiting = (work, show)
        loop = running_loop()
        if loop is None:
            self.flush()
        elif self._task is None or self._task.done():
            self._task = loop.create_task(self._serve_in_background())

    def cancel(self) -> None:
        """Drop what was requested. Work that is under way will not be shown."""
        self._waiting = self._running = None

    def flush(self) -> None:
        """Catch up now, for code that reads the widget's state."""
        errand = self._waiting or self._running
        if errand is not None:
            work, show = errand
            with self._serving(errand):
                show(work())

    async def _serve_in_background(self) -> None:
        while (errand := self._waiting) is not None:
            if self._delay:
                await asyncio.sleep(self._delay)
                if errand is not self._waiting:
                    continue
            work, show = errand
            with self._serving(errand):
                result = await asyncio.to_thread(work)
                # Meanwhile, `flush` may have shown a result that is at least as new.
                if errand is self._running:
                    show(result)

    @contextmanager
    def _serving(self, errand: _Errand) -> Iterator[None]:
        """Mark an errand as running, and then as served, whether its work succeeds or fails."""
        self._waiting, self._running = None, errand
        try:
            yield
        except Exception as error:  # nothing else would ever show it
            if errand is self._running:
                self._fail(error)
        self._running = None
