"""The multivariate Matérn model of Gneiting, Kleiber and Schlather (2010)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xspde.common import Array
from xspde.model import arguments, matern
from xspde.model.base import BaseModel
from xspde.model.process import Process

if TYPE_CHECKING:
    from xspde.model.matching import Match


@dataclass(frozen=True, eq=False)
class MaternProcess(Process):
    """C_ij(h) = colocated_ij · M(kappa_ij h; nu_ij), each argument p × p."""

    colocated: Array
    kappa: Array
    nu: Array
    space: int

    @property
    def dim(self) -> int:
        return self.space

    @property
    def smoothness(self) -> Array:
        return self.nu.diagonal()

    @property
    def cross_ranges(self) -> Array:
        return np.sqrt(8 * self.nu) / self.kappa

    @property
    def ranges(self) -> Array:
        return self.cross_ranges.diagonal()

    def covariance(self, distance: Array) -> Array:
        return self.colocated * matern.correlation(distance[:, None, None] * self.kappa, self.nu)

    def spectrum(self, square: Array) -> Array:
        decay = (1 + square[:, None, None] / self.kappa**2) ** -(self.nu + self.dim / 2)
        at_zero = matern.amplitude(np.ones(1), self.nu, self.dim) / self.kappa**self.dim
        return self.colocated * at_zero * decay


def correlation_bound(kappa: Array, nu: Array, dim: int) -> float:
    """The largest valid |ρ| of a pair: the infimum over λ of √(S₁₁ S₂₂) / S₁₂ at ρ = 1.

    This is their Theorem 3. The stationary points are the roots of a quadratic.
    """
    entries = np.triu_indices(2)
    square, smooth = (kappa[entries] / kappa[0, 1]) ** 2, nu[entries]
    signs = np.array([0.5, -1, 0.5])
    powers = -signs * (smooth + dim / 2)
    if powers.sum() < -1e-12:
        return 0.0
    slope = sum(powers[k] * np.poly(-np.delete(square, k)) for k in range(3))
    roots = np.roots(np.where(np.abs(slope) < 1e-13, 0, slope)).real
    trials = np.concatenate([[0], roots[roots > 0]])
    values = np.log(square + trials[:, None]) @ powers
    least = min(values.min(), 0 if powers.sum() < 1e-12 else np.inf)
    return float(np.exp(least + signs @ np.log(matern.amplitude(np.sqrt(square), smooth, dim))))


def fault(names: Sequence[str], process: MaternProcess) -> str | None:
    """Why the covariance is not positive definite, or None."""
    rho = process.colocated / np.outer(*[np.sqrt(process.colocated.diagonal())] * 2)
    for i, j in np.argwhere(np.triu(rho, 1)).tolist():
        pair = np.ix_([i, j], [i, j])
        bound = correlation_bound(process.kappa[pair], process.nu[pair], process.dim)
        if abs(rho[i, j]) > bound * (1 + 1e-9):
            remedy = "Weaken it" if bound else "The cross smoothness must be at least their mean"
            return (
                f"with these ranges and smoothness, the correlation of {names[i]!r} and "
                f"{names[j]!r} must lie between ±{bound:.3f}, and is {rho[i, j]:g}. {remedy}"
            )
    # Three or more variables have no closed condition in general, so the spectrum is searched.
    k = np.geomspace(1e-3 * process.kappa.min(), 1e6 * process.kappa.max(), 400)
    spectrum = process.spectrum(k * k)
    scale = np.sqrt(spectrum.diagonal(axis1=1, axis2=2))
    if np.linalg.eigvalsh(spectrum / scale[:, :, None] / scale[:, None]).min() < -1e-8:
        return "its correlations are not attainable together. Weaken them"
    return None


class MultivariateMatern(BaseModel):
    """A Matérn function for every direct and cross covariance (Gneiting et al. 2010).

    It takes any smoothness, but has no sparse form, so it suits a few thousand values.

    Parameters
    ----------
    sd
        One for all variables, or one each.
    range, nu
        The same, or p × p to set the cross terms too. Otherwise a cross term gets the mean ν and
        the root-mean-square κ = √(8ν)/range of its variables, which for one common κ is their
        parsimonious model.
    correlation
        At one place: a scalar, or p × p.
    """

    _process: MaternProcess

    def __init__(
        self,
        variables: str | Sequence[str],
        *,
        sd: Any,
        range: Any,
        nu: Any = 1,
        correlation: Any = 0,
        dim: int = 2,
    ) -> None:
        names = arguments.names(variables)
        self.__dict__["_given"] = given = {
            "sd": arguments.positive("sd", sd, names),
            "range": _symmetric("range", range, names),
            "nu": _symmetric("nu", nu, names),
            "correlation": arguments.correlations(correlation, names),
        }
        smooth, reach = given["nu"], given["range"]
        smooth = smooth if smooth.ndim == 2 else (smooth + smooth[:, None]) / 2
        if reach.ndim == 2:
            kappa = np.sqrt(8 * smooth) / reach
        else:
            square = 8 * smooth.diagonal() / reach**2
            kappa = np.sqrt((square + square[:, None]) / 2)
        colocated = given["correlation"] * np.outer(given["sd"], given["sd"])
        process = MaternProcess(colocated, kappa, smooth, arguments.dimension(dim))
        if reason := fault(names, process):
            raise ValueError(f"The multivariate Matérn model is invalid: {reason}.")
        self._fill(names, process)

    def to_spde(self) -> "Match":
        """The nearest system of SPDEs, as `.model`, with `.exact` and `.error`."""
        from xspde.model.matching import to_spde

        return to_spde(self)

    def __repr__(self) -> str:
        given = ", ".join(
            f"{key}={value.tolist()}" for key, value in self.__dict__["_given"].items()
        )
        return f"MultivariateMatern({list(self.variables)!r}, {given}, dim={self.dim})"


def _symmetric(name: str, value: Any, names: tuple[str, ...]) -> Array:
    if np.ndim(value) < 2:
        return arguments.positive(name, value, names)
    matrix = arguments.numbers(name, value, names, 2)
    if not (
        np.isfinite(matrix).all() and (matrix > 0).all() and np.allclose(matrix, matrix.T, atol=0)
    ):
        raise ValueError(f"As a matrix, {name} must be symmetric, finite and positive.")
    return matrix


def as_matern(names: tuple[str, ...], process: MaternProcess) -> MultivariateMatern:
    return MultivariateMatern(
        names,
        sd=process.sd,
        range=process.cross_ranges,
        nu=process.nu,
        correlation=process.correlation,
        dim=process.dim,
    )
