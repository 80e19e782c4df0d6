"""Units as files spell them, and the linear map from one to another."""

import math
import re
import unicodedata
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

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
    "days": r"d|days?",
    "hours": r"h|hrs?|hours?",
    "umol/mol": r"ppmv",
    "nmol/mol": r"ppbv",
    "%": r"per ?cent|pct|(wt|gew)\.?[ -]?%",
    "1": r"dimensionless|unitless|fraction|\(?0 ?- ?1\)?",
}
_ABOVE_SEA = re.compile(r" ?(a\.? ?(m\.? ?)?s\.? ?l\.?|above (mean )?sea level)$", re.IGNORECASE)
_DEFINITIONS = (
    "@alias survey_foot = US_survey_foot",
    "ppb = 1e-9",
    "mole_of_charge = [amount_of_charge] = molc",  # as in a soil's cmolc/kg, or cmol(+)/kg
)
# pint reads these as picopints, short tons and grains. Files mean other things, and not one.
_AMBIGUOUS = {"ppt", "ton", "tons", "gr"}

_NAME = r"[^\W\d]+"
_SUPERSCRIPT = re.compile("[⁻⁰¹²³⁴-⁹]+")
_SHOUTED = re.compile(r"[KMUN]?G/(L|K?G|M3)")  # agencies' MG/L is no megagauss
_POWER_OF_TEN = re.compile(r"^10(?:\^|\*\*|(?=-))(-?\d+)")
_MULTIPLE = re.compile(r"(\d*\.?\d+(?:[eE][-+]?\d+)?)?\s*\*?\s*(.*)", re.DOTALL)  # 0.1 mm
_PER_MULTIPLE = re.compile(r"/\s*(\d+)\s*")  # mg/100 g
_BARE_POWER = re.compile(r"(?<=[A-Za-z])(-?\d+)\b")  # CF writes m s-1
_PRODUCT = re.compile(r"[.·](?=[^\W\d])")  # and kg.m-2
_ROOT = re.compile(r"sqrt\((.+)\)")
# A bracket that starts with a number is a depth or a year, as in "Wind (10 m)".
_BRACKET = re.compile(r"[(\[]\s*([^\d\s()\[\]][^()\[\]]*?)\s*[)\]]$")
# Other lone words are too often no unit, as in "Temperature (min)" and "Potassium (K)".
_LONE_UNITS = {"m", "cm", "mm", "km", "ft", "%", "ppm", "ppb", "°C", "°F", "degC", "degF", "hPa"}


class UnitMismatchError(Exception):
    """One unit cannot be converted to another."""


class UnknownUnitError(UnitMismatchError):
    """Two units are spelt differently, and one of them is not understood."""


class LinearMap(NamedTuple):
    """A value v in one unit is factor · v + offset in the other."""

    factor: float = 1.0
    offset: float = 0.0


class _Meaning(NamedTuple):
    to_base: LinearMap
    dimensions: object
    marks: frozenset[str]  # which both units must share, though pint sees no dimension in them
    ratio_of: frozenset[str]  # the dimensions that cancel in a pure number, as mass does in mg/kg
    is_difference: bool


def spelling(units: object) -> str | None:
    """A `units` attribute in our spelling, or None if it is absent, empty or a dash."""
    text = "" if units is None or str(units).strip() == "-" else str(units).strip()
    plain = _ABOVE_SEA.sub("", text).lower()
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, plain):
            return name
    return text.replace(" / ", "/") if text else None


def in_name(name: str) -> str | None:
    """The unit at the end of a column's name, as in "Cd (mg/kg)", if it is surely one."""
    for text in _BRACKET.findall(unicodedata.normalize("NFKC", name)):
        if text in _LONE_UNITS or _SHOUTED.fullmatch(text):
            return str(text)
        if "/" in text and not text.isupper():  # C/N is a ratio
            with suppress(UnknownUnitError):
                _meaning(text)
                return str(text)
    return None


def is_root(unit: str) -> bool:
    """Whether a unit is that of a square root, as "sqrt(mm)" is."""
    return _ROOT.fullmatch(unit) is not None


def conversion(source: object, target: object, *, difference: bool = False) -> float:
    """The factor of the `linear_map`, between units that need no offset."""
    factor, offset = linear_map(source, target, difference=difference)
    if offset:
        raise UnitMismatchError
    return factor


def linear_map(source: object, target: object, *, difference: bool = False) -> LinearMap:
    """The map from one unit to another. It changes nothing unless both are declared.

    For a `difference`, such as a standard deviation, the zero of the scale does not matter.
    """
    source, target = spelling(source), spelling(target)
    if source is None or target is None or source == target:
        return LinearMap()
    if is_root(source) and is_root(target):
        return LinearMap(conversion(_ROOT.sub(r"\1", source), _ROOT.sub(r"\1", target)) ** 0.5)
    differ_in_case = source.casefold() == target.casefold()
    try:
        ours, theirs = _meaning(source), _meaning(target)
    except UnknownUnitError:
        if differ_in_case:
            return LinearMap()
        raise
    if (ours.dimensions, ours.marks) != (theirs.dimensions, theirs.marks):
        raise UnitMismatchError
    if ours.ratio_of and theirs.ratio_of and ours.ratio_of != theirs.ratio_of:
        raise UnitMismatchError  # a share by mass is not one by volume
    factor = _tidy(ours.to_base.factor / theirs.to_base.factor)
    if differ_in_case and factor != 1:
        raise UnitMismatchError  # Mg/L beside mg/L is a slip, and not a thousand million times it
    if difference or ours.is_difference or theirs.is_difference:
        return LinearMap(factor)
    offset = (ours.to_base.offset - theirs.to_base.offset) / theirs.to_base.factor
    return LinearMap(factor, _tidy(offset))


def _tidy(number: float) -> float:
    """A number without the rounding that the way through base units leaves in its last digits."""
    short = float(f"{number:.6g}")
    return short if math.isclose(short, number, rel_tol=1e-12) else number


@cache
def _meaning(unit: str) -> _Meaning:
    registry = _registry()
    multiple, expression = _for_pint(unit)
    names = re.findall(_NAME, expression)
    try:
        # Unlike an expression, this reads the degC of degC/km as a difference.
        parsed = registry.parse_units(expression)
        base = registry.Quantity(multiple * np.arange(3.0), parsed).to_base_units()
        cancelled = [] if base.dimensionality else map(registry.get_dimensionality, names)
        ratio_of = frozenset(dimension for each in cancelled for dimension in each)
    except Exception as error:  # pint's parser raises many kinds, down to TokenError
        raise UnknownUnitError from error
    zero, one, two = base.magnitude.tolist()
    if one == zero:
        raise UnknownUnitError
    marks = _AMBIGUOUS.intersection(names)
    if not base.dimensionality and "radian" in str(base.units):
        marks.add("angle")
    if not math.isclose(two - one, one - zero):
        marks.add(str(parsed))  # a logarithm, such as decibels
    to_base = LinearMap(one - zero, zero)
    return _Meaning(
        to_base, base.dimensionality, frozenset(marks), ratio_of, "delta_" in str(parsed)
    )


def _for_pint(unit: str) -> tuple[float, str]:
    """A unit as a number and an expression without one, in pint's syntax."""
    text = unicodedata.normalize("NFKC", _SUPERSCRIPT.sub(r"^\g<0>", unit)).replace("−", "-")
    text = text.replace("mol(+)", "molc")
    if _SHOUTED.fullmatch(text):
        text = text.lower()
    number, text = _MULTIPLE.findall(_POWER_OF_TEN.sub(r"1e\1", text))[0]
    divisor = math.prod(map(float, _PER_MULTIPLE.findall(text)))
    if not divisor:
        raise UnknownUnitError
    text = _PRODUCT.sub(" ", _BARE_POWER.sub(r"**\1", _PER_MULTIPLE.sub("/", text)))
    return float(number or 1) / divisor, f"1{text}" if text.startswith("/") else text


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # only where two spellings differ, because it takes a moment to load

    registry: pint.UnitRegistry = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry
