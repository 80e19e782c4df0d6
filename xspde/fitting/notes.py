"""What a user should know of a result before trusting it."""

from collections.abc import Iterator

import numpy as np

from xspde.engines.validation import leave_one_out
from xspde.estimation.estimate import Estimate
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import meshes
from xspde.parameters.group import Note

_WILD = 7.0  # standard deviations from what the other values predict
_COARSENED = 2  # times the edges that the data could use


def review(inputs: Inputs, estimate: Estimate) -> list[Note]:
    """The alarms, and then the other notes."""
    notes = [note for check in _CHECKS for note in check(inputs, estimate)]
    return sorted(notes, key=lambda note: not note.alarm)


def _empty_replicates(inputs: Inputs, estimate: Estimate) -> Iterator[Note]:
    data = inputs.data
    if not data.separate:
        return
    for j, name in enumerate(inputs.names):
        empty = int((~data.observed[:, j].any(axis=0)).sum())
        if empty and j in data.owner:
            yield Note(
                f"{name!r} has no values in {empty} replicate(s), so it has no mean there, and "
                "predictions are NaN. Drop them, or use replicate_mean='shared'.",
                alarm=True,
            )


def _search(inputs: Inputs, estimate: Estimate) -> Iterator[Note]:
    if not estimate.converged:
        yield Note(
            "The fit did not converge. Raise max_steps, simplify the structure, or fix a "
            "parameter.",
            alarm=True,
        )
    yield from estimate.at_bound


def _coarse_mesh(inputs: Inputs, estimate: Estimate) -> Iterator[Note]:
    meshing = estimate.posterior.meshing
    if meshing is None:
        return
    process = estimate.posterior.parameters.spde
    fault = meshes.coarseness_message(meshing, process, inputs.data.points, inputs.names)
    if fault is not None:
        yield Note(fault, alarm=True)
    elif meshing.coarsened > _COARSENED:
        yield Note(
            f"The node budget made the edges {meshing.coarsened:.1f} times as long as these data "
            "could use. Raise max_nodes for finer detail.",
            alarm=False,
        )


def _outliers(inputs: Inputs, estimate: Estimate) -> Iterator[Note]:
    if not estimate.count:
        return  # a given model need not suit the data
    mean, variance = leave_one_out(estimate.posterior, by_site=False)
    all_surprises = np.nan_to_num(np.abs(inputs.data.values - mean) / np.sqrt(variance))
    for support in inputs.supports:
        for j in support.variables:
            surprise = all_surprises[support.rows, j]
            count = (surprise > _WILD).sum()
            if not count:
                continue
            row, replicate = np.unravel_index(surprise.argmax(), surprise.shape)
            worst = inputs.values[support.rows][row, j, replicate]
            position = zip(
                support.where.names, support.where.raw[support.site_locations[row]], strict=True
            )
            place = ", ".join(f"{axis} {value:.6g}" for axis, value in position)
            yield Note(
                f"{count} value(s) of {inputs.names[j]!r} lie over {_WILD:g} sd from what the "
                f"others predict, the worst {worst:g} at {place}. cross_validate() shows them all.",
                alarm=False,
            )


_CHECKS = (_empty_replicates, _search, _coarse_mesh, _outliers)
