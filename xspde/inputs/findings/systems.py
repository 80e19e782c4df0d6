"""Coordinates that do not suit the system which they declare."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xspde.common.messages import Code, Phrase
from xspde.inputs.findings.base import Finding
from xspde.inputs.space import crs
from xspde.inputs.space.locations import Locations

_KM = 1000.0  # m
_HALF_THE_EQUATOR = 20_000  # km
_DISTORTED = 0.2  # about the standard error of a well-estimated range
_NEAR_ITS_AREA = 5.0  # degrees; a projection is often used somewhat beyond that


def of_system(ds: xr.Dataset, where: Locations) -> Iterator[Finding]:
    yield from _degrees_for_lengths(ds, where)
    yield from _km_for_metres(where)
    yield from _distortion(where)


def _degrees_for_lengths(ds: xr.Dataset, where: Locations) -> Iterator[Finding]:
    """A CRS in degrees that the coordinates cannot be in, so that it is lost."""
    declared = crs.declared(ds, None)
    if where.crs is None and where.dim == 2 and declared is not None and declared.geographic:
        yield Finding(
            f"The data declare {declared.describe()}, which is in degrees. It is not used, "
            f"because they have {where.describe()}.",
            "If these are projected, declare that projection.",
            names=where.names,
            kind="system",
            serious=False,
        )


def _km_for_metres(where: Locations) -> Iterator[Finding]:
    """Coordinates in km under a CRS in metres, which would misplace the maps."""
    if where.crs is None or where.unit != "m" or where.dim < 2:
        return
    centre = np.median(where.points[:, :2], axis=0)
    if np.abs(centre).max() > _HALF_THE_EQUATOR:
        return
    if not where.crs.is_for(centre) and where.crs.is_for(_KM * centre, _NEAR_ITS_AREA):
        east, north = where.names[:2]
        declare = f"set attrs['units'] = 'km' on {east!r} and {north!r}"
        yield Finding(
            f"The data have {where.describe()}. In metres, that is outside the area of "
            f"{where.crs.describe()}, but in km it is inside.",
            Phrase("If they are km, ", Code(declare, instead="convert them to metres"), "."),
            names=[east, north],
            kind="system",
        )


def _distortion(where: Locations) -> Iterator[Finding]:
    """A projection whose distances are not those on the ground, as Web Mercator's are not."""
    least, greatest = where.magnification()
    if where.crs is None or max(greatest, 1 / least) < 1 + _DISTORTED:
        return
    factors = " to ".join(dict.fromkeys(f"{factor:.1f}" for factor in (least, greatest)))
    yield Finding(
        f"In {where.crs.describe()}, distances here are {factors} times those on the ground, "
        "and so are the ranges. Areas and totals are true.",
        "For true distances, give longitudes and latitudes, or a local projection.",
        names=where.names[:2],
        kind="distortion",
        serious=False,
    )
