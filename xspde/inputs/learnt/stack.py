"""One variable's `covariates`, as they are at its values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspde.common import Array
from xspde.common.indexing import distinct, sample
from xspde.inputs.averages.spans import Interior
from xspde.inputs.learnt.encoding import Encoder
from xspde.inputs.mean.covariates import Covariate

_MOST_ROWS = 20_000  # from which quantiles and classes are taken


@dataclass(frozen=True, eq=False)
class Stack:
    covariates: tuple[Covariate, ...]
    readings: Array  # (n, c, 1 or R), NaN in a gap
    observed: Array  # (n, R): where the variable has a value
    points: Array  # (n, D)
    interior: Interior | None = None  # of the values, if they are means
    first_row: int = 0  # the site from which that counts its rows

    def typical(self, most: int) -> Array:
        """The readings (≤ most, c) of a sample of the values, or of the sites if those decide."""
        is_there = self.observed
        if self.readings.shape[2] == 1:
            is_there = np.any(is_there, axis=1)[:, None]
        if self.interior is None:
            rows, replicates = np.nonzero(is_there)
            some = sample(len(rows), most)
            return self.readings[rows[some], :, replicates[some]]
        # A map has the covariates of points, which spread further than their means over areas.
        at = self.first_row + self.interior.row
        points, replicates = np.nonzero(is_there[at])
        some = sample(len(points), most)
        readings, frame = self.readings[at[points[some]], :, replicates[some]], self.interior.frame
        for k, covariate in enumerate(self.covariates):
            if covariate.name in frame.ds.variables:
                readings[:, k] = covariate.read(frame)[0][points[some], 0]
        return readings

    @cached_property
    def encoder(self) -> Encoder:
        places = len(distinct(self.points[self.observed.any(axis=1)])[0])
        are_classes = [covariate.categories is not None for covariate in self.covariates]
        return Encoder(self.typical(_MOST_ROWS), are_classes, places)
