"""What the option `covariates` adds to a call: rasters are read, and then weights are learnt."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import xarray as xr

from xspde.common import Array, collected_warnings
from xspde.common.messages import SPDEValueError
from xspde.common.types import Names
from xspde.estimation.relevance import learn
from xspde.fitting.keywords import FitKeywords
from xspde.inputs.forms import ragged
from xspde.inputs.inputs import Inputs
from xspde.inputs.learnt.sampling import blocks_of
from xspde.inputs.rasters.argument import split
from xspde.inputs.rasters.opening import Layout
from xspde.inputs.rasters.raster import Raster
from xspde.inputs.rasters.stack import Rasters
from xspde.inputs.variables import default_variables, variable_locations
from xspde.model import arguments


class Sampled(NamedTuple):
    """A call in which each raster has become a column, and goes by its name."""

    dataset: xr.Dataset
    keywords: FitKeywords
    rasters: Rasters | None


def sampled(ds: xr.Dataset, variables: Names | None, keywords: FitKeywords) -> Sampled:
    given = keywords.get("covariates")
    if given is None:
        return Sampled(ds, keywords, None)
    labels = {*ds.dims, keywords.get("time"), keywords.get("replicates")} - {None}
    coords = keywords.get("coords")
    like = Layout(coords if isinstance(coords, list | tuple) else (), labels)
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
    if not rasters:
        return Sampled(ds, keywords, None)
    stack = Rasters(tuple(rasters))
    with_rasters = _at_sites(ds, variables, keywords, stack)
    return Sampled(with_rasters, keywords, stack.outranking(ds, with_rasters))


def _is_by_variable(given: Mapping[str, object] | xr.Dataset, modelled: set[Hashable]) -> bool:
    if isinstance(given, xr.Dataset):
        return False
    return any(key in modelled or isinstance(own, list | tuple) for key, own in given.items())


def _at_sites(
    ds: xr.Dataset, variables: Names | None, keywords: FitKeywords, rasters: Rasters
) -> xr.Dataset:
    coords, geometry = keywords.get("coords"), keywords.get("geometry")
    with collected_warnings():  # the fit will read them again
        if variables is None:
            variables = default_variables(ds, coords, geometry, rasters.names)
        names = arguments.names(variables)
        if not set(names) <= set(ds.variables):
            return ds  # which the call refuses
        ds = ragged.as_long_table(ds, names)
        where, *others = variable_locations(ds, names, coords, geometry)
    for name in set(rasters.names) & {*names, *where.names, *ds.dims}:
        raise SPDEValueError(
            f"The raster {name!r} has the name of a modelled variable or a coordinate.",
            "Leave it out if it is an earlier map, and otherwise rename it.",
            names=[name],
        )
    if any(other is not where for other in others):
        raise SPDEValueError(
            f"{list(names)} lie on different coordinates, so rasters cannot be read for them all.",
            "Put their sites into one table, with NaN where a variable was not measured.",
            names=names,
        )
    return rasters.at_sites(ds, where)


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
