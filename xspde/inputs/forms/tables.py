"""Whatever a user passes as data or as a target, as a Dataset of plain arrays."""

from typing import TypeAlias

import pandas as pd
import xarray as xr

from xspde.common.messages import Code, Phrase, SPDETypeError
from xspde.inputs.forms.points import with_points_as_coordinates

Table: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame

UNNAMED = "values"  # what a DataArray without a name is called


def as_dataset(table: Table) -> xr.Dataset:
    """Points become coordinates, and pint's units attributes. The table is left as it was."""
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
    return with_points_as_coordinates(_without_quantities(table))


def _from_frame(frame: pd.DataFrame) -> xr.Dataset:
    shapes = [name for name, dtype in frame.dtypes.items() if dtype.name == "geometry"]
    if not shapes:
        return with_points_as_coordinates(frame.to_xarray())
    # A GeoDataFrame may have several such columns, of which one is active.
    active = getattr(frame, "active_geometry_name", None)
    if active not in shapes:
        active = shapes[0]
    others = [name for name in shapes if name != active]
    ds = pd.DataFrame(frame).drop(columns=others).to_xarray()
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
