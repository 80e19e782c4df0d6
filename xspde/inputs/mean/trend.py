"""One variable's mean, as a list of terms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xspde.common import Array
from xspde.common.types import MeanTerm, Terms
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.group import Group
from xspde.inputs.mean.local import Local
from xspde.inputs.mean.smooth import Smooth
from xspde.inputs.mean.term import ModelFrame, Term
from xspde.inputs.measurements import Measurements
from xspde.mesh import sphere

# What reads each kind of `xspde.terms` from the data. Its last argument is `column_budget`.
TERMS: dict[str, Callable[[ModelFrame, str, Measurements, int], list[Term]]] = {
    "group": Group.terms,
    "smooth": Smooth.terms,
    "local": Local.terms,
}
# Where a covariate is read: at a variable's values, or else at the points within them.
ReadAt: TypeAlias = Callable[[str], tuple[ModelFrame, Measurements]]

_DESIGN_NUMBERS = 8e6  # a fit holds about twenty copies of them, which Binder has room for
_ALL_COLUMNS, _LEAST_COLUMNS = 600, 32


def column_budget(shape: tuple[int, ...]) -> int:
    """The columns that one basis may have, for values of this shape (n, p, R)."""
    _, variables, replicates = shape
    copies = variables * (1 if replicates == 1 else 2)  # the filter through time holds more
    affordable = min(_DESIGN_NUMBERS / (math.prod(shape) * copies), _ALL_COLUMNS / variables)
    return max(int(affordable), _LEAST_COLUMNS)


@dataclass(frozen=True, eq=False)
class Trend:
    variable: str
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, read_at: ReadAt, variable: Measurements, mean: Terms, budget: int) -> "Trend":
        """The trend that the argument `mean` asks for."""
        terms: list[Term] = [] if mean == "zero" else [Intercept()]
        if mean == "linear":
            terms.append(Linear.of(variable))
        for term in () if isinstance(mean, str) else mean:
            if isinstance(term, MeanTerm):
                frame, values = read_at(term.name)
                terms += TERMS[term.kind](frame, term.name, values, budget)
            else:
                frame, values = read_at(term)
                terms.append(Covariate.of(frame, term, values))
        # A curve and a local slope bring their line, which the user may have listed too.
        once = {(type(term), term.name, tuple(term.column_names)): term for term in terms}
        return cls(variable.name, tuple(once.values()))

    def row(self, kind: str, name: str) -> str:
        """The name of a row in the summary."""
        return f"{kind}[{self.variable},{name}]" if name else f"{kind}[{self.variable}]"

    @property
    def labels(self) -> list[str]:
        """The coefficients' rows in the summary."""
        return [self.row(term.kind, name) for term in self.terms for name in term.column_names]

    @property
    def is_random(self) -> Array:
        """Which of the coefficients belong to a basis effect."""
        counts = [len(term.column_names) for term in self.terms]
        return np.repeat(np.array([term.is_random for term in self.terms], bool), counts)


class Intercept(Term):
    name = ""

    @property
    def column_names(self) -> list[str]:
        return [""]

    def read(self, frame: ModelFrame) -> list[Array]:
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

    def read(self, frame: ModelFrame) -> list[Array]:
        positions = frame.where.raw
        if self.meridian is not None:
            longitude = self.meridian + (positions[:, 0] - self.meridian + 180) % 360 - 180
            positions = np.column_stack([longitude, positions[:, 1]])
        elif frame.where.spherical:
            positions = sphere.to_cartesian(*positions.T)
        return [coordinate[:, None] for coordinate in positions.T]

    def read_within(self, frame: ModelFrame) -> dict[int, Array]:
        return dict(enumerate(self.read(frame)))
