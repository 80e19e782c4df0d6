"""The Gaussian stand-ins of a fit with a family or limits.

They could be found again, but that takes time, and Student's t may have several sets of them.
"""

import numpy as np
import xarray as xr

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
    return {_NAME: xr.Variable(("part", "stand_in"), parts[:, data.stands_in], attrs)}


def restore(stored: xr.Dataset, inputs: Inputs) -> Data:
    data = inputs.data
    if data.responses is None:
        return data
    parts = np.array([data.values, data.error, data.responses.shift])
    parts[:, data.stands_in] = stored[_NAME].values
    parts[0] -= np.where(data.stands_in, inputs.offset, 0)
    data = data.with_stand_ins(*parts)
    return data.propagated() if stored[_NAME].attrs["propagated"] == "true" else data
