"""A fit's measurements as its maps show them, for the widgets."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.fitting.fitted import Fitted
from xspde.inputs.inputs import Inputs
from xspde.results import labelling
from xspde.results.fit import Fit, fitted_of
from xspde.results.outliers import marked_outliers


class Measured(NamedTuple):
    """Of one variable. The arrays are shaped like it in `Fit.dataset`."""

    values: xr.DataArray  # for one unit of exposure or one trial, and NaN where missing
    size: xr.DataArray  # the exposure or trials, and otherwise 1
    side: xr.DataArray  # 1 for an upper limit, −1 for a lower one, and otherwise 0
    is_outlier: xr.DataArray  # as in `marked_outliers`
    is_set_aside: xr.DataArray
    size_name: str | None  # the column of the exposure or trials
    scale: str | None  # words for the model's scale, unless that is the data's own


def measured(fit: Fit) -> dict[str, Measured]:
    """For each variable."""
    fitted = fitted_of(fit)
    is_outlier = marked_outliers(fitted)
    return {name: _measured(fitted, j, is_outlier[:, j]) for j, name in enumerate(fit.variables)}


def _measured(fitted: Fitted, j: int, is_outlier: Array) -> Measured:
    inputs = fitted.inputs
    name = inputs.names[j]
    return Measured(
        values=_labelled(inputs, j, inputs.per_unit(j), labelling.value_attrs(inputs, name)),
        size=_labelled(inputs, j, inputs.size[:, j], {}).fillna(1),
        side=_labelled(inputs, j, inputs.limit_side[:, j], {}).fillna(0).astype(int),
        is_outlier=_labelled(inputs, j, is_outlier, {}) == 1,
        is_set_aside=_labelled(inputs, j, inputs.set_aside[:, j], {}) == 1,
        size_name=inputs.options.sizes.get(name),
        scale=labelling.scale_in_words(inputs, j, fitted.posterior.parameters),
    )


def _labelled(inputs: Inputs, j: int, at_sites: Array, attrs: Mapping[str, str]) -> xr.DataArray:
    """From (n, 1 or R), with NaN where the variable has no value."""
    given = inputs.dataset[inputs.names[j]]
    values = np.where(inputs.data.observed[:, j], at_sites, np.nan)
    variable = labelling.like_data(inputs, j, values, attrs).transpose(*given.dims)
    return xr.DataArray(variable, given.coords, name=given.name, attrs=variable.attrs)
