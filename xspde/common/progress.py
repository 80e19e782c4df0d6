"""A bar for long work that is not a fit. It shows only where a public call has asked for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

DELAY = 2  # seconds, so that quick work shows no bar

_SHOWN = ContextVar("shown", default=False)


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    token = _SHOWN.set(wanted)
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def counting(doing: str, total: int) -> Iterator[Callable[[int], object]]:
    """Gives a function that counts so many more as done. Work within it shows no bar of its own."""
    layout = "{desc}: {percentage:3.0f}% [{elapsed}, {remaining} left]"
    hidden = not _SHOWN.get()
    bar = tqdm(desc=doing, total=total, disable=hidden, delay=DELAY, leave=False, bar_format=layout)
    with bar, shown(False):
        yield bar.update
