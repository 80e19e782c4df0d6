"""What a user should know before trusting a result. docs/how-to/fitting.md lists the messages."""

from collections.abc import Iterator

import numpy as np

from xspde.common.messages import Argument, Code, Note, Phrase
from xspde.estimation.estimate import has_presences
from xspde.estimation.levels import means_differ
from xspde.estimation.regions import LONG_RANGE
from xspde.fitting import coverage, omissions
from xspde.fitting.evidence import Evidence, VariableEvidence
from xspde.fitting.huge_means import HugeMeans
from xspde.inputs.mean.group import Group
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


def review(evidence: Evidence) -> Iterator[Note]:
    """Run every check in the lists that end this module."""
    for j in range(len(evidence.inputs.names)):
        variable = VariableEvidence(evidence, j)
        for check_variable in _VARIABLE_CHECKS if variable.field == j else _SOURCE_CHECKS:
            yield from check_variable(variable)
    for check_fit in _FIT_CHECKS:
        yield from check_fit(evidence)


def _empty_replicates(variable: VariableEvidence) -> Iterator[Note]:
    empty = int((~variable.observed.any(axis=0)).sum())
    if variable.data.separate and empty and variable.j in variable.data.owner:
        yield variable.note(
            f"{variable.name!r} has no values in {empty} replicate(s), so it has no mean there, "
            "and predictions are NaN.",
            Phrase("Drop them, or use ", Argument("replicate_mean", "shared"), "."),
            alarm=True,
        )


def _replicate_means(variable: VariableEvidence) -> Iterator[Note]:
    data, inputs, j = variable.data, variable.inputs, variable.j
    if data.separate or inputs.options.time is not None:  # in time, levels are the field's own
        return
    parameters = variable.posterior.parameters
    may_be_in_the_mean = any(isinstance(term, Group) for term in inputs.trends[j].terms)
    if may_be_in_the_mean or not means_differ(
        data, j, parameters.process.smoothness[parameters.field_of]
    ):
        return
    means = np.nanmean(inputs.per_unit(j)[:, variable.observed.any(axis=0)], axis=0)
    proviso = ""
    if j not in data.owner:
        proviso = " and a mean that is estimated"
    elif inputs.options.season:
        proviso = " in the place of season"
    elif data.is_pseudo[:, j].any():
        proviso = Phrase(
            ", or if some have nothing but zeros or limits, the option ", Argument("time")
        )
    yield variable.note(
        f"The replicates of {variable.name!r} clearly differ in their means, from "
        f"{means.min():.4g} to {means.max():.4g}, but share one mean in the model. The field "
        "takes up the difference, which distorts sds, ranges and correlations.",
        Phrase("Use ", Argument("replicate_mean", "separate"), proviso, "."),
        alarm=True,
    )


def _seasons(variable: VariableEvidence) -> Iterator[Note]:
    is_settled = variable.inputs.options.season or "season" in variable.fit.weighed
    if is_settled or not shows_seasons(variable.inputs.replicates):
        return
    share = variable.seasonal_share()
    if share > _SEASONAL:
        yield variable.note(
            f"{share:.0%} of the variance of {variable.name!r} follows the seasons, and its "
            "mean does not. That distorts the time scale, forecasts and the filling of long gaps.",
            Phrase("Use ", Argument("season", USUAL_HARMONICS), "."),
        )


def _repeats_without_noise(variable: VariableEvidence) -> Iterator[Note]:
    options, inputs, j = variable.fit.options, variable.inputs, variable.j
    if options is not None and np.isnan(known_sds(options, inputs.names, inputs.data)[j]):
        return
    rows = variable.conflicting_rows()
    if len(rows):
        yield variable.note(
            f"{variable.name!r} has differing values at the same site, or almost the same, in "
            f"{len(rows)} row(s), such as at {variable.fit.place(rows[0])}. A nugget of "
            f"{np.sqrt(variable.posterior.nugget[j, j]):g} cannot explain that, and the result is "
            "distorted.",
            "Estimate the nugget, give a larger one, or average the repeats.",
            alarm=True,
        )


def _range(variable: VariableEvidence) -> Iterator[Note]:
    """At most one note: a field that the data do not show has no range to speak of."""
    options = variable.fit.options
    if options is None or f"range[{variable.name}]" in options.fixed:
        yield from _wrong_unit(variable)
    elif (gain := variable.spatial_gain()) < min(_SLIGHT_GAIN, _SLIGHT_GAIN_EACH * variable.count):
        yield _no_structure(variable, alarm=gain < min(_NO_GAIN, _NO_GAIN_EACH * variable.count))
    elif variable.range > LONG_RANGE * variable.data.extent:
        yield _long_range(variable, options.structure)


def _no_structure(variable: VariableEvidence, alarm: bool) -> Note:
    inputs, in_words = variable.inputs, variable.inputs.where.length_in_words
    cause = "Its field"
    if variable.range < variable.spacing:
        cause = (
            f"Its range, {in_words(variable.range)}, is under the sites' spacing of "
            f"{in_words(variable.spacing)}, so the field"
        )
    may_transform = (
        variable.family.link == "identity"
        and not inputs.options.transform[variable.name]
        and np.nanmin(inputs.values[:, variable.j]) >= 0
        and "transform" not in variable.fit.weighed
    )
    transform = " try a transform," if may_transform else ""
    return variable.note(
        f"{variable.name!r} shows {'no' if alarm else 'little'} spatial structure: other sites "
        f"predict a value hardly better than the mean does. {cause} cannot be told from noise "
        "(the nugget), and the map adds little to the mean.",
        f"Check the coordinates and any outliers,{transform} or add closer sites.",
        alarm=alarm,
    )


def _long_range(variable: VariableEvidence, structure: str) -> Note:
    fit, inputs, name = variable.fit, variable.inputs, variable.name
    mean = inputs.options.mean[name]
    if not isinstance(mean, str):
        has_trend = set(inputs.coords[name]) <= set(mean)
        remedy = "more covariates" if has_trend else "more covariates, such as the coordinates"
    elif mean == "linear" or "mean" in fit.weighed:
        remedy = "a covariate"
    else:
        remedy = Phrase(Argument("mean", "linear"), " or a covariate")
    if structure != "full" and "nu" not in fit.weighed and f"nu[{name}]" not in fit.estimate.table:
        # A higher one would harm a rough field with a trend.
        remedy = Phrase(remedy, ", or ", Argument("nu", "estimate"))
    extents = variable.range / variable.data.extent
    already_said = any(f"range[{name}]" in note.names for note in fit.estimate.at_bound)
    return variable.note(
        f"The range of {name!r}, {inputs.where.length_in_words(variable.range)}, is {extents:.1f} "
        "times the extent of the data, which suggests a trend or a smoother field. Maps between "
        "the sites can be good, but the range, the sd and maps beyond the data are poorly "
        "determined.",
        Phrase("Try ", remedy, "."),
        alarm=bool(extents > _FAR_TOO_LONG) and not already_said,
    )


def _wrong_unit(variable: VariableEvidence) -> Iterator[Note]:
    extent, in_words = variable.data.extent, variable.inputs.where.length_in_words
    if len(variable.data.spacing[variable.j].sites) < _LEAST_SITES:
        return
    if variable.range > _ABSURDLY_LONG * extent:
        finding = f"far beyond the data's extent of {in_words(extent)}"
        # A regional model may well be used on a small plot, whose values then bear it out.
        alarm = bool(np.nanmean(variable.surprises**2) > _MISFIT)
    elif variable.range < _ABSURDLY_SHORT * variable.spacing:
        finding = f"far under the sites' spacing of {in_words(variable.spacing)}"
        alarm = True
    else:
        return
    yield variable.note(
        f"The given range of {variable.name!r}, {in_words(variable.range)}, is {finding}, so the "
        "map is almost flat. That suggests a slip of units, such as m against km.",
        "Give the range in the coordinates' unit, or in km for longitude and latitude.",
        alarm=alarm,
    )


def _long_shift(variable: VariableEvidence) -> Iterator[Note]:
    process, name = variable.posterior.process, variable.name
    if not variable.is_estimated or not isinstance(process, SystemSum) or process.shift is None:
        return
    length = float(np.linalg.norm(process.shift[variable.j] - process.shift[0]))
    table, rows = variable.fit.estimate.table, [f"shift_{axis}[{name}]" for axis in "xyz"]
    is_free = any(table[row].sd > 0 for row in rows if row in table)
    if is_free and length > _LONG_SHIFT * variable.data.extent:
        yield variable.note(
            f"The shift of {name!r}, {variable.inputs.where.length_in_words(length)}, is over half "
            "the extent of the data, so the patterns hardly overlap, and their match may be "
            "chance.",
            Phrase(
                "Compare with a fit without ",
                Argument("asymmetric", True),
                ", or on a coarse mesh raise ",
                Argument("max_nodes"),
                ".",
            ),
            alarm=True,
        )


def _huge_means(variable: VariableEvidence) -> Iterator[Note]:
    huge_means = HugeMeans.of(variable.inputs, variable.j)
    if np.isinf(huge_means.largest) or not variable.is_estimated:
        return  # `predict` checks the maps of a given model, which saves the held-out values here
    if message := huge_means.message(variable.held_out_map()):
        yield Note(message, alarm=True)


def _zeros(variable: VariableEvidence) -> Iterator[Note]:
    values = variable.inputs.exact_values[:, variable.j][variable.observed]
    if not variable.is_estimated or variable.family.link != "identity" or (values < 0).any():
        return
    share = np.mean(values == 0)
    if share > _MANY_ZEROS:
        yield variable.note(
            f"{share:.0%} of the values of {variable.name!r} are exactly zero, which a Gaussian "
            "cannot have, so the intervals are wrong.",
            Phrase(
                "Use ",
                Argument("censored", "zeros"),
                " or ",
                Argument("family", "tweedie"),
                " for amounts, 'poisson' for counts or 'binomial' for presence",
                Code("; or use autofit"),
                ".",
            ),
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
            coverage.USE_CALIBRATE,
        )


def _coarse_mesh(evidence: Evidence) -> Iterator[Note]:
    posterior = evidence.estimate.posterior
    meshing = posterior.meshing
    if meshing is None:
        return
    process, points = posterior.parameters.spde, evidence.inputs.data.points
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
    omissions.map_under_data,
    omissions.rates_off_map,
    _empty_replicates,
    coverage.few_values,
    _replicate_means,
    _seasons,
    _repeats_without_noise,
    _range,
    _long_shift,
    _zeros,
    _huge_means,
    coverage.in_space,
    coverage.in_time,
    coverage.outliers,
)
_SOURCE_CHECKS = (_empty_replicates, _zeros, coverage.outliers)  # a further one has no map
_FIT_CHECKS = (_search, _approximation, _coarse_mesh)
