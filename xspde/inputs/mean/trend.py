"""One variable's mean, as a list of terms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.common.types import MeanTerm, Terms
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.group import Group
from xspde.inputs.mean.term import ModelFrame, Term
from xspde.inputs.measurements import Measurements
from xspde.mesh import sphere

# What reads each kind of `xspde.terms` from the data.
TERMS: dict[str, Callable[[ModelFrame, str, Measurements], Term]] = {"group": Group.of}


@dataclass(frozen=True, eq=False)
class Trend:
    variable: str
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, frame: ModelFrame, variable: Measurements, mean: Terms) -> "Trend":
        """The trend that the argument `mean` asks for."""
        terms: list[Term] = [] if mean == "zero" else [Intercept()]
        if mean == "linear":
            terms.append(Linear.of(variable))
        for term in () if isinstance(mean, str) else dict.fromkeys(mean):
            if isinstance(term, MeanTerm):
                terms.append(TERMS[term.kind](frame, term.name, variable))
            else:
                terms.append(Covariate.of(frame, term, variable))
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

    def columns(self, frame: ModelFrame) -> list[Array]:
        """The `Term.columns` of all the terms, one after another."""
        return [column for term in self.terms for column in term.columns(frame)]


class Intercept(Term):
    name = ""

    @property
    def column_names(self) -> list[str]:
        return [""]

    def columns(self, frame: ModelFrame) -> list[Array]:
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

    def columns(self, frame: ModelFrame) -> list[Array]:
        positions = frame.where.raw
        if self.meridian is not None:
            longitude = self.meridian + (positions[:, 0] - self.meridian + 180) % 360 - 180
            positions = np.column_stack([longitude, positions[:, 1]])
        elif frame.where.spherical:
            positions = sphere.to_cartesian(*positions.T)
        return [coordinate[:, None] for coordinate in positions.T]
