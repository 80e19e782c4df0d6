"""A fit's measurements as its maps show them, for the widgets."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.fitting.fitted import Fitted
from xspde.results import labelling
from xspde.results.fit import Fit, fitted_of
from xspde.results.outliers import marked_outliers


class Measured(NamedTuple):
    """One variable's measurements. The arrays are shaped like it in `Fit.dataset`."""

    values: xr.DataArray  # for one unit of exposure or one trial, and NaN where missing
    size: xr.DataArray  # the exposure or trials, and otherwise 1
    side: xr.DataArray  # 1 for an upper limit, −1 for a lower one, and otherwise 0
    is_outlier: xr.DataArray  # as in `marked_outliers`
    is_set_aside: xr.DataArray
    size_name: str | None  # the column of the exposure or trials
    scale: str | None  # words for the model's scale, unless that is the data's own


def measured(fit: Fit) -> dict[str, Measured]:
    """The measurements of each variable."""
    fitted = fitted_of(fit)
    is_outlier = marked_outliers(fitted)
    return {name: _measured(fitted, j, is_outlier[:, j]) for j, name in enumerate(fit.variables)}


def _measured(fitted: Fitted, j: int, is_outlier: Array) -> Measured:
    inputs, name = fitted.inputs, fitted.inputs.names[j]
    given = inputs.dataset[name]

    def labelled(at_sites: Array, **attrs: str) -> xr.DataArray:
        values = np.where(inputs.data.observed[:, j], at_sites, np.nan)
        variable = labelling.like_data(inputs, j, values, attrs).transpose(*given.dims)
        return xr.DataArray(variable, given.coords, name=name, attrs=variable.attrs)

    return Measured(
        values=labelled(inputs.per_unit(j), **labelling.value_attrs(inputs, name)),
        size=labelled(inputs.size[:, j]).fillna(1),
        side=labelled(inputs.limit_side[:, j]).fillna(0).astype(int),
        is_outlier=labelled(is_outlier) == 1,
        is_set_aside=labelled(inputs.set_aside[:, j]) == 1,
        size_name=inputs.options.sizes.get(name),
        scale=_scale_in_words(fitted, j),
    )


def _scale_in_words(fitted: Fitted, j: int) -> str | None:
    name, options = fitted.inputs.names[j], fitted.inputs.options
    link, transform = options.family_of(name).link, options.transform[name]
    if link != "identity":
        return "log rate" if name in options.exposure else link
    if transform == "boxcox":
        powers = fitted.posterior.parameters.power
        assert powers is not None
        return f"Box–Cox power {powers[j]:.2g}"
    return "square root" if transform == "sqrt" else transform
