"""The result of `Fit.applicability`, and the warning of a map that extrapolates."""

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.common.indexing import sample
from xspde.common.messages import Code
from xspde.fitting.applicability import Domain
from xspde.fitting.fitted import Fitted
from xspde.inputs.targets.finding import Target, find_targets
from xspde.results import labelling
from xspde.results.covariates.effects import no_covariates

_CHECKED = 2000  # targets
_NUMBERS_AT_ONCE = 2_000_000


def applicability(fitted: Fitted, at: xr.Dataset) -> xr.Dataset:
    """Of several variables, the one for which a target is most unlike the data decides."""
    inputs = fitted.inputs
    if not fitted.domains:
        raise no_covariates()
    targets = find_targets(inputs, at, fitted.posterior.process.ranges.max())
    target = next(own for own in targets if not fitted.domains.keys().isdisjoint(own.variables))
    where, width = target.where, target.design.width
    domains = {j: fitted.domains[j] for j in target.variables if j in fitted.domains}
    threshold = max(domain.threshold for domain in domains.values())

    found = np.full((len(where.raw), width), np.nan)
    count = len(where.points) * width * max(len(domain.sources) for domain in domains.values())
    for rows in np.array_split(np.arange(len(where.points)), 1 + count // _NUMBERS_AT_ONCE):
        by_variable = np.full((len(domains), len(rows), width), np.nan)
        for values, (j, domain) in zip(by_variable, domains.items(), strict=True):
            readings, is_there = _readings(target, j, domain, rows)
            values[is_there] = domain.dissimilarity(readings) * threshold / domain.threshold
        found[np.flatnonzero(where.valid)[rows]] = np.fmax.reduce(by_variable)

    slots = target.selection.sizes if width > 1 else {}
    attrs = {"long_name": "dissimilarity of the covariates from the data's", "units": "1"}
    index = labelling.label(inputs, at, where, slots, "", found.T, {}, attrs)
    applicable = index.copy(data=index.values <= threshold)
    applicable.attrs["long_name"] = "whether the covariates are like the data's"
    index.attrs["threshold"] = threshold
    coords = where.coords | (target.selection.coords if slots else {})
    return labelling.assemble({"dissimilarity": index, "applicable": applicable}, coords)


def _readings(target: Target, j: int, domain: Domain, rows: Array) -> tuple[Array, Array]:
    """The readings (m, c) of those rows and slots that have a prediction, and which those are."""
    design, slots = target.design, range(target.selection.count)
    is_there = np.ones((len(rows), design.width), bool)
    found: dict[str, Array] = {}
    for variable, term, _ in design.placed:
        wanted = [(k, own) for k, own in enumerate(term.sources) if own in domain.sources]
        if variable == j and wanted:
            readings = design.read(term, rows, slots)
            is_there &= design.has_result(term, readings)
            found |= {source.name: readings[:, k] for k, source in wanted}
    columns = [np.broadcast_to(found[own.name], is_there.shape)[is_there] for own in domain.sources]
    return np.column_stack(columns), is_there


def warn_of_extrapolation(fitted: Fitted, target: Target, shown: Array) -> None:
    """Judge a sample of the valid locations that are `shown`, for the option `covariates`."""
    rows = np.flatnonzero(shown)
    rows = rows[sample(len(rows), max(_CHECKED // target.design.width, 1))]
    for j in target.variables:
        if j not in fitted.inputs.stacks or not len(rows):
            continue
        name, domain = fitted.inputs.names[j], fitted.domains[j]
        readings, _ = _readings(target, j, domain, rows)
        found = domain.dissimilarity(readings)
        if domain.is_left(found):
            outside = found > domain.threshold
            worst, is_missing = domain.most_unlike(readings[outside][:_CHECKED])
            how = f"are unlike those of any site, above all in {worst!r}. The sd may be too small"
            if is_missing:
                how = f"have gaps, above all in {worst!r}. The map says less"
            warn(
                f"The map of {name!r} extrapolates: at {outside.mean():.0%} of the targets the "
                f"covariates {how} there.",
                Code("fit.applicability(at) shows where, and mask= hides what is not wanted."),
                names=[name, worst],
            )
