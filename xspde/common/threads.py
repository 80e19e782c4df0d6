"""One owner of the cores at a time: either our threads, or those of BLAS."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# Calls `function(item, *shared)` for each item, somewhere.
Runner = Callable[..., list[Any]]

_lock = threading.Lock()
_worker = threading.local()
_holders = 0
_limiter: Any = None
_allowed = 1


def _blas() -> Any:
    # CHOLMOD brings a BLAS of its own.
    return _libraries("sksparse.cholmod" in sys.modules)


@cache
def _libraries(with_cholmod: bool) -> Any:
    return ThreadpoolController().select(user_api="blas")


def cores() -> int:
    """How many threads we may run: as many as the user lets BLAS have."""
    if getattr(_worker, "busy", False):
        return 1
    with _lock:
        return _allowed if _holders else _blas_threads()


def _blas_threads() -> int:
    counts = [library.num_threads for library in _blas().lib_controllers]
    return max(1, min(counts, default=os.cpu_count() or 1))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The last holder to leave restores the setting."""
    global _holders, _limiter, _allowed
    with _lock:
        if _holders == 0:
            _allowed = _blas_threads()
            _limiter = _blas().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()


def parallel_map(function: Callable[[T], R], items: Iterable[T], *, worth: bool = True) -> list[R]:
    """Map over threads where it is `worth` their start. Nested calls run in their own thread."""
    items = list(items)
    workers = min(cores(), len(items)) if worth else 1

    def run(item: T) -> R:
        _worker.busy = True
        return function(item)

    if workers < 2:
        return [function(item) for item in items]
    with serial_blas(), ThreadPoolExecutor(workers) as pool:
        return list(pool.map(run, items))


def in_turn(function: Callable[..., R], items: Iterable[Any], *shared: Any) -> list[R]:
    """The `Runner` of this thread."""
    return [function(item, *shared) for item in items]
