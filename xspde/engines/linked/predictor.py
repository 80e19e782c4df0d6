"""Kriging and conditional draws at any places and moments, with the formulas of `../predictor.py`.

A slot's number is that of one of the predictor's `moments`, of which the first R are the data's.
A draw is the prediction plus the error that kriging makes on a draw of the model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from xspde.common import Array, progress
from xspde.common.threads import parallel_map, serial_blas
from xspde.engines.data import distinct
from xspde.engines.derivatives import MeanEstimate
from xspde.engines.likelihood import Conditioned
from xspde.engines.linked.draws import PriorSampler, prior_sampler
from xspde.engines.linked.engine import LinkedSolver, LinkedState
from xspde.engines.linked.factor import Wanted
from xspde.engines.linked.groups import LinkedGroup, Stacker, by_replicate
from xspde.engines.predictor import Predictor, Route
from xspde.engines.slots import slot_groups
from xspde.engines.sums import Sums
from xspde.engines.timeline import Timeline
from xspde.gmrf import draws

_NUMBERS_AT_ONCE = 1_000_000  # in the covariances of a batch of targets with the state
_TARGETS_PER_ENTRY = 8  # in a batch at least, so that they outweigh the smoother's own work


@dataclass(frozen=True, eq=False)
class _Neighbourhood:
    """The values from which some targets are kriged."""

    group: LinkedGroup
    solver: LinkedSolver
    weights: Array  # (values, 1 + k): V⁻¹ times the residuals, and the design


@dataclass(frozen=True, eq=False)
class _Cells:
    """The slots that one moment fills, in some rows of the targets."""

    moment: int
    rows: Array
    slots: Array
    places: Array  # of each row, among the distinct ones of its batch


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some targets of one neighbourhood."""

    neighbourhood: _Neighbourhood
    points: Array  # the distinct ones
    cells: list[_Cells]


@dataclass(frozen=True, eq=False)
class LinkedPredictor(Predictor):
    moments: Timeline
    points: Array  # all those that it was prepared for

    @property
    def _conditioned(self) -> Conditioned:
        return self.conditioned[-1]  # the widest mesh serves all the points

    @property
    def _state(self) -> LinkedState:
        state = self._conditioned.state
        assert isinstance(state, LinkedState)
        return state

    @property
    def _mean(self) -> MeanEstimate:
        return self._conditioned.shared_mean

    def _moments(
        self,
        points: Array,
        design: Array,
        replicates: Array,
        route: Array,
        nugget_factor: Array,
        scale: int | None,
    ) -> tuple[Array, Array]:
        data, mean_estimate = self.posterior.data, self._mean
        mean, variance = np.full((2, len(points), data.size, replicates.shape[1]), np.nan)
        nugget = self.posterior.parameters.nugget.diagonal()[:, None] * nugget_factor**2

        def krige(batch: _Batch) -> None:
            solver, weights = batch.neighbourhood.solver, batch.neighbourhood.weights
            prior = self._state.variance_at(batch.points, scale)
            for wanted in self._wanted(batch, scale):
                j = wanted.variable
                results = solver.factor.kriged(wanted, weights), solver.factor.explained(wanted)
                for cells, columns, explained in zip(batch.cells, *results, strict=True):
                    x = self._design(design, cells, j)
                    slope = x - columns[:, 1:]
                    of_beta = np.sum((slope @ mean_estimate.covariance) * slope, axis=1)
                    index = cells.rows, j, cells.slots
                    mean[index] = x @ mean_estimate.coefficients[:, 0] + columns[:, 0]
                    noise = nugget[cells.rows, j, cells.slots % nugget.shape[2]]
                    variance[index] = prior[cells.places, j] + noise - explained + of_beta

        self._over_batches(krige, points, replicates, route)
        return mean, variance

    def _draw(
        self,
        points: Array,
        design: Array,
        replicates: Array,
        nugget_factor: Array,
        generators: draws.Streams,
    ) -> Array:
        data, estimate = self.posterior.data, self._mean
        served = self.route != Route.ON_LAND
        beta_white = draws.white(generators, len(estimate.covariance))
        beta_error = draws.square_root(estimate.covariance) @ beta_white
        of_served = replicates[served] if len(replicates) > 1 else replicates
        at_sites, at_targets = self._sampler.draw(generators, of_served)
        values = np.full((len(points), data.size, replicates.shape[1], len(generators)), np.nan)
        values[served] = at_targets

        def krige(batch: _Batch) -> None:
            group, solver = batch.neighbourhood.group, batch.neighbourhood.solver
            drawn = at_sites[group.rows, :, group.row_replicates]
            weights = np.hstack([batch.neighbourhood.weights, solver.solve(drawn).field])
            for wanted in self._wanted(batch, None):
                j = wanted.variable
                kriged = solver.factor.kriged(wanted, weights)
                for cells, columns in zip(batch.cells, kriged, strict=True):
                    of_residual, of_design, of_drawn = np.split(columns, [1, -len(generators)], 1)
                    x = self._design(design, cells, j)
                    mean = x @ estimate.coefficients + of_residual
                    values[cells.rows, j, cells.slots] += mean - of_drawn
                    values[cells.rows, j, cells.slots] += (x - of_design) @ beta_error

        self._over_batches(krige, points, replicates, self.route)
        if nugget_factor.any():
            root = draws.square_root(self.posterior.parameters.nugget)
            white = draws.white(generators, *values.shape[:3])
            values += nugget_factor[..., None] * np.einsum("ij,tjmd->timd", root, white)
        return values

    @serial_blas()
    def _sum_variances(self, own: Sums, slots: Array, replicates: Array) -> Array:
        """A sum is a target too, whose covariances are the sums of its points'."""
        data, covariance = self.posterior.data, self._mean.covariance
        assert not data.is_tiled
        neighbourhood, (t, p, f, m) = self._neighbourhood(0), own.loads.shape
        solver, weights = neighbourhood.solver, neighbourhood.weights
        count = 1 + t * p * len(neighbourhood.group.layout.variables) // _NUMBERS_AT_ONCE
        cross = np.zeros(())
        for rows in np.array_split(np.arange(t), min(count, t)):
            with_state = solver.with_points(own.points[rows], None)
            cross = cross + np.einsum("tjfm,tjs->jmfs", own.loads[rows], with_state, optimize=True)

        variances = np.zeros((p, f, len(slots)))
        variances += own.variances(partial(self._state.sum_variances, own.points), slots)
        by_slot = [slot % m * f + np.arange(f) for slot in slots]
        for j in range(p):
            wanted = Wanted(j, cross[j].reshape(m * f, -1), self.moments[replicates], by_slot)
            results = solver.factor.kriged(wanted, weights), solver.factor.explained(wanted)
            for place, (columns, explained) in enumerate(zip(*results, strict=True)):
                x = own.design_in(slots[place]) * (data.owner == j)
                if data.separate:
                    x = by_replicate(x, replicates[place], data.replicate_count)
                slope = x - columns[:, 1:]
                variances[j, :, place] += np.sum((slope @ covariance) * slope, axis=1) - explained
        return variances

    @cached_property
    def _sampler(self) -> PriorSampler:
        targets = self.points[self.route != Route.ON_LAND]
        return prior_sampler(
            self._conditioned.data, self._state, self._conditioned.scaling, targets, self.moments
        )

    def _undetermined(self, design: Array, replicates: Array) -> Array:
        # Only a shared mean reaches other moments, and it has the same blind spots at all.
        known = replicates < self.posterior.data.replicate_count
        return super()._undetermined(design, np.where(known, replicates, 0))

    def _wanted(self, batch: _Batch, scale: int | None) -> Iterator[Wanted]:
        cross = batch.neighbourhood.solver.with_points(batch.points, scale)
        moments = self.moments[np.array([cells.moment for cells in batch.cells], int)]
        for j in range(self.posterior.data.size):
            yield Wanted(j, cross[:, j], moments, [cells.places for cells in batch.cells])

    def _design(self, design: Array, cells: _Cells, variable: int) -> Array:
        data = self.posterior.data
        x = design[cells.rows, :, cells.slots % design.shape[2]] * (data.owner == variable)
        return by_replicate(x, cells.moment, data.replicate_count) if data.separate else x

    @serial_blas()
    def _over_batches(
        self, work: Callable[[_Batch], None], points: Array, replicates: Array, route: Array
    ) -> None:
        """No two batches have the same target, so they can write side by side."""
        rows = np.flatnonzero(route != Route.ON_LAND)
        if len(rows) == 0:
            return
        by_tile = self._state.engine.tiling.targets_by_tile(points[rows])
        with progress.counting("predicting", len(rows)) as count:
            serve = partial(self._serve_tile, work, count, points, replicates)
            parallel_map(serve, [(tile, rows[own]) for tile, own in by_tile])

    def _serve_tile(
        self,
        work: Callable[[_Batch], None],
        count: Callable[[int], object],
        points: Array,
        replicates: Array,
        tile_and_rows: tuple[int, Array],
    ) -> None:
        tile, rows = tile_and_rows
        neighbourhood = self._neighbourhood(tile)
        places, place_of = distinct(points[rows])
        entries = len(neighbourhood.group.layout.variables)
        at_once = _NUMBERS_AT_ONCE // (entries * self.posterior.data.size)
        at_once = max(at_once, _TARGETS_PER_ENTRY * entries)
        if len(places) > at_once:
            neighbourhood.solver.factor.warm()

        def serve(first: int) -> None:
            own = (place_of >= first) & (place_of < first + at_once)
            cells = _cells(replicates, rows[own], place_of[own] - first)
            if cells:
                work(_Batch(neighbourhood, places[first : first + at_once], cells))
            count(int(own.sum()))

        parallel_map(serve, range(0, len(places), at_once))

    def _neighbourhood(self, tile: int) -> _Neighbourhood:
        tiling = self._state.engine.tiling
        if len(tiling.tiles) == 1:
            (part,) = self._conditioned.parts()
            group, solver, solved = part.group, part.solver, part.solution.field
        else:
            group = self._stacker.group(tiling.neighbourhood(tile))
            group = group.scaled(self._conditioned.scaling)
            solver = self._state.solver(group)
            solved = solver.solve(group.columns).field
        assert isinstance(group, LinkedGroup) and isinstance(solver, LinkedSolver)
        residual = solved[:, :1] - solved[:, 1:] @ self._mean.coefficients
        return _Neighbourhood(group, solver, np.hstack([residual, solved[:, 1:]]))

    @cached_property
    def _stacker(self) -> Stacker:
        return Stacker(self._conditioned.data)


def _cells(replicates: Array, rows: Array, places: Array) -> list[_Cells]:
    """For rising `rows` of the targets, which lie at these `places`."""
    cells = []
    for wanted in slot_groups(replicates, rows):
        own = places[np.searchsorted(rows, wanted.rows)]
        cells += [_Cells(moment, wanted.rows, slots, own) for moment, slots in wanted.slots.items()]
    return cells
