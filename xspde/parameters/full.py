"""Coordinates for a full second-order system with white noise, H(λ) = B₀ + λ B₁.

Rotating the noises changes H but not the field. So B₁ is held lower triangular, and B₀ is free. In
that form some κ² = B₀/B₁ may be negative, which a last rotation puts right.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.model.system import System
from xspde.parameters.start import Guess
from xspde.parameters.systems import Coordinate, Family, Shape, SystemFamily


class FullFamily(Family):
    def __init__(
        self,
        names: Sequence[str],
        shape: Shape,
        start: Guess | System,
        limits: tuple[float, float],
        tag: str = "",
    ) -> None:
        p = len(names)
        self._off, self._rotation = ~np.eye(p, dtype=bool), np.eye(p)
        self._lower = np.tri(p, dtype=bool)
        tied = replace(shape, structure="matern", alpha=np.full((p, p), 2))
        constant = None
        if isinstance(start, System) and start.degree == 2 and not start.noise_alpha.any():
            constant, start = self._upright(start, tied.alpha)
        self._tied = SystemFamily(names, tied, start, limits, tag)
        self._count = len(self._tied.coordinates)
        own = np.array([coordinate.start for coordinate in self._tied.coordinates])
        _, plain, unit = self._parts(own)
        extra = np.zeros((p, p)) if constant is None else (constant - plain) / unit
        self.coordinates = self._tied.coordinates + [
            Coordinate(f"b[{names[i]},{names[j]}]{tag}", extra[i, j], -100, 100)
            for i, j in np.argwhere(self._off).tolist()
        ]

    def _upright(self, system: System, alpha: Array) -> tuple[Array | None, System]:
        """Rotate B₁ to a triangle. Returns B₀, and the tied system with its diagonal and B₁."""
        constant, linear, _ = system.operator_polynomial()
        rotation = np.linalg.qr(linear[:, ::-1]).Q.T[::-1]
        rotation *= np.sign((rotation @ linear).diagonal())[:, None]
        constant, linear = rotation @ constant, np.tril(rotation @ linear)
        if not (constant.diagonal() * linear.diagonal() > 0).all():
            return None, system
        kappa = np.sqrt(constant.diagonal() / linear.diagonal()) * np.ones_like(linear)
        return constant, replace(system, b=linear, kappa=kappa, alpha=alpha, coupled=self._lower)

    def _parts(self, theta: Array) -> tuple[System, Array, Array]:
        """The tied system, its B₀, and the size of a departure from that."""
        tied, p = self._tied.build(theta[: self._count]), len(self._off)
        constant, sd = tied.b * tied.kappa**2, np.exp(theta[p : 2 * p])
        return tied, constant, (constant.diagonal() * sd)[:, None] / (3 * sd)

    def _matrices(self, theta: Array) -> tuple[System, Array, Array, Array]:
        tied, constant, unit = self._parts(theta)
        constant[self._off] += theta[self._count :] * unit[self._off]
        return tied, constant, tied.b, unit / tied.kappa**2

    def build(self, theta: Array) -> System:
        tied, constant, linear, unit = self._matrices(theta)
        constant, linear = self._rotation @ constant, self._rotation @ linear
        leading = self._lower | (self._rotation != np.eye(len(linear))).any()
        linear = np.where(np.abs(linear) > 1e-14 * unit, linear, 1e-14 * unit)
        square = np.where(leading, constant / linear, tied.kappa**2)
        kappa = np.sign(square) * np.abs(square) ** 0.5
        return replace(
            tied,
            b=np.where(leading, linear, constant),
            kappa=kappa,
            alpha=2 * leading,
            coupled=np.ones_like(leading),
        )

    def rotate_to_real(self, theta: Array) -> bool:
        """Look for a small rotation that makes every κ real, and build with it from now on."""
        if (self.build(theta).kappa >= 0).all():
            return True
        _, *pair, _ = self._matrices(theta)
        constant, linear = (matrix / np.linalg.norm(matrix, axis=0) for matrix in pair)

        def margin(rotation: Array) -> float:
            return float(((rotation @ constant) * (rotation @ linear)).min())

        rng, best = np.random.default_rng(0), np.eye(len(linear))
        for size in np.tile(np.geomspace(0.02, 1, 200), 20):
            step = size * rng.standard_normal(best.shape)
            trial = linalg.expm(step - step.T) @ best
            best = trial if margin(trial) > margin(best) else best
            if margin(best) > 0.02:
                break
        self._rotation = best * np.sign((best @ linear).diagonal())[:, None]
        return margin(best) > 0
