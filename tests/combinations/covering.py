"""Sorts the pairs of features, and finds a few cases that hold all those that are allowed."""

import itertools
import random
from functools import cache
from typing import NamedTuple

from recipes import DEFAULTS, RECIPES

from xspde.fitting.combinations import CONFLICTS

SEED = 0
# Roughly the doublings of a case's time that each setting brings. Together they would take minutes.
LOADS = {
    ("variables", 1): -1,
    ("variables", 3): 3,
    ("place", "volume"): 1,
    ("structure", "full"): 2,
    ("nugget", "bias-correction"): 2,
    ("nu", "estimate"): 1,
    ("scales", 2): 2,
    ("asymmetric", True): 4,
    ("time", "date"): 1,
    ("persistent", True): 2,
    ("boundary", True): 2,
    ("family", "student_t"): 2,
    ("zeros_in_v", True): 2,
    ("calibrate", True): 1,
    ("areas", True): 2,
    ("depth", True): 1,
    ("sources", True): 1,
    ("anisotropic", True): 1,
    ("varying", "sd"): 1,
    ("varying", "sd and nugget by height"): 1,
    ("noise_kappa", "estimate"): 1,
    ("varying", "range"): 3,
    ("varying", "range by height"): 2,
    **{("prior", value): 1 for value in ("pc", "paper")},
    **{("censored", value): 1 for value in ("flags", "zeros")},
    **{("transform", value): 1 for value in ("log", "sqrt", "boxcox")},
}
MOST_LOAD, MOST_QUICK_LOAD = 5, 3
FEATURES = list(RECIPES)
# Sets of features are bits of an integer, so that the search is quick enough for collection.
_BIT = {feature: 1 << number for number, feature in enumerate(FEATURES)}
_WAYS = [(_BIT[feature], way) for feature in FEATURES for way in RECIPES[feature].ways]
_SIDES = [
    (
        conflict,
        *(
            sum(_BIT.get(feature, 0) for feature in side)
            for side in (conflict.these, conflict.those)
        ),
    )
    for conflict in CONFLICTS
]


def settings_of(way):
    return DEFAULTS | dict(way)


def joined(first, second):
    """Both ways at once, or None if they give one setting two values."""
    both = first | second
    return both if len(dict(both)) == len(both) else None


@cache
def _bits(way):
    settings = frozenset(settings_of(way).items())
    return sum({bit for bit, way in _WAYS if way <= settings})


def features_of(way):
    """All that it switches on, which may be more than were asked for."""
    return [feature for feature in FEATURES if _BIT[feature] & _bits(way)]


def conflicts_of(way):
    bits = _bits(way)
    return [conflict for conflict, these, those in _SIDES if bits & these and bits & those]


def listed(pair):
    """The conflicts that name this very pair."""
    return [
        conflict
        for conflict in CONFLICTS
        if any(a in conflict.these and b in conflict.those for a, b in (pair, pair[::-1]))
    ]


class Pairs(NamedTuple):
    """Each pair with the ways to write it, which for an allowed one are those that may work."""

    allowed: dict
    refused: dict  # by a conflict of its own, or of something that it implies
    inexpressible: list


@cache
def pairs():
    found = Pairs({}, {}, [])
    for pair in itertools.combinations(FEATURES, 2):
        both = itertools.starmap(
            joined, itertools.product(*(RECIPES[feature].ways for feature in pair))
        )
        ways = list(dict.fromkeys(way for way in both if way is not None))
        if free := [way for way in ways if not conflicts_of(way)]:
            found.allowed[pair] = free
        elif ways:
            found.refused[pair] = ways
        else:
            found.inexpressible.append(pair)
    return found


def _load(way):
    return sum(LOADS.get(setting, 0) for setting in way)


def _grown(ways, gain, most, rng):
    """One of the ways, with each further feature that is allowed, is cheap and adds to the gain."""
    way = min(rng.sample(ways, len(ways)), key=lambda way: max(_load(way), most))
    best, most = gain(way), max(_load(way), most)
    for feature in rng.sample(FEATURES, len(FEATURES)):
        if _BIT[feature] & _bits(way):
            continue
        for added in rng.sample(RECIPES[feature].ways, len(RECIPES[feature].ways)):
            trial = joined(way, added)
            if trial is not None and _load(trial) <= most and not conflicts_of(trial):
                if (new := gain(trial)) > best:
                    way, best = trial, new
                break
    return way


@cache
def cases_of_features():
    """A few cheap cases that together have every feature."""
    rng, cases, lacking = random.Random(SEED), [], sum(_BIT.values())

    def gain(way):
        return (_bits(way) & lacking).bit_count()

    for feature in FEATURES:
        if _BIT[feature] & lacking:
            ways = [way for way in RECIPES[feature].ways if not conflicts_of(way)]
            cases.append(_grown(ways, gain, MOST_QUICK_LOAD, rng))
            lacking &= ~_bits(cases[-1])
    return cases


@cache
def cases_of_pairs():
    """A greedy covering array: after those cases, each starts from a pair that none has yet."""
    rng, cases = random.Random(SEED), []
    lacking = dict.fromkeys(_BIT.values(), 0)  # for each feature, the partners that it has not met
    for first, second in pairs().allowed:
        lacking[_BIT[first]] |= _BIT[second]

    def gain(way):
        bits = _bits(way)
        return sum((others & bits).bit_count() for bit, others in lacking.items() if bit & bits)

    def add(way):
        cases.append(way)
        for feature in features_of(way):
            lacking[_BIT[feature]] &= ~_bits(way)

    for way in cases_of_features():
        add(way)
    for (first, second), ways in rng.sample(list(pairs().allowed.items()), len(pairs().allowed)):
        if lacking[_BIT[first]] & _BIT[second]:
            add(_grown(ways, gain, MOST_LOAD, rng))
    return cases


def name_of(way):
    """The settings that are not at their defaults."""
    changed = {key: value for key, value in settings_of(way).items() if value != DEFAULTS[key]}
    return ",".join(key if value is True else f"{key}={value}" for key, value in changed.items())
