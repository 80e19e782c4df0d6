"""A fit's own copy of the data, under numbered names.

Users' names go into the record, because NetCDF forbids some, and others could clash with ours.
"""

import xarray as xr

from xspde.inputs.decoding.times import is_time
from xspde.io.fits import times
from xspde.parameters.group import Stored


def store(ds: xr.Dataset, prefix: str = "") -> tuple[dict[str, xr.Variable], dict[str, Stored]]:
    """The arrays, and the entries of the record that name them."""
    numbered = {dim: f"{prefix}dim_{k}" for k, dim in enumerate(ds.dims)}
    arrays = {}
    listing = []
    for k, (name, variable) in enumerate(ds.variables.items()):
        dims = [numbered[dim] for dim in variable.dims]
        entry = {"name": name, "coordinate": name in ds.coords, "attrs": variable.attrs}
        if is_time(variable):
            values, entry["times"] = times.store(variable)
        else:
            values = variable.values
        arrays[f"{prefix}data_{k}"] = xr.Variable(dims, values, {"long_name": str(name)})
        listing.append(entry)
    return arrays, {"dimensions": list(numbered), "data": listing}


def restore(stored: xr.Dataset, record: Stored, prefix: str = "") -> xr.Dataset:
    named = {f"{prefix}dim_{k}": dim for k, dim in enumerate(record["dimensions"])}
    variables, coords = {}, {}
    for k, entry in enumerate(record["data"]):
        array = stored[f"{prefix}data_{k}"]
        values = times.restore(array.values, entry["times"]) if "times" in entry else array.values
        variable = xr.Variable([named[str(dim)] for dim in array.dims], values, entry["attrs"])
        if entry["coordinate"]:
            coords[entry["name"]] = variable
        else:
            variables[entry["name"]] = variable
    return xr.Dataset(variables, coords)
