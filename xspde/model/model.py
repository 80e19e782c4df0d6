"""The public models: a system of SPDEs, and the multivariate Matérn model.

They check users' arguments and name the variables. The mathematics is in their processes.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import add
from typing import TypeVar, cast

import numpy as np
import xarray as xr

from xspde.common import Array, quantities
from xspde.common.messages import (
    Argument,
    Code,
    Phrase,
    SPDEKeyError,
    SPDEValueError,
)
from xspde.common.types import Names, PerPair, PerVariable
from xspde.common.units import spelling
from xspde.model import arguments, matching, matern
from xspde.model.base import BaseModel, ModelState, parts_in, process_of, temporal_in, units_in
from xspde.model.effects import FieldEffect, SiteEffect, find
from xspde.model.gneiting import MaternProcess
from xspde.model.matching import Match
from xspde.model.process import Process, SystemSum, as_system_sum
from xspde.model.system import System, stretch
from xspde.model.temporal import TIMELESS, Temporal
from xspde.model.units import UNKNOWN, Units, VariableUnits


class Model(BaseModel[SystemSum]):
    """A system of SPDEs (Hu, Simpson, Lindgren and Rue 2013), one equation to a variable:

        Σ_j b_ij (κ_ij² − Δ)^(α_ij/2) x_j = f_i,    (κ_i² − Δ)^(α_i/2) f_i = white noise.

    `Model.from_matern` builds one from standard deviations, ranges and correlations.

    `a + b` is the sum of two independent models of the same variables: a field on two scales.

    Parameters
    ----------
    variables
        The p names.
    b, kappa
        p × p, a row to an equation. Where `b` is 0, `kappa` and `alpha` are ignored.
    alpha
        One for all, or p × p: 0, 2 or 4. A triangular system with white noise may instead give
        each column one order ν + dim/2, for any ν from 0.2 to 4.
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
    length_unit
        Such as "km". The model is then converted for data in another unit. A fitted model has
        that of its data. Lengths may also be pint quantities, whose unit is the default.
    time_scale, time_unit
        For a field in space and time, as in `with_time`.
    units
        The variables' unit, such as "mg/kg", or a mapping by variable. The model is then converted
        for data in another. A model of a log or a link has none.

    Examples
    --------
    >>> model = Model(["u", "v"], b=[[1, 0], [-1, 1]], kappa=[[0.15, 0], [0.5, 0.3]])
    >>> model.covariance(0).values.round(3).tolist()
    [[[3.537, 8.046], [8.046, 19.914]]]
    """

    def __init__(
        self,
        variables: Names,
        *,
        b: PerPair,
        kappa: PerPair,
        alpha: PerPair = 2,
        noise_alpha: PerVariable = 0,
        noise_kappa: PerVariable | None = None,
        dim: int = 2,
        anisotropy: tuple[float, float] | None = None,
        shift: arguments.VectorPerVariable | None = None,
        length_unit: str | None = None,
        time_scale: PerVariable | None = None,
        time_unit: str | None = None,
        units: VariableUnits = None,
    ) -> None:
        names = arguments.names(variables)
        dim = arguments.dimension(dim)
        own = Units.of_arguments(
            names, length_unit, time_unit, units, lengths=shift, times=time_scale
        )
        kappa = quantities.plain("kappa", kappa, own.per_length)
        noise_kappa = quantities.plain("noise_kappa", noise_kappa, own.per_length)
        b, kappa, alpha = _checked_operator(names, b, kappa, alpha)
        noise_alpha, noise_kappa = _checked_noise(names, noise_alpha, noise_kappa, kappa.diagonal())
        anisotropy = arguments.anisotropy(anisotropy, dim)
        shift = _checked_shift(quantities.plain("shift", shift, own.length), names, dim)

        coupled = b != 0
        fractional = matern.are_fractional(alpha)
        system = System(
            b, kappa, alpha, noise_alpha, noise_kappa, coupled, dim, stretch(anisotropy), fractional
        )
        if fractional:
            _check_fractional(names, system)
        system.check(names)
        call = _model_call(names, system, anisotropy, shift)
        state = ModelState(names, SystemSum((system,), shift), (call,), own)
        super().__init__(_with_temporal(state, _checked_temporal(names, time_scale, own)))

    @classmethod
    def from_matern(
        cls,
        variables: Names,
        *,
        sd: PerVariable,
        range: PerVariable,
        correlation: PerPair = 0,
        nu: PerVariable | None = None,
        dim: int = 2,
        anisotropy: tuple[float, float] | None = None,
        shift: arguments.VectorPerVariable | None = None,
        length_unit: str | None = None,
        time_scale: PerVariable | None = None,
        time_unit: str | None = None,
        units: VariableUnits = None,
    ) -> "Model":
        """The system with exactly these Matérn margins and co-located correlations.

        `sd`, `range` (√(8ν)/κ) and `nu` are scalars or one for each variable, and `correlation`
        is a scalar or p × p: under a `shift`, that at the peak. Where no system has them, the error
        says what is attainable. `nu` lies from 0.2 to 4. By default it is 2 − dim/2, which is 1 in
        two dimensions, and the quickest to compute with. With a `time_scale`, as in `with_time`,
        the correlations are those at one time. The units are as for `Model`, and by default those
        that `range`, `time_scale` and `sd` declare, as pint quantities do.

        Examples
        --------
        >>> model = Model.from_matern(["u", "v"], sd=[1, 3], range=[20, 50], correlation=0.6)
        >>> model.range.values.round(6).tolist()
        [20.0, 50.0]
        """
        names = arguments.names(variables)
        dim = arguments.dimension(dim)
        own = Units.of_arguments(
            names, length_unit, time_unit, units, lengths=[range, shift], times=time_scale, sds=sd
        )
        coupling = _checked_temporal(names, time_scale, own).coupling(len(names))
        system = matern.match(
            names,
            _checked_sd("sd", sd, names, own),
            arguments.positive("range", quantities.plain("range", range, own.length), names),
            arguments.correlations(correlation, names),
            arguments.positive("nu", 2 - dim / 2 if nu is None else nu, names),
            dim,
            coupling,
        )
        return _model_of_system(cls, names, system, anisotropy, shift, own, time_scale)

    @property
    def b(self) -> Array:
        """The coefficients b_ij: p × p, a row to an equation."""
        return self._system.b.copy()

    @property
    def kappa(self) -> Array:
        """The operators' κ_ij: p × p, and 0 where `b` is."""
        return self._system.kappa.copy()

    @property
    def alpha(self) -> Array:
        """The operators' orders α_ij: p × p, and 0 where `b` is."""
        return self._system.alpha.copy()

    @property
    def noise_alpha(self) -> Array:
        """The order of each equation's noise."""
        return self._system.noise_alpha.copy()

    @property
    def noise_kappa(self) -> Array:
        """The κ of each equation's noise."""
        return self._system.noise_kappa.copy()

    @property
    def anisotropy(self) -> tuple[float, float] | None:
        """The anisotropy as (ratio, angle in degrees), or None."""
        return _anisotropy_of(self._system)

    @property
    def shift(self) -> Array | None:
        """The vector by which each variable's pattern is moved: p × dim, or None."""
        return None if self._state.process.shift is None else self._state.process.shift.copy()

    @property
    def scales(self) -> tuple["Model", ...]:
        """The models that were summed, or this one alone. They have no persistent part."""
        state = self._state
        if len(state.process.systems) == 1 and not state.temporal.persistent:
            return (self,)
        temporal = Temporal(state.temporal.time_scale)
        return tuple(
            _model_of_state(replace(state, process=scale, calls=(call,)), temporal)
            for scale, call in zip(state.process.scales, state.calls, strict=True)
        )

    @property
    def time_scale(self) -> xr.DataArray | None:
        """The lag at which each variable's correlation in time is 1/e, or None."""
        values = self._state.temporal.time_scale
        return None if values is None else self._by_variable("time_scale", values)

    @property
    def time_unit(self) -> str | None:
        """The unit of `time_scale`, such as "days". With None it is that of the data's times."""
        return self._state.units.time

    @property
    def persistent(self) -> "Model | None":
        """The field that all times share, or None."""
        field = find(self._state.temporal.persistent, FieldEffect)
        return None if field is None else _sum_of(self.variables, field.process, self._state.units)

    @property
    def site_sd(self) -> xr.DataArray | None:
        """The standard deviation of each site's own persistent effect, or None."""
        sites = find(self._state.temporal.persistent, SiteEffect)
        return None if sites is None else self._by_variable("site_sd", sites.sd)

    def with_time(
        self,
        time_scale: PerVariable | None = None,
        *,
        persistent: "Model | None" = None,
        site_sd: PerVariable | None = None,
        time_unit: str | None = None,
    ) -> "Model":
        """This system as the part of a field that changes. Any earlier time is replaced.

        `sd`, `range` and `nu` stay those of the changing part. Variables whose time scales differ
        become less correlated than the system is.

        Parameters
        ----------
        time_scale
            The lag at which the correlation is 1/e. A plain number without a `time_unit` is in days
            for dates, and otherwise in the unit of the times. Without it the field is new at each
            time.
        persistent
            A field that all times share.
        site_sd
            The sd of an effect that is independent at each site, and the same at all times.
        time_unit
            Such as "hours". The time scale is then converted for times in another unit. By default
            it is that of a pint quantity, and days for a duration.

        Examples
        --------
        >>> model = Model.from_matern("u", sd=1, range=50).with_time(3, site_sd=0.5)
        >>> model.covariance(time_lag=[0, 3]).values.ravel().round(3).tolist()
        [1.25, 0.618]
        """
        names = self.variables
        declared = Units.of_arguments(names, None, time_unit, None, times=time_scale)
        own = replace(self._state.units, time=declared.time)
        temporal = _checked_temporal(names, time_scale, own)
        if persistent is not None:
            alike = isinstance(persistent, Model) and not temporal_in(persistent).links
            if not alike or (persistent.variables, persistent.dim) != (self.variables, self.dim):
                wanted = f"persistent must be a Model of {list(self.variables)} in that order, "
                dim = Argument("dim", self.dim)
                raise SPDEValueError(Phrase(wanted, "with ", dim, " and no time of its own."))
            temporal = temporal.with_effect(FieldEffect(parts_in(persistent, own)[0]))
            own = own.completed_by(units_in(persistent))
        if site_sd is not None:
            sd = _checked_sd("site_sd", site_sd, names, own, zero=True)
            temporal = temporal.with_effect(SiteEffect(sd))
        return _model_of_state(replace(self._state, units=own), temporal)

    def without_time(self) -> "Model":
        """The system alone, with no time scale and no persistent part."""
        return self.with_time()

    @property
    def _system(self) -> System:
        if len(self._state.process.systems) > 1:
            raise AttributeError("Each scale of a sum has its own equations. Use model.scales[k].")
        return self._state.process.systems[0]

    def to_matern(self) -> "Match[MultivariateMatern]":
        """The nearest `MultivariateMatern`, as `.model`, with `.exact` and `.error`."""
        if self._state.temporal.links:
            raise SPDEValueError(
                "A MultivariateMatern has no time.", Code("Match model.without_time().")
            )
        nearest = matching.nearest_matern(self.variables, self._state.process)
        model = MultivariateMatern(
            self.variables, **nearest, dim=self.dim, length_unit=self.length_unit, units=self.units
        )
        return matching.assess(model, process_of(model), source=self._state.process)

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        if (self.variables, self.dim) != (other.variables, other.dim):
            first, second = (
                Phrase(f"{list(model.variables)} (", Argument("dim", model.dim), ")")
                for model in (self, other)
            )
            raise SPDEValueError(
                Phrase("Models of ", first, " and ", second, " cannot be added."),
                "Give both the same variables, in one order.",
                names=sorted(set(self.variables) ^ set(other.variables)),
            )
        temporal, other = self._state.temporal, converted(other, self._state.units)
        if temporal.persistent or self._state.time_call != other._state.time_call:
            raise SPDEValueError(
                "The scales of a sum share their time.",
                Code("Add the models without it, and then call (a + b).with_time(...)."),
            )
        if not _same_shift(self.shift, other.shift):
            raise SPDEValueError(
                "The scales of a sum move together.", "Give both models the same shift."
            )
        process = SystemSum(self._state.process.systems + process_of(other).systems, self.shift)
        calls = self._state.calls + other._state.calls
        own = self._state.units.completed_by(other._state.units)
        return _model_of_state(ModelState(self.variables, process, calls, own), temporal)


class MultivariateMatern(BaseModel[MaternProcess]):
    """A Matérn function for every direct and cross covariance (Gneiting et al. 2010).

    It takes any smoothness, but has no sparse form, so it suits a few thousand values.

    Parameters
    ----------
    sd
        One for all variables, or one each.
    range, nu
        One for all, one each, or p × p to set the cross terms too. Otherwise a cross term gets the
        mean ν and the root-mean-square κ = √(8ν)/range of its variables, which for one common κ is
        the parsimonious model.
    correlation
        At one place: a scalar, or p × p.
    length_unit, units
        As for `Model.from_matern`.
    """

    def __init__(
        self,
        variables: Names,
        *,
        sd: PerVariable,
        range: PerVariable | PerPair,
        nu: PerVariable | PerPair = 1,
        correlation: PerPair = 0,
        dim: int = 2,
        length_unit: str | None = None,
        units: VariableUnits = None,
    ) -> None:
        names = arguments.names(variables)
        own = Units.of_arguments(names, length_unit, None, units, lengths=range, sds=sd)
        sd = _checked_sd("sd", sd, names, own)
        range = quantities.plain("range", range, own.length)
        ranges = arguments.positive_or_symmetric("range", range, names)
        nu = arguments.positive_or_symmetric("nu", nu, names)
        correlation = arguments.correlations(correlation, names)
        dim = arguments.dimension(dim)

        process = MaternProcess.from_ranges(sd, ranges, nu, correlation, dim)
        process.check(names)
        keywords = {
            "sd": sd.tolist(),
            "range": ranges.tolist(),
            "nu": nu.tolist(),
            "correlation": correlation.tolist(),
            "dim": dim,
        }
        call = _call("MultivariateMatern", names, keywords)
        super().__init__(ModelState(names, process, (call,), own))

    def to_spde(self) -> Match[Model]:
        """The nearest system of SPDEs, as `.model`, with `.exact` and `.error`."""
        nearest = matching.nearest_system(self.variables, self._state.process)
        model = Model.from_matern(
            self.variables, **nearest, dim=self.dim, length_unit=self.length_unit, units=self.units
        )
        return matching.assess(model, process_of(model), source=self._state.process)


def model_of(
    variables: tuple[str, ...],
    process: Process,
    units: Units,
    temporal: Temporal = TIMELESS,
) -> Model | MultivariateMatern:
    """The public model that names the variables of a process. `process_of` goes the other way."""
    if isinstance(process, MaternProcess):
        return MultivariateMatern(
            variables,
            sd=process.sd,
            range=process.cross_ranges,
            nu=process.nu,
            correlation=process.correlation,
            dim=process.dim,
            length_unit=units.length,
            units=units.variables,
        )
    state = _sum_of(variables, process, units)._state  # noqa: SLF001
    return _model_of_state(replace(state, units=units), temporal)


ModelT = TypeVar("ModelT", bound=Model | MultivariateMatern)


def converted(model: ModelT, wanted: Units) -> ModelT:
    """The model, converted wherever its unit and the `wanted` one are known."""
    own = units_in(model).converted_to(wanted)
    if own.agrees_with(units_in(model)):
        return model
    process, temporal = parts_in(cast(BaseModel[Process], model), wanted)
    return cast(ModelT, model_of(model.variables, process, own, temporal))


def in_unit(model: ModelT, unit: str | None) -> ModelT:
    """The model with its lengths converted to `unit`, if that and the model's unit are known."""
    return converted(model, Units(length=spelling(unit)))


def _model_of_system(
    model_class: type[Model],
    variables: tuple[str, ...],
    system: System,
    anisotropy: tuple[float, float] | None,
    shift: arguments.VectorPerVariable | None,
    units: Units,
    time_scale: PerVariable | None = None,
) -> Model:
    """A model with the equations of `system`, checked as a user's would be."""
    return model_class(
        variables,
        b=system.b,
        kappa=system.kappa,
        alpha=system.alpha,
        noise_alpha=system.noise_alpha,
        noise_kappa=system.noise_kappa,
        dim=system.dim,
        anisotropy=anisotropy,
        shift=shift,
        length_unit=units.length,
        time_scale=time_scale,
        time_unit=units.time,
        units=units.variables,
    )


def _model_of_state(state: ModelState[SystemSum], temporal: Temporal) -> Model:
    """A model made from its state. `Model(...)` takes one system, and would check it again."""
    model = object.__new__(Model)
    BaseModel.__init__(model, _with_temporal(state, temporal))
    return model


def _sum_of(variables: tuple[str, ...], process: Process, units: Units) -> Model:
    """The model, without time, of a process that is a sum of systems."""
    spde = as_system_sum(process)
    scales = [
        _model_of_system(Model, variables, system, _anisotropy_of(system), spde.shift, units)
        for system in spde.systems
    ]
    return reduce(add, scales)


def _checked_sd(
    name: str, sd: PerVariable, variables: tuple[str, ...], units: Units, *, zero: bool = False
) -> Array:
    sd = quantities.plain_by_variable(name, sd, units.of(variables), difference=True)
    return arguments.positive(name, sd, variables, zero=zero)


def _checked_temporal(
    variables: tuple[str, ...], time_scale: PerVariable | None, units: Units
) -> Temporal:
    if time_scale is None:
        return TIMELESS
    time_scale = quantities.plain("time_scale", time_scale, units.time)
    return Temporal(arguments.positive("time_scale", time_scale, variables))


def _with_temporal(state: ModelState[SystemSum], temporal: Temporal) -> ModelState[SystemSum]:
    """The state with this time, and with the call of `with_time` that its repr ends in."""
    listed = []
    if temporal.time_scale is not None:
        listed.append(f"time_scale={temporal.time_scale.tolist()!r}")
    if field := find(temporal.persistent, FieldEffect):
        listed.append(f"persistent={_sum_of(state.variables, field.process, UNKNOWN)!r}")
    if sites := find(temporal.persistent, SiteEffect):
        listed.append(f"site_sd={sites.sd.tolist()!r}")
    call = f".with_time({', '.join(listed)}" if listed else ""
    units = replace(state.units, time=None) if temporal.time_scale is None else state.units
    return replace(state, units=units, temporal=temporal, time_call=call)


def _checked_operator(
    variables: tuple[str, ...], b: PerPair, kappa: PerPair, alpha: PerPair
) -> tuple[Array, Array, Array]:
    """b, κ and α as (p, p), with κ and α set to 0 where b is."""
    b = arguments.numbers("b", b, variables, rank=2) + 0.0  # no negative zeros
    coupled = b != 0
    alpha = np.where(coupled, arguments.numbers("alpha", alpha, variables, rank=2), 0)
    if not matern.are_fractional(alpha):
        alpha = alpha.astype(int)
    kappa = np.where(coupled, arguments.numbers("kappa", kappa, variables, rank=2), 0.0)
    if not (np.isfinite(b).all() and np.isfinite(kappa).all() and (kappa >= 0).all()):
        raise SPDEValueError("b must be finite, and kappa finite and not negative.")
    return b, kappa, alpha


def _check_fractional(variables: tuple[str, ...], system: System) -> None:
    one_per_column = (system.alpha == system.alpha.diagonal())[system.coupled].all()
    if system.triangular_order is None or system.noise_alpha.any() or not one_per_column:
        raise SPDEValueError(
            f"alpha is {system.alpha.tolist()}. Each entry must be one of [0, 2, 4], unless the "
            "system is triangular, has white noise, and gives each column one order."
        )
    matern.fractional_order(variables, system.alpha.diagonal() - system.dim / 2, system.dim)


def _checked_noise(
    variables: tuple[str, ...], alpha: PerVariable, kappa: PerVariable | None, default_kappa: Array
) -> tuple[Array, Array]:
    """Each noise's order and κ, as (p,). White noise has no use for a κ, and gets the default."""
    alpha = arguments.numbers("noise_alpha", alpha, variables)
    alpha = arguments.orders("noise_alpha", alpha, (0, 1, 2, 3, 4))
    kappa = arguments.numbers("noise_kappa", default_kappa if kappa is None else kappa, variables)
    white = alpha == 0
    arguments.positive("noise_kappa", np.where(white, 1, kappa), variables)
    return alpha, np.where(white, default_kappa, kappa)


def _anisotropy_of(system: System) -> tuple[float, float] | None:
    return None if system.stretch is None else system.anisotropy


def _same_shift(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.allclose(first, second, rtol=1e-12, atol=0)  # a change of unit rounds


def _model_call(
    variables: tuple[str, ...],
    system: System,
    anisotropy: tuple[float, float] | None,
    shift: Array | None,
) -> str:
    """The call of `Model` that gives this system, with its defaults left out.

    `anisotropy` is as the user gave it, because the way back from `system.stretch` would round.
    """
    keywords: dict[str, object] = {"b": system.b.tolist(), "kappa": system.kappa.tolist()}
    if (system.alpha[system.coupled] != 2).any():
        keywords["alpha"] = system.alpha.tolist()
    if system.noise_alpha.any():
        keywords["noise_alpha"] = system.noise_alpha.tolist()
    if (system.noise_kappa != system.kappa.diagonal()).any():
        keywords["noise_kappa"] = system.noise_kappa.tolist()
    if system.dim != 2:
        keywords["dim"] = system.dim
    if anisotropy is not None:
        keywords["anisotropy"] = anisotropy
    if shift is not None:
        keywords["shift"] = shift.tolist()
    return _call("Model", variables, keywords)


def _call(class_name: str, variables: tuple[str, ...], keywords: Mapping[str, object]) -> str:
    listed = ", ".join(f"{keyword}={value!r}" for keyword, value in keywords.items())
    return f"{class_name}({list(variables)!r}, {listed}"


def _checked_shift(
    value: arguments.VectorPerVariable | None, variables: tuple[str, ...], dim: int
) -> Array | None:
    """A vector for each variable, as (p, dim). Those that a mapping leaves out get zero."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        if unknown := [name for name in value if name not in variables]:
            raise SPDEKeyError(
                f"shift names {unknown}, which are not among {list(variables)}.", names=unknown
            )
        vectors = [np.ravel(value.get(name, np.zeros(dim))) for name in variables]
    elif np.iterable(value):
        vectors = [np.asarray(vector) for vector in arguments.in_order(value, variables)]
    else:
        vectors = []
    one_each = len(vectors) == len(variables) and all(vector.shape == (dim,) for vector in vectors)
    if not (one_each and np.isfinite(vectors).all()):
        raise SPDEValueError(
            f"shift must give each of {list(variables)} a finite vector of {dim} number(s)."
        )
    return np.array(vectors, float)
