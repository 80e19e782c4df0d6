"""The values of some places at all their times, stacked as the rows of one group.

A *place* is a distinct position, which several of the data's sites may share. The *state* has one
entry for each variable that a place ever has: N in all. The group's replicates become T *steps*,
in the order of time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspde.common import Array
from xspde.engines.data import Data, ReplicateGroup, indices_by_label
from xspde.engines.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when each observed value of a group lies. The values are sorted by their step."""

    places: Array  # (u,): their numbers
    present: Array  # (u, p): the entries of the state
    timeline: Timeline  # of the T steps
    entry: Array  # (values,): in the state
    step: Array  # (values,)

    @cached_property
    def variables(self) -> Array:
        """(N,): that of each entry."""
        return np.nonzero(self.present)[1]

    @cached_property
    def entry_places(self) -> Array:
        """(N,): the place of each entry."""
        return self.places[np.nonzero(self.present)[0]]

    @cached_property
    def starts(self) -> Array:
        """(T + 1,): where the values of each step begin."""
        return np.searchsorted(self.step, np.arange(len(self.timeline) + 1))

    def totals(self, columns: Array) -> Array:
        """Columns (values, ...) summed over the steps: (N, ...)."""
        totals = np.zeros((len(self.variables), *columns.shape[1:]))
        np.add.at(totals, self.entry, columns)
        return totals


@dataclass(frozen=True, eq=False)
class LinkedGroup(ReplicateGroup):
    """Each row is a site at one step, so the group has one column of values."""

    row_replicates: Array  # (m,): the replicate that each row is of
    layout: Layout

    @property
    def index(self) -> tuple[Array, Array, Array]:
        variables = np.arange(self.observed.shape[1])[:, None]
        return self.rows[:, None, None], variables, self.row_replicates[:, None, None]

    def pick(self, array: Array) -> Array:
        return array[self.rows, :, self.row_replicates % array.shape[2]]


class Stacker:
    """Makes the groups of some data."""

    def __init__(self, data: Data) -> None:
        assert data.linking is not None
        self._data = data
        self._timeline = data.linking.timeline
        self._order = self._timeline.order()
        self._place_of = data.places[1]
        self._sites_at = indices_by_label(self._place_of)

    def group(self, places: Array, sign: int = 1) -> LinkedGroup:
        data = self._data
        sites = np.concatenate([self._sites_at[place] for place in places])
        in_order, site = np.nonzero(data.observed[sites].any(axis=1)[:, self._order].T)
        rows, replicates = sites[site], self._order[in_order]
        observed = data.observed[rows, :, replicates]

        values = data.values[rows, :, replicates][..., None]
        design = data.design_by_variable(data.design[rows, :, replicates % data.design.shape[2]])
        if data.separate:
            design = by_replicate(design, replicates, data.replicate_count)
        columns = np.where(observed[..., None], np.concatenate([values, design], axis=2), 0)
        error = np.where(observed, data.error[rows, :, replicates % data.error.shape[2]], 0)
        layout = self._layout(self._place_of[rows], in_order, observed)
        return LinkedGroup(
            np.zeros(1, int), rows, observed, columns, error, replicates, layout, sign=sign
        )

    def _layout(self, place: Array, in_order: Array, observed: Array) -> Layout:
        """From each row's place, and its replicate's position in the order of time."""
        places, local = np.unique(place, return_inverse=True)
        used, step = np.unique(in_order, return_inverse=True)
        row, variable = np.nonzero(observed)
        present = np.zeros((len(places), observed.shape[1]), bool)
        present[local[row], variable] = True
        entry = (np.cumsum(present).reshape(present.shape) - 1)[local[row], variable]
        return Layout(places, present, self._timeline[self._order[used]], entry, step[row])


def by_replicate(design: Array, replicates: Array | int, count: int) -> Array:
    """A design (m, ..., k) as (m, ..., count · k), with coefficients for each replicate."""
    widened = np.zeros((*design.shape[:-1], count, design.shape[-1]))
    widened[np.arange(len(design)), ..., replicates, :] = design
    return widened.reshape(*design.shape[:-1], count * design.shape[-1])
