"""Numbers that are no measurements, or that do not lie on one straight scale."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Code, Phrase
from xspde.common.screening import LIKE_SENTINELS, of_suspects, suspects
from xspde.inputs.decoding.numbers import Attrs
from xspde.inputs.findings.base import Cure, Finding
from xspde.inputs.space import conventions

_DIRECTION_WORDS = {"direction", "dir", "wdir", "wd", "winddir", "aspect", "azimuth", "bearing"}
_PERCENT_WORDS = {"percent", "percentage", "pct", "perc"}
_NEAR_HUNDRED = 2.0  # sds of the values, within which a 95% interval can pass 100
# Two units of one quantity mostly differ by a thousand. The values then form two groups.
_LEAST_GAP, _RATIOS = 1.0, (2.5, 3.5)  # in decades: between the groups, and of their medians
_LEAST_GROUP = 5  # distinct values


def infinite(name: str, values: Array) -> Iterator[Finding]:
    if count := int(np.isinf(values).sum()):
        code = f"ds = ds.assign({{{name!r}: ds[{name!r}].where(abs(ds[{name!r}]) < float('inf'))}})"
        yield Finding(
            f"{name!r} has {count} infinite value(s), which a fit refuses.",
            Phrase("Set them to NaN", Code(f", with {code}"), "."),
            names=[name],
            kind="infinite",
            cure=Cure("Treat as missing.", code, partial(_without, name, [np.inf, -np.inf]), True),
        )


def unlikely(name: str, values: Array, transformed: Array, *, outliers: bool) -> Iterator[Finding]:
    """Sentinels for missing data, and any `outliers`, as judged on the transformed scale."""
    found = suspects(values, transformed)
    far = found.outliers if outliers else found.outliers[:0]
    # A zero far from all else stands for a blank, as it does in a pressure.
    for kind, wrong, reason in (
        ("codes", np.append(found.sentinels, far[far == 0]), LIKE_SENTINELS),
        ("far", far[far != 0], "lie far from all the others"),
    ):
        if not len(wrong):
            continue
        kept = f"ds[{name!r}].where(~ds[{name!r}].isin({wrong.tolist()}))"
        code = f"ds = ds.assign({{{name!r}: {kept}}})"
        yield Finding(
            of_suspects(name, values, wrong, found.rest, reason),
            kind=kind,
            cure=Cure("Treat as missing.", code, partial(_without, name, wrong), kind == "codes"),
        )


def _without(name: str, wrong: Array | list[float], ds: xr.Dataset) -> xr.Dataset:
    return ds.assign({name: ds[name].where(~ds[name].isin(wrong))})


def bent_scales(name: str, attrs: Attrs, values: Array) -> Iterator[Finding]:
    """Directions that wrap round, percentages near their bound, and two units in one column."""
    if len(values) < 2:
        return
    if _wraps_round(name, attrs, values):
        yield Finding(
            f"{name!r} is a direction, which wraps round, but is taken as a plain number. So the "
            "average of 359° and 1° is 180°.",
            "Use its two components, such as the wind's eastward and northward ones, or its sine "
            "and cosine.",
            names=[name],
            kind="direction",
        )
    if is_percentage(name, attrs) and 100 - _NEAR_HUNDRED * values.std() < values.max() <= 100:
        yield Finding(
            f"{name!r} is in per cent and reaches {values.max():g}, but the model has no upper "
            "limit, so its maps and intervals may exceed 100.",
            "Cut them off there.",
            names=[name],
            kind="percentage",
            serious=False,
        )
    yield from _two_sizes(name, values)


def is_percentage(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable is in per cent, by its unit or its name."""
    described = f"{name} {attrs.get('units', '')}"
    return "%" in described or not _PERCENT_WORDS.isdisjoint(conventions.words(described))


def _wraps_round(name: str, attrs: Attrs, values: Array) -> bool:
    """Whether the values are compass directions that span over half a turn."""
    unit = str(attrs.get("units", "")).lower()
    words = conventions.words(f"{name} {attrs.get('standard_name', '')}")
    if _DIRECTION_WORDS.isdisjoint(words) or (unit and not unit.startswith(("deg", "rad", "°"))):
        return False
    turn = 2 * np.pi if unit.startswith("rad") else 360
    return bool(np.abs(values).max() <= turn and np.ptp(values) > turn / 2)


def _two_sizes(name: str, values: Array) -> Iterator[Finding]:
    logs = np.log10(np.unique(values[values > 0]))
    if len(logs) < 2 * _LEAST_GROUP or values.min() < 0:
        return
    low, high = np.split(logs, [np.diff(logs).argmax() + 1])
    if min(len(low), len(high)) < _LEAST_GROUP or high[0] - low[-1] < _LEAST_GAP:
        return
    if _RATIOS[0] < np.median(high) - np.median(low) < _RATIOS[1]:
        yield Finding(
            f"The values of {name!r} form two groups, about {10 ** np.median(low):.2g} and "
            f"{10 ** np.median(high):.2g}, with none between {10 ** low[-1]:.3g} and "
            f"{10 ** high[0]:.3g}.",
            "If they are in two units, such as mg and µg, convert them to one.",
            names=[name],
            kind="units",
        )
