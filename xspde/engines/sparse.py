"""The GMRF engine: V = A Q⁻¹ Aᵀ + R, through the posterior precision Q_c = Q + Aᵀ R⁻¹ A.

For columns B (m, p, c), the kriged `field` at the nodes is μ = Q_c⁻¹ Aᵀ R⁻¹ B, of the shape
(nodes, p, c). Then

    V⁻¹ B = R⁻¹ (B − A μ),    log|V| = log|Q_c| − log|Q| + log|R|.

R holds the nugget, the known errors and the sub-mesh covariance. For a fractional system, read A N
for A, with the filter N of `gmrf/filter.py`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.engines.data import ReplicateGroup
from xspde.engines.engine import (
    NUGGET,
    Coefficients,
    Engine,
    Key,
    Solution,
    Solver,
    State,
    invert_blocks,
    site_noise,
)
from xspde.gmrf import draws
from xspde.gmrf.filter import filtered
from xspde.gmrf.latent import Latent
from xspde.gmrf.pattern import PosteriorInverse, PosteriorPattern
from xspde.gmrf.precision import factor_precision, precision_coefficients
from xspde.gmrf.projector import Interpolation, Projector, depends_on_parameters
from xspde.linalg.factor import factorize
from xspde.mesh.mesh import Mesh
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum

_SHIFT = Key("shift")  # (p, d)
_SITES_AT_ONCE = 32


class SparseEngine(Engine):
    """Sites on one mesh for each scale. A sum of scales can only predict at the points `cover`."""

    def __init__(
        self,
        meshes: Sequence[Mesh],
        process: SystemSum,
        points: Array,
        *,
        submesh: bool = True,
        cover: Array | None = None,
    ) -> None:
        self.latent = Latent(meshes, process, submesh)
        self._points = points
        self._cover = cover
        self._fixed = None if depends_on_parameters(process) else self._project(process)

    def _project(self, process: SystemSum) -> tuple[Projector, PosteriorPattern]:
        """The projector to the sites, and the pattern that they and the cover need."""
        projectors = [self.latent.projector(self._points, process)]
        if self._cover is not None:
            projectors.append(self.latent.projector(self._cover, process))
        return projectors[0], PosteriorPattern(self.latent, projectors)

    def suits(self, parameters: Parameters) -> bool:
        return self.latent.suits(parameters.spde)

    def coefficients(self, parameters: Parameters) -> Coefficients:
        process = parameters.spde
        coefficients = {NUGGET: parameters.nugget}
        for scale, system in enumerate(process.systems):
            for name, array in precision_coefficients(self.latent.operators[scale], system).items():
                coefficients[Key(name, scale)] = array
            if self.latent.is_filtered:
                filter_ = self.latent.operators[scale].filter_coefficients(system)
                coefficients[Key("filter", scale)] = filter_
            coefficients[Key("submesh", scale)] = self.latent.submeshes[scale].table(system)
        if process.shift is not None:
            coefficients[_SHIFT] = process.shift
        return coefficients

    def at(self, parameters: Parameters) -> "SparseState":
        process = parameters.spde
        projector, pattern = self._project(process) if self._fixed is None else self._fixed
        return SparseState(self.latent, projector, pattern, process, self.coefficients(parameters))


class SparseState(State[Projector]):
    """The projector to all the sites, and each scale's Q and sub-mesh table."""

    def __init__(
        self,
        latent: Latent,
        projector: Projector,
        pattern: PosteriorPattern,
        process: SystemSum,
        coefficients: Coefficients,
    ) -> None:
        self.latent = latent
        self.projector = projector
        self.pattern = pattern
        self.process = process
        self.filter = latent.filter(process)
        self.nugget = coefficients[NUGGET]
        self.scales = range(len(process.systems))
        # Each Q as coefficients of its basis, and factored.
        self.precisions = [coefficients[Key("precision", scale)] for scale in self.scales]
        self.factored = [
            factor_precision(operators, system)
            for operators, system in zip(latent.operators, process.systems, strict=True)
        ]
        self.submesh_tables = [coefficients[Key("submesh", scale)] for scale in self.scales]

    def solver(self, group: ReplicateGroup) -> "SparseSolver":
        return SparseSolver(self, group)

    def sensitivity(self) -> Coefficients:
        """The derivative of ½ log|Q|."""
        sensitivity = {}
        for scale, precision in enumerate(self.factored):
            for name, derivative in precision.sensitivity().items():
                sensitivity[Key(name, scale)] = derivative / 2
        return sensitivity

    def targets(self, points: Array, scale: int | None = None) -> tuple[Projector, Array]:
        projector = self.latent.projector(points, self.process)
        if scale is not None:
            projector = projector.only(scale)
        return projector, projector.submesh_covariance(self.submesh_tables)


class _ShiftDerivative(NamedTuple):
    """∂A in one variable's shift along one axis: `slopes` in place of its weights."""

    variable: int
    axis: int
    interpolation: Interpolation
    slopes: Array  # (m, corners)


class SparseSolver(Solver[Projector]):
    """The Cholesky factor of Q_c."""

    def __init__(self, state: SparseState, group: ReplicateGroup) -> None:
        self._state = state
        self._projector = state.projector[group.rows]
        blocks = self._projector.submesh_covariance(state.submesh_tables) + state.nugget
        noise = site_noise(blocks, group, state.process.sd**2)
        self.noise_precision, log_det_noise = invert_blocks(noise, group.observed)

        precision = state.pattern.precision(
            state.precisions, state.filter, self._projector, self.noise_precision
        )
        self._factor = factorize(state.pattern.analysis, precision)
        log_det_q = sum(factored.log_determinant for factored in state.factored)
        self.log_determinant = self._factor.log_determinant - log_det_q + log_det_noise
        self.nbytes = self._factor.panels.nbytes + precision.nbytes
        self._selected_inverse: PosteriorInverse | None = None

    @property
    def _inverse(self) -> PosteriorInverse:
        # Not a cached_property, whose lock in Python 3.11 would make the groups take turns.
        if self._selected_inverse is None:
            self._selected_inverse = self._state.pattern.inverse(self._factor, self._state.filter)
        return self._selected_inverse

    def solve(self, columns: Array) -> Solution:
        spread = self._projector.spread(self.noise_precision @ columns)
        field = self._factor.solve(filtered(self._state.filter, spread, transposed=True))
        fitted = self._read(self._projector, field)
        return Solution(self.noise_precision @ (columns - fitted), field)

    def _read(self, projector: Projector, latent: Array) -> Array:
        return projector.read(filtered(self._state.filter, latent))

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        if cross and not self._projector.colocated.all():
            return self._inverse_blocks_by_solving()
        covariance = self._state.pattern.covariance(self._inverse.field, self._projector)
        return self.noise_precision - self.noise_precision @ covariance @ self.noise_precision

    def _inverse_blocks_by_solving(self) -> Array:
        """For variables that are read in different cells, whose covariance is off the pattern."""
        m, p, _ = self.noise_precision.shape
        blocks = np.empty((m, p, p))
        for rows in np.array_split(np.arange(m), 1 + m // _SITES_AT_ONCE):
            batch = np.arange(len(rows))
            unit_columns = np.zeros((m, p, len(rows), p))
            unit_columns[rows, :, batch] = np.eye(p)
            solution = self.solve(unit_columns.reshape(m, p, -1))
            blocks[rows] = solution.weights.reshape(unit_columns.shape)[rows, :, batch]
        return blocks

    def sensitivity(self, residual: Solution) -> Coefficients:
        state, projector = self._state, self._projector
        weights, count = residual.weights, residual.weights.shape[2]
        # The derivative in R is ½ Σ (w wᵀ − V⁻¹), over the replicates' w = V⁻¹ r.
        in_noise = (weights @ weights.mT - count * self.inverse_blocks(cross=False)) / 2
        sensitivity = {NUGGET: in_noise.sum(axis=0)}
        for scale, traces in enumerate(state.pattern.traces(self._inverse.latent)):
            # That in Q is −½ Σ (Q_c⁻¹ + μ μᵀ). The state adds that of ½ log|Q|.
            mean = residual.field[state.latent.slices[scale]]
            products = state.latent.operators[scale].apply(mean)
            quadratic = np.einsum("nic,tnjc->tij", mean, products, optimize=True)
            sensitivity[Key("precision", scale)] = -(count * traces + quadratic) / 2

            levels = len(state.submesh_tables[scale])
            in_table = projector.submesh_weights[scale].sum_by_level(in_noise, levels)
            sensitivity[Key("submesh", scale)] = in_table * projector.colocated
        if state.process.shift is not None:
            sensitivity[_SHIFT] = self._shift_sensitivity(residual, state.process.shift.shape)
        return sensitivity | self._filter_sensitivity(residual)

    def _filter_sensitivity(self, residual: Solution) -> Coefficients:
        """Σ (wᵀ A ∂N μ − tr(Aᵀ R⁻¹ A ∂N Q_c⁻¹ Nᵀ)) over the replicates: (terms, p) by scale."""
        state, passage = self._state, self._state.pattern.passage
        if passage is None:
            return {}
        count, p = residual.weights.shape[2], state.latent.block
        spread = self._projector.spread(residual.weights)
        of_data = state.pattern.data_precision(self._projector, self.noise_precision)
        sensitivity = {}
        for scale, nodes in enumerate(state.latent.slices):
            operators = state.latent.operators[scale]
            products = operators.apply_filters(residual.field[nodes])
            terms = np.einsum("nic,tnic->ti", spread[nodes], products)
            entries = slice(*state.latent.stencil.indptr[[nodes.start, nodes.stop]])
            for term, basis in enumerate(operators.filter_basis):
                values = np.zeros((state.latent.stencil.nnz, p))
                values[entries] = basis[:, None]
                moved = passage.covariance(values, self._inverse.half)
                terms[term] -= count * np.einsum("eij,eij->i", moved, of_data)
            sensitivity[Key("filter", scale)] = terms
        return sensitivity

    def _shift_derivatives(self) -> Iterator[_ShiftDerivative]:
        for variable, interpolation in enumerate(self._projector.interpolations):
            if interpolation.slopes is not None:
                for axis, slopes in enumerate(interpolation.slopes):
                    yield _ShiftDerivative(variable, axis, interpolation, slopes)

    def _shift_sensitivity(self, residual: Solution, shape: tuple[int, ...]) -> Array:
        """Σ (wᵀ ∂A μ − tr(R⁻¹ ∂A Q_c⁻¹ Aᵀ)) over the replicates: (p, d)."""
        count = residual.weights.shape[2]
        sensitivity = np.zeros(shape)
        at_nodes = filtered(self._state.filter, residual.field)
        for j, axis, interpolation, slopes in self._shift_derivatives():
            matrix = interpolation.matrix(self._projector.node_count, slopes)
            quadratic = np.vdot(residual.weights[:, j], matrix @ at_nodes[:, j])
            blocks = self._state.pattern.sandwich(self._inverse.field, interpolation, slopes)
            trace = self.noise_precision[:, j, j] @ blocks[:, j, j]
            sensitivity[j, axis] = quadratic - count * trace
        return sensitivity

    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        """∂V w = ∂R w + ∂A μ + A Q⁻¹ (∂Aᵀ w − ∂Q μ), for w = V⁻¹ r."""
        state, projector = self._state, self._projector
        weights, field = residual.weights, residual.field
        derivatives = self._noise_derivatives(weights, tangents)

        # The forcing is the bracket, which lives at the nodes: (nodes, p, c, q).
        forcing = np.zeros((*field.shape, derivatives.shape[3]))
        for scale, nodes in enumerate(state.latent.slices):
            products = state.latent.operators[scale].apply(field[nodes])
            tangent = tangents[Key("precision", scale)]
            forcing[nodes] = -np.einsum("qtij,tnjc->nicq", tangent, products, optimize=True)
        if _SHIFT in tangents:
            self._add_shift_terms(residual, tangents[_SHIFT], derivatives, forcing)
        if state.filter is not None:
            self._add_filter_terms(residual, tangents, derivatives, forcing)

        # The nugget's parameters have no forcing, and need no solve with Q.
        forced = np.flatnonzero(forcing.any(axis=(0, 1, 2)))
        if len(forced) > 0:
            forcing = forcing[..., forced].reshape(*field.shape[:2], -1)
            response = self._read(projector, state.latent.solve(state.factored, forcing))
            derivatives[..., forced] += response.reshape(*weights.shape, len(forced))
        return derivatives

    def _add_shift_terms(
        self, residual: Solution, tangents: Array, derivatives: Array, forcing: Array
    ) -> None:
        """Add ∂A N μ to `derivatives`, and Nᵀ ∂Aᵀ w to `forcing`."""
        at_nodes = filtered(self._state.filter, residual.field)
        spread = np.zeros_like(forcing)
        for j, axis, interpolation, slopes in self._shift_derivatives():
            matrix = interpolation.matrix(self._projector.node_count, slopes)
            derivatives[:, j] += (matrix @ at_nodes[:, j])[..., None] * tangents[:, j, axis]
            spread[:, j] += (matrix.T @ residual.weights[:, j])[..., None] * tangents[:, j, axis]
        forcing += filtered(self._state.filter, spread, transposed=True)

    def _add_filter_terms(
        self, residual: Solution, tangents: Coefficients, derivatives: Array, forcing: Array
    ) -> None:
        """Add A ∂N μ to `derivatives`, and ∂Nᵀ Aᵀ w to `forcing`."""
        latent = self._state.latent
        spread = self._projector.spread(residual.weights)
        moved = np.empty_like(forcing)
        for scale, nodes in enumerate(latent.slices):
            operators, tangent = latent.operators[scale], tangents[Key("filter", scale)]
            products = operators.apply_filters(residual.field[nodes])
            moved[nodes] = np.einsum("qti,tnic->nicq", tangent, products, optimize=True)
            products = operators.apply_filters(spread[nodes], transposed=True)
            forcing[nodes] += np.einsum("qti,tnic->nicq", tangent, products, optimize=True)
        at_sites = self._projector.read(moved.reshape(*moved.shape[:2], -1))
        derivatives += at_sites.reshape(derivatives.shape)

    def _noise_derivatives(self, weights: Array, tangents: Coefficients) -> Array:
        """∂R w: (m, p, c, q)."""
        derivatives = np.einsum("qij,mjc->micq", tangents[NUGGET], weights, optimize=True)
        for scale, submesh_weights in enumerate(self._projector.submesh_weights):
            for parameter, table in enumerate(tangents[Key("submesh", scale)]):
                if table.any():
                    blocks = submesh_weights.covariance(table * self._projector.colocated)
                    derivatives[..., parameter] += blocks @ weights
        return derivatives

    def moments(self, solution: Solution, targets: Projector) -> tuple[Array, Array]:
        covariance = self._state.pattern.covariance(self._inverse.field, targets)
        return self._read(targets, solution.field), covariance

    def errors(self, targets: Projector, generators: draws.Streams) -> Array:
        white = draws.white(generators, targets.node_count, self._state.latent.block)
        return self._read(targets, self._factor.colour(white))
