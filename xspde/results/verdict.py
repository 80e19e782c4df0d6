"""What a cross-validation says of one variable: its skill, its bias, and a verdict in words.

    skill = 1 − Σ error² / Σ (error of the baseline)²

The baseline is a flat map that is held out in the same folds. It predicts a value as its exposure
or trials times one rate for each replicate, which is shrunk towards the rate of all replicates:

    rate = (Σ values + w · overall rate) / (Σ sizes + w).

The weight w is the one that serves the baseline best. So neither effort nor seasons earn a map any
credit, and a replicate without other values gets the overall rate. The labels of a group count as
replicates do.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from xspde.common import Array
from xspde.engines.functional import in_slots
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.group import Group

# Numerical: w, in mean sizes, from nearly one rate for all to each replicate's own.
_WEIGHTS = 2.0 ** np.array([*range(10, -7, -1), -30])
_GOOD_SKILL = 0.5  # a convention of wording: "most" is over half
_SOME_SKILL = 0.1  # a convention of wording: less shortens the errors by under about 5%
_SURE_GAIN, _SURE_BIAS = 0.95, 0.975  # convention: tests at 5%, with one side and with two
# A model that is fitted to noise gains a little, as by a few more parameters, which the test above
# misses. So n log(1 − skill), a likelihood ratio, must pass the 99% point of χ² with 3 degrees,
# for the range, sd and nugget. That theory is rough, but simulation bears it out: of 200 fits to
# noise at each of 20 and 60 sites, 1 and 2 were praised.
_CHANCE_DEVIANCE = 11.3
_LEAST_COVERAGE_GAP = 0.025  # convention: a smaller one would change no decision
_LEAST_BIAS = 0.1  # of the RMSE. A convention: less is under 1% of the squared error.
_LEAST_SITES = 10  # convention: the totals of fewer cannot show what chance gives
_ROUNDING = 1e-9  # numerical


class Verdict(NamedTuple):
    """The judgement of one variable. Its fields become attributes of the held-out prediction."""

    verdict: str
    passed: int  # 1 if it finds no fault; NetCDF has no booleans
    skill: float
    bias: float  # by how much the predictions are too high, on average


class Coverage(NamedTuple):
    share: float  # of the values, that lie in their intervals
    total: int  # the number of values
    level: float


def judge(
    inputs: Inputs, j: int, errors: Array, folds: Array | None, coverage: Coverage
) -> Verdict:
    """Judge the errors (n, R), which may be NaN. Without `folds`, each value is a fold."""
    name, is_set_aside = inputs.names[j], inputs.set_aside[:, j]
    values = np.where(is_set_aside, np.nan, inputs.compared_values(j))
    index = sites, replicates = np.nonzero(~np.isnan(values))
    sizes = np.broadcast_to(inputs.size[:, j], values.shape)[index]
    fold = np.arange(len(sites)) if folds is None else folds[index]
    is_checked = ~np.isnan(errors[index])
    groupings = _groupings(inputs, j, sites, replicates)
    flat, levels = _baseline_errors(values[index], sizes, groupings, fold, is_checked)
    errors, sites = errors[index][is_checked], sites[is_checked]
    bias = float(errors.mean()) if len(errors) else np.nan
    if not flat @ flat > 0:
        words = f"Too few different values of {name} were checked for a verdict."
        return Verdict(words, 0, np.nan, bias)

    skill = float(1 - (errors @ errors) / (flat @ flat))
    gains = flat**2 - errors**2
    is_large = abs(len(errors) * np.log(max(1 - skill, _ROUNDING))) > _CHANCE_DEVIANCE
    is_clear = is_large and _is_beyond_chance(gains, sites, _SURE_GAIN)
    is_biased = bias**2 > _LEAST_BIAS**2 * np.mean(errors**2)
    is_biased = is_biased and _is_beyond_chance(errors, sites, _SURE_BIAS)
    accuracy = _accuracy_in_words(skill, is_clear, _baseline_in_words(inputs, name, levels))
    leaning = "show no clear bias"
    if is_biased:
        amount = np.format_float_positional(abs(bias), 2, fractional=False, trim="-")
        leaning = f"are too {'high' if bias > 0 else 'low'} by {amount} on average"
    words = f"The predictions of {name} {accuracy} and {leaning}"
    if count := np.count_nonzero(is_set_aside):
        words += f", not counting {count} {'value that was' if count == 1 else 'values that were'}"
        words += " set aside"
    of_intervals, is_honest = _intervals_in_words(coverage)
    passed = skill >= _SOME_SKILL and is_clear and is_honest and not is_biased
    return Verdict(f"{words}. {of_intervals}", int(passed), skill, bias)


def _groupings(inputs: Inputs, j: int, sites: Array, replicates: Array) -> dict[str, Array]:
    """The ways to number the values that need no map, by what they are called."""
    found = {}
    if replicates.any():
        found[" and ".join(str(axis.dim) for axis in inputs.replicates.axes)] = replicates
    for term in inputs.trends[j].terms:
        if not isinstance(term, Group):
            continue
        labels = in_slots(inputs.readings(j, term), sites, replicates)[:, 0].astype(int)
        found |= {
            f"{name} and {term.name}": pd.factorize(numbers * len(term.column_names) + labels)[0]
            for name, numbers in found.items()
        }
        found[term.name] = labels
    return found


def _baseline_errors(
    values: Array, sizes: Array, groupings: dict[str, Array], folds: Array, is_checked: Array
) -> tuple[Array, str | None]:
    """The baseline's errors at the checked values, and the grouping in which it has levels."""
    total, size = _sums_of_other_folds(values, sizes, np.zeros_like(folds), folds)[:, is_checked]
    overall = total / np.where(size > 0, size, np.nan)
    checked, checked_sizes = values[is_checked], sizes[is_checked]
    best, levels = checked_sizes * overall - checked, None
    for name, groups in groupings.items():
        total, size = _sums_of_other_folds(values, sizes, groups, folds)[:, is_checked]
        for weight in _WEIGHTS * sizes.mean():
            errors = checked_sizes * (total + weight * overall) / (size + weight) - checked
            if errors @ errors < (1 - _ROUNDING) * (best @ best):
                best, levels = errors, name
    return best, levels


def _sums_of_other_folds(values: Array, sizes: Array, groups: Array, folds: Array) -> Array:
    """(2, values): the sums of the values and of the sizes in each one's group, less its fold."""
    together = pd.factorize((folds + 1) * (groups.max(initial=0) + 1) + groups)[0]
    return np.array(
        [
            np.bincount(groups, terms)[groups] - np.bincount(together, terms)[together]
            for terms in (values, sizes)
        ]
    )


def _is_beyond_chance(terms: Array, sites: Array, level: float) -> bool:
    """Student's test that their mean is not zero. A site's record counts once, as it errs alike."""
    departures = terms - terms.mean()
    counts = np.bincount(sites)
    if np.count_nonzero(counts) >= _LEAST_SITES:
        departures = np.bincount(sites, departures)[counts > 0]
    freedom = len(departures) - 1
    if freedom < 1:
        return False
    standard_error = np.sqrt(departures @ departures * (1 + 1 / freedom))  # of their sum
    return bool(abs(terms.sum()) > special.stdtrit(freedom, level) * standard_error)


def _baseline_in_words(inputs: Inputs, name: str, levels: str | None) -> str:
    options, words = inputs.options, "a flat map"
    if name in options.exposure:
        words = f"a flat rate per unit of {inputs.size_in_words(name)}"
    elif options.family_of(name).link == "logit":
        words = "a flat probability"
    return words if levels is None else f"{words} for each {levels}"


def _accuracy_in_words(skill: float, is_clear: bool, baseline: str) -> str:
    figure = "over 99%" if skill > 0.99 else f"{round(100 * skill)}%".replace("-", "−")
    if skill >= _SOME_SKILL and is_clear:
        share = "most" if skill >= _GOOD_SKILL else "part"
        words = f"catch {share} of the variation that {baseline} misses"
    elif skill >= _SOME_SKILL:
        words = f"may beat {baseline} only by chance"
    elif skill <= -_SOME_SKILL and is_clear:
        words = f"are worse than {baseline}"
    else:
        words = f"are {'hardly' if skill > 0 else 'no'} better than {baseline}"
    return f"{words} (skill {figure})"


def _intervals_in_words(coverage: Coverage) -> tuple[str, bool]:
    """A sentence, and whether the intervals are honest."""
    share, total, level = coverage
    by_chance = 2 * np.sqrt(level * (1 - level) / total)
    # Of wider intervals than those of 95%, a smaller gap matters.
    is_honest = abs(share - level) <= max(by_chance, min(_LEAST_COVERAGE_GAP, (1 - level) / 2))
    fault = "too narrow" if share < level else "wider than they need be"
    held = f"{share:.1%}" if max(level, share) > 0.98 and share < 1 else f"{share:.0%}"
    return (
        f"Their {100 * level:g}% intervals are {'honest' if is_honest else fault}, holding {held} "
        "of the values."
    ), bool(is_honest)
