"""The keyword arguments of `fit`: their types, their checked form, and their code."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypedDict, cast

import numpy as np
import xarray as xr

from xspde.common import quantities, types
from xspde.common.messages import Code, SPDETypeError, SPDEValueError
from xspde.common.types import Names
from xspde.fitting.checks import check_parameter_count
from xspde.fitting.progress import Progress
from xspde.fitting.units import plain_options
from xspde.inputs.options import DataOptions
from xspde.mesh.mesh import Mesh
from xspde.model import arguments
from xspde.model.model import Model, MultivariateMatern
from xspde.parameters.options import FitOptions, checked_fixed, checked_prior
from xspde.priors import Distribution

if TYPE_CHECKING:
    from distributed import Client

    from xspde.inputs.space.coasts import Boundary

_SWITCHES = ("anisotropic", "asymmetric", "submesh", "calibrate")
_RASTERS = ("covariates", "weights")


class FitKeywords(TypedDict, total=False):
    """See `Dataset.spde.fit`."""

    structure: types.Structure
    mean: types.Mean
    nugget: types.Nugget
    error: Mapping[str, str] | None
    transform: types.Transforms | None
    start: Model | MultivariateMatern | None
    fixed: Mapping[str, float] | None
    prior: Mapping[str, Distribution] | types.PriorPreset | None
    mesh: Mesh | Sequence[Mesh] | None
    progress: Progress
    nu: types.Nu | None
    alpha: types.PerVariable | types.PerPair | None
    noise_alpha: types.PerVariable | None
    noise_kappa: types.PerVariable | Literal["estimate"] | None
    scales: int
    anisotropic: bool
    asymmetric: bool
    replicate_mean: types.ReplicateMean
    nugget_estimator: types.NuggetEstimator
    method: types.Method | None
    submesh: bool
    max_nodes: int | None
    max_steps: int
    client: "Client | None"
    replicates: str | None
    time: str | None
    persistent: bool | None
    season: int | None
    varying: types.Varying | None
    boundary: "Boundary | None"
    family: types.Families | None
    exposure: types.Companions | None
    trials: types.Companions | None
    censored: types.Companions | None
    calibrate: bool
    screen: bool
    covariates: types.Covariates | None
    support: types.SupportName | Mapping[str, types.SupportName] | None
    weights: types.Covariates | None
    depth: types.DepthNames | None
    reference: str | None
    coords: types.Coords | None
    geometry: types.Geometry | None


class Call(NamedTuple):
    """The arguments that say what is to be fitted, checked."""

    data_options: DataOptions
    options: FitOptions
    start: Model | MultivariateMatern | None
    mesh: Mesh | Sequence[Mesh] | None
    boundary: "Boundary | None"


def parse(ds: xr.Dataset, variables: Names | None, keywords: FitKeywords) -> Call:
    """Check the arguments of `fit`. A keyword that is left out has its default."""
    for name in keywords:
        if name not in FitKeywords.__optional_keys__:
            raise SPDETypeError(
                f"There is no option {name!r}.",
                Code("The options are those of ds.spde.fit."),
                names=[name],
            )
    data_options = data_options_of(ds, variables, keywords)
    start, names = keywords.get("start"), data_options.fields
    is_model = isinstance(start, Model | MultivariateMatern) and start.variables == names
    if start is not None and not is_model:
        raise SPDEValueError(f"start must be a Model of {list(names)}, in that order.", names=names)

    given = _fields_of(FitOptions, keywords)
    given |= plain_options(ds, data_options, None if start is None else start.dim, given)
    given |= {name: arguments.switch(name, given[name]) for name in _SWITCHES if name in given}
    arguments.refuse_true("nugget", given.get("nugget"), "Leave it out, to have it estimated.")
    given["fixed"] = checked_fixed(given.get("fixed"))
    given["prior"] = checked_prior(keywords.get("prior"))
    options = FitOptions(**given)
    check_parameter_count(len(names), options.scales)
    return Call(data_options, options, start, keywords.get("mesh"), keywords.get("boundary"))


def data_options_of(ds: xr.Dataset, variables: Names | None, keywords: FitKeywords) -> DataOptions:
    of_data, covariates = _fields_of(DataOptions, keywords), keywords.get("covariates")
    return DataOptions.parse(ds, variables, covariates=covariates, **of_data)


def _fields_of(owner: type[DataOptions | FitOptions], keywords: FitKeywords) -> dict[str, Any]:
    """The keywords that are fields of `owner`, which checks their values."""
    names = {field.name for field in fields(owner)}
    return {name: value for name, value in keywords.items() if name in names}


def without(keywords: FitKeywords, names: Iterable[str]) -> FitKeywords:
    left_out = set(names)
    return cast(FitKeywords, {key: value for key, value in keywords.items() if key not in left_out})


def code(variables: Sequence[str], keywords: FitKeywords) -> str:
    """The call as Python. An object, such as a mesh, goes by the name of its keyword."""
    parts = [repr(list(variables))]
    for name, value in keywords.items():
        try:
            parts.append(f"{name}={_literal(value, has_arrays=name not in _RASTERS)!r}")
        except TypeError:
            parts.append(f"{name}={name}")
    return f"ds.spde.fit({', '.join(parts)})"


def _literal(value: object, *, has_arrays: bool) -> object:
    """The value in Python's own types. Raises `TypeError` if it has no such form."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if quantities.declared_unit(value):
        raise SPDETypeError("A literal would lose its unit.")
    if not has_arrays and isinstance(value, xr.DataArray | xr.Dataset):
        raise SPDETypeError("A raster has no literal.")
    if isinstance(value, xr.DataArray) and value.dims == ("variable",):
        return dict(zip(value["variable"].values.tolist(), value.values.tolist(), strict=True))
    if isinstance(value, np.ndarray | np.generic | xr.DataArray):
        return np.asarray(value).tolist()
    literal = partial(_literal, has_arrays=has_arrays)
    if isinstance(value, Mapping):
        return {literal(key): literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [literal(item) for item in value]
    if isinstance(value, tuple):
        return tuple(literal(item) for item in value)
    if value is None or type(value) in (str, bool, int, float, types.MeanTerm):
        return value
    raise SPDETypeError(f"A {type(value).__name__} has no literal.")
