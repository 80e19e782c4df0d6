"""CHOLMOD's supernodal Cholesky factor, through either interface of scikit-sparse (0.4 or 0.5)."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Protocol

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from xspde.common import Array


class _NumericFactor(Protocol):
    """How scikit-sparse hands over L: by `L` in version 0.4, and by `get_factor` in 0.5."""

    def L(self) -> sparse.csc_matrix: ...

    def get_factor(self, kind: str, lower: bool) -> sparse.csc_array: ...


@cache
def available() -> bool:
    """Whether scikit-sparse is installed and its compiled part loads."""
    try:
        import_module("sksparse.cholmod")
    except Exception:  # A build against another NumPy raises ValueError, not ImportError.
        return False
    return True


class Cholmod:
    """Factors matrices that share one pattern, in the order in which they are given.

    A matrix is passed as its lower triangle in CSC form with sorted indices. Explicit zeros
    belong to the pattern. One instance serves one thread at a time.
    """

    def __init__(self, lower: sparse.csc_matrix) -> None:
        self._module = import_module("sksparse.cholmod")
        self._modern = hasattr(self._module, "CholeskyFactor")
        if lower.format != "csc" or lower.shape[0] != lower.shape[1]:
            raise ValueError("CHOLMOD needs a square matrix in CSC form.")
        if not lower.has_canonical_format:
            raise ValueError("CHOLMOD needs sorted row indices without duplicates.")
        self._shape = lower.shape
        self._indices, self._indptr = lower.indices.copy(), lower.indptr.copy()
        self._numeric: _NumericFactor | None = None

        pattern = self._matrix(np.ones(lower.nnz))
        if self._modern:
            self._symbolic = self._module.CholeskyFactor(
                pattern, lower=True, order="natural", supernodal_mode="supernodal"
            )
            order = self._symbolic.get_perm()
        else:
            self._symbolic = self._module.analyze(
                pattern, mode="supernodal", ordering_method="natural"
            )
            order = self._symbolic.P()
        if not np.array_equal(order, np.arange(self._shape[0])):
            raise RuntimeError("CHOLMOD reordered the matrix although it was asked not to.")

    def factorize(self, lower: sparse.csc_matrix) -> None:
        """Factor a matrix with the analysed pattern. Raises `LinAlgError` if it is indefinite."""
        self._numeric = None
        # CHOLMOD would silently drop the entries that it has not planned for.
        if not (
            lower.format == "csc"
            and lower.shape == self._shape
            and np.array_equal(lower.indptr, self._indptr)
            and np.array_equal(lower.indices, self._indices)
        ):
            raise ValueError("The matrix does not have the pattern that was analysed.")
        # OpenBLAS's Cholesky takes NaN for a positive pivot.
        if not np.isfinite(lower.data).all():
            raise np.linalg.LinAlgError("The matrix is not finite.")

        matrix = self._matrix(lower.data)
        # Reading L can turn a factor simplicial for good, so the analysis itself is never used.
        factor = self._symbolic.copy()
        try:
            with _serial_openmp():
                if self._modern:
                    factor.factorize(matrix, ldl=False)
                else:
                    factor.cholesky_inplace(matrix)
        except self._module.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError("The matrix is not positive definite.") from error
        self._numeric = factor

    def lower(self) -> sparse.csc_matrix:
        """The L of L Lᵀ. It may store zeros where CHOLMOD has padded its supernodes."""
        if self._numeric is None:
            raise RuntimeError("There is no factor: factorize has not been called, or it failed.")
        if self._modern:
            return sparse.csc_matrix(self._numeric.get_factor(kind="LL", lower=True))
        return sparse.csc_matrix(self._numeric.L())

    def _matrix(self, values: Array) -> sparse.csc_matrix:
        # A copy, because scikit-sparse may tidy its argument in place.
        arrays = values, self._indices, self._indptr
        return sparse.csc_matrix(arrays, shape=self._shape, dtype=np.float64, copy=True)


@cache
def _openmp_runtimes() -> tuple[ctypes.CDLL, ...]:
    """The loaded OpenMP libraries. Import CHOLMOD first, as it loads the one that matters."""
    controllers = ThreadpoolController().select(user_api="openmp").lib_controllers
    runtimes = [controller.dynlib for controller in controllers]
    # Microsoft's runtime predates OpenMP 3 and lacks the call.
    return tuple(runtime for runtime in runtimes if hasattr(runtime, "omp_set_max_active_levels"))


@contextmanager
def _serial_openmp() -> Iterator[None]:
    """Run this thread's OpenMP regions without a team, then restore the settings.

    The CHOLMOD of SuiteSparse 5 asks for four threads in its small copy loops, whatever the
    number of cores or omp_set_num_threads says. Only forbidding active regions overrides that.
    """
    with ExitStack() as restore:
        for runtime in _openmp_runtimes():
            # A BLAS built on OpenMP must not wait for partners that will never start.
            restore.callback(runtime.omp_set_num_threads, runtime.omp_get_max_threads())
            runtime.omp_set_num_threads(1)
            # Old runtimes share this between threads: a zero found here is not ours to put back.
            levels = runtime.omp_get_max_active_levels()
            if levels != 0:
                restore.callback(runtime.omp_set_max_active_levels, levels)
                runtime.omp_set_max_active_levels(0)
        yield
