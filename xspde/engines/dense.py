"""The mesh-free engine for small data: V is formed and factored whole."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from xspde.common import Array
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.engine import (
    Coefficients,
    Engine,
    Solution,
    Solver,
    State,
    invert_blocks,
    site_noise,
)
from xspde.gmrf import draws
from xspde.model.parameters import Parameters
from xspde.model.process import Process

MAX_VALUES = 6000  # sites × variables
_STEP = 0.025


@dataclass(frozen=True)
class _Ruler:
    """Distances unit · sinh(STEP · i), between which the covariance is interpolated."""

    unit: float

    def knots(self, longest: float) -> Array:
        count = int(np.arcsinh(longest / self.unit) / _STEP) + 7
        return self.unit * np.sinh(_STEP * np.arange(count))

    def matrix(self, distance: Array, count: int) -> sparse.csr_array:
        """Lagrange interpolation through six knots, which is good to about 1e-11."""
        position = np.arcsinh(distance.ravel() / self.unit) / _STEP
        first = np.maximum(position.astype(np.int32) - 2, 0)
        offset, weights = position - first, np.ones((len(first), 6))
        for a, b in np.ndindex(6, 6):
            if a != b:
                weights[:, a] *= (offset - b) / (a - b)
        columns = (first[:, None] + np.arange(6, dtype=np.int32)).ravel()
        starts = np.arange(0, weights.size + 1, 6)
        return sparse.csr_array((weights.ravel(), columns, starts), shape=(len(first), count))


def _assemble(matrix: sparse.csr_array, table: Array, shape: tuple[int, ...]) -> Array:
    """(a, p, b, p) from the interpolation to a × b distances."""
    blocks = (matrix @ table.reshape(len(table), -1)).reshape(*shape, *table.shape[1:])
    return blocks.transpose(0, 2, 1, 3)


def check_size(count: int, what: str, remedy: str) -> None:
    if count > MAX_VALUES:
        raise ValueError(
            f"A dense computation holds at most {MAX_VALUES:,} values, and {what} make "
            f"{count:,}. {remedy}"
        )


class DenseEngine(Engine):
    """On the sphere, the flat covariance is taken at chordal distances, where it stays valid."""

    def __init__(self, data: Data) -> None:
        check_size(
            data.values[..., 0].size,
            f"{len(data.points):,} sites of {data.size} variable(s)",
            "Use a system of SPDEs with method='sparse', or fewer sites.",
        )
        self.points, self.ruler = data.points, _Ruler(1e-8 * data.extent or 1e-8)
        distance = cdist(data.points, data.points)
        self.knots = self.ruler.knots(distance.max())
        self.matrix = self.ruler.matrix(distance, len(self.knots))

    def coefficients(self, parameters: Parameters) -> Coefficients:
        process, nugget = parameters.process, parameters.nugget
        return {"table": process.covariance(self.knots), "nugget": nugget}

    def at(self, parameters: Parameters) -> State:
        return DenseState(self, parameters.process, parameters.nugget)

    def assemble(self, table: Array) -> Array:
        n = len(self.points)
        return _assemble(self.matrix, table, (n, n)).reshape(n * table.shape[1], -1)


class DenseState(State):
    def __init__(self, engine: DenseEngine, process: Process, nugget: Array) -> None:
        self.engine, self.process, self.nugget = engine, process, nugget
        self.field = engine.assemble(process.covariance(engine.knots))

    def given(self, group: ReplicateGroup) -> Solver:
        return DenseSolver(self, group)

    def targets(self, points: Array, scale: int | None = None) -> tuple[Array, Array]:
        return points, np.zeros((len(points), *self.nugget.shape))

    def between(self, a: Array, b: Array) -> Array:
        """The field's covariance between two sets of points: (a · p, b · p)."""
        distance, ruler = cdist(a, b), self.engine.ruler
        table = self.process.covariance(ruler.knots(distance.max(initial=0)))
        blocks = _assemble(ruler.matrix(distance, len(table)), table, distance.shape)
        return blocks.reshape(len(a) * len(self.nugget), len(b) * len(self.nugget))


class DenseSolver(Solver):
    def __init__(self, state: DenseState, group: ReplicateGroup) -> None:
        self._state, self._group = state, group
        m, p = group.observed.shape
        noise = site_noise(np.broadcast_to(state.nugget, (m, p, p)), group, state.process.sd**2)
        self.noise_precision = invert_blocks(noise, group.observed)[0]
        self._site, self._variable = np.nonzero(group.observed)
        self._index = group.rows[self._site] * p + self._variable
        self._same = np.nonzero(self._site[:, None] == self._site)
        a, b = self._same
        self._block = self._site[a], self._variable[a], self._variable[b]
        matrix = state.field[np.ix_(self._index, self._index)]
        matrix[self._same] += noise[self._block]
        self._root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(self._root.diagonal()).sum())
        self.size = 2 * matrix.nbytes

    def _inverse(self) -> Array:
        if not len(self._root):
            return self._root
        lower = linalg.lapack.dpotri(self._root, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def _blocks(self, matrix: Array) -> Array:
        blocks = np.zeros_like(self.noise_precision)
        blocks[self._block] = matrix[self._same]
        return blocks

    def solve(self, columns: Array) -> Solution:
        field = linalg.cho_solve(
            (self._root, True), columns[self._group.observed], check_finite=False
        )
        weights = np.zeros(columns.shape)
        weights[self._group.observed] = field
        return Solution(weights, field)

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        return self._blocks(self._inverse())

    def sensitivity(self, residual: Solution) -> Coefficients:
        engine, p = self._state.engine, len(self._state.nugget)
        n, field = len(engine.points), residual.field
        own = (field @ field.T - field.shape[1] * self._inverse()) / 2
        whole = np.zeros((n * p, n * p))
        whole[np.ix_(self._index, self._index)] = own
        pairs = whole.reshape(n, p, n, p).transpose(0, 2, 1, 3).reshape(n * n, p * p)
        table = (engine.matrix.T @ pairs).reshape(-1, p, p)
        return {"table": table, "nugget": self._blocks(own).sum(axis=0)}

    def changes(self, residual: Solution, tangents: Coefficients) -> Array:
        engine, rows = self._state.engine, self._group.rows
        m, p, count = residual.weights.shape
        n = len(engine.points)
        # For each site and knot, the sum of the weights at that distance. All parameters use it.
        starts = engine.matrix.indptr[::n]
        sums = np.empty((m, len(engine.knots), p * count))
        weights = np.zeros((n, p * count))
        weights[rows] = residual.weights.reshape(m, p * count)
        for i, row in enumerate(rows):
            span = slice(starts[row], starts[row + 1])
            parts = (
                engine.matrix.data[span],
                engine.matrix.indices[span],
                np.arange(0, 6 * n + 1, 6),
            )
            sums[i] = sparse.csc_array(parts, shape=(len(engine.knots), n)) @ weights
        sums = sums.reshape(m, len(engine.knots), p, count)
        change = np.einsum("qkij,mkjc->micq", tangents["table"], sums, optimize=True)
        return change + np.einsum("qij,mjc->micq", tangents["nugget"], residual.weights)

    def _whitened(self, targets: Array) -> tuple[Array, Array]:
        cross = self._state.between(self._state.engine.points, targets)[self._index]
        return cross, linalg.solve_triangular(self._root, cross, lower=True, check_finite=False)

    def moments(self, solved: Solution, targets: Array) -> tuple[Array, Array]:
        p, means, covariances = len(self._state.nugget), [], []
        pieces = 1 + len(targets) * len(self._state.engine.points) // 2_000_000
        for points in np.array_split(targets, pieces):
            cross, white = self._whitened(points)
            white = white.T.reshape(len(points), p, len(white))
            means.append((cross.T @ solved.field).reshape(len(points), p, -1))
            covariances.append(self._state.process.variance - white @ white.mT)
        return np.concatenate(means), np.concatenate(covariances)

    def errors(self, targets: Array, generators: draws.Streams) -> Array:
        sd = np.tile(self._state.process.sd, len(targets))
        check_size(len(sd), "these targets", "Draw at fewer, or fit with method='sparse'.")
        white = self._whitened(targets)[1]
        covariance = (self._state.between(targets, targets) - white.T @ white) / np.outer(sd, sd)
        values, vectors = linalg.eigh(covariance)
        root = sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return (root @ draws.white(generators, len(sd))).reshape(len(targets), -1, len(generators))
