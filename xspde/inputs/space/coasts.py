"""A user's boundary, whether a polygon or a grid's mask, as the water in which a mesh ends."""

from typing import TYPE_CHECKING, TypeAlias, Union, cast

import numpy as np
import shapely
import xarray as xr

from xspde.common import EARTH_RADIUS, Array, units, warn
from xspde.common.messages import Code, Message, Phrase, SPDETypeError, SPDEValueError
from xspde.engines.data import Data
from xspde.inputs.space import crs, locations, polygons
from xspde.inputs.space.georeference import Georeference
from xspde.inputs.space.locations import Locations
from xspde.mesh import coast, sphere
from xspde.mesh.mesh import Mesh
from xspde.mesh.water import Water

if TYPE_CHECKING:
    import geopandas

# A polygon of the water or a table of them, a mask that is True there, or the name of such a mask.
Boundary: TypeAlias = Union[
    shapely.Geometry, "geopandas.GeoDataFrame", "geopandas.GeoSeries", xr.DataArray, str
]

# A site is slightly on land if the water is within either of these.
_SPACINGS_INLAND = 2  # of the sites
_EXTENTS_INLAND = 0.02


def clip_to_water(
    lattice: Mesh, ds: xr.Dataset, places: list[Locations], boundary: Boundary, margin: float
) -> Mesh:
    """The part of a lattice that is in the water. It reaches `margin` beyond the locations."""
    sites = np.concatenate([place.raw[place.valid] for place in places])
    return coast.clip(lattice, _water(ds, places[0], boundary, margin), sites)


def water_for(ds: xr.Dataset, where: Locations, data: Data, boundary: Boundary) -> Water:
    """The water of a fit. It goes on beyond the edge of a mask's grid, which is no coast."""
    margin = data.extent if data.extent > 0 else 1.0
    return Water(_water(ds, where, boundary, margin), where.spherical)


def check_sites(water: Water, data: Data, where: Locations) -> list[str]:
    """Refuse sites that are far inland. Returns a warning of the others that are on land."""
    points = data.places[0]
    distance = water.distance(points)
    if not distance.any():
        return []
    spacing = np.median(np.concatenate([of_variable.spacing for of_variable in data.spacing]))
    allowed = max(_SPACINGS_INLAND * min(spacing, data.extent), _EXTENTS_INLAND * data.extent)
    count, farthest = np.count_nonzero(distance), _describe(points, distance, where)
    if count > len(points) / 2:
        raise SPDEValueError(
            f"{count} of {len(points)} sites lie outside the boundary, {farthest}.",
            "Give a polygon round the water, and not round the land, in the coordinates "
            f"{list(where.names)}.",
            names=where.names,
        )
    if distance.max() > allowed:
        raise SPDEValueError(
            f"{np.count_nonzero(distance > allowed)} site(s) lie far outside the boundary, "
            f"{farthest}.",
            "Check their coordinates, drop them, or widen the boundary.",
            names=where.names,
        )
    message = Message(
        f"{count} site(s) lie slightly on land, outside the boundary, {farthest}. Each is taken "
        "to be on the nearest shore.",
        names=where.names,
    )
    warn(message)
    return [message]


def _describe(points: Array, distance: Array, where: Locations) -> str:
    worst = points[[distance.argmax()]]
    position = (sphere.to_lonlat(worst) if where.spherical else worst)[0]
    place = ", ".join(
        f"{axis} {value:.6g}" for axis, value in zip(where.names, position, strict=True)
    )
    length = where.length_in_words(distance.max())
    return f"the farthest by {length} at {place}"


def _water(ds: xr.Dataset, where: Locations, boundary: Boundary, margin: float) -> shapely.Geometry:
    """The polygon in which the field lives."""
    if where.dim != 2:
        raise SPDEValueError(
            f"A boundary needs two coordinates, and there are {list(where.names)}.",
            names=where.names,
        )
    mask = ds.get(boundary) if isinstance(boundary, str) else boundary
    fitted, water = where.georeference, boundary
    if isinstance(mask, xr.DataArray):
        water = _mask_polygon(ds, where, mask, margin)
    elif hasattr(boundary, "to_crs"):  # geopandas is an extra, so its types cannot be asked for
        water = polygons.union_in(cast("geopandas.GeoDataFrame", boundary), fitted)
    elif (
        isinstance(boundary, shapely.Geometry)
        and shapely.is_valid(shapely.get_parts(boundary)).all()
    ):
        (water,) = polygons.transformed(np.array([boundary]), fitted, fitted)
    if not isinstance(water, shapely.Geometry) or shapely.area(water) == 0:
        raise SPDETypeError(
            "boundary must be a shapely polygon around the water, with holes for islands, or a "
            "grid's mask that is True in some cells, or the name of one."
        )
    if not shapely.is_valid(water):
        raise SPDEValueError(
            f"The boundary is not a valid polygon ({shapely.is_valid_reason(water)}).",
            Phrase("Mend it", Code(" with shapely.make_valid"), "."),
        )
    return water


def _mask_polygon(
    ds: xr.Dataset, where: Locations, mask: xr.DataArray, margin: float
) -> shapely.Geometry:
    cells = _mask_locations(ds, where, mask)
    is_grid = mask.ndim == 2 and len(cells.dims) == 2 and min(cells.shape) >= 2
    is_boolean = (np.isin(mask.values, (0, 1)) | mask.isnull().values).all()
    if not (is_grid and is_boolean and cells.valid.all()):
        raise SPDEValueError(
            Phrase(
                "A mask must be a 2-D grid with coordinates, True in the water and False on land",
                Code(", such as ds.sst.isel(time=0).notnull()"),
                ".",
            )
        )
    own = cells.georeference
    x, y = cells.raw.T.reshape(2, *cells.shape)
    try:
        reach = _in_unit_of(own, margin, where)
        water = coast.mask_polygon(x, y, mask.values == 1, reach, cells.spherical)
        (water,) = polygons.transformed(np.array([water]), own, where.georeference)
    except units.UnitMismatchError:
        raise SPDEValueError(
            f"The mask has {cells.describe()}, which is another kind of coordinates than the "
            f"data's {list(where.names)}.",
            "Give it the data's, or declare the CRS of both.",
            names=[*cells.names, *where.names],
        ) from None
    return water


def _in_unit_of(system: Georeference, length: float, where: Locations) -> float:
    """A distance among some locations, roughly, in the unit of other coordinates."""
    km_in_degree = np.radians(EARTH_RADIUS)
    if system.is_angular == (where.unit in crs.DEGREES_IN):
        return length * crs.unit_factor(where.unit, system.unit)
    if system.is_angular:
        degrees = length * units.conversion(where.unit, "km") / km_in_degree
        return float(degrees * crs.unit_factor("degree", system.unit))
    km = length * crs.unit_factor(where.unit, "degree") * km_in_degree
    return float(km * units.conversion("km", system.unit))


def _mask_locations(ds: xr.Dataset, where: Locations, mask: xr.DataArray) -> Locations:
    """The mask's cells: by the data's coordinates if they fit it, and otherwise by its own."""
    grid = mask.to_dataset(name="_mask")
    for name in where.names:
        if name not in grid.variables and set(ds[name].dims) <= set(mask.dims):
            grid = grid.assign_coords({name: ds[name]})
    coords = where.names if set(where.names) <= set(grid.variables) else None
    # A mask in a CRS of its own is read in that, and transformed afterwards.
    declares_crs = where.crs is not None and crs.declared(grid, "_mask") is not None
    geometry = None if declares_crs and where.spherical else where.geometry
    return locations.find(grid, coords, geometry, variable="_mask", angles=where.angles)
