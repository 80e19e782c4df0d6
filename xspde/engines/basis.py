"""The columns of the design that make up one `BasisEffect`, and the prior of their coefficients."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.model.effects import BasisEffect

JITTER = 1e-10
USUAL_RANGE = 1 / 3  # of the extent


class BasisPrior(NamedTuple):
    """What a term knows of its coefficients before the fit."""

    draws: int  # how many independent contrasts of them the data can show
    size: float = 1.0  # of the term's values, for coefficients of sd 1
    usual_share: float = 1 / 3  # the term's sd over that of the residuals, before any data
    share: float | None = None  # a guess of that from the data
    learnt: float = 0.0  # the effective number of parameters that went into its columns
    distances: Array | None = None  # between the first coefficients, if they are a field's values


class BasisColumns(NamedTuple):
    row: str  # the name of its sd in the summary
    variable: int
    columns: Array
    prior: BasisPrior

    def covariance(self, effect: BasisEffect) -> Array:
        """That of the c coefficients: (c, c), or only its diagonal (c,) if they are independent."""
        if effect.range is None:
            return np.full(len(self.columns), effect.sd**2)
        return effect.sd**2 * self._correlation(effect.range)

    def root(self, effect: BasisEffect) -> Array:
        """(c, c): L, for which L Lᵀ is their covariance."""
        if effect.range is None:
            return effect.sd * np.eye(len(self.columns))
        return effect.sd * np.linalg.cholesky(self._correlation(effect.range))

    def covariance_of(self, design: Array, extent: float) -> Array:
        """The term's covariance between some rows (m, k), at a usual range and a size of 1."""
        range_ = None if self.prior.distances is None else USUAL_RANGE * extent
        effect = BasisEffect(self.row, self.variable, self.prior.draws, 1 / self.prior.size, range_)
        white = design[:, self.columns] @ self.root(effect)
        return white @ white.T

    def _correlation(self, range_: float) -> Array:
        assert self.prior.distances is not None
        others = np.eye(len(self.columns) - len(self.prior.distances))
        field = linalg.block_diag(slope_correlation(self.prior.distances, range_), others)
        return field + JITTER * np.eye(len(field))


def slope_correlation(distances: Array, range_: float) -> Array:
    """Matérn's with ν = 3/2, which has a closed form. Data seldom show a slope's smoothness."""
    scaled = np.sqrt(12) * distances / range_
    return (1 + scaled) * np.exp(-scaled)
