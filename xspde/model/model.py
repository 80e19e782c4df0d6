"""The public system of SPDEs."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np

from xspde.common import Array
from xspde.model import arguments, matern
from xspde.model.base import BaseModel
from xspde.model.process import SystemSum
from xspde.model.system import System, stretch

if TYPE_CHECKING:
    from xspde.model.matching import Match


class Model(BaseModel):
    """A system of SPDEs (Hu, Simpson, Lindgren and Rue 2013), one equation to a variable:

        Σ_j b_ij (κ_ij² − Δ)^(α_ij/2) x_j = f_i,    (κ_i² − Δ)^(α_i/2) f_i = white noise.

    `Model.from_matern` builds one from standard deviations, ranges and correlations.

    Parameters
    ----------
    variables
        The p names.
    b, kappa
        p × p, a row to an equation. Where `b` is 0, `kappa` and `alpha` are ignored.
    alpha
        0, 2 or 4: one for all, or p × p.
    noise_alpha
        The order α_i of each noise, 0 for white noise.
    noise_kappa
        Each noise's κ_i. By default, the diagonal of `kappa`.
    dim
        The dimension of space: 2 for the plane and the sphere.
    anisotropy
        (ratio, angle): ranges are `ratio` times as long in the direction `angle` as across it. The
        angle is in degrees anticlockwise from the x axis, or from east. A model's `range` is then
        the geometric mean of the two.
    shift
        p × dim, or a mapping from variable to a vector (east and north, in km, on the sphere).
        Each variable's pattern is moved that far, so C_ij peaks at the lag shift_j − shift_i.

    `a + b` is the sum of two independent models of the same variables: a field on two scales.

    Examples
    --------
    >>> model = Model(["u", "v"], b=[[1, 0], [-1, 1]], kappa=[[0.15, 0], [0.5, 0.3]])
    >>> model.covariance(0).values.round(3).tolist()
    [[[3.537, 8.046], [8.046, 19.914]]]
    """

    _process: SystemSum

    def __init__(
        self,
        variables: str | Sequence[str],
        *,
        b: Any,
        kappa: Any,
        alpha: Any = 2,
        noise_alpha: Any = 0,
        noise_kappa: Any = None,
        dim: int = 2,
        anisotropy: tuple[float, float] | None = None,
        shift: Any = None,
    ) -> None:
        names, dim = arguments.names(variables), arguments.dimension(dim)
        b = arguments.numbers("b", b, names, 2) + 0.0  # no negative zeros
        coupled = b != 0
        alpha = np.where(coupled, arguments.numbers("alpha", alpha, names, 2), 0)
        alpha = arguments.orders("alpha", alpha, (0, 2, 4))
        kappa = np.where(coupled, arguments.numbers("kappa", kappa, names, 2), 0.0)
        if not (np.isfinite(b).all() and np.isfinite(kappa).all() and (kappa >= 0).all()):
            raise ValueError("b must be finite, and kappa finite and not negative.")
        noise_alpha = arguments.numbers("noise_alpha", noise_alpha, names)
        noise_alpha = arguments.orders("noise_alpha", noise_alpha, (0, 1, 2, 3, 4))
        noise_kappa = kappa.diagonal() if noise_kappa is None else noise_kappa
        noise_kappa = arguments.numbers("noise_kappa", noise_kappa, names)
        arguments.positive("noise_kappa", np.where(noise_alpha, noise_kappa, 1), names)
        noise_kappa = np.where(noise_alpha, noise_kappa, kappa.diagonal())
        anisotropy, shift = (
            arguments.anisotropy(anisotropy, dim),
            arguments.shifts(shift, names, dim),
        )
        system = System(
            b, kappa, alpha, noise_alpha, noise_kappa, coupled, dim, stretch(anisotropy)
        )
        _check(names, system)
        self._fill(names, SystemSum((system,), shift))
        # As given, so that `repr` rebuilds the model exactly.
        self.__dict__["_given"] = system_arguments(system, anisotropy, shift)

    @classmethod
    def from_matern(
        cls,
        variables: str | Sequence[str],
        *,
        sd: Any,
        range: Any,
        correlation: Any = 0,
        nu: Any = 1,
        dim: int = 2,
        anisotropy: tuple[float, float] | None = None,
        shift: Any = None,
    ) -> "Model":
        """The system with exactly these Matérn margins and co-located correlations.

        `sd`, `range` (√(8ν)/κ) and `nu` are scalars or one for each variable, and `correlation`
        is a scalar or p × p: under a `shift`, that at the peak. Where no system has them, the error
        says what is attainable.

        Examples
        --------
        >>> model = Model.from_matern(["u", "v"], sd=[1, 3], range=[20, 50], correlation=0.6)
        >>> model.range.values.round(6).tolist()
        [20.0, 50.0]
        """
        names, dim = arguments.names(variables), arguments.dimension(dim)
        system = matern.match(
            names,
            arguments.positive("sd", sd, names),
            arguments.positive("range", range, names),
            arguments.correlations(correlation, names),
            arguments.positive("nu", nu, names),
            dim,
        )
        return cls(
            names, **system_arguments(system, None, None), anisotropy=anisotropy, shift=shift
        )

    @property
    def b(self) -> Array:
        """p × p, a row to an equation."""
        return self._system.b.copy()

    @property
    def kappa(self) -> Array:
        """p × p, and 0 where `b` is."""
        return self._system.kappa.copy()

    @property
    def alpha(self) -> Array:
        """p × p, and 0 where `b` is."""
        return self._system.alpha.copy()

    @property
    def noise_alpha(self) -> Array:
        """The order of each equation's noise."""
        return self._system.noise_alpha.copy()

    @property
    def noise_kappa(self) -> Array:
        """The κ of each equation's noise."""
        return self._system.noise_kappa.copy()

    def to_matern(self) -> "Match":
        """The nearest `MultivariateMatern`, as `.model`, with `.exact` and `.error`."""
        from xspde.model.matching import to_matern

        return to_matern(self)

    @property
    def anisotropy(self) -> tuple[float, float] | None:
        """(ratio, angle in degrees), or None."""
        return None if self._system.stretch is None else self._system.anisotropy

    @property
    def shift(self) -> Array | None:
        """p × dim, or None."""
        return None if self._process.shift is None else self._process.shift.copy()

    @property
    def scales(self) -> tuple["Model", ...]:
        """The models that were summed, or this one alone."""
        return self.__dict__.get("_scales", (self,))

    @property
    def _system(self) -> System:
        if len(self.scales) > 1:
            raise AttributeError("Each scale of a sum has its own equations. Use model.scales[k].")
        return self._process.systems[0]

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        if (self.variables, self.dim) != (other.variables, other.dim):
            raise ValueError(
                f"Models of {list(self.variables)} (dim={self.dim}) and {list(other.variables)} "
                f"(dim={other.dim}) cannot be added. Give both the same variables, in one order."
            )
        if not np.array_equal(self.shift, other.shift):  # type: ignore[arg-type]
            raise ValueError("The scales of a sum move together. Give both models the same shift.")
        total = object.__new__(Model)
        total._fill(
            self.variables, SystemSum(self._process.systems + other._process.systems, self.shift)
        )
        total.__dict__["_scales"] = self.scales + other.scales
        return total

    def __repr__(self) -> str:
        listed = ((f"{k}={v!r}" for k, v in own.__dict__["_given"].items()) for own in self.scales)
        return " + ".join(f"Model({list(self.variables)!r}, {', '.join(own)})" for own in listed)


def system_arguments(system: System, anisotropy: Any, shift: Array | None) -> dict[str, Any]:
    """The arguments of `Model` that give this system, as plain values, defaults left out."""
    given: dict[str, Any] = {"b": system.b.tolist(), "kappa": system.kappa.tolist()}
    if (system.alpha[system.coupled] != 2).any():
        given["alpha"] = system.alpha.tolist()
    if system.noise_alpha.any():
        given["noise_alpha"] = system.noise_alpha.tolist()
    if (system.noise_kappa != system.kappa.diagonal()).any():
        given["noise_kappa"] = system.noise_kappa.tolist()
    if system.dim != 2:
        given["dim"] = system.dim
    if anisotropy is not None:
        given["anisotropy"] = anisotropy
    if shift is not None:
        given["shift"] = shift.tolist()
    return given


def as_model(variables: tuple[str, ...], process: SystemSum) -> Model:
    """Name the variables of a process."""
    given = (
        system_arguments(s, s.stretch and s.anisotropy, process.shift) for s in process.systems
    )
    return reduce(add, (Model(variables, **own) for own in given))


def _check(variables: tuple[str, ...], system: System) -> None:
    for name, row, column in zip(variables, system.coupled, system.coupled.T, strict=True):
        if not (row.any() and column.any()):
            raise ValueError(
                f"The system is invalid: b has only zeros for {name!r}, so its operator is "
                "singular. Give the diagonal of b non-zero values."
            )
    if fault := system.fault():
        raise ValueError(f"The system for {list(variables)} is invalid: {fault}.")
    for name, order in zip(variables, system.orders, strict=True):
        if order <= system.dim / 2:
            raise ValueError(
                f"The system is invalid: {name!r} has infinite variance, because its total order "
                f"{order + 0.0:g} is not above dim/2 = {system.dim / 2:g}. Raise its alpha or "
                "noise_alpha, or lower the alpha of the terms that drive it."
            )
