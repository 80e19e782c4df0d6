"""The file of a stored fit: written safely, and checked when it is opened."""

import hashlib
import os
import shutil
import uuid
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from xspde.fitting.fitted import Fitted
from xspde.io.fits import record

VERSION = 2


def write(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Make it first.")
    stored = record.to_dataset(fitted).assign_attrs(
        Conventions="UGRID-1.0", title="xspde fit", xspde_format_version=VERSION
    )
    compressed = {
        name: {"zlib": True}
        for name, variable in stored.variables.items()
        if variable.dtype.kind in "fiu" and variable.ndim > 0
    }
    # Beside the target, so that the last step is a rename: the old file stays whole until then.
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        stored.to_netcdf(partial, engine="netcdf4", encoding=compressed)
        with netCDF4.Dataset(partial, "a") as file:
            file.xspde_checksum = _checksum(file)
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Fitted:
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {str(source)!r}.")
    version = _checked_version(source)
    stored = xr.load_dataset(source, engine="netcdf4", decode_timedelta=True)
    return record.from_dataset(stored, version)


def _checked_version(source: Path) -> int:
    """The format version of a file that is whole, and that this release can read."""
    damaged = f"{str(source)!r} is damaged, or is not NetCDF. Restore it from a copy, or fit again."
    try:
        with netCDF4.Dataset(source) as file:
            version = getattr(file, "xspde_format_version", None)
            known = isinstance(version, int | np.integer) and 1 <= version <= VERSION
            whole = known and _checksum(file) == getattr(file, "xspde_checksum", None)
    except (OSError, RuntimeError, UnicodeError, AttributeError, ValueError) as error:
        raise ValueError(damaged) from error
    if version is None:
        raise ValueError(
            f"{str(source)!r} is NetCDF, but not a fit stored by xspde. Open it with "
            "xarray.open_dataset."
        )
    if isinstance(version, int | np.integer) and version > VERSION:
        raise ValueError(
            f"{str(source)!r} has format version {version}, from a newer xspde. This one reads up "
            f"to version {VERSION}. Upgrade xspde."
        )
    if not whole:
        raise ValueError(damaged)
    return int(version)


def _checksum(file: netCDF4.Dataset) -> str:
    """SHA-256 of each variable's name and raw values, in the order of the names."""
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    digest = hashlib.sha256()
    for name in sorted(file.variables):
        values = np.asarray(file[name][...])
        digest.update(name.encode())
        if values.dtype.kind in "OU":
            digest.update("\0".join(values.ravel()).encode())
        else:
            digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
