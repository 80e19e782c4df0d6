"""The design of n rows that are means: each term is expanded at their points, and then averaged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.inputs.averages.spans import Interior
from xspde.inputs.mean.term import Term

_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Averaging:
    """The rows' `interior`, and what each term reads at the rows themselves: (n, ·, 1 or w)."""

    interior: Interior
    readings: dict[Term, Array]

    def parts(self, columns: int) -> Iterator[slice]:
        """The points, so few at a time that this many columns have room."""
        width = max((own.shape[2] for own in self.readings.values()), default=1)
        step = max(_NUMBERS_AT_ONCE // (max(columns, 1) * width), 1)
        return (slice(first, first + step) for first in range(0, len(self.interior.row), step))

    def varies(self, term: Term) -> bool:
        """Whether a term differs between the points of a row."""
        return bool(term.read_within(self.interior[:1].frame))

    def at_points(self, term: Term, part: slice) -> Array:
        """A term's columns (points, k, 1 or w)."""
        points = self.interior[part]
        readings = self.readings[term][points.row]
        for number, reading in term.read_within(points.frame).items():
            readings[:, number] = reading
        return term.design(readings)

    def mean(self, term: Term, shares: Array | None = None) -> Array:
        """A term's columns (n, k, 1 or w). Other `shares` (F, 1 or w) may weight the points."""
        rows, total = self.interior.row, np.zeros(())
        shares = self.interior.share[:, None] if shares is None else shares
        for part in self.parts(len(term.column_names) * shares.shape[1]):
            design = self.at_points(term, part) * shares[part, None]
            count = len(design)
            summing = sparse.csr_array(
                (np.ones(count), (rows[part], np.arange(count))), (len(self.readings[term]), count)
            )
            total = total + (summing @ design.reshape(count, -1)).reshape(-1, *design.shape[1:])
        return total
