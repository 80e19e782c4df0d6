"""What kind of data each variable holds: a first guess from its values, and rivals to that."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np

from xspde.common import Array
from xspde.common.types import FamilyName
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import FitKeywords, without
from xspde.fitting.selection import transforms
from xspde.inputs.distributions.transforms import has_many_zeros
from xspde.inputs.families import ZEROS
from xspde.inputs.findings.values import is_percentage
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.space import conventions
from xspde.parameters.options import FitOptions

Kind: TypeAlias = FamilyName | Literal["zeros"]

_SMALL_COUNT = 10  # whole numbers that seldom fall under this are more often rounded measurements
_SELDOM = 0.1
_COUNT_WORDS = {"count", "counts", "n", "num", "number", "cases", "abundance", "individuals"}
_COUNT_UNITS = re.compile(r"1?|counts?|n|number|ind(ividuals)?\.?|cases", re.IGNORECASE)
# In AIC for each value. A transform can mimic counts, so they yield only if far too even for that.
_FOR_COUNTS = 0.1
_WORDS: dict[str, str] = {
    "poisson": "counts (Poisson)",
    "negative_binomial": "counts that clump (negative binomial)",
    "binomial": "presences or successes (binomial)",
    "gamma": "positive amounts (gamma)",
    "tweedie": "amounts with zeros (Tweedie)",
    ZEROS: "amounts that are zero wherever a field falls below a threshold",
}


class Rival(NamedTuple):
    label: str
    variable: str
    kind: Kind
    handicap: float = 0.0  # in AIC


def first_guess(
    held: FitKeywords, asked: DataOptions, options: FitOptions, inputs: Inputs
) -> dict[str, Kind]:
    """The kind of each variable that is plainly not Gaussian. `asked` has the exposures."""
    if options.nugget_kind == "bias-correction":
        return {}
    is_pinned = transforms.is_pinned_by_numbers(held, options, inputs)
    kinds: dict[str, Kind] = {}
    for j, name in enumerate(inputs.names):
        values = inputs.values[:, j][inputs.data.observed[:, j]]
        is_gaussian = asked.transform[name] or name in asked.error or asked.is_censored(name)
        is_open = not ("family" in held or is_gaussian)
        if is_open and name in asked.sizes:
            kinds[name] = _sized(name, values, asked)
        elif (values < 0).any() or name in asked.family or asked.transform[name] == "log":
            continue
        elif is_open and not is_pinned and asked.mean[name] != "zero" and _is_whole(name, inputs):
            kinds[name] = "binomial" if values.max() == 1 else "poisson"
        elif has_many_zeros(values) and "censored" not in held:
            kinds[name] = "zeros"
    return kinds


def _sized(name: str, values: Array, asked: DataOptions) -> Kind:
    if name in asked.trials:
        return "binomial"
    if not (values % 1).any():
        return "poisson"
    return "gamma" if values.all() else "tweedie"


def _is_whole(name: str, inputs: Inputs) -> bool:
    """Whether a variable looks like counts, or like 0 and 1."""
    j = inputs.names.index(name)
    values = inputs.values[:, j][inputs.data.observed[:, j]]
    if np.isin(values, (0, 1)).all():
        return True
    if is_percentage(name, inputs.dataset[name].attrs):
        return False
    if (values % 1).any() or not _COUNT_UNITS.fullmatch(inputs.attrs(name).get("units", "")):
        return False
    return _is_named_as_counts(name) or bool(np.quantile(values, _SELDOM) < _SMALL_COUNT)


def _is_named_as_counts(name: str) -> bool:
    return not _COUNT_WORDS.isdisjoint(conventions.words(name))


def rivals_of_counts(kinds: dict[str, Kind], inputs: Inputs) -> Iterator[Rival]:
    for name in [name for name, kind in kinds.items() if kind == "poisson"]:
        if not inputs.data.only_areas:  # among those, the field has what a dispersion would take
            yield Rival(f"a negative binomial for {name}", name, "negative_binomial")
        values = inputs.values[:, inputs.names.index(name)]
        # The size of its area, as an exposure, does not show that a variable is a count.
        if not inputs.options.has_effort(name) and not _is_named_as_counts(name):
            handicap = _FOR_COUNTS * np.count_nonzero(~np.isnan(values))
            kind: Kind = "zeros" if has_many_zeros(values) else "gaussian"
            yield Rival(f"{name} as rounded measurements", name, kind, handicap)


def rivals_of_zeros(
    kinds: dict[str, Kind], held: FitKeywords, options: FitOptions, inputs: Inputs
) -> Iterator[Rival]:
    is_held = "family" in held or "transform" in held
    if is_held or transforms.is_pinned_by_numbers(held, options, inputs):
        return
    for name in [name for name, kind in kinds.items() if kind == "zeros"]:
        asked = inputs.options
        if name not in asked.error and name not in asked.censored and asked.mean[name] != "zero":
            yield Rival(f"a Tweedie for {name}", name, "tweedie")


def with_kinds(
    keywords: FitKeywords, held: FitKeywords, kinds: dict[str, Kind], names: tuple[str, ...]
) -> FitKeywords:
    """Some keywords, with those that these kinds call for in the place of any chosen earlier."""
    changed = without(keywords, {"family", "censored", "transform"} - set(held))
    families = {name: kind for name, kind in kinds.items() if kind not in (ZEROS, "gaussian")}
    zeros = {name: ZEROS for name, kind in kinds.items() if kind == ZEROS}
    given = keywords.get("transform")
    by_variable = dict.fromkeys(names, given) if isinstance(given, str) else given or {}
    kept = {name: kind for name, kind in by_variable.items() if kind and name not in families}
    for keyword, chosen in (("family", families), ("censored", zeros), ("transform", kept)):
        if chosen and keyword not in held:
            changed |= cast(FitKeywords, {keyword: transforms.as_argument(chosen, names)})
    return changed


def sentences(kinds: dict[str, Kind], fitted: Fitted) -> Iterator[str]:
    """A sentence on each variable that the final fit takes as other than Gaussian."""
    options = fitted.inputs.options
    for name in kinds:
        kind = ZEROS if name in options.censored_zeros else options.family.get(name)
        if kind is not None:
            yield f"The values of {name} are taken as {_WORDS[kind]}."
