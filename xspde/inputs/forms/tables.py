"""Whatever a user passes as data or as a target, as a Dataset of plain arrays."""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Code, Phrase, SPDETypeError
from xspde.inputs.forms.indexes import rows_as_dataset
from xspde.inputs.forms.limits import with_flags_restored
from xspde.inputs.space import conventions, crs
from xspde.inputs.space.crs import CRSLike

Table: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame

UNNAMED = "values"  # what a DataArray without a name is called
_SYSTEM = "xspde_crs"  # in the encoding of a variable of polygons


def as_dataset(table: Table) -> xr.Dataset:
    """A table as a new Dataset, with points as coordinates and pint's units as attributes."""
    if isinstance(table, pd.Series) and table.dtype.name == "geometry":
        table = table.to_frame("geometry")
    if isinstance(table, pd.DataFrame):
        return _from_frame(table)
    if isinstance(table, xr.DataArray):
        name = UNNAMED if table.name is None or table.name in table.coords else table.name
        table = table.to_dataset(name=name)
    if not isinstance(table, xr.Dataset):
        raise SPDETypeError(
            Phrase(
                "at must be a Dataset with coordinates",
                Code(", such as ds.spde.grid()"),
                f", or a DataFrame. Got a {type(table).__name__}.",
            )
        )
    return with_flags_restored(with_points_as_coordinates(_without_quantities(table)))


def _from_frame(frame: pd.DataFrame) -> xr.Dataset:
    shapes = [name for name, dtype in frame.dtypes.items() if dtype.name == "geometry"]
    if not shapes:
        return with_points_as_coordinates(rows_as_dataset(frame))
    # A GeoDataFrame may have several such columns, of which one is active.
    active = getattr(frame, "active_geometry_name", None)
    if active not in shapes:
        active = shapes[0]
    others = [name for name in shapes if name != active]
    ds = rows_as_dataset(pd.DataFrame(frame).drop(columns=others))
    return with_points_as_coordinates(ds, frame[active].array.crs)


def _without_quantities(ds: xr.Dataset) -> xr.Dataset:
    plain = {}
    for name, variable in ds.variables.items():
        # xarray has no public way to see an array's type without reading a lazy file.
        data = variable._data  # noqa: SLF001
        if type(data).__module__.startswith("pint"):
            data = variable.data
            attrs = {**variable.attrs, "units": f"{data.units:~D}"}
            plain[name] = xr.Variable(variable.dims, data.magnitude, attrs, variable.encoding)
    if not plain:
        return ds
    coords = {name: variable for name, variable in plain.items() if name in ds.coords}
    data_vars = {name: variable for name, variable in plain.items() if name not in coords}
    return ds.assign(data_vars).drop_vars(list(coords)).assign_coords(coords)


def geometry_name(ds: xr.Dataset) -> Hashable | None:
    """The variable whose shapely objects say where the rows lie."""
    names = [name for name, variable in ds.variables.items() if conventions.is_geometry(variable)]
    return "geometry" if "geometry" in names else next(iter(names), None)


def points_of_shapes(ds: xr.Dataset) -> list[str]:
    """The coordinates that were made from a table's geometry, east first."""
    return [
        str(name) for name, own in ds.variables.items() if conventions.FROM_GEOMETRY in own.attrs
    ]


def with_points_as_coordinates(ds: xr.Dataset, system: CRSLike | None = None) -> xr.Dataset:
    """The Dataset with coordinates for its shapely points. `system` is a CRS that they lost."""
    name = geometry_name(ds)
    if name is None:
        return ds
    positions = _positions(ds.variables[name])
    if positions is None:
        # Lines or polygons. Any coordinates beside them need not be in their CRS.
        ds = ds.copy()
        ds.variables[name].encoding[_SYSTEM] = system or system_of(ds, name)
        return ds

    if system is None:
        system = system_of(ds, name)
    declared = None if system is None else crs.from_user(system)
    roles = ("x", "y", "z")
    if declared is not None and declared.geographic:
        prefix = "grid_" if declared.rotated else ""
        roles = (f"{prefix}longitude", f"{prefix}latitude", "z")
    dims = ds.variables[name].dims
    ds = ds.drop_vars([key for key, own in ds.variables.items() if conventions.is_geometry(own)])
    for role, values in zip(roles, positions, strict=True):
        if role != "z" or not np.isnan(values).all():
            ds = _with_coordinate(ds, role, xr.Variable(dims, values))
    return ds if declared is None else ds.assign_coords(declared.coordinates)


def _positions(variable: xr.Variable) -> list[Array] | None:
    """The x, y and z of each point, NaN for a missing one. None if some shape is no point."""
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


def system_of(ds: xr.Dataset, name: Hashable) -> CRSLike | None:
    """The CRS of a variable of points. geopandas keeps it on the array, and xvec on the index."""
    for holder in (ds.variables[name].data, ds.xindexes.get(name)):
        system = getattr(holder, "crs", None)
        if system is not None:
            return system
    return ds.variables[name].encoding.get(_SYSTEM)


def _with_coordinate(ds: xr.Dataset, role: str, values: xr.Variable) -> xr.Dataset:
    """The Dataset with a coordinate under its usual name, unless a different column has that.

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
