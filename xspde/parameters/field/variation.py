"""The slopes of the log of an sd, range or nugget in covariates, and the stored form of surfaces.

A slope's coordinate is the change of that log over one standard deviation of its covariate. Smooth
surfaces have too many coefficients to be coordinates, and `estimation/surfaces` finds those.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from xspde.common import Array
from xspde.common.indexing import distinct, sample
from xspde.common.messages import Note
from xspde.engines.data import Data
from xspde.engines.functional import in_slots
from xspde.model.parameters import Parameters
from xspde.model.variation import Basis, DriverTerm, Surface, Variation
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.rows import REAL, Labels, Row, Section

_MOST_CHANGE = 8.0  # of the log, from the covariate's mean to its farthest value
_NOTES = BoundNotes.both(Note("is at its bound, so the quantity all but vanishes in places."))
_SITES_PER_KNOT, _LEAST_KNOTS, _MOST_KNOTS = 3, 12, 1000  # for the covariates of a range
_CANDIDATES = 20_000  # sites, among which the knots are chosen
_RIDGE = 0.02  # towards the local average


class Slopes(ParameterGroup):
    key = "variation"

    def __init__(self, setup: Setup) -> None:
        data = setup.data
        self._terms = () if data.varying is None else data.varying.terms
        self._units = np.ones(len(self._terms))
        self.coordinates = []
        for k, term in enumerate(self._terms):
            observed = data.observed[:, term.variable]
            values = np.broadcast_to(data.drivers[:, k], observed.shape)[observed]
            if values.any():  # a fold or a sample may lack a category
                self._units[k] = np.sqrt(np.mean(values**2))
            bound = _MOST_CHANGE / max(np.abs(values).max(initial=0) / self._units[k], 1)
            name = _name(term, setup.names)
            self.coordinates.append(Coordinate(name, 0.0, -bound, bound, _NOTES))
        self._of_range = _range_surfaces(data, self._terms)

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if not self._terms:
            return parameters
        slopes = theta / self._units
        surfaces = tuple(
            Surface("range", j, basis, at_knots @ slopes) for j, basis, at_knots in self._of_range
        )
        variation = Variation(surfaces, self._terms, tuple(slopes.tolist()))
        return replace(parameters, variation=variation)

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        return [
            Row(_name(term, labels.names), attrgetter("variation.slopes"), k, REAL, Section.SHAPE)
            for k, term in enumerate(parameters.variation.terms)
        ]

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        variation = parameters.variation
        if not variation.quantities:
            return None
        bases = list(dict.fromkeys(surface.basis for surface in variation.surfaces))
        return {
            "bases": [{"knots": basis.knots, "width": basis.width} for basis in bases],
            "surfaces": [
                surface._asdict() | {"basis": bases.index(surface.basis)}
                for surface in variation.surfaces
            ],
            "terms": [term._asdict() for term in variation.terms],
            "slopes": variation.slopes,
        }

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        bases = [Basis(np.array(entry["knots"]), entry["width"]) for entry in stored["bases"]]
        surfaces = tuple(
            Surface(
                entry["quantity"],
                entry["variable"],
                bases[entry["basis"]],
                np.array(entry["coefficients"]),
                None if entry["span"] is None else tuple(entry["span"]),
            )
            for entry in stored["surfaces"]
        )
        terms = tuple(DriverTerm(**entry) for entry in stored["terms"])
        return replace(parameters, variation=Variation(surfaces, terms, tuple(stored["slopes"])))


def _range_surfaces(data: Data, terms: tuple[DriverTerm, ...]) -> list[tuple[int, Basis, Array]]:
    """For each variable whose range has covariates: a basis, and all the terms on it (b, c)."""
    surfaces = []
    for j in sorted({term.variable for term in terms if term.quantity == "range"}):
        rows = np.flatnonzero(data.present[:, j])
        rows = rows[sample(len(rows), _CANDIDATES)]
        first = data.observed[rows, j].argmax(axis=1)
        of_range = [term.quantity == "range" and term.variable == j for term in terms]
        values = in_slots(data.drivers, rows, first) * of_range

        places = distinct(data.points[rows])[0]
        count = int(np.clip(len(places) // _SITES_PER_KNOT, _LEAST_KNOTS, _MOST_KNOTS))
        basis = Basis.over(places, count)
        matrix = basis.at(data.points[rows])
        # Least squares, pulled a little towards the average about each knot.
        gram = (matrix.T @ matrix).toarray() + _RIDGE * np.diag(matrix.sum(axis=0))
        surfaces.append((j, basis, np.linalg.solve(gram, (1 + _RIDGE) * (matrix.T @ values))))
    return surfaces


def _name(term: DriverTerm, names: tuple[str, ...]) -> str:
    return f"{term.quantity}[{names[term.variable]},{term.name}]"
