"""What a table's other columns say of a variable: its units, and its detection limits."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import units
from xspde.common.messages import Argument, Phrase
from xspde.inputs import roles
from xspde.inputs.decoding import labels, numbers
from xspde.inputs.findings.base import Cure, Finding
from xspde.inputs.space import conventions

_UNIT_WORDS = {"unit", "units", "uom", "einheit"}
_FILLER_WORDS = {"code", "cd", "name", "of", "value"}
_MOSTLY_UNITS = 0.8  # of the rows
_FLAG_NAMES = {"censored", "cens", "nondetect", "nondetects", "notdetected", "bdl"}


def mixed_units(ds: xr.Dataset, name: str) -> Iterator[Finding]:
    """A column of units that gives several to the values of one variable."""
    column = _unit_column(ds, name)
    if column is None:
        return
    given, measured = xr.broadcast(ds[column], ds[name].notnull())
    counts = pd.Series(labels.labels(given)[measured.values]).value_counts()
    counts = counts[counts.index.str.strip() != ""]
    usual = str(next(iter(counts.index), ""))
    maps = {str(unit): _map(str(unit), usual) for unit in counts.index}
    spelt = [unit for unit, found in maps.items() if found is not None or "/" in unit]
    others = [unit for unit in spelt if maps[unit] != units.LinearMap()]
    # Other text, such as the letters of soil units, can look like units here and there.
    if not others or counts[spelt].sum() < _MOSTLY_UNITS * counts.sum():
        return
    cure = None
    convertible = {unit: found for unit in others if (found := maps[unit]) is not None}
    if len(convertible) == len(others) and _describes_only(ds, column, name):
        lines = [
            f"ds = ds.assign({{{name!r}: ds[{name!r}].where(ds[{column!r}] != {unit!r}, "
            f"{factor!r} * ds[{name!r}] + {offset!r})}})"
            for unit, (factor, offset) in convertible.items()
        ]
        lines.append(f"ds = ds.drop_vars({column!r})  # which no longer holds")
        apply = partial(_converted, name, column, convertible)
        cure = Cure(f"Convert to {usual}.", "\n".join(lines), apply)
    yield Finding(
        f"The values of {name!r} are in several units, which {column!r} gives as "
        f"{[usual, *others]}, but they are taken as one.",
        f"Select the rows of one unit, or convert them all to one and drop {column!r}.",
        names=[name, column],
        kind="units",
        cure=cure,
    )


def _unit_column(ds: xr.Dataset, name: str) -> Hashable | None:
    """The column of text that gives a variable's units: one named after it, or else a bare one."""
    words = set(conventions.words(name)) - _FILLER_WORDS
    likeness = {}
    for other, variable in ds.variables.items():
        theirs = set(conventions.words(other))
        is_beside = variable.ndim == 1 and variable.dims[0] in ds[name].dims
        if is_beside and theirs & _UNIT_WORDS and not numbers.is_numeric(ds[other]):
            stem = theirs - _UNIT_WORDS - _FILLER_WORDS
            if not stem or stem & words:
                likeness[other] = len(stem & words) / max(len(stem | words), 1)
    return max(likeness, key=likeness.__getitem__, default=None)


def _describes_only(ds: xr.Dataset, column: Hashable, name: str) -> bool:
    """Whether a column of units is surely of this variable, and not of another beside it."""
    measured = [
        str(other)
        for other, array in ds.data_vars.items()
        if numbers.is_numeric(array) and not roles.is_bookkeeping(ds, other)
    ]
    return all(other == name or _unit_column(ds, other) != column for other in measured)


def _map(unit: str, usual: str) -> units.LinearMap | None:
    try:
        return units.linear_map(unit, usual)
    except units.UnitMismatchError:
        return None


def _converted(
    name: str, column: Hashable, maps: dict[str, units.LinearMap], ds: xr.Dataset
) -> xr.Dataset:
    for unit, (factor, offset) in maps.items():
        ds = ds.assign({name: ds[name].where(ds[column] != unit, factor * ds[name] + offset)})
    return ds.drop_vars([column])


def blank_limits(ds: xr.Dataset, name: str, flags: str) -> Iterator[Finding]:
    """Rows that are flagged as beyond a limit, but do not say which."""
    if count := int((ds[name].isnull() & (ds[flags].fillna(0) != 0)).sum()):
        yield Finding(
            f"{flags!r} marks {count} row(s) of {name!r} as beyond a detection limit, but they "
            "have no value. They are left out, which biases the maps: too high, for non-detects.",
            f"Write the limit into {name!r} in those rows.",
            names=[name, flags],
            kind="limits",
        )


def unused_flags(ds: xr.Dataset, used: xr.Dataset) -> Iterator[Finding]:
    """Columns such as "bdl". None is used unasked, as it names no variable."""
    for name in ds.variables:
        is_named_so = "".join(conventions.words(name)) in _FLAG_NAMES
        if not is_named_so or name in used.variables or not numbers.is_numeric(ds[name]):
            continue
        if count := np.count_nonzero(ds[name].values == 1):
            yield Finding(
                f"{name!r} marks {count} value(s), which are taken as measured.",
                Phrase(
                    "If they are detection limits, use ",
                    Argument("censored", name),
                    f". Otherwise drop {name!r}.",
                ),
                names=[name],
                kind="limits",
            )
