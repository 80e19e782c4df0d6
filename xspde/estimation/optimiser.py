"""Newton's method in a trust region, within bounds.

Each step s maximises the quadratic model gᵀs − ½ sᵀ(B + damping) s in a box. The curvature B is
the objective's own approximation of minus the Hessian, which BFGS updates correct near the top and
after short steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg
from scipy.optimize import lsq_linear

from xspde.common import Array

_DAMPING = 1e-3  # keeps a direction that the data say nothing about from wandering
_NEAR = 2.0  # a predicted gain under which the top is close
_NEAR_EACH = 0.5  # more, for each coordinate without bounds
_STALL = 0.05  # a gain that rounding, or a kink, may keep us from collecting
_HOPE = 4.0  # times the predicted gain, that the rest of a run may yet bring
_LEAST_RADIUS, _MOST_RADIUS = 1e-4, 2.0
_SHORT_STEP = 0.15  # over which the information hardly changes
_ERROR_PER_LENGTH = 1 / 3
_POOR, _GOOD = 0.2, 0.6  # shares of the predicted gain that shrink and widen the region


class Point(Protocol):
    """The objective at one position."""

    position: Array
    value: float

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and a positive semi-definite approximation of minus the Hessian."""


@dataclass(frozen=True, eq=False)
class Optimum:
    position: Array
    value: float
    information: Array
    converged: bool
    blocked: bool = False  # whether it fell short after meeting a position that has no value


class _Step(NamedTuple):
    vector: Array
    predicted_gain: float


def maximise(
    objective: Callable[[Array], Point],
    start: Array,
    bounds: tuple[Array, Array],
    *,
    tolerance: float,
    steps: int,
    goal: float = -np.inf,
    trusted: float = 0.0,
    is_expensive: bool = False,
    negligible: float = 0.0,
    lacking: Array | float = 0.0,
) -> Optimum:
    """Optimise until the predicted gain is under `tolerance`, or far too small to reach the `goal`.

    A step to the top that is shorter than `trusted` is the last. It is not tested, so its value is
    the predicted one. If derivatives are expensive, a short step that gains just what was predicted
    is the last too. The tolerance grows to the `negligible` share of what has been gained.
    `lacking` is added to the diagonal of the objective's curvature.

    The objective raises `LinAlgError` where it is not defined.
    """
    first = objective(np.clip(start, *bounds))
    position, value = first.position, first.value
    if not len(position):
        return Optimum(position, value, np.zeros((0, 0)), converged=True)
    near = _NEAR + _NEAR_EACH * np.count_nonzero(np.isinf(bounds[0]) & np.isinf(bounds[1]))
    gradient, information = first.derivatives()
    del first  # a point holds a factor, and only one should be alive
    added = lacking * np.eye(len(position))
    curvature = information + added
    radius = 1.0
    met_wall = False
    start_value = value

    for taken in range(steps + 1):
        model = _Model(gradient, curvature, (bounds[0] - position, bounds[1] - position))
        to_top, possible_gain = model.step(1.0)
        if np.abs(to_top).max() < min(trusted, radius):
            return Optimum(position + to_top, value + possible_gain, information, converged=True)
        hopeless = taken > 0 and value + _HOPE * possible_gain < goal
        if possible_gain < tolerance or hopeless or radius < _LEAST_RADIUS or taken == steps:
            break
        step, predicted_gain = model.step(radius)
        point = _attempt(objective, position + step)
        gain = -np.inf if point is None else point.value - value
        share = gain / max(predicted_gain, 1e-300)

        length = np.abs(step).max()
        if share > _GOOD:
            radius = min(max(radius, 2 * length), _MOST_RADIUS)
        elif not share > _POOR:  # also if it is NaN
            radius = length / 3
            if possible_gain < _STALL and predicted_gain < tolerance:
                return Optimum(position, value, information, converged=True)

        if point is None:
            met_wall = True
            continue
        if share > 0:
            position, value = point.position, point.value
            tolerance = max(tolerance, negligible * (value - start_value))
            # The model's relative error shows in the gain, and grows with the length of the step.
            error = max(abs(1 - share), _ERROR_PER_LENGTH * length)
            reached_top = length < _SHORT_STEP and np.allclose(step, to_top)
            if is_expensive and reached_top and predicted_gain * error**2 < tolerance:
                return Optimum(position, value, information, converged=True)
            old_gradient = gradient
            gradient, information = point.derivatives()
            if predicted_gain < near or length < _SHORT_STEP:
                # Near the top, or over a short step, the curvature holds still. So what the
                # steps have taught stays true.
                curvature = _bfgs_update(curvature, step, old_gradient - gradient)
            else:
                curvature = information + added
        else:
            curvature = _stiffened(curvature, step, predicted_gain - gain)
        del point

    allowed_gain = _STALL if radius < _LEAST_RADIUS else tolerance
    converged = possible_gain < allowed_gain
    return Optimum(position, value, information, converged, blocked=met_wall and not converged)


def _attempt(objective: Callable[[Array], Point], position: Array) -> Point | None:
    try:
        return objective(position)
    except np.linalg.LinAlgError:
        return None


class _Model:
    """The quadratic model, and how far each coordinate may go down and up.

    Those without bounds may be hundreds, so they are eliminated first.
    """

    def __init__(self, gradient: Array, curvature: Array, room: tuple[Array, Array]) -> None:
        self._gradient = gradient
        self._curvature = curvature
        free = self._free = np.isinf(room[0]) & np.isinf(room[1])
        self._room = room[0][~free], room[1][~free]
        cross = curvature[np.ix_(free, ~free)]
        # Their step is `alone`, less `following` times that of the others.
        solved = np.column_stack([gradient[free], cross])
        if free.any():
            block = curvature[np.ix_(free, free)]
            block[np.diag_indices_from(block)] += _DAMPING
            solved = linalg.cho_solve(linalg.cho_factor(block.T, overwrite_a=True), solved)
        self._alone, self._following = solved[:, 0], solved[:, 1:]
        self._reduced = (
            gradient[~free] - cross.T @ self._alone,
            curvature[np.ix_(~free, ~free)] - cross.T @ self._following,
        )

    def step(self, radius: float) -> _Step:
        """The best within a box, or a good one if some coordinates have no bounds."""
        free = self._free
        if not free.any():
            return _bounded_step(*self._reduced, self._room, radius)
        step = np.zeros(len(free))
        if not free.all():
            step[~free] = _bounded_step(*self._reduced, self._room, radius).vector
        step[free] = self._alone - self._following @ step[~free]
        clipped, shrunk = np.clip(step, -radius, radius), step / max(np.abs(step).max() / radius, 1)
        return max(
            self._with_gain(clipped),
            self._with_gain(shrunk),
            key=lambda trial: trial.predicted_gain,
        )

    def _with_gain(self, step: Array) -> _Step:
        return _Step(step, float(self._gradient @ step - step @ self._curvature @ step / 2))


def _bounded_step(
    gradient: Array, curvature: Array, room: tuple[Array, Array], radius: float
) -> _Step:
    """The best step within a box, found as a bounded least-squares problem."""
    values, vectors = np.linalg.eigh(curvature)
    root = np.sqrt(np.maximum(values, 0) + _DAMPING)
    box = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    matrix = root[:, None] * vectors.T
    step = lsq_linear(matrix, vectors.T @ gradient / root, box, "bvls", tol=1e-13).x
    return _Step(step, float(gradient @ step - np.sum((matrix @ step) ** 2) / 2))


def _stiffened(curvature: Array, step: Array, shortfall: float) -> Array:
    """The curvature, raised along a step that fell short of its predicted gain."""
    pushed = curvature @ step + _DAMPING * step
    along = step @ pushed
    excess = min(2 * shortfall / along, 10)
    return curvature + excess * np.outer(pushed, pushed) / along


def _bfgs_update(curvature: Array, step: Array, gradient_drop: Array) -> Array:
    """The curvature after a step. With few data, the information is only a first guess at it."""
    pushed = curvature @ step
    expected, seen = step @ pushed, step @ gradient_drop
    if expected <= 0:
        return curvature
    if seen < 0.2 * expected:
        # Powell's damping keeps the result positive definite.
        share = 0.8 * expected / (expected - seen)
        gradient_drop = share * gradient_drop + (1 - share) * pushed
        seen = 0.2 * expected
    removed = np.outer(pushed, pushed) / expected
    return curvature - removed + np.outer(gradient_drop, gradient_drop) / seen
