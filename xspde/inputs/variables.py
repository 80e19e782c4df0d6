"""Which of a Dataset's variables are modelled, and on which locations and replicates they lie."""

from collections.abc import Hashable, Iterable, Mapping

import xarray as xr

from xspde.common.types import Coords, Geometry
from xspde.inputs import decoding
from xspde.inputs.space import conventions, locations
from xspde.inputs.space.locations import Locations
from xspde.inputs.space.recognition import NotFoundError

MAX_VALUES = 200_000_000


def default_variables(
    ds: xr.Dataset, coords: Coords | None, geometry: Geometry | None, taken: Iterable[str | None]
) -> list[str]:
    """The numeric data variables that have locations, and are neither coordinates nor `taken`."""
    excluded = list(taken)
    located = []
    failures = []
    for name, array in ds.data_vars.items():
        if name in excluded or not array.dims or not decoding.is_numeric(array):
            continue
        if conventions.is_surely_position(name, array.attrs):
            continue
        try:
            where = locations.find(ds, coords, geometry, variable=str(name))
        except NotFoundError as failure:
            failures.append(failure)
        else:
            located.append(str(name))
            excluded.extend(where.names)

    # An early variable may have turned out to be a coordinate of a later one.
    names = [name for name in located if name not in excluded]
    if names:
        return names
    if failures:
        raise failures[0]
    raise ValueError(
        f"The Dataset has no numeric variable to model among {list(ds.data_vars)}. Convert "
        "text to numbers, or add a variable."
    )


def variable_locations(
    ds: xr.Dataset,
    names: tuple[str, ...],
    coords: Coords | None,
    geometry: Geometry | None,
    dim: int | None,
) -> list[Locations]:
    """Each variable's locations, as one object for those that share them."""
    by_search: dict[Hashable, Locations] = {}  # saves reading the same coordinates again
    by_coordinates: dict[tuple[str, ...], Locations] = {}
    places = []
    for name in names:
        named_coords = coords.get(name) if isinstance(coords, Mapping) else None
        search = ds[name].dims, str(named_coords)
        if search not in by_search:
            where = locations.find(ds, coords, geometry, variable=name, dim=dim)
            by_search[search] = by_coordinates.setdefault(where.names, where)
        places.append(by_search[search])

    first = places[0]
    for name, where in zip(names, places, strict=True):
        if where.geometry != first.geometry or where.dim != first.dim or where.unit_differs(first):
            raise ValueError(
                f"{names[0]!r} lies on {list(first.names)} and {name!r} on {list(where.names)}, "
                "which differ in kind or units. Convert one to the other's."
            )
    return places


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
        places = [] if serves_all else _sets_by_variable(ds, coords, geometry)
        if not places:
            places = [where]
    if not any(place.valid.any() for place in places):
        raise ValueError(f"{list(places[0].names)} hold no locations: all is NaN or empty.")
    return places


def _sets_by_variable(
    ds: xr.Dataset, coords: Coords | None, geometry: Geometry | None
) -> list[Locations]:
    """The distinct locations of the default variables, or none if those cannot be read."""
    try:
        names = tuple(default_variables(ds, coords, geometry, taken=[]))
        return list(dict.fromkeys(variable_locations(ds, names, coords, geometry, dim=None)))
    except ValueError:
        return []


def replicate_sizes(
    ds: xr.Dataset, names: tuple[str, ...], places: list[Locations]
) -> dict[Hashable, int]:
    """The dimensions that the variables have besides those of their locations."""
    shared = _other_sizes(ds[names[0]], places[0])
    for name, where in zip(names, places, strict=True):
        sizes = _other_sizes(ds[name], where)
        if sizes != shared:
            raise ValueError(
                f"Besides their locations, {names[0]!r} has the dimensions {list(shared)} and "
                f"{name!r} has {list(sizes)}. Replicates must be shared: list the variables that "
                "have them, and use the others as covariates in `mean`."
            )
    return shared


def _other_sizes(array: xr.DataArray, where: Locations) -> dict[Hashable, int]:
    return {dim: size for dim, size in array.sizes.items() if dim not in where.dims}


def check_size(ds: xr.Dataset, names: tuple[str, ...]) -> None:
    """Refuse data that are too large, before any of their values are loaded."""
    count = sum(ds[name].size for name in names)
    if count > MAX_VALUES:
        raise ValueError(
            f"{list(names)} hold {count:,} values, over the limit of {MAX_VALUES:,}. Select fewer "
            "replicates or a smaller region, or coarsen the grid."
        )
