"""What the option `covariates` adds to a call: rasters are read, and then weights are learnt."""

from collections.abc import Hashable, Mapping

import xarray as xr

from xspde.common import Array, collected_warnings
from xspde.common.types import Names
from xspde.estimation.relevance import learn
from xspde.fitting.keywords import FitKeywords
from xspde.inputs.inputs import Inputs
from xspde.inputs.learnt.sampling import blocks_of
from xspde.inputs.rasters.argument import split
from xspde.inputs.rasters.opening import Layout
from xspde.inputs.rasters.raster import Raster
from xspde.inputs.rasters.stack import Rasters
from xspde.model import arguments


def layout_of(ds: xr.Dataset, keywords: FitKeywords) -> Layout:
    labels = {*ds.dims, keywords.get("time"), keywords.get("replicates")} - {None}
    coords = keywords.get("coords")
    return Layout(coords if isinstance(coords, list | tuple) else (), labels)


def named(
    ds: xr.Dataset, variables: Names | None, keywords: FitKeywords
) -> tuple[FitKeywords, Rasters | None]:
    """The keywords with each raster's name in its place, and those rasters."""
    given, like = keywords.get("covariates"), layout_of(ds, keywords)
    if given is None:
        return keywords, None
    modelled = set(ds.data_vars if variables is None else arguments.names(variables))
    rasters: list[Raster] = []

    def names_in(own: object) -> list[str]:
        columns, found = ([], []) if own is None else split(own, ds, like)
        # Two variables may have the same rasters.
        known = {raster.name: raster.dataset for raster in rasters}
        rasters.extend(
            r for r in found if r.name not in known or not r.dataset.equals(known[r.name])
        )
        return [*columns, *(raster.name for raster in found)]

    if isinstance(given, Mapping) and _is_by_variable(given, modelled):
        keywords = keywords | {"covariates": {key: names_in(own) for key, own in given.items()}}
    else:
        keywords = keywords | {"covariates": names_in(given)}
    return keywords, Rasters(tuple(rasters)) if rasters else None


def _is_by_variable(given: Mapping[str, object] | xr.Dataset, modelled: set[Hashable]) -> bool:
    if isinstance(given, xr.Dataset):
        return False
    return any(key in modelled or isinstance(own, list | tuple) for key, own in given.items())


def learnt(inputs: Inputs, hidden: Array | None = None) -> Inputs:
    """The inputs with a term for any covariates. Their weights are not told the `hidden` values."""
    if not inputs.stacks:
        return inputs
    with collected_warnings():  # the first reading has given them
        plain = inputs.with_relevance({}) if inputs.options.relevance else inputs
        data = plain.data if hidden is None else plain.data.hiding(hidden)
        relevance = {
            inputs.names[j]: learn(blocks_of(data, j, stack)) for j, stack in plain.stacks.items()
        }
        return inputs.with_relevance(relevance)
