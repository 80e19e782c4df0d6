"""A fit as text and as HTML."""

from html import escape
from typing import NamedTuple

import numpy as np

from xspde.engines.choice import EXACT_LIKELIHOOD
from xspde.engines.data import Data
from xspde.estimation.uncertainty import Entry
from xspde.fitting.fitted import Fitted
from xspde.fitting.mean import mean_units
from xspde.fitting.problems import labels_of
from xspde.parameters.rows import Section
from xspde.parameters.vector import summary_rows

_MOST_LINES = 120
_WIDEST = 1e3  # times an estimate and its sd; only a flat likelihood gives a longer interval
_CELL_STYLE = "padding:1px 10px;line-height:1.5;white-space:nowrap"
_REASONS_STYLE = "margin-top:6px;max-width:46em"


class Line(NamedTuple):
    """One row of the summary in words. Only the estimate is aligned to the right."""

    name: str
    estimate: str
    sd: str
    interval: str
    unit: str


_RIGHT = Line._fields.index("estimate")


def as_text(fitted: Fitted) -> str:
    facts, lines = _facts_and_lines(fitted)
    table = [Line("", "estimate", "", "95% interval", ""), *lines]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = []
    for line in table:
        cells = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        cells[_RIGHT] = line.estimate.rjust(widths[_RIGHT])
        rows.append("  ".join(cells).rstrip())
    notes = [f"Note: {note}" for note in fitted.notes]
    reasons = [] if fitted.selection is None else ["", *fitted.selection.sentences]
    return "\n".join([_title(fitted), *facts, *reasons, "", *rows, *notes])


def as_html(fitted: Fitted) -> str:
    facts, lines = _facts_and_lines(fitted)
    head = _html_row("th", Line("", "estimate", "sd", "95% interval", "unit"))
    body = "".join(_html_row("td", line) for line in lines)
    above = "".join(f"<div>{escaped(fact)}</div>" for fact in facts)
    if fitted.selection is not None:
        reasons = " ".join(fitted.selection.sentences)
        above += f'<div style="{_REASONS_STYLE}">{escaped(reasons)}</div>'
    notes = "".join(f"<div><strong>Note:</strong> {escaped(note)}</div>" for note in fitted.notes)
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="line-height:1.5">'
        f"<strong>{escaped(_title(fitted))}</strong>{above}"
        f'<table style="margin:6px 0"><thead>{head}</thead>'
        f"<tbody>{body}</tbody></table>{notes}</div>"
    )


def _facts_and_lines(fitted: Fitted) -> tuple[list[str], list[Line]]:
    facts, lines = [_data_fact(fitted), _likelihood_fact(fitted)], _lines(fitted)
    if len(lines) > _MOST_LINES:
        facts.append(f"The first {_MOST_LINES} of {len(lines)} rows; summary() has all.")
    return facts, lines[:_MOST_LINES]


def _title(fitted: Fitted) -> str:
    options, variables = fitted.inputs.options, []
    for name, transform in options.transform.items():
        family = f" ({options.family[name]})" if name in options.family else ""
        variables.append((name if transform is None else f"{transform}({name})") + family)
    nu = ", ".join(f"{value:.3g}" for value in fitted.posterior.process.smoothness)
    return f"Fit of {', '.join(variables)}: {fitted.structure} model, ν = {nu}"


def _data_fact(fitted: Fitted) -> str:
    data, meshing = fitted.inputs.data, fitted.posterior.meshing
    limits = np.count_nonzero(data.observed & (fitted.inputs.side != 0))
    censored = f" ({limits:,} censored)" if limits else ""
    values = f"{data.observed.sum():,} values{censored} {_places(data)}"
    replicates, time = data.replicate_count, fitted.inputs.replicates.time
    if replicates > 1:
        values += (
            f" in {replicates:,} replicates" if time is None else f" and {len(time.times):,} times"
        )
    meshes = "no mesh"
    if meshing is not None:
        nodes = " + ".join(f"{len(mesh.nodes):,}" for mesh in meshing.meshes)
        meshes = f"mesh of {nodes} nodes"
    plan = fitted.posterior.plan
    is_whole = data.extents is not None and data.largest_group <= EXACT_LIKELIHOOD
    if plan.neighbours is not None and not is_whole:
        meshes = f"{plan.neighbours} neighbours"
    elif plan.tiles.likelihood is not None:
        meshes += f", tiles of {plan.tiles.likelihood} sites"
    space = {1: "line", 3: "volume"}.get(data.dim, fitted.inputs.options.geometry)
    return f"{values}, {space}, {meshes}"


def _places(data: Data) -> str:
    place = data.places[1]
    is_area = np.zeros(len(place), bool) if data.extents is None else data.extents.is_area
    points, areas = (len(np.unique(place[own])) for own in (~is_area, is_area))
    words = "in {:,} profiles" if data.has_depth else "at {:,} sites"
    parts = [words.format(points)] * bool(points) + [f"over {areas:,} areas"] * bool(areas)
    return " and ".join(parts)


def _likelihood_fact(fitted: Fitted) -> str:
    fact = f"log-likelihood {fitted.log_likelihood:.2f}, AIC {fitted.aic:.2f}"
    if fitted.options is None:
        return fact
    return fact + (", converged" if fitted.estimate.converged else ", did NOT converge")


def _lines(fitted: Fitted) -> list[Line]:
    labels = labels_of(fitted.inputs)
    rows = summary_rows(labels, fitted.posterior.parameters).values()
    units = {row.name: row.unit for row in rows} | mean_units(fitted.inputs, labels.units)
    hidden = {row.name for row in rows if row.section is Section.EQUATIONS}
    return [
        _line(name, entry, units.get(name, ""))
        for name, entry in fitted.estimate.table.items()
        if name not in hidden
    ]


def _line(name: str, entry: Entry, unit: str) -> Line:
    if entry.sd == 0:
        return Line(name, f"{entry.estimate:.4g}", "fixed", "", unit)
    interval = f"{_rounded(entry.lower, entry.sd)} to {_rounded(entry.upper, entry.sd)}"
    if entry.upper > _WIDEST * (abs(entry.estimate) + entry.sd):
        interval = "undetermined"
    sd = float(f"{entry.sd:.2g}")
    return Line(name, _rounded(entry.estimate, entry.sd), f"± {sd:g}", interval, unit)


def _rounded(value: float, sd: float) -> str:
    """A value to the digits that the sd supports, and without an exponent up to a billion."""
    if not abs(value) < 1e9:
        return f"{value:.2g}"
    ratio = abs(value) / sd if value != 0 and np.isfinite(value / sd) else 1
    digits = int(np.clip(np.floor(np.log10(ratio)) + 2, 3, 10))
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.10g}"


def _html_row(tag: str, line: Line) -> str:
    cells = []
    for k, text in enumerate(line):
        side = "right" if k == _RIGHT else "left"
        cells.append(f'<{tag} style="{_CELL_STYLE};text-align:{side}">{escaped(text)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def escaped(text: str) -> str:
    """Text for HTML, with dollar signs kept apart so that they never open a formula."""
    return escape(text).replace("$", "<span>$</span>")
