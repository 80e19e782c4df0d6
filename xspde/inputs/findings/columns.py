"""What a table's other columns say of a variable: its units, and its detection limits."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import units
from xspde.common.messages import Argument, Code, Phrase
from xspde.inputs.decoding import labels, numbers
from xspde.inputs.findings.base import Cure, Finding
from xspde.inputs.space import conventions

_UNIT_WORDS = {"unit", "units", "uom", "einheit"}
_FILLER_WORDS = {"code", "cd", "name", "of", "value"}
_FLAG_NAMES = {"censored", "cens", "nondetect", "nondetects", "notdetected", "bdl"}


def mixed_units(ds: xr.Dataset, name: str) -> Iterator[Finding]:
    """A column of units that gives several to the values of one variable."""
    column = _unit_column(ds, name)
    if column is None:
        return
    given, measured = xr.broadcast(ds[column], ds[name].notnull())
    counts = pd.Series(labels.labels(given)[measured.values]).value_counts()
    spelt = [str(unit) for unit in counts.index if str(unit).strip()]
    usual = next(iter(spelt), "")
    factors = {unit: _factor(unit, usual) for unit in spelt}
    # Other text than units, such as the names of soil units, is no fault.
    others = [unit for unit, factor in factors.items() if factor != 1 and (factor or "/" in unit)]
    if not others:
        return
    cure = None
    if all(factors.values()):
        code = (
            f"factors = ds[{column!r}].to_series().map({factors}).fillna(1).to_numpy()\n"
            f"ds = ds.assign({{{name!r}: ds[{name!r}] * ds[{column!r}].copy(data=factors)}})"
        )
        cure = Cure(f"Convert to {usual}.", code, partial(_converted, name, column, factors), True)
    yield Finding(
        f"The values of {name!r} are in several units, which {column!r} gives as "
        f"{[usual, *others]}, but they are taken as one.",
        Phrase(
            "Convert them to one, or select the rows of one", Code(f", and update {column!r}"), "."
        ),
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


def _factor(unit: str, usual: str) -> float | None:
    try:
        return units.conversion(unit, usual)
    except units.UnitMismatchError:
        return None


def _converted(
    name: str, column: Hashable, factors: dict[str, float | None], ds: xr.Dataset
) -> xr.Dataset:
    by_row = ds[column].to_series().map(factors).fillna(1).to_numpy()
    return ds.assign({name: ds[name] * ds[column].copy(data=by_row)})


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
