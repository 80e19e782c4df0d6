"""V formed and factored whole. That suits sites that move, where few values share a place."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from xspde.common import Array
from xspde.engines.dense.covariance import NUMBERS_AT_ONCE
from xspde.engines.dense.engine import Cholesky
from xspde.engines.linked.factor import Terms, TimeFactor, Wanted
from xspde.engines.linked.groups import Layout
from xspde.engines.timeline import Timeline


class WholeFactor(TimeFactor):
    def __init__(self, layout: Layout, terms: Terms, pairs: tuple[Array, Array]) -> None:
        self._layout = layout
        self._terms = terms
        self._pairs = pairs
        self._variables = layout.variables[layout.entry]
        # The values are sorted, so in the upper triangle the later of two is the column's.
        self._decay = np.triu(np.exp(-self._lags() * terms.rates[self._variables]))
        upper = self._at_values(terms.changing) * self._decay
        if terms.persistent is not None:
            upper += self._at_values(terms.persistent)
        upper[pairs] += terms.noise
        self._factor = Cholesky(upper)
        self.log_determinant = self._factor.log_determinant
        self.nbytes = 2 * upper.nbytes
        self._inverse: Array | None = None

    def _lags(self) -> Array:
        timeline, step = self._layout.timeline, self._layout.step
        return np.abs(timeline.lags_to(timeline))[step][:, step]

    def _at_values(self, matrix: Array) -> Array:
        entry = self._layout.entry
        return matrix.take(entry, axis=0).take(entry, axis=1)

    def _at_entries(self, upper: Array) -> Array:
        """The transpose of `_at_values`, for a symmetric matrix of which this is the upper half."""
        entry = self._layout.entry
        gather = sparse.csr_array((np.ones(len(entry)), (entry, np.arange(len(entry)))))
        half = gather @ (gather @ upper).T
        return half + half.T - np.diag(gather @ upper.diagonal())

    def solve(self, columns: Array) -> Array:
        return self._factor.solve(columns)

    def inverse_at_pairs(self) -> Array:
        if self._inverse is None:
            self._inverse = self._factor.inverse()[self._pairs]
        return self._inverse

    def sensitivity(self, w: Array, count: int) -> Terms:
        in_matrix = np.triu(self._factor.sensitivity(w, count))
        if count:
            squares = np.sum(w[self._pairs[0]] * w[self._pairs[1]], axis=1)
            self._inverse = (squares - 2 * in_matrix[self._pairs]) / count
        by_column = 2 * np.sum(in_matrix * self._rate_slopes(), axis=0)
        return Terms(
            changing=self._at_entries(in_matrix * self._decay),
            persistent=None if self._terms.persistent is None else self._at_entries(in_matrix),
            rates=np.bincount(self._variables, by_column, len(self._terms.rates)),
            noise=in_matrix[self._pairs],
        )

    def _rate_slopes(self) -> Array:
        """The upper triangle of V's derivative in the rate of each column's variable."""
        lags = np.nan_to_num(self._lags(), posinf=0)
        return -lags * self._decay * self._at_values(self._terms.changing)

    def products(self, matrices: Iterable[Array | None], w: Array) -> Iterator[Array]:
        for matrix in matrices:
            if matrix is None:
                yield np.zeros_like(w)
                continue
            upper = self._at_values(matrix) * self._decay
            yield upper @ w + w @ upper - upper.diagonal() * w

    def rate_products(self, w: Array) -> Array:
        slopes = self._rate_slopes()
        is_of = self._variables[:, None] == np.arange(len(self._terms.rates))
        return slopes @ (w[:, None] * is_of) + (w @ slopes)[:, None] * is_of

    def _decay_to(self, time: Timeline, variable: int) -> Array:
        """The decay (values,) from each value to a target, at the rate of whichever is later."""
        lags, rates = self._layout.timeline.lags_to(time)[self._layout.step, 0], self._terms.rates
        return np.exp(-np.abs(lags) * np.where(lags >= 0, rates[variable], rates[self._variables]))

    def kriged(self, wanted: Wanted, weights: Array) -> Iterator[Array]:
        layout = self._layout
        persistent = [] if self._terms.persistent is None else [layout.totals(weights)]
        for number, rows in enumerate(wanted.rows):
            decay = self._decay_to(wanted.timeline[number : number + 1], wanted.variable)
            sums = np.vstack([layout.totals(decay[:, None] * weights), *persistent])
            yield wanted.cross[rows] @ sums

    def explained(self, wanted: Wanted) -> list[Array]:
        entry, size = self._layout.entry, len(self._layout.variables)
        by_time = []
        for number, rows in enumerate(wanted.rows):
            decay = self._decay_to(wanted.timeline[number : number + 1], wanted.variable)
            parts = []
            for batch in np.array_split(rows, 1 + len(rows) * len(entry) // NUMBERS_AT_ONCE):
                cross = wanted.cross[batch]
                with_values = cross[:, entry] * decay
                if self._terms.persistent is not None:
                    with_values += cross[:, size + entry]
                parts.append(np.sum(self._factor.whiten(with_values) ** 2, axis=1))
            by_time.append(np.concatenate(parts))
        return by_time

    def warm(self) -> None:
        """The factor is all that a prediction needs."""
