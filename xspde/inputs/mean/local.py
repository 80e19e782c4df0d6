"""A slope that varies in space: a Matérn field times a covariate.

The coefficients are the field's values at some of the sites, its *knots*, and have its covariance.
Between the knots it is kriged: at targets with the estimated range, and at the other sites with a
fixed one, so that the columns do not move during a fit.
"""

from copy import copy

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xspde.common import Array
from xspde.common.indexing import distinct, sample, spread_out
from xspde.engines.basis import JITTER, BasisPrior, slope_correlation
from xspde.inputs.mean import remainder
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.term import ModelFrame, Source, Term
from xspde.inputs.measurements import Measurements
from xspde.mesh import sphere
from xspde.model.effects import BasisEffect

_MOST_KNOTS = 150
_CLOSEST = 0.01  # of the extent: closer knots would add nothing but rounding error
_KRIGING_RANGE = 0.5  # of the extent
_CANDIDATES = 20_000
_LEAST_VISITS = 4  # values of the covariate at a typical site, to tell its own slope from noise
_USUAL_DRIFT = 0.1  # a third of what is usual for the field of slopes, as a nugget is of a field
_SAME_PLACE = 1e-9  # of the extent


class Local(Term):
    """A slope's departure from its average. It turns about the covariate's mean."""

    kind = "local"
    is_listed = False
    unseen = remainder.COLUMNS

    def __init__(self, covariate: Covariate, values: Array, sites: Array, most: int) -> None:
        self.name, self._covariate = covariate.name, covariate
        self.mean, self.sd = values.mean(), float(values.std())
        self.extent = float(np.linalg.norm(np.ptp(sites, axis=0))) or 1.0
        candidates = sites[sample(len(sites), _CANDIDATES)]
        middle = int(np.linalg.norm(candidates - candidates.mean(axis=0), axis=1).argmin())
        count, closest = min(most, _MOST_KNOTS), _CLOSEST * self.extent
        self._knots, _ = spread_out(candidates, middle, count, closest)
        self.range = _KRIGING_RANGE * self.extent

    @classmethod
    def terms(cls, frame: ModelFrame, name: str, variable: Measurements, most: int) -> list[Term]:
        covariate = Covariate.of_numbers(frame, name, variable, cls.kind)
        sites, place = distinct(variable.where.points_at(np.nonzero(variable.observed)[0]))
        values = covariate.at_values(frame, variable)
        local = cls(covariate, values, sites, most)
        visits = len(distinct(np.column_stack([place, values]))[0]) / len(sites)
        if visits < _LEAST_VISITS or len(sites) > most:
            return [covariate, local]
        return [covariate, local, Drift(local, sites)]

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self._covariate,)

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}#{k}" for k in range(len(self._knots) + self.unseen)]

    @property
    def prior(self) -> BasisPrior:
        return BasisPrior(len(self._knots), self.sd, distances=cdist(self._knots, self._knots))

    def read(self, frame: ModelFrame) -> list[Array]:
        where = frame.where
        points = sphere.to_cartesian(*where.raw.T) if where.spherical else where.raw
        values = self._covariate.read(frame._replace(is_target=False))  # its line gives any warning
        return [*values, *points.T[..., None]]

    def read_within(self, frame: ModelFrame) -> dict[int, Array]:
        return super().read_within(frame) | dict(enumerate(frame.where.points.T[..., None], 1))

    def expand(self, readings: Array) -> Array:
        return (readings[:, :1] - self.mean) * self.slopes(readings[:, 1:])

    def as_estimated(self, effect: BasisEffect) -> "Local":
        assert effect.range is not None
        local = copy(self)
        local.range = effect.range
        return local

    def slopes(self, points: Array) -> Array:
        """The columns of the slope itself, at some Cartesian points."""
        places, place = distinct(points)
        root = np.linalg.cholesky(self._with_knots(self._knots) + JITTER * np.eye(len(self._knots)))
        white = linalg.solve_triangular(root, self._with_knots(places).T, lower=True)
        weights, lack = linalg.solve_triangular(root.T, white).T, 1 - np.sum(white**2, axis=0)
        unseen = remainder.columns(lack, (places - self._knots[0]) / self.extent)
        return np.hstack([weights, unseen])[place]

    def _with_knots(self, points: Array) -> Array:
        return slope_correlation(cdist(points, self._knots), self.range)


class Drift(Term):
    """Each site's own departure from a local slope, as when a station's surroundings change.

    Without it, one such station would bend the map of slopes around it.
    """

    kind = "drift"
    is_listed = False
    unseen = remainder.COLUMNS

    def __init__(self, local: Local, sites: Array) -> None:
        self.name, self._local, self._tree = local.name, local, KDTree(sites)

    @property
    def sources(self) -> tuple[Source, ...]:
        return self._local.sources

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}#{k}" for k in range(self._tree.n + self.unseen)]

    @property
    def prior(self) -> BasisPrior:
        return BasisPrior(self._tree.n, self._local.sd, usual_share=_USUAL_DRIFT)

    def read(self, frame: ModelFrame) -> list[Array]:
        return self._local.read(frame)

    def expand(self, readings: Array) -> Array:
        points, extent = readings[:, 1:], self._local.extent
        site = self._tree.query(points, distance_upper_bound=_SAME_PLACE * extent)[1]
        elsewhere = remainder.columns(1.0 * (site == self._tree.n), points / extent)
        slopes = np.hstack([site[:, None] == np.arange(self._tree.n), elsewhere])
        return (readings[:, :1] - self._local.mean) * slopes
