"""The Kalman filter on the places alone. Its cost is linear in the number of steps.

The state is the changing part at the N entries, followed by the persistent part if there is one. It
has the covariance P before any value is seen. Between steps it shrinks by the diagonal D, which is
1 for the persistent part. If the earlier steps explain E of P, and H reads a step's values, then

    G = H (P − E),    F = G Hᵀ + noise = Uᵀ U,    W = U⁻ᵀ G,    E ← D (E + Wᵀ W) D,

and log|V| = Σ log|F|. The way back carries the *information* N of a step and all later ones on the
state. With K = U⁻¹ W, the step's block of V⁻¹ is Λ = F⁻¹ + K N Kᵀ (de Jong 1989).

Only every √T-th E is kept. A pass through the steps computes each stretch again from there.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.engines.linked import kernels
from xspde.engines.linked.factor import Terms
from xspde.engines.linked.groups import Layout


class Gain(NamedTuple):
    """What one step's values teach, in the order in which the kernels take it."""

    root: Array  # U⁻¹: (m, m)
    whitened: Array  # W: (m, S)
    entry: Array  # (m,)
    entries: int  # N


class KalmanFilter:
    """The filter through one group's steps. With `keep`, all their gains stay in memory."""

    def __init__(
        self, layout: Layout, terms: Terms, pairs: tuple[Array, Array], *, keep: bool
    ) -> None:
        self._layout = layout
        self._terms = terms
        self._pairs = pairs
        self._pair_starts = np.searchsorted(pairs[0], layout.starts)
        parts = [terms.changing] if terms.persistent is None else [terms.changing, terms.persistent]
        self._prior = linalg.block_diag(*parts)
        self.size = len(self._prior)  # S
        self.entries = len(terms.changing)  # N
        self.steps = len(layout.timeline)  # T
        self.gaps = np.append(layout.timeline.gaps(), np.inf)  # before each step, and after all
        self._decays = self.decay(self.gaps)

        length = math.isqrt(self.steps) + 1
        starts = range(0, self.steps, length)
        self.stretches = [range(start, min(start + length, self.steps)) for start in starts]
        self._gains: dict[int, Gain] = {}
        self._checkpoints: dict[range, Array] = {}
        self.log_determinant = self._run(keep)
        self.nbytes = len(self.stretches) * self._prior.nbytes
        self.nbytes += sum(gain.root.nbytes + gain.whitened.nbytes for gain in self._gains.values())

    def decay(self, lags: Array) -> Array:
        """The diagonal of D for some lags: (lags, S)."""
        decay = np.ones((len(lags), self.size))
        rates = self._terms.rates[self._layout.variables]
        decay[:, : self.entries] = np.exp(-np.outer(lags, rates))
        return decay

    def values_of(self, step: int) -> slice:
        return slice(self._layout.starts[step], self._layout.starts[step + 1])

    def _pairs_of(self, step: int) -> tuple[slice, tuple[Array, Array]]:
        """Which of the pairs are a step's, and where they lie in its block."""
        pairs = slice(self._pair_starts[step], self._pair_starts[step + 1])
        first = self._layout.starts[step]
        return pairs, (self._pairs[0][pairs] - first, self._pairs[1][pairs] - first)

    def _run(self, keep: bool) -> float:
        explained = np.zeros_like(self._prior)
        log_determinant = 0.0
        for stretch in self.stretches:
            self._checkpoints[stretch] = explained.copy()
            for step in stretch:
                gain = self._gain(step, explained)
                log_determinant -= 2 * np.log(gain.root.diagonal()).sum()
                kernels.advance(explained, gain.whitened, self._decays[step + 1])
                if keep:
                    self._gains[step] = gain
        return float(log_determinant)

    def _gain(self, step: int, explained: Array) -> Gain:
        if step in self._gains:
            return self._gains[step]
        entry = self._layout.entry[self.values_of(step)]
        root, whitened = np.zeros((len(entry), len(entry))), np.empty((len(entry), self.size))
        pairs, in_block = self._pairs_of(step)
        root[in_block] = self._terms.noise[pairs]
        if not kernels.gain(self._prior, explained, entry, self.entries, root, whitened):
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
        return Gain(root, whitened, entry, self.entries)

    def _replay(self, stretch: range) -> Iterator[tuple[Gain, Array]]:
        """Each step's gain, and the E before it, which the next step overwrites."""
        explained = self._checkpoints[stretch].copy()
        for step in stretch:
            gain = self._gain(step, explained)
            yield gain, explained
            kernels.advance(explained, gain.whitened, self._decays[step + 1])

    def gains(self, stretch: range) -> list[Gain]:
        if self._gains:
            return [self._gains[step] for step in stretch]
        return [gain for gain, _ in self._replay(stretch)]

    def solve(self, columns: Array) -> Array:
        """V⁻¹ columns."""
        result = np.array(columns, order="C")
        known = np.zeros((self.size, result.shape[1]))
        for stretch in self.stretches:
            for step, gain in zip(stretch, self.gains(stretch), strict=True):
                values = self.values_of(step)
                known *= self._decays[step, :, None]
                result[values] = kernels.innovate(known, result[values], *gain)
        pull = np.zeros_like(known)
        for stretch in reversed(self.stretches):
            for step, gain in zip(stretch[::-1], self.gains(stretch)[::-1], strict=True):
                values = self.values_of(step)
                result[values] = kernels.weigh(pull, result[values], *gain)
                pull *= self._decays[step, :, None]
        return result

    def retreat(self, step: int, gain: Gain, information: Array) -> Array:
        """Take the information from the next step back to this one. Returns Λ."""
        return kernels.retreat(information, self._decays[step + 1], *gain)

    def inverse_at_pairs(self) -> Array:
        information, inverse = np.zeros_like(self._prior), np.empty(len(self._terms.noise))
        for stretch in reversed(self.stretches):
            for step, gain in zip(stretch[::-1], self.gains(stretch)[::-1], strict=True):
                pairs, in_block = self._pairs_of(step)
                inverse[pairs] = self.retreat(step, gain, information)[in_block]
        return inverse

    def traces(self) -> Terms:
        """The derivatives of log|V|."""
        n = self.entries
        information, inverse = np.zeros_like(self._prior), np.empty(len(self._terms.noise))
        changing, by_entry = np.zeros((n, n)), np.zeros(n)
        for stretch in reversed(self.stretches):
            steps = [(gain, explained[:n].copy()) for gain, explained in self._replay(stretch)]
            for step, (gain, explained) in zip(stretch[::-1], steps[::-1], strict=True):
                pairs, in_block = self._pairs_of(step)
                inverse[pairs] = self.retreat(step, gain, information)[in_block]
                decay, gap = self._decays[step], self.gaps[step]
                kernels.add_traces(information, explained, decay, gap, changing, by_entry)
        rates = np.bincount(self._layout.variables, by_entry, len(self._terms.rates))
        persistent = None if self._terms.persistent is None else information[n:, n:]
        return Terms(changing, persistent, rates, inverse)
