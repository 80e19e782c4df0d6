"""The result of `Fit.site_rates`: each counted site's own rate, shaped like the data."""

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.errors import conditioning_explained
from xspde.common.messages import Code, SPDEValueError
from xspde.engines.posterior import Posterior
from xspde.engines.validation import leave_one_out
from xspde.inputs.distributions.rates import site_rate
from xspde.inputs.inputs import Inputs
from xspde.model.families.base import LinkFamily
from xspde.results import labelling, mixture
from xspde.results.mixture import Mixture

_VAGUE = 100.0  # the variance of an η of which the other values say nothing


def site_rates(inputs: Inputs, components: Mixture) -> xr.Dataset:
    counted = [
        j
        for j, name in enumerate(inputs.options.fields)
        if inputs.options.family_of(name).link != "identity"
    ]
    if not counted:
        raise SPDEValueError(
            "site_rates needs a family with a link, such as 'poisson' or 'binomial'.",
            Code("For the field at the sites of other data, use predict()."),
            names=inputs.names,
        )
    weights, posteriors = zip(*mixture.with_weight(components), strict=True)
    moments = [_moments(inputs, posterior, counted) for posterior in posteriors]
    rates, variances = mixture.mixed_moments(weights, moments)

    fields = {}
    for j in counted:
        name = inputs.names[j]
        of_mean, of_sd = labelling.mean_and_sd_attrs(inputs, name)
        fields[name] = labelling.like_data(inputs, j, rates[:, j], of_mean)
        fields[f"{name}_sd"] = labelling.like_data(inputs, j, np.sqrt(variances[:, j]), of_sd)
    return labelling.assemble(fields, labelling.data_coordinates(inputs))


def _moments(inputs: Inputs, posterior: Posterior, counted: list[int]) -> Array:
    """(2, n, p, R): the mean and variance of each counted value's rate, and otherwise NaN."""
    with conditioning_explained():
        mean, variance = posterior.tempered(*leave_one_out(posterior, by_site=False))
    # A value that alone decides a coefficient of the mean has only itself to go by.
    alone = np.isnan(mean + variance)
    mean = np.where(alone, inputs.data.plain_values, mean) + inputs.offset
    variance = np.where(alone, _VAGUE, variance)
    given = np.broadcast_arrays(inputs.values, inputs.size, mean, variance)
    moments = np.full((2, *mean.shape), np.nan)
    for j in counted:
        family, seen = posterior.parameters.family(j), inputs.data.observed[:, j]
        assert isinstance(family, LinkFamily)
        moments[:, :, j][:, seen] = site_rate(family, *(array[:, j][seen] for array in given))
    return moments
