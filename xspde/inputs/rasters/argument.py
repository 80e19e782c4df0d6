"""The argument `covariates`, which may mix the names of columns with rasters."""

import os
from collections.abc import Mapping
from glob import glob
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common.messages import SPDEKeyError, SPDETypeError
from xspde.inputs.rasters.opening import Layout, rasters_in
from xspde.inputs.rasters.raster import Raster


def split(
    given: object, ds: xr.Dataset, like: Layout, name: str | None = None
) -> tuple[list[str], list[Raster]]:
    """The columns of `ds` that are named, and the rasters, which a mapping gives their `name`."""
    if isinstance(given, str) and name is None and given in ds.variables:
        return [given], []
    if isinstance(given, str) and "*" in given and (files := glob(os.path.expanduser(given))):
        return split(sorted(files), ds, like, name)
    if isinstance(given, str | os.PathLike) and not (
        os.fspath(given) and Path(given).expanduser().exists()
    ):
        raise SPDEKeyError(
            f"The covariate {os.fspath(given)!r} is no file or folder, and no variable. "
            f"The Dataset has {list(ds.variables)}.",
            "Correct its name.",
            names=[os.fspath(given)],
        )
    if isinstance(given, str | os.PathLike | xr.Dataset | xr.DataArray | pd.DataFrame):
        return [], list(rasters_in(given, name, like))
    if isinstance(given, Mapping):
        parts = [split(own, ds, like, str(key)) for key, own in given.items()]
    elif isinstance(given, list | tuple | pd.Index) or (
        isinstance(given, np.ndarray) and given.ndim == 1
    ):
        parts = [split(own, ds, like, name) for own in given]
    else:
        raise SPDETypeError(
            f"covariates has a {type(given).__name__}, which is neither a name nor a raster.",
            "Give rasters, their files, or the names of columns as text. Terms go into mean.",
        )
    return [str(own) for names, _ in parts for own in names], [r for _, own in parts for r in own]
