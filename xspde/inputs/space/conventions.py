"""What marks a variable as a coordinate: its CF attributes, and the usual names."""

import re
from collections.abc import Hashable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.inputs.decoding.numbers import Attrs


class Role(NamedTuple):
    """The marks of one kind of coordinate."""

    names: tuple[str, ...]
    standard_name: str
    units: str | None = None  # a regular expression
    axis: str | None = None
    hints: tuple[str, ...] = ()  # whole names that count only for a coordinate, and only weakly


class Rank(IntEnum):
    """The evidence that a variable plays a role, from the surest to the weakest."""

    GEOMETRY = -1  # it was read from a table's points
    NAME = 0  # it has one of the usual names
    ATTRIBUTES = 1  # its standard_name or its units say so
    AXIS = 2  # its axis attribute says so
    WORD = 3  # a usual name is a word in its own, as in station_lon
    HINT = 4  # as in decimalLongitude, dec_long_va, or the xc of a rotated raster


ROLES = {
    "longitude": Role(("lon", "long", "longitude", "lng"), "longitude", r"degrees?_?e(ast)?"),
    "latitude": Role(("lat", "latitude"), "latitude", r"degrees?_?n(orth)?"),
    "x": Role(("x", "easting"), "projection_x_coordinate", axis="X", hints=("xc",)),
    "y": Role(("y", "northing"), "projection_y_coordinate", axis="Y", hints=("yc",)),
    "z": Role(("z",), "altitude", axis="Z"),
    "grid_longitude": Role(("rlon",), "grid_longitude"),
    "grid_latitude": Role(("rlat",), "grid_latitude"),
}
_EASTWARD = ("longitude", "grid_longitude", "x")
_NORTHWARD = ("latitude", "grid_latitude", "y")
# A name with one of these words, such as lat_bnds, says something about a coordinate.
_NOT_POSITIONS = {"bnds", "bounds", "vertices", "err", "error", "sd", "std", "sigma", "qc", "flag"}
_VERTICAL_NAMES = ("z", "depth", "level", "lev")
# The attribute that marks a coordinate which was read from points.
FROM_GEOMETRY = "from_geometry"


def rank(role: str, name: Hashable, attrs: Attrs, is_coordinate: bool) -> Rank | None:
    """How surely a variable plays one of the `ROLES`, or None if nothing says that it does."""
    marks = ROLES[role]
    plain_name = str(name).strip().lower()
    units = str(attrs.get("units", "")).strip().lower()
    standard_name = str(attrs.get("standard_name", ""))

    units_match = marks.units is not None and re.fullmatch(marks.units, units) is not None
    if standard_name == marks.standard_name and FROM_GEOMETRY in attrs:
        return Rank.GEOMETRY
    if standard_name == marks.standard_name or units_match:
        return Rank.NAME if plain_name in marks.names else Rank.ATTRIBUTES
    if standard_name.startswith("grid_l"):
        return None  # a rotated pole's degrees are neither lengths nor the Earth's
    if marks.axis and re.fullmatch(r"projection_[xy]_coordinate", standard_name):
        return None  # it is the other axis, as x is the northing in Gauss–Krüger's systems
    if plain_name in marks.names:
        return Rank.NAME
    if marks.axis and attrs.get("axis") == marks.axis and not units.startswith("degree"):
        return Rank.AXIS
    if _has_telling_word(re.split(r"[^a-z]+", plain_name), marks, is_coordinate):
        return Rank.WORD
    if _is_hint(words(name), marks) or (is_coordinate and plain_name in marks.hints):
        return Rank.HINT
    return None


def _is_hint(parts: list[str], marks: Role) -> bool:
    # Beside "dec", for decimal degrees, "long" is no adjective.
    parts = ["lon" if part == "long" and "dec" in parts else part for part in parts]
    return _has_telling_word(parts, marks, is_coordinate=False)


def _has_telling_word(parts: list[str], marks: Role, is_coordinate: bool) -> bool:
    telling = set(marks.names) - {"long"}  # as in long_term_mean
    if not is_coordinate:
        # In a data variable's name, x and y mostly mark components, as in x_wind.
        telling = {word for word in telling if len(word) > 1}
    return not telling.isdisjoint(parts) and _NOT_POSITIONS.isdisjoint(parts)


def could_be(role: str, name: Hashable, attrs: Attrs) -> bool:
    """Whether anything says that a coordinate plays this role."""
    return rank(role, name, attrs, is_coordinate=True) is not None


def direction(name: Hashable, attrs: Attrs) -> int | None:
    """0 for a coordinate that runs east, 1 for north and 2 for the vertical, if anything says."""
    ranks = [
        (found, number)
        for number, roles in enumerate((_EASTWARD, _NORTHWARD))
        for role in roles
        if (found := rank(role, name, attrs, is_coordinate=True)) is not None
    ]
    if ranks:
        return min(ranks)[1]
    return 2 if could_be_vertical(name, attrs) else None


def is_surely_position(name: Hashable, attrs: Attrs) -> bool:
    """Whether a data variable is a horizontal coordinate by its whole name or its CF attributes."""
    return any(
        rank(role, name, attrs, is_coordinate=False) in (Rank.GEOMETRY, Rank.NAME, Rank.ATTRIBUTES)
        for role in (*_EASTWARD, *_NORTHWARD)
    )


def could_be_vertical(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable is a depth or a height by its name or its CF attributes."""
    if attrs.get("axis") == "Z" or "positive" in attrs or attrs.get("standard_name") == "depth":
        return True
    return not set(words(name)).isdisjoint(_VERTICAL_NAMES)


def words(name: Hashable) -> list[str]:
    """The words of a name in lower case, as in "sampleDate" or "Depth (cm)"."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))]


def is_geometry(variable: xr.Variable) -> bool:
    """Whether a variable holds shapely's geometries."""
    if variable.dtype.name == "geometry":
        return True
    if variable.dtype != object or variable.ndim != 1:
        return False
    first = next((value for value in np.asarray(variable.values) if value is not None), None)
    return type(first).__module__.startswith("shapely")
