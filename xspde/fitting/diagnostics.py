"""What a user should know of the data before a fit, and of the result after it."""

import numpy as np

from xspde.common import warn
from xspde.engines.data import distinct
from xspde.engines.validation import leave_one_out
from xspde.estimation.estimate import Estimate
from xspde.inputs import meshes
from xspde.inputs.inputs import Inputs
from xspde.model.process import SystemSum

_WILD = 7.0  # standard deviations from what the other values predict
_ADVICE = {
    "range": "A very long range suggests a trend (try mean='linear'), and a short one pure noise.",
    "correlation": "Two variables may repeat each other, or differ too much in range.",
}


def check_estimable(inputs: Inputs) -> None:
    data = inputs.data
    for j, name in enumerate(inputs.names):
        values = inputs.values[:, j][data.observed[:, j]]
        sites = data.points[data.observed[:, j].any(axis=1)]
        least = 3 + int((data.owner == j).sum())
        if not len(values):
            fault = "is empty: all its values are NaN. Leave it out"
        elif len(values) < least or len(distinct(sites[:10_000])[0]) + (len(sites) > 10_000) < 2:
            fault = (
                f"has {len(values)} observation(s) at {len(distinct(sites)[0])} site(s), too few "
                f"to fit. It needs at least {least} at two or more sites; with a known model, use "
                "ds.spde.condition"
            )
        elif np.ptp(values) <= 1e-14 * np.abs(values).max():
            fault = f"is constant ({values[0]:g}), so it has no variation to model. Leave it out"
        elif np.nanstd(data.residuals[:, j]) <= 1e-9 * inputs.transforms[j].forward(values).std():
            fault = "is exactly its mean's terms, so nothing is left to model. Use a simpler mean"
        else:
            continue
        raise ValueError(f"The variable {name!r} {fault}.")


def check_repeats(inputs: Inputs) -> None:
    """Copies of a row look like measurements without any noise."""
    data = inputs.data
    site = distinct(data.points)[1]
    if site.max() + 1 == len(site):
        return
    for j, name in enumerate(inputs.names):
        rows, replicates = np.nonzero(data.observed[:, j])
        table = np.column_stack([site[rows], replicates, inputs.values[rows, j, replicates]])
        repeats, copies = (len(table) - len(distinct(part)[0]) for part in (table[:, :2], table))
        if copies > max(repeats / 2, len(table) / 100, 2):
            where = list(inputs.options.coords[name])
            warn(
                f"{copies} values of {name!r} repeat an earlier row's site and value exactly, "
                "which pulls its nugget to zero. Unless they were measured anew, keep one row "
                f"for each site: ds.to_dataframe().drop_duplicates({where}).to_xarray()."
            )
            return


def review(inputs: Inputs, result: Estimate) -> tuple[list[str], list[str]]:
    """What deserves a warning, and what only a note."""
    posterior, alarms, notes = result.posterior, [], []
    if posterior.data.separate:
        empty = (~np.asarray(posterior.data.observed.any(axis=0))).sum(axis=1)
        for j in set(posterior.data.owner.tolist()) & set(np.flatnonzero(empty).tolist()):
            alarms.append(
                f"{inputs.names[j]!r} has no values in {empty[j]} replicate(s), so it has no "
                "mean there, and predictions are NaN. Drop them, or use replicate_mean='shared'."
            )
    if not result.converged:
        alarms.append(
            "The fit did not converge. Raise max_steps, simplify the structure, or fix a parameter."
        )
    for name in result.at_bound:
        if name.startswith("nugget["):
            notes.append(f"{name} is at its lower bound: the data show no measurement noise.")
        elif name.startswith(("nu[", "kappa[")):
            notes.append(f"{name} is at its bound, so a simpler structure may do as well.")
        else:
            advice = next((text for key, text in _ADVICE.items() if name.startswith(key)), "")
            alarms.append(f"{name} is at its bound: the data do not determine it. {advice}".strip())
    if posterior.meshing is not None:
        assert isinstance(posterior.process, SystemSum)
        points, names = posterior.data.points, inputs.names
        fault = meshes.resolution_fault(posterior.meshing, posterior.process, points, names)
        if fault:
            alarms.append(fault)
        elif posterior.meshing.coarsened > 2:
            notes.append(
                f"The node budget made the edges {posterior.meshing.coarsened:.1f} times as long "
                "as these data could use. Raise max_nodes for finer detail."
            )
    return alarms, notes + (_outliers(inputs, result) if result.count else [])


def _outliers(inputs: Inputs, result: Estimate) -> list[str]:
    mean, variance = leave_one_out(result.posterior, by_site=False)
    surprise = np.nan_to_num(np.abs(inputs.data.values - mean) / np.sqrt(variance))
    notes = []
    for support in inputs.supports:
        for j in support.variables:
            own = surprise[support.rows, j]
            if count := (own > _WILD).sum():
                row, replicate = np.unravel_index(own.argmax(), own.shape)
                place = zip(support.where.names, support.where.raw[support.used[row]], strict=True)
                worst = inputs.values[support.rows][row, j, replicate]
                there = ", ".join(f"{name} {at:.6g}" for name, at in place)
                notes.append(
                    f"{count} value(s) of {inputs.names[j]!r} lie over {_WILD:g} sd from "
                    f"what the others predict, the worst {worst:g} at {there}. cross_validate() "
                    "shows them all."
                )
    return notes
