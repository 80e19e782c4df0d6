"""From a table's columns to a Dataset's variables: dates, numbers with their limits, or text."""

from collections.abc import Container
from itertools import chain

import numpy as np
import xarray as xr

from xspde.common import Array, warn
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
    """A Dataset with a variable for each column, and then flags for each column that has limits.

    `typed` holds the columns that need no reading, on one dimension.
    """
    missing_words = {value for value in na_values if isinstance(value, str)}
    missing_numbers = [value for value in na_values if not isinstance(value, str)]
    columns = [_blanked(column, missing_words) for column in columns]

    # One column can settle the decimal mark or the order of day and month of another.
    numerals = {column.name: _numerals(column) for column in columns}
    file_marks = numbers.decimal_marks(chain.from_iterable(numerals.values()))
    marks: set[Cell] = {*missing_numbers, *(f"{number:.15g}" for number in missing_numbers)}
    dated = dates.parse_columns([_blanked(column, marks) for column in columns], dayfirst)

    dim = next(name for name in _DIMENSION_NAMES if name not in numerals and name not in typed)
    variables, flags = {}, {}
    for column in columns:
        name = column.name
        if name in dated:
            values, attrs = dated[name]
        else:
            values, flags[name] = _read(
                column, numerals[name], file_marks, decimal, missing_numbers
            )
            attrs = {"units": column.unit} if column.unit else {}
        variables[name] = xr.Variable(dim, values, attrs)

    ds = _without_marks(typed, missing_numbers).rename_dims(dict.fromkeys(typed.dims, dim))
    ds = ds.assign(variables)
    for name, column_flags in flags.items():
        if column_flags is not None:
            ds = _with_flags(ds, name, column_flags)
    return ds


def _read(
    column: Column,
    numerals: list[str | None],
    file_marks: set[str],
    decimal: str | None,
    missing_numbers: list[float],
) -> tuple[Array, Array | None]:
    """A column's numbers or else its text, and the flags of its limits if it has any."""
    found = limits.find_limits(column.cells, numerals)
    values = None
    if found is None:
        values = numbers.parse_column(column, numerals, file_marks, decimal)
    elif not limits.are_class_labels(found):
        bare = column._replace(cells=found.cells)
        values = numbers.parse_column(bare, found.numerals, file_marks, decimal)
    if values is None:
        return np.array(["" if numbers.is_missing(c) else str(c) for c in column.cells]), None

    is_mark = np.isin(values, missing_numbers)
    if found is None:
        return np.where(is_mark, np.nan, values), None
    if found.unstated:
        limits.warn_of_unstated(column, found.unstated)
    # ">9999" is a limit even where 9999 marks a missing value.
    return np.where(is_mark & (found.flags == 0), np.nan, values), found.flags


def _without_marks(ds: xr.Dataset, marks: list[float]) -> xr.Dataset:
    marked = [
        name for name in ds.data_vars if ds[name].dtype.kind in "fiu" and ds[name].isin(marks).any()
    ]
    return ds.assign({name: ds[name].where(~ds[name].isin(marks)) for name in marked})


def _blanked(column: Column, marks: Container[Cell]) -> Column:
    return column._replace(cells=["" if cell in marks else cell for cell in column.cells])


def _numerals(column: Column) -> list[str | None]:
    """The numeral in each cell of text, or None. A coordinate's may end in its hemisphere."""
    name, cells = column.name, column.cells
    letters = "".join(pair for role, pair in _HEMISPHERES.items() if names_coordinate(name, role))
    return [numbers.tidy(cell, letters) if isinstance(cell, str) else None for cell in cells]


def _with_flags(ds: xr.Dataset, name: str, flags: Array) -> xr.Dataset:
    """The Dataset with the flags of a column's limits. No column of the file is overwritten."""
    wanted = flag_name = f"{name}_censored"
    if not (wanted in ds and _marks_limits(ds[wanted].values, flags)):
        while flag_name in ds:
            flag_name += "_"
        ds = ds.assign({flag_name: (ds[name].dims, flags, limits.flag_attrs(name))})
    if flag_name != wanted:
        warn(
            f"The column {name!r} has limits such as '<0.5', which the file's own column "
            f"{wanted!r} does not mark with 1 (below) and -1 (above). Their flags are in "
            f"{flag_name!r}.",
            "Rename the file's column, so that a fit finds them.",
            names=[name, wanted],
        )
    if " " in flag_name:  # CF separates names by spaces
        return ds
    return ds.assign({name: ds[name].assign_attrs(ancillary_variables=flag_name)})


def _marks_limits(column: Array, flags: Array) -> bool:
    """Whether a column of the file has these flags already. It may mark further rows."""
    is_limit = flags != 0
    return column.dtype.kind == "f" and np.array_equal(column[is_limit], flags[is_limit])
