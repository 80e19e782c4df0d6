"""Each scale's own space, in which its covariance depends on the distance alone.

Variable j at the point s is read at s − shift_j. In the plane, the anisotropy's tensor D is then
undone by D^(−1/2). On the sphere of radius R, with a = (D⁻¹)_ee and b = (D⁻¹)_en, the map

    longitude → a · longitude + b · artanh(sin latitude)

undoes it exactly, onto a sphere of radius R / √a. That map has a seam, so it suits only a region.
"""

from dataclasses import dataclass

import numpy as np

from xspde.common import EARTH_RADIUS, Array
from xspde.engines.dense.kernels import Knots
from xspde.engines.dense.tables import tabulate
from xspde.gmrf.projector import displace
from xspde.mesh import sphere
from xspde.model.process import Process, SystemSum, as_system_sum
from xspde.model.system import System

WIDEST_REGION = 60  # degrees of longitude; a ratio of ranges up to 5 then stays off the seam
_SEAM = 170  # degrees from the middle
_POLE = 89.9  # degrees, at which latitudes stop, to keep their artanh finite


@dataclass(frozen=True, eq=False)
class IsotropicMap:
    """The way into those spaces, about the middle of some sites."""

    spherical: bool
    middle: Array  # a point, or on the sphere a longitude and a latitude

    @classmethod
    def around(cls, points: Array, spherical: bool) -> "IsotropicMap":
        if not spherical:
            return cls(spherical, points.mean(axis=0))
        longitude, latitude = sphere.to_lonlat(points).T
        return cls(
            spherical, np.array([np.mean(sphere.longitude_span(longitude)), latitude.mean()])
        )

    def places(self, points: Array, scale: Process) -> Array:
        """Where a scale is read: (n, 1, D), or (n, p, D) if its variables are shifted."""
        if not isinstance(scale, SystemSum):
            return points[:, None]
        moved = [points]
        if scale.shift is not None:
            moved = [displace(points, shift, self.spherical)[0] for shift in scale.shift]
        return np.stack([self._isotropic(read, scale.systems[0]) for read in moved], axis=1)

    def table(self, scale: Process, knots: Knots) -> Array:
        """A scale's covariance by distance. Places stay on the Earth, so its lengths grow by √a."""
        if self.spherical and isinstance(scale, SystemSum) and scale.stretched:
            scale = scale.rescaled(float(np.sqrt(scale.systems[0].diffusion(-1)[0, 0])))
        return tabulate(scale, knots)

    def check_seam(self, points: Array, scale: Process) -> None:
        """Raise `LinAlgError` if the map would wrap these points round the sphere."""
        is_mapped = self.spherical and isinstance(scale, SystemSum) and scale.stretched
        if (
            is_mapped
            and abs(self._longitude(points, as_system_sum(scale).systems[0])).max() > _SEAM
        ):
            raise np.linalg.LinAlgError("The anisotropy is too strong for so wide a region.")

    def _isotropic(self, points: Array, system: System) -> Array:
        if system.stretch is None:
            return points
        if not self.spherical:
            return (points - self.middle) @ system.diffusion(-0.5)
        # Targets beyond the seam stop there, where they are still far from the sites.
        longitude = np.clip(self._longitude(points, system), -180, 180)
        return sphere.to_cartesian(longitude, sphere.to_lonlat(points)[:, 1])

    def _longitude(self, points: Array, system: System) -> Array:
        a, b = system.diffusion(-1)[0]
        longitude, latitude = sphere.to_lonlat(points).T
        east = (longitude - self.middle[0] + 180) % 360 - 180
        north = _mercator(latitude) - _mercator(self.middle[1])
        return a * east + b * north


def _mercator(latitude: Array) -> Array:
    return np.degrees(np.arctanh(np.sin(np.radians(np.clip(latitude, -_POLE, _POLE)))))


def is_wide(points: Array, spherical: bool) -> bool:
    """Whether the sites span too many longitudes for an anisotropy to be undone."""
    if not spherical or not len(points):
        return False
    west, east = sphere.longitude_span(sphere.to_lonlat(points)[:, 0])
    return east - west > WIDEST_REGION


def radius_for(spherical: bool, chordal: bool) -> float:
    """`Knots.radius`."""
    return EARTH_RADIUS if spherical and not chordal else 0.0
