"""The checksum of a stored fit, as docs/storage.md defines it."""

import hashlib
import json

import numpy as np
import xarray as xr

FIRST_WITH_ATTRIBUTES = 3  # the format version


def of(raw: xr.Dataset, version: int) -> str:
    """SHA-256 of the variables of a file, in the order of their names."""
    digest = hashlib.sha256()
    for name in sorted(raw.variables, key=str):
        variable = raw.variables[name]
        values = variable.values
        digest.update(str(name).encode())
        if version >= FIRST_WITH_ATTRIBUTES:
            digest.update(_header(variable).encode())
        if values.dtype.kind in "OU":
            digest.update("\0".join(values.ravel()).encode())
        else:
            digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _header(variable: xr.Variable) -> str:
    """All that says how its bytes are to be read."""
    attrs = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
    dtype = variable.dtype.newbyteorder("<").str
    return json.dumps([dtype, variable.dims, variable.shape, attrs], sort_keys=True, default=str)
