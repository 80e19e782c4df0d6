"""The Earth as a sphere in Cartesian km."""

from dataclasses import dataclass

import numpy as np

from xspde.common import EARTH_RADIUS, Array


def to_cartesian(lon: Array, lat: Array) -> Array:
    lon, lat = np.radians(lon % 360), np.radians(lat)
    ring = np.where(np.abs(lat) == np.pi / 2, 0.0, np.cos(lat))  # one pole, whatever the longitude
    return EARTH_RADIUS * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], axis=-1)


def to_lonlat(points: Array) -> Array:
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def onto(points: Array) -> Array:
    return points * (EARTH_RADIUS / np.linalg.norm(points, axis=-1, keepdims=True))


def arc(chord: Array) -> Array:
    """The great-circle distance across a chord."""
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))


def east_north(points: Array) -> Array:
    """Unit vectors to the east and north at each point: (n, 2, 3)."""
    lon = np.arctan2(points[:, 1], points[:, 0])
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
    return np.stack([east, np.cross(onto(points) / EARTH_RADIUS, east)], axis=1)


def longitude_span(lon: Array) -> tuple[float, float]:
    """The shortest stretch from west to east that holds them all, in their own convention."""
    order = np.argsort(lon % 360)
    wrapped = lon[order] % 360
    gaps = np.diff(wrapped, append=wrapped[0] + 360)
    if np.ptp(lon) <= 360 - gaps.max() + 1e-9:
        return float(lon.min()), float(lon.max())
    west = float(lon[order[(np.argmax(gaps) + 1) % len(lon)]])
    width = 360 - float(gaps.max())
    west -= 360 if west + width / 2 > max(lon.max(), 180) + 20 else 0
    return west, west + width


@dataclass(frozen=True, eq=False)
class Stereographic:
    """The conformal chart about a point, true to scale there, with x east and y north."""

    centre: Array

    @property
    def _axes(self) -> Array:
        return east_north(self.centre[None])[0]

    def scale(self, points: Array) -> Array:
        return 2 / (1 + points @ self.centre / EARTH_RADIUS**2)

    def flatten(self, points: Array) -> Array:
        return points @ self._axes.T * self.scale(points)[:, None]

    def lift(self, flat: Array) -> Array:
        square = (flat**2).sum(axis=1, keepdims=True) / (2 * EARTH_RADIUS) ** 2
        return (flat @ self._axes + (1 - square) * self.centre) / (1 + square)
