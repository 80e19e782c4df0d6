"""From a user's Dataset to `Inputs`, with what the user should hear about it."""

from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from xspde.common import collected_warnings, warn
from xspde.common.messages import Message
from xspde.inputs import naming
from xspde.inputs.blunders import blunders_of
from xspde.inputs.dataset import private_copy
from xspde.inputs.findings.base import Finding
from xspde.inputs.findings.call import of_call
from xspde.inputs.forms import ragged
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.variables import check_size, surface_locations


def read_inputs(
    ds: xr.Dataset,
    options: DataOptions,
    *,
    dim: int | None = None,
    fixed: Mapping[str, float] | None = None,
) -> tuple[Inputs, list[str]]:
    """The inputs, and notes on them. The serious findings among those are also warnings."""
    inputs, findings = inspect(ds, options, dim=dim, fixed=fixed)
    for finding in findings:
        if finding.serious:
            warn(finding)
    return inputs, [Message(finding) for finding in findings]


def inspect(
    ds: xr.Dataset,
    options: DataOptions,
    *,
    dim: int | None = None,
    fixed: Mapping[str, float] | None = None,
) -> tuple[Inputs, list[Finding]]:
    """The inputs, and what looks wrong in them. `dim` is a model's, and `fixed` may hold rows."""
    ds = ragged.as_long_table(ds, options.variables)
    check_size(ds, options.variables)
    places = surface_locations(
        ds, options.variables, options.coords, options.geometry, options.depth, dim
    )
    coords = {name: where.names for name, where in zip(options.variables, places, strict=True)}
    options = options.located(coords, places[0].spherical)
    copy, notes = private_copy(ds, options, places)
    if options.screen:
        options = replace(options, blunders=_blunders(copy, options))
    inputs = Inputs(copy, options, fixed=fixed)

    return inputs, of_call(ds, inputs) + [Finding(note, serious=False) for note in notes]


def _blunders(ds: xr.Dataset, options: DataOptions) -> dict[str, list[tuple[int, float]]]:
    """The field `DataOptions.blunders`, found in the bare values whatever the model is."""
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
