"""What the covariance widget shows, and the code for it. Nothing here touches a widget.

For p variables with C_ij(h) = Cov(x_i(s), x_j(s + h)), the curves are

    covariance     C_ij(h)
    correlation    C_ij(h) / √(T_ii T_jj)
    variogram      T_ij − (C_ij(h) + C_ji(h)) / 2
    spectrum       log₁₀ |S_ij(k)|, against log₁₀ k

T is C(0), plus the covariance of a fit's nugget. So a fit's curves are those of measurements, as
the data's points are. A model that was edited from a fit's keeps that nugget and those points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.types import Geometry
from xspde.model.model import Model
from xspde.widgets.caching import LastValue
from xspde.widgets.digits import rounded
from xspde.widgets.models.correlation import CorrelationMaps, maps_code
from xspde.widgets.models.origin import CovarianceModel, has_time
from xspde.widgets.region import MOST_VARIOGRAM_PAIRS, Region
from xspde.widgets.script import NUMPY, XARRAY

if TYPE_CHECKING:
    from xspde.results.fit import Fit

CurveKind: TypeAlias = Literal["correlation", "covariance", "variogram", "spectrum"]

_CURVE_POINTS = 120
# In radians per longest distance shown: from the spectrum's plateau to well down its slope.
_LOWEST_WAVENUMBER = 0.3
_HIGHEST_WAVENUMBER = 300


@dataclass(frozen=True, eq=False)
class CurveRequest:
    """The covariance widget's settings at one moment.

    `fit` gives the nugget and the data's points. `direction` is in degrees anticlockwise from east,
    and None for an isotropic model. `point` is where the maps' correlations are taken from.
    """

    region: Region
    model: CovarianceModel
    fit: Fit | None
    kind: CurveKind
    direction: float | None
    point: tuple[float, float]

    @cached_property
    def max_distance(self) -> float:
        """The end of the curves: past the longest range, but at most half way across the region."""
        model = self.model
        longest = float(model.range.max())
        if isinstance(model, Model) and model.persistent is not None:
            longest = max(longest, float(model.persistent.range.max()))
        return rounded(min(1.5 * longest, self.region.size / 2), 2)

    @property
    def wavenumber_limits(self) -> tuple[float, float]:
        end = self.max_distance
        return rounded(_LOWEST_WAVENUMBER / end), rounded(_HIGHEST_WAVENUMBER / end)

    @property
    def geometry(self) -> Geometry:
        """The curves' geometry. On the sphere, only isotropic SPDEs have mesh-free covariances."""
        has_formula = self.direction is None and isinstance(self.model, Model)
        return "sphere" if self.region.spherical and has_formula else "plane"

    @property
    def axis_labels(self) -> tuple[str, str]:
        """The labels of the charts' x and y axes."""
        if self.kind == "spectrum":
            return "log₁₀ wavenumber", "log₁₀ |spectrum|"
        x_label = "distance" if self.direction is None else "lag"
        return f"{x_label} [{self.region.unit}]" if self.region.unit else x_label, self.kind

    @property
    def axis_qualifiers(self) -> tuple[str, str]:
        """Words to follow the axes' labels: the time lag, and whether the curves have a nugget."""
        has_nugget = self.fit is not None and self.kind in ("correlation", "variogram")
        lag = ", time lag 0" if has_time(self.model) else ""
        return lag, ", with nugget" if has_nugget else ", no nugget"


@dataclass(frozen=True, eq=False)
class Curves:
    """A function for each pair of variables: `values` (n, p, p) at the positions `x` (n,)."""

    x: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Answer:
    """All that one update computes. Only a `Model` has `maps`, and only data give `points`."""

    request: CurveRequest
    curves: Curves
    points: Curves | None
    maps: xr.DataArray | None


class Calculator:
    """Answers requests. It keeps the two slow results, which most changes leave as they were."""

    def __init__(self) -> None:
        self._last_maps: LastValue[CorrelationMaps] = LastValue()
        self._last_variogram: LastValue[xr.Dataset | None] = LastValue()

    def answer(self, request: CurveRequest) -> Answer:
        """Compute the maps, the model's curves and the data's points."""
        model, maps = request.model, None
        if isinstance(model, Model):
            make = partial(CorrelationMaps, model, request.region)
            maps = self._last_maps.get(model, make).at(request.point)
        if request.kind == "spectrum":
            return Answer(request, _log_spectrum(request), None, maps)
        return Answer(request, _model_curves(request), self._data_points(request), maps)

    def _data_points(self, request: CurveRequest) -> Curves | None:
        key = (request.model.variables, request.fit, request.max_distance, request.direction)
        variogram = self._last_variogram.get(key, partial(_variogram, request))
        if variogram is None:
            return None
        distance = variogram.distance.values
        values = variogram[request.kind].values
        if request.direction is None:
            return Curves(distance, values)
        # The negative lags follow from C_ij(−h) = C_ji(h).
        return Curves(np.append(-distance, distance), np.concatenate([values.mT, values]))


def is_isotropic(model: CovarianceModel) -> bool:
    """Whether a model's covariances are the same in every direction."""
    if not isinstance(model, Model):
        return True
    scales = model.scales if model.persistent is None else model.scales + model.persistent.scales
    return all(scale.anisotropy is None and scale.shift is None for scale in scales)


def request_code(request: CurveRequest, reference: str) -> str:
    """Python for the model's curves, and for its maps of correlation with `reference`."""
    model, region = request.model, request.region
    imports = [NUMPY, XARRAY, f"from xspde import {type(model).__name__}"]
    lines = [f"model = {model!r}", *_curves_code(request)]
    if isinstance(model, Model):
        lines += maps_code(model, region, request.point, reference)
    return str(region.script.then(*lines, needs=imports))


def _curves_code(request: CurveRequest) -> list[str]:
    """The Python that does what `_model_curves` does, or that gives the spectrum."""
    if request.kind == "spectrum":
        low, high = request.wavenumber_limits
        return [f"curves = model.spectrum(np.geomspace({low!r}, {high!r}, {_CURVE_POINTS}))"]
    end = request.max_distance
    if request.direction is None:
        where = f"np.linspace(0, {end!r}, {_CURVE_POINTS})"
    else:
        heading = _unit_vector(request.direction).tolist()
        where = f"lag=np.outer(np.linspace(-{end!r}, {end!r}, {_CURVE_POINTS}), {heading})"
    geometry = ", geometry='sphere'" if request.geometry == "sphere" else ""
    covariance = f"model.covariance({where}{geometry})"
    if request.kind == "covariance":
        return [f"curves = {covariance}"]

    lines = [f"covariance = {covariance}", f"total = model.covariance(0{geometry}).values[0]"]
    if request.fit is not None:
        nugget = _nugget_covariance(request.fit, request.model.variables).tolist()
        lines.append(f"total = total + {nugget}  # the fit's nugget")
    if request.kind == "variogram":
        curves = "total - (covariance + covariance.values.mT) / 2"
    else:
        curves = "covariance / np.sqrt(np.outer(total.diagonal(), total.diagonal()))"
    return [*lines, f"curves = ({curves}).rename({request.kind!r})"]


def _model_curves(request: CurveRequest) -> Curves:
    model, geometry = request.model, request.geometry
    if request.direction is None:
        h = np.linspace(0, request.max_distance, _CURVE_POINTS)
        covariance = model.covariance(h, geometry=geometry).values
    else:
        h = np.linspace(-request.max_distance, request.max_distance, _CURVE_POINTS)
        lag = np.outer(h, _unit_vector(request.direction))
        covariance = model.covariance(lag=lag, geometry=geometry).values

    total = model.covariance(0, geometry=geometry).values[0]
    if request.fit is not None:
        total = total + _nugget_covariance(request.fit, model.variables)
    if request.kind == "variogram":
        return Curves(h, total - (covariance + covariance.mT) / 2)
    if request.kind == "correlation":
        variances = total.diagonal()
        return Curves(h, covariance / np.sqrt(np.outer(variances, variances)))
    return Curves(h, covariance)


def _nugget_covariance(fit: Fit, names: Sequence[str]) -> Array:
    """The covariance (p, p) of the noise at one site, with 0 for a variable that the fit lacks."""
    estimates = fit.summary()["estimate"]
    correlation = np.eye(len(names))
    for i, j in combinations(range(len(names)), 2):
        pair = [name for name in fit.variables if name in (names[i], names[j])]
        row = f"nugget_correlation[{','.join(pair)}]"
        correlation[i, j] = correlation[j, i] = estimates.get(row, 0.0)
    sd = fit.nugget.reindex(variable=list(names), fill_value=0).values
    return correlation * np.outer(sd, sd)


def _unit_vector(degrees: float) -> Array:
    angle = np.radians(degrees)
    return np.array([np.cos(angle), np.sin(angle)]).round(6)  # short enough to print


def _log_spectrum(request: CurveRequest) -> Curves:
    low, high = request.wavenumber_limits
    wavenumbers = np.geomspace(low, high, _CURVE_POINTS)
    magnitude = np.abs(request.model.spectrum(wavenumbers).values)
    return Curves(np.log10(wavenumbers), np.log10(np.where(magnitude > 0, magnitude, np.nan)))


def _variogram(request: CurveRequest) -> xr.Dataset | None:
    """The data's empirical curves, on the scale of any fit and NaN for a variable that it lacks.

    Without a fit they are of the raw values, or None if the Dataset lacks one of the variables.
    """
    names, region = request.model.variables, request.region
    options: dict[str, Any] = {
        "max_distance": request.max_distance,
        "direction": request.direction,
        "max_pairs": MOST_VARIOGRAM_PAIRS,
    }
    if request.fit is not None:
        variogram = request.fit.variogram(**options).isel(time_lag=0, missing_dims="ignore")
        return variogram.reindex(variable_i=list(names), variable_j=list(names))
    if not set(names) <= set(region.variables()):
        return None
    return region.ds.spde.variogram(names, **options, **region.location_options)
