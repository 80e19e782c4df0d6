"""The result of `Fit.site_rates`: each counted site's own rate, shaped like the data."""

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.errors import conditioning_explained
from xspde.common.messages import SPDEValueError
from xspde.engines.validation import leave_one_out
from xspde.inputs.distributions.rates import own_rate
from xspde.inputs.inputs import Inputs
from xspde.model.families.base import LinkFamily
from xspde.results import labelling, mixture
from xspde.results.mixture import Mixture

_VAGUE = 100.0  # the variance of an η of which the other values say nothing


def site_rates(inputs: Inputs, components: Mixture) -> xr.Dataset:
    counted = [
        j
        for j, name in enumerate(inputs.names)
        if isinstance(inputs.options.family_of(name), LinkFamily)
    ]
    if not counted:
        raise SPDEValueError(
            "site_rates needs a family with a link, such as 'poisson' or 'binomial'.",
            "For the field at the sites of other data, use predict().",
        )
    weights, parts = [], []
    for weight, posterior in mixture.with_weight(components):
        with conditioning_explained():
            mean, variance = posterior.tempered(*leave_one_out(posterior, by_site=False))
        # A value that alone decides a coefficient of the mean has only itself to go by.
        alone = np.isnan(mean + variance)
        mean = np.where(alone, inputs.data.plain_values, mean) + inputs.offset
        variance = np.where(alone, _VAGUE, variance)
        families = [posterior.parameters.family(j) for j in counted]
        weights.append(weight)
        parts.append(
            [
                _moments(inputs, j, family, mean[:, j], variance[:, j])
                for j, family in zip(counted, families, strict=True)
                if isinstance(family, LinkFamily)
            ]
        )
    first, second = np.moveaxis(np.array(parts), 2, 0)
    rates = np.tensordot(weights, first, axes=1)
    sds = np.sqrt(np.tensordot(weights, second + (first - rates) ** 2, axes=1))

    fields = {}
    for j, rate, sd in zip(counted, rates, sds, strict=True):
        name = inputs.names[j]
        of_mean, of_sd = labelling.mean_and_sd_attrs(inputs, name)
        fields[name] = labelling.like_data(inputs, j, rate, of_mean)
        fields[f"{name}_sd"] = labelling.like_data(inputs, j, sd, of_sd)
    return labelling.assemble(fields, labelling.data_coordinates(inputs))


def _moments(inputs: Inputs, j: int, family: LinkFamily, mean: Array, variance: Array) -> Array:
    """(2, n, R): the mean and variance of each value's rate, and NaN where there is no value."""
    observed = inputs.data.observed[:, j]
    y, size = inputs.values[:, j], np.broadcast_to(inputs.size[:, j], observed.shape)
    moments = np.full((2, *observed.shape), np.nan)
    moments[:, observed] = own_rate(family, *(own[observed] for own in (y, size, mean, variance)))
    return moments
