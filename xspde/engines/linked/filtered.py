"""V factored by the Kalman filter. That suits stations, which have values at many steps.

Products with V's changing part need no filter. With the weights laid out as (T, N, c), they are
sums that fade: over the past at the rate of the variable that is read, and over the future at
each entry's own.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.engines.linked import kernels
from xspde.engines.linked.factor import Terms, TimeFactor, Wanted
from xspde.engines.linked.groups import Layout
from xspde.engines.linked.kalman import KalmanFilter
from xspde.engines.linked.smoother import Hindsight, Smoother


class FilteredFactor(TimeFactor):
    def __init__(
        self, layout: Layout, terms: Terms, pairs: tuple[Array, Array], *, keep: bool
    ) -> None:
        self._layout = layout
        self._terms = terms
        self._pairs = pairs
        self._filter = KalmanFilter(layout, terms, pairs, keep=keep)
        self._hindsight = Hindsight(self._filter)
        self._shared_smoothers: dict[float, Smoother] = {}  # by rate
        self._inverse: Array | None = None
        self._is_of = layout.variables == np.arange(len(terms.rates))[:, None]  # (p, N)
        self.log_determinant = self._filter.log_determinant
        self.nbytes = self._filter.nbytes

    def solve(self, columns: Array) -> Array:
        return self._filter.solve(columns)

    def inverse_at_pairs(self) -> Array:
        if self._inverse is None:
            self._inverse = self._filter.inverse_at_pairs()
        return self._inverse

    def sensitivity(self, w: Array, count: int) -> Terms:
        changing, rates = np.zeros_like(self._terms.changing), np.zeros_like(self._terms.rates)
        for column in w.T:
            laid_out = self._laid_out(column[:, None])[..., 0]
            for is_of, sums in zip(self._is_of, self._both_ways(column), strict=True):
                changing[is_of] += laid_out[:, is_of].T @ sums
            rates += column @ self.rate_products(column)
        totals = self._layout.totals(w)
        persistent, noise = totals @ totals.T, np.sum(w[self._pairs[0]] * w[self._pairs[1]], axis=1)

        if count:
            traces = self._filter.traces()
            self._inverse = traces.noise
            changing -= count * traces.changing
            rates -= count * traces.rates
            noise -= count * traces.noise
            if traces.persistent is not None:
                persistent -= count * traces.persistent
        return Terms(changing / 2, persistent / 2, rates / 2, noise / 2)

    def _laid_out(self, columns: Array) -> Array:
        layout = self._layout
        laid_out = np.zeros((len(layout.timeline), len(layout.variables), columns.shape[1]))
        np.add.at(laid_out, (layout.step, layout.entry), columns)
        return laid_out

    def _past(self, laid_out: Array, variable: int) -> "_Fading":
        rates = np.full(laid_out.shape[1], self._terms.rates[variable])
        return _Fading(laid_out, self._filter.gaps[:-1], rates)

    def _future(self, laid_out: Array) -> "_Fading":
        """The fading sums over the future, whose steps run backwards."""
        rates = self._terms.rates[self._layout.variables]
        return _Fading(laid_out[::-1], self._filter.gaps[:0:-1], rates)

    def _both_ways(self, w: Array) -> list[Array]:
        """For each variable that is read, the sums (T, N) over all the steps."""
        laid_out = self._laid_out(w[:, None])
        later = self._future(laid_out).sums[::-1] - laid_out
        return [(self._past(laid_out, j).sums + later)[..., 0] for j in range(len(self._is_of))]

    def products(self, matrices: Iterable[Array | None], w: Array) -> Iterator[Array]:
        by_variable = self._both_ways(w)
        for matrix in matrices:
            if matrix is None:
                yield np.zeros_like(w)
                continue
            product = np.empty_like(by_variable[0])
            for is_of, sums in zip(self._is_of, by_variable, strict=True):
                product[:, is_of] = sums @ matrix[is_of].T
            yield product[self._layout.step, self._layout.entry]

    def rate_products(self, w: Array) -> Array:
        changing, laid_out = self._terms.changing, self._laid_out(w[:, None])
        future = self._future(laid_out).slopes()[::-1, :, 0]
        columns = []
        for j, is_of in enumerate(self._is_of):
            product = future[:, is_of] @ changing[is_of]
            product[:, is_of] += self._past(laid_out, j).slopes()[..., 0] @ changing[is_of].T
            columns.append(product[self._layout.step, self._layout.entry])
        return np.column_stack(columns)

    def kriged(self, wanted: Wanted, weights: Array) -> Iterator[Array]:
        laid_out, rates = self._laid_out(weights), self._terms.rates
        past, future = self._past(laid_out, wanted.variable).sums, self._future(laid_out).sums[::-1]
        persistent = [] if self._terms.persistent is None else [laid_out.sum(axis=0)]
        entry_rates = rates[self._layout.variables, None]
        placement = self._layout.timeline.place(wanted.timeline)
        for rows, k, since, until in zip(wanted.rows, *placement, strict=True):
            # Beyond either end the lag is infinite, so it does not matter which step is read.
            changing = past[k - 1] * np.exp(-since * rates[wanted.variable])
            changing += future[min(k, len(future) - 1)] * np.exp(-until * entry_rates)
            yield wanted.cross[rows] @ np.vstack([changing, *persistent])

    def explained(self, wanted: Wanted) -> list[Array]:
        rate, count = float(self._terms.rates[wanted.variable]), len(wanted.cross)
        if count >= self._filter.entries or self._shared_smoothers:
            smoother, combination = self._shared_smoother(rate), wanted.cross
        else:
            # A few targets are their own columns, one for each part of the state.
            parts = np.split(wanted.cross.T, self._filter.size // self._filter.entries)
            smoother = self._smoother(linalg.block_diag(*parts), count, rate)
            combination = np.tile(np.eye(count), len(parts))
        by_time = {}
        for time, matrix in smoother.explained(self._layout.timeline.place(wanted.timeline)):
            rows = combination[wanted.rows[time]]
            by_time[time] = np.einsum("ta,ta->t", rows @ matrix, rows)
        return [by_time[time] for time in range(len(wanted.rows))]

    def _smoother(self, basis: Array, changing: int, rate: float) -> Smoother:
        rates = np.where(np.arange(basis.shape[1]) < changing, rate, 0)
        return Smoother(self._filter, self._hindsight, basis, rates)

    def _shared_smoother(self, rate: float) -> Smoother:
        if rate not in self._shared_smoothers:
            identity = np.eye(self._filter.size)
            self._shared_smoothers[rate] = self._smoother(identity, self._filter.entries, rate)
        return self._shared_smoothers[rate]

    def warm(self) -> None:
        for rate in set(self._terms.rates.tolist()):
            self._shared_smoother(rate).warm()


class _Fading:
    """`sums` are Σ exp(−rate · lag) · terms, over a step and all those before it: (T, N, c)."""

    def __init__(self, terms: Array, gaps: Array, rates: Array) -> None:
        self._gaps = np.nan_to_num(gaps, posinf=0)
        self._decay = np.exp(-np.outer(gaps, rates))
        self.sums = terms.copy()
        kernels.run_on(self.sums, self._decay)

    def slopes(self) -> Array:
        """The derivatives of the sums in the rates."""
        slopes = np.zeros_like(self.sums)
        slopes[1:] = -(self._gaps[1:, None] * self._decay[1:])[..., None] * self.sums[:-1]
        kernels.run_on(slopes, self._decay)
        return slopes
