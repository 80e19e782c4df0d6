"""A correction of predictions on a log scale, whose means would otherwise run too high.

The mean of a log-normal value is exp(m + v / 2), and rests on the Gaussian's upper tail. Where a
field is empty in places, or saturates, its lows widen v, but its highs have no such tail.

Let L = m + v / 2 − trend − pivot be the log of a predicted mean over the data's own mean level.
A positive L is shrunk as by one more observation at that level, whose precision is the `strength`:

    L → L / (1 + strength · v).

So nothing changes where the data fix the field, or where the map is low. The Gaussian only moves,
and keeps its shape. `fitting/runaway.py` finds the numbers, and docs/method.md has the evidence.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.engines.functional import Functional
from xspde.engines.likelihood import Conditioned


class Correction(NamedTuple):
    """A Gaussian gains `shift + spread · Z`, for one standard normal Z for each variable."""

    shift: Array
    spread: Array


@dataclass(frozen=True, eq=False)
class Tempering:
    """Each array is (p,), and is zero for a variable that needs no correction."""

    pivot: Array
    strength: Array
    error: Array  # the standard error of the shrinkage, relative to it
    level: Array  # what every value loses
    noise_level: Array  # what a measurement loses besides

    def correction(self, departure: Array, variance: Array, *, noise: bool) -> Correction:
        """The correction, from the field's mean less the trend and its variance: (t, p, m)."""
        above = departure + variance / 2 - self.pivot[:, None]
        loss = shrinkage(above, variance, self.strength[:, None])
        spread = self.error[:, None] * loss
        level = self.level + self.noise_level if noise else self.level
        # The doubt about the correction must not raise the mean again.
        return Correction(-loss - spread**2 / 2 - level[:, None], spread)


def shrinkage(above: Array, variance: Array, strength: Array | float) -> Array:
    """What L loses."""
    return np.maximum(above, 0) * strength * variance / (1 + strength * variance)


def trend(conditioned: Conditioned, functional: Functional) -> Array:
    """(rows, p, m): the estimated mean, without the field."""
    data = conditioned.data
    coefficients = np.array([conditioned.mean_of(r)[0] for r in range(data.replicate_count)])
    # Times beyond the data's own have a shared mean, so any replicate's will do.
    replicates = np.clip(functional.replicates, 0, data.replicate_count - 1)
    terms = functional.design * coefficients[replicates].mT
    return np.stack([terms[:, data.owner == j].sum(axis=1) for j in range(data.size)], axis=1)
