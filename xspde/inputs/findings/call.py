"""The faults of the data that a call uses, as it has read them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xspde.common.messages import Argument, Code, Phrase
from xspde.inputs import naming
from xspde.inputs.decoding import labels
from xspde.inputs.findings import columns, values
from xspde.inputs.findings.averages import of_averages
from xspde.inputs.findings.base import Finding
from xspde.inputs.findings.pooling import pooled_fields
from xspde.inputs.findings.rows import rows_of, unplaced_words
from xspde.inputs.findings.systems import of_system
from xspde.inputs.forms import limits
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.group import Group
from xspde.inputs.measurements import Support

_MOST_NAMED = 3  # blunders or covariates
_MOSTLY = 0.5  # a covariate that is missing so often was probably misread


def of_call(ds: xr.Dataset, inputs: Inputs) -> list[Finding]:
    """`ds` is the user's whole Dataset, whose unused columns may tell what the others mean."""
    found = [finding for j in range(len(inputs.names)) for finding in _of_variable(ds, inputs, j)]
    for name in inputs.options.covariates:
        if name not in inputs.where.names:
            found += [*_of_covariate(inputs, name), *_limits_as_covariate(ds, name)]
    for support in inputs.supports:
        found += list(_of_sites(inputs, support))
    found += _gaps_in_covariates(inputs)
    found += [*pooled_fields(ds, inputs), *of_averages(inputs), *of_system(ds, inputs.where)]
    if not any(inputs.options.is_censored(name) for name in inputs.names):
        found += list(columns.unused_flags(ds, inputs.dataset))
    return found


def _of_variable(ds: xr.Dataset, inputs: Inputs, j: int) -> Iterator[Finding]:
    name, data, options = inputs.names[j], inputs.data, inputs.options
    observed = data.observed[:, j]
    measured = inputs.modelled[:, j][observed]
    transformed = (data.plain_values[:, j] + inputs.offset[:, j])[observed]
    yield from values.unlikely(name, measured, transformed, outliers=name not in options.family)
    attrs = inputs.dataset[name].attrs
    yield from [*columns.mixed_units(ds, name)] or values.bent_scales(name, attrs, measured)
    if name in options.censored:
        yield from columns.blank_limits(inputs.dataset, name, options.censored[name])
    places = np.argwhere(inputs.set_aside[:, j])
    if len(places):
        named = "; ".join(naming.describe(inputs, j, *place) for place in places[:_MOST_NAMED])
        yield Finding(
            f"{len(places)} value(s) of {name!r} are grossly unlike all their neighbours, and "
            f"are set aside: {named}{'; and more' if len(places) > _MOST_NAMED else ''}.",
            "Check them for a slip of the decimal point or the unit, or a sentinel for missing "
            "data.",
            Phrase("If they are right, use ", Argument("screen", False), "."),
            Code("fit.outliers() lists them."),
            names=[name],
            kind="blunders",
        )


def _of_covariate(inputs: Inputs, name: str) -> Iterator[Finding]:
    """The faults of a covariate that is a slope, where some variable was measured."""
    ds, terms = inputs.dataset, [term for trend in inputs.trends for term in trend.terms]
    array = ds[name]
    if labels.is_categorical(array) or any(t.name == name and isinstance(t, Group) for t in terms):
        return
    is_used = np.zeros(array.shape, bool)
    for variable in inputs.names:
        if set(array.dims) <= set(ds[variable].dims):
            others = [dim for dim in ds[variable].dims if dim not in array.dims]
            is_used |= ds[variable].notnull().any(others).transpose(*array.dims).values
    known = array.values[is_used & array.notnull().values].astype(float)
    yield from values.unlikely(name, known, known, outliers=False)


def _gaps_in_covariates(inputs: Inputs) -> Iterator[Finding]:
    for j, stack in inputs.stacks.items():
        shares = (np.isnan(stack.readings) & stack.observed[:, None]).sum(axis=(0, 2))
        shares = shares / stack.observed.sum()
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        names = [stack.covariates[k].name for k in order]
        if names:
            shown = [f"{n!r} at {100 * shares[k]:.2g}%" for n, k in zip(names, order, strict=True)]
            yield Finding(
                f"{len(names)} covariate(s) are missing at some values of {inputs.names[j]!r}: "
                f"{', '.join(shown[:_MOST_NAMED])}{', and more' if shown[_MOST_NAMED:] else ''}. "
                "Those values are used, and the gaps are estimated from the other covariates.",
                names=names,
                kind="gaps in covariates",
                serious=bool(shares.max() > _MOSTLY),
            )


def _limits_as_covariate(ds: xr.Dataset, name: str) -> Iterator[Finding]:
    if name in ds.variables and (count := limits.count_of(ds, name)):
        yield Finding(
            f"The covariate {name!r} has {count} limit(s), which are used as if measured.",
            "To allow for them, model it as a second variable instead.",
            names=[name],
            kind="limits in covariate",
        )


def _of_sites(inputs: Inputs, support: Support) -> Iterator[Finding]:
    ds, where = inputs.dataset, support.where
    axes = list(where.names)
    if not where.valid.all():
        arrays = [ds[inputs.names[j]] for j in support.variables]
        tables = [where.flatten(array, inputs.replicates.dims)[~where.valid] for array in arrays]
        if not all(np.isnan(table).all() for table in tables):
            count = int((~where.valid).sum())
            yield Finding(unplaced_words(count, axes), names=axes, kind="unplaced")
    rows = rows_of(ds, axes[:2], where.spherical)
    if rows is not None and where.dims == ds[axes[0]].dims:
        yield from replace(rows, kept=np.isin(np.arange(len(rows.kept)), support.used)).strays()
