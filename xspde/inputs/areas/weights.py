"""The argument `weights`: a raster of amounts in each cell, such as people."""

import os
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, memory
from xspde.common.messages import Argument, Phrase, SPDETypeError, SPDEValueError
from xspde.inputs.areas.cutting import Lattice, of_cells
from xspde.inputs.forms.tables import Table
from xspde.inputs.rasters.opening import Layout, rasters_in
from xspde.inputs.rasters.raster import Raster, locate
from xspde.inputs.space import crs, locations
from xspde.inputs.space.cells import Cells, lattice_steps
from xspde.inputs.space.georeference import Georeference, transform
from xspde.inputs.space.locations import Locations

_NAME = "weights"
_UNEVEN = 0.02  # of a step
_MOST_POINTS = 1_000_000  # at which the weights within some cells are read


def read_weights(given: object, like: Layout) -> Raster:
    """The one raster that is given, on evenly spaced axes."""
    if isinstance(given, xr.DataArray) and given.name is None:
        given = given.rename(_NAME)
    is_file = isinstance(given, str | os.PathLike) and Path(given).expanduser().is_file()
    if not (is_file or isinstance(given, xr.Dataset | xr.DataArray | pd.DataFrame)):
        raise SPDETypeError(
            f"weights is {given if isinstance(given, str) else type(given).__name__!r}, which is "
            "no raster and no file.",
            "Give a raster of the amounts in each cell, such as people.",
            Phrase("For a column that has each area's population, use ", Argument("exposure"), "."),
        )
    raster, *others = rasters_in(cast(Table, given), None, like._replace(labels=()))
    if others:
        names = [own.name for own in (raster, *others)]
        raise SPDEValueError(f"weights has the layers {names}.", "Select one of them.", names=names)
    if not raster.is_rectilinear:
        raster = _on_grid(raster)
    if lattice_of(raster) is None:
        raise _uneven(raster)
    return raster


def lattice_of(raster: Raster) -> Lattice | None:
    """A raster's cells in its own coordinates, if they are evenly spaced."""
    own, origin, steps = raster.corner, [], []
    if not raster.is_rectilinear or own.dim != 2:
        return None
    for name, factor in zip(own.names, own.factors, strict=True):
        centres = factor * locations.decoded_coordinate(raster.dataset, name).values
        centres = np.sort(np.unwrap(centres, period=360) if own.in_degrees else centres)
        step = np.ptp(centres) / max(len(centres) - 1, 1)
        if not (step > 0 and np.ptp(np.diff(centres)) <= _UNEVEN * step):
            return None
        origin.append(centres[0] - step / 2)
        steps.append(step)
    return Lattice(np.array(origin), np.array(steps))


def coarsened(raster: Raster, factor: int) -> Raster:
    """The sums of blocks of cells, which have so many along each side."""
    if factor == 1:
        return raster
    lattice, own = lattice_of(raster), raster.corner
    assert lattice is not None
    dims = [raster.dataset[name].dims[0] for name in own.names]
    ordered = raster.array.sortby(list(own.names)).transpose(*dims)
    sums = []
    for first in range(0, ordered.shape[0], factor):
        strip = np.nansum(
            _checked(raster, raster.decoded(ordered.variable[first : first + factor]).values), 0
        )
        sums.append(np.add.reduceat(strip, np.arange(0, len(strip), factor)))
    axes = [
        (origin + factor * step * (np.arange(count) + 0.5)) / unit
        for origin, step, count, unit in zip(*lattice, np.shape(sums), own.factors, strict=True)
    ]
    return _with_cells(raster, np.array(sums), axes)


def densities(raster: Raster, positions: Array, system: Georeference) -> Array:
    """The weight in a unit of the raster's own flat area. A cell without a value has none."""
    lattice = lattice_of(raster)
    assert lattice is not None
    values = _checked(raster, raster.read(positions, system, {}).values)
    return np.nan_to_num(values) / np.prod(lattice.steps)


def per_area(raster: Raster, cells: Cells, where: Locations) -> Array:
    """The weight in a unit of true area, for some cells among the locations `where`."""
    lattice, system = lattice_of(raster), raster.system_beside(where)
    assert lattice is not None
    corners = cells.corners()[:, :4]
    corners = transform(corners.reshape(-1, 2), cells.system, system).reshape(corners.shape)
    longest = np.nanmax(np.ptp(corners, axis=1) / lattice.steps)
    side = int(np.clip(np.ceil(longest - _UNEVEN), 1, np.sqrt(_MOST_POINTS / len(corners)) + 1))
    cut = of_cells(np.nan_to_num(corners), side)
    amounts = np.bincount(cut.area, densities(raster, cut.middles, system) * cut.sizes)
    areas = cells.areas(np.arange(len(corners)))
    return amounts / np.where(areas > 0, areas, np.inf)


def _checked(raster: Raster, values: Array) -> Array:
    if values.dtype != float or (values < 0).any() or np.isinf(values).any():
        example = f", such as {np.nanmin(values):g}" if values.dtype == float else ""
        raise SPDEValueError(
            f"The weights {raster.name!r} have values that are no amounts{example}.",
            "Set any code for missing data to NaN.",
            names=[raster.name],
        )
    return values


def _on_grid(raster: Raster) -> Raster:
    """A table of cells as a grid. Those that it leaves out have no weight."""
    whole = locate(raster.dataset, raster.name, raster.coords)
    raw = whole.raw[whole.valid]
    steps = lattice_steps(raw, filled=0) if whole.dim == 2 else None
    if steps is None:
        raise _uneven(raster)
    index = np.round((raw - raw.min(axis=0)) / steps).astype(int)
    shape = index.max(axis=0) + 1
    memory.check(memory.NUMBER * float(np.prod(shape)), "The grid of the weights", "Coarsen them.")
    cells = np.zeros(shape)
    decoded = xr.DataArray(raster.decoded(raster.array.variable))
    cells[*index.T] = whole.flatten(decoded, {})[whole.valid, 0]
    axes = [(raw[:, k].min() + steps[k] * np.arange(shape[k])) / whole.factors[k] for k in range(2)]
    return _with_cells(raster, cells, axes)


def _with_cells(raster: Raster, cells: Array, axes: list[Array]) -> Raster:
    ds, names = raster.dataset, raster.corner.names
    mappings, reference = crs.declaration(ds, raster.name)
    coords = {
        name: xr.Variable(name, axis, locations.decoded_coordinate(ds, name).attrs)
        for name, axis in zip(names, axes, strict=True)
    }
    attrs = {
        key: raster.array.attrs[key] for key in ("units", "long_name") if key in raster.array.attrs
    }
    grid = xr.Dataset({raster.name: (names, cells, attrs | reference)}, {**coords, **mappings})
    return replace(raster, dataset=grid)


def _uneven(raster: Raster) -> SPDEValueError:
    return SPDEValueError(
        f"The weights {raster.name!r} are not on an evenly spaced grid.",
        "Sum them to the cells of one.",
        names=[raster.name],
    )
