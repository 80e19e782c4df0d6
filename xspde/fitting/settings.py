"""The arguments that say which model to fit, as an inference problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.engines.resolution import Meshing
from xspde.estimation.problem import Problem
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import by_variable
from xspde.mesh.generate import MAX_NODES
from xspde.model import arguments, matern
from xspde.model.base import BaseModel
from xspde.model.process import SystemSum
from xspde.parameters.densities import PRESETS, Belief, CoefficientPriors
from xspde.parameters.rows import REAL, Link
from xspde.parameters.systems import Shape

SYSTEMS = ("matern", "triangular", "full", "independent")
_NUGGETS = ("estimate", "correlated", "bias-correction")


@dataclass(frozen=True)
class Settings:
    """See `Dataset.spde.fit`."""

    structure: str = "matern"
    nu: Any = None
    alpha: Any = None
    noise_alpha: Any = None
    noise_kappa: Any = None
    nugget: Any = "estimate"
    nugget_estimator: str = "weighted"
    scales: int = 1
    anisotropic: bool = False
    asymmetric: bool = False
    fixed: Mapping[str, float] = field(default_factory=dict)
    prior: Mapping[str, Any] | str = field(default_factory=dict)
    method: str = "sparse"
    submesh: bool = True
    max_nodes: int | None = None
    max_steps: int = 100


def canonical(argument: str, given: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """A mapping by parameter name, with symmetric pairs in the summary's order."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{argument} must be a mapping by the names in fit.summary().")
    turned = {
        f"{kind}[{b},{a}]": f"{kind}[{a},{b}]"
        for kind in ("correlation", "nugget_correlation")
        for i, a in enumerate(names)
        for b in names[i + 1 :]
    }
    result = {}
    for key, value in (given or {}).items():
        head, bracket, tail = str(key).rpartition("]")
        result[turned.get(head + bracket, head + bracket) + tail] = value
    return result


def priors(given: Any, names: tuple[str, ...]) -> dict[str, Any] | str:
    if isinstance(given, str):
        arguments.choice("prior", given, PRESETS)
        return given
    return canonical("prior", given, names)


def method_for(method: str | None, *, sparse: bool) -> str:
    """The way to compute, for a model that has a `sparse` form or not."""
    arguments.choice("method", method, (None, "sparse", "dense"))
    if method == "sparse" and not sparse:
        raise ValueError("The multivariate Matérn model has no sparse form. Leave method out.")
    return method or ("sparse" if sparse else "dense")


def fixed_values(given: Any, names: tuple[str, ...]) -> dict[str, float]:
    result = {}
    for name, value in canonical("fixed", given, names).items():
        if not isinstance(value, int | float | np.number | xr.DataArray) or not np.isfinite(value):
            raise ValueError(f"fixed gives {name} the value {value!r}. Give a finite number.")
        result[name] = float(value)
    return result


def known_nugget(nugget: Any, names: tuple[str, ...], *, estimated: bool) -> Array:
    """Standard deviations, NaN where they are to be estimated."""
    if isinstance(nugget, str) and estimated:
        arguments.choice("nugget", nugget, _NUGGETS)
        return np.full(len(names), np.nan)
    if isinstance(nugget, xr.DataArray) and "variable" in nugget.dims:
        nugget = {name: float(nugget.sel(variable=name)) for name in names}
    if not (estimated and isinstance(nugget, Mapping)):
        return arguments.positive("nugget", nugget, names, zero=True)
    given = by_variable("nugget", nugget, names, "estimate")
    free = [isinstance(value, str) and value == "estimate" for value in given.values()]
    values = [0 if is_free else value for is_free, value in zip(free, given.values(), strict=True)]
    return np.where(free, np.nan, arguments.positive("nugget", values, names, zero=True))


def make_problem(
    inputs: Inputs, settings: Settings, start: BaseModel | None, meshing: Meshing | None
) -> Problem:
    names, s = inputs.names, settings
    arguments.choice("nugget_estimator", s.nugget_estimator, ("weighted", "simple"))
    arguments.count("scales", s.scales)
    arguments.count("max_steps", s.max_steps, 0)
    nugget, fixed = known_nugget(s.nugget, names, estimated=True), dict(s.fixed)
    for j, name in enumerate(names):
        if f"nugget[{name}]" in fixed:
            nugget[j] = arguments.positive(
                "nugget", fixed.pop(f"nugget[{name}]"), (name,), zero=True
            )[0]
    if s.structure not in SYSTEMS:
        if any(order is not None for order in (s.alpha, s.noise_alpha, s.noise_kappa)):
            raise ValueError(f"structure={s.structure!r} has no SPDE. Set its smoothness with nu.")
        if s.nu is not None:
            smooth = zip(names, arguments.positive("nu", s.nu, names), strict=True)
            fixed |= {f"nu[{name}]": float(value) for name, value in smooth}
        s = replace(s, nu=None)
    kind = s.nugget if isinstance(s.nugget, str) else None
    _check_combination(inputs, s, kind, meshing)
    return Problem(
        names,
        _shape(s, names, inputs.data.dim, start),
        nugget,
        correlated=kind == "correlated",
        correction=s.nugget_estimator if kind == "bias-correction" else None,
        scales=s.scales,
        asymmetric=s.asymmetric,
        start=None if start is None else start._process,
        fixed={name: value for name, value in fixed.items() if name not in inputs.labels},
        priors=s.prior
        if isinstance(s.prior, str)
        else {name: value for name, value in s.prior.items() if name not in inputs.labels},
        mean_prior=mean_prior(inputs, s.prior),
        dense=s.method == "dense",
        meshing=meshing,
        submesh=s.submesh,
        max_nodes=node_limit(s.max_nodes),
        max_steps=s.max_steps,
    )


def node_limit(max_nodes: Any) -> int | None:
    if max_nodes is not None and arguments.count("max_nodes", max_nodes, 200) > MAX_NODES:
        raise ValueError(f"max_nodes is {max_nodes:,}, over the limit of {MAX_NODES:,}. Lower it.")
    return max_nodes


def mean_prior(inputs: Inputs, priors: Mapping[str, Any] | str) -> CoefficientPriors | None:
    if isinstance(priors, str):
        return None
    labels = inputs.labels
    rows = [k for k, label in enumerate(labels) if label in priors and inputs.free[k]]
    if not rows:
        return None
    if inputs.data.separate:
        raise ValueError("A prior on the mean needs replicate_mean='shared'. Drop one of the two.")
    beliefs = [Belief(labels[k], priors[labels[k]], Link(*REAL)) for k in rows]
    return CoefficientPriors(beliefs, inputs.basis[rows], inputs.origin[rows])


def _check_combination(
    inputs: Inputs, s: Settings, nugget: str | None, meshing: Meshing | None
) -> None:
    data = inputs.data
    extras = {"scales": s.scales > 1, "anisotropic": s.anisotropic, "asymmetric": s.asymmetric}
    refused = [
        (s.method == "dense" and meshing is not None, "method='dense' uses no mesh"),
        (
            s.structure == "bivariate" and data.size != 2,
            "structure='bivariate' needs two variables",
        ),
        (
            s.asymmetric and meshing is not None and meshing.meshes[0].closed,
            "asymmetric=True would move sites onto the land of a mesh with a boundary",
        ),
        (s.anisotropic and data.dim != 2, "anisotropic=True needs two dimensions"),
        (s.asymmetric and data.size < 2, "asymmetric=True needs two or more variables"),
        (
            s.asymmetric and s.structure == "independent",
            "asymmetric=True needs correlated variables, not structure='independent'",
        ),
        (
            s.asymmetric and nugget == "correlated",
            "asymmetric=True reads the variables of a site apart, so not with nugget='correlated'",
        ),
    ]
    for option, wanted in extras.items():
        refused.append((wanted and s.method == "dense", f"{option} needs method='sparse'"))
    for option in ("anisotropic", "asymmetric"):
        if extras[option]:
            check_regional(option, data.points, data.spherical)
    for clash, reason in refused:
        if clash:
            raise ValueError(f"These options do not go together: {reason}. Drop one of them.")


def check_regional(what: str, points: Array, spherical: bool) -> None:
    """East and north turn about a pole, so a fixed direction means nothing near one."""
    if spherical and np.abs(points[:, 2]).max() > np.sin(np.radians(80)) * np.linalg.norm(
        points[0]
    ):
        raise ValueError(
            f"An {what} model measures directions from east and north, which fails beyond latitude "
            "80°. Select a region away from the poles, or project the data to a plane."
        )


def _shape(s: Settings, names: tuple[str, ...], dim: int, start: BaseModel | None) -> Shape:
    p = len(names)
    if s.nu is not None and (s.alpha is not None or s.noise_alpha is not None):
        raise ValueError("Smoothness is given twice. Give nu, or alpha and noise_alpha.")
    alpha, noise = s.alpha, s.noise_alpha
    if s.nu is not None:
        alpha, noise = matern.split_order(arguments.positive("nu", s.nu, names), dim)
    elif alpha is None and noise is None and start and isinstance(start._process, SystemSum):
        system = start._process.systems[0]
        alpha, noise = system.alpha.diagonal(), system.noise_alpha
        if s.structure == "triangular":
            alpha = np.where(system.coupled, system.alpha, alpha)
    noise = arguments.numbers("noise_alpha", 0 if noise is None else noise, names)
    noise = arguments.orders("noise_alpha", noise, (0, 1, 2, 3, 4))
    whole = np.ndim(alpha) == 2
    alpha = arguments.numbers("alpha", 2 if alpha is None else alpha, names, 2 if whole else 1)
    alpha = arguments.orders("alpha", alpha, (0, 2, 4))
    own = alpha.diagonal() if whole else alpha
    tied, below = np.tile(own, (p, 1)), np.tri(p, k=-1, dtype=bool)
    if s.structure in ("matern", "independent"):
        if s.structure == "matern" and whole and (alpha != tied)[below].any():
            raise ValueError(
                "structure='matern' gives each column of alpha one order. Give one for each "
                "variable, or use structure='triangular'."
            )
        alpha = tied
    else:
        # A rough noise must not reach a variable that is to be smoother.
        rougher = noise[None, :] < noise[:, None]
        lower = alpha if whole else np.maximum(tied - 2 * rougher, 0)
        alpha = np.where(below.T, np.maximum(tied - 2, 0), lower)
    order = own + noise
    if (order <= dim / 2).any() or order.max() > matern.MAX_ORDER:
        raise ValueError(
            f"alpha + noise_alpha is {order.tolist()} for {list(names)}. Each must be above "
            f"{dim / 2:g}, for a finite variance, and at most {matern.MAX_ORDER}."
        )
    free = isinstance(s.noise_kappa, str)
    if s.noise_kappa is not None and not noise.any():
        raise ValueError("noise_kappa means nothing for white noise. Set noise_alpha too.")
    if free:
        arguments.choice("noise_kappa", s.noise_kappa, ("estimate",))
    known = np.full(p, np.nan)
    if s.noise_kappa is not None and not free:
        known = arguments.positive("noise_kappa", s.noise_kappa, names)
    return Shape(s.structure, alpha, noise, known, free, s.anisotropic, dim)
