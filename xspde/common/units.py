"""Units as files spell them. Lengths are converted, and any other two units must be the same."""

import re
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pint

# One name for each of the usual spellings, among them those that pint would misread.
_SPELLINGS = {
    "m": r"m|met(er|re)s?",
    "km": r"km|kilomet(er|re)s?",
    "ft": r"ft|foot|feet",
    "US_survey_foot": r"us[ _]survey[ _]f(oo|ee)t|us-ft|ftus",
    "degree": r"deg|degrees?(_?(e|east|n|north))?",
    "degC": r"c|celsius|(°|deg(rees?)?)[ _.]?c(elsius)?",
    "degF": r"f|fahrenheit|(°|deg(rees?)?)[ _.]?f(ahrenheit)?",
    "K": r"kelvins?|(°|deg(rees?)?)[ _.]?k(elvin)?",
    "millibar": r"mb|mbar|millibars?",
}
_ABOVE_SEA = re.compile(r" ?(a\.? ?(m\.? ?)?s\.? ?l\.?|above (mean )?sea level)$", re.IGNORECASE)
_BARE_POWER = re.compile(r"(?<=[A-Za-z])(-?\d+)\b")  # CF writes m s-1


class UnitMismatchError(Exception):
    """Two units differ, and are not both lengths."""


class UnknownUnitError(UnitMismatchError):
    """Two units are spelt differently, and one of them is not understood."""


def spelling(units: object) -> str | None:
    """A `units` attribute in our spelling, or None if it is absent or empty."""
    text = "" if units is None else str(units).strip()
    plain = _ABOVE_SEA.sub("", text).lower()
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, plain):
            return name
    return text if text else None


def conversion(source: object, target: object, *, difference: bool = False) -> float:
    """The factor from one unit to another. It is 1 unless both are declared.

    For a `difference`, such as a standard deviation, the zero of the scale does not matter.
    """
    source, target = spelling(source), spelling(target)
    if source is None or target is None or source == target:
        return 1.0
    try:
        ours, theirs = _in_base_units(source), _in_base_units(target)
    except UnknownUnitError:
        if source.casefold() == target.casefold():
            return 1.0
        raise
    if ours.dimensionality != theirs.dimensionality:
        raise UnitMismatchError
    our_zero, our_one = ours.magnitude
    their_zero, their_one = theirs.magnitude
    factor = float((our_one - our_zero) / (their_one - their_zero))
    if ours.check("[length]"):
        return factor
    if np.isclose(factor, 1) and (difference or np.isclose(our_zero, their_zero)):
        return 1.0
    raise UnitMismatchError


def _in_base_units(unit: str) -> "pint.facets.plain.PlainQuantity":
    """The values 0 and 1 of a unit, in SI."""
    registry = _registry()
    try:
        one = registry(_BARE_POWER.sub(r"**\1", unit))
        one = registry.Quantity(one)  # a bare number, as in units="1", has no unit yet
        return registry.Quantity(np.array([0.0, one.magnitude]), one.units).to_base_units()
    except Exception as error:  # pint's parser raises many kinds, down to TokenError
        raise UnknownUnitError from error


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # only where two spellings differ, because it takes a moment to load

    registry: pint.UnitRegistry = pint.UnitRegistry(autoconvert_offset_to_baseunit=True)
    registry.define("@alias survey_foot = US_survey_foot")
    return registry
