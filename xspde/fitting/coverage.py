"""The notes on intervals that do not hold: for few values, for outliers, or in one group."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from xspde.common import Array, robust
from xspde.common.messages import Argument, Code, Message, Note, Phrase
from xspde.estimation.regions import miscalibration, regions, stretches
from xspde.estimation.uncertainty import Z95
from xspde.estimation.widening import shortfall
from xspde.fitting.evidence import Evidence
from xspde.fitting.outliers import usual_error
from xspde.inputs.blunders import blunders_of
from xspde.inputs.naming import describe

_TOO_NARROW = 4 / 3  # in variance, at which 95% intervals hold 91%
_WEIGHTY, _BENDING = 0.1, 0.5  # what outliers add to the other values' squared errors
_FAR_OUT = 3.0  # the span of all the values, over that of the others
_MONTHS = 12


def few_values(evidence: Evidence, j: int) -> Iterator[Note]:
    options, estimate = evidence.options, evidence.estimate
    if options is None or options.calibrate or not estimate.count:
        return
    factor = shortfall(estimate.posterior, estimate.count)[j]
    if factor > _TOO_NARROW:
        held = 2 * special.ndtr(Z95 / np.sqrt(factor)) - 1
        yield Note(
            f"{evidence.inputs.names[j]!r} has only {evidence.data.observed[:, j].sum():,} "
            "values, too few for the intervals of this fit, which takes its estimates for the "
            f"truth. Those of 95% will hold about {held:.0%} or less.",
            Phrase("Use ", Argument("calibrate", True), ", or use autofit."),
            names=[evidence.inputs.names[j]],
            alarm=True,
        )


def outliers(evidence: Evidence, j: int) -> Iterator[Note]:
    inputs, name = evidence.inputs, evidence.inputs.names[j]
    if not evidence.estimate.count:
        return  # a given model need not suit the data
    count, sizes = int(evidence.data.observed[:, j].sum()), evidence.surprises(j)
    # Among few values, one that is less than gross still weighs on the estimates.
    limit = np.clip(np.sqrt(_WEIGHTY * count), robust.wild(count), robust.gross(count))
    has_t = inputs.options.family.get(name) == "student_t"  # to which nothing is surprising
    if not (has_t or (sizes > limit * min(usual_error(sizes), 1)).any()):
        return  # which spares most fits the search
    found = evidence.outliers[j]
    is_used = ~inputs.set_aside[found.rows, j, found.replicates]
    wild = np.flatnonzero(is_used & (np.abs(found.surprise) > limit))
    if not len(wild):
        return
    rows, replicates = found.rows[wild], found.replicates[wild]
    finding = Message(
        f"{len(wild)} value(s) of {name!r} lie over {np.floor(limit):g} sd from what the others "
        f"predict, the worst {describe(inputs, j, rows[0], replicates[0])}, where "
        f"{found.expected[wild[0]]:.4g} was expected.",
        Code("fit.outliers() lists them."),
        names=[name],
    )
    # Real data often have long tails, for which a note will do.
    bends = np.sum(found.surprise[wild] ** 2) > _BENDING * count
    is_screened = inputs.options.screen or evidence.weighed
    if name in inputs.options.family:
        yield Note(finding)
    elif bends and not is_screened and len(blunders_of(inputs, j).rows):
        remedy = Phrase("If they are wrong, correct them or use ", Argument("screen", True), ".")
        yield Note(finding, "They distort the fit.", remedy, alarm=True)
    elif _stand_far_out(inputs.exact_values[:, j], rows, replicates):
        weight = "They are used, and weigh heavily on maps and totals."
        yield Note(finding, weight, "Check that they are right.", alarm=True)
    else:
        yield Note(finding)


def _stand_far_out(values: Array, rows: Array, replicates: Array) -> bool:
    others = values.copy()
    others[rows, replicates] = np.nan
    span = np.nanmax(others) - np.nanmin(others)
    return bool(np.nanmax(values) - np.nanmin(values) > _FAR_OUT * span)


def groups(evidence: Evidence, j: int) -> Iterator[Note]:
    """At most one note on space and one on time, each of the first grouping that shows a fault."""
    if not evidence.estimate.count:
        return
    surprises, name = evidence.surprises(j), evidence.inputs.names[j]
    for groupings, locate, remedy in (
        (_in_space, _middle, _remedy_in_space),
        (_in_time, _span, _remedy_in_time),
    ):
        for words, numbers in groupings(evidence, ~np.isnan(surprises)):
            found = miscalibration(numbers, surprises)
            if found is not None:
                yield Note(
                    f"The intervals of {name!r} are too narrow or too wide {words}: those of 95% "
                    f"hold from {found.least:.0%} of the held-out values, "
                    f"{locate(evidence, found.worst)}, to {found.most:.0%}.",
                    Phrase(remedy(evidence), "."),
                    names=[name],
                    alarm=found.is_poor,
                )
                break


def _in_space(evidence: Evidence, seen: Array) -> Iterator[tuple[str, Array]]:
    yield "in some regions", regions(evidence.data.points, seen)
    if seen.shape[1] > 1:
        yield "at some stations", evidence.data.places[1][:, None]


def _in_time(evidence: Evidence, seen: Array) -> Iterator[tuple[str, Array]]:
    replicates = evidence.inputs.replicates
    if replicates.count == 1:
        return
    if replicates.time is None:
        yield "in some replicates", np.arange(replicates.count)
        yield "in some runs of replicates", stretches(np.arange(replicates.count), seen)
        return
    times, year = replicates.timeline().times, replicates.time.clock.year
    if year is not None and np.ptp(times) > year:
        yield "in some seasons", np.floor(times / year % 1 * _MONTHS).astype(int)
    yield "in some periods", stretches(times, seen)
    yield "at some times", np.arange(replicates.count)


def _middle(evidence: Evidence, worst: Array) -> str:
    rows = np.flatnonzero(worst.any(axis=1))
    points = evidence.data.points[rows]
    middle = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
    return f"about {evidence.place(rows[middle])}"


def _span(evidence: Evidence, worst: Array) -> str:
    """One replicate of the group, which a season or a period lies about."""
    numbers = np.flatnonzero(worst.any(axis=0))
    word = "at" if len(numbers) == 1 else "about"
    return f"{word} {evidence.inputs.replicates.describe(numbers[len(numbers) // 2])}"


def _remedy_in_space(evidence: Evidence) -> str:
    if "varying" in evidence.weighed:
        return Phrase(
            Code("autofit", "The search"),
            " found no cure. Add a covariate, or fit such regions separately",
        )
    options = evidence.inputs.options
    if options.varying or options.family:
        return "Check those stations, add a covariate, or fit such regions separately"
    return Phrase(
        "Use ",
        Argument("varying", ["sd", "nugget"]),
        ", or a transform if the spread grows with the values",
    )


def _remedy_in_time(evidence: Evidence) -> str:
    return "Fit such times separately, or let the sd follow a covariate that tells them apart"
