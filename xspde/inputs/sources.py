"""The names of a DataTree's variables, once its nodes are one Dataset.

The reference keeps its names. Those of another source begin with its path, as in "model/x". So
does a modelled variable that an earlier source has too, and its attributes say whose it is.
"""

from collections.abc import Iterable

import xarray as xr

SOURCE, FIELD = "xspde_source", "xspde_field"  # attributes
INDEX = " index"  # ends the name of a grid's dimension, whose axis has become a position


def named_in(source: str | None, name: str) -> str:
    return name if source is None else f"{source}/{name}"


def plain_name(name: str, sources: Iterable[str]) -> str:
    """A name as its source has it."""
    for source in sorted(sources, key=len, reverse=True):
        if name.startswith(f"{source}/"):
            return name.removeprefix(f"{source}/")
    return name


def marked(ds: xr.Dataset, names: Iterable[str], attribute: str) -> dict[str, str]:
    """That attribute of each of some variables that has it."""
    return {name: str(ds[name].attrs[attribute]) for name in names if attribute in ds[name].attrs}
