"""Simple kriging at any places and times, from linked replicates.

A draw of the kriging error is a draw of the model at the targets, less the kriging of the same
draw at the sites.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xspde.common import Array, progress
from xspde.common.indexing import distinct
from xspde.common.threads import parallel_map, serial_blas
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.engine import (
    Factored,
    Kriged,
    Query,
    ReceiveDraws,
    ReceiveMoments,
    SimpleKriging,
)
from xspde.engines.functional import in_slots, sum_variances
from xspde.engines.linked.covariance import SpaceTime
from xspde.engines.linked.draws import PriorSampler, prior_sampler
from xspde.engines.linked.factor import Wanted
from xspde.engines.linked.groups import Stacker
from xspde.engines.linked.solver import LinkedSolver
from xspde.gmrf import draws

_NUMBERS_AT_ONCE = 1_000_000  # in the covariances of a batch of targets with the state
_TARGETS_PER_ENTRY = 8  # in a batch at least, so that they outweigh the smoother's own work


class Neighbourhood(NamedTuple):
    """The values from which some targets are kriged."""

    group: ReplicateGroup
    solver: LinkedSolver
    weights: Array  # (values, 1 + k): V⁻¹ times the values and the design


class _Cells(NamedTuple):
    """The slots that one time fills, in some rows of the targets."""

    time: int  # its number
    rows: Array
    slots: Array
    places: Array  # of each row, among those of its batch

    def kriged(self, variable: int, columns: Array) -> Kriged:
        """The result for one variable, from its kriged values and design (rows, 1 + k)."""
        variables = slice(variable, variable + 1)
        design = columns[:, None, 1:]
        return Kriged(self.time, self.rows, self.slots, columns[:, :1], design, variables)


class _Batch(NamedTuple):
    """Some targets of one neighbourhood."""

    neighbourhood: Neighbourhood
    points: Array  # the distinct ones
    cells: list[_Cells]


class LinkedKriging(SimpleKriging):
    """Batches of targets are kriged side by side, and no two of them have the same row.

    If the data are not kriged in tiles, their one neighbourhood is `kept` for the next query.
    """

    def __init__(
        self,
        model: SpaceTime,
        factored: Factored[Any],
        query: Query,
        kept: dict[Data, Neighbourhood],
    ) -> None:
        self._model = model
        self._factored = factored
        self._kept = kept
        self._functional, self._nugget_factor, self._scale = query

    @serial_blas()
    def moments(self, receive: ReceiveMoments) -> None:
        if self._functional.loads is not None:
            self._moments_of_sums(self._functional.loads, receive)
            return
        nugget = self._model.parameters.nugget.diagonal()[:, None] * self._nugget_factor**2

        def krige(batch: _Batch) -> None:
            _, solver, weights = batch.neighbourhood
            prior = self._model.variance_at(batch.points, self._scale)
            for wanted in self._wanted(batch):
                j = wanted.variable
                results = solver.factor.kriged(wanted, weights), solver.factor.explained(wanted)
                for cells, columns, explained in zip(batch.cells, *results, strict=True):
                    noise = in_slots(nugget, cells.rows, cells.slots)[:, j]
                    variance = prior[cells.places, j] + noise - explained
                    receive(cells.kriged(j, columns), variance[:, None])

        self._over_batches(krige)

    def draws(self, generators: draws.Streams, receive: ReceiveDraws) -> None:
        at_sites, at_targets = self._sampler.draw(generators)
        if self._nugget_factor.any():
            root = draws.square_root(self._model.parameters.nugget)
            white = draws.white(generators, *at_targets.shape[:3])
            at_targets += self._nugget_factor[..., None] * np.einsum("ij,tjmd->timd", root, white)

        def krige(batch: _Batch) -> None:
            group, solver, weights = batch.neighbourhood
            drawn = at_sites[group.rows, :, group.slots[:, 0]]
            weights = np.hstack([weights, solver.solve(drawn).field])
            for wanted in self._wanted(batch):
                j = wanted.variable
                results = solver.factor.kriged(wanted, weights)
                for cells, columns in zip(batch.cells, results, strict=True):
                    of_data, of_drawn = np.split(columns, [-len(generators)], axis=1)
                    error = at_targets[cells.rows, j, cells.slots] - of_drawn
                    receive(cells.kriged(j, of_data), error[:, None].view)

        with serial_blas():
            self._over_batches(krige)

    def _moments_of_sums(self, loads: Array, receive: ReceiveMoments) -> None:
        """A sum's covariances are the sums of its points'. The data must be one tile."""
        functional, (t, p, count, m) = self._functional, loads.shape
        cells = self._cells(np.arange(count), np.arange(count))
        if not cells:
            return
        _, solver, weights = self._neighbourhood(0)
        batches = 1 + t * p * solver.entries // _NUMBERS_AT_ONCE
        cross = np.zeros(())
        for rows in np.array_split(np.arange(t), min(batches, t)):
            with_state = solver.with_points(functional.points[rows], None)
            cross = cross + np.einsum("tjfm,tjs->jmfs", loads[rows], with_state, optimize=True)

        slots = np.array([np.ravel(part.slots)[0] for part in cells])
        priors = sum_variances(loads, slots, partial(self._model.sum_variances, functional.points))
        times = functional.timeline[np.array([part.time for part in cells])]
        by_slot = [min(slot, m - 1) * count + np.arange(count) for slot in slots]
        for j in range(p):
            wanted = Wanted(j, cross[j].reshape(m * count, -1), times, by_slot)
            results = solver.factor.kriged(wanted, weights), solver.factor.explained(wanted)
            for part, prior, columns, explained in zip(cells, priors, *results, strict=True):
                receive(part.kriged(j, columns), (prior[:, j] - explained)[:, None])

    @cached_property
    def _sampler(self) -> PriorSampler:
        factored = self._factored
        return prior_sampler(factored.data, self._model, factored.sd_factors, self._functional)

    def _wanted(self, batch: _Batch) -> Iterator[Wanted]:
        cross = batch.neighbourhood.solver.with_points(batch.points, self._scale)
        times = self._functional.timeline[np.array([cells.time for cells in batch.cells], int)]
        for j in range(cross.shape[1]):
            yield Wanted(j, cross[:, j], times, [cells.places for cells in batch.cells])

    def _over_batches(self, work: Callable[[_Batch], None]) -> None:
        points = self._functional.points
        if len(points) > 0:
            with progress.counting("predicting", len(points)) as count:
                by_tile = self._model.network.for_kriging.targets_by_tile(points)
                parallel_map(lambda served: self._serve_tile(work, count, *served), by_tile)

    def _serve_tile(
        self, work: Callable[[_Batch], None], count: Callable[[int], object], tile: int, rows: Array
    ) -> None:
        neighbourhood = self._neighbourhood(tile)
        places, place_of = distinct(self._functional.points[rows])
        entries = neighbourhood.solver.entries
        at_once = _NUMBERS_AT_ONCE // (entries * self._factored.data.size)
        at_once = max(at_once, _TARGETS_PER_ENTRY * entries)
        if len(places) > at_once:
            neighbourhood.solver.factor.warm()

        def serve(first: int) -> None:
            in_batch = (place_of >= first) & (place_of < first + at_once)
            cells = self._cells(rows[in_batch], place_of[in_batch] - first)
            if cells:
                work(_Batch(neighbourhood, places[first : first + at_once], cells))
            count(int(in_batch.sum()))

        parallel_map(serve, range(0, len(places), at_once))

    def _neighbourhood(self, tile: int) -> Neighbourhood:
        data, tiling = self._factored.data, self._model.network.for_kriging
        if data in self._kept:
            return self._kept[data]
        group = self._stacker.group(tiling.neighbourhood(tile)).scaled(self._factored.sd_factors)
        solver = LinkedSolver(self._model, group)
        found = Neighbourhood(group, solver, solver.solve(group.columns).field)
        if len(tiling.tiles) == 1:
            self._kept[data] = found
        return found

    @cached_property
    def _stacker(self) -> Stacker:
        return Stacker(self._factored.data)

    def _cells(self, rows: Array, places: Array) -> list[_Cells]:
        """The slots of each time in some rising `rows` of the targets, which lie at `places`."""
        cells = []
        for wanted in self._functional.slot_groups(rows):
            at = places[np.searchsorted(rows, wanted.rows)]
            cells += [_Cells(time, wanted.rows, slots, at) for time, slots in wanted.slots.items()]
        return cells
