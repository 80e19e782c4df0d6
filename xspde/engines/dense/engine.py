"""The dense engine. V is the covariance of `covariance.py`, plus the noise R within each site.

V has one row for each observed value, site by site, and a `Solution.field` is V⁻¹ B in that form:
(values, c).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from xspde.common import Array, memory
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.common.threads import parallel_map, serial_blas
from xspde.engines import footprint
from xspde.engines.coefficients import NUGGET, Coefficients
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.dense import kernels
from xspde.engines.dense.covariance import NUMBERS_AT_ONCE, Tabulator
from xspde.engines.engine import (
    Engine,
    SitePairs,
    Solution,
    invert_blocks,
    nugget_derivatives,
    site_noise,
)
from xspde.engines.independent import IndependentSolver, IndependentState
from xspde.gmrf import draws
from xspde.model.parameters import Parameters
from xspde.model.process import Process

MAX_VALUES = 6000  # sites × variables, in one replicate


def _check_size(load: footprint.Load, process: Process, what: str, remedy: str) -> None:
    count = load.dense_sites * len(process.smoothness)
    if count > MAX_VALUES:
        raise SPDEValueError(
            f"A dense computation holds at most {MAX_VALUES:,} values, and {what} make {count:,}.",
            remedy,
        )
    memory.check(footprint.dense_bytes(process, load), f"A dense computation for {what}", remedy)


class DenseTargets(NamedTuple):
    points: Array  # (t, D)
    scale: int | None  # the one that is wanted, or None for their sum


class DenseEngine(Engine):
    """The dense engine for some sites. See `Tabulator` for `chordal`."""

    needs_precise_tangents = False

    def __init__(self, data: Data, process: Process, *, chordal: bool) -> None:
        load = footprint.Load.of(data)
        _check_size(
            load,
            process,
            f"{load.dense_sites:,} sites of {data.size} variable(s)",
            Phrase(
                "Use a system of SPDEs with ", Argument("method", "sparse"), ", or fewer sites."
            ),
        )
        self.tabulator = Tabulator(data.points, data.spherical, process, chordal=chordal)

    def coefficients(self, parameters: Parameters) -> Coefficients:
        return {NUGGET: parameters.nugget} | self.tabulator.coefficients(parameters.process)

    def at(self, parameters: Parameters) -> "DenseState":
        return DenseState(self, parameters)


class DenseState(IndependentState[DenseTargets]):
    def __init__(self, engine: DenseEngine, parameters: Parameters) -> None:
        self.tables = engine.tabulator.at(parameters.process)
        self.parameters = parameters

    def solver(self, group: ReplicateGroup) -> "DenseSolver":
        return DenseSolver(self, group)

    def targets(self, points: Array, scale: int | None = None) -> tuple[DenseTargets, Array]:
        return DenseTargets(points, scale), np.zeros((len(points), *self.nugget.shape))

    def sum_variances(self, targets: DenseTargets, columns: Array) -> Array:
        return self.tables.sum_variances(targets.points, columns)


class Cholesky:
    """The factor U of V = Uᵀ U, made in the place of V's upper triangle.

    BLAS keeps to one thread. NumPy and SciPy each have their own, whose threads would wait for
    work on the cores that the other needs.
    """

    @serial_blas()
    def __init__(self, upper: Array) -> None:
        self._root = upper
        # LAPACK refuses an empty matrix.
        if len(upper) > 0 and not kernels.factor(upper.ravel(), len(upper)):
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
        self.log_determinant = 2 * float(np.log(upper.diagonal()).sum())
        self.nbytes = upper.nbytes

    @serial_blas()
    def inverse(self) -> Array:
        """The upper triangle of V⁻¹."""
        inverse = self._root.copy()
        if len(inverse) > 0:
            kernels.invert(inverse.ravel(), len(inverse))
        return inverse

    def sensitivity(self, w: Array, count: int) -> Array:
        """The upper triangle of the derivative in V, ½ (w wᵀ − count · V⁻¹), for w = V⁻¹ r."""
        in_matrix = self.inverse() if count else np.zeros_like(self._root)
        if len(in_matrix) > 0:
            linalg.blas.dsyrk(0.5, w, -0.5 * count, in_matrix.T, lower=True, overwrite_c=True)
        return in_matrix

    def solve(self, columns: Array) -> Array:
        return linalg.cho_solve((self._root.T, True), columns, check_finite=False)

    def times(self, columns: Array) -> Array:
        """V columns."""
        lower = self._root.T
        half = linalg.blas.dtrmm(1.0, lower, columns, lower=True, trans_a=True)
        return linalg.blas.dtrmm(1.0, lower, half, lower=True)

    def whiten(self, rows: Array) -> Array:
        """rows U⁻¹."""
        return linalg.solve_triangular(self._root.T, rows.T, lower=True, check_finite=False).T


def symmetric_root(matrix: Array) -> Array:
    """A root of a matrix that may be singular. No other is free of the eigenvectors' signs."""
    eigenvalues, eigenvectors = linalg.eigh(matrix)
    return (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T


class DenseSolver(IndependentSolver[DenseTargets]):
    most_informing = 100

    def __init__(self, state: DenseState, group: ReplicateGroup) -> None:
        self._state = state
        self._group = group
        self._covariance = state.tables.among(group.rows, group.observed)
        variance = state.tables.variance().diagonal()
        noise = self._noise = site_noise(group.nugget_blocks(state.nugget), group, variance)
        self.noise_precision = invert_blocks(noise, group.observed)[0]

        self._pairs = SitePairs.of(group.observed)
        upper = self._covariance.upper()
        upper[self._pairs.in_matrix] += noise[self._pairs.in_blocks]
        self._factor = Cholesky(upper)
        self.log_determinant = self._factor.log_determinant
        self.nbytes = self._factor.nbytes
        self._inverse_blocks: Array | None = None

    def solve(self, columns: Array) -> Solution:
        observed = self._group.observed
        return Solution.at_observed(observed, self._factor.solve(columns[observed]))

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        if self._inverse_blocks is None:
            self._inverse_blocks = self._pairs.blocks(self._factor.inverse()[self._pairs.in_matrix])
        return self._inverse_blocks

    def field_product(self, columns: Array) -> Array:
        product = -self._noise @ columns
        product[self._group.observed] += self._factor.times(columns[self._group.observed])
        return product

    def sensitivity(self, residual: Solution, count: int) -> Coefficients:
        in_matrix = self._factor.sensitivity(residual.field, count)
        in_noise, w = self._pairs.blocks(in_matrix[self._pairs.in_matrix]), residual.weights
        if count and self._group.sd is not None:  # its sd factors need them, and this saves time
            self._inverse_blocks = (w @ w.mT - 2 * in_noise) / count
        in_nugget = self._group.nugget_blocks(in_noise).sum(axis=0)
        return {NUGGET: in_nugget} | self._covariance.sensitivity(in_matrix)

    def covariance_derivatives(self, residual: Solution, tangents: Coefficients) -> Array:
        derivatives = nugget_derivatives(self._group, tangents, residual.weights)
        w = np.ascontiguousarray(residual.field)
        derivatives[self._group.observed] += self._covariance.derivatives_times(w, tangents)
        return derivatives

    def moments(self, solution: Solution, targets: DenseTargets) -> tuple[Array, Array]:
        p, t, size = len(self._state.nugget), len(targets.points), len(solution.field)
        parts = self._state.tables.targets(*targets)
        variance = self._state.tables.variance(targets.scale)

        def krige(rows: Array) -> tuple[Array, Array]:
            cross = self._covariance.with_targets(parts, rows)
            whitened = self._factor.whiten(cross).reshape(len(rows), p, size)
            mean = (cross @ solution.field).reshape(len(rows), p, solution.field.shape[1])
            return mean, variance - whitened @ whitened.mT

        batches = np.array_split(np.arange(t), 1 + t * p * size // NUMBERS_AT_ONCE)
        means, covariances = zip(*parallel_map(krige, batches), strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def errors(self, targets: DenseTargets, generators: draws.Streams) -> Array:
        tables, t = self._state.tables, len(targets.points)
        remedy = Phrase("Draw at fewer, or fit with ", Argument("method", "sparse"), ".")
        _check_size(footprint.Load(t), tables.process, "these targets", remedy)
        parts = tables.targets(*targets)
        whitened = self._factor.whiten(self._covariance.with_targets(parts, np.arange(t)))
        covariance = -whitened @ whitened.T
        for part in parts:
            readings = part.readings(slice(None))
            kernels.interpolate(readings, readings, part.knots, part.table, False, covariance)
        # Free of units, so that rounding harms no variable more than another. It may be singular.
        sd = np.tile(np.sqrt(tables.variance(targets.scale).diagonal()), t)
        covariance /= np.outer(sd, sd)
        root = sd[:, None] * symmetric_root(covariance)
        return (root @ draws.white(generators, len(sd))).reshape(t, -1, len(generators))

    def sum_variances(self, targets: DenseTargets, columns: Array) -> Array:
        (t, p, count), size = columns.shape, int(self._group.observed.sum())
        parts, with_values = self._state.tables.targets(*targets), np.zeros((count, size))
        for rows in np.array_split(np.arange(t), 1 + t * p * size // NUMBERS_AT_ONCE):
            with_values += columns[rows].reshape(-1, count).T @ self._covariance.with_targets(
                parts, rows
            )
        return -np.sum(self._factor.whiten(with_values) ** 2, axis=1)
