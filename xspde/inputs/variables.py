"""Which of a Dataset's variables are modelled, and on which locations and replicates they lie."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress

import xarray as xr

from xspde.common import memory, units
from xspde.common.messages import Argument, Code, Phrase, SPDEValueError
from xspde.common.types import Coords, Geometry
from xspde.inputs import roles
from xspde.inputs.decoding import numbers
from xspde.inputs.forms import ragged
from xspde.inputs.replicates import column_dims
from xspde.inputs.space import conventions, crs, locations
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.recognition import NotFoundError
from xspde.model import arguments

# For a table that has a row for each tree or case, and no value to map.
EVENTS = Phrase(
    "If each row is an event, such as a tree, count the rows in the cells of a grid",
    Code(" with numpy.histogram2d"),
    ", keep the empty cells, and fit the counts with ",
    Argument("support", "cells"),
    " and ",
    Argument("family", "poisson"),
    ".",
)

_MAX_VALUES = 200_000_000
_VALUE_BYTES = 100  # at the peak of reading one


def default_variables(
    ds: xr.Dataset, coords: Coords | None, geometry: Geometry | None, taken: Iterable[str | None]
) -> list[str]:
    """The numeric data variables that have locations, and are neither bookkeeping nor `taken`."""
    # Of a ragged array, those are its samples, and not what it says of each station.
    per_station = ragged.instance_variables(ds)
    ds = ragged.as_long_table(ds, None)
    excluded = [*taken, *per_station]
    # Each is compared with all the others below.
    arguments.check_variable_count(sum(ds.variables[name].ndim > 0 for name in ds.data_vars))
    found: dict[Hashable, tuple[str, ...] | NotFoundError] = {}
    located = []
    failures = []
    for name, array in ds.data_vars.items():
        if name in excluded or not array.dims or not numbers.is_numeric(array):
            continue
        if roles.is_bookkeeping(ds, name):
            continue
        # No variable is its own coordinate, so one that could be such needs its own search.
        is_plain = not any(conventions.could_be(r, name, array.attrs) for r in conventions.ROLES)
        search = _search(ds, str(name), coords) if is_plain else name
        if search not in found:
            try:
                found[search] = locations.find(ds, coords, geometry, variable=str(name)).names
            except NotFoundError as failure:
                found[search] = failure
        outcome = found[search]
        if isinstance(outcome, NotFoundError):
            failures.append(outcome)
        else:
            located.append(str(name))
            excluded.extend(outcome)

    # An early variable may have turned out to be a coordinate of a later one.
    names = [name for name in located if name not in excluded]
    if names:
        return names
    if failures:
        raise failures[0]
    raise SPDEValueError(
        f"The Dataset has no numeric variable to model among {list(ds.data_vars)}. Flags, counts "
        "of rows, identifiers and coordinates are modelled only if they are named.",
        "Name one, or convert text to numbers.",
        EVENTS,
    )


def variable_locations(
    ds: xr.Dataset,
    names: tuple[str, ...],
    coords: Coords | None,
    geometry: Geometry | None,
    dim: int | None = None,
    label: str | Mapping[str, str | None] | None = None,
    converted: bool = True,
) -> list[Locations]:
    """Each variable's locations in the first one's system, as one object for those that share them.

    `dim` is that of a model, and `converted` is that of `DataOptions`. `label` is the option `time`
    or `replicates`, or else each variable's own column for it.
    """
    by_search: dict[Hashable, Locations] = {}  # saves reading the same coordinates again
    by_coordinates: dict[tuple[str, ...], Locations] = {}
    places: list[Locations] = []
    for name in names:
        search = _search(ds, name, coords)
        if search not in by_search:
            own = own_geometry(ds, name, coords, geometry)
            where = locations.find(ds, coords, own, variable=name, dim=dim)
            column = label.get(name) if isinstance(label, Mapping) else label
            along = column_dims(ds, column, where)
            if isinstance(label, Mapping) and column is not None:
                along = ds[column].dims  # each source has its own times
            if not set(along) <= set(ds[name].dims):
                raise SPDEValueError(
                    f"{column!r} has the dimensions {along}, which {name!r} does not, so it cannot "
                    "be its time or label its replicates.",
                    "Give each of its values a label.",
                    names=[column, name],
                )
            if not set(along) <= set(where.dims):
                where = locations.find(ds, where.names, where.geometry, variable=name, along=along)
            if places:
                where = _in_system_of(places[0], names[0], where, name)
            elif not converted:
                where = where.unconverted(ds)
            by_search[search] = by_coordinates.setdefault(where.names, where)
        places.append(by_search[search])
    return places


def surface_locations(
    ds: xr.Dataset,
    names: tuple[str, ...],
    coords: Coords | None,
    geometry: Geometry | None,
    depth: Collection[str],
    dim: int | None = None,
) -> list[Locations]:
    """The `variable_locations`, among whose coordinates the `depth` is not."""
    if depth and isinstance(coords, list | tuple):
        coords = [name for name in coords if name not in depth]
    return variable_locations(ds.drop_vars(depth, errors="ignore"), names, coords, geometry, dim)


def own_geometry(
    ds: xr.Dataset, name: str, coords: Coords | None, geometry: Geometry | None
) -> Geometry | None:
    """The geometry in which to read a variable.

    Beside others on the sphere, one that has its own projected coordinates is read on the plane,
    and transformed afterwards.
    """
    if geometry != "sphere" or not isinstance(coords, Mapping):
        return geometry
    own = coords.get(name)
    if own is None or own == next(iter(coords.values())):
        return geometry
    system = crs.declared(ds, name, own)
    has_x = any(conventions.could_be("x", key, ds[key].attrs) for key in own if key in ds.variables)
    return None if has_x and system is not None and system.projected else geometry


def _search(ds: xr.Dataset, name: str, coords: Coords | None) -> Hashable:
    """A key that variables share if they would find the same coordinates."""
    named_coords = coords.get(name) if isinstance(coords, Mapping) else None
    return ds.variables[name].dims, str(named_coords)


def _in_system_of(first: Locations, first_name: str, where: Locations, name: str) -> Locations:
    if where.dim == first.dim:
        with suppress(units.UnitMismatchError):
            return where.in_system_of(first)
    raise SPDEValueError(
        f"{first_name!r} lies on {list(first.names)} and {name!r} on {list(where.names)}, which "
        "differ in kind or units.",
        "Convert one to the other's.",
        names=[first_name, name],
    )


def every_location(
    ds: xr.Dataset, coords: Coords | None, geometry: Geometry | None
) -> list[Locations]:
    """The Dataset's locations: several sets, where its variables lie on different ones."""
    try:
        where = locations.find(ds, coords, geometry)
    except ValueError:
        places = _sets_by_variable(ds, coords, geometry)
        if not places:
            raise
    else:
        serves_all = all(set(where.dims) <= set(array.dims) for array in ds.data_vars.values())
        places = [where] if serves_all else _sets_by_variable(ds, coords, geometry) or [where]
    if not any(place.valid.any() for place in places):
        names = list(places[0].names)
        raise SPDEValueError(f"{names} hold no locations: all is NaN or empty.", names=names)
    return places


def _sets_by_variable(
    ds: xr.Dataset, coords: Coords | None, geometry: Geometry | None
) -> list[Locations]:
    """The distinct locations of the default variables, or none if those cannot be read."""
    try:
        names = tuple(default_variables(ds, coords, geometry, taken=[]))
        return list(dict.fromkeys(variable_locations(ds, names, coords, geometry)))
    except ValueError:
        return []


def check_size(ds: xr.Dataset, names: tuple[str, ...]) -> None:
    """Refuse data that are too large, before any of their values are loaded."""
    count = sum(ds[name].size for name in names)
    remedy = "Select fewer replicates or a smaller region, or coarsen the grid."
    check_values(count, f"The {count:,} values of {list(names)}", remedy)


def check_values(count: int, what: str, remedy: str) -> None:
    if count > _MAX_VALUES:
        raise SPDEValueError(f"{what} are over the limit of {_MAX_VALUES:,} values.", remedy)
    memory.check(count * _VALUE_BYTES, what, remedy)
