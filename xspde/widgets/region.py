"""The part of the world that a widget shows, and the code that makes its grid and meshes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xspde.common import EARTH_RADIUS, Array
from xspde.common.types import Coords, Geometry
from xspde.plotting import style

if TYPE_CHECKING:
    from xspde.mesh.mesh import Mesh

# A Dataset's grid of more cells than this would update slowly, and is shown through a coarser one.
_MOST_GRID_CELLS = 300**2
_CELLS_ALONG_LONGER_SIDE = 180
# However narrow a region is, its map must still be a surface.
_FEWEST_CELLS_ALONG_A_SIDE = 8


class Region:
    """A Dataset with its bounding box. The arguments are those of `Dataset.spde.mesh`.

    Attributes
    ----------
    location_options
        `coords` and `geometry`, if the user gave them, to be passed on to the accessor.
    x, y
        The two ends of the box along each coordinate, with that coordinate's name and attributes.
    sides
        The width and the height of the box, in `unit`. `size` is the longer of them.
    shape_ratio
        The height over the width.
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
    ) -> None:
        self.ds = ds
        self.boundary = ds[boundary] if isinstance(boundary, str) else boundary
        self.location_options: dict[str, object] = {}
        if coords:
            self.location_options["coords"] = coords
        if geometry:
            self.location_options["geometry"] = geometry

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
        self.unit = "km" if self.spherical else str(self.x.attrs.get("units", ""))

        x_span = float(np.ptp(self.x.values))
        y_span = float(np.ptp(self.y.values))
        self.shape_ratio = y_span * style.aspect(self.y, self.spherical) / x_span
        height: float = y_span * np.radians(EARTH_RADIUS) if self.spherical else y_span
        self.sides = (height / self.shape_ratio, height)
        self.size = max(self.sides)

        self.gridded = is_grid(*self.coordinates(ds))
        self.grid, self.grid_code = self._grid_and_code()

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
            if array.dtype.kind in "fiu"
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
        # A polygon or a mask is too long to print, so the code expects it as `boundary`.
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


def crs_names(ds: xr.Dataset) -> list[str]:
    """The scalars that declare a coordinate system, such as `spatial_ref`."""
    return [
        str(name)
        for name, variable in ds.variables.items()
        if variable.ndim == 0 and {"crs_wkt", "grid_mapping_name"} & set(variable.attrs)
    ]


def is_grid(x: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether two coordinates are the two axes of a grid."""
    return x.ndim == 1 and y.ndim == 1 and x.dims != y.dims


def arguments_code(*verbatim: str, **keywords: object) -> str:
    """A call's arguments as code. The keywords go through `repr`, so users' names stay text."""
    assignments = [f"{key}={value!r}" for key, value in keywords.items()]
    return ", ".join([*verbatim, *assignments])
