"""The coordinate systems that the picker offers, and how the data are placed, in words."""

from typing import NamedTuple

from pyproj import CRS, Transformer

from xspde.common.types import Geometry
from xspde.widgets.region import Region


class CoordinateSystem(NamedTuple):
    """The values of the two arguments that say what the coordinates are."""

    geometry: Geometry | None = None
    crs: str | None = None


_NAMED = {
    "Europe, equal area": 3035,
    "ETRS89 / UTM 32N": 25832,
    "ETRS89 / UTM 33N": 25833,
    "Australia, Albers": 3577,
    "Britain, National Grid": 27700,
    "France, Lambert-93": 2154,
    "Netherlands, RD New": 28992,
    "New Zealand, NZTM": 2193,
    "Switzerland, LV95": 2056,
    "United States, Albers": 5070,
    "Web Mercator": 3857,
    **{f"UTM {zone}N": 32600 + zone for zone in range(1, 61)},
    **{f"UTM {zone}S": 32700 + zone for zone in range(1, 61)},
}
SYSTEMS = {
    "As the data say": CoordinateSystem(),
    "Longitude and latitude": CoordinateSystem("sphere"),
    "Flat, in no known system": CoordinateSystem("plane"),
    **{f"{name} ({code})": CoordinateSystem(crs=f"EPSG:{code}") for name, code in _NAMED.items()},
}


def placement(region: Region, chosen_crs: str | None) -> str:
    """A sentence by which users can tell whether the coordinates were understood."""
    east, north = region.names
    if region.spherical:
        words = f"{east} and {north} are taken as longitude and latitude, with distances in km."
        if chosen_crs is not None and _is_projected(chosen_crs):
            words += f" So {chosen_crs} is not used. To use it, choose its “East” and “North”."
        return words
    width, height = (f"{side:,.4g}" if side < 1e4 else f"{side:,.0f}" for side in region.sides)
    extent = f"{east} and {north} span {width} by {height} {region.unit}".strip()
    if region.crs is None:
        return f"{extent}, in no known coordinate system."
    system = CRS(region.crs)
    if system.geodetic_crs is None:
        return f"{extent}, in {system.name}."
    to_degrees = Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    longitude, latitude = to_degrees.transform(*region.centre)
    return (
        f"{extent}, in {system.name}, about longitude {longitude:.2f} and latitude {latitude:.2f}."
    )


def _is_projected(crs: str) -> bool:
    return bool(CRS(crs).is_projected)
