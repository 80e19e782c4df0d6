"""What every public model offers: its covariance and spectrum, labelled by variable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Generic, Literal, NoReturn, TypeAlias, TypeVar, get_args

import numpy as np
import xarray as xr

from xspde.common import Array, quantities
from xspde.common.messages import Argument, Phrase, SPDETypeError, SPDEValueError
from xspde.common.types import Geometry, Numbers
from xspde.model import arguments
from xspde.model.process import Process
from xspde.model.temporal import TIMELESS, Temporal
from xspde.model.units import Units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ProcessT = TypeVar("ProcessT", bound=Process, covariant=True)

PlotKind: TypeAlias = Literal[
    "correlation", "covariance", "variogram", "spectrum", "ellipse", "time"
]

_AXES = "xyz"
_PLOTTED_RANGES = 1.5  # by default, curves run this far, where little correlation is left
_PLOTTED_TIME_SCALES = 3
_PLOTTED_LAGS = 201  # odd, so that a curve through zero has a point there
_PLOTTED_WAVENUMBERS = 200


@dataclass(frozen=True, eq=False)
class ModelState(Generic[ProcessT]):
    """All that a public model holds."""

    variables: tuple[str, ...]
    process: ProcessT
    # For each scale, the Python call that rebuilds its numbers exactly, up to the last bracket.
    calls: tuple[str, ...]
    units: Units
    temporal: Temporal = TIMELESS
    time_call: str = ""  # the call of `with_time` that adds it, also up to the last bracket


class BaseModel(Generic[ProcessT]):
    """An immutable field of named variables."""

    _state: ModelState[ProcessT]

    def __init__(self, state: ModelState[ProcessT]) -> None:
        object.__setattr__(self, "_state", state)  # our own `__setattr__` refuses

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Make a new one.")

    def __repr__(self) -> str:
        state, ending = self._state, ""
        if self.length_unit is not None:
            ending += f", length_unit={self.length_unit!r}"
        if state.units.variables:
            ending += f", units={self.units!r}"
        text = " + ".join(f"{call}{ending})" for call in state.calls)
        if not state.time_call:
            return text
        if len(state.calls) > 1:
            text = f"({text})"
        ending = "" if state.units.time is None else f", time_unit={state.units.time!r}"
        return f"{text}{state.time_call}{ending})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BaseModel) or other._numbers != self._numbers:
            return False
        return self._state.units.agrees_with(other._state.units)

    def __hash__(self) -> int:
        return hash(self._numbers)

    @property
    def _numbers(self) -> tuple[str, ...]:
        return *self._state.calls, self._state.time_call

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names."""
        return self._state.variables

    @property
    def dim(self) -> int:
        """The dimension of space: 2 for the plane and the sphere."""
        return self._state.process.dim

    @property
    def length_unit(self) -> str | None:
        """The unit of its lengths, such as "km". With None they are in that of the data."""
        return self._state.units.length

    @property
    def units(self) -> dict[str, str]:
        """The unit of each variable that has one. The others are in that of the data."""
        known = self._state.units.variables
        return {name: known[name] for name in self.variables if name in known}

    @property
    def sd(self) -> xr.DataArray:
        """Each variable's standard deviation in flat space."""
        return self._by_variable("sd", self._state.process.sd)

    @property
    def range(self) -> xr.DataArray:
        """Each variable's range, which is √(8ν)/κ for a Matérn margin.

        For any other margin, it is the distance at which the correlation has fallen to the value
        that a Matérn field of the same smoothness has at its range: 0.14 for ν = 1.
        """
        return self._by_variable("range", self._state.process.ranges)

    @property
    def nu(self) -> xr.DataArray:
        """Each variable's smoothness, from the decay of its spectrum."""
        return self._by_variable("nu", self._state.process.smoothness)

    def covariance(
        self,
        distance: Numbers | arguments.Vectors | None = None,
        *,
        lag: Numbers | arguments.Vectors | None = None,
        geometry: Geometry = "plane",
        time_lag: Numbers | None = None,
    ) -> xr.DataArray:
        """The mesh-free Cov(x_i(s), x_j(s + h)) on (distance, variable_i, variable_j).

        It is of the whole field: any persistent part is in it, and at zero each site's own effect.

        Parameters
        ----------
        distance
            One or more distances.
        lag
            Instead, one or more vectors h, as (n, dim). The first dimension is then `lag`.
        geometry
            "sphere" solves the system on the Earth, for great-circle distances in km.
        time_lag
            One or more signed lags by which x_j is later. They add the first dimension `time_lag`.
        """
        arguments.choice("geometry", geometry, get_args(Geometry))
        if distance is None and lag is None and time_lag is not None:
            distance = 0
        if (distance is None) == (lag is None):
            raise SPDETypeError("Give either distance or lag.")
        unit = "km" if geometry == "sphere" else self.length_unit
        distance = quantities.plain("distance", distance, unit)
        lag = quantities.plain("lag", lag, unit)
        if distance is not None and np.ndim(distance) == 2:
            lag = distance  # vectors, given by position

        lags = _time_lags(time_lag, self._state.units.time)
        if lag is None:
            h = _magnitudes("distance", distance)
            of_field = partial(_at_distances, distance=h, geometry=geometry)
            values = self._summed(of_field, h == 0, lags, unit)
            at_once = self._by_pair("covariance", values[0], "distance", {"distance": h})
        elif geometry == "sphere":
            raise SPDEValueError("A lag vector is flat. On the sphere, give distances.")
        else:
            h = _lag_vectors(lag, self.dim)
            is_zero = (h == 0).all(axis=1)
            values = self._summed(lambda field: field.lag_covariance(h), is_zero, lags, unit)
            coords = {f"lag_{_AXES[axis]}": ("lag", h[:, axis]) for axis in range(self.dim)}
            at_once = self._by_pair("covariance", values[0], "lag", coords)
        return at_once if time_lag is None else at_once.expand_dims(time_lag=lags).copy(data=values)

    def correlation(
        self,
        distance: Numbers | arguments.Vectors | None = None,
        *,
        lag: Numbers | arguments.Vectors | None = None,
        geometry: Geometry = "plane",
        time_lag: Numbers | None = None,
    ) -> xr.DataArray:
        """`covariance` divided by the two standard deviations."""
        covariance = self.covariance(distance, lag=lag, geometry=geometry, time_lag=time_lag)
        sd = np.sqrt(self.covariance(0, geometry=geometry).values[0].diagonal())
        return (covariance / np.outer(sd, sd)).rename("correlation")

    def spectrum(self, wavenumber: Numbers) -> xr.DataArray:
        """S(k) = (2π)^−d H⁻¹ S_f H⁻ᵀ on (wavenumber, variable_i, variable_j).

        Wavenumbers are in radians per unit of length. Anisotropy, asymmetry and the sites' own
        effects are left out.
        """
        wavenumber = quantities.plain("wavenumber", wavenumber, self._state.units.per_length)
        k = _magnitudes("wavenumber", wavenumber)
        temporal = self._state.temporal
        values = self._state.process.spectrum(k * k) * temporal.coupling(len(self.variables))
        for field in temporal.fields(self._state.process)[1:]:
            values = values + field.spectrum(k * k)
        values = values / (2 * np.pi) ** self.dim
        return self._by_pair("spectrum", values, "wavenumber", {"wavenumber": k})

    def plot(
        self, kind: PlotKind = "correlation", *, max_distance: float | None = None
    ) -> "Figure":
        """A matplotlib figure: the p × p "correlation", "covariance", "variogram" or "spectrum".

        "ellipse" draws each variable's range in every direction, about the point to which its
        pattern is moved. "time" draws the correlation at one place against the lag in time.
        """
        from xspde.plotting.figures import plot_curves, plot_ellipses

        arguments.choice("kind", kind, get_args(PlotKind))
        if kind == "ellipse":
            return plot_ellipses(self._range_outlines())
        if kind == "time":
            time_scale = self._state.temporal.time_scale
            if time_scale is None:
                raise SPDEValueError("The model has no time scale.", "Plot another kind.")
            lags = _PLOTTED_TIME_SCALES * time_scale.max() * np.linspace(-1, 1, _PLOTTED_LAGS)
            curves = {"": self.correlation(time_lag=lags).isel(distance=0, drop=True)}
            return plot_curves(curves, "correlation", "time lag")

        ranges = self._state.process.ranges
        if kind == "spectrum":
            # From where the spectrum is flat to far down its tail.
            k = np.geomspace(0.1 / ranges.max(), 100 / ranges.min(), _PLOTTED_WAVENUMBERS)
            return plot_curves({"": self.spectrum(k)}, kind, "wavenumber")

        max_distance = quantities.plain("max_distance", max_distance, self.length_unit)
        if not max_distance:
            max_distance = _PLOTTED_RANGES * ranges.max()
        if all(field.isotropic for field in self._state.temporal.fields(self._state.process)):
            distances = max_distance * np.linspace(0, 1, _PLOTTED_LAGS)
            return plot_curves({"along x": self._curve(kind, distances, 0)}, kind, "distance")

        lags = max_distance * np.linspace(-1, 1, _PLOTTED_LAGS)
        curves = {f"along {_AXES[axis]}": self._curve(kind, lags, axis) for axis in range(self.dim)}
        return plot_curves(curves, kind, "lag")

    def _summed(
        self, of_field: Callable[[Process], Array], is_zero: Array, lags: Array, unit: str | None
    ) -> Array:
        """The covariance (time lags, n, p, p) of all the effects, at n pairs of points."""
        process, temporal = parts_in(self, Units(length=unit))
        factors = temporal.lag_factors(lags, len(self.variables))
        changing = factors[:, None] * of_field(process)
        persistent = (effect.covariance(of_field, is_zero) for effect in temporal.persistent)
        return sum(persistent, changing)

    def _curve(self, kind: PlotKind, lags: Array, axis: int) -> xr.DataArray:
        """The correlation, covariance or variogram at signed lags along one axis."""
        vectors = np.outer(lags, np.eye(self.dim)[axis])
        if kind == "correlation":
            return self.correlation(lag=vectors).assign_coords(lag=lags)
        covariance = self.covariance(lag=vectors).assign_coords(lag=lags)
        if kind == "covariance":
            return covariance
        # γ(h) = C(0) − (C(h) + C(−h))/2, and C(−h) is the transpose of C(h).
        symmetric = (covariance.values + covariance.values.mT) / 2
        return covariance.copy(data=self.covariance(0).values - symmetric)

    def _range_outlines(self) -> dict[str, Array]:
        """The points (n, 2) of each variable's ellipse on each scale, by their label."""
        from xspde.plotting.style import outline

        if self.dim != 2:
            raise SPDEValueError(
                Phrase("An ellipse needs ", Argument("dim", 2), f", and dim is {self.dim}."),
                "Plot another kind.",
            )
        scales = self._state.process.scales
        outlines = {}
        for number, scale in enumerate(scales, start=1):
            for name, ellipse in zip(self.variables, scale.range_ellipses(), strict=True):
                label = f"{name}, scale {number}" if len(scales) > 1 else name
                outlines[label] = ellipse.centre + outline(ellipse.range, ellipse.anisotropy)
        return outlines

    def _by_variable(self, name: str, values: Array) -> xr.DataArray:
        return xr.DataArray(values.copy(), {"variable": list(self.variables)}, name=name)

    def _by_pair(
        self, name: str, values: Array, first_dim: str, coords: Mapping[str, object]
    ) -> xr.DataArray:
        """Label values (n, p, p). `coords` are those of their first dimension."""
        labels = {**coords, "variable_i": list(self.variables), "variable_j": list(self.variables)}
        return xr.DataArray(values, labels, (first_dim, "variable_i", "variable_j"), name=name)


def process_of(model: BaseModel[ProcessT]) -> ProcessT:
    """The plain arrays behind a public model: a `SystemSum` for a `Model`."""
    return model._state.process  # noqa: SLF001


def temporal_in(model: BaseModel[ProcessT]) -> Temporal:
    """A model's time scales and persistent effects."""
    return model._state.temporal  # noqa: SLF001


def units_in(model: BaseModel[ProcessT]) -> Units:
    """All the units that a model knows."""
    return model._state.units  # noqa: SLF001


def parts_in(model: BaseModel[ProcessT], wanted: Units) -> tuple[ProcessT, Temporal]:
    """A model's process and time, converted wherever its unit and the `wanted` one are known."""
    length, time, variables = units_in(model).factors_to(wanted, model.variables)
    process, temporal = process_of(model), temporal_in(model)
    if length != 1:
        process, temporal = process.rescaled(length), temporal.rescaled(length)
    if (variables != 1).any():
        process, temporal = process.amplified(variables), temporal.amplified(variables)
    if time != 1 and temporal.time_scale is not None:
        temporal = replace(temporal, time_scale=time * temporal.time_scale)
    return process, temporal


def _at_distances(process: Process, distance: Array, geometry: Geometry) -> Array:
    if geometry == "sphere" or distance.any():
        process.require_isotropy()
    if geometry == "sphere":
        return process.covariance_on_sphere(distance)
    if process.isotropic:
        return process.covariance(distance)
    # The distance zero has no direction, so every model has a value there.
    return process.lag_covariance(np.zeros((len(distance), process.dim)))


def _time_lags(time_lag: Numbers | None, unit: str | None) -> Array:
    time_lag = quantities.plain("time_lag", time_lag, unit or quantities.DAYS)
    lags = np.atleast_1d(np.array(0 if time_lag is None else time_lag, float))
    if lags.ndim > 1 or lags.size == 0 or not np.isfinite(lags).all():
        raise SPDEValueError("time_lag must be a finite number, or a list of them.")
    return lags


def _magnitudes(name: str, values: object) -> Array:
    array = np.atleast_1d(np.array(values, dtype=float))
    if array.ndim > 1 or not (np.isfinite(array) & (array >= 0)).all():
        raise SPDEValueError(f"{name} must be a number or a list of them, finite and not negative.")
    return array


def _lag_vectors(lag: object, dim: int) -> Array:
    vectors = np.atleast_2d(np.array(lag, dtype=float))
    if vectors.shape[1:] != (dim,) or not np.isfinite(vectors).all():
        raise SPDEValueError(f"lag must be finite, of shape (n, {dim}). Got {vectors.shape}.")
    return vectors
