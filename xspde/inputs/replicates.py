"""Which fields the data hold, and their labels.

Replicates lie along the dimensions that a variable has besides those of its locations. In a long
table they are told apart instead by a *column*, which gives each location a label. With both, their
*positions* run label by label, and within each label along the other dimensions. Users see that
order, and the engines see the replicates' *numbers*, which `ordering.py` gives them.
One axis may be time. The others then hold independent series.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.engines.timeline import Timeline
from xspde.inputs.decoding import epochs, labels, times
from xspde.inputs.decoding.clock import Clock, clock_for
from xspde.inputs.space.locations import Locations


@dataclass(frozen=True, eq=False)
class Axis:
    """One way in which the replicates differ."""

    dim: Hashable
    size: int
    # The variables that label it, each on `dim`. A target may ask for replicates by any of `keys`.
    coords: dict[Hashable, xr.Variable]
    keys: tuple[Hashable, ...]


class TimeAxis(NamedTuple):
    position: int  # among the axes
    clock: Clock
    times: Array


@dataclass(frozen=True, eq=False)
class Replicates:
    """The R replicates of some variables, as the product of their `axes`."""

    dims: dict[Hashable, int]  # the variables' dimensions besides those of their locations
    axes: tuple[Axis, ...]  # the column's if there is one, and then one for each of `dims`
    column: str | None = None
    label_numbers: tuple[xr.DataArray, ...] = ()  # like each source's column: -1 where missing
    time: TimeAxis | None = None
    order: Array | None = None  # (R,): the position of each number, unless the two are the same

    @property
    def count(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    @property
    def label_count(self) -> int:
        return 1 if self.column is None else self.axes[0].size

    @property
    def per_label(self) -> int:
        """The number of replicates that share a label, which are the columns of a variable."""
        return math.prod(self.dims.values())

    @property
    def numbers(self) -> Array:
        """The number of the replicate at each position, shaped like the axes."""
        numbers = np.arange(self.count) if self.order is None else np.argsort(self.order)
        return numbers.reshape([axis.size for axis in self.axes])

    def by_number(self, by_position: Array) -> Array:
        """An array (…, R) in the engines' order."""
        return by_position if self.order is None else by_position[..., self.order]

    def by_position(self, by_number: Array) -> Array:
        """An array (…, R) in the user's order."""
        return by_number if self.order is None else by_number[..., self.numbers.ravel()]

    def timeline(self, times: Array | None = None) -> Timeline:
        """The replicates' series and times by number, or by position those of other `times`."""
        if self.time is None:
            return Timeline.apart(self.count)
        if times is None:
            return self.timeline(self.time.times)[self.by_number(np.arange(self.count))]
        first = self.numbers.min(axis=self.time.position)  # of each series
        series = np.argsort(np.argsort(first, axis=None)).reshape(*first.shape, 1)
        grids = np.broadcast_arrays(series, times)
        return Timeline(*(np.moveaxis(grid, -1, self.time.position).ravel() for grid in grids))

    def first_labels(self, at: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """Coordinates that select the first replicate, on each axis that a target leaves open."""
        first = {}
        for axis in self.axes:
            is_asked = any(
                name in at.variables or name in at.dims for name in (axis.dim, *axis.keys)
            )
            if axis.keys and not is_asked and times.as_index(axis.coords[axis.keys[0]]).is_unique:
                first[axis.keys[0]] = axis.coords[axis.keys[0]][0]
        return first

    def describe(self, number: int) -> str:
        """One replicate in words, such as "date 2005-01-01"."""
        positions = np.argwhere(self.numbers == number)[0]
        words = []
        for axis, position in zip(self.axes, positions, strict=True):
            if axis.keys:
                key = axis.keys[0]
                label = times.as_index(axis.coords[key]).astype(str)[position]
                label = label.removesuffix(".0")  # tables are read as floats, years too
                words.append(f"{key} {label}")
            else:
                words.append(f"{axis.dim} number {position + 1}")
        return ", ".join(words)

    def label_at(self, where: Locations) -> Array:
        """The number of each location's label, or -1 where it has none."""
        if not self.label_numbers:
            return np.zeros(len(where.raw), int)
        numbers = next(own for own in self.label_numbers if set(own.dims) <= set(where.dims))
        return where.flatten(numbers, {})[:, 0]


def column_dims(ds: xr.Dataset, name: str | None, where: Locations) -> tuple[Hashable, ...]:
    """The dimensions of `name` if it labels locations, and none if it labels a whole dimension."""
    if name is None:
        return ()
    variable = ds[name].variable
    labels_dimension = variable.ndim == 1 and variable.dims[0] not in where.dims
    return () if labels_dimension and times.as_index(variable).is_unique else variable.dims


def find_replicates(
    ds: xr.Dataset,
    names: tuple[str, ...],
    places: list[Locations],
    label: str | None,
    others: Sequence[str] = (),
) -> Replicates:
    """The replicates of some variables.

    `label` is the option `time` or `replicates`, and `others` are its columns in further sources.
    """
    dims = _other_sizes(ds[names[0]], places[0])
    for name, where in zip(names, places, strict=True):
        sizes = _other_sizes(ds[name], where)
        if sizes != dims:
            raise SPDEValueError(
                f"Besides their locations, {names[0]!r} has the dimensions {list(dims)} and "
                f"{name!r} has {list(sizes)}.",
                "Replicates must be shared: list the variables that have them, and use the others "
                "as covariates in `mean`.",
                names=[names[0], name],
            )
    axes = tuple(_dimension_axis(ds, dim, label) for dim in dims)
    if label is None or not column_dims(ds, label, places[0]):
        return Replicates(dims, axes)

    column, columns = ds[label], [ds[name] for name in (label, *others)]
    index = known = times.label_index(column)
    for other in columns[1:]:
        index = index.append(_in_terms_of(column, known, other))
    # A dimension keeps its order, and a column's labels are sorted.
    codes, distinct = pd.factorize(index, sort=bool(others) or label not in ds.dims)
    coords: dict[Hashable, xr.Variable] = {}
    if label in ds.variables:
        coords[label] = xr.Variable(label, distinct, column.attrs)
    axis = Axis(label, len(distinct), coords, tuple(coords))
    by_column = np.split(codes, np.cumsum([own.size for own in columns])[:-1])
    label_numbers = tuple(
        xr.DataArray(numbers.reshape(own.shape), dims=own.dims)
        for numbers, own in zip(by_column, columns, strict=True)
    )
    return Replicates(dims, (axis, *axes), label, label_numbers)


def _in_terms_of(first: xr.DataArray, known: pd.Index, other: xr.DataArray) -> pd.Index:
    """Another source's labels, as the first has its `known` ones."""
    labels = epochs.in_terms_of(
        other.name, times.label_index(other), other.attrs, known, first.attrs
    )
    kinds = [
        pd.api.types.infer_dtype(own).replace("integer", "floating") for own in (known, labels)
    ]
    if kinds[0] != kinds[1]:
        raise SPDEValueError(
            f"{first.name!r} has labels such as {known[0]!r}, and {other.name!r} such as "
            f"{labels[0]!r}.",
            "Give both as dates, or both as numbers.",
            names=[first.name, other.name],
        )
    return labels


def _clock_and_times(axis: Axis, name: str) -> tuple[Clock, Array]:
    """An axis's clock and its times. A dimension without labels counts its steps."""
    steps = xr.DataArray(axis.coords.get(name, np.arange(axis.size)), name=name)
    clock = clock_for(steps)
    values = clock.read(steps)
    if np.isnan(values).any():
        raise SPDEValueError(
            Phrase(Argument("time", name), f" is missing at {np.isnan(values).sum()} step(s)."),
            Phrase(
                "Fill it in, or drop them",
                Code(f" with ds.isel({axis.dim}=ds[{name!r}].notnull())"),
                ".",
            ),
            names=[name],
        )
    return clock, values


def with_time(ds: xr.Dataset, replicates: Replicates, name: str) -> Replicates:
    """The replicates with the axis that `name` labels as their time."""
    for position, axis in enumerate(replicates.axes):
        if name in (axis.dim, *axis.keys):
            return replace(replicates, time=TimeAxis(position, *_clock_and_times(axis, name)))
    raise SPDEValueError(
        Phrase(
            Argument("time", name),
            f" does not tell the values apart: it has the dimensions {ds[name].dims}.",
        ),
        "Name a column or a dimension of theirs.",
        Code(f"For one time, use ds.expand_dims({name!r})."),
        names=[name],
    )


def _dimension_axis(ds: xr.Dataset, dim: Hashable, label: str | None) -> Axis:
    names = [name for name, other in ds.variables.items() if other.dims == (dim,)]
    names = [name for name in names if name in ds.coords or name == label]
    coords = labels.plain_coordinates(ds, names)
    keys = tuple(name for name in dict.fromkeys([label, dim]) if name in coords)
    return Axis(dim, ds.sizes[dim], coords, keys)


def _other_sizes(array: xr.DataArray, where: Locations) -> dict[Hashable, int]:
    return {dim: size for dim, size in array.sizes.items() if dim not in where.dims}
