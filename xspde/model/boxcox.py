"""Box and Cox's (1964) power transform, in the form that keeps the data's unit.

With the geometric mean g of a variable's positive values, and t = log(y / g),

    z = g + g (exp(power · t) − 1) / power.

So z is y at the power 1, and near y about g at every power. The sd, the nugget and the mean then
hardly move with the power, and the Jacobian of all the data is one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from xspde.common import Array

LEAST_POWER, MOST_POWER = 0.0, 2.0  # under zero, the mean on the data's scale is infinite
_STEP = 1e-4  # of a central difference in the power


def transformed(log_ratio: Array, power: Array | float, centre: Array | float) -> Array:
    """The transformed value z, from t = log(y / g) and the geometric mean g."""
    return centre * (1 + log_ratio * special.exprel(power * log_ratio))


@dataclass(frozen=True, eq=False)
class PoweredValues:
    """Values (n, p, R) in a form from which they can be transformed at any power."""

    power: Array  # (p,): NaN for a variable without this transform
    centre: Array  # (p,): g
    log_ratio: Array  # (n, p, R): t, and 0 for such a variable or a missing value
    positive: Array  # (n, p, R): a zero has no density, so the Jacobian leaves it out
    exact: Array  # (n, p, R): false for a limit, which the Jacobian leaves out too

    def __getitem__(self, index: tuple[Array | slice, ...]) -> "PoweredValues":
        log_ratio, positive, exact = self.log_ratio[index], self.positive[index], self.exact[index]
        return replace(self, log_ratio=log_ratio, positive=positive, exact=exact)

    def at(self, power: Array) -> Array:
        """The transformed values at the powers (p,). A variable without one gets a constant."""
        return transformed(self.log_ratio, np.nan_to_num(power)[:, None], self.centre[:, None])

    def slope(self) -> Array:
        """∂z / ∂power."""
        return (self.at(self.power + _STEP) - self.at(self.power - _STEP)) / (2 * _STEP)

    @property
    def log_slope(self) -> Array:
        """log(∂z / ∂y) for each unit of power over one."""
        return np.where(self.positive, self.log_ratio, 0)
