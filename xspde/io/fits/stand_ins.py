"""The Gaussian stand-ins of a fit with a family or limits.

They could be found again, but that takes time, and Student's t may have several sets of them.
"""

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.engines.data import Data
from xspde.fitting.fitted import Fitted
from xspde.inputs.inputs import Inputs

_NAME = "stand_ins"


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
    parts[0] -= np.where(data.stands_in, inputs.offset, 0)
    data = data.with_stand_ins(*parts)
    return data.propagated(stored[_NAME].attrs["propagated"] == "true")


def _places(inputs: Inputs) -> tuple[Array, ...]:
    """The site, variable and replicate of each stand-in, in the order in which they are stored.

    That is the order of the stored values, so that a file does not depend on how sites are sorted.
    """
    stands_in = inputs.data.stands_in
    if not inputs.options.ordered:
        return np.nonzero(stands_in)
    cells = np.where(stands_in, np.arange(stands_in.size).reshape(stands_in.shape), np.nan)
    supports = map(inputs.support_of, range(len(inputs.names)))
    flat = np.concatenate(
        [own.scatter(cells[own.rows, j]).ravel() for j, own in enumerate(supports)]
    )
    return np.unravel_index(flat[~np.isnan(flat)].astype(int), stands_in.shape)
