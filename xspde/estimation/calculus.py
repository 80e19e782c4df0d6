"""Derivatives of the small, smooth maps around the likelihood, by central differences."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from xspde.common import Array

Key = TypeVar("Key")

_STEP = 1e-3  # for coordinates of order one


def tangents(
    function: Callable[[Array], Mapping[Key, Array]], at: Array, *, precise: bool = True
) -> dict[Key, Array]:
    """The derivatives of some arrays in each coordinate of `at`, which becomes their first axis.

    f′ = (8 (f₁ − f₋₁) − (f₂ − f₋₂)) / 12h is of fourth order, and good to about 1e-11 here. Unless
    that is wanted, (f₁ − f₋₁) / 2h takes half the work, and is good to about 1e-8.
    """
    size, weights = (_STEP, (8 / 12, -1 / 12)) if precise else (_STEP / 10, (1 / 2,))
    multiples = range(1, len(weights) + 1)
    derivatives: dict[Key, list[Array]] = {}
    for step in size * np.eye(len(at)):
        pairs = [(function(at + k * step), function(at - k * step)) for k in multiples]
        for key in pairs[0][0]:
            differences = [above[key] - below[key] for above, below in pairs]
            derivatives.setdefault(key, []).append(np.tensordot(weights, differences, 1) / size)
    return {key: np.array(rows) for key, rows in derivatives.items()}


def jacobian(function: Callable[[Array], Array], at: Array) -> Array:
    """(outputs, coordinates), to about 1e-8."""
    size = _STEP / 10
    steps = size * np.eye(len(at))
    return np.transpose([(function(at + s) - function(at - s)) / (2 * size) for s in steps])
