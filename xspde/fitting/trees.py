"""A DataTree as one Dataset, and the options for it. `inputs/sources.py` has the names."""

import itertools
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import xarray as xr

from xspde.common.messages import Argument, Code, Phrase, SPDEKeyError, SPDEValueError
from xspde.common.types import MeanTerm
from xspde.fitting.keywords import FitKeywords
from xspde.inputs.families import ZEROS
from xspde.inputs.forms.tables import as_dataset
from xspde.inputs.sources import FIELD, INDEX, SOURCE, named_in
from xspde.inputs.space import conventions, crs, patches
from xspde.inputs.space.depths import parse_depth
from xspde.inputs.space.locations import Locations
from xspde.model import arguments

# The options that go by variable and name nothing, and those that name columns of its source.
_BY_VARIABLE = ("transform", "family", "nugget")
_WITH_COLUMNS = ("mean", "error", "exposure", "trials", "censored", "covariates")
_NOT_COLUMNS = {"mean": ("zero", "constant", "linear"), "censored": (ZEROS,)}


@dataclass(frozen=True, eq=False)
class Source:
    path: str
    dataset: xr.Dataset
    variables: tuple[str, ...]  # as it calls them
    where: Locations
    prefix: str | None  # of its names, unless it is the reference


def nodes_of(tree: xr.DataTree, reference: object) -> dict[str, xr.Dataset]:
    """The nodes that hold data, by their paths. The reference is the first."""
    nodes = {
        node.relative_to(tree): as_dataset(node.to_dataset())
        for node in tree.subtree
        if node.data_vars
    }
    nodes = {"root" if path == "." else path: ds for path, ds in nodes.items()}
    if not nodes:
        raise SPDEValueError("The DataTree holds no data.", "Give it a node for each source.")
    if reference is None:
        return nodes
    if not isinstance(reference, str) or reference.strip("/") not in nodes:
        raise SPDEKeyError(
            f"reference is {reference!r}, but the sources are {list(nodes)}.", "Name one of those."
        )
    first = reference.strip("/")
    return {first: nodes[first]} | dict(sorted(nodes.items()))


def for_source(argument: str, given: object, path: str, paths: Collection[str]) -> Any:  # noqa: ANN401
    """The value of an option that may go by source."""
    if not isinstance(given, Mapping) or isinstance(given, xr.Dataset):
        return given
    return arguments.by_variable(argument, given, tuple(paths), None)[path]


class Names:
    """What each source's variables are called in the one Dataset: the fields, and then the rest."""

    def __init__(self, sources: list[Source], fields: tuple[str, ...]) -> None:
        self.fields, self.of, self._axes = fields, {}, sources[0].where.names
        for field in fields:
            self.of[next(own for own in sources if field in own.variables), field] = field
        for source in sources:
            for field in source.variables:
                self.of.setdefault((source, field), named_in(source.path, field))

    @property
    def all(self) -> tuple[str, ...]:
        return tuple(self.of.values())

    def path_of(self, name: str) -> str:
        """A variable's name with the path of its source."""
        source, field = next(key for key, own in self.of.items() if own == name)
        return named_in(source.path, field)

    def keywords(self, given: FitKeywords) -> FitKeywords:
        """The options, with any that go by variable spelt out for each source."""
        found: dict[str, Any] = dict(given)
        for argument in (*_BY_VARIABLE, *_WITH_COLUMNS):
            value = found.get(argument)
            if value is not None and (isinstance(value, Mapping) or argument in _WITH_COLUMNS):
                found[argument] = self._spelt_out(argument, value)
        found["coords"] = {
            name: tuple(named_in(source.prefix, axis) for axis in self._axes)
            for (source, _), name in self.of.items()
        }
        return cast(FitKeywords, found)

    def _spelt_out(self, argument: str, value: object) -> dict[str, object]:
        paths = [named_in(source.path, field) for source, field in self.of]
        if isinstance(value, Mapping):
            arguments.by_variable(argument, value, (*self.fields, *paths), None)
        spelt = {}
        for ((source, field), name), path in zip(self.of.items(), paths, strict=True):
            own = value.get(path, value.get(field)) if isinstance(value, Mapping) else value
            is_by_path = isinstance(value, Mapping) and path in value
            if argument in _WITH_COLUMNS and own not in _NOT_COLUMNS.get(argument, ()):
                # A column that says something of each value need not be in every source.
                is_optional = argument not in ("mean", "covariates") and not is_by_path
                if is_optional and isinstance(own, str) and own not in source.dataset.variables:
                    continue
                own = _columns_in(source, argument, own, path)
            if own is not None or is_by_path:
                spelt[name] = own
        given = value.values() if isinstance(value, Mapping) else [value]
        if not spelt and any(given):
            raise SPDEKeyError(f"{argument} is {value!r}, but no source has such a variable.")
        return spelt


def _columns_in(source: Source, argument: str, given: object, path: str) -> object:
    if isinstance(given, list | tuple):
        return [_columns_in(source, argument, own, path) for own in given]
    if isinstance(given, MeanTerm):
        return MeanTerm(given.kind, str(_columns_in(source, argument, given.name, path)))
    if not isinstance(given, str):
        return given
    if given not in source.dataset.variables:
        raise SPDEKeyError(
            f"{argument} names {given!r}, which the source {source.path!r} does not have.",
            "Add it there, or give it as a raster in covariates.",
            Code(f"Or give that source its own, as in {argument}={{{path!r}: ...}}."),
            names=[given],
        )
    return named_in(source.prefix, given)


def merged(sources: list[Source], names: Names, keywords: FitKeywords) -> xr.Dataset:
    """The sources side by side, with all their positions in the reference's system."""
    first, *others = sources
    label = keywords.get("time") or keywords.get("replicates")
    needed = [*([label] if label else []), *parse_depth(keywords.get("depth"))]
    for source, name in itertools.product(sources, needed):
        if name not in source.dataset.variables and name not in source.dataset.dims:
            raise SPDEKeyError(
                f"The source {source.path!r} has no {name!r}.",
                Phrase(
                    "Every source needs it under that name, if only as one value",
                    Code(f": assign_coords({name}=...)"),
                    ".",
                ),
                names=[name],
            )
    shared = _shared_dimensions(sources, needed)
    parts = [
        _with_label(first, label),
        *(_renamed(own, first, names, label, shared) for own in others),
    ]
    parts[0] = parts[0].drop_vars(_clashing(first, names))
    return xr.merge(parts, join="outer", compat="no_conflicts", combine_attrs="override")


def _clashing(first: Source, names: Names) -> list[str]:
    return [
        name
        for (source, _), name in names.of.items()
        if source is not first and name in first.dataset
    ]


def _shared_dimensions(sources: list[Source], needed: list[str]) -> set[Hashable]:
    """The dimensions of replicates that no option names. Every source must have them."""
    found = []
    for source in sources:
        ds = source.dataset
        own = {*source.where.dims, *(dim for name in needed for dim in ds[name].dims)}
        found.append({dim for name in source.variables for dim in ds[name].dims} - own)
    for source, dims in zip(sources, found, strict=True):
        if dims != found[0]:
            dim = str(min(map(str, dims ^ found[0])))
            raise SPDEValueError(
                f"Of the sources {sources[0].path!r} and {source.path!r}, only one has the "
                f"dimension {dim!r}.",
                Phrase(
                    "Select one step of it, or if the other has such a column, use ",
                    Argument("time", dim),
                    " or ",
                    Argument("replicates", dim),
                    ".",
                ),
                names=[dim],
            )
    return found[0]


def _with_label(source: Source, label: str | None) -> xr.Dataset:
    """A source's Dataset, in which a single time has become a dimension."""
    ds = source.dataset
    if label is None or ds[label].ndim:
        return ds
    expanded = ds.set_coords(label)[list(source.variables)].expand_dims(label)
    return ds.drop_vars(label).assign(expanded.data_vars)


def _renamed(
    source: Source, first: Source, names: Names, label: str | None, shared: set[Hashable]
) -> xr.Dataset:
    """A source under its own names, with its positions as the reference would write them."""
    ds, where, fitted = _with_label(source, label), source.where, first.where
    raw = where.in_system_of(fitted).raw
    # Its axes take the reference's names and units. No CRS is left but the reference's.
    positions, axes = {}, {}
    for ours, theirs in zip(where.order, fitted.order, strict=True):
        axes[where.names[ours]] = fitted.names[theirs]
        attrs = {} if fitted.raw_unit is None else {"units": fitted.raw_unit}
        positions[where.names[ours]] = xr.Variable(
            where.dims, raw[:, theirs].reshape(where.shape), attrs
        )
    variables, kept = {}, ds.drop_vars(set(fitted.names) - set(where.names), errors="ignore")
    for name, variable in (dict(kept.variables) | positions).items():
        if not (crs.is_grid_mapping(variable) or conventions.is_geometry(variable)):
            variables[name] = variable.to_base_variable().copy(deep=False)
            for key in ("grid_mapping", "crs", "bounds"):
                variables[name].attrs.pop(key, None)
                variables[name].encoding.pop(key, None)
    for field in source.variables:
        name = names.of[source, field]
        variables[field].attrs |= {SOURCE: source.path} | ({} if name == field else {FIELD: field})

    prefix = patches.name_of(where.names[0], "")
    of_patches: dict[Hashable, str] = {
        name: name.removeprefix(prefix) for name in patches.names_in(ds, where.names[0])
    }

    def new_name(name: Hashable) -> Hashable:
        if name in source.variables:
            return names.of[source, str(name)]
        if name in of_patches:
            name = patches.name_of(fitted.names[0], of_patches[name])
        return name if name in shared else named_in(source.path, axes.get(str(name), str(name)))

    def new_dim(dim: Hashable) -> Hashable:
        # A grid's axes become positions in two dimensions, and so no longer label their own.
        return f"{new_name(dim)}{INDEX}" if dim in where.names else new_name(dim)

    renamed = {
        new_name(name): xr.Variable(
            tuple(map(new_dim, own.dims)), own.data, own.attrs, own.encoding
        )
        for name, own in variables.items()
    }
    coords = [new_name(name) for name in {*ds.coords, *where.names} if name in variables]
    return xr.Dataset(renamed).set_coords(coords)
