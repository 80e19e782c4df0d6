"""A user's boundary, whether a polygon or a grid's mask, as the water in which a mesh ends."""

from typing import TypeAlias

import numpy as np
import shapely
import xarray as xr

from xspde.common import EARTH_RADIUS, units
from xspde.inputs.space import crs, locations
from xspde.inputs.space.locations import Locations
from xspde.mesh import coast
from xspde.mesh.mesh import Mesh

# A polygon of the water, a mask that is True there, or the name of such a mask.
Boundary: TypeAlias = shapely.Geometry | xr.DataArray | str


def clip_to_water(
    lattice: Mesh, ds: xr.Dataset, places: list[Locations], boundary: Boundary, margin: float
) -> Mesh:
    """The part of a lattice that is in the water. It reaches `margin` beyond the locations."""
    sites = np.concatenate([place.raw[place.valid] for place in places])
    return coast.clip(lattice, _water(ds, places[0], boundary, margin), sites)


def _water(ds: xr.Dataset, where: Locations, boundary: Boundary, margin: float) -> shapely.Geometry:
    """The polygon in which the field lives."""
    if where.dim != 2:
        raise ValueError(f"A boundary needs two coordinates, and there are {list(where.names)}.")
    mask = ds.get(boundary) if isinstance(boundary, str) else boundary
    water = _mask_polygon(ds, where, mask, margin) if isinstance(mask, xr.DataArray) else boundary
    if not isinstance(water, shapely.Geometry) or shapely.area(water) == 0:
        raise TypeError(
            "boundary must be a shapely polygon around the water, with holes for islands, or a "
            "grid's mask that is True in some cells, or the name of one."
        )
    if not shapely.is_valid(water):
        raise ValueError(
            f"The boundary is not a valid polygon ({shapely.is_valid_reason(water)}). Mend it "
            "with shapely.make_valid."
        )
    return water


def _mask_polygon(
    ds: xr.Dataset, where: Locations, mask: xr.DataArray, margin: float
) -> shapely.Geometry:
    cells = _mask_locations(ds, where, mask)
    is_grid = mask.ndim == 2 and len(cells.dims) == 2 and min(cells.shape) >= 2
    is_boolean = (np.isin(mask.values, (0, 1)) | mask.isnull().values).all()
    if not (is_grid and is_boolean and cells.valid.all()):
        raise ValueError(
            "A mask must be a 2-D grid with coordinates, True in the water and False on land, "
            "such as ds.sst.isel(time=0).notnull()."
        )
    try:
        cells = cells.in_system_of(where)
    except units.UnitMismatchError:
        raise ValueError(
            f"The mask has {cells.describe()}, which is another kind of coordinates than the "
            f"data's {list(where.names)}. Give it the data's, or declare the CRS of both."
        ) from None
    x, y = cells.raw.T.reshape(2, *cells.shape)
    if where.spherical:
        margin /= np.radians(EARTH_RADIUS)  # from km to degrees
    return coast.mask_polygon(x, y, mask.values == 1, margin, where.spherical)


def _mask_locations(ds: xr.Dataset, where: Locations, mask: xr.DataArray) -> Locations:
    """The mask's cells: by the data's coordinates if they fit it, and otherwise by its own."""
    grid = mask.to_dataset(name="_mask")
    for name in where.names:
        if name not in grid.variables and set(ds[name].dims) <= set(mask.dims):
            grid = grid.assign_coords({name: ds[name]})
    coords = where.names if set(where.names) <= set(grid.variables) else None
    # A mask in a CRS of its own is read in that, and transformed afterwards.
    has_own_system = where.crs is not None and crs.declared(grid, "_mask") is not None
    geometry = None if has_own_system and where.spherical else where.geometry
    return locations.find(grid, coords, geometry, variable="_mask")
