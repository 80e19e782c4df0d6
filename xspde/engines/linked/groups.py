"""The values of some places at all their times, stacked as the rows of one group.

A *place* is a distinct position, which several of the data's sites may share. The *state* has one
entry for each variable that a place ever has: N in all. The group's replicates become T *steps*,
in the order of time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from xspde.common import Array
from xspde.common.indexing import indices_by_label
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.functional import in_slots
from xspde.engines.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when each observed value of a group lies. The values are sorted by their step."""

    places: Array  # (u,): their numbers
    present: Array  # (u, p): the entries of the state
    timeline: Timeline  # of the T steps
    entry: Array  # (values,): in the state
    step: Array  # (values,)

    @classmethod
    def of(cls, group: ReplicateGroup, place_of: Array, timeline: Timeline) -> "Layout":
        """The layout of a stacked group, from each site's place and each replicate's time."""
        places, local = np.unique(place_of[group.rows], return_inverse=True)
        step, replicates = pd.factorize(group.slots[:, 0])
        row, variable = np.nonzero(group.observed)
        present = np.zeros((len(places), group.observed.shape[1]), bool)
        present[local[row], variable] = True
        entry = (np.cumsum(present).reshape(present.shape) - 1)[local[row], variable]
        return cls(places, present, timeline[replicates], entry, step[row])

    @cached_property
    def variables(self) -> Array:
        """The variable of each entry: (N,)."""
        return np.nonzero(self.present)[1]

    @cached_property
    def starts(self) -> Array:
        """(T + 1,): where the values of each step begin."""
        return np.searchsorted(self.step, np.arange(len(self.timeline) + 1))

    def totals(self, columns: Array) -> Array:
        """Columns (values, ...) summed over the steps: (N, ...)."""
        totals = np.zeros((len(self.variables), *columns.shape[1:]))
        np.add.at(totals, self.entry, columns)
        return totals


class Stacker:
    """Makes the groups of some data."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._order = data.timeline.order()
        self._sites_at = indices_by_label(data.places[1])

    def group(self, places: Array, sign: int = 1) -> ReplicateGroup:
        """The values of some places, in the order of time."""
        data = self._data
        sites = np.concatenate([self._sites_at[place] for place in places])
        in_order, site = np.nonzero(data.observed[sites].any(axis=1)[:, self._order].T)
        rows, replicates = sites[site], self._order[in_order]
        observed = data.observed[rows, :, replicates]
        values = data.values[rows, :, replicates][..., None]
        design = data.design_columns(in_slots(data.design, rows, replicates), replicates)
        columns = np.where(observed[..., None], np.concatenate([values, design], axis=2), 0)
        error = np.where(observed, in_slots(data.error, rows, replicates), 0)
        return ReplicateGroup(replicates[:, None], rows, observed, columns, error, sign=sign)
