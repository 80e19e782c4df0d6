"""The faults of a Dataset as it stands, before any variable or option has been chosen."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xspde.inputs.decoding import numbers
from xspde.inputs.findings import columns, values
from xspde.inputs.findings.base import Finding
from xspde.inputs.findings.rows import rows_of

_MOST_SCREENED = 5_000_000  # values of a variable; more would keep the user waiting


def of_table(ds: xr.Dataset, axes: list[str], spherical: bool, time: str | None) -> list[Finding]:
    """The faults of every column and row, in the order in which they are to be mended."""
    found = []
    for name, column in ds.variables.items():
        is_measured = column.dtype.kind in "fiu" and name not in (time, *axes, *ds.dims)
        if is_measured and column.ndim and column.size <= _MOST_SCREENED:
            found += list(_of_column(ds, str(name)))
    rows = rows_of(ds, axes, spherical)
    if rows is not None:
        time = time if time is not None and ds[time].dims == ds[axes[0]].dims else None
        placed = rows.placed()
        found += [*rows.unplaced(time), *rows.impossible(), *placed.strays(), *placed.repeats(time)]
    return found


def _of_column(ds: xr.Dataset, name: str) -> Iterator[Finding]:
    array = ds[name]
    yield from values.infinite(name, array.values)
    known = array.values[np.isfinite(array.values)]
    # An encoded variable says itself what is missing.
    if not len(known) or "flag_values" in array.attrs or numbers.is_encoded(array):
        return
    # A skewed variable's largest values are real, and look so on a log scale.
    yield from values.unlikely(
        name, known, np.log(known) if known.min() > 0 else known, outliers=True
    )
    yield from [*columns.mixed_units(ds, name)] or values.bent_scales(name, array.attrs, known)
