"""The mean's coefficients as users name them: their priors, and their rows in the summary.

The optimiser never sees them. They are solved for at each evaluation, by generalised least squares.
"""

import numpy as np

from xspde.engines.data import Data
from xspde.engines.posterior import Posterior
from xspde.estimation.uncertainty import Z95, Entry
from xspde.inputs.inputs import Inputs
from xspde.parameters.densities import CoefficientPriors, PriorDensity
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import REAL


def mean_prior(inputs: Inputs, options: FitOptions) -> CoefficientPriors | None:
    priors = {name: prior for name, prior in options.named_priors.items() if name in inputs.fixable}
    labels = inputs.labels
    rows = [k for k, label in enumerate(labels) if label in priors and inputs.free[k]]
    if not rows:
        return None
    densities = [PriorDensity(labels[k], priors[labels[k]], REAL) for k in rows]
    basis = inputs.basis[rows][:, ~inputs.data.is_random]
    return CoefficientPriors(densities, basis, inputs.origin[rows])


def mean_table(inputs: Inputs, posterior: Posterior) -> dict[str, Entry]:
    """A row for each coefficient, and for each replicate where they have their own."""
    data = inputs.data
    table = {}
    spans = [columns for _, term, columns in inputs.placed if term.is_listed]
    listed = [k for span in spans for k in range(span.start, span.stop)]
    numbers = inputs.replicates.numbers.ravel().tolist() if data.separate else [0]
    for position, replicate in enumerate(numbers):
        if not 0 <= replicate < data.replicate_count:
            continue
        coefficients, covariance = posterior.conditioned.mean_of(replicate)
        values = inputs.origin + inputs.basis @ coefficients
        sds = np.sqrt(np.sum((inputs.basis @ covariance) * inputs.basis, axis=1))
        for k in listed:
            label = inputs.labels[k]
            value, sd = float(values[k]), float(sds[k])
            entry = Entry(value, sd, value - Z95 * sd, value + Z95 * sd)
            if not data.separate:
                table[label] = entry
            elif data.observed[:, inputs.owner[k], replicate].any():
                table[f"{label}#{position}"] = entry
    return table


def with_offsets(inputs: Inputs, posterior: Posterior, table: dict[str, Entry]) -> dict[str, Entry]:
    """The summary, with what each further source reads where its reference reads zero."""
    before = {}
    for name, field in {} if inputs.data.separate else inputs.options.measures.items():
        rows = f"mean[{name}]", f"mean[{field}]"
        if set(rows) <= table.keys():
            own, reference = (inputs.basis[inputs.labels.index(row)] for row in rows)
            slope, level = table[f"slope[{name}]"], table[rows[1]].estimate
            weights = own - slope.estimate * reference
            variance = weights @ posterior.conditioned.mean_of(0)[1] @ weights
            value = table[rows[0]].estimate - slope.estimate * level
            sd = float(np.sqrt(variance + (level * slope.sd) ** 2))
            entry = Entry(value, sd, value - Z95 * sd, value + Z95 * sd)
            before[f"slope[{name}]"] = {f"offset[{name}]": entry}
    return {
        key: own for row in table for key, own in (before.get(row, {}) | {row: table[row]}).items()
    }


def mean_units(inputs: Inputs, units: tuple[str, ...]) -> dict[str, str]:
    """The unit of each intercept's row, given those of the variables."""
    tags = [""]
    if inputs.data.separate:
        tags = [f"#{replicate}" for replicate in range(inputs.data.replicate_count)]
    return {
        f"{kind}[{name}]{tag}": unit
        for kind in ("mean", "offset")
        for name, unit in zip(inputs.names, units, strict=True)
        for tag in tags
    }


def mean_count(data: Data) -> int:
    """How many coefficients are estimated. A basis effect counts through its sd alone."""
    if not data.separate:
        return int(data.fixed_counts.sum())
    has_values = np.asarray(data.observed.any(axis=0))  # (p, replicates)
    return int(has_values[data.owner].sum())
