"""The library's warnings as remarks for the message line. From a callback they reach no one."""

from collections.abc import Iterator
from contextlib import contextmanager

from xspde.common import WARNING_SINK


@contextmanager
def collected_remarks() -> Iterator[list[str]]:
    """Collect the library's warnings in this thread, instead of issuing them.

    `warnings.catch_warnings` would not do. It changes the whole process, so it would take the
    warnings of other widgets and of the user's own cells too.
    """
    remarks: list[str] = []
    token = WARNING_SINK.set(remarks)
    try:
        yield remarks
    finally:
        WARNING_SINK.reset(token)
