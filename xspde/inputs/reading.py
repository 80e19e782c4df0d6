"""From a user's Dataset to `Inputs`, with what the user should hear about it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xspde.common import collected_warnings, warn
from xspde.common.messages import Argument, Code, Message, Phrase
from xspde.inputs import naming
from xspde.inputs.blunders import blunders_of
from xspde.inputs.dataset import private_copy
from xspde.inputs.forms import ragged
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.plausibility import plausibility_warnings
from xspde.inputs.pooling import pooling_warnings
from xspde.inputs.variables import check_size, variable_locations

_MOST_NAMED = 3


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
    if options.screen:
        options = replace(options, blunders=_blunders(copy, options))
    inputs = Inputs(copy, options, fixed=fixed)

    warnings = [
        *pooling_warnings(ds, inputs),
        *plausibility_warnings(ds, inputs),
        *_of_blunders(inputs),
    ]
    for message in warnings:
        warn(message)
    return inputs, warnings + notes


def _blunders(ds: xr.Dataset, options: DataOptions) -> dict[str, list[tuple[int, float]]]:
    """As in `DataOptions`. They are sought in the bare values, whatever the model is."""
    with collected_warnings():
        inputs = Inputs(ds, options.bare())
    found = {}
    for j, name in enumerate(inputs.names):
        if name in options.sizes:
            continue
        rows, replicates, expected = blunders_of(inputs, j)
        if len(rows):
            cells = naming.cells(inputs, j, rows, replicates)
            found[name] = list(zip(cells.tolist(), expected.tolist(), strict=True))
    return found


def _of_blunders(inputs: Inputs) -> Iterator[str]:
    for j, name in enumerate(inputs.names):
        places = np.argwhere(inputs.set_aside[:, j])
        if len(places):
            named = "; ".join(naming.describe(inputs, j, *own) for own in places[:_MOST_NAMED])
            yield Message(
                f"{len(places)} value(s) of {name!r} are grossly unlike all their neighbours, and "
                f"are set aside: {named}{'; and more' if len(places) > _MOST_NAMED else ''}.",
                "Check them for a slip of the decimal point or the unit, or a sentinel for missing "
                "data.",
                Phrase("If they are right, use ", Argument("screen", False), "."),
                Code("fit.outliers() lists them."),
                names=[name],
            )
