"""How much of a target's variance all the values explain, at any time: kᵀ V⁻¹ k.

A target is carried beside the filter's state, without ever being observed. Its covariances with
the state are a combination of r columns B (S, r), and the *past* holds what the earlier steps
explain of those, X (S, r), and of the columns' own covariance, Ψ (r, r). With the information N of
the later steps, all of them together explain

    Ω = Ψ + (B − X)ᵀ N (B − X).

Many targets share B = I. The two passes are kept at the ends of the filter's stretches, so a few
times of a long record cost no more than one stretch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.indexing import indices_by_label
from xspde.engines.linked import kernels
from xspde.engines.linked.kalman import Gain, KalmanFilter
from xspde.engines.timeline import Placement


class _Past(NamedTuple):
    with_state: Array  # X
    among_columns: Array  # Ψ


class Hindsight:
    """The information of the later steps, which all the targets share."""

    def __init__(self, filter_: KalmanFilter) -> None:
        self._filter = filter_
        # Before the first step of each stretch.
        self._checkpoints = {len(filter_.stretches): np.zeros((filter_.size, filter_.size))}

    def through(self, number: int, gains: list[Gain]) -> list[Array]:
        """N before each step of a stretch, and before the step after it."""
        stretches = self._filter.stretches
        for later in range(min(self._checkpoints) - 1, number, -1):
            self.through(later, self._filter.gains(stretches[later]))
        informations = [self._checkpoints[number + 1]]
        for step, gain in zip(stretches[number][::-1], gains[::-1], strict=True):
            informations.append(informations[-1].copy())
            self._filter.retreat(step, gain, informations[-1])
        self._checkpoints[number] = informations[-1]
        return informations[::-1]


class Smoother:
    """The smoother for columns B, each of which forgets at its rate: zero if it is persistent."""

    def __init__(
        self, filter_: KalmanFilter, hindsight: Hindsight, basis: Array, rates: Array
    ) -> None:
        self._filter = filter_
        self._hindsight = hindsight
        self._basis = basis
        self._rates = rates
        # After all the steps before each stretch.
        self._checkpoints = {0: _Past(np.zeros_like(basis), np.zeros((len(rates), len(rates))))}

    def warm(self) -> None:
        stretches = self._filter.stretches
        self._past_before(len(stretches) - 1)
        self._hindsight.through(0, self._filter.gains(stretches[0]))

    def explained(self, placement: Placement) -> Iterator[tuple[int, Array]]:
        """The number of each time, and its Ω."""
        stretches = self._filter.stretches
        starts = [stretch.start for stretch in stretches]
        in_stretch = np.searchsorted(starts, placement.steps_before, "right") - 1
        # The last stretch goes first, because each leaves the information for the one before it.
        for times in indices_by_label(in_stretch)[::-1]:
            number = int(in_stretch[times[0]])
            gains = self._filter.gains(stretches[number])
            informations = self._hindsight.through(number, gains)
            pasts = self._pasts(number, gains)
            for time in times.tolist():
                k = placement.steps_before[time] - starts[number]
                past = self._faded(pasts[k], placement.since[time])
                decay = self._filter.decay(placement.until[time : time + 1]).T
                open_to_later = decay * (self._basis - past.with_state)
                yield time, past.among_columns + open_to_later.T @ (informations[k] @ open_to_later)

    def _past_before(self, number: int) -> _Past:
        for earlier in range(max(self._checkpoints), number):
            self._pasts(earlier, self._filter.gains(self._filter.stretches[earlier]))
        return self._checkpoints[number]

    def _pasts(self, number: int, gains: list[Gain]) -> list[_Past]:
        """The past before a stretch, and after each of its steps."""
        if number not in self._checkpoints:
            self._past_before(number)
        pasts = [self._checkpoints[number]]
        for step, gain in zip(self._filter.stretches[number], gains, strict=True):
            with_state, among_columns = self._faded(pasts[-1], self._filter.gaps[step])
            at_values = self._basis.reshape(-1, gain.entries, len(among_columns))[
                :, gain.entry
            ].sum(axis=0)
            innovations = kernels.innovate(with_state, at_values, *gain)
            pasts.append(_Past(with_state, among_columns + innovations.T @ innovations))
        self._checkpoints[number + 1] = pasts[-1]
        return pasts

    def _faded(self, past: _Past, lag: float) -> _Past:
        """A copy, as it is so much later."""
        of_columns = np.ones(len(self._rates))
        changes = self._rates > 0
        of_columns[changes] = np.exp(-lag * self._rates[changes])
        of_state = self._filter.decay(np.array([lag])).T
        with_state = past.with_state * of_state * of_columns
        return _Past(with_state, past.among_columns * np.outer(of_columns, of_columns))
