"""The argument `varying`, and the covariates that an sd, a range or a nugget follows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array, types
from xspde.common.messages import SPDETypeError, SPDEValueError
from xspde.common.types import Quantity
from xspde.engines.data import Varying
from xspde.inputs import measurements
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.measurements import Measurements, Support
from xspde.inputs.replicates import Replicates
from xspde.inputs.space.locations import Locations, Sizes
from xspde.model.variation import QUANTITIES, DriverTerm

_EXAMPLES = "as in varying=['sd', 'nugget'] or varying={'sd': ['elevation']}"


def parse_varying(varying: types.Varying | None) -> dict[Quantity, list[str]]:
    """The covariates of each quantity that varies. One that has none follows a smooth surface."""
    if varying is None:
        return {}
    if isinstance(varying, str):
        varying = [varying]
    if not isinstance(varying, Mapping | list | tuple):
        raise SPDETypeError(f"varying is {varying!r}.", f"Give a list or a mapping, {_EXAMPLES}.")
    for quantity in varying:
        if quantity not in QUANTITIES:
            raise SPDEValueError(
                f"varying names {quantity!r}.",
                f"Choose from 'sd', 'range' and 'nugget', {_EXAMPLES}.",
            )
    wishes = varying if isinstance(varying, Mapping) else dict.fromkeys(varying, True)
    return {
        quantity: _covariates(quantity, wishes[quantity])
        for quantity in QUANTITIES
        if wishes.get(quantity, False) is not False
    }


def _covariates(quantity: Quantity, wish: object) -> list[str]:
    if wish is True:
        return []
    listed = [wish] if isinstance(wish, str) else wish
    if not isinstance(listed, list | tuple) or not all(isinstance(own, str) for own in listed):
        raise SPDETypeError(
            f"varying gives {quantity!r} the value {wish!r}.",
            "Give a list of covariates' names, or True for a smooth surface.",
        )
    return list(dict.fromkeys(listed))


def check_covariates(wishes: Mapping[Quantity, list[str]], variables: tuple[str, ...]) -> None:
    for quantity, covariates in wishes.items():
        for name in set(covariates) & set(variables):
            raise SPDEValueError(
                f"{name!r} is modelled, so the {quantity} cannot follow it.",
                "For a spread that grows with the values, use a transform.",
                names=[name],
            )


@dataclass(frozen=True, eq=False)
class Drivers:
    """The covariates of all the quantities, for all the variables. They make c terms."""

    covariates: list[tuple[Quantity, int, Covariate]]
    means: Array  # (c,): over the observations
    for_data: Varying | None

    @property
    def owner(self) -> Array:
        """(c,): the variable of each term."""
        return np.array([j for _, j, own in self.covariates for _ in own.column_names], int)

    def columns(
        self, ds: xr.Dataset, where: Locations, slots: Sizes, variables: list[int], *, strict: bool
    ) -> list[Array]:
        """Each term less its mean at some targets, as `Trend.columns`. A range needs none there."""
        columns: list[Array] = []
        for quantity, j, covariate in self.covariates:
            first = len(columns)
            if quantity == "range" or j not in variables:
                columns += [np.zeros((1, 1))] * len(covariate.column_names)
            else:
                own = covariate.columns(ds, where, slots, strict=strict)
                columns += [column - self.means[first + k] for k, column in enumerate(own)]
        return columns


def read_drivers(
    ds: xr.Dataset,
    wishes: Mapping[Quantity, list[str]],
    variables: list[Measurements],
    supports: list[Support],
    replicates: Replicates,
    observed: Array,
) -> Drivers:
    """`observed` (n, p, R) says which values the sites have."""
    if not wishes:
        return Drivers([], np.empty(0), None)
    covariates, terms, columns = [], [], []
    for quantity, names in wishes.items():
        for j, variable in enumerate(variables):
            for name in names:
                covariate = Covariate.of(ds, name, variable, replicates.dims, quantity)
                covariates.append((quantity, j, covariate))
                terms += [DriverTerm(quantity, j, term) for term in covariate.column_names]
                for own in covariate.columns(ds, variable.where, replicates.dims, strict=False):
                    shape = len(variable.values), own.shape[1]
                    columns.append((j, np.broadcast_to(np.nan_to_num(own), shape)))
                if not covariate.column_names:
                    raise SPDEValueError(_constant(name, quantity, variable.name))

    drivers = measurements.terms_at_sites(supports, columns, replicates)
    means = np.empty(len(terms))
    for k, term in enumerate(terms):
        seen = observed[:, term.variable]
        values = np.where(seen, drivers[:, k], np.nan)
        _check(term, variables[term.variable].name, values)
        means[k] = np.nanmean(values)
        drivers[:, k] -= means[k]
        drivers[:, k] *= seen if drivers.shape[2] > 1 else seen.any(axis=1, keepdims=True)
    smooth = tuple(quantity for quantity, names in wishes.items() if not names)
    points = np.concatenate([support.points for support in supports])
    return Drivers(covariates, means, Varying(smooth, tuple(terms), drivers, points))


def _check(term: DriverTerm, variable: str, values: Array) -> None:
    """`values` (n, R) are NaN where the variable is not observed."""
    at_sites = values[~np.isnan(values).all(axis=1)]
    if at_sites.size == 0 or np.nanmax(at_sites) == np.nanmin(at_sites):
        raise SPDEValueError(_constant(term.name, term.quantity, variable))
    if term.quantity == "range" and (np.nanmax(at_sites, 1) > np.nanmin(at_sites, 1)).any():
        raise SPDEValueError(
            f"The covariate {term.name!r} differs between the replicates of a site, and the range "
            f"of {variable!r} can vary only in space.",
            "Give it one value for each site.",
            names=[term.name, variable],
        )


def _constant(name: str, quantity: Quantity, variable: str) -> str:
    return (
        f"The covariate {name!r} is the same at all the values of {variable!r}, so its {quantity} "
        "cannot follow it. Leave it out of varying."
    )
