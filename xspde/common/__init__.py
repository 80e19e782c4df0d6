"""What every layer needs: the array type, the warning class and the Earth's radius."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
EARTH_RADIUS = 6371.0  # km
# While this holds a list, `warn` appends to it instead. Each thread and task has its own.
WARNING_SINK: ContextVar[list[str] | None] = ContextVar("WARNING_SINK", default=None)

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


class SPDEWarning(UserWarning):
    """A result may be less accurate than it looks, or some of the input was not used."""


def warn(message: str) -> None:
    """Issue an `SPDEWarning` that points at the user's line, however deep we are."""
    sink = WARNING_SINK.get()
    if sink is not None:
        sink.append(message)
        return
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level += 1
        frame = frame.f_back
    warnings.warn(message, SPDEWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the library's warnings in this thread, instead of issuing them.

    `warnings.catch_warnings` would not do. It changes the whole process, so it would take the
    warnings of other widgets and of the user's own cells too.
    """
    messages: list[str] = []
    token = WARNING_SINK.set(messages)
    try:
        yield messages
    finally:
        WARNING_SINK.reset(token)
