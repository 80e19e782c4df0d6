"""What the numbers of a position mean, and the one way from one such meaning to another."""

from dataclasses import dataclass

import numpy as np

from xspde.common import Array, units
from xspde.inputs.space.crs import CRS, DEGREES_IN, unit_factor


@dataclass(frozen=True, eq=False)
class Georeference:
    """The system, unit and order of the columns of some positions (n, d)."""

    crs: CRS | None
    unit: str | None
    order: tuple[int, ...] = (0, 1)  # the columns that hold east, north and the vertical
    middle: float = 0.0  # the longitude about which others are written, in degrees
    vertical_unit: str | None = None  # if the vertical coordinate or the CRS declares one
    upward: bool | None = None  # likewise
    unknown_pole: bool = False  # for rotated degrees without their grid mapping

    @classmethod
    def of(cls, crs: CRS, middle: float = 0.0) -> "Georeference":
        """The coordinates that a GIS has in a CRS: east first, and in the CRS's own unit."""
        return cls(crs, crs.unit, middle=middle)

    @property
    def is_angular(self) -> bool:
        return self.unit in DEGREES_IN and not (self.crs is not None and self.crs.projected)

    @property
    def is_projected(self) -> bool:
        """Whether the positions are lengths, in a unit that is understood, on a known map."""
        if self.crs is None or not self.crs.projected:
            return False
        try:
            units.conversion(self.unit, "m")
        except units.UnitMismatchError:
            return False
        return True

    def shares_crs(self, other: "Georeference") -> bool:
        """Whether the two have one CRS. A CRS that only one of them has is taken for both."""
        return self.crs is None or other.crs is None or self.crs.same_as(other.crs)


def transform(positions: Array, source: Georeference, target: Georeference) -> Array:
    """Positions (n, d) in another georeference. They are NaN where its CRS does not reach.

    Raises `UnitMismatchError` where nothing says how to convert.
    """
    ordered = positions[:, source.order].astype(float, copy=False)
    horizontal, vertical = ordered[:, :2], ordered[:, 2:]
    if source.crs is None or target.crs is None or source.shares_crs(target):
        _check_alike(source, target)
        factor = unit_factor(source.unit, target.unit)
        horizontal *= factor
    else:
        into, out_of = (
            unit_factor(source.unit, source.crs.unit),
            unit_factor(target.crs.unit, target.unit),
        )
        moved = source.crs.transform(horizontal * into, target.crs)
        if target.crs.geographic:
            degree = unit_factor("degree", target.crs.unit)
            moved[:, 0] = near(moved[:, 0], target.middle * degree, 360 * degree)
        horizontal[:] = moved * out_of
        factor = into * out_of  # a GIS leaves heights of no declared unit as they are

    if vertical.size:
        if source.vertical_unit is not None:
            factor = units.conversion(source.vertical_unit, target.vertical_unit or target.unit)
        vertical *= -factor if {source.upward, target.upward} == {True, False} else factor
    return np.ascontiguousarray(ordered[:, np.argsort(target.order)])


def near(longitudes: Array, middle: Array | float, turn: float = 360.0) -> Array:
    """The same meridians, written within half a turn of `middle`."""
    return longitudes - turn * np.round((longitudes - middle) / turn)


def _check_alike(source: Georeference, target: Georeference) -> None:
    """Refuse positions that cannot be in one system, although they declare no two."""
    for one, other in ((source, target), (target, source)):
        about_true_pole = other.crs is not None and not other.crs.rotated
        if (one.is_angular and not other.is_angular) or (one.unknown_pole and about_true_pole):
            raise units.UnitMismatchError
