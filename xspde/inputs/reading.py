"""From a user's Dataset to `Inputs`, with what the user should hear about it."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from xspde.common import warn
from xspde.inputs.dataset import private_copy
from xspde.inputs.decoding import numbers
from xspde.inputs.forms import ragged
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.pooling import pooling_warnings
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

    warnings = [*pooling_warnings(ds, inputs), *_limit_warnings(ds, inputs)]
    for message in warnings:
        warn(message)
    return inputs, warnings + notes


def _limit_warnings(ds: xr.Dataset, inputs: Inputs) -> Iterator[str]:
    """`read_stations` marks the cells such as "<0.5" in a variable beside their own."""
    for name in inputs.names:
        listed = str(ds[name].attrs.get("ancillary_variables", "")).split()
        marks = next(
            (key for key in listed if key.startswith(f"{name}_censored")), f"{name}_censored"
        )
        if marks not in ds.variables or not numbers.is_numeric(ds[marks]):
            continue
        count = np.count_nonzero(np.nan_to_num(ds[marks].values.astype(float)))
        if count:
            yield (
                f"{count} value(s) of {name!r} are limits and not measurements, as {marks!r} "
                "shows. They are fitted at their limits, which biases the map, and leaving them "
                "out biases it more. To see how much it matters, compare with a fit in which the "
                "non-detects are halved."
            )
