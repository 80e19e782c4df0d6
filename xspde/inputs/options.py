"""The arguments that say what the data are, checked and spelt out for each variable."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xspde.common.messages import Code, Phrase, SPDEKeyError, SPDETypeError, SPDEValueError
from xspde.common.types import (
    Companions,
    Coords,
    Covariates,
    DepthNames,
    Families,
    Geometry,
    Mean,
    MeanTerm,
    Names,
    Quantity,
    ReplicateMean,
    Terms,
    Transforms,
    Varying,
)
from xspde.inputs import families, sources
from xspde.inputs.distributions.transforms import TRANSFORMS
from xspde.inputs.space import patches
from xspde.inputs.space.depths import parse_depth
from xspde.inputs.variables import default_variables
from xspde.inputs.varying import check_covariates, parse_varying
from xspde.model import arguments
from xspde.model.families import FAMILIES
from xspde.model.families.base import Family
from xspde.model.relevance import Relevance

_MEANS = ("zero", "constant", "linear")
_COUNTS = ("poisson", "negative_binomial")


@dataclass(frozen=True)
class DataOptions:
    """The checked arguments, as plain values that can be stored. Dicts are keyed by variable."""

    variables: tuple[str, ...]
    coords: Coords | None
    geometry: Geometry | None
    mean: dict[str, Terms]
    error: dict[str, str]  # the name of its standard deviation, for a variable that has one
    transform: dict[str, str | None]
    replicate_mean: ReplicateMean
    replicates: str | None = None  # the variable or dimension that labels them
    time: str | None = None  # the same, where they are times
    persistent: bool = False
    season: int = 0
    varying: dict[Quantity, list[str]] = field(default_factory=dict)  # none: a smooth surface
    # These have an entry only for the variables that they concern.
    family: dict[str, str] = field(default_factory=dict)
    exposure: dict[str, str] = field(default_factory=dict)
    trials: dict[str, str] = field(default_factory=dict)
    censored: dict[str, str] = field(default_factory=dict)  # the name of its flags
    censored_zeros: list[str] = field(default_factory=list)
    # As in `ordering.py`. Fits of the formats 1 and 2 are not, and their seeded draws rest on that.
    ordered: bool = False
    converted: bool = False  # those of the formats 1 and 2 are not: see `Locations.unconverted`
    screen: bool = False
    # What that found: each value's place in its flattened table, and the one that stands for it.
    blunders: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    learnt: dict[str, list[str]] = field(default_factory=dict)  # the argument `covariates`
    relevance: dict[str, Relevance] = field(default_factory=dict)  # what was learnt of those
    depth: list[str] = field(default_factory=list)  # its one name, or the top's and the bottom's
    areas: dict[str, str] = field(default_factory=dict)  # the key of its `Patches`
    source: dict[str, str] = field(default_factory=dict)  # its path, unless that is the reference
    measures: dict[str, str] = field(default_factory=dict)  # the field, if an earlier source has it

    @classmethod
    def parse(
        cls,
        ds: xr.Dataset,
        variables: Names | None,
        *,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
        mean: Mean = "constant",
        error: str | Mapping[str, str | None] | None = None,
        transform: Transforms | None = None,
        replicate_mean: ReplicateMean = "shared",
        replicates: str | None = None,
        time: str | None = None,
        persistent: bool | None = None,
        season: int | None = None,
        varying: Varying | None = None,
        family: Families | None = None,
        exposure: Companions | None = None,
        trials: Companions | None = None,
        censored: Companions | None = None,
        screen: bool = False,
        covariates: Covariates | None = None,
        depth: DepthNames | None = None,
    ) -> "DataOptions":
        """Check the arguments of `Dataset.spde.fit` that have these names."""
        arguments.choice("replicate_mean", replicate_mean, ("shared", "separate"))
        if not isinstance(error, Mapping | str | None):
            raise SPDETypeError(
                "error must map each variable to the name of its standard deviation."
            )
        wishes = parse_varying(varying)
        sizes = [*families.named_in("exposure", exposure), *families.named_in("trials", trials)]
        families.named_in("censored", censored)
        if variables is None:
            jobs = {"mean": mean, "error": error, "varying": varying, "covariates": covariates}
            jobs |= {"exposure": exposure, "trials": trials, "censored": censored, "depth": depth}
            taken = names_with_a_job(jobs | {"replicates": replicates, "time": time})
            variables = default_variables(ds, coords, geometry, taken)
        names = arguments.names(variables)
        check_label(ds, "replicates", replicates, names)
        check_label(ds, "time", time, names)
        if not isinstance(persistent, bool | np.bool_ | None):
            raise SPDETypeError(f"persistent is {persistent!r}.", "Give True or False.")
        errors = families.companions("error", error, names)
        _check_present(ds, [*names, *errors.values(), *sizes, *parse_depth(depth)])
        kinds = families.parse_families(family, names)
        censored_flags, censored_zeros = families.parse_censoring(ds, censored, names)
        _check_present(ds, list(censored_flags.values()))
        _check_result_names(names)
        check_covariates(wishes, names)
        means = _means(ds, mean, names)
        _check_present(ds, [name for terms in means.values() for name in _covariates(terms)])
        areas = _areas(ds, names)
        exposures = families.parse_sizes("exposure", exposure, names, kinds)
        for name, key in areas.items():
            if kinds.get(name) in _COUNTS:  # a count is a sum over its area
                exposures.setdefault(name, patches.name_of(key, patches.SIZE))
        return cls(
            variables=names,
            coords=coords,
            geometry=geometry,
            transform=_transforms(transform, names),
            mean=means,
            error=errors,
            replicate_mean=replicate_mean,
            replicates=replicates,
            time=time,
            persistent=time is not None if persistent is None else bool(persistent),
            season=0 if season is None else arguments.count("season", season, 0),
            varying=wishes,
            family=kinds,
            exposure=exposures,
            trials=families.parse_sizes("trials", trials, names, kinds),
            censored=censored_flags,
            censored_zeros=censored_zeros,
            ordered=True,
            converted=True,
            screen=arguments.switch("screen", screen),
            learnt=_learnt(ds, covariates, names),
            depth=parse_depth(depth),
            areas=areas,
            source=sources.marked(ds, names, sources.SOURCE),
            measures=sources.marked(ds, names, sources.FIELD),
        )

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "DataOptions":
        """The options from what JSON keeps of `dataclasses.asdict`."""
        means = {
            name: terms
            if isinstance(terms, str)
            else [term if isinstance(term, str) else MeanTerm(**term) for term in terms]
            for name, terms in stored["mean"].items()
        }
        relevance = {name: Relevance(**own) for name, own in stored.get("relevance", {}).items()}
        changed = {"variables": tuple(stored["variables"]), "mean": means, "relevance": relevance}
        return cls(**{**stored, **changed})

    @property
    def fields(self) -> tuple[str, ...]:
        """The variables that are mapped. Any others are further sources of them, and come last."""
        return tuple(name for name in self.variables if name not in self.measures)

    @property
    def are_averages(self) -> bool:
        """Whether the data need `engines/averages`."""
        return bool(self.areas or self.depth or self.measures)

    def has_own_size(self, variable: str) -> bool:
        """Whether a count's exposure is the size of its area, for want of one that was named."""
        own = patches.name_of(self.areas.get(variable, ""), patches.SIZE)
        return self.exposure.get(variable) == own

    def has_effort(self, variable: str) -> bool:
        """Whether the user named an exposure for it."""
        return variable in self.exposure and not self.has_own_size(variable)

    def in_source(self, variable: str, name: str) -> str:
        """What the source of a variable calls something that every source has."""
        return sources.named_in(self.source.get(variable), name)

    def depth_of(self, variable: str) -> list[str]:
        return [self.in_source(variable, name) for name in self.depth]

    def label_of(self, variable: str) -> str | None:
        return None if self.label is None else self.in_source(variable, self.label)

    @property
    def depth_name(self) -> str:
        """The name of the vertical axis, as a covariate of the mean."""
        if len(self.depth) == 1:
            return self.depth[0]
        return " to ".join(self.depth) if "depth" in self.covariates else "depth"

    @property
    def sizes(self) -> dict[str, str]:
        """The name of each variable's exposure or trials."""
        return self.exposure | self.trials

    @property
    def companions(self) -> list[str]:
        """The names of all the variables that say something of each value."""
        return [*self.error.values(), *self.sizes.values(), *self.censored.values()]

    def size_role(self, name: str) -> str:
        """The argument that gives a variable's size: "trials" or "exposure"."""
        return "trials" if name in self.trials else "exposure"

    def family_of(self, name: str) -> Family:
        """A variable's family, with its default constants."""
        return FAMILIES[self.family.get(name, "gaussian")]()

    def is_censored(self, name: str) -> bool:
        return name in self.censored or name in self.censored_zeros

    @property
    def label(self) -> str | None:
        """The name that tells the fields apart: the option `time`, or else `replicates`."""
        return self.replicates if self.time is None else self.time

    @property
    def covariates(self) -> list[str]:
        """The names of all the covariates, each once."""
        of_means = [name for terms in self.mean.values() for name in _covariates(terms)]
        of_range = self.varying.get("range", [])
        return list(
            dict.fromkeys([*of_means, *self.learnt_covariates, *self.scaling_covariates, *of_range])
        )

    @property
    def learnt_covariates(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.learnt.values() for name in names))

    @property
    def term_kinds(self) -> set[str]:
        """The functions of `xspde.terms` that some mean uses."""
        terms = [term for terms in self.mean.values() for term in terms]
        return {term.kind for term in terms if isinstance(term, MeanTerm)}

    @property
    def target_covariates(self) -> list[str]:
        """The covariates that a target must have. The labels of a group are optional."""
        means = [self.mean[name] for name in self.fields]
        terms = [term for own in means if not isinstance(own, str) for term in own]
        needed = [term for term in terms if isinstance(term, str) or term.kind != "group"]
        learnt = [name for variable in self.fields for name in self.learnt.get(variable, [])]
        names = [*_covariates(needed), *learnt, *self.scaling_covariates]
        return list(dict.fromkeys(names))

    @property
    def scaling_covariates(self) -> list[str]:
        """The covariates of the sd and the nugget."""
        return [*self.varying.get("sd", []), *self.varying.get("nugget", [])]

    def bare(self) -> "DataOptions":
        """These options without any transform, family or `covariates`."""
        transform: dict[str, str | None] = dict.fromkeys(self.variables)
        return replace(self, transform=transform, family={}, exposure={}, trials={}, learnt={})

    def located(self, coords: dict[str, tuple[str, ...]], spherical: bool) -> "DataOptions":
        """These options with the coordinates that were found, so that none is left to guess."""
        return replace(self, coords=coords, geometry="sphere" if spherical else "plane")


def names_with_a_job(keywords: Mapping[str, Any]) -> list[str | None]:
    """The columns that the options of a fit name, which are not modelled by default."""

    def each(argument: str) -> list[Any]:
        given = keywords.get(argument)
        return list(given.values()) if isinstance(given, Mapping) else [given]

    names = [name for key in ("error", "exposure", "trials", "censored") for name in each(key)]
    names += [keywords.get("replicates"), keywords.get("time"), *parse_depth(keywords.get("depth"))]
    names += [name for terms in each("mean") if terms for name in _covariates(terms)]
    names += [name for own in parse_varying(keywords.get("varying")).values() for name in own]
    return names + [name for given in each("covariates") for name in _listed(given)]


def _areas(ds: xr.Dataset, names: tuple[str, ...]) -> dict[str, str]:
    """The key of the patches of each variable whose locations have any."""
    suffix = patches.name_of("", patches.NUMBER)
    numbers = {str(name): own for name, own in ds.variables.items() if str(name).endswith(suffix)}
    return {
        name: key
        for column, own in numbers.items()
        for name in names
        if patches.has_areas(ds, key := column.removesuffix(suffix))
        and set(own.dims) <= set(ds.variables[name].dims)
    }


def check_label(ds: xr.Dataset, argument: str, label: str | None, names: tuple[str, ...]) -> None:
    """Refuse a value of the argument `replicates` or `time` that cannot label the `names`."""
    if label is None:
        return
    if not isinstance(label, str):
        raise SPDETypeError(
            f"{argument} is {label!r}.", "Give the name of one column, coordinate or dimension."
        )
    if label not in ds.variables and label not in ds.dims:
        raise SPDEKeyError(
            f"{argument} names {label!r}, but the Dataset has {list(ds.variables)}.", names=[label]
        )
    if label in names:
        raise SPDEValueError(
            f"{label!r} labels the {argument}, so it cannot be modelled too.", names=[label]
        )


def _check_present(ds: xr.Dataset, names: list[str]) -> None:
    for name in names:
        if name not in ds.variables:
            raise SPDEKeyError(
                f"There is no variable {name!r}. The Dataset has {list(ds.variables)}.",
                "Correct the name, or add the variable.",
                names=[name],
            )


def _check_result_names(names: tuple[str, ...]) -> None:
    for name in names:
        for result in (f"{name}_sd", f"{name}_quantile"):
            if result in names:
                raise SPDEValueError(
                    f"The variable {result!r} has the name that results for {name!r} get.",
                    Phrase(
                        "Rename it",
                        Code(", or if it is a standard deviation pass it in `error`"),
                        ".",
                    ),
                    names=[result, name],
                )


def _transforms(transform: Transforms | None, names: tuple[str, ...]) -> dict[str, str | None]:
    transforms: dict[str, str | None] = arguments.by_variable("transform", transform, names, None)
    for kind in transforms.values():
        arguments.choice("transform", kind, tuple(TRANSFORMS))
    return transforms


def _means(ds: xr.Dataset, mean: Mean, names: tuple[str, ...]) -> dict[str, Terms]:
    """Each variable's mean, as one of `_MEANS` or a list of at least one covariate."""
    means: dict[str, Terms] = arguments.by_variable("mean", mean, names, "constant")
    covariates = {name: _covariates(terms) for name, terms in means.items()}
    for name in names:
        if name in covariates[name]:
            raise SPDEValueError(
                f"{name!r} is a covariate of its own mean.", "Leave it out there.", names=[name]
            )
        if "linear" in covariates[name] and "linear" not in ds.variables:
            raise SPDEValueError(
                f"The mean of {name!r} lists 'linear', which is no covariate.",
                Phrase(
                    "For a trend beside covariates, list the coordinates",
                    Code(", as in mean=['x', 'y', 'elevation']"),
                    ".",
                ),
                names=[name],
            )
        if not isinstance(means[name], str):
            means[name] = list(means[name]) or "constant"
    return means


def _learnt(ds: xr.Dataset, given: object, names: tuple[str, ...]) -> dict[str, list[str]]:
    """The names in the argument `covariates`, for each variable that has any."""
    learnt = {}
    for name, own in arguments.by_variable("covariates", given, names, None).items():
        # Their order must not matter.
        covariates = sorted(set(_listed(own)))
        _check_present(ds, covariates)
        if name in covariates:
            raise SPDEValueError(
                f"{name!r} is among its own covariates.", "Leave it out there.", names=[name]
            )
        if covariates:
            learnt[name] = covariates
    return learnt


def _listed(covariates: object) -> list[str]:
    """Rasters have been read by now, and replaced by their names."""
    if covariates is None or isinstance(covariates, str):
        return [] if covariates is None else [covariates]
    if isinstance(covariates, list | tuple) and all(isinstance(own, str) for own in covariates):
        return [str(name) for name in covariates]
    raise SPDETypeError(
        f"covariates is {covariates!r}.", "Give a list of columns' names, or some rasters."
    )


def _covariates(terms: Terms) -> list[str]:
    """The covariates among one mean's terms, which this also checks."""
    if isinstance(terms, str) and terms in _MEANS:
        return []
    if isinstance(terms, list | tuple) and all(isinstance(t, str | MeanTerm) for t in terms):
        return [term if isinstance(term, str) else term.name for term in terms]
    raise SPDEValueError(
        f"mean is {terms!r}.",
        Code(
            f"Choose from {', '.join(map(repr, _MEANS))}, or give a list of covariates' names "
            "and xspde.terms. Even one needs the brackets, as in mean=['elevation']."
        ),
    )
