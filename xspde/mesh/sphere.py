"""The Earth as a sphere in Cartesian km.

A point is R (cos φ cos λ, cos φ sin λ, sin φ), for the longitude λ and the latitude φ. Arrays of
points have the shape (n, 3). Longitudes and latitudes are in degrees.
"""

from dataclasses import dataclass

import numpy as np

from xspde.common import EARTH_RADIUS, Array

_ROUNDING = 1e-9  # degrees
_OVERHANG = 20  # degrees by which a span's middle may lie east of its longitudes' convention


def to_cartesian(lon: Array, lat: Array) -> Array:
    """The points (..., 3) at these longitudes and latitudes."""
    lon, lat = np.radians(lon % 360), np.radians(lat)
    ring = np.where(np.abs(lat) == np.pi / 2, 0.0, np.cos(lat))  # one pole, whatever the longitude
    return EARTH_RADIUS * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], axis=-1)


def to_lonlat(points: Array) -> Array:
    """The longitudes and latitudes (..., 2) of points."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def onto(points: Array) -> Array:
    """Move points along their rays from the centre, onto the sphere."""
    return points * (EARTH_RADIUS / np.linalg.norm(points, axis=-1, keepdims=True))


def arc(chord: Array) -> Array:
    """The great-circle distance across a chord."""
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))


def east_north(points: Array) -> Array:
    """Unit vectors to the east and north at each point: (n, 2, 3)."""
    lon = np.arctan2(points[:, 1], points[:, 0])
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
    north = np.cross(onto(points) / EARTH_RADIUS, east)
    return np.stack([east, north], axis=1)


def longitude_span(lon: Array) -> tuple[float, float]:
    """The shortest stretch from west to east that holds all the longitudes, in their convention."""
    order = np.argsort(lon % 360)
    wrapped = lon[order] % 360
    gaps = np.diff(wrapped, append=wrapped[0] + 360)
    # The shortest stretch is the whole circle but for the widest gap.
    width = 360 - float(gaps.max())
    if np.ptp(lon) <= width + _ROUNDING:
        return float(lon.min()), float(lon.max())
    after_gap = order[(np.argmax(gaps) + 1) % len(lon)]
    west = float(lon[after_gap])
    if west + width / 2 > max(lon.max(), 180) + _OVERHANG:
        west -= 360  # so −10 to 10, rather than 350 to 370
    return west, west + width


@dataclass(frozen=True, eq=False)
class Stereographic:
    """The conformal chart about a point, true to scale there, with x east and y north."""

    centre: Array

    @property
    def _axes(self) -> Array:
        return east_north(self.centre[None])[0]

    def magnification(self, points: Array) -> Array:
        """How much the chart magnifies lengths at each point: (n,)."""
        return 2 / (1 + points @ self.centre / EARTH_RADIUS**2)

    def flatten(self, points: Array) -> Array:
        """From points on the sphere (n, 3) to the chart (n, 2)."""
        return points @ self._axes.T * self.magnification(points)[:, None]

    def lift(self, flat: Array) -> Array:
        """From the chart (n, 2) to points on the sphere (n, 3)."""
        square = (flat**2).sum(axis=1, keepdims=True) / (2 * EARTH_RADIUS) ** 2
        return (flat @ self._axes + (1 - square) * self.centre) / (1 + square)
