"""The terms of the means at a target. Their columns are made only for the rows in hand."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.inputs.averages.design import Averaging
from xspde.inputs.averages.spans import Interior
from xspde.inputs.mean.coefficients import Placed
from xspde.inputs.mean.term import ModelFrame, Term, side_by_side
from xspde.inputs.rasters.cells import CELL, read_cells


@dataclass(frozen=True, eq=False)
class TargetDesign:
    """Rows are the t valid locations, each of which has m slots."""

    frame: ModelFrame
    placed: list[Placed]
    variables: list[int]  # those whose terms are wanted; the others' are zero
    readings: dict[Term, list[Array]]  # (1 or t, 1 or m) each, unless the term is deferred

    @classmethod
    def of(cls, frame: ModelFrame, placed: list[Placed], variables: list[int]) -> "TargetDesign":
        readings = {
            term: [at_valid(own, frame) for own in term.read(frame)]
            for j, term, _ in placed
            if j in variables and not term.is_deferred
        }
        return cls(frame, placed, variables, readings)

    @property
    def deferred(self) -> list[Term]:
        return [term for j, term, _ in self.placed if j in self.variables and term.is_deferred]

    @property
    def width(self) -> int:
        """The m slots if some covariate differs between them, and otherwise 1."""
        ds, slots = self.frame.ds, self.frame.replicates
        names = {source.name for term in self.deferred for source in term.sources}
        if any(dim in slots for name in names & set(ds.variables) for dim in ds[name].dims):
            return int(np.prod(list(slots.values())))
        return max((own.shape[1] for read in self.readings.values() for own in read), default=1)

    def averaging(self, interior: Interior, rows: Array, slots: range) -> Averaging:
        terms = [term for j, term, _ in self.placed if j in self.variables]
        return Averaging(interior, {term: self.read(term, rows, slots) for term in terms})

    def columns(self, rows: Array, slots: range, averaging: Averaging | None = None) -> Array:
        """(rows, k, 1 or slots) in users' units, and NaN where a covariate is missing."""
        designs = []
        for j, term, _ in self.placed:
            if j not in self.variables:
                designs.append(np.zeros((len(rows), len(term.column_names), 1)))
                continue
            readings = (
                self.read(term, rows, slots) if averaging is None else averaging.readings[term]
            )
            has_result = self.has_result(term, readings)
            if averaging is not None and averaging.varies(term):
                designs.append(averaging.mean(term))
            else:
                designs.append(term.design(readings, has_result))
            designs[-1].mT[~has_result] = np.nan
        return side_by_side(len(rows), designs)

    def read(self, term: Term, rows: Array, slots: range, *, checking: bool = False) -> Array:
        """A term's readings (rows, ·, 1 or slots). With `checking`, likely slips give warnings."""
        if not term.is_deferred:
            return stacked(self.readings[term], rows, slots)
        ds, where, sizes, is_target, _ = self.frame
        names = {source.name for source in term.sources}
        if not names <= set(ds.variables):
            term.read(self.frame)  # which names the one that is missing
        numbers = np.flatnonzero(where.valid)[rows]
        index = dict(zip(where.dims, np.unravel_index(numbers, where.shape or 1), strict=False))
        table = xr.Dataset({name: read_cells(ds.variables[name], index) for name in names})
        frame = ModelFrame(table, where.of_rows(CELL, numbers), sizes, is_target and checking)
        return stacked(term.read(frame), np.arange(len(rows)), slots)

    def has_result(self, term: Term, readings: Array) -> Array:
        """(rows, 1 or slots): where a term's readings suffice. A grid may have a border."""
        return term.suffices(
            readings, is_grid=self.frame.is_target and len(self.frame.where.dims) > 1
        )


def at_valid(reading: Array, frame: ModelFrame) -> Array:
    where = frame.where
    return reading[where.valid] if len(reading) == len(where.raw) else reading


def stacked(columns: list[Array], rows: Array, slots: range) -> Array:
    """Some rows and slots of columns (1 or t, 1 or m), as one (rows, columns, 1 or slots)."""
    width = max((column.shape[1] for column in columns), default=1)
    found = np.empty((len(rows), len(columns), len(slots) if width > 1 else 1))
    for k, column in enumerate(columns):
        column = column if column.shape[1] == 1 else column[:, slots.start : slots.stop]
        found[:, k] = column if len(column) == 1 else column[rows]
    return found
