"""What the figures share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

from xspde.common import EARTH_RADIUS

MEAN, SPREAD, SIGNED = "viridis", "magma", "RdBu_r"
_SHORT = {"degrees_east": "°E", "degrees_north": "°N", "degC": "°C"}


def plain(text: Any) -> str:
    """Users' text, which matplotlib would otherwise read as a formula between dollar signs."""
    return str(text).replace("$", r"\$")


def caption(name: Any, attrs: Any) -> str:
    """A long name with its unit."""
    unit = attrs.get("units")
    unit = _SHORT.get(unit, unit)
    return f"{attrs.get('long_name', name)}" + (f" [{unit}]" if unit else "")


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    """A figure that a notebook shows once, and that `pyplot.show` finds in a script."""
    figure, axes = pyplot.subplots(
        rows,
        columns,
        figsize=(columns * size[0], rows * size[1]),
        squeeze=False,
        layout="constrained",
        **options,
    )
    return figure, axes


def finish(figure: Figure) -> Figure:
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # the returned figure is displayed, and would be a second time
    return figure


def aspect(y: Any, spherical: bool) -> float:
    """How much longer a unit of y is than a unit of x."""
    middle = (float(np.nanmin(y)) + float(np.nanmax(y))) / 2
    return 1 / max(np.cos(np.radians(middle)), 0.1) if spherical else 1.0


def beside(x: Any, axis: xr.DataArray, spherical: bool) -> Any:
    """Longitudes in the convention of `axis`."""
    middle = (float(axis.min()) + float(axis.max())) / 2
    return middle + (x - middle + 180) % 360 - 180 if spherical else x


def ellipse(model: Any, name: str) -> Any:
    """Points (n, 2) at one variable's range from the origin, for a model of one scale."""
    ratio, angle = getattr(model, "anisotropy", None) or (1.0, 0.0)
    turn = np.linspace(0, 2 * np.pi, 73)
    outline = (np.cos(turn) * ratio**0.5 + 1j * np.sin(turn) / ratio**0.5) * np.exp(
        1j * np.radians(angle)
    )
    return float(model.range.sel(variable=name)) * np.column_stack([outline.real, outline.imag])


def around(offsets: Any, point: Any, spherical: bool) -> Any:
    """Offsets east and north of a point, as coordinates."""
    degree = np.radians(EARTH_RADIUS) * np.array([1 / aspect(point[1], True), 1])
    return np.asarray(point) + offsets / (degree if spherical else 1)
