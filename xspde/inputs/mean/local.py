"""A slope that varies in space: a Matérn field times a covariate.

The coefficients are the field's values at some of the sites, its *knots*, and have its covariance.
Between the knots it is kriged, with a fixed range so that the columns do not move during a fit.
"""

import numpy as np
from scipy.spatial.distance import cdist

from xspde.common import Array
from xspde.common.indexing import distinct, sample
from xspde.engines.basis import BasisPrior, slope_correlation
from xspde.inputs.mean import remainder
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.term import ModelFrame, Source, Term
from xspde.inputs.measurements import Measurements
from xspde.mesh import sphere

_MOST_KNOTS = 150
_CLOSEST = 0.01  # of the extent: closer knots would add nothing but rounding error
_KRIGING_RANGE = 0.5  # of the extent
_CANDIDATES = 20_000


class Local(Term):
    """A slope's departure from its average. It turns about the covariate's mean."""

    kind = "local"
    is_listed = False
    unseen = remainder.COLUMNS

    def __init__(self, covariate: Covariate, values: Array, sites: Array, most: int) -> None:
        self.name, self._covariate = covariate.name, covariate
        self._mean, self._sd = values.mean(), float(values.std())
        self._extent = float(np.linalg.norm(np.ptp(sites, axis=0))) or 1.0
        candidates = sites[sample(len(sites), _CANDIDATES)]
        self._knots = _spread_out(candidates, min(most, _MOST_KNOTS), _CLOSEST * self._extent)
        self._precision = np.linalg.inv(self._with_knots(self._knots))

    @classmethod
    def terms(cls, frame: ModelFrame, name: str, variable: Measurements, most: int) -> list[Term]:
        covariate = Covariate.of_numbers(frame, name, variable, cls.kind)
        sites = distinct(variable.where.points_at(np.flatnonzero(variable.observed.any(axis=1))))[0]
        return [covariate, cls(covariate, covariate.at_values(frame, variable), sites, most)]

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self._covariate,)

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}#{k}" for k in range(len(self._knots) + self.unseen)]

    @property
    def prior(self) -> BasisPrior:
        return BasisPrior(len(self._knots), self._sd, distances=cdist(self._knots, self._knots))

    def read(self, frame: ModelFrame) -> list[Array]:
        where = frame.where
        points = sphere.to_cartesian(*where.raw.T) if where.spherical else where.raw
        values = self._covariate.read(frame._replace(is_target=False))  # its line gives any warning
        return [*values, *points.T[..., None]]

    def expand(self, readings: Array) -> Array:
        return (readings[:, :1] - self._mean) * self.slopes(readings[:, 1:])

    def slopes(self, points: Array) -> Array:
        """The columns of the slope itself, at some Cartesian points."""
        places, place = distinct(points)
        with_knots = self._with_knots(places)
        weights = with_knots @ self._precision
        lack = 1 - np.sum(weights * with_knots, axis=1)
        unseen = remainder.columns(lack, (places - self._knots[0]) / self._extent)
        return np.hstack([weights, unseen])[place]

    def _with_knots(self, points: Array) -> Array:
        return slope_correlation(cdist(points, self._knots), _KRIGING_RANGE * self._extent)


def _spread_out(points: Array, most: int, closest: float) -> Array:
    """Some of the points, each as far as can be from those before."""
    chosen = [int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmin())]
    distance = np.full(len(points), np.inf)
    while len(chosen) < most:
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if distance.max() < closest:
            break
        chosen.append(int(distance.argmax()))
    return points[chosen]
