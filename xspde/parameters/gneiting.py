"""Coordinates for the multivariate Matérn model, in which every point is valid."""

from collections.abc import Sequence

import numpy as np

from xspde.common import Array
from xspde.model import matern
from xspde.model.gneiting import MaternProcess, correlation_bound
from xspde.parameters.start import Guess
from xspde.parameters.systems import (
    Coordinate,
    Family,
    correlation_coordinates,
    correlation_root,
    margin_coordinates,
)

STRUCTURES = ("parsimonious", "bivariate")
_NU = np.log([0.1, 8])


class MaternFamily(Family):
    """The correlations are shares of their bound.

    `embedding` is the dimension in which the model must be valid: 3 for chords of the sphere.
    """

    def __init__(
        self,
        names: Sequence[str],
        structure: str,
        start: Guess,
        nu: Array,
        limits: tuple[float, float],
        dim: int,
        embedding: int,
    ) -> None:
        self._size, self._dim, self._embedding = len(names), dim, embedding
        self._common = structure == "parsimonious"
        kappa = np.sqrt(8 * nu) / start.range
        kappa = np.full(len(names), np.exp(np.log(kappa).mean())) if self._common else kappa
        ends = np.full(len(names), limits[0] / 8), np.full(len(names), limits[1])
        margins = margin_coordinates(names, kappa, start.sd, ends)
        pair = ",".join(names)
        groups = [
            margins[: 1 if self._common else len(names)],
            margins[len(names) :],
            [Coordinate(f"nu[{n}]", v, *_NU) for n, v in zip(names, np.log(nu), strict=True)],
            correlation_coordinates(
                names, np.linalg.cholesky(start.correlation), "correlation[{},{}]"
            ),
            [Coordinate(f"range[{pair}]", 0, -3, 3), Coordinate(f"nu[{pair}]", -2, -9, 2)]
            * (not self._common),
        ]
        self.coordinates = [coordinate for group in groups for coordinate in group]
        self._cuts = np.cumsum([len(group) for group in groups[:-1]])

    def build(self, theta: Array) -> MaternProcess:
        length, spread, smooth, angles, cross = np.split(theta, self._cuts)
        own, root = np.exp(smooth), correlation_root(angles, self._size)
        nu = (own + own[:, None]) / 2
        kappa = np.exp(-(length + length[:, None]) / 2) * np.ones_like(nu)
        if self._common:
            height = matern.amplitude(np.ones(1), nu, self._embedding)
            bound = np.sqrt(np.outer(height.diagonal(), height.diagonal())) / height
        else:
            off = 1 - np.eye(2)
            nu, kappa = nu + off * np.exp(cross[1]), kappa * np.exp(-off * cross[0])
            bound = correlation_bound(kappa, nu, self._embedding) ** off
        root = np.exp(spread)[:, None] * root
        return MaternProcess(root @ root.T * bound, kappa, nu, self._dim)
