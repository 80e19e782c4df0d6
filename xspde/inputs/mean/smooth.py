"""A curve in one covariate: a cubic smoothing spline, whose bends are a random effect.

A natural cubic spline with the knots t is a line plus Σ δᵢ |x − tᵢ|³, where δ is orthogonal to all
lines. Its roughness ∫ f″² is proportional to δᵀEδ, for E = |tᵢ − tⱼ|³. The columns are the leading
eigenvectors of E, scaled so that their coefficients' squares sum to the roughness (Wood 2003).
"""

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.common.messages import Code, SPDEValueError
from xspde.engines.basis import BasisPrior
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.term import ModelFrame, Source, Term
from xspde.inputs.measurements import Measurements

_KNOTS, _COLUMNS = 100, 24
_LEAST_VALUES = 4  # distinct ones
_LEAST_EIGENVALUE = 1e-12  # of the largest
_TYPICAL_ROWS = 20_000


class Smooth(Term):
    """What a curve has besides its line. Its columns have a mean square of 1 in all."""

    kind = "smooth"
    is_listed = False

    def __init__(self, covariate: Covariate, values: Array) -> None:
        self.name, self._covariate = covariate.name, covariate
        self._mean, self._sd = values.mean(), values.std()
        x = (values - self._mean) / self._sd
        levels = np.unique(x)
        self._knots = np.quantile(levels, np.linspace(0, 1, min(len(levels), _KNOTS)))
        bends = linalg.null_space(np.vander(self._knots, 2).T)
        roughness, vectors = np.linalg.eigh(bends.T @ self._cubes(self._knots)[:, :-2] @ bends)
        kept = np.flatnonzero(roughness > _LEAST_EIGENVALUE * roughness[-1])[::-1][:_COLUMNS]
        to_columns = bends @ vectors[:, kept] / np.sqrt(roughness[kept])
        to_columns *= np.sign(to_columns[0])

        cubes = self._cubes(x[sample(len(x), _TYPICAL_ROWS)])
        in_line = np.linalg.lstsq(cubes[:, -2:], cubes[:, :-2] @ to_columns)[0]
        self._to_columns = np.vstack([to_columns, -in_line])
        self._to_columns /= np.linalg.norm(cubes @ self._to_columns) / np.sqrt(len(cubes))

    @classmethod
    def terms(cls, frame: ModelFrame, name: str, variable: Measurements, most: int) -> list[Term]:
        covariate = Covariate.of_numbers(frame, name, variable, cls.kind)
        values = covariate.at_values(frame, variable)
        if (count := len(np.unique(values))) < _LEAST_VALUES:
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
        return self._cubes((readings[:, 0] - self._mean) / self._sd) @ self._to_columns

    def _cubes(self, x: Array) -> Array:
        """|x − t|³ for each knot, and then x and 1."""
        return np.hstack([np.abs(x[:, None] - self._knots) ** 3, np.vander(x, 2)])
