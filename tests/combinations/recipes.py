"""How to switch each feature on, and how to see in a fit that it is on.

A case is a value for each of the `DEFAULTS`' settings, from which `problems.py` makes the data and
the call. A recipe lists its ways, each of which demands some settings. Two ways that demand
different values of one setting cannot be written in one call. Whatever concerns a single variable
is done to the first, u.
"""

import inspect
import itertools
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

import xspde
from xspde.accessor import SPDEAccessor
from xspde.engines.dense.places import is_wide
from xspde.fitting.combinations import Feature, is_polar
from xspde.model.families import FAMILIES
from xspde.results.fit import fitted_of


class Option(Enum):
    """What conflicts with nothing, and so is no `Feature`."""

    CALIBRATE = "calibrate"
    SCREEN = "screen, with one gross value"
    SPHERE = "the sphere"
    SLOPE = "a covariate in the mean"
    SMOOTH = "a curve"
    LOCAL = "a local slope"
    LOG = "a log transform"
    SQRT = "a square root"
    ZEROS = "censored zeros"
    STUDENT = "Student's t"
    PC_PRIORS = "penalised-complexity priors"
    FIXED = "a fixed value"
    TEMPERING = "tempered means"


# Those that are named like a keyword of `fit` stand for that keyword.
DEFAULTS = {
    "call": "fit",
    "variables": 2,
    "place": "plane",
    "model": "plain",  # the one that `condition` is given
    "tempering": False,
    "zeros_in_v": False,
    "structure": "matern",
    "mean": "constant",
    "nugget": "estimate",
    "error": False,
    "transform": None,
    "fixed": None,
    "prior": None,
    "mesh": None,
    "nu": None,
    "alpha": None,
    "noise_alpha": None,
    "noise_kappa": None,
    "scales": 1,
    "anisotropic": False,
    "asymmetric": False,
    "replicate_mean": "shared",
    "method": None,
    "replicates": None,
    "time": None,
    "persistent": False,
    "season": None,
    "varying": None,
    "boundary": False,
    "family": "gaussian",
    "exposure": False,
    "trials": False,
    "censored": None,
    "covariates": False,
    "areas": False,
    "depth": False,
    "sources": False,
    "calibrate": False,
    "screen": None,  # the variable that has the gross value
}

ONLY_OF_FIT = set(inspect.signature(SPDEAccessor.fit).parameters) - {
    "variables",  # which a given model names
    *inspect.signature(SPDEAccessor.condition).parameters,
}

FIXED_NUGGET = 0.125
WIDE = ["wide", "wide and polar"]
POLAR = ["polar", "wide and polar"]
MATERN_MODELS = ["parsimonious", "bivariate"]
SURFACES = ["plane", "sphere", "wide", *POLAR]
RANGES = ["range", "range by height"]


def ways(**choices):
    """Each combination of the choices that are lists. A keyword that only `fit` has asks for it."""
    if ONLY_OF_FIT & set(choices):
        choices = {"call": "fit"} | choices
    lists = [choice if isinstance(choice, list) else [choice] for choice in choices.values()]
    return [frozenset(zip(choices, values, strict=True)) for values in itertools.product(*lists)]


class Recipe(NamedTuple):
    ways: list[frozenset]
    shows: Callable[[xspde.Fit], bool]


def families(*links):
    return [name for name, family in FAMILIES.items() if family.link in links]


def row(*starts):
    return lambda fit: any(name.startswith(starts) for name in fit.summary().index)


def posterior(fit):
    return fitted_of(fit).posterior


def inputs(fit):
    return fitted_of(fit).inputs


def systems(fit):
    return posterior(fit).parameters.spde.systems


def link(fit):
    return posterior(fit).parameters.family(0).link


def transform(kind):
    """Whether the engines see that function of the values."""

    def shows(fit):
        read = inputs(fit)
        usual = (read.data.observed & (read.side == 0) & ~read.set_aside)[:, 0]
        seen = posterior(fit).data.plain_values + read.offset
        return np.allclose(seen[:, 0][usual], kind(read.values[:, 0][usual]))

    return shows


def on_mesh(fit):
    return posterior(fit).meshing is not None


def has_coast(fit):
    return on_mesh(fit) and posterior(fit).meshing.meshes[0].closed


def spans_widely(fit):
    return is_wide(posterior(fit).data.points, posterior(fit).data.spherical)


def has_limits(fit):
    return inputs(fit).side[:, 0].any()


def has_sizes(fit):
    return np.ptp(posterior(fit).data.responses.size[:, 0]) > 0


def is_stretched(fit):
    return posterior(fit).process.stretched


def is_shifted(fit):
    return not posterior(fit).process.symmetric


def has_smoothness(fit):
    """Any but the default, unless it is estimated."""
    return row("nu")(fit) or not np.allclose(posterior(fit).process.smoothness, 2 - dim(fit) / 2)


def dim(fit):
    return posterior(fit).data.dim


def has_prior(fit):
    return fitted_of(fit).options.prior in ("pc", "paper")


def varies(*quantities):
    def shows(fit):
        varying = posterior(fit).data.varying
        return bool({*varying.smooth, *(term.quantity for term in varying.terms)} & {*quantities})

    return shows


LIMITS = ways(censored=["flags", "zeros"])
RECIPES = {
    Feature.DENSE: Recipe(ways(method="dense"), lambda fit: fit.mesh is None),
    Feature.SPARSE: Recipe(ways(method="sparse"), on_mesh),
    Feature.NEIGHBOURS: Recipe(
        ways(method="neighbours"), lambda fit: posterior(fit).plan.engine == "neighbours"
    ),
    Feature.MESH: Recipe(
        ways(mesh=["open", "closed"]), lambda fit: not posterior(fit).meshing.automatic
    ),
    Feature.MESH_OPTIONS: Recipe(
        ways(method="sparse", mesh=None), lambda fit: posterior(fit).plan.budget.nodes <= 800
    ),
    Feature.COAST: Recipe(ways(boundary=True) + ways(mesh="closed"), has_coast),
    Feature.BOUNDARY: Recipe(
        ways(boundary=True), lambda fit: posterior(fit).meshing.water is not None
    ),
    Feature.VARYING: Recipe(
        ways(varying=["sd", "sd and nugget by height", *RANGES]), varies("sd", "range")
    ),
    Feature.VARYING_SD: Recipe(ways(varying=["sd", "sd and nugget by height"]), varies("sd")),
    Feature.VARYING_RANGE: Recipe(ways(varying=RANGES), varies("range")),
    Feature.BIAS_CORRECTION: Recipe(
        ways(call="fit", nugget="bias-correction"),
        lambda fit: bool(fitted_of(fit).estimate.nugget_trace),
    ),
    Feature.COLOURED_NOISE: Recipe(
        ways(noise_alpha=1), lambda fit: systems(fit)[0].noise_alpha.all()
    ),
    Feature.NO_SPDE: Recipe(
        ways(structure=MATERN_MODELS) + ways(call="condition", model="Matérn"),
        lambda fit: isinstance(fit.model, xspde.MultivariateMatern),
    ),
    Feature.BIVARIATE: Recipe(
        ways(structure="bivariate"), lambda fit: fitted_of(fit).structure == "bivariate"
    ),
    Feature.INDEPENDENT: Recipe(
        ways(structure="independent"),
        lambda fit: not any(np.tril(system.b, -1).any() for system in systems(fit)),
    ),
    Feature.FULL: Recipe(ways(structure="full"), lambda fit: fitted_of(fit).structure == "full"),
    Feature.NU: Recipe(ways(nu=["whole", 0.7, "estimate"]), has_smoothness),
    Feature.FRACTIONAL: Recipe(ways(nu=[0.7, "estimate"]), has_smoothness),
    Feature.BOXCOX: Recipe(ways(transform="boxcox"), row("power[u]")),
    Feature.GIVEN_MODEL: Recipe(ways(call="condition"), lambda fit: fitted_of(fit).options is None),
    Feature.ORDERS: Recipe(ways(alpha=4) + ways(noise_alpha=1), has_smoothness),
    # Only coloured noise has a κ, and a whole ν above the default brings that too.
    Feature.NOISE_KAPPA: Recipe(
        ways(noise_kappa="estimate", noise_alpha=1)
        + ways(noise_kappa="estimate", nu=["whole", 0.7, "estimate"]),
        row("noise_kappa"),
    ),
    Feature.SCALES: Recipe(ways(scales=2), lambda fit: len(fit.model.scales) == 2),
    Feature.ANISOTROPIC: Recipe(ways(anisotropic=True), row("ratio")),
    Feature.ASYMMETRIC: Recipe(ways(asymmetric=True), row("shift")),
    Feature.ANISOTROPIC_MODEL: Recipe(
        [
            way
            for place in SURFACES  # `Model` itself refuses any other
            for way in ways(call="condition", model=["stretched", "both"], place=place)
        ],
        is_stretched,
    ),
    Feature.ASYMMETRIC_MODEL: Recipe(
        ways(call="condition", model=["shifted", "both"], variables=[2, 3]), is_shifted
    ),
    Feature.CORRELATED_NUGGET: Recipe(
        ways(nugget="correlated"),
        lambda fit: len(fit.variables) == 1 or row("nugget_correlation")(fit),
    ),
    Feature.PAPER_PRIORS: Recipe(ways(prior="paper"), has_prior),
    Feature.MEAN_PRIOR: Recipe(
        ways(prior="on the mean"), lambda fit: posterior(fit).mean_prior is not None
    ),
    Feature.TERMS: Recipe(
        ways(mean=["by crew", "smooth", "local"]), row("group_sd", "smooth_sd", "local_sd")
    ),
    Option.SMOOTH: Recipe(ways(mean="smooth"), row("smooth_sd[u,height]")),
    Option.LOCAL: Recipe(ways(mean="local"), row("local_range[u,height]")),
    Feature.COVARIATES: Recipe(ways(covariates=True), row("covariates_sd[u]")),
    Feature.SEPARATE_MEANS: Recipe(ways(replicate_mean="separate"), row("mean[u]#1")),
    Feature.AREAS: Recipe(
        ways(areas=True, place=SURFACES), lambda fit: posterior(fit).data.extents.is_area.any()
    ),
    Feature.DEPTH: Recipe(ways(depth=True, place=[*SURFACES, "line"]), row("depth_range[u]")),
    Feature.SOURCES: Recipe(ways(sources=True), row("slope[other/u]")),
    Feature.WIDE_AVERAGES: Recipe(
        [way for key in ("areas", "depth", "sources") for way in ways(place=WIDE, **{key: True})],
        lambda fit: spans_widely(fit) and not on_mesh(fit),
    ),
    Feature.TIME: Recipe(ways(time="date"), row("time_scale")),
    Feature.REPLICATES: Recipe(
        ways(replicates="date"), lambda fit: posterior(fit).data.replicate_count > 1
    ),
    Feature.PERSISTENT: Recipe(ways(persistent=True), lambda fit: fit.model.persistent is not None),
    Feature.SEASON: Recipe(
        ways(season=1), lambda fit: any("cos1" in n for n in inputs(fit).labels)
    ),
    Feature.FAMILY: Recipe(
        ways(family=[name for name in FAMILIES if name != "gaussian"]),
        lambda fit: posterior(fit).parameters.family(0).name != "gaussian",
    ),
    Feature.LINK: Recipe(
        ways(family=families("log", "logit")), lambda fit: link(fit) != "identity"
    ),
    Feature.NO_LOG_LINK: Recipe(
        ways(family=families("identity", "logit")), lambda fit: link(fit) != "log"
    ),
    Feature.NOT_BINOMIAL: Recipe(
        ways(family=families("identity", "log")), lambda fit: link(fit) != "logit"
    ),
    Feature.CENSORED: Recipe(
        LIMITS + ways(zeros_in_v=True, variables=[2, 3]), lambda fit: inputs(fit).side.any()
    ),
    Feature.EXPOSURE: Recipe(ways(exposure=True, family=list(FAMILIES)), has_sizes),
    Feature.TRIALS: Recipe(ways(trials=True, family=list(FAMILIES)), has_sizes),
    Feature.OWN_TRANSFORM: Recipe(
        ways(transform=["log", "sqrt", "boxcox"]),
        # A Box–Cox transform is scaled so that its Jacobian is one.
        lambda fit: row("power[u]")(fit) or inputs(fit).log_jacobian != 0,
    ),
    Feature.OWN_ERROR: Recipe(
        ways(error=True), lambda fit: (posterior(fit).data.known_error[:, 0] > 0).mean() > 0.2
    ),
    Feature.OWN_LIMITS: Recipe(LIMITS, has_limits),
    Feature.ONE_VARIABLE: Recipe(ways(variables=1), lambda fit: len(fit.variables) == 1),
    Feature.MANY_VARIABLES: Recipe(ways(variables=3), lambda fit: len(fit.variables) == 3),
    Feature.NO_SURFACE: Recipe(ways(place=["line", "volume"]), lambda fit: dim(fit) != 2),
    Feature.POLAR: Recipe(
        ways(place=POLAR), lambda fit: is_polar(posterior(fit).data.points, spherical=True)
    ),
    Feature.WIDE_AND_DENSE: Recipe(
        ways(place=WIDE, method=["dense", "neighbours"]),
        lambda fit: spans_widely(fit) and not on_mesh(fit),
    ),
    Feature.WIDE_AND_LINKED: Recipe(
        ways(place=WIDE, method=None, mesh=None, boundary=False, time="date")
        + ways(place=WIDE, method=None, mesh=None, boundary=False, persistent=True),
        lambda fit: spans_widely(fit) and not on_mesh(fit),
    ),
    Option.CALIBRATE: Recipe(ways(calibrate=True), lambda fit: fitted_of(fit).options.calibrate),
    # A count or an amount is never set aside, so beside one the gross value is in v.
    Option.SCREEN: Recipe(
        ways(screen="u", family=families("identity")) + ways(screen="v", variables=[2, 3]),
        lambda fit: fit.outliers().set_aside.any(),
    ),
    Option.SPHERE: Recipe(
        ways(place=["sphere", "wide", *POLAR]), lambda fit: fit.geometry == "sphere"
    ),
    Option.SLOPE: Recipe(
        ways(mean="height"), lambda fit: any("height" in name for name in inputs(fit).labels)
    ),
    Option.LOG: Recipe(ways(transform="log"), transform(np.log)),
    Option.SQRT: Recipe(ways(transform="sqrt"), transform(np.sqrt)),
    Option.ZEROS: Recipe(ways(censored="zeros"), has_limits),
    Option.STUDENT: Recipe(ways(family="student_t"), row("df[u]")),
    Option.PC_PRIORS: Recipe(ways(prior="pc"), has_prior),
    Option.FIXED: Recipe(
        ways(fixed="nugget"), lambda fit: np.isclose(fit.nugget.values[0], FIXED_NUGGET)
    ),
    Option.TEMPERING: Recipe(
        ways(call="fit", tempering=True, transform="log")
        + ways(call="fit", tempering=True, family=families("log")),
        lambda fit: posterior(fit).tempering is not None,
    ),
}
