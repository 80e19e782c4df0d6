"""What a user should know before trusting a result. docs/how-to/fitting.md lists the messages."""

from collections.abc import Iterator

import numpy as np

from xspde.common.messages import Argument, Code, Note, Phrase
from xspde.estimation.estimate import has_presences
from xspde.estimation.levels import means_differ
from xspde.estimation.regions import LONG_RANGE
from xspde.fitting import coverage
from xspde.fitting.evidence import Evidence
from xspde.fitting.huge_means import HugeMeans
from xspde.inputs.mean.season import USUAL_HARMONICS, shows_seasons
from xspde.inputs.space import meshes
from xspde.model.process import SystemSum
from xspde.parameters.nugget import known_sds

_MANY_ZEROS = 0.2  # of the values
_SEASONAL = 0.25  # of the variance
_LONG_SHIFT = 0.5  # of the data's extent
_COARSENED = 2  # times the edges that the data could use

# The gain over the mean alone is in doubt if chance could give it, and it is small for each value.
_NO_GAIN, _NO_GAIN_EACH = 4.0, 0.05
_SLIGHT_GAIN, _SLIGHT_GAIN_EACH = 10.0, 0.2

# Ranges, in extents of the data. Smooth fields often have a long one, and good maps.
_FAR_TOO_LONG = 5
_ABSURDLY_LONG = 25  # more than any fit gives
_ABSURDLY_SHORT = 0.2  # of the sites' spacing
_LEAST_SITES = 5  # to judge a given range by
_MISFIT = 1.5  # the mean square of held-out errors, over what the model expects


def review(evidence: Evidence) -> list[Note]:
    """The alarms, and then the other notes."""
    notes: list[Note] = []
    for j in range(evidence.data.size):
        for variable_check in _VARIABLE_CHECKS:
            notes += variable_check(evidence, j)
    for check in _CHECKS:
        notes += check(evidence)
    return sorted(notes, key=lambda note: not note.alarm)


def _empty_replicates(evidence: Evidence, j: int) -> Iterator[Note]:
    data = evidence.data
    empty = int((~data.observed[:, j].any(axis=0)).sum())
    if data.separate and empty and j in data.owner:
        yield Note(
            f"{evidence.inputs.names[j]!r} has no values in {empty} replicate(s), so it has no "
            "mean there, and predictions are NaN.",
            Phrase("Drop them, or use ", Argument("replicate_mean", "shared"), "."),
            names=[evidence.inputs.names[j]],
            alarm=True,
        )


def _replicate_means(evidence: Evidence, j: int) -> Iterator[Note]:
    data, inputs = evidence.data, evidence.inputs
    if data.separate or inputs.options.time is not None:  # in time, levels are the field's own
        return
    may_be_in_the_mean = any(basis.variable == j for basis in data.bases)
    if may_be_in_the_mean or not means_differ(data, j, evidence.process.smoothness):
        return
    means = np.nanmean(inputs.per_unit(j)[:, data.observed[:, j].any(axis=0)], axis=0)
    proviso = ""
    if j not in data.owner:
        proviso = " and a mean that is estimated"
    elif inputs.options.season:
        proviso = " in the place of season"
    elif data.is_pseudo[:, j].any():
        proviso = Phrase(
            ", or if some have nothing but zeros or limits, the option ", Argument("time")
        )
    yield Note(
        f"The replicates of {inputs.names[j]!r} clearly differ in their means, from "
        f"{means.min():.4g} to {means.max():.4g}, but share one mean in the model. The field "
        "takes up the difference, which distorts sds, ranges and correlations.",
        Phrase("Use ", Argument("replicate_mean", "separate"), proviso, "."),
        names=[inputs.names[j]],
        alarm=True,
    )


def _seasons(evidence: Evidence, j: int) -> Iterator[Note]:
    inputs = evidence.inputs
    if (
        inputs.options.season
        or "season" in evidence.weighed
        or not shows_seasons(inputs.replicates)
    ):
        return
    share = evidence.seasonal_share(j)
    if share > _SEASONAL:
        yield Note(
            f"{share:.0%} of the variance of {inputs.names[j]!r} follows the seasons, and its "
            "mean does not. That distorts the time scale, forecasts and the filling of long gaps.",
            Phrase("Use ", Argument("season", USUAL_HARMONICS), "."),
            names=[inputs.names[j]],
        )


def _repeats_without_noise(evidence: Evidence, j: int) -> Iterator[Note]:
    options, inputs = evidence.options, evidence.inputs
    if options is not None and np.isnan(known_sds(options, inputs.names, inputs.data)[j]):
        return
    rows = evidence.conflicting_rows(j)
    if len(rows):
        yield Note(
            f"{inputs.names[j]!r} has differing values at the same site, or almost the same, in "
            f"{len(rows)} row(s), such as at {evidence.place(rows[0])}. A nugget of "
            f"{np.sqrt(evidence.estimate.posterior.nugget[j, j]):g} cannot explain that, and the "
            "result is distorted.",
            "Estimate the nugget, give a larger one, or average the repeats.",
            names=[inputs.names[j]],
            alarm=True,
        )


def _range(evidence: Evidence, j: int) -> Iterator[Note]:
    """At most one note: a field that the data do not show has no range to speak of."""
    options, name = evidence.options, evidence.inputs.names[j]
    if options is None or f"range[{name}]" in options.fixed:
        note = _slip_of_units(evidence, j)
    else:
        note = _no_structure(evidence, j) or _long_range(evidence, j)
    if note is not None:
        yield note


def _no_structure(evidence: Evidence, j: int) -> Note | None:
    gain, count = evidence.spatial_gain(j), int(evidence.data.observed[:, j].sum())
    if gain >= min(_SLIGHT_GAIN, _SLIGHT_GAIN_EACH * count):
        return None
    inputs, range_, spacing = evidence.inputs, evidence.process.ranges[j], evidence.spacing(j)
    in_words = inputs.where.length_in_words
    if range_ < spacing:
        cause = (
            f"Its range, {in_words(range_)}, is under the sites' spacing of "
            f"{in_words(spacing)}, so the field cannot be told from noise (the nugget)"
        )
    else:
        cause = "Its field cannot be told from noise (the nugget)"
    name, options = inputs.names[j], inputs.options
    is_plain = options.family_of(name).link == "identity" and not options.transform[name]
    may_transform = is_plain and np.nanmin(inputs.values[:, j]) >= 0
    transform = (
        ", try a transform," if may_transform and "transform" not in evidence.weighed else ","
    )
    alarm = gain < min(_NO_GAIN, _NO_GAIN_EACH * count)
    return Note(
        f"{inputs.names[j]!r} shows {'no' if alarm else 'little'} spatial structure: other sites "
        f"predict a value hardly better than the mean does. {cause}, and the map adds little to "
        "the mean.",
        f"Check the coordinates and any outliers{transform} or add closer sites.",
        names=[inputs.names[j]],
        alarm=alarm,
    )


def _long_range(evidence: Evidence, j: int) -> Note | None:
    inputs, range_, extent = evidence.inputs, evidence.process.ranges[j], evidence.data.extent
    row = f"range[{inputs.names[j]}]"
    already_said = any(row in note.names for note in evidence.estimate.at_bound)
    if range_ <= LONG_RANGE * extent:
        return None
    mean = inputs.options.mean[inputs.names[j]]
    if not isinstance(mean, str):
        has_trend = set(inputs.coords[inputs.names[j]]) <= set(mean)
        remedy = "more covariates" if has_trend else "more covariates, such as the coordinates"
    elif mean == "linear" or "mean" in evidence.weighed:
        remedy = "a covariate"
    else:
        remedy = Phrase(Argument("mean", "linear"), " or a covariate")
    options = evidence.options
    is_open = options is not None and options.structure != "full" and "nu" not in evidence.weighed
    if is_open and f"nu[{inputs.names[j]}]" not in evidence.estimate.table:
        # A higher one would harm a rough field with a trend.
        remedy = Phrase(remedy, ", or ", Argument("nu", "estimate"))
    in_words = inputs.where.length_in_words
    return Note(
        f"The range of {inputs.names[j]!r}, {in_words(range_)}, is {range_ / extent:.1f} times "
        "the extent of the data, which suggests a trend or a smoother field. Maps between the "
        "sites can be good, but the range, the sd and maps beyond the data are poorly determined.",
        Phrase("Try ", remedy, "."),
        names=[inputs.names[j]],
        alarm=bool(range_ > _FAR_TOO_LONG * extent) and (not already_said),
    )


def _slip_of_units(evidence: Evidence, j: int) -> Note | None:
    inputs, range_, extent = evidence.inputs, evidence.process.ranges[j], evidence.data.extent
    if len(evidence.data.spacing[j].sites) < _LEAST_SITES:
        return None
    spacing = evidence.spacing(j)
    in_words = inputs.where.length_in_words
    if range_ > _ABSURDLY_LONG * extent:
        finding = f"far beyond the data's extent of {in_words(extent)}"
        # A regional model may well be used on a small plot, whose values then bear it out.
        alarm = bool(np.nanmean(evidence.surprises(j) ** 2) > _MISFIT)
    elif range_ < _ABSURDLY_SHORT * spacing:
        finding = f"far under the sites' spacing of {in_words(spacing)}"
        alarm = True
    else:
        return None
    return Note(
        f"The given range of {inputs.names[j]!r}, {in_words(range_)}, is {finding}, so the map is "
        "almost flat. That suggests a slip of units, such as m against km.",
        "Give the range in the coordinates' unit, or in km for longitude and latitude.",
        names=[inputs.names[j]],
        alarm=alarm,
    )


def _long_shift(evidence: Evidence, j: int) -> Iterator[Note]:
    process, inputs = evidence.process, evidence.inputs
    if not evidence.estimate.count or not isinstance(process, SystemSum) or process.shift is None:
        return
    length = float(np.linalg.norm(process.shift[j] - process.shift[0]))
    rows = [f"shift_{axis}[{inputs.names[j]}]" for axis in "xyz"]
    is_estimated = any(row.sd > 0 for name, row in evidence.estimate.table.items() if name in rows)
    in_words = inputs.where.length_in_words
    if is_estimated and length > _LONG_SHIFT * evidence.data.extent:
        yield Note(
            f"The shift of {inputs.names[j]!r}, {in_words(length)}, is over half the extent of "
            "the data, so the patterns hardly overlap, and their match may be chance.",
            Phrase(
                "Compare with a fit without ",
                Argument("asymmetric", True),
                ", or on a coarse mesh raise ",
                Argument("max_nodes"),
                ".",
            ),
            names=[inputs.names[j]],
            alarm=True,
        )


def _huge_means(evidence: Evidence, j: int) -> Iterator[Note]:
    huge_means = HugeMeans.of(evidence.inputs, j)
    if np.isinf(huge_means.largest) or not evidence.estimate.count:
        return  # `predict` checks the maps of a given model, which saves the held-out values here
    message = huge_means.message(evidence.held_out_map(j))
    if message is not None:
        yield Note(message, alarm=True)


def _zeros(evidence: Evidence, j: int) -> Iterator[Note]:
    inputs = evidence.inputs
    values = inputs.exact_values[:, j][evidence.data.observed[:, j]]
    is_gaussian = inputs.options.family_of(inputs.names[j]).link == "identity"
    if not evidence.estimate.count or not is_gaussian or (values < 0).any():
        return
    share = np.mean(values == 0)
    if share > _MANY_ZEROS:
        yield Note(
            f"{share:.0%} of the values of {inputs.names[j]!r} are exactly zero, which a Gaussian "
            "cannot have, so the intervals are wrong.",
            Phrase(
                "Use ",
                Argument("censored", "zeros"),
                " or ",
                Argument("family", "tweedie"),
                " for amounts, 'poisson' for counts or 'binomial' for presence; or use autofit.",
            ),
            names=[inputs.names[j]],
            alarm=True,
        )


def _search(evidence: Evidence) -> Iterator[Note]:
    if not evidence.estimate.converged:
        yield Note(
            "The fit did not converge.",
            Code("Raise max_steps, simplify the structure, or fix a parameter."),
            alarm=True,
        )
    yield from evidence.estimate.rivals
    yield from evidence.estimate.at_bound


def _approximation(evidence: Evidence) -> Iterator[Note]:
    data, options = evidence.estimate.posterior.data, evidence.options
    if data.responses is None or "student_t" in evidence.inputs.options.family.values():
        return
    if options is not None and options.calibrate and has_presences(data):
        return
    if data.responses.propagated:
        yield Note(
            "Laplace's approximation is poor for these data, as it is for rare events or sharp "
            "edges, so the fit uses expectation propagation instead."
        )
    elif evidence.estimate.count and data.responses.by_laplace and has_presences(data):
        yield Note(
            "With values of 0 and 1, Laplace's approximation makes the intervals of the "
            "probability too narrow.",
            Phrase("Use ", Argument("calibrate", True), ", or use autofit."),
        )


def _coarse_mesh(evidence: Evidence) -> Iterator[Note]:
    posterior = evidence.estimate.posterior
    meshing = posterior.meshing
    if meshing is None:
        return
    process, points = posterior.parameters.spde, evidence.data.points
    fault = meshes.coarseness_message(meshing, process, points, evidence.inputs.names)
    if fault is not None:
        yield Note(fault, alarm=True)
    if meshing.short_of_memory:
        yield Note(
            "Too little memory made the mesh coarser than planned, so another machine may give "
            "other results.",
            Phrase("Use ", Argument("max_nodes", posterior.plan.budget.nodes), " to repeat these."),
            alarm=True,
        )
    elif fault is None and meshing.coarsened > _COARSENED:
        yield Note(
            f"The node budget made the edges {meshing.coarsened:.1f} times as long as these data "
            "could use.",
            Phrase("Raise ", Argument("max_nodes"), " for finer detail."),
        )


# Causes come before their symptoms, such as a parameter at its bound.
_VARIABLE_CHECKS = (
    _empty_replicates,
    coverage.few_values,
    _replicate_means,
    _seasons,
    _repeats_without_noise,
    _range,
    _long_shift,
    _zeros,
    _huge_means,
    coverage.groups,
    coverage.outliers,
)
_CHECKS = (_search, _approximation, _coarse_mesh)
