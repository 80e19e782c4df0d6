"""How much too narrow intervals are, because they take estimated parameters for known ones.

A fit of n values, with q parameters of the covariance and k coefficients of the mean, understates
the variance of its errors by the factor

    1 + 2 q / n + k / (n − k).

The last term is the bias of a variance about an estimated mean. The middle one is Akaike's (1970)
final prediction error: each parameter fits 1 / n of the noise, and adds as much to a new error.
docs/accuracy.md has the simulations that bear this out.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array
from xspde.engines.posterior import Posterior
from xspde.engines.validation import leave_one_out
from xspde.model.families.student import StudentT
from xspde.model.parameters import Parameters
from xspde.parameters.rows import Row

_NEGLIGIBLE = 1.01  # in variance, which would move a coverage by a thousandth


def shortfall(posterior: Posterior, count: float, held_out_variance: Array | None = None) -> Array:
    """The factor (p,) on the variance, for `count` parameters that the variables share evenly.

    With the variances (n, p, R) of `leave_one_out`, a count, a limit or a value with a known error
    is worth only the share of its error that the model accounts for.
    """
    data = posterior.data
    values = worth = data.observed.sum(axis=(0, 2))
    coefficients = data.fixed_counts
    if data.separate:
        coefficients = coefficients * data.observed.any(axis=0).sum(axis=1)
    if held_out_variance is not None:
        modelled = held_out_variance - data.known_error
        is_scaled = [isinstance(posterior.parameters.family(j), StudentT) for j in range(data.size)]
        worth = np.where(
            is_scaled, values, np.nansum(modelled / (modelled + data.error), axis=(0, 2))
        )
    # The expansion is of first order, and is not taken past a doubling.
    twice = 2 * count / data.size
    of_covariance = twice / np.maximum(worth, max(twice, 1))
    return 1 + of_covariance + coefficients / np.maximum(values - coefficients, 1)


@dataclass(frozen=True, eq=False)
class Widening:
    """Makes up for the shortfall in every estimated sd, which leaves Gaussian kriging as it is."""

    factors: Array  # (p,): on the sds
    has_free_nugget: Array  # (p,)

    @classmethod
    def of(
        cls, posterior: Posterior, count: float, has_free_nugget: Array, fixed: Iterable[Row]
    ) -> "Widening | None":
        """A variable whose sd is `fixed` is left as it is. None if that leaves nothing to do."""
        variance = None
        if posterior.data.error.any():
            variance = leave_one_out(posterior, by_site=False)[1]
        wanted = shortfall(posterior, count, variance)
        factors, before = np.ones(len(wanted)), posterior.parameters
        held = [(row, row.read(before)) for row in fixed]
        for j in np.flatnonzero(wanted > _NEGLIGIBLE):
            trial = np.where(np.arange(len(wanted)) == j, np.sqrt(wanted), factors)
            after = cls(trial, has_free_nugget)(before)
            if all(np.isclose(row.read(after), value, atol=0) for row, value in held):
                factors = trial
        return cls(factors, has_free_nugget) if (factors > 1).any() else None

    def __call__(self, parameters: Parameters) -> Parameters:
        of_nugget = np.where(self.has_free_nugget, self.factors, 1)
        families = tuple(
            replace(family, dispersion=float(factor * family.dispersion))
            if isinstance(family, StudentT)
            else family
            for family, factor in zip(parameters.families, self.factors, strict=False)
        )
        nugget = parameters.nugget * np.outer(of_nugget, of_nugget)
        return replace(parameters.amplified(self.factors), nugget=nugget, families=families)
