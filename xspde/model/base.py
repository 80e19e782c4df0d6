"""What every public model offers: its covariance and spectrum, labelled by variable."""

from typing import Any

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.model import arguments
from xspde.model.process import Process, SystemSum


class BaseModel:
    """An immutable field of named variables."""

    _variables: tuple[str, ...]
    _process: Process

    def _fill(self, variables: tuple[str, ...], process: Process) -> None:
        self.__dict__.update(_variables=variables, _process=process)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Make a new one.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names."""
        return self._variables

    @property
    def dim(self) -> int:
        """The dimension of space: 2 for the plane and the sphere."""
        return self._process.dim

    @property
    def sd(self) -> xr.DataArray:
        """Each variable's standard deviation in flat space."""
        return self._by_variable("sd", self._process.sd)

    @property
    def range(self) -> xr.DataArray:
        """√(8ν)/κ for a Matérn margin.

        For any other margin, it is the distance at which the correlation has fallen to the value
        that a Matérn field of the same smoothness has at its range: 0.14 for ν = 1.
        """
        return self._by_variable("range", self._process.ranges)

    @property
    def nu(self) -> xr.DataArray:
        """Each variable's smoothness, from the decay of its spectrum."""
        return self._by_variable("nu", self._process.smoothness)

    def covariance(
        self, distance: Any = None, *, lag: Any = None, geometry: str = "plane"
    ) -> xr.DataArray:
        """The mesh-free Cov(x_i(s), x_j(s + h)) on (distance, variable_i, variable_j).

        Parameters
        ----------
        distance
            One or more distances.
        lag
            Instead, one or more vectors h, as (n, dim). The first dimension is then `lag`.
        geometry
            "sphere" solves the system on the Earth, for great-circle distances in km.
        """
        arguments.choice("geometry", geometry, ("plane", "sphere"))
        if (distance is None) == (lag is None):
            raise TypeError("Give either distance or lag.")
        process = self._process
        if lag is not None or np.ndim(distance) == 2:
            if geometry == "sphere":
                raise ValueError("A lag vector is flat. On the sphere, give distances.")
            return self._at_lags(distance if lag is None else lag)
        distance = _magnitudes("distance", distance)
        if isinstance(process, SystemSum) and not process.isotropic:
            if distance.any() or geometry == "sphere":
                raise ValueError(
                    "This model is anisotropic or shifted, so its covariance depends on the "
                    "direction. Give vectors: covariance(lag=[[dx, dy], ...])."
                )
            values = process.lag_covariance(np.zeros((len(distance), self.dim)))
        elif geometry == "plane":
            values = process.covariance(distance)
        elif isinstance(process, SystemSum) and self.dim == 2:
            values = process.covariance_on_sphere(distance)
        else:
            raise ValueError("Only a system of SPDEs with dim=2 can be solved on the sphere.")
        return self._by_pair("covariance", values, "distance", {"distance": distance})

    def correlation(
        self, distance: Any = None, *, lag: Any = None, geometry: str = "plane"
    ) -> xr.DataArray:
        """`covariance` divided by the two standard deviations."""
        covariance = self.covariance(distance, lag=lag, geometry=geometry)
        sd = np.sqrt(self.covariance(0, geometry=geometry).values[0].diagonal())
        return (covariance / np.outer(sd, sd)).rename("correlation")

    def spectrum(self, wavenumber: Any) -> xr.DataArray:
        """S(k) = (2π)^−d H⁻¹ S_f H⁻ᵀ on (wavenumber, variable_i, variable_j).

        Wavenumbers are in radians per unit of length. Anisotropy and shifts are left out.
        """
        k = _magnitudes("wavenumber", wavenumber)
        values = self._process.spectrum(k * k) / (2 * np.pi) ** self.dim
        return self._by_pair("spectrum", values, "wavenumber", {"wavenumber": k})

    def plot(self, kind: str = "correlation", *, max_distance: float | None = None) -> Any:
        """A matplotlib figure: the p × p "correlation", "covariance", "variogram" or "spectrum".

        "ellipse" draws each variable's range in every direction, about its shift.
        """
        from xspde.plotting.figures import plot_curves, plot_ellipses

        arguments.choice(
            "kind", kind, ("correlation", "covariance", "variogram", "spectrum", "ellipse")
        )
        if kind == "ellipse":
            return plot_ellipses(self._outlines())
        ranges = self._process.ranges
        if kind == "spectrum":
            k = np.geomspace(0.1 / ranges.max(), 100 / ranges.min(), 200)
            return plot_curves({"": self.spectrum(k)}, kind, "wavenumber")
        isotropic = getattr(self._process, "isotropic", True)
        h = np.linspace(0 if isotropic else -1, 1, 201) * (max_distance or 1.5 * ranges.max())
        curves = {}
        for axis, unit in zip("x" if isotropic else "xyz", np.eye(self.dim), strict=False):
            at = self.correlation if kind == "correlation" else self.covariance
            curve = at(lag=h[:, None] * unit).assign_coords(lag=h)
            if kind == "variogram":
                both = (curve.values + curve.values.mT) / 2
                curve = curve.copy(data=self.covariance(0).values - both)
            curves[f"along {axis}"] = curve
        return plot_curves(curves, kind, "distance" if isotropic else "lag")

    def _outlines(self) -> dict[str, Array]:
        if self.dim != 2:
            raise ValueError(f"An ellipse needs dim=2, and dim is {self.dim}. Plot another kind.")
        from xspde.plotting.style import ellipse

        scales, shift = getattr(self, "scales", [self]), getattr(self, "shift", None)
        return {
            name + f", scale {s + 1}" * (len(scales) > 1): ellipse(own, name)
            + (0 if shift is None else shift[j])
            for s, own in enumerate(scales)
            for j, name in enumerate(self.variables)
        }

    def _at_lags(self, lag: Any) -> xr.DataArray:
        lag = np.atleast_2d(np.array(lag, dtype=float))
        if lag.shape[1:] != (self.dim,) or not np.isfinite(lag).all():
            raise ValueError(f"lag must be finite, of shape (n, {self.dim}). Got {lag.shape}.")
        if isinstance(self._process, SystemSum):
            values = self._process.lag_covariance(lag)
        else:
            values = self._process.covariance(np.linalg.norm(lag, axis=1))
        coords = {f"lag_{axis}": ("lag", part) for axis, part in zip("xyz", lag.T, strict=False)}
        return self._by_pair("covariance", values, "lag", coords)

    def _by_variable(self, name: str, values: Array) -> xr.DataArray:
        return xr.DataArray(values.copy(), {"variable": list(self.variables)}, name=name)

    def _by_pair(self, name: str, values: Array, first: str, coords: Any) -> xr.DataArray:
        labels = dict.fromkeys(("variable_i", "variable_j"), self.variables)
        coords = coords | {key: list(value) for key, value in labels.items()}
        return xr.DataArray(values, coords, (first, *labels), name=name)


def process_of(model: BaseModel) -> Process:
    """The plain arrays behind a public model."""
    return model._process


def _magnitudes(name: str, values: Any) -> Array:
    array = np.atleast_1d(np.array(values, dtype=float))
    if array.ndim > 1 or not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be a number or a list of them, finite and not negative.")
    return array
