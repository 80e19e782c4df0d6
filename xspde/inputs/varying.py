"""The argument `varying`, and the covariates that an sd, a range or a nugget follows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array, types
from xspde.common.messages import Argument, Phrase, SPDETypeError, SPDEValueError
from xspde.common.types import Quantity
from xspde.engines.data import Varying
from xspde.inputs import measurements
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.term import ModelFrame
from xspde.inputs.measurements import Measurements, Support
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
    if not isinstance(listed, list | tuple) or not all(isinstance(name, str) for name in listed):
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
        return np.array([j for _, j, c in self.covariates for _ in c.column_names], int)

    def columns(self, frame: ModelFrame, variables: list[int]) -> list[Array]:
        """Each term (1 or locations, 1 or m) less its mean, at targets. A range needs none."""
        columns: list[Array] = []
        for quantity, j, covariate in self.covariates:
            if quantity == "range" or j not in variables:
                columns += [np.zeros((1, 1))] * len(covariate.column_names)
            else:
                terms = enumerate(covariate.columns(frame), start=len(columns))
                columns += [column - self.means[k] for k, column in terms]
        return columns


def read_drivers(
    ds: xr.Dataset,
    wishes: Mapping[Quantity, list[str]],
    variables: list[Measurements],
    supports: list[Support],
    observed: Array,
) -> Drivers:
    """The covariates of `varying` at the sites, whose values are `observed` (n, p, R) or not."""
    if not wishes:
        return Drivers([], np.empty(0), None)
    covariates, terms, columns = [], [], []
    for quantity, names in wishes.items():
        for j, variable in enumerate(variables):
            frame = ModelFrame(ds, variable.where, supports[0].replicates.dims)
            for name in names:
                covariate = Covariate.of(frame, name, variable, quantity)
                covariates.append((quantity, j, covariate))
                terms += [DriverTerm(quantity, j, term) for term in covariate.column_names]
                columns += [(j, np.nan_to_num(column)) for column in covariate.columns(frame)]
                if not covariate.column_names:
                    raise _constant(name, quantity, variable.name)

    drivers = measurements.terms_at_sites(supports, columns)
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
    """Refuse a term (n, R) that cannot drive its quantity. It is NaN where there is no value."""
    at_sites = values[~np.isnan(values).all(axis=1)]
    if at_sites.size == 0 or np.nanmax(at_sites) == np.nanmin(at_sites):
        raise _constant(term.name, term.quantity, variable)
    if term.quantity == "range" and (np.nanmax(at_sites, 1) > np.nanmin(at_sites, 1)).any():
        raise SPDEValueError(
            f"The covariate {term.name!r} differs between the replicates of a site, and the range "
            f"of {variable!r} can vary only in space.",
            "Give it one value for each site.",
            names=[term.name, variable],
        )


def _constant(name: str, quantity: Quantity, variable: str) -> SPDEValueError:
    return SPDEValueError(
        f"The covariate {name!r} is the same at all the values of {variable!r}, so its {quantity} "
        "cannot follow it.",
        Phrase("Leave it out of ", Argument("varying"), "."),
        names=[name, variable],
    )
