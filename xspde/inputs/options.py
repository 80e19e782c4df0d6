"""The arguments that say what the data are, checked and spelt out for each variable."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xspde.inputs import conventions, locations
from xspde.inputs.transforms import TRANSFORMS
from xspde.model import arguments

_MEANS = ("zero", "constant", "linear")


@dataclass(frozen=True)
class DataOptions:
    """Plain values throughout, so that they can be stored."""

    variables: tuple[str, ...]
    coords: Any
    geometry: str | None
    mean: dict[str, Any]
    error: dict[str, str]
    transform: dict[str, str | None]
    replicate_mean: str

    @classmethod
    def parse(
        cls,
        ds: xr.Dataset,
        variables: Any,
        *,
        coords: Any = None,
        geometry: str | None = None,
        mean: Any = "constant",
        error: Any = None,
        transform: Any = None,
        replicate_mean: str = "shared",
    ) -> "DataOptions":
        arguments.choice("replicate_mean", replicate_mean, ("shared", "separate"))
        if not isinstance(error, Mapping | str | None):
            raise TypeError("error must map each variable to the name of its standard deviation.")
        if variables is None:
            given = mean.values() if isinstance(mean, Mapping) else [mean]
            taken: list[Any] = [name for own in given for name in _covariates(own)]
            taken += list(error.values()) if isinstance(error, Mapping) else [error]
            variables = default_variables(ds, coords, geometry, taken)
        names = arguments.names(variables)
        errors = by_variable("error", error, names, None)
        for name in [*names, *filter(None, errors.values())]:
            if name not in ds.variables:
                raise KeyError(
                    f"There is no variable {name!r}. The Dataset has {list(ds.data_vars)}."
                )
        for name in names:
            if clash := {f"{name}_sd", f"{name}_quantile"} & set(names):
                raise ValueError(
                    f"The variable {clash.pop()!r} has the name that results for {name!r} get. "
                    "Rename it, or if it is a standard deviation pass it in `error`."
                )
        transforms = by_variable("transform", transform, names, None)
        for kind in transforms.values():
            arguments.choice("transform", kind, tuple(TRANSFORMS))
        means = {
            name: _covariates(own) or ("constant" if not isinstance(own, str) else own)
            for name, own in by_variable("mean", mean, names, "constant").items()
        }
        for name, own in means.items():
            if name in _covariates(own):
                raise ValueError(f"{name!r} is a covariate of its own mean. Leave it out there.")
        errors = {name: column for name, column in errors.items() if column is not None}
        return cls(names, coords, geometry, means, errors, transforms, replicate_mean)

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(n for own in self.mean.values() for n in _covariates(own)))

    def located(self, coords: dict[str, tuple[str, ...]], spherical: bool) -> "DataOptions":
        """With nothing left to guess."""
        return replace(self, coords=coords, geometry="sphere" if spherical else "plane")


def _covariates(mean: Any) -> list[str]:
    if isinstance(mean, str):
        if mean in _MEANS:
            return []
    elif isinstance(mean, list | tuple) and all(isinstance(name, str) for name in mean):
        return list(mean)
    raise ValueError(
        f"mean is {mean!r}. Choose from {', '.join(map(repr, _MEANS))}, or give a list of "
        "covariates' names, as in mean=['elevation']."
    )


def by_variable(argument: str, value: Any, names: tuple[str, ...], default: Any) -> dict[str, Any]:
    """One setting for all variables, or a mapping for some."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for key in value:
        if key not in names:
            raise KeyError(f"{argument} names {key!r}, which is not among {list(names)}.")
    return {name: value.get(name, default) for name in names}


def default_variables(
    ds: xr.Dataset, coords: Any, geometry: str | None, taken: list[Any]
) -> list[str]:
    """The numeric data variables that have locations, and no other job."""
    found, failure = [], None
    for name, array in ds.data_vars.items():
        ranks = [
            conventions.rank(r, name, array.attrs, False)
            for r in ("longitude", "latitude", "x", "y")
        ]
        if (
            name in taken
            or not array.dims
            or not locations.is_numeric(array)
            or {0, 1} & set(ranks)
        ):
            continue
        try:
            where = locations.find(ds, coords, geometry, variable=str(name))
        except locations.NotFoundError as error:
            failure = failure or error
        else:
            found.append(str(name))
            taken = [*taken, *where.names]
    found = [name for name in found if name not in taken]
    if not found:
        raise failure or ValueError(
            f"The Dataset has no numeric variable to model among {list(ds.data_vars)}. Convert "
            "text to numbers, or add a variable."
        )
    return found
