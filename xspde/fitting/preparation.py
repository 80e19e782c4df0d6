"""From what a user holds to one plain Dataset: polygons, cells, rasters and the nodes of a tree."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast, get_args

import numpy as np
import xarray as xr

from xspde.common import collected_warnings, warn
from xspde.common.messages import Argument, Code, Phrase, SPDEKeyError, SPDEValueError
from xspde.common.types import Coords, Geometry, Names, SupportName
from xspde.common.units import UnitMismatchError
from xspde.fitting import covariates, trees
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import FitKeywords, code, without
from xspde.inputs.areas.reading import Areas
from xspde.inputs.areas.shapes import Shapes, take_polygons
from xspde.inputs.areas.weights import read_weights
from xspde.inputs.forms import ragged
from xspde.inputs.forms.tables import geometry_name, points_of_shapes
from xspde.inputs.options import names_with_a_job
from xspde.inputs.rasters.raster import Raster, in_words
from xspde.inputs.rasters.stack import Rasters
from xspde.inputs.space import locations
from xspde.inputs.space.depths import parse_depth
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.recognition import NotFoundError
from xspde.inputs.variables import default_variables, every_location, surface_locations
from xspde.model import arguments

# The keywords that are spent here, and that `Fit.code` shows as they were given.
SPENT = ("support", "weights", "reference")
_BY_VARIABLE = ("transform", "family", "censored")  # which `autofit` may choose


class Prepared(NamedTuple):
    """A call on a plain Dataset, in which each raster has become a column and goes by its name."""

    dataset: xr.Dataset
    variables: Names | None
    keywords: FitKeywords
    rasters: Rasters | None = None
    weights: Raster | None = None
    names: trees.Names | None = None  # if it was a tree

    def code(self, fields: tuple[str, ...], chosen: FitKeywords, given: FitKeywords) -> str:
        """The call that fits `chosen` options to what the user holds, with rasters as `given`."""
        spelt: dict[str, object] = {}
        for argument, value in chosen.items():
            if argument in given:
                spelt[argument] = dict(given)[argument]
            elif self.names is not None and argument in _BY_VARIABLE and isinstance(value, Mapping):
                spelt[argument] = {self.names.path_of(name): own for name, own in value.items()}
            elif argument not in ("coords", "geometry") or "depth" in chosen.keys() - given.keys():
                spelt[argument] = value
        spelt |= {key: own for key, own in given.items() if key in SPENT}
        return code(fields, cast(FitKeywords, spelt))

    def finished(self, fitted: Fitted) -> Fitted:
        """The fit, with the rasters that its targets need."""
        if self.rasters is None and self.weights is None:
            return fitted
        weights = None if self.weights is None else Rasters((self.weights,))
        return replace(fitted, inputs=fitted.inputs.with_rasters(self.rasters, weights))


def prepared(
    table: xr.Dataset | xr.DataTree, variables: Names | None, given: FitKeywords
) -> Prepared:
    if isinstance(table, xr.DataTree):
        return _of_tree(table, variables, given)
    if given.get("reference") is not None:
        raise SPDEValueError(
            "reference is for several sources, and these data are one.",
            Code("Put them in a tree: xarray.DataTree.from_dict({'stations': a, 'model': b})."),
        )
    support, keywords = _support(given.get("support")), without(given, SPENT)
    ds, shapes = _with_points(table, support, keywords.get("coords"))
    keywords, rasters = covariates.named(ds, variables, keywords)
    has_areas = shapes is not None or support == "cells"
    weights = _weights(ds, given.get("weights"), keywords, has_areas)
    is_stretched = keywords.get("anisotropic") and keywords.get("depth") is None
    if not (has_areas or rasters or is_stretched):
        return Prepared(ds, variables, keywords)

    names = _variables(ds, variables, keywords, rasters)
    if not set(names) <= set(ds.variables):
        return Prepared(ds, variables, keywords)  # which the call refuses
    ds = ragged.as_long_table(ds, names)
    places = _places(ds, names, keywords, shapes)
    if is_stretched and places[0].dim == 3:
        keywords = _with_vertical(keywords, places[0])
        places = _places(ds, names, keywords, shapes)
    if shapes is not None:
        keywords = keywords | {"coords": places[0].names}
    if rasters is not None and len(set(places)) > 1:
        raise SPDEValueError(
            f"{list(names)} lie on different coordinates, so rasters cannot be read for them all.",
            Code("Make each a node of an xarray.DataTree.", "Put their sites into one table."),
            names=names,
        )
    found = ds
    for where in dict.fromkeys(places):
        own = [name for name, other in zip(names, places, strict=True) if other is where]
        is_areal = has_areas and (len(set(places)) == 1 or len(where.dims) > 1)
        areas = _areas(found, own, keywords, places[0], shapes) if is_areal else None
        found = _with_rasters(found, where, names, areas, rasters, weights)
    stack = None if rasters is None else rasters.outranking(ds, found)
    return Prepared(found, names if has_areas else variables, keywords, stack, weights)


def _of_tree(tree: xr.DataTree, variables: Names | None, given: FitKeywords) -> Prepared:
    nodes, keywords = trees.nodes_of(tree, given.get("reference")), without(given, SPENT)
    everything = xr.Dataset(
        {name: 0 for ds in nodes.values() for name in {*ds.variables, *ds.dims}}
    )
    paths = [f"{path}/{name}" for path, ds in nodes.items() for name in ds.data_vars]
    wanted = None if variables is None else arguments.names(variables)
    keywords, rasters = covariates.named(everything, [*(wanted or everything), *paths], keywords)
    sources: list[trees.Source] = []
    weights = None
    for path, ds in nodes.items():
        of_source = partial(trees.for_source, path=path, paths=nodes)
        support = _support(of_source("support", given.get("support")))
        coords = of_source("coords", keywords.get("coords"))
        ds, shapes = _with_points(ds, support, coords)
        own = without(keywords, ["mean", "covariates", "error", "exposure", "trials", "censored"])
        own["coords"] = coords
        names = _in_source(ds, wanted, keywords | own, rasters)
        if not names:
            continue
        ds = ragged.as_long_table(ds, names)
        first = sources[0].where if sources else None
        where, own = _place_of_source(ds, path, names, own, shapes, first)
        is_grid = len(where.dims) == 2 == where.dim and min(where.shape) > 1
        has_areas = shapes is not None or support == "cells" or (support is None and is_grid)
        of_areas = of_source("weights", given.get("weights")) if has_areas else None
        own_weights = _weights(ds, of_areas, own, has_areas)
        weights = weights or own_weights
        areas = _areas(ds, names, own, first or where, shapes) if has_areas else None
        ds = _with_rasters(ds, where, names, areas, rasters, own_weights)
        sources.append(trees.Source(path, ds, names, where, path if sources else None))
    fields = wanted or tuple(dict.fromkeys(name for own in sources for name in own.variables))
    _check_sources(sources, nodes, fields, given)
    if weights is None:
        _weights(everything, given.get("weights"), keywords, has_areas=False)
    names_of = trees.Names(sources, fields)
    keywords = names_of.keywords(keywords) | {"geometry": sources[0].where.geometry}
    ds = trees.merged(sources, names_of, keywords)
    return Prepared(ds, names_of.all, keywords, rasters, weights, names_of)


def _check_sources(
    sources: list[trees.Source],
    nodes: Mapping[str, xr.Dataset],
    fields: tuple[str, ...],
    given: FitKeywords,
) -> None:
    for field in fields:
        having = [source.path for source in sources if field in source.variables]
        if not having:
            held = {path: list(ds.data_vars) for path, ds in nodes.items()}
            raise SPDEKeyError(
                f"No source has the variable {field!r}. They have {held}.",
                "Correct the name.",
                names=[field],
            )
        if len(having) > 1 and given.get("reference") is None:
            raise SPDEValueError(
                f"The sources {having} all have {field!r}, and may disagree.",
                Phrase(
                    "Say which one is unbiased, as with ", Argument("reference", having[0]), "."
                ),
                names=[field],
            )
    used = {source.path for source in sources}
    for path, ds in nodes.items() if given.get("reference") is not None else ():
        if path not in used and path != next(iter(nodes)):
            warn(
                f"The source {path!r} is not used, because it has {list(ds.data_vars)} and none "
                f"of {list(fields)}.",
                "To fuse it, give its variable the same name as the reference's.",
                names=fields,
            )
    if given.get("reference") is not None and sources[0].path != next(iter(nodes)):
        raise SPDEValueError(
            f"The reference {given['reference']!r} has none of {list(fields)}.",
            "Give a variable the same name in all the sources.",
            names=fields,
        )


def _in_source(
    ds: xr.Dataset, wanted: tuple[str, ...] | None, keywords: FitKeywords, rasters: Rasters | None
) -> tuple[str, ...]:
    if wanted is not None:
        return tuple(name for name in wanted if name in ds.data_vars)
    return _variables(ds, None, keywords, rasters)


def _place_of_source(
    ds: xr.Dataset,
    path: str,
    names: tuple[str, ...],
    keywords: FitKeywords,
    shapes: Shapes | None,
    first: Locations | None,
) -> tuple[Locations, FitKeywords]:
    """A source's locations in its own system, which must lead to the reference's."""
    choices = [keywords]
    if first is not None:
        choices = [without(keywords, ["geometry"])]
        if keywords.get("coords") is None and set(first.names) <= set(ds.variables):
            choices.append(choices[0] | {"coords": first.names})
    for choice in choices:
        where, *others = _places(ds, names, choice, shapes)
        if any(other is not where for other in others):
            raise SPDEValueError(
                f"The variables of the source {path!r} lie on different coordinates.",
                "Make a source of each.",
                names=names,
            )
        with suppress(UnitMismatchError):
            if first is None or where.dim == first.dim:
                where.of_rows("none", np.arange(0)).in_system_of(first or where)
                return where, choice | {"coords": where.names}
    assert first is not None
    raise SPDEValueError(
        f"The source {path!r} has {where.describe()}{in_words(where)}, and the reference has "
        f"{first.describe()}{in_words(first)}.",
        Phrase("Declare the CRS of both", Code(", as with rio.write_crs(...)"), "."),
        names=names,
    )


def _support(given: object) -> str | None:
    arguments.choice("support", given, (None, *get_args(SupportName)))
    return None if given is None else str(given)


def _with_points(
    ds: xr.Dataset, support: str | None, coords: object
) -> tuple[xr.Dataset, Shapes | None]:
    """The table with points for any polygons, and those, unless the call asks for points."""
    if coords is not None and support != "cells":
        return ds, None
    found = take_polygons(ds) if geometry_name(ds) is not None else None
    if found is None:
        return ds, None
    if support == "points":
        with suppress(NotFoundError):
            locations.find(ds)
            return ds, None  # it has coordinates beside the polygons
        return found[0], None
    return found


def _weights(
    ds: xr.Dataset, given: object, keywords: FitKeywords, has_areas: bool
) -> Raster | None:
    if given is None:
        return None
    if not has_areas:
        raise SPDEValueError(
            "weights are for the places within areas, and these values are at points.",
            Phrase("For a grid, use ", Argument("support", "cells"), "."),
            Phrase("For values that differ in precision, use ", Argument("error"), "."),
        )
    return read_weights(given, covariates.layout_of(ds, keywords))


def _variables(
    ds: xr.Dataset, variables: Names | None, keywords: FitKeywords, rasters: Rasters | None
) -> tuple[str, ...]:
    if variables is not None:
        return arguments.names(variables)
    with collected_warnings():  # the fit will read them again
        taken = [*names_with_a_job(keywords), *([] if rasters is None else rasters.names)]
        coords, geometry = keywords.get("coords"), keywords.get("geometry")
        return tuple(default_variables(ds, coords, geometry, taken))


def _places(
    ds: xr.Dataset, names: tuple[str, ...], keywords: FitKeywords, shapes: Shapes | None
) -> list[Locations]:
    """The variables' locations on the surface. Those of polygons are the points made for them."""
    coords, depth = keywords.get("coords"), parse_depth(keywords.get("depth"))
    if shapes is not None:
        coords = points_of_shapes(ds)
    with collected_warnings():
        return surface_locations(ds, names, coords, keywords.get("geometry"), depth)


def _with_vertical(keywords: FitKeywords, where: Locations) -> FitKeywords:
    """An anisotropic volume is an anisotropic surface, and a depth that has its own range."""
    east, north, vertical = (where.names[k] for k in where.order)
    return keywords | {"coords": (east, north), "depth": vertical}


def _areas(
    ds: xr.Dataset,
    names: Sequence[str],
    keywords: FitKeywords,
    fitted: Locations,
    shapes: Shapes | None,
) -> Areas:
    (given,) = _places(ds, tuple(names[:1]), keywords, shapes)
    if given.dim != 2:
        raise SPDEValueError(
            f"Areas need two coordinates, and the data have {list(given.names)}.",
            Phrase("For layers, name their top and bottom in ", Argument("depth"), "."),
            names=given.names,
        )
    is_needed, values = np.zeros(len(given.raw), bool), 0
    for name in names:
        has_value = ds[name].notnull()
        others = [dim for dim in has_value.dims if dim not in given.dims]
        is_needed |= given.flatten(has_value.any(others), {})[:, 0]
        values += int(has_value.sum())
    return Areas(ds, given, fitted, shapes, is_needed, values)


def _with_rasters(
    ds: xr.Dataset,
    where: Locations,
    names: tuple[str, ...],
    areas: Areas | None,
    rasters: Rasters | None,
    weights: Raster | None,
) -> xr.Dataset:
    for name in set(() if rasters is None else rasters.names) & {*names, *where.names, *ds.dims}:
        raise SPDEValueError(
            f"The raster {name!r} has the name of a modelled variable or a coordinate.",
            "Leave it out if it is an earlier map, and otherwise rename it.",
            names=[name],
        )
    if areas is None:
        return ds if rasters is None else rasters.at_sites(ds, where)
    found = areas.with_patches(() if rasters is None else rasters.layers, weights)
    if rasters is not None:
        rasters.check_reach(found, where)
    return found


def covered(
    table: xr.Dataset | xr.DataTree, coords: Coords | None, geometry: Geometry | None
) -> tuple[xr.Dataset, list[Locations]]:
    """The locations of a table or of every source, with the corners of any polygons."""
    nodes = trees.nodes_of(table, None) if isinstance(table, xr.DataTree) else {"": table}
    found: list[tuple[xr.Dataset, Locations]] = []
    for path, given in nodes.items():
        own = trees.for_source("coords", coords, path, nodes) if path else coords
        ds, shapes = _with_points(given, None, own)
        places = every_location(ds, own if shapes is None else points_of_shapes(ds), geometry)
        if shapes is not None:
            corners = shapes.corners()
            places = [replace(places[0], raw=corners, dims=("corner",), shape=corners.shape[:1])]
        found += [(ds, where) for where in places]
    ds, first = found[0]
    try:
        return ds, [where.in_system_of(first) if len(nodes) > 1 else where for _, where in found]
    except UnitMismatchError:
        raise SPDEValueError(
            f"The sources {list(nodes)} have coordinates of different kinds.",
            "Declare the CRS of each, or name the coordinates that they share in coords.",
        ) from None
