"""Means that have no finite estimate, such as that of a category in which every count is zero.

Some values are likelier the lower η is, or the higher: zeros, limits, and as many successes as
trials. If the coefficients can move all of those their way and no other value, they run off.
"""

import numpy as np
from scipy import linalg, optimize

from xspde.common import Array
from xspde.common.indexing import indices_by_label, sample
from xspde.common.messages import Argument, Message, Phrase, SPDEValueError
from xspde.inputs.inputs import Inputs
from xspde.model.families.base import LinkFamily

_FIRST_SAMPLE = 2000  # values, which nearly always show that all is well
_ROUNDING = 1e-7


def check(inputs: Inputs) -> None:
    """Refuse a mean that has no finite estimate."""
    data = inputs.data
    for j, name in enumerate(inputs.names):
        if not data.is_pseudo[:, j].any() or j not in data.owner:
            continue
        rows, replicates = np.nonzero(data.observed[:, j])
        values, size, ends = (
            np.broadcast_to(array, data.values.shape)[rows, j, replicates]
            for array in (inputs.values, inputs.size, inputs.side)
        )
        family = inputs.options.family_of(name)
        if isinstance(family, LinkFamily):
            ends = family.end(values, size)
        design = data.fixed_design(j, rows, replicates)
        for part in indices_by_label(replicates) if data.separate else [np.arange(len(rows))]:
            moved = _runaway(design[part], ends[part])
            if moved.any():
                where = inputs.replicates.describe(replicates[part[0]]) if data.separate else ""
                raise SPDEValueError(_message(inputs, j, name, values[part][moved], where))


def _runaway(design: Array, ends: Array) -> Array:
    """The values that some direction of the coefficients fits ever better, at no cost."""
    if len(design) > _FIRST_SAMPLE:
        some = sample(len(design), _FIRST_SAMPLE)
        is_telling = np.linalg.matrix_rank(design[some]) == design.shape[1]
        if is_telling and not _runaway(design[some], ends[some]).any():
            return np.zeros(len(design), bool)
    inner = design[ends == 0]
    free = linalg.null_space(inner.T @ inner, rcond=_ROUNDING**2 * 100)
    if not free.size or not ends.any():
        return np.zeros(len(design), bool)
    against = ends[:, None] * (design @ free)  # how each value's η moves the wrong way
    found = optimize.linprog(against.sum(axis=0), against, np.zeros(len(ends)), bounds=(-1, 1))
    return against @ found.x < -_ROUNDING * 100 if found.success else np.zeros(len(design), bool)


def _message(inputs: Inputs, j: int, name: str, values: Array, replicate: str) -> Message:
    kind = f"are all {values[0]:g}" if np.ptp(values) == 0 else "all lie at an end of their scale"
    if replicate:
        cause = f"at {replicate}"
        remedy: str = Phrase(
            "Use ", Argument("replicate_mean", "shared"), ", or drop that replicate."
        )
    else:
        terms = [label for label in inputs.trends[j].labels if label in inputs.fixable]
        cause = f"that the terms {terms} set apart"
        remedy = "Merge that category with another, drop the covariate, or give it a prior."
    return Message(
        f"The mean of {name!r} has no finite estimate: its {len(values)} value(s) {cause} {kind}, "
        "and are likelier the further out it lies.",
        remedy,
        names=[name],
    )
