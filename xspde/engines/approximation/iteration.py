"""Conditioning on any data: factor, read each η, update the pseudo-observations, and repeat."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xspde.common import Array
from xspde.common.errors import UnsettledError
from xspde.common.threads import Runner
from xspde.engines.approximation.acceleration import Accelerator, distance
from xspde.engines.approximation.rules import (
    AnyRule,
    Marginals,
    Pace,
    PseudoObservations,
    Values,
    rule_for,
)
from xspde.engines.data import Data
from xspde.engines.derivatives import PseudoObservationTerms, shifts_of
from xspde.engines.engine import Engine
from xspde.engines.likelihood import Conditioned
from xspde.engines.mean import MeanPrior
from xspde.model.families.base import MOST_CONSTANTS
from xspde.model.parameters import Parameters

TOLERANCE = 1e-7  # in log-likelihood

_MOST_SWEEPS = 200
_GOOD_ENOUGH = 1e-2  # after so many sweeps
_QUICK = 0.05  # of the distance, that is left after two sweeps
_POOR, _POOR_EACH = 2.0, 0.1  # an error in log-likelihood
_STEP = 1e-5  # of a central difference in a constant, relative to it


def condition(
    data: Data,
    engine: Engine,
    parameters: Parameters,
    mean_prior: MeanPrior | None = None,
    run: Runner | None = None,
    tolerance: float = TOLERANCE,
) -> Conditioned:
    """Pseudo-observations start at those of the `data`, and end in the result's data."""
    state, sd_factors = engine.at(parameters), engine.sd_factors(parameters)
    if not data.is_pseudo.any():
        return Conditioned(data, state, mean_prior, run, sd_factors)

    accelerator, accelerated = Accelerator(), {Pace.SLOW}
    distances = [np.inf, np.inf]
    for remaining in reversed(range(_MOST_SWEEPS)):
        conditioned = Conditioned(data, state, mean_prior, run, sd_factors)
        with np.errstate(all="ignore"):  # parameters that are far off give no finite distance
            sweep = _Sweep(conditioned, parameters)
        if not np.isfinite(sweep.distance):
            break
        if sweep.distance < (tolerance if remaining else _GOOD_ENOUGH):
            conditioned.of_pseudo_observations = sweep.terms()
            return conditioned
        distances.append(sweep.distance)
        if distances[-1] > _QUICK * distances[-3]:
            accelerated.add(Pace.QUICK)
        data = sweep.next_data(accelerator, accelerated)
        del conditioned  # free its factors before the next are made
    raise UnsettledError


class _Sweep:
    """What one factorisation says of the pseudo-observations, which lie variable by variable."""

    def __init__(self, conditioned: Conditioned, parameters: Parameters) -> None:
        data = self._data = conditioned.data
        responses = data.responses
        assert responses is not None
        self._weights, self._pull, inverse = _solved(conditioned)
        self._rules: dict[int, AnyRule] = {}
        for j in np.flatnonzero(data.is_pseudo.any(axis=(0, 2))).tolist():
            old = data.values, data.error - responses.known, responses.shift
            solved = self._entries(j, self._weights, self._pull, inverse)
            marginals = Marginals(
                responses.spread[j], PseudoObservations(*self._entries(j, *old)), *solved
            )
            arrays = responses.measured, responses.size, responses.side, responses.offset
            values = Values(*self._entries(j, *arrays, responses.plain))
            self._rules[j] = rule_for(parameters.family(j), values, marginals, responses)

        self._proposed = {j: rule.propose() for j, rule in self._rules.items()}
        self.distance = sum(
            distance(rule.marginals, self._proposed[j]) for j, rule in self._rules.items()
        )

    def _entries(self, j: int, *arrays: Array) -> Iterator[Array]:
        """The entries of each array that belong to a variable's pseudo-observations."""
        mask = self._data.is_pseudo[:, j]
        return (np.broadcast_to(array[:, j], mask.shape)[mask] for array in arrays)

    def next_data(self, accelerator: Accelerator, accelerated: set[Pace]) -> Data:
        data, chosen = self._data, dict(self._proposed)
        slow = [j for j, rule in self._rules.items() if rule.pace in accelerated]
        if slow:
            pairs = [(self._rules[j].marginals, self._proposed[j]) for j in slow]
            chosen |= zip(slow, accelerator.next(pairs), strict=True)
        values, shift = data.values.copy(), np.zeros(data.values.shape)
        error = data.known_error + np.zeros(data.values.shape)
        for j, new in chosen.items():
            mask = data.is_pseudo[:, j]
            values[:, j][mask], shift[:, j][mask] = new.value, new.shift
            error[:, j][mask] += new.variance
        return data.with_pseudo_observations(values, error, shift)

    def terms(self) -> PseudoObservationTerms:
        p, responses = self._data.size, self._data.responses
        assert responses is not None
        # The Gaussian likelihood is of the shifted values, and this takes the shifts out again.
        total = np.sum(responses.shift * (self._weights - self._pull / 2))
        gradient, as_nugget = np.zeros((2, p, MOST_CONSTANTS))
        information = np.zeros((p, MOST_CONSTANTS, MOST_CONSTANTS))
        for j, rule in self._rules.items():
            total += rule.terms().sum()
            scores = _scores(rule)
            of_nugget = (rule.marginals.weights**2 - rule.marginals.inverse) / 2
            gradient[j] = scores.sum(axis=1)
            as_nugget[j] = scores @ of_nugget / (of_nugget @ of_nugget)
            remainder = scores - np.outer(as_nugget[j], of_nugget)
            information[j] = remainder @ remainder.T
        return PseudoObservationTerms(
            float(total), gradient, as_nugget, information, self._is_poor()
        )

    def _is_poor(self) -> bool:
        """Whether some rule's error is large for how many numbers its values determine."""
        for rule in self._rules.values():
            determined = np.sum(
                rule.marginals.variance / rule.marginals.pseudo_observations.variance
            )
            if abs(rule.error()) > _POOR + _POOR_EACH * determined:
                return True
        return False


def _scores(rule: AnyRule) -> Array:
    """(constants, values): each value's share of the gradient in its family's constants."""
    scores = np.zeros((MOST_CONSTANTS, len(rule.values.plain)))
    for k, (name, value) in enumerate(rule.family.constants.items()):
        above, below = (
            rule.terms_under(replace(rule.family, **{name: value * (1 + step)}))
            for step in (_STEP, -_STEP)
        )
        scores[k] = (above - below) / (2 * _STEP * value)
    return scores


def _solved(conditioned: Conditioned) -> Array:
    """(3, n, p, R): V⁻¹ times the residuals and the shifts, and its diagonal.

    Here V includes the basis effects. In tiles, V⁻¹ is the signed sum of theirs.
    """
    data = conditioned.data
    solved = np.zeros((3, *data.values.shape))
    number = np.cumsum(data.is_pseudo).reshape(data.values.shape) - 1
    of_random = np.zeros((data.is_pseudo.sum(), conditioned.random.root.shape[1]))  # V⁻¹ Z Σ^½
    by_group = conditioned.over_groups(_of_group)
    for group, (*arrays, random) in zip(conditioned.groups, by_group, strict=True):
        for total, array in zip(solved, arrays, strict=True):
            total[group.index] += group.sign * array
        row, j, _ = in_group = np.nonzero(data.is_pseudo[group.index])
        of_random[number[group.index][in_group]] += group.sign * random[row, j]
    solved[2][data.is_pseudo] -= np.sum(of_random**2, axis=1)
    return solved


def _of_group(conditioned: Conditioned, index: int) -> list[Array]:
    part = conditioned.part(index)
    group, solver, weights = part.group, part.solver, part.solution.weights
    pull = shift = part.unexplained(shifts_of(conditioned.data, group))
    if shift.any():
        pull = solver.solve(shift).weights
    sd = 1 if group.sd is None else group.sd[..., None]
    inverse = solver.inverse_blocks(cross=False).diagonal(axis1=1, axis2=2)[..., None] / sd
    arrays = weights @ part.mean.to_residuals, pull, inverse, weights @ part.to_random
    return [array / sd for array in arrays]
