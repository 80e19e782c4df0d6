"""First guesses at what the columns are, which the pickers then show."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import collected_warnings

_CENTRAL_PERCENTS = (10, 90)
# Names of columns that say where, when or which, and so are seldom what is to be mapped.
_SELDOM_MAPPED = re.compile(
    r"([xyz]|lon|long|lat)(loc|coord)?(\b|_)|longitude|latitude|easting|northing|utm|elev|alt|"
    r"height|depth|dist|(id|no|nr|year|month|day|date|station|site|sample|plot|unnamed)(\b|_)|"
    r"(fold|test|train|transect|replicate|from|to|top|bottom)$|.*_(id|[xy])$",
    re.IGNORECASE,
)


class AxisNames(NamedTuple):
    """The names of the two coordinates, and whether they are degrees on the sphere."""

    east: str
    north: str
    spherical: bool

    def dims(self, ds: xr.Dataset) -> set[Hashable]:
        """The dimensions along which a Dataset's locations vary."""
        return {*ds[self.east].dims, *ds[self.north].dims}


def find_axes(ds: xr.Dataset, location_options: Mapping[str, object]) -> AxisNames:
    """The coordinates that a fit would take, even where a few of their values are impossible."""
    with collected_warnings():
        try:
            box = ds.spde.grid(shape=2, **location_options)
        except ValueError:
            box = _without_extremes(ds).spde.grid(shape=2, **location_options)
    if len(box.dims) != 2:
        raise ValueError(
            f"The widgets show maps, and the locations {list(box.dims)} are not a surface. Choose "
            "two coordinates."
        )
    north, east = box.dims
    return AxisNames(east, north, box.attrs["geometry"] == "sphere")


def numeric(ds: xr.Dataset) -> list[str]:
    """The variables and coordinates that hold numbers."""
    columns = ds.variables.items()
    return [str(name) for name, column in columns if column.dtype.kind in "fiu" and column.ndim]


def likely_variables(ds: xr.Dataset, names: list[str]) -> list[str]:
    """The one or two of the named variables that are ticked at first."""
    measured = [name for name in names if not _SELDOM_MAPPED.match(name)]
    # Whole numbers are more often codes than what is to be mapped.
    floats_first = sorted(measured or names, key=lambda name: ds[name].dtype.kind != "f")
    return floats_first[: 2 if measured else 1]


def _without_extremes(ds: xr.Dataset) -> xr.Dataset:
    trimmed = {}
    for name in numeric(ds):
        column = ds.variables[name]
        finite = column.values[np.isfinite(column.values)] if column.ndim == 1 else []
        if len(finite) and name not in ds.dims:
            ends = np.percentile(finite, _CENTRAL_PERCENTS, method="nearest")
            trimmed[name] = column.copy(data=np.clip(column.values, *ends))
    return ds.assign(trimmed)
