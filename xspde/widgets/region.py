"""The part of the world that a widget shows, and any labelled values as pixels in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xspde.common import EARTH_RADIUS, Array
from xspde.plotting import style

_OWN_GRID = 300**2  # cells; a larger grid is shown through a coarser one


class Region:
    """A Dataset's bounding box. `grid` is where maps are computed, and `grid_code` makes it."""

    def __init__(
        self, ds: xr.Dataset, coords: Any, geometry: str | None, boundary: Any = None
    ) -> None:
        self.ds = ds
        self.boundary = ds[boundary] if isinstance(boundary, str) else boundary
        self.where = {k: v for k, v in {"coords": coords, "geometry": geometry}.items() if v}
        box = ds.spde.grid(shape=2, **self.where)
        if len(box.dims) != 2:
            raise ValueError(
                f"The widgets show maps, and the locations {list(box.dims)} are not a surface. "
                "Use ds.spde.fit and fit.plot instead."
            )
        self.y, self.x = (box[name] for name in box.dims)
        self.spherical = box.attrs["geometry"] == "sphere"
        self.unit = "km" if self.spherical else str(self.x.attrs.get("units", ""))
        width, height = float(np.ptp(self.x.values)), float(np.ptp(self.y.values))
        self.shape_ratio = height * style.aspect(self.y, self.spherical) / width
        side = height * (np.radians(EARTH_RADIUS) if self.spherical else 1)
        self.sides = side / self.shape_ratio, side
        self.size = max(self.sides)
        axes = ds[self.y.name], ds[self.x.name]
        self.gridded = all(axis.ndim == 1 for axis in axes) and axes[0].dims != axes[1].dims
        self.on_own_grid = self.gridded and 1 < axes[0].size * axes[1].size <= _OWN_GRID
        if self.on_own_grid:
            names = [str(axis.name) for axis in axes]
            self.grid = xr.Dataset(coords={name: ds[name].variable for name in names})
            self.grid_code = f"xr.Dataset(coords={{name: ds[name].variable for name in {names!r}}})"
        else:
            shape = tuple(max(round(180 * side / self.size), 8) for side in self.sides[::-1])
            self.grid = ds.spde.grid(shape=shape, **self.where)
            self.grid_code = f"ds.spde.grid({arguments(shape=shape, **self.where)})"

    @property
    def centre(self) -> tuple[float, float]:
        return float(self.x.mean()), float(self.y.mean())

    def mesh(self, **options: Any) -> Any:
        return self.ds.spde.mesh(boundary=self.boundary, **options, **self.where)

    def mesh_code(self, **options: Any) -> str:
        """A polygon or a mask is too long to print, so the code expects it as `boundary`."""
        coast = ["boundary=boundary"] * (self.boundary is not None)
        return f"mesh = ds.spde.mesh({arguments(*coast, **options, **self.where)})"

    def flatten(self, nodes: Array) -> Array:
        """A mesh's positions as the map's coordinates."""
        if not self.spherical:
            return nodes
        x, y, z = nodes.T
        lon = style.beside(np.degrees(np.arctan2(y, x)), self.x, True)
        return np.column_stack([lon, np.degrees(np.arctan2(z, np.hypot(x, y)))])

    def variables(self) -> list[str]:
        """The numeric data variables that vary over the locations."""
        dims = set(self.ds[self.x.name].dims) | set(self.ds[self.y.name].dims)
        return [
            str(name)
            for name, array in self.ds.data_vars.items()
            if array.dtype.kind in "fiu"
            and dims <= set(array.dims)
            and name not in self.grid.coords
        ]

    def scatter(self, array: xr.DataArray, source: xr.Dataset) -> tuple[Array, Array, Array]:
        """East, north and value wherever all three are known, in the first replicate."""
        x, y = (source[axis.name] for axis in (self.x, self.y))
        array = array.isel({dim: 0 for dim in array.dims if dim not in (*x.dims, *y.dims)})
        parts = np.array(
            [a.transpose(*array.dims).values.ravel() for a in xr.broadcast(x, y, array)], float
        )
        east, north, values = parts[:, np.isfinite(parts).all(axis=0)]
        return style.beside(east, self.x, self.spherical), north, values

    def raster(self, array: xr.DataArray, source: xr.Dataset) -> "Raster":
        """Values on a grid, of any spacing and direction, or as dots around scattered points."""
        x, y = (source[axis.name] for axis in (self.x, self.y))
        if x.ndim == y.ndim == 1 and x.dims != y.dims:
            array = array.isel({dim: 0 for dim in array.dims if dim not in (*x.dims, *y.dims)})
            columns, across = _pixels(style.beside(x.values, self.x, self.spherical))
            rows, up = _pixels(y.values)
            return Raster(array.transpose(*y.dims, *x.dims).values[rows][:, columns], across, up)
        east, north, values = self.scatter(array, source)
        counts = [max(round(300 * side / self.size), 8) for side in self.sides]
        (x0, x1), (y0, y1) = limits = self.x.values, self.y.values
        points = np.column_stack([(east - x0) / (x1 - x0), (north - y0) / (y1 - y0)]) * counts
        pixels = np.argwhere(np.ones(counts[::-1]))[:, ::-1] + 0.5
        reach = max(
            2.0, np.sqrt(np.prod(counts) / max(len(values), 1)) * (0.75 if x.ndim > 1 else 0)
        )
        nearest = KDTree(points).query(pixels, distance_upper_bound=reach)[1]
        image = np.append(values, np.nan)[nearest].reshape(counts[::-1])
        return Raster(image, *((float(a), float(b)) for a, b in limits))


@dataclass(frozen=True, eq=False)
class Raster:
    """Evenly spaced pixels, whose rows run from south to north, between the edges `x` and `y`."""

    values: Array
    x: tuple[float, float]
    y: tuple[float, float]


def _pixels(axis: Array) -> tuple[Array, tuple[float, float]]:
    """For evenly spaced rising pixels, the nearest cell of an axis, and their outer edges."""
    order = np.argsort(axis)
    cells = axis[order].astype(float)
    steps = np.diff(cells) if len(cells) > 1 else np.ones(1)
    edges = cells[0] - steps[0] / 2, cells[-1] + steps[-1] / 2
    count = len(cells) if np.ptp(steps) < 0.01 * steps.mean() else max(len(cells), 400)
    centres = edges[0] + (np.arange(min(count, 600)) + 0.5) * np.diff(edges) / min(count, 600)
    return order[np.searchsorted((cells[1:] + cells[:-1]) / 2, centres)], edges


def arguments(*plain: str, **named: Any) -> str:
    """A call's arguments as code. `repr` keeps users' names as text."""
    return ", ".join([*plain, *(f"{key}={value!r}" for key, value in named.items())])
