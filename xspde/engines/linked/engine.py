"""The engine that joins a field in space to the factors in time.

A group's changing part is the coupling g times the spatial system's covariance M. Its lasting part
is the persistent field's covariance, plus each site's own variance on the diagonal. Both come from
a *source*: tables without a mesh, or else the meshes.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array, memory
from xspde.common.threads import cores, serial_blas
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.dense.covariance import Tables, Tabulator
from xspde.engines.engine import (
    NUGGET,
    Coefficients,
    Engine,
    Key,
    LikelihoodSolver,
    LikelihoodState,
    SitePairs,
    Solution,
    nugget_derivatives,
    site_noise,
)
from xspde.engines.linked import cost
from xspde.engines.linked.factor import Factor, Terms
from xspde.engines.linked.filtered import FilteredFactor
from xspde.engines.linked.groups import LinkedGroup, Stacker
from xspde.engines.linked.meshed import MOST_MESHED, MeshField, MeshSource
from xspde.engines.linked.tiles import Tiling
from xspde.engines.linked.whole import WholeFactor
from xspde.engines.resolution import Meshing
from xspde.model.parameters import Parameters
from xspde.model.process import Process

Source: TypeAlias = Tabulator | MeshSource
SourceField: TypeAlias = Tables | MeshField

_RATES = Key("rates")  # (p,)
_COUPLING = Key("coupling")  # (p, p)
_SITE_VARIANCE = Key("site variance")  # (p,)
_COLUMN_COPIES = 12  # of the values and the design: in the tiles, their solutions and their sums


def check_size(data: Data, meshed: bool) -> None:
    """Refuse linked data that there is no room for, on the route that they have."""
    assert data.linking is not None
    places, steps = len(data.places[0]), data.replicate_count
    if meshed and places * data.size > MOST_MESHED:
        raise ValueError(
            f"With time or persistent, a mesh serves at most {MOST_MESHED:,} sites × variables, "
            f"and these data have {places * data.size:,}. Leave out mesh, method, max_nodes and "
            "submesh, or take fewer sites."
        )
    columns = 1 + len(data.owner) * (steps if data.separate else 1)
    rows = int(data.observed.any(axis=1).sum())
    needed = memory.NUMBER * _COLUMN_COPIES * rows * data.size * columns
    remedy = "Take fewer times, sites, variables or covariates."
    if data.separate:
        remedy = "Use replicate_mean='shared', with season or covariates, or take fewer times."
    elif data.linking.neighbours is None and places > 100:
        remedy = "Leave method out, which lets the sites be taken in tiles, or take fewer."
    what = f"A model of {data.size} variable(s) at {places:,} sites through {steps:,} times"
    memory.check(needed + cost.largest_group(data).peak_bytes, what, remedy)


class LinkedEngine(Engine):
    """`chordal` is as for the dense engine. A persistent field lies on the last scale's mesh."""

    needs_precise_tangents = False

    def __init__(
        self, data: Data, parameters: Parameters, meshing: Meshing | None, *, chordal: bool
    ) -> None:
        check_size(data, meshing is not None)
        self.tiling = Tiling(data)
        self.tolerance = data.tolerance

        def source(process: Process, meshing: Meshing | None, part: str) -> Source:
            if meshing is None:
                points = self.tiling.points
                return Tabulator(points, data.spherical, process, chordal=chordal, part=part)
            return MeshSource(self.tiling.points, meshing, process, part)

        self.changing = source(parameters.process, meshing, "")
        self.persistent = None
        if parameters.temporal.persistent is not None:
            if meshing is not None:
                meshing = replace(meshing, meshes=meshing.meshes[-1:])
            self.persistent = source(parameters.temporal.persistent, meshing, "persistent ")

    def suits(self, parameters: Parameters) -> bool:
        if not isinstance(self.changing, MeshSource):
            return True
        return self.changing.latent.suits(parameters.spde)

    def coefficients(self, parameters: Parameters) -> Coefficients:
        temporal, p = parameters.temporal, len(parameters.nugget)
        coefficients = self.changing.coefficients(parameters.process)
        if self.persistent is not None and temporal.persistent is not None:
            coefficients |= self.persistent.coefficients(temporal.persistent)
        return coefficients | {
            NUGGET: parameters.nugget,
            _RATES: temporal.rates(p),
            _COUPLING: temporal.coupling(p),
            _SITE_VARIANCE: temporal.site_variance(p),
        }

    def at(self, parameters: Parameters) -> "LinkedState":
        return LinkedState(self, parameters)


class LinkedState(LikelihoodState):
    def __init__(self, engine: LinkedEngine, parameters: Parameters) -> None:
        self.engine = engine
        self.parameters = parameters
        self.nugget = parameters.nugget
        temporal, p = parameters.temporal, len(parameters.nugget)
        self.coupling = temporal.coupling(p)
        self.site_variance = temporal.site_variance(p)
        self.changing: SourceField = engine.changing.at(parameters.process)
        self.persistent: SourceField | None = None
        if engine.persistent is not None and temporal.persistent is not None:
            self.persistent = engine.persistent.at(temporal.persistent)

    def groups(self, data: Data) -> list[ReplicateGroup]:
        stacker = Stacker(data)
        return [stacker.group(places, sign) for places, sign in self.engine.tiling.terms]

    def groups_at_once(self, count: int) -> int:
        return min(count, cores())

    def solver(self, group: ReplicateGroup) -> "LinkedSolver":
        assert isinstance(group, LinkedGroup)
        return LinkedSolver(self, group)

    def variance_at(self, points: Array, scale: int | None) -> Array:
        """(t, p): of the whole field, or of one scale of its changing part."""
        variance = self.changing.variance_at(points, scale)
        if scale is not None:
            return variance
        if self.persistent is not None:
            variance = variance + self.persistent.variance_at(points)
        return variance + self.site_variance

    def sum_variances(self, points: Array, columns: Array) -> Array:
        """As `Tables.sum_variances`, for columns that each have one variable."""
        variance = self.changing.sum_variances(points, columns)
        if self.persistent is not None:
            variance = variance + self.persistent.sum_variances(points, columns)
        return variance + self.site_variance @ np.sum(columns**2, axis=0)


class LinkedSolver(LikelihoodSolver):
    """A `Solution.field` is V⁻¹ B with a row for each observed value.

    BLAS keeps to one thread: its products are small, and alternate between NumPy's and SciPy's.
    """

    @serial_blas()
    def __init__(self, state: LinkedState, group: LinkedGroup) -> None:
        self._state = state
        self._group = group
        layout, parameters = group.layout, state.parameters
        p = group.observed.shape[1]
        variables = layout.variables
        self._by_entry = np.ix_(variables, variables)  # picks (N, N) from a matrix (p, p)
        self._is_of = np.eye(p)[variables]  # (N, p)
        self._changing = state.changing.among(layout.places, layout.present)
        self._spatial = self._changing.matrix()
        self._coupling = state.coupling[self._by_entry]

        lasting = np.diag(state.site_variance[variables]) if parameters.temporal.lasts else None
        self._persistent = None
        if state.persistent is not None:
            self._persistent = state.persistent.among(layout.places, layout.present)
            lasting = lasting + self._persistent.matrix()

        self._pairs = SitePairs.of(group.observed)
        nugget = group.nugget_blocks(parameters.nugget)
        noise = site_noise(nugget, group, parameters.process.sd**2)[self._pairs.in_blocks]
        terms = Terms(self._coupling * self._spatial, lasting, parameters.temporal.rates(p), noise)
        self._terms = terms
        shape = cost.Shape.of(layout, lasting is not None)
        self.factor: Factor
        if shape.is_whole:
            self.factor = WholeFactor(layout, terms, self._pairs.in_matrix)
        else:
            keep = shape.keeps_gains
            self.factor = FilteredFactor(layout, terms, self._pairs.in_matrix, keep=keep)
        self.log_determinant = self.factor.log_determinant
        self.nbytes = self.factor.nbytes

    @serial_blas()
    def solve(self, columns: Array) -> Solution:
        observed = self._group.observed
        field = self.factor.solve(columns[observed])
        weights = np.zeros(columns.shape)
        weights[observed] = field
        return Solution(weights, field)

    @serial_blas()
    def inverse_blocks(self, *, cross: bool = True) -> Array:
        return self._pairs.blocks(self.factor.inverse_at_pairs())

    def field_product(self, columns: Array) -> Array:
        observed, layout, terms = self._group.observed, self._group.layout, self._terms
        values = columns[observed]
        by_column = [next(self.factor.products([terms.changing], own)) for own in values.T]
        product = np.zeros(columns.shape)
        product[observed] = np.column_stack(by_column)
        if terms.lasting is not None:
            product[observed] += (terms.lasting @ layout.totals(values))[layout.entry]
        return product

    @serial_blas()
    def warm(self) -> None:
        if len(self._state.engine.tiling.tiles) == 1:  # or its factor serves no prediction
            self.factor.warm()

    def sensitivity(self, residual: Solution) -> Coefficients:
        terms, is_of = self.factor.sensitivity(residual.field[:, 0]), self._is_of
        sensitivity = self._changing.sensitivity(terms.changing * self._coupling) | {
            NUGGET: self._group.nugget_blocks(self._pairs.blocks(terms.noise)).sum(axis=0),
            _RATES: terms.rates,
            _COUPLING: is_of.T @ (terms.changing * self._spatial) @ is_of,
        }
        if terms.lasting is not None:
            sensitivity[_SITE_VARIANCE] = terms.lasting.diagonal() @ is_of
            if self._persistent is not None:
                sensitivity |= self._persistent.sensitivity(terms.lasting)
        return sensitivity

    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        w, layout = residual.field[:, 0], self._group.layout
        count = len(tangents[NUGGET])
        at_values = self.factor.rate_products(w) @ tangents[_RATES].T

        matrices = (self._changing_derivative(tangents, parameter) for parameter in range(count))
        for parameter, product in enumerate(self.factor.products(matrices, w)):
            at_values[:, parameter] += product

        totals = layout.totals(w)
        at_entries = totals[:, None] * (self._is_of @ tangents[_SITE_VARIANCE].T)
        if self._persistent is not None:
            for parameter in range(count):
                matrix = self._persistent.derivative(tangents, parameter)
                if matrix is not None:
                    at_entries[:, parameter] += matrix @ totals

        derivatives = nugget_derivatives(self._group, tangents, residual.weights)
        derivatives[self._group.observed] += (at_values + at_entries[layout.entry])[:, None]
        return derivatives

    def _changing_derivative(self, tangents: Coefficients, parameter: int) -> Array | None:
        matrix = self._changing.derivative(tangents, parameter)
        of_coupling = tangents[_COUPLING][parameter]
        if matrix is None and not of_coupling.any():
            return None
        derivative = of_coupling[self._by_entry] * self._spatial
        return derivative if matrix is None else derivative + self._coupling * matrix

    def with_points(self, points: Array, scale: int | None) -> Array:
        """(t, p, S): the covariances with the state of the field at some points, or of a scale."""
        state, layout = self._state, self._group.layout
        shape = len(points), len(state.coupling), len(layout.variables)
        changing = self._changing.with_points(points, scale).reshape(shape)
        changing *= state.coupling[:, layout.variables]
        if not state.parameters.temporal.lasts:
            return changing
        lasting = np.zeros(shape)
        if scale is None:
            if self._persistent is not None:
                lasting += self._persistent.with_points(points).reshape(shape)
            places = KDTree(state.engine.tiling.points[layout.places])
            distance, nearest = places.query(points)
            on_place = np.where(distance <= state.engine.tolerance, layout.places[nearest], -1)
            row, entry = np.nonzero(on_place[:, None] == layout.entry_places)
            variable = layout.variables[entry]
            lasting[row, variable, entry] += state.site_variance[variable]
        return np.concatenate([changing, lasting], axis=2)
