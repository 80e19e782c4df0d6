"""One variable's mean, as a list of terms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.types import MeanTerm, Terms
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.group import Group
from xspde.inputs.mean.term import Term
from xspde.inputs.measurements import Measurements
from xspde.inputs.space.locations import Locations, Sizes
from xspde.mesh import sphere

# What reads each kind of `xspde.terms` from the data.
TERMS: dict[str, Callable[[xr.Dataset, str, Measurements, Sizes], Term]] = {
    "group": Group.of,
}


@dataclass(frozen=True, eq=False)
class Trend:
    variable: str
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, ds: xr.Dataset, variable: Measurements, mean: Terms, replicates: Sizes) -> "Trend":
        """The trend that the argument `mean` asks for."""
        terms: list[Term] = [] if mean == "zero" else [Intercept()]
        if mean == "linear":
            terms.append(Linear.of(variable))
        for term in () if isinstance(mean, str) else dict.fromkeys(mean):
            if isinstance(term, MeanTerm):
                terms.append(TERMS[term.kind](ds, term.name, variable, replicates))
            else:
                terms.append(Covariate.of(ds, term, variable, replicates))
        return cls(variable.name, tuple(terms))

    @property
    def labels(self) -> list[str]:
        """The coefficients' rows in the summary."""
        return [
            f"{term.kind}[{self.variable},{name}]" if name else f"{term.kind}[{self.variable}]"
            for term in self.terms
            for name in term.column_names
        ]

    @property
    def is_random(self) -> Array:
        """Which of the coefficients belong to a basis effect."""
        return np.array([term.is_random for term in self.terms for _ in term.column_names], bool)

    def columns(
        self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool = True
    ) -> list[Array]:
        """As `Term.columns`, for all the terms."""
        by_term = (term.columns(ds, where, replicates, strict=strict) for term in self.terms)
        return [column for columns in by_term for column in columns]


class Intercept(Term):
    name = ""

    @property
    def column_names(self) -> list[str]:
        return [""]

    def columns(
        self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool
    ) -> list[Array]:
        return [np.ones((1, 1))]


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """A slope in each coordinate."""

    axes: tuple[str, ...]
    meridian: float | None = None  # longitudes are taken within half a turn of it
    name: str = ""

    @classmethod
    def of(cls, variable: Measurements) -> "Linear":
        where = variable.where
        if not where.spherical:
            return cls(where.names)
        west, east = sphere.longitude_span(where.raw[variable.observed.any(axis=1), 0])
        if east - west > 180:
            # A trend in longitude would have a seam, so it is one in Cartesian coordinates.
            return cls(("X", "Y", "Z"))
        return cls(where.names, meridian=(west + east) / 2)

    @property
    def column_names(self) -> list[str]:
        return list(self.axes)

    def columns(
        self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool
    ) -> list[Array]:
        return [coordinate[:, None] for coordinate in self._positions(where).T]

    def _positions(self, where: Locations) -> Array:
        if not where.spherical:
            return where.raw
        longitude, latitude = where.raw.T
        if self.meridian is None:
            return sphere.to_cartesian(longitude, latitude)
        longitude = self.meridian + (longitude - self.meridian + 180) % 360 - 180
        return np.column_stack([longitude, latitude])
