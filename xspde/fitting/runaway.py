"""Finds the `Tempering` of a fit whose held-out means run too high on a log scale.

The model is left alone unless its held-out predictions clearly contradict it. Two causes are told
apart, and each is corrected until those predictions add up to the values.

- The nugget is not log-normal, so exp(nugget² / 2) overstates its share. Then the low predictions
  are too high as well, and the level falls by up to that share.
- The field saturates, or is empty in places. Then only the high predictions are too high, and their
  errors are smaller than those of the low ones. Those two scores are added.

A correction fades in from 2 to 3 standard errors. So chance seldom moves a true model, while a
clear fault is corrected in full. `python benchmarks/totals.py runaway` measures both.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.common.messages import Note
from xspde.engines.posterior import Posterior
from xspde.engines.tempering import Tempering, shrinkage
from xspde.fitting.evidence import MOST_SCORED, Evidence
from xspde.inputs.distributions.scoring import Scored

_DOUBTFUL, _CLEAR = 2.0, 3.0  # standard errors
_SLIGHT = 0.02  # an excess over the values' sum that is not worth a correction
_LEAST_VALUES = 30  # for a standard error to go by
_MOST_STRENGTH = 9.0  # over the typical held-out variance, so a typical L keeps a tenth
_STEP = 1e-3  # of a variance, for a derivative
_TINY = 1e-300


class _Found(NamedTuple):
    """One variable's part of the `Tempering`, and its held-out sum over that of its values."""

    pivot: float = 0.0
    strength: float = 0.0
    error: float = 0.0
    level: float = 0.0
    noise_level: float = 0.0
    before: float = 1.0
    after: float = 1.0


def temper(evidence: Evidence, rows: Array | None = None) -> tuple[Posterior, list[Note]]:
    """The posterior with any tempering that it needs, and a note on each variable that has one.

    `rows` are its sites among those of the inputs, if it has only some.
    """
    posterior, inputs = evidence.estimate.posterior, evidence.inputs
    rows = np.arange(len(inputs.values)) if rows is None else rows
    found = [_find(evidence, rows, j) for j in range(len(inputs.names))]
    notes = [
        Note(
            f"Held-out predictions of {name!r} added up to {part.before:.2f} times its values, as "
            "they do on a log scale if a field is empty in places or has no high peaks. So the "
            f"high predictions are lowered (tempered), and they now add up to {part.after:.2f}."
            + (" The rest of the excess may be chance." if part.after > 1 + _SLIGHT else ""),
            names=[name],
        )
        for name, part in zip(inputs.names, found, strict=True)
        if part != _Found()
    ]
    if not notes:
        return posterior, []
    pivot, strength, error, level, noise_level, _, _ = np.array(found).T
    tempering = Tempering(pivot, strength, error, level, noise_level)
    return replace(posterior, tempering=tempering).reusing(posterior.conditioned), notes


def _find(evidence: Evidence, rows: Array, j: int) -> _Found:
    inputs, posterior = evidence.inputs, evidence.estimate.posterior
    has_link = inputs.options.family_of(inputs.names[j]).link == "log"
    on_log_scale = has_link or inputs.options.transform[inputs.names[j]] == "log"
    # Values that are only known to lie above a limit have no sum to compare with.
    if not on_log_scale or not evidence.estimate.count or (inputs.side[:, j] < 0).any():
        return _Found()
    mean, variance = (moment[:, j] for moment in evidence.held_out)
    index = np.nonzero(~np.isnan(mean + variance))
    if len(index[0]) < _LEAST_VALUES:
        return _Found()
    noise = (posterior.site_nugget + posterior.data.known_error)[:, j][index]
    mean, variance = mean[index], variance[index]
    scored = inputs.scored(j, posterior.parameters, (rows[index[0]], index[1]), mean, variance)
    with np.errstate(over="ignore", invalid="ignore"):
        predicted = scored.moments[0]
    if not (0 < (1 + _SLIGHT) * scored.values.sum() < predicted.sum() < np.inf):
        return _Found()

    of_field = np.maximum(variance - noise, 0)
    height = mean - posterior.site_trend[:, j][index] + of_field / 2
    level = _level(predicted, scored.values, height, noise)
    found = _bend(scored, predicted * np.exp(-level), height, of_field)
    loss = level + shrinkage(height - found.pivot, of_field, found.strength)
    if predicted.sum() <= (1 + _SLIGHT) * (predicted @ np.exp(-loss)):
        return _Found()
    return found._replace(
        # A link's map is averaged over the nugget, and a transform's leaves that out.
        level=level if has_link else 0.0,
        noise_level=0.0 if has_link else level,
        before=predicted.sum() / scored.values.sum(),
        after=predicted @ np.exp(-loss) / scored.values.sum(),
    )


def _level(predicted: Array, values: Array, height: Array, noise: Array) -> float:
    """The log of the factor by which the nugget's share is overstated."""
    errors, low = predicted - values, height <= np.median(height)
    # Half of the values show an excess with √2 times the standard error of them all.
    sureness = min(np.sqrt(2) * _standard_score(errors[low]), _standard_score(errors))
    of_nugget = np.log(predicted.sum() / (predicted @ np.exp(-noise / 2)))
    return float(_weight(sureness) * min(np.log(predicted.sum() / values.sum()), of_nugget))


def _bend(scored: Scored, predicted: Array, height: Array, variance: Array) -> _Found:
    """The shrinkage of the high predictions. `height` is a predicted mean's log over the trend."""
    values = scored.values
    if predicted.sum() <= (1 + _SLIGHT) * values.sum():
        return _Found()
    pivot = np.log(values.sum() / (predicted @ np.exp(-height)))
    above, errors = height - pivot, predicted - values
    scores = _standard_score(errors[above > 0]), _narrowing_score(scored, height, variance)
    excess = _weight(sum(scores) / np.sqrt(2)) * errors.sum()

    def removed(strength: float) -> float:
        return float(predicted @ -np.expm1(-shrinkage(above, variance, strength)))

    strength = _MOST_STRENGTH / max(float(np.median(variance)), _TINY)
    if not (excess > 0 and removed(strength) > 0):
        return _Found()
    if removed(strength) > excess:
        share = optimize.brentq(lambda share: removed(share * strength) - excess, 0, 1)
        strength *= share
    # The sum's standard error, over its slope in the size of the shrinkage.
    loss = shrinkage(above, variance, strength)
    corrected = predicted * np.exp(-loss)
    error = np.linalg.norm(corrected - values) / max(corrected @ loss, _TINY)
    return _Found(float(pivot), strength, min(float(error), 1.0))


def _narrowing_score(scored: Scored, height: Array, variance: Array) -> float:
    """The score test for a field whose held-out variance falls as its mean rises."""
    some = sample(len(height), MOST_SCORED)
    part = Scored(
        scored.distribution.part(some),
        scored.mean[some],
        scored.variance[some],
        scored.values[some],
        scored.side[some],
        scored.window,
    )
    wider = replace(part, variance=part.variance + _STEP * variance[some])
    gain, mean = wider.log_density() - part.log_density(), (height - variance / 2)[some]
    return -_standard_score((gain - gain.mean()) * (mean - mean.mean()))


def _standard_score(terms: Array) -> float:
    """A sum over its standard error."""
    return float(np.nan_to_num(terms.sum() / max(float(np.linalg.norm(terms)), _TINY)))


def _weight(score: float) -> float:
    return float(np.clip((score - _DOUBTFUL) / (_CLEAR - _DOUBTFUL), 0, 1))
