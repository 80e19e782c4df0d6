"""Derivatives of the small, smooth maps around the likelihood, by central differences."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from xspde.common import Array

Key = TypeVar("Key")

_STEP = 1e-3  # for coordinates of order one


def tangents(function: Callable[[Array], Mapping[Key, Array]], at: Array) -> dict[Key, Array]:
    """The derivatives of some arrays in each coordinate of `at`, which becomes their first axis.

    f′ = (8 (f₁ − f₋₁) − (f₂ − f₋₂)) / 12h is of fourth order, and good to about 1e-11 here.
    """
    derivatives: dict[Key, list[Array]] = {}
    for step in _STEP * np.eye(len(at)):
        far_below, below, above, far_above = (function(at + k * step) for k in (-2, -1, 1, 2))
        for key in below:
            difference = 8 * (above[key] - below[key]) - (far_above[key] - far_below[key])
            derivatives.setdefault(key, []).append(difference / (12 * _STEP))
    return {key: np.array(rows) for key, rows in derivatives.items()}


def jacobian(function: Callable[[Array], Array], at: Array) -> Array:
    """(outputs, coordinates), to about 1e-8."""
    size = _STEP / 10
    steps = size * np.eye(len(at))
    return np.transpose([(function(at + s) - function(at - s)) / (2 * size) for s in steps])
