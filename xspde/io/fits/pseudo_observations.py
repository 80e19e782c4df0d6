"""The Gaussian pseudo-observations of a fit with a family or limits.

They could be found again, but that takes time, and Student's t may have several sets of them.
"""

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.engines.data import Data
from xspde.fitting.fitted import Fitted
from xspde.inputs.inputs import Inputs

_NAME = "stand_ins"  # since format 2


def store(fitted: Fitted) -> dict[str, xr.Variable]:
    data = fitted.posterior.data
    if data.responses is None:
        return {}
    parts = np.array([data.values + fitted.inputs.offset, data.error, data.responses.shift])
    attrs = {"long_name": "value, variance and shift of the Gaussian that stands for each value"}
    attrs["propagated"] = str(data.responses.propagated).lower()
    sites, variables, replicates = _places(fitted.inputs)
    stored = parts[:, sites, variables, replicates]
    return {_NAME: xr.Variable(("part", "stand_in"), stored, attrs)}


def restore(stored: xr.Dataset, inputs: Inputs) -> Data:
    data = inputs.data
    if data.responses is None:
        return data
    parts = np.array([data.values, data.error, data.responses.shift])
    sites, variables, replicates = _places(inputs)
    parts[:, sites, variables, replicates] = stored[_NAME].values
    parts[0] -= np.where(data.is_pseudo, inputs.offset, 0)
    data = data.with_pseudo_observations(*parts)
    return data.propagated(stored[_NAME].attrs["propagated"] == "true")


def _places(inputs: Inputs) -> tuple[Array, ...]:
    """The site, variable and replicate of each pseudo-observation, in the stored order.

    That is the order of the stored values, so that a file does not depend on how sites are sorted.
    """
    is_pseudo = inputs.data.is_pseudo
    if not inputs.options.ordered:
        return np.nonzero(is_pseudo)
    cells = np.where(is_pseudo, np.arange(is_pseudo.size).reshape(is_pseudo.shape), np.nan)
    supports = map(inputs.support_of, range(len(inputs.names)))
    flat = np.concatenate(
        [support.scatter(cells[support.rows, j]).ravel() for j, support in enumerate(supports)]
    )
    return np.unravel_index(flat[~np.isnan(flat)].astype(int), is_pseudo.shape)
