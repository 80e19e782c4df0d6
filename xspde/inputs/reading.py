"""From a user's Dataset to `Inputs`, with what the user should hear about it."""

from collections.abc import Mapping

import xarray as xr

from xspde.common import warn
from xspde.inputs.dataset import private_copy
from xspde.inputs.forms import ragged
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.pooling import pooling_warnings
from xspde.inputs.slips import slip_warnings
from xspde.inputs.variables import check_size, variable_locations


def read_inputs(
    ds: xr.Dataset,
    options: DataOptions,
    *,
    dim: int | None = None,
    fixed: Mapping[str, float] | None = None,
) -> tuple[Inputs, list[str]]:
    """The inputs, and notes on them. `dim` is a model's, and `fixed` may hold coefficients."""
    ds = ragged.as_long_table(ds, options.variables)
    check_size(ds, options.variables)
    places = variable_locations(ds, options.variables, options.coords, options.geometry, dim)
    coords = {name: where.names for name, where in zip(options.variables, places, strict=True)}
    options = options.located(coords, places[0].spherical)
    copy, notes = private_copy(ds, options, places)
    inputs = Inputs(copy, options, fixed=fixed)

    warnings = [*pooling_warnings(ds, inputs), *slip_warnings(ds, inputs)]
    for message in warnings:
        warn(message)
    return inputs, warnings + notes
