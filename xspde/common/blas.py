"""What kind of BLAS this machine's NumPy and SciPy were built on."""

from collections.abc import Mapping
from functools import cache
from types import ModuleType

import numpy as np
import scipy
from scipy.linalg import cython_blas

_BITS_BY_TYPE = {"int": 32, "int32_t": 32, "int64_t": 64, "npy_int64": 64}


def integer_bits() -> int:
    """The width of the integers that the routines of `cython_blas` and `cython_lapack` take."""
    # It reads "void (char *, char *, int *, ...)", where the third argument is a count of rows.
    signature = scipy.LowLevelCallable.from_cython(cython_blas, "dgemm").signature
    integer = signature.split(",")[2].strip(" *")
    if integer in _BITS_BY_TYPE:
        return _BITS_BY_TYPE[integer]
    # The name of a typedef hides its width, but a SciPy that offers both widths records its own.
    wide = _build_of(scipy).get("cython blas ilp64")
    if not isinstance(wide, bool):
        raise ImportError(
            f"This SciPy's BLAS takes integers of the type {integer!r}, whose width xspde does not "
            "know. Install SciPy from a wheel or from conda-forge."
        )
    return 64 if wide else 32


@cache
def is_accelerate() -> bool:
    """Whether NumPy or SciPy calls Apple's Accelerate."""
    return any("accelerate" in str(_build_of(user).get("name")).lower() for user in (np, scipy))


def _build_of(library: ModuleType) -> Mapping[str, object]:
    return library.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
