"""Numerical failures in words that a user can act on."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from xspde.common.messages import SPDEValueError


class UnsettledError(np.linalg.LinAlgError):
    """The Gaussian pseudo-observations for a family's values, or for limits, did not converge."""


class PoorLaplaceError(Exception):
    """The optimiser has reached parameters at which Laplace's method misleads."""


@contextmanager
def conditioning_explained() -> Iterator[None]:
    """Say what a failed factorisation means."""
    try:
        yield
    except UnsettledError as error:
        raise SPDEValueError(
            "The approximation for the family or the censored values does not settle. That "
            "happens when the model is far from the data, or a variable has almost no information.",
            "Check that sd, nugget and any fixed mean are on the link's scale, or use a simpler "
            "mean.",
        ) from error
    except np.linalg.LinAlgError as error:
        raise SPDEValueError(
            "The model's precision is numerically singular. That happens when the mesh is far "
            "finer than the range of a smooth model, or variables repeat each other exactly.",
            "Use a coarser mesh, a lower nu or a larger nugget, or drop a variable.",
        ) from error
