"""What a fit would take some data to be, and what looks wrong in them."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import collected_warnings
from xspde.common.indexing import distinct
from xspde.common.messages import SPDEValueError, listed
from xspde.common.types import Names
from xspde.fitting import checks, combinations, keywords
from xspde.fitting.keywords import FitKeywords
from xspde.inputs.decoding import times
from xspde.inputs.findings.base import Finding
from xspde.inputs.findings.table import of_table
from xspde.inputs.forms import limits
from xspde.inputs.inputs import Inputs
from xspde.inputs.reading import inspect
from xspde.inputs.space import crs, patches, recognition
from xspde.inputs.space.locations import Locations
from xspde.results.display import escaped

_REFUSED = ("infinite", "impossible")  # the kinds of findings with which data cannot be read
_MOST_LISTED = 8


class Description:
    """The result of `Dataset.spde.describe`, which prints as a short report.

    Attributes
    ----------
    facts
        A sentence each on the "Coordinates", "System", "Sites", "Times", "Depths", "Repeats" and
        the other columns.
    variables
        A DataFrame with each variable's number of `values`, how many of those are `limits`, its
        `least`, `median` and `greatest` value, and its `unit`.
    findings
        What looks wrong, the most serious first. Each is a string, which also has the `names` that
        it concerns. If it is `serious`, then `fit` warns of it or refuses the data.
    """

    def __init__(
        self, facts: dict[str, str], variables: pd.DataFrame, findings: list[Finding]
    ) -> None:
        self.facts = facts
        self.variables = variables
        self.findings = tuple(sorted(findings, key=lambda finding: not finding.serious))

    def _remarks(self) -> list[tuple[str, str]]:
        found = [("Warning" if f.serious else "Note", str(f)) for f in self.findings]
        return found or [("Findings", "Nothing looks wrong.")]

    def __repr__(self) -> str:
        width = max(map(len, self.facts))
        facts = [f"{topic:<{width}}  {fact}" for topic, fact in self.facts.items()]
        table = self.variables.to_string(float_format="{:.4g}".format, index_names=False)
        remarks = [f"{kind}: {remark}" for kind, remark in self._remarks()]
        return "\n".join([*facts, "", table, "", *remarks])

    def _repr_html_(self) -> str:
        def lines(pairs: list[tuple[str, str]]) -> str:
            return "".join(f"<div><strong>{a}:</strong> {escaped(b)}</div>" for a, b in pairs)

        table = self.variables.to_html(float_format="{:.4g}".format, index_names=False, border=0)
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="line-height:1.5;max-width:60em">'
            f"{lines(list(self.facts.items()))}{table}{lines(self._remarks())}</div>"
        )


def describe(ds: xr.Dataset, variables: Names | None, options: FitKeywords) -> Description:
    refusals: list[Finding] = []
    try:
        inputs, findings = _read(ds, variables, options)
    except SPDEValueError:
        # The rest of the data can still be described.
        refusals = _refusals(ds, options)
        if not refusals:
            raise
        for refusal in refusals:
            ds = ds if refusal.cure is None else refusal.cure.apply(ds)
        inputs, findings = _read(ds, variables, options)
    facts = {
        "Coordinates": _coordinates(inputs),
        "System": _system(inputs.where),
        "Sites": _sites(inputs),
        "Times": _times(inputs),
        "Depths": _depths(inputs),
        "Repeats": _repeats(inputs),
        **dict(_other_columns(ds, inputs)),
    }
    return Description(facts, _variables(inputs), refusals + findings)


def _read(
    ds: xr.Dataset, variables: Names | None, options: FitKeywords
) -> tuple[Inputs, list[Finding]]:
    with collected_warnings() as warnings:
        call = keywords.parse(ds, variables, options)
        combinations.check_data(call.data_options)
        dim = None if call.start is None else call.start.dim
        inputs, findings = inspect(ds, call.data_options, dim=dim, fixed=call.options.fixed)
    try:
        checks.check_estimable(inputs)
    except SPDEValueError as refusal:
        warnings.append(refusal.message)
    return inputs, [*map(Finding, dict.fromkeys(warnings)), *findings, *checks.copies(inputs)]


def _refusals(ds: xr.Dataset, options: FitKeywords) -> list[Finding]:
    coords = options.get("coords")
    coords = next(iter(coords.values()), None) if isinstance(coords, Mapping) else coords
    geometry, declared = options.get("geometry"), crs.declared(ds, None)
    if coords is None:
        axes = recognition.recognise(ds, geometry, None, None, declared)
    else:
        axes = recognition.named(ds, coords, geometry, declared)
    found = of_table(ds, list(axes.names), axes.spherical, None)
    return [finding for finding in found if finding.kind in _REFUSED]


def _coordinates(inputs: Inputs) -> str:
    spans = "; ".join(support.where.describe() for support in inputs.supports)
    where = inputs.where
    if where.spherical:
        return f"{spans}. They are longitude and latitude, and distances are in km on the sphere."
    unit = f"in {where.unit}" if where.unit else "in their own unit, which is not declared"
    return f"{spans}. They are taken as flat, with distances {unit}."


def _system(where: Locations) -> str:
    if where.crs is None:
        return "None is declared, so a target must have the same coordinates."
    if where.crs.assumed:
        return "None is declared, so it is taken to be WGS 84."
    return f"{where.crs.describe()}."


def _sites(inputs: Inputs) -> str:
    data = inputs.data
    count = len(data.places[0])
    if count < 2:
        return "There is one."
    spacing = np.median(np.concatenate([spacing for _, spacing in data.spacing]))
    words = f"{count:,} have values. They lie about {inputs.where.length_in_words(spacing)} apart."
    of_areas = list(inputs.options.areas)
    return words + (f" The values of {listed(of_areas)} are of whole areas." if of_areas else "")


def _times(inputs: Inputs) -> str:
    replicates, sentences = inputs.replicates, []
    for k, axis in enumerate(replicates.axes):
        words = f"{axis.keys[0] if axis.keys else axis.dim} has {axis.size:,} label(s)"
        if axis.keys:
            labels = times.as_index(axis.coords[axis.keys[0]]).astype(str)
            words += f", from {labels[0].removesuffix('.0')} to {labels[-1].removesuffix('.0')}"
        if replicates.time is not None and replicates.time.position == k:
            step = f"{replicates.timeline().typical_gap():.3g} {replicates.time.clock.unit}".strip()
            sentences.append(f"{words}. They are linked in time, with a typical step of {step}.")
        else:
            sentences.append(f"{words}. Each gets its own map, as a replicate.")
    return " ".join(sentences) or "None is used, so all the values make one map."


def _depths(inputs: Inputs) -> str:
    where, axis = inputs.where, inputs.depth_axis
    if axis is not None:
        span = f"{axis.span[0]:g} to {axis.span[1]:g} {axis.unit or ''}".strip()
        kind = "Each value is a mean over its interval. " * (len(inputs.options.depth) == 2)
        return f"{listed(inputs.options.depth)}, from {span}. {kind}The axis gets its own range."
    if where.dim < 3:
        return "None is used, so all the values lie on one " + ("line.", "surface.")[where.dim - 1]
    return f"{where.names[2]} is the third coordinate, and counts as much as a horizontal distance."


def _repeats(inputs: Inputs) -> str:
    data, place = inputs.data, distinct(inputs.positions)[1]
    rows, variables, replicates = np.nonzero(data.observed)
    cells, cell = distinct(np.column_stack([place[rows], variables, replicates]))
    repeated = np.unique(cells[np.bincount(cell) > 1, 0])
    if not len(repeated):
        return "No site has several values of one variable at one time."
    return (
        f"{len(repeated):,} site(s) have several values of one variable, which are taken as "
        "repeated measurements."
    )


def _other_columns(ds: xr.Dataset, inputs: Inputs) -> Iterator[tuple[str, str]]:
    options = inputs.options
    ours = {name for name, variable in ds.variables.items() if limits.is_flags(variable)}
    roles = {
        "Covariates": options.covariates,
        "Known errors": list(options.error.values()),
        "Effort": [own for name, own in options.sizes.items() if not options.has_own_size(name)],
        # Flags of our own making may go by another name than the user sees.
        "Limits": [name for name in options.censored.values() if name not in ours],
    }
    used: set[Hashable] = {
        *inputs.names,
        *(name for names in inputs.coords.values() for name in names),
    }
    used |= {options.label, *ours, *ds.dims, *(name for names in roles.values() for name in names)}
    for name in inputs.names:
        used |= {*options.depth_of(name), options.label_of(name)}
        used.update(patches.names_in(ds, options.areas.get(name, "")))
    roles["Not used"] = [
        str(name) for name, v in ds.variables.items() if name not in used and v.ndim
    ]
    for role, names in roles.items():
        names = list(dict.fromkeys(names))
        if len(names) > _MOST_LISTED:
            names[_MOST_LISTED - 1 :] = [f"{len(names) - _MOST_LISTED + 1} more"]
        if names:
            yield role, f"{listed(names)}."


def _variables(inputs: Inputs) -> pd.DataFrame:
    rows = {}
    for j, name in enumerate(inputs.names):
        values = pd.Series(inputs.values[:, j][inputs.data.observed[:, j]])
        rows[name] = {
            "values": len(values),
            "limits": np.count_nonzero(inputs.limit_side[:, j]),
            "least": values.min(),
            "median": values.median(),
            "greatest": values.max(),
            "unit": inputs.attrs(name).get("units", ""),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("variable")
