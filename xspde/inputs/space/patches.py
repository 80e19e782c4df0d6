"""The small patches into which areas are cut, and their place in a Dataset.

The mean's terms are read at each patch. The field is smoother, and is read at fewer *nodes*, each
of which stands for some patches. A Dataset holds all this in variables of its own, whose names
begin with that of the first coordinate of its locations, as in "x: share". So it is stored with a
fit, which then needs neither the polygons nor the rasters again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xspde.common import Array

NUMBER = "area"  # of each location's area, or −1
OVERLAPS = "overlaps"  # whether its polygon overlaps another
SIZE = "size"  # the sum of its weights, or else its true area
OUTLINES = "outlines"  # (corners, 2), with a row of NaN after each ring
_PATCH, _COLUMNS = "patch", ("of area", "east", "north", "share", "node", "spread")
_COVARIATE = "covariate "


def name_of(key: str, part: str) -> str:
    return f"{key}: {part}"


def has_areas(ds: xr.Dataset, key: str) -> bool:
    return all(name_of(key, part) in ds.variables for part in (NUMBER, *_COLUMNS))


def names_in(ds: xr.Dataset, key: str) -> list[str]:
    """The variables that hold the areas of some locations."""
    names = [str(name) for name in ds.variables if str(name).startswith(name_of(key, ""))]
    return names if has_areas(ds, key) else []


@dataclass(frozen=True, eq=False)
class Patches:
    """P patches, sorted by their area. Each array is (P,), but for `raw`."""

    area: Array
    raw: Array  # (P, 2): its middle, in the fit's coordinates
    share: Array  # of its area
    node: Array  # its number within the area
    spread: Array  # the mean square distance of its points from its middle
    covariates: dict[str, xr.Variable]

    @classmethod
    def read(cls, ds: xr.Dataset, key: str) -> "Patches":
        area, east, north, *rest = (ds.variables[name_of(key, part)].values for part in _COLUMNS)
        prefix = name_of(key, _COVARIATE)
        covariates = {
            name.removeprefix(prefix): ds.variables[name]
            for name in names_in(ds, key)
            if name.startswith(prefix)
        }
        share, node, spread = rest
        return cls(area, np.column_stack([east, north]), share, node, spread, covariates)

    def variables(self, key: str) -> dict[str, xr.Variable]:
        dim = name_of(key, _PATCH)
        arrays = self.area, *self.raw.T, self.share, self.node, self.spread
        found = {part: xr.Variable(dim, own) for part, own in zip(_COLUMNS, arrays, strict=True)}
        for name, covariate in self.covariates.items():
            found[_COVARIATE + name] = xr.Variable(dim, covariate.values, covariate.attrs)
        return {name_of(key, part): variable for part, variable in found.items()}

    @cached_property
    def starts(self) -> Array:
        """(areas + 1,): where the patches of each area begin."""
        return np.searchsorted(self.area, np.arange(self.area.max(initial=-1) + 2))

    def nodes(self, points: Array) -> tuple[Array, Array, Array]:
        """For each area, the arrays `nodes`, `blur` and `shares` of `Extents`.

        `points` (P, D) are the patches' Cartesian positions.
        """
        count, width = len(self.starts) - 1, int(self.node.max(initial=0)) + 1
        number = self.area * width + self.node
        shares = np.bincount(number, self.share, count * width)

        def mean(values: Array) -> Array:
            sums = np.bincount(number, self.share * values, len(shares))
            return sums / np.where(shares > 0, shares, 1)

        first = points[self.starts[:-1]]  # from which they are measured, to keep the digits
        offsets = points - first[self.area]
        middles = np.column_stack([mean(axis) for axis in offsets.T])
        blur = mean(self.spread + np.sum((offsets - middles[number]) ** 2, axis=1))
        nodes = first[:, None] + middles.reshape(count, width, -1)
        return nodes, blur.reshape(count, width), shares.reshape(count, width)
