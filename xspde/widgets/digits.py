"""Numbers in words, with as many digits as are known."""

import math
from typing import SupportsFloat

_SD_DIGITS = 2
_MOST_DECIMALS = 6  # beyond these, a power of ten is easier to read
_LEAST_CHANCE = 0.001  # no model knows its tails better


def number(value: float) -> str:
    """A value to three digits. A larger one keeps its whole part, and a pressure a decimal."""
    if 100 <= abs(value) < 10_000:
        return f"{value:,.1f}"
    return f"{value:,.0f}" if 10_000 <= abs(value) < 1e9 else f"{value:.3g}"


def as_measured(value: float, side: float = 0) -> str:
    """A value with an instrument's digits. A `side` of 1 or −1 puts < or > before it."""
    sign = "<" if side > 0 else ">" if side < 0 else ""
    return sign + (f"{value:,.0f}" if 1e6 <= abs(value) < 1e12 else f"{value:,.6g}")


def known_to(value: float, sd: float) -> str:
    """A value rounded to its sd's second digit. One that this would make 0 keeps one digit."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return as_measured(value)
    decimals = _SD_DIGITS - 1 - _exponent(sd)
    if value != 0 and round(value, decimals) == 0:
        return f"{value:.1g}" if abs(value) < 1 else f"{float(f'{value:.1g}'):,.0f}"
    if decimals > _MOST_DECIMALS and value != 0:
        return f"{value:.{max(_exponent(value) + decimals, 0)}e}"
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def with_sd(value: float, sd: float) -> str:
    return f"{known_to(value, sd)} ± {known_to(sd, sd)}"


def chance(probability: float) -> str:
    """A probability in percent."""
    if probability < _LEAST_CHANCE:
        return f"under {_LEAST_CHANCE:.1%}"
    if probability > 1 - _LEAST_CHANCE:
        return f"over {1 - _LEAST_CHANCE:.1%}"
    return f"{probability:.0%}" if 0.01 <= probability <= 0.99 else f"{probability:.1%}"


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}" if number == 1 else f"{number:,} {thing}s"


def rounded(value: SupportsFloat, digits: int = 3) -> float:
    """Round to a number of significant digits."""
    return float(f"{float(value):.{digits}g}")


def typed_number(text: str) -> float | None:
    """The finite number that a user has typed, with a decimal point or comma, or else None."""
    try:
        value = float(text.replace("−", "-").replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
