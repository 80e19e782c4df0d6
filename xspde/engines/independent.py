"""Simple kriging where the replicates are independent, for the dense and the sparse engine.

Each replicate is kriged from its own group's factor. The groups share the work on the targets.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np

from xspde.common import Array
from xspde.common.indexing import distinct
from xspde.common.threads import query_workers
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.engine import (
    Factored,
    Kriged,
    Query,
    ReceiveDraws,
    ReceiveMoments,
    ReverseSolver,
    SimpleKriging,
    Solution,
    State,
    both_observed,
)
from xspde.engines.functional import SlotGroup, in_slots, sum_variances
from xspde.gmrf import draws

Points = TypeVar("Points")  # an engine's form of t points, which its state hands to its solvers


class IndependentSolver(ReverseSolver, Generic[Points]):
    """The factor for some independent replicates, which also kriges the field at any points."""

    noise_precision: Array  # (m, p, p): R⁻¹, and 0 where not observed

    @abstractmethod
    def moments(self, solution: Solution, targets: Points) -> tuple[Array, Array]:
        """The kriged columns (t, p, c), and the covariance (t, p, p) of their error."""

    def ripple_correction(self, targets: Points, variance: Array, to_site: Array) -> Array:
        """What takes any pattern of a mesh out of the field's `variance` (t, p).

        `to_site` (t,) is each target's distance from the nearest site.
        """
        return np.zeros_like(variance)

    @abstractmethod
    def errors(self, targets: Points, generators: draws.Streams) -> Array:
        """Joint draws (t, p, draws) of the kriging error."""

    @abstractmethod
    def sum_variances(self, targets: Points, columns: Array) -> Array:
        """(c,): the variance of the error times each column (t, p, c), less the state's term."""


class IndependentState(State[IndependentSolver[Points]]):
    """An engine for independent replicates, at given parameters."""

    @abstractmethod
    def targets(self, points: Array, scale: int | None = None) -> tuple[Points, Array]:
        """What solvers need to know of some points, and the sub-mesh covariance (t, p, p)."""

    def sum_variances(self, targets: Points, columns: Array) -> Array:
        """The term of `IndependentSolver.sum_variances` that is the same in all the groups."""
        return np.zeros(columns.shape[2])

    def kriging(self, factored: Factored[IndependentSolver[Points]], query: Query) -> SimpleKriging:
        return _Kriging(self, factored, query)


class _Kriging(SimpleKriging):
    def __init__(
        self, state: IndependentState[Any], factored: Factored[IndependentSolver[Any]], query: Query
    ) -> None:
        self._state = state
        self._factored = factored
        self._query = query

    def moments(self, receive: ReceiveMoments) -> None:
        loads = self._query.functional.loads
        if loads is not None:
            self._moments_of_sums(loads, receive)
            return
        for wanted, targets in self._targets():
            for field in self._fields(wanted, targets):
                variance = field.variance + field.ripple_correction()
                for kriged in field.by_replicate(wanted):
                    receive(kriged, variance)

    def draws(self, generators: draws.Streams, receive: ReceiveDraws) -> None:
        for wanted, targets in self._only_targets or self._targets():
            locations = distinct(targets.points)
            for field in self._fields(wanted, targets):
                for kriged in field.by_replicate(wanted):
                    receive(kriged, partial(field.errors, *locations, generators))

    def _moments_of_sums(self, loads: Array, receive: ReceiveMoments) -> None:
        functional, state = self._query.functional, self._state
        no_nugget = np.zeros((len(functional.points), *state.nugget.shape))
        targets = _Targets(self._factored.data, state, functional.points, no_nugget, scale=None)
        every_slot = np.arange(functional.slot_count)
        shared = sum_variances(loads, every_slot, partial(state.sum_variances, targets.for_solver))
        for wanted in functional.slot_groups():
            for field in self._fields(wanted, targets):
                for kriged, slot, variance in field.summed(wanted, loads):
                    receive(kriged, shared[slot] + variance)

    @cached_property
    def _only_targets(self) -> list[tuple[SlotGroup, "_Targets"]]:
        """A single set of targets is kept for the next draws, with what it has factored."""
        first_two = list(islice(self._targets(), 2))
        return first_two if len(first_two) == 1 else []

    def _targets(self) -> Iterator[tuple[SlotGroup, "_Targets"]]:
        functional, nugget_factor, scale = self._query
        groups = functional.slot_groups()
        if nugget_factor.shape[2] > 1:
            groups = (SlotGroup(g.rows, {r: g.slots[r]}) for g in groups for r in g.slots)
        for wanted in groups:
            any_slot = next(iter(wanted.slots.values()), np.zeros((), int))
            factor = in_slots(nugget_factor, wanted.rows, any_slot)[..., None]
            nugget, points = self._state.nugget * factor * factor.mT, functional.points[wanted.rows]
            yield wanted, _Targets(self._factored.data, self._state, points, nugget, scale)

    def _fields(self, wanted: SlotGroup, targets: "_Targets") -> Iterator["_KrigedField"]:
        for index, group in enumerate(self._factored.groups):
            if any(r in wanted.slots for r in group.replicates.tolist()):
                yield _KrigedField(targets, group, *self._factored.solved(index))


class _Targets:
    """What all the groups share about some points."""

    def __init__(
        self,
        data: Data,
        state: IndependentState[Any],
        points: Array,
        nugget: Array,
        scale: int | None,
    ) -> None:
        self.points = points
        self.for_solver, self.submesh_covariance = state.targets(points, scale)
        self.nugget = nugget  # (t, p, p)
        self.is_whole_field = scale is None or len(state.parameters.process.scales) == 1
        self.to_site = data.tree.query(points, workers=query_workers(len(points)))[0]
        self.on_site, self.sites = _coinciding(data, points, self.to_site)


def _coinciding(data: Data, points: Array, to_site: Array) -> tuple[Array, Array]:
    """The points that lie on exactly one row of the data, and those rows.

    At a site with repeated measurements the smooth field already averages them.
    """
    near = np.flatnonzero(to_site <= data.tolerance)
    distance, nearest = data.tree.query(
        points[near], 2, distance_upper_bound=data.tolerance, workers=query_workers(len(near))
    )
    is_on_one = np.isfinite(distance[:, 0]) & np.isinf(distance[:, 1])
    return near[is_on_one], nearest[is_on_one, 0]


class _KrigedField:
    """One group's columns kriged to some points.

    The error is a factor times that of the smooth field, plus an independent local term, plus any
    new nugget. The local term is the sub-mesh term. A target on a site shares that site's, and so
    is pulled towards its measurement: without a nugget, the map passes through the data.
    """

    def __init__(
        self,
        targets: _Targets,
        group: ReplicateGroup,
        solver: IndependentSolver[Any],
        solution: Solution,
    ) -> None:
        self._targets, self._group, self._solver = targets, group, solver
        self._columns, covariance = solver.moments(solution, targets.for_solver)
        self._local_covariance = targets.submesh_covariance.copy()  # (t, p, p)
        self._new_nugget = targets.nugget.copy()
        self._error_factor = np.tile(np.eye(covariance.shape[1]), (len(covariance), 1, 1))
        self._roots: tuple[Array, Array] | None = None

        in_group = np.isin(targets.sites, group.rows)
        on_site = targets.on_site[in_group]
        rows = np.searchsorted(group.rows, targets.sites[in_group])
        # The covariance of a target's local term with its site's noise. A missing value belongs
        # to the same measurement as those beside it, and shares its nugget.
        observed = group.observed[rows]
        shared_nugget = np.where(observed[..., None], 0, targets.nugget[on_site])
        self._local_covariance[on_site] += shared_nugget * ~observed[:, None]
        self._new_nugget[on_site] *= both_observed(observed)
        with_site = targets.submesh_covariance[on_site] + shared_nugget
        self._columns[on_site] += with_site @ solution.weights[rows]
        if targets.is_whole_field:
            gain = with_site @ solver.noise_precision[rows]
            self._local_covariance[on_site] -= gain @ with_site.mT
            self._error_factor[on_site] -= gain
            factor = self._error_factor[on_site]
            covariance[on_site] = factor @ covariance[on_site] @ factor.mT
        covariance = covariance + self._local_covariance + self._new_nugget
        self.variance = covariance.diagonal(axis1=1, axis2=2)

    def ripple_correction(self) -> Array:
        targets = self._targets
        of_field = self.variance - targets.nugget.diagonal(axis1=1, axis2=2)
        return self._solver.ripple_correction(targets.for_solver, of_field, targets.to_site)

    def by_replicate(self, wanted: SlotGroup) -> Iterator[Kriged]:
        design = self._columns[..., self._group.count :]
        for column, r in enumerate(self._group.replicates.tolist()):
            if r in wanted.slots:
                yield Kriged(r, wanted.rows, wanted.slots[r], self._columns[..., column], design)

    def errors(self, locations: Array, location: Array, generators: draws.Streams) -> Array:
        """Draws of the error (t, p, draws). Points at one of the `locations` share a local term."""
        if self._roots is None:
            local, nugget = self._local_covariance, self._new_nugget
            self._roots = draws.square_root(local), draws.square_root(nugget)
        (local_root, nugget_root), (t, p) = self._roots, self.variance.shape
        error = self._error_factor @ self._solver.errors(self._targets.for_solver, generators)
        error += local_root @ draws.white(generators, len(locations), p)[location]
        if self._targets.nugget.any():
            error += nugget_root @ draws.white(generators, t, p)
        return error

    def summed(self, wanted: SlotGroup, loads: Array) -> Iterator[tuple[Kriged, int, Array]]:
        """For each replicate: its kriged sums, its slot, and their variance less the state's."""
        of_points = list(self.by_replicate(wanted))
        slots = np.array([np.ravel(kriged.slots)[0] for kriged in of_points])
        variances = sum_variances(loads, slots, self._sum_variances)
        for kriged, slot, variance in zip(of_points, slots.tolist(), variances, strict=True):
            in_slot = loads[..., min(slot, loads.shape[3] - 1)]
            values = np.einsum("tjf,tj->fj", in_slot, kriged.values)
            design = np.einsum("tjf,tjk->fjk", in_slot, kriged.design)
            yield kriged._replace(values=values, design=design), slot, variance

    def _sum_variances(self, columns: Array) -> Array:
        for_solver = self._targets.for_solver
        smooth = self._solver.sum_variances(for_solver, self._error_factor.mT @ columns)
        return smooth + np.sum(columns * (self._local_covariance @ columns), axis=(0, 1))
