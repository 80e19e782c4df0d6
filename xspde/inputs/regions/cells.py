"""The cells that a target's locations stand for, in the coordinates of the fit.

A cell reaches half way to its neighbours. Areas are in the square of the fit's unit, and on the
sphere in km². On a line they are lengths, and in three dimensions volumes.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xspde.common import EARTH_RADIUS, Array
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.inputs.inputs import Inputs
from xspde.inputs.targets.finding import Target
from xspde.mesh import sphere

_ROUNDING = 0.02  # of a step
_WITH_NEIGHBOUR = 0.8  # the share of a grid's cells that has one at a single step


@dataclass(frozen=True, eq=False)
class Cells:
    centres: Array  # (t, d)
    ends: Array  # (t, d, 2, d): from the centre to the two ends of each of the cell's axes
    spherical: bool

    @property
    def corners(self) -> Array:
        """The corners (t, 4, 2), in order round each cell."""
        corners = (
            self.centres[:, None] + self.ends[:, 0, [0, 1, 1, 0]] + self.ends[:, 1, [0, 0, 1, 1]]
        )
        if self.spherical:
            corners[..., 1] = np.clip(corners[..., 1], -90, 90)
        return corners

    @property
    def areas(self) -> Array:
        if not self.spherical:
            return np.abs(np.linalg.det(self.ends[:, :, 1] - self.ends[:, :, 0]))
        corners = self.corners
        if (self.ends == 0).any(axis=3).all():  # between meridians and parallels
            return np.ptp(equal_area(corners), axis=1).prod(axis=1)
        a, b, c, d = (sphere.to_cartesian(*corner.T) for corner in corners.transpose(1, 0, 2))
        return np.linalg.norm(np.cross(c - a, d - b), axis=1) / 2


def equal_area(degrees: Array) -> Array:
    """Longitudes and latitudes (..., 2) in a plane whose areas are true."""
    longitude, latitude = np.moveaxis(np.radians(degrees), -1, 0)
    return EARTH_RADIUS * np.stack([longitude, np.sin(latitude)], axis=-1)


def with_cells_once(at: xr.Dataset, inputs: Inputs) -> xr.Dataset:
    """A table with each cell once, and a dimension for the times or replicates that repeat it."""
    label, names = inputs.options.label, list(inputs.where.names)
    if label is None or not {label, *names} <= set(at.variables) or at[label].ndim != 1:
        return at
    (row,) = at[label].dims
    if any(at[name].dims != (row,) for name in names):
        return at
    table = pd.DataFrame({name: at[name].values for name in (label, *names)})
    numbers = table.reset_index().pivot_table("index", label, names, "first", observed=True)
    if numbers.size != len(table) or numbers.isna().any(axis=None):
        return at
    rows = numbers.to_numpy(int)
    once = {name: ("cell", at[name].values[rows[0]], at[name].attrs) for name in names}
    labels = (label, at[label].values[rows[:, 0]], at[label].attrs)
    rest = at.drop_vars([label, *names, row], errors="ignore")
    return rest.isel({row: xr.Variable((label, "cell"), rows)}).assign_coords(
        once | {label: labels}
    )


def cells_of(target: Target) -> Cells:
    """The cells of the valid locations of a grid, or of a table whose rows lie on one."""
    where = target.where
    is_grid = len(where.shape) == where.dim and min(where.shape) > 1
    if is_grid and where.dim == 1:
        is_grid = len(np.unique(np.sign(np.diff(where.raw[:, 0])))) == 1
    ends = _ends_in_grid(target) if is_grid else _ends_in_table(target)
    return Cells(where.raw[where.valid], ends[where.valid], where.spherical)


def _differences(later: Array, earlier: Array, in_degrees: bool) -> Array:
    steps = later - earlier
    if in_degrees:
        steps[..., 0] -= 360 * np.round(steps[..., 0] / 360)
    return steps


def _ends_in_grid(target: Target) -> Array:
    where, ends = target.where, []
    for axis in range(where.dim):
        raw = np.moveaxis(where.raw.reshape(*where.shape, where.dim), axis, 0)
        half = _differences(raw[1:], raw[:-1], where.in_degrees) / 2
        gap = np.full_like(half[:1], np.nan)
        back, ahead = np.concatenate([gap, half]), np.concatenate([half, gap])
        both = -np.where(np.isnan(back), ahead, back), np.where(np.isnan(ahead), back, ahead)
        ends.append([np.moveaxis(end, 0, axis).reshape(-1, where.dim) for end in both])
    return np.nan_to_num(np.moveaxis(np.array(ends), 2, 0))


def _ends_in_table(target: Target) -> Array:
    given, where = target.given, target.where
    steps = _steps(given.raw[given.valid])
    if steps is None:
        raise SPDEValueError(
            f"aggregate needs cells with areas, and the locations {list(given.names)} of the "
            "target are no regular grid.",
            Phrase(
                "Give a grid",
                Code(", such as ds.spde.grid()"),
                ", or a table that has each of a grid's cells once.",
            ),
            names=given.names,
        )
    ends = []
    for half in np.diag(steps) / 2:
        moved = (
            replace(given, raw=given.raw + sign * half).in_system_of(where) for sign in (-1, 1)
        )
        ends.append([_differences(end.raw, where.raw, where.in_degrees) for end in moved])
    return np.moveaxis(np.array(ends), 2, 0)


def _steps(raw: Array) -> Array | None:
    """The steps of the lattice on which the rows lie, if there is one."""
    steps = []
    for column in raw.T:
        gaps = np.diff(np.unique(column))
        gaps = gaps[gaps > 1e-6 * np.ptp(column)]
        if not len(gaps):
            return None
        steps.append(np.ptp(column) / np.round(gaps / gaps.min()).sum())
    units = (raw - raw.min(axis=0)) / steps
    nearest = KDTree(units).query(units, 2)[0][:, 1]
    is_on_lattice = np.abs(units - np.round(units)).max() < _ROUNDING and nearest.min() > 0.5
    is_filled = np.mean(nearest < 1 + _ROUNDING) >= _WITH_NEIGHBOUR
    return np.array(steps) if is_on_lattice and is_filled else None
