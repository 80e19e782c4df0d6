"""The GMRF engine: V = A Q⁻¹ Aᵀ + R, through the posterior precision Q_c = Q + Aᵀ R⁻¹ A.

For columns B (m, p, c), the kriged `field` at the nodes is μ = Q_c⁻¹ Aᵀ R⁻¹ B, of the shape
(nodes, p, c). Then

    V⁻¹ B = R⁻¹ (B − A μ),    log|V| = log|Q_c| − log|Q| + log|R|.

R holds the nugget, the known errors and the sub-mesh covariance. For a fractional system, read A N
for A, with the filter N of `gmrf/filter.py`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.threads import meanwhile
from xspde.engines.coefficients import NUGGET, Coefficients, Key
from xspde.engines.data import ReplicateGroup
from xspde.engines.engine import Engine, Solution, invert_blocks, nugget_derivatives, site_noise
from xspde.engines.independent import IndependentSolver, IndependentState
from xspde.engines.resolution import Meshing
from xspde.gmrf import draws
from xspde.gmrf.filter import Filter, filtered
from xspde.gmrf.pattern import PosteriorInverse, PosteriorPattern
from xspde.gmrf.prior import factored, stationary, varying
from xspde.gmrf.prior.base import Named, Prior
from xspde.gmrf.projector import Interpolation, Projector, depends_on_parameters
from xspde.gmrf.ripple import EvenVariance
from xspde.linalg.factor import factorize
from xspde.mesh.mesh import tessellation_of
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum
from xspde.model.variation import SurfaceReader

_SHIFT = Key("shift")  # (p, d)
_LOG_SUBMESH = Key("log submesh")  # (n, p): of the factor on its sd, where the range varies
_SITES_AT_ONCE = 32
_PARALLEL_NODES = 4000  # on a smaller mesh, a thread saves nothing


class SparseEngine(Engine):
    """Sites on one mesh for each scale. A sum of scales can only predict at the points `cover`."""

    def __init__(
        self, meshing: Meshing, parameters: Parameters, points: Array, cover: Array | None = None
    ) -> None:
        process = parameters.spde
        self.latent = meshing.latent(process)
        # Several scales, or shifted variables, have no one lattice of ripples.
        self.evens = meshing.evened and len(process.systems) == 1 and process.shift is None
        self._points = points
        self._cover = cover
        self._patterns: list[varying.Patterns] = []
        self._readers: dict[Key, SurfaceReader] = {}
        threaded = self.latent.node_count > _PARALLEL_NODES
        with meanwhile(partial(self._prepare_priors, parameters), threaded=threaded):
            self._fixed = None if depends_on_parameters(process) else self._project(process)

    def _prepare_priors(self, parameters: Parameters) -> None:
        latent = self.latent
        if "range" in parameters.variation.quantities:
            self._patterns = [varying.Patterns(operators) for operators in latent.operators]
            self._readers[_LOG_SUBMESH] = SurfaceReader(self._points, latent.block)
            for scale, mesh in enumerate(latent.meshes):
                self._readers[Key(varying.LOG_RANGE, scale)] = SurfaceReader(
                    mesh.nodes, latent.block
                )
        else:
            for operators, system in zip(latent.operators, parameters.spde.systems, strict=True):
                factored.prepare(operators, system)

    def _project(self, process: SystemSum) -> tuple[Projector, PosteriorPattern]:
        """The projector to the sites, and the pattern that they and the cover need."""
        projectors = [self.latent.projector(self._points, process)]
        if self._cover is not None:
            projectors.append(self.latent.projector(self._cover, process))
        return projectors[0], PosteriorPattern(self.latent, projectors)

    def suits(self, parameters: Parameters) -> bool:
        return self.latent.suits(parameters.spde)

    def surface_readers(self) -> dict[Key, SurfaceReader]:
        return self._readers

    def coefficients(self, parameters: Parameters) -> Coefficients:
        process = parameters.spde
        coefficients = {NUGGET: parameters.nugget}
        for scale, system in enumerate(process.systems):
            coefficients |= _keyed(self._prior_coefficients(parameters, scale), scale)
            coefficients[Key("submesh", scale)] = self.latent.submeshes[scale].table(system)
        if process.shift is not None:
            coefficients[_SHIFT] = process.shift
        if self._patterns:
            coefficients[_LOG_SUBMESH] = _log_submesh(self._readers[_LOG_SUBMESH], parameters)
        return coefficients

    def _prior_coefficients(self, parameters: Parameters, scale: int) -> Named:
        operators, system = self.latent.operators[scale], parameters.spde.systems[scale]
        if not self._patterns:
            return stationary.coefficients(operators, system, filtered=self.latent.is_filtered)
        reader = self._readers[Key(varying.LOG_RANGE, scale)]
        named = varying.coefficients(operators, system)
        return named | {varying.LOG_RANGE: reader.surfaces(parameters.variation, "range")}

    def at(self, parameters: Parameters) -> "SparseState":
        process, coefficients = parameters.spde, self.coefficients(parameters)
        projector, pattern = self._project(process) if self._fixed is None else self._fixed
        priors: list[Prior] = []
        for scale, system in enumerate(process.systems):
            named = _of_scale(coefficients, scale)
            if self._patterns:
                priors.append(varying.VaryingPrior(self._patterns[scale], system, named))
            else:
                operators = self.latent.operators[scale]
                priors.append(stationary.StationaryPrior(operators, system, named))
        return SparseState(self, projector, pattern, parameters, priors, coefficients)


def _keyed(named: Named, scale: int) -> Coefficients:
    return {Key(name, scale): array for name, array in named.items()}


def _of_scale(coefficients: Coefficients, scale: int) -> Named:
    return {key.name: array for key, array in coefficients.items() if key.scale == scale}


def _log_submesh(reader: SurfaceReader, parameters: Parameters) -> Array:
    """The sd of what is too fine for a cell goes as (edge / range)^ν."""
    return -parameters.process.smoothness * reader.surfaces(parameters.variation, "range")


def _pair_factors(logs: Array) -> Array:
    """(n, p, p): what multiplies a covariance, from the logs (n, p) of the factors on its sds."""
    return np.exp(logs[:, :, None] + logs[:, None, :])


class SparseState(IndependentState[Projector]):
    """The projector to all the sites, and each scale's Q and sub-mesh table."""

    def __init__(
        self,
        engine: SparseEngine,
        projector: Projector,
        pattern: PosteriorPattern,
        parameters: Parameters,
        priors: list[Prior],
        coefficients: Coefficients,
    ) -> None:
        self.latent = engine.latent
        self.evens = engine.evens
        self.projector = projector
        self.pattern = pattern
        self.parameters = parameters
        self.process = parameters.spde
        self.priors = priors
        self.filter = None
        if self.latent.is_filtered:
            values = np.concatenate([prior.filter_values() for prior in priors])
            self.filter = Filter(self.latent.stencil, values)
        self.submesh_tables = [coefficients[Key("submesh", scale)] for scale in range(len(priors))]
        self.log_submesh = coefficients.get(_LOG_SUBMESH)

    def solver(self, group: ReplicateGroup) -> "SparseSolver":
        return SparseSolver(self, group)

    def sensitivity(self) -> Coefficients:
        """The derivative of ½ log|Q|."""
        sensitivity = {}
        for scale, prior in enumerate(self.priors):
            for name, derivative in prior.determinant_sensitivity().items():
                sensitivity[Key(name, scale)] = derivative / 2
        return sensitivity

    def targets(self, points: Array, scale: int | None = None) -> tuple[Projector, Array]:
        projector = self.latent.projector(points, self.process)
        if scale is not None:
            projector = projector.only(scale)
        covariance = projector.submesh_covariance(self.submesh_tables)
        if self.log_submesh is not None:
            reader = SurfaceReader(points, self.latent.block)
            covariance *= _pair_factors(_log_submesh(reader, self.parameters))
        return projector, covariance

    def even_variance(self, inverse: Array) -> EvenVariance:
        """What takes the ripple out of a field on one mesh, given the selected inverse."""
        mesh, factors = tessellation_of(self.latent.meshes[0]), np.ones((1, 1))
        if self.log_submesh is not None:
            reader = SurfaceReader(mesh.nodes, self.latent.block)
            factors = np.exp(2 * _log_submesh(reader, self.parameters))
        submesh = self.latent.submeshes[0].cell_means(self.submesh_tables[0])
        return EvenVariance(mesh, partial(self.pattern.sandwich, inverse), submesh, factors)


class _ShiftDerivative(NamedTuple):
    """∂A in one variable's shift along one axis: `slopes` in place of its weights."""

    variable: int
    axis: int
    interpolation: Interpolation
    slopes: Array  # (m, corners)


class SparseSolver(IndependentSolver[Projector]):
    """The Cholesky factor of Q_c."""

    def __init__(self, state: SparseState, group: ReplicateGroup) -> None:
        self._state = state
        self._group = group
        self._projector = state.projector[group.rows]
        self._submesh_factors: Array | float = 1.0
        if state.log_submesh is not None:
            self._submesh_factors = _pair_factors(state.log_submesh[group.rows])
        blocks = self._submesh() + group.nugget_blocks(state.nugget)
        noise = site_noise(blocks, group, state.process.sd**2)
        self.noise_precision, log_det_noise = invert_blocks(noise, group.observed)

        precision = state.pattern.precision(
            state.priors, state.filter, self._projector, self.noise_precision
        )
        self._factor = factorize(state.pattern.analysis, precision)
        log_det_q = sum(prior.log_determinant for prior in state.priors)
        self.log_determinant = self._factor.log_determinant - log_det_q + log_det_noise
        self.nbytes = self._factor.panels.nbytes + precision.nbytes
        self._selected_inverse: PosteriorInverse | None = None
        self._even_variance: EvenVariance | None = None

    def _submesh(self) -> Array:
        """The sub-mesh covariance at the sites: (m, p, p)."""
        tables = self._state.submesh_tables
        return self._projector.submesh_covariance(tables) * self._submesh_factors

    @property
    def _inverse(self) -> PosteriorInverse:
        # Not a cached_property, whose lock in Python 3.11 would make the groups take turns.
        if self._selected_inverse is None:
            self._selected_inverse = self._state.pattern.inverse(self._factor, self._state.filter)
        return self._selected_inverse

    def solve(self, columns: Array) -> Solution:
        spread = self._projector.spread(self.noise_precision @ columns)
        field = self._factor.solve(filtered(self._state.filter, spread, transposed=True))
        misfit = self._read(self._projector, field)
        np.subtract(columns, misfit, out=misfit)
        return Solution(self.noise_precision @ misfit, field)

    def _read(self, projector: Projector, latent: Array) -> Array:
        return projector.read(filtered(self._state.filter, latent))

    def field_product(self, columns: Array) -> Array:
        state = self._state
        spread = filtered(state.filter, self._projector.spread(columns), transposed=True)
        on_mesh = self._read(self._projector, state.latent.solve(state.priors, spread))
        return on_mesh + self._submesh() @ columns

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        if cross and not self._projector.colocated.all():
            return self._inverse_blocks_by_solving()
        covariance = self._state.pattern.covariance(self._inverse.field, self._projector)
        return self.noise_precision - self.noise_precision @ covariance @ self.noise_precision

    def _inverse_blocks_by_solving(self) -> Array:
        """The blocks for variables that are read in different cells, and so lie off the pattern."""
        m, p, _ = self.noise_precision.shape
        blocks = np.empty((m, p, p))
        for rows in np.array_split(np.arange(m), 1 + m // _SITES_AT_ONCE):
            batch = np.arange(len(rows))
            unit_columns = np.zeros((m, p, len(rows), p))
            unit_columns[rows, :, batch] = np.eye(p)
            solution = self.solve(unit_columns.reshape(m, p, -1))
            blocks[rows] = solution.weights.reshape(unit_columns.shape)[rows, :, batch]
        return blocks

    def sensitivity(self, residual: Solution, count: int) -> Coefficients:
        state, projector = self._state, self._projector
        weights = residual.weights
        # The derivative in R is ½ Σ (w wᵀ − V⁻¹), over the replicates' w = V⁻¹ r.
        in_noise = (weights @ weights.mT - count * self.inverse_blocks(cross=False)) / 2
        sensitivity = {NUGGET: self._group.nugget_blocks(in_noise).sum(axis=0)}
        in_submesh = in_noise * self._submesh_factors
        for scale, in_filter in enumerate(self._filter_sensitivity(residual, count)):
            # The state adds the derivative of ½ log|Q|.
            inverse = state.pattern.of_scale(self._inverse.latent, scale)
            mean = residual.field[state.latent.slices[scale]]
            of_prior = state.priors[scale].sensitivity(inverse, count, mean, in_filter)
            sensitivity |= _keyed(of_prior, scale)

            levels = len(state.submesh_tables[scale])
            in_table = projector.submesh_weights[scale].sum_by_level(in_submesh, levels)
            sensitivity[Key("submesh", scale)] = in_table * projector.colocated
        if state.process.shift is not None:
            sensitivity[_SHIFT] = self._shift_sensitivity(
                residual, count, state.process.shift.shape
            )
        if state.log_submesh is not None:
            sensitivity[_LOG_SUBMESH] = np.zeros_like(state.log_submesh)
            sensitivity[_LOG_SUBMESH][self._group.rows] = 2 * np.sum(in_noise * self._submesh(), 2)
        return sensitivity

    def _filter_sensitivity(self, residual: Solution, count: int) -> list[Array] | list[None]:
        """Σ (wᵀ A ∂N μ − tr(Aᵀ R⁻¹ A ∂N Q_c⁻¹ Nᵀ)) over the replicates, in each scale's N."""
        state, products = self._state, self._state.pattern.products
        if products is None:
            return [None] * len(state.priors)
        spread = self._projector.spread(residual.weights)
        quadratic = products.stencil.outer(spread, residual.field).diagonal(axis1=1, axis2=2)
        of_data = state.pattern.data_precision(self._projector, self.noise_precision)
        traces = products.trace_slopes(of_data, self._inverse.half)
        starts = state.latent.stencil.indptr[state.latent.offsets[1:-1]]
        return np.split(quadratic - count * traces, starts)

    def _shift_derivatives(self) -> Iterator[_ShiftDerivative]:
        for variable, interpolation in enumerate(self._projector.interpolations):
            if interpolation.slopes is not None:
                for axis, slopes in enumerate(interpolation.slopes):
                    yield _ShiftDerivative(variable, axis, interpolation, slopes)

    def _shift_sensitivity(self, residual: Solution, count: int, shape: tuple[int, ...]) -> Array:
        """Σ (wᵀ ∂A μ − tr(R⁻¹ ∂A Q_c⁻¹ Aᵀ)) over the replicates: (p, d)."""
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
            named = _of_scale(tangents, scale)
            forcing[nodes] = -state.priors[scale].precision_products(field[nodes], named)
        if _SHIFT in tangents:
            self._add_shift_terms(residual, tangents[_SHIFT], derivatives, forcing)
        if state.filter is not None:
            self._add_filter_terms(residual, tangents, derivatives, forcing)

        # The nugget's parameters have no forcing, and need no solve with Q.
        forced = np.flatnonzero(forcing.any(axis=(0, 1, 2)))
        if len(forced) > 0:
            forcing = forcing[..., forced].reshape(*field.shape[:2], -1)
            response = self._read(projector, state.latent.solve(state.priors, forcing))
            response = response.reshape(*weights.shape, len(forced))
            for place, parameter in enumerate(forced):  # one by one, to spare a large copy
                derivatives[..., parameter] += response[..., place]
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
        state = self._state
        spread = self._projector.spread(residual.weights)
        by_scale = [_of_scale(tangents, scale) for scale in range(len(state.priors))]
        for parameter in range(forcing.shape[3]):
            pairs = zip(state.priors, by_scale, strict=True)
            values = np.concatenate(
                [prior.filter_tangent(named, parameter) for prior, named in pairs]
            )
            if values.any():
                moved = Filter(state.latent.stencil, values)
                derivatives[..., parameter] += self._projector.read(moved.apply(residual.field))
                forcing[..., parameter] += moved.apply(spread, transposed=True)

    def _noise_derivatives(self, weights: Array, tangents: Coefficients) -> Array:
        """∂R w: (m, p, c, q)."""
        derivatives = nugget_derivatives(self._group, tangents, weights)
        for scale, submesh_weights in enumerate(self._projector.submesh_weights):
            for parameter, table in enumerate(tangents[Key("submesh", scale)]):
                if table.any():
                    blocks = submesh_weights.covariance(table * self._projector.colocated)
                    derivatives[..., parameter] += (blocks * self._submesh_factors) @ weights
        if _LOG_SUBMESH in tangents:
            submesh = self._submesh()
            for parameter, logs in enumerate(tangents[_LOG_SUBMESH][:, self._group.rows]):
                blocks = submesh * (logs[:, :, None] + logs[:, None, :])
                derivatives[..., parameter] += blocks @ weights
        return derivatives

    def moments(self, solution: Solution, targets: Projector) -> tuple[Array, Array]:
        covariance = self._state.pattern.covariance(self._inverse.field, targets)
        return self._read(targets, solution.field), covariance

    def ripple_correction(self, targets: Projector, variance: Array, to_site: Array) -> Array:
        if not self._state.evens:
            return np.zeros_like(variance)
        if self._even_variance is None:
            self._even_variance = self._state.even_variance(self._inverse.field)
        return self._even_variance.correction(targets.interpolations[0], variance, to_site)

    def errors(self, targets: Projector, generators: draws.Streams) -> Array:
        white = draws.white(generators, targets.node_count, self._state.latent.block)
        return self._read(targets, self._factor.colour(white))

    def sum_variances(self, targets: Projector, columns: Array) -> Array:
        spread = filtered(self._state.filter, targets.spread(columns), transposed=True)
        return np.sum(spread * self._factor.solve(spread), axis=(0, 1))
