"""The notes on intervals that do not hold: for few values, for outliers, or in one group."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from xspde.common import Array, robust
from xspde.common.messages import Argument, Code, Note, Phrase
from xspde.estimation.regions import miscalibration, regions, stretches
from xspde.estimation.uncertainty import Z95
from xspde.estimation.widening import shortfall
from xspde.fitting.evidence import VariableEvidence
from xspde.fitting.outliers import usual_error
from xspde.inputs.blunders import blunders_of
from xspde.inputs.naming import describe

USE_CALIBRATE = Phrase("Use ", Argument("calibrate", True), Code(", or use autofit"), ".")

_TOO_NARROW = 4 / 3  # in variance, at which 95% intervals hold 91%
_WEIGHTY, _BENDING = 0.1, 0.5  # what outliers add to the other values' squared errors
_FAR_OUT = 3.0  # the span of all the values, over that of the others
_MONTHS = 12


def few_values(variable: VariableEvidence) -> Iterator[Note]:
    options = variable.fit.options
    if options is None or options.calibrate or not variable.is_estimated:
        return
    factor = shortfall(variable.posterior, variable.fit.estimate.count)[variable.j]
    if factor > _TOO_NARROW:
        held = 2 * special.ndtr(Z95 / np.sqrt(factor)) - 1
        yield variable.note(
            f"{variable.name!r} has only {variable.count:,} values, too few for the intervals of "
            "this fit, which takes its estimates for the truth. Those of 95% will hold about "
            f"{held:.0%} or less.",
            USE_CALIBRATE,
            alarm=True,
        )


def outliers(variable: VariableEvidence) -> Iterator[Note]:
    if not variable.is_estimated:
        return  # a given model need not suit the data
    inputs, j, count, sizes = variable.inputs, variable.j, variable.count, variable.surprises
    # Among few values, one that is less than gross still weighs on the estimates.
    limit = np.clip(np.sqrt(_WEIGHTY * count), robust.wild(count), robust.gross(count))
    has_t = variable.family.name == "student_t"  # to which nothing is surprising
    if not (has_t or (sizes > limit * min(usual_error(sizes), 1)).any()):
        return  # which spares most fits the search
    found = variable.fit.outliers[j]
    is_used = ~inputs.set_aside[found.rows, j, found.replicates]
    wild = np.flatnonzero(is_used & (np.abs(found.surprise) > limit))
    if not len(wild):
        return
    rows, replicates = found.rows[wild], found.replicates[wild]
    finding = variable.note(
        f"{len(wild)} value(s) of {variable.name!r} lie over {np.floor(limit):g} sd from what the "
        f"others predict, the worst {describe(inputs, j, rows[0], replicates[0])}, where "
        f"{found.expected[wild[0]]:.4g} was expected.",
        Code("fit.outliers() lists them."),
    )
    # Real data often have long tails, for which a note will do.
    bends = np.sum(found.surprise[wild] ** 2) > _BENDING * count
    is_screened = inputs.options.screen or variable.fit.weighed
    if variable.name in inputs.options.family:
        yield finding
    elif bends and not is_screened and len(blunders_of(inputs, j).rows):
        remedy = Phrase("If they are wrong, correct them or use ", Argument("screen", True), ".")
        yield Note(finding, "They distort the fit.", remedy, alarm=True)
    elif _stand_far_out(inputs.exact_values[:, j], rows, replicates):
        weight = "They are used, and weigh heavily on maps and totals."
        yield Note(finding, weight, "Check that they are right.", alarm=True)
    else:
        yield finding


def _stand_far_out(values: Array, rows: Array, replicates: Array) -> bool:
    others = values.copy()
    others[rows, replicates] = np.nan
    span = np.nanmax(others) - np.nanmin(others)
    return bool(np.nanmax(values) - np.nanmin(values) > _FAR_OUT * span)


def in_space(variable: VariableEvidence) -> Iterator[Note]:
    """A note if the coverage differs between regions, or else between stations."""
    if not variable.is_estimated:
        return
    data, options = variable.data, variable.inputs.options

    def middle(worst: Array) -> str:
        rows = np.flatnonzero(worst.any(axis=1))
        distances = np.linalg.norm(data.points[rows] - data.points[rows].mean(axis=0), axis=1)
        return f"about {variable.fit.place(rows[distances.argmin()])}"

    groupings = {"in some regions": regions(data.points, ~np.isnan(variable.surprises))}
    if data.replicate_count > 1:
        groupings["at some stations"] = data.places[1][:, None]
    remedy: str = Phrase(
        "Use ",
        Argument("varying", ["sd", "nugget"]),
        ", or a transform if the spread grows with the values.",
    )
    if "varying" in variable.fit.weighed:
        remedy = Phrase(
            Code("autofit", "The search"),
            " found no cure. Add a covariate, or fit such regions separately.",
        )
    elif options.varying or options.family or options.areas:
        remedy = "Check those stations, add a covariate, or fit such regions separately."
    yield from _uneven_coverage(variable, groupings, middle, remedy)


def in_time(variable: VariableEvidence) -> Iterator[Note]:
    """A note if the coverage differs between seasons, periods, times or replicates."""
    replicates = variable.inputs.replicates
    if not variable.is_estimated or replicates.count == 1:
        return

    def middle(worst: Array) -> str:
        numbers = np.flatnonzero(worst.any(axis=0))
        word = "at" if len(numbers) == 1 else "about"
        return f"{word} {replicates.describe(numbers[len(numbers) // 2])}"

    seen, each = ~np.isnan(variable.surprises), np.arange(replicates.count)
    groupings = {}
    if replicates.time is None:
        groupings["in some replicates"] = each
        groupings["in some runs of replicates"] = stretches(each, seen)
    else:
        times, year = replicates.timeline().times, replicates.time.clock.year
        if year is not None and np.ptp(times) > year:
            groupings["in some seasons"] = np.floor(times / year % 1 * _MONTHS).astype(int)
        groupings["in some periods"] = stretches(times, seen)
        groupings["at some times"] = each
    remedy = "Fit such times separately, or let the sd follow a covariate that tells them apart."
    yield from _uneven_coverage(variable, groupings, middle, remedy)


def _uneven_coverage(
    variable: VariableEvidence,
    groupings: dict[str, Array],
    locate: Callable[[Array], str],
    remedy: str,
) -> Iterator[Note]:
    """A note on the first grouping whose groups differ. `locate` says where a mask (n, R) lies."""
    for words, numbers in groupings.items():
        found = miscalibration(numbers, variable.surprises)
        # The errors can differ in size and yet be covered alike, as when all lie in the intervals.
        if found is not None and round(found.least, 2) < round(found.most, 2):
            yield variable.note(
                f"The intervals of {variable.name!r} are too narrow or too wide {words}: those of "
                f"95% hold from {found.least:.0%} of the held-out values, {locate(found.worst)}, "
                f"to {found.most:.0%}.",
                remedy,
                alarm=found.is_poor,
            )
            return
