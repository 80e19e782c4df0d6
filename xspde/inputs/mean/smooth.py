"""A curve in one covariate: a line, and bends that are a random effect.

The bends are a cubic smoothing spline in w, which is the covariate with its far tails squeezed. So
where the data thin out, the curve straightens. Such a spline is Σ δᵢ |w − tᵢ|³ for the knots t,
with δ orthogonal to all lines. Its roughness ∫ f″² is proportional to δᵀEδ, for E = |tᵢ − tⱼ|³. The
columns are E's leading eigenvectors, whose coefficients' squares sum to the roughness (Wood 2003).
"""

import numpy as np
from scipy import linalg, special

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.common.messages import Code, SPDEValueError
from xspde.engines.basis import BasisPrior
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.term import ModelFrame, Source, Term
from xspde.inputs.measurements import Measurements

# In sds of the covariate. In simulations 2.5 to 4 hold curves about equally well. With more, the
# variance in a sparse tail grows so fast that means under a log link explode.
_REACH = 3.0
_KNOTS, _COLUMNS = 100, 24
LEAST_VALUES = 4  # distinct ones
_LEAST_EIGENVALUE = 1e-12  # of the largest
_TYPICAL_ROWS = 20_000


class Smooth(Term):
    """What a curve has besides its line. Its columns have a mean square of 1 in all."""

    kind = "smooth"
    is_listed = False

    def __init__(self, covariate: Source, values: Array) -> None:
        self.name, self._covariate = covariate.name, covariate
        low, self._middle, high = np.quantile(values, special.ndtr([-1, 0, 1]))
        self._reach = _REACH * max((high - low) / 2, values.std() / 2)
        w = self._squeezed(values)
        levels = np.unique(w)
        self._knots = np.quantile(levels, np.linspace(0, 1, min(len(levels), _KNOTS)))
        bends = linalg.null_space(np.vander(self._knots, 2).T)
        roughness, vectors = np.linalg.eigh(bends.T @ self._cubes(self._knots)[:, :-2] @ bends)
        kept = np.flatnonzero(roughness > _LEAST_EIGENVALUE * roughness[-1])[::-1][:_COLUMNS]
        to_columns = bends @ vectors[:, kept] / np.sqrt(roughness[kept])
        to_columns *= np.sign(to_columns[0])

        cubes = self._cubes(w[sample(len(w), _TYPICAL_ROWS)])
        in_line = np.linalg.lstsq(cubes[:, -2:], cubes[:, :-2] @ to_columns)[0]
        self._to_columns = np.vstack([to_columns, -in_line])
        self._to_columns /= np.linalg.norm(cubes @ self._to_columns) / np.sqrt(len(cubes))

    @classmethod
    def terms(cls, frame: ModelFrame, name: str, variable: Measurements, most: int) -> list[Term]:
        covariate = Covariate.of_numbers(frame, name, variable, cls.kind)
        values = covariate.at_values(frame, variable)
        if (count := len(np.unique(values))) < LEAST_VALUES:
            raise SPDEValueError(
                f"{name!r} has {count} distinct value(s) where {variable.name!r} was measured, "
                "too few for a curve.",
                Code(f"For a slope, give {name!r} without terms.smooth."),
                names=[name, variable.name],
            )
        return [covariate, cls(covariate, values)]

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self._covariate,)

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}#{k}" for k in range(self._to_columns.shape[1])]

    @property
    def prior(self) -> BasisPrior:
        return BasisPrior(draws=len(self.column_names))

    def read(self, frame: ModelFrame) -> list[Array]:
        return self._covariate.read(frame._replace(is_target=False))  # its line gives any warning

    def expand(self, readings: Array) -> Array:
        return self._cubes(self._squeezed(readings[:, 0])) @ self._to_columns

    def _squeezed(self, values: Array) -> Array:
        scaled = (values - self._middle) / self._reach
        return scaled / np.hypot(1, scaled)

    def _cubes(self, w: Array) -> Array:
        """|w − t|³ for each knot, and then w and 1."""
        return np.hstack([np.abs(w[:, None] - self._knots) ** 3, np.vander(w, 2)])
