"""Signs that one field is about to be made of several: times, depths or runs in one table.

A column that tells the rows of a site apart is such a sign. So is evidence from the values: in one
field, a row is more like a near neighbour with another label than like a farther one with its own.
"""

import re
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import distinct, indices_by_label, sample
from xspde.common.messages import Argument, Phrase
from xspde.inputs import roles
from xspde.inputs.decoding import numbers
from xspde.inputs.decoding.times import label_index
from xspde.inputs.findings.base import Finding
from xspde.inputs.inputs import Inputs
from xspde.inputs.measurements import Support
from xspde.inputs.space import conventions, patches
from xspde.inputs.space.depths import dims_of

_REVISITED = 0.2  # the share of rows that repeat a site under another label
_ROWS_PER_LABEL = 5  # on average; with fewer, a column is a measurement or an identifier
_ROWS_PER_SURVEY = 50  # with as many in each year, over the same region, each year is a survey
_INTERLEAVED = 0.4  # the share of rows whose nearest neighbour has another label
_MOST_ROWS = 20_000  # for the evidence
_NEIGHBOURS = 12
_SIGNIFICANT = 3.5  # standard errors
_ENDS = ("top", "bottom"), ("upper", "lower"), ("from", "to")
_PERHAPS_VERTICAL = {"pressure", "pres", "height"}.union(*_ENDS)


class _LabelColumn(NamedTuple):
    """An unused variable that could label fields."""

    name: Hashable
    variable: xr.Variable
    labels: Array  # a number for each row
    revisited: bool  # whether it tells apart the rows of many sites
    named_so: bool  # whether its name or type is that of times or replicates


def pooled_fields(ds: xr.Dataset, inputs: Inputs) -> Iterator[Finding]:
    """At most one finding for each set of locations. `ds` is the user's whole Dataset."""
    for support in inputs.supports:
        if set(support.where.names) <= set(support.where.dims):
            continue  # a grid has each location once
        messages = [
            _message(ds, inputs, support, column) for column in _columns(ds, inputs, support)
        ]
        yield from [message for message in messages if message is not None][:1]


def _columns(ds: xr.Dataset, inputs: Inputs, support: Support) -> Iterator[_LabelColumn]:
    """The unused variables and dimensions that could label fields, those of time first."""
    where = support.where
    used: set[Hashable] = {*inputs.options.companions, *where.names, inputs.replicates.column}
    options, first = inputs.options, inputs.names[support.variables[0]]
    used |= {options.label_of(first), *patches.names_in(ds, options.areas.get(first, ""))}
    if len(inputs.names) == 1:  # among several, a depth may be modelled only by default
        used.update(inputs.names)
    names = [name for name, other in ds.variables.items() if set(other.dims) <= set(where.dims)]
    if len(where.dims) > 1:
        names += [dim for dim in where.dims if dim not in ds.variables]
    used |= {*options.depth_of(first), *dims_of(ds, options.depth_of(first))}
    variables = {name: ds[name].variable for name in names if name not in used and ds[name].ndim}

    place = distinct(np.column_stack([_positions(inputs, support), support.label]))[1]
    rows, places = len(place), place.max(initial=-1) + 1
    for name in sorted(variables, key=lambda name: not roles.is_time_like(name, variables[name])):
        variable = variables[name]
        named_so = roles.is_time_like(name, variable) or roles.is_replicate_like(name)
        could_label = named_so or rows - places >= _REVISITED * rows
        if conventions.is_geometry(variable) or not could_label:
            continue
        codes = pd.factorize(label_index(ds[name]))[0].reshape(variable.shape)
        labels = where.flatten(xr.DataArray(codes, dims=variable.dims), {})[support.used, 0]
        told_apart = len(distinct(np.column_stack([place, labels]))[0]) - places
        if len(np.unique(labels)) > 1:
            yield _LabelColumn(name, variable, labels, told_apart >= _REVISITED * rows, named_so)


def _positions(inputs: Inputs, support: Support) -> Array:
    """Those of a support's rows, with any depth."""
    return inputs.positions[support.rows][support.site]


def _message(
    ds: xr.Dataset, inputs: Inputs, support: Support, column: _LabelColumn
) -> Finding | None:
    name, where = column.name, support.where
    in_mean = name in inputs.options.covariates
    if _is_vertical(support, column):
        if not column.revisited or in_mean or where.dim == 3 or inputs.options.depth:
            return None
        return Finding(
            f"The rows of a site differ in {name!r}, which is ignored: they are taken as repeated "
            "measurements at one point.",
            Phrase(
                "Use ", Argument("depth", _depth_argument(ds, name)), " for a map at any depth."
            ),
            Phrase(
                f"Select one {name!r}, or use ", Argument("replicates", name), " for a map of each."
            ),
            names=[name],
            kind="pooled",
        )
    if name in inputs.names or inputs.replicates.column is not None:
        return None
    if not _holds_fields(inputs, support, column, in_mean):
        return None
    in_time = ""
    if roles.is_time_like(name, column.variable):
        in_time = Phrase(
            ", or ", Argument("time", name), " to let each learn from its neighbours too"
        )
    return Finding(
        f"The data hold {len(np.unique(column.labels)):,} values of {name!r}, which are pooled "
        "into one field, so their differences become noise.",
        Phrase("Use ", Argument("replicates", name), " for a map of each", in_time, "."),
        f"If one field is meant, drop {name!r} from the data.",
        names=[name],
        kind="pooled",
    )


def _depth_argument(ds: xr.Dataset, name: Hashable) -> Hashable:
    """A column of depths, or the pair of which it is one end."""
    for top, bottom in _ENDS:
        for own, other in ((top, bottom), (bottom, top)):
            partner = re.sub(own, other, str(name), flags=re.IGNORECASE).lower()
            found = [key for key in ds.variables if str(key).lower() == partner and key != name]
            if found:
                return (name, found[0]) if own == top else (found[0], name)
    return name


def _is_vertical(support: Support, column: _LabelColumn) -> bool:
    """Whether a column holds depths. Under a vague name, it must vary mostly within the sites."""
    array = xr.DataArray(column.variable)
    if not numbers.is_numeric(array):
        return False
    if conventions.could_be_vertical(column.name, array.attrs):
        return True
    if not column.revisited or _PERHAPS_VERTICAL.isdisjoint(conventions.words(column.name)):
        return False
    depths = pd.Series(support.where.flatten(array, {})[support.used, 0].astype(float))
    place = distinct(np.column_stack([support.where.points_at(support.used), support.label]))[1]
    return bool((depths - depths.groupby(place).transform("mean")).var() > depths.var() / 2)


def _holds_fields(inputs: Inputs, support: Support, column: _LabelColumn, in_mean: bool) -> bool:
    where = support.where
    is_time = roles.is_time_like(column.name, column.variable) and not in_mean
    if is_time and (column.revisited or (column.name in where.dims and len(where.dims) > 1)):
        return True
    rows_per_label = len(column.labels) / len(np.unique(column.labels))
    if rows_per_label < _ROWS_PER_LABEL or not (column.named_so or column.revisited):
        return False

    chosen = sample(len(support.used), _MOST_ROWS)
    points = _positions(inputs, support)[chosen]
    rows, same, others, nearer = _neighbours(points, column.labels[chosen])
    yearly = is_time and "year" in conventions.words(column.name)
    if yearly and rows_per_label >= _ROWS_PER_SURVEY and len(rows) >= _INTERLEAVED * len(chosen):
        return True
    for j in support.variables:
        values = inputs.data.residuals[support.rows, j, 0][support.site[chosen]]
        value = values[rows, None]
        lead = np.abs(value - values[others]) - np.abs(value - values[same, None])
        # A sign test. In one field, the farther neighbour wins at most half of the time.
        wins = np.mean(np.sign(np.nan_to_num(lead)), axis=1, where=nearer)
        if wins.sum() > _SIGNIFICANT * np.linalg.norm(wins):
            return True
    return False


def _neighbours(points: Array, labels: Array) -> tuple[Array, Array, Array, Array]:
    """The rows whose nearest neighbour with another label is nearer than that with their own.

    Also returns each one's neighbour with its own label, its nearest neighbours (rows, k), and
    which of those are the nearest with another label. At a revisited site there are several.
    """
    same = np.arange(len(points))
    same_distance = np.full(len(points), -1.0)  # for a row that is alone with its label
    for members in indices_by_label(labels):
        if len(members) > 1:
            distances, nearest = KDTree(points[members]).query(points[members], 2)
            same[members], same_distance[members] = members[nearest[:, 1]], distances[:, 1]

    distances, nearest = KDTree(points).query(points, min(_NEIGHBOURS, len(points)))
    distances[labels[nearest] == labels[:, None]] = np.inf
    rows = np.flatnonzero(distances.min(axis=1) < same_distance)
    is_nearest = distances[rows] == distances[rows].min(axis=1, keepdims=True)
    return rows, same[rows], nearest[rows], is_nearest
