"""The mesh-free engine for small data: V is formed and factored whole.

Between sites a and b, V_ab = C(‖s_a − s_b‖) + δ_ab R_a. The covariance C is computed as a table
(knots, p, p) and interpolated, so V is linear in the table and the nugget. V has one row for each
observed value, site by site, and a `Solution.field` is V⁻¹ B in that form: (values, c).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from xspde.common import Array, memory
from xspde.engines import footprint
from xspde.engines.data import Data, ReplicateGroup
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
from xspde.model.parameters import Parameters

MAX_VALUES = 6000  # sites × variables
_TABLE = Key("table")
# Lagrange interpolation through six knots at this step is good to about 1e-11.
_STEP = 0.025
_STENCIL = 6
_UNIT = 1e-8  # of the extent; the knots are evenly spaced below it, and geometrically above
_PAIRS_AT_ONCE = 500_000  # of a site and a target
_SUMS_AT_ONCE = 5_000_000  # by knot, for the derivatives


@dataclass(frozen=True)
class _DistanceGrid:
    """Knots at the distances unit · sinh(STEP · i), at which the covariance is tabulated."""

    unit: float

    def knots(self, longest: float) -> Array:
        count = int(np.arcsinh(longest / self.unit) / _STEP) + _STENCIL + 1
        return self.unit * np.sinh(_STEP * np.arange(count))

    def interpolation(self, distance: Array, knot_count: int) -> sparse.csr_array:
        """The matrix (distances, knots) from a table to its values at the flattened distances."""
        position = np.arcsinh(distance.ravel() / self.unit) / _STEP
        first_knot = np.maximum(position.astype(np.int32) - (_STENCIL // 2 - 1), 0)
        offset = position - first_knot
        weights = np.ones((len(position), _STENCIL))
        for a, b in np.ndindex(_STENCIL, _STENCIL):
            if a != b:
                weights[:, a] *= (offset - b) / (a - b)
        columns = (first_knot[:, None] + np.arange(_STENCIL, dtype=np.int32)).ravel()
        row_starts = np.arange(0, weights.size + 1, _STENCIL)
        shape = (len(position), knot_count)
        return sparse.csr_array((weights.ravel(), columns, row_starts), shape=shape)


def _assemble(interpolation: sparse.csr_array, table: Array, rows: int, columns: int) -> Array:
    """The covariance matrix (rows · p, columns · p), from the interpolation to their distances."""
    knots, p, _ = table.shape
    blocks = (interpolation @ table.reshape(knots, p * p)).reshape(rows, columns, p, p)
    return blocks.transpose(0, 2, 1, 3).reshape(rows * p, columns * p)


def _check_size(load: footprint.Load, variables: int, what: str, remedy: str) -> None:
    count = load.sites * variables
    if count > MAX_VALUES:
        raise ValueError(
            f"A dense computation holds at most {MAX_VALUES:,} values, and {what} make "
            f"{count:,}. {remedy}"
        )
    memory.check(footprint.dense_bytes(variables, load), f"A dense computation for {what}", remedy)


class DenseEngine(Engine[Array]):
    """On the sphere, the flat covariance is taken at chordal distances, where it stays valid."""

    def __init__(self, data: Data) -> None:
        _check_size(
            footprint.Load.of(data),
            data.size,
            f"{len(data.points):,} sites of {data.size} variable(s)",
            "Use a system of SPDEs with method='sparse', or fewer sites.",
        )
        self.points = data.points
        self.grid = _DistanceGrid(_UNIT * data.extent if data.extent > 0 else _UNIT)
        distance = cdist(data.points, data.points)
        self.knots = self.grid.knots(distance.max())
        self.interpolation = self.grid.interpolation(distance, len(self.knots))  # (n², knots)

    def coefficients(self, parameters: Parameters) -> Coefficients:
        return {_TABLE: parameters.process.covariance(self.knots), NUGGET: parameters.nugget}

    def at(self, parameters: Parameters) -> "DenseState":
        return DenseState(self, parameters)

    def sum_by_knot(self, row: int, columns: Array) -> Array:
        """(knots, c): columns (n, c) summed over the sites, by their distance from site `row`."""
        n, matrix = len(self.points), self.interpolation
        # That site's n rows of the CSR matrix, read as CSC, are their transpose.
        span = slice(matrix.indptr[row * n], matrix.indptr[(row + 1) * n])
        starts = np.arange(0, _STENCIL * n + 1, _STENCIL)
        shape = (len(self.knots), n)
        return sparse.csc_array((matrix.data[span], matrix.indices[span], starts), shape) @ columns


class DenseState(State[Array]):
    """The field's covariance between all the sites."""

    def __init__(self, engine: DenseEngine, parameters: Parameters) -> None:
        self.engine = engine
        self.process = parameters.process
        self.nugget = parameters.nugget
        n, table = len(engine.points), self.process.covariance(engine.knots)
        self.covariance = _assemble(engine.interpolation, table, n, n)

    def solver(self, group: ReplicateGroup) -> "DenseSolver":
        return DenseSolver(self, group)

    def targets(self, points: Array, scale: int | None = None) -> tuple[Array, Array]:
        return points, np.zeros((len(points), *self.nugget.shape))

    def between(self, a: Array, b: Array) -> Array:
        """The field's covariance between two sets of points: (a · p, b · p)."""
        grid = self.engine.grid
        distance = cdist(a, b)
        table = self.process.covariance(grid.knots(distance.max(initial=0)))
        return _assemble(grid.interpolation(distance, len(table)), table, len(a), len(b))


class DenseSolver(Solver[Array]):
    """The Cholesky factor L of V."""

    def __init__(self, state: DenseState, group: ReplicateGroup) -> None:
        self._state = state
        self._group = group
        m, p = group.observed.shape
        noise = site_noise(np.broadcast_to(state.nugget, (m, p, p)), group, state.process.sd**2)
        self.noise_precision = invert_blocks(noise, group.observed)[0]

        site, variable = np.nonzero(group.observed)
        # The rows of the state's covariance that make those of V.
        self._index = group.rows[site] * p + variable
        # The pairs of values that share a site: their places in V, and in blocks (m, p, p).
        first, second = np.nonzero(site[:, None] == site)
        self._in_matrix = first, second
        self._in_blocks = site[first], variable[first], variable[second]

        matrix = state.covariance[np.ix_(self._index, self._index)]
        matrix[self._in_matrix] += noise[self._in_blocks]
        self._root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(self._root.diagonal()).sum())
        self.nbytes = 2 * matrix.nbytes

    def _inverse(self) -> Array:
        if len(self._root) == 0:  # LAPACK refuses an empty matrix
            return self._root
        lower = linalg.lapack.dpotri(self._root, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def _diagonal_blocks(self, matrix: Array) -> Array:
        """(m, p, p), from a matrix shaped like V."""
        blocks = np.zeros_like(self.noise_precision)
        blocks[self._in_blocks] = matrix[self._in_matrix]
        return blocks

    def solve(self, columns: Array) -> Solution:
        observed = self._group.observed
        field = linalg.cho_solve((self._root, True), columns[observed], check_finite=False)
        weights = np.zeros(columns.shape)
        weights[observed] = field
        return Solution(weights, field)

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        return self._diagonal_blocks(self._inverse())

    def sensitivity(self, residual: Solution) -> Coefficients:
        engine = self._state.engine
        n, p = len(engine.points), len(self._state.nugget)
        # The derivative in V is ½ Σ (w wᵀ − V⁻¹), over the replicates' w = V⁻¹ r.
        w = residual.field
        in_matrix = (w @ w.T - w.shape[1] * self._inverse()) / 2
        all_sites = np.zeros((n * p, n * p))
        all_sites[np.ix_(self._index, self._index)] = in_matrix
        by_pair = all_sites.reshape(n, p, n, p).transpose(0, 2, 1, 3).reshape(n * n, p * p)
        return {
            _TABLE: (engine.interpolation.T @ by_pair).reshape(-1, p, p),
            NUGGET: self._diagonal_blocks(in_matrix).sum(axis=0),
        }

    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        engine, rows = self._state.engine, self._group.rows
        m, p, count = residual.weights.shape
        weights = np.zeros((len(engine.points), p * count))
        weights[rows] = residual.weights.reshape(m, p * count)
        # These sums serve all the parameters, so no derivative of V is ever formed.
        derivatives = np.einsum("qij,mjc->micq", tangents[NUGGET], residual.weights)
        batches = 1 + len(engine.knots) * residual.weights.size // _SUMS_AT_ONCE
        for batch in np.array_split(np.arange(m), batches):
            sums = np.empty((len(batch), len(engine.knots), p, count))
            for i, row in enumerate(rows[batch]):
                sums[i] = engine.sum_by_knot(row, weights).reshape(-1, p, count)
            of_field = np.einsum("qkij,mkjc->micq", tangents[_TABLE], sums, optimize=True)
            derivatives[batch] += of_field
        return derivatives

    def _cross_covariance(self, targets: Array) -> Array:
        """Between the observed values and the targets: (values, t · p)."""
        return self._state.between(self._state.engine.points, targets)[self._index]

    def _whiten(self, columns: Array) -> Array:
        """L⁻¹ columns."""
        return linalg.solve_triangular(self._root, columns, lower=True, check_finite=False)

    def moments(self, solution: Solution, targets: Array) -> tuple[Array, Array]:
        p = len(self._state.nugget)
        batches = 1 + len(targets) * len(self._state.engine.points) // _PAIRS_AT_ONCE
        means, covariances = [], []
        for points in np.array_split(targets, batches):
            cross = self._cross_covariance(points)
            whitened = self._whiten(cross).T.reshape(len(points), p, len(cross))
            means.append((cross.T @ solution.field).reshape(len(points), p, -1))
            covariances.append(self._state.process.variance - whitened @ whitened.mT)
        return np.concatenate(means), np.concatenate(covariances)

    def errors(self, targets: Array, generators: draws.Streams) -> Array:
        sd = np.tile(self._state.process.sd, len(targets))
        remedy = "Draw at fewer, or fit with method='sparse'."
        _check_size(footprint.Load(len(targets)), len(self._state.nugget), "these targets", remedy)
        whitened = self._whiten(self._cross_covariance(targets))
        covariance = self._state.between(targets, targets) - whitened.T @ whitened
        # Free of units, so that rounding harms no variable more than another. It may be singular.
        covariance /= np.outer(sd, sd)
        eigenvalues, eigenvectors = linalg.eigh(covariance)
        root = sd[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        return (root @ draws.white(generators, len(sd))).reshape(len(targets), -1, len(generators))
