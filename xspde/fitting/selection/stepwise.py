"""The stepwise search. Each candidate challenges the best model so far, and starts from it."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import cast

import numpy as np

from xspde.common.threads import Runner
from xspde.common.types import TransformName
from xspde.engines.choice import EXACT_LIKELIHOOD
from xspde.estimation.stages import Report, Status, silent
from xspde.fitting.combinations import excluded_by
from xspde.fitting.keywords import FitKeywords, without
from xspde.fitting.progress import CallbackError, Reporter
from xspde.fitting.selection import kinds, tails, transforms
from xspde.fitting.selection.questions import (
    ROUNDS,
    FreeSmoothness,
    Question,
    RegionalNugget,
    RegionalSpread,
    ReplicateLevels,
)
from xspde.fitting.selection.trials import Bench, Candidate, Failure, Trial
from xspde.inputs.inputs import Inputs
from xspde.parameters.options import FitOptions

POWERS = "Box–Cox powers"  # the label of the candidate that decides the transforms
_COARSENED = 1.5  # times the edges that the data could use


class Stepwise:
    """One search. `held` are the user's keywords, which give the plain `options` and `inputs`.

    Attributes
    ----------
    tried
        Every candidate's result, in order.
    leaders
        The models that have been the best so far, the winner last.
    kinds
        The kind of each variable that did not look Gaussian at first.
    asked
        The questions that were open.
    unsound
        The questions whose candidate scored better only by standing in for something else.
    """

    def __init__(
        self,
        bench: Bench,
        held: FitKeywords,
        guessed: dict[str, kinds.Kind],
        options: FitOptions,
        inputs: Inputs,
        reporter: Reporter,
        run: Runner | None,
    ) -> None:
        self._bench = bench
        self._inputs = inputs
        self._reporter = reporter
        self._run = run
        self._options = options
        self._excluded = excluded_by(inputs, options)
        self.held = held
        self.kinds = guessed
        self.transformable = transforms.candidates(held, options, inputs)
        self.asked: list[Question] = []
        self.unsound: list[Question] = []

        # What is wrong with the plain model is wrong with the call, so its error is not caught.
        keywords = kinds.with_kinds(held, held, guessed, inputs.names)
        plain = Candidate("the plain model", keywords, wants_crps=bool(self.transformable))
        self.leaders = [bench.run(plain, None, reporter.at(plain.label))]
        self.tried: list[Trial | Failure] = [self.leader]

    @property
    def leader(self) -> Trial:
        return self.leaders[-1]

    @property
    def keywords(self) -> FitKeywords:
        return self.leader.candidate.keywords

    @property
    def weighed(self) -> frozenset[str]:
        """The keywords, other than the user's, with which some candidate was fitted."""
        fitted = [result.candidate.keywords for result in self.tried if isinstance(result, Trial)]
        return frozenset().union(*fitted).difference(self.held)

    def run(self) -> None:
        first, *later = ROUNDS
        self._ask([*first, ReplicateLevels(self._inputs)], wants_crps=bool(self.transformable))
        self._challenge_kinds(kinds.rivals_of_counts(self.kinds, self._inputs))
        self.transformable = transforms.candidates(self.held, self._options, self._inputs)
        self._choose_transforms()
        self._challenge_kinds(
            kinds.rivals_of_zeros(self.kinds, self.held, self._options, self._inputs)
        )
        for questions in later:
            self._ask(questions)
        self._reconsider_smoothness()
        self._prune()
        sampled = len(self._bench.sample.rows) < len(self._inputs.data.points)
        if sampled and not self.leader.parameters.temporal.links:
            with suppress(ValueError, np.linalg.LinAlgError):  # the final fit will meet it too
                self._weigh_the_mesh()
        # These come late, because they make every later fit several times as expensive.
        spread = RegionalSpread()
        self._ask([spread])
        if spread in self.unsound or spread not in self.asked:
            self._ask([RegionalNugget()])
        data = self._inputs.data
        has_many_means = data.extents is not None and data.largest_group > EXACT_LIKELIHOOD
        if not (sampled or has_many_means):  # on large data, a t costs too much for its gain
            self._try_long_tails()

    def rivals(self, winner: Trial, spanning_range: float | None) -> list[Trial]:
        """The winner's nearest tie, and the likeliest model whose longest scale has this range."""
        tied = [own for own in self.tried if isinstance(own, Trial) and own.is_tied_with(winner)]
        spanning = []
        if spanning_range is not None and self._options.has_spde:
            results = self._try(self._spanning(winner, spanning_range))
            spanning = [result for result in results if isinstance(result, Trial)]
        return [min(some, key=lambda trial: trial.score) for some in (spanning, tied) if some]

    def _spanning(self, winner: Trial, range_: float) -> list[Candidate]:
        """The likelihood's other peak, at which one of the scales is long, and one scale more."""
        if not self.held.keys().isdisjoint(("fixed", "start")):
            return []
        scales = len(winner.parameters.process.scales)
        counts = {"one of its scales as wide as the gaps": scales} if scales > 1 else {}
        if "scales" not in self.held:
            counts["a further scale as wide as the gaps"] = scales + 1
        candidates = []
        for label, count in counts.items():
            fixed = {f"range[{name}]@{count}": range_ for name in self._inputs.names}
            keywords = winner.candidate.keywords | {"scales": count, "fixed": fixed}
            candidates.append(Candidate(label, keywords, in_full=True))
        return candidates

    def _is_open(self, question: Question) -> bool:
        return question.is_open(self.keywords, self._excluded) and question.is_worth_asking(
            self.keywords, self._options, self._inputs
        )

    def _ask(self, questions: Sequence[Question], *, wants_crps: bool = False) -> None:
        """Take the best change, and then each other good one if it still helps."""
        questions = [question for question in questions if self._is_open(question)]
        self.asked += questions
        candidates = []
        for question in questions:
            sure = question.is_evident(self._inputs, self.leader.parameters)
            keywords = self.keywords | question.change
            candidates.append(Candidate(question.label, keywords, wants_crps, sure))
        results = self._try(candidates)
        good = []
        for result, question in zip(results, questions, strict=True):
            if isinstance(result, Trial) and result.beats(self.leader):
                if question.is_sound(self._inputs, result.parameters):
                    good.append((result, question))
                else:
                    self.unsound.append(question)
        changed: set[str] = set()
        for result, question in sorted(good, key=lambda pair: pair[0].score):
            if not changed:
                self.leaders.append(result)
            elif changed.isdisjoint(question.change):
                self._challenge(self._changed(f"{question.label} too", question.change, wants_crps))
            changed.update(question.change)

    def _challenge_kinds(self, rivals: Iterable[kinds.Rival]) -> None:
        for rival in list(rivals):
            changed = self.kinds | {rival.variable: rival.kind}
            keywords = kinds.with_kinds(self.keywords, self.held, changed, self._inputs.names)
            # A transform may follow, which is judged against the CRPS.
            wants_crps = bool(self.transformable) or rival.handicap > 0
            candidate = Candidate(rival.label, keywords, wants_crps, handicap=rival.handicap)
            self._challenge(candidate)
            if self.leader.candidate is candidate:
                self.kinds, self._inputs = changed, self._bench.inputs_of(candidate)

    def _choose_transforms(self) -> None:
        if not self.transformable:
            return
        names = self._inputs.names
        powers: dict[str, TransformName] = dict.fromkeys(self.transformable, "boxcox")
        everywhere = transforms.as_argument(powers, names)
        (powered,) = self._try([self._changed(POWERS, {"transform": everywhere}, True)])
        if isinstance(powered, Failure):
            return
        wanted = transforms.as_argument(
            transforms.simplest(self._inputs, self.leader, powered), names
        )
        if wanted is None:
            return
        self.leaders.append(powered)
        if wanted != everywhere:
            keywords = self.keywords | {"transform": wanted}
            (simpler,) = self._try([Candidate("simpler transforms", keywords, sure=True)])
            if isinstance(simpler, Trial):
                self.leaders[-1] = simpler

    def _reconsider_smoothness(self) -> None:
        """Ask about the smoothness again, which an anisotropy or a second scale can hide."""
        question, process = FreeSmoothness(), self.leader.parameters.process
        first = self.leaders[0].parameters.process
        reshaped = (process.stretched, len(process.scales)) != (first.stretched, len(first.scales))
        if reshaped and self._is_open(question):
            self._challenge(self._changed(f"{question.label} again", question.change))

    def _prune(self) -> None:
        """Undo each change that only stood in for a later one, as an anisotropy for a trend."""
        for question in self.asked:
            # The latest change has just beaten the model without it.
            before = self.leaders[max(len(self.leaders) - 2, 0)].candidate.keywords
            if question.prunable and question.is_taken(before) and question.is_taken(self.keywords):
                rest = without(self.keywords, question.change)
                self._challenge(Candidate(f"the same without {question.label}", rest))

    def _weigh_the_mesh(self) -> None:
        """Undo a free smoothness if the coarser mesh that it needs loses more than it gains."""
        question = FreeSmoothness()
        if not question.is_taken(self.keywords) or "nu" in self.held:
            return
        posterior = self._bench.on_mesh(self.leader)
        if (
            posterior is None
            or posterior.meshing is None
            or posterior.meshing.coarsened < _COARSENED
        ):
            return
        fractional = posterior.conditioned.log_likelihood
        del posterior  # free its factor

        keywords = without(self.keywords, question.change)
        simpler = Candidate("the default smoothness, on a finer mesh", keywords, sure=True)
        (whole,) = self._try([simpler])
        if isinstance(whole, Failure):
            return
        finer = self._bench.on_mesh(whole)
        if finer is not None and finer.conditioned.log_likelihood > fractional:
            self.leaders.append(whole)

    def _try_long_tails(self) -> None:
        """Try Student's t. It comes last, as a skew or a varying spread gives long tails too."""
        is_ruled_out = "family" in self.held or self.keywords.get("varying")
        if is_ruled_out or not self.leader.long_tails.any():
            return
        options = self._bench.inputs_of(self.leader.candidate).options
        families = tails.families(options, self.leader.long_tails)
        if families != options.family:
            family = transforms.as_argument(families, options.variables)
            self._challenge(self._changed(tails.LABEL, cast(FitKeywords, {"family": family})))

    def _changed(self, label: str, change: FitKeywords, wants_crps: bool = False) -> Candidate:
        return Candidate(label, self.keywords | change, wants_crps)

    def _challenge(self, candidate: Candidate) -> None:
        (result,) = self._try([candidate])
        if isinstance(result, Trial) and result.beats(self.leader):
            self.leaders.append(result)

    def _try(self, candidates: list[Candidate]) -> list[Trial | Failure]:
        if self._run is None:
            results = [
                _attempt(candidate, self._bench, self.leader, self._reporter.at(candidate.label))
                for candidate in candidates
            ]
        else:
            results = self._run(_attempt, candidates, self._bench, self.leader)
            sites = len(self._bench.sample.rows)
            for result in results:
                if isinstance(result, Trial):
                    self._reporter.at(result.candidate.label)(
                        Status(result.log_likelihood, 0, sites)
                    )
        self.tried += results
        return results


def _attempt(
    candidate: Candidate, bench: Bench, rival: Trial, report: Report = silent
) -> Trial | Failure:
    try:
        return bench.run(candidate, rival, report)
    except CallbackError:
        raise
    except Exception as error:  # whatever stops one candidate, the others may still do
        return Failure(candidate, str(error) or type(error).__name__)
