"""From a table's columns to a Dataset's variables: dates, numbers with their limits, or text."""

from collections.abc import Container

import numpy as np
import xarray as xr

from xspde.common import Array, units, warn
from xspde.inputs.forms.limits import with_flags
from xspde.io.tables import dates, limits, numbers
from xspde.io.tables.cells import Cell, Column
from xspde.io.tables.layout import names_coordinate

_HEMISPHERES = {"longitude": "EW", "latitude": "NS"}
_DIMENSION_NAMES = ("station", "site", "row", "_row")  # the first that no column has is taken


def to_dataset(
    columns: list[Column],
    typed: xr.Dataset,
    decimal: str | None,
    dayfirst: bool | None,
    na_values: list[str | float],
) -> xr.Dataset:
    """A variable for each column, and flags for its limits. Those in `typed` need no reading."""
    words = {value for value in na_values if isinstance(value, str)}
    codes = [value for value in na_values if not isinstance(value, str)]
    columns = limits.with_remarks([_blanked(column, words) for column in columns])

    # One column can settle the decimal mark or the order of day and month of another.
    numerals = {column.name: _numerals(column) for column in columns}
    file_marks = numbers.decimal_marks(n for found in numerals.values() for n in found.values())
    marks: set[Cell] = {*codes, *(f"{code:.15g}" for code in codes)}
    dated = dates.parse_columns([_blanked(column, marks) for column in columns], dayfirst)

    dim = next(name for name in _DIMENSION_NAMES if name not in numerals and name not in typed)
    ds = typed.rename_dims(dict.fromkeys(typed.dims, dim))
    variables, flags = {name: array.variable for name, array in ds.data_vars.items()}, {}
    for column in columns:
        name = column.name
        if name in dated:
            variables[name] = xr.Variable(dim, *dated[name])
        else:
            values, flags[name] = _read(column, numerals[name], file_marks, decimal)
            unit = _unit(column, values)
            variables[name] = xr.Variable(dim, values, {"units": unit} if unit else {})
    for key, variable in variables.items():
        if variable.dtype.kind in "fiu" and np.isin(variable, codes).any():
            # ">9999" is a limit even where 9999 marks a missing value.
            is_code = np.isin(variable, codes) & (flags.get(str(key), 0) == 0)
            variables[key] = variable.copy(data=np.where(is_code, np.nan, variable))
    ds = ds.assign(variables)
    for name, sides in flags.items():
        ds = with_flags(ds, name, sides) if sides.any() else ds
    return ds


def _read(
    column: Column, numerals: dict[Cell, str], file_marks: set[str], decimal: str | None
) -> tuple[Array, Array]:
    """A column's numbers or else its text, and the flags of its limits."""
    found = limits.find_limits(column, numerals)
    numerals = numerals | {cell: numeral for cell, (_, numeral) in found.items()}
    values = numbers.parse_column(column, numerals, file_marks, decimal)
    if values is None:
        text = np.array(["" if numbers.is_missing(cell) else str(cell) for cell in column.cells])
        return text, np.zeros(len(text))
    sides = np.array([found[cell][0] if cell in found else 0 for cell in column.cells])
    unstated = np.flatnonzero((sides != 0) & np.isnan(values))
    if len(unstated):
        warn(
            f"The column {column.name!r} has {len(unstated)} non-detect(s) without a limit, such "
            f"as {column.quote(unstated[0])}. They are flagged as censored but have no value, so "
            "a fit leaves out the lowest values and comes out too high.",
            "Write the detection limit in their place, as in '<0.5'.",
            names=[column.name],
        )
    return values, sides


def _unit(column: Column, values: Array) -> str | None:
    """The unit in the row of units, or else one in the name of a column of numbers."""
    if units.spelling(column.unit):
        return column.unit
    return units.in_name(column.name) if values.dtype.kind in "fiu" else None


def _blanked(column: Column, marks: Container[Cell]) -> Column:
    return column._replace(cells=["" if cell in marks else cell for cell in column.cells])


def _numerals(column: Column) -> dict[Cell, str]:
    """The numeral of each text that has one. A coordinate's may end in its hemisphere."""
    letters = "".join(v for role, v in _HEMISPHERES.items() if names_coordinate(column.name, role))
    texts = {cell for cell in column.cells if isinstance(cell, str)}
    return {text: numeral for text in texts if (numeral := numbers.tidy(text, letters))}
