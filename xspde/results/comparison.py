"""Fits of the same data, side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from xspde.common import Array, cluster
from xspde.results.fit import Fit


def compare(
    fits: Mapping[Any, Fit] | Iterable[Fit], *, folds: Any = "loo", client: Any = None
) -> pd.DataFrame:
    """A table with one row for each fit: its likelihood, AIC and cross-validation scores.

    Parameters
    ----------
    fits
        A list, or a mapping whose keys label the rows. They must be of the same inputs, but
        may order or transform the variables differently. Futures of fits are waited for.
    folds
        As in `Fit.cross_validate`, or None to leave the scores out.
    client
        A `dask.distributed` client, to share out the scoring.
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    named = dict(zip(named, cluster.resolved(list(named.values())), strict=True))
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise TypeError("compare takes a list or a mapping of one or more fits.")
    (first_key, first), *others = named.items()
    for key, fit in others:
        if reason := _difference(first, fit):
            raise ValueError(
                f"The fits {first_key!r} and {key!r} are of different data ({reason}), so their "
                "likelihoods and scores do not compare. Fit each model to the same observations."
            )
    rows = cluster.runner(client)(_row, list(named.values()), folds)
    table = pd.DataFrame(rows, pd.Index(list(named), name="fit", tupleize_cols=False))
    table.insert(list(table).index("aic") + 1, "delta_aic", table.aic - table.aic.min())
    return table


def _row(fit: Fit, folds: Any) -> dict[str, Any]:
    row = {
        "structure": fit._structure,
        "variables": ", ".join(fit.variables),
        "nu": ", ".join(f"{nu:.3g}" for nu in fit.model.nu.values),
        "parameters": fit._count,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "converged": fit.converged,
    }
    if folds is not None:
        scores = fit.cross_validate(folds)
        for score in ("rmse", "crps", "coverage"):
            row |= {f"{score}[{n}]": float(scores[score].sel(variable=n)) for n in fit.variables}
    return row


def _difference(a: Fit, b: Fit) -> str | None:
    if set(a.variables) != set(b.variables):
        return f"{list(a.variables)} against {list(b.variables)}"
    for name in a.variables:
        # In other coordinates, only the values can be held against each other.
        located = (a.coords[name], a.geometry) == (b.coords[name], b.geometry)
        first, second = (_observed(fit, name, located) for fit in (a, b))
        if first.shape != second.shape:
            return f"{len(first)} against {len(second)} values of {name!r}"
        if not (np.abs(first - second) <= 1e-9 * np.abs(first).max(axis=0, initial=0)).all():
            return f"other values or locations of {name!r}"
    return None


def _observed(fit: Fit, name: str, located: bool) -> Array:
    values = fit._inputs.values[:, fit.variables.index(name)]
    rows, replicates = np.nonzero(~np.isnan(values))
    table = np.column_stack([fit._inputs.data.points[rows] * located, values[rows, replicates]])
    return table[np.lexsort(table.T)]
