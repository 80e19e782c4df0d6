"""What every layer needs: the array type, warnings and the Earth's radius."""

import inspect
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import NDArray

from xspde.common.messages import Message, Part
from xspde.common.messages import SPDEWarning as SPDEWarning

Array: TypeAlias = NDArray[Any]
EARTH_RADIUS = 6371.0  # km
MAX_LONGITUDE = 750  # admits any convention moved by a whole turn
MAX_LATITUDE = 90 + 1e-5  # admits a pole that was rounded to single precision
# While this holds a list, `warn` appends to it instead. Each thread and task has its own.
WARNING_SINK: ContextVar[list[str] | None] = ContextVar("WARNING_SINK", default=None)

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


def warn(cause: Part, *remedies: Part, names: Iterable[Hashable] = ()) -> None:
    """Issue an `SPDEWarning` that points at the user's line, however deep we are."""
    message = Message(cause, *remedies, names=names)
    sink = WARNING_SINK.get()
    if sink is not None:
        sink.append(message)
        return
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level += 1
        frame = frame.f_back
    warnings.warn(SPDEWarning(message), stacklevel=level)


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
