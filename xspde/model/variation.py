"""How the sd, the range and the nugget of each variable change from place to place.

Each is its typical value times exp(η), where η is zero on average over the sites:

    η(s) = Σ slope · (covariate − its mean) + Σ_b B_b(s) c_b.

The second term is a *surface*, whose basis functions B_b are bumps about knots that sum to one.
A range needs η at a mesh's nodes, where no covariate is known. So its covariates are smoothed onto
knots, and act through a surface too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import spread_out
from xspde.common.threads import query_workers
from xspde.common.types import Quantity

QUANTITIES: tuple[Quantity, ...] = ("sd", "range", "nugget")

_NEAREST = 12  # knots; a bump is under 1% of the highest at the next one
_WIDTH = 0.75  # of a bump, in distances from a site to its nearest knot at most
_SPREAD = 0.5  # the least width at a point, in distances to its third nearest knot
# A surface levels off at these values of η. Where the data are constant it would fall for ever.
_LIMITS: dict[Quantity, float] = {"sd": 5.0, "range": 2.5, "nugget": 5.0}


@dataclass(frozen=True, eq=False)
class Basis:
    """Gaussian bumps, divided by their sum. Beyond the knots a surface levels off."""

    knots: Array  # (b, D)
    width: float

    @classmethod
    def over(cls, places: Array, count: int) -> "Basis":
        """A basis on at most `count` distinct places, each the farthest from those before it."""
        outermost = int(np.linalg.norm(places - places.mean(axis=0), axis=1).argmax())
        knots, gap = spread_out(places, outermost, count)
        return cls(knots, _WIDTH * gap)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.knots)

    def at(self, points: Array) -> sparse.csr_array:
        """The value of each basis function at each point: (n, b)."""
        count = min(_NEAREST, len(self.knots))
        distance, nearest = self._tree.query(points, count + 1, workers=query_workers(len(points)))
        # Narrow bumps between distant knots would meet in a step, which a map shows as a seam.
        width = np.maximum(self.width, _SPREAD * distance[:, [min(2, count - 1)]])
        heights = np.exp((distance[:, :1] ** 2 - distance**2) / (2 * width**2))
        # Less that of the first knot that is left out, so that no bump ends with a step.
        heights = heights[:, :count] - heights[:, count:] + 1e-12
        weights = heights / heights.sum(axis=1, keepdims=True)
        starts = np.arange(0, weights.size + 1, count)
        shape = len(points), len(self.knots)
        return sparse.csr_array((weights.ravel(), nearest[:, :count].ravel(), starts), shape=shape)


class Surface(NamedTuple):
    """The smooth part of η, for one quantity of one variable."""

    quantity: Quantity
    variable: int
    basis: Basis
    coefficients: Array  # (b,)
    span: tuple[float, float] | None = None  # its limits, as it would overshoot beyond the data


class DriverTerm(NamedTuple):
    """A covariate, or one of its categories, that a quantity follows."""

    quantity: Quantity
    variable: int
    name: str


@dataclass(frozen=True, eq=False)
class Variation:
    """The surfaces and slopes of η. The covariates' values, or *drivers*, follow the `terms`."""

    surfaces: tuple[Surface, ...] = ()
    terms: tuple[DriverTerm, ...] = ()
    slopes: tuple[float, ...] = ()  # in the covariates' own units

    @property
    def quantities(self) -> set[Quantity]:
        """The quantities that vary."""
        return {part.quantity for part in self.surfaces} | {term.quantity for term in self.terms}

    def most(self, quantity: Quantity) -> float:
        """A bound on the factor that its surfaces give to a quantity."""
        tops = [part.coefficients.max() for part in self.surfaces if part.quantity == quantity]
        return float(np.exp(min(max(tops, default=0), _LIMITS[quantity])))


STATIONARY = Variation()


@dataclass(frozen=True, eq=False)
class SdFactors:
    """The logs of the factors on the typical sd and nugget at some points: (n, p, 1 or R)."""

    log_sd: Array
    log_nugget: Array

    @property
    def sd(self) -> Array:
        return np.exp(self.log_sd)

    @property
    def nugget_factor(self) -> Array:
        """The nugget's factor for values which are divided by `sd`."""
        return np.exp(self.log_nugget - self.log_sd)


class SurfaceReader:
    """Reads η at n points, for p variables. It keeps each basis's values there."""

    def __init__(self, points: Array, size: int) -> None:
        self.points = points
        self._size = size
        self._matrices: dict[Basis, sparse.csr_array] = {}

    def matrix(self, basis: Basis) -> sparse.csr_array:
        if basis not in self._matrices:
            self._matrices[basis] = basis.at(self.points)
        return self._matrices[basis]

    def surfaces(self, variation: Variation, quantity: Quantity) -> Array:
        """The surfaces' part of η: (n, p)."""
        logs = np.zeros((len(self.points), self._size))
        for surface in variation.surfaces:
            if surface.quantity == quantity:
                values = self.matrix(surface.basis) @ surface.coefficients
                if surface.span is not None:
                    values = np.clip(values, *surface.span)
                fourth_power = np.square(np.square(values / _LIMITS[quantity]))
                logs[:, surface.variable] = values / np.sqrt(np.sqrt(1 + fourth_power))
        return logs

    def logs(self, variation: Variation, quantity: Quantity, drivers: Array) -> Array:
        """The whole of η (n, p, 1 or R), for centred drivers (n, c, 1 or R)."""
        logs = self.surfaces(variation, quantity)[..., None]
        columns = [k for k, term in enumerate(variation.terms) if term.quantity == quantity]
        if not columns or quantity == "range":
            return logs
        slopes = np.zeros((self._size, len(variation.terms)))
        for k in columns:
            slopes[variation.terms[k].variable, k] = variation.slopes[k]
        return logs + slopes @ drivers
