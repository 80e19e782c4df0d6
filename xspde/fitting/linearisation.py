"""Fitting means on the data's scale: estimate, linearise about that, and estimate again.

`inputs/targets/linearising.py` has the method.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xspde.common import Array
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.engines.data import Data
from xspde.engines.extents import Extents
from xspde.engines.posterior import Posterior
from xspde.engines.validation import leave_one_out
from xspde.estimation.estimate import Estimate
from xspde.inputs.inputs import Inputs, Linearisation
from xspde.inputs.targets.linearising import Rows, bent_variables, linearised
from xspde.model.parameters import Parameters

_ROUNDS = 3  # of estimation, after the first
_MOST_SWEEPS = 20  # at given parameters
_SLOW, _LEAST_STEP = 0.7, 0.25  # a move over the one before, from which the step is halved
# A move of the held-out values, in their sds: that is not worth another
# sweep, and that is not worth another estimate.
_SETTLED, _SLIGHT = 0.02, 0.05
_UNSETTLED = 0.2  # after the last sweep


def is_needed(inputs: Inputs) -> bool:
    data, bent = inputs.data, bent_variables(inputs, range(len(inputs.names)))
    return data.extents is not None and bool(data.present[data.extents.is_mean][:, bent].any())


def estimated(
    inputs: Inputs, first: Estimate, again: Callable[[Data, Parameters], Estimate] | None
) -> tuple[Inputs, Estimate]:
    """The inputs and the estimate that agree. `again` estimates from some parameters on."""
    result = first
    for remaining in reversed(range(_ROUNDS + 1)) if is_needed(inputs) else ():
        inputs, posterior, move = _settled(inputs, result.posterior)
        if again is None or move < _SLIGHT or not remaining:
            return inputs, replace(result, posterior=posterior)
        result = again(posterior.data, posterior.parameters)
    return inputs, result


def _settled(inputs: Inputs, posterior: Posterior) -> tuple[Inputs, Posterior, float]:
    """Linearise until nothing moves. Also returns how far the rows have moved in all."""
    inputs = inputs.with_power(posterior.parameters.power)
    estimated = inputs.as_estimated(posterior.parameters)
    first, sd = _held_out(inputs, posterior)
    latest = first
    step, moves = 1.0, [np.inf]
    for _ in range(_MOST_SWEEPS):
        new = _between(inputs.linearisation, _linearisation(estimated, posterior), step)
        data = posterior.conditioned.data.relinearised(
            new.design, new.offset - inputs.offset, new.extents
        )
        inputs, posterior = inputs.linearised(new), posterior.with_data(data).settled()
        before, latest = latest, _held_out(inputs, posterior)[0]
        moves.append(_size((latest - before) / sd) / step)
        if moves[-1] < _SETTLED:
            break
        if moves[-1] > _SLOW * moves[-2]:  # it swings to and fro
            step = max(step / 2, _LEAST_STEP)
    if not moves[-1] < _UNSETTLED:
        names = [inputs.names[j] for j in bent_variables(inputs, range(len(inputs.names)))]
        raise SPDEValueError(
            f"On the model's scale, {names} would vary so much within each area or interval that "
            "no map can be found whose means are the values.",
            Phrase("Use a milder ", Argument("transform"), ", such as 'sqrt', or none."),
            "For counts, give smaller areas.",
            names=names,
        )
    return inputs, posterior, _size((latest - first) / sd)


def _held_out(inputs: Inputs, posterior: Posterior) -> tuple[Array, Array]:
    """The mean and sd of each value on the model's scale, given the others."""
    mean, variance = leave_one_out(posterior, by_site=False)
    data = posterior.data
    return mean + inputs.offset, np.sqrt(variance + data.error - data.known_error)


def _between(old: Linearisation, new: Linearisation, step: float) -> Linearisation:
    def mixed(ours: Array, theirs: Array) -> Array:
        return (1 - step) * ours + step * theirs

    extents = replace(
        new.extents,
        shares=mixed(old.extents.shares, new.extents.shares),
        depth_shares=mixed(old.extents.depth_shares, new.extents.depth_shares),
    )
    return Linearisation(mixed(old.design, new.design), mixed(old.offset, new.offset), extents)


def _size(moves: Array) -> float:
    moves = moves[~np.isnan(moves)]
    return float(np.sqrt(np.mean(moves**2))) if len(moves) else 0.0


def _linearisation(inputs: Inputs, posterior: Posterior) -> Linearisation:
    parts = []
    for sites in inputs.averaged:
        support = sites.support
        rows = np.arange(support.rows.start, support.rows.stop)
        plain = Rows(inputs.data.functional[rows], inputs.offset[rows])
        averaging = inputs.averaging(sites, support.variables)
        plain = plain._replace(functional=replace(plain.functional, extents=sites.extents))
        parts.append(linearised(inputs, posterior, plain, averaging, support.variables))
    return Linearisation(
        _joined([part.functional.design for part in parts]),
        _joined([part.offset for part in parts]),
        Extents.joined([part.functional.extents for part in parts if part.functional.extents]),
    )


def _joined(arrays: list[Array]) -> Array:
    width = max(array.shape[2] for array in arrays)
    return np.concatenate([np.broadcast_to(own, (*own.shape[:2], width)) for own in arrays])
