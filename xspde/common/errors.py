"""Numerical failures in words that a user can act on."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


@contextmanager
def conditioning_explained() -> Iterator[None]:
    """Say what a failed factorisation means."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "The model's precision is numerically singular. That happens when the mesh is far "
            "finer than the range of a smooth model, or variables repeat each other exactly. Use a "
            "coarser mesh, a lower nu or a larger nugget, or drop a variable."
        ) from error
