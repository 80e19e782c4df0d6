"""What the figures and the widgets share: colours, captions and the geometry of a map."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeVar

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

from xspde.common import EARTH_RADIUS, Array, units

# The colour maps for values, for their sd, and for values to either side of zero.
MEAN = "viridis"
SPREAD = "magma"
SIGNED = "RdBu_r"

_SHORT_UNITS = {"degrees_east": "°E", "degrees_north": "°N", "degC": "°C", "1": ""}
_LEAST_COSINE = 0.1  # of the latitude, so that a map near a pole is not drawn as a sliver
_OUTLINE_POINTS = 73  # one every 5°, and the first again

Coordinate = TypeVar("Coordinate", float, Array, xr.Variable)


class Scale(Protocol):
    """What is drawn of a model of one scale."""

    @property
    def range(self) -> xr.DataArray: ...

    @property
    def anisotropy(self) -> tuple[float, float] | None: ...


def plain(text: object) -> str:
    """Users' text, which matplotlib would otherwise read as a formula between dollar signs."""
    return str(text).replace("$", r"\$")


def caption(name: object, attrs: Mapping[str, object]) -> str:
    """A long name with its unit."""
    title = str(attrs.get("long_name", name))
    unit = short_unit(attrs.get("units"))
    return f"{title} [{unit}]" if unit and unit != units.in_name(str(title)) else title


def short_unit(unit: object) -> str:
    """A unit as a reader would write it, which is empty for none or a pure number."""
    return "" if unit is None else _SHORT_UNITS.get(str(unit), str(unit))


def panels(
    rows: int, columns: int, size: tuple[float, float], *, sharex: bool = False
) -> tuple[Figure, Array]:
    """A figure that `pyplot.show` finds, and its axes as (rows, columns), each of `size` inches."""
    width, height = size
    return pyplot.subplots(
        rows,
        columns,
        figsize=(columns * width, rows * height),
        squeeze=False,
        layout="compressed",
        sharex=sharex,
    )


def finish(figure: Figure) -> Figure:
    """Make sure that a notebook shows the figure only once."""
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # the returned figure is displayed, and would be a second time
    return figure


def aspect(y: float | Array | xr.DataArray, spherical: bool) -> float:
    """How much longer a unit of y is than a unit of x."""
    if not spherical:
        return 1.0
    latitude = (float(np.nanmin(y)) + float(np.nanmax(y))) / 2
    return 1 / max(np.cos(np.radians(latitude)), _LEAST_COSINE)


def beside(x: Coordinate, axis: xr.DataArray, spherical: bool) -> Coordinate:
    """Longitudes in the convention of `axis`. In the plane, `x` stays as it is."""
    if not spherical:
        return x
    middle = (float(axis.min()) + float(axis.max())) / 2
    return middle + (x - middle + 180) % 360 - 180


def outline(range_: float, anisotropy: tuple[float, float] | None) -> Array:
    """Points (n, 2) at a range from the origin, under an anisotropy (ratio, angle in degrees)."""
    ratio, angle = (1.0, 0.0) if anisotropy is None else anisotropy
    turn = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    # As complex numbers x + iy, which a product rotates.
    along_x = np.cos(turn) * ratio**0.5 + 1j * np.sin(turn) / ratio**0.5
    rotated = along_x * np.exp(1j * np.radians(angle))
    return range_ * np.column_stack([rotated.real, rotated.imag])


def ellipse(model: Scale, name: str) -> Array:
    """Points (n, 2) at one variable's range from the origin, for a model of one scale."""
    return outline(float(model.range.sel(variable=name)), model.anisotropy)


def around(offsets: Array, point: Sequence[float] | Array, spherical: bool) -> Array:
    """Offsets (n, 2) east and north of a point, as coordinates. On the sphere they are in km."""
    if spherical:
        km_per_degree = np.radians(EARTH_RADIUS) * np.array([1 / aspect(point[1], True), 1])
        offsets = offsets / km_per_degree
    return np.asarray(point) + offsets
