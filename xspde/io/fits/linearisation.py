"""The rows of a fit whose values are means under a transform or a link.

Finding them again would take several solves, and would end a little elsewhere.
"""

from dataclasses import replace

import xarray as xr

from xspde.inputs.inputs import Inputs, Linearisation

_NAMES = [f"linearised_{name}" for name in ("design", "offset", "shares", "depth_shares")]


def store(inputs: Inputs) -> dict[str, xr.Variable]:
    if not inputs.is_linearised:
        return {}
    design, offset, extents = inputs.linearisation
    arrays = zip(_NAMES, (design, offset, extents.shares, extents.depth_shares), strict=True)
    return {
        name: xr.Variable([f"{name}_{axis}" for axis in range(array.ndim)], array)
        for name, array in arrays
        if array.size
    }


def restore(stored: xr.Dataset, inputs: Inputs) -> Inputs:
    if set(_NAMES).isdisjoint(stored.variables):
        return inputs
    design, offset, extents = inputs.linearisation
    plain = zip(_NAMES, (design, offset, extents.shares, extents.depth_shares), strict=True)
    design, offset, shares, depth_shares = (
        stored[name].values if name in stored else array for name, array in plain
    )
    extents = replace(extents, shares=shares, depth_shares=depth_shares)
    return inputs.linearised(Linearisation(design, offset, extents))
