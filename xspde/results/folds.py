"""Which values cross-validation holds out together. Arrays are shaped like the data's values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, warn
from xspde.common.indexing import sample
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.common.types import FoldKind, Folds, Seed
from xspde.engines import validation
from xspde.engines.data import Data
from xspde.engines.matching import matched_folds
from xspde.gmrf import draws
from xspde.inputs.decoding.labels import plain_coordinates
from xspde.inputs.decoding.times import as_index, is_time
from xspde.inputs.forms.indexes import level_names
from xspde.inputs.inputs import Inputs
from xspde.inputs.measurements import Support
from xspde.inputs.replicates import Replicates
from xspde.inputs.roles import STATION
from xspde.inputs.stations import station_numbers
from xspde.inputs.targets.finding import find_targets, target_dataset
from xspde.model import arguments

USUAL_FOLDS = 10
_MOST_TARGETS = 10_000
_MOST_STATIONS = 100  # that are left out one by one

_Column: TypeAlias = pd.Series | Array | Sequence[object]
_Labels: TypeAlias = xr.DataArray | xr.Dataset | _Column


def as_meant(inputs: Inputs, folds: Folds) -> Folds:
    """The layers next to a value in its own profile would all but give it away."""
    return "site" if inputs.data.has_depth and isinstance(folds, str) and folds == "loo" else folds


def has_closed_form(inputs: Inputs, folds: Folds) -> bool:
    """Whether one solve serves all the folds. With linked replicates, sites need one each."""
    if not isinstance(folds, str):
        return False
    return folds == "loo" or (folds == "site" and inputs.data.linking is None)


def warn_of_idle_count(inputs: Inputs, folds: Folds, k: int) -> None:
    takes_count = isinstance(folds, str) and folds in get_args(FoldKind)
    if k != USUAL_FOLDS and (has_closed_form(inputs, folds) or not takes_count):
        warn(
            "k is ignored with these folds.",
            Code(f"For {k} random ones, call cross_validate({k})."),
        )


def number_folds(inputs: Inputs, folds: Folds, k: int, seed: Seed, targets: Array | None) -> Array:
    """Each value's fold, or -1 if it is never held out. `targets` are those of "target"."""
    if targets is not None:
        matched = partial(matched_folds, targets=targets)
        return _folds_of_sites(inputs.data, matched, arguments.count("k", k, 2), seed)
    if not isinstance(folds, str | int) and _are_labels(folds):
        return _labelled_folds(inputs, folds)
    if not isinstance(folds, str):
        count = arguments.count("folds", folds, 2)
        return _folds_of_sites(inputs.data, validation.random_folds, count, seed)
    # For independent replicates, a variable of the name "time" gives a fold to each label.
    is_linked = inputs.data.linking is not None
    is_built_in = folds == STATION or (is_linked and folds in ("site", "time"))
    if folds in inputs.dataset.variables and not is_built_in:
        return _labelled_folds(inputs, inputs.dataset[folds])
    arguments.choice("folds", folds, get_args(FoldKind))
    count = arguments.count("k", k, 2)
    if folds == "time":
        return _stretches_of_time(inputs, count)
    if folds in ("site", "station"):
        return _folds_of_stations(inputs, count, seed)
    split = validation.random_folds if folds == "random" else validation.block_folds
    return _folds_of_sites(inputs.data, split, count, seed)


def target_points(inputs: Inputs, folds: Folds, at: object) -> Array | None:
    """A sample of the points that the folds "target" are to be like, or None for other folds."""
    is_named = isinstance(folds, str) and folds == "target"
    if not is_named or (at is None and "target" in inputs.dataset.variables):
        if at is not None:
            raise SPDEValueError("at is only for the folds 'target'.", "Ask for those.")
        return None
    if at is None and inputs.rasters is None:
        raise SPDEValueError(
            "The folds 'target' need the places that are to be mapped.",
            Code("Give them, as in cross_validate('target', at=ds.spde.grid())."),
        )
    ds = target_dataset(inputs, at)
    has_covariates = set(inputs.options.learnt_covariates) <= set(ds.variables)
    points = []
    for target in find_targets(inputs, ds, np.inf, with_mean=False, with_depth=False):
        rows = sample(len(target.where.points), _MOST_TARGETS)
        # Cells beyond the rasters' area get no map.
        for term in [own.term for own in inputs.placed if own.term.is_deferred and has_covariates]:
            readings = target.design.read(term, rows, range(target.selection.count))
            rows = rows[target.design.has_result(term, readings).any(axis=1)]
        points.append(target.where.points[rows])
    if not sum(map(len, points)):
        raise SPDEValueError("The target has no place that would be mapped.", "Check at.")
    return np.concatenate(points)


def _stretches_of_time(inputs: Inputs, count: int) -> Array:
    """Folds that are stretches of time, each with about equally many of the times."""
    data, times = inputs.data, _times(inputs.replicates)
    seen = np.unique(times[data.observed.any(axis=(0, 1))])
    if count > len(seen):
        remedy = (
            Phrase("Name the times in ", Argument("time"), " when you fit.")
            if len(seen) == 1
            else Phrase("Lower ", Argument("k"), ".")
        )
        raise SPDEValueError(
            f"{count} stretches are more than the data's {len(seen)} time(s).", remedy
        )
    return np.broadcast_to(np.searchsorted(seen, times) * count // len(seen), data.values.shape)


def _times(replicates: Replicates) -> Array:
    """(R,): each replicate's time, or else its rank by labels that are numbers or dates."""
    if replicates.time is not None:
        return replicates.timeline().times
    steps = []
    for axis in replicates.axes:
        labels = axis.coords[axis.keys[0]] if axis.keys else None
        if labels is not None and (labels.dtype.kind in "fium" or is_time(labels)):
            steps.append(np.argsort(labels.values, kind="stable"))
        else:
            steps.append(np.arange(axis.size))
    return np.argsort(replicates.numbers[np.ix_(*steps)], axis=None)


def _folds_of_stations(inputs: Inputs, count: int, seed: Seed) -> Array:
    numbers = station_numbers(inputs)
    # The labels of a coordinate are folds that the user has made, however many they are.
    is_labelled = inputs.data.linking is None and STATION in inputs.dataset.coords
    if is_labelled or numbers.max() < _MOST_STATIONS:
        return numbers
    rng = np.random.default_rng(draws.entropy(seed))
    return (rng.permutation(numbers.max() + 1) % count)[numbers]


def _folds_of_sites(
    data: Data, split: Callable[[Data, int, np.random.Generator], Array], count: int, seed: Seed
) -> Array:
    rows = np.flatnonzero(data.present[:, : data.field_count].any(axis=1))
    scored = data if data.fields is None else data.subset(rows)
    places = len(scored.places[0])
    if count > places:
        raise SPDEValueError(f"{count} folds are more than the {places} sites.", "Use fewer.")
    by_site = np.full(len(data.points), -1)
    by_site[rows] = split(scored, count, np.random.default_rng(draws.entropy(seed)))
    return np.broadcast_to(by_site[:, None, None], data.values.shape)


def _labelled_folds(inputs: Inputs, folds: _Labels) -> Array:
    """Number the folds that a user labelled, for all variables at once or for each."""
    labels = np.full(inputs.values.shape, None, object)
    for support in inputs.supports:
        for j in (j for j in support.variables if j < inputs.data.field_count):
            name = inputs.names[j]
            array = folds.get(name) if isinstance(folds, xr.Dataset) else folds
            if array is not None:
                labels[support.rows, j] = _labels_at_sites(inputs, support, name, array)
    numbers, _ = pd.factorize(labels.ravel(), sort=True)  # -1 for None and NaN
    numbers = numbers.reshape(labels.shape)
    if not (inputs.data.observed & (numbers >= 0)).any():
        raise SPDEValueError("folds holds out no observed value.", "Label some, or mark them True.")
    return numbers


def _labels_at_sites(
    inputs: Inputs, support: Support, name: str, folds: xr.DataArray | _Column
) -> Array:
    variable = inputs.dataset[name]
    levels = set(variable.coords) - set(variable.dims)
    if isinstance(folds, xr.DataArray) and folds.ndim and set(folds.dims) <= levels:
        folds = folds.to_series()  # it was a column of a table with a MultiIndex
    if not isinstance(folds, xr.DataArray):
        folds = _like(variable, folds)
    if any(variable.sizes.get(dim) != size for dim, size in folds.sizes.items()):
        raise SPDEValueError(
            f"folds has the sizes {dict(folds.sizes)}.", f"Shape it like {name!r}.", names=[name]
        )
    _, folds = xr.align(variable, folds, join="left")
    labels = support.where.flatten(folds, inputs.replicates.dims)
    if folds.dtype == bool:
        labels = np.where(labels, 0, np.nan)  # a mask makes one fold, of what it marks
    return support.gather(labels, None)


def _like(variable: xr.DataArray, column: _Column) -> xr.DataArray:
    """A label for each value, from a Series by its index, and from anything else by position."""
    labels, known = _plain(column), {*variable.coords, *variable.dims}
    if isinstance(column, pd.Series) and set(level_names(column.index)) <= known:
        labels = labels[_positions(variable, column.index)].reshape(variable.shape)
    dims = [dim for dim, size in variable.sizes.items() if (size,) == labels.shape]
    if labels.shape != variable.shape and len(dims) != 1:
        raise SPDEValueError(
            f"folds has the shape {labels.shape}, and {variable.name!r} {dict(variable.sizes)}.",
            Code("Give a label for each value: a column of the fitted table, or a DataArray."),
            names=[variable.name],
        )
    return xr.DataArray(labels, dims=variable.dims if labels.shape == variable.shape else dims)


def _positions(variable: xr.DataArray, index: pd.Index) -> Array:
    """Where in an index, whose levels are coordinates of a variable, each of its values is."""
    keys = [variable[name].variable.set_dims(variable.sizes) for name in level_names(index)]
    rows = pd.MultiIndex.from_arrays([as_index(key) for key in keys])
    # The levels are made plain as the fit's were, so that zones and categories compare.
    levels = xr.Dataset({k: ("row", index.get_level_values(k)) for k in range(index.nlevels)})
    given = pd.MultiIndex.from_arrays(
        list(map(as_index, plain_coordinates(levels, levels).values()))
    )
    if rows.equals(given):
        return np.arange(len(rows))
    found = given.get_indexer(rows) if given.is_unique else np.full(len(rows), -1)
    if (found[variable.notnull().values.ravel()] < 0).any():
        raise SPDEValueError(
            f"The index of folds does not tell the fold of each row of {variable.name!r}.",
            Code("Give a column of the fitted table, or folds.to_numpy() to go by position."),
            names=[variable.name],
        )
    return found


def _plain(column: _Column) -> Array:
    """The labels as an array, which is a mask if they are True, False or missing."""
    labels = np.asarray(column, object)
    if pd.api.types.infer_dtype(labels.ravel()) == "boolean":
        return np.where(pd.isna(labels), False, labels).astype(bool)
    return np.where(pd.isna(labels), np.array(None), labels)


def _are_labels(folds: _Labels) -> bool:
    return isinstance(folds, xr.Dataset) or np.asarray(folds, dtype=object).ndim > 0
