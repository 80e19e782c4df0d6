"""The one way from numbers that declare a unit to plain numbers in the unit of a fit.

A pint quantity of any registry, a duration and a DataArray with `units` declare one. A plain number
does not, and is taken to be in the wanted unit already.
"""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, units, warn
from xspde.common.messages import Code, Phrase, SPDEValueError

T = TypeVar("T")

DAYS = "days"  # what durations, and the time between dates, are counted in


class _Declared(NamedTuple):
    magnitude: object
    unit: str
    is_label: bool = False  # an attribute, which says nothing against a number without one


def plain(name: str, value: T, unit: str | None, *, difference: bool = False) -> T:
    """The argument `name` with all that declares a unit converted to `unit`, or else refused.

    Lists and mappings are gone through, and whatever declares no unit is left as it is. For a
    `difference`, such as a standard deviation, kelvins and degrees Celsius are one.
    """
    if not declared_unit(value):
        return value
    if isinstance(value, Mapping):
        return cast(T, {k: plain(name, v, unit, difference=difference) for k, v in value.items()})
    if isinstance(value, list | tuple):
        return cast(T, [plain(name, entry, unit, difference=difference) for entry in value])
    if names := _variables_of(value):
        return plain_by_variable(name, value, dict.fromkeys(names, unit), difference=difference)

    magnitude, given, is_label = cast(_Declared, _declared(value))
    if not unit and not is_label and given != "1":
        raise SPDEValueError(
            f"{name} is in {given!r}, and there is no unit to convert it to: what it is for "
            "declares none, or has none, as on the scale of a log or a link.",
            Phrase(
                "Give a plain number, or declare that unit",
                Code(" in the data's attribute 'units', or in the model's arguments"),
                ".",
            ),
            names=[name],
        )
    try:
        factor, offset = units.linear_map(given, unit, difference=difference)
    except units.UnitMismatchError:
        raise SPDEValueError(
            f"{name} has the units {given!r}, which cannot be converted to {unit!r}.",
            f"Give it in {unit!r}.",
            names=[name],
        ) from None
    numbers = factor * np.asarray(magnitude, float) + offset
    if numbers.ndim and isinstance(value, xr.DataArray):
        return cast(T, xr.DataArray(numbers, value.coords, value.dims))
    return cast(T, numbers if numbers.ndim else float(numbers))


def plain_by_variable(
    name: str, value: T, wanted: Mapping[str, str | None], *, difference: bool = False
) -> T:
    """`plain` for one value for all variables, or one each. Each variable has its `wanted` unit."""
    if not declared_unit(value):
        return value
    entries = by_variable(value, list(wanted))
    if entries is None:  # it has the wrong length, which the argument's own check reports
        return plain(name, value, declared_unit(value), difference=difference)
    converted = {
        key: plain(f"{name} of {key!r}", entry, wanted.get(key), difference=difference)
        for key, entry in entries.items()
    }
    return cast(T, converted)


def by_variable(value: object, names: Sequence[str]) -> Mapping[str, object] | None:
    """Each variable's entry, with its unit. None if a list does not have one for each."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, xr.DataArray) and value.ndim == 1:
        labels = value.get_index(value.dims[0]).tolist()
        if value.dims == ("variable",) and set(names) <= set(labels):
            return {name: value[labels.index(name)] for name in names}
        if set(names) == set(labels):
            return dict(zip(labels, value, strict=True))
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return dict.fromkeys(names, value)
    entries = list(cast(Sequence[object], value))
    return dict(zip(names, entries, strict=True)) if len(entries) == len(names) else None


def declared_unit(value: object) -> str | None:
    """The first unit that a value, or any entry of a list or a mapping, declares."""
    if isinstance(value, Mapping):
        value = list(value.values())
    elif names := _variables_of(value):
        value = [cast(xr.DataArray, value)[k] for k in range(len(names))]
    if isinstance(value, list | tuple):
        return next(filter(None, map(declared_unit, value)), None)
    declared = _declared(value)
    return None if declared is None else declared.unit


def unit_attrs(by_name: Mapping[str, str | None]) -> dict[str, str]:
    """The attributes that declare the units of a DataArray on the dimension `variable`."""
    distinct = set(by_name.values())
    if len(distinct) == 1 and (unit := distinct.pop()):
        return {"units": unit}
    return {f"units_{name}": unit for name, unit in by_name.items() if unit}


def map_between(
    given: object,
    wanted: object,
    what: str,
    of: str,
    names: list[Hashable],
    *,
    difference: bool = False,
) -> units.LinearMap:
    """The map between the units of two columns or models. `what` and `of` say whose each are.

    Files spell units freely, so two that are not understood draw only a warning.
    """
    mismatch = f"{what} has the units {given!r}, and {of} {wanted!r}."
    try:
        return units.linear_map(given, wanted, difference=difference)
    except units.UnknownUnitError:
        cause = f"{mismatch} They are taken to be the same."
        warn(cause, "If they are not, convert one.", names=names)
        return units.LinearMap()
    except units.UnitMismatchError:
        remedy = Phrase("Convert one", Code(", and set its attribute 'units'"), ".")
        raise SPDEValueError(mismatch, remedy, names=names) from None


def days(durations: object) -> Array:
    """Durations of NumPy, pandas or datetime as days, and NaN where one is missing."""
    array = np.asarray(durations)
    if array.dtype.kind != "m":
        array = pd.to_timedelta(array.ravel()).to_numpy().reshape(array.shape)
    if np.datetime_data(array.dtype)[0] in "YM":
        array = array.astype("m8[s]")  # by their mean lengths
    return np.asarray(array / np.timedelta64(1, "D"))


def _variables_of(value: object) -> list[str]:
    """The labels of a DataArray whose `unit_attrs` differ between variables."""
    if not isinstance(value, xr.DataArray) or value.dims != ("variable",):
        return []
    names = value["variable"].values.tolist()
    return names if any(f"units_{name}" in value.attrs for name in names) else []


def _declared(value: Any) -> _Declared | None:  # noqa: ANN401
    if isinstance(value, xr.DataArray):
        if (declared := _declared(value.data)) is not None:
            return declared
        unit = value.attrs.get("units")
        if value.ndim == 0 and "variable" in value.coords:
            unit = value.attrs.get(f"units_{value['variable'].item()}", unit)
        is_declared = units.spelling(unit) is not None and value.dtype.kind in "fiu"
        return _Declared(value.values, str(unit), is_label=True) if is_declared else None
    if hasattr(type(value), "magnitude") and hasattr(type(value), "units"):
        return _Declared(value.magnitude, f"{value.units:~D}" or "1")
    is_array = isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series)
    if isinstance(value, datetime.timedelta) or (is_array and _holds_durations(value)):
        return _Declared(days(value), DAYS)
    return None


def _holds_durations(array: Array) -> bool:
    if array.dtype == object:
        return pd.api.types.infer_dtype(np.ravel(array), skipna=True) == "timedelta"
    return array.dtype.kind == "m"
