"""The GMRF engine: V = A Q⁻¹ Aᵀ + R, through the posterior precision Q + Aᵀ R⁻¹ A."""

from collections.abc import Sequence

import numpy as np

from xspde.common import Array
from xspde.engines.data import ReplicateGroup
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
from xspde.gmrf import precision as prior
from xspde.gmrf.latent import Latent, Layout, Projector
from xspde.linalg.factor import factorize
from xspde.mesh.mesh import Mesh
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum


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
        self._points, self._cover = points, cover
        self._still = self._place(None) if process.shift is None else None

    def _place(self, shift: Array | None) -> tuple[Projector, Layout]:
        sets = [self._points] if self._cover is None else [self._points, self._cover]
        projectors = [self.latent.projector(points, shift) for points in sets]
        return projectors[0], Layout(self.latent, projectors)

    def coefficients(self, parameters: Parameters) -> Coefficients:
        process, nugget = parameters.process, parameters.nugget
        result: Coefficients = {"nugget": nugget}
        for s, system in enumerate(process.systems):
            own = prior.coefficients(self.latent.operators[s], system)
            result |= {(name, s): value for name, value in own.items()}
            result["submesh", s] = self.latent.submeshes[s].table(system)
        return result if process.shift is None else result | {"shift": process.shift}

    def at(self, parameters: Parameters) -> State:
        process = parameters.process
        placed = self._still or self._place(process.shift)
        return SparseState(self.latent, *placed, process, self.coefficients(parameters))


class SparseState(State):
    def __init__(
        self,
        latent: Latent,
        projector: Projector,
        layout: Layout,
        process: SystemSum,
        coefficients: Coefficients,
    ) -> None:
        self.latent, self.projector, self.layout, self.process = latent, projector, layout, process
        self.priors = list(map(prior.make_prior, latent.operators, process.systems))
        self.scales = range(len(self.priors))
        self.precisions = [coefficients["precision", s] for s in self.scales]
        self.tables = [coefficients["submesh", s] for s in self.scales]
        self.nugget = coefficients["nugget"]

    def given(self, group: ReplicateGroup) -> Solver:
        return SparseSolver(self, group)

    def sensitivity(self) -> Coefficients:
        parts = [(s, own.sensitivity()) for s, own in enumerate(self.priors)]
        return {(name, s): value / 2 for s, part in parts for name, value in part.items()}

    def targets(self, points: Array, scale: int | None = None) -> tuple[Projector, Array]:
        projector = self.latent.projector(points, self.process.shift)
        projector = projector if scale is None else projector.only(scale)
        return projector, projector.submesh(self.tables)


class SparseSolver(Solver):
    def __init__(self, state: SparseState, group: ReplicateGroup) -> None:
        self._state, self._projector = state, state.projector[group.rows]
        blocks = self._projector.submesh(state.tables) + state.nugget
        noise = site_noise(blocks, group, state.process.sd**2)
        self.noise_precision, log_noise = invert_blocks(noise, group.observed)
        values = state.layout.precision(state.precisions, self._projector, self.noise_precision)
        self._factor = factorize(state.layout.analysis, values)
        log_prior = sum(own.log_determinant for own in state.priors)
        self.log_determinant = self._factor.log_determinant - log_prior + log_noise
        self.size = self._factor.panels.nbytes + values.nbytes
        self._selected: Array | None = None

    @property
    def _inverse(self) -> Array:
        if self._selected is None:
            self._selected = self._factor.selected_inverse()
        return self._selected

    def solve(self, columns: Array) -> Solution:
        field = self._factor.solve(self._projector.spread(self.noise_precision @ columns))
        return Solution(self.noise_precision @ (columns - self._projector.read(field)), field)

    def inverse_blocks(self, *, cross: bool = True) -> Array:
        weight = self.noise_precision
        if cross and len(self._projector.readings) > 1:
            return self._blocks_by_solving()
        covariance = self._state.layout.covariance(self._inverse, self._projector)
        return weight - weight @ covariance @ weight

    def _blocks_by_solving(self) -> Array:
        """Shifted variables are read in different cells, whose covariance is not selected."""
        m, p, _ = self.noise_precision.shape
        blocks = np.empty((m, p, p))
        for rows in np.array_split(np.arange(m), 1 + m // 32):
            units = np.zeros((m, p, len(rows), p))
            units[rows, :, np.arange(len(rows))] = np.eye(p)
            solved = self.solve(units.reshape(m, p, -1)).weights.reshape(units.shape)
            blocks[rows] = solved[rows, :, np.arange(len(rows))]
        return blocks

    def sensitivity(self, residual: Solution) -> Coefficients:
        state, projector, count = self._state, self._projector, residual.weights.shape[2]
        noise = residual.weights @ residual.weights.mT - count * self.inverse_blocks(cross=False)
        result: Coefficients = {"nugget": noise.sum(axis=0) / 2}
        for s, traces in enumerate(state.layout.traces(self._inverse)):
            mean = residual.field[state.latent.slices[s]]
            products = state.latent.operators[s].apply(mean)
            quadratic = np.einsum("nic,tnjc->tij", mean, products, optimize=True)
            result["precision", s] = -(count * traces + quadratic) / 2
            totals = projector.shares[s].totals(noise, len(state.tables[s]))
            result["submesh", s] = totals * projector.together / 2
        if state.process.shift is not None:
            result["shift"] = np.zeros_like(state.process.shift)
            for j, axis in np.ndindex(state.process.shift.shape):
                reading = projector.readings[j]
                assert reading.slopes is not None
                moved = reading.matrix(projector.count, reading.slopes[axis]) @ residual.field[:, j]
                trace = state.layout.sandwich(self._inverse, reading, reading.slopes[axis])
                result["shift"][j, axis] = np.vdot(residual.weights[:, j], moved) - count * (
                    self.noise_precision[:, j, j] @ trace[:, j, j]
                )
        return result

    def changes(self, residual: Solution, tangents: Coefficients) -> Array:
        state, projector = self._state, self._projector
        weights, field = residual.weights, residual.field
        change = np.einsum("qij,mjc->micq", tangents["nugget"], weights, optimize=True)
        pull = np.zeros((*field.shape, change.shape[3]))
        for s in state.scales:
            nodes = state.latent.slices[s]
            products = state.latent.operators[s].apply(field[nodes])
            pull[nodes] = -np.einsum(
                "qtij,tnjc->nicq", tangents["precision", s], products, optimize=True
            )
            for q, table in enumerate(tangents["submesh", s]):
                if table.any():
                    change[..., q] += projector.shares[s].of(table * projector.together) @ weights
        for j, reading in enumerate(projector.readings):
            for axis, slopes in enumerate([] if reading.slopes is None else reading.slopes):
                matrix, rate = (
                    reading.matrix(projector.count, slopes),
                    tangents["shift"][:, j, axis],
                )
                change[:, j] += (matrix @ field[:, j])[..., None] * rate
                pull[:, j] += (matrix.T @ weights[:, j])[..., None] * rate
        # Nugget parameters do not pull on the field, and need no solve with the prior.
        live = np.flatnonzero(pull.any(axis=(0, 1, 2)))
        if len(live):
            pull = pull[..., live].reshape(*field.shape[:2], -1)
            moved = [
                own.solve(pull[at])
                for own, at in zip(state.priors, state.latent.slices, strict=True)
            ]
            change[..., live] += projector.read(np.concatenate(moved)).reshape(
                *weights.shape, len(live)
            )
        return change

    def moments(self, solved: Solution, targets: Projector) -> tuple[Array, Array]:
        return targets.read(solved.field), self._state.layout.covariance(self._inverse, targets)

    def errors(self, targets: Projector, generators: draws.Streams) -> Array:
        noise = draws.white(generators, targets.count, self._state.latent.block)
        return targets.read(self._factor.colour(noise))
