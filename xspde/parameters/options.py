"""The arguments of `fit` that say which model to estimate, and how."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
import xarray as xr

from xspde.common.messages import Code, SPDETypeError, SPDEValueError
from xspde.common.types import (
    Method,
    Nu,
    Nugget,
    NuggetEstimator,
    NuggetKind,
    PerPair,
    PerVariable,
    PriorPreset,
    Structure,
)
from xspde.engines.plan import EngineName
from xspde.mesh.generate import MAX_NODES
from xspde.model import arguments
from xspde.priors import Distribution

_LEAST_NODES = 200
_MOST_SCALES = 50  # more would take hours, even for a few sites


@dataclass(frozen=True)
class FitOptions:
    """See `Dataset.spde.fit`. Each group of parameters reads its own options from here.

    They are stored with a fit as they were given, so that it can be fitted again.
    """

    structure: Structure = "matern"
    nu: Nu | None = None
    alpha: PerVariable | PerPair | None = None
    noise_alpha: PerVariable | None = None
    noise_kappa: PerVariable | Literal["estimate"] | None = None
    nugget: Nugget = "estimate"
    nugget_estimator: NuggetEstimator = "weighted"
    scales: int = 1
    anisotropic: bool = False
    asymmetric: bool = False
    fixed: Mapping[str, float] = field(default_factory=dict)
    prior: Mapping[str, Distribution] | PriorPreset = field(default_factory=dict)
    method: Method | None = None
    submesh: bool = True
    max_nodes: int | None = None
    max_steps: int = 100
    calibrate: bool = False

    def __post_init__(self) -> None:
        arguments.choice("structure", self.structure, get_args(Structure))
        arguments.choice("nugget_estimator", self.nugget_estimator, get_args(NuggetEstimator))
        if isinstance(self.nugget, str):
            arguments.choice("nugget", self.nugget, get_args(NuggetKind))
        arguments.count("scales", self.scales, most=_MOST_SCALES)
        arguments.count("max_steps", self.max_steps, 0)
        check_computation(self.method, self.max_nodes)

    @property
    def has_spde(self) -> bool:
        """Whether the structure is a system of SPDEs, and not a covariance function."""
        return self.structure not in ("parsimonious", "bivariate")

    @property
    def dense(self) -> bool:
        return self.method == "dense" or not self.has_spde

    @property
    def engine(self) -> EngineName | None:
        """The engine that the options ask for, or None if the cheaper may be taken."""
        return asked_engine("dense" if self.dense else self.method, self.submesh, self.max_nodes)

    @property
    def nugget_kind(self) -> NuggetKind | None:
        """How the nugget is estimated, or None where it is given by variable or as a number."""
        return self.nugget if isinstance(self.nugget, str) else None

    @property
    def named_priors(self) -> Mapping[str, Distribution]:
        """The priors that were given by name. A preset has none yet."""
        return {} if isinstance(self.prior, str) else self.prior


def asked_engine(method: Method | None, submesh: bool, max_nodes: int | None) -> EngineName | None:
    """Whoever sets up a mesh wants one."""
    if method == "dense":
        return "exact"
    if method == "neighbours":
        return method
    return None if method is None and submesh and max_nodes is None else "mesh"


def check_computation(method: Method | None, max_nodes: int | None) -> None:
    """The options that `fit` and `condition` share."""
    arguments.choice("method", method, (None, *get_args(Method)))
    if max_nodes is not None and arguments.count("max_nodes", max_nodes, _LEAST_NODES) > MAX_NODES:
        raise SPDEValueError(
            f"max_nodes is {max_nodes:,}, over the limit of {MAX_NODES:,}.", "Lower it."
        )


def checked_fixed(fixed: Mapping[str, float] | None) -> dict[str, float]:
    """The argument `fixed` as finite floats."""
    if fixed is None:
        return {}
    _check_mapping("fixed", fixed)
    for name, value in fixed.items():
        if not isinstance(value, int | float | np.number | xr.DataArray) or not np.isfinite(value):
            raise SPDEValueError(
                f"fixed gives {name} the value {value!r}.", "Give a finite number.", names=[name]
            )
    return {str(name): float(value) for name, value in fixed.items()}


def checked_prior(
    prior: Mapping[str, Distribution] | PriorPreset | None,
) -> dict[str, Distribution] | PriorPreset:
    """The argument `prior` as a preset's name, or as a mapping of our own."""
    if prior is None:
        return {}
    if isinstance(prior, str):
        arguments.choice("prior", prior, get_args(PriorPreset))
        return prior
    _check_mapping("prior", prior)
    return {str(name): distribution for name, distribution in prior.items()}


def _check_mapping(argument: str, value: object) -> None:
    if not isinstance(value, Mapping):
        raise SPDETypeError(Code(f"{argument} must be a mapping by the names in fit.summary()."))
