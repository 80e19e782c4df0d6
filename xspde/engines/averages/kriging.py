"""The kriging of a `Query`, whose rows and slots are sorted into tasks for a `Kriger`."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.engines.averages.covariance import Index, Rows
from xspde.engines.averages.kriger import Kriger, Targets
from xspde.engines.averages.solver import AverageSolver
from xspde.engines.data import Data
from xspde.engines.engine import (
    Factored,
    Kriged,
    Query,
    ReceiveDraws,
    ReceiveMoments,
    SimpleKriging,
)
from xspde.engines.extents import Extents
from xspde.engines.functional import in_slots
from xspde.engines.neighbours.factor import BlockRoots
from xspde.engines.timeline import Timeline
from xspde.gmrf import draws
from xspde.gmrf.draws import Streams

_TARGETS_AT_ONCE = 50_000


class _Wish(NamedTuple):
    """One replicate in some rows."""

    replicate: int
    rows: Array
    slots: Array  # one for all the rows, or one for each
    column: int  # of its group


class _Task(NamedTuple):
    """Wishes that one group serves. Linked ones follow one another, and others share targets."""

    group: int
    wishes: list[_Wish]


class _Done:
    """A task whose targets have been kriged. `spans` has the targets of each wish."""

    def __init__(
        self,
        kriger: Kriger,
        targets: Targets,
        spans: list[slice],
        columns: Array,
        scale: int | None,
    ) -> None:
        self.kriger, self.targets, self.spans = kriger, targets, spans
        self.columns, self.variance = kriger.moments(columns, targets, scale)

    @cached_property
    def joint_error(self) -> BlockRoots:
        return self.kriger.joint_error(self.targets)

    def errors(self, generators: Streams) -> Array:
        """(t, v, draws)."""
        white = draws.white(generators, self.variance.size)
        drawn = self.joint_error.substituted(white, backwards=False)
        return drawn.reshape(*self.variance.shape, -1)

    def sum_variances(self, span: slice, loads: Array) -> Array:
        """(sums, v): the variances of the errors in a span, summed with loads (·, v, sums)."""
        v, count = loads.shape[1:]
        columns = np.zeros((*self.variance.shape, v, count))
        columns[span] = np.eye(v)[..., None] * loads[:, None]
        columns = columns.reshape(self.variance.size, -1)
        if self.kriger.is_exact:
            found = self.kriger.sum_variances(self.targets, columns)
        else:
            found = np.sum(self.joint_error.substituted(columns, backwards=True) ** 2, axis=0)
        return found.reshape(v, count).T


class AverageKriging(SimpleKriging):
    def __init__(
        self,
        factored: Factored[AverageSolver],
        query: Query,
        nugget: Array,
        kriger_of: Callable[[AverageSolver], Kriger],
        positions_of: Callable[[Extents, Timeline | None], Array],
    ) -> None:
        self._factored, self._query = factored, query
        self._kriger_of, self._positions_of = kriger_of, positions_of
        functional, data = query.functional, factored.data
        self._is_linked = data.linking is not None
        self._size = data.size if functional.of_sources else data.field_count
        self._nugget = nugget[: self._size, : self._size]
        self._extents = functional.extents or Extents.of_points(functional.points)
        self._points = _in_profiles(data, functional.points, self._extents)

    def moments(self, receive: ReceiveMoments) -> None:
        loads = self._query.functional.loads
        if loads is not None:
            self._moments_of_sums(loads, receive)
            return
        for task in self._tasks(_TARGETS_AT_ONCE):
            done = self._done(task)
            for wish, span in zip(task.wishes, done.spans, strict=True):
                noise = self._nugget.diagonal() * self._nugget_factor(wish) ** 2
                receive(self._kriged(task, wish, done.columns[span]), done.variance[span] + noise)

    def draws(self, generators: Streams, receive: ReceiveDraws) -> None:
        for task, done in self._only_task or self._done_whole():
            shared = done.errors(generators) if self._is_linked else None
            for wish, span in zip(task.wishes, done.spans, strict=True):
                errors = done.errors(generators) if shared is None else shared[span]
                kriged = self._kriged(task, wish, done.columns[span])
                receive(kriged, partial(self._with_noise, errors, wish, generators))

    def _moments_of_sums(self, loads: Array, receive: ReceiveMoments) -> None:
        every = np.arange(len(self._points))
        for task in self._tasks(np.inf, every, together=not self._is_linked):
            done, variance = self._done(task), None
            for wish, span in zip(task.wishes, done.spans, strict=True):
                in_slot = loads[:, : self._size, :, min(int(wish.slots), loads.shape[3] - 1)]
                if variance is None or loads.shape[3] > 1:
                    variance = done.sum_variances(span, in_slot)
                summed = np.einsum("tjf,tjc->fjc", in_slot, done.columns[span])
                sums = wish._replace(rows=np.arange(len(summed)))
                receive(self._kriged(task, sums, summed), variance)

    @cached_property
    def _only_task(self) -> list[tuple[_Task, _Done]]:
        """A single task is kept for the next draws, with what it has factored."""
        return list(self._done_whole()) if len(list(islice(self._tasks(np.inf), 2))) == 1 else []

    def _done_whole(self) -> Iterator[tuple[_Task, _Done]]:
        return ((task, self._done(task)) for task in self._tasks(np.inf))

    def _tasks(
        self, most: float, points: Array | None = None, *, together: bool = True
    ) -> Iterator[_Task]:
        """Tasks of about `most` targets. Sums have other `points` than their rows."""
        linked: list[_Wish] = []
        count, is_shared = 0, together and not self._extents.by_replicate
        for wanted in self._query.functional.slot_groups():
            rows = wanted.rows if points is None else points
            for part in np.array_split(np.arange(len(rows)), 1 + int(len(rows) / most)):
                slots = {r: own[part] if own.ndim else own for r, own in wanted.slots.items()}
                if not self._is_linked:
                    yield from self._independent(rows[part], slots, is_shared)
                    continue
                for r, own in slots.items():
                    linked.append(_Wish(r, rows[part], own, 0))
                    count += len(part)
                    if count >= most or not together:
                        yield _Task(0, linked)
                        linked, count = [], 0
        if linked:
            yield _Task(0, linked)

    def _independent(
        self, rows: Array, slots: dict[int, Array], is_shared: bool
    ) -> Iterator[_Task]:
        for index, group in enumerate(self._factored.groups):
            columns = enumerate(group.replicates.tolist())
            wishes = [_Wish(r, rows, slots[r], column) for column, r in columns if r in slots]
            if wishes and is_shared:
                yield _Task(index, wishes)
            else:
                yield from (_Task(index, [wish]) for wish in wishes)

    def _done(self, task: _Task) -> _Done:
        solver, solution = self._factored.solved(task.group)
        listed = task.wishes if self._is_linked else task.wishes[:1]
        rows = np.concatenate([wish.rows for wish in listed])
        slots = np.concatenate([np.broadcast_to(wish.slots, len(wish.rows)) for wish in listed])
        sizes, timeline = [len(wish.rows) for wish in listed], None
        spans = [slice(None)] * len(task.wishes)
        if self._is_linked:
            numbers = np.repeat([wish.replicate for wish in listed], sizes)
            timeline = self._query.functional.timeline[numbers]
            spans = [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
        used, local = np.unique(rows, return_inverse=True)
        extents = self._extents[used]
        target, variables = np.divmod(np.arange(len(rows) * self._size), self._size)
        values = solver.covariance.read(
            Rows(self._points[used], extents),
            Index(local[target], variables, slots[target]),
            None if timeline is None else timeline[target],
        )
        positions = self._positions_of(extents.centred()[local], timeline)
        targets = Targets(values, positions, self._size)
        return _Done(self._kriger_of(solver), targets, spans, solution.field, self._query.scale)

    def _kriged(self, task: _Task, wish: _Wish, columns: Array) -> Kriged:
        count = self._factored.groups[task.group].count
        values, design = columns[..., wish.column], columns[..., count:]
        return Kriged(wish.replicate, wish.rows, wish.slots, values, design, slice(self._size))

    def _nugget_factor(self, wish: _Wish) -> Array:
        return in_slots(self._query.nugget_factor, wish.rows, wish.slots)[:, : self._size]

    def _with_noise(self, errors: Array, wish: _Wish, generators: Streams) -> Array:
        factor = self._nugget_factor(wish)
        if not factor.any():
            return errors
        noise = draws.square_root(self._nugget) @ draws.white(generators, *factor.shape)
        return errors + factor[..., None] * noise


def _in_profiles(data: Data, points: Array, extents: Extents) -> Array:
    """The sites of some targets. One that lies on an inclined profile belongs to that."""
    assert data.extents is not None
    if not extents.has_depth or not len(points):
        return points
    tree = KDTree(data.extents.centres, balanced_tree=False)
    distance, row = tree.query(points, distance_upper_bound=data.tolerance)
    is_on = np.isfinite(distance)[:, None]
    return np.where(is_on, data.points.take(row, axis=0, mode="clip"), points)
