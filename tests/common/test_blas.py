import ctypes
import importlib.util
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scipy
from threadpoolctl import threadpool_limits

from xspde.common import blas, threads

TYPEDEF = "__pyx_t_5scipy_6linalg_11cython_blas_blas_int"


def pretend_build(monkeypatch, library, entries):
    config = {"Build Dependencies": {"blas": entries}}
    monkeypatch.setattr(library, "show_config", lambda mode: config)


def pretend_integers(monkeypatch, integer, entries):
    routine = SimpleNamespace(signature=f"void (char *, char *, {integer} *, {integer} *, d *)")
    monkeypatch.setattr(scipy.LowLevelCallable, "from_cython", lambda module, name: routine)
    pretend_build(monkeypatch, scipy, entries)


@pytest.mark.parametrize(
    ("integer", "entries", "bits"),
    [
        ("int", {"has ilp64": True}, 32),
        ("int64_t", {}, 64),
        (TYPEDEF, {"cython blas ilp64": True}, 64),
        (TYPEDEF, {"cython blas ilp64": False}, 32),
    ],
)
def test_the_width_of_integers_is_read(monkeypatch, integer, entries, bits):
    pretend_integers(monkeypatch, integer, entries)
    assert blas.integer_bits() == bits


def test_an_unknown_width_is_refused(monkeypatch):
    pretend_integers(monkeypatch, TYPEDEF, {})
    with pytest.raises(ImportError, match=r"blas_int.*Install SciPy"):
        blas.integer_bits()


def test_routines_are_bound_with_that_width(monkeypatch):
    pretend_integers(monkeypatch, "int64_t", {})
    wide, address = ctypes.POINTER(ctypes.c_int64), ctypes.c_void_p

    @ctypes.CFUNCTYPE(None, address, wide, address, wide, wide)
    def potrf(triangle, n, matrix, stride, info):
        info[0] = n[0] + stride[0]

    # A second copy of the module, whose symbols leave those of the real routines alone.
    spec = importlib.util.find_spec("xspde.linalg.blas")
    copy = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(copy)
    copy.get_cython_function_address = lambda *_: ctypes.cast(potrf, address).value
    routine, at = copy._routine("lapack", "wide_potrf", "ciaii"), copy.at
    call = numba.njit(lambda a: routine((0, 2**40, at(a, 0), 3, 0)))
    assert call(np.zeros(1)) == 2**40 + 3


def test_threadpoolctl_finds_and_holds_the_blas():
    if blas.is_accelerate():
        pytest.skip("Accelerate cannot be held.")
    with threadpool_limits(2), threads.serial_blas():
        assert {library.num_threads for library in threads._blas().lib_controllers} == {1}
        assert threads.cores() == 2


@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_holds_that_overlap_give_the_threads_back(first_to_leave):
    def counts():
        return [library.num_threads for library in threads._blas().lib_controllers]

    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before, holds = counts(), [ExitStack(), ExitStack()]
        holds[0].enter_context(threads.serial_blas())
        other.submit(holds[1].enter_context, threads.serial_blas()).result()
        assert set(counts()) <= {1}
        leave = [holds[0].close, lambda: other.submit(holds[1].close).result()]
        leave.pop(first_to_leave)()
        leave.pop()()
        assert counts() == before


@pytest.mark.parametrize("library", [np, scipy])
def test_accelerate_is_recognised(monkeypatch, library):
    for each in (np, scipy):
        pretend_build(monkeypatch, each, {"name": "scipy-openblas"})
    assert not blas.is_accelerate.__wrapped__()
    pretend_build(monkeypatch, library, {"name": "Accelerate"})
    assert blas.is_accelerate.__wrapped__()


@pytest.mark.parametrize(
    ("platform", "found", "environment", "expected"),
    [
        ("darwin", [], {}, 1),
        ("darwin", [8], {}, 1),  # the OpenBLAS of another package
        ("darwin", [], {"OMP_NUM_THREADS": "4"}, 1),
        ("darwin", [], {"VECLIB_MAXIMUM_THREADS": "1"}, 8),
        ("darwin", [], {"VECLIB_MAXIMUM_THREADS": "4"}, 2),
        ("darwin", [], {"VECLIB_MAXIMUM_THREADS": "16"}, 1),
        ("darwin", [], {"VECLIB_MAXIMUM_THREADS": "0"}, 1),
        ("darwin", [], {"VECLIB_MAXIMUM_THREADS": "1", "OMP_NUM_THREADS": "3"}, 3),
        ("linux", [], {"VECLIB_MAXIMUM_THREADS": "1"}, 1),  # some BLAS that nobody knows
    ],
)
def test_a_blas_that_cannot_be_held_is_not_oversubscribed(
    monkeypatch, platform, found, environment, expected
):
    controllers = [SimpleNamespace(num_threads=count) for count in found]
    monkeypatch.setattr(threads, "_blas", lambda: SimpleNamespace(lib_controllers=controllers))
    monkeypatch.setattr(threads, "is_accelerate", lambda: platform == "darwin")
    monkeypatch.setattr(threads, "os", SimpleNamespace(environ=environment, cpu_count=lambda: 8))
    monkeypatch.setattr(sys, "platform", platform)
    assert threads.cores() == expected
    if expected == 1:
        used = threads.parallel_map(lambda _: threading.get_ident(), range(4))
        assert set(used) == {threading.get_ident()}


@pytest.mark.parametrize("threaded", [True, False])
def test_a_task_done_meanwhile_has_ended_after_the_block_and_its_error_is_raised(threaded):
    done = []
    with threads.meanwhile(lambda: done.append("task"), threaded=threaded):
        done.append("block")
    assert sorted(done) == ["block", "task"]
    with pytest.raises(ZeroDivisionError), threads.meanwhile(lambda: 1 / 0, threaded=threaded):
        pass
