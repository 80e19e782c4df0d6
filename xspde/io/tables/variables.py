"""From a table's columns to a Dataset's variables: dates, numbers with their limits, or text."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.io.tables import dates, limits, numbers
from xspde.io.tables.cells import Cell
from xspde.io.tables.layout import Table, names_coordinate

_HEMISPHERES = {"longitude": "EW", "latitude": "NS"}
_DIMENSION_NAMES = ("station", "site", "row", "_row")  # the first that no column has is taken


@dataclass(frozen=True)
class _NumberReader:
    """What the whole file and the user say about its numbers."""

    lines: list[int]
    file_marks: set[str]
    decimal: str | None
    missing_numbers: list[float]

    def read(
        self, name: str, cells: list[Cell], numerals: list[str | None]
    ) -> tuple[Array, Array | None]:
        """A column's numbers or else its text, and the flags of its limits if it has any."""
        found = limits.find_limits(cells, numerals)
        if found is None:
            values = self._parse(name, cells, numerals)
        elif limits.are_class_labels(found):
            values = None
        else:
            values = self._parse(name, found.cells, found.numerals)
        if values is None:
            return np.array(["" if numbers.is_missing(cell) else str(cell) for cell in cells]), None

        is_mark = np.isin(values, self.missing_numbers)
        if found is None:
            return np.where(is_mark, np.nan, values), None
        if found.unstated:
            limits.warn_of_unstated(name, cells, self.lines, found.unstated)
        # ">9999" is a limit even where 9999 marks a missing value.
        return np.where(is_mark & (found.flags == 0), np.nan, values), found.flags

    def _parse(self, name: str, cells: list[Cell], numerals: list[str | None]) -> Array | None:
        return numbers.parse_column(
            name, cells, self.lines, numerals, self.file_marks, self.decimal
        )


def to_dataset(
    table: Table,
    typed: xr.Dataset,
    decimal: str | None,
    dayfirst: bool | None,
    na_values: list[str | float],
) -> xr.Dataset:
    """A variable for each column, and then one of flags for each column that has limits.

    `typed` holds the columns that need no reading, on one dimension.
    """
    missing_words = {value for value in na_values if isinstance(value, str)}
    missing_numbers = [value for value in na_values if not isinstance(value, str)]
    cells = {column.name: _blanked(column.cells, missing_words) for column in table.columns}

    # One column can settle the decimal mark or the order of day and month of another.
    numerals = {name: _numerals(name, cells[name]) for name in cells}
    file_marks = {mark for name in cells for mark in numbers.decimal_marks(numerals[name])}
    reader = _NumberReader(table.lines, file_marks, decimal, missing_numbers)
    marks: set[Cell] = {*missing_numbers, *(f"{number:.15g}" for number in missing_numbers)}
    date_cells = {name: _blanked(cells[name], marks) for name in cells}
    date_columns = dates.parse_columns(date_cells, table.lines, dayfirst)

    dim = next(name for name in _DIMENSION_NAMES if name not in cells and name not in typed)
    variables = {}
    flags = {}
    for column in table.columns:
        name = column.name
        if name in date_columns:
            variables[name] = _date_variable(dim, date_columns[name], column.unit)
        else:
            values, flags[name] = reader.read(name, cells[name], numerals[name])
            attrs = {"units": column.unit} if column.unit else {}
            variables[name] = xr.Variable(dim, values, attrs)

    ds = _without_marks(typed, missing_numbers).rename_dims(dict.fromkeys(typed.dims, dim))
    ds = ds.assign(variables)
    for name, column_flags in flags.items():
        if column_flags is not None:
            ds = _with_flags(ds, name, column_flags)
    return ds


def _without_marks(ds: xr.Dataset, marks: list[float]) -> xr.Dataset:
    marked = [
        name for name in ds.data_vars if ds[name].dtype.kind in "fiu" and ds[name].isin(marks).any()
    ]
    return ds.assign({name: ds[name].where(~ds[name].isin(marks)) for name in marked})


def _blanked(cells: list[Cell], marks: Container[Cell]) -> list[Cell]:
    return ["" if cell in marks else cell for cell in cells]


def _numerals(name: str, cells: list[Cell]) -> list[str | None]:
    """The numeral in each cell of text, or None. A coordinate's may end in its hemisphere."""
    hemispheres = ""
    for role, letters in _HEMISPHERES.items():
        if names_coordinate(name, role):
            hemispheres += letters
    return [numbers.tidy(cell, hemispheres) if isinstance(cell, str) else None for cell in cells]


def _date_variable(dim: str, column: dates.Dates, unit: str) -> xr.Variable:
    attrs = {"date_format": column.date_format}
    if unit:
        attrs["comment"] = unit  # xarray cannot write dates that have `units`
    if column.values.tz is None:
        return xr.Variable(dim, column.values.to_numpy(), attrs)
    # xarray can neither write nor concatenate times that have a zone.
    return xr.Variable(dim, column.values.tz_convert(None).to_numpy(), attrs | {"time_zone": "UTC"})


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
            names=[name],
        )
    if " " in flag_name:  # CF separates names by spaces
        return ds
    return ds.assign({name: ds[name].assign_attrs(ancillary_variables=flag_name)})


def _marks_limits(column: Array, flags: Array) -> bool:
    """Whether a column of the file has these flags already. It may mark further rows."""
    is_limit = flags != 0
    return column.dtype.kind == "f" and np.array_equal(column[is_limit], flags[is_limit])
