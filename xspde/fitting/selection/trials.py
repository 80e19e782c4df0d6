"""Candidates, fitted to the sample and scored."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xspde.common import Array, collected_warnings
from xspde.common.errors import conditioning_explained
from xspde.engines import resolution
from xspde.engines.data import Data
from xspde.engines.plan import Plan
from xspde.engines.posterior import Posterior
from xspde.engines.validation import leave_one_out
from xspde.estimation.estimate import estimate
from xspde.estimation.problem import Effort, Problem, make_space
from xspde.estimation.stages import Report, Status
from xspde.estimation.uncertainty import Entry
from xspde.fitting import calls
from xspde.fitting import keywords as fit_keywords
from xspde.fitting.keywords import FitKeywords
from xspde.fitting.mean import mean_count
from xspde.fitting.selection.sampling import Sample
from xspde.fitting.selection.tails import has_long_tails
from xspde.inputs.inputs import Inputs
from xspde.model.parameters import Parameters

if TYPE_CHECKING:
    from xspde.mesh.water import Water

_TOLERANCE = 0.1  # in log-likelihood, which is far under a near tie
_MOST_STEPS = 25
_OF_VALUES = ("transform", "family", "censored", "persistent")
_NEAR_TIE = 2.0  # in AIC
# What a larger model must gain. Over splits of public data, those that gained less predicted worse
# on average: a search favours whichever of its candidates was lucky.
_CLEAR_GAIN = 6.0
_UNDETERMINED = 6.0  # in AIC, for an estimate that ran to its bound, where AIC's theory fails


@dataclass(frozen=True, eq=False)
class Candidate:
    label: str  # how it differs from the model that it challenges
    keywords: FitKeywords
    wants_crps: bool = False
    sure: bool = False  # whether it is wanted whatever its score
    handicap: float = 0.0  # added to its score
    in_full: bool = False  # whether it is fitted to the end, also without a prospect of winning

    @property
    def final_keywords(self) -> FitKeywords:
        """The keywords of its fit to all the data, if it wins."""
        return self.keywords | {"calibrate": self.keywords.get("calibrate", True)}


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate that was fitted. It holds no factor, so that it is light to keep and to send."""

    candidate: Candidate
    parameters: Parameters
    table: dict[str, Entry]
    spread: Array  # (p,): of the residuals, on the model's scale
    log_likelihood: float  # on the data's scale
    count: float  # of the parameters, with the mean's
    penalty: float
    undetermined: int  # of its estimates
    crps: Array | None  # (p,): leave-one-out, on the data's scale
    long_tails: Array  # (p,): whether a variable's errors call for Student's t

    @property
    def aic(self) -> float:
        return 2 * self.count - 2 * self.log_likelihood

    @property
    def score(self) -> float:
        """The corrected AIC, by which candidates are judged. Lower is better."""
        return self.penalty - 2 * self.log_likelihood

    def is_tied_with(self, other: "Trial") -> bool:
        """Whether it is another model of the same values, and neither is clearly likelier."""
        ours, theirs = self.candidate.keywords, other.candidate.keywords
        is_alike = all(ours.get(name) == theirs.get(name) for name in _OF_VALUES)
        return self is not other and is_alike and abs(self.score - other.score) < _CLEAR_GAIN

    def beats(self, rival: "Trial") -> bool:
        return self.candidate.sure or self.score + self.candidate.handicap < score_to_beat(
            rival, self.count
        )


@dataclass(frozen=True, eq=False)
class Failure:
    candidate: Candidate
    reason: str


def score_to_beat(rival: Trial, count: float) -> float:
    """The score that a model of `count` parameters must beat. The simpler wins a near tie."""
    if count > rival.count:
        return rival.score - _CLEAR_GAIN
    return rival.score + (_NEAR_TIE if count < rival.count else -_NEAR_TIE)


@dataclass(frozen=True, eq=False)
class Bench:
    """Fits candidates, all to the same sample of the same data."""

    plain: Inputs  # with the coordinates and blunders that were found, and what was learnt
    sample: Sample
    water: "Water | None" = None  # if a boundary was given

    def run(self, candidate: Candidate, rival: Trial | None, report: Report) -> Trial:
        """Fit a candidate, starting from the model that it challenges."""
        inputs, problem = self._pose(candidate)
        if rival is not None:
            inputs = inputs.with_power(_warm_power(inputs, rival))
        data = self.sample.of(inputs.data)
        spread = data.residual_sds
        # The data carry the part of the Jacobian that moves with the Box–Cox powers.
        jacobian = (
            inputs.log_jacobian_of(self._sampled(inputs, inputs.exact_values)) - data.log_jacobian
        )

        goal = -np.inf
        if rival is not None:
            problem = _warm_start(problem, candidate, rival, spread)
            is_needed = candidate.wants_crps or candidate.sure or candidate.in_full
            if not (is_needed or problem.options.prior):
                goal = _winning_log_likelihood(data, problem, rival) - jacobian
        problem = replace(problem, effort=Effort(_TOLERANCE, goal))

        def report_on_data_scale(status: Status) -> None:
            report(status._replace(log_likelihood=status.log_likelihood + jacobian))

        with conditioning_explained():
            result = estimate(data, problem, report_on_data_scale)
            posterior = result.posterior
            undetermined = sum(note.alarm for note in result.at_bound)
            if problem.options.calibrate and rival is not None:
                undetermined = max(undetermined, rival.undetermined)  # which the priors only hide
            return Trial(
                candidate,
                posterior.parameters,
                result.table,
                spread,
                log_likelihood=posterior.conditioned.log_likelihood + jacobian,
                count=result.count + mean_count(data),
                penalty=_penalty(result.count, data) + _UNDETERMINED * undetermined,
                undetermined=undetermined,
                crps=self._crps(inputs, posterior) if candidate.wants_crps else None,
                long_tails=has_long_tails(posterior),
            )

    def inputs_of(self, candidate: Candidate) -> Inputs:
        return self._pose(candidate)[0]

    def on_mesh(self, trial: Trial) -> Posterior | None:
        """All the data under a trial's estimate on the mesh that a fit would give them, if any."""
        inputs, problem = self._pose(trial.candidate)
        data, options, parameters = inputs.data, problem.options, trial.parameters
        plan = Plan.of(data, parameters.process, options.engine, options.max_nodes)
        if not plan.suffices(data, parameters):
            plan = plan.slower(data, parameters.spde)
        if plan.engine != "mesh":
            return None
        meshing = resolution.automatic(data, parameters, plan.budget, submesh=options.submesh)
        return Posterior(data, parameters, plan, meshing, problem.mean_prior)

    def _pose(self, candidate: Candidate) -> tuple[Inputs, Problem]:
        """A candidate's problem, with few steps, and a mesh only if one or a coast was given."""
        dataset, located = self.plain.dataset, self.plain.options
        call = fit_keywords.parse(dataset, located.variables, candidate.keywords)
        # A varying range would need a mesh, so the candidates are compared without it.
        varying = dict(call.data_options.varying)
        varying.pop("range", None)
        data_options = replace(
            call.data_options,
            coords=located.coords,
            geometry=located.geometry,
            varying=varying,
            censored=located.censored,
            blunders=located.blunders,
        )
        steps = min(call.options.max_steps, _MOST_STEPS)
        # AIC needs the maximum. But beside a surface of the sd, the range drifts without a prior.
        options = replace(call.options, max_steps=steps, calibrate=varying.get("sd") == [])
        if options.nugget_kind == "bias-correction":  # it only polishes the likeliest nugget
            options = replace(options, nugget="estimate")
        with collected_warnings():
            inputs = Inputs(dataset, data_options, fixed=options.fixed, like=self.plain)
        problem = calls.pose(inputs, call._replace(options=options), self.water)
        return inputs, replace(problem, mesh_free=True, is_trial=True)

    def _sampled(self, inputs: Inputs, values: Array) -> Array:
        """The sample's part of an array that is shaped like the values, and NaN where they are."""
        masked = np.where(inputs.data.observed, values, np.nan)
        return self.sample.of(replace(inputs.data, values=masked)).values

    def _crps(self, inputs: Inputs, posterior: Posterior) -> Array:
        mean, variance = leave_one_out(posterior, by_site=False)
        n, _, count = inputs.values.shape
        rows, replicates = (
            self._sampled(inputs, numbers)
            for numbers in (np.arange(n)[:, None, None], np.arange(count))
        )
        scores = []
        for j in range(len(inputs.names)):
            seen = ~np.isnan(mean[:, j])
            index = rows[:, j][seen].astype(int), replicates[:, j][seen].astype(int)
            held_out = mean[:, j][seen], variance[:, j][seen]
            scored = inputs.scored(j, posterior.parameters, index, *held_out)
            scores.append(np.nanmean(scored.errors().crps))
        return np.array(scores)


def _warm_start(problem: Problem, candidate: Candidate, rival: Trial, spread: Array) -> Problem:
    warm, options = rival.parameters, problem.options
    ours, theirs = candidate.keywords, rival.candidate.keywords
    if any(ours.get(name) != theirs.get(name) for name in ("transform", "family")):
        warm = replace(warm.amplified(spread / rival.spread), families=())
    asked = (options.nu, options.alpha, options.noise_alpha, problem.start)
    if options.has_spde and all(value is None for value in asked):
        options = replace(options, alpha=2)  # or the start would bring its own smoothness
    return replace(problem, options=options).starting_at(warm)


def _winning_log_likelihood(data: Data, problem: Problem, rival: Trial) -> float:
    """The least log-likelihood with which a problem could come near to beating the rival."""
    count = len(make_space(data, problem).free)
    # Not the whole of a clear gain, because the optimiser may be slow to start.
    score = max(score_to_beat(rival, count + mean_count(data)), rival.score - _NEAR_TIE)
    return (_penalty(count, data) - score) / 2


def _warm_power(inputs: Inputs, rival: Trial) -> Array | None:
    """The rival's Box–Cox powers, for the variables that have one in both."""
    powered, known = inputs.data.powered, rival.parameters.power
    if powered is None or known is None:
        return None
    return np.where(np.isnan(known + powered.power), powered.power, known)


def _penalty(count: float, data: Data) -> float:
    """AIC's penalty, with AICc's correction for few values, and with more expensive means.

    A mean can take up a field's longest waves, and so gains more likelihood than AIC allows for.
    Each of its coefficients costs the log of its number of values, as in BIC.
    """
    values = int(data.observed.sum())
    for_each_mean = values / data.size / (data.replicate_count if data.separate else 1)
    price = 2 * count + max(np.log(for_each_mean), 2) * mean_count(data)
    return price * values / max(values - count - mean_count(data) - 1, 1)
