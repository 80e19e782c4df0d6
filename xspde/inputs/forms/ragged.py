"""CF's ragged arrays as long tables.

They keep each station's variables once, on an *instance* dimension, and all the values end to end
on a *sample* dimension. A count for each instance, or an index for each sample, links the two.
"""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.inputs.decoding import numbers


class _RaggedLink(NamedTuple):
    name: Hashable  # of the count or index variable
    instance: Hashable
    sample: Hashable


def as_long_table(ds: xr.Dataset, needed: Collection[Hashable] | None) -> xr.Dataset:
    """The Dataset with each instance's variables repeated for its samples.

    A link is followed only if one of the variables `needed` lies on its samples, so that the
    stations' own variables can still be modelled. None stands for all of them.
    """
    dims = set(ds.dims)
    if needed is not None:
        dims = {dim for name in needed if name in ds.variables for dim in ds.variables[name].dims}
    # Profiles at stations have two links, and the inner one brings the outer to the samples.
    while True:
        links = [link for link in _links(ds) if link.sample in dims]
        outer = {link.instance for link in links}
        innermost = [link for link in links if link.sample not in outer]
        if not innermost:
            return ds
        ds = _followed(ds, innermost[0])


def instance_variables(ds: xr.Dataset) -> list[Hashable]:
    """The variables that describe a station or a profile as a whole."""
    instances = {link.instance for link in _links(ds)}
    return [name for name, other in ds.variables.items() if not instances.isdisjoint(other.dims)]


def _links(ds: xr.Dataset) -> list[_RaggedLink]:
    links = []
    for name, variable in ds.variables.items():
        if variable.ndim != 1:
            continue
        (dim,) = variable.dims
        sample = variable.attrs.get("sample_dimension")
        instance = variable.attrs.get("instance_dimension")
        if sample in ds.dims and sample != dim:
            links.append(_RaggedLink(name, dim, sample))
        elif instance in ds.dims and instance != dim:
            links.append(_RaggedLink(name, instance, dim))
    return links


def _followed(ds: xr.Dataset, link: _RaggedLink) -> xr.Dataset:
    instances = _instance_of_each_sample(ds, link)
    linked = ~np.isnan(instances)  # CF lets a file reserve samples that belong to nothing yet
    ds = ds.drop_vars([link.name]).isel({link.sample: linked})
    if link.instance not in ds.dims:
        return ds
    return ds.isel({link.instance: xr.Variable(link.sample, instances[linked].astype(int))})


def _instance_of_each_sample(ds: xr.Dataset, link: _RaggedLink) -> Array:
    values = numbers.decode(ds[link.name], "The ragged array's").values
    instances, samples = ds.sizes[link.instance], ds.sizes[link.sample]
    advice = "Select from a ragged array only after it is a table, or mend the file."
    if ds[link.name].dims == (link.sample,):
        if (values < 0).any() or (values >= instances).any():
            raise SPDEValueError(
                f"{link.name!r} must number the {instances} entries of {link.instance!r} from 0, "
                f"and runs from {np.nanmin(values):g} to {np.nanmax(values):g}.",
                advice,
                names=[link.name],
            )
        return values
    counts = np.nan_to_num(values).astype(int)
    if (counts < 0).any() or counts.sum() != samples:
        raise SPDEValueError(
            f"{link.name!r} counts {counts.sum()} values, but {link.sample!r} has {samples}.",
            advice,
            names=[link.name],
        )
    return np.repeat(np.arange(instances, dtype=float), counts)
