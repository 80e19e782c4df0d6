"""How coordinates are recognised: by CF attributes and by the usual names."""

import re
from typing import Any, NamedTuple


class Role(NamedTuple):
    names: tuple[str, ...]
    standard_name: str
    units: str | None = None  # a pattern
    axis: str | None = None


ROLES = {
    "longitude": Role(("lon", "long", "longitude", "lng"), "longitude", r"degrees?_?e(ast)?"),
    "latitude": Role(("lat", "latitude"), "latitude", r"degrees?_?n(orth)?"),
    "x": Role(("x", "easting"), "projection_x_coordinate", axis="X"),
    "y": Role(("y", "northing"), "projection_y_coordinate", axis="Y"),
    "z": Role(("z",), "altitude", axis="Z"),
}
_NOT_POSITIONS = {"bnds", "bounds", "vertices", "err", "error", "sd", "std", "sigma", "qc", "flag"}
_LENGTHS = {"m": r"m|met(er|re)s?", "km": r"km|kilomet(er|re)s?"}


def rank(role: str, name: Any, attrs: dict[Any, Any], is_coordinate: bool) -> int | None:
    """How surely a variable plays a role: 0 is surest, and None not at all."""
    rule, text = ROLES[role], str(name).strip().lower()
    units = str(attrs.get("units", "")).strip().lower()
    standard = str(attrs.get("standard_name", ""))
    if standard == rule.standard_name or (rule.units and re.fullmatch(rule.units, units)):
        return 0 if text in rule.names else 1
    if standard.startswith("grid_l"):
        return None  # a rotated pole's degrees are neither lengths nor the Earth's
    if text in rule.names:
        return 0
    if rule.axis and attrs.get("axis") == rule.axis and not units.startswith("degree"):
        return 2
    words = set(re.split(r"[^a-z]+", text))
    # In a longer name, x and y mostly mark components, as in x_wind.
    telling = {word for word in rule.names if word != "long" and (len(word) > 1 or is_coordinate)}
    return 3 if words & telling and not words & _NOT_POSITIONS else None


def length_unit(attrs: dict[Any, Any]) -> str | None:
    """The `units` attribute, in one spelling for metres and kilometres."""
    given = str(attrs.get("units", "")).strip()
    spelt = (unit for unit, pattern in _LENGTHS.items() if re.fullmatch(pattern, given.lower()))
    return next(spelt, given or None)
