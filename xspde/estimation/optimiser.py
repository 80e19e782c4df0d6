"""Newton's method in a trust region, within bounds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import lsq_linear

from xspde.common import Array

_DAMPING = 1e-3  # keeps a direction that the data say nothing about from wandering
_NEAR = 2.0  # a predicted gain under which the top is close
_STALL = 0.05  # a gain that rounding, or a kink, may keep us from collecting


class Point(Protocol):
    """The objective at one position."""

    position: Array
    value: float

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and a positive semi-definite stand-in for minus the Hessian."""


@dataclass(frozen=True, eq=False)
class Optimum:
    position: Array
    value: float
    information: Array
    converged: bool


def maximise(
    objective: Callable[[Array], Point],
    start: Array,
    bounds: tuple[Array, Array],
    *,
    tolerance: float,
    steps: int,
) -> Optimum:
    """Climb until the predicted gain is under `tolerance`.

    The objective raises `LinAlgError` where it is not defined.
    """
    point: Point | None = objective(np.clip(start, *bounds))
    assert point is not None
    position, value = point.position, point.value
    if not len(position):
        return Optimum(position, value, np.zeros((0, 0)), True)
    gradient, information = point.derivatives()
    curvature, radius = information, 1.0
    for taken in range(steps + 1):
        room = bounds[0] - position, bounds[1] - position
        possible = _newton(gradient, curvature, room, 1.0)[1]
        if possible < tolerance or radius < 1e-4 or taken == steps:
            break
        step, predicted = _newton(gradient, curvature, room, radius)
        point = None  # its factor is as large as the next one
        with suppress(np.linalg.LinAlgError):
            point = objective(position + step)
        gain = -np.inf if point is None else point.value - value
        ratio, length = gain / max(predicted, 1e-300), np.abs(step).max()
        if not ratio > 0.2:
            radius = length / 3
            if possible < _STALL and predicted < tolerance:
                return Optimum(position, value, information, True)
        elif ratio > 0.6:
            radius = min(max(radius, 2 * length), 2.0)
        if point is not None and ratio > 0:
            position, value, before = point.position, point.value, gradient
            gradient, information = point.derivatives()
            # Near the top the curvature holds still, so what the steps have taught stays true.
            near = predicted < _NEAR
            curvature = _secant(curvature, step, before - gradient) if near else information
        elif point is not None:
            pushed = curvature @ step + _DAMPING * step
            excess = 2 * (predicted - gain) / (step @ pushed)
            curvature = curvature + min(excess, 10) * np.outer(pushed, pushed) / (step @ pushed)
    converged = possible < (_STALL if radius < 1e-4 else tolerance)
    return Optimum(position, value, information, converged)


def _newton(
    gradient: Array, curvature: Array, room: tuple[Array, Array], radius: float
) -> tuple[Array, float]:
    """The best step of the quadratic model within a box, and its gain."""
    values, vectors = np.linalg.eigh(curvature)
    root = np.sqrt(np.maximum(values, 0) + _DAMPING)
    box = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    matrix = root[:, None] * vectors.T
    step = lsq_linear(matrix, vectors.T @ gradient / root, box, "bvls", tol=1e-13).x
    return step, float(gradient @ step - np.sum((matrix @ step) ** 2) / 2)


def _secant(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update. With few data or the wrong model, the information is only a first guess."""
    pushed = curvature @ step
    expected, seen = step @ pushed, step @ change
    if expected <= 0:
        return curvature
    if seen < 0.2 * expected:
        # Powell's damping keeps the result positive definite.
        share = 0.8 * expected / (expected - seen)
        change, seen = share * change + (1 - share) * pushed, 0.2 * expected
    return curvature - np.outer(pushed, pushed) / expected + np.outer(change, change) / seen
