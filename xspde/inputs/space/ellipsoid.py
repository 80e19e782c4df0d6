"""True areas and lengths, on the ellipsoid of a CRS.

Areas are measured on the authalic sphere, which has the ellipsoid's area between any two parallels
and meridians (Snyder 1987, Map Projections: A Working Manual, equations 3-11 to 3-13).
"""

from dataclasses import dataclass

import numpy as np

from xspde.common import EARTH_RADIUS, Array, units
from xspde.inputs.space.crs import CRS, unit_factor
from xspde.inputs.space.georeference import Georeference, transform

_LONGEST_SIDE = {"degree": 0.25, "m": 25_000.0}  # a longer one is cut up, as it is no great circle
_STEP = 10.0  # m, for derivatives


@dataclass(frozen=True)
class Ellipsoid:
    radius: float  # of the equator, in the unit in whose square areas are given
    eccentricity: float

    @classmethod
    def of(cls, crs: CRS | None, unit: str | None) -> "Ellipsoid":
        """The ellipsoid of a CRS. Without a declared one, it is the sphere of the distances."""
        if crs is None or crs.assumed or crs.parsed is None or crs.parsed.ellipsoid is None:
            return cls(EARTH_RADIUS * units.conversion("km", unit), 0.0)
        major, minor = crs.parsed.ellipsoid.semi_major_metre, crs.parsed.ellipsoid.semi_minor_metre
        return cls(major * units.conversion("m", unit), float(np.sqrt(1 - (minor / major) ** 2)))

    def _zone(self, sine: Array | float) -> Array:
        """The area between the equator and the latitude of this sine, for a radian of longitude."""
        e = self.eccentricity
        if e == 0:
            return np.asarray(self.radius**2 * sine)
        series = sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e
        return np.asarray(self.radius**2 * (1 - e**2) * series / 2)

    def equal_area(self, degrees: Array) -> Array:
        """Longitudes and latitudes (..., 2) in a plane whose areas are true."""
        longitude, latitude = np.moveaxis(np.radians(degrees), -1, 0)
        return np.stack([longitude, self._zone(np.sin(latitude))], axis=-1)

    def triangles(self, apex: Array, first: Array, second: Array) -> Array:
        """The signed areas of triangles with great circles as sides, from corners (..., 2).

        Around a ring they add up to its area, wherever the poles and the date line are.
        """
        a, b, c = (self._authalic(corner) for corner in (apex, first, second))
        volume = np.vecdot(a, np.cross(b - a, c - a))
        excess = 2 * np.arctan2(volume, 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))
        return np.asarray(self._zone(1.0) * excess)

    def _authalic(self, degrees: Array) -> Array:
        """Unit vectors (..., 3) on the authalic sphere."""
        longitude, zone = np.moveaxis(self.equal_area(degrees), -1, 0)
        sine = zone / self._zone(1.0)
        ring = np.sqrt(np.maximum(1 - sine**2, 0))
        return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), sine], axis=-1)

    def cartesian(self, degrees: Array) -> Array:
        """The points (..., 3) of its surface at these longitudes and latitudes."""
        longitude, latitude = np.moveaxis(np.radians(degrees), -1, 0)
        normal = self.radius / np.sqrt(1 - (self.eccentricity * np.sin(latitude)) ** 2)
        ring, height = normal * np.cos(latitude), normal * np.sin(latitude)
        height *= 1 - self.eccentricity**2
        return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), height], axis=-1)


def is_lonlat(system: Georeference) -> bool:
    """Whether positions are angles that no declared system leads to other longitudes."""
    return system.is_angular and (system.crs is None or not system.crs.rotated)


def lonlat(positions: Array, system: Georeference) -> Array:
    """Positions (..., 2) as the longitudes and latitudes of their own datum, in degrees."""
    base = system.crs if system.crs is None or is_lonlat(system) else system.crs.geodetic
    flat = transform(positions.reshape(-1, 2), system, Georeference(base, "degree"))
    return flat.reshape(positions.shape)


def longest_side(system: Georeference) -> float:
    """How long a side may be, in the coordinates' unit, for its ends to stand for it."""
    unit = "degree" if system.is_angular else "m"
    return _LONGEST_SIDE[unit] * unit_factor(unit, system.unit)


def magnifications(positions: Array, system: Georeference) -> Array:
    """(n, 2): the greatest and the least factor by which a projection magnifies lengths.

    They are the axes of Tissot's indicatrix at the positions (n, d), and NaN off the Earth.
    """
    horizontal = positions[:, system.order[:2]]
    step = _STEP * units.conversion("m", system.unit)
    ends = horizontal[:, None, None] + step / 2 * np.array([np.eye(2), -np.eye(2)])
    degrees = lonlat(ends, Georeference(system.crs, system.unit))
    points = Ellipsoid.of(system.crs, system.unit).cartesian(degrees)
    slopes = (points[:, 0] - points[:, 1]) / step
    found = np.full((len(positions), 2), np.nan)
    on_earth = np.isfinite(slopes).all(axis=(1, 2))
    found[on_earth] = 1 / np.linalg.svd(slopes[on_earth], compute_uv=False)[:, ::-1]
    return found
