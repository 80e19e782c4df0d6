"""The factor of V for the values of some places at all their times."""

import numpy as np

from xspde.common import Array
from xspde.common.threads import serial_blas
from xspde.engines.coefficients import NUGGET, Coefficients
from xspde.engines.data import ReplicateGroup
from xspde.engines.engine import (
    ReverseSolver,
    SitePairs,
    Solution,
    nugget_derivatives,
    site_noise,
)
from xspde.engines.linked import cost
from xspde.engines.linked.covariance import COUPLING, RATES, SpaceTime
from xspde.engines.linked.factor import Terms, TimeFactor
from xspde.engines.linked.filtered import FilteredFactor
from xspde.engines.linked.groups import Layout
from xspde.engines.linked.whole import WholeFactor


class LinkedSolver(ReverseSolver):
    """A `Solution.field` is V⁻¹ B with a row for each observed value.

    BLAS keeps to one thread: its products are small, and alternate between NumPy's and SciPy's.
    """

    @serial_blas()
    def __init__(self, model: SpaceTime, group: ReplicateGroup) -> None:
        self._model = model
        self._group = group
        network, parameters, p = model.network, model.parameters, group.observed.shape[1]
        layout = self._layout = Layout.of(group, network.place_of, network.timeline)
        variables = layout.variables
        self.entries = len(variables)
        self._by_entry = np.ix_(variables, variables)  # picks (N, N) from a matrix (p, p)
        self._is_of = np.eye(p)[variables]  # (N, p)

        self._changing, *self._persistent = (
            effect.among(layout.places, layout.present)
            for effect in (model.changing, *model.persistent)
        )
        self._spatial = self._changing.matrix()
        self._coupling = model.coupling[self._by_entry]
        matrices = [effect.matrix() for effect in self._persistent]
        self._pairs = SitePairs.of(group.observed)
        noise = site_noise(group.nugget_blocks(parameters.nugget), group, parameters.process.sd**2)
        self._terms = Terms(
            changing=self._coupling * self._spatial,
            persistent=sum(matrices[1:], matrices[0]) if matrices else None,
            rates=parameters.temporal.rates(p),
            noise=noise[self._pairs.in_blocks],
        )

        shape = cost.Shape.of(layout, bool(matrices))
        self.factor: TimeFactor
        if shape.is_whole:
            self.factor = WholeFactor(layout, self._terms, self._pairs.in_matrix)
        else:
            keep = shape.keeps_gains
            self.factor = FilteredFactor(layout, self._terms, self._pairs.in_matrix, keep=keep)
        self.log_determinant = self.factor.log_determinant
        self.nbytes = self.factor.nbytes

    @serial_blas()
    def solve(self, columns: Array) -> Solution:
        observed = self._group.observed
        return Solution.at_observed(observed, self.factor.solve(columns[observed]))

    @serial_blas()
    def inverse_blocks(self, *, cross: bool = True) -> Array:
        return self._pairs.blocks(self.factor.inverse_at_pairs())

    def field_product(self, columns: Array) -> Array:
        observed, layout, terms = self._group.observed, self._layout, self._terms
        values = columns[observed]
        by_column = [next(self.factor.products([terms.changing], column)) for column in values.T]
        product = np.zeros(columns.shape)
        product[observed] = np.column_stack(by_column)
        if terms.persistent is not None:
            product[observed] += (terms.persistent @ layout.totals(values))[layout.entry]
        return product

    @serial_blas()
    def warm(self) -> None:
        if len(self._model.network.for_likelihood.tiles) == 1:  # or its factor serves no prediction
            self.factor.warm()

    def sensitivity(self, residual: Solution, count: int) -> Coefficients:
        terms, is_of = self.factor.sensitivity(residual.field, count), self._is_of
        sensitivity = self._changing.sensitivity(terms.changing * self._coupling) | {
            NUGGET: self._group.nugget_blocks(self._pairs.blocks(terms.noise)).sum(axis=0),
            RATES: terms.rates,
            COUPLING: is_of.T @ (terms.changing * self._spatial) @ is_of,
        }
        if terms.persistent is not None:
            for effect in self._persistent:
                sensitivity |= effect.sensitivity(terms.persistent)
        return sensitivity

    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        w, layout = residual.field[:, 0], self._layout
        count = len(tangents[NUGGET])
        at_values = self.factor.rate_products(w) @ tangents[RATES].T
        matrices = (self._changing_derivative(tangents, parameter) for parameter in range(count))
        for parameter, product in enumerate(self.factor.products(matrices, w)):
            at_values[:, parameter] += product

        totals, at_entries = layout.totals(w), np.zeros((self.entries, count))
        for effect in self._persistent:
            for parameter in range(count):
                matrix = effect.derivative(tangents, parameter)
                if matrix is not None:
                    at_entries[:, parameter] += matrix @ totals

        derivatives = nugget_derivatives(self._group, tangents, residual.weights)
        derivatives[self._group.observed] += (at_values + at_entries[layout.entry])[:, None]
        return derivatives

    def _changing_derivative(self, tangents: Coefficients, parameter: int) -> Array | None:
        matrix = self._changing.derivative(tangents, parameter)
        of_coupling = tangents[COUPLING][parameter]
        if matrix is None and not of_coupling.any():
            return None
        derivative = of_coupling[self._by_entry] * self._spatial
        return derivative if matrix is None else derivative + self._coupling * matrix

    def with_points(self, points: Array, scale: int | None) -> Array:
        """(t, p, S): the covariances with the state of the model at some points, or of a scale."""
        coupling = self._model.coupling[:, self._layout.variables]
        shape = len(points), *coupling.shape
        changing = self._changing.with_points(points, scale).reshape(shape) * coupling
        if not self._persistent:
            return changing
        persistent = np.zeros(shape)
        for effect in self._persistent if scale is None else ():
            persistent += effect.with_points(points).reshape(shape)
        return np.concatenate([changing, persistent], axis=2)
