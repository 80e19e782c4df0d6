"""What keeps a limit with its value.

The flags of `u` are the variable `u_censored`, which renaming or selecting `u` leaves behind. So
`u` also records its limits in an attribute, from which its flags are found or made again. As a
coordinate they would follow by themselves, but xarray could not concatenate such a table with one
that has no limits.
"""

import json
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.common.messages import Argument, Phrase
from xspde.inputs.decoding import numbers

BELOW = 1  # the value is an upper limit
ABOVE = -1

_SUFFIX = "_censored"
_MEANINGS = "above_limit not_censored below_limit"
_RECORD = "xspde_limits"
_INFERRED = "xspde_inferred"  # marks flags that were made again, and may be wrong


class _Record(NamedTuple):
    """A column's limits as they were read."""

    flags: str  # the name of their variable
    below: list[float]
    above: list[float]
    limit_count: int
    row_count: int
    is_distinct: bool  # whether no measurement equals a limit

    def sides(self, values: Array) -> Array:
        """The flags, as far as the values alone tell them."""
        sides = BELOW * np.isin(values, self.below) + ABOVE * np.isin(values, self.above)
        return sides.astype(np.int8)


def with_flags(ds: xr.Dataset, name: str, sides: Array) -> xr.Dataset:
    """The Dataset with flags for the limits of `name`. No variable of it is overwritten."""
    wanted = column = name + _SUFFIX
    is_limit, values = sides != 0, ds[name].values
    # The table may have these flags already, and may mark further rows in them.
    theirs = (
        ds[wanted].values if wanted in ds and ds[wanted].dtype.kind == "f" else np.zeros_like(sides)
    )
    if np.array_equal(theirs[is_limit], sides[is_limit]):
        sides = np.nan_to_num(theirs)
    else:
        while column in ds:
            column += "_"
        ds = ds.assign({column: _flags(ds[name], sides)})
    if column != wanted:
        warn(
            f"The column {name!r} has limits such as '<0.5', which the file's own column "
            f"{wanted!r} does not mark with 1 (below) and -1 (above). Their flags are in "
            f"{column!r}.",
            "Rename the file's column, so that a fit finds them.",
            names=[name, wanted],
        )
    sides = np.where(np.isnan(values), 0, sides)
    below, above = (np.unique(values[sides == side]).tolist() for side in (BELOW, ABOVE))
    record = _Record(column, below, above, int(np.count_nonzero(sides)), len(values), True)
    record = record._replace(is_distinct=np.array_equal(record.sides(values), sides))
    attrs = {_RECORD: json.dumps(record._asdict())}
    if " " not in column:  # CF separates names by spaces
        attrs["ancillary_variables"] = column
    return ds.assign({name: ds[name].assign_attrs(attrs)})


def with_flags_restored(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset in which each variable that records limits has flags under its present name."""
    records = _records(ds)
    restored = {}
    for name, record in records.items():
        usual = f"{name}{_SUFFIX}"
        # After two variables swap names, the flags of the usual name are the other's.
        is_anothers = record.flags != usual and any(r.flags == usual for r in records.values())
        if is_anothers or _named_flags(ds, name) is None:
            is_alone = sum(other.flags == record.flags for other in records.values()) == 1
            restored[usual] = _restored(ds, ds[name], record, is_alone)
    return ds.assign(restored) if restored else ds


def default_flags(ds: xr.Dataset, name: str) -> str | None:
    """The variable that marks the limits of `name`, if it has any. Warns if they are in doubt."""
    column = _numeric_flags(ds, name)
    if column is None:
        return None
    count = _count(ds[column])
    if _INFERRED in ds[column].attrs:
        warn(
            f"{name!r} comes from a column with limits, but cannot be matched with their flags "
            f"{ds[column].attrs[_INFERRED]!r}. The {count} value(s) that equal one of those "
            "limits are taken as limits, and the others as measured.",
            Phrase(
                "Keep the flags in the data, and name them with ",
                Argument("censored", {name: ds[column].attrs[_INFERRED]}),
                ".",
            ),
            Phrase("If it has no limits, use ", Argument("censored", {name: None}), "."),
            names=[name],
        )
    return column if count else None


def warn_of_stray_flags(ds: xr.Dataset, unflagged: list[str], used: Iterable[str]) -> None:
    """Warn of flags whose variable is gone, since it may be one of the `unflagged`, renamed."""
    claimed = {*used, *(record.flags for record in _records(ds).values())}
    for column in map(str, ds.variables):
        owner = column.removesuffix(_SUFFIX)
        is_stray = owner not in ds.variables and column not in claimed and column in ds.variables
        if unflagged and is_stray and numbers.is_numeric(ds[column]) and _count(ds[column]):
            warn(
                f"{column!r} marks limits, but there is no {owner!r}, so it is not used.",
                Phrase(
                    "If that was renamed, name its flags, as in ",
                    Argument("censored", {unflagged[0]: column}),
                    f". Otherwise drop {column!r}.",
                ),
                names=[column],
            )


def _records(ds: xr.Dataset) -> dict[Hashable, _Record]:
    # Arithmetic passes attributes on, even to the result of a comparison.
    return {
        name: _Record(**json.loads(variable.attrs[_RECORD]))
        for name, variable in ds.variables.items()
        if _RECORD in variable.attrs and variable.dtype.kind == "f"
    }


def _named_flags(ds: xr.Dataset, name: Hashable) -> str | None:
    usual = f"{name}{_SUFFIX}"
    listed = str(ds[name].attrs.get("ancillary_variables", "")).split()
    column = next((key for key in listed if key.startswith(usual)), usual)
    return column if column in ds.variables else None


def _numeric_flags(ds: xr.Dataset, name: str) -> str | None:
    column = _named_flags(ds, name)
    return column if column is not None and numbers.is_numeric(ds[column]) else None


def _restored(ds: xr.Dataset, array: xr.DataArray, record: _Record, is_alone: bool) -> xr.Variable:
    """A variable's flags. `is_alone` is whether no other variable records the same ones."""
    values = array.values
    is_joined = np.count_nonzero(~np.isnan(values)) > record.row_count
    if record.flags in ds.variables and ds[record.flags].dims == array.dims:
        sides = np.where(np.isnan(values), 0, np.nan_to_num(ds[record.flags].values))
        # Otherwise the values were computed from limits, which may have turned their sides.
        agrees = all(
            np.isin(values[sides == side], limits).all()
            for side, limits in ((BELOW, record.below), (ABOVE, record.above))
        )
        is_complete = sides.any() or not record.sides(values).any()
        if (agrees and is_complete) or (is_joined and is_alone):
            return _flags(array, sides)
    flags = _flags(array, record.sides(values))
    count = np.count_nonzero(flags.values)
    is_part = values.size < record.row_count and count > 0
    if not record.is_distinct or is_joined or not (is_part or count == record.limit_count):
        flags.attrs[_INFERRED] = record.flags
    return flags


def _flags(array: xr.DataArray, sides: Array) -> xr.Variable:
    attrs = {
        "long_name": f"whether {array.name} is a limit",
        "flag_values": np.array([ABOVE, 0, BELOW], np.int8),
        "flag_meanings": _MEANINGS,
    }
    return xr.Variable(array.dims, sides.astype(np.int8), attrs)


def _count(flags: xr.DataArray) -> int:
    return int(np.count_nonzero(np.nan_to_num(flags.values.astype(float))))


def is_flags(variable: xr.Variable) -> bool:
    """Whether a variable is one that we made to mark limits."""
    return bool(variable.attrs.get("flag_meanings") == _MEANINGS)


def count_of(ds: xr.Dataset, name: str) -> int:
    """How many values of a variable are marked as limits."""
    column = _numeric_flags(ds, name)
    return 0 if column is None else _count(ds[column])
