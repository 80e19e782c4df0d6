"""The dense engine. Between the observed values v and w, of the variables i and j,

    V_vw = Σ_scales C_ij(‖x_v − x_w‖) + R_vw,

where x are the places at which a scale is read, and R is the noise of values that share a site.
So the parameters enter through each scale's table of C and its places, and through the nugget.
V has one row for each observed value, site by site, and a `Solution.field` is V⁻¹ B in that form:
(values, c).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from xspde.common import Array, memory
from xspde.common.threads import parallel_map, serial_blas
from xspde.engines import footprint
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.dense import kernels, tables
from xspde.engines.dense.kernels import Knots, Readings
from xspde.engines.dense.places import Chart, radius_for
from xspde.engines.engine import (
    NUGGET,
    Coefficients,
    Engine,
    Key,
    Solution,
    Solver,
    State,
    both_observed,
    invert_blocks,
    site_noise,
)
from xspde.gmrf import draws
from xspde.gmrf.projector import max_displacement
from xspde.model.parameters import Parameters
from xspde.model.process import Process, SystemSum

MAX_VALUES = 6000  # sites × variables, in one replicate
_SAME_PLACE = 1e-11  # of the extent
_MOST_RATIO = 35  # of ranges, and
_MOST_SHIFT = 20  # in extents, that a fit can reach
_NUMBERS_AT_ONCE = 2_000_000  # in a batch of covariances with targets, or of sums by knot


def _check_size(load: footprint.Load, process: Process, what: str, remedy: str) -> None:
    count = load.dense_sites * len(process.smoothness)
    if count > MAX_VALUES:
        raise ValueError(
            f"A dense computation holds at most {MAX_VALUES:,} values, and {what} make "
            f"{count:,}. {remedy}"
        )
    memory.check(footprint.dense_bytes(process, load), f"A dense computation for {what}", remedy)


class DenseTargets(NamedTuple):
    points: Array  # (t, D)
    scales: list[int]  # whose sum is wanted


class DenseEngine(Engine[DenseTargets]):
    """With `chordal`, the sphere gets the flat covariance at straight distances, not its own."""

    needs_precise_tangents = False

    def __init__(self, data: Data, process: Process, *, chordal: bool) -> None:
        load = footprint.Load.of(data)
        _check_size(
            load,
            process,
            f"{load.dense_sites:,} sites of {data.size} variable(s)",
            "Use a system of SPDEs with method='sparse', or fewer sites.",
        )
        self.points = data.points
        self.chart = Chart.around(data.points, data.spherical)
        self.radius = radius_for(data.spherical, chordal)
        self._size = data.extent if data.extent > 0 else float(process.ranges.min())
        self.places_move = not process.isotropic
        self.knots = self._knots_for_sites(data, process)

    def _knots_for_sites(self, data: Data, process: Process) -> Knots:
        """Knots for all the distances between the sites' places, wherever a fit moves them."""
        sites = np.unique(data.points, axis=0)
        shortest = KDTree(sites).query(sites, 2)[0][:, 1].min() if len(sites) > 1 else 0.0
        longest = 2 * data.extent  # an arc is longer than its chord
        if isinstance(process, SystemSum):
            if not process.symmetric:
                shortest = 0.0
                longest += _MOST_SHIFT * data.extent + 2 * max_displacement(process)
            ratios = [own.anisotropy[0] for own in process.systems if own.stretch is not None]
            if ratios:
                stretch = max(*ratios, _MOST_RATIO) ** (1 if data.spherical else 0.5)
                shortest, longest = shortest / stretch, longest * stretch
        return self.knots_between(shortest / 2, longest)

    def knots_between(self, shortest: float, longest: float) -> Knots:
        if self.radius > 0:
            longest = min(longest, np.pi * self.radius)
        shortest = max(shortest, _SAME_PLACE * self._size)
        return Knots.between(shortest, longest, self.radius)

    def table(self, scale: Process, knots: Knots) -> Array:
        factor = self.chart.magnification(scale)
        return tables.tabulate(scale if factor == 1 else scale.rescaled(factor), knots)

    def coefficients(self, parameters: Parameters) -> Coefficients:
        coefficients = {NUGGET: parameters.nugget}
        for number, scale in enumerate(parameters.process.scales):
            coefficients[Key("table", number)] = self.table(scale, self.knots)
            if self.places_move:
                coefficients[Key("places", number)] = self.chart.places(self.points, scale)
        return coefficients

    def at(self, parameters: Parameters) -> "DenseState":
        return DenseState(self, parameters)


class DenseState(State[DenseTargets]):
    """Each scale's table, and its places for all the sites."""

    def __init__(self, engine: DenseEngine, parameters: Parameters) -> None:
        self.engine = engine
        self.process = parameters.process
        self.nugget = parameters.nugget
        scales = self.process.scales
        if any(engine.chart.reaches_seam(engine.points, scale) for scale in scales):
            raise np.linalg.LinAlgError("The anisotropy is too strong for so wide a region.")
        self.tables = [engine.table(scale, engine.knots) for scale in scales]
        self.places = [engine.chart.places(engine.points, scale) for scale in scales]
        self.slopes = []
        if engine.places_move:
            self.slopes = [tables.slopes(table, engine.knots) for table in self.tables]

    def solver(self, group: ReplicateGroup) -> "DenseSolver":
        return DenseSolver(self, group)

    def targets(self, points: Array, scale: int | None = None) -> tuple[DenseTargets, Array]:
        scales = list(range(len(self.tables))) if scale is None else [scale]
        return DenseTargets(points, scales), np.zeros((len(points), *self.nugget.shape))

    def variance(self, scales: list[int]) -> Array:
        """The covariance (p, p) of some scales' sum, if its variables are read at one place."""
        return np.sum([self.tables[number][0] for number in scales], axis=0)


def _readings(places: Array, observed: Array) -> Readings:
    """The `observed` values (m, p) of sites whose `places` are (m, 1 or p, D)."""
    site, variable = np.nonzero(observed)
    if places.shape[1] == 1:
        return Readings(places[:, 0].copy(), site.copy(), variable.copy())
    return Readings(places[observed], np.arange(len(site)), variable.copy())


class _TargetScale(NamedTuple):
    """One scale's part of the covariances with some targets."""

    sites: Readings
    places: Array  # of the targets: (t, 1 or p, D)
    knots: Knots
    table: Array

    def targets(self, rows: Array | slice) -> Readings:
        places = self.places[rows]
        return _readings(places, np.ones((len(places), self.table.shape[1]), bool))


class DenseSolver(Solver[DenseTargets]):
    """The Cholesky factor U of V = Uᵀ U.

    BLAS keeps to one thread. NumPy and SciPy each have their own, whose threads would wait for
    work on the cores that the other needs.
    """

    most_informing = 100

    @serial_blas()
    def __init__(self, state: DenseState, group: ReplicateGroup) -> None:
        self._state = state
        self._group = group
        self._knots = state.engine.knots
        self._readings = [_readings(own[group.rows], group.observed) for own in state.places]
        m, p = group.observed.shape
        variance = np.sum([table[0].diagonal() for table in state.tables], axis=0)
        noise = site_noise(np.broadcast_to(state.nugget, (m, p, p)), group, variance)
        self.noise_precision = invert_blocks(noise, group.observed)[0]

        # The pairs of values that share a site: their places in blocks (m, p, p), and in V.
        site, first, second = np.nonzero(np.triu(both_observed(group.observed)))
        number = np.cumsum(group.observed).reshape(m, p) - 1
        self._in_blocks = site, first, second
        self._in_matrix = number[site, first], number[site, second]

        self._size = int(group.observed.sum())
        self._root = np.zeros((self._size, self._size))
        for readings, table in zip(self._readings, state.tables, strict=True):
            kernels.interpolate(readings, readings, self._knots, table, True, self._root)
        self._root[self._in_matrix] += noise[self._in_blocks]
        # LAPACK refuses an empty matrix.
        if self._size > 0 and not kernels.factor(self._root.ravel(), self._size):
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
        self.log_determinant = 2 * float(np.log(self._root.diagonal()).sum())
        self.nbytes = self._root.nbytes

    @serial_blas()
    def _inverse(self) -> Array:
        """The upper triangle of V⁻¹."""
        inverse = self._root.copy()
        if self._size > 0:
            kernels.invert(inverse.ravel(), self._size)
        return inverse

    def _diagonal_blocks(self, matrix: Array) -> Array:
        """(m, p, p), from the upper triangle of a matrix that is shaped like V."""
        blocks = np.zeros_like(self.noise_precision)
        blocks[self._in_blocks] = blocks.mT[self._in_blocks] = matrix[self._in_matrix]
        return blocks

    def solve(self, columns: Array) -> Solution:
        observed = self._group.observed
        field = linalg.cho_solve((self._root.T, True), columns[observed], check_finite=False)
        weights = np.zeros(columns.shape)
        weights[observed] = field
        return Solution(weights, field)

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        return self._diagonal_blocks(self._inverse())

    def sensitivity(self, residual: Solution) -> Coefficients:
        # The derivative in V is ½ Σ (w wᵀ − V⁻¹), over the replicates' w = V⁻¹ r.
        w = residual.field
        in_matrix = self._inverse()
        if self._size > 0:
            linalg.blas.dsyrk(0.5, w, -0.5 * w.shape[1], in_matrix.T, lower=True, overwrite_c=True)
        sensitivity = {NUGGET: self._diagonal_blocks(in_matrix).sum(axis=0)}
        for scale, readings in enumerate(self._readings):
            in_table = np.zeros_like(self._state.tables[scale])
            kernels.sum_into_table(readings, self._knots, in_matrix, in_table)
            sensitivity[Key("table", scale)] = in_table
            if self._state.engine.places_move:
                sensitivity[Key("places", scale)] = self._place_sensitivity(scale, in_matrix)
        return sensitivity

    def _place_index(self, scale: int) -> tuple[Array, Array]:
        """Where each value's place lies among the state's (n, 1 or p)."""
        site, variable = np.nonzero(self._group.observed)
        return self._group.rows[site], variable % self._state.places[scale].shape[1]

    def _gradients(self, scale: int) -> Iterator[Array]:
        """For each axis, the upper triangle of ∂V_vw / ∂x_v. The lower one is minus its mirror."""
        readings, slopes = self._readings[scale], np.zeros_like(self._root)
        kernels.interpolate(
            readings, readings, self._knots, self._state.slopes[scale], True, slopes
        )
        for x in self._state.places[scale][self._place_index(scale)].T:
            yield slopes * (x[:, None] - x)

    def _place_sensitivity(self, scale: int, in_matrix: Array) -> Array:
        sensitivity = np.zeros_like(self._state.places[scale])
        for axis, gradient in enumerate(self._gradients(scale)):
            gradient *= in_matrix
            by_value = 2 * (gradient.sum(axis=1) - gradient.sum(axis=0))
            np.add.at(sensitivity[..., axis], self._place_index(scale), by_value)
        return sensitivity

    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        derivatives = np.einsum("qij,mjc->micq", tangents[NUGGET], residual.weights)
        w, observed = np.ascontiguousarray(residual.field), self._group.observed
        for scale in range(len(self._readings)):
            derivatives[observed] += self._through_table(scale, w, tangents[Key("table", scale)])
            if self._state.engine.places_move:
                moves = tangents[Key("places", scale)]
                derivatives[observed] += self._through_places(scale, w, moves)
        return derivatives

    def _through_table(self, scale: int, w: Array, tangents: Array) -> Array:
        """∂V w (values, c, q), from the table's tangents (q, knots, p, p)."""
        readings = self._readings[scale]
        q, knots, p, _ = tangents.shape
        count = w.shape[1]
        # The table is symmetric, so its last axis can stand for the variable of the result.
        by_knot = tangents.transpose(1, 2, 3, 0).reshape(knots * p, p * q)
        # These sums serve all the parameters, so no derivative of V is ever formed.
        batches = 1 + len(readings.places) * count * knots * p // _NUMBERS_AT_ONCE
        by_place = []
        for centres in np.array_split(readings.places, batches):
            sums = np.zeros((len(centres), count, knots, p))
            kernels.sum_by_knot(centres, readings, self._knots, w, sums)
            by_place.append((sums.reshape(-1, knots * p) @ by_knot).reshape(-1, count, p, q))
        return np.concatenate(by_place)[readings.place_of, :, readings.variables]

    def _through_places(self, scale: int, w: Array, tangents: Array) -> Array:
        """∂V w (values, c, q), from the places' tangents (q, n, 1 or p, D).

        With the gradients E and the tangents t along one axis, ∂V_vw = E_vw (t_v − t_w).
        """
        site, variable = self._place_index(scale)
        derivatives = np.zeros((*w.shape, len(tangents)))
        for axis, upper in enumerate(self._gradients(scale)):
            t = tangents[:, site, variable, axis].T[:, None]
            moved = (t * w[..., None]).reshape(len(w), w.shape[1] * len(tangents))
            derivatives += t * (upper @ w - upper.T @ w)[..., None]
            derivatives -= (upper @ moved - upper.T @ moved).reshape(derivatives.shape)
        return derivatives

    def _target_scales(self, targets: DenseTargets) -> list[_TargetScale]:
        engine, parts = self._state.engine, []
        for number in targets.scales:
            scale = self._state.process.scales[number]
            places = engine.chart.places(targets.points, scale)
            everywhere = np.concatenate([places, self._state.places[number]])
            diagonal = np.linalg.norm(np.ptp(everywhere, axis=(0, 1)))
            knots = engine.knots_between(0, 2 * diagonal)
            parts.append(
                _TargetScale(self._readings[number], places, knots, engine.table(scale, knots))
            )
        return parts

    def _cross_covariance(self, parts: list[_TargetScale], rows: Array) -> Array:
        """Between some of the targets and the observed values: (rows · p, values)."""
        matrix = np.zeros((len(rows) * len(self._state.nugget), self._size))
        for part in parts:
            kernels.interpolate(
                part.targets(rows), part.sites, part.knots, part.table, False, matrix
            )
        return matrix

    def _whiten(self, rows: Array) -> Array:
        """rows U⁻¹."""
        return linalg.solve_triangular(self._root.T, rows.T, lower=True, check_finite=False).T

    def moments(self, solution: Solution, targets: DenseTargets) -> tuple[Array, Array]:
        p, t = len(self._state.nugget), len(targets.points)
        parts = self._target_scales(targets)
        variance = self._state.variance(targets.scales)

        def krige(rows: Array) -> tuple[Array, Array]:
            cross = self._cross_covariance(parts, rows)
            whitened = self._whiten(cross).reshape(len(rows), p, self._size)
            mean = (cross @ solution.field).reshape(len(rows), p, solution.field.shape[1])
            return mean, variance - whitened @ whitened.mT

        batches = np.array_split(np.arange(t), 1 + t * p * self._size // _NUMBERS_AT_ONCE)
        means, covariances = zip(*parallel_map(krige, batches), strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def errors(self, targets: DenseTargets, generators: draws.Streams) -> Array:
        state, t = self._state, len(targets.points)
        remedy = "Draw at fewer, or fit with method='sparse'."
        _check_size(footprint.Load(t), state.process, "these targets", remedy)
        parts = self._target_scales(targets)
        whitened = self._whiten(self._cross_covariance(parts, np.arange(t)))
        covariance = -whitened @ whitened.T
        for part in parts:
            readings = part.targets(slice(None))
            kernels.interpolate(readings, readings, part.knots, part.table, False, covariance)
        # Free of units, so that rounding harms no variable more than another. It may be singular.
        sd = np.tile(np.sqrt(state.variance(targets.scales).diagonal()), t)
        covariance /= np.outer(sd, sd)
        eigenvalues, eigenvectors = linalg.eigh(covariance)
        # The symmetric root, because the signs of the eigenvectors turn on the last digits.
        root = sd[:, None] * (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
        return (root @ draws.white(generators, len(sd))).reshape(t, -1, len(generators))
