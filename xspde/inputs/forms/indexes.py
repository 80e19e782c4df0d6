"""A DataFrame's rows as a Dataset, whatever its index."""

import math
from collections.abc import Hashable

import pandas as pd
import xarray as xr

from xspde.inputs.space import conventions


def rows_as_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """The rows on one dimension, in their order, with the index or its levels as coordinates.

    Only a frame that spells out an array, as `Dataset.to_dataframe` does, becomes that again.
    """
    index = frame.index
    names = level_names(index)
    is_plain = index.nlevels == 1 and names[0] not in frame
    if is_plain or (index.nlevels > 1 and _is_array(frame)):
        return frame.to_xarray()
    dim = "index"
    while dim in frame or dim in names:
        dim += "_"
    # A column says more than a level of its name, which is mostly a copy of it.
    levels = pd.DataFrame(
        {name: index.get_level_values(k) for k, name in enumerate(names) if name not in frame}
    )
    rows = pd.concat([frame.reset_index(drop=True), levels], axis=1).rename_axis(dim)
    return rows.to_xarray().set_coords(list(levels)).drop_vars(dim)


def level_names(index: pd.Index) -> list[Hashable]:
    """The names of the coordinates that an index becomes."""
    unnamed = [f"level_{k}" for k in range(index.nlevels)] if index.nlevels > 1 else ["index"]
    return [
        default if name is None else name
        for name, default in zip(index.names, unnamed, strict=True)
    ]


def _is_array(frame: pd.DataFrame) -> bool:
    """Whether the levels span a whole grid, or one is the stations and the others their visits."""
    index, names = frame.index, level_names(frame.index)
    if not index.is_unique or len({*names, *frame}) < len(names) + frame.shape[1]:
        return False
    levels = index.to_frame(index=False, name=names)
    if levels.isna().any(axis=None):
        return False
    if any(map(_is_position, names)) and len(frame) == math.prod(levels.nunique()):
        return True
    positions = [
        c for c, kind in frame.dtypes.items() if _is_position(c) or kind.name == "geometry"
    ]
    places = pd.DataFrame(frame[positions]).reset_index(drop=True)
    for name in names if positions else []:
        stations, visits = levels[[name]], levels.drop(columns=name)
        are_crossed = all(part.duplicated(keep=False).mean() > 0.5 for part in (stations, visits))
        if are_crossed and (places.groupby(levels[name], observed=True).nunique() <= 1).all(
            axis=None
        ):
            return True
    return False


def _is_position(name: Hashable) -> bool:
    roles = ("longitude", "latitude", "x", "y")
    return any(conventions.rank(role, name, {}, False) is not None for role in roles)
