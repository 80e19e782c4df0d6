"""Every call into the NetCDF library, which ends the process if it is used carelessly."""

from collections.abc import Callable
from pathlib import Path

import netCDF4
import xarray as xr

# The library is not thread-safe. This is the lock under which xarray reads and writes values.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


def write(ds: xr.Dataset, path: Path, seal: Callable[[xr.Dataset], dict[str, str]]) -> None:
    """`seal` makes further global attributes from the raw contents, as `read` will give them."""
    encoding = {name: _encoding(variable) for name, variable in ds.variables.items()}
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, "w") as file:
        ds.dump_to_store(xr.backends.NetCDF4DataStore(file, lock=False), encoding=encoding)
        file.setncatts(seal(_raw(file)))


def read(content: bytes) -> xr.Dataset:
    """The raw contents of a file, with no attribute applied.

    It takes bytes, because handles on one path share their state. Closing one can then crash the
    next (netcdf-c issue 2510).
    """
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset("fit", memory=content) as file:
        return _raw(file)


def decode(raw: xr.Dataset) -> xr.Dataset:
    """The variables as they were given to `write`."""
    decoded = xr.decode_cf(xr.Dataset(raw.variables), decode_timedelta=True).load()
    text = [name for name, variable in decoded.variables.items() if variable.dtype == object]
    dates = [name for name in text if "units" in raw[name].attrs]  # in another calendar
    return decoded.assign({name: decoded[name].astype(str) for name in text if name not in dates})


def _encoding(variable: xr.Variable) -> dict[str, object]:
    if variable.dtype.kind in "OU":
        # As characters. Strings of variable length would expose other readers to that crash.
        return {"dtype": "S1", "zlib": True}
    return {"zlib": variable.ndim > 0}


def _raw(file: netCDF4.Dataset) -> xr.Dataset:
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    variables = {
        name: xr.Variable(variable.dimensions, variable[...], variable.__dict__)
        for name, variable in file.variables.items()
    }
    return xr.Dataset(variables, attrs=file.__dict__)
