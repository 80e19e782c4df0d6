"""The prior of a system whose ranges are the same everywhere. It is linear in a fixed basis."""

import numpy as np

from xspde.common import Array
from xspde.gmrf.operators import Operators
from xspde.gmrf.prior import factored
from xspde.gmrf.prior.base import Named, Prior
from xspde.model.system import System


def coefficients(operators: Operators, system: System, *, filtered: bool) -> Named:
    """Everything that Q, its determinant and the filter take from a system.

    "precision" is Q in the operators' basis. A triangular system's determinant comes instead from
    the matrices κ²C + G ("helmholtz"), and from log|b_jj| ("log_b"). That of a fractional one
    comes from the blocks C P_jj ("diagonal").
    """
    named = {"precision": operators.coefficients(system)}
    if system.fractional:
        named["diagonal"] = factored.diagonal_coefficients(operators, system)
    else:
        named["helmholtz"] = factored.helmholtz_coefficients(system)
        triangular = system.triangular_order is not None
        named["log_b"] = np.log(np.abs(system.b.diagonal())) if triangular else np.zeros(0)
    if filtered:
        named["filter"] = operators.filter_coefficients(system)
    return named


class StationaryPrior(Prior):
    def __init__(self, operators: Operators, system: System, named: Named) -> None:
        self._operators = operators
        self._named = named
        self._factored = factored.factor_precision(operators, system)
        self.log_determinant = self._factored.log_determinant

    def blocks(self) -> Array:
        return self._operators.precision(self._named["precision"])

    def filter_values(self) -> Array:
        return self._operators.filter_basis.T @ self._named["filter"]

    def solve(self, right: Array) -> Array:
        return self._factored.solve(right)

    def determinant_sensitivity(self) -> Named:
        return self._factored.sensitivity()

    def sensitivity(
        self, inverse: Array, count: int, mean: Array, in_filter: Array | None
    ) -> Named:
        operators = self._operators
        quadratic = np.einsum("nic,tnjc->tij", mean, operators.apply(mean), optimize=True)
        named = {"precision": -(count * operators.traces(inverse) + quadratic) / 2}
        if in_filter is not None:
            named["filter"] = operators.filter_basis @ in_filter
        return named

    def precision_products(self, x: Array, tangents: Named) -> Array:
        products = self._operators.apply(x)
        return np.einsum("qtij,tnjc->nicq", tangents["precision"], products, optimize=True)

    def filter_tangent(self, tangents: Named, parameter: int) -> Array:
        return self._operators.filter_basis.T @ tangents["filter"][parameter]
