"""A variable of shapely points, as a GeoDataFrame has, as two coordinates and a CRS."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.inputs.space import conventions, crs
from xspde.inputs.space.crs import CRSLike


def with_points_as_coordinates(ds: xr.Dataset, system: CRSLike | None = None) -> xr.Dataset:
    """The Dataset with its points replaced. `system` is their CRS, if they have lost it."""
    names = [name for name, variable in ds.variables.items() if conventions.is_geometry(variable)]
    if not names:
        return ds
    name = "geometry" if "geometry" in names else names[0]
    positions = _positions(ds.variables[name])
    if positions is None:
        return ds  # lines or polygons, beside which the table may have coordinates

    if system is None:
        system = _system_of(ds, name)
    declared = None if system is None else crs.from_user(system)
    geographic = declared is not None and declared.geographic
    roles = ("longitude", "latitude", "z") if geographic else ("x", "y", "z")
    dims = ds.variables[name].dims
    ds = ds.drop_vars(names)
    for role, values in zip(roles, positions, strict=True):
        if role != "z" or not np.isnan(values).all():
            ds = _with_coordinate(ds, role, xr.Variable(dims, values))
    return ds if declared is None else ds.assign_coords(declared.coordinates)


def _positions(variable: xr.Variable) -> list[Array] | None:
    """x, y and z, NaN where there is no point. None unless all that there is are points."""
    import shapely

    shapes = np.array(variable.values, object)
    shapes[~shapely.is_geometry(shapes) | shapely.is_empty(shapes)] = None
    # GIS programs often store each station as a collection of one point.
    single = shapely.get_num_geometries(shapes) == 1
    shapes[single] = shapely.get_geometry(shapes[single], 0)
    kinds = shapely.get_type_id(shapes)
    if not np.isin(kinds, [shapely.GeometryType.MISSING, shapely.GeometryType.POINT]).all():
        return None
    return [shapely.get_x(shapes), shapely.get_y(shapes), shapely.get_z(shapes)]


def _system_of(ds: xr.Dataset, name: Hashable) -> CRSLike | None:
    """geopandas keeps it on the array, and xvec on the index."""
    for holder in (ds.variables[name].data, ds.xindexes.get(name)):
        system = getattr(holder, "crs", None)
        if system is not None:
            return system
    return None


def _with_coordinate(ds: xr.Dataset, role: str, values: xr.Variable) -> xr.Dataset:
    """Under its usual name. A column of that name that holds something else stays beside it.

    Such a column is often left from before `to_crs`, so ours is marked as the surer coordinate.
    """
    marks = conventions.ROLES[role]
    name = marks.names[0]
    if name in ds.variables and not _holds(ds.variables[name], values):
        name = f"geometry_{name}"
    attrs = {"standard_name": marks.standard_name, conventions.FROM_GEOMETRY: "true"}
    return ds.assign_coords({name: xr.Variable(values.dims, values.values, attrs)})


def _holds(column: xr.Variable, values: xr.Variable) -> bool:
    if column.dims != values.dims or column.dtype.kind not in "fiu":
        return False
    return np.allclose(column.values, values.values, rtol=1e-9, equal_nan=True)
