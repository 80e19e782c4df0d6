"""Coordinates for a full second-order system with white noise, H(λ) = B₀ + λ B₁, both (p, p).

Rotating the noises changes H but not the field. So B₁ is held lower triangular, and B₀ is free: it
is that of a "matern" system, plus a departure in each entry off the diagonal. In that form some
κ² = B₀/B₁ may be negative, which a last rotation puts right.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.model.system import System
from xspde.parameters.field.triangular import Template, TriangularForm
from xspde.parameters.group import Coordinate
from xspde.parameters.start import Guess

_TINY = 1e-14  # stands for a zero of B₁, relative to the entry's natural size
_CLEAR = 0.02  # a product of B₀ and B₁, with unit columns, that is safely positive


class _Operator(NamedTuple):
    tied: System  # the "matern" system, whose b is B₁
    constant: Array  # B₀
    unit: Array  # the natural size of a departure in each entry of B₀


class FullForm:
    def __init__(self, template: Template, start: Guess | System) -> None:
        names, p = template.names, len(template.names)
        self._off_diagonal = ~np.eye(p, dtype=bool)
        self._rotation: Array | None = None

        start_constant = None
        if isinstance(start, System) and start.degree == 2 and not start.noise_alpha.any():
            start_constant, start = _triangular_rotation(start)
        orders = replace(template.orders, alpha=np.full((p, p), 2))
        self._tied = TriangularForm(replace(template, structure="matern", orders=orders), start)

        departure = np.zeros((p, p))
        if start_constant is not None:
            tied_start = np.array([coordinate.start for coordinate in self._tied.coordinates])
            operator = self._tied_operator(tied_start)
            departure = (start_constant - operator.constant) / operator.unit
        self.coordinates = list(self._tied.coordinates)
        for i, j in np.argwhere(self._off_diagonal):
            moved = "kappa" if i > j else "b"  # below the diagonal, b is B₁
            name = f"{moved}[{names[i]},{names[j]}]{template.tag}"
            self.coordinates.append(Coordinate(name, departure[i, j], -100, 100))

    def _tied_operator(self, theta: Array) -> _Operator:
        tied, sd = self._tied.build(theta), self._tied.sd(theta)
        constant = tied.b * tied.kappa**2
        return _Operator(tied, constant, (constant.diagonal() * sd)[:, None] / (3 * sd))

    def _operator(self, theta: Array) -> _Operator:
        tied_theta, departure = np.split(theta, [len(self._tied.coordinates)])
        tied, constant, unit = self._tied_operator(tied_theta)
        constant[self._off_diagonal] += departure * unit[self._off_diagonal]
        return _Operator(tied, constant, unit)

    def build(self, theta: Array) -> System:
        tied, constant, unit = self._operator(theta)
        linear = tied.b
        second_order = np.tri(len(linear), dtype=bool)
        if self._rotation is not None:
            constant, linear = self._rotation @ constant, self._rotation @ linear
            second_order = np.ones_like(second_order)

        tiny = _TINY * (unit / tied.kappa**2)
        linear = np.where(np.abs(linear) > tiny, linear, tiny)
        square = np.where(second_order, constant / linear, tied.kappa**2)
        return replace(
            tied,
            b=np.where(second_order, linear, constant),
            kappa=np.sign(square) * np.abs(square) ** 0.5,
            alpha=np.where(second_order, 2, 0),
            coupled=np.ones_like(second_order),
        )

    def with_real_kappa(self, theta: Array) -> "FullForm | None":
        """This form with a rotation that makes every κ real at θ, if one can be found."""
        if (self.build(theta).kappa >= 0).all():
            return self
        operator = self._operator(theta)
        rotation = _rotation_to_real(operator.constant, operator.tied.b)
        if rotation is None:
            return None
        rotated = copy(self)
        rotated._rotation = rotation  # noqa: SLF001
        return rotated


def _triangular_rotation(system: System) -> tuple[Array | None, System]:
    """Rotate B₁ to a triangle. Returns B₀, and the "matern" system with its diagonal and B₁.

    Where that diagonal has no real κ, returns None and the system as it was.
    """
    constant, linear, _ = system.operator_polynomial()
    rotation = np.linalg.qr(linear[:, ::-1]).Q.T[::-1]
    rotation *= np.sign((rotation @ linear).diagonal())[:, None]
    constant, linear = rotation @ constant, np.tril(rotation @ linear)
    if not (constant.diagonal() * linear.diagonal() > 0).all():
        return None, system
    p = system.size
    kappa = np.tile(np.sqrt(constant.diagonal() / linear.diagonal()), (p, 1))
    alpha, lower = np.full((p, p), 2), np.tri(p, dtype=bool)
    return constant, replace(system, b=linear, kappa=kappa, alpha=alpha, coupled=lower)


def _rotation_to_real(constant: Array, linear: Array) -> Array | None:
    """A small rotation after which B₀ and B₁ have the same sign everywhere, by random search."""
    constant = constant / np.linalg.norm(constant, axis=0)
    linear = linear / np.linalg.norm(linear, axis=0)

    def least_product(rotation: Array) -> float:
        return float(((rotation @ constant) * (rotation @ linear)).min())

    rng = np.random.default_rng(0)
    best = np.eye(len(linear))
    for size in np.tile(np.geomspace(0.02, 1, 200), 20):
        step = size * rng.standard_normal(best.shape)
        trial = linalg.expm(step - step.T) @ best
        if least_product(trial) > least_product(best):
            best = trial
        if least_product(best) > _CLEAR:
            break
    if least_product(best) <= 0:
        return None
    return best * np.sign((best @ linear).diagonal())[:, None]
