"""One owner of the cores at a time: either our threads, or those of BLAS."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Protocol, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

from xspde.common import progress
from xspde.common.blas import is_accelerate

T = TypeVar("T")
R = TypeVar("R")

_THREADED_QUERY = 5000  # points; a search of a tree for fewer is over before threads have started


class Runner(Protocol):
    """Somewhere to run tasks: this thread, or a cluster."""

    def __call__(
        self, function: Callable[..., R], items: Sequence[object], /, *shared: object
    ) -> list[R]:
        """Return `function(item, *shared)` for each item, in order."""


class _ThisThread(threading.local):
    """What each thread knows about itself."""

    is_worker = False  # whether `parallel_map` started it


class _BlasHold:
    """The state of `serial_blas`, which all threads share under `lock`."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.threads_before: int | None = None  # what BLAS had, while it is held


_this_thread = _ThisThread()
_hold = _BlasHold()


def _blas() -> ThreadpoolController:
    """The BLAS libraries that are loaded."""
    return _find_blas("sksparse.cholmod" in sys.modules)


@cache
def _find_blas(with_cholmod: bool) -> ThreadpoolController:
    """The argument only keys the cache: CHOLMOD brings a BLAS of its own, so we look again."""
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    """How many threads of ours can call BLAS at once, without more threads than cores."""
    counts = [library.num_threads for library in _blas().lib_controllers]
    if not counts or is_accelerate():
        counts.append(_threads_beside_unheld_blas())
    return max(1, min(counts))


def _threads_beside_unheld_blas() -> int:
    """Our threads beside a BLAS that threadpoolctl cannot hold, and that takes all the cores."""
    machine = os.cpu_count() or 1
    # Only Accelerate reads this variable, and only as it loads.
    each = _thread_setting("VECLIB_MAXIMUM_THREADS") if sys.platform == "darwin" else None
    if each is None:
        return 1
    return min(machine, _thread_setting("OMP_NUM_THREADS") or machine) // each


def _thread_setting(variable: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    return int(text) if text.isdecimal() and int(text) > 0 else None


def cores() -> int:
    """How many threads we may run: as many as the user lets BLAS have."""
    if _this_thread.is_worker:
        return 1
    with _hold.lock:
        return _hold.threads_before or _blas_threads()


def query_workers(point_count: int) -> int:
    """How many threads should search a `KDTree` for this many points."""
    return cores() if point_count > _THREADED_QUERY else 1


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, unless it is held already.

    The block that set the limit lifts it, because threadpoolctl may ignore any other thread. If
    another thread is still at work then, its next block sets the limit again.
    """
    limit = ExitStack()
    with _hold.lock:
        is_holder = _hold.threads_before is None
        if is_holder:
            threads = _blas_threads()
            limit.enter_context(_blas().limit(limits=1))
            _hold.threads_before = threads
    try:
        yield
    finally:
        if is_holder:
            with _hold.lock:
                _hold.threads_before = None
                limit.close()


def parallel_map(
    function: Callable[[T], R], items: Iterable[T], *, threaded: bool = True
) -> list[R]:
    """Map over threads, if the work is large enough to be `threaded`. A nested call starts none."""
    items = list(items)
    workers = min(cores(), len(items)) if threaded else 1
    if workers < 2:
        return [function(item) for item in items]

    def run_as_worker(item: T) -> R:
        _this_thread.is_worker = True
        return function(item)

    with serial_blas(), ThreadPoolExecutor(workers) as pool:
        return list(pool.map(run_as_worker, items))


@contextmanager
def meanwhile(task: Callable[[], None], *, threaded: bool = True) -> Iterator[None]:
    """Run a task beside the block, or else after it. Both see all the `cores`."""
    if not threaded or cores() < 2:
        yield
        task()
        return
    with serial_blas(), ThreadPoolExecutor(1) as pool:
        running = pool.submit(task)
        yield
        running.result()


def in_turn(function: Callable[..., R], items: Iterable[object], *shared: object) -> list[R]:
    """The `Runner` that works through the items in this thread."""
    items, results = list(items), []
    with progress.counting("working", len(items)) as count:
        for item in items:
            results.append(function(item, *shared))
            count(1)
    return results
