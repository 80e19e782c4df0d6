"""The decorator for numba kernels. Importing this module loads numba."""

import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numba
from numba.core import event

P = ParamSpec("P")
R = TypeVar("R")


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, release the GIL, and cache on disk where that is possible."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package nor the user's cache folder is writable.
        return numba.njit(**options)(function)


class _CompilationNotice(event.Listener):
    """Explains the first slow call. A kernel loaded from the cache raises no event."""

    announced = False

    def on_start(self, compiling: event.Event) -> None:
        module = str(compiling.data["dispatcher"].py_func.__module__)
        if not self.announced and module.startswith("xspde."):
            self.announced = True
            print("xspde: compiling its kernels; later calls are faster.", file=sys.stderr)

    def on_end(self, compiling: event.Event) -> None:
        """There is nothing to say afterwards."""


event.register("numba:compile", _CompilationNotice())
