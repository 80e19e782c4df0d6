"""A search as a table and as a few sentences."""

import numpy as np

from xspde.common.messages import Code, Phrase, listed
from xspde.fitting import keywords
from xspde.fitting.fitted import Fitted, Selection, SelectionLine
from xspde.fitting.selection import kinds, tails, transforms
from xspde.fitting.selection.sampling import Sample
from xspde.fitting.selection.stepwise import POWERS, Stepwise
from xspde.fitting.selection.trials import Failure, Trial, score_to_beat


def describe(
    search: Stepwise, sample: Sample, winner: Trial, fitted: Fitted, gain: float | None
) -> Selection:
    """`gain` is that of a winner that was taken for how it fills gaps."""
    lines = tuple(_line(search, result, winner) for result in search.tried)
    code = keywords.code(fitted.inputs.names, winner.candidate.final_keywords)
    return Selection(lines, _sentences(search, sample, winner, fitted, gain), code)


def _line(search: Stepwise, result: Trial | Failure, winner: Trial) -> SelectionLine:
    candidate, held = result.candidate, search.held
    chosen = [f"{name}={value!r}" for name, value in candidate.keywords.items() if name not in held]
    described = candidate.label, ", ".join(chosen)
    if isinstance(result, Failure):
        return SelectionLine(
            *described, np.nan, np.nan, np.nan, np.nan, f"failed: {result.reason}", False
        )
    outcome = "not taken"
    if result is winner:
        outcome = "chosen"
    elif result in search.leaders:
        outcome = "the best so far"
    figures = result.count, float(result.log_likelihood), float(result.aic), float(result.score)
    return SelectionLine(*described, *figures, outcome, result is winner)


def _sentences(
    search: Stepwise, sample: Sample, winner: Trial, fitted: Fitted, gain: float | None
) -> tuple[str, ...]:
    chosen = winner.candidate.keywords
    taken = [question for question in search.asked if question.is_taken(chosen)]
    sentences = [_how(len(search.tried), sample, fitted)]
    sentences += kinds.sentences(search.kinds, fitted)
    if search.transformable and "transform" in chosen:
        sentences.append(transforms.sentence(fitted))
    sentences += [question.sentence(fitted) for question in taken]
    if gain is not None:
        sentences.append(
            f"The gaps are wide, and this model filled hidden ones like them with a {gain:.1%} "
            "lower CRPS than the one that the likelihood chose."
        )
        if "fixed" in chosen and "fixed" not in search.held:
            sentences.append("Its longest range is not estimated, but set to span the gaps.")
    if winner.candidate.label == tails.LABEL:
        sentences.append(tails.sentence(fitted))
    if len(sentences) == 1:
        sentences.append("The plain model won.")

    failed = [result.candidate.label for result in search.tried if isinstance(result, Failure)]
    failed = [label for label in failed if all(label != question.label for question in taken)]
    unsound = [question.label for question in search.unsound]
    # Each change that was left out, with the label of its line in the table.
    left = {question.label: question.label for question in search.asked if question not in taken}
    if search.transformable and "transform" not in chosen:
        left = {"a transform": POWERS} | left
    better = [
        result.candidate.label
        for result in search.tried
        if isinstance(result, Trial) and result.score < score_to_beat(winner, result.count)
    ]
    idle = [words for words, label in left.items() if label not in failed + unsound + better]
    if idle:
        sentences.append(f"There was no clear gain from {listed(idle, 'or')}.")
    overruled = [words for words, label in left.items() if label in better and label not in unsound]
    if overruled:
        sentences.append(
            f"The model with {listed(overruled, 'or')} scored better, but is not taken: the gain "
            "did not hold up in a further check, on held-out values or on all the data."
        )
    if unsound:
        sentences.append(
            f"The model with {listed(unsound, 'or')} scored better, but is not taken: with so long "
            "a range, it may only mimic a trend."
        )
    if failed:
        sentences.append(f"The model with {listed(failed, 'or')} could not be fitted.")
    return tuple(sentences)


def _how(count: int, sample: Sample, fitted: Fitted) -> str:
    data, parts = fitted.inputs.data, []
    if len(sample.rows) < len(data.points):
        parts.append(f"{len(sample.rows):,} of the {len(data.points):,} sites")
    if len(sample.replicates) < data.replicate_count:
        what = "replicates" if fitted.inputs.options.time is None else "times"
        parts.append(f"{len(sample.replicates):,} of the {data.replicate_count:,} {what}")
    on = f", on {listed(parts)}" if parts else ""
    models = f"{count} model{'s' if count > 1 else ''}"
    return Phrase(Code("autofit", "The search"), f" compared {models} by likelihood{on}.")
