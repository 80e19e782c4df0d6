"""Which transform each variable gets, from one fit in which all that can have a Box–Cox power."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np

from xspde.common import units
from xspde.common.messages import listed
from xspde.common.types import TransformName
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import FitKeywords
from xspde.fitting.selection.trials import Trial
from xspde.inputs.distributions.transforms import has_many_zeros
from xspde.inputs.inputs import Inputs
from xspde.parameters.nugget import known_sds
from xspde.parameters.options import FitOptions
from xspde.parameters.power import power_name

Choice = TypeVar("Choice")

_LEAST_DISTINCT = 5  # values; fewer are classes, which no power makes Gaussian
_ARBITRARY_ZERO = ("degC", "degF")  # a power of these would rule out values below their zero
_CLEARLY = 2  # standard errors, which is a near tie in AIC
# Leave-one-out CRPS over that without a transform: what a likelier transform may cost, and what
# one must gain where zeros keep the likelihoods from comparing.
_WORST_CRPS, _BETTER_CRPS = 1.02, 0.99


def candidates(held: FitKeywords, options: FitOptions, inputs: Inputs) -> list[str]:
    """The variables whose transform is open."""
    if "transform" in held or is_pinned_by_numbers(held, options, inputs):
        return []
    names = []
    for j, name in enumerate(inputs.names):
        values = np.unique(inputs.modelled[:, j][inputs.data.observed[:, j]])
        if (
            values[0] >= 0
            and inputs.options.family_of(name).link == "identity"
            and len(values) >= _LEAST_DISTINCT
            and inputs.options.mean[name] != "zero"
            and units.spelling(inputs.attrs(name).get("units")) not in _ARBITRARY_ZERO
        ):
            names.append(name)
    return names


def is_pinned_by_numbers(held: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
    """Whether some held value is on the model's scale, and a transform would change its meaning."""
    has_nugget = bool((known_sds(options, inputs.names, inputs.data) > 0).any())
    return bool(has_nugget or options.fixed or options.named_priors or held.get("start"))


def simplest(inputs: Inputs, plain: Trial, powered: Trial) -> dict[str, TransformName]:
    """For each variable that gains from its power, the log if that does as well."""
    assert plain.crps is not None and powered.crps is not None
    chosen: dict[str, TransformName] = {}
    for j, name in enumerate(inputs.names):
        entry = powered.table.get(power_name(name))
        field = inputs.options.measures.get(name)
        if entry is None or (field is not None and field not in chosen):
            continue  # a further source is a line in its reference, so it is not bent alone
        values, crps = inputs.exact_values[:, j], powered.crps[j] / plain.crps[j]
        if has_many_zeros(values):
            gains = crps < _BETTER_CRPS
        else:
            # Such a Gaussian would often be negative, which no value is. That is evidence too.
            is_wide = np.nanmean(values) < _CLEARLY * np.nanstd(values) and entry.estimate < 1
            needed = entry.sd * (1 if is_wide else _CLEARLY)
            gains = abs(entry.estimate - 1) > needed and crps < _WORST_CRPS
        if gains:
            like_log = entry.estimate <= _CLEARLY * entry.sd and np.nanmin(values) > 0
            chosen[name] = "log" if like_log else "boxcox"
    return chosen


def as_argument(
    by_variable: Mapping[str, Choice], names: Iterable[str]
) -> Choice | Mapping[str, Choice] | None:
    """The shortest value of an argument such as `transform`."""
    kinds = {by_variable.get(name) for name in names}
    return kinds.pop() if len(kinds) == 1 else by_variable


def sentence(fitted: Fitted) -> str:
    parts = []
    for name, kind in fitted.inputs.options.transform.items():
        if kind == "log":
            parts.append(f"the log of {name}")
        elif kind == "boxcox":
            power = fitted.estimate.table[power_name(name)].estimate
            is_log = round(power, 2) == 0
            parts.append(f"the log of {name}" if is_log else f"{name} to the power {power:.2f}")
    return f"The data are skewed, so the model is of {listed(parts)}."
