"""The K smooth surfaces of one fit, each with b coefficients α on one basis.

A surface is B α less its mean over the variable's values, so that the summary's rows stay the
typical values. The prior of α is a Matérn field on the knots, times an *amplitude*.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from xspde.common import Array
from xspde.common.indexing import distinct, sample
from xspde.engines.data import Data
from xspde.model import matern
from xspde.model.variation import Basis, Surface

_VALUES_PER_KNOT = 20
_LEAST_KNOTS, _MOST_KNOTS = 12, 800
_MOST_COEFFICIENTS = 1600  # of all the surfaces together, whose curvature is a dense matrix
_CANDIDATES = 20_000  # sites, among which the knots are chosen
# The ν and the range, in extents, of each prior: for broad trends, and for sharp patches.
_SHAPES = (1.5, 1.0), (0.5, 0.25)
_JITTER = 1e-6


@dataclass(frozen=True, eq=False)
class SurfacePrior:
    """A covariance of α, about whose mean it has a variance of one."""

    root: Array
    precision: Array

    @classmethod
    def of(cls, distances: Array, nu: float, range_: float) -> "SurfacePrior":
        covariance = matern.correlation_at(distances, range_ * distances.max(), nu)
        covariance = covariance / (1 - covariance.mean()) + _JITTER * np.eye(len(distances))
        return cls(np.linalg.cholesky(covariance), np.linalg.inv(covariance))


class SurfaceLayout:
    def __init__(self, data: Data) -> None:
        assert data.varying is not None
        self.owners = list(product(data.varying.smooth, range(data.size)))
        counts = data.observed.sum(axis=2)  # (n, p)
        wanted = min(counts.sum(axis=0).max() // _VALUES_PER_KNOT, _MOST_KNOTS)
        knot_count = max(min(wanted, _MOST_COEFFICIENTS // len(self.owners)), _LEAST_KNOTS)
        points = data.varying.points
        self.basis = Basis.over(distinct(points[sample(len(points), _CANDIDATES)])[0], knot_count)

        self.distances = cdist(self.basis.knots, self.basis.knots)
        self.priors = [SurfacePrior.of(self.distances, *shape) for shape in _SHAPES]

        self._present = data.present
        self.at_sites = self.basis.at(points)  # B
        means = (counts / np.maximum(counts.sum(axis=0), 1)).T @ self.at_sites
        self.means = means[[j for _, j in self.owners]]  # (K, b): of B over each one's values

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of surfaces and of knots: (K, b)."""
        return len(self.owners), len(self.basis.knots)

    def centred(self, coefficients: Array) -> Array:
        return coefficients - np.sum(self.means * coefficients, axis=1, keepdims=True)

    def surfaces(self, centred: Array) -> list[Surface]:
        """The surfaces that have these coefficients (K, b)."""
        pairs = zip(self.owners, centred, strict=True)
        return [Surface(quantity, j, self.basis, alpha) for (quantity, j), alpha in pairs]

    def within_sites(self, surface: Surface) -> Surface:
        """Cut to the values that it has at the sites. A range, which acts elsewhere too, is not."""
        if surface.quantity == "range":
            return surface
        values = (self.at_sites @ surface.coefficients)[self._present[:, surface.variable]]
        return surface._replace(span=(float(values.min()), float(values.max())))

    def gradient(self, in_centred: Array) -> Array:
        """The gradient in α (K · b,), from that in the centred coefficients."""
        in_centred = in_centred.reshape(self.shape)
        return (in_centred - self.means * in_centred.sum(axis=1, keepdims=True)).ravel()
