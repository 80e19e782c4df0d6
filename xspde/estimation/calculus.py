"""Derivatives of the small, smooth maps around the likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xspde.common import Array

_STEP = 1e-3


def tangents(function: Callable[[Array], dict[Any, Array]], at: Array) -> dict[Any, Array]:
    """The derivatives of some arrays in each coordinate of `at`, which becomes their first axis.

    Fourth-order differences are good to about 1e-11 here, where the coordinates are of order one.
    """
    rows = []
    for step in _STEP * np.eye(len(at)):
        a, b, c, d = (function(at + multiple * step) for multiple in (-2, -1, 1, 2))
        rows.append({k: (8 * (c[k] - b[k]) - (d[k] - a[k])) / (12 * _STEP) for k in a})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def jacobian(function: Callable[[Array], Array], at: Array) -> Array:
    """(outputs, coordinates), to about 1e-8."""
    steps = _STEP / 10 * np.eye(len(at))
    return np.transpose([(function(at + s) - function(at - s)) * 5 / _STEP for s in steps])
