"""Fits of the same data, side by side."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xspde.common import Array, cluster, warn
from xspde.common.messages import Message, SPDETypeError, SPDEValueError
from xspde.common.types import Folds
from xspde.inputs.distributions.transforms import has_many_zeros
from xspde.inputs.inputs import Inputs
from xspde.model.families.base import LinkFamily
from xspde.results.fit import Fit, fitted_of

if TYPE_CHECKING:
    from distributed import Client

_SCORES = ("rmse", "crps", "coverage")


def compare(
    fits: Mapping[str, Fit] | Mapping[Hashable, Fit] | Iterable[Fit],
    *,
    folds: Folds | None = "loo",
    client: "Client | None" = None,
) -> pd.DataFrame:
    """A table with one row for each fit: its likelihood, AIC and cross-validation scores.

    Where zeros, limits or counts keep the AICs from comparing, `delta_aic` is NaN and a column
    `note` says why.

    Parameters
    ----------
    fits
        A list, or a mapping whose keys label the rows. They must be of the same observations, but
        may differ in their order, transforms and families. Futures of fits are waited for.
    folds
        As in `Fit.cross_validate`, or None to leave the scores out.
    client
        A `dask.distributed` client, to share out the scoring.
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    keys = list(named)
    listed = [fit for fit in cluster.resolved(list(named.values())) if isinstance(fit, Fit)]
    if not listed or len(listed) != len(keys):
        raise SPDETypeError("compare takes a list or a mapping of one or more fits.")
    for key, fit in zip(keys[1:], listed[1:], strict=True):
        _check_same_data(listed[0], fit, keys[0], key)
    rows = cluster.runner(client)(_row, listed, folds)
    table = pd.DataFrame(rows, pd.Index(keys, name="fit", tupleize_cols=False))
    table.insert(table.columns.get_loc("aic") + 1, "delta_aic", table.aic - table.aic.min())
    if "family" in table:
        table.insert(1, "family", table.pop("family").fillna("gaussian"))
    reason = _why_aic_misleads(listed)
    if reason is not None:
        warn(reason)
        table = table.assign(delta_aic=np.nan, note=str(reason))
    return table


def _why_aic_misleads(fits: list[Fit]) -> Message | None:
    """Why the AICs do not compare, if the fits count some zeros, limits or counts differently."""
    of_each = [fitted_of(fit).inputs for fit in fits]
    for j, name in enumerate(fits[0].variables):
        with_probability = {_with_probability(inputs, name) for inputs in of_each}
        if len(with_probability) > 1:
            return Message(
                f"Some fits give values of {name!r} a probability, as counts, zeros or limits, "
                "where others give them a density. Their likelihoods and AICs do not compare.",
                "Judge them by crps.",
                names=[name],
            )
        kinds = {inputs.options.transform[name] for inputs in of_each}
        values = of_each[0].values[:, j]
        zeros = np.count_nonzero(values == 0) if with_probability == {0} else 0
        if len(kinds) > 1 and zeros > 0 and ("sqrt" in kinds or has_many_zeros(values)):
            return Message(
                f"{name!r} has {zeros:,} exact zero(s), which have no density under a transform, "
                "so the likelihoods and AICs of its different transforms do not compare.",
                "Judge them by crps.",
                names=[name],
            )
    return None


def _with_probability(inputs: Inputs, name: str) -> int:
    """How many of a variable's values have a probability, and not a density."""
    j, family = inputs.names.index(name), inputs.options.family_of(name)
    has_mass = inputs.side[:, j] != 0
    if isinstance(family, LinkFamily):
        has_mass = family.is_discrete | (inputs.values[:, j] == 0)
    return int(np.count_nonzero(has_mass & inputs.data.observed[:, j]))


def _row(fit: Fit, folds: Folds | None) -> dict[str, object]:
    row: dict[str, object] = {
        "structure": fitted_of(fit).structure,
        "variables": ", ".join(fit.variables),
        "nu": ", ".join(f"{nu:.3g}" for nu in fit.model.nu.values),
        "parameters": fitted_of(fit).parameter_count,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "converged": fit.converged,
    }
    options = fitted_of(fit).inputs.options
    if options.family:
        row["family"] = ", ".join(options.family_of(name).name for name in fit.variables)
    if folds is not None:
        scores = fit.cross_validate(folds)
        for score in _SCORES:
            for name in fit.variables:
                row[f"{score}[{name}]"] = float(scores[score].sel(variable=name))
    return row


def _check_same_data(first: Fit, second: Fit, first_key: Hashable, second_key: Hashable) -> None:
    def refusal(difference: str, names: Iterable[str]) -> SPDEValueError:
        return SPDEValueError(
            f"The fits {first_key!r} and {second_key!r} are of different data ({difference}), so "
            "their likelihoods and scores do not compare.",
            "Fit each model to the same observations.",
            names=names,
        )

    if unshared := sorted(set(first.variables) ^ set(second.variables)):
        raise refusal(f"{list(first.variables)} against {list(second.variables)}", unshared)
    for name in first.variables:
        # In other coordinates, only the values can be held against each other.
        located = first.coords[name] == second.coords[name] and first.geometry == second.geometry
        ours, theirs = _sorted_values(first, name, located), _sorted_values(second, name, located)
        if len(ours) != len(theirs):
            raise refusal(f"{len(ours)} against {len(theirs)} values of {name!r}", [name])
        if not (np.abs(ours - theirs) <= 1e-9 * np.abs(ours).max(axis=0, initial=0)).all():
            raise refusal(f"other values or locations of {name!r}", [name])


def _sorted_values(fit: Fit, name: str, located: bool) -> Array:
    """A row for each observed value, with its position if `located`."""
    inputs = fitted_of(fit).inputs
    values = inputs.values[:, fit.variables.index(name)]
    rows, replicates = np.nonzero(~np.isnan(values))
    table = values[rows, replicates][:, None]
    if located:
        table = np.column_stack([inputs.data.points[rows], table])
    return table[np.lexsort(table.T)]
