"""The part of the world that a widget shows, and the code that makes its grid and meshes."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import EARTH_RADIUS, Array
from xspde.common.types import Coords, Geometry
from xspde.plotting import style
from xspde.widgets.script import Script, arguments_code

if TYPE_CHECKING:
    from xspde.mesh.mesh import Mesh

MOST_VARIOGRAM_PAIRS = 300_000  # few enough for the data's points to follow a slider
_EVEN_TOLERANCE = 0.01  # of the mean step
# A Dataset's grid of more cells than this would update slowly, and is shown through a coarser one.
_MOST_GRID_CELLS = 300**2
_CELLS_ALONG_LONGER_SIDE = 180
# However narrow a region is, its map must still be a surface.
_FEWEST_CELLS_ALONG_A_SIDE = 8


class Bounds(NamedTuple):
    """A rectangle in the data's coordinates."""

    west: float
    east: float
    south: float
    north: float

    def union(self, other: Bounds) -> Bounds:
        west, east, south, north = zip(self, other, strict=True)
        return Bounds(min(west), max(east), min(south), max(north))

    def intersection(self, other: Bounds) -> Bounds:
        west, east, south, north = zip(self, other, strict=True)
        return Bounds(max(west), min(east), max(south), min(north))

    def widened(self, share: float) -> Bounds:
        """The rectangle with a share of its width and height added on each side."""
        across, up = share * (self.east - self.west), share * (self.north - self.south)
        return Bounds(self.west - across, self.east + across, self.south - up, self.north + up)


class Pointer(NamedTuple):
    """The place of the mouse on a map, and whether it has snapped to a station."""

    east: float
    north: float
    on_station: bool = False


class Region:
    """A Dataset with its bounding box. `coords`, `geometry` and `boundary` are as in `fit`.

    Attributes
    ----------
    location_options
        `coords` and `geometry`, if the user gave them, to be passed on to the accessor.
    script
        The Python that makes `ds` and any `boundary`, as far as it is known.
    x, y
        The two ends of the box along each coordinate, with that coordinate's name and attributes.
    corners
        An empty grid of the box's corners, with the data's CRS. `corners_code` makes it.
    sides
        The width and the height of the box, in `unit`. `size` is the longer of them.
    gridded
        Whether the data lie on a grid with one axis for each coordinate.
    grid
        Where maps are computed. `grid_code` is the Python that makes it.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
        boundary: object = None,
        script: Script | None = None,
    ) -> None:
        self.ds = ds
        self.script = Script() if script is None else script
        self.boundary = boundary
        self.location_options = location_options(coords, geometry)

        box: xr.Dataset = ds.spde.grid(shape=2, **self.location_options)
        if len(box.dims) != 2:
            raise ValueError(
                f"The widgets show maps, and the locations {list(box.dims)} are not a surface. "
                "Use ds.spde.fit and fit.plot instead."
            )
        y_name, x_name = box.dims
        self.x = box[x_name]
        self.y = box[y_name]
        self.spherical: bool = box.attrs["geometry"] == "sphere"
        self.in_degrees = self.spherical or self.x.attrs.get("standard_name") == "longitude"
        self.corners = box
        self.corners_code = f"ds.spde.grid({arguments_code(shape=2, **self.location_options)})"
        self.unit = "km" if self.spherical else str(self.x.attrs.get("units", ""))

        x_span, y_span = float(np.ptp(self.x.values)), float(np.ptp(self.y.values))
        height_over_width = y_span * style.aspect(self.y, self.spherical) / x_span
        height: float = y_span * np.radians(EARTH_RADIUS) if self.spherical else y_span
        self.sides = (height / height_over_width, height)
        self.size = max(self.sides)

        self.gridded = is_grid(*self.coordinates(ds))
        self.grid, self.grid_code = self._grid_and_code()

    @property
    def box(self) -> Bounds:
        """The box around the data."""
        return Bounds(*self.x.values.tolist(), *self.y.values.tolist())

    @property
    def crs(self) -> str | None:
        """The coordinate system as text that pyproj reads, if it is known."""
        return crs_of(self.corners)

    @property
    def is_rotated(self) -> bool:
        """Whether the degrees are about another pole than the Earth's."""
        return self.spherical and self.x.attrs.get("standard_name") != "longitude"

    @property
    def crs_code(self) -> str:
        """The Python for `crs`."""
        names = crs_names(self.corners)
        return f"{self.corners_code}[{names[0]!r}].crs_wkt" if names else repr(self.crs)

    @property
    def names(self) -> tuple[str, str]:
        """The names of the east and the north coordinate."""
        return str(self.x.name), str(self.y.name)

    def describe(self, east: float, north: float) -> str:
        """A place in words, to about a thousandth of the region."""
        decimals = max(int(np.ceil(3 - np.log10(np.ptp(self.x.values)))), 0)
        east = self.as_given(east)
        return f"{self.x.name} {east:.{decimals}f}, {self.y.name} {north:.{decimals}f}"

    def as_given(self, east: float) -> float:
        """A map's longitude, which runs on across the date line, in the data's convention."""
        start = self.first_longitude
        if start is None or start <= east <= start + 360:
            return east
        return start + (east - start) % 360

    @cached_property
    def first_longitude(self) -> float | None:
        """The longitude at which the data's convention starts, or None in the plane."""
        if not self.spherical:
            return None
        least, most = (float(end) for end in self.ds[self.x.name].quantile([0, 1]))
        if least >= -180 and most <= 180:
            return -180.0
        return min(least, 0.0) if most <= 360 else least

    def distance_to(self, source: xr.Dataset, east: float, north: float) -> xr.Variable:
        """The distance from a place to each location of `source`, in units of the x axis."""
        x, y = self.coordinates(source)
        across = style.beside(x.variable, self.x, self.spherical) - east
        up = (y.variable - north) * style.aspect(self.y, self.spherical)
        return (across**2 + up**2) ** 0.5

    @property
    def centre(self) -> tuple[float, float]:
        """The middle of the box, east first."""
        return float(self.x.mean()), float(self.y.mean())

    @property
    def mean_side(self) -> float:
        """The side of a square of the same area."""
        return float(np.sqrt(np.prod(self.sides)))

    @property
    def has_coast(self) -> bool:
        """Whether meshes end at a boundary."""
        return self.boundary is not None

    def coordinates(self, source: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
        """The east and north coordinates of the data, or of a result computed from them."""
        return source[self.x.name], source[self.y.name]

    def nearest_site(self, east: float, north: float) -> xr.Dataset:
        """All the data of the location that is nearest to a place."""
        distance = self.distance_to(self.ds, east, north)
        nearest = np.nonzero((distance == distance.min()).values)
        return self.ds.isel(dict(zip(distance.dims, map(np.unique, nearest), strict=True)))

    def changes(self, ds: xr.Dataset, name: str) -> bool:
        """Whether a variable has several values at one of the locations."""
        arrays = xr.broadcast(*self.coordinates(ds), ds[name])
        x, y, values = (array.values.ravel() for array in arrays)
        return bool((pd.Series(values).groupby([x, y]).nunique() > 1).any())

    def location_dims(self) -> set[Hashable]:
        """The dimensions along which the data's locations vary."""
        x, y = self.coordinates(self.ds)
        return {*x.dims, *y.dims}

    def variables(self) -> list[str]:
        """The numeric data variables that vary over the locations, other than flags."""
        location_dims = self.location_dims()
        return [
            str(name)
            for name, array in self.ds.data_vars.items()
            if array.dtype.kind in "fiub"
            and location_dims <= set(array.dims)
            and name not in self.grid.coords
            and "flag_values" not in array.attrs
        ]

    def cell_counts(self, along_longer_side: int) -> tuple[int, int]:
        """The columns and rows of nearly square cells that cover the box."""
        columns, rows = (round(along_longer_side * side / self.size) for side in self.sides)
        return max(columns, _FEWEST_CELLS_ALONG_A_SIDE), max(rows, _FEWEST_CELLS_ALONG_A_SIDE)

    def mesh(self, **options: float) -> Mesh:
        """A mesh of the region, which ends at the coast if there is one."""
        return self.ds.spde.mesh(boundary=self.boundary, **options, **self.location_options)

    def mesh_code(self, **options: float) -> str:
        """The Python that does what `mesh` does."""
        coast = ["boundary=boundary"] if self.has_coast else []
        return f"mesh = ds.spde.mesh({arguments_code(*coast, **options, **self.location_options)})"

    def map_positions(self, nodes: Array) -> Array:
        """A mesh's nodes, which on the sphere are (n, 3), as (n, 2) in the map's coordinates."""
        if not self.spherical:
            return nodes
        x, y, z = nodes.T
        longitude = style.beside(np.degrees(np.arctan2(y, x)), self.x, True)
        latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
        return np.column_stack([longitude, latitude])

    def _grid_and_code(self) -> tuple[xr.Dataset, str]:
        """The Dataset's grid if it has a small one, and otherwise a new grid over the box."""
        x, y = self.coordinates(self.ds)
        if self.gridded and 1 < x.size * y.size <= _MOST_GRID_CELLS:
            names = [str(y.name), str(x.name), *crs_names(self.ds)]
            grid = xr.Dataset(coords={name: self.ds[name].variable for name in names})
            return grid, f"xr.Dataset(coords={{name: ds[name].variable for name in {names!r}}})"
        columns, rows = self.cell_counts(_CELLS_ALONG_LONGER_SIDE)
        options = {"shape": (rows, columns), **self.location_options}
        return self.ds.spde.grid(**options), f"ds.spde.grid({arguments_code(**options)})"


def location_options(coords: Coords | None, geometry: Geometry | None) -> dict[str, object]:
    """The keywords `coords` and `geometry`, without any that was not given."""
    options = {"coords": coords, "geometry": geometry}
    return {keyword: value for keyword, value in options.items() if value}


def crs_names(ds: xr.Dataset) -> list[str]:
    """The scalars that declare a coordinate system, such as `spatial_ref`."""
    return [
        str(name)
        for name, variable in ds.variables.items()
        if variable.ndim == 0 and {"crs_wkt", "grid_mapping_name"} & set(variable.attrs)
    ]


def crs_of(ds: xr.Dataset) -> str | None:
    """The coordinate system that a Dataset declares as text, if any."""
    names = crs_names(ds)
    return ds[names[0]].attrs.get("crs_wkt") if names else ds.attrs.get("crs")


def are_even(steps: Array) -> bool:
    """Whether the steps along an axis differ by no more than rounding could cause."""
    return len(steps) > 0 and bool(np.ptp(steps) <= _EVEN_TOLERANCE * abs(steps.mean()))


def is_grid(x: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether two coordinates are the two axes of a grid."""
    return x.ndim == 1 and y.ndim == 1 and x.dims != y.dims
