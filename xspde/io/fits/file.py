"""The file of a stored fit: written safely, and checked when it is opened."""

import os
import shutil
import uuid
from pathlib import Path

import numpy as np
import xarray as xr

from xspde.common import memory
from xspde.common.messages import SPDEValueError
from xspde.fitting.fitted import Fitted
from xspde.io.fits import checksum, netcdf, record, version2

VERSION = 3

_TRIAL_BYTES = 2**20
# What NetCDF and xarray raise for contents that make no sense.
_UNREADABLE = (OSError, RuntimeError, AttributeError, LookupError, TypeError, ValueError)


def write(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Make it first.")
    stored = record.to_dataset(fitted).assign_attrs(
        Conventions="UGRID-1.0", title="xspde fit", xspde_format_version=VERSION
    )
    try:
        _replace(target, stored)
    except OSError as error:
        message = (
            f"{error.strerror or error}. The fit was not stored, and any earlier file is as it "
            "was. Check that the disk is not full and that you may write there, or choose another "
            "path than"
        )
        raise OSError(error.errno, message, str(target)) from error


def read(path: str | os.PathLike[str]) -> Fitted:
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {str(source)!r}.")
    remedy = "Free some memory. If it is not a stored fit, open it with xarray.open_dataset."
    memory.check(source.stat().st_size, f"The file {str(source)!r}", remedy)
    content = source.read_bytes()
    try:
        raw = netcdf.read(content)
    except _UNREADABLE as error:
        raise _damaged(source) from error
    del content
    version = _checked_version(raw, source)
    if version >= checksum.FIRST_WITH_ATTRIBUTES:
        return record.from_dataset(netcdf.decode(raw), version)
    return _read_earlier(raw, version, source)


def _replace(target: Path, stored: xr.Dataset) -> None:
    # Beside the target, so that the last step is a rename: the old file stays whole until then.
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    partial.touch()
    try:
        _fill(partial, stored)
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _fill(partial: Path, stored: xr.Dataset) -> None:
    try:
        netcdf.write(stored, partial, lambda raw: {"xspde_checksum": checksum.of(raw, VERSION)})
    except (OSError, RuntimeError) as error:
        # NetCDF calls a full disk "HDF error" or "Permission denied". A plain write gets the cause.
        try:
            with partial.open("ab") as file:
                file.write(bytes(_TRIAL_BYTES))
        finally:
            os.truncate(partial, 0)  # NetCDF keeps the file open, and with it the room
        raise OSError(str(error)) from error


def _checked_version(raw: xr.Dataset, source: Path) -> int:
    """The format version of a file that is whole, and that this release can read."""
    version = raw.attrs.get("xspde_format_version")
    if version is None:
        raise SPDEValueError(
            f"{str(source)!r} is NetCDF, but not a fit stored by xspde.",
            "Open it with xarray.open_dataset.",
        )
    if not isinstance(version, int | np.integer) or version < 1:
        raise _damaged(source)
    if version > VERSION:
        raise SPDEValueError(
            f"{str(source)!r} has format version {version}, from a newer xspde. This one reads up "
            f"to version {VERSION}.",
            "Upgrade xspde.",
        )
    if checksum.of(raw, int(version)) != str(raw.attrs.get("xspde_checksum")):
        raise _damaged(source)
    return int(version)


def _read_earlier(raw: xr.Dataset, version: int, source: Path) -> Fitted:
    """A file whose checksum leaves out its attributes."""
    if not version2.matches(raw, version):
        raise _damaged(source)
    try:
        stored = netcdf.decode(version2.with_trusted_attributes(raw, version))
    except _UNREADABLE as error:
        raise _damaged(source) from error
    fitted = record.from_dataset(stored, version)
    if not version2.keeps_its_times(fitted):
        raise _damaged(source)
    return fitted


def _damaged(source: Path) -> ValueError:
    return SPDEValueError(
        f"{str(source)!r} is damaged, or is not NetCDF.", "Restore it from a copy, or fit again."
    )
