"""What cannot be combined. The errors, `autofit` and docs/how-to/extensions.md all follow it."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from xspde.common import Array
from xspde.common.messages import Argument, Code, Part, Phrase, SPDEValueError
from xspde.common.types import Method
from xspde.engines.dense.places import WIDEST_REGION, is_wide
from xspde.engines.resolution import Meshing
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.model.parameters import Parameters
from xspde.model.process import Process, SystemSum
from xspde.parameters.options import FitOptions
from xspde.parameters.orders import is_fractional

_POLAR_LATITUDE = 80


class Feature(Enum):
    """Something that a call asks for, or that its data have. The value is its name in the docs."""

    DENSE = '`method="dense"`'
    SPARSE = '`method="sparse"`'
    NEIGHBOURS = '`method="neighbours"`'
    MESH = "`mesh`"
    MESH_OPTIONS = "`max_nodes`, `submesh=False`"
    COAST = "a coast"
    BOUNDARY = "`boundary`"
    VARYING = "`varying`"
    VARYING_RANGE = "a varying range"
    BIAS_CORRECTION = '`nugget="bias-correction"`'
    COLOURED_NOISE = "`noise_alpha`"
    NO_SPDE = "a multivariate Matérn model"
    BIVARIATE = '`structure="bivariate"`'
    INDEPENDENT = '`structure="independent"`'
    FULL = '`structure="full"`'
    NU = "`nu`"
    FRACTIONAL = "a `nu` that is estimated or fractional"
    BOXCOX = '`transform="boxcox"`'
    GIVEN_MODEL = "`condition`"
    ORDERS = "`alpha`, `noise_alpha`"
    NOISE_KAPPA = "`noise_kappa`"
    SCALES = "`scales`"
    ANISOTROPIC = "`anisotropic`"
    ASYMMETRIC = "`asymmetric`"
    ANISOTROPIC_MODEL = "a given anisotropic model"
    ASYMMETRIC_MODEL = "a given model with a `shift`"
    CORRELATED_NUGGET = "a correlated nugget"
    PAPER_PRIORS = '`prior="paper"`'
    MEAN_PRIOR = "a prior on the mean"
    TERMS = "`xspde.terms`"
    COVARIATES = "`covariates`"
    SEPARATE_MEANS = '`replicate_mean="separate"`'
    AREAS = "polygons or cells"
    DEPTH = "`depth`"
    SOURCES = "several sources of one variable"
    VARYING_SD = "a varying sd"
    WIDE_AVERAGES = f"areas, depth or sources across more than {WIDEST_REGION}° of longitude"
    TIME = "`time`"
    REPLICATES = "`replicates`"
    PERSISTENT = "`persistent`"
    SEASON = "`season`"
    FAMILY = "a `family` other than the Gaussian"
    LINK = "a `family` with a log or logit link"
    NO_LOG_LINK = "a `family` without a log link"
    NOT_BINOMIAL = "a `family` other than the binomial"
    CENSORED = "`censored`"
    EXPOSURE = "its `exposure`"
    TRIALS = "its `trials`"
    OWN_TRANSFORM = "that variable's `transform`"
    OWN_ERROR = "that variable's `error`"
    OWN_LIMITS = "that variable's `censored`"
    ONE_VARIABLE = "one variable"
    MANY_VARIABLES = "three or more variables"
    NO_SURFACE = "a line or a volume"
    POLAR = f"sites beyond latitude {_POLAR_LATITUDE}°"
    WIDE_AND_DENSE = (
        f'`method="dense"` or `"neighbours"` across more than {WIDEST_REGION}° of longitude'
    )
    WIDE_AND_LINKED = (
        f"`time` or `persistent` across more than {WIDEST_REGION}° of longitude, without a mesh"
    )


@dataclass(frozen=True)
class Conflict:
    """None of `these` works with any of `those`."""

    these: tuple[Feature, ...]
    those: tuple[Feature, ...]
    reason: str
    remedy: Part = "Drop one of them."


_USE_A_SYSTEM = Phrase(
    "Use ",
    Argument("structure", "matern"),
    ", with ",
    Argument("nu", "estimate"),
    " for a free smoothness.",
)
_AVERAGES = (Feature.AREAS, Feature.DEPTH, Feature.SOURCES)

CONFLICTS = (
    Conflict(
        _AVERAGES,
        (
            Feature.SPARSE,
            Feature.MESH,
            Feature.MESH_OPTIONS,
            Feature.BOUNDARY,
            Feature.VARYING_RANGE,
        ),
        "areas, depth and several sources are computed without a mesh, which a boundary and a "
        "varying range need too",
        "Leave out method, mesh, max_nodes, submesh, boundary and a varying range.",
    ),
    Conflict(
        _AVERAGES,
        (Feature.NO_SPDE, Feature.BIAS_CORRECTION),
        "areas, depth and several sources need a system of SPDEs, and an estimated or given nugget",
        "Leave structure and nugget out.",
    ),
    Conflict(
        (Feature.ANISOTROPIC, Feature.ANISOTROPIC_MODEL),
        (Feature.WIDE_AVERAGES,),
        "so wide an anisotropy needs a mesh, which areas, depth and several sources lack",
        "Leave anisotropic out, or select a smaller region.",
    ),
    Conflict(
        (Feature.AREAS,),
        (Feature.VARYING_SD,),
        "an area has one sd, so a map whose sd varies within it would not add up to its value",
        Phrase("Use ", Argument("varying", ["nugget"]), ", or a transform."),
    ),
    Conflict(
        (Feature.SOURCES,),
        (Feature.VARYING, Feature.ASYMMETRIC),
        "several sources of one variable share its sd and its place",
        "Leave varying and asymmetric out.",
    ),
    Conflict(
        (Feature.DEPTH, Feature.SOURCES),
        (Feature.GIVEN_MODEL,),
        "depth and several sources have parameters which a given model lacks",
        "Call fit, and hold the values that you know with fixed.",
    ),
    Conflict(
        (Feature.NO_SPDE,),
        (Feature.SPARSE, Feature.NEIGHBOURS),
        "the multivariate Matérn model has no sparse form",
        "Leave method out.",
    ),
    Conflict(
        (Feature.NO_SPDE,),
        (Feature.MESH,),
        "the multivariate Matérn model uses no mesh",
        Phrase("Leave mesh out, or use ", Argument("structure", "matern"), "."),
    ),
    Conflict(
        (Feature.NO_SPDE,),
        (Feature.ORDERS, Feature.NOISE_KAPPA),
        "the multivariate Matérn model has no SPDE",
        "Set its smoothness with nu.",
    ),
    Conflict(
        (Feature.NO_SPDE,),
        (Feature.PAPER_PRIORS,),
        Phrase(Argument("prior", "paper"), " is for b and kappa"),
        "Use 'pc' with this structure.",
    ),
    Conflict(
        (Feature.BIVARIATE,),
        (Feature.ONE_VARIABLE, Feature.MANY_VARIABLES),
        Phrase(Argument("structure", "bivariate"), " needs two variables"),
    ),
    Conflict(
        (Feature.NU,),
        (Feature.ORDERS,),
        "the smoothness is given twice",
        "Give nu, or alpha and noise_alpha.",
    ),
    Conflict(
        (Feature.DENSE, Feature.NEIGHBOURS),
        (Feature.MESH,),
        Phrase(Argument("method", "dense"), " uses no mesh, and nor does 'neighbours'"),
    ),
    Conflict(
        (Feature.NO_SPDE,),
        (Feature.SCALES, Feature.ANISOTROPIC, Feature.ASYMMETRIC),
        "scales, anisotropic and asymmetric need a system of SPDEs",
        _USE_A_SYSTEM,
    ),
    Conflict(
        (Feature.ANISOTROPIC, Feature.ANISOTROPIC_MODEL),
        (Feature.WIDE_AND_DENSE,),
        "an anisotropy round so much of the globe has no closed form",
        "Leave method out.",
    ),
    Conflict(
        (Feature.ANISOTROPIC, Feature.ANISOTROPIC_MODEL),
        (Feature.WIDE_AND_LINKED,),
        "an anisotropy round so much of the globe needs a mesh, which time and persistent lack",
        Phrase("Use ", Argument("method", "sparse"), ", or select a smaller region."),
    ),
    Conflict(
        (Feature.FRACTIONAL,),
        (Feature.FULL,),
        "a system with feedback needs whole orders",
        Phrase(
            "Give ",
            Argument("nu", 1),
            " or another whole order, or use ",
            Argument("structure", "triangular"),
            ".",
        ),
    ),
    Conflict(
        (Feature.BOXCOX,),
        (Feature.GIVEN_MODEL,),
        Phrase(
            "the scale of ",
            Argument("transform", "boxcox"),
            " is estimated from the data, so no model is given on it",
        ),
        "Use 'log' or 'sqrt', or call fit and hold values with fixed.",
    ),
    Conflict(
        (
            Feature.ANISOTROPIC,
            Feature.ASYMMETRIC,
            Feature.ANISOTROPIC_MODEL,
            Feature.ASYMMETRIC_MODEL,
        ),
        (Feature.POLAR,),
        "an anisotropic or asymmetric model measures directions from east and north, which fails "
        f"beyond latitude {_POLAR_LATITUDE}°",
        "Select a region away from the poles, or project the data to a plane.",
    ),
    Conflict(
        (Feature.ANISOTROPIC,),
        (Feature.NO_SURFACE,),
        Phrase(
            Argument("anisotropic", True), " needs two dimensions, so it takes a third as a depth"
        ),
    ),
    Conflict(
        (Feature.ASYMMETRIC,),
        (Feature.ONE_VARIABLE,),
        Phrase(Argument("asymmetric", True), " needs two or more variables"),
    ),
    Conflict(
        (Feature.ASYMMETRIC,),
        (Feature.INDEPENDENT,),
        Phrase(
            Argument("asymmetric", True),
            " needs correlated variables, not ",
            Argument("structure", "independent"),
        ),
    ),
    Conflict(
        (Feature.ASYMMETRIC,),
        (Feature.COAST,),
        Phrase(
            Argument("asymmetric", True),
            " would move sites onto the land of a mesh with a boundary",
        ),
    ),
    Conflict(
        (Feature.ASYMMETRIC, Feature.ASYMMETRIC_MODEL),
        (Feature.CORRELATED_NUGGET,),
        Phrase(
            "an asymmetric model reads the variables of a site apart, so not with ",
            Argument("nugget", "correlated"),
            " or a nugget_correlation",
        ),
    ),
    Conflict(
        (Feature.MEAN_PRIOR,),
        (Feature.SEPARATE_MEANS,),
        Phrase("a prior on the mean needs ", Argument("replicate_mean", "shared")),
    ),
    Conflict(
        (Feature.TERMS, Feature.COVARIATES),
        (Feature.SEPARATE_MEANS,),
        Phrase("a random effect or a learnt one needs ", Argument("replicate_mean", "shared")),
        Code("For a level in each replicate, add terms.group of the replicates' label instead."),
    ),
    Conflict(
        (Feature.TERMS, Feature.COVARIATES),
        (Feature.GIVEN_MODEL,),
        "a random effect or a learnt one has an sd, which a given model lacks",
        "Call fit, and hold the values that you know with fixed.",
    ),
    Conflict(
        (Feature.TIME,),
        (Feature.REPLICATES,),
        "time and replicates both name what tells the fields apart",
        "Give time alone. Any other dimension of the data then holds independent series.",
    ),
    Conflict(
        (Feature.TIME, Feature.PERSISTENT),
        (Feature.NO_SPDE,),
        "time and persistent need a system of SPDEs",
        _USE_A_SYSTEM,
    ),
    Conflict(
        (Feature.SEASON,),
        (Feature.SEPARATE_MEANS,),
        Phrase(
            Argument("replicate_mean", "separate"),
            " gives each time its own mean, which leaves none to season",
        ),
    ),
    Conflict(
        (Feature.BOUNDARY,),
        (Feature.MESH,),
        "boundary makes a mesh of its own",
        Code("Drop mesh, or give the boundary to ds.spde.mesh."),
    ),
    Conflict(
        (Feature.BOUNDARY,),
        (Feature.NO_SURFACE,),
        "a boundary needs two coordinates",
        "Leave boundary out, or name the two in coords.",
    ),
    Conflict(
        (Feature.BOUNDARY, Feature.VARYING_RANGE),
        (Feature.DENSE, Feature.NEIGHBOURS, Feature.NO_SPDE),
        "a boundary and a varying range need a system of SPDEs on a mesh",
        Phrase("Leave method out, and use ", Argument("structure", "matern"), "."),
    ),
    Conflict(
        (Feature.VARYING_RANGE,),
        (Feature.TIME, Feature.PERSISTENT),
        "with time or persistent the range cannot vary",
        Phrase(
            "Use ", Argument("varying", ["sd", "nugget"]), ", or name the times with replicates."
        ),
    ),
    Conflict(
        (Feature.VARYING_RANGE,),
        (Feature.FULL, Feature.COLOURED_NOISE),
        "with feedback or coloured noise, a variable has no one range that could vary",
        Phrase(
            "Use ",
            Argument("structure", "matern"),
            " or 'triangular', and set the smoothness with nu.",
        ),
    ),
    Conflict(
        (Feature.FRACTIONAL, Feature.VARYING_RANGE),
        (Feature.NOISE_KAPPA,),
        "a fractional nu and a varying range need white noise, which has no kappa",
        "Leave noise_kappa out.",
    ),
    Conflict(
        (Feature.VARYING,),
        (Feature.BIAS_CORRECTION,),
        Phrase(Argument("nugget", "bias-correction"), " is for a stationary model"),
        "Leave nugget out.",
    ),
    Conflict(
        (Feature.FAMILY, Feature.CENSORED),
        (Feature.BIAS_CORRECTION,),
        Phrase(
            Argument("nugget", "bias-correction"), " is for Gaussian values that are not censored"
        ),
        "Leave nugget out.",
    ),
    Conflict(
        (Feature.LINK,),
        (Feature.OWN_TRANSFORM,),
        "the family's link takes the place of a transform",
        "Give transform by variable, or leave it out.",
    ),
    Conflict(
        (Feature.FAMILY,),
        (Feature.OWN_ERROR,),
        "a known error is Gaussian, and the family has its own noise",
        "Give family by variable, or leave error out.",
    ),
    Conflict(
        (Feature.FAMILY,),
        (Feature.OWN_LIMITS,),
        "censored values need the Gaussian family",
        "Use a transform instead of the family, or map the variable to None in censored.",
    ),
    Conflict(
        (Feature.NO_LOG_LINK,),
        (Feature.EXPOSURE,),
        "an exposure needs a family with a log link",
        Phrase(
            "Use ", Argument("family", "poisson"), ", 'negative_binomial', 'gamma' or 'tweedie'."
        ),
    ),
    Conflict(
        (Feature.NOT_BINOMIAL,),
        (Feature.TRIALS,),
        Phrase("trials need ", Argument("family", "binomial")),
        "Pass that, or give a count's effort in exposure.",
    ),
)


def check_data(options: DataOptions) -> None:
    """Refuse the conflicts that show before the data are read."""
    _refuse_conflicts(_data_features(options))
    for name in options.variables:
        link = options.family_of(name).link
        features = {
            Feature.FAMILY: name in options.family,
            Feature.LINK: link != "identity",
            Feature.NO_LOG_LINK: link != "log",
            Feature.NOT_BINOMIAL: link != "logit",
            Feature.EXPOSURE: name in options.exposure,
            Feature.TRIALS: name in options.trials,
            Feature.OWN_TRANSFORM: options.transform[name] is not None,
            Feature.OWN_ERROR: name in options.error,
            Feature.OWN_LIMITS: options.is_censored(name),
        }
        _refuse_conflicts(features, name)


def check_given_model(options: DataOptions) -> None:
    """Refuse what `condition` cannot take, before the data are read."""
    _refuse_conflicts(_data_features(options) | {Feature.GIVEN_MODEL: True})


def check_boundary(inputs: Inputs) -> None:
    """Refuse a boundary for data whose coordinates it could not be read in."""
    _refuse_conflicts({Feature.BOUNDARY: True, Feature.NO_SURFACE: inputs.data.dim != 2})


def check_fit(
    inputs: Inputs,
    options: FitOptions,
    start: Process | None,
    meshing: Meshing | None,
    has_boundary: bool,
) -> None:
    on_mesh = options.engine is not None or meshing is not None or has_boundary
    _refuse_conflicts(
        _fit_features(inputs, options, on_mesh)
        | {
            Feature.FRACTIONAL: is_fractional(
                options, inputs.options.fields, inputs.data.dim, start
            ),
            Feature.MESH: meshing is not None,
            Feature.COAST: has_boundary or (meshing is not None and meshing.meshes[0].closed),
            Feature.BOUNDARY: has_boundary,
        }
    )


def excluded_by(inputs: Inputs, options: FitOptions) -> set[Feature]:
    """The features that cannot be added to a fit of these inputs and options, without a mesh."""
    present = _present(_fit_features(inputs, options, on_mesh=False))
    excluded: set[Feature] = set()
    for conflict in CONFLICTS:
        if present.intersection(conflict.these):
            excluded.update(conflict.those)
        if present.intersection(conflict.those):
            excluded.update(conflict.these)
    return excluded


def check_condition(
    inputs: Inputs,
    parameters: Parameters,
    method: Method | None,
    has_mesh: bool,
    on_mesh: bool,
    has_boundary: bool,
) -> None:
    fields = parameters.temporal.fields(parameters.process)
    has_spde = isinstance(parameters.process, SystemSum)
    _refuse_conflicts(
        _input_features(inputs, method, has_spde, on_mesh)
        | {
            Feature.MESH: has_mesh,
            Feature.MESH_OPTIONS: on_mesh,
            Feature.BOUNDARY: has_boundary,
            Feature.GIVEN_MODEL: True,
            Feature.ANISOTROPIC_MODEL: any(field.stretched for field in fields),
            Feature.ASYMMETRIC_MODEL: not all(field.symmetric for field in fields),
            Feature.CORRELATED_NUGGET: parameters.correlated_nugget,
        }
    )


def check_simulation(process: Process, points: Array, spherical: bool) -> None:
    _refuse_conflicts(
        {
            Feature.ANISOTROPIC_MODEL: process.stretched,
            Feature.ASYMMETRIC_MODEL: not process.symmetric,
            Feature.POLAR: is_polar(points, spherical),
        }
    )


def _data_features(options: DataOptions) -> dict[Feature, bool]:
    return {
        Feature.AREAS: bool(options.areas),
        Feature.DEPTH: bool(options.depth),
        Feature.SOURCES: bool(options.measures),
        Feature.VARYING_SD: "sd" in options.varying,
        Feature.TIME: options.time is not None,
        Feature.REPLICATES: options.replicates is not None,
        Feature.PERSISTENT: options.persistent,
        Feature.SEASON: options.season > 0,
        Feature.TERMS: bool(options.term_kinds),
        Feature.COVARIATES: bool(options.learnt),
        Feature.SEPARATE_MEANS: options.replicate_mean == "separate",
        Feature.VARYING: bool(options.varying),
        Feature.VARYING_RANGE: "range" in options.varying,
        Feature.FAMILY: bool(options.family),
        Feature.CENSORED: bool(options.censored or options.censored_zeros),
    }


def _input_features(
    inputs: Inputs, method: Method | None, has_spde: bool, on_mesh: bool
) -> dict[Feature, bool]:
    """The features that `fit` and `condition` have in common."""
    data, is_dense = inputs.data, method == "dense" or not has_spde
    lacks_mesh = data.linking is not None and not on_mesh
    return _data_features(inputs.options) | {
        Feature.DENSE: is_dense,
        Feature.SPARSE: method == "sparse",
        Feature.NEIGHBOURS: method == "neighbours",
        Feature.NO_SPDE: not has_spde,
        Feature.BOXCOX: data.powered is not None,
        Feature.ONE_VARIABLE: data.field_count == 1,
        Feature.MANY_VARIABLES: data.field_count > 2,
        Feature.NO_SURFACE: data.dim != 2,
        Feature.POLAR: is_polar(data.points, data.spherical),
        Feature.WIDE_AND_DENSE: (is_dense or method == "neighbours")
        and is_wide(data.points, data.spherical),
        Feature.WIDE_AVERAGES: data.extents is not None and is_wide(data.points, data.spherical),
        Feature.WIDE_AND_LINKED: lacks_mesh and is_wide(data.points, data.spherical),
    }


def _fit_features(inputs: Inputs, options: FitOptions, on_mesh: bool) -> dict[Feature, bool]:
    return _input_features(inputs, options.method, options.has_spde, on_mesh) | {
        Feature.MESH_OPTIONS: options.engine == "mesh",
        Feature.BIVARIATE: options.structure == "bivariate",
        Feature.INDEPENDENT: options.structure == "independent",
        Feature.FULL: options.structure == "full",
        Feature.NU: options.nu is not None,
        Feature.ORDERS: options.alpha is not None or options.noise_alpha is not None,
        Feature.COLOURED_NOISE: options.noise_alpha is not None,
        Feature.NOISE_KAPPA: options.noise_kappa is not None,
        Feature.SCALES: options.scales > 1,
        Feature.ANISOTROPIC: options.anisotropic,
        Feature.ASYMMETRIC: options.asymmetric,
        Feature.BIAS_CORRECTION: options.nugget_kind == "bias-correction",
        Feature.CORRELATED_NUGGET: options.nugget_kind == "correlated",
        Feature.PAPER_PRIORS: options.prior == "paper",
        Feature.MEAN_PRIOR: any(
            label in options.named_priors and label not in options.fixed for label in inputs.fixable
        ),
    }


def _present(features: dict[Feature, bool]) -> set[Feature]:
    return {feature for feature, is_present in features.items() if is_present}


def _refuse_conflicts(features: dict[Feature, bool], variable: str | None = None) -> None:
    present = _present(features)
    subject, names = ("", []) if variable is None else (f" for {variable!r}", [variable])
    for conflict in CONFLICTS:
        if present.intersection(conflict.these) and present.intersection(conflict.those):
            raise SPDEValueError(
                Phrase(f"These options do not go together{subject}: ", conflict.reason, "."),
                conflict.remedy,
                names=names,
            )


def is_polar(points: Array, spherical: bool) -> bool:
    if not spherical or not len(points):
        return False
    radius = np.linalg.norm(points[0])
    return bool(np.abs(points[:, 2]).max() > np.sin(np.radians(_POLAR_LATITUDE)) * radius)
